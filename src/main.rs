/// glibc's allocator keeps what a thread has freed for that thread. Long work moves among threads,
/// so the process would grow to a multiple of `limits.memory_bytes`.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    pathgate::main()
}
