//! `COPY … FROM STDIN`: takes the client's data as it comes, and hands it on in batches.

use crate::budget;
use crate::budget::Reservation;
use std::sync::Arc;

use bytes::BytesMut;

use super::device::{measurements, no_series};
use super::formats;
use super::store::{ImportProgress, store};
use crate::copy::{DeviceRows, FileLayout, Loader, RecordReader, Records};
use crate::dialect::copy::{ColumnRole, CopyColumn, CopyOptions, CopyTable, HeaderLine};
use crate::dialect::iotdb::{Analyzed, import_needs};
use crate::error::{Error, Result, SqlState};
use crate::frontend::errors::unexpected_during_copy;
use crate::frontend::series::client_io::ClientIo;
use crate::frontend::series::executor::Executor;
use crate::protocol::tag::client;
use crate::protocol::{reply, request};
use crate::value::Precision;

/// What the reader takes for each byte of a record that it has yet to finish.
const BUFFER_COPIES: usize = 4;

/// Gives the number of rows, once all are stored.
pub async fn run(
    executor: &mut Executor,
    mut table: CopyTable,
    options: &CopyOptions,
    text: &Arc<str>,
) -> Result<u64> {
    let layout = prepare(executor, &mut table, options, text).await?;
    let loader = layout
        .filter(|_| options.header == HeaderLine::Absent)
        .map(|layout| new_loader(executor, layout));
    let (format, width, column_formats) = formats(options.format, table.columns.len());
    reply::message(
        executor.io.output(),
        reply::CopyInResponse::new(format, width, column_formats),
    );
    executor.io.flush_running().await?;
    let mut progress = ImportProgress::default();
    let read = read_rows(executor, &table, options, loader, &mut progress, text).await;
    progress.finish(read).await
}

/// Refuses what the statement alone gets wrong, before the client sends anything. Gives the layout,
/// unless only the file's header can tell it.
pub async fn prepare(
    executor: &mut Executor,
    table: &mut CopyTable,
    options: &CopyOptions,
    text: &str,
) -> Result<Option<FileLayout>> {
    executor.state.check_writable("COPY FROM")?;
    executor.io.access().session().note_statement(text);
    budget::offload().await;
    if table.columns.is_empty() {
        if options.header != HeaderLine::Absent {
            return Ok(None);
        }
        table.columns = device_columns(executor, table, text).await?;
    }
    let layout = FileLayout::new(table.clone(), options, executor.io.limits())?;
    check_layout(executor, &layout, text)
        .await
        .map(|()| Some(layout))
}

/// `loader` is `None` until the header has been read.
async fn read_rows(
    executor: &mut Executor,
    table: &CopyTable,
    options: &CopyOptions,
    mut loader: Option<Loader>,
    progress: &mut ImportProgress,
    text: &str,
) -> Result<()> {
    let mut reader = RecordReader::new(options, executor.io.limits().statement_bytes);
    let mut records = Records::default();
    // The reader's buffer and the batch keep the size that they have once had.
    let mut memory = Reservation::default();
    let mut unread_bytes = 0;
    let mut ended = false;
    while !ended {
        match copy_data(&mut executor.io).await? {
            Some(bytes) => {
                unread_bytes += bytes.len();
                memory
                    .resize((memory.bytes()).max(BUFFER_COPIES * unread_bytes + records.bytes()))?;
                budget::pace(bytes.len()).await;
                reader.feed(&bytes);
            }
            None => {
                reader.finish();
                ended = true;
            }
        }
        while reader.next(&mut records)? {
            unread_bytes = 0;
            let Some(loader) = &mut loader else {
                let layout = FileLayout::with_header(
                    table.clone(),
                    &records,
                    options,
                    executor.io.limits(),
                )?;
                check_layout(executor, &layout, text).await?;
                loader = Some(new_loader(executor, layout));
                records.clear();
                continue;
            };
            loader.layout.check_last(&records)?;
            if records.is_full() {
                store(executor, loader, &records, progress, text).await?;
                records.clear();
            }
        }
    }
    match &mut loader {
        Some(loader) if !records.is_empty() => {
            store(executor, loader, &records, progress, text).await
        }
        _ => Ok(()),
    }
}

fn new_loader(executor: &Executor, layout: FileLayout) -> Loader {
    Loader::new(
        layout,
        executor.context().clock(Precision::default()),
        executor.state.settings.time_format(),
    )
}

/// Checks the series that are known before any row is.
async fn check_layout(executor: &mut Executor, layout: &FileLayout, text: &str) -> Result<()> {
    let parts = layout.parts(&Records::default())?;
    let _memory = Reservation::new(parts.iter().map(DeviceRows::series_bytes).sum())?;
    let series = parts.iter().map(DeviceRows::series);
    let series = series.collect::<Result<Vec<_>>>()?;
    executor
        .io
        .access_mut()
        .require(&import_needs(series.concat()), text)
        .await
}

/// The columns that an export of the device has.
async fn device_columns(
    executor: &mut Executor,
    table: &CopyTable,
    text: &str,
) -> Result<Vec<CopyColumn>> {
    let hint = "Name the columns in the statement, or in the file with the option HEADER.";
    if table.path.has_wildcard() {
        return Err(
            Error::invalid("an import into a pattern needs the names of its columns")
                .with_hint(hint),
        );
    }
    executor
        .io
        .access_mut()
        .require(&import_needs(table.series()?), text)
        .await?;
    let query = Analyzed::new(table.query()?, executor.io.limits())?;
    let header = executor.describe(query, text).await?.unwrap_or_default();
    let series = measurements(&header);
    if series.is_empty() {
        return Err(no_series(&table.path).with_hint(hint));
    }
    let roles = [ColumnRole::Time].into_iter().chain(
        series
            .into_iter()
            .map(|(name, ..)| ColumnRole::Series(None, name)),
    );
    Ok(roles
        .map(|role| CopyColumn {
            role,
            data_type: None,
        })
        .collect())
}

/// The client's next bytes, or `None` when it has sent all.
async fn copy_data(io: &mut ClientIo) -> Result<Option<BytesMut>> {
    loop {
        let Some(frame) = io.next_frame()? else {
            io.wait_for_copy_data().await?;
            continue;
        };
        return match frame.tag {
            client::COPY_DATA => frame.into_body().map(Some),
            client::COPY_DONE => Ok(None),
            client::COPY_FAIL => {
                let message = format!(
                    "COPY from stdin failed: {}",
                    request::query(&frame.into_body()?)?
                );
                Err(Error::new(SqlState::Cancelled, message))
            }
            // Drivers send these after every Execute, before they know that it was a COPY.
            client::FLUSH | client::SYNC => continue,
            client::TERMINATE => Err(Error::new(
                SqlState::ClientLost,
                "the client went away during COPY",
            )),
            tag => Err(unexpected_during_copy(tag)),
        };
    }
}
