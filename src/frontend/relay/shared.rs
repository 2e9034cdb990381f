//! What all relay sessions of one gateway share.

use std::sync::Arc;
use std::time::Duration;

use super::analysis_cache::SharedAnalyses;
use crate::backend::postgres::{CatalogCache, ConnectOptions};
use crate::config::RelaySettings;
use crate::dialect::relational::Flavor;
use crate::error::{Error, Result};

pub struct Relay {
    pub(super) backend: Arc<ConnectOptions>,
    pub(super) catalogs: Arc<CatalogCache>,
    pub(super) analyses: SharedAnalyses,
}

impl Relay {
    /// The backend need not be up. Inside a runtime, this starts the task that keeps the catalog
    /// fresh.
    pub fn new(flavor: Flavor, url: &str, settings: &RelaySettings) -> Result<Self> {
        let times = [
            ("connect_timeout_ms", settings.connect_timeout_ms),
            ("catalog_refresh_ms", settings.catalog_refresh_ms),
            ("catalog_timeout_ms", settings.catalog_timeout_ms),
        ];
        if let Some((name, _)) = times.iter().find(|(_, millis)| *millis == 0) {
            return Err(Error::invalid(format!("relay.{name} must be at least 1")));
        }
        let timeout = Duration::from_millis(settings.connect_timeout_ms);
        let backend = Arc::new(ConnectOptions::new(flavor, url, timeout)?);
        let catalogs = CatalogCache::start(backend.clone(), settings);
        Ok(Self {
            backend,
            catalogs,
            analyses: SharedAnalyses::new(settings.cache_bytes),
        })
    }

    /// Fails if the service account cannot log in now.
    pub async fn ping(&self) -> Result<()> {
        self.backend.connect(&[]).await?.close().await;
        Ok(())
    }
}
