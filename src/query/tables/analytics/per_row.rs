//! Runs a subquery once for each row around it: for `LATERAL`, and where DataFusion cannot make a
//! join of it. The row's values are constants in each run, so they bound its scans.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{RecordBatch, RecordBatchOptions, UInt64Array};
use datafusion::arrow::compute::take_arrays;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{
    Expr, LogicalPlan, LogicalPlanBuilder, TableProviderFilterPushDown, TableType,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use foldhash::HashMap;
use futures_util::{TryStreamExt, stream};

use super::arrays::{array_of, value_at};
use super::leaf::{column_name, field};
use super::lower::Lowering;
use super::session::{BATCH_ROWS, Batches};
use crate::budget::{self, Reservation, checkpoint};
use crate::error::Result;
use crate::query::scalar::{ColumnId, SqlType, SqlValue};
use crate::query::tables::plan::InnerQuery;
use crate::query::tables::steps::BATCH_BYTES;

/// How much of the earlier runs' results is kept, for rows that have the same values.
const CACHE_BYTES: usize = 4 << 20;

/// The rows of `input`, each with those of `query` beside it.
#[derive(Clone)]
pub struct PerRow {
    input: LogicalPlan,
    query: Arc<InnerQuery>,
    /// The columns of `input` that `query` reads, each with its place.
    parameters: Vec<(usize, ColumnId, SqlType)>,
    types: Vec<SqlType>,
    lowering: Lowering,
    /// The places of the columns that are wanted, among those of `input` and then of `query`.
    projection: Vec<usize>,
    schema: SchemaRef,
}

type Rows = Arc<[Vec<SqlValue>]>;

struct PerRowRun {
    step: PerRow,
    input: Batches,
    batch: RecordBatch,
    /// The next row of `batch`.
    row: usize,
    cache: HashMap<Vec<SqlValue>, Rows>,
    cache_memory: Reservation,
    /// For the last result.
    memory: Reservation,
}

impl PerRow {
    /// `columns` are those that `query` adds.
    pub fn new(
        input: LogicalPlan,
        query: Arc<InnerQuery>,
        columns: &[(ColumnId, SqlType)],
        lowering: Lowering,
    ) -> Self {
        let given = input.schema().as_arrow();
        let parameters = query.outer.iter().filter_map(|own| {
            let id = own.as_column()?;
            Some((given.index_of(&column_name(id)).ok()?, id, own.of))
        });
        let added = columns.iter().map(|(id, of)| field(*id, *of).into());
        let fields: Vec<_> = given.fields().iter().cloned().chain(added).collect();
        Self {
            parameters: parameters.collect(),
            types: columns.iter().map(|(_, of)| *of).collect(),
            projection: (0..fields.len()).collect(),
            schema: Schema::new(fields).into(),
            input,
            query,
            lowering,
        }
    }
}

#[async_trait]
impl TableProvider for PerRow {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> DataFusionResult<Vec<TableProviderFilterPushDown>> {
        let given = self.input.schema();
        let support = |filter: &&Expr| {
            let mut columns = filter.column_refs().into_iter();
            match columns.all(|own| given.has_column_with_unqualified_name(&own.name)) {
                true => TableProviderFilterPushDown::Exact,
                false => TableProviderFilterPushDown::Unsupported,
            }
        };
        Ok(filters.iter().map(support).collect())
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&[usize]>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        let mut step = self.clone();
        for filter in filters {
            step.input = LogicalPlanBuilder::from(step.input)
                .filter(filter.clone())?
                .build()?;
        }
        if let Some(places) = projection {
            (step.projection, step.schema) = (places.into(), self.schema.project(places)?.into());
        }
        let schema = step.schema.clone();
        let plan =
            StreamingTableExec::try_new(schema, vec![Arc::new(step)], None, [], false, limit);
        Ok(Arc::new(plan?))
    }
}

impl PartitionStream for PerRow {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let next = |mut run: PerRowRun| async { Ok(run.next().await?.map(|batch| (batch, run))) };
        let started = stream::once(PerRowRun::start(self.clone()));
        let batches = started
            .map_ok(move |run| stream::try_unfold(run, next))
            .try_flatten();
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), batches))
    }
}

impl PerRowRun {
    async fn start(step: PerRow) -> DataFusionResult<Self> {
        Ok(Self {
            input: step.lowering.engine.run(step.input.clone()).await?,
            batch: RecordBatch::new_empty(step.schema.clone()),
            row: 0,
            cache: HashMap::default(),
            cache_memory: Reservation::default(),
            memory: Reservation::default(),
            step,
        })
    }

    async fn next(&mut self) -> DataFusionResult<Option<RecordBatch>> {
        while self.row >= self.batch.num_rows() {
            let Some(batch) = self.input.next().await? else {
                return Ok(None);
            };
            (self.batch, self.row) = (batch, 0);
        }
        let (mut places, mut results, mut bytes) = (Vec::new(), Vec::new(), 0);
        while self.row < self.batch.num_rows() && places.len() < BATCH_ROWS && bytes < BATCH_BYTES {
            let rows = self.result().await?;
            let repeated =
                self.batch
                    .slice(self.row, 1)
                    .columns()
                    .iter()
                    .try_fold(0, |sum, own| {
                        own.to_data()
                            .get_slice_memory_size()
                            .map(|bytes| sum + bytes)
                    })?;
            bytes += 2 * size_of_rows(&rows) + rows.len() * repeated;
            self.memory.resize(bytes)?;
            places.extend(std::iter::repeat_n(self.row as u64, rows.len()));
            results.push(rows);
            self.row += 1;
        }
        budget::pace(bytes).await;
        let options = RecordBatchOptions::new().with_row_count(Some(places.len()));
        let mut columns = take_arrays(self.batch.columns(), &UInt64Array::from(places), None)?;
        for (place, of) in self.step.types.iter().enumerate() {
            let rows = results.iter().flat_map(|rows| rows.iter());
            columns.push(array_of(
                rows.map(|row| row.get(place).unwrap_or(&SqlValue::Null)),
                *of,
                false,
            ));
        }
        let wanted = self
            .step
            .projection
            .iter()
            .filter_map(|place| columns.get(*place).cloned());
        let batch =
            RecordBatch::try_new_with_options(self.step.schema.clone(), wanted.collect(), &options);
        Ok(Some(batch?))
    }

    /// The subquery's rows for the current row.
    async fn result(&mut self) -> Result<Rows> {
        checkpoint()?;
        let read = |(place, _, of): &(usize, ColumnId, SqlType)| {
            value_at(self.batch.column(*place), self.row, *of)
        };
        let values: Vec<_> = self
            .step
            .parameters
            .iter()
            .map(read)
            .collect::<Result<_>>()?;
        if let Some(rows) = self.cache.get(&values) {
            return Ok(rows.clone());
        }
        let mut lowering = self.step.lowering.clone();
        let ids = self.step.parameters.iter().map(|(_, id, _)| *id);
        lowering.known.extend(ids.zip(values.iter().cloned()));
        let (rows, memory) = lowering.result(&self.step.query).await?;
        if self.cache_memory.bytes() > CACHE_BYTES {
            self.cache.clear();
            self.cache_memory.resize(0)?;
        }
        let key_bytes = size_of_rows(std::slice::from_ref(&values));
        self.cache_memory.grow(2 * key_bytes + memory.bytes())?;
        Ok(self.cache.entry(values).or_insert(rows.into()).clone())
    }
}

fn size_of_rows(rows: &[Vec<SqlValue>]) -> usize {
    rows.iter()
        .map(|row| crate::query::tables::steps::size_of_row(row))
        .sum()
}

impl fmt::Debug for PerRow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PerRow")
    }
}
