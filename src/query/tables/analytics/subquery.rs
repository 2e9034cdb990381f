//! Runs the blocks of a query, and gives subqueries their values.
//!
//! A subquery that reads no column from outside runs first, and is a constant from then on. DataFusion
//! makes joins of the others if it can do that for all of them. Otherwise each runs `per_row`.

use std::sync::Arc;

use datafusion::logical_expr::LogicalPlanBuilder;

use super::arrays::value_at;
use super::leaf::column_name;
use super::lower::Lowering;
use super::per_row::PerRow;
use super::session::{Batches, on_large_stack};
use crate::budget::{self, Reservation};
use crate::error::{Error, Result, SqlState};
use crate::query::scalar::{ColumnId, ExprKind, SqlType, SqlValue, TypedExpr, unsupported};
use crate::query::tables::plan::{InnerQuery, PlanSource, QueryBlock, SubqueryUse};
use crate::query::tables::steps::size_of_row;

impl Lowering {
    pub async fn run(&self, block: &QueryBlock) -> Result<Batches> {
        budget::offload().await;
        let attempt = async |is_per_row| {
            let mut lowering = self.clone();
            lowering.is_per_row = is_per_row;
            self.engine
                .run(on_large_stack(|| lowering.query(block))?)
                .await
        };
        match attempt(self.is_per_row).await {
            Err(error) if error.state == SqlState::NotSupported && !self.is_per_row => {
                attempt(true).await
            }
            started => started,
        }
    }

    /// Runs the subqueries that depend on no row. Their values take `memory`.
    pub async fn run_independent(&mut self, memory: &mut Reservation) -> Result<()> {
        for (number, query) in self.subqueries.clone().iter().enumerate() {
            if query.outer.is_empty() {
                let (mut rows, taken) = self.result(query).await?;
                memory.grow(taken.bytes())?;
                let value = rows.pop().and_then(|mut row| row.pop());
                self.known
                    .insert(self.subquery_column(number), value.unwrap_or_default());
            }
        }
        Ok(())
    }

    /// What a subquery gives, once all that it reads from outside is known. A row that is empty
    /// stands for nulls.
    pub async fn result(&self, query: &InnerQuery) -> Result<(Vec<Vec<SqlValue>>, Reservation)> {
        let (mut rows, mut memory) = (Vec::new(), Reservation::default());
        if let Some(values) = plain_values(&query.block) {
            rows = self.constant_rows(values)?;
            memory.grow(rows.iter().map(|row| size_of_row(row)).sum())?;
        } else {
            let mut batches = self.run(&query.block).await?;
            while let Some(batch) = batches.next().await? {
                for row in 0..batch.num_rows() {
                    let cells = batch.columns().iter().zip(query.block.columns());
                    let values = cells.map(|(array, column)| value_at(array, row, column.of));
                    let values: Vec<_> = values.collect::<Result<_>>()?;
                    memory.grow(size_of_row(&values))?;
                    rows.push(values);
                }
            }
        }
        match (query.used_as, rows.len()) {
            (SubqueryUse::Test, count) => rows = vec![vec![(count > 0).into()]],
            (SubqueryUse::Value | SubqueryUse::LeftJoined, 0) => rows.push(Vec::new()),
            (SubqueryUse::Value, 2..) => {
                let message = "more than one row returned by a subquery used as an expression";
                return Err(Error::new(SqlState::TooManyRows, message));
            }
            _ => {}
        }
        Ok((rows, memory))
    }

    /// `expr` with the values that are known, and with a column for each subquery that runs per row.
    pub fn resolved(&self, expr: &TypedExpr) -> Result<TypedExpr> {
        let mut replacement = |part: &TypedExpr| {
            let id = match part.kind {
                ExprKind::Column(id) => id,
                ExprKind::Subquery(number) | ExprKind::Exists(number) => {
                    self.subquery_column(number)
                }
                _ => return Ok(None),
            };
            Ok(Some(match self.known.get(&id) {
                Some(value) => TypedExpr::constant(value.clone(), part.of),
                None if self.is_per_row => TypedExpr::column(id, part.of),
                None => part.clone(),
            }))
        };
        expr.rebuilt(&mut replacement, &self.setting.clock)
    }

    /// The value of an expression of which all parts are known.
    pub fn value(&self, expr: &TypedExpr) -> Result<SqlValue> {
        let expr = self.resolved(expr)?;
        if expr.varies() {
            return Err(unsupported(
                "a subquery in VALUES or in a call that reads columns from outside",
            ));
        }
        expr.evaluate(&[], &self.setting.clock)
    }

    pub fn constant_rows(&self, rows: &[Vec<TypedExpr>]) -> Result<Vec<Vec<SqlValue>>> {
        let row = |row: &Vec<TypedExpr>| row.iter().map(|own| self.value(own)).collect();
        rows.iter().map(row).collect()
    }

    /// Adds a column for each subquery in `exprs` that runs per row, and whose row `plan` has.
    pub fn with_subqueries<'e>(
        &mut self,
        mut plan: LogicalPlanBuilder,
        exprs: impl IntoIterator<Item = &'e TypedExpr>,
    ) -> Result<LogicalPlanBuilder> {
        for expr in exprs
            .into_iter()
            .filter(|_| self.is_per_row)
            .collect::<Vec<_>>()
        {
            for part in self.resolved(expr)?.walk() {
                let number = part
                    .as_column()
                    .and_then(|id| id.checked_sub(self.subquery_column(0)));
                if let Some((number, query)) =
                    number.and_then(|own| Some((own, self.subqueries.get(own)?.clone())))
                    && !self.has(&plan, part)
                    && query.outer.iter().all(|own| self.has(&plan, own))
                {
                    plan = self.per_row(plan, query, &[(self.subquery_column(number), part.of)])?;
                }
            }
        }
        Ok(plan)
    }

    /// Puts the rows of `query` beside each row of `plan`.
    pub fn per_row(
        &mut self,
        plan: LogicalPlanBuilder,
        query: Arc<InnerQuery>,
        columns: &[(ColumnId, SqlType)],
    ) -> Result<LogicalPlanBuilder> {
        self.count_step()?;
        if self.outer.is_some() || !query.outer.iter().all(|own| self.has(&plan, own)) {
            return Err(unsupported(
                "LATERAL with a column from outside its own join",
            ));
        }
        self.scan(PerRow::new(plan.build()?, query, columns, self.clone()))
    }

    /// The subqueries' columns come after those that the query has numbered.
    pub fn subquery_column(&self, number: usize) -> ColumnId {
        self.setting.column_count + number
    }

    fn has(&self, plan: &LogicalPlanBuilder, column: &TypedExpr) -> bool {
        column.columns().all(|id| {
            self.known.contains_key(&id)
                || plan
                    .schema()
                    .has_column_with_unqualified_name(&column_name(id))
        })
    }
}

/// The rows of a block that is a `VALUES` and no more. It needs no plan.
fn plain_values(block: &QueryBlock) -> Option<&[Vec<TypedExpr>]> {
    let PlanSource::Rows(columns, rows) = &block.from else {
        return None;
    };
    let outputs = block.outputs.iter().map(|(_, expr)| expr.as_column());
    let is_plain = block.filter.len() + block.having.len() + block.order.len() + block.offset == 0
        && block.group.is_none()
        && block.distinct.is_none()
        && block.limit.is_none()
        && outputs.eq(columns.iter().map(|(id, _)| Some(*id)));
    is_plain.then_some(rows)
}
