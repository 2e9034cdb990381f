//! A session's prepared statements, portals and cursors.

use std::sync::Arc;

use super::authority_portal::AuthorityPortal;
use super::check::CachedCheck;
use super::name_table::NameTable;
use super::sent::SentText;
use crate::authority::Principal;
use crate::dialect::relational::Flavor;
use crate::error::{Error, Result};
use crate::frontend::authority::PreparedAuthority;
use crate::limits::Limits;

/// PostgreSQL tells names apart by this many bytes.
const NAME_BYTES: usize = 63;

/// SQL's `PREPARE` shares its names with Parse, and `DECLARE` with Bind.
#[derive(Default)]
pub struct PreparedStatements {
    pub statements: NameTable<RelayStatement>,
    pub portals: NameTable<RelayPortal>,
}

#[derive(Clone)]
pub enum RelayStatement {
    Server(ServerStatement),
    /// With the OID of each parameter.
    Authority(PreparedAuthority, Arc<[u32]>),
}

pub enum RelayPortal {
    Server {
        statement: ServerStatement,
        outlives_transaction: bool,
    },
    Authority(Box<AuthorityPortal>),
}

#[derive(Clone, Copy)]
pub enum ObjectKind {
    Statement,
    Portal,
}

/// A statement that the server keeps to run later.
#[derive(Clone)]
pub struct ServerStatement {
    pub sent: Arc<SentText>,
    /// The latest analysis. It is that of what the server holds, unless
    /// [`ServerStatement::is_outdated`].
    pub check: Arc<CachedCheck>,
    /// The id of the namespace of that analysis, or `None` once the server has resolved the names
    /// for good.
    pub namespace: Option<u64>,
    /// Whether `sent` is a `PREPARE` or `DECLARE`, and this the statement inside it.
    pub is_inner: bool,
    /// Whether an attempt to prepare it again has failed, so that the server may not hold it at
    /// all.
    pub is_lost: bool,
}

impl ServerStatement {
    #[inline]
    pub fn new(sent: Arc<SentText>, check: Arc<CachedCheck>, namespace: Option<u64>) -> Self {
        Self {
            sent,
            check,
            namespace,
            is_inner: false,
            is_lost: false,
        }
    }

    /// Whether the server holds another text than the one that `user` is to run by the latest
    /// analysis.
    #[inline]
    pub fn is_outdated(&self, user: &Principal) -> bool {
        self.is_lost || !self.check.analysis.pins_as(&self.sent.pinning, user)
    }
}

impl PreparedStatements {
    /// Fails if there is no room for one more named statement or portal of this size.
    pub fn check_room(&self, kind: ObjectKind, bytes: usize, limits: &Limits) -> Result<()> {
        let statements = self.statements.usage();
        let portals = self.portals.usage();
        match kind {
            ObjectKind::Statement => limits.room_for_statement(statements.count)?,
            ObjectKind::Portal => limits.room_for_portal(portals.count)?,
        }
        limits.room_for_prepared(statements.bytes + portals.bytes + bytes)
    }

    /// See [`NameTable::complete`].
    #[inline]
    pub fn complete(&mut self, request: u64, succeeded: bool, is_ambiguous: bool) {
        self.statements.complete(request, succeeded, is_ambiguous);
        self.portals.complete(request, succeeded, is_ambiguous);
    }

    /// See [`NameTable::abandon`].
    pub fn abandon(&mut self, request: u64) {
        self.statements.abandon(request);
        self.portals.abandon(request);
    }

    #[inline]
    pub fn end_transaction(&mut self) {
        self.portals.retain(|_, portal| {
            matches!(
                portal,
                RelayPortal::Server {
                    outlives_transaction: true,
                    ..
                }
            )
        });
    }

    #[inline]
    pub fn forget_unnamed(&mut self) {
        self.statements.forget_unnamed();
        self.portals.forget_unnamed();
    }

    /// Forgets what only the server held, and says whether any of that had a name.
    pub fn forget_servers(&mut self) -> bool {
        let before = (self.statements.usage(), self.portals.usage());
        self.statements
            .retain(|_, statement| matches!(statement, RelayStatement::Authority(..)));
        self.portals
            .retain(|_, portal| matches!(portal, RelayPortal::Authority(_)));
        before != (self.statements.usage(), self.portals.usage())
    }
}

/// As much of a name in a message as the server goes by.
#[inline]
pub fn significant_name(flavor: Flavor, name: &str) -> Result<&str> {
    if name.len() <= NAME_BYTES || flavor == Flavor::QuestDb {
        return Ok(name);
    }
    // Where other characters are cut depends on the database's encoding.
    name.get(..NAME_BYTES)
        .filter(|_| name.is_ascii())
        .ok_or_else(|| {
            Error::unsupported(format!(
                "a statement's or portal's name of more than {NAME_BYTES} bytes must be in ASCII"
            ))
        })
}
