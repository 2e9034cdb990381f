//! Handles one client's messages, one at a time and in order.

mod commands;
mod cursors;
mod describe;
mod extended;

use crate::budget;
use crate::budget::{Reservation, checkpoint};
use std::ops::Range;
use std::sync::Arc;

use super::action::{Action, Started};
use super::client_io::ClientIo;
use super::executor::Executor;
use super::prepared::SeriesPrepared;
use super::settings::SessionSettings;
use crate::backend::SeriesBackend;
use crate::dialect;
use crate::dialect::session::SessionCommand;
use crate::error::{Error, Result};
use crate::frontend::errors::invalid_message_type;
use crate::frontend::login::{Client, Startup};
use crate::protocol::tag::client;
use crate::protocol::{Frame, reply, request};

/// Of a text with many statements, the plans of this much memory are kept until they run.
const KEPT_PLAN_BYTES: usize = 4 << 20;
/// The least work that a statement takes, in bytes handled.
const STATEMENT_WEIGHT: usize = 256;

struct SeriesSession {
    executor: Executor,
    prepared: SeriesPrepared,
    phase: Phase,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// The last thing sent was ReadyForQuery.
    Ready,
    /// Between the first extended-protocol message and its Sync.
    Batch,
    /// After an error in a batch: everything up to Sync is ignored.
    Skipping,
}

/// Serves a logged-in client until its connection ends.
pub fn run(
    mut client: Client,
    startup: Startup,
    backend: Arc<dyn SeriesBackend>,
) -> impl Future<Output = ()> {
    let mut settings = SessionSettings::new(&client.access);
    let started = settings.start(startup.settings).map(|()| {
        settings.report(&mut client.wire.output);
        client.greet();
    });
    let mut session = SeriesSession {
        executor: Executor::new(ClientIo::new(client), settings, backend, startup.database),
        prepared: SeriesPrepared::default(),
        phase: Phase::Ready,
    };
    async move {
        let outcome = if started.is_ok() {
            session.serve().await
        } else {
            started
        };
        if let Err(error) = outcome {
            session.executor.abandon_writes();
            session.prepared.close_all_portals();
            session.executor.io.close(&error).await;
        }
    }
}

impl SeriesSession {
    /// Returns once the client has sent Terminate. An error from here ends the connection.
    async fn serve(&mut self) -> Result<()> {
        loop {
            // The replies to queued writes are not true yet. The client's Sync or Flush will make
            // them so.
            if !self.executor.has_pending_writes() {
                self.executor.io.flush_idle().await?;
            }
            self.executor
                .io
                .wait_for_input(self.phase == Phase::Ready)
                .await?;
            // Boxed, so that a waiting connection does not hold the memory of a running statement.
            if !Box::pin(self.handle_received()).await? {
                return Ok(());
            }
        }
    }

    /// Handles each whole message that has arrived. Gives `false` at Terminate.
    async fn handle_received(&mut self) -> Result<bool> {
        while let Some(frame) = self.executor.io.next_frame()? {
            let ends_batch = match frame.tag {
                client::TERMINATE => return Ok(false),
                client::PARSE
                | client::BIND
                | client::DESCRIBE
                | client::EXECUTE
                | client::CLOSE
                | client::FLUSH => false,
                client::QUERY | client::SYNC | client::FUNCTION_CALL => true,
                // The rest of an import that has already failed.
                client::COPY_DATA | client::COPY_DONE | client::COPY_FAIL => continue,
                tag => return Err(invalid_message_type(tag)),
            };
            if self.phase == Phase::Skipping && frame.tag != client::SYNC {
                continue;
            }
            self.executor.io.check_signals(self.phase == Phase::Ready)?;
            self.phase = Phase::Batch;
            let Executor { io, state, .. } = &mut self.executor;
            io.access().note_active();
            io.start_message_timeout(state.settings.timeout_ms());
            budget::pace(frame.weight()).await;
            let outcome = self.handle_frame(frame).await;
            self.executor.io.stop_timeout();
            if let Err(error) = outcome {
                self.fail(error).await?;
            }
            if ends_batch {
                self.end_batch();
            }
            if self.executor.io.is_output_full() && !self.executor.has_pending_writes() {
                self.executor.io.flush_idle().await?;
            }
        }
        Ok(true)
    }

    async fn handle_frame(&mut self, frame: Frame) -> Result<()> {
        let tag = frame.tag;
        let body = frame.into_body()?;
        match tag {
            client::QUERY => self.handle_query(request::query(&body)?).await,
            client::PARSE => self.handle_parse(request::Parse::read(&body)?).await,
            client::BIND => {
                self.handle_bind(request::Bind::read(&body)?, body.len())
                    .await
            }
            client::DESCRIBE => {
                self.handle_describe(request::NamedObject::read(&body)?)
                    .await
            }
            client::EXECUTE => self.handle_execute(request::Execute::read(&body)?).await,
            client::CLOSE => self.handle_close(request::NamedObject::read(&body)?).await,
            client::SYNC => self.executor.flush_writes().await,
            client::FLUSH => {
                self.executor.flush_writes().await?;
                self.executor.io.flush_idle().await
            }
            _ => Err(Error::unsupported(
                "the FunctionCall message is not supported",
            )),
        }
    }

    /// Runs the statements of one text in order. As in PostgreSQL, a syntax error anywhere means
    /// that none runs.
    async fn handle_query(&mut self, text: &str) -> Result<()> {
        self.executor.flush_writes().await?;
        self.prepared.close_statement("");
        self.prepared.close_portal("");
        self.executor.io.access().note_unparsed(text);
        let (kept, _memory) = self.read_all(text).await?;
        let rest = kept.last().map_or(0, |(_, range)| range.end);
        let later = dialect::split(text.get(rest..).unwrap_or_default())
            .map(|range| (None, rest + range.start..rest + range.end));
        let kept = kept
            .into_iter()
            .map(|(action, range)| (Some(action), range));
        let search_path = self.executor.state.settings.search_path().clone();
        for (number, (action, range)) in kept.chain(later).enumerate() {
            let offset = range.start;
            let part = text.get(range).unwrap_or_default();
            let Executor { io, state, .. } = &mut self.executor;
            if number > 0 {
                io.restart_timeout(state.settings.timeout_ms());
                budget::pace(STATEMENT_WEIGHT).await;
                checkpoint()?;
            }
            let (action, _memory) = match action {
                Some(action) if search_path == *state.settings.search_path() => {
                    (action, Reservation::default())
                }
                _ => Box::pin(self.read(text, offset, part)).await?,
            };
            match self
                .start(action, &part.into())
                .await
                .map_err(|error| error.shifted(text, offset))?
            {
                Started::Done(completion) => completion.write(self.executor.io.output()),
                Started::Queued => self.executor.flush_writes().await?,
                Started::Fetch(fetch) => _ = Box::pin(self.fetch(fetch, None, None)).await?,
                Started::Rows(mut rows) => {
                    let encoder = self.executor.encoder(rows.header(), &[])?;
                    encoder.describe(self.executor.io.output(), rows.header());
                    rows.send(&mut self.executor.io, &encoder, None).await?;
                }
            }
            if self.executor.io.is_output_full() {
                self.executor.io.flush_running().await?;
            }
        }
        Ok(())
    }

    /// Reads the statements of `text`, to find any syntax error. Gives the first of them, with
    /// their places and their memory. The others have to be read again in their turn.
    async fn read_all(&mut self, text: &str) -> Result<(Vec<(Action, Range<usize>)>, Reservation)> {
        let mut kept = Vec::new();
        let mut kept_memory = Reservation::default();
        let mut is_keeping = true;
        for range in dialect::split(text) {
            let part = text.get(range.clone()).unwrap_or_default();
            let (action, memory) = self.read(text, range.start, part).await?;
            // What follows `SET search_path` can be read only once that has run.
            let is_last = matches!(
                &action,
                Action::Session(SessionCommand::Set { name, .. }) if name == "search_path"
            );
            let bytes = memory.bytes() + 2 * size_of::<Action>();
            is_keeping &= kept.is_empty() || kept_memory.bytes() + bytes <= KEPT_PLAN_BYTES;
            drop(memory);
            if is_keeping {
                kept_memory.grow(bytes)?;
                kept.push((action, range));
            }
            if is_last {
                break;
            }
        }
        if kept.is_empty() {
            kept.push((Action::Empty, 0..0));
        }
        Ok((kept, kept_memory))
    }

    /// Reads `part`, the statement at byte `offset` of `text`.
    async fn read(
        &mut self,
        text: &str,
        offset: usize,
        part: &str,
    ) -> Result<(Action, Reservation)> {
        budget::pace(STATEMENT_WEIGHT).await;
        let planned = self.executor.plan(part).await;
        let io = &self.executor.io;
        let action =
            planned.and_then(|(plan, memory)| Ok((plan.into_action(io.limits())?, memory)));
        action.map_err(|error| io.access().reject(part, error.shifted(text, offset)))
    }

    /// Starts a statement of any kind. `text` is for the audit log.
    #[inline]
    async fn start(&mut self, action: Action, text: &Arc<str>) -> Result<Started> {
        match action {
            Action::Session(command) => {
                self.executor.flush_writes().await?;
                self.executor.io.access().allow(text)?;
                commands::run(command, &mut self.executor, &mut self.prepared)
            }
            Action::Declare(declaration, query) => {
                Box::pin(self.declare(declaration, *query, text)).await
            }
            action => self.executor.start(action, text).await,
        }
    }

    /// Reports a failed message. Writes that were queued before it come first: if they fail, that
    /// is the error.
    async fn fail(&mut self, error: Error) -> Result<()> {
        self.executor.io.forget_cancel();
        let error = if error.is_fatal() {
            error
        } else {
            self.executor.flush_writes().await.err().unwrap_or(error)
        };
        if error.is_fatal() {
            return Err(error);
        }
        (self.executor.io.access().gateway().metrics).note_error(&error);
        reply::error(self.executor.io.output(), &error);
        self.executor.state.transaction.fail();
        self.phase = Phase::Skipping;
        Ok(())
    }

    fn end_batch(&mut self) {
        let Executor { io, state, .. } = &mut self.executor;
        if !state.transaction.is_open() {
            self.prepared.end_transaction(true);
        }
        state.settings.report(io.output());
        reply::ready(io.output(), state.transaction.status());
        io.access().note_idle(state.transaction.status());
        self.phase = Phase::Ready;
    }
}
