//! `COPY … TO STDOUT`. The rows come from the same cursor as those of a query, and get the same checks.

use std::ops::Range;
use std::sync::Arc;

use bytes::BytesMut;
use foldhash::HashMap;

use super::announce;
use crate::copy::Writer;
use crate::dialect::copy::{Column, Options, Role, Table};
use crate::dialect::iotdb::Analyzed;
use crate::error::{Error, Result, SqlState};
use crate::frontend::series::cursor::Cursor;
use crate::frontend::series::execute::Started;
use crate::frontend::series::plan::Action;
use crate::frontend::series::{FLUSH_AT, Session};
use crate::path::{Name, Pattern};
use crate::protocol::reply;
use crate::query::tables::column_name;
use crate::value::{Field, Header};

const COPY_DONE: &[u8] = b"c\0\0\0\x04";

impl Session {
    pub(super) async fn export_table(
        &mut self,
        table: &Table,
        options: Options,
        text: &Arc<str>,
    ) -> Result<u64> {
        let query = Analyzed::new(table.query()?, self.limits())?;
        let cursor = self.open_export(Action::Tree(query), text).await?;
        let columns = table_columns(table, cursor.header())?;
        self.export(cursor, columns, options).await
    }

    pub(super) async fn export_query(
        &mut self,
        query: Range<usize>,
        options: Options,
        text: &Arc<str>,
    ) -> Result<u64> {
        let action =
            self.exported_action(&query, text).map_err(|error| self.client.access.reject(text, error))?;
        // An authority statement is run with the text that it was read from.
        let own_text = match action {
            Action::Authority(_) => text.get(query).unwrap_or_default().into(),
            _ => text.clone(),
        };
        let cursor = self.open_export(action, &own_text).await?;
        let columns = cursor.header().fields.iter().cloned().enumerate().collect();
        self.export(cursor, columns, options).await
    }

    /// The statement in `COPY (…)`, if it only reads.
    pub(super) fn exported_action(&self, query: &Range<usize>, text: &str) -> Result<Action> {
        let inner = text.get(query.clone()).unwrap_or_default();
        let action = self.read(inner).and_then(|plan| plan.into_action(inner, self.limits()));
        let action = action.map_err(|error| error.shifted(text, query.start))?;
        if action.only_reads() { Ok(action) } else { Err(not_a_query()) }
    }

    async fn open_export(&mut self, action: Action, text: &Arc<str>) -> Result<Cursor> {
        match Box::pin(self.start(action, text)).await? {
            Started::Rows(cursor) => Ok(cursor),
            Started::Done(_) | Started::Queued | Started::Fetch(_) => Err(not_a_query()),
        }
    }

    /// `columns` are those of the file, each with its place in the cursor's rows.
    async fn export(
        &mut self,
        mut cursor: Cursor,
        columns: Vec<(usize, Field)>,
        options: Options,
    ) -> Result<u64> {
        let (format, width) = (options.format, columns.len());
        let (places, fields) = columns.into_iter().unzip();
        let header = Header { fields, ..cursor.header().clone() };
        let mut writer =
            Writer::new(options, header, places, self.settings.zone().clone(), self.settings.time_format())?;
        announce(&mut self.client.wire.output, b'H', format, width);
        data(&mut self.client.wire.output, |out| writer.start(out))?;
        let mut sent = 0;
        while self.advance(&mut cursor).await? {
            let (block, version) = (writer.arrange(&cursor.block), self.client.access.principal().version());
            while cursor.row < block.rows {
                data(&mut self.client.wire.output, |out| writer.row(out, &block, cursor.row))?;
                (cursor.row, sent) = (cursor.row + 1, sent + 1);
                if self.client.wire.output.len() >= FLUSH_AT {
                    self.flush_running().await?;
                    // The client may have taken long to read.
                    if !self.client.access.gateway().live.is_current(version) {
                        break;
                    }
                }
            }
        }
        data(&mut self.client.wire.output, |out| {
            writer.finish(out);
            Ok(())
        })?;
        self.client.wire.output.extend_from_slice(COPY_DONE);
        Ok(sent)
    }
}

/// The measurements in the header of a query of one device, each with its place. They are in the order of
/// `SELECT *` from its table, from which drivers learn the columns of a binary import.
pub(super) fn measurements(header: &Header) -> Vec<(Name, usize, &Field)> {
    let named = |(place, field): (usize, &'_ Field)| {
        Some((field.name.parse::<Pattern>().ok()?.nodes().last()?.name()?.clone(), place))
    };
    let mut found: Vec<_> = header.fields.iter().enumerate().filter_map(named).collect();
    found.sort_by_cached_key(|(name, _)| column_name(name));
    found.into_iter().filter_map(|(name, place)| Some((name, place, header.fields.get(place)?))).collect()
}

pub(super) fn no_series(path: &Pattern) -> Error {
    Error::new(SqlState::UnknownTable, format!("{path} has no series"))
}

/// A device's columns have short names, and without a column list are in the order of those.
fn table_columns(table: &Table, header: &Header) -> Result<Vec<(usize, Field)>> {
    let found = measurements(header);
    if found.is_empty() || !header.timed {
        return Err(no_series(&table.path));
    }
    if table.path.has_wildcard() {
        return Ok(header.fields.iter().cloned().enumerate().collect());
    }
    let short = |(name, place, field): &(Name, usize, &Field)| {
        (*place, Field::new(Column::label(name), field.data_type))
    };
    if table.columns.is_empty() {
        return Ok([(0, Field::time())].into_iter().chain(found.iter().map(short)).collect());
    }
    let by_name: HashMap<&Name, _> = found.iter().map(|series| (&series.0, series)).collect();
    let unknown =
        |name: &str| Error::new(SqlState::UnknownColumn, format!("{} has no column {name}", table.path));
    let listed = |column: &Column| match &column.role {
        Role::Time => Ok((0, Field::time())),
        Role::Series(_, name) => {
            by_name.get(name).map(|series| short(series)).ok_or_else(|| unknown(name.as_str()))
        }
        Role::Device | Role::Unnamed => {
            Err(unknown("Device").with_hint("A measurement of that name stands in back quotes."))
        }
    };
    table.columns.iter().map(listed).collect()
}

/// One CopyData, or none if `write` fails or has nothing to say. Drivers take each for one row.
#[inline]
fn data(out: &mut BytesMut, write: impl FnOnce(&mut BytesMut) -> Result<()>) -> Result<()> {
    let start = out.len();
    let outcome = reply::framed(out, b'd', write);
    if outcome.is_err() || out.len() == start + 5 {
        out.truncate(start);
    }
    outcome
}

fn not_a_query() -> Error {
    Error::unsupported("COPY (…) TO takes a query that changes nothing")
}
