//! A request that the server has been sent and has not answered in full.

use std::sync::{Arc, OnceLock};

use crate::error::Error;
use crate::frontend::relay::check::CachedCheck;
use crate::frontend::relay::sent::SentText;
use crate::protocol::error_response::ServerError;

pub(super) struct PendingRequest {
    pub kind: RequestKind,
    pub origin: Origin,
    /// What the client is told if this fails. A statement that has one gives no more rows.
    pub refusal: Option<Error>,
    /// The client's text that it is about.
    pub sent: Option<Arc<SentText>>,
}

pub enum RequestKind {
    Parse,
    Bind,
    Describe,
    Close,
    /// An Execute, or one statement of a Query.
    Run(Arc<CachedCheck>),
    /// The Execute of one of the gateway's own statements.
    InternalQuery,
    /// A statement that is sure to fail, sent in the place of something that was refused.
    Failing,
    /// A Sync, or the end of a Query.
    Sync,
}

/// Whose request it is, and so which of its replies the client gets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Client,
    /// The gateway's, for one statement of a client's Query that has this many characters before
    /// it. The client gets the replies that a Query would give.
    Spliced(usize),
    /// The client gets only an error.
    Gateway,
}

impl PendingRequest {
    /// The client's statement that this runs, if it runs one.
    pub fn statement(&self) -> Option<&Arc<CachedCheck>> {
        match &self.kind {
            RequestKind::Run(check) => Some(check),
            _ => None,
        }
    }

    /// The command tag of the client's statement, if this runs it inside a guard.
    #[inline]
    pub fn guarded_tag(&self) -> Option<&'static str> {
        self.statement()?.analysis.guarded_tag
    }

    /// Where a reply with this tag is to be kept, if it is the first to describe the client's
    /// statement.
    #[inline]
    pub fn awaited_description(&self, tag: u8) -> Option<&OnceLock<Box<[u8]>>> {
        self.sent
            .as_ref()
            .filter(|_| matches!(self.kind, RequestKind::Describe))?
            .missing_description(tag)
    }

    /// Turns a position in the pinned text into one in the text that the client sent, and drops what is
    /// only about a guard.
    pub fn map_position(&self, error: &mut ServerError) {
        if self.guarded_tag().is_some() {
            error.drop_context();
        }
        let before = if let Origin::Spliced(characters) = self.origin {
            characters
        } else {
            0
        };
        error.move_position(|pinned| Some(before + self.sent.as_ref()?.positions.original(pinned)));
    }
}
