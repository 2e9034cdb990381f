//! The relay in front of PostgreSQL and QuestDB. One client has one backend connection. A statement that passes
//! the check is sent as its pinned text, and replies are passed on as they are.
//!
//! - No sockets: `inbox` cuts the client's bytes into messages; `replies` follows the backend's answers and
//!   keeps `names`, the statements and portals that it holds; `outlook` is what names will resolve to.
//! - Shared by all connections: `catalogs` and the cache in `analyses`.
//! - `link` owns the socket to the backend, and takes nothing of a client's without a permit.
//! - `session` puts them together and drives both sockets from one task.

mod analyses;
mod held;
mod inbox;
mod names;
mod outlook;
mod replies;
mod sent;
mod session;
mod shortcut;

use std::sync::Arc;
use std::time::Duration;

use self::analyses::SharedAnalyses;
use super::{Client, Startup};
use crate::backend::postgres::catalog_cache::Catalogs;
use crate::backend::postgres::connect::Target;
use crate::config::RelaySettings;
use crate::dialect::relational::Flavor;
use crate::error::{Error, Result};

/// What all connections to one backend share.
pub struct Relay {
    target: Arc<Target>,
    catalogs: Arc<Catalogs>,
    analyses: SharedAnalyses,
}

impl Relay {
    /// The backend need not be up. Inside a runtime, this starts the task that keeps the catalog fresh.
    pub fn new(flavor: Flavor, url: &str, settings: &RelaySettings) -> Result<Self> {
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
