//! `COPY`: the conversation with the client, the checks, and the calls to the backend.

mod device;
mod export;
mod import;
mod store;

use std::sync::Arc;

use super::action::{Completion, Started};
use super::executor::Executor;
use crate::authority::Needs;
use crate::dialect::copy::{CopyStatement, Format};
use crate::dialect::iotdb::import_needs;
use crate::error::Result;

/// Runs a `COPY` to its end.
pub async fn run(
    executor: &mut Executor,
    statement: CopyStatement,
    text: &Arc<str>,
) -> Result<Started> {
    let rows = match statement {
        CopyStatement::Import(table, options) => import::run(executor, table, &options, text).await,
        CopyStatement::Export(table, options) => {
            export::table(executor, &table, options, text).await
        }
        CopyStatement::ExportQuery(query, options) => {
            export::query(executor, query, options, text).await
        }
    };
    Ok(Started::Done(Completion::Counted("COPY", rows?)))
}

/// An import that cannot start is refused when it is described. tokio-postgres answers a refusal at
/// Execute with a second Sync, whose reply then costs it the connection.
pub async fn describe(
    executor: &mut Executor,
    statement: &CopyStatement,
    text: &str,
) -> Result<()> {
    let CopyStatement::Import(table, options) = statement else {
        return Ok(());
    };
    executor.state.transaction.check_usable()?;
    import::prepare(executor, &mut table.clone(), options, text)
        .await
        .map(drop)
}

/// For `EXPLAIN ACCESS`. Where the file names the series, it is all that the statement could touch.
pub async fn needs(
    executor: &mut Executor,
    statement: &CopyStatement,
    text: &str,
) -> Result<Needs> {
    match statement {
        CopyStatement::Import(table, _) => Ok(import_needs(table.series()?)),
        CopyStatement::Export(table, _) => table.query()?.needs(executor.io.limits()),
        CopyStatement::ExportQuery(query, _) => {
            export::read_query(executor, query, text).await?;
            Box::pin(executor.needs_of(text.get(query.clone()).unwrap_or_default())).await
        }
    }
}

/// The fields of a CopyInResponse or CopyOutResponse: the format, the number of columns, and the
/// format of each.
fn formats(format: Format, columns: usize) -> (i8, i16, Vec<i16>) {
    let is_binary = format == Format::Binary;
    let columns = i16::try_from(columns).unwrap_or(0);
    (
        is_binary.into(),
        columns,
        (0..columns).map(|_| is_binary.into()).collect(),
    )
}
