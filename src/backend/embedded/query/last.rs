//! `SELECT LAST`: the latest point of each series.

use std::sync::Arc;

use foldhash::HashSet;

use super::expand::{Expander, Missing, Operand};
use super::scan::{Scan, ScanContext};
use super::subset::Order;
use super::time_filter;
use crate::backend::embedded::storage::StorageSnapshot;
use crate::backend::embedded::stream::{Lazy, ValueRow, text};
use crate::backend::embedded::{PRECISION, now};
use crate::dialect::iotdb::Select;
use crate::error::Result;
use crate::value::{Clock, DataType, Field, Header, Value};

pub fn header() -> Header {
    let texts = ["Timeseries", "Value", "DataType"].map(|name| Field::new(name, DataType::Text));
    Header {
        fields: [Field::time()].into_iter().chain(texts).collect(),
        timed: true,
        precision: PRECISION,
    }
}

pub fn rows(
    snapshot: Arc<StorageSnapshot>,
    select: &Select,
    order: Order,
    clock: &Clock,
) -> Result<Lazy<ValueRow>> {
    let mut series = series(&snapshot, select, clock)?;
    if order.path_descending {
        series.reverse();
    }
    let filter = time_filter(select.filter.as_ref(), clock)?;
    let reading = ScanContext {
        snapshot,
        descending: true,
        width: usize::MAX,
    };
    let latest = move |operand: &Operand| -> Result<Option<(i64, Value<'static>)>> {
        let mut scan = Scan::new(&reading, &[operand.source], &filter);
        Ok(scan
            .advance()?
            .and_then(|_| Some((scan.row().time, scan.row().values.first()?.clone()))))
    };
    if order.time_first {
        let timed = series
            .into_iter()
            .map(|operand| Ok((latest(&operand)?.map(|(time, _)| time), operand)));
        let mut timed = timed.collect::<Result<Vec<_>>>()?;
        timed.sort_by_key(|(time, _)| {
            time.map(|time| if order.time_descending { !time } else { time })
        });
        series = timed.into_iter().map(|(_, operand)| operand).collect();
    }
    Ok(Box::new(series.into_iter().filter_map(move |operand| {
        let Operand {
            device,
            own_name,
            source,
            ..
        } = &operand;
        let row = |(time, value)| {
            vec![
                Value::Int64(time),
                text(format_args!("{device}.{own_name}")),
                spelt(value),
                text(source.data_type),
            ]
        };
        latest(&operand).transpose().map(|point| point.map(row))
    })))
}

/// Each selected series once, in the order of their paths.
fn series(snapshot: &StorageSnapshot, select: &Select, clock: &Clock) -> Result<Vec<Operand>> {
    let mut expander = Expander::new(snapshot, &select.from, now(clock));
    let mut series = Vec::<Operand>::new();
    let mut seen = HashSet::default();
    for item in &select.items {
        expander.combine(&item.expr, Missing::Dropped, |operands| {
            series.extend(
                operands
                    .iter()
                    .flatten()
                    .copied()
                    .filter(|operand| seen.insert(operand.source))
                    .cloned(),
            );
            Ok(())
        })?;
    }
    series.sort_by(|left, right| left.names().cmp(right.names()));
    Ok(series)
}

/// A value as text, as IoTDB writes it.
fn spelt(value: Value<'static>) -> Value<'static> {
    match value {
        Value::Boolean(value) => text(value),
        Value::Int32(value) => text(value),
        Value::Int64(value) => text(value),
        Value::Float(value) => java(value.into(), format!("{value}"), format!("{value:E}")).into(),
        Value::Double(value) => java(value, format!("{value}"), format!("{value:E}")).into(),
        Value::Null | Value::Bytes(_) => value,
    }
}

/// Chooses the plain or the scientific form as Java does. Both have a fraction: `8.0`, `1.0E7`.
fn java(value: f64, plain: String, scientific: String) -> String {
    match value.abs() {
        size if !size.is_finite() => plain.replace("inf", "Infinity"),
        0.0 | 1e-3..1e7 if plain.contains('.') => plain,
        0.0 | 1e-3..1e7 => plain + ".0",
        _ if scientific.contains('.') => scientific,
        _ => scientific.replace('E', ".0E"),
    }
}
