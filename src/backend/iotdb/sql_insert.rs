//! Stores the points of a series that no tablet can name, such as `7d`.
//!
//! IoTDB's SQL reads that word as a name, but its other calls read it as a Java number and refuse
//! it. In back quotes it would be another series.

use std::sync::Arc;

use super::connection::Connection;
use super::listing;
use super::points::Points;
use super::schema::Lookup;
use super::status::Status;
use crate::dialect::iotdb::{Insert, Measurement, Statement};
use crate::error::{Error, Result};
use crate::path::{Name, Pattern};
use crate::value::{Clock, DataType, Literal, Value};

/// Limits a statement's size, since IoTDB holds its whole syntax tree in memory.
const ROWS_PER_STATEMENT: usize = 1000;

pub fn is_needed_for(name: &Name) -> bool {
    let spelling = name.as_str();
    spelling.starts_with(|c: char| c.is_ascii_digit())
        && Name::new(spelling).is_ok_and(|name| name.is_quoted())
}

/// Like a tablet, this creates the series with the type of `points` if it does not exist, and can
/// be repeated.
pub async fn store(
    connection: &mut Connection,
    lookup: &mut Lookup<'_>,
    (device, aligned): (&Pattern, bool),
    points: &Points,
    clock: &Clock,
) -> Result<Status> {
    if lookup
        .device(connection, device, &[&points.name])
        .await?
        .get(&points.name)
        .is_none()
    {
        // Left to itself IoTDB would guess the type, and 1.2 would round the values to FLOAT.
        let measurements = vec![Measurement::plain(points.name.clone(), points.data_type)];
        let create = match lookup.templates(connection).await?.above(device.nodes()) {
            Some(template) => Statement::ExtendTemplate {
                name: template.name.clone(),
                measurements,
            },
            None => Statement::CreateSeries {
                device: device.clone(),
                aligned,
                measurements,
            },
        };
        match listing::attempt(connection, &create, clock).await? {
            Err(failure) if !failure.is_series_there() => return Ok(Err(failure)),
            _ => {}
        }
    }
    let measurements = Arc::from([points.name.clone()]);
    for (start, times) in (0..)
        .step_by(ROWS_PER_STATEMENT)
        .zip(points.times.chunks(ROWS_PER_STATEMENT))
    {
        let cells = (start..start + times.len())
            .map(|row| literal(&points.values.get(row), points.data_type));
        let insert = Insert {
            device: device.clone(),
            aligned,
            measurements: Arc::clone(&measurements),
            times: times.iter().copied().map(Literal::Integer).collect(),
            cells: cells.collect::<Result<_>>()?,
        };
        if let Err(failure) =
            listing::attempt(connection, &Statement::Insert(insert), clock).await?
        {
            return Ok(Err(failure));
        }
    }
    Ok(Ok(()))
}

/// The constant that IoTDB reads as `value` for a series of `data_type`.
fn literal(value: &Value<'_>, data_type: DataType) -> Result<Literal> {
    Ok(match (value, data_type) {
        (Value::Null, _) => Literal::Null,
        (Value::Boolean(value), _) => Literal::Boolean(*value),
        (Value::Int32(date), DataType::Date) => Literal::Text(
            format!(
                "{:04}-{:02}-{:02}",
                date / 10_000,
                date / 100 % 100,
                date % 100
            )
            .into(),
        ),
        (Value::Int32(value), _) => Literal::Integer((*value).into()),
        (Value::Int64(value), _) => Literal::Integer(*value),
        (Value::Float(value), _) => Literal::Float(*value),
        (Value::Double(value), _) => Literal::Double(*value),
        (Value::Bytes(bytes), DataType::Blob) => Literal::Bytes(bytes.as_ref().into()),
        (Value::Bytes(bytes), _) => Literal::Text(
            str::from_utf8(bytes)
                .map_err(|_| Error::internal("a text is not UTF-8"))?
                .into(),
        ),
    })
}
