//! `pathgate compact`: gives the unused space of the embedded backend's file back to the disk.

use super::control::{self, FileRequest};
use crate::backend::not_compactable;
use crate::config::Config;
use crate::error::{Error, Result, SqlState};
use crate::server::Backend;

pub fn run(config: &Config) -> Result<()> {
    if config.backend.expose() != "embedded" {
        return Err(not_compactable());
    }
    let file = config.data_dir.join("series.redb");
    if !file.exists() {
        let message = format!("there is no {}", file.display());
        return Err(Error::new(SqlState::NotFound, message)
            .with_hint("Give the gateway's own --config or --data-dir."));
    }
    let alone = async || report(&Backend::open(config)?).await;
    super::print(&control::perform_on_files(
        config,
        FileRequest::Compact,
        alone,
    )?)
}

/// Compacts, and gives what to print.
pub async fn report(backend: &Backend) -> Result<String> {
    let (before, after) = backend.compact().await?;
    Ok(format!(
        "series.redb had {before} bytes, and now has {after}.\n"
    ))
}
