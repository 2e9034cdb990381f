//! `SELECT`.
//!
//! `subset` validates the statement, and `plan` turns it into columns and terms, using `expand` and
//! `bind`. `run` then pulls rows through `scan`, and through `group` if there are aggregates.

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
pub mod time_condition;
mod windows;

use std::sync::Arc;

pub use self::aggregate::AggregateFunction;
use self::into::Transfers;
use self::plan::QueryPlan;
use self::run::ResultRow;
use self::subset::QueryKind;
use self::time_condition::time_filter;
use self::windows::WindowGrid;
use super::PRECISION;
use super::limits::WRITTEN_WINDOWS;
use super::storage::{StorageSnapshot, StorageWriter};
use super::stream::{LazyResult, ValueRow, paged};
use super::write::PointBuffer;
use crate::authority::Needs;
use crate::dialect::iotdb::Select;
use crate::error::Result;
use crate::value::{Clock, DataType, Field, Header, Value};

pub fn describe(snapshot: &StorageSnapshot, select: &Select, clock: &Clock) -> Result<Header> {
    let shape = subset::query_kind(select)?;
    Ok(match select {
        Select { last: true, .. } => last::header(),
        Select { into, .. } if !into.is_empty() => into::header(select),
        _ => header(&QueryPlan::new(snapshot, select, clock)?, select, &shape),
    })
}

/// Plans a query without `INTO`. No point is read until the rows are.
pub fn run(snapshot: Arc<StorageSnapshot>, select: &Select, clock: &Clock) -> Result<LazyResult> {
    let shape = subset::query_kind(select)?;
    if select.last {
        let rows = paged(
            last::rows(snapshot, select, shape.order, clock)?,
            &select.rows,
        )?;
        return Ok(LazyResult {
            header: last::header(),
            rows,
        });
    }
    let windows = windows(&shape, clock)?;
    let plan = QueryPlan::new(&snapshot, select, clock)?;
    let header = header(&plan, select, &shape);
    let devices: Vec<_> = plan
        .parts
        .iter()
        .map(|part| part.device.as_ref().map(ToString::to_string))
        .collect();
    let timed = header.timed;
    let width = header.fields.len();
    let leading = header.fields.len() - plan.columns.len();
    let row = move |ResultRow { part, time, cells }| -> ValueRow {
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
    let records = paged(
        run::records(snapshot, plan.parts, &shape, windows),
        &select.rows,
    )?;
    Ok(LazyResult {
        header,
        rows: Box::new(records.map(move |record| record.map(&row))),
    })
}

/// Runs a `SELECT INTO`. `snapshot` is what `writer` started from, so the query does not see its
/// own writes.
pub fn run_into(
    snapshot: Arc<StorageSnapshot>,
    writer: &mut StorageWriter<'_>,
    select: &Select,
    needs: &Needs,
    clock: &Clock,
) -> Result<LazyResult> {
    let shape = subset::query_kind(select)?;
    let windows = windows(&shape, clock)?;
    let plan = QueryPlan::new(&snapshot, select, clock)?;
    let count = windows.as_ref().map_or(0, |windows| {
        windows.count().try_into().unwrap_or(usize::MAX)
    });
    WRITTEN_WINDOWS.check(
        count.saturating_mul(plan.parts.len()),
        "Write a shorter time range at a time.",
    )?;

    let mut loader = PointBuffer::new(writer, clock);
    let transfers = Transfers::new(select, &plan, needs, &mut loader)?;
    let records = paged(
        run::records(snapshot, plan.parts, &shape, windows),
        &select.rows,
    )?;
    Ok(LazyResult::stored(
        into::header(select),
        transfers.write(records, &mut loader)?,
    ))
}

fn windows(shape: &QueryKind<'_>, clock: &Clock) -> Result<Option<WindowGrid>> {
    shape
        .windows
        .map(|windows| WindowGrid::new(windows, shape.order.time_descending, clock))
        .transpose()
}

/// A query that matches no series has the time column alone, whatever its kind.
fn header(plan: &QueryPlan, select: &Select, shape: &QueryKind<'_>) -> Header {
    let empty = plan.columns.is_empty();
    let timed = empty || !shape.aggregated || shape.windows.is_some();
    let device = (select.align_by_device && !empty).then(|| Field::new("Device", DataType::Text));
    let columns = plan
        .columns
        .iter()
        .map(|column| Field::new(&column.name, column.data_type));
    let fields = timed
        .then(Field::time)
        .into_iter()
        .chain(device)
        .chain(columns)
        .collect();
    Header {
        fields,
        timed,
        precision: PRECISION,
    }
}
