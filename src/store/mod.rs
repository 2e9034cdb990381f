//! The policy at rest, and the copy in memory that checks are answered from.

mod file;
mod live;
mod record;
mod startup;

use std::sync::Arc;

use async_trait::async_trait;

pub use file::FileStore;
pub use live::LivePolicy;
pub use startup::open;

use crate::authority::{Delta, Policy};
use crate::error::Result;

/// Works out a change from the newest policy, while no other change can be made.
pub type Plan = Box<dyn FnOnce(&Policy) -> Result<Delta> + Send>;

/// Where the policy is kept.
#[async_trait]
pub trait Store: Send + Sync {
    fn live(&self) -> &Arc<LivePolicy>;

    /// Stores the planned change whole or not at all. When this returns, the change is durable and in force.
    async fn change(&self, plan: Plan) -> Result<()>;
}
