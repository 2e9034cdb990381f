//! The extended protocol: prepared statements and portals.

use std::sync::Arc;

use parking_lot::Mutex;

use super::cursor::Cursor;
use super::describe::Described;
use super::execute::{Completion, Started};
use super::plan::{Action, Plan};
use super::{Session, local};
use crate::dialect;
use crate::error::{Error, Result, SqlState};
use crate::protocol::request::{Bind, Execute, Parse, Target, several_statements};
use crate::protocol::{reply, types};
use crate::value::Literal;

pub struct Prepared {
    pub text: Arc<str>,
    pub plan: Plan,
    /// The OID that the client gave each parameter, or 0.
    pub declared: Vec<u32>,
    pub described: Mutex<Described>,
    /// What a table without a schema was looked up in.
    search_path: Arc<[String]>,
}

pub struct Portal {
    pub statement: Arc<Prepared>,
    /// Whether results go in binary: see [`types::RowEncoder::new`].
    pub binary: Vec<bool>,
    pub state: PortalState,
    pub lifetime: Lifetime,
    /// The size of its statement's text and its parameters.
    pub bytes: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Lifetime {
    Transaction,
    /// `WITH HOLD`, in a transaction that may yet be rolled back.
    Held,
    Session,
}

pub enum PortalState {
    Bound(Action),
    Open(Cursor),
    /// It was run when it was described, and gave no rows.
    Unreported(Completion),
    /// It ran without rows, or failed.
    Spent,
}

impl Session {
    pub(super) async fn parse(&mut self, message: Parse<'_>) -> Result<()> {
        if message.name.is_empty() {
            self.statements.remove("");
        } else {
            // If a pending write fails, the client takes this message for skipped, so it must have no effect.
            self.settle_writes().await?;
            self.make_room_for_statement(message.name, message.text.len())?;
        }
        let mut ranges = dialect::split(message.text);
        let range = ranges.next().unwrap_or_default();
        if ranges.next().is_some() {
            return Err(several_statements());
        }
        let (start, text) = (range.start, message.text.get(range).unwrap_or_default());
        let plan = if text.is_empty() { Ok(Plan::Empty) } else { self.plan(text) };
        let plan =
            plan.map_err(|error| self.client.access.reject(text, error.shifted(message.text, start)))?;
        let mut declared = message.types;
        declared.resize(declared.len().max(plan.parameters().len()), 0);
        self.statements.insert(message.name.into(), self.prepared(text, plan, declared));
        self.client.wire.output.extend_from_slice(reply::PARSE_COMPLETE);
        Ok(())
    }

    pub(super) fn prepared(&self, text: &str, plan: Plan, declared: Vec<u32>) -> Arc<Prepared> {
        let search_path = self.settings.search_path().clone();
        Arc::new(Prepared { text: text.into(), plan, declared, described: Mutex::default(), search_path })
    }

    /// `size` is that of the message.
    pub(super) async fn bind(&mut self, message: Bind<'_>, size: usize) -> Result<()> {
        let statement = self.statement(message.statement)?;
        let bytes = size + statement.text.len();
        if !message.portal.is_empty() {
            self.make_room_for_portal(message.portal, bytes)?;
        }
        let (given, wanted) = (message.parameters.len(), statement.declared.len());
        if given != wanted {
            return Err(Error::protocol(format!(
                "Bind supplies {given} parameters, but the prepared statement requires {wanted}"
            )));
        }
        let mut values = Vec::with_capacity(given);
        for (index, (bytes, declared)) in message.parameters.iter().zip(&statement.declared).enumerate() {
            let binary = message.parameter_formats.is_binary(index);
            // Text of an open type is typed where it is used. Binary is in the type that the client was told.
            let oid = if *declared == 0 && binary {
                statement.described.lock().parameter(index)
            } else {
                *declared
            };
            let value = bytes.map_or(Ok(Literal::Null), |bytes| types::decode(bytes, oid, binary));
            values.push(value.map_err(|error| error.with_detail(format!("In parameter ${}.", index + 1)))?);
        }
        if statement.plan.is_select() && values.iter().any(Literal::is_ambiguous) {
            Box::pin(self.settle_texts(&statement, &mut values)).await?;
        }
        let moved = statement.search_path != *self.settings.search_path();
        let replanned =
            moved.then(|| self.plan(&statement.text)).filter(|_| !statement.text.is_empty()).transpose()?;
        let plan = replanned.as_ref().unwrap_or(&statement.plan);
        let state = PortalState::Bound(plan.bind(&statement.text, &values, self.limits())?);
        let portal = Portal {
            statement,
            binary: message.result_formats.to_vec(),
            state,
            lifetime: Lifetime::Transaction,
            bytes,
        };
        self.portals.insert(message.portal.into(), portal);
        self.client.wire.output.extend_from_slice(reply::BIND_COMPLETE);
        Ok(())
    }

    pub(super) async fn execute(&mut self, message: Execute<'_>) -> Result<()> {
        self.start_clock();
        let portal = self.portal(message.portal)?;
        let (state, statement) =
            (std::mem::replace(&mut portal.state, PortalState::Spent), portal.statement.clone());
        let started = match state {
            PortalState::Bound(action) => {
                let started = self.start(action, &statement.text).await?;
                if let Started::Rows(cursor) = &started {
                    statement
                        .described
                        .lock()
                        .check_unchanged(Some(cursor.header()), self.settings.time_format())?;
                }
                started
            }
            PortalState::Open(cursor) => {
                self.transaction.check_usable()?;
                self.settle_writes().await?;
                Started::Rows(cursor)
            }
            PortalState::Unreported(completion) => Started::Done(completion),
            PortalState::Spent => {
                return Err(Error::new(
                    SqlState::WrongState,
                    format!("portal \"{}\" cannot be run", message.portal),
                ));
            }
        };
        match started {
            Started::Done(completion) => completion.write(&mut self.client.wire.output),
            Started::Queued => {}
            Started::Fetch(fetch) => {
                statement
                    .described
                    .lock()
                    .check_unchanged(self.fetch_header(&fetch).as_ref(), self.settings.time_format())?;
                let binary = self.portal(message.portal)?.binary.clone();
                if let Some(rest) = Box::pin(self.fetch(fetch, Some(&binary), message.rows)).await? {
                    self.portal(message.portal)?.state =
                        PortalState::Bound(Action::Local(local::Statement::Fetch(rest)));
                }
            }
            Started::Rows(mut cursor) => {
                let binary = self.portal(message.portal)?.binary.clone();
                let encoder = self.encoder(cursor.header(), &binary)?;
                self.send_rows(&mut cursor, &encoder, message.rows).await?;
                self.portal(message.portal)?.state = PortalState::Open(cursor);
            }
        }
        Ok(())
    }

    pub(super) async fn close(&mut self, target: Target<'_>) -> Result<()> {
        match target {
            Target::Statement(name) => {
                self.settle_writes().await?;
                self.statements.remove(name);
            }
            Target::Portal(name) => _ = self.portals.remove(name),
        }
        self.client.wire.output.extend_from_slice(reply::CLOSE_COMPLETE);
        Ok(())
    }

    /// Closes the portals that do not outlive a transaction that ends this way.
    pub(super) fn end_portals(&mut self, committed: bool) {
        self.portals.retain(|_, portal| {
            if committed && portal.lifetime == Lifetime::Held {
                portal.lifetime = Lifetime::Session;
            }
            portal.lifetime == Lifetime::Session
        });
    }

    pub(super) fn statement(&self, name: &str) -> Result<Arc<Prepared>> {
        let unknown = || {
            Error::new(SqlState::UnknownStatement, format!("prepared statement \"{name}\" does not exist"))
        };
        self.statements.get(name).cloned().ok_or_else(unknown)
    }

    pub(super) fn portal(&mut self, name: &str) -> Result<&mut Portal> {
        self.portals
            .get_mut(name)
            .ok_or_else(|| Error::new(SqlState::UnknownPortal, format!("portal \"{name}\" does not exist")))
    }

    fn make_room_for_statement(&self, name: &str, bytes: usize) -> Result<()> {
        if self.statements.contains_key(name) {
            return Err(Error::new(
                SqlState::DuplicateStatement,
                format!("prepared statement \"{name}\" already exists"),
            ));
        }
        self.limits()
            .room_for_statement(self.statements.len() - usize::from(self.statements.contains_key("")))?;
        self.make_room(name.len() + bytes)
    }

    pub(super) fn make_room_for_portal(&self, name: &str, bytes: usize) -> Result<()> {
        if self.portals.contains_key(name) {
            return Err(Error::new(SqlState::DuplicatePortal, format!("portal \"{name}\" already exists")));
        }
        self.limits().room_for_portal(self.portals.len() - usize::from(self.portals.contains_key("")))?;
        self.make_room(bytes)
    }

    fn make_room(&self, bytes: usize) -> Result<()> {
        let statements = self.statements.iter().map(|(name, statement)| name.len() + statement.text.len());
        let held: usize = statements.chain(self.portals.values().map(|portal| portal.bytes)).sum();
        self.limits().room_for_prepared(held + bytes)
    }
}
