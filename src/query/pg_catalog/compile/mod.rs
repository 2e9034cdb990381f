//! Turns sqlparser's tree into a plan. Whatever is not known here is 0A000. This file has the
//! clauses.

mod call;
mod expression;
mod from;
mod shortcuts;
mod with;

use sqlparser::ast;

use super::datum::DatumType;
use super::plan::{Direction, PlanExpr, SelectPlan, Summary, SummaryKind, UnionPlan};
use super::relations::{ColumnSource, RelationColumn};
use super::{unrecognised, with_stack};
use crate::budget::charge;
use crate::error::{Error, Result};
use crate::limits::Limits;

/// PostgreSQL's own limit. It keeps a few stars from making millions of columns.
const MAX_COLUMNS: usize = 1664;

pub struct Compiler<'a> {
    /// The type of each parameter, as far as the query tells.
    pub parameters: Vec<DatumType>,
    pub slots: usize,
    /// Whether the query has a `FROM` anywhere.
    pub has_sources: bool,
    /// The selects that are being compiled, the innermost last.
    scopes: Vec<CompileScope>,
    /// Every column that has been read so far, so that what an expression depends on can be seen
    /// afterwards.
    reads: Vec<(usize, ColumnSource)>,
    /// The queries of the enclosing `WITH`s, the innermost last.
    common_tables: Vec<with::CommonTable>,
    depth: usize,
    /// The greatest depth so far.
    deepest: usize,
    limits: &'a Limits,
}

#[derive(Default)]
struct CompileScope {
    tables: Vec<from::FromTable>,
    summaries: Vec<Summary>,
    /// Set while aggregates are allowed.
    summary_slot: Option<usize>,
    sets: Vec<PlanExpr>,
    /// Set while functions that give several rows are allowed.
    set_slot: Option<usize>,
}

struct TypedExpr {
    expr: PlanExpr,
    of: DatumType,
}

/// The names and types of a query's columns.
pub type OutputColumns = Vec<RelationColumn>;

impl<'a> Compiler<'a> {
    pub fn new(limits: &'a Limits) -> Self {
        let (parameters, scopes, reads) = Default::default();
        Self {
            parameters,
            slots: 0,
            has_sources: false,
            scopes,
            reads,
            common_tables: Vec::new(),
            depth: 0,
            deepest: 0,
            limits,
        }
    }

    /// Compiles the outermost query, and converts its columns to types that clients know.
    pub fn statement(&mut self, query: &ast::Query) -> Result<(UnionPlan, OutputColumns)> {
        let (mut query, columns) = self.query(query)?;
        for (select, _) in &mut query.branches {
            self.convert(select, &columns, |_, own| {
                if own.shown() == DatumType::Text.shown() {
                    DatumType::Text
                } else {
                    own
                }
            })?;
        }
        Ok((query, columns))
    }

    fn query(&mut self, query: &ast::Query) -> Result<(UnionPlan, OutputColumns)> {
        let ast::Query {
            with,
            body,
            order_by,
            limit_clause,
            fetch: None,
            locks,
            for_clause: None,
            settings: None,
            format_clause: None,
            pipe_operators,
        } = query
        else {
            return Err(unrecognised("FETCH or FOR"));
        };
        let order = match order_by {
            _ if !locks.is_empty() || !pipe_operators.is_empty() => {
                return Err(unrecognised("FOR"));
            }
            None => &[][..],
            Some(ast::OrderBy {
                kind: ast::OrderByKind::Expressions(keys),
                interpolate: None,
            }) => keys,
            Some(_) => return Err(unrecognised("this ORDER BY")),
        };
        let (limit, offset) = match limit_clause {
            None => (None, None),
            Some(ast::LimitClause::LimitOffset {
                limit,
                offset,
                limit_by,
            }) if limit_by.is_empty() => {
                (limit.as_ref(), offset.as_ref().map(|offset| &offset.value))
            }
            Some(_) => return Err(unrecognised("this LIMIT")),
        };
        let outer_tables = self.common_tables.len();
        with.iter().try_for_each(|with| self.with(with))?;
        let (mut query, columns) = self.nested(|this| this.body(body, order))?;
        query.limit = limit
            .map(|count| self.expression_as(count, DatumType::Int8))
            .transpose()?;
        query.offset = offset
            .map(|count| self.expression_as(count, DatumType::Int8))
            .transpose()?;
        self.common_tables.truncate(outer_tables);
        Ok((query, columns))
    }

    fn body(
        &mut self,
        body: &ast::SetExpr,
        order: &[ast::OrderByExpr],
    ) -> Result<(UnionPlan, OutputColumns)> {
        let (mut query, columns) = match body {
            ast::SetExpr::Select(select) => return self.select(select, order),
            ast::SetExpr::Query(query) => self.parenthesised(query)?,
            ast::SetExpr::Values(values) => self.values(values)?,
            ast::SetExpr::SetOperation {
                left,
                op: ast::SetOperator::Union,
                set_quantifier,
                right,
            } => self.union(left, *set_quantifier, right)?,
            _ => return Err(unrecognised("this kind of query")),
        };
        for key in order {
            let at = output_named(&key.expr, &columns)
                .ok_or_else(|| unrecognised("this ORDER BY of a UNION"))?;
            query.order.push((at, direction(key)?));
        }
        Ok((query, columns))
    }

    /// Compiles `VALUES` to a `UNION ALL` of its rows.
    fn values(&mut self, values: &ast::Values) -> Result<(UnionPlan, OutputColumns)> {
        self.scopes.push(CompileScope::default());
        let width = values.rows.first().map_or(0, |row| row.len());
        if width > MAX_COLUMNS || values.rows.iter().any(|row| row.len() != width) {
            return Err(unrecognised("this VALUES"));
        }
        let summary_slot = self.slot();
        charge(values.rows.len() * size_of::<SelectPlan>())?;
        let empty = || SelectPlan {
            summary_slot,
            ..SelectPlan::default()
        };
        let mut branches: Vec<_> = values.rows.iter().map(|_| (empty(), false)).collect();
        let mut columns = OutputColumns::new();
        for at in 0..width {
            let cells = self.expressions(values.rows.iter().filter_map(|row| row.get(at)))?;
            let (cells, of) = self.unify(cells)?;
            for ((select, _), cell) in branches.iter_mut().zip(cells) {
                select.outputs.push(cell);
            }
            columns.push(RelationColumn {
                name: format!("column{}", at + 1),
                of,
                place: ColumnSource::Stored(at),
            });
        }
        self.scopes.pop();
        Ok((UnionPlan::unordered(branches, width), columns))
    }

    fn union(
        &mut self,
        left: &ast::SetExpr,
        quantifier: ast::SetQuantifier,
        right: &ast::SetExpr,
    ) -> Result<(UnionPlan, OutputColumns)> {
        let distinct = match quantifier {
            ast::SetQuantifier::All => false,
            ast::SetQuantifier::None | ast::SetQuantifier::Distinct => true,
            _ => return Err(unrecognised("this UNION")),
        };
        let (mut query, own) = self.nested(|this| this.body(left, &[]))?;
        let (mut added, others) = self.nested(|this| this.body(right, &[]))?;
        let common = own.iter().zip(&others).map(|(a, b)| {
            Some(RelationColumn {
                of: a.of.common(b.of)?,
                ..a.clone()
            })
        });
        let columns = common
            .collect::<Option<OutputColumns>>()
            .filter(|_| own.len() == others.len());
        let columns = columns.ok_or_else(|| unrecognised("a UNION of different columns"))?;
        for (branches, had) in [(&mut query.branches, &own), (&mut added.branches, &others)] {
            for (select, _) in branches {
                self.convert(select, had, |at, own| {
                    columns.get(at).map_or(own, |column| column.of)
                })?;
            }
        }
        if let Some((_, removes_repeats)) = added.branches.last_mut() {
            *removes_repeats = distinct;
        }
        query.branches.extend(added.branches);
        Ok((query, columns))
    }

    fn select(
        &mut self,
        select: &ast::Select,
        order: &[ast::OrderByExpr],
    ) -> Result<(UnionPlan, OutputColumns)> {
        let (keys, distinct) = plain_clauses(select)?;
        self.scopes.push(CompileScope::default());
        let mut plan = SelectPlan {
            distinct,
            summary_slot: self.slot(),
            set_slot: self.slot(),
            ..SelectPlan::default()
        };
        self.from(select, &mut plan)?;
        shortcuts::note(&mut plan);
        let first_key = self.reads.len();
        let keys = keys.iter().map(|key| match self.expression(key)?.expr {
            column @ PlanExpr::Column(..) => Ok(column),
            _ => Err(unrecognised("GROUP BY anything but columns")),
        });
        let keys = keys.collect::<Result<Vec<_>>>()?;
        let first_output = self.reads.len();

        self.scope()?.summary_slot = Some(plan.summary_slot);
        self.scope()?.set_slot = Some(plan.set_slot);
        let mut columns = OutputColumns::new();
        for item in &select.projection {
            for (name, TypedExpr { expr, of }) in self.item(item)? {
                columns.push(RelationColumn {
                    name,
                    of,
                    place: ColumnSource::Stored(columns.len()),
                });
                plan.outputs.push(expr);
            }
            if columns.len() > MAX_COLUMNS {
                return Err(unrecognised("so many columns"));
            }
        }
        self.scope()?.set_slot = None;
        plan.having = select
            .having
            .as_ref()
            .map(|having| self.expression_as(having, DatumType::Bool))
            .transpose()?;
        let order = order.iter().map(|key| {
            Ok((
                self.sort_key(&key.expr, &columns, &mut plan)?,
                direction(key)?,
            ))
        });
        let order = order.collect::<Result<_>>()?;
        let scope = self.scopes.pop().unwrap_or_default();
        (plan.summaries, plan.sets) = (scope.summaries, scope.sets);

        let numbers = plan
            .summaries
            .iter()
            .filter(|summary| summary.kind == SummaryKind::RowNumber)
            .count();
        if !keys.is_empty() || plan.having.is_some() || numbers < plan.summaries.len() {
            let (grouped, read) = self.reads.split_at(first_output);
            let is_key = |read| grouped.iter().skip(first_key).any(|key| key == read);
            let is_own = |(slot, _): &&(usize, ColumnSource)| {
                plan.joins.iter().any(|join| join.slot == *slot)
            };
            if numbers > 0 || !read.iter().filter(is_own).all(is_key) {
                return Err(unrecognised(
                    "a column that is neither grouped nor aggregated",
                ));
            }
            plan.group = Some(keys);
        }
        if columns.is_empty() {
            return Err(unrecognised("a SELECT without columns"));
        }
        let query = UnionPlan::unordered(vec![(plan, false)], columns.len());
        Ok((UnionPlan { order, ..query }, columns))
    }

    fn item(&mut self, item: &ast::SelectItem) -> Result<Vec<(String, TypedExpr)>> {
        let plain = |options: &ast::WildcardAdditionalOptions| options.to_string().is_empty();
        match item {
            ast::SelectItem::UnnamedExpr(expr) => Ok(vec![(label(expr), self.expression(expr)?)]),
            ast::SelectItem::ExprWithAlias { expr, alias } => {
                Ok(vec![(folded(alias), self.expression(expr)?)])
            }
            ast::SelectItem::Wildcard(options) if plain(options) => self.star(None),
            ast::SelectItem::QualifiedWildcard(
                ast::SelectItemQualifiedWildcardKind::ObjectName(table),
                options,
            ) if plain(options) => self.star(Some(&dotted(table))),
            _ => Err(unrecognised("this select list")),
        }
    }

    /// The index of the output to sort by. A key that is not among the columns is added as an extra
    /// output.
    fn sort_key(
        &mut self,
        key: &ast::Expr,
        columns: &OutputColumns,
        plan: &mut SelectPlan,
    ) -> Result<usize> {
        if let Some(at) = output_named(key, columns) {
            return Ok(at);
        }
        let key = self.expression(key)?.expr;
        let same = |output: &PlanExpr| matches!((output, &key), (PlanExpr::Column(a, x), PlanExpr::Column(b, y)) if a == b && x == y);
        match plan.outputs.iter().position(same) {
            Some(at) => Ok(at),
            None if plan.distinct || matches!(key, PlanExpr::Constant(_)) => {
                Err(unrecognised("this ORDER BY"))
            }
            None => {
                plan.outputs.push(key);
                Ok(plan.outputs.len() - 1)
            }
        }
    }

    /// Brings each output from its type in `columns` to the one that `wanted` gives for its
    /// position.
    fn convert(
        &mut self,
        select: &mut SelectPlan,
        columns: &OutputColumns,
        wanted: impl Fn(usize, DatumType) -> DatumType,
    ) -> Result<()> {
        let outputs = std::mem::take(&mut select.outputs)
            .into_iter()
            .enumerate()
            .map(|(at, expr)| match columns.get(at) {
                Some(column) => self.coerce(
                    TypedExpr {
                        expr,
                        of: column.of,
                    },
                    wanted(at, column.of),
                ),
                None => Ok(expr),
            });
        select.outputs = outputs.collect::<Result<_>>()?;
        Ok(())
    }

    fn scope(&mut self) -> Result<&mut CompileScope> {
        self.scopes
            .last_mut()
            .ok_or_else(|| unrecognised("this expression outside a SELECT"))
    }

    fn slot(&mut self) -> usize {
        self.slots += 1;
        self.slots - 1
    }

    /// Runs `compile`, and also returns whether what it compiled is uncorrelated: reads no row from
    /// outside itself.
    fn closed<T>(&mut self, compile: impl FnOnce(&mut Self) -> Result<T>) -> Result<(T, bool)> {
        let first_read = self.reads.len();
        let first_slot = self.slots;
        let compiled = compile(self)?;
        Ok((
            compiled,
            self.reads
                .iter()
                .skip(first_read)
                .all(|(slot, _)| *slot >= first_slot),
        ))
    }

    /// Every recursion goes through here.
    fn nested<T>(&mut self, compile: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.reach(self.depth + 1)?;
        self.depth += 1;
        let compiled = with_stack(|| compile(self));
        self.depth -= 1;
        compiled
    }

    /// Notes that the plan will be nested to `depth`.
    fn reach(&mut self, depth: usize) -> Result<()> {
        if depth > self.limits.nesting {
            return Err(Error::limit(
                "a query is nested too deeply",
                "limits.nesting",
                self.limits.nesting,
            ));
        }
        self.deepest = self.deepest.max(depth);
        Ok(())
    }
}

/// The keys of `GROUP BY`, and whether there is a `DISTINCT`. Refuses the clauses that nothing else
/// looks at.
fn plain_clauses(select: &ast::Select) -> Result<(&[ast::Expr], bool)> {
    match select {
        ast::Select {
            select_token: _,
            optimizer_hints: _,
            distinct: distinct @ (None | Some(ast::Distinct::All | ast::Distinct::Distinct)),
            select_modifiers: None,
            top: None,
            top_before_distinct: _,
            projection: _,
            exclude: None,
            into: None,
            from: _,
            lateral_views,
            prewhere: None,
            selection: _,
            connect_by,
            group_by: ast::GroupByExpr::Expressions(keys, modifiers),
            cluster_by,
            distribute_by,
            sort_by,
            having: _,
            named_window,
            qualify: None,
            window_before_qualify: _,
            value_table_mode: None,
            flavor: ast::SelectFlavor::Standard,
        } if lateral_views.len() + connect_by.len() + modifiers.len() + named_window.len() == 0
            && cluster_by.len() + distribute_by.len() + sort_by.len() == 0 =>
        {
            Ok((keys, *distinct == Some(ast::Distinct::Distinct)))
        }
        _ => Err(unrecognised("a clause of this SELECT")),
    }
}

/// The column that `ORDER BY 2` or `ORDER BY name` stands for.
fn output_named(key: &ast::Expr, columns: &OutputColumns) -> Option<usize> {
    match key {
        ast::Expr::Identifier(name) => columns
            .iter()
            .position(|column| column.name == folded(name)),
        ast::Expr::Value(value) if let ast::Value::Number(digits, _) = &value.value => digits
            .parse::<usize>()
            .ok()?
            .checked_sub(1)
            .filter(|at| *at < columns.len()),
        _ => None,
    }
}

fn direction(key: &ast::OrderByExpr) -> Result<Direction> {
    let descending = match (&key.options.sort, &key.with_fill) {
        (None | Some(ast::OrderBySort::Asc), None) => false,
        (Some(ast::OrderBySort::Desc), None) => true,
        _ => return Err(unrecognised("this ORDER BY")),
    };
    Ok(Direction {
        descending,
        nulls_first: key.options.nulls_first.unwrap_or(descending),
    })
}

/// The name of a column that has no alias.
fn label(mut expr: &ast::Expr) -> String {
    loop {
        expr = match expr {
            ast::Expr::Nested(inner) | ast::Expr::Cast { expr: inner, .. } => inner,
            ast::Expr::Identifier(name) => return folded(name),
            ast::Expr::CompoundIdentifier(names) if let Some(name) = names.last() => {
                return folded(name);
            }
            ast::Expr::Function(function) => return dotted(&function.name),
            _ => return "?column?".into(),
        };
    }
}

fn folded(name: &ast::Ident) -> String {
    if name.quote_style.is_some() {
        name.value.clone()
    } else {
        name.value.to_ascii_lowercase()
    }
}

fn dotted(name: &ast::ObjectName) -> String {
    name.0
        .iter()
        .map(|part| part.as_ident().map(folded).unwrap_or_default())
        .collect::<Vec<_>>()
        .join(".")
}
