//! `FROM`: tables, subqueries, joins, and the functions that give rows.

use sqlparser::ast::{
    Cte, Expr, FunctionArg, FunctionArgExpr, Ident, Join, JoinConstraint, JoinOperator, ObjectName,
    TableAlias, TableFactor, TableWithJoins,
};

use super::query::as_source;
use super::scope::{ScopeItem, is_named};
use super::select::NamedBlock;
use super::subquery::columns_read;
use super::{Binder, NamedExpr, lost, with_stack};
use crate::budget::charge;
use crate::dialect::iotdb::CompareOp;
use crate::error::{Error, Result, SqlState};
use crate::query::scalar::{SqlType, TypedExpr, unsupported};
use crate::query::tables::names;
use crate::query::tables::plan::{
    InnerQuery, JoinKind, PlanSource, QueryBlock, SubqueryUse, TableRead,
};

/// The most things that one `FROM` may join.
const MAX_JOINED: usize = 64;

/// A thing in `FROM`, before it is joined to those on its left.
enum Factor {
    Plain(PlanSource),
    /// With the columns that it reads from outside.
    Lateral(Box<QueryBlock>, Vec<TypedExpr>),
}

impl<'a> Binder<'a> {
    pub(super) fn from(
        &mut self,
        from: &'a [TableWithJoins],
    ) -> Result<(PlanSource, Vec<ScopeItem>)> {
        if from.iter().map(|own| 1 + own.joins.len()).sum::<usize>() > MAX_JOINED {
            let message = format!("FROM joins too many tables: the limit is {MAX_JOINED}");
            return Err(Error::new(SqlState::LimitExceeded, message));
        }
        let (mut source, mut items) = (None, Vec::new());
        for table in from {
            let (next, item) = self.joined(table, &mut items)?;
            items.push(item);
            source = Some(match source {
                Some(left) => join_of(JoinKind::Inner, left, next, Vec::new())?,
                None => next.alone(),
            });
        }
        Ok((source.unwrap_or_else(one_row), items))
    }

    /// `earlier` has what stands before it in its `FROM`, which `LATERAL` may read.
    fn joined(
        &mut self,
        table: &'a TableWithJoins,
        earlier: &mut Vec<ScopeItem>,
    ) -> Result<(Factor, ScopeItem)> {
        let first = with_stack(|| self.factor(&table.relation, earlier))?;
        (table.joins.iter()).try_fold(first, |left, join| self.join(left, join, earlier))
    }

    fn join(
        &mut self,
        (left, left_item): (Factor, ScopeItem),
        join: &'a Join,
        earlier: &mut Vec<ScopeItem>,
    ) -> Result<(Factor, ScopeItem)> {
        use JoinOperator::*;
        let (kind, constraint) = match &join.join_operator {
            Join(constraint) | Inner(constraint) | CrossJoin(constraint) => {
                (JoinKind::Inner, constraint)
            }
            Left(constraint) | LeftOuter(constraint) => (JoinKind::Left, constraint),
            Right(constraint) | RightOuter(constraint) => (JoinKind::Right, constraint),
            FullOuter(constraint) => (JoinKind::Full, constraint),
            _ => return Err(unsupported("this kind of join")),
        };
        earlier.push(left_item);
        let (right, right_item) = with_stack(|| self.factor(&join.relation, earlier))?;
        let left_item = earlier.pop().ok_or_else(lost)?;
        let mut sides = [left_item, right_item];
        let (mut on, mut merged) = (Vec::new(), Vec::new());
        let shared = match constraint {
            JoinConstraint::None => Vec::new(),
            JoinConstraint::On(condition) => {
                let items;
                (on, items) = self.in_scope(sides.into(), |this| {
                    Ok((
                        this.condition(Some(condition), "JOIN/ON")?,
                        std::mem::take(&mut this.scope()?.items),
                    ))
                })?;
                sides = items.try_into().map_err(|_| lost())?;
                Vec::new()
            }
            JoinConstraint::Using(names) => names.iter().flat_map(idents).collect(),
            JoinConstraint::Natural => {
                let [left, right] = sides.each_ref().map(|side| self.columns_of(side, &[]));
                let right: std::collections::BTreeSet<_> =
                    right?.into_iter().map(|own| own.name).collect();
                let shared = left?.into_iter().filter(|own| right.contains(&own.name));
                shared.map(|own| Ident::with_quote('"', own.name)).collect()
            }
            JoinConstraint::UsingAlias(..) => return Err(unsupported("an alias after USING")),
        };
        for name in shared {
            let [left, right] = sides.each_ref().map(|side| self.column_of(side, &name));
            let (mut left, mut right) = (left?, right?);
            on.push(self.compare(left.copy()?, CompareOp::Equal, right.copy()?)?);
            self.unify(&mut [&mut left, &mut right], "JOIN/USING")?;
            let expr = match kind {
                JoinKind::Inner | JoinKind::Left => left,
                JoinKind::Right => right,
                JoinKind::Full => self.coalesce(vec![left, right])?,
            };
            merged.push(NamedExpr {
                name: name.value,
                expr,
            });
        }
        Ok((
            Factor::Plain(join_of(kind, left.alone(), right, on)?),
            ScopeItem::Join(merged, sides.into()),
        ))
    }

    fn factor(
        &mut self,
        factor: &'a TableFactor,
        earlier: &mut Vec<ScopeItem>,
    ) -> Result<(Factor, ScopeItem)> {
        match factor {
            TableFactor::Table {
                name,
                alias,
                args,
                with_hints,
                version: None,
                with_ordinality: false,
                partitions,
                json_path: None,
                sample: None,
                index_directives,
                inheritance: _,
            } if with_hints.is_empty() && partitions.is_empty() && index_directives.is_empty() => {
                match args {
                    Some(call) => self.called(name, &call.args, alias.as_ref(), earlier),
                    None => {
                        let (source, item) = self.table_named(idents(name), alias.as_ref())?;
                        Ok((Factor::Plain(source), item))
                    }
                }
            }
            TableFactor::Function {
                lateral: _,
                name,
                args,
                with_ordinality: false,
                alias,
            } => self.called(name, args, alias.as_ref(), earlier),
            TableFactor::Derived {
                lateral,
                subquery,
                alias,
                sample: None,
            } => {
                let bind = |this: &mut Self| this.settled_query(subquery);
                let (factor, columns) = match lateral {
                    true => self.lateral(earlier, bind)?,
                    false => Factor::of(bind(self)?, Vec::new()),
                };
                Ok((factor, derived(String::new(), columns, alias.as_ref())?))
            }
            TableFactor::NestedJoin {
                table_with_joins,
                alias: None,
            } => self.joined(table_with_joins, earlier),
            _ => Err(unsupported("this kind of table")),
        }
    }

    /// A `WITH` query or a device.
    pub(super) fn table_named(
        &mut self,
        parts: Vec<Ident>,
        alias: Option<&TableAlias>,
    ) -> Result<(PlanSource, ScopeItem)> {
        if let [name] = parts.as_slice()
            && let Some(place) =
                (self.ctes.iter()).rposition(|(own, _)| is_named(name, &own.alias.name.value, true))
        {
            let (source, columns) = self.cte(place)?;
            return Ok((source, derived(name.value.clone(), columns, alias)?));
        }
        self.device(parts, alias)
    }

    /// Binds a query that may read the columns of the `earlier` things in its `FROM`.
    fn lateral(
        &mut self,
        earlier: &mut Vec<ScopeItem>,
        bind: impl FnOnce(&mut Self) -> Result<NamedBlock>,
    ) -> Result<(Factor, Vec<NamedExpr>)> {
        self.in_scope(std::mem::take(earlier), |this| {
            let (block, outer) = this.with_outer_columns(bind)?;
            *earlier = std::mem::take(&mut this.scope()?.items);
            let is_lateral = !this.scope()?.correlated.is_empty();
            Ok(Factor::of(
                block,
                if is_lateral { outer } else { Vec::new() },
            ))
        })
    }

    /// A call of a function that gives rows. It is `LATERAL` even without that word.
    fn called(
        &mut self,
        name: &ObjectName,
        arguments: &'a [FunctionArg],
        alias: Option<&TableAlias>,
        earlier: &mut Vec<ScopeItem>,
    ) -> Result<(Factor, ScopeItem)> {
        let arguments = arguments.iter().map(|own| match own {
            FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Ok(expr),
            _ => Err(unsupported("this argument of a function in FROM")),
        });
        let arguments: Vec<_> = arguments.collect::<Result<_>>()?;
        let function = idents(name)
            .pop()
            .ok_or_else(lost)?
            .value
            .to_ascii_lowercase();
        let column = alias.map_or(&function, |own| &own.name.value).clone();
        let (factor, columns) = self.lateral(earlier, |this| {
            let rows = |this: &mut Self| this.table_function(&function, &arguments, column);
            let (source, columns) = this.in_scope(Vec::new(), rows)?;
            this.select_all(source, columns, &[])
        })?;
        Ok((factor, derived(function, columns, alias)?))
    }

    fn device(
        &mut self,
        parts: Vec<Ident>,
        alias: Option<&TableAlias>,
    ) -> Result<(PlanSource, ScopeItem)> {
        let parts: Vec<_> = parts.into_iter().map(|own| own.value).collect();
        let device = names::device(&parts, &self.query.search_path)?;
        let called = match alias {
            Some(alias) if alias.columns.is_empty() => vec![alias.name.value.clone()],
            Some(_) => return Err(unsupported("new names for a device's columns")),
            None => parts,
        };
        charge(4 * device.bytes())?;
        self.uses.entry(device.clone()).or_default();
        let time = self.new_column()?;
        let table = self.tables.len();
        self.tables.push(TableRead {
            device,
            time,
            columns: Vec::new(),
        });
        Ok((PlanSource::Table(table), ScopeItem::Device(called, table)))
    }

    /// Binds a `WITH` query anew, among the names that it has where it is written.
    fn cte(&mut self, place: usize) -> Result<(PlanSource, Vec<NamedExpr>)> {
        let later_ctes = self.ctes.split_off(place);
        let (Cte { alias, query, .. }, level) = *later_ctes.first().ok_or_else(lost)?;
        let inner_scopes = self.scopes.split_off(level.min(self.scopes.len()));
        let bound = self.settled_query(query);
        self.scopes.extend(inner_scopes);
        self.ctes.extend(later_ctes);
        let (source, mut columns) = as_source(bound?);
        rename(&mut columns, alias)?;
        Ok((source, columns))
    }

    fn table_function(
        &mut self,
        name: &str,
        arguments: &[&'a Expr],
        column: String,
    ) -> Result<(PlanSource, Vec<NamedExpr>)> {
        match (name, arguments) {
            ("unnest", [array]) => {
                let mut elements = self.array(array, SqlType::Text)?.unwrap_or_default();
                let of = self.unify(&mut Vec::from_iter(&mut elements), "ARRAY")?;
                let rows = elements.into_iter().map(|own| vec![own]);
                self.constant_rows(vec![(column, of)], rows.collect())
            }
            ("generate_series", [first, last, step @ ..]) if step.len() <= 1 => {
                let (first, last) = (self.expr(first)?, self.expr(last)?);
                let step = self.exprs(step.iter().copied())?.pop();
                let step = step.unwrap_or(TypedExpr::constant(1_i64, SqlType::Int4));
                let (source, expr) = self.series_of(first, last, step)?;
                Ok((source, vec![NamedExpr { name: column, expr }]))
            }
            _ => Err(unsupported(format!("the function {name} in FROM"))),
        }
    }

    fn series_of(
        &mut self,
        mut first: TypedExpr,
        mut last: TypedExpr,
        mut step: TypedExpr,
    ) -> Result<(PlanSource, TypedExpr)> {
        let what = "generate_series";
        let types = [first.of, last.of];
        let of = if types.iter().any(|own| own.is_number()) {
            self.unify(&mut [&mut first, &mut last, &mut step], what)?
        } else if types.contains(&SqlType::Timestamp) && !types.contains(&SqlType::Timestamptz) {
            SqlType::Timestamp
        } else {
            SqlType::Timestamptz
        };
        let id = self.new_column()?;
        let column = TypedExpr::column(id, of);
        // An argument that is a gap has no type.
        if self.gaps > 0 {
            return Ok((one_row(), column));
        }
        let step = self.coerce(
            step,
            if of.is_number() {
                of
            } else {
                SqlType::Interval
            },
            what,
        )?;
        let next = self.operator("+", vec![column.clone(), step])?;
        let parts = [
            self.coerce(first, of, what)?,
            self.coerce(last, of, what)?,
            self.cast(next, of)?,
        ];
        Ok((PlanSource::Series(id, parts.into()), column))
    }
}

impl Factor {
    /// A query that reads the columns `outer` of the things before it.
    fn of(query: NamedBlock, outer: Vec<TypedExpr>) -> (Self, Vec<NamedExpr>) {
        match as_source(query) {
            (PlanSource::Query(block), columns) if !outer.is_empty() => {
                (Self::Lateral(block, outer), columns)
            }
            (source, columns) => (Self::Plain(source), columns),
        }
    }

    fn alone(self) -> PlanSource {
        match self {
            Self::Plain(source) => source,
            Self::Lateral(block, outer) => lateral(one_row(), *block, outer, SubqueryUse::Joined),
        }
    }
}

fn join_of(
    kind: JoinKind,
    left: PlanSource,
    right: Factor,
    on: Vec<TypedExpr>,
) -> Result<PlanSource> {
    let (mut block, mut outer) = match right {
        Factor::Plain(right) => return Ok(PlanSource::Join(kind, [left, right].into(), on)),
        Factor::Lateral(block, outer) => (*block, outer),
    };
    let used_as = match kind {
        JoinKind::Inner => SubqueryUse::Joined,
        JoinKind::Left => SubqueryUse::LeftJoined,
        JoinKind::Right | JoinKind::Full => {
            let message = "the combining JOIN type must be INNER or LEFT for a LATERAL reference";
            return Err(Error::new(SqlState::InvalidColumnReference, message));
        }
    };
    if !on.is_empty() {
        let outputs: Vec<_> = (block.outputs.iter().map(|(id, _)| *id))
            .zip(block.columns())
            .collect();
        let is_outer = |read: &TypedExpr| outputs.iter().all(|(_, own)| own != read);
        outer.extend(on.iter().flat_map(columns_read).filter(is_outer));
        block = QueryBlock::projection(PlanSource::Query(block.into()), outputs);
        block.filter = on;
    }
    Ok(lateral(left, block, outer, used_as))
}

fn lateral(
    left: PlanSource,
    block: QueryBlock,
    outer: Vec<TypedExpr>,
    used_as: SubqueryUse,
) -> PlanSource {
    PlanSource::Lateral(
        left.into(),
        InnerQuery {
            block,
            used_as,
            outer,
        }
        .into(),
    )
}

fn one_row() -> PlanSource {
    PlanSource::Rows(Vec::new(), vec![Vec::new()])
}

/// A thing in `FROM` that is no device. Its `alias` replaces its `name`.
fn derived(
    name: String,
    mut columns: Vec<NamedExpr>,
    alias: Option<&TableAlias>,
) -> Result<ScopeItem> {
    let called = alias.map_or(Ok(name), |alias| rename(&mut columns, alias))?;
    Ok(ScopeItem::Derived(vec![called], columns))
}

/// Gives the first columns the names in `alias`, and returns its own name.
fn rename(columns: &mut [NamedExpr], alias: &TableAlias) -> Result<String> {
    if alias.columns.len() > columns.len() {
        let message = format!(
            "table \"{}\" has fewer columns than are named",
            alias.name.value
        );
        return Err(Error::new(SqlState::InvalidColumnReference, message));
    }
    for (column, written) in columns.iter_mut().zip(&alias.columns) {
        column.name = written.name.value.clone();
    }
    Ok(alias.name.value.clone())
}

pub fn idents(name: &ObjectName) -> Vec<Ident> {
    name.0
        .iter()
        .filter_map(|part| part.as_ident().cloned())
        .collect()
}
