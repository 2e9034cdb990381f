//! Validates a `SELECT` against the supported subset. Only the statement is looked at, so the
//! outcome does not depend on which series exist.

use super::aggregate::AggregateFunction;
use super::expand::measurement;
use crate::backend::embedded::limits::outside_subset;
use crate::dialect::iotdb::{Expr, GroupBy, Grouping, Page, Select, SortKey, Windows};
use crate::error::{Error, Result};

/// What kind of query a `SELECT` is.
pub struct QueryKind<'a> {
    pub aggregated: bool,
    pub windows: Option<&'a Windows>,
    pub order: Order,
}

#[derive(Clone, Copy, Default)]
pub struct Order {
    pub time_descending: bool,
    /// Orders the devices under `ALIGN BY DEVICE`, and the series under `LAST`.
    pub path_descending: bool,
    /// Whether time is the first key that was written.
    pub time_first: bool,
}

/// What an expression reads.
#[derive(Default)]
struct ExprReads {
    aggregates: bool,
    /// Whether it reads a series or the time outside any aggregate.
    rows: bool,
}

/// Classifies `select`. Fails if it is invalid or outside the supported subset.
pub fn query_kind(select: &Select) -> Result<QueryKind<'_>> {
    // Naming every field makes a new clause a compile error here, rather than one that is ignored.
    let Select {
        last,
        items,
        into,
        from: _,
        filter,
        group_by,
        having,
        order_by: _,
        fill,
        rows: _,
        series,
        align_by_device,
    } = select;
    if fill.is_some() {
        return Err(outside_subset("FILL"));
    }
    if *series != Page::default() {
        return Err(outside_subset("SLIMIT and SOFFSET"));
    }
    let windows = windows(group_by)?;
    let order = order(select)?;
    let selected = items
        .iter()
        .map(|item| reads(&item.expr))
        .collect::<Result<Vec<_>>>()?;
    let filter = filter.as_ref().map(reads).transpose()?;
    let having = having.as_ref().map(reads).transpose()?;
    let aggregated = selected.iter().any(|item| item.aggregates);

    let rules = [
        (
            selected.iter().any(|item| !item.aggregates && !item.rows),
            "a column must read a series",
        ),
        (
            aggregated && selected.iter().any(|item| item.rows),
            "a query cannot mix aggregates and plain series",
        ),
        (
            !aggregated && windows.is_some(),
            "GROUP BY needs aggregates in the select list",
        ),
        (
            !aggregated && having.is_some(),
            "HAVING needs aggregates in the select list",
        ),
        (
            having.is_some_and(|having| having.rows),
            "HAVING can read series only through aggregates",
        ),
        (
            filter.is_some_and(|filter| filter.aggregates),
            "WHERE cannot hold an aggregate: use HAVING",
        ),
        (
            *last && items.iter().any(|item| !matches!(item.expr, Expr::Path(_))),
            "LAST takes plain series only",
        ),
        (
            *last && items.iter().any(|item| item.alias.is_some()),
            "the columns of LAST cannot be named with AS",
        ),
        (
            *last
                && select
                    .filter
                    .iter()
                    .any(|filter| filter.paths().next().is_some()),
            "LAST can be filtered by time only",
        ),
        (
            *last && *align_by_device,
            "LAST cannot be used with ALIGN BY DEVICE",
        ),
        (*last && !into.is_empty(), "LAST cannot be used with INTO"),
    ];
    if let Some((_, rule)) = rules.into_iter().find(|(broken, _)| *broken) {
        return Err(Error::invalid(rule));
    }
    if *align_by_device {
        select
            .expressions()
            .flat_map(Expr::paths)
            .try_for_each(|path| measurement(path).map(drop))?;
    }
    Ok(QueryKind {
        aggregated,
        windows,
        order,
    })
}

fn windows(GroupBy { rows, levels, tags }: &GroupBy) -> Result<Option<&Windows>> {
    let kind = match rows {
        _ if !levels.is_empty() => "LEVEL",
        _ if !tags.is_empty() => "TAGS",
        None => return Ok(None),
        Some(Grouping::Time(windows)) => return Ok(Some(windows)),
        Some(Grouping::Variation { .. }) => "VARIATION",
        Some(Grouping::Condition { .. }) => "CONDITION",
        Some(Grouping::Session(_)) => "SESSION",
        Some(Grouping::Count { .. }) => "COUNT",
    };
    Err(outside_subset(format_args!("GROUP BY {kind}")))
}

fn order(select: &Select) -> Result<Order> {
    let mut order = Order::default();
    // In reverse, so that if a key is repeated, its first occurrence wins.
    for key in select.order_by.iter().rev() {
        order.time_first = key.key == SortKey::Time;
        match key.key {
            SortKey::Time => order.time_descending = key.descending,
            SortKey::Device if select.align_by_device => order.path_descending = key.descending,
            SortKey::Timeseries if select.last => order.path_descending = key.descending,
            SortKey::Device => return Err(Error::invalid("ORDER BY DEVICE needs ALIGN BY DEVICE")),
            SortKey::Timeseries => {
                return Err(Error::invalid("ORDER BY TIMESERIES needs SELECT LAST"));
            }
            SortKey::Expr(_) => return Err(outside_subset("ORDER BY an expression")),
        }
    }
    Ok(order)
}

fn reads(expr: &Expr) -> Result<ExprReads> {
    let mut reads = ExprReads::default();
    let mut pending = vec![(expr, false)];
    while let Some((expr, mut in_aggregate)) = pending.pop() {
        match expr {
            Expr::EndTime => return Err(outside_subset("__endTime")),
            Expr::Cast(..) => return Err(outside_subset("CAST")),
            Expr::Substring { .. } => return Err(outside_subset("SUBSTRING")),
            Expr::Path(_) | Expr::Time => reads.rows |= !in_aggregate,
            Expr::Call(call) => {
                let (_, argument) = AggregateFunction::of(call)?;
                if in_aggregate {
                    return Err(Error::invalid("an aggregate cannot be inside another"));
                }
                if argument.paths().next().is_none() {
                    return Err(Error::invalid(format!(
                        "the argument of {} must read a series",
                        call.name
                    )));
                }
                reads.aggregates = true;
                in_aggregate = true;
            }
            _ => {}
        }
        pending.extend(
            expr.operands()
                .into_iter()
                .map(|operand| (operand, in_aggregate)),
        );
    }
    Ok(reads)
}
