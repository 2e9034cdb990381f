//! The backend that the settings name.

use std::sync::Arc;

use crate::backend::embedded::Embedded;
use crate::backend::iotdb::Iotdb;
use crate::backend::{PoolUsage, SeriesBackend, not_compactable};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::frontend::relay::Relay;

/// Cheap to clone.
#[derive(Clone)]
pub enum Backend {
    /// One that runs IoTDB's SQL.
    Series(Arc<dyn SeriesBackend>),
    /// PostgreSQL or QuestDB, whose own SQL is passed on.
    Relay(Arc<Relay>),
}

impl Backend {
    /// Opens a local backend, or prepares to reach a remote one, which need not be up.
    pub fn open(config: &Config) -> Result<Self> {
        let url = config.backend.expose();
        if let Some(flavor) = config.flavor() {
            return Ok(Self::Relay(Relay::new(flavor, url, &config.relay)?.into()));
        }
        match config.backend.scheme() {
            "embedded" if url == "embedded" => Ok(Self::Series(Arc::new(Embedded::open(&config.data_dir)?))),
            "iotdb" => Ok(Self::Series(Arc::new(Iotdb::new(url, &config.iotdb)?))),
            _ => Err(Error::invalid(format!("unknown backend \"{}\"", config.backend)).with_hint(
                "A backend is embedded, or a URL that starts with iotdb://, postgres:// or questdb://.",
            )),
        }
    }

    /// See [`SeriesBackend::compact`].
    pub async fn compact(&self) -> Result<(u64, u64)> {
        match self {
            Self::Series(backend) => backend.compact().await,
            Self::Relay(_) => Err(not_compactable()),
        }
    }

    pub fn pool_usage(&self) -> Option<PoolUsage> {
        match self {
            Self::Series(backend) => backend.pool_usage(),
            Self::Relay(relay) => Some(relay.pool_usage()),
        }
    }

    /// Fails if the backend cannot be reached now, or the embedded one cannot be written.
    pub async fn ping(&self) -> Result<()> {
        match self {
            Self::Series(backend) => backend.ping().await,
            Self::Relay(relay) => relay.ping().await,
        }
    }
}
