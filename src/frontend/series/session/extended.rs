//! The extended protocol: Parse, Bind, Execute and Close.

use super::describe::type_ambiguous_texts;
use super::{SeriesSession, commands};
use crate::budget;
use crate::budget::charge;
use crate::dialect;
use crate::dialect::iotdb::ParameterUse;
use crate::dialect::session::SessionCommand;
use crate::error::Result;
use crate::frontend::errors::{several_statements, spent_portal};
use crate::frontend::series::action::{Action, Started};
use crate::frontend::series::prepared::{
    Lifetime, PORTAL_BYTES, PortalState, STATEMENT_BYTES, SeriesPortal, SeriesStatement,
};
use crate::protocol::reply;
use crate::protocol::request::{Bind, Execute, NamedObject, Parse};
use crate::value::Literal;

impl SeriesSession {
    pub(super) async fn handle_parse(&mut self, message: Parse<'_>) -> Result<()> {
        let executor = &mut self.executor;
        if message.name.is_empty() {
            self.prepared.close_statement("");
        } else {
            // If a pending write fails, the client takes this message for skipped, so it must have
            // no effect.
            executor.flush_writes().await?;
            self.prepared.check_new_statement(
                message.name,
                message.text.len(),
                executor.io.limits(),
            )?;
        }
        let mut ranges = dialect::split(message.text);
        let range = ranges.next().unwrap_or_default();
        if ranges.next().is_some() {
            return Err(several_statements());
        }
        let offset = range.start;
        let text = message.text.get(range).unwrap_or_default();
        executor.io.access().note_unparsed(text);
        let (plan, mut memory) = executor.plan(text).await.map_err(|error| {
            executor
                .io
                .access()
                .reject(text, error.shifted(message.text, offset))
        })?;
        let mut declared = message.types;
        let uses = plan.parameters();
        declared.resize(declared.len().max(uses.len()), 0);
        // Describe and Bind work the uses out again.
        memory.grow(
            uses.iter().map(ParameterUse::bytes).sum::<usize>() + 2 * size_of_val(&*declared),
        )?;
        if !message.name.is_empty() {
            memory = memory.keep(STATEMENT_BYTES + message.name.len())?;
        }
        let search_path = executor.state.settings.search_path().clone();
        self.prepared.insert_statement(
            message.name,
            SeriesStatement::new(text, plan, declared, search_path, memory),
        );
        reply::message(executor.io.output(), reply::ParseComplete::new());
        Ok(())
    }

    /// `size` is that of the message.
    pub(super) async fn handle_bind(&mut self, message: Bind<'_>, size: usize) -> Result<()> {
        let executor = &mut self.executor;
        let statement = self.prepared.statement(message.statement)?;
        let bytes = size + statement.text.len();
        if !message.portal.is_empty() {
            self.prepared
                .check_new_portal(message.portal, bytes, executor.io.limits())?;
        }
        let oid_of = |index: usize, is_binary: bool| match statement.declared.get(index) {
            // Text of an open type is typed where it is used. Binary is in the type that the client
            // was told.
            Some(0) if is_binary => statement.described.lock().parameter(index),
            declared => declared.copied().unwrap_or(0),
        };
        let mut values = message.values(statement.declared.len(), oid_of)?;
        // IoTDB's SQL takes the types from the values.
        let typed = if statement.plan.analyzed().is_some() {
            0
        } else {
            values.len()
        };
        let oids =
            (0..typed).map(|index| oid_of(index, message.parameter_formats.is_binary(index)));
        let oids: Vec<_> = oids.collect();
        if statement.plan.is_select() && values.iter().any(Literal::is_ambiguous) {
            Box::pin(type_ambiguous_texts(executor, &statement, &mut values)).await?;
        }
        let replanned = match statement.search_path == *executor.state.settings.search_path() {
            true => None,
            false => Some(Box::pin(executor.plan(&statement.text)).await?),
        };
        let (plan, plan_memory) = match &replanned {
            Some((plan, memory)) => (plan, memory),
            None => (&statement.plan, &statement.memory),
        };
        let limits = executor.io.limits();
        // Binding copies the plan.
        let bind =
            || charge(plan_memory.bytes() + size).and_then(|()| plan.bind(&values, &oids, limits));
        let (action, mut memory) = budget::compute(bind).await?;
        if !message.portal.is_empty() {
            memory = memory.keep(PORTAL_BYTES)?;
        }
        let portal = SeriesPortal {
            statement,
            binary: message.result_formats.to_vec(),
            state: PortalState::Bound(action),
            lifetime: Lifetime::Transaction,
            bytes,
            memory,
        };
        self.prepared.insert_portal(message.portal, portal);
        reply::message(executor.io.output(), reply::BindComplete::new());
        Ok(())
    }

    pub(super) async fn handle_execute(
        &mut self,
        Execute {
            portal: name,
            rows: limit,
        }: Execute<'_>,
    ) -> Result<()> {
        let portal = self.prepared.portal(name)?;
        budget::pace_by(&portal.memory).await;
        let statement = portal.statement.clone();
        let started = match portal.take_state() {
            PortalState::Bound(action) => {
                let started = self.start(action, &statement.text).await?;
                if let Started::Rows(rows) = &started {
                    let time_format = self.executor.state.settings.time_format();
                    statement
                        .described
                        .lock()
                        .check_unchanged(Some(rows.header()), time_format)?;
                }
                started
            }
            PortalState::Open(rows) => {
                self.executor.state.transaction.check_usable()?;
                self.executor.flush_writes().await?;
                (self.executor.io.access().session()).note_statement(&statement.text);
                Started::Rows(rows)
            }
            PortalState::Unreported(completion) => Started::Done(completion),
            PortalState::Spent => return Err(spent_portal(name)),
        };
        match started {
            Started::Done(completion) => completion.write(self.executor.io.output()),
            Started::Queued => {}
            Started::Fetch(fetch) => {
                let settings = &self.executor.state.settings;
                let header = commands::header(
                    &SessionCommand::Fetch(fetch.clone()),
                    settings,
                    &mut self.prepared,
                );
                statement
                    .described
                    .lock()
                    .check_unchanged(header.as_ref(), settings.time_format())?;
                let binary = self.prepared.portal(name)?.binary.clone();
                if let Some(rest) = Box::pin(self.fetch(fetch, Some(&binary), limit)).await? {
                    self.prepared.portal(name)?.state =
                        PortalState::Bound(Action::Session(SessionCommand::Fetch(rest)));
                }
            }
            Started::Rows(mut rows) => {
                let portal = self.prepared.portal(name)?;
                let encoder = self.executor.encoder(rows.header(), &portal.binary)?;
                rows.send(&mut self.executor.io, &encoder, limit).await?;
                portal.state = PortalState::Open(rows);
            }
        }
        Ok(())
    }

    pub(super) async fn handle_close(&mut self, target: NamedObject<'_>) -> Result<()> {
        match target {
            NamedObject::Statement(name) => {
                self.executor.flush_writes().await?;
                self.prepared.close_statement(name);
            }
            NamedObject::Portal(name) => self.prepared.close_portal(name),
        }
        reply::message(self.executor.io.output(), reply::CloseComplete::new());
        Ok(())
    }
}
