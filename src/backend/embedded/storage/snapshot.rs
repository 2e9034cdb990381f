//! Snapshots, and the bound on how long one is held.
//!
//! While a read transaction is open, redb reuses no page that any write has freed since, so the
//! file grows with every write. A snapshot therefore gives up its transaction after
//! `limits.snapshot_timeout_ms`, and reads on in a newer one. It notes where each of its series
//! ended, and so gives the same points as before, unless a series has been changed up to that end.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use redb::ReadOnlyTable;

use super::points::chunk_until;
use super::{BRANCHES, Bytes, LEAVES, POINTS, PointSource, SchemaTree, chunk};
use crate::budget;
use crate::disk::DataFile;
use crate::error::{Error, Result, SqlState};

/// How often the snapshots are looked over.
const SWEEP_INTERVAL: Duration = Duration::from_millis(100);

/// All snapshots of one file.
#[derive(Default)]
pub(super) struct Snapshots {
    open: Mutex<Vec<Weak<StorageSnapshot>>>,
    commits: AtomicU64,
    /// By a series' id, the number of the last commit that rewrote it, while a snapshot is older.
    rewritten: Mutex<HashMap<u64, u64>>,
}

/// The points of a query's series as they stood at one moment. It holds no thread and stops no
/// writer.
pub struct StorageSnapshot {
    all: Arc<Snapshots>,
    file: Arc<DataFile>,
    /// The number of commits before that moment.
    commits: u64,
    timeout_ms: u64,
    state: Mutex<SnapshotState>,
}

/// An open read transaction.
pub struct SnapshotTables {
    pub catalog: SchemaTree<ReadOnlyTable<Bytes, Bytes>>,
    pub(super) points: ReadOnlyTable<u128, Bytes>,
    opened: Instant,
    /// The number of commits before it.
    commits: u64,
}

#[derive(Default)]
struct SnapshotState {
    tables: Option<Arc<SnapshotTables>>,
    /// The series that the query will read.
    sources: Vec<PointSource>,
    /// Once the first transaction is given up: by a series' id, the time of its last point then.
    /// `None` inside is for a series without points.
    ends: Option<Result<HashMap<u64, Option<i64>>>>,
}

impl Snapshots {
    /// Starts the thread that sweeps them, which ends once they are dropped.
    pub fn start() -> Result<Arc<Self>> {
        let snapshots = Arc::<Self>::default();
        let weak = Arc::downgrade(&snapshots);
        let sweeper = move || {
            while weak.upgrade().map(|all| all.sweep()).is_some() {
                std::thread::sleep(SWEEP_INTERVAL);
            }
        };
        let thread = std::thread::Builder::new().name("snapshots".into());
        (thread.spawn(sweeper))
            .map_err(|error| Error::internal(format!("cannot start a thread: {error}")))?;
        Ok(snapshots)
    }

    pub fn take(self: &Arc<Self>, file: &Arc<DataFile>) -> Result<Arc<StorageSnapshot>> {
        let timeout_ms = budget::limits().snapshot_timeout_ms;
        // Under the lock, so that no sweep forgets a commit that comes after this snapshot.
        let mut open = self.open.lock();
        let snapshot = Arc::new(StorageSnapshot {
            all: self.clone(),
            file: file.clone(),
            commits: self.commits(),
            timeout_ms,
            state: Mutex::default(),
        });
        open.push(Arc::downgrade(&snapshot));
        drop(open);
        snapshot.tables()?;
        Ok(snapshot)
    }

    /// Runs `commit`, which changes the `rewritten` series other than by adding later points.
    pub fn commit(&self, rewritten: Vec<u64>, commit: impl FnOnce() -> Result<()>) -> Result<()> {
        let number = self.commits() + 1;
        (self.rewritten.lock()).extend(rewritten.into_iter().map(|series| (series, number)));
        commit().inspect(|()| self.commits.store(number, Ordering::SeqCst))
    }

    pub fn release_all(&self) {
        self.living().0.iter().for_each(|own| own.release(|_| true));
    }

    fn sweep(&self) {
        let (snapshots, commits) = self.living();
        for snapshot in &snapshots {
            let timeout = Duration::from_millis(snapshot.timeout_ms);
            // Without a write, holding it costs nothing.
            snapshot.release(|tables| {
                !timeout.is_zero() && tables.opened.elapsed() >= timeout && tables.commits < commits
            });
        }
        let oldest = snapshots.iter().map(|own| own.commits).min();
        (self.rewritten.lock()).retain(|_, commit| *commit > oldest.unwrap_or(commits));
    }

    /// The snapshots, and the number of commits that any later one will have seen.
    fn living(&self) -> (Vec<Arc<StorageSnapshot>>, u64) {
        let mut open = self.open.lock();
        open.retain(|snapshot| snapshot.strong_count() > 0);
        let living = open.iter().filter_map(Weak::upgrade).collect();
        (living, self.commits())
    }

    fn commits(&self) -> u64 {
        self.commits.load(Ordering::SeqCst)
    }
}

impl StorageSnapshot {
    /// The tables, for one step of work. Their catalog may be newer than the snapshot.
    pub fn tables(&self) -> Result<Arc<SnapshotTables>> {
        self.tables_of(&mut self.state.lock())
    }

    /// Says that the points of `source` will be read.
    pub fn will_read(&self, source: PointSource) {
        self.state.lock().sources.push(source);
    }

    /// The tables from which to read a chunk of `source`, and the last time that belongs to the
    /// snapshot, if any does.
    pub(super) fn points(&self, source: PointSource) -> Result<(Arc<SnapshotTables>, Option<i64>)> {
        let mut state = self.state.lock();
        let tables = self.tables_of(&mut state)?;
        let Some(ends) = &state.ends else {
            return Ok((tables, Some(i64::MAX)));
        };
        let rewritten = self.all.rewritten.lock().get(&source.id).copied();
        if rewritten.is_some_and(|commit| commit > self.commits) {
            return Err(self.too_old());
        }
        // A series that the query found only later is read as it is now.
        let end = ends.as_ref().map_err(Error::clone)?.get(&source.id);
        Ok((tables, end.copied().unwrap_or(Some(i64::MAX))))
    }

    fn tables_of(&self, state: &mut SnapshotState) -> Result<Arc<SnapshotTables>> {
        if let Some(tables) = &state.tables {
            return Ok(tables.clone());
        }
        let commits = self.all.commits();
        let transaction = self.file.begin_read()?;
        let tables = SnapshotTables {
            catalog: SchemaTree {
                branches: transaction.open_table(BRANCHES)?,
                leaves: transaction.open_table(LEAVES)?,
            },
            points: transaction.open_table(POINTS)?,
            opened: Instant::now(),
            commits,
        };
        Ok(state.tables.insert(tables.into()).clone())
    }

    /// Gives up the transaction if it `is_due`. A snapshot that is busy is left until next time.
    fn release(&self, is_due: impl Fn(&SnapshotTables) -> bool) {
        let Some(mut state) = self.state.try_lock() else {
            return;
        };
        if let Some(tables) = state.tables.take_if(|tables| is_due(tables))
            && state.ends.is_none()
        {
            let end = |source: PointSource| Ok((source.id, last_time(&tables, source)?));
            let sources = std::mem::take(&mut state.sources);
            state.ends = Some(sources.into_iter().map(end).collect());
        }
    }

    fn too_old(&self) -> Error {
        let what = "snapshot too old: a series was changed or deleted while the query was open";
        Error::limit(what, "limits.snapshot_timeout_ms", self.timeout_ms as usize)
            .with_state(SqlState::SnapshotTooOld)
            .with_hint("Run the query again, and read its result without long pauses.")
    }
}

fn last_time(tables: &SnapshotTables, source: PointSource) -> Result<Option<i64>> {
    let Some((key, bytes)) = chunk_until(&tables.points, source, i64::MAX)? else {
        return Ok(None);
    };
    let points = chunk::decode(source.data_type, key, bytes.value())?;
    Ok(points.last().map(|(time, _)| *time))
}
