//! Builds DataFusion's logical plan for a bound query. The column with the number `n` is `cn`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::DFSchemaRef;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, LogicalPlanBuilder, Union, lit};

use super::arrays::needs_key;
use super::leaf::{Leaf, LeafRows, ValueSeries, column_name};
use super::session::Engine;
use crate::budget::checkpoint;
use crate::dialect::iotdb::CompareOp;
use crate::error::{Error, Result, SqlState};
use crate::query::scalar::{
    AggregateKind, AggregateSpec, ColumnId, ExprKind, SqlType, SqlValue, TypedExpr,
};
use crate::query::tables::plan::{
    AggregateCall, GroupStep, InnerQuery, JoinKind, PlanSource, QueryBlock, TableRead, TableSelect,
    WindowCall,
};
use crate::query::tables::steps::RunSetting;

/// The most joins, windows and `SELECT`s that DataFusion is given. It recurses for each.
const MAX_STEPS: usize = 200;

#[derive(Clone)]
pub struct Lowering {
    tables: Arc<[TableRead]>,
    pub subqueries: Arc<[Arc<InnerQuery>]>,
    pub setting: RunSetting,
    pub engine: Arc<Engine>,
    /// The values of the subqueries that have run, and of the row that a subquery runs for.
    pub known: BTreeMap<ColumnId, SqlValue>,
    /// Whether subqueries run once for each row, rather than as joins.
    pub is_per_row: bool,
    /// The columns of the query around the subquery that is to become a join.
    pub outer: Option<DFSchemaRef>,
    /// The last number given to a function, a scan or a column.
    number: usize,
    steps: usize,
}

impl Lowering {
    pub fn new(
        tables: Vec<TableRead>,
        subqueries: Vec<InnerQuery>,
        setting: RunSetting,
    ) -> Result<Self> {
        Ok(Self {
            tables: tables.into(),
            number: setting.column_count + subqueries.len(),
            subqueries: subqueries.into_iter().map(Arc::new).collect(),
            setting,
            engine: Engine::new()?.into(),
            known: BTreeMap::new(),
            is_per_row: false,
            outer: None,
            steps: 0,
        })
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
                        ..GroupStep::default()
                    },
                )?;
            }
            Some(places) => {
                let (id, of) = (self.next_number(), SqlType::Int8);
                let partition = places.iter().filter_map(output).collect();
                plan =
                    self.windowed(plan, &WindowCall::row_number(id, partition, order.clone()))?;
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
            PlanSource::Rows(columns, rows) => {
                let rows = LeafRows::Constant(self.constant_rows(rows)?.into());
                self.scan(Leaf::new(rows, columns))
            }
            PlanSource::Series(id, parts) => {
                let [first, last, next] = &**parts;
                let mut next = self.resolved(next)?;
                next.replace(&mut |part| match part.as_column() {
                    Some(own) if own == *id => Ok(Some(TypedExpr::column(0, part.of))),
                    _ if part.columns().any(|own| own == *id) => Ok(None),
                    _ => Ok(Some(TypedExpr::constant(self.value(part)?, part.of))),
                })?;
                let series = ValueSeries {
                    value: self.value(first)?,
                    last: self.value(last)?,
                    next,
                    clock: self.setting.clock.clone(),
                };
                self.scan(Leaf::new(
                    LeafRows::Series(series.into()),
                    &[(*id, first.of)],
                ))
            }
            PlanSource::Lateral(left, query) => {
                let outputs = query.block.outputs.iter().take(query.block.width);
                let columns: Vec<_> = outputs.map(|(id, expr)| (*id, expr.of)).collect();
                let left = self.source(left)?;
                self.per_row(left, query.clone(), &columns)
            }
            PlanSource::Query(block) => self.query(block).map(Into::into),
            PlanSource::Join(kind, sides, on) => {
                self.count_step()?;
                let [left, right] = &**sides;
                let (left, right) = (self.source(left)?, self.source(right)?);
                let left = self.with_subqueries(left, on)?;
                let right = self.with_subqueries(right, on)?.build()?;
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
                    inputs.push(self.projected(plan, ids.iter().copied().zip(block.columns()))?);
                }
                union(inputs)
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
        let is_own = step.sets.is_none() && step.expressions().all(|expr| reads_only(expr, own));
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

    pub fn scan(&mut self, leaf: impl TableProvider + 'static) -> Result<LogicalPlanBuilder> {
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
        let plan = self.with_subqueries(plan, conditions)?;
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
        let plan = self.with_subqueries(plan, step.expressions())?;
        if let Some(sets) = &step.sets {
            let each = sets
                .iter()
                .map(|set| self.grouped_by_set(plan.clone(), step, set));
            return union(each.collect::<Result<_>>()?);
        }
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
        if keys.is_empty() && aggregates.is_empty() {
            return self.scan(Leaf::new(LeafRows::Constant([Vec::new()].into()), &[]));
        }
        Ok(plan.aggregate(keys, aggregates)?)
    }

    /// The groups of one of several grouping sets. Its other keys are null.
    fn grouped_by_set(
        &mut self,
        plan: LogicalPlanBuilder,
        all: &GroupStep,
        set: &[usize],
    ) -> Result<LogicalPlanBuilder> {
        self.count_step()?;
        let (mut step, mut outputs) = (GroupStep::default(), Vec::new());
        for (place, (id, key)) in all.keys.iter().enumerate() {
            outputs.push(match set.contains(&place) {
                true => (*id, TypedExpr::column(*id, key.of)),
                false => (*id, TypedExpr::null(key.of)),
            });
            step.keys
                .extend(set.contains(&place).then(|| (*id, key.clone())));
        }
        for (id, call) in &all.aggregates {
            let of = call.spec.result;
            let is_left_out = |input| step.keys.iter().all(|(_, key)| key != input);
            outputs.push(match call.spec.kind {
                AggregateKind::Grouping => {
                    let bits = call.inputs.iter().map(is_left_out);
                    (
                        *id,
                        TypedExpr::constant(bits.fold(0, |all, bit| 2 * all + i64::from(bit)), of),
                    )
                }
                _ => (*id, TypedExpr::column(*id, of)),
            });
        }
        step.aggregates = all.aggregates.clone();
        let plan = self.grouped(plan, &step)?;
        self.projected(plan, outputs.into_iter())
    }

    fn windowed(
        &mut self,
        plan: LogicalPlanBuilder,
        call: &WindowCall,
    ) -> Result<LogicalPlanBuilder> {
        self.count_step()?;
        let keys = call
            .partition
            .iter()
            .chain(call.order.iter().map(|(key, _)| key));
        let plan = self.with_subqueries(plan, call.inputs.iter().chain(keys))?;
        let window = self.window(call, plan.schema())?;
        Ok(plan.window([named(window, call.id)])?)
    }

    fn projected(
        &mut self,
        plan: LogicalPlanBuilder,
        outputs: impl Iterator<Item = (ColumnId, TypedExpr)>,
    ) -> Result<LogicalPlanBuilder> {
        let outputs: Vec<_> = outputs.collect();
        let plan = self.with_subqueries(plan, outputs.iter().map(|(_, expr)| expr))?;
        let exprs = outputs
            .iter()
            .map(|(id, expr)| Ok(named(self.expr(expr, plan.schema())?, *id)));
        let exprs = exprs.collect::<Result<Vec<_>>>()?;
        Ok(plan.project(exprs)?)
    }

    pub fn count_step(&mut self) -> Result<()> {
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

fn union(mut inputs: Vec<LogicalPlanBuilder>) -> Result<LogicalPlanBuilder> {
    if let [_] = *inputs {
        return Ok(inputs.remove(0));
    }
    let inputs = inputs.into_iter().map(|own| Ok(own.build()?.into()));
    let union = Union::try_new_with_loose_types(inputs.collect::<Result<_>>()?)?;
    Ok(LogicalPlan::Union(union).into())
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
