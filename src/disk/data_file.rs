//! An open redb file that recovers by itself from a failed write.
//!
//! After an I/O error, as on a full disk, redb refuses everything until the file is opened again.
//! That undoes the failed transaction, and keeps every committed one.

use std::path::{Path, PathBuf};
use std::time::Instant;

use parking_lot::{MappedRwLockReadGuard, Mutex, RwLock, RwLockReadGuard};
use redb::{Database, ReadTransaction, ReadableDatabase, WriteTransaction};

use super::room::can_grow;
use super::{guarded, open_existing};
use crate::error::{Error, Result, SqlState};

/// Opening reads the whole file, and reads wait meanwhile. So while the cause of a failure lasts,
/// the next attempt waits for this many times as long as the last opening took.
const PAUSE_FACTOR: u32 = 10;

/// Every method blocks.
pub struct DataFile {
    path: PathBuf,
    format: u32,
    /// `None` while it cannot be opened again.
    database: RwLock<Option<Database>>,
    /// The last write's error, if it failed, and the time for another attempt.
    failure: Mutex<Option<(Error, Instant)>>,
}

impl DataFile {
    /// See [`open`](super::open).
    pub fn open(
        path: &Path,
        format: u32,
        initialize: impl FnOnce(&WriteTransaction) -> Result<()>,
    ) -> Result<Self> {
        Ok(Self {
            database: Some(super::open(path, format, initialize)?).into(),
            path: path.into(),
            format,
            failure: Mutex::default(),
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn begin_read(&self) -> Result<ReadTransaction> {
        Ok(self.database()?.begin_read()?)
    }

    /// Runs `work`, which commits its transaction or drops it.
    pub fn write<T>(&self, work: impl FnOnce(WriteTransaction) -> Result<T>) -> Result<T> {
        self.check_pause()?;
        let outcome = (self.database()).and_then(|database| work(database.begin_write()?));
        self.settle(outcome)
    }

    /// Runs `work` while no other can begin a transaction.
    pub fn exclusively<T>(&self, work: impl FnOnce(&mut Database) -> Result<T>) -> Result<T> {
        drop(self.database()?);
        let outcome = match &mut *self.database.write() {
            Some(database) => work(database),
            None => Err(redb::Error::DatabaseClosed.into()),
        };
        self.settle(outcome)
    }

    /// Fails if the last write failed and its cause remains.
    pub fn check(&self) -> Result<()> {
        let Some((error, _)) = self.failure.lock().clone() else {
            return Ok(());
        };
        if !can_grow(&self.path) {
            return Err(error);
        }
        drop(self.database()?);
        *self.failure.lock() = None;
        Ok(())
    }

    fn check_pause(&self) -> Result<()> {
        match self.failure.lock().clone() {
            Some((error, until)) if Instant::now() < until && !can_grow(&self.path) => Err(error),
            _ => Ok(()),
        }
    }

    fn settle<T>(&self, outcome: Result<T>) -> Result<T> {
        match &outcome {
            Ok(_) => *self.failure.lock() = None,
            Err(error) if error.state == SqlState::Io => {
                tracing::error!(file = %self.path.display(), error = error.message, "cannot write");
                let mut database = self.database.write();
                // Closing fails as the write did.
                let _ = database.take().map(Database::close);
                let _ = self.reopen(&mut database, Some(error));
            }
            Err(_) => {}
        }
        outcome
    }

    fn database(&self) -> Result<MappedRwLockReadGuard<'_, Database>> {
        loop {
            if let Ok(open) = RwLockReadGuard::try_map(self.database.read(), Option::as_ref) {
                return Ok(open);
            }
            self.check_pause()?;
            self.reopen(&mut self.database.write(), None)?;
        }
    }

    /// `cause` is the error of the write that has just failed.
    fn reopen(&self, database: &mut Option<Database>, cause: Option<&Error>) -> Result<()> {
        if database.is_some() {
            return Ok(());
        }
        let started = Instant::now();
        let opened = guarded(&self.path, || open_existing(&self.path, self.format));
        if let Some(error) = cause.or(opened.as_ref().err()) {
            let until = Instant::now() + started.elapsed() * PAUSE_FACTOR;
            *self.failure.lock() = Some((error.clone(), until));
        }
        opened.map(|opened| *database = Some(opened))
    }
}
