//! `COPY`: the conversation with the client, the checks, and the calls to the backend.

mod export;
mod import;
mod store;

use std::sync::Arc;

use bytes::{BufMut, BytesMut};

use super::Session;
use super::execute::{Completion, Started};
use crate::authority::Needs;
use crate::dialect::copy::{Format, Statement};
use crate::dialect::iotdb::import_needs;
use crate::error::Result;
use crate::protocol::reply;

impl Session {
    /// Runs a `COPY` to its end.
    pub(super) async fn run_copy(&mut self, statement: Statement, text: &Arc<str>) -> Result<Started> {
        let rows = match statement {
            Statement::Import(table, options) => self.import(table, &options, text).await,
            Statement::Export(table, options) => self.export_table(&table, options, text).await,
            Statement::ExportQuery(query, options) => self.export_query(query, options, text).await,
        };
        Ok(Started::Done(Completion::Counted("COPY", rows?)))
    }

    /// An import that cannot start is refused when it is described. tokio-postgres answers a refusal at
    /// Execute with a second Sync, whose reply then costs it the connection.
    pub(super) async fn describe_copy(&mut self, statement: &Statement, text: &str) -> Result<()> {
        let Statement::Import(table, options) = statement else { return Ok(()) };
        self.transaction.check_usable()?;
        self.prepare_import(&mut table.clone(), options, text).await.map(drop)
    }

    /// For `EXPLAIN ACCESS`. Where the file names the series, it is all that the statement could touch.
    pub(super) async fn copy_needs(&mut self, statement: &Statement, text: &str) -> Result<Needs> {
        match statement {
            Statement::Import(table, _) => Ok(import_needs(table.series()?)),
            Statement::Export(table, _) => table.query()?.needs(self.limits()),
            Statement::ExportQuery(query, _) => {
                self.exported_action(query, text)?;
                Box::pin(self.needs_of(text.get(query.clone()).unwrap_or_default())).await
            }
        }
    }
}

/// CopyInResponse or CopyOutResponse.
fn announce(out: &mut BytesMut, tag: u8, format: Format, columns: usize) {
    let (binary, columns) = (format == Format::Binary, i16::try_from(columns).unwrap_or(0));
    reply::framed(out, tag, |out| {
        out.put_u8(binary.into());
        out.put_i16(columns);
        (0..columns).for_each(|_| out.put_i16(binary.into()));
    });
}
