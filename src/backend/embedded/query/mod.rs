//! `SELECT`.
//!
//! `subset` judges the statement, and `plan` turns it into columns and terms by way of `expand` and `bind`.
//! `run` then pulls rows through `scan`, and through `group` if there are aggregates.

mod aggregate;
mod bind;
mod expand;
mod filter;
mod group;
mod into;
mod label;
mod last;
mod matcher;
mod plan;
mod run;
mod scan;
mod subset;
mod term;
mod windows;

use std::sync::Arc;

pub use self::aggregate::Function;
use self::bind::Binder;
use self::filter::{Filter, conjuncts};
use self::into::Transfers;
use self::plan::Plan;
use self::run::Record;
use self::subset::Shape;
use self::windows::Windows;
use super::PRECISION;
use super::limits::WRITTEN_WINDOWS;
use super::storage::{Snapshot, Writer};
use super::stream::{Answer, Row, paged};
use super::times::Times;
use super::write::Loader;
use crate::authority::Needs;
use crate::dialect::iotdb::{Expr, Select};
use crate::error::{Error, Result};
use crate::value::{Clock, DataType, Field, Header, Value};

pub fn describe(snapshot: &Snapshot, select: &Select, clock: &Clock) -> Result<Header> {
    let shape = subset::shape(select)?;
    Ok(match select {
        Select { last: true, .. } => last::header(),
        Select { into, .. } if !into.is_empty() => into::header(select),
        _ => header(&Plan::new(snapshot, select, clock)?, select, &shape),
    })
}

/// Plans a query without `INTO`. No point is read until the rows are.
pub fn run(snapshot: Arc<Snapshot>, select: &Select, clock: &Clock) -> Result<Answer> {
    let shape = subset::shape(select)?;
    if select.last {
        let rows = paged(last::rows(snapshot, select, shape.order, clock)?, &select.rows)?;
        return Ok(Answer { header: last::header(), rows });
    }
    let windows = windows(&shape, clock)?;
    let plan = Plan::new(&snapshot, select, clock)?;
    let header = header(&plan, select, &shape);
    let devices: Vec<_> =
        plan.parts.iter().map(|part| part.device.as_ref().map(ToString::to_string)).collect();
    let (timed, width, leading) =
        (header.timed, header.fields.len(), header.fields.len() - plan.columns.len());
    let row = move |Record { part, time, cells }| -> Row {
        let mut row = Vec::with_capacity(width);
        row.extend(timed.then_some(Value::Int64(time)));
        row.extend(devices.get(part).cloned().flatten().map(Value::from));
        row.resize(width, Value::Null);
        for (column, value) in cells {
            if let Some(cell) = row.get_mut(leading + column) {
                *cell = value;
            }
        }
        row
    };
    let records = paged(run::records(snapshot, plan.parts, &shape, windows), &select.rows)?;
    Ok(Answer { header, rows: Box::new(records.map(move |record| record.map(&row))) })
}

/// Runs a `SELECT INTO`. `snapshot` is what `writer` started from, so the query does not see its own writes.
pub fn run_into(
    snapshot: Arc<Snapshot>,
    writer: &mut Writer<'_>,
    select: &Select,
    needs: &Needs,
    clock: &Clock,
) -> Result<Answer> {
    let shape = subset::shape(select)?;
    let windows = windows(&shape, clock)?;
    let plan = Plan::new(&snapshot, select, clock)?;
    let count = windows.as_ref().map_or(0, |windows| windows.count().try_into().unwrap_or(usize::MAX));
    WRITTEN_WINDOWS.check(count.saturating_mul(plan.parts.len()), "Write a shorter time range at a time.")?;

    let mut loader = Loader::new(writer, clock);
    let transfers = Transfers::new(select, &plan, needs, &mut loader)?;
    let records = paged(run::records(snapshot, plan.parts, &shape, windows), &select.rows)?;
    Ok(Answer::stored(into::header(select), transfers.write(records, &mut loader)?))
}

/// The times that meet the condition of a `DELETE FROM`.
pub fn times_of(condition: Option<&Expr>, clock: &Clock) -> Result<Arc<Times>> {
    let plain = |expr: &Expr| !matches!(expr, Expr::Path(_) | Expr::Call(_));
    let filter = condition.into_iter().flat_map(Expr::walk).all(plain).then(|| time_filter(condition, clock));
    match filter.transpose()? {
        Some(filter) if filter.conditions.is_empty() => Ok(filter.times),
        _ => Err(Error::invalid("the condition of DELETE can only compare time with constants")),
    }
}

/// The filter for a condition that names no series.
fn time_filter(condition: Option<&Expr>, clock: &Clock) -> Result<Filter> {
    let mut binder = Binder::new(clock, false);
    let terms = conjuncts(condition).into_iter().map(|part| Ok(binder.bind(part, &[], Some("WHERE"))?.term));
    Ok(Filter::new(terms.collect::<Result<_>>()?, Times::all()))
}

fn windows(shape: &Shape<'_>, clock: &Clock) -> Result<Option<Windows>> {
    shape.windows.map(|windows| Windows::new(windows, shape.order.time_descending, clock)).transpose()
}

/// A query that matches no series has the time column alone, whatever its kind.
fn header(plan: &Plan, select: &Select, shape: &Shape<'_>) -> Header {
    let empty = plan.columns.is_empty();
    let timed = empty || !shape.aggregated || shape.windows.is_some();
    let device = (select.align_by_device && !empty).then(|| Field::new("Device", DataType::Text));
    let columns = plan.columns.iter().map(|column| Field::new(&column.name, column.data_type));
    let fields = timed.then(Field::time).into_iter().chain(device).chain(columns).collect();
    Header { fields, timed, precision: PRECISION }
}
