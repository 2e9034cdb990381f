//! PostgreSQL's statements about the connection itself, which are no business of the backend.

mod parse;

pub use self::parse::{declaration, parse};
use super::Session;
use super::cursor::Cursor;
use super::declared::Fetch;
use super::execute::{Completion, Started};
use super::settings::Scope;
use super::transaction::Undone;
use crate::backend::StoredRows;
use crate::error::{Error, Result, SqlState};
use crate::protocol::reply;
use crate::value::{DataType, Header, Value};

/// Settings by name. A value of `None` is the default.
type Assignments = Vec<(String, Option<String>)>;

/// A name of `None` stands for `ALL`.
#[derive(Clone, Debug, PartialEq)]
pub enum Statement {
    Set {
        assignments: Assignments,
        local: bool,
    },
    Reset(Option<String>),
    Show(Option<String>),
    Begin(Assignments),
    Commit {
        chain: bool,
    },
    Rollback {
        chain: bool,
    },
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    Deallocate(Option<String>),
    Close(Option<String>),
    Fetch(Fetch),
    DiscardAll,
    /// One that clears away things that cannot exist here. It holds the command tag.
    Idle(&'static str),
}

impl Statement {
    pub fn sets_search_path(&self) -> bool {
        matches!(self, Self::Set { assignments, .. } if assignments.iter().any(|(name, _)| name == "search_path"))
    }
}

impl Session {
    pub(super) fn local_header(&self, statement: &Statement) -> Option<Header> {
        match statement {
            Statement::Show(Some(name)) => {
                Some(Header::untimed([(self.settings.get(name).ok()?.0, DataType::Text)]))
            }
            Statement::Show(None) => {
                Some(Header::untimed([("name", DataType::Text), ("setting", DataType::Text)]))
            }
            Statement::Fetch(fetch) => self.fetch_header(fetch),
            _ => None,
        }
    }

    pub(super) fn run_local(&mut self, statement: Statement) -> Result<Started> {
        if !matches!(
            statement,
            Statement::Commit { .. } | Statement::Rollback { .. } | Statement::RollbackTo(_)
        ) {
            self.transaction.check_usable()?;
        }
        let header = self.local_header(&statement).unwrap_or_default();
        let tag = match statement {
            Statement::Show(name) => {
                let rows = match name {
                    Some(name) => vec![vec![Value::text(self.settings.get(&name)?.1)]],
                    None => self
                        .settings
                        .all()
                        .map(|(name, value, _)| vec![Value::text(name), Value::text(value)])
                        .collect(),
                };
                return Ok(Started::Rows(Cursor::public(StoredRows::new(header, rows)?)));
            }
            Statement::Fetch(fetch) => return Ok(Started::Fetch(fetch)),
            Statement::Set { assignments, local } => self.assign(&assignments, local).map(|()| "SET")?,
            Statement::Reset(Some(name)) => self.assign(&vec![(name, None)], false).map(|()| "RESET")?,
            Statement::Reset(None) => {
                self.settings.forget(Scope::Session);
                "RESET"
            }
            Statement::Begin(modes) => {
                if self.transaction.is_open() {
                    self.warn(SqlState::ActiveTransaction, "there is already a transaction in progress");
                } else {
                    self.transaction.begin(self.settings.snapshot());
                }
                self.assign(&modes, true).map(|()| "BEGIN")?
            }
            Statement::Commit { chain } => self.end_transaction(!self.transaction.has_failed(), chain),
            Statement::Rollback { chain } => self.end_transaction(false, chain),
            Statement::Savepoint(name) => {
                self.transaction.save(name, self.settings.snapshot()).map(|()| "SAVEPOINT")?
            }
            Statement::Release(name) => self.transaction.release(&name).map(|()| "RELEASE")?,
            Statement::RollbackTo(name) => {
                let undone = self.transaction.roll_back_to(&name)?;
                self.undo(undone);
                "ROLLBACK"
            }
            Statement::Deallocate(Some(name)) => {
                self.statement(&name)?;
                self.statements.remove(&name);
                "DEALLOCATE"
            }
            Statement::Deallocate(None) => {
                self.statements.retain(|name, _| name.is_empty());
                "DEALLOCATE ALL"
            }
            Statement::Close(Some(name)) => {
                self.portal(&name)?;
                self.portals.remove(&name);
                "CLOSE CURSOR"
            }
            Statement::Close(None) => {
                self.portals.clear();
                "CLOSE CURSOR ALL"
            }
            Statement::DiscardAll if self.transaction.is_open() => {
                return Err(Error::new(
                    SqlState::ActiveTransaction,
                    "DISCARD ALL cannot run inside a transaction block",
                ));
            }
            Statement::DiscardAll => {
                self.portals.clear();
                self.statements.clear();
                self.settings.forget(Scope::Session);
                "DISCARD ALL"
            }
            Statement::Idle(tag) => tag,
        };
        Ok(Started::Done(Completion::Tag(tag)))
    }

    /// Refuses the statement with this command tag in a read-only transaction.
    pub(super) fn check_writable(&self, tag: &str) -> Result<()> {
        if self.settings.is_read_only() {
            return Err(Error::new(
                SqlState::ReadOnlyTransaction,
                format!("cannot execute {tag} in a read-only transaction"),
            ));
        }
        Ok(())
    }

    fn assign(&mut self, assignments: &Assignments, local: bool) -> Result<()> {
        for (name, value) in assignments {
            let local = local || name.starts_with("transaction_");
            if local && !self.transaction.is_open() {
                self.warn(
                    SqlState::NoTransaction,
                    &format!("setting {name} this way has no effect outside a transaction block"),
                );
                continue;
            }
            self.settings.set(
                name,
                value.as_deref(),
                if local { Scope::Transaction } else { Scope::Session },
            )?;
        }
        Ok(())
    }

    fn end_transaction(&mut self, commit: bool, chain: bool) -> &'static str {
        match self.transaction.end() {
            None => self.warn(SqlState::NoTransaction, "there is no transaction in progress"),
            Some(_) if commit => self.settings.forget(Scope::Transaction),
            Some(undone) => self.undo(undone),
        }
        self.end_portals(commit);
        if chain {
            self.transaction.begin(self.settings.snapshot());
        }
        if commit { "COMMIT" } else { "ROLLBACK" }
    }

    fn undo(&mut self, undone: Undone) {
        self.settings.restore(undone.settings);
        if undone.wrote {
            self.warn(
                SqlState::Warning,
                "this backend cannot roll back: what the transaction wrote stays written",
            );
        }
    }

    fn warn(&mut self, state: SqlState, message: &str) {
        reply::warning(&mut self.client.wire.output, &Error::new(state, message));
    }
}
