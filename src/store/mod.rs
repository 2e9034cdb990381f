//! The policy at rest, and the copy in memory that checks are answered from.

mod file;
mod lease;
mod live;
mod member;
mod record;
mod shared;
mod startup;

use std::sync::Arc;

use async_trait::async_trait;

pub use self::file::FileStore;
pub use self::live::{LivePolicy, PolicyEvent};
pub use self::member::Member;
pub use self::record::oldest_format;
pub use self::startup::{attach, check_root, create, first_contents, open, peek, place};
use crate::authority::{Delta, Policy};
use crate::error::{Error, Result, SqlState};

/// Works out a change from the newest policy, while no other change can be made.
pub type ChangePlanner<T = Delta> = Box<dyn FnOnce(&Policy) -> Result<T> + Send>;

/// Where the policy is kept.
#[async_trait]
pub trait Store: Send + Sync {
    fn live(&self) -> &Arc<LivePolicy>;

    /// Stores the planned edit whole or not at all. When this returns, it is durable and in force.
    async fn edit(&self, plan: ChangePlanner<StoreEdit>) -> Result<()>;

    /// As [`Store::edit`], for a change to users and roles alone.
    async fn change(&self, plan: ChangePlanner) -> Result<()> {
        self.edit(Box::new(|policy| {
            plan(policy).map(|delta| StoreEdit {
                delta,
                secret: None,
            })
        }))
        .await
    }

    /// Fails if the store's disk has no room for a change. Only a file can tell.
    async fn check_writable(&self) -> Result<()> {
        Ok(())
    }

    /// The gateways that use this store, if it is one that several can share.
    async fn gateways(&self) -> Result<Option<Vec<Member>>>;
}

/// A change to a store.
#[derive(Default)]
pub struct StoreEdit {
    pub delta: Delta,
    /// Another secret key, from a backup.
    pub secret: Option<Vec<u8>>,
}

/// All that a store holds.
pub struct Contents {
    /// Every user and role.
    pub everything: Delta,
    pub secret: Vec<u8>,
}

impl StoreEdit {
    pub fn is_empty(&self) -> bool {
        self.delta.is_empty() && self.secret.is_none()
    }
}

impl Contents {
    /// The policy as it is now, without what has expired.
    pub fn policy(&self) -> Policy {
        let mut policy = Policy::default();
        policy.apply(&self.everything);
        policy.expire(jiff::Timestamp::now().into());
        policy
    }

    /// Fails if these contents, which were read from `place`, lack root or the secret key.
    fn whole(self, place: impl std::fmt::Display) -> Result<Self> {
        if self
            .everything
            .users
            .get("root")
            .is_some_and(Option::is_some)
            && !self.secret.is_empty()
        {
            return Ok(self);
        }
        Err(Error::new(
            SqlState::Damaged,
            format!("{place} is damaged: it lacks root or its secret key"),
        )
        .with_hint("Restore it from a backup."))
    }
}
