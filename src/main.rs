fn main() -> std::process::ExitCode {
    pathgate::main()
}
