//! The simple protocol. All statements of one text are checked before any is sent.

use std::ops::Range;
use std::sync::Arc;

use super::super::analyses::{Judged, Pass, Verb};
use super::super::replies::{Request, Sender};
use super::judge::Piece;
use super::{Attempt, Session};
use crate::dialect::table::{Scanner, Statement};
use crate::dialect::{self, admin};
use crate::error::{Error, Result};
use crate::frontend::reply;

/// A statement that has passed, and its place in the text.
pub(super) type Staged = (Arc<Judged>, Range<usize>);

/// A statement of a text that has authority statements, and the one that it is, if it is one.
type Part<'a> = (Statement<'a>, Option<admin::Statement>);

impl Session {
    /// `text` is the body of `message`.
    pub(super) async fn query(&mut self, message: &[u8], text: &str) -> Result<()> {
        self.replies.held.forget_unnamed();
        let (mut scanner, mut at) = (Scanner::new(self.flavor(), text), 0);
        loop {
            let scanned = match self.scan(&mut scanner, text, at) {
                Ok(Piece::Relayed(piece)) => Ok(piece),
                Ok(Piece::Authority(_)) => return Box::pin(self.mixed_query(text)).await,
                Ok(Piece::End) => break,
                Err(error) => Err(error),
            };
            if self.staged.is_empty() {
                self.look().await?;
            }
            let judged = match &scanned {
                Ok(piece) => self.analyse(piece.text).map_err(|error| error.shifted(text, piece.offset))?,
                Err(error) => self.opaque(text, error.clone())?,
            };
            let piece = scanned.clone().unwrap_or(Statement { text, offset: 0 });
            let request = self.replies.next_number() + self.staged.len() as u64;
            let judged = self.plan(judged, piece.text, request).await?;
            at = piece.offset + piece.text.len();
            self.staged.push((judged, piece.offset..at));
            if scanned.is_err() {
                break;
            }
        }
        let mut pass = None;
        for (judged, place) in &self.staged {
            pass = Some(
                judged.admit(&mut self.client.access, text.get(place.clone()).unwrap_or_default()).await?,
            );
        }
        let Some(pass) = pass else {
            self.settle().await?;
            self.client.wire.output.extend_from_slice(reply::EMPTY_QUERY);
            return Ok(());
        };
        // Nothing more is taken from the client until it is known whether an import begins.
        if self.forward_query(message, pass) { self.settle().await } else { Ok(()) }
    }

    /// Sends the staged statements as the one message that they came in, and says whether one is a `COPY`.
    fn forward_query(&mut self, message: &[u8], _: Pass) -> bool {
        let mut copies = false;
        for (judged, _) in self.staged.drain(..) {
            copies |= judged.verb == Verb::Copy;
            self.replies.expect(Request::Run(judged), Sender::Client);
        }
        self.outbox.extend_from_slice(message);
        self.expect_ready(Sender::Client);
        self.in_batch = false;
        copies
    }

    /// Runs a text with authority statements, one statement at a time. The others go by the extended protocol,
    /// without a Sync between them, so that they still make one implicit transaction.
    async fn mixed_query(&mut self, text: &str) -> Result<()> {
        if !self.staged.is_empty() {
            self.abandon();
        }
        let parts = self.parts(text)?;
        if parts.iter().any(|(_, authority)| authority.is_none()) {
            self.look().await?;
            for (request, (piece, authority)) in (self.replies.next_number()..).zip(&parts) {
                if let Some(statement) = authority {
                    let needs = statement.needs(self.client.access.user());
                    self.client.access.require(&needs, piece.text).await?;
                } else {
                    self.plan_part(*piece, text, request).await?;
                }
            }
            self.abandon();
        }
        self.attempt = Attempt::Last;
        for (piece, authority) in parts {
            if let Some(statement) = authority {
                self.answer(statement, piece.text)
                    .await
                    .map_err(|error| error.shifted(text, piece.offset))?;
            } else {
                self.look().await?;
                let judged = self.plan_part(piece, text, self.replies.next_number() + 3).await?;
                let pass = judged.admit(&mut self.client.access, piece.text).await?;
                let before = text.get(..piece.offset).unwrap_or_default().chars().count();
                self.splice(judged, piece.text, Sender::Spliced(before), pass);
                self.catch_up().await?;
            }
        }
        Ok(())
    }

    fn parts<'a>(&mut self, text: &'a str) -> Result<Vec<Part<'a>>> {
        let (mut parts, mut at) = (Vec::new(), 0);
        loop {
            let rest = text.get(at..).unwrap_or_default();
            let scanned = self.scan(&mut Scanner::new(self.flavor(), rest), rest, 0);
            let reject = |error: Error, from| {
                self.client
                    .access
                    .reject(rest.trim_start_matches([';', ' ', '\n']), error.shifted(text, from))
            };
            let (piece, authority) = match scanned.map_err(|error| reject(error, at))? {
                Piece::End => return Ok(parts),
                Piece::Relayed(piece) => (Statement { offset: at + piece.offset, ..piece }, None),
                Piece::Authority(start) => {
                    let piece = authority_at(text, at + start);
                    let parsed = admin::parse(piece.text, self.limits())
                        .map_err(|error| reject(error, piece.offset))?;
                    (piece, Some(parsed.ok_or_else(read_differently)?))
                }
            };
            at = piece.offset + piece.text.len();
            parts.push((piece, authority));
        }
    }

    async fn plan_part(&mut self, piece: Statement<'_>, text: &str, request: u64) -> Result<Arc<Judged>> {
        Scanner::new(self.flavor(), piece.text).next(&mut self.shape)?;
        let judged = self.analyse(piece.text).map_err(|error| error.shifted(text, piece.offset))?;
        self.plan(judged, piece.text, request).await
    }

    fn splice(&mut self, judged: Arc<Judged>, text: &str, sender: Sender, _: Pass) {
        self.send_own(Request::Parse, sender, b'P', &["", text], &[0; 2]);
        self.send_own(Request::Bind, sender, b'B', &["", ""], &[0; 6]);
        self.send_own(Request::Describe, sender, b'D', &["P"], &[]);
        self.send_own(Request::Run(judged), sender, b'E', &[""], &[0; 4]);
    }
}

/// The authority statement that starts at byte `offset`.
pub(super) fn authority_at(text: &str, offset: usize) -> Statement<'_> {
    let rest = text.get(offset..).unwrap_or_default();
    Statement {
        text: dialect::split(rest).next().and_then(|range| rest.get(..range.end)).unwrap_or(rest),
        offset,
    }
}

pub(super) fn read_differently() -> Error {
    Error::internal("an authority statement read differently twice")
}
