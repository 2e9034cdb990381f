//! `pathgate serve`: the gateway as a process, with its signals.

use std::sync::Arc;

use super::{Flags, control, log};
use crate::config::Config;
use crate::error::{Error, Result, SqlState};
use crate::gateway::Gateway;
use crate::limits::Limits;
use crate::server;

/// `flags` are those that gave `config`, for reading the settings again.
pub fn run(config: Config, flags: Flags) -> Result<()> {
    raise_file_limit(&config.limits);
    let root_password = super::variable("PATHGATE_ROOT_PASSWORD")?;
    server::run(config, root_password.as_deref(), |gateway, backend, _| {
        control::serve(gateway.clone(), backend.clone());
        signals(gateway, flags)
            .map_err(|error| Error::new(SqlState::Io, format!("cannot handle signals: {error}")))
    })?;
    tracing::info!("stopped");
    Ok(())
}

fn raise_file_limit(limits: &Limits) {
    // A relayed connection takes two descriptors.
    let connections = limits.connections + limits.root_connections;
    let wanted = (2 * connections + limits.pending_logins + 256) as u64;
    if let Ok(granted) = rlimit::increase_nofile_limit(wanted)
        && granted < wanted
    {
        tracing::warn!(
            granted,
            wanted,
            "the limit on open files is too low for limits.connections"
        );
    }
}

/// Takes up the limits and the log level as they are now. If the settings are wrong, nothing
/// changes.
fn reload_settings(gateway: &Gateway, flags: Flags) -> Result<()> {
    let (mut config, _) = flags.resolve()?;
    let started = &gateway.config;
    let deepest = server::deepest_nesting(started);
    if config.limits.nesting > deepest {
        return Err(Error::invalid(format!(
            "raising limits.nesting above {deepest} takes a restart"
        )));
    }
    let limits = std::mem::replace(&mut config.limits, started.limits.clone());
    raise_file_limit(&limits);
    gateway.budget.set_limits(limits);
    log::set_level(&std::mem::replace(
        &mut config.log.level,
        started.log.level.clone(),
    ));
    if config != *started {
        tracing::warn!(
            "settings other than [limits] and log.level have changed, and take a restart"
        );
    }
    Ok(())
}

fn reload(gateway: &Gateway, flags: &Flags) {
    gateway.reopen_files();
    if let Err(error) = reload_settings(gateway, flags.clone()) {
        tracing::error!(
            error = error.message,
            "cannot reload the settings; the old ones stay in use"
        );
    }
    tracing::info!("reloaded");
}

/// A future that reloads on SIGHUP, and completes on SIGTERM or SIGINT. A second SIGTERM or SIGINT
/// ends the process at once.
fn signals(gateway: Arc<Gateway>, flags: Flags) -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    // A file that reaches its size limit then fails the write, and does not end the process.
    drop(signal(SignalKind::from_raw(
        rustix::process::Signal::XFSZ.as_raw(),
    ))?);
    Ok(async move {
        loop {
            tokio::select! {
                _ = hangup.recv() => reload(&gateway, &flags),
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
            }
        }
        tracing::info!("stopping once running statements have finished");
        tokio::spawn(async move {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
            std::process::exit(1)
        });
    })
}
