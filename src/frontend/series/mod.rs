//! A connection to a backend that runs IoTDB's SQL. The gateway itself plays PostgreSQL's part here.

mod browse;
mod copy;
mod cursor;
mod declared;
mod describe;
mod execute;
mod extended;
mod local;
mod plan;
mod settings;
mod transaction;
mod wait;
mod writes;

use std::sync::Arc;

use foldhash::HashMap;
use tokio::time::Instant;

use self::execute::Started;
use self::extended::{Portal, Prepared};
use self::plan::Action;
use self::settings::Settings;
use self::transaction::Transaction;
use self::writes::PendingWrites;
use super::{Client, Startup};
use crate::backend::SeriesBackend;
use crate::dialect;
use crate::error::{Error, Result};
use crate::gateway::Signal;
use crate::limits::Limits;
use crate::protocol::{Frame, reply, request};
use crate::timer::Alarm;

/// Output is sent once this much has gathered, or when the client has to be waited for.
const FLUSH_AT: usize = 64 << 10;

struct Session {
    client: Client,
    backend: Arc<dyn SeriesBackend>,
    database: String,
    settings: Settings,
    transaction: Transaction,
    statements: HashMap<String, Arc<Prepared>>,
    portals: HashMap<String, Portal>,
    writes: PendingWrites,
    phase: Phase,
    /// When the running statement's time is up, and the setting that says so.
    deadline: Option<(Instant, &'static str)>,
    /// For giving back large buffers, and for `limits.idle_timeout_ms`.
    quiet: Alarm,
    idle: Alarm,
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
pub fn run(client: Client, startup: Startup, backend: Arc<dyn SeriesBackend>) -> impl Future<Output = ()> {
    let mut session = Session {
        settings: Settings::new(&client.access),
        client,
        backend,
        database: startup.database,
        transaction: Transaction::default(),
        statements: HashMap::default(),
        portals: HashMap::default(),
        writes: PendingWrites::default(),
        phase: Phase::Ready,
        deadline: None,
        quiet: Alarm::default(),
        idle: Alarm::default(),
    };
    let started = session.settings.start(startup.settings).map(|()| {
        session.settings.report(&mut session.client.wire.output);
        session.client.greet();
    });
    async move {
        let ended = if started.is_ok() { session.serve().await } else { started };
        if let Err(error) = ended {
            session.writes.abandon(&mut session.client.wire.output);
            session.portals.clear();
            session.client.wire.close(&error).await;
        }
    }
}

impl Session {
    /// An error from here ends the connection.
    async fn serve(&mut self) -> Result<()> {
        loop {
            self.wait_for_input().await?;
            // Boxed, so that a waiting connection does not hold the memory of a running statement.
            if !Box::pin(self.handle_received()).await? {
                return Ok(());
            }
        }
    }

    /// Handles each whole message that has arrived. Gives `false` once the client has said goodbye.
    async fn handle_received(&mut self) -> Result<bool> {
        while let Some(frame) = self.client.wire.input.next_frame()? {
            let tag = frame.tag;
            match tag {
                b'X' => return Ok(false),
                b'Q' | b'P' | b'B' | b'D' | b'E' | b'C' | b'H' | b'S' | b'F' => {}
                // The rest of an import that has already failed.
                b'd' | b'c' | b'f' => continue,
                _ => return Err(Error::protocol(format!("invalid frontend message type {tag}"))),
            }
            if self.phase == Phase::Skipping && tag != b'S' {
                continue;
            }
            let watched: &[Signal] = if self.phase == Phase::Ready {
                &[Signal::Dropped, Signal::Shutdown]
            } else {
                &[Signal::Dropped]
            };
            if let Some(signal) = self.client.ticket.raised(watched) {
                return Err(signal.error());
            }
            self.phase = Phase::Batch;
            if let Err(error) = self.handle(frame).await {
                self.fail(error).await?;
            }
            if matches!(tag, b'Q' | b'S' | b'F') {
                self.ready();
            }
            if self.client.wire.output.len() >= FLUSH_AT && self.writes.is_empty() {
                self.flush_idle().await?;
            }
        }
        Ok(true)
    }

    async fn handle(&mut self, frame: Frame) -> Result<()> {
        let body = frame.body?;
        match frame.tag {
            b'Q' => self.simple_query(request::query(&body)?).await,
            b'P' => self.parse(request::Parse::read(&body)?).await,
            b'B' => self.bind(request::Bind::read(&body)?, body.len()).await,
            b'D' => self.describe(request::Target::read(&body)?).await,
            b'E' => self.execute(request::Execute::read(&body)?).await,
            b'C' => self.close(request::Target::read(&body)?).await,
            b'S' => self.settle_writes().await,
            b'H' => {
                self.settle_writes().await?;
                self.client.wire.flush().await
            }
            _ => Err(Error::unsupported("the FunctionCall message is not supported")),
        }
    }

    /// Runs the statements of one text in order. As in PostgreSQL, a syntax error anywhere means none runs.
    async fn simple_query(&mut self, text: &str) -> Result<()> {
        self.settle_writes().await?;
        self.statements.remove("");
        self.portals.remove("");
        let (mut actions, mut moved) = (Vec::new(), false);
        for range in dialect::split(text) {
            let (start, piece) = (range.start, text.get(range).unwrap_or_default());
            // What follows `SET search_path` can be read only once that has run.
            let action = (!moved).then(|| self.action(text, start, piece)).transpose()?;
            moved |= matches!(&action, Some(Action::Local(statement)) if statement.sets_search_path());
            actions.push((action, start, piece));
        }
        if actions.is_empty() {
            actions.push((Some(Action::Empty), 0, ""));
        }
        let search_path = self.settings.search_path().clone();
        for (action, start, piece) in actions {
            let action = action.filter(|_| search_path == *self.settings.search_path());
            let action = action.map_or_else(|| self.action(text, start, piece), Ok)?;
            self.start_clock();
            match self.start(action, &piece.into()).await.map_err(|error| error.shifted(text, start))? {
                Started::Done(completion) => completion.write(&mut self.client.wire.output),
                Started::Queued => self.settle_writes().await?,
                Started::Fetch(fetch) => _ = Box::pin(self.fetch(fetch, None, None)).await?,
                Started::Rows(mut cursor) => {
                    let encoder = self.encoder(cursor.header(), &[])?;
                    encoder.describe(&mut self.client.wire.output, cursor.header());
                    self.send_rows(&mut cursor, &encoder, None).await?;
                }
            }
            if self.client.wire.output.len() >= FLUSH_AT {
                self.flush_running().await?;
            }
        }
        Ok(())
    }

    /// Reads `piece`, the statement at byte `start` of `text`.
    fn action(&self, text: &str, start: usize, piece: &str) -> Result<Action> {
        let action = self.plan(piece).and_then(|plan| plan.into_action(piece, self.limits()));
        action.map_err(|error| self.client.access.reject(piece, error.shifted(text, start)))
    }

    /// Reports a failed message. Writes queued before it come first: if they fail, that is the error.
    async fn fail(&mut self, error: Error) -> Result<()> {
        let error = if error.is_fatal() { error } else { self.settle_writes().await.err().unwrap_or(error) };
        if error.is_fatal() {
            return Err(error);
        }
        reply::error(&mut self.client.wire.output, &error);
        self.transaction.fail();
        self.phase = Phase::Skipping;
        Ok(())
    }

    fn ready(&mut self) {
        if !self.transaction.is_open() {
            self.end_portals(true);
        }
        self.settings.report(&mut self.client.wire.output);
        reply::ready(&mut self.client.wire.output, self.transaction.status());
        self.phase = Phase::Ready;
    }

    fn limits(&self) -> &Limits {
        &self.client.access.gateway().config.limits
    }
}
