//! Checks a statement and starts it.

use std::sync::Arc;

use bytes::BytesMut;

use super::Session;
use super::cursor::Cursor;
use super::declared::Fetch;
use super::plan::{Action, Plan};
use crate::authority::{HasNeeds, Needs};
use crate::backend::{Context, Outcome};
use crate::dialect::iotdb::Analyzed;
use crate::dialect::{admin, iotdb};
use crate::error::{Result, SqlState};
use crate::frontend;
use crate::gateway::audit::first_word;
use crate::gateway::authorizer;
use crate::protocol::reply;
use crate::watermark::Scope;

/// How far starting a statement took it.
pub enum Started {
    Done(Completion),
    /// An insert that waits among the pending writes. Its reply is already in the output, held back.
    Queued,
    Rows(Cursor),
    /// The rows are those of another portal.
    Fetch(Fetch),
}

/// The reply to a statement without rows.
#[derive(Clone, Copy)]
pub enum Completion {
    Empty,
    Tag(&'static str),
    /// A tag that ends with a number of rows.
    Counted(&'static str, u64),
}

impl Completion {
    pub fn write(self, out: &mut BytesMut) {
        match self {
            Self::Empty => out.extend_from_slice(reply::EMPTY_QUERY),
            Self::Tag(tag) => reply::complete(out, tag, None),
            Self::Counted(tag, rows) => reply::complete(out, tag, Some(rows)),
        }
    }
}

impl Session {
    pub(super) async fn start(&mut self, action: Action, text: &Arc<str>) -> Result<Started> {
        if !matches!(action, Action::Empty | Action::Local(_)) {
            self.transaction.check_usable()?;
        }
        if !matches!(&action, Action::Tree(statement) if matches!(**statement, iotdb::Statement::Insert(_))) {
            self.settle_writes().await?;
        }
        match action {
            Action::Empty => Ok(Started::Done(Completion::Empty)),
            Action::Local(statement) => self.run_local(statement),
            Action::Authority(statement) => Box::pin(self.run_authority(statement, text)).await,
            Action::Copy(statement) => Box::pin(self.run_copy(*statement, text)).await,
            Action::Catalog(query) => Box::pin(self.run_catalog(query, text)).await,
            Action::Declare(declaration, query) => Box::pin(self.declare(declaration, *query, text)).await,
            Action::Table(query, layout) => Box::pin(self.run_table(query, &layout, text)).await,
            Action::Tree(statement) => self.run_tree(statement, text).await,
        }
    }

    pub(super) fn context(&self) -> Context {
        Context { zone: self.settings.zone().clone(), now: jiff::Timestamp::now() }
    }

    pub(super) async fn run_tree(&mut self, statement: Analyzed, text: &Arc<str>) -> Result<Started> {
        let (tag, query) = (statement.tag(), is_query(&statement));
        if !query {
            self.check_writable(tag)?;
        }
        let statement = match statement.into_insert() {
            Ok(insert) => return self.queue_write(insert.into(), text).await,
            Err(other) => self.narrowed(other).await?,
        };
        let text = match *statement {
            iotdb::Statement::Unparsed(_) => &first_word(text).into(),
            _ => text,
        };
        let (needs, scope) = (statement.needs(), Scope::of(&statement));
        let permit = self.client.access.authorize(statement.into(), text).await?;
        let (version, backend, context) = (permit.version(), self.backend.clone(), self.context());
        let copies = !query && matches!(**permit.statement(), iotdb::Statement::Select(_));
        let running = backend.execute(permit, &context, authorizer(&self.client.access, vec![text.clone()]));
        // A change is left to finish, so that the client is told the truth about it. `SELECT … INTO` can run
        // as long as any query, so it may be stopped, and the client is told what that leaves open.
        let outcome = if query || copies { self.interruptible(running).await } else { running.await };
        let outcome = outcome.map_err(|error| match error.state {
            SqlState::Cancelled if copies => error.with_detail("Some of its rows may have been written."),
            _ => error,
        })?;
        if !query {
            self.transaction.note_write();
        }
        Ok(match outcome {
            Outcome::Done => Started::Done(Completion::Tag(tag)),
            Outcome::Rows(stream) => {
                Started::Rows(Cursor::checked(stream, needs, version, text.clone()).within(scope))
            }
        })
    }

    async fn run_authority(&mut self, statement: admin::Statement, text: &Arc<str>) -> Result<Started> {
        let (tag, needs) = (frontend::admin::tag(&statement), statement.needs(self.client.access.user()));
        if matches!(statement, admin::Statement::Change(_)) {
            self.check_writable(tag)?;
        }
        let explained = match frontend::admin::explained_at(&statement, text) {
            Some(at) => Some(
                self.needs_of(text.get(at..).unwrap_or_default())
                    .await
                    .map_err(|error| error.shifted(text, at))?,
            ),
            None => None,
        };
        Ok(match frontend::admin::run(&mut self.client.access, statement, text, explained).await? {
            Outcome::Done => {
                self.transaction.note_write();
                Started::Done(Completion::Tag(tag))
            }
            Outcome::Rows(stream) => Started::Rows(Cursor::checked(
                stream,
                needs,
                self.client.access.principal().version(),
                text.clone(),
            )),
        })
    }

    /// What the statement inside an `EXPLAIN ACCESS` needs.
    pub(super) async fn needs_of(&mut self, text: &str) -> Result<Needs> {
        match self.read(text)? {
            Plan::Declare(declaration, _) => {
                Box::pin(self.needs_of(text.get(declaration.query..).unwrap_or_default())).await
            }
            Plan::Tree(statement) | Plan::Table(statement, _) => Ok(self.narrowed(statement).await?.needs()),
            Plan::Copy(statement) => self.copy_needs(&statement, text).await,
            Plan::Empty | Plan::Authority(_) | Plan::Catalog(_) | Plan::Local(_) => Ok(Needs::default()),
        }
    }

    /// `DROP TRIGGER` needs its privilege only on the pattern that the trigger is on, which the backend knows.
    async fn narrowed(&mut self, statement: Analyzed) -> Result<Analyzed> {
        let iotdb::Statement::DropTrigger { name } = &*statement else { return Ok(statement) };
        let backend = self.backend.clone();
        Ok(match Box::pin(self.interruptible(backend.trigger_pattern(name))).await? {
            Some(pattern) => statement.for_trigger_on(pattern),
            None => statement,
        })
    }
}

/// Whether a statement only reads, so that it may be started early and stopped at any time.
pub fn is_query(statement: &iotdb::Statement) -> bool {
    match statement {
        iotdb::Statement::Unparsed(text) => text
            .split_whitespace()
            .next()
            .is_some_and(|word| ["show", "count"].iter().any(|read| read.eq_ignore_ascii_case(word))),
        _ => statement.is_query(),
    }
}
