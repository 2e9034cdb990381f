//! A connection to the backend. Nothing else can write to it, and it takes only three things: a [`Permit`] of the
//! very text that it sends, a permit of a message that uses such a text, or one of the gateway's [`Own`] messages.

use std::task::{Context, Poll};
use std::time::Duration;

use bytes::{BufMut, Bytes, BytesMut};
use tokio::time::timeout;

use super::connect::{CancelKey, unreachable};
use crate::authority::{HasNeeds, Needs, Permit};
use crate::dialect::relational::{Analysis, Flavor, Pinned, Positions, Row};
use crate::error::{Error, Result};
use crate::protocol::error_response::Report;
use crate::protocol::request::{Fields, utf8};
use crate::protocol::{Wire, reply};

/// The name of the gateway's own statement and portal on a client's connection.
pub const OWN_NAME: &str = "pathgate's own";

pub struct Link {
    wire: Wire,
    /// What the backend reported at login.
    pub parameters: Vec<(String, String)>,
    pub key: CancelKey,
}

/// A client's Bind, Describe or Execute, and the analysis of the statement that it names.
pub struct Reference<'a> {
    message: &'a [u8],
    analysis: &'a Analysis,
}

/// The messages that need no permit. None of them can hold a client's SQL, or run any.
#[derive(Clone, Copy)]
pub enum Own<'a> {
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
    /// Parse, Bind and Execute under [`OWN_NAME`].
    Ask(&'static str),
    CopyData(&'a [u8]),
    CopyDone,
    CopyFail(&'a str),
}

impl<'a> Reference<'a> {
    /// `message` is whole, with its header.
    #[inline]
    pub fn new(message: &'a [u8], analysis: &'a Analysis) -> Result<Self> {
        match message.first() {
            Some(b'B' | b'D' | b'E') => Ok(Self { message, analysis }),
            _ => Err(Error::internal("a message that names no statement was taken for one that does")),
        }
    }
}

impl HasNeeds for Reference<'_> {
    fn needs(&self) -> Needs {
        self.analysis.needs().clone()
    }
}

impl Link {
    pub fn new(wire: Wire, parameters: Vec<(String, String)>, key: CancelKey) -> Self {
        Self { wire, parameters, key }
    }

    /// Sends the statements of one text as one Query. Gives the positions in all of it.
    #[inline]
    pub fn query(&mut self, statements: impl Iterator<Item = Permit<Pinned>>) -> Positions {
        let mut statements = statements.map(Permit::into_statement).peekable();
        let (mut positions, mut length) = (None::<Positions>, 0);
        reply::framed(&mut self.wire.output, b'Q', |out| {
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
        self.put(b'B', &[], &[name, name], &[0; 6]);
        self.put(b'D', b"P", &[name], &[]);
        self.put(b'E', &[], &[name], &[0; 4]);
        pinned
    }

    #[inline]
    pub fn pass(&mut self, reference: Permit<Reference>) {
        self.wire.output.extend_from_slice(reference.statement().message);
    }

    #[inline]
    pub fn send(&mut self, message: Own) {
        let failing = |flavor| match flavor {
            Flavor::Postgres => "SELECT \"pathgate refused a statement\"",
            Flavor::QuestDb => "SELECT 'pathgate refused a statement' FROM",
        };
        match message {
            Own::Sync => self.wire.output.extend_from_slice(b"S\0\0\0\x04"),
            Own::Flush => self.put(b'H', &[], &[], &[]),
            Own::CloseStatement(name) => self.put(b'C', b"S", &[name], &[]),
            Own::ClosePortal(name) => self.put(b'C', b"P", &[name], &[]),
            Own::DescribeStatement(name) => self.put(b'D', b"S", &[name], &[]),
            Own::Placeholder(name) => self.put_parse(name, "", &[]),
            Own::FailingParse(flavor) => self.put_parse(OWN_NAME, failing(flavor), &[]),
            Own::FailingQuery(flavor) => self.put(b'Q', &[], &[failing(flavor)], &[]),
            Own::Ask(text) => {
                self.put_parse(OWN_NAME, text, &[]);
                self.put(b'B', &[], &[OWN_NAME, OWN_NAME], &[0; 6]);
                self.put(b'E', &[], &[OWN_NAME], &[0; 4]);
            }
            Own::CopyData(bytes) => self.put(b'd', bytes, &[], &[]),
            Own::CopyDone => self.put(b'c', &[], &[], &[]),
            Own::CopyFail(reason) => self.put(b'f', &[], &[reason], &[]),
        }
    }

    /// Runs one of the gateway's own statements while nothing else is under way. After an error the link is of no
    /// further use.
    pub async fn rows(&mut self, text: &'static str) -> Result<Vec<Row>> {
        self.put(b'Q', &[], &[text], &[]);
        let mut rows = Vec::new();
        loop {
            match receive(&mut self.wire).await? {
                (b'D', body) => rows.push(text_row(&body)?),
                (b'E', body) => return Err(unreachable(Report::read(&body).field(b'M').unwrap_or_default())),
                (b'Z', _) => return Ok(rows),
                _ => {}
            }
        }
    }

    /// Says goodbye after whatever has yet to be written.
    pub async fn close(mut self) {
        self.put(b'X', &[], &[], &[]);
        let _ = timeout(Duration::from_secs(1), self.wire.flush()).await;
    }

    /// How many bytes have yet to be written.
    #[inline]
    pub fn unsent(&self) -> usize {
        self.wire.output.len()
    }

    /// Writes what it can. If that fails, reading finds the end of the connection, after any last words.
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
        &mut self.wire.input.buffer
    }

    pub fn has_grown(&self) -> bool {
        self.wire.has_grown()
    }

    pub fn shrink(&mut self) {
        self.wire.shrink();
    }

    fn put_parse(&mut self, name: &str, text: &str, types: &[u32]) {
        reply::framed(&mut self.wire.output, b'P', |out| {
            put_strings(out, &[name, text]);
            out.put_u16(types.len() as u16);
            types.iter().for_each(|oid| out.put_u32(*oid));
        });
    }

    fn put(&mut self, tag: u8, head: &[u8], strings: &[&str], tail: &[u8]) {
        reply::framed(&mut self.wire.output, tag, |out| {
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
        if let Some(frame) = wire.input.next_frame().map_err(unreachable)? {
            return Ok((frame.tag, frame.body.map_err(unreachable)?));
        }
        wire.fill().await.map_err(closed)?;
    }
}

/// The cells of a DataRow in text format.
pub fn text_row(body: &[u8]) -> Result<Row> {
    let mut fields = Fields(body);
    (0..fields.count()?).map(|_| fields.value()?.map(|cell| utf8(cell).map(Into::into)).transpose()).collect()
}
