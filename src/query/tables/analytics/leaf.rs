//! The sources of a plan: a `SELECT` of one table, constant rows, or a series of values.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::arrays::{array_of, arrow_type, value_at};
use super::functions::ExprFunction;
use super::session::BATCH_ROWS;
use crate::budget::{self, checkpoint};
use crate::error::Error;
use crate::query::scalar::{ColumnId, SqlType, SqlValue, TypedExpr};
use crate::query::tables::plan::TableSelect;
use crate::query::tables::steps::{RunSetting, SelectRun};
use crate::value::Clock;

#[derive(Clone)]
pub enum LeafRows {
    Select(Box<(TableSelect, RunSetting)>),
    Constant(Arc<[Vec<SqlValue>]>),
    Series(Box<ValueSeries>),
}

/// What is left of a `generate_series`.
#[derive(Clone)]
pub struct ValueSeries {
    pub value: SqlValue,
    pub last: SqlValue,
    /// The value after that of column 0.
    pub next: TypedExpr,
    pub clock: Clock,
}

#[derive(Clone)]
pub struct Leaf {
    rows: LeafRows,
    /// For each field, its place in a row and its type.
    columns: Vec<(usize, SqlType)>,
    schema: SchemaRef,
}

pub fn column_name(id: ColumnId) -> String {
    format!("c{id}")
}

pub fn field(id: ColumnId, of: SqlType) -> Field {
    Field::new(column_name(id), arrow_type(of), true)
}

impl ValueSeries {
    async fn next_rows(mut self) -> Result<Option<(Vec<Vec<SqlValue>>, Self)>, Error> {
        budget::pace(BATCH_ROWS * size_of::<SqlValue>()).await;
        let mut rows = Vec::new();
        while !self.value.is_null() && !self.last.is_null() && rows.len() < BATCH_ROWS {
            checkpoint()?;
            let following = self
                .next
                .evaluate(std::slice::from_ref(&self.value), &self.clock)?;
            if following == self.value {
                return Err(Error::invalid("step size cannot equal zero"));
            }
            if following.is_null() || self.value.cmp(&self.last) == following.cmp(&self.value) {
                break;
            }
            rows.push(vec![std::mem::replace(&mut self.value, following)]);
        }
        Ok((!rows.is_empty()).then_some((rows, self)))
    }
}

impl Leaf {
    pub fn new(rows: LeafRows, columns: &[(ColumnId, SqlType)]) -> Self {
        let fields = columns.iter().map(|(id, of)| field(*id, *of));
        Self {
            rows,
            columns: columns.iter().map(|(_, of)| *of).enumerate().collect(),
            schema: Schema::new(fields.collect::<Vec<_>>()).into(),
        }
    }

    /// A condition on its result as one on its table's rows, if that means the same.
    fn condition(&self, filter: &Expr) -> Option<TypedExpr> {
        let LeafRows::Select(source) = &self.rows else {
            return None;
        };
        let select = &source.0;
        let is_per_row = select.group.is_none() && select.limit.is_none() && select.offset == 0;
        self.recovered(filter, SqlType::Bool, select)
            .filter(|_| is_per_row && !select.table.calls_iotdb())
    }

    /// The expression that `expr` was made from.
    fn recovered(&self, expr: &Expr, of: SqlType, select: &TableSelect) -> Option<TypedExpr> {
        match expr {
            Expr::Alias(alias) => self.recovered(&alias.expr, of, select),
            Expr::Column(column) => select
                .outputs
                .get(self.schema.index_of(&column.name).ok()?)
                .cloned(),
            Expr::Literal(value, _) => Some(TypedExpr::constant(
                value_at(&value.to_array().ok()?, 0, of).ok()?,
                of,
            )),
            Expr::ScalarFunction(call) => {
                let function = call
                    .func
                    .inner()
                    .downcast_ref::<ExprFunction>()
                    .filter(|own| !own.is_key)?;
                let typed = call.args.iter().zip(&function.head.arguments);
                let arguments: Vec<_> = typed
                    .map(|(own, of)| self.recovered(own, *of, select))
                    .collect::<Option<_>>()?;
                let argument =
                    |part: &TypedExpr| arguments.get(part.as_column()?).map(TypedExpr::copy);
                function
                    .body
                    .rebuilt(&mut |part| argument(part).transpose(), &function.clock)
                    .ok()
            }
            _ => None,
        }
    }

    fn batch(&self, rows: &[Vec<SqlValue>]) -> Result<RecordBatch> {
        let array = |(place, of): &(usize, SqlType)| {
            array_of(rows.iter().filter_map(|row| row.get(*place)), *of, false)
        };
        let options = RecordBatchOptions::new().with_row_count(Some(rows.len()));
        Ok(RecordBatch::try_new_with_options(
            self.schema.clone(),
            self.columns.iter().map(array).collect(),
            &options,
        )?)
    }
}

#[async_trait]
impl TableProvider for Leaf {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        let support = |filter: &&Expr| match self.condition(filter) {
            Some(_) => TableProviderFilterPushDown::Exact,
            None => TableProviderFilterPushDown::Unsupported,
        };
        Ok(filters.iter().map(support).collect())
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&[usize]>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut leaf = self.clone();
        if let Some(places) = projection {
            leaf.columns = places
                .iter()
                .filter_map(|place| self.columns.get(*place).copied())
                .collect();
            leaf.schema = self.schema.project(places)?.into();
        }
        if let LeafRows::Select(source) = &mut leaf.rows {
            let select = &mut source.0;
            for filter in filters {
                let condition = self
                    .condition(filter)
                    .ok_or_else(|| Error::internal("a filter was lost"))?;
                select.filter.extend(condition.conjuncts());
            }
            select.limit = select.limit.into_iter().chain(limit).min();
            // The table keeps its columns, and so its rows.
            let wanted = leaf
                .columns
                .iter()
                .map(|(place, _)| place)
                .chain(select.order.iter().map(|(place, _)| place));
            let wanted: std::collections::BTreeSet<_> = wanted.copied().collect();
            for (_, output) in select
                .outputs
                .iter_mut()
                .enumerate()
                .filter(|(place, _)| !wanted.contains(place))
            {
                *output = TypedExpr::null(output.of);
            }
        }
        let schema = leaf.schema.clone();
        Ok(Arc::new(StreamingTableExec::try_new(
            schema,
            vec![Arc::new(leaf)],
            None,
            [],
            false,
            limit,
        )?))
    }
}

impl PartitionStream for Leaf {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// The backend is asked only once the first row is wanted.
    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let rows = match self.rows.clone() {
            LeafRows::Constant(rows) => {
                let starts = (0..rows.len()).step_by(BATCH_ROWS);
                let chunk =
                    move |start| rows.iter().skip(start).take(BATCH_ROWS).cloned().collect();
                stream::iter(starts.map(chunk).map(Ok)).boxed()
            }
            LeafRows::Series(series) => stream::try_unfold(*series, ValueSeries::next_rows).boxed(),
            LeafRows::Select(source) => {
                let next =
                    |mut run: SelectRun| async { Ok(run.next().await?.map(|rows| (rows, run))) };
                let started = stream::once(start(source.0, source.1));
                started
                    .map_ok(move |run| stream::try_unfold(run, next))
                    .try_flatten()
                    .boxed()
            }
        };
        let leaf = self.clone();
        let batches = rows.map(move |rows: Result<Vec<_>, Error>| leaf.batch(&rows?));
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), batches))
    }
}

async fn start(select: TableSelect, setting: RunSetting) -> Result<SelectRun, Error> {
    let reads_time = select.reads_time();
    let run = SelectRun::start(select, None, setting).await?;
    if reads_time {
        run.require_time()?;
    }
    Ok(run)
}

impl fmt::Debug for Leaf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Leaf")
    }
}
