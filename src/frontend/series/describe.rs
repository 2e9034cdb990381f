//! Describe: the types of a statement's parameters and columns. It never runs a write, and asks the backend
//! only after the privilege check.

use super::Session;
use super::execute::{Started, is_query};
use super::extended::{PortalState, Prepared};
use super::plan::{Action, Plan};
use crate::dialect::iotdb::{Analyzed, ParameterUse};
use crate::dialect::{admin, iotdb};
use crate::error::{Error, Result};
use crate::frontend;
use crate::protocol::reply;
use crate::protocol::request::Target;
use crate::protocol::types::{PgType, TimeFormat};
use crate::value::{DataType, Header, Literal};

/// What the client has been told about a prepared statement, and may still rely on.
#[derive(Default)]
pub struct Described {
    parameters: Vec<u32>,
    columns: Option<Vec<(String, PgType)>>,
    /// Whether `columns` came from describing the statement, rather than one of its portals.
    promised: bool,
    /// Whether a parameter stands in the select list, so that a column's name follows its value.
    names_vary: bool,
}

impl Described {
    /// The OID that the client was told for a parameter, or 0.
    pub fn parameter(&self, index: usize) -> u32 {
        self.parameters.get(index).copied().unwrap_or(0)
    }

    /// Refuses a result that the client would misread, as when a wildcard has gained a series. Drivers know
    /// this error from PostgreSQL, and prepare again.
    pub fn check_unchanged(&self, header: Option<&Header>, time_format: TimeFormat) -> Result<()> {
        let fields = header.map_or(&[][..], |header| &header.fields);
        let same = |told: &Vec<(String, PgType)>| {
            told.len() == fields.len()
                && told.iter().zip(fields).all(|((name, pg_type), field)| {
                    *pg_type == PgType::of(field.data_type, time_format)
                        && (self.names_vary || *name == field.name)
                })
        };
        if self.columns.as_ref().is_none_or(same) {
            return Ok(());
        }
        let mut error = Error::unsupported("cached plan must not change result type")
            .with_hint("The statement's columns are not those that it was described with. Prepare it again.");
        error.routine = Some("RevalidateCachedQuery");
        Err(error)
    }

    fn remember(&mut self, plan: &Plan, header: Option<&Header>, time_format: TimeFormat) {
        let fields = header.iter().flat_map(|header| &header.fields);
        self.columns = Some(
            fields.map(|field| (field.name.clone(), PgType::of(field.data_type, time_format))).collect(),
        );
        self.names_vary = plan.names_columns_by_parameter();
    }
}

impl Session {
    pub(super) async fn describe(&mut self, target: Target<'_>) -> Result<()> {
        match target {
            Target::Statement(name) => Box::pin(self.describe_statement(name)).await,
            Target::Portal(name) => self.describe_portal(name).await,
        }
    }

    async fn describe_statement(&mut self, name: &str) -> Result<()> {
        let statement = self.statement(name)?;
        self.settle_writes().await?;
        self.start_clock();
        let types = self.parameter_types(&statement).await?;
        let header = match &statement.plan {
            Plan::Empty | Plan::Declare(..) => None,
            Plan::Copy(copy) => self.describe_copy(copy, &statement.text).await.map(|()| None)?,
            Plan::Local(local) => self.local_header(local),
            Plan::Authority(count) => self.authority_header(&statement, *count)?,
            Plan::Catalog(query) => Some(query.header.clone()),
            Plan::Tree(tree) | Plan::Table(tree, _) => {
                let examples: Vec<_> = types
                    .iter()
                    .zip(&statement.declared)
                    .map(|(inferred, oid)| example(*inferred, *oid))
                    .collect();
                match (self.backend_header(tree.bind(&examples)?, &statement.text).await?, &statement.plan) {
                    (Some(header), Plan::Table(.., layout)) => Some(layout.fit(&header)?.header),
                    (header, _) => header,
                }
            }
        };
        let time_format = self.settings.time_format();
        let inferred =
            |index: usize| PgType::of(types.get(index).copied().unwrap_or(DataType::Text), time_format).oid();
        let oids = statement
            .declared
            .iter()
            .enumerate()
            .map(|(index, oid)| if *oid == 0 { inferred(index) } else { *oid });
        let mut described = statement.described.lock();
        described.parameters = oids.collect();
        described.promised = true;
        described.remember(&statement.plan, header.as_ref(), time_format);
        reply::parameter_description(&mut self.client.wire.output, &described.parameters);
        self.write_description(header.as_ref(), &[])
    }

    /// A query is started here and its cursor kept, so that it costs the backend one call.
    async fn describe_portal(&mut self, name: &str) -> Result<()> {
        let portal = self.portal(name)?;
        if matches!(&portal.state, PortalState::Bound(Action::Tree(bound)) if matches!(**bound, iotdb::Statement::Insert(_)))
        {
            return self.write_description(None, &[]);
        }
        let (statement, binary) = (portal.statement.clone(), portal.binary.clone());
        let state = match std::mem::replace(&mut portal.state, PortalState::Spent) {
            PortalState::Bound(action)
                if action.only_reads() && !matches!(action, Action::Authority(_) | Action::Catalog(_)) =>
            {
                self.start_clock();
                match self.start(action, &statement.text).await? {
                    Started::Rows(cursor) => PortalState::Open(cursor),
                    Started::Done(completion) => PortalState::Unreported(completion),
                    Started::Queued | Started::Fetch(_) => {
                        return Err(Error::internal("a query was started as something else"));
                    }
                }
            }
            state => state,
        };
        let header = match &state {
            PortalState::Open(cursor) => Some(cursor.header().clone()),
            PortalState::Bound(Action::Tree(bound)) => {
                self.settle_writes().await?;
                self.start_clock();
                Box::pin(self.backend_header(bound.clone(), &statement.text)).await?
            }
            PortalState::Bound(Action::Authority(authority)) => frontend::admin::header(authority),
            PortalState::Bound(Action::Local(local)) => self.local_header(local),
            PortalState::Bound(Action::Catalog(bound)) => Some(bound.query.header.clone()),
            PortalState::Bound(Action::Empty | Action::Copy(_) | Action::Declare(..) | Action::Table(..))
            | PortalState::Unreported(_)
            | PortalState::Spent => None,
        };
        let mut described = statement.described.lock();
        if described.promised || binary.len() > 1 {
            described.check_unchanged(header.as_ref(), self.settings.time_format())?;
        }
        if !described.promised {
            described.remember(&statement.plan, header.as_ref(), self.settings.time_format());
        }
        self.portal(name)?.state = state;
        self.write_description(header.as_ref(), &binary)
    }

    fn write_description(&mut self, header: Option<&Header>, binary: &[bool]) -> Result<()> {
        match header {
            Some(header) => self.encoder(header, binary)?.describe(&mut self.client.wire.output, header),
            None => self.client.wire.output.extend_from_slice(reply::NO_DATA),
        }
        Ok(())
    }

    /// Only a `SELECT`, a listing or one of root's commands can have columns; nothing else troubles the backend.
    async fn backend_header(&mut self, statement: Analyzed, text: &str) -> Result<Option<Header>> {
        if !is_query(&statement)
            && !matches!(*statement, iotdb::Statement::Select(_) | iotdb::Statement::Explain { .. })
        {
            return Ok(None);
        }
        self.transaction.check_usable()?;
        let permit = self.client.access.authorize_quietly(statement.into(), text).await?;
        let (backend, context) = (self.backend.clone(), self.context());
        self.interruptible(backend.describe(permit, &context)).await
    }

    /// The columns do not depend on the values, so any that parse will do.
    fn authority_header(&self, statement: &Prepared, parameters: usize) -> Result<Option<Header>> {
        if !statement.text.get(..1).is_some_and(|first| "LlEeSs".contains(first)) {
            return Ok(None);
        }
        let parsed = admin::parse_with(
            &statement.text,
            self.limits(),
            &vec![Literal::Text("root".into()); parameters],
        )?;
        Ok(parsed.as_ref().and_then(frontend::admin::header))
    }

    /// Makes text of each untyped value, such as `007`, that a query compares with a series of text.
    pub(super) async fn settle_texts(&mut self, statement: &Prepared, values: &mut [Literal]) -> Result<()> {
        let uses = statement.plan.parameters();
        let beside_series =
            |(used, value): (_, &Literal)| matches!(used, &ParameterUse::Series(_)) && value.is_ambiguous();
        if !uses.iter().zip(&*values).any(beside_series) {
            return Ok(());
        }
        self.settle_writes().await?;
        self.start_clock();
        for ((value, used), data_type) in
            values.iter_mut().zip(&uses).zip(self.parameter_types(statement).await?)
        {
            if let (Literal::Untyped(text), ParameterUse::Series(_), DataType::Text | DataType::String) =
                (&*value, used, data_type)
            {
                *value = Literal::Text(text.clone());
            }
        }
        Ok(())
    }

    /// The type of each parameter, by its use. One that meets a series that does not exist yet is a DOUBLE,
    /// the type that a number would give that series.
    async fn parameter_types(&mut self, statement: &Prepared) -> Result<Vec<DataType>> {
        let uses = statement.plan.parameters();
        let open = |index: usize| statement.declared.get(index) == Some(&0);
        let lookup = statement.plan.analyzed().map(|analyzed| analyzed.parameter_series(open));
        let mut found = Vec::new().into_iter();
        if let Some(lookup) = lookup.filter(|series| !series.is_empty()) {
            let permit = self.client.access.authorize_quietly(lookup.into(), &statement.text).await?;
            let backend = self.backend.clone();
            found = self.interruptible(backend.series_types(permit)).await?.into_iter();
        }
        let types = uses.iter().enumerate().map(|(index, used)| match used {
            ParameterUse::Time => DataType::Timestamp,
            ParameterUse::Typed(data_type) => *data_type,
            ParameterUse::Series(patterns) => {
                let known = found.by_ref().take(if open(index) { patterns.len() } else { 0 }).flatten();
                known
                    .reduce(|one, other| if one == other { one } else { DataType::Double })
                    .unwrap_or(DataType::Double)
            }
            ParameterUse::Unknown => DataType::Text,
        });
        Ok(types.collect())
    }
}

/// A stand-in for a parameter, of the type that the client declared or else the one inferred.
fn example(inferred: DataType, declared: u32) -> Literal {
    match (inferred, PgType::from_oid(declared)) {
        (DataType::Timestamp, _) => Literal::Integer(1),
        (_, Some(PgType::Bool)) | (DataType::Boolean, None) => Literal::Boolean(true),
        (_, Some(PgType::Text | PgType::Varchar | PgType::Bpchar | PgType::Name))
        | (DataType::Text | DataType::String, None) => Literal::Text("1".into()),
        (_, Some(PgType::Date)) | (DataType::Date, None) => Literal::Date(jiff::civil::date(2000, 1, 1)),
        (_, Some(PgType::Bytea)) | (DataType::Blob, None) => Literal::Bytes(Box::default()),
        _ => Literal::Integer(1),
    }
}
