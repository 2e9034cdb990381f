//! A connection's prepared statements, portals and cursors.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;

use super::analyses::Judged;
use super::names::Names;
use super::outlook::Outlook;
use super::sent::Sent;
use crate::authority::Principal;
use crate::dialect::admin;
use crate::dialect::relational::Flavor;
use crate::error::{Error, Result, SqlState};
use crate::limits::Limits;

/// PostgreSQL tells names apart by this many bytes.
const NAME_BYTES: usize = 63;

/// SQL's `PREPARE` shares its names with Parse, and `DECLARE` with Bind.
#[derive(Default)]
pub struct Held {
    pub statements: Names<Prepared>,
    pub portals: Names<Portal>,
}

#[derive(Clone)]
pub enum Prepared {
    Relayed(Stored),
    /// The text and the OID of each parameter.
    Authority(Arc<str>, Arc<[u32]>),
}

pub enum Portal {
    Relayed { stored: Stored, outlives_transaction: bool },
    Authority(Box<Listing>),
}

/// A statement that the backend keeps to run later.
#[derive(Clone)]
pub struct Stored {
    pub sent: Arc<Sent>,
    /// The latest analysis. It is that of what the backend holds unless the statement [`Stored::is_outdated`].
    pub judged: Arc<Judged>,
    /// The view of the latest analysis, or `None` once the backend has resolved the names for good.
    pub view: Option<u64>,
    /// Whether it is the statement inside the text, which is a `PREPARE`.
    pub is_inner: bool,
    /// Whether an attempt to prepare it again has failed.
    pub is_lost: bool,
}

/// A bound authority statement.
pub struct Listing {
    pub text: Arc<str>,
    pub statement: admin::Statement,
    pub binary: Vec<bool>,
    /// The DataRows that are left, once it has run.
    pub rows: Option<VecDeque<Bytes>>,
}

impl Stored {
    #[inline]
    pub fn new(sent: Arc<Sent>, judged: Arc<Judged>, view: Option<u64>) -> Self {
        Self { sent, judged, view, is_inner: false, is_lost: false }
    }

    /// Whether the backend holds another text than the one that `user` is to run by the latest analysis.
    #[inline]
    pub fn is_outdated(&self, user: &Principal) -> bool {
        self.is_lost || !self.judged.analysis.pins_as(&self.sent.pinning, user)
    }

    /// Whether its needs allow for what its names stand for in `outlook`.
    #[inline]
    pub fn is_analysed_under(&self, outlook: &Outlook) -> bool {
        self.view.is_none_or(|own| own == outlook.view.id && !outlook.blind)
    }
}

impl Held {
    /// Fails if there is no room for one more named statement, or else portal, of this size.
    pub fn check_room(&self, is_statement: bool, bytes: usize, limits: &Limits) -> Result<()> {
        let (statements, portals) = (self.statements.load(), self.portals.load());
        if is_statement {
            limits.room_for_statement(statements.count)
        } else {
            limits.room_for_portal(portals.count)
        }?;
        limits.room_for_prepared(statements.bytes + portals.bytes + bytes)
    }

    #[inline]
    pub fn end_transaction(&mut self) {
        self.portals.retain(|_, portal| matches!(portal, Portal::Relayed { outlives_transaction: true, .. }));
    }

    #[inline]
    pub fn forget_unnamed(&mut self) {
        self.statements.forget_unnamed();
        self.portals.forget_unnamed();
    }

    /// Forgets what only the backend held, and says whether any of that had a name.
    pub fn lose_backend(&mut self) -> bool {
        let before = (self.statements.load(), self.portals.load());
        self.statements.retain(|_, statement| matches!(statement, Prepared::Authority(..)));
        self.portals.retain(|_, portal| matches!(portal, Portal::Authority(_)));
        before != (self.statements.load(), self.portals.load())
    }
}

/// As much of a name in a message as the backend goes by.
#[inline]
pub fn key(flavor: Flavor, name: &str) -> Result<&str> {
    if name.len() <= NAME_BYTES || flavor == Flavor::QuestDb {
        return Ok(name);
    }
    // Where other characters are cut depends on the database's encoding.
    name.get(..NAME_BYTES).filter(|_| name.is_ascii()).ok_or_else(|| {
        Error::unsupported(format!(
            "a statement's or portal's name of more than {NAME_BYTES} bytes must be in ASCII"
        ))
    })
}

pub fn unknown_statement(name: &str) -> Error {
    let mut error =
        Error::new(SqlState::UnknownStatement, format!("prepared statement \"{name}\" does not exist"));
    error.routine = Some("FetchPreparedStatement");
    error
}

/// PostgreSQL's own error for a statement that has to be prepared again, at which drivers do so.
pub fn stale(message: &str) -> Error {
    let mut error = Error::unsupported(message);
    error.routine = Some("RevalidateCachedQuery");
    error
}

pub fn moved() -> Error {
    stale("the statement's names have come to stand for something else")
        .with_hint("Prepare and bind it again.")
}

/// `kind` is "portal" or "cursor".
pub fn unknown_portal(kind: &str, name: &str) -> Error {
    Error::new(SqlState::UnknownPortal, format!("{kind} \"{name}\" does not exist"))
}
