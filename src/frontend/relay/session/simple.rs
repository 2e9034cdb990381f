//! The simple protocol. All statements of one text are checked before any is sent.

use std::ops::Range;
use std::sync::Arc;

use super::judge::Piece;
use super::{Attempt, Session};
use crate::dialect;
use crate::dialect::admin;
use crate::dialect::relational::{Effect, Pinned, Scanner, Statement};
use crate::error::{Error, Result};
use crate::frontend::relay::analyses::{Judged, Verb};
use crate::frontend::relay::replies::{Request, Sender};
use crate::frontend::relay::sent::Sent;
use crate::protocol::reply;

/// A statement that has passed, its place in the text, and what is sent for it.
pub(super) type Staged = (Arc<Judged>, Range<usize>, Pinned);

/// A statement without its comments and its semicolon, and where it starts in the whole text.
#[derive(Clone, Copy)]
pub(super) struct Part<'a> {
    pub text: &'a str,
    pub offset: usize,
}

impl Session {
    pub(super) async fn query(&mut self, text: &str) -> Result<()> {
        self.replies.held.forget_unnamed();
        let (mut scanner, mut at) = (Scanner::new(self.flavor(), text), 0);
        while at < text.len() {
            let scanned = match self.scan(&mut scanner, text, at) {
                Ok(Piece::Relayed(piece)) => Ok(piece),
                Ok(Piece::Authority(_)) => return Box::pin(self.query_in_steps(text)).await,
                Ok(Piece::End) => break,
                Err(error) => Err(error),
            };
            if self.staged.is_empty() {
                self.look().await?;
            }
            let (judged, piece) = match scanned {
                Ok(piece) => {
                    (self.analyse(&piece).map_err(|error| error.shifted(text, piece.offset()))?, piece)
                }
                Err(error) => {
                    (self.opaque(text, error)?, Statement::unscanned(text.get(at..).unwrap_or_default()))
                }
            };
            let pinned = judged.pin(&mut self.client.access, &piece).await?;
            if let Effect::Execute(_) = judged.analysis.effect
                && let (_, true) = Box::pin(self.with_target(&judged, piece.text())).await?
            {
                return Box::pin(self.query_in_steps(text)).await;
            }
            let request = self.replies.next_number() + self.staged.len() as u64;
            let judged = self.plan(judged, piece.text(), pinned.pinning(), request).await?;
            let (start, pinned) = (at + piece.lead(), pinned.needing(judged.analysis.needs()));
            self.staged.push((judged, start..start + piece.text().len(), pinned));
            at += piece.extent().len();
        }
        if self.staged.is_empty() {
            self.settle().await?;
            self.client.wire.output.extend_from_slice(reply::EMPTY_QUERY);
            return Ok(());
        }
        for (judged, place, pinned) in self.staged.drain(..) {
            let permit =
                judged.admit(&mut self.client.access, pinned, text.get(place).unwrap_or_default()).await?;
            self.permits.push((judged, permit));
        }
        // Nothing more is taken from the client until it is known whether an import begins.
        if self.send_query()? { self.settle().await } else { Ok(()) }
    }

    /// Sends the permitted statements as one Query, and says whether one is a `COPY`.
    fn send_query(&mut self) -> Result<bool> {
        let mut permits = std::mem::take(&mut self.permits);
        let (link, mut runs) = (self.batch_link()?, Vec::with_capacity(permits.len()));
        let sent = Arc::new(Sent::once(link.query(permits.drain(..).map(|(judged, permit)| {
            runs.push(judged);
            permit
        }))));
        self.permits = permits;
        let copies = runs.iter().any(|judged| judged.verb == Verb::Copy);
        runs.into_iter()
            .for_each(|judged| self.replies.expect_about(&sent, Request::Run(judged), Sender::Client));
        self.expect_ready(Sender::Client);
        self.in_batch = false;
        Ok(copies)
    }

    /// Runs a text one statement at a time, because the gateway has work of its own between them: an authority
    /// statement, or a statement to prepare again. They go by the extended protocol, without a Sync between them,
    /// so that they still make one implicit transaction.
    async fn query_in_steps(&mut self, text: &str) -> Result<()> {
        if !self.staged.is_empty() {
            self.abandon();
        }
        let parts = self.parts(text)?;
        if parts.iter().any(|(_, authority)| authority.is_none()) {
            self.look().await?;
            for (request, (part, authority)) in (self.replies.next_number()..).zip(&parts) {
                if let Some(statement) = authority {
                    let needs = statement.needs(self.client.access.user());
                    self.client.access.require(&needs, part.text).await?;
                    continue;
                }
                let (judged, pinned) = self.pin_part(*part, text).await?;
                if let Effect::Execute(_) = judged.analysis.effect {
                    let (judged, _) = self.with_target(&judged, part.text).await?;
                    judged.require(&mut self.client.access, Some(part.text)).await?;
                } else {
                    self.plan(judged, part.text, pinned.pinning(), request).await?;
                }
            }
            self.abandon();
        }
        self.attempt = Attempt::Last;
        for (part, authority) in parts {
            match authority {
                Some(statement) => self
                    .answer(statement, part.text)
                    .await
                    .map_err(|error| error.shifted(text, part.offset))?,
                None => self.run_part(part, text).await?,
            }
        }
        Ok(())
    }

    /// The statements of a text, each with the authority statement that it is, if it is one.
    fn parts<'a>(&self, text: &'a str) -> Result<Vec<(Part<'a>, Option<admin::Statement>)>> {
        let (mut parts, mut at) = (Vec::new(), 0);
        loop {
            let rest = text.get(at..).unwrap_or_default();
            let scanned = self.scan(&mut Scanner::new(self.flavor(), rest), rest, 0);
            let reject = |error: Error, from| {
                self.client
                    .access
                    .reject(rest.trim_start_matches([';', ' ', '\n']), error.shifted(text, from))
            };
            let (part, authority) = match scanned.map_err(|error| reject(error, at))? {
                Piece::End => return Ok(parts),
                Piece::Relayed(piece) => (Part { text: piece.text(), offset: at + piece.offset() }, None),
                Piece::Authority(start) => {
                    let part = authority_at(text, at + start);
                    let parsed =
                        admin::parse(part.text, self.limits()).map_err(|error| reject(error, part.offset))?;
                    (part, Some(parsed.ok_or_else(read_differently)?))
                }
            };
            at = part.offset + part.text.len();
            parts.push((part, authority));
        }
    }

    async fn pin_part(&mut self, part: Part<'_>, text: &str) -> Result<(Arc<Judged>, Pinned)> {
        let statement = Scanner::new(self.flavor(), part.text).next()?.unwrap_or_default();
        let judged = self.analyse(&statement).map_err(|error| error.shifted(text, part.offset))?;
        let pinned = judged.pin(&mut self.client.access, &statement).await?;
        Ok((judged, pinned))
    }

    async fn run_part(&mut self, part: Part<'_>, text: &str) -> Result<()> {
        self.look().await?;
        let (judged, pinned) = self.pin_part(part, text).await?;
        self.update_target(&judged, part.text).await?;
        let judged = self.plan(judged, part.text, pinned.pinning(), self.replies.next_number() + 3).await?;
        let permit =
            judged.admit(&mut self.client.access, pinned.needing(judged.analysis.needs()), part.text).await?;
        let sent = Arc::new(Sent::once(self.batch_link()?.run("", permit).into_positions()));
        let sender = Sender::Spliced(text.get(..part.offset).unwrap_or_default().chars().count());
        for request in [Request::Parse, Request::Bind, Request::Describe, Request::Run(judged)] {
            self.replies.expect_about(&sent, request, sender);
        }
        self.catch_up().await
    }
}

/// The authority statement that starts at byte `offset`.
pub(super) fn authority_at(text: &str, offset: usize) -> Part<'_> {
    let rest = text.get(offset..).unwrap_or_default();
    Part { text: dialect::split(rest).next().and_then(|range| rest.get(..range.end)).unwrap_or(rest), offset }
}

pub(super) fn read_differently() -> Error {
    Error::internal("an authority statement read differently twice")
}
