//! One `SELECT`.

use sqlparser::ast::{
    Distinct, Expr, GroupByExpr, OrderByExpr, OrderBySort, Select, SelectFlavor, SelectItem,
    SelectItemQualifiedWildcardKind, Value, WildcardAdditionalOptions,
};

use super::from::idents;
use super::label::label;
use super::scope::{BlockScope, ClausePlace, ScopeItem, places_of};
use super::{Binder, NamedExpr};
use crate::budget::charge;
use crate::error::{Error, Result, SqlState};
use crate::query::scalar::{SortOrder, TypedExpr, unsupported};
use crate::query::tables::plan::{PlanSource, QueryBlock};

/// A query's block, and the names of its columns.
pub type NamedBlock = (QueryBlock, Vec<String>);

/// PostgreSQL's own limit is 1,664, but a device may have more series.
const MAX_OUTPUTS: usize = i16::MAX as usize;

impl<'a> Binder<'a> {
    pub(super) fn select(
        &mut self,
        select: &'a Select,
        order: &'a [OrderByExpr],
    ) -> Result<NamedBlock> {
        let Select {
            select_token: _,
            optimizer_hints: _,
            distinct,
            select_modifiers: None,
            top: None,
            top_before_distinct: _,
            projection,
            exclude: None,
            into: None,
            from,
            lateral_views,
            prewhere: None,
            selection,
            connect_by,
            group_by: GroupByExpr::Expressions(keys, modifiers),
            cluster_by,
            distribute_by,
            sort_by,
            having,
            named_window,
            qualify: None,
            window_before_qualify: _,
            value_table_mode: None,
            flavor: SelectFlavor::Standard,
        } = select
        else {
            return Err(unsupported("this form of SELECT"));
        };
        let foreign = lateral_views.len() + connect_by.len() + modifiers.len();
        if foreign + cluster_by.len() + distribute_by.len() + sort_by.len() > 0
            || projection.is_empty()
        {
            return Err(unsupported("this form of SELECT"));
        }
        let (from, items) = self.from(from)?;
        self.in_scope(items, |this| {
            this.scope()?.named_windows = named_window;
            let mut block = QueryBlock::projection(from, Vec::new());
            block.filter = this.condition(selection.as_ref(), "WHERE")?;
            let outputs = this.at(ClausePlace::Output, |this| this.projection(projection))?;
            let mut group = this.group_by(keys, &outputs)?;
            block.having = this.at(ClausePlace::Group, |this| {
                this.condition(having.as_ref(), "HAVING")
            })?;
            let (mut block, names) = this.ordered(block, outputs, order, distinct.as_ref())?;
            let scope = this.scope()?;
            block.windows = std::mem::take(&mut scope.windows);
            let aggregates = std::mem::take(&mut scope.aggregates);
            let may_aggregate_in_iotdb = scope.may_aggregate_in_iotdb;
            this.mixes_aggregates |=
                may_aggregate_in_iotdb && keys.is_empty() && !aggregates.is_empty();
            let has_having = having.is_some() && !may_aggregate_in_iotdb;
            if !keys.is_empty() || !aggregates.is_empty() || has_having {
                group.aggregates = aggregates;
                this.group(&mut block, group)?;
            }
            Ok((block, names))
        })
    }

    /// Binds the clauses of a query whose `FROM` has these items.
    pub(super) fn in_scope<T>(
        &mut self,
        items: Vec<ScopeItem>,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.scopes.push(BlockScope {
            items,
            ..BlockScope::default()
        });
        let bound = bind(self);
        self.scopes.pop();
        bound
    }

    /// A query of all the columns of `from`, in this order.
    pub(super) fn select_all(
        &mut self,
        from: PlanSource,
        columns: Vec<NamedExpr>,
        order: &'a [OrderByExpr],
    ) -> Result<NamedBlock> {
        self.in_scope(
            vec![ScopeItem::Derived(Vec::new(), columns.clone())],
            |this| {
                let ordered = this.ordered(
                    QueryBlock::projection(from, Vec::new()),
                    columns,
                    order,
                    None,
                )?;
                match this.scope()? {
                    scope if scope.aggregates.is_empty() && scope.windows.is_empty() => Ok(ordered),
                    _ => Err(unsupported("an aggregate or a window in this ORDER BY")),
                }
            },
        )
    }

    fn projection(&mut self, items: &'a [SelectItem]) -> Result<Vec<NamedExpr>> {
        let is_plain =
            |options: &WildcardAdditionalOptions| *options == WildcardAdditionalOptions::default();
        let mut outputs = Vec::new();
        for item in items {
            match item {
                SelectItem::UnnamedExpr(expr) => outputs.push(NamedExpr {
                    expr: self.expr(expr)?,
                    name: label(expr),
                }),
                SelectItem::ExprWithAlias { expr, alias } => outputs.push(NamedExpr {
                    expr: self.expr(expr)?,
                    name: alias.value.clone(),
                }),
                SelectItem::Wildcard(options) if is_plain(options) => {
                    outputs.extend(self.star(&[])?)
                }
                SelectItem::QualifiedWildcard(
                    SelectItemQualifiedWildcardKind::ObjectName(table),
                    options,
                ) if is_plain(options) => {
                    outputs.extend(self.star(&idents(table))?);
                }
                _ => return Err(unsupported("this item of a select list")),
            }
            if outputs.len() > MAX_OUTPUTS {
                let message =
                    format!("a select list is too long: the limit is {MAX_OUTPUTS} columns");
                return Err(Error::new(SqlState::LimitExceeded, message));
            }
        }
        Ok(outputs)
    }

    /// Gives `block` its outputs, its order and its `DISTINCT`.
    fn ordered(
        &mut self,
        mut block: QueryBlock,
        outputs: Vec<NamedExpr>,
        order: &'a [OrderByExpr],
        distinct: Option<&'a Distinct>,
    ) -> Result<NamedBlock> {
        let mut exprs: Vec<_> = outputs
            .iter()
            .map(|own| own.expr.copy())
            .collect::<Result<_>>()?;
        let mut place_of = |this: &mut Self, key: &'a Expr, what| {
            if let Some(place) = listed(key, &outputs, what)? {
                return Ok::<_, Error>(place);
            }
            let key = this.at(ClausePlace::Output, |this| this.expr(key))?;
            charge(exprs.len())?;
            let place = exprs
                .iter()
                .position(|own| *own == key)
                .unwrap_or(exprs.len());
            exprs.extend((place == exprs.len()).then_some(key));
            Ok(place)
        };
        for key in order {
            block
                .order
                .push((place_of(self, &key.expr, "ORDER BY")?, sort_order(key)?));
        }
        block.width = outputs.len();
        block.distinct = match distinct {
            None | Some(Distinct::All) => None,
            Some(Distinct::Distinct) => Some((0..block.width).collect()),
            Some(Distinct::On(keys)) => Some(
                keys.iter()
                    .map(|key| place_of(self, key, "DISTINCT ON"))
                    .collect::<Result<_>>()?,
            ),
        };
        if matches!(distinct, Some(Distinct::Distinct)) && exprs.len() > block.width {
            let message = "for SELECT DISTINCT, ORDER BY expressions must appear in select list";
            return Err(Error::new(SqlState::InvalidColumnReference, message));
        }
        for key in exprs.iter_mut().skip(block.width) {
            *key = self.settled(key.copy()?)?;
        }
        block.outputs = self.numbered(exprs)?;
        Ok((block, outputs.into_iter().map(|own| own.name).collect()))
    }

    pub(super) fn sort_keys(
        &mut self,
        keys: &'a [OrderByExpr],
    ) -> Result<Vec<(TypedExpr, SortOrder)>> {
        let bound = |key: &'a OrderByExpr| {
            let expr = self.expr(&key.expr)?;
            Ok((self.settled(expr)?, sort_order(key)?))
        };
        keys.iter().map(bound).collect()
    }
}

/// The place in the select list that a number or a bare name stands for.
pub fn listed(key: &Expr, outputs: &[NamedExpr], what: &str) -> Result<Option<usize>> {
    match key {
        Expr::Nested(inner) => listed(inner, outputs, what),
        Expr::Value(value) if let Value::Number(digits, _) = &value.value => {
            let number = digits
                .parse()
                .ok()
                .filter(|own| (1..=outputs.len()).contains(own));
            number.map(|number: usize| Some(number - 1)).ok_or_else(|| {
                let message = format!("{what} position {digits} is not in select list");
                Error::new(SqlState::InvalidColumnReference, message)
            })
        }
        Expr::Identifier(name) => {
            charge(outputs.len())?;
            let places = places_of(name, outputs.iter().map(|own| &own.name));
            let exprs: Vec<_> = places
                .iter()
                .filter_map(|place| outputs.get(*place))
                .collect();
            if exprs
                .iter()
                .any(|own| exprs.first().is_some_and(|first| first.expr != own.expr))
            {
                let message = format!("{what} \"{}\" is ambiguous", name.value);
                return Err(Error::new(SqlState::AmbiguousColumn, message));
            }
            Ok(places.first().copied())
        }
        _ => Ok(None),
    }
}

fn sort_order(key: &OrderByExpr) -> Result<SortOrder> {
    let descending = match (&key.options.sort, &key.with_fill) {
        (None | Some(OrderBySort::Asc), None) => false,
        (Some(OrderBySort::Desc), None) => true,
        _ => return Err(unsupported("this form of ORDER BY")),
    };
    let nulls_first = key.options.nulls_first.unwrap_or(descending);
    Ok(SortOrder {
        descending,
        nulls_first,
    })
}
