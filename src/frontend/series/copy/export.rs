//! `COPY … TO STDOUT`. The rows come from the same kind of result as those of a query, and get the
//! same checks.

use crate::budget;
use crate::budget::Reservation;
use std::ops::Range;
use std::sync::Arc;

use bytes::BytesMut;

use super::device::exported_columns;
use super::formats;
use crate::copy::RecordWriter;
use crate::dialect::copy::{CopyOptions, CopyTable};
use crate::dialect::iotdb::Analyzed;
use crate::error::{Error, Result};
use crate::frontend::series::action::{Action, Started};
use crate::frontend::series::executor::Executor;
use crate::frontend::series::result::ResultSet;
use crate::protocol::tag::server;
use crate::protocol::{body, framed, reply};
use crate::value::{Field, Header};

/// Exports a device, or the series of a pattern. Gives the number of rows.
pub async fn table(
    executor: &mut Executor,
    table: &CopyTable,
    options: CopyOptions,
    text: &Arc<str>,
) -> Result<u64> {
    let limits = executor.io.limits();
    let (query, _memory) = budget::compute(|| Analyzed::new(table.query()?, limits)).await?;
    let rows = start(executor, Action::Iotdb(query), text).await?;
    let columns = exported_columns(table, rows.header())?;
    send(executor, rows, columns, options).await
}

/// Exports the result of the statement at `query` in `text`. Gives the number of rows.
pub async fn query(
    executor: &mut Executor,
    query: Range<usize>,
    options: CopyOptions,
    text: &Arc<str>,
) -> Result<u64> {
    let (action, _memory) = read_query(executor, &query, text)
        .await
        .map_err(|error| executor.io.access().reject(text, error))?;
    let rows = start(executor, action, text).await?;
    let columns = rows.header().fields.iter().cloned().enumerate().collect();
    send(executor, rows, columns, options).await
}

/// The statement in `COPY (…)`, if it only reads.
pub async fn read_query(
    executor: &mut Executor,
    query: &Range<usize>,
    text: &str,
) -> Result<(Action, Reservation)> {
    let planned = executor
        .plan_inner(text.get(query.clone()).unwrap_or_default())
        .await;
    let limits = executor.io.limits();
    let action = planned.and_then(|(plan, memory)| Ok((plan.into_action(limits)?, memory)));
    let (action, memory) = action.map_err(|error| error.shifted(text, query.start))?;
    if action.only_reads() {
        Ok((action, memory))
    } else {
        Err(not_a_query())
    }
}

async fn start(executor: &mut Executor, action: Action, text: &Arc<str>) -> Result<ResultSet> {
    match Box::pin(executor.start(action, text)).await? {
        Started::Rows(rows) => Ok(rows),
        Started::Done(_) | Started::Queued | Started::Fetch(_) => Err(not_a_query()),
    }
}

/// `columns` are those of the file, each with its place in `rows`.
async fn send(
    executor: &mut Executor,
    mut rows: ResultSet,
    columns: Vec<(usize, Field)>,
    options: CopyOptions,
) -> Result<u64> {
    let (format, width, column_formats) = formats(options.format, columns.len());
    let (places, fields) = columns.into_iter().unzip();
    let header = Header {
        fields,
        ..rows.header().clone()
    };
    let settings = &executor.state.settings;
    let mut writer = RecordWriter::new(
        options,
        header,
        places,
        settings.zone().clone(),
        settings.time_format(),
    )?;
    let io = &mut executor.io;
    reply::message(
        io.output(),
        reply::CopyOutResponse::new(format, width, column_formats),
    );
    data(io.output(), |out| writer.start(out))?;
    let mut sent = 0;
    while rows.advance(io).await? {
        let _copy = Reservation::new(rows.block.bytes())?;
        let block = writer.arrange(&rows.block);
        let version = io.access().principal().version();
        while rows.row < block.rows {
            data(io.output(), |out| writer.row(out, &block, rows.row))?;
            rows.row += 1;
            sent += 1;
            if io.is_output_full() {
                ResultSet::flush(io).await?;
                // The client may have taken long to read.
                if !io.access().gateway().live.is_current(version) {
                    break;
                }
            }
        }
    }
    data(io.output(), |out| {
        writer.finish(out);
        Ok(())
    })?;
    reply::message(io.output(), reply::CopyDone::new());
    Ok(sent)
}

/// One CopyData, or none if `write` fails or has nothing to say. Drivers take each for one row.
#[inline]
fn data(out: &mut BytesMut, write: impl FnOnce(&mut BytesMut) -> Result<()>) -> Result<()> {
    let start = out.len();
    let outcome = framed(out, server::COPY_DATA, write);
    if outcome.is_err() || body(out.get(start..).unwrap_or_default()).is_empty() {
        out.truncate(start);
    }
    outcome
}

fn not_a_query() -> Error {
    Error::unsupported("COPY (…) TO takes a query that changes nothing")
}
