//! The backend that the settings name.

use std::sync::Arc;

use crate::backend::SeriesBackend;
use crate::backend::embedded::Embedded;
use crate::backend::iotdb::Iotdb;
use crate::config::Config;
use crate::dialect::relational::Flavor;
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
        let relay = |flavor| {
            Ok(Self::Relay(Arc::new(Relay::new(
                flavor,
                url,
                &config.relay,
            )?)))
        };
        match config.backend.scheme() {
            "embedded" if url == "embedded" => Ok(Self::Series(Arc::new(Embedded::open(&config.data_dir)?))),
            "iotdb" => Ok(Self::Series(Arc::new(Iotdb::new(url, &config.iotdb, &config.limits)?))),
            "postgres" | "postgresql" => relay(Flavor::Postgres),
            "questdb" => relay(Flavor::QuestDb),
            _ => Err(Error::invalid(format!("unknown backend \"{}\"", config.backend)).with_hint(
                "A backend is embedded, or a URL that starts with iotdb://, postgres:// or questdb://.",
            )),
        }
    }

    /// Fails if the backend cannot be reached now.
    pub async fn ping(&self) -> Result<()> {
        match self {
            Self::Series(backend) => backend.ping().await,
            Self::Relay(relay) => relay.ping().await,
        }
    }
}
