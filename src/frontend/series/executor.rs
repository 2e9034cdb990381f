//! Checks a statement and starts it, on the backend or in the gateway. It knows nothing of prepared
//! statements.

use crate::budget;
use crate::budget::Reservation;
use std::sync::Arc;

use super::action::{Action, Completion, Started, is_query};
use super::client_io::ClientIo;
use super::plan::Plan;
use super::result::ResultSet;
use super::settings::SessionSettings;
use super::state::SessionState;
use super::writes::PendingWrites;
use super::{catalog, copy, tables};
use crate::authority::{HasNeeds, Needs};
use crate::backend::{Context, Outcome, SeriesBackend};
use crate::dialect::first_word;
use crate::dialect::iotdb;
use crate::dialect::iotdb::{Analyzed, TypeLookup};
use crate::error::{Error, Result, SqlState};
use crate::frontend::authority::BoundAuthority;
use crate::gateway::authorizer;
use crate::protocol::reply;
use crate::protocol::types::RowEncoder;
use crate::value::{DataType, Header};
use crate::watermark::MarkedColumns;

pub struct Executor {
    pub io: ClientIo,
    pub state: SessionState,
    backend: Arc<dyn SeriesBackend>,
    writes: PendingWrites,
    /// The name of the database that the client logged in to. Only the catalog shows it.
    database: String,
}

impl Executor {
    pub fn new(
        io: ClientIo,
        settings: SessionSettings,
        backend: Arc<dyn SeriesBackend>,
        database: String,
    ) -> Self {
        Self {
            io,
            state: SessionState::new(settings),
            backend,
            writes: PendingWrites::default(),
            database,
        }
    }

    pub fn backend(&self) -> Arc<dyn SeriesBackend> {
        self.backend.clone()
    }

    pub fn database(&self) -> &str {
        &self.database
    }

    pub fn context(&self) -> Context {
        Context {
            zone: self.state.settings.zone().clone(),
            now: jiff::Timestamp::now(),
        }
    }

    pub fn encoder(&self, header: &Header, binary: &[bool]) -> Result<RowEncoder> {
        let settings = &self.state.settings;
        RowEncoder::new(
            header,
            binary,
            settings.zone().clone(),
            settings.time_format(),
        )
    }

    /// Reads a client's statement, and gives it with its memory. Root's text that does not parse
    /// goes to a remote backend as it is.
    pub async fn plan(&mut self, text: &str) -> Result<(Plan, Reservation)> {
        let access = self.io.access();
        let forwards_unparsed =
            access.principal().is_root() && access.gateway().config.backend.scheme() != "embedded";
        self.read(text, forwards_unparsed).await
    }

    /// Reads a statement that stands inside another, and so has to be understood.
    pub async fn plan_inner(&mut self, text: &str) -> Result<(Plan, Reservation)> {
        self.read(text, false).await
    }

    async fn read(&mut self, text: &str, forwards_unparsed: bool) -> Result<(Plan, Reservation)> {
        let search_path = self.state.settings.search_path();
        let limits = self.io.limits();
        budget::compute(|| Plan::read(text, search_path, forwards_unparsed, limits)).await
    }

    /// Whether inserts are queued. Their replies are in the output, which must not be sent until
    /// they are written.
    #[inline]
    pub fn has_pending_writes(&self) -> bool {
        !self.writes.is_empty()
    }

    /// Writes the queued inserts, if there are any. After this their replies may be sent.
    #[inline]
    pub async fn flush_writes(&mut self) -> Result<()> {
        if self.writes.is_empty() {
            return Ok(());
        }
        let context = self.context();
        Box::pin(self.writes.flush(
            &mut self.io,
            &mut self.state.transaction,
            &*self.backend,
            context,
        ))
        .await
    }

    /// Forgets the queued inserts and their replies.
    pub fn abandon_writes(&mut self) {
        self.writes.abandon(self.io.output());
    }

    /// Starts a statement that is neither a session command nor a `DECLARE`. `text` is for the
    /// audit log.
    pub async fn start(&mut self, action: Action, text: &Arc<str>) -> Result<Started> {
        if !matches!(action, Action::Empty) {
            self.state.transaction.check_usable()?;
        }
        self.io.check_deadline()?;
        if !action.is_insert() {
            self.flush_writes().await?;
        }
        match action {
            Action::Empty => Ok(Started::Done(Completion::Empty)),
            Action::Authority(statement) => Box::pin(self.run_authority(statement)).await,
            Action::Copy(statement) => Box::pin(copy::run(self, *statement, text)).await,
            Action::Catalog(query) => Box::pin(catalog::run(self, query, text)).await,
            Action::TableQuery(query, parameters) => {
                Box::pin(tables::run_query(self, &query, &parameters, text)).await
            }
            Action::TableCommand(command) => {
                Box::pin(tables::run_command(self, &command, text)).await
            }
            Action::Iotdb(statement) => self.run_iotdb(statement, text).await,
            Action::Session(_) | Action::Declare(..) => Err(Error::internal(
                "a command about the session was run without it",
            )),
        }
    }

    /// The columns that a statement would give now. It is checked first, and changes nothing.
    pub async fn describe(&mut self, statement: Analyzed, text: &str) -> Result<Option<Header>> {
        let permit = self
            .io
            .access_mut()
            .authorize_quietly(statement.into(), text)
            .await?;
        let context = self.context();
        self.io
            .interruptible(self.backend.describe(permit, &context))
            .await
    }

    /// The types of some series, if the user may know them.
    pub async fn series_types(
        &mut self,
        lookup: TypeLookup,
        text: &str,
    ) -> Result<Vec<Option<DataType>>> {
        let permit = self
            .io
            .access_mut()
            .authorize_quietly(lookup.into(), text)
            .await?;
        self.io
            .interruptible(self.backend.series_types(permit))
            .await
    }

    /// What the statement inside an `EXPLAIN ACCESS` needs.
    pub async fn needs_of(&mut self, text: &str) -> Result<Needs> {
        let (plan, _memory) = self.plan_inner(text).await?;
        match plan {
            Plan::Declare(_, query, _) => {
                Box::pin(self.needs_of(text.get(query..).unwrap_or_default())).await
            }
            Plan::Iotdb(statement) => Ok(self.narrowed(statement).await?.needs()),
            Plan::TableQuery(query) => Box::pin(tables::needs(self, &query, text)).await,
            Plan::TableCommand(command) => {
                Ok(command.statement().map(HasNeeds::needs).unwrap_or_default())
            }
            Plan::Copy(statement) => copy::needs(self, &statement, text).await,
            Plan::Empty | Plan::Authority(_) | Plan::Catalog(_) | Plan::Session(_) => {
                Ok(Needs::default())
            }
        }
    }

    async fn run_iotdb(&mut self, statement: Analyzed, text: &Arc<str>) -> Result<Started> {
        let tag = statement.tag();
        let only_reads = is_query(&statement);
        if !only_reads {
            self.state.check_writable(tag)?;
        }
        let statement = match statement.into_insert() {
            Ok(insert) => {
                if self.writes.push(insert.into(), text, &mut self.io).await? {
                    self.flush_writes().await?;
                }
                return Ok(Started::Queued);
            }
            Err(other) => self.narrowed(other).await?,
        };
        let text = match *statement {
            // Text that was not understood may hold a password.
            iotdb::Statement::Unparsed(_) => &first_word(text).into(),
            _ => text,
        };
        let needs = statement.needs();
        let scope = MarkedColumns::of(&statement);
        let is_select_into = !only_reads && matches!(*statement, iotdb::Statement::Select(_));
        let permit = self
            .io
            .access_mut()
            .authorize(statement.into(), text)
            .await?;
        let version = permit.version();
        let context = self.context();
        let running = self.backend.execute(
            permit,
            &context,
            authorizer(self.io.access(), vec![text.clone()]),
        );
        // A change is not dropped, so that the client is told the truth about it. `SELECT …
        // INTO` can run as long as any query, so it may be stopped, and the client is told what
        // that leaves open.
        let outcome = if only_reads || is_select_into {
            self.io.interruptible(running).await
        } else {
            running.await
        };
        let outcome = outcome.map_err(|error| match error.state {
            SqlState::Cancelled if is_select_into => {
                error.with_detail("Some of its rows may have been written.")
            }
            _ => error,
        })?;
        if !only_reads {
            self.state.transaction.note_write();
        }
        Ok(match outcome {
            Outcome::Done => Started::Done(Completion::Tag(tag)),
            Outcome::Rows(stream) => Started::Rows(
                ResultSet::checked(stream, needs, version, text.clone())?.within(scope),
            ),
        })
    }

    async fn run_authority(&mut self, statement: BoundAuthority) -> Result<Started> {
        if statement.change().is_some() {
            self.state.check_writable(statement.tag())?;
        }
        let explained = match statement.explained() {
            Some((inner, offset)) => Some(
                self.needs_of(inner)
                    .await
                    .map_err(|error| error.shifted(statement.text(), offset))?,
            ),
            None => None,
        };
        let zone = Some(self.state.settings.zone());
        let (outcome, notices) = (statement.execute(self.io.access_mut(), explained, zone)).await?;
        (notices.iter()).for_each(|notice| reply::warning(self.io.output(), notice));
        let access = self.io.access();
        Ok(match outcome {
            Outcome::Done => {
                if statement.change().is_some() {
                    self.state.transaction.note_write();
                }
                Started::Done(Completion::Tag(statement.tag()))
            }
            Outcome::Rows(stream) => {
                let needs = statement.needs(access.user());
                Started::Rows(ResultSet::checked(
                    stream,
                    needs,
                    access.principal().version(),
                    statement.text().clone(),
                )?)
            }
        })
    }

    /// `DROP TRIGGER` needs its privilege only on the pattern that the trigger is on, which the
    /// backend knows.
    async fn narrowed(&mut self, statement: Analyzed) -> Result<Analyzed> {
        let iotdb::Statement::DropTrigger { name } = &*statement else {
            return Ok(statement);
        };
        Ok(
            match Box::pin(self.io.interruptible(self.backend.trigger_pattern(name))).await? {
                Some(pattern) => statement.for_trigger_on(pattern),
                None => statement,
            },
        )
    }
}
