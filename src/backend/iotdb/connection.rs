//! One authenticated connection to IoTDB.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use jiff::tz::TimeZone;
use ring::rand::SystemRandom;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use zeroize::Zeroize;

use super::rpc::Properties;
use super::status::Failure;
use super::url::IotdbUrl;
use super::{foreign, rpc};
use crate::backend::Context;
use crate::budget::Reservation;
use crate::config::IotdbSettings;
use crate::error::{Error, Result, SqlState};
use crate::timer::Timer;

/// The server remembers every query until its statement id is freed, so the id is replaced after
/// this many queries.
const QUERIES_PER_STATEMENT_ID: usize = 1024;

/// The buffer space reserved for an ordinary reply.
const SMALL_BUFFER: usize = 8 << 10;
/// The most capacity that a buffer keeps between statements.
const KEPT_BUFFER: usize = 256 << 10;

/// Calls are queued and then sent together; the server answers them in order.
pub struct Connection {
    stream: TcpStream,
    input: BytesMut,
    output: Vec<u8>,
    /// Calls whose replies have not been read.
    awaited: usize,
    /// For the reply that is being read, or was read last.
    reply_memory: Reservation,
    health: Health,
    call_timeout: Duration,
    timer: Timer,
    pub frame_bytes: usize,
    pub host: Arc<str>,
    /// The service account.
    pub user: String,
    pub properties: Properties,
    pub session: i64,
    statement: i64,
    queries: usize,
    zone: TimeZone,
    /// Random white space after each statement. The server ignores it but lists it, which tells
    /// this connection's query from any other of the same text.
    pub mark: String,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Health {
    Good,
    /// A reply passed one of our limits, and was left unread. That says nothing against the host.
    Unread,
    /// The socket failed or timed out, or a reply made no sense.
    Failed,
}

impl Connection {
    pub async fn open(host: &str, address: &IotdbUrl, settings: &IotdbSettings) -> Result<Self> {
        let opening = async {
            let stream = TcpStream::connect(host)
                .await
                .map_err(|error| unreachable(host, error))?;
            stream
                .set_nodelay(true)
                .map_err(|error| unreachable(host, error))?;
            let mut connection = Self {
                stream,
                input: BytesMut::new(),
                output: Vec::new(),
                awaited: 0,
                reply_memory: Reservation::default(),
                health: Health::Good,
                call_timeout: settings.call_timeout(),
                timer: Timer::default(),
                frame_bytes: settings.frame_bytes,
                host: host.into(),
                user: address.user.to_string(),
                properties: Properties::default(),
                session: 0,
                statement: 0,
                queries: 0,
                zone: TimeZone::UTC,
                mark: new_mark()?,
            };
            // The password is sent only after the peer has answered as IoTDB does.
            connection
                .greet()
                .await
                .map_err(|error| unreachable(host, &error.message))?;
            connection.log_in(address).await?;
            Ok(connection)
        };
        timeout(settings.connect_timeout(), opening)
            .await
            .unwrap_or_else(|_| {
                let limit = settings.connect_timeout_ms;
                Err(unreachable(
                    host,
                    format_args!("no answer in {limit} ms (setting iotdb.connect_timeout_ms)"),
                ))
            })
    }

    /// Queues the one call that `write` appends. The next [`Connection::flush`] sends it.
    pub fn queue(&mut self, write: impl FnOnce(&mut Vec<u8>, i64)) {
        write(&mut self.output, self.session);
        self.awaited += 1;
    }

    pub fn queue_statement(&mut self, text: &str, rows: i32) {
        rpc::execute(
            &mut self.output,
            self.session,
            self.statement,
            [text, &self.mark],
            rows,
        );
        self.awaited += 1;
        self.queries += 1;
    }

    pub async fn flush(&mut self) -> Result<()> {
        if self.output.is_empty() {
            return Ok(());
        }
        let sent = self
            .timer
            .within(self.call_timeout, self.stream.write_all(&self.output))
            .await;
        self.output.clear();
        match sent {
            Some(sent) => sent.map_err(|error| self.lost(&error)),
            None => Err(self.timed_out()),
        }
    }

    /// Sends what is queued and reads the next reply. If the future is dropped while it waits for
    /// the reply, no byte is lost.
    pub async fn reply<T>(&mut self, read: impl FnOnce(&Bytes) -> Result<T>) -> Result<T> {
        self.flush().await?;
        let mut timer = std::mem::take(&mut self.timer);
        let frame = timer.within(self.call_timeout, self.frame()).await;
        self.timer = timer;
        let frame = frame.unwrap_or_else(|| Err(self.timed_out()));
        let frame = frame.inspect_err(|_| self.health = self.health.max(Health::Unread))?;
        read(&frame).inspect_err(|_| self.health = Health::Failed)
    }

    /// The memory of the last reply, for a caller that keeps parts of it.
    pub fn take_reply_memory(&mut self) -> Reservation {
        std::mem::take(&mut self.reply_memory)
    }

    pub async fn ping(&mut self) -> Result<()> {
        self.queue(|out, _| rpc::properties(out));
        self.properties = self.reply(|frame| rpc::read_properties(frame)).await?;
        Ok(())
    }

    /// Makes the session ready for a statement. It sets the client's time zone, which decides where
    /// months begin.
    pub async fn prepare(&mut self, context: Option<&Context>) -> Result<()> {
        if self.queries >= QUERIES_PER_STATEMENT_ID {
            let statement = self.statement;
            self.queue(|out, session| rpc::close_statement(out, session, statement));
            self.queue(rpc::statement_id);
            let closed = self
                .reply(|frame| rpc::read_status(frame, rpc::CLOSE_OPERATION))
                .await?;
            self.statement = self.reply(|frame| rpc::read_statement_id(frame)).await?;
            self.queries = 0;
            closed?;
        }
        let Some(Context { zone, now }) = context.filter(|context| context.zone != self.zone)
        else {
            return Ok(());
        };
        // If the zone has no name that the server knows, its current offset is sent.
        let offset = now
            .to_zoned_datetime(zone.clone())
            .strftime("%:z")
            .to_string();
        for name in zone.iana_name().into_iter().chain([offset.as_str()]) {
            self.queue(|out, session| rpc::set_time_zone(out, session, name));
            if self
                .reply(|frame| rpc::read_status(frame, rpc::SET_TIME_ZONE))
                .await?
                .is_ok()
            {
                self.zone = zone.clone();
                return Ok(());
            }
        }
        Err(Error::invalid(format!(
            "IoTDB does not accept the time zone {offset}"
        )))
    }

    /// The error for a statement that failed, without the mark that the server may quote.
    pub fn refusal(&mut self, failure: Failure) -> Error {
        if failure.is_logged_out() {
            self.health = Health::Failed;
        }
        failure.into_error(&self.mark, self.properties.release())
    }

    /// Whether the server may still be working on a call.
    pub fn is_busy(&self) -> bool {
        self.awaited > 0
    }

    /// Whether no more calls can be made.
    pub fn is_broken(&self) -> bool {
        self.health != Health::Good
    }

    /// Whether the host is to blame for that.
    pub fn has_host_failed(&self) -> bool {
        self.health == Health::Failed
    }

    /// Whether every call was answered, and the server has neither sent more nor closed the socket.
    pub fn is_reusable(&self) -> bool {
        !self.is_broken()
            && !self.is_busy()
            && self.input.is_empty()
            && self
                .stream
                .try_read(&mut [0])
                .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }

    /// Gives back the memory of a large call or reply.
    pub fn shrink(&mut self) {
        self.reply_memory = Reservation::default();
        self.output.shrink_to(KEPT_BUFFER);
        if self.input.try_reclaim(KEPT_BUFFER) {
            self.input = BytesMut::new();
        }
    }

    /// Discards the outstanding replies. Returns early if the server closes the connection.
    pub async fn drain(&mut self) {
        while self.is_busy() && self.frame().await.is_ok() {}
    }

    /// The first call. If the peer is not IoTDB, the error says what it is.
    async fn greet(&mut self) -> Result<()> {
        self.queue(|out, _| rpc::properties(out));
        self.flush().await?;
        while self.input.len() < size_of::<u32>() {
            let why = match self.stream.read_buf(&mut self.input).await {
                Ok(0) => "it closed the connection".into(),
                Ok(_) => continue,
                Err(error) => error.to_string(),
            };
            let message = format!("{why}; {}", foreign::POSSIBLE_CAUSES);
            return Err(Error::new(SqlState::Unreachable, message));
        }
        if let Some(message) = foreign::explain(&self.input) {
            return Err(Error::new(SqlState::Unreachable, message));
        }
        self.properties = self.reply(|frame| rpc::read_properties(frame)).await?;
        Ok(())
    }

    async fn log_in(&mut self, address: &IotdbUrl) -> Result<()> {
        self.queue(|out, _| rpc::open_session(out, &address.user, &address.password));
        let opened = self.reply(|frame| rpc::read_session(frame)).await;
        self.output.zeroize();
        let (status, session) = opened?;
        // The server's message is left out: it might repeat the credentials.
        status.map_err(|Failure { code, .. }| {
            let message = format!(
                "IoTDB at {} refused the gateway's login with status {code}",
                self.host
            );
            Error::new(SqlState::Unreachable, message).with_hint(
                "Check the user and password in the backend URL, and that a ConfigNode is running.",
            )
        })?;
        self.session = session;
        self.queue(rpc::statement_id);
        self.statement = self.reply(|frame| rpc::read_statement_id(frame)).await?;
        Ok(())
    }

    async fn frame(&mut self) -> Result<Bytes> {
        loop {
            let mut wanted = SMALL_BUFFER;
            if let Some((length, content)) = self.input.split_first_chunk() {
                let length = u32::from_be_bytes(*length) as usize;
                if length > self.frame_bytes {
                    let what = format_args!("a reply of {length} bytes from IoTDB is too large");
                    return Err(Error::limit(what, "iotdb.frame_bytes", self.frame_bytes));
                }
                self.reply_memory.resize(length)?;
                if content.len() >= length {
                    self.input.advance(4);
                    self.awaited = self.awaited.saturating_sub(1);
                    return Ok(self.input.split_to(length).freeze());
                }
                wanted = length - content.len();
            }
            self.input.reserve(wanted);
            match self.stream.read_buf(&mut self.input).await {
                Ok(0) => return Err(self.lost(&"it closed the connection")),
                Ok(_) => {}
                Err(error) => return Err(self.lost(&error)),
            }
        }
    }

    fn lost(&mut self, why: &dyn std::fmt::Display) -> Error {
        self.health = Health::Failed;
        Error::new(
            SqlState::Unreachable,
            format!("the connection to IoTDB at {} was lost: {why}", self.host),
        )
    }

    fn timed_out(&mut self) -> Error {
        self.health = Health::Failed;
        let host = &self.host;
        let limit = self.call_timeout.as_millis();
        let message =
            format!("IoTDB at {host} did not answer in {limit} ms (setting iotdb.call_timeout_ms)");
        Error::new(SqlState::Cancelled, message)
    }
}

fn unreachable(host: &str, why: impl std::fmt::Display) -> Error {
    Error::new(
        SqlState::Unreachable,
        format!("IoTDB cannot be reached at {host}: {why}"),
    )
}

/// A space, and then 64 random bits as spaces and tabs.
fn new_mark() -> Result<String> {
    let random = ring::rand::generate(&SystemRandom::new());
    let bits = u64::from_ne_bytes(
        random
            .map_err(|_| Error::internal("no random numbers"))?
            .expose(),
    );
    Ok([' ']
        .into_iter()
        .chain((0..64).map(|bit| if bits >> bit & 1 == 1 { '\t' } else { ' ' }))
        .collect())
}
