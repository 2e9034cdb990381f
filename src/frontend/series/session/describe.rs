//! Describe: the types of a statement's parameters and columns. It never runs a write, and asks the
//! backend only after the privilege check.

use super::{SeriesSession, commands};
use crate::budget;
use crate::budget::Reservation;
use crate::dialect::iotdb;
use crate::dialect::iotdb::{Analyzed, ParameterUse};
use crate::error::{Error, Result};
use crate::frontend::series::action::{Action, Started, is_query};
use crate::frontend::series::executor::Executor;
use crate::frontend::series::plan::Plan;
use crate::frontend::series::prepared::{PortalState, SeriesStatement};
use crate::frontend::series::{copy, tables};
use crate::protocol::reply;
use crate::protocol::request::NamedObject;
use crate::protocol::types::PgType;
use crate::value::{DataType, Header, Literal};

impl SeriesSession {
    pub(super) async fn handle_describe(&mut self, target: NamedObject<'_>) -> Result<()> {
        match target {
            NamedObject::Statement(name) => Box::pin(self.describe_statement(name)).await,
            NamedObject::Portal(name) => self.describe_portal(name).await,
        }
    }

    async fn describe_statement(&mut self, name: &str) -> Result<()> {
        let executor = &mut self.executor;
        let statement = self.prepared.statement(name)?;
        executor.flush_writes().await?;
        // The plan is copied.
        let copy = Reservation::new(statement.memory.bytes())?;
        budget::pace_by(&copy).await;
        let types = parameter_types(executor, &statement).await?;
        let time_format = executor.state.settings.time_format();
        let mut inferred: Vec<_> = types
            .iter()
            .map(|own| PgType::of(*own, time_format))
            .collect();
        let header = match &statement.plan {
            Plan::TableQuery(query) => {
                let header;
                (inferred, header) =
                    tables::describe(executor, query, &statement.declared, &statement.text).await?;
                Some(header)
            }
            Plan::Declare(.., query) if let Plan::TableQuery(query) = &**query => {
                (inferred, _) =
                    tables::describe(executor, query, &statement.declared, &statement.text).await?;
                None
            }
            Plan::Empty | Plan::TableCommand(_) | Plan::Declare(..) => None,
            Plan::Copy(copy) => copy::describe(executor, copy, &statement.text)
                .await
                .map(|()| None)?,
            Plan::Session(command) => {
                commands::header(command, &executor.state.settings, &mut self.prepared)
            }
            Plan::Authority(prepared) => prepared.header(executor.io.limits()),
            Plan::Catalog(query) => Some(query.header.clone()),
            Plan::Iotdb(analyzed) => {
                let examples = types
                    .iter()
                    .zip(&statement.declared)
                    .map(|(inferred, oid)| example(*inferred, *oid));
                let bound = analyzed.bind(&examples.collect::<Vec<_>>())?;
                backend_header(executor, bound, &statement.text).await?
            }
        };
        let inferred = |index: usize| inferred.get(index).unwrap_or(&PgType::Text).oid();
        let oids = statement
            .declared
            .iter()
            .enumerate()
            .map(|(index, oid)| if *oid == 0 { inferred(index) } else { *oid });
        let oids: Vec<_> = oids.collect();
        reply::parameter_description(executor.io.output(), &oids);
        let mut described = statement.described.lock();
        described.set_parameters(oids);
        described.set_columns(
            header.as_ref(),
            statement.plan.names_columns_by_parameter(),
            time_format,
        )?;
        write_description(executor, header.as_ref(), &[])
    }

    /// A query is started here and its result kept, so that it costs the backend one call.
    async fn describe_portal(&mut self, name: &str) -> Result<()> {
        let executor = &mut self.executor;
        let portal = self.prepared.portal(name)?;
        if matches!(&portal.state, PortalState::Bound(action) if action.is_insert()) {
            return write_description(executor, None, &[]);
        }
        budget::pace_by(&portal.memory).await;
        let statement = portal.statement.clone();
        let state = match portal.take_state() {
            PortalState::Bound(action @ (Action::Iotdb(_) | Action::TableQuery(..)))
                if action.only_reads() =>
            {
                match executor.start(action, &statement.text).await? {
                    Started::Rows(rows) => PortalState::Open(rows),
                    Started::Done(completion) => PortalState::Unreported(completion),
                    Started::Queued | Started::Fetch(_) => {
                        return Err(Error::internal("a query was started as something else"));
                    }
                }
            }
            state => state,
        };
        let header = match &state {
            PortalState::Open(rows) => Some(rows.header().clone()),
            PortalState::Bound(Action::Iotdb(bound)) => {
                executor.flush_writes().await?;
                Box::pin(backend_header(executor, bound.clone(), &statement.text)).await?
            }
            PortalState::Bound(Action::Authority(authority)) => authority.header(),
            PortalState::Bound(Action::Session(command)) => {
                commands::header(command, &executor.state.settings, &mut self.prepared)
            }
            PortalState::Bound(Action::Catalog(bound)) => Some(bound.query.header.clone()),
            PortalState::Bound(
                Action::Empty
                | Action::Copy(_)
                | Action::Declare(..)
                | Action::TableQuery(..)
                | Action::TableCommand(_),
            )
            | PortalState::Unreported(_)
            | PortalState::Spent => None,
        };
        let portal = self.prepared.portal(name)?;
        let time_format = executor.state.settings.time_format();
        let mut described = statement.described.lock();
        // A format for each column shows that the client counts on the columns of an earlier
        // portal.
        if described.is_fixed() || portal.binary.len() > 1 {
            described.check_unchanged(header.as_ref(), time_format)?;
        }
        if !described.is_fixed() {
            described.set_columns(
                header.as_ref(),
                statement.plan.names_columns_by_parameter(),
                time_format,
            )?;
        }
        portal.state = state;
        write_description(executor, header.as_ref(), &portal.binary)
    }
}

/// Makes text of each untyped value, such as `007`, that a query compares with a series of text.
pub(super) async fn type_ambiguous_texts(
    executor: &mut Executor,
    statement: &SeriesStatement,
    values: &mut [Literal],
) -> Result<()> {
    let uses = statement.plan.parameters();
    let is_beside_series = |(used, value): (_, &Literal)| {
        matches!(used, &ParameterUse::Series(_)) && value.is_ambiguous()
    };
    if !uses.iter().zip(&*values).any(is_beside_series) {
        return Ok(());
    }
    executor.flush_writes().await?;
    let types = parameter_types(executor, statement).await?;
    for ((value, used), data_type) in values.iter_mut().zip(&uses).zip(types) {
        if let (
            Literal::Untyped(text),
            ParameterUse::Series(_),
            DataType::Text | DataType::String,
        ) = (&*value, used, data_type)
        {
            *value = Literal::Text(text.clone());
        }
    }
    Ok(())
}

fn write_description(
    executor: &mut Executor,
    header: Option<&Header>,
    binary: &[bool],
) -> Result<()> {
    match header {
        Some(header) => executor
            .encoder(header, binary)?
            .describe(executor.io.output(), header),
        None => reply::message(executor.io.output(), reply::NoData::new()),
    }
    Ok(())
}

/// Only a `SELECT`, a listing or one of root's commands can have columns, so the backend is asked
/// about no other.
async fn backend_header(
    executor: &mut Executor,
    statement: Analyzed,
    text: &str,
) -> Result<Option<Header>> {
    if !is_query(&statement)
        && !matches!(
            *statement,
            iotdb::Statement::Select(_) | iotdb::Statement::Explain { .. }
        )
    {
        return Ok(None);
    }
    executor.state.transaction.check_usable()?;
    executor.describe(statement, text).await
}

/// The type of each parameter, by its use. One that meets a series that does not exist yet is a
/// DOUBLE, the type that a number would give that series.
async fn parameter_types(
    executor: &mut Executor,
    statement: &SeriesStatement,
) -> Result<Vec<DataType>> {
    let uses = statement.plan.parameters();
    let is_open = |index: usize| statement.declared.get(index) == Some(&0);
    let lookup = statement
        .plan
        .analyzed()
        .map(|analyzed| analyzed.parameter_series(is_open));
    let mut found = match lookup.filter(|series| !series.is_empty()) {
        Some(lookup) => executor
            .series_types(lookup, &statement.text)
            .await?
            .into_iter(),
        None => Vec::new().into_iter(),
    };
    let types = uses.iter().enumerate().map(|(index, used)| match used {
        ParameterUse::Time => DataType::Timestamp,
        ParameterUse::Typed(data_type) => *data_type,
        ParameterUse::Series(patterns) => {
            let known = found
                .by_ref()
                .take(if is_open(index) { patterns.len() } else { 0 })
                .flatten();
            known
                .reduce(|one, other| if one == other { one } else { DataType::Double })
                .unwrap_or(DataType::Double)
        }
        ParameterUse::Unknown => DataType::Text,
    });
    Ok(types.collect())
}

/// A stand-in for a parameter, of the type that the client declared or else the one inferred.
fn example(inferred: DataType, declared: u32) -> Literal {
    match (inferred, PgType::from_oid(declared)) {
        (DataType::Timestamp, _) => Literal::Integer(1),
        (_, Some(PgType::Bool)) | (DataType::Boolean, None) => Literal::Boolean(true),
        (_, Some(PgType::Text | PgType::Varchar | PgType::Bpchar | PgType::Name))
        | (DataType::Text | DataType::String, None) => Literal::Text("1".into()),
        (_, Some(PgType::Date)) | (DataType::Date, None) => {
            Literal::Date(jiff::civil::date(2000, 1, 1))
        }
        (_, Some(PgType::Bytea)) | (DataType::Blob, None) => Literal::Bytes(Box::default()),
        _ => Literal::Integer(1),
    }
}
