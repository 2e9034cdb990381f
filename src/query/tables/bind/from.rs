//! `FROM`: tables, subqueries, joins, and the functions that give rows.

use sqlparser::ast::{
    Cte, Expr, FunctionArg, FunctionArgExpr, Ident, Join, JoinConstraint, JoinOperator, ObjectName,
    TableAlias, TableFactor, TableWithJoins,
};

use super::query::as_source;
use super::scope::{ScopeItem, is_named};
use super::{Binder, NamedExpr, lost, with_stack};
use crate::budget::charge;
use crate::dialect::iotdb::CompareOp;
use crate::error::{Error, Result, SqlState};
use crate::query::scalar::{SqlType, SqlValue, TypedExpr, unsupported};
use crate::query::tables::names;
use crate::query::tables::plan::{JoinKind, PlanSource, TableRead};

/// The most things that one `FROM` may join.
const MAX_JOINED: usize = 64;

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
            let (next, item) = self.joined(table)?;
            items.push(item);
            source = Some(match source {
                Some(left) => PlanSource::Join(JoinKind::Inner, [left, next].into(), Vec::new()),
                None => next,
            });
        }
        Ok((
            source.unwrap_or_else(|| PlanSource::Rows(Vec::new(), vec![Vec::new()])),
            items,
        ))
    }

    fn joined(&mut self, table: &'a TableWithJoins) -> Result<(PlanSource, ScopeItem)> {
        let first = with_stack(|| self.factor(&table.relation))?;
        table
            .joins
            .iter()
            .try_fold(first, |left, join| self.join(left, join))
    }

    fn join(
        &mut self,
        (left, left_item): (PlanSource, ScopeItem),
        join: &'a Join,
    ) -> Result<(PlanSource, ScopeItem)> {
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
        let (right, right_item) = with_stack(|| self.factor(&join.relation))?;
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
            PlanSource::Join(kind, [left, right].into(), on),
            ScopeItem::Join(merged, sides.into()),
        ))
    }

    fn factor(&mut self, factor: &'a TableFactor) -> Result<(PlanSource, ScopeItem)> {
        let (name, (source, mut columns), alias) = match factor {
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
                let parts = idents(name);
                let name = parts.last().ok_or_else(lost)?;
                let cte = self
                    .ctes
                    .iter()
                    .rposition(|(own, _)| is_named(name, &own.alias.name.value, true));
                match (args, cte.filter(|_| parts.len() == 1)) {
                    (Some(call), _) => {
                        let arguments = call.args.iter().map(|own| match own {
                            FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Ok(expr),
                            _ => Err(unsupported("this argument of a function in FROM")),
                        });
                        let arguments: Vec<_> = arguments.collect::<Result<_>>()?;
                        let function = name.value.to_ascii_lowercase();
                        let column = alias
                            .as_ref()
                            .map_or(&function, |own| &own.name.value)
                            .clone();
                        let rows = self.in_scope(Vec::new(), |this| {
                            this.table_function(&function, &arguments, column)
                        })?;
                        (function, rows, alias)
                    }
                    (None, Some(place)) => (name.value.clone(), self.cte(place)?, alias),
                    (None, None) => return self.device(parts, alias.as_ref()),
                }
            }
            TableFactor::Derived {
                lateral: false,
                subquery,
                alias,
                sample: None,
            } => (
                String::new(),
                as_source(self.settled_query(subquery)?),
                alias,
            ),
            TableFactor::Derived { lateral: true, .. } | TableFactor::Function { .. } => {
                return Err(unsupported("LATERAL"));
            }
            TableFactor::NestedJoin {
                table_with_joins,
                alias: None,
            } => return self.joined(table_with_joins),
            _ => return Err(unsupported("this kind of table")),
        };
        let called = match alias {
            Some(alias) => rename(&mut columns, alias)?,
            None => name,
        };
        Ok((source, ScopeItem::Derived(vec![called], columns)))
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
        let (of, values) = match (name, arguments) {
            ("unnest", [array]) => {
                let mut elements = self.array(array, SqlType::Text)?.unwrap_or_default();
                let of = self.unify(&mut Vec::from_iter(&mut elements), "ARRAY")?;
                (
                    of,
                    elements
                        .into_iter()
                        .map(|own| self.value_of(own, of, name))
                        .collect::<Result<_>>()?,
                )
            }
            ("generate_series", [first, last, step @ ..]) if step.len() <= 1 => {
                let (first, last) = (self.expr(first)?, self.expr(last)?);
                let step = self.exprs(step.iter().copied())?.pop();
                self.series_of(
                    first,
                    last,
                    step.unwrap_or(TypedExpr::constant(1_i64, SqlType::Int4)),
                )?
            }
            _ => return Err(unsupported(format!("the function {name} in FROM"))),
        };
        self.constant_rows(
            vec![(column, of)],
            values.into_iter().map(|own| vec![own]).collect(),
        )
    }

    fn series_of(
        &mut self,
        mut first: TypedExpr,
        mut last: TypedExpr,
        mut step: TypedExpr,
    ) -> Result<(SqlType, Vec<SqlValue>)> {
        let what = "generate_series";
        let of = match first.of.is_number() || last.of.is_number() {
            true => self.unify(&mut [&mut first, &mut last, &mut step], what)?,
            false
                if [first.of, last.of].contains(&SqlType::Timestamp)
                    && ![first.of, last.of].contains(&SqlType::Timestamptz) =>
            {
                SqlType::Timestamp
            }
            false => SqlType::Timestamptz,
        };
        let step_type = if of.is_number() {
            of
        } else {
            SqlType::Interval
        };
        let step = TypedExpr::constant(self.value_of(step, step_type, what)?, step_type);
        let next = self.operator("+", vec![TypedExpr::column(0, of), step])?;
        let next = self.cast(next, of)?;
        let (mut value, last) = (
            self.value_of(first, of, what)?,
            self.value_of(last, of, what)?,
        );
        let mut values = Vec::new();
        while !value.is_null() && !last.is_null() {
            let following = next.evaluate(std::slice::from_ref(&value), self.clock)?;
            if following == value {
                return Err(Error::invalid("step size cannot equal zero"));
            }
            if following.is_null() || value.cmp(&last) == following.cmp(&value) {
                break;
            }
            charge(4 * size_of::<SqlValue>())?;
            values.push(std::mem::replace(&mut value, following));
        }
        Ok((of, values))
    }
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
