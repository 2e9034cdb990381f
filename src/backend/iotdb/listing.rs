//! The gateway's own statements to IoTDB, such as listings, whose results are read as text.

use std::borrow::Cow;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::connection::Connection;
use super::rpc;
use super::status::{Status, forgotten};
use super::thrift::malformed;
use super::tsblock::BlockLayout;
use crate::budget;
use crate::dialect::iotdb;
use crate::dialect::iotdb::{Show, Statement};
use crate::error::{Error, Result};
use crate::path::Pattern;
use crate::value::{Clock, Value};

const ROWS_PER_FETCH: i32 = 4096;

/// Like [`each`], but renders the statement from a [`Show`].
pub async fn show<const N: usize>(
    connection: &mut Connection,
    show: Show,
    columns: [&str; N],
    visit: impl FnMut([&str; N]) -> Result<()>,
) -> Result<()> {
    let clock = Clock {
        zone: TimeZone::UTC,
        now: Timestamp::now(),
        precision: connection.properties.precision,
    };
    each(
        connection,
        &iotdb::render(&Statement::Show(show), &clock)?,
        columns,
        visit,
    )
    .await
}

/// Runs a statement that gives no rows.
pub async fn run(connection: &mut Connection, statement: &Statement, clock: &Clock) -> Result<()> {
    attempt(connection, statement, clock)
        .await?
        .map_err(|failure| connection.refusal(failure))
}

/// Like [`run`], but returns the server's status, for a caller that tells failures apart.
pub async fn attempt(
    connection: &mut Connection,
    statement: &Statement,
    clock: &Clock,
) -> Result<Status> {
    connection.prepare(None).await?;
    connection.queue_statement(&iotdb::render(statement, clock)?, ROWS_PER_FETCH);
    Ok(connection.reply(rpc::read_executed).await?.0)
}

/// Runs `statement`, and gives `visit` the named `columns` of each row. A null is the empty text.
/// `|` separates the names that a column has in different versions.
pub async fn each<const N: usize>(
    connection: &mut Connection,
    statement: &str,
    columns: [&str; N],
    mut visit: impl FnMut([&str; N]) -> Result<()>,
) -> Result<()> {
    connection.prepare(None).await?;
    connection.queue_statement(statement, ROWS_PER_FETCH);
    let (status, executed) = connection.reply(rpc::read_executed).await?;
    status.map_err(|failure| connection.refusal(failure))?;
    let Some(found) = executed.columns else {
        return Ok(());
    };
    let layout = BlockLayout::new(
        found,
        connection.properties.precision,
        connection.frame_bytes,
    )?;
    let mut places = [0; N];
    for (place, name) in places.iter_mut().zip(columns) {
        let position =
            layout.header.fields.iter().position(|field| {
                (name.split('|')).any(|name| field.name.eq_ignore_ascii_case(name))
            });
        *place =
            position.ok_or_else(|| malformed(format_args!("a listing has no column {name}")))?;
    }
    let mut batch = executed.batch;
    loop {
        for block in &batch.blocks {
            budget::pace(block.len()).await;
            let (block, _memory) = budget::measure(|| layout.decode(block))?;
            for row in 0..block.rows {
                budget::checkpoint()?;
                let cells = places.map(|place| {
                    match block.columns.get(place).map(|column| column.get(row)) {
                        Some(Value::Bytes(Cow::Borrowed(bytes))) => String::from_utf8_lossy(bytes),
                        Some(Value::Boolean(value)) => value.to_string().into(),
                        _ => Cow::Borrowed(""),
                    }
                });
                visit(cells.each_ref().map(|cell| &**cell))?;
            }
        }
        if !batch.more {
            return Ok(());
        }
        connection.queue(|out, session| rpc::fetch(out, session, executed.query, ROWS_PER_FETCH));
        let (status, fetched) = connection.reply(rpc::read_fetched).await?;
        status.map_err(|failure| connection.refusal(failure))?;
        batch = fetched.ok_or_else(forgotten)?;
    }
}

/// Parses a path from a listing. An unparsable path is an error and is not skipped, since it might
/// be the one that matters.
pub fn path(text: &str) -> Result<Pattern> {
    let path = text
        .parse::<Pattern>()
        .ok()
        .filter(|path| !path.has_wildcard());
    path.ok_or_else(|| Error::unsupported("IoTDB has a path here that no statement could name"))
}

/// Quotes `text` as a string literal of IoTDB's SQL.
pub fn string(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}
