//! From a statement's text to its analysis, through the caches.

use super::fast_path::{fast_path, slow_path};
use std::sync::Arc;

use super::analysis_cache::SessionAnalyses;
use super::check::CachedCheck;
use super::resolver::Resolver;
use super::transport::Transport;
use crate::dialect;
use crate::dialect::admin::is_authority;
use crate::dialect::relational::{Effect, ScannedStatement, Scanner};
use crate::error::{Error, Result, SqlState};

#[derive(Default)]
pub struct Analyzer {
    cache: SessionAnalyses,
    attempt: Attempt,
}

/// A message that meets an unknown name is handled once more, with a newer catalog.
#[derive(Clone, Copy, Default, PartialEq)]
enum Attempt {
    #[default]
    First,
    WantsCatalog,
    Last,
}

/// The next statement of a text.
pub enum Scanned<'a> {
    Relayed(ScannedStatement<'a>),
    /// An authority statement starts at this byte. Those have lexical rules of their own.
    Authority(usize),
    End,
}

impl Analyzer {
    /// `scanner` goes through `text`, and has come as far as byte `from`.
    #[inline]
    pub fn scan<'a>(
        &self,
        scanner: &mut Scanner<'a>,
        text: &'a str,
        from: usize,
    ) -> Result<Scanned<'a>> {
        let rest = |at| text.get(at..).unwrap_or_default();
        match scanner.next() {
            Ok(None) => Ok(Scanned::End),
            Ok(Some(statement))
                if self.cache.knows(statement.fingerprint()) || !is_authority(statement.text()) =>
            {
                Ok(Scanned::Relayed(statement))
            }
            Ok(Some(statement)) => Ok(Scanned::Authority(statement.offset())),
            Err(error) => match dialect::split(rest(from))
                .next()
                .map(|range| from + range.start)
            {
                Some(start) if is_authority(rest(start)) => Ok(Scanned::Authority(start)),
                _ => Err(error),
            },
        }
    }

    /// The analysis of a statement in the resolver's present namespace. It records nothing in the
    /// audit log.
    #[inline]
    pub fn analyze(
        &mut self,
        statement: &ScannedStatement,
        resolver: &Resolver,
        transport: &Transport,
    ) -> impl Future<Output = Result<Arc<CachedCheck>>> {
        let namespace = match resolver.namespace() {
            Ok(namespace) => namespace,
            Err(error) => return fast_path(Err(error)),
        };
        let fingerprint = statement.fingerprint();
        if let Some(known) = self.cache.get(namespace, fingerprint) {
            return fast_path(Ok(known.clone()));
        }
        let access = transport.access();
        let analyses = &transport.relay().analyses;
        slow_path(async move {
            let analyze = || {
                dialect::analyze(
                    statement,
                    namespace.catalog(),
                    namespace.path(),
                    &access.gateway().config.allow,
                    access.limits(),
                )
            };
            let analysis = analyses.get(namespace, fingerprint, analyze).await?;
            let check = Arc::new(CachedCheck::new(analysis, statement.text()).reserved()?);
            self.cache.insert(namespace, fingerprint, &check);
            Ok(check)
        })
    }

    /// As [`Analyzer::analyze`], for a statement that is to be sent. A failure is recorded as a
    /// refusal, or asks for a newer catalog. Root's statements need not be understood.
    #[inline]
    pub async fn analyze_to_send(
        &mut self,
        statement: &ScannedStatement<'_>,
        resolver: &Resolver,
        transport: &Transport,
    ) -> Result<Arc<CachedCheck>> {
        let is_root = transport.is_root();
        let has_catalog = is_root || !resolver.is_catalog_unknown();
        let error = match self.analyze(statement, resolver, transport).await {
            Ok(check) if check.analysis.guesses && !is_root && self.may_retry() => {
                return Err(self.retry());
            }
            Ok(check) if has_catalog || needs_no_catalog(&check.analysis.effect) => {
                return Ok(check);
            }
            // Not even root's statement goes on after a cancel or a timeout.
            Err(error) if error.state == SqlState::Cancelled || error.is_fatal() => {
                return Err(error);
            }
            Err(error) if has_catalog => error,
            _ => {
                let cause = resolver
                    .catalog_failure()
                    .cloned()
                    .unwrap_or_else(unknown_ddl);
                return Err(transport.access().reject(statement.text(), cause));
            }
        };
        if self.may_retry() && (is_unknown_name(&error) || resolver.has_uncommitted_ddl()) {
            return Err(self.retry());
        }
        CachedCheck::for_root_only(statement.text(), error, transport.access())
    }

    /// Starts on a new message of the client's.
    #[inline]
    pub fn begin_message(&mut self) {
        self.attempt = Attempt::First;
    }

    /// Whether the present message can still be handled once more.
    pub fn may_retry(&self) -> bool {
        self.attempt == Attempt::First
    }

    /// Asks for the present message to be handled once more, with a newer catalog. The client is
    /// not told this error.
    pub fn retry(&mut self) -> Error {
        self.attempt = Attempt::WantsCatalog;
        Error::internal("a statement was analysed with an old catalog")
    }

    /// Says whether a retry was asked for. There is only one.
    #[inline]
    pub fn take_retry(&mut self) -> bool {
        std::mem::replace(&mut self.attempt, Attempt::Last) == Attempt::WantsCatalog
    }

    /// Rules out a retry, because part of the present message is about to take effect.
    pub fn forbid_retry(&mut self) {
        self.attempt = Attempt::Last;
    }
}

/// Whether a newer catalog might know the name that `error` is about.
pub fn is_unknown_name(error: &Error) -> bool {
    matches!(
        error.state,
        SqlState::UnknownTable
            | SqlState::UnknownColumn
            | SqlState::UnknownSchema
            | SqlState::NotFound
    )
}

/// Whether a statement with this effect names nothing in the catalog.
fn needs_no_catalog(effect: &Effect) -> bool {
    matches!(
        effect,
        Effect::Transaction(_)
            | Effect::SearchPath { .. }
            | Effect::DiscardAll
            | Effect::Deallocate(_)
            | Effect::Close(_)
    )
}

fn unknown_ddl() -> Error {
    Error::unsupported("the gateway cannot tell which of this transaction's DDL is in force")
        .with_hint(
            "Send what follows a ROLLBACK as a text of its own, \
             and use READ COMMITTED for a transaction with DDL.",
        )
}
