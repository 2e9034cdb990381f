//! `pathgate serve`: the gateway as a process, with its signals.

use std::sync::Arc;

use crate::config::Config;
use crate::error::{Error, Result, SqlState};
use crate::gateway::Gateway;
use crate::server;

pub fn run(config: Config) -> Result<()> {
    // A relayed connection takes two descriptors.
    let wanted = (2 * config.limits.connections + config.limits.pending_logins + 256) as u64;
    if let Ok(granted) = rlimit::increase_nofile_limit(wanted)
        && granted < wanted
    {
        tracing::warn!(
            granted,
            wanted,
            "the limit on open files is too low for limits.connections"
        );
    }
    let root_password = super::variable("PATHGATE_ROOT_PASSWORD")?;
    server::run(config, root_password.as_deref(), |gateway, _| {
        super::control::serve(gateway.clone());
        signals(gateway)
            .map_err(|error| Error::new(SqlState::Io, format!("cannot handle signals: {error}")))
    })?;
    tracing::info!("stopped");
    Ok(())
}

/// A future that reloads on SIGHUP, and completes on SIGTERM or SIGINT. A second SIGTERM or SIGINT
/// ends the process at once.
fn signals(gateway: Arc<Gateway>) -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    Ok(async move {
        loop {
            tokio::select! {
                _ = hangup.recv() => gateway.reload(),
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
