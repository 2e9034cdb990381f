//! The backend that the settings name.

use std::sync::Arc;

use super::SeriesBackend;
use super::embedded::Embedded;
use super::iotdb::Iotdb;
use super::relay::Relay;
use crate::config::Config;
use crate::dialect::table::Flavor;
use crate::error::{Error, Result};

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
        let relay = |flavor| Ok(Self::Relay(Arc::new(Relay::new(flavor, url, &config.relay)?)));
        match config.backend.scheme() {
            "embedded" if url == "embedded" => Ok(Self::Series(Arc::new(Embedded::open(&config.data_dir)?))),
            "iotdb" => Ok(Self::Series(Arc::new(Iotdb::new(url, &config.iotdb)?))),
            "postgres" | "postgresql" => relay(Flavor::Postgres),
            "questdb" => relay(Flavor::QuestDb),
            _ => Err(Error::invalid(format!("unknown backend \"{}\"", config.backend)).with_hint(
                "A backend is embedded, or a URL that starts with iotdb://, postgres:// or questdb://.",
            )),
        }
    }

    /// How many threads should serve connections, on a machine with this many cores.
    pub fn threads(config: &Config, cores: usize) -> usize {
        match (config.threads, config.backend.scheme()) {
            (0, "embedded" | "iotdb") => cores,
            (0, _) => cores.div_ceil(2),
            (threads, _) => threads,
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Sources;

    #[test]
    fn the_relay_takes_half_the_cores_unless_the_setting_says_otherwise() {
        let threads = |settings: &str, cores| {
            Sources::from_toml(settings).resolve().map(|(config, _)| Backend::threads(&config, cores))
        };
        let relay = "backend = 'postgres://u@h/d'";
        assert_eq!([threads("", 8), threads(relay, 8), threads(relay, 1)], [Ok(8), Ok(4), Ok(1)]);
        assert_eq!(threads(&format!("{relay}\nthreads = 6"), 8), Ok(6));
        assert!(threads("threads = 5000", 8).unwrap_err().message.contains("at most 1024"));
    }
}
