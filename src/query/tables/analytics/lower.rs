//! Builds DataFusion's logical plan for a bound query. The column with the number `n` is `cn`.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::common::DFSchemaRef;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, LogicalPlanBuilder, Union, lit};
use sqlparser::ast::WindowFrameUnits;

use super::arrays::needs_key;
use super::leaf::{Leaf, LeafRows, column_name};
use crate::budget::checkpoint;
use crate::dialect::iotdb::CompareOp;
use crate::error::{Error, Result, SqlState};
use crate::query::scalar::{
    AggregateKind, AggregateSpec, ColumnId, ExprKind, SqlType, SqlValue, TypedExpr,
};
use crate::query::tables::plan::{
    AggregateCall, FrameEdge, GroupStep, JoinKind, PlanSource, QueryBlock, RowFrame, TableRead,
    TableSelect, WindowCall, WindowFunction,
};
use crate::query::tables::steps::RunSetting;

/// The most joins, windows and `SELECT`s that DataFusion is given. It recurses for each.
const MAX_STEPS: usize = 200;

pub enum SubqueryState {
    Known(SqlValue),
    Correlated(QueryBlock),
}

pub struct Lowering {
    tables: Vec<TableRead>,
    pub setting: RunSetting,
    pub subqueries: Vec<Arc<SubqueryState>>,
    /// The columns of the query around the subquery that is being lowered.
    pub outer: Option<DFSchemaRef>,
    /// The last number given to a function, a scan or a column.
    number: usize,
    steps: usize,
}

impl Lowering {
    pub fn new(tables: Vec<TableRead>, setting: RunSetting) -> Self {
        Self {
            tables,
            number: setting.column_count,
            setting,
            subqueries: Vec::new(),
            outer: None,
            steps: 0,
        }
    }

    pub fn next_number(&mut self) -> usize {
        self.number += 1;
        self.number
    }

    pub fn query(&mut self, block: &QueryBlock) -> Result<LogicalPlan> {
        checkpoint()?;
        let (mut filter, mut group) = (self.all_resolved(&block.filter)?, block.group.as_ref());
        let mut plan = match block.from {
            PlanSource::Table(table) => {
                let mut select = self.whole_table(table)?;
                let own = select.outputs.iter().flat_map(TypedExpr::columns).collect();
                (select.filter, filter) =
                    filter.into_iter().partition(|expr| reads_only(expr, &own));
                if filter.is_empty()
                    && let Some(step) = group
                    && let Some(step) = self.own_group(step, &own)?
                {
                    let keys = step
                        .keys
                        .iter()
                        .map(|(id, key)| TypedExpr::column(*id, key.of));
                    let aggregates = step
                        .aggregates
                        .iter()
                        .map(|(id, call)| TypedExpr::column(*id, call.spec.result));
                    select.outputs = keys.chain(aggregates).collect();
                    (select.group, group) = (Some(step), None);
                }
                if filter.is_empty()
                    && group.is_none()
                    && let Some(whole) = self.whole_block(block, &select)?
                {
                    let columns = block
                        .outputs
                        .iter()
                        .take(block.width)
                        .map(|(id, expr)| (*id, expr.of));
                    return Ok(self.leaf(whole, &columns.collect::<Vec<_>>())?.build()?);
                }
                self.plain_leaf(select)?
            }
            ref source => self.source(source)?,
        };
        self.count_step()?;
        plan = self.filtered(plan, &filter)?;
        if let Some(group) = group {
            plan = self.grouped(plan, group)?;
        }
        plan = self.filtered(plan, &block.having)?;
        for call in &block.windows {
            plan = self.windowed(plan, call)?;
        }
        plan = self.projected(
            plan,
            block.outputs.iter().map(|(id, expr)| (*id, expr.clone())),
        )?;
        self.arranged(plan, block)
    }

    /// Applies `DISTINCT`, `ORDER BY` and `LIMIT` to the outputs.
    fn arranged(
        &mut self,
        mut plan: LogicalPlanBuilder,
        block: &QueryBlock,
    ) -> Result<LogicalPlan> {
        let outputs: Vec<_> = block
            .outputs
            .iter()
            .map(|(id, expr)| (*id, TypedExpr::column(*id, expr.of)))
            .collect();
        let output = |place: &usize| outputs.get(*place).map(|(_, column)| column.clone());
        let order: Vec<_> = block
            .order
            .iter()
            .filter_map(|(place, order)| Some((output(place)?, *order)))
            .collect();
        match &block.distinct {
            None => {}
            Some(places) if places.iter().copied().eq(0..outputs.len()) => {
                plan = self.grouped(
                    plan,
                    &GroupStep {
                        keys: outputs.clone(),
                        aggregates: Vec::new(),
                    },
                )?;
            }
            Some(places) => {
                let (id, of) = (self.next_number(), SqlType::Int8);
                let frame = RowFrame {
                    units: WindowFrameUnits::Rows,
                    start: FrameEdge::Preceding(SqlValue::Null),
                    end: FrameEdge::CurrentRow,
                };
                let partition = places.iter().filter_map(output).collect();
                let function = WindowFunction::Named("row_number");
                plan = self.windowed(
                    plan,
                    &WindowCall {
                        id,
                        function,
                        inputs: Vec::new(),
                        partition,
                        order: order.clone(),
                        frame,
                    },
                )?;
                let operands = vec![TypedExpr::column(id, of), TypedExpr::constant(1_i64, of)];
                plan = self.filtered(
                    plan,
                    &[TypedExpr::new(
                        ExprKind::Compare(CompareOp::Equal),
                        operands,
                        SqlType::Bool,
                    )?],
                )?;
            }
        }
        if !order.is_empty() {
            let keys = order
                .iter()
                .map(|(key, order)| self.sort_key(key, *order, plan.schema()));
            let keys = keys.collect::<Result<Vec<_>>>()?;
            plan = plan.sort(keys)?;
        }
        if block.limit.is_some() || block.offset > 0 {
            // DataFusion adds the two.
            let most = |count: usize| count.min(1 << 60);
            plan = plan.limit(most(block.offset), block.limit.map(most))?;
        }
        Ok(self
            .projected(plan, outputs.into_iter().take(block.width))?
            .build()?)
    }

    fn source(&mut self, source: &PlanSource) -> Result<LogicalPlanBuilder> {
        match source {
            PlanSource::Table(table) => self.plain_leaf(self.whole_table(*table)?),
            PlanSource::Rows(columns, rows) => self.scan(Leaf::new(
                LeafRows::Constant(rows.as_slice().into()),
                columns,
            )),
            PlanSource::Query(block) => self.query(block).map(Into::into),
            PlanSource::Join(kind, sides, on) => {
                self.count_step()?;
                let [left, right] = &**sides;
                let (left, right) = (self.source(left)?, self.source(right)?.build()?);
                let both = left.schema().join(right.schema())?.into();
                let kind = match kind {
                    JoinKind::Inner => JoinType::Inner,
                    JoinKind::Left => JoinType::Left,
                    JoinKind::Right => JoinType::Right,
                    JoinKind::Full => JoinType::Full,
                };
                Ok(match (self.condition(on, &both)?, kind) {
                    (None, JoinType::Inner) => left.cross_join(right)?,
                    (on, _) => left.join_on(right, kind, [on.unwrap_or(lit(true))])?,
                })
            }
            PlanSource::Append(ids, blocks) => {
                let mut inputs = Vec::new();
                for block in blocks {
                    let plan = self.query(block)?.into();
                    inputs.push(
                        self.projected(plan, ids.iter().copied().zip(block.columns()))?
                            .build()?
                            .into(),
                    );
                }
                Ok(LogicalPlan::Union(Union::try_new_with_loose_types(inputs)?).into())
            }
        }
    }

    fn whole_table(&self, table: usize) -> Result<TableSelect> {
        let table = self
            .tables
            .get(table)
            .ok_or_else(|| Error::internal("a query's table is missing"))?;
        let columns = table.columns.iter().map(|own| (own.id, own.of));
        let outputs = [(table.time, SqlType::Timestamptz)]
            .into_iter()
            .chain(columns);
        let outputs = outputs
            .map(|(id, of)| (id, TypedExpr::column(id, of)))
            .collect();
        Ok(TableSelect::new(
            table.clone(),
            QueryBlock::projection(PlanSource::Table(0), outputs),
        ))
    }

    /// `step`, if it reads only the `own` columns of a table.
    fn own_group(&self, step: &GroupStep, own: &BTreeSet<ColumnId>) -> Result<Option<GroupStep>> {
        let mut step = step.clone();
        let inputs = step
            .aggregates
            .iter_mut()
            .flat_map(|(_, call)| &mut call.inputs);
        for expr in step.keys.iter_mut().map(|(_, key)| key).chain(inputs) {
            *expr = self.resolved(expr)?;
        }
        let is_own = step.expressions().all(|expr| reads_only(expr, own));
        Ok(is_own.then_some(step))
    }

    /// All of `block`, if it needs no more than `start`, which has its filter and its grouping.
    fn whole_block(&self, block: &QueryBlock, start: &TableSelect) -> Result<Option<TableSelect>> {
        let own = start.outputs.iter().flat_map(TypedExpr::columns).collect();
        let having = self.all_resolved(&block.having)?;
        let outputs = block.outputs.iter().map(|(_, expr)| self.resolved(expr));
        let outputs = outputs.collect::<Result<Vec<_>>>()?;
        let is_own = having
            .iter()
            .chain(&outputs)
            .all(|expr| reads_only(expr, &own));
        Ok(
            (is_own && block.windows.is_empty() && block.distinct.is_none()).then(|| TableSelect {
                having,
                outputs,
                order: block.order.clone(),
                offset: block.offset,
                limit: block.limit,
                ..start.clone()
            }),
        )
    }

    /// A scan whose outputs are columns, and keep their numbers.
    fn plain_leaf(&mut self, select: TableSelect) -> Result<LogicalPlanBuilder> {
        let columns: Vec<_> = select
            .outputs
            .iter()
            .filter_map(|own| Some((own.as_column()?, own.of)))
            .collect();
        self.leaf(select, &columns)
    }

    fn leaf(
        &mut self,
        select: TableSelect,
        columns: &[(ColumnId, SqlType)],
    ) -> Result<LogicalPlanBuilder> {
        self.scan(Leaf::new(
            LeafRows::Select((select, self.setting.clone()).into()),
            columns,
        ))
    }

    fn scan(&mut self, leaf: Leaf) -> Result<LogicalPlanBuilder> {
        let name = format!("t{}", self.next_number());
        Ok(LogicalPlanBuilder::scan(
            name,
            provider_as_source(Arc::new(leaf)),
            None,
        )?)
    }

    fn all_resolved(&self, conditions: &[TypedExpr]) -> Result<Vec<TypedExpr>> {
        let resolved = conditions.iter().map(|own| self.resolved(own));
        Ok(resolved
            .collect::<Result<Vec<_>>>()?
            .into_iter()
            .flat_map(TypedExpr::conjuncts)
            .collect())
    }

    fn filtered(
        &mut self,
        plan: LogicalPlanBuilder,
        conditions: &[TypedExpr],
    ) -> Result<LogicalPlanBuilder> {
        Ok(match self.condition(conditions, plan.schema())? {
            Some(condition) => plan.filter(condition)?,
            None => plan,
        })
    }

    fn grouped(
        &mut self,
        plan: LogicalPlanBuilder,
        step: &GroupStep,
    ) -> Result<LogicalPlanBuilder> {
        let input = plan.schema();
        let (mut keys, mut aggregates) = (Vec::new(), Vec::new());
        for (id, expr) in &step.keys {
            let mut key_id = *id;
            if needs_key(expr.of) {
                let any = AggregateCall {
                    spec: AggregateSpec::plain(AggregateKind::Min, expr.of),
                    inputs: vec![expr.clone()],
                };
                aggregates.push(named(self.aggregate(&any, input)?, *id));
                key_id = self.next_number();
            }
            keys.push(named(self.key(expr, input)?, key_id));
        }
        for (id, call) in &step.aggregates {
            aggregates.push(named(self.aggregate(call, input)?, *id));
        }
        Ok(plan.aggregate(keys, aggregates)?)
    }

    fn windowed(
        &mut self,
        plan: LogicalPlanBuilder,
        call: &WindowCall,
    ) -> Result<LogicalPlanBuilder> {
        self.count_step()?;
        let window = self.window(call, plan.schema())?;
        Ok(plan.window([named(window, call.id)])?)
    }

    fn projected(
        &mut self,
        plan: LogicalPlanBuilder,
        outputs: impl Iterator<Item = (ColumnId, TypedExpr)>,
    ) -> Result<LogicalPlanBuilder> {
        let exprs = outputs.map(|(id, expr)| Ok(named(self.expr(&expr, plan.schema())?, id)));
        let exprs = exprs.collect::<Result<Vec<_>>>()?;
        Ok(plan.project(exprs)?)
    }

    fn count_step(&mut self) -> Result<()> {
        self.steps += 1;
        if self.steps > MAX_STEPS {
            let message = format!(
                "the query has too many joins, windows and subqueries: the limit is {MAX_STEPS}"
            );
            return Err(Error::new(SqlState::LimitExceeded, message));
        }
        Ok(())
    }
}

fn named(expr: Expr, id: ColumnId) -> Expr {
    match &expr {
        Expr::Column(column) if column.name == column_name(id) => expr,
        _ => expr.alias(column_name(id)),
    }
}

/// Whether `expr` has no subquery, and no column but these.
fn reads_only(expr: &TypedExpr, columns: &BTreeSet<ColumnId>) -> bool {
    expr.walk().all(|part| match part.kind {
        ExprKind::Column(id) => columns.contains(&id),
        ExprKind::Subquery(_) | ExprKind::Exists(_) => false,
        _ => true,
    })
}
