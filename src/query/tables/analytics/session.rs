//! DataFusion as one statement has it: one partition, no disk, and memory from the user's share.

use std::fmt;
use std::future::poll_fn;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::{MemoryPool, MemoryReservation};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SendableRecordBatchStream, SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::prelude::SessionConfig;
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;

use super::paced::PacingRule;
use crate::budget::Reservation;
use crate::error::{Error, Result};

pub const BATCH_ROWS: usize = 2048;
/// Enough for the deepest plan that `lower` builds. Only the part that is used takes memory.
const STACK_BYTES: usize = 256 << 20;

pub struct Engine {
    state: SessionState,
    pool: Arc<BudgetPool>,
}

/// The result of a plan.
pub struct Batches {
    /// `None` only while it is dropped.
    stream: Option<SendableRecordBatchStream>,
    pool: Arc<BudgetPool>,
}

#[derive(Debug, Default)]
struct BudgetPool(Mutex<PoolState>);

#[derive(Debug, Default)]
struct PoolState {
    /// What DataFusion counts. It may be more than could be reserved.
    bytes: usize,
    memory: Reservation,
    refusal: Option<Error>,
}

impl Engine {
    pub fn new() -> Result<Self> {
        let mut config = SessionConfig::new()
            .with_target_partitions(1)
            .with_batch_size(BATCH_ROWS);
        let execution = &mut config.options_mut().execution;
        // Beyond this it would sort in tasks of its own.
        execution.sort_in_place_threshold_bytes = usize::MAX;
        execution.sort_spill_reservation_bytes = 0;
        let pool = Arc::<BudgetPool>::default();
        let runtime = RuntimeEnvBuilder::new()
            .with_memory_pool(pool.clone())
            .with_disk_manager_builder(
                DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled),
            );
        let mut rules = PhysicalOptimizer::new().rules;
        rules.insert(0, Arc::new(PacingRule::Unions));
        rules.push(Arc::new(PacingRule::JoinsAndWindows));
        let state = SessionStateBuilder::new()
            .with_config(config)
            .with_runtime_env(runtime.build_arc()?)
            .with_physical_optimizer_rules(rules);
        Ok(Self {
            state: state.build(),
            pool,
        })
    }

    pub async fn run(&self, plan: LogicalPlan) -> Result<Batches> {
        let mut starting = Box::pin(async move {
            let physical = self.state.create_physical_plan(&plan).await?;
            physical.execute(0, self.state.task_ctx())
        });
        let stream = poll_fn(|cx| on_large_stack(|| starting.poll_unpin(cx))).await?;
        Ok(Batches {
            stream: Some(stream),
            pool: self.pool.clone(),
        })
    }
}

impl Batches {
    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        let Some(stream) = &mut self.stream else {
            return Ok(None);
        };
        let batch = poll_fn(|cx| on_large_stack(|| stream.poll_next_unpin(cx))).await;
        // Once memory is refused, DataFusion tries the disk, and fails for the lack of that.
        batch.transpose().map_err(|error| {
            self.pool
                .0
                .lock()
                .refusal
                .take()
                .unwrap_or_else(|| error.into())
        })
    }
}

impl Drop for Batches {
    fn drop(&mut self) {
        on_large_stack(|| self.stream = None);
    }
}

pub fn on_large_stack<T>(work: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(STACK_BYTES / 2, STACK_BYTES, work)
}

impl PoolState {
    fn resize(&mut self, bytes: usize) -> Result<()> {
        self.memory
            .resize(bytes)
            .inspect_err(|error| self.refusal = Some(error.clone()))
    }
}

impl MemoryPool for BudgetPool {
    fn name(&self) -> &str {
        "budget"
    }

    fn try_grow(&self, _: &MemoryReservation, more: usize) -> datafusion::error::Result<()> {
        let mut state = self.0.lock();
        let bytes = state.bytes.saturating_add(more);
        state.resize(bytes)?;
        state.bytes = bytes;
        Ok(())
    }

    /// It may not fail, so the next `try_grow` does.
    fn grow(&self, _: &MemoryReservation, more: usize) {
        let mut state = self.0.lock();
        let bytes = state.bytes.saturating_add(more);
        state.bytes = bytes;
        _ = state.resize(bytes);
    }

    fn shrink(&self, _: &MemoryReservation, less: usize) {
        let mut state = self.0.lock();
        let bytes = state.bytes.saturating_sub(less);
        state.bytes = bytes;
        _ = state.resize(bytes);
    }

    fn reserved(&self) -> usize {
        self.0.lock().bytes
    }
}

impl fmt::Display for BudgetPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
