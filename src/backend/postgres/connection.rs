//! A connection to the backend. Nothing else can write to it, and it takes only three things: a
//! [`Permit`] of the very text that it sends, a permit of a message that uses such a text, or one
//! of the gateway's [`InternalMessage`] messages.

use std::fmt::Display;
use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::{BufMut, Bytes, BytesMut};
use tokio::time::timeout;

use crate::authority::{HasNeeds, Needs, Permit};
use crate::dialect::relational::{Analysis, Flavor, Pinned, Positions, TextRow};
use crate::error::{Error, Result, SqlState};
use crate::protocol::error_response::ServerError;
use crate::protocol::fields::{FieldReader, utf8};
use crate::protocol::tag::{client, object, server};
use crate::protocol::{Wire, framed};

/// The name of the gateway's own statement and portal on a client's connection.
pub const INTERNAL_NAME: &str = "pathgate's own";

/// The end of a Bind without parameters, whose results are text: three counts of zero.
const NO_PARAMETERS: &[u8] = &[0; 6];
/// The end of an Execute without a limit on rows.
const ALL_ROWS: &[u8] = &[0; 4];

pub struct ServerConnection {
    wire: Wire,
    /// What the backend reported at login.
    pub parameters: Vec<(String, String)>,
    pub key: CancelKey,
}

/// What a CancelRequest needs: the address that the connection went to, and the body of its
/// BackendKeyData.
#[derive(Clone)]
pub struct CancelKey {
    pub(super) address: SocketAddr,
    pub(super) secret: Bytes,
}

/// A client's Bind, Describe or Execute, and the analysis of the statement that it names.
pub struct StatementUse<'a> {
    message: &'a [u8],
    analysis: &'a Analysis,
}

/// The messages that need no permit. None of them can hold a client's SQL, or run any.
#[derive(Clone, Copy)]
pub enum InternalMessage<'a> {
    Sync,
    Flush,
    CloseStatement(&'a str),
    ClosePortal(&'a str),
    DescribeStatement(&'a str),
    /// A Parse of no statement, which keeps a name.
    Placeholder(&'a str),
    /// A Parse that is sure to fail.
    FailingParse(Flavor),
    /// A Query that is sure to fail.
    FailingQuery(Flavor),
    /// Parse, Bind and Execute under [`INTERNAL_NAME`].
    Query(&'static str),
    CopyData(&'a [u8]),
    CopyDone,
    CopyFail(&'a str),
}

impl<'a> StatementUse<'a> {
    /// `message` is whole, with its header.
    #[inline]
    pub fn new(message: &'a [u8], analysis: &'a Analysis) -> Result<Self> {
        match message.first() {
            Some(&(client::BIND | client::DESCRIBE | client::EXECUTE)) => {
                Ok(Self { message, analysis })
            }
            _ => Err(Error::internal(
                "a message that names no statement was taken for one that does",
            )),
        }
    }
}

impl HasNeeds for StatementUse<'_> {
    fn needs(&self) -> Needs {
        self.analysis.needs().clone()
    }
}

impl ServerConnection {
    pub fn new(wire: Wire, parameters: Vec<(String, String)>, key: CancelKey) -> Self {
        Self {
            wire,
            parameters,
            key,
        }
    }

    /// Sends the statements of one text as one Query. Gives the positions in all of it.
    #[inline]
    pub fn query(&mut self, statements: impl Iterator<Item = Permit<Pinned>>) -> Positions {
        let mut statements = statements.map(Permit::into_statement).peekable();
        let mut positions = None::<Positions>;
        let mut length = 0;
        framed(&mut self.wire.output, client::QUERY, |out| {
            while let Some(pinned) = statements.next() {
                out.put_slice(pinned.text().as_bytes());
                let before = length;
                if statements.peek().is_some() {
                    length += pinned.text().chars().count();
                }
                match &mut positions {
                    Some(earlier) => earlier.append(before, pinned.into_positions()),
                    None => positions = Some(pinned.into_positions()),
                }
            }
            out.put_u8(0);
        });
        positions.unwrap_or_default()
    }

    /// Sends a Parse whose parameters have the types with these OIDs.
    #[inline]
    pub fn parse(&mut self, name: &str, statement: Permit<Pinned>, types: &[u32]) -> Pinned {
        let pinned = statement.into_statement();
        self.put_parse(name, pinned.text(), types);
        pinned
    }

    /// Sends Parse, Bind, Describe and Execute, with `name` for both the statement and its portal.
    pub fn run(&mut self, name: &str, statement: Permit<Pinned>) -> Pinned {
        let pinned = self.parse(name, statement, &[]);
        self.put(client::BIND, &[], &[name, name], NO_PARAMETERS);
        self.put(client::DESCRIBE, &[object::PORTAL], &[name], &[]);
        self.put(client::EXECUTE, &[], &[name], ALL_ROWS);
        pinned
    }

    #[inline]
    pub fn pass(&mut self, reference: Permit<StatementUse>) {
        self.wire
            .output
            .extend_from_slice(reference.statement().message);
    }

    #[inline]
    pub fn send(&mut self, message: InternalMessage) {
        let failing = |flavor| match flavor {
            Flavor::Postgres => "SELECT \"pathgate refused a statement\"",
            Flavor::QuestDb => "SELECT 'pathgate refused a statement' FROM",
        };
        match message {
            InternalMessage::Sync => framed(&mut self.wire.output, client::SYNC, |_| ()),
            InternalMessage::Flush => self.put(client::FLUSH, &[], &[], &[]),
            InternalMessage::CloseStatement(name) => {
                self.put(client::CLOSE, &[object::STATEMENT], &[name], &[])
            }
            InternalMessage::ClosePortal(name) => {
                self.put(client::CLOSE, &[object::PORTAL], &[name], &[])
            }
            InternalMessage::DescribeStatement(name) => {
                self.put(client::DESCRIBE, &[object::STATEMENT], &[name], &[])
            }
            InternalMessage::Placeholder(name) => self.put_parse(name, "", &[]),
            InternalMessage::FailingParse(flavor) => {
                self.put_parse(INTERNAL_NAME, failing(flavor), &[])
            }
            InternalMessage::FailingQuery(flavor) => {
                self.put(client::QUERY, &[], &[failing(flavor)], &[])
            }
            InternalMessage::Query(text) => {
                self.put_parse(INTERNAL_NAME, text, &[]);
                self.put(
                    client::BIND,
                    &[],
                    &[INTERNAL_NAME, INTERNAL_NAME],
                    NO_PARAMETERS,
                );
                self.put(client::EXECUTE, &[], &[INTERNAL_NAME], ALL_ROWS);
            }
            InternalMessage::CopyData(bytes) => self.put(client::COPY_DATA, bytes, &[], &[]),
            InternalMessage::CopyDone => self.put(client::COPY_DONE, &[], &[], &[]),
            InternalMessage::CopyFail(reason) => self.put(client::COPY_FAIL, &[], &[reason], &[]),
        }
    }

    /// Runs one of the gateway's own statements while nothing else is under way. After an error the
    /// connection is of no further use.
    pub async fn rows(&mut self, text: &'static str) -> Result<Vec<TextRow>> {
        self.put(client::QUERY, &[], &[text], &[]);
        let mut rows = Vec::new();
        loop {
            match receive(&mut self.wire).await? {
                (server::DATA_ROW, body) => rows.push(text_row(&body)?),
                (server::ERROR_RESPONSE, body) => {
                    return Err(unreachable(ServerError::read(&body).message()));
                }
                (server::READY_FOR_QUERY, _) => return Ok(rows),
                _ => {}
            }
        }
    }

    /// Says goodbye after whatever has yet to be written.
    pub async fn close(mut self) {
        self.put(client::TERMINATE, &[], &[], &[]);
        let _ = timeout(Duration::from_secs(1), self.wire.flush()).await;
    }

    /// How many bytes have yet to be written.
    #[inline]
    pub fn unsent(&self) -> usize {
        self.wire.output.len()
    }

    /// Writes what it can. If that fails, reading finds the end of the connection, after any last
    /// words.
    #[inline]
    pub fn poll_send(&mut self, cx: &mut Context<'_>) {
        if let Poll::Ready(Err(_)) = self.wire.poll_flush(cx) {
            self.wire.output = BytesMut::new();
        }
    }

    #[inline]
    pub fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        self.wire.poll_fill(cx)
    }

    /// What has been read and not yet taken.
    #[inline]
    pub fn input(&mut self) -> &mut BytesMut {
        &mut self.wire.input
    }

    pub fn has_grown(&self) -> bool {
        self.wire.has_grown()
    }

    pub fn shrink(&mut self) {
        self.wire.shrink();
    }

    fn put_parse(&mut self, name: &str, text: &str, types: &[u32]) {
        framed(&mut self.wire.output, client::PARSE, |out| {
            put_strings(out, &[name, text]);
            out.put_u16(types.len() as u16);
            types.iter().for_each(|oid| out.put_u32(*oid));
        });
    }

    fn put(&mut self, tag: u8, head: &[u8], strings: &[&str], tail: &[u8]) {
        framed(&mut self.wire.output, tag, |out| {
            out.put_slice(head);
            put_strings(out, strings);
            out.put_slice(tail);
        });
    }
}

fn put_strings(out: &mut BytesMut, strings: &[&str]) {
    for string in strings {
        out.put_slice(string.as_bytes());
        out.put_u8(0);
    }
}

/// Writes what has yet to be written, and gives the tag and body of the next message.
pub async fn receive(wire: &mut Wire) -> Result<(u8, Bytes)> {
    let closed = |_| unreachable("it closed the connection");
    wire.flush().await.map_err(closed)?;
    loop {
        if let Some(frame) = wire.next_frame().map_err(unreachable)? {
            return Ok((frame.tag, frame.into_body().map_err(unreachable)?.freeze()));
        }
        wire.fill().await.map_err(closed)?;
    }
}

/// The cells of a DataRow in text format.
pub fn text_row(body: &[u8]) -> Result<TextRow> {
    let mut fields = FieldReader(body);
    (0..fields.count()?)
        .map(|_| {
            fields
                .value()?
                .map(|cell| utf8(cell).map(Into::into))
                .transpose()
        })
        .collect()
}

pub fn unreachable(cause: impl Display) -> Error {
    Error::new(
        SqlState::Unreachable,
        format!("cannot use the backend: {cause}"),
    )
}
