//! The file `series.redb`: a catalog of names, and each series' points in chunks.
//!
//! `docs/embedded.md` describes the format. A change to it needs a new [`FORMAT`] and a way to read
//! the old.

mod catalog;
mod chunk;
mod cursor;
mod edit;
mod points;
mod walk;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use redb::{ReadOnlyTable, ReadableDatabase, TableDefinition, WriteTransaction};

pub use self::catalog::{BranchRef, Database, Labels, PointSource, SchemaTree, StoredSeries};
pub use self::cursor::PointCursor;
pub use self::points::PointBatch;
pub use self::walk::{BranchWalk, MatchedSeries, SeriesWalk, Visit};
use crate::disk;
use crate::error::{Error, Result, SqlState};

pub const FILE: &str = "series.redb";
const FORMAT: u32 = 1;

type Bytes = &'static [u8];

const BRANCHES: TableDefinition<Bytes, Bytes> = TableDefinition::new("branches");
const LEAVES: TableDefinition<Bytes, Bytes> = TableDefinition::new("leaves");
const POINTS: TableDefinition<u128, Bytes> = TableDefinition::new("points");
const COUNTERS: TableDefinition<&str, u64> = TableDefinition::new("counters");

/// The open file. Every method blocks.
pub struct Storage(redb::Database);

/// Everything as it stood at one moment. It holds no thread and stops no writer.
pub struct StorageSnapshot {
    pub catalog: SchemaTree<ReadOnlyTable<Bytes, Bytes>>,
    points: ReadOnlyTable<u128, Bytes>,
}

/// Changes that are committed together or not at all.
pub struct StorageWriter<'t> {
    pub catalog: SchemaTree<redb::Table<'t, Bytes, Bytes>>,
    points: redb::Table<'t, u128, Bytes>,
    counters: redb::Table<'t, &'static str, u64>,
}

/// Tells blocking work that nobody waits for it any more.
#[derive(Clone, Default)]
pub struct Cancel(Arc<AtomicBool>);

impl Storage {
    pub fn open(data_dir: &Path) -> Result<Self> {
        let initialize =
            |transaction: &_| StorageWriter::new(transaction, Cancel::default()).map(drop);
        disk::open(&data_dir.join(FILE), FORMAT, initialize).map(Self)
    }

    pub fn snapshot(&self, cancel: Cancel) -> Result<Arc<StorageSnapshot>> {
        let transaction = self.0.begin_read()?;
        let branches = transaction.open_table(BRANCHES)?;
        let leaves = transaction.open_table(LEAVES)?;
        let catalog = SchemaTree {
            branches,
            leaves,
            cancel,
        };
        Ok(Arc::new(StorageSnapshot {
            catalog,
            points: transaction.open_table(POINTS)?,
        }))
    }

    /// Runs `change`, and if it succeeds returns once all that it did is on disk.
    pub fn write<T>(&self, change: impl FnOnce(&mut StorageWriter<'_>) -> Result<T>) -> Result<T> {
        let transaction = self.0.begin_write()?;
        let done = change(&mut StorageWriter::new(&transaction, Cancel::default())?)?;
        transaction.commit()?;
        Ok(done)
    }
}

impl StorageSnapshot {
    /// Fails once the statement is cancelled. Every long-running loop calls this.
    pub fn check_cancelled(&self) -> Result<()> {
        self.catalog.cancel.check()
    }
}

impl<'t> StorageWriter<'t> {
    fn new(transaction: &'t WriteTransaction, cancel: Cancel) -> Result<Self> {
        let branches = transaction.open_table(BRANCHES)?;
        let leaves = transaction.open_table(LEAVES)?;
        Ok(Self {
            catalog: SchemaTree {
                branches,
                leaves,
                cancel,
            },
            points: transaction.open_table(POINTS)?,
            counters: transaction.open_table(COUNTERS)?,
        })
    }
}

impl Cancel {
    pub fn cancel(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    fn check(&self) -> Result<()> {
        if self.0.load(Ordering::Relaxed) {
            return Err(Error::new(
                SqlState::Cancelled,
                "the statement was cancelled",
            ));
        }
        Ok(())
    }
}

fn damaged(what: &str) -> Error {
    Error::new(
        SqlState::Damaged,
        format!("{FILE} is damaged: {what} cannot be read"),
    )
    .with_hint("Restore the file from a backup.")
}

/// Counts what this thread reads, so that tests can show the cost of a statement without timing it.
#[cfg(test)]
pub mod meter {
    use std::cell::Cell;

    thread_local! {
        pub static POINTS: Cell<usize> = const { Cell::new(0) };
        pub static NAMES: Cell<usize> = const { Cell::new(0) };
    }
}
