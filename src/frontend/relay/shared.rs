//! What all relay sessions of one gateway share.

use crate::backend::PoolUsage;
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
    /// Each session's connection to the server holds a clone.
    pub(super) connections: Arc<()>,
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
            connections: Arc::default(),
            analyses: SharedAnalyses::new(settings.cache_bytes),
        })
    }

    /// A session keeps its connection for as long as it lasts, so none is idle in a pool.
    pub fn pool_usage(&self) -> PoolUsage {
        PoolUsage {
            busy: Arc::strong_count(&self.connections) - 1,
            idle: 0,
        }
    }

    /// Fails if the service account cannot log in now.
    pub async fn ping(&self) -> Result<()> {
        self.backend.connect(&[]).await?.close().await;
        Ok(())
    }
}
