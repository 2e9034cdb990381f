//! Runs joins, subqueries, set operations, `DISTINCT` and windows on DataFusion.
//!
//! DataFusion gets no SQL and no catalog, but a plan that `lower` builds from the bound query. The
//! plan's only sources are the `leaf` scans, and its only functions are the `functions` that call
//! [`crate::query::scalar`]. So it can reach no file, and each operator means what it means in a
//! query of one table.

mod arrays;
mod expression;
mod functions;
mod leaf;
mod lower;
mod paced;
mod per_row;
mod session;
mod subquery;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::error::DataFusionError;

use self::lower::Lowering;
use self::session::Batches;
use super::plan::QueryPlan;
use super::steps::{BATCH_BYTES, RunSetting};
use crate::backend::RowStream;
use crate::budget::{self, Reservation};
use crate::error::{Error, Result, SqlState};
use crate::query::scalar::SqlType;
use crate::value::{Block, Header};

/// DataFusion cannot be stopped while it plans, and takes more than linear time for that.
const MAX_COLUMNS: usize = 10_000;
/// What its plans take for one column.
const COLUMN_BYTES: usize = 8 << 10;

struct AnalyticRows {
    header: Header,
    types: Vec<SqlType>,
    batches: Batches,
    /// What is left of the last batch.
    rest: Option<RecordBatch>,
    /// For the plans.
    _memory: Reservation,
}

pub async fn start(
    plan: QueryPlan,
    header: Header,
    setting: RunSetting,
) -> Result<Box<dyn RowStream>> {
    if plan.column_count > MAX_COLUMNS {
        let message =
            format!("the parts of the query have too many columns: the limit is {MAX_COLUMNS}");
        return Err(Error::new(SqlState::LimitExceeded, message));
    }
    let mut memory = Reservation::new(COLUMN_BYTES * plan.column_count)?;
    budget::offload().await;
    let mut lowering = Lowering::new(plan.tables, plan.subqueries, setting)?;
    lowering.run_independent(&mut memory).await?;
    let types = plan.root.columns().map(|own| own.of).collect();
    let batches = lowering.run(&plan.root).await?;
    Ok(Box::new(AnalyticRows {
        header,
        types,
        batches,
        rest: None,
        _memory: memory,
    }))
}

#[async_trait]
impl RowStream for AnalyticRows {
    fn header(&self) -> &Header {
        &self.header
    }

    async fn next(&mut self) -> Result<Option<Block>> {
        budget::offload().await;
        let batch = match self.rest.take() {
            Some(rest) => rest,
            None => match self.batches.next().await? {
                Some(batch) => batch,
                None => return Ok(None),
            },
        };
        let (mut block, mut memory) = (Block::new(&self.header), Reservation::default());
        while block.rows < batch.num_rows() && memory.bytes() < BATCH_BYTES {
            for ((array, of), column) in batch
                .columns()
                .iter()
                .zip(&self.types)
                .zip(&mut block.columns)
            {
                let value = arrays::value_at(array, block.rows, *of)?;
                memory.grow(value.size())?;
                column.push(&value.cell(*of, self.header.precision)?)?;
            }
            block.rows += 1;
        }
        self.rest = Some(batch.slice(block.rows, batch.num_rows() - block.rows))
            .filter(|own| own.num_rows() > 0);
        Ok(Some(block))
    }
}

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        Self::External(Box::new(error))
    }
}

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        let causes =
            std::iter::successors(Some(&error as &dyn std::error::Error), |own| own.source());
        causes
            .filter_map(|own| own.downcast_ref::<Self>())
            .last()
            .cloned()
            .unwrap_or_else(|| {
                Self::unsupported("DataFusion cannot run this query")
                    .with_detail(format!("{:.300}", error.find_root().strip_backtrace()))
                    .with_hint("Split it into simpler queries.")
            })
    }
}
