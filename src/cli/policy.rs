//! `pathgate policy` and `pathgate reset-root-password`.

use std::io::IsTerminal;
use std::path::PathBuf;

use clap::Subcommand;

use super::control;
use super::request::ControlRequest;
use crate::backend::iotdb::IotdbAuthority;
use crate::config::Config;
use crate::error::{Error, Result, SqlState};
use crate::policy_file;
use crate::policy_file::Import;
use crate::text_file::read_text;

#[derive(Subcommand)]
pub enum PolicyCommand {
    /// Print the users, roles and grants as sorted TOML
    Dump {
        /// Make a backup: add the password hashes, the users' ids and the store's secret key
        #[arg(long)]
        hashes: bool,
    },
    /// Show how a file differs from the policy, and apply it as one change
    Apply {
        #[arg(value_hint = clap::ValueHint::FilePath)]
        file: PathBuf,
        /// Only show the difference
        #[arg(long)]
        dry_run: bool,
        /// Drop the users that the file lacks
        #[arg(long)]
        prune: bool,
    },
    /// Print an IoTDB's own users, roles and grants as a file for `policy apply`
    ///
    /// Whatever has no exact equal, and each user who needs a password, goes to standard error.
    Import {
        /// iotdb://user:password@host:6667 [default: the backend]
        url: Option<String>,
    },
}

pub fn run(config: &Config, command: PolicyCommand) -> Result<()> {
    super::print(&match command {
        PolicyCommand::Dump { hashes } => {
            let live = control::snapshot(config)?;
            let secret = hashes.then(|| live.secret());
            live.read(|policy| policy_file::dump(policy, secret.as_deref()))
        }
        PolicyCommand::Import { url } => import(config, url.as_deref())?,
        PolicyCommand::Apply {
            file,
            dry_run,
            prune,
        } => {
            let name = file.display().to_string();
            let text = read_text(&file)?;
            control::perform(
                config,
                &ControlRequest::Apply {
                    name,
                    text,
                    prune,
                    dry_run,
                },
            )?
        }
    })
}

fn import(config: &Config, url: Option<&str>) -> Result<String> {
    let url = url.unwrap_or(config.backend.expose());
    if !url.starts_with("iotdb://") {
        return Err(Error::invalid("only the users of an IoTDB can be imported")
            .with_hint("Give its URL, as in iotdb://root:password@host:6667."));
    }
    let import = Import::of(&super::block_on(IotdbAuthority::read(url, &config.iotdb))?);
    import.report.iter().for_each(|line| eprintln!("{line}"));
    Ok(policy_file::dump(&import.policy, None))
}

pub fn reset_root(config: &Config) -> Result<()> {
    let password =
        match super::variable("PATHGATE_ROOT_PASSWORD")?.filter(|password| !password.is_empty()) {
            Some(password) => password,
            None => read_password()?,
        };
    super::print(&control::perform(
        config,
        &ControlRequest::ResetRoot { password },
    )?)
}

fn read_password() -> Result<String> {
    let failed = |error| Error::new(SqlState::Io, format!("cannot read the password: {error}"));
    if std::io::stdin().is_terminal() {
        let password = rpassword::prompt_password("New password for root: ").map_err(failed)?;
        if password != rpassword::prompt_password("Once more: ").map_err(failed)? {
            return Err(Error::invalid(
                "the two passwords differ; nothing was changed",
            ));
        }
        return Ok(password);
    }
    let mut line = String::new();
    std::io::stdin().read_line(&mut line).map_err(failed)?;
    match line
        .trim_start_matches('\u{FEFF}')
        .trim_end_matches(['\r', '\n'])
    {
        "" => Err(Error::invalid("no password was given")
            .with_hint("Set PATHGATE_ROOT_PASSWORD, or write the password to standard input.")),
        password => Ok(password.into()),
    }
}
