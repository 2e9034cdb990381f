//! The pool of connections to IoTDB, with failover between hosts.

use crate::backend::PoolUsage;
use crate::budget;
use foldhash::HashMap;
use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};

use super::cancel;
use super::connection::Connection;
use super::url::IotdbUrl;
use crate::config::IotdbSettings;
use crate::error::{Error, Result, SqlState};

/// When every connection is in use, a result left unread for this long loses its connection.
const ABANDONED_AFTER: Duration = Duration::from_secs(1);

/// A connection that has been idle this long is pinged before use: a firewall may have dropped it.
const DOUBTFUL_AFTER: Duration = Duration::from_secs(30);

/// All connections go to one host for as long as it answers, and then to the next.
pub struct Pool {
    address: IotdbUrl,
    pub settings: IotdbSettings,
    host: AtomicUsize,
    permits: Arc<Semaphore>,
    /// By user id, the part of the pool that one user may have, while they have any of it.
    shares: Mutex<HashMap<u64, Weak<Semaphore>>>,
    /// Idle connections, each with the time when it was returned. The most recent is at the end.
    idle: Mutex<Vec<(Instant, Connection)>>,
    /// The connections of results that wait for their clients, the longest wait first.
    parked: Mutex<BTreeMap<(Instant, u64), PooledConnection>>,
    tickets: AtomicU64,
}

/// A connection taken from the pool. Dropping it returns the connection, or else stops its query
/// and closes it.
pub struct PooledConnection {
    held: Option<(Connection, PoolPlace)>,
    pool: Arc<Pool>,
    /// Whether the connection has served before, and so may have died unnoticed.
    pub reused: bool,
    /// Whether the connection has a query open on the server.
    pub querying: bool,
    /// Whether the connection may hold session state that must not reach another statement.
    private: bool,
}

/// A place in the pool, and in the share of the user who has it.
struct PoolPlace {
    user: Option<u64>,
    _permits: (OwnedSemaphorePermit, Option<OwnedSemaphorePermit>),
}

/// A handle to a [`PooledConnection`] that waits for its client, and that the pool may reclaim.
pub struct Parked {
    pool: Arc<Pool>,
    key: (Instant, u64),
}

impl Pool {
    pub fn new(address: IotdbUrl, settings: IotdbSettings) -> Result<Arc<Self>> {
        if !(1..=65_535).contains(&settings.connections) {
            return Err(Error::invalid(
                "the setting iotdb.connections must be from 1 to 65535",
            ));
        }
        Ok(Arc::new(Self {
            address,
            permits: Arc::new(Semaphore::new(settings.connections)),
            shares: Mutex::default(),
            settings,
            host: AtomicUsize::new(0),
            idle: Mutex::default(),
            parked: Mutex::default(),
            tickets: AtomicU64::new(0),
        }))
    }

    /// Runs `work`, which must be safe to repeat. Retries once if a reused connection turns out to
    /// be dead.
    pub async fn repeatable<T, F>(
        self: &Arc<Self>,
        work: impl Fn(PooledConnection) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let connection = self.acquire(DOUBTFUL_AFTER).await?;
        let reused = connection.reused;
        match work(connection).await {
            Err(error) if reused && error.state == SqlState::Unreachable => {
                work(self.acquire(Duration::ZERO).await?).await
            }
            outcome => outcome,
        }
    }

    /// A connection that has just answered, for a statement that cannot be sent twice.
    pub async fn proven(self: &Arc<Self>) -> Result<PooledConnection> {
        self.acquire(Duration::ZERO).await
    }

    /// A new connection, which is closed after this one use.
    pub async fn private(self: &Arc<Self>) -> Result<PooledConnection> {
        let permit = self.permit().await?;
        // Closes an idle connection, so that there are never more connections than permits.
        self.idle.lock().pop();
        let held = Some((self.connect().await?, permit));
        Ok(PooledConnection {
            held,
            pool: self.clone(),
            reused: false,
            querying: false,
            private: true,
        })
    }

    /// A connection outside the pool's limit, so that a query can be stopped while the pool is
    /// full.
    pub async fn extra(&self, host: &str) -> Result<Connection> {
        Connection::open(host, &self.address, &self.settings).await
    }

    /// Takes an idle connection or opens one. One idle for `doubtful_after` is pinged first.
    async fn acquire(self: &Arc<Self>, doubtful_after: Duration) -> Result<PooledConnection> {
        let permit = self.permit().await?;
        let idle = self.take_idle(doubtful_after).await;
        let reused = idle.is_some();
        let connection = match idle {
            Some(connection) => connection,
            None => Box::pin(self.connect()).await?,
        };
        let held = Some((connection, permit));
        Ok(PooledConnection {
            held,
            pool: self.clone(),
            reused,
            querying: false,
            private: false,
        })
    }

    async fn take_idle(&self, doubtful_after: Duration) -> Option<Connection> {
        let (since, mut connection) = {
            let mut idle = self.idle.lock();
            std::iter::from_fn(|| idle.pop()).find(|(_, connection)| connection.is_reusable())?
        };
        if since.elapsed() < doubtful_after
            || matches!(
                timeout(self.settings.connect_timeout(), connection.ping()).await,
                Ok(Ok(()))
            )
        {
            return Some(connection);
        }
        self.distrust(&connection.host);
        None
    }

    async fn connect(&self) -> Result<Connection> {
        let hosts = self
            .address
            .hosts
            .iter()
            .enumerate()
            .cycle()
            .skip(self.host.load(Relaxed));
        let mut failures = Vec::new();
        for (number, host) in hosts.take(self.address.hosts.len()) {
            match self.extra(host).await {
                Ok(connection) => {
                    self.host.store(number, Relaxed);
                    return Ok(connection);
                }
                Err(error) => {
                    tracing::warn!(host, error = error.message, "cannot connect to IoTDB");
                    failures.push(error);
                }
            }
        }
        let mut error = failures
            .pop()
            .ok_or_else(|| Error::internal("the backend has no host"))?;
        let others: Vec<_> = failures
            .iter()
            .map(|failure| failure.message.as_str())
            .collect();
        error.detail = (!others.is_empty()).then(|| others.join("\n"));
        Err(error)
    }

    /// Called after a connection to `host` has failed. Closes the host's idle connections, which
    /// are likely dead too, and makes the next host the first choice.
    fn distrust(&self, host: &str) {
        self.idle
            .lock()
            .retain(|(_, connection)| *connection.host != *host);
        if let Some(number) = self.address.hosts.iter().position(|known| known == host) {
            let next = (number + 1) % self.address.hosts.len();
            let _ = self.host.compare_exchange(number, next, Relaxed, Relaxed);
        }
    }

    /// Waits for a free place in the user's share, which leaves a quarter of the pool to others,
    /// and then in the pool.
    async fn permit(&self) -> Result<PoolPlace> {
        let user = budget::user_id();
        let share = match user {
            Some(id) => Some(self.wait_for(self.share(id), user).await?),
            None => None,
        };
        let place = self.wait_for(self.permits.clone(), None).await?;
        Ok(PoolPlace {
            user,
            _permits: (place, share),
        })
    }

    fn share(&self, user: u64) -> Arc<Semaphore> {
        let mut shares = self.shares.lock();
        if let Some(share) = shares.get(&user).and_then(Weak::upgrade) {
            return share;
        }
        shares.retain(|_, share| share.strong_count() > 0);
        let all = self.settings.connections;
        let share = Arc::new(Semaphore::new(all - all / 4));
        shares.insert(user, Arc::downgrade(&share));
        share
    }

    /// Waits for a permit, and closes abandoned results to free one: those of `user`, or anyone's.
    async fn wait_for(
        &self,
        permits: Arc<Semaphore>,
        user: Option<u64>,
    ) -> Result<OwnedSemaphorePermit> {
        if let Ok(permit) = permits.clone().try_acquire_owned() {
            return Ok(permit);
        }
        let deadline = Instant::now() + self.settings.call_timeout();
        let mut waiting = pin!(permits.acquire_owned());
        while Instant::now() < deadline {
            let is_abandoned = |key: &(Instant, u64), connection: &mut PooledConnection| {
                let owner = connection.held.as_ref().and_then(|(_, place)| place.user);
                key.0.elapsed() >= ABANDONED_AFTER && (user.is_none() || user == owner)
            };
            let abandoned = self.parked.lock().extract_if(.., is_abandoned).next();
            drop(abandoned);
            if let Ok(Ok(permit)) = timeout(ABANDONED_AFTER / 4, &mut waiting).await {
                return Ok(permit);
            }
        }
        let limit = self.settings.connections;
        let busy = match user {
            Some(_) => format!("this user's share of the {limit} connections to IoTDB is busy"),
            None => format!("all {limit} connections to IoTDB are busy"),
        };
        let message = format!("{busy} (setting iotdb.connections)");
        Err(Error::new(SqlState::TooManyConnections, message).with_limit("iotdb.connections"))
    }

    pub fn usage(&self) -> PoolUsage {
        PoolUsage {
            busy: self.settings.connections - self.permits.available_permits(),
            idle: self.idle.lock().len(),
        }
    }
}

impl PooledConnection {
    /// Sets the connection aside until its client asks for more rows.
    pub fn park(self) -> Parked {
        let pool = self.pool.clone();
        let key = (Instant::now(), pool.tickets.fetch_add(1, Relaxed));
        pool.parked.lock().insert(key, self);
        Parked { pool, key }
    }
}

impl Parked {
    /// Notes that the client is still reading.
    pub fn renew(&mut self) {
        let mut parked = self.pool.parked.lock();
        if let Some(connection) = parked.remove(&self.key) {
            self.key.0 = Instant::now();
            parked.insert(self.key, connection);
        }
    }

    /// Takes the connection back. Fails if the pool has reclaimed it.
    pub fn resume(self) -> Result<PooledConnection> {
        let connection = self.pool.parked.lock().remove(&self.key);
        connection.ok_or_else(|| {
            let what = "this result was closed, since it lay unread while other statements waited for a connection to IoTDB";
            Error::limit(what, "iotdb.connections", self.pool.settings.connections)
        })
    }
}

impl Drop for Parked {
    fn drop(&mut self) {
        let connection = self.pool.parked.lock().remove(&self.key);
        drop(connection);
    }
}

impl Drop for PooledConnection {
    fn drop(&mut self) {
        let Some((mut connection, permit)) = self.held.take() else {
            return;
        };
        if connection.has_host_failed() {
            self.pool.distrust(&connection.host);
        }
        if !self.querying && !self.private && connection.is_reusable() {
            connection.shrink();
            self.pool.idle.lock().push((Instant::now(), connection));
        } else if self.querying
            && connection.is_busy()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            // Closing the socket frees a query that waits for a fetch, but not a running query.
            let pool = self.pool.clone();
            runtime.spawn(async move {
                let pool = &pool;
                let connect = |host: Arc<str>| async move { pool.extra(&host).await };
                cancel::stop(connection, connect, pool.settings.connect_timeout()).await;
                drop(permit);
            });
        }
    }
}

impl Deref for PooledConnection {
    type Target = Connection;

    #[expect(clippy::expect_used, reason = "only `drop` takes the connection out")]
    fn deref(&self) -> &Connection {
        &self.held.as_ref().expect("it is held until the drop").0
    }
}

impl DerefMut for PooledConnection {
    #[expect(clippy::expect_used, reason = "only `drop` takes the connection out")]
    fn deref_mut(&mut self) -> &mut Connection {
        &mut self.held.as_mut().expect("it is held until the drop").0
    }
}
