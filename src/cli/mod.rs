//! The command line.

mod check;
mod compact;
mod control;
mod log;
mod policy;
mod request;
mod serve;
mod watermark;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};

use crate::config::{Config, Sources};
use crate::error::{Error, Result};

/// A PostgreSQL-wire proxy that brings Apache IoTDB's authority model to time-series databases.
///
/// Without a command it serves. A flag beats PATHGATE_* in the environment, which beats the file.
#[derive(Parser)]
#[command(name = "pathgate", version)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    flags: Flags,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway
    Serve,
    /// Validate the settings, and reach the store and the backend
    Check,
    /// Give the unused space of the embedded backend's file back to the disk
    Compact,
    /// Print the users, roles and grants as TOML, apply such a file, or import one from IoTDB
    #[command(subcommand)]
    Policy(policy::PolicyCommand),
    /// Give root a new password, from PATHGATE_ROOT_PASSWORD or standard input
    ResetRootPassword,
    /// Trace a leaked export to the user who read it
    #[command(subcommand)]
    Watermark(watermark::WatermarkCommand),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Args, Clone)]
struct Flags {
    /// The settings file [default: ./config.toml, if there is one]
    #[arg(long, global = true, value_name = "FILE", env = "PATHGATE_CONFIG")]
    config: Option<PathBuf>,
    /// Where clients connect [default: 127.0.0.1:5667]
    #[arg(long, global = true, value_name = "ADDR")]
    listen: Option<String>,
    /// The folder for the policy and the embedded backend's data [default: ./data]
    #[arg(long, global = true, value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    data_dir: Option<String>,
    /// embedded, iotdb://…, postgres://… or questdb://… [default: embedded]
    #[arg(long, global = true, value_name = "URL")]
    backend: Option<String>,
    /// Keep the policy in a PostgreSQL database that several gateways share
    #[arg(long, global = true, value_name = "URL")]
    store: Option<String>,
    /// Write logins, policy changes and refusals to this file, as JSON lines
    #[arg(long, global = true, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    audit_log: Option<String>,
    /// Serve /metrics, /healthz and /readyz here
    #[arg(long, global = true, value_name = "ADDR")]
    metrics: Option<String>,
}

/// The `pathgate` program.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let outcome = match cli.command.unwrap_or(Command::Serve) {
        Command::Serve => (cli.flags.configure()).and_then(|config| serve::run(config, cli.flags)),
        Command::Compact => cli
            .flags
            .configure()
            .and_then(|config| compact::run(&config)),
        Command::Check => cli.flags.configure().and_then(|config| check::run(&config)),
        Command::Policy(command) => cli
            .flags
            .configure()
            .and_then(|config| policy::run(&config, command)),
        Command::ResetRootPassword => cli
            .flags
            .configure()
            .and_then(|config| policy::reset_root(&config)),
        Command::Watermark(command) => cli
            .flags
            .configure()
            .and_then(|config| watermark::run(&config, command)),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "pathgate", &mut script);
            print(&String::from_utf8_lossy(&script))
        }
    };
    outcome.map_or_else(
        |error| {
            eprintln!("pathgate: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

impl Flags {
    /// Reads the settings and starts the log.
    fn configure(&self) -> Result<Config> {
        let (config, unknown) = self.clone().resolve()?;
        log::start(&config.log);
        for variable in unknown {
            tracing::warn!(variable, "this environment variable names no setting");
        }
        Ok(config)
    }

    /// See [`Sources::resolve`].
    fn resolve(self) -> Result<(Config, Vec<String>)> {
        let mut sources = Sources::from_file(self.config)?;
        let variables = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
        let ours = variables.filter(|name| name.starts_with("PATHGATE_"));
        sources.environment(
            ours.map(|name| Ok((name.clone(), variable(&name)?.unwrap_or_default())))
                .collect::<Result<Vec<_>>>()?,
        );
        sources.flag("listen", self.listen);
        sources.flag("data-dir", self.data_dir);
        sources.flag("backend", self.backend);
        sources.flag("store", self.store);
        sources.flag("audit-log", self.audit_log);
        sources.flag("metrics", self.metrics);
        sources.resolve()
    }
}

fn variable(name: &str) -> Result<Option<String>> {
    let value = std::env::var_os(name)
        .map(std::ffi::OsString::into_string)
        .transpose();
    value.map_err(|_| Error::invalid(format!("{name} is not valid UTF-8")))
}

/// Runs the part of a command that talks to a store or a backend.
fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    let runtime =
        runtime.map_err(|error| Error::internal(format!("cannot start a runtime: {error}")))?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_timeout(std::time::Duration::from_secs(1));
    outcome
}

/// Writes to standard output. A reader that has stopped listening is no error.
fn print(text: &str) -> Result<()> {
    match std::io::Write::write_all(&mut std::io::stdout(), text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(Error::new(
            crate::error::SqlState::Io,
            format!("cannot write the output: {error}"),
        )),
        _ => Ok(()),
    }
}
