//! The simple protocol. All statements of one text are checked before any is sent.

use crate::budget::{self, Reservation, charge, checkpoint};
use crate::dialect::charge_tree;
use std::sync::Arc;

use smallvec::SmallVec;

use super::RelaySession;
use crate::dialect;
use crate::dialect::relational::{Effect, Pinned, ScannedStatement, Scanner};
use crate::error::{Error, Result};
use crate::frontend::authority::{BoundAuthority, PreparedAuthority};
use crate::frontend::relay::analyzer::Scanned;
use crate::frontend::relay::check::{CachedCheck, CommandKind};
use crate::frontend::relay::protocol_state::{Origin, RequestKind};
use crate::frontend::relay::sent::SentText;
use crate::protocol::reply;

/// One item for each statement of a text. Most texts have one, which then takes no allocation.
type PerStatement<T> = SmallVec<[T; 1]>;

/// What each statement of a text takes until it is answered, beside its own text.
const STATEMENT_BYTES: usize = 512;

/// Lets others run, or the statement be cancelled, between two statements of one text.
async fn next_statement() -> Result<()> {
    budget::pace(STATEMENT_BYTES).await;
    checkpoint()
}

/// A statement without its comments and its semicolon, and where it starts in the whole text.
#[derive(Clone, Copy)]
pub(super) struct TextPart<'a> {
    pub text: &'a str,
    pub offset: usize,
}

impl<'a> TextPart<'a> {
    /// The authority statement that starts at byte `offset` of `text`.
    pub fn authority(text: &'a str, offset: usize) -> Self {
        let rest = text.get(offset..).unwrap_or_default();
        let end = dialect::split(rest)
            .next()
            .map_or(rest.len(), |range| range.end);
        Self {
            text: rest.get(..end).unwrap_or(rest),
            offset,
        }
    }

    pub fn end(self) -> usize {
        self.offset + self.text.len()
    }
}

impl RelaySession {
    pub(super) async fn handle_query(&mut self, text: &str) -> Result<()> {
        self.transport.prepared_mut().forget_unnamed();
        let mut scanner = Scanner::new(self.transport.flavor(), text);
        self.transport.access().note_unparsed(text);
        let mut planned = PerStatement::new();
        let mut memory = Reservation::default();
        let mut at = 0;
        while at < text.len() {
            if at > 0 {
                next_statement().await?;
            }
            let scanned = match self.analyzer.scan(&mut scanner, text, at) {
                Ok(Scanned::Relayed(statement)) => Ok(statement),
                Ok(Scanned::Authority(_)) => {
                    return Box::pin(self.query_in_steps(text, !planned.is_empty())).await;
                }
                Ok(Scanned::End) => break,
                Err(error) => Err(error),
            };
            if planned.is_empty() {
                self.resolver.ensure_current(&mut self.transport).await?;
            }
            let (check, statement) = match scanned {
                Ok(statement) => {
                    let check = self
                        .analyzer
                        .analyze_to_send(&statement, &self.resolver, &self.transport)
                        .await;
                    (
                        check.map_err(|error| error.shifted(text, statement.offset()))?,
                        statement,
                    )
                }
                Err(error) => {
                    let check = CachedCheck::for_root_only(text, error, self.transport.access())?;
                    (
                        check,
                        ScannedStatement::unscanned(text.get(at..).unwrap_or_default()),
                    )
                }
            };
            let pinned = check.pin(self.transport.access_mut(), &statement).await?;
            if let Effect::Execute(_) = check.analysis.effect
                && let (_, true) = Box::pin(self.add_target_needs(&check, statement.text())).await?
            {
                return Box::pin(self.query_in_steps(text, !planned.is_empty())).await;
            }
            let request = self.transport.next_request() + planned.len() as u64;
            let check = self
                .plan(check, statement.text(), pinned.pinning(), request)
                .await?;
            memory.grow(STATEMENT_BYTES + pinned.bytes())?;
            planned.push((
                pinned.needing(check.analysis.needs()),
                check,
                statement.text(),
            ));
            at += statement.extent().len();
        }
        if planned.is_empty() {
            self.transport.drain().await?;
            reply::message(
                self.transport.client_output(),
                reply::EmptyQueryResponse::new(),
            );
            return Ok(());
        }
        self.send_query(planned, memory).await
    }

    /// Gets a permit for each statement, and sends them as one Query. Each comes with its text for
    /// the audit log.
    async fn send_query(
        &mut self,
        planned: PerStatement<(Pinned, Arc<CachedCheck>, &str)>,
        memory: Reservation,
    ) -> Result<()> {
        let transport = &mut self.transport;
        let mut permits = PerStatement::new();
        let mut checks = PerStatement::new();
        for (pinned, check, text) in planned {
            permits.push(
                check
                    .authorize(transport.access_mut(), pinned, text)
                    .await?,
            );
            checks.push(check);
        }
        let sent = Arc::new(
            SentText::once(transport.connection()?.query(permits.into_iter())).holding(memory),
        );
        let has_copy = checks.iter().any(|check| check.kind == CommandKind::Copy);
        for check in checks {
            transport.expect(RequestKind::Run(check), Origin::Client, Some(&sent));
        }
        transport.end_query();
        // Nothing more is taken from the client until it is known whether an import begins.
        if has_copy {
            transport.drain().await
        } else {
            Ok(())
        }
    }

    /// Runs a text one statement at a time, because the gateway has work of its own between them:
    /// an authority statement, or a statement to prepare again. They go by the extended protocol,
    /// without a Sync between them, so that they still make one implicit transaction.
    ///
    /// `has_planned` says whether some of the statements have been planned already, for sending in
    /// one Query.
    async fn query_in_steps(&mut self, text: &str, has_planned: bool) -> Result<()> {
        if has_planned {
            self.abandon();
        }
        let (parts, _memory) = budget::compute(|| self.split(text)).await?;
        if parts.iter().any(|(_, authority)| authority.is_none()) {
            self.check_steps(&parts, text).await?;
            self.abandon();
        }
        self.analyzer.forbid_retry();
        for (part, authority) in parts {
            next_statement().await?;
            match authority {
                Some(statement) => self
                    .query_authority(statement)
                    .await
                    .map_err(|error| error.shifted(text, part.offset))?,
                None => self.run_step(part, text).await?,
            }
        }
        Ok(())
    }

    /// The statements of a text, each with the authority statement that it is, if it is one.
    fn split<'a>(&self, text: &'a str) -> Result<Vec<(TextPart<'a>, Option<BoundAuthority>)>> {
        let mut parts = Vec::new();
        let mut at = 0;
        loop {
            let rest = text.get(at..).unwrap_or_default();
            let scanned =
                self.analyzer
                    .scan(&mut Scanner::new(self.transport.flavor(), rest), rest, 0);
            let reject = |error: Error, offset| {
                let statement = rest.trim_start_matches([';', ' ', '\n']);
                self.transport
                    .access()
                    .reject(statement, error.shifted(text, offset))
            };
            let (part, authority) = match scanned.map_err(|error| reject(error, at))? {
                Scanned::End => return Ok(parts),
                Scanned::Relayed(statement) => (
                    TextPart {
                        text: statement.text(),
                        offset: at + statement.offset(),
                    },
                    None,
                ),
                Scanned::Authority(start) => {
                    let part = TextPart::authority(text, at + start);
                    charge_tree(part.text)?;
                    let bound = PreparedAuthority::parse(part.text)
                        .and_then(|prepared| prepared.bind(&[], self.transport.limits()));
                    (
                        part,
                        Some(bound.map_err(|error| reject(error, part.offset))?),
                    )
                }
            };
            charge(STATEMENT_BYTES)?;
            at = part.end();
            parts.push((part, authority));
        }
    }

    /// Checks all steps as if each succeeded, and sends none.
    async fn check_steps(
        &mut self,
        parts: &[(TextPart<'_>, Option<BoundAuthority>)],
        text: &str,
    ) -> Result<()> {
        self.resolver.ensure_current(&mut self.transport).await?;
        for (request, (part, authority)) in (self.transport.next_request()..).zip(parts) {
            next_statement().await?;
            if let Some(statement) = authority {
                let access = self.transport.access_mut();
                access
                    .require(&statement.needs(access.user()), part.text)
                    .await?;
                continue;
            }
            let (check, pinned) = self.pin_step(*part, text).await?;
            if let Effect::Execute(_) = check.analysis.effect {
                let (check, _) = self.add_target_needs(&check, part.text).await?;
                check
                    .require(self.transport.access_mut(), Some(part.text))
                    .await?;
            } else {
                self.plan(check, part.text, pinned.pinning(), request)
                    .await?;
            }
        }
        Ok(())
    }

    async fn pin_step(
        &mut self,
        part: TextPart<'_>,
        text: &str,
    ) -> Result<(Arc<CachedCheck>, Pinned)> {
        let statement = Scanner::new(self.transport.flavor(), part.text)
            .next()?
            .unwrap_or_default();
        let check = self
            .analyzer
            .analyze_to_send(&statement, &self.resolver, &self.transport)
            .await;
        let check = check.map_err(|error| error.shifted(text, part.offset))?;
        let pinned = check.pin(self.transport.access_mut(), &statement).await?;
        Ok((check, pinned))
    }

    async fn run_step(&mut self, part: TextPart<'_>, text: &str) -> Result<()> {
        self.resolver.ensure_current(&mut self.transport).await?;
        let (check, pinned) = self.pin_step(part, text).await?;
        self.update_target(&check, part.text).await?;
        // The Execute comes after a Parse, a Bind and a Describe.
        let request = self.transport.next_request() + 3;
        let check = self
            .plan(check, part.text, pinned.pinning(), request)
            .await?;
        let transport = &mut self.transport;
        let pinned = pinned.needing(check.analysis.needs());
        let permit = check
            .authorize(transport.access_mut(), pinned, part.text)
            .await?;
        let sent = Arc::new(SentText::once(
            transport.connection()?.run("", permit).into_positions(),
        ));
        let origin = Origin::Spliced(text.get(..part.offset).unwrap_or_default().chars().count());
        for kind in [
            RequestKind::Parse,
            RequestKind::Bind,
            RequestKind::Describe,
            RequestKind::Run(check),
        ] {
            transport.expect(kind, origin, Some(&sent));
        }
        transport.drain_unless_skipping().await
    }
}
