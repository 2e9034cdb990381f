//! The relay in front of PostgreSQL and QuestDB. One client has one backend connection. A statement that passes
//! the check is sent as its pinned text, and replies are passed on as they are.
//!
//! - No sockets: `inbox` cuts the client's bytes into messages; `replies` follows the backend's answers and
//!   keeps `names`, the statements and portals that it holds; `outlook` is what names will resolve to.
//! - Shared by all connections: `catalogs` and the cache in `analyses`.
//! - `link` owns the socket to the backend, and takes nothing of a client's without a permit.
//! - `session` puts them together and drives both sockets from one task.

mod analyses;
mod catalogs;
mod held;
mod inbox;
mod link;
mod names;
mod outlook;
mod replies;
mod report;
mod sent;
mod session;
mod shortcut;
mod target;

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

use self::analyses::SharedAnalyses;
use self::catalogs::Catalogs;
use self::target::Target;
use crate::dialect::table::Flavor;
use crate::error::{Error, Result};
use crate::frontend::{Client, Startup};

/// The `[relay]` table of the configuration.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// For connecting and logging in to the backend, and for a cancel request to take effect.
    pub connect_timeout_ms: u64,
    /// How long a definition made around the gateway may go unnoticed.
    pub catalog_refresh_ms: u64,
    /// For one reading of the catalog.
    pub catalog_timeout_ms: u64,
    /// The memory for analyses that all connections share.
    pub cache_bytes: u64,
}

/// What all connections to one backend share.
pub struct Relay {
    target: Arc<Target>,
    catalogs: Arc<Catalogs>,
    analyses: SharedAnalyses,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            connect_timeout_ms: 5_000,
            catalog_refresh_ms: 2_000,
            catalog_timeout_ms: 30_000,
            cache_bytes: 16 << 20,
        }
    }
}

impl Relay {
    /// The backend need not be up. Inside a runtime, this starts the task that keeps the catalog fresh.
    pub fn new(flavor: Flavor, url: &str, settings: &Settings) -> Result<Self> {
        let times = [
            ("connect_timeout_ms", settings.connect_timeout_ms),
            ("catalog_refresh_ms", settings.catalog_refresh_ms),
            ("catalog_timeout_ms", settings.catalog_timeout_ms),
        ];
        if let Some((name, _)) = times.iter().find(|(_, millis)| *millis == 0) {
            return Err(Error::invalid(format!("relay.{name} must be at least 1")));
        }
        let target = Arc::new(Target::new(flavor, url, Duration::from_millis(settings.connect_timeout_ms))?);
        let catalogs = Catalogs::start(target.clone(), settings);
        Ok(Self { target, catalogs, analyses: SharedAnalyses::new(settings.cache_bytes) })
    }

    /// Fails if the service account cannot log in now.
    pub async fn ping(&self) -> Result<()> {
        self.target.connect(&[]).await?.close().await;
        Ok(())
    }

    /// Serves a logged-in client until its connection ends.
    pub fn serve(self: Arc<Self>, client: Client, startup: Startup) -> impl Future<Output = ()> {
        session::run(self, client, startup)
    }
}
