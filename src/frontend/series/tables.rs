//! Checks and starts the statements that name devices as tables.

use std::sync::Arc;

use super::action::{Action, Completion, Started};
use super::executor::Executor;
use super::result::ResultSet;
use crate::authority::{HasNeeds, Needs};
use crate::error::{Error, Result, SqlState};
use crate::protocol::reply;
use crate::protocol::types::PgType;
use crate::query::tables::{
    PreparedQuery, QueryParameter, TableChange, TableCommand, TableQuery, TableReader,
};
use crate::value::{Header, Literal};

/// `oids` has each parameter's type, or 0. A query that is only described has no `values`.
pub fn parameters(oids: &[u32], values: &[Literal]) -> Vec<QueryParameter> {
    let parameter = |index: usize| QueryParameter {
        pg_type: oids.get(index).copied().and_then(PgType::from_oid),
        value: values.get(index).cloned(),
    };
    (0..oids.len().max(values.len())).map(parameter).collect()
}

pub async fn run_query(
    executor: &mut Executor,
    query: &TableQuery,
    parameters: &[QueryParameter],
    text: &Arc<str>,
) -> Result<Started> {
    let reader = reader(executor, text).await?;
    let prepared = executor
        .io
        .interruptible(query.prepare(parameters, reader.clone()))
        .await?;
    let permit = executor
        .io
        .access_mut()
        .authorize(prepared.into(), text)
        .await?;
    let (needs, version) = (permit.needs().clone(), permit.version());
    let starting = PreparedQuery::start(permit, reader, executor.state.settings.time_format());
    let (rows, marked) = executor.io.interruptible(starting).await?;
    Ok(Started::Rows(
        ResultSet::checked(rows, needs, version, text.clone())?.within(marked),
    ))
}

/// The types that its parameters are used as, and its columns.
pub async fn describe(
    executor: &mut Executor,
    query: &TableQuery,
    declared: &[u32],
    text: &Arc<str>,
) -> Result<(Vec<PgType>, Header)> {
    executor.state.transaction.check_usable()?;
    let (reader, parameters) = (reader(executor, text).await?, parameters(declared, &[]));
    let prepared = executor
        .io
        .interruptible(query.prepare(&parameters, reader))
        .await?;
    let permit = executor
        .io
        .access_mut()
        .authorize_quietly(prepared.into(), text)
        .await?;
    PreparedQuery::describe(permit, executor.state.settings.time_format())
}

pub async fn needs(executor: &mut Executor, query: &TableQuery, text: &str) -> Result<Needs> {
    let reader = reader(executor, &text.into()).await?;
    executor.io.interruptible(query.needs(reader)).await
}

pub async fn run_command(
    executor: &mut Executor,
    command: &TableCommand,
    text: &Arc<str>,
) -> Result<Started> {
    executor.state.check_writable(command.tag())?;
    let about_table =
        |state, what| Error::new(state, format!("relation \"{}\" {what}", command.device));
    let exists = || about_table(SqlState::DuplicateTable, "already exists");
    let outcome = match &command.change {
        TableChange::Index => executor.io.access().allow(text),
        TableChange::Drop(statement) => {
            run_change(executor, Action::Iotdb(statement.clone()), text).await
        }
        // The backend would add the columns to a table that is there.
        TableChange::Create(statement) => {
            executor
                .io
                .access_mut()
                .require(&statement.needs(), text)
                .await?;
            let reader = reader(executor, text).await?;
            match executor
                .io
                .interruptible(reader.has_table(&command.device))
                .await?
            {
                true => Err(exists()),
                false => run_change(executor, Action::Iotdb(statement.clone()), text).await,
            }
        }
    };
    let needless = match (outcome, &command.change) {
        (Ok(()), _) => return Ok(Started::Done(Completion::Tag(command.tag()))),
        (Err(error), TableChange::Drop(_)) if error.state == SqlState::NotFound => {
            about_table(SqlState::UnknownTable, "does not exist")
        }
        (Err(error), _)
            if matches!(
                error.state,
                SqlState::DuplicateTable | SqlState::AlreadyExists
            ) =>
        {
            exists()
        }
        (Err(error), _) => return Err(error),
    };
    if !command.is_optional {
        return Err(needless);
    }
    reply::warning(
        executor.io.output(),
        &Error::notice(format!("{}, skipping", needless.message)),
    );
    Ok(Started::Done(Completion::Tag(command.tag())))
}

async fn run_change(executor: &mut Executor, action: Action, text: &Arc<str>) -> Result<()> {
    Box::pin(executor.start(action, text)).await.map(drop)
}

async fn reader(executor: &mut Executor, text: &Arc<str>) -> Result<TableReader> {
    executor.io.access_mut().refresh().await?;
    Ok(TableReader {
        access: executor.io.access().clone(),
        backend: executor.backend(),
        context: executor.context(),
        text: text.clone(),
    })
}
