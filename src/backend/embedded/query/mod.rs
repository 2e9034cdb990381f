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
mod spool;
mod subset;
mod term;
pub mod time_condition;
mod windows;

use std::path::Path;
use std::sync::Arc;

pub use self::aggregate::AggregateFunction;
pub use self::into::Transfers;
use self::plan::QueryPlan;
use self::run::ResultRow;
use self::subset::QueryKind;
use self::time_condition::time_filter;
use self::windows::WindowGrid;
use super::PRECISION;
use super::limits::WRITTEN_WINDOWS;
use super::storage::StorageSnapshot;
use super::stream::{LazyResult, ValueRow, paged};
use crate::authority::Needs;
use crate::dialect::iotdb::Select;
use crate::error::Result;
use crate::value::{Clock, DataType, Field, Header, Value};

pub fn describe(snapshot: &StorageSnapshot, select: &Select, clock: &Clock) -> Result<Header> {
    let kind = subset::query_kind(select)?;
    Ok(match select {
        Select { last: true, .. } => last::header(),
        Select { into, .. } if !into.is_empty() => into::header(select),
        _ => header(&QueryPlan::new(snapshot, select, clock)?, select, &kind),
    })
}

/// Plans a query without `INTO`. No point is read until the rows are.
pub fn run(snapshot: Arc<StorageSnapshot>, select: &Select, clock: &Clock) -> Result<LazyResult> {
    let kind = subset::query_kind(select)?;
    if select.last {
        let rows = paged(
            last::rows(snapshot, select, kind.order, clock)?,
            &select.rows,
        )?;
        return Ok(LazyResult {
            header: last::header(),
            rows,
        });
    }
    let windows = windows(&kind, clock)?;
    let plan = QueryPlan::new(&snapshot, select, clock)?;
    let header = header(&plan, select, &kind);
    let devices: Vec<_> = plan
        .parts
        .iter()
        .map(|part| part.device.as_ref().map(ToString::to_string))
        .collect();
    let timed = header.timed;
    let width = header.fields.len();
    let leading = header.fields.len() - plan.columns.len();
    let row = move |ResultRow {
                        part, time, cells, ..
                    }|
          -> ValueRow {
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
        run::records(snapshot, plan.parts, &kind, windows),
        &select.rows,
    )?;
    Ok(LazyResult {
        header,
        rows: Box::new(records.map(move |record| record.map(&row))),
    })
}

/// Runs the query of a `SELECT INTO`, and gives its rows, ready to be written. If they are many,
/// they wait in a file in `folder`.
pub fn read_into(
    snapshot: Arc<StorageSnapshot>,
    select: &Select,
    needs: &Needs,
    clock: &Clock,
    folder: &Path,
) -> Result<Transfers> {
    let kind = subset::query_kind(select)?;
    let windows = windows(&kind, clock)?;
    let plan = QueryPlan::new(&snapshot, select, clock)?;
    let count = windows.as_ref().map_or(0, |windows| {
        windows.count().try_into().unwrap_or(usize::MAX)
    });
    WRITTEN_WINDOWS.check(
        count.saturating_mul(plan.parts.len()),
        "Write a shorter time range at a time.",
    )?;

    Transfers::gather(select, plan, needs, &snapshot, folder, |plan| {
        let records = run::records(snapshot.clone(), plan.parts, &kind, windows);
        paged(records, &select.rows)
    })
}

fn windows(kind: &QueryKind<'_>, clock: &Clock) -> Result<Option<WindowGrid>> {
    kind.windows
        .map(|windows| WindowGrid::new(windows, kind.order.time_descending, clock))
        .transpose()
}

/// A query that matches no series has the time column alone, whatever its kind.
fn header(plan: &QueryPlan, select: &Select, kind: &QueryKind<'_>) -> Header {
    let empty = plan.columns.is_empty();
    let timed = empty || !kind.aggregated || kind.windows.is_some();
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
