//! A series session's prepared statements and portals. A declared cursor is a portal.

use crate::budget::Reservation;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::action::{Action, Completion};
use super::described::Described;
use super::plan::Plan;
use super::result::ResultSet;
use crate::error::Result;
use crate::frontend::errors::{
    duplicate_portal, duplicate_statement, unknown_portal, unknown_statement,
};
use crate::limits::Limits;

/// What a named statement takes beside its plan.
pub const STATEMENT_BYTES: usize = 1 << 10;
/// What a named portal may take beside its statement, in parts of its result that are too small to
/// count by themselves.
pub const PORTAL_BYTES: usize = 64 << 10;

/// The empty name is that of the unnamed statement, or the unnamed portal.
#[derive(Default)]
pub struct SeriesPrepared {
    statements: HashMap<String, Arc<SeriesStatement>>,
    portals: HashMap<String, SeriesPortal>,
}

pub struct SeriesStatement {
    pub text: Arc<str>,
    pub plan: Plan,
    /// The OID that the client gave each parameter, or 0.
    pub declared: Vec<u32>,
    pub described: Mutex<Described>,
    /// Where a table without a schema was looked up when `plan` was made.
    pub search_path: Arc<[String]>,
    /// That of the text and the plan.
    pub memory: Reservation,
}

pub struct SeriesPortal {
    pub statement: Arc<SeriesStatement>,
    /// Which columns go in binary, as [`RowEncoder::new`](crate::protocol::types::RowEncoder::new)
    /// takes it.
    pub binary: Vec<bool>,
    pub state: PortalState,
    pub lifetime: Lifetime,
    /// The size of its statement's text and its parameters.
    pub bytes: usize,
    /// That of the bound statement. A result has its own.
    pub memory: Reservation,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Lifetime {
    Transaction,
    /// `WITH HOLD`, in a transaction that may yet be rolled back.
    Held,
    Session,
}

pub enum PortalState {
    Bound(Action),
    Open(ResultSet),
    /// It was run when it was described, and gave no rows.
    Unreported(Completion),
    /// It ran without rows, or failed.
    Spent,
}

impl SeriesStatement {
    pub fn new(
        text: &str,
        plan: Plan,
        declared: Vec<u32>,
        search_path: Arc<[String]>,
        memory: Reservation,
    ) -> Arc<Self> {
        Arc::new(Self {
            text: text.into(),
            plan,
            declared,
            described: Described::new(memory.another()).into(),
            search_path,
            memory,
        })
    }
}

impl SeriesPortal {
    /// Takes the state out. Unless one is put back, the portal cannot be run again.
    #[inline]
    pub fn take_state(&mut self) -> PortalState {
        std::mem::replace(&mut self.state, PortalState::Spent)
    }
}

impl SeriesPrepared {
    pub fn statement(&self, name: &str) -> Result<Arc<SeriesStatement>> {
        self.statements
            .get(name)
            .cloned()
            .ok_or_else(|| unknown_statement(name))
    }

    pub fn portal(&mut self, name: &str) -> Result<&mut SeriesPortal> {
        self.portals
            .get_mut(name)
            .ok_or_else(|| unknown_portal("portal", name))
    }

    pub fn insert_statement(&mut self, name: &str, statement: Arc<SeriesStatement>) {
        self.statements.insert(name.into(), statement);
    }

    pub fn insert_portal(&mut self, name: &str, portal: SeriesPortal) {
        self.portals.insert(name.into(), portal);
    }

    pub fn close_statement(&mut self, name: &str) {
        self.statements.remove(name);
    }

    pub fn close_portal(&mut self, name: &str) {
        self.portals.remove(name);
    }

    pub fn close_named_statements(&mut self) {
        self.statements.retain(|name, _| name.is_empty());
    }

    pub fn close_all_portals(&mut self) {
        self.portals.clear();
    }

    /// Closes the portals that do not outlive a transaction that ends this way.
    pub fn end_transaction(&mut self, is_committed: bool) {
        self.portals.retain(|_, portal| {
            if is_committed && portal.lifetime == Lifetime::Held {
                portal.lifetime = Lifetime::Session;
            }
            portal.lifetime == Lifetime::Session
        });
    }

    /// Fails if the name is taken, or if a named statement of this size would pass a limit.
    pub fn check_new_statement(&self, name: &str, bytes: usize, limits: &Limits) -> Result<()> {
        if self.statements.contains_key(name) {
            return Err(duplicate_statement(name));
        }
        limits.room_for_statement(
            self.statements.len() - usize::from(self.statements.contains_key("")),
        )?;
        limits.room_for_prepared(self.bytes() + name.len() + bytes)
    }

    /// Fails if the name is taken, or if a named portal of this size would pass a limit.
    pub fn check_new_portal(&self, name: &str, bytes: usize, limits: &Limits) -> Result<()> {
        if self.portals.contains_key(name) {
            return Err(duplicate_portal(name));
        }
        limits.room_for_portal(self.portals.len() - usize::from(self.portals.contains_key("")))?;
        limits.room_for_prepared(self.bytes() + bytes)
    }

    fn bytes(&self) -> usize {
        let statements = self
            .statements
            .iter()
            .map(|(name, statement)| name.len() + statement.text.len());
        statements
            .chain(self.portals.values().map(|portal| portal.bytes))
            .sum()
    }
}
