//! The policy in a PostgreSQL database that several gateways share.
//!
//! Each gateway holds a lease, which its `LeaseRenewer` renews. A change takes a lock, marks the
//! lock as recalling, waits until every gateway with a running lease has given up its cached copy
//! of the policy, and commits. No stale verdict can follow, because:
//!
//! - A renewer renews, then reads the mark, and only then relies on the renewal. A change marks,
//!   then reads the leases. So the change sees the lease or the renewer sees the mark, also for a
//!   gateway that is just joining.
//! - A copy that was given up counts again only once the lock is gone, and the commit needs the
//!   lock. Whoever breaks the lock of a changer that has died or hangs thereby makes sure that it
//!   never commits.
//! - A failover may lose leases, so on a newly started server changes wait until all earlier ones
//!   have run out.
//!
//! Every write is one statement, so a process that hangs holds none of PostgreSQL's locks.

mod change;
mod connection;
mod renewer;
mod tables;

use std::sync::Arc;

use async_trait::async_trait;

use self::change::Changer;
use self::connection::StoreConnectOptions;
use super::lease::Lease;
use super::{ChangePlanner, Contents, LivePolicy, Member, Store, StoreEdit};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::random;

pub struct SharedStore {
    live: Arc<LivePolicy>,
    target: StoreConnectOptions,
    changer: Arc<Changer>,
    _renewer: renewer::Running,
}

/// Whether the database holds a store.
pub async fn exists(config: &Config) -> Result<bool> {
    tables::exists(&StoreConnectOptions::new(config)?.connect().await?).await
}

pub async fn peek(config: &Config) -> Result<Contents> {
    Ok(
        tables::load(&StoreConnectOptions::new(config)?.connect().await?)
            .await?
            .0,
    )
}

/// Makes the store, unless there is one by now. Says whether it did.
pub async fn create(config: &Config, contents: &Contents) -> Result<bool> {
    tables::create(
        &StoreConnectOptions::new(config)?.connect().await?,
        contents,
        token()?,
    )
    .await
}

impl SharedStore {
    /// Loads the policy. As a `member` it also takes a lease, without which it admits no statement.
    pub async fn open(config: &Config, member: Option<Member>) -> Result<Self> {
        let target = StoreConnectOptions::new(config)?;
        let settings = &config.gateways;
        let (contents, position) = tables::load(&target.connect().await?).await?;
        let lease = Arc::new(Lease::new(settings.change_timeout()));
        let live = Arc::new(LivePolicy::leased(&contents, lease.clone()));
        let replica = Arc::new(Replica {
            live: live.clone(),
            lease,
            position: position.into(),
        });
        let changer = Arc::new(Changer::new(
            target.clone(),
            settings,
            replica.clone(),
            member.as_ref(),
        ));
        let renewer = renewer::start(target.clone(), settings, replica.clone(), member)?;
        replica.lease.round().await?;
        Ok(Self {
            live,
            target,
            changer,
            _renewer: renewer,
        })
    }
}

#[async_trait]
impl Store for SharedStore {
    fn live(&self) -> &Arc<LivePolicy> {
        &self.live
    }

    async fn edit(&self, plan: ChangePlanner<StoreEdit>) -> Result<()> {
        let changer = self.changer.clone();
        // A task of its own, so that the lock is given back even if the caller goes away.
        let task = tokio::spawn(async move { changer.run(plan).await });
        task.await.map_err(|_| interrupted())?
    }

    async fn gateways(&self) -> Result<Option<Vec<Member>>> {
        tables::members(&self.target.connect().await?, None)
            .await
            .map(Some)
    }
}

/// This process's copy of the policy. Only the renewer writes to it.
struct Replica {
    live: Arc<LivePolicy>,
    lease: Arc<Lease>,
    position: parking_lot::Mutex<Position>,
}

/// Identifies the last change that a policy includes. The token tells apart two changes that a
/// failover gave the same revision.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Position {
    revision: i64,
    token: i64,
}

fn token() -> Result<i64> {
    random::bytes().map(i64::from_le_bytes)
}

fn interrupted() -> Error {
    Error::internal("a change to the policy was interrupted")
}
