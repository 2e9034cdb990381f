//! Running the parts of a plan, and putting their rows in order.

use crate::budget::Reservation;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use super::filter::Filter;
use super::group::Groups;
use super::plan::ScanPlan;
use super::scan::{Scan, ScanContext};
use super::subset::QueryKind;
use super::term::{Inputs, Term};
use super::windows::WindowGrid;
use crate::backend::embedded::limits::ROW_TEXT_BYTES;
use crate::backend::embedded::storage::StorageSnapshot;
use crate::backend::embedded::stream::{Lazy, lazy};
use crate::backend::embedded::times::Times;
use crate::error::Result;
use crate::value::Value;

/// A row of the result.
pub struct ResultRow {
    /// The position of its part in the plan.
    pub part: usize,
    pub time: i64,
    /// The columns that the part fills, each with its position.
    pub cells: Vec<(usize, Value<'static>)>,
    /// That of their text.
    pub _memory: Reservation,
}

/// The rows of `parts`, in the order that the query asks for.
pub fn records(
    snapshot: Arc<StorageSnapshot>,
    parts: Vec<ScanPlan>,
    kind: &QueryKind<'_>,
    windows: Option<WindowGrid>,
) -> Lazy<ResultRow> {
    let order = kind.order;
    let aggregated = kind.aggregated;
    let interleaved = order.time_first && parts.len() > 1;
    let widths = parts
        .iter()
        .map(|part| part.needed.sources.len() + part.needed.aggregates.len());
    let width = if interleaved {
        widths.sum()
    } else {
        widths.max().unwrap_or(0)
    };
    let reading = ScanContext {
        snapshot,
        descending: order.time_descending,
        width,
    };

    let mut parts: Vec<_> = parts.into_iter().enumerate().collect();
    if order.path_descending {
        parts.reverse();
    }
    let shared = reading.clone();
    let streams = parts
        .into_iter()
        .map(move |(position, part)| start(&shared, position, part, aggregated, windows.clone()));
    if interleaved {
        by_time(reading, streams.collect())
    } else {
        Box::new(streams.flatten())
    }
}

fn start(
    reading: &ScanContext,
    position: usize,
    part: ScanPlan,
    aggregated: bool,
    windows: Option<WindowGrid>,
) -> Lazy<ResultRow> {
    let ScanPlan {
        needed,
        outputs,
        filter,
        having,
        ..
    } = part;
    let filter = Filter::new(
        filter,
        windows.as_ref().map_or_else(Times::all, WindowGrid::times),
    );
    if !aggregated {
        let mut scan = Scan::new(reading, &needed.sources, &filter);
        return lazy(move || {
            scan.advance()?
                .map(|_| record(position, &outputs, scan.row()))
                .transpose()
        });
    }
    let mut groups = Groups::new(reading, needed, &filter, windows);
    lazy(move || {
        while let Some((time, values)) = groups.next()? {
            let row = Inputs { time, values };
            if row.meets(&having) {
                return record(position, &outputs, row).map(Some);
            }
        }
        Ok(None)
    })
}

fn record(part: usize, outputs: &[(usize, Term)], row: Inputs<'_>) -> Result<ResultRow> {
    let mut cells = Vec::with_capacity(outputs.len());
    let mut bytes = 0;
    let mut memory = Reservation::default();
    for (column, term) in outputs {
        let value = term.value(row);
        if value.text_len() > 0 {
            bytes += value.text_len();
            ROW_TEXT_BYTES.check(bytes, "Select fewer TEXT columns.")?;
            memory.resize(bytes)?;
        }
        cells.push((*column, value.into_owned()));
    }
    Ok(ResultRow {
        part,
        time: row.time,
        cells,
        _memory: memory,
    })
}

/// Merges streams that are each in order of time. Rows of one time keep the order of their streams.
fn by_time(reading: ScanContext, streams: Vec<Lazy<ResultRow>>) -> Lazy<ResultRow> {
    let mut spent: Vec<usize> = (0..streams.len()).collect();
    let mut streams: Vec<(Lazy<ResultRow>, Option<ResultRow>)> =
        streams.into_iter().map(|stream| (stream, None)).collect();
    let mut waiting = BinaryHeap::new();
    lazy(move || {
        for at in spent.drain(..) {
            let Some((stream, head)) = streams.get_mut(at) else {
                continue;
            };
            *head = stream.next().transpose()?;
            waiting.extend(
                head.as_ref()
                    .map(|head| Reverse((reading.rank(head.time), at))),
            );
        }
        let Some(Reverse((_, at))) = waiting.pop() else {
            return Ok(None);
        };
        spent.push(at);
        Ok(streams.get_mut(at).and_then(|(_, head)| head.take()))
    })
}
