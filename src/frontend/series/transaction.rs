//! PostgreSQL's transaction status and abort rules. The backend has no transactions: every write is
//! final.

use super::settings::SettingValues;
use crate::budget::Reservation;
use crate::error::{Error, Result, SqlState};
use crate::frontend::errors::transaction_aborted;
use crate::protocol::TransactionStatus;

/// Each savepoint holds a copy of the connection's settings.
const MAX_SAVEPOINTS: usize = 1000;

#[derive(Default)]
pub struct Transaction {
    /// The transaction's start, then its savepoints. Empty outside a transaction.
    marks: Vec<Savepoint>,
    failed: bool,
    /// Statements in this transaction that changed something.
    writes: u64,
}

struct Savepoint {
    name: Option<String>,
    settings: SettingValues,
    writes: u64,
    _memory: Reservation,
}

/// What a rollback goes back to.
pub struct Undone {
    pub settings: SettingValues,
    /// Whether something was written since, which stays written.
    pub wrote: bool,
}

impl Transaction {
    pub fn is_open(&self) -> bool {
        !self.marks.is_empty()
    }

    pub fn has_failed(&self) -> bool {
        self.failed
    }

    pub fn status(&self) -> TransactionStatus {
        match (self.is_open(), self.failed) {
            (false, _) => TransactionStatus::Idle,
            (true, false) => TransactionStatus::Transaction,
            (true, true) => TransactionStatus::Error,
        }
    }

    pub fn check_usable(&self) -> Result<()> {
        if self.failed {
            Err(transaction_aborted())
        } else {
            Ok(())
        }
    }

    /// Notes that a statement failed.
    pub fn fail(&mut self) {
        self.failed = self.is_open();
    }

    pub fn note_write(&mut self) {
        self.writes += 1;
    }

    pub fn begin(&mut self, settings: SettingValues) {
        self.marks = vec![Savepoint {
            name: None,
            settings,
            writes: self.writes,
            _memory: Reservation::default(),
        }];
    }

    /// Leaves the transaction. Gives what a rollback would go back to, if one was open.
    pub fn end(&mut self) -> Option<Undone> {
        let undone = self.marks.first().map(|start| self.undone(start));
        *self = Self::default();
        undone
    }

    pub fn save(&mut self, name: String, settings: SettingValues) -> Result<()> {
        self.check_open("SAVEPOINT")?;
        if self.marks.len() > MAX_SAVEPOINTS {
            return Err(Error::new(
                SqlState::LimitExceeded,
                format!("too many savepoints: the limit is {MAX_SAVEPOINTS}"),
            ));
        }
        let bytes = 2 * size_of::<Savepoint>() + name.len() + settings.bytes();
        self.marks.push(Savepoint {
            _memory: Reservation::default().keep(bytes)?,
            name: Some(name),
            settings,
            writes: self.writes,
        });
        Ok(())
    }

    pub fn release(&mut self, name: &str) -> Result<()> {
        let (at, _) = self.find("RELEASE SAVEPOINT", name)?;
        self.marks.truncate(at);
        Ok(())
    }

    pub fn roll_back_to(&mut self, name: &str) -> Result<Undone> {
        let (at, undone) = self
            .find("ROLLBACK TO SAVEPOINT", name)
            .map(|(at, mark)| (at, self.undone(mark)))?;
        self.marks.truncate(at + 1);
        self.failed = false;
        Ok(undone)
    }

    fn undone(&self, mark: &Savepoint) -> Undone {
        Undone {
            settings: mark.settings.clone(),
            wrote: self.writes > mark.writes,
        }
    }

    fn find(&self, command: &str, name: &str) -> Result<(usize, &Savepoint)> {
        self.check_open(command)?;
        let found = self
            .marks
            .iter()
            .enumerate()
            .rfind(|(_, mark)| mark.name.as_deref() == Some(name));
        found.ok_or_else(|| {
            Error::new(
                SqlState::UnknownSavepoint,
                format!("savepoint \"{name}\" does not exist"),
            )
        })
    }

    pub fn check_open(&self, command: &str) -> Result<()> {
        if self.is_open() {
            return Ok(());
        }
        Err(Error::new(
            SqlState::NoTransaction,
            format!("{command} can only be used in transaction blocks"),
        ))
    }
}
