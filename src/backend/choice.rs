//! The backend that the settings name.

use std::sync::Arc;

use super::SeriesBackend;
use super::embedded::Embedded;
use super::iotdb::Iotdb;
use crate::config::Config;
use crate::error::{Error, Result};

/// Cheap to clone.
#[derive(Clone)]
pub enum Backend {
    /// One that runs IoTDB's SQL.
    Series(Arc<dyn SeriesBackend>),
}

impl Backend {
    /// Opens a local backend, or prepares to reach a remote one, which need not be up.
    pub fn open(config: &Config) -> Result<Self> {
        let url = config.backend.expose();
        match config.backend.scheme() {
            "embedded" if url == "embedded" => Ok(Self::Series(Arc::new(Embedded::open(&config.data_dir)?))),
            "iotdb" => Ok(Self::Series(Arc::new(Iotdb::new(url, &config.iotdb)?))),
            _ => Err(Error::invalid(format!("unknown backend \"{}\"", config.backend)).with_hint(
                "A backend is embedded, or a URL that starts with iotdb://, postgres:// or questdb://.",
            )),
        }
    }

    /// Fails if the backend cannot be reached now.
    pub async fn ping(&self) -> Result<()> {
        match self {
            Self::Series(backend) => backend.ping().await,
        }
    }
}
