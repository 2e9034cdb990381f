//! `COPY … FROM STDIN`: takes the client's data as it comes, and hands it on in batches.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep, sleep_until};

use super::announce;
use super::export::{measurements, no_series};
use super::store::Progress;
use crate::copy::{Layout, Loader, Reader, Records};
use crate::dialect::copy::{Column, HeaderLine, Options, Role, Table};
use crate::dialect::iotdb::{Analyzed, import_needs};
use crate::error::{Error, Result, SqlState};
use crate::frontend::series::Session;
use crate::gateway::Signal;
use crate::protocol::request;
use crate::value::Precision;

impl Session {
    /// Gives the number of rows, once all are stored.
    pub(super) async fn import(
        &mut self,
        mut table: Table,
        options: &Options,
        text: &Arc<str>,
    ) -> Result<u64> {
        let layout = self.prepare_import(&mut table, options, text).await?;
        let loader =
            layout.filter(|_| options.header == HeaderLine::Absent).map(|layout| self.loader(layout));
        announce(&mut self.client.wire.output, b'G', options.format, table.columns.len());
        self.flush_running().await?;
        let mut progress = Progress::default();
        let read = self.read_rows(&table, options, loader, &mut progress, text).await;
        progress.finish(read).await
    }

    /// Refuses what the statement alone gets wrong, before the client sends anything. Gives the layout, unless
    /// only the file's header can tell it.
    pub(super) async fn prepare_import(
        &mut self,
        table: &mut Table,
        options: &Options,
        text: &str,
    ) -> Result<Option<Layout>> {
        self.check_writable("COPY FROM")?;
        if table.columns.is_empty() {
            if options.header != HeaderLine::Absent {
                return Ok(None);
            }
            table.columns = self.device_columns(table, text).await?;
        }
        let layout = Layout::new(table.clone(), options, self.limits())?;
        self.check_layout(&layout, text).await.map(|()| Some(layout))
    }

    /// `loader` is `None` until the header has been read.
    async fn read_rows(
        &mut self,
        table: &Table,
        options: &Options,
        mut loader: Option<Loader>,
        progress: &mut Progress,
        text: &str,
    ) -> Result<()> {
        let (mut reader, mut records) =
            (Reader::new(options, self.limits().statement_bytes), Records::default());
        let mut ended = false;
        while !ended {
            match self.copy_data().await? {
                Some(bytes) => reader.feed(&bytes),
                None => {
                    reader.finish();
                    ended = true;
                }
            }
            while reader.next(&mut records)? {
                let Some(loader) = &mut loader else {
                    let layout = Layout::with_header(table.clone(), &records, options, self.limits())?;
                    self.check_layout(&layout, text).await?;
                    loader = Some(self.loader(layout));
                    records.clear();
                    continue;
                };
                loader.layout.check_last(&records)?;
                if records.is_full() {
                    self.store(loader, &records, progress, text).await?;
                    records.clear();
                }
            }
        }
        match &mut loader {
            Some(loader) if !records.is_empty() => self.store(loader, &records, progress, text).await,
            _ => Ok(()),
        }
    }

    fn loader(&self, layout: Layout) -> Loader {
        Loader::new(layout, self.context().clock(Precision::default()), self.settings.time_format())
    }

    /// Checks the series that are known before any row is.
    async fn check_layout(&mut self, layout: &Layout, text: &str) -> Result<()> {
        let series = layout
            .parts(&Records::default())?
            .iter()
            .map(|part| part.series())
            .collect::<Result<Vec<_>>>()?;
        self.client.access.require(&import_needs(series.concat()), text).await
    }

    /// The columns that an export of the device has.
    async fn device_columns(&mut self, table: &Table, text: &str) -> Result<Vec<Column>> {
        let hint = "Name the columns in the statement, or in the file with the option HEADER.";
        if table.path.has_wildcard() {
            return Err(
                Error::invalid("an import into a pattern needs the names of its columns").with_hint(hint)
            );
        }
        self.client.access.require(&import_needs(table.series()?), text).await?;
        let query = Analyzed::new(table.query()?, self.limits())?;
        let permit = self.client.access.authorize_quietly(query.into(), text).await?;
        let (backend, context) = (self.backend.clone(), self.context());
        let header = self.interruptible(backend.describe(permit, &context)).await?.unwrap_or_default();
        let series = measurements(&header);
        if series.is_empty() {
            return Err(no_series(&table.path).with_hint(hint));
        }
        let roles =
            [Role::Time].into_iter().chain(series.into_iter().map(|(name, ..)| Role::Series(None, name)));
        Ok(roles.map(|role| Column { role, data_type: None }).collect())
    }

    /// The client's next bytes, or `None` when it has sent all.
    async fn copy_data(&mut self) -> Result<Option<Bytes>> {
        loop {
            let Some(frame) = self.client.wire.input.next_frame()? else {
                self.wait_for_data().await?;
                continue;
            };
            return match frame.tag {
                b'd' => frame.body.map(Some),
                b'c' => Ok(None),
                b'f' => {
                    let message = format!("COPY from stdin failed: {}", request::query(&frame.body?)?);
                    Err(Error::new(SqlState::Cancelled, message))
                }
                // Drivers send these after every Execute, before they know that it was a COPY.
                b'H' | b'S' => continue,
                b'X' => Err(Error::new(SqlState::ClientLost, "the client went away during COPY")),
                tag => Err(Error::protocol(format!("unexpected message type {tag} during COPY from stdin"))),
            };
        }
    }

    async fn wait_for_data(&mut self) -> Result<()> {
        let (idle_ms, deadline) =
            (self.limits().idle_timeout_ms, self.deadline.map(|(deadline, _)| deadline));
        tokio::select! {
            biased;
            signal = self.client.ticket.signal(&[Signal::Dropped, Signal::Cancel]) => return Err(signal.error()),
            () = async { sleep_until(deadline.unwrap_or_else(Instant::now)).await }, if deadline.is_some() => {}
            filled = self.client.wire.fill() => return filled,
            () = async { sleep(Duration::from_millis(idle_ms)).await }, if idle_ms > 0 => {
                let message = format!("terminating connection after {idle_ms} ms idle in COPY (setting limits.idle_timeout_ms)");
                return Err(Error::new(SqlState::IdleTimeout, message));
            }
        }
        // The statement's time is up, which this reports.
        self.interruptible(std::future::pending()).await
    }
}
