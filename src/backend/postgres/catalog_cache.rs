//! The backend's committed catalog, which all connections share. It is read on a connection of its
//! own.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::connect::ConnectOptions;
use super::connection::{ServerConnection, unreachable};
use crate::config::RelaySettings;
use crate::dialect::relational::{Catalog, Flavor};
use crate::error::Result;

/// For how many periods after the last statement the catalog is kept ready for the next.
const WARM_PERIODS: u32 = 30;

/// A catalog with a number that no other catalog has, so that the number can key a cache.
#[derive(Clone, Debug)]
pub struct CatalogVersion {
    pub id: u64,
    pub catalog: Catalog,
}

/// The shared catalog, and the generation in which it is good.
#[derive(Clone)]
pub struct CatalogSnapshot {
    pub version: CatalogVersion,
    pub generation: u64,
}

pub struct CatalogCache {
    backend: Arc<ConnectOptions>,
    timeout: Duration,
    /// Moves on whenever the last snapshot stops being good.
    generation: AtomicU64,
    last: Mutex<Option<CatalogSnapshot>>,
    /// Whether any statement has been checked since the timer last looked.
    used: AtomicBool,
    readings_begun: AtomicU64,
    reader: tokio::sync::Mutex<CatalogReader>,
}

#[derive(Default)]
struct CatalogReader {
    connection: Option<ServerConnection>,
    /// The number of the last reading that ended, and its outcome.
    latest: Option<(u64, Result<CatalogSnapshot>)>,
    has_warned: bool,
}

/// A number that has not been given before, and is never 0.
pub fn fresh_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

impl From<Catalog> for CatalogVersion {
    fn from(catalog: Catalog) -> Self {
        Self {
            id: fresh_id(),
            catalog,
        }
    }
}

impl CatalogCache {
    pub fn start(backend: Arc<ConnectOptions>, settings: &RelaySettings) -> Arc<Self> {
        let catalogs = Arc::new(Self {
            backend,
            timeout: Duration::from_millis(settings.catalog_timeout_ms),
            generation: 1.into(),
            last: Mutex::default(),
            used: false.into(),
            readings_begun: 0.into(),
            reader: tokio::sync::Mutex::default(),
        });
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(keep_fresh(
                Arc::downgrade(&catalogs),
                Duration::from_millis(settings.catalog_refresh_ms),
            ));
        }
        catalogs
    }

    /// Whether a snapshot of this generation is still good. This takes no lock and reads no clock.
    #[inline]
    pub fn is_current(&self, generation: u64) -> bool {
        if !self.used.load(Ordering::Relaxed) {
            self.used.store(true, Ordering::Relaxed);
        }
        self.generation.load(Ordering::Acquire) == generation
    }

    /// Has the catalog read again before another statement is checked.
    pub fn invalidate(&self) {
        self.generation.fetch_add(1, Ordering::AcqRel);
    }

    /// The last snapshot, good or not.
    pub fn cached(&self) -> Option<CatalogSnapshot> {
        self.last.lock().clone()
    }

    pub async fn current(&self) -> Result<CatalogSnapshot> {
        match self.cached() {
            Some(snapshot) if self.is_current(snapshot.generation) => Ok(snapshot),
            _ => self.reload().await,
        }
    }

    /// The outcome of a reading that began after this call. Callers who wait together share one.
    pub async fn reload(&self) -> Result<CatalogSnapshot> {
        let begun = self.readings_begun.load(Ordering::SeqCst);
        let mut reader = self.reader.lock().await;
        if let Some((_, outcome)) = reader.latest.as_ref().filter(|(number, _)| *number > begun) {
            return outcome.clone();
        }
        let number = self.readings_begun.fetch_add(1, Ordering::SeqCst) + 1;
        let generation = self.generation.load(Ordering::SeqCst);
        let late =
            |_| unreachable("its catalog was not read in time (setting relay.catalog_timeout_ms)");
        let read = tokio::time::timeout(self.timeout, self.read(&mut reader))
            .await
            .map_err(late)
            .flatten();
        let outcome = read
            .map(|catalog| self.publish(catalog, generation))
            .inspect_err(|_| self.invalidate());
        reader.latest = Some((number, outcome.clone()));
        outcome
    }

    /// `generation` is the one in which the reading began: if that has passed, the snapshot is
    /// never current.
    fn publish(&self, catalog: Catalog, generation: u64) -> CatalogSnapshot {
        let snapshot = match self.cached().filter(|last| last.version.catalog == catalog) {
            Some(last) => CatalogSnapshot { generation, ..last },
            None => {
                let undisturbed = self.generation.fetch_add(1, Ordering::AcqRel) == generation;
                CatalogSnapshot {
                    version: catalog.into(),
                    generation: generation + u64::from(undisturbed),
                }
            }
        };
        *self.last.lock() = Some(snapshot.clone());
        snapshot
    }

    async fn read(&self, reader: &mut CatalogReader) -> Result<Catalog> {
        // A connection that was kept may have died meanwhile, which says nothing about a new one.
        if let Some(connection) = reader.connection.take()
            && let Ok(catalog) = self.read_on(connection, reader).await
        {
            return Ok(catalog);
        }
        let settings: &[_] = match self.backend.flavor {
            Flavor::Postgres => &[
                ("application_name", "pathgate catalog"),
                ("search_path", "pg_catalog"),
                ("jit", "off"),
            ],
            Flavor::QuestDb => &[],
        };
        let settings: Vec<_> = settings
            .iter()
            .map(|&(name, value)| (name.into(), value.into()))
            .collect();
        let connection = self.backend.connect(&settings).await?;
        let is_superuser = connection
            .parameters
            .iter()
            .any(|(name, value)| name == "is_superuser" && value == "on");
        if is_superuser && !std::mem::replace(&mut reader.has_warned, true) {
            tracing::warn!(
                "the backend's service account is a superuser: give the gateway one with fewer rights"
            );
        }
        self.read_on(connection, reader).await
    }

    async fn read_on(
        &self,
        mut connection: ServerConnection,
        reader: &mut CatalogReader,
    ) -> Result<Catalog> {
        let mut results = Vec::new();
        for query in Catalog::queries(self.backend.flavor) {
            results.push(connection.rows(query).await?);
        }
        reader.connection = Some(connection);
        Catalog::new(self.backend.flavor, &results)
    }
}

/// Reads the catalog ahead of need while statements keep coming. An idle gateway leaves the backend
/// alone.
async fn keep_fresh(catalogs: Weak<CatalogCache>, period: Duration) {
    let mut unused = 0;
    while let Some(catalogs) = catalogs.upgrade() {
        unused = if catalogs.used.swap(false, Ordering::Relaxed) {
            0
        } else {
            WARM_PERIODS.min(unused + 1)
        };
        if unused == WARM_PERIODS {
            catalogs.invalidate();
        } else if let Err(error) = catalogs.reload().await {
            tracing::warn!(error = error.message, "cannot read the backend's catalog");
            unused = WARM_PERIODS;
        }
        drop(catalogs);
        tokio::time::sleep(period).await;
    }
}
