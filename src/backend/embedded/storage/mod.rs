//! The file `series.redb`: a catalog of names, and each series' points in chunks.
//!
//! `docs/embedded.md` describes the format. A change to it needs a new [`FORMAT`] and a way to read
//! the old.

mod catalog;
mod chunk;
mod cursor;
mod edit;
mod points;
mod snapshot;
mod walk;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use redb::{CompactionError, CompactionMode, TableDefinition, WriteTransaction};

pub use self::catalog::{BranchRef, Database, Labels, PointSource, SchemaTree, StoredSeries};
pub use self::cursor::PointCursor;
pub use self::points::PointBatch;
use self::snapshot::Snapshots;
pub use self::snapshot::StorageSnapshot;
pub use self::walk::{BranchWalk, MatchedSeries, SeriesWalk, Visit};
use crate::disk::{self, DataFile};
use crate::error::{Error, Result, SqlState};

pub const FILE: &str = "series.redb";
const FORMAT: u32 = 1;

type Bytes = &'static [u8];

const BRANCHES: TableDefinition<Bytes, Bytes> = TableDefinition::new("branches");
const LEAVES: TableDefinition<Bytes, Bytes> = TableDefinition::new("leaves");
const POINTS: TableDefinition<u128, Bytes> = TableDefinition::new("points");
const COUNTERS: TableDefinition<&str, u64> = TableDefinition::new("counters");

/// How long a compaction waits for the running queries to let go of their snapshots.
const COMPACTION_WAIT: Duration = Duration::from_secs(30);

/// The open file. Every method blocks.
pub struct Storage {
    file: Arc<DataFile>,
    snapshots: Arc<Snapshots>,
}

/// Changes that are committed together or not at all.
pub struct StorageWriter<'t> {
    pub catalog: SchemaTree<redb::Table<'t, Bytes, Bytes>>,
    points: redb::Table<'t, u128, Bytes>,
    counters: redb::Table<'t, &'static str, u64>,
    /// The ids of the series that have changed other than by gaining later points.
    rewritten: Vec<u64>,
}

impl Storage {
    pub fn open(data_dir: &Path) -> Result<Self> {
        let initialize = |transaction: &_| StorageWriter::new(transaction).map(drop);
        Ok(Self {
            file: DataFile::open(&data_dir.join(FILE), FORMAT, initialize)?.into(),
            snapshots: Snapshots::start()?,
        })
    }

    pub fn snapshot(&self) -> Result<Arc<StorageSnapshot>> {
        self.snapshots.take(&self.file)
    }

    /// Runs `change`, and if it succeeds returns once all that it did is on disk. Changes must come
    /// one at a time.
    pub fn write<T>(&self, change: impl FnOnce(&mut StorageWriter<'_>) -> Result<T>) -> Result<T> {
        self.file.write(|transaction| {
            let mut writer = StorageWriter::new(&transaction)?;
            let done = change(&mut writer)?;
            let rewritten = std::mem::take(&mut writer.rewritten);
            drop(writer);
            (self.snapshots).commit(rewritten, || Ok(transaction.commit()?))?;
            Ok(done)
        })
    }

    /// Fails if there is no room for more series. Asking first keeps a full disk from failing a
    /// write halfway, after which the file has to be opened again.
    pub fn check_room(&self) -> Result<()> {
        disk::check_room_for_series(self.file.path())
    }

    /// Fails if a write would.
    pub fn check(&self) -> Result<()> {
        self.file.check()?;
        self.file.begin_read()?;
        self.check_room()
    }

    /// The folder of the file.
    pub fn folder(&self) -> &Path {
        self.file.path().parent().unwrap_or(Path::new("."))
    }

    /// Gives the file's free pages back to the disk. Returns its size before and after.
    pub fn compact(&self) -> Result<(u64, u64)> {
        let size = || self.file.path().metadata().map_or(0, |file| file.len());
        let before = size();
        self.file.exclusively(|database| {
            let started = Instant::now();
            loop {
                self.snapshots.release_all();
                match database.compact(CompactionMode::Balanced) {
                    Err(CompactionError::TransactionInProgress)
                        if started.elapsed() < COMPACTION_WAIT =>
                    {
                        std::thread::sleep(Duration::from_millis(10));
                    }
                    outcome => return Ok(outcome?),
                }
            }
        })?;
        Ok((before, size()))
    }
}

impl<'t> StorageWriter<'t> {
    fn new(transaction: &'t WriteTransaction) -> Result<Self> {
        let branches = transaction.open_table(BRANCHES)?;
        let leaves = transaction.open_table(LEAVES)?;
        Ok(Self {
            catalog: SchemaTree { branches, leaves },
            points: transaction.open_table(POINTS)?,
            counters: transaction.open_table(COUNTERS)?,
            rewritten: Vec::new(),
        })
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
