//! The backend that needs no server: a subset of IoTDB's SQL over one redb file.
//!
//! A statement that reads has its own snapshot. A statement that writes is one transaction, unless
//! it is a large `SELECT INTO`.

mod change;
mod limits;
mod query;
mod schema;
mod show;
mod storage;
mod stream;
#[cfg(test)]
mod tests;
mod times;
mod write;

use self::change::{ChangeProgress, PendingChange};
use crate::budget::{self, Reservation, Slot};
use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use tokio::sync::Mutex;

use self::limits::outside_subset;
use self::storage::{SeriesWalk, Storage, StorageSnapshot};
use self::stream::{LazyResult, LazyStream, evaluate};
use super::{Authorizer, Context, Outcome, SeriesBackend};
use crate::authority::Permit;
use crate::dialect::iotdb::{Analyzed, Insert, Statement, TypeLookup};
use crate::error::{Error, Result};
use crate::path::Pattern;
use crate::value::{Clock, DataType, Header, Precision};

const PRECISION: Precision = Precision::Milli;

/// The embedded backend, which stores the series in a data folder.
pub struct Embedded {
    storage: Arc<Storage>,
    /// redb runs one write at a time. Other writes wait on this lock, where they block no thread.
    turn: Arc<Mutex<()>>,
}

impl Embedded {
    /// Opens `series.redb` in `data_dir`, or makes it. This blocks while the whole file is checked.
    pub fn open(data_dir: &Path) -> Result<Self> {
        Ok(Self {
            storage: Arc::new(Storage::open(data_dir)?),
            turn: Arc::default(),
        })
    }

    /// Runs `read` on a snapshot, and gives with its result the memory that it has charged.
    async fn reading<T: Send + 'static>(
        &self,
        read: impl FnOnce(Arc<StorageSnapshot>) -> Result<T> + Send + 'static,
    ) -> Result<(T, Reservation)> {
        let storage = self.storage.clone();
        evaluate(move || read(storage.snapshot()?)).await
    }

    /// Runs `write` on a blocking thread, once earlier writes have finished. Only one of each
    /// user's writes waits for that at a time, so the users take turns.
    async fn writing<T: Send + 'static>(
        &self,
        write: impl FnOnce(&Storage) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let storage = self.storage.clone();
        let slot = budget::acquire(Slot::Write).await?;
        let turn = budget::interruptible(self.turn.clone().lock_owned()).await?;
        budget::blocking((turn, slot), move || write(&storage)).await
    }

    async fn change(
        &self,
        permit: Permit<Analyzed>,
        user: Arc<dyn Authorizer>,
        clock: Clock,
    ) -> Result<(Option<LazyResult>, Reservation)> {
        let storage = self.storage.clone();
        let now = clock.clone();
        let (mut change, memory) =
            evaluate(move || PendingChange::prepare(&storage, permit, &now)).await?;
        loop {
            let user = user.clone();
            let clock = clock.clone();
            let step =
                move |storage: &Storage| Ok((change.apply(storage, &*user, &clock)?, change));
            match self.writing(step).await? {
                (ChangeProgress::Done(answer), _) => return Ok((answer, memory)),
                (ChangeProgress::Unfinished, rest) => change = rest,
            }
        }
    }
}

#[async_trait]
impl SeriesBackend for Embedded {
    async fn execute(
        &self,
        permit: Permit<Analyzed>,
        context: &Context,
        user: Arc<dyn Authorizer>,
    ) -> Result<Outcome> {
        let clock = context.clock(PRECISION);
        let (answer, memory) = if permit.statement().is_query() {
            let read = move |snapshot| answer(snapshot, permit.statement(), &clock).map(Some);
            self.reading(read).await?
        } else {
            self.change(permit, user, clock).await?
        };
        Ok(answer.map_or(Outcome::Done, |answer| {
            Outcome::Rows(Box::new(LazyStream::new(answer, memory)))
        }))
    }

    async fn describe(
        &self,
        permit: Permit<Analyzed>,
        context: &Context,
    ) -> Result<Option<Header>> {
        let clock = context.clock(PRECISION);
        let describe = move |snapshot: Arc<StorageSnapshot>| match &**permit.statement() {
            Statement::Select(select) => query::describe(&snapshot, select, &clock).map(Some),
            Statement::Show(show) => show::describe(show).map(Some),
            other if other.is_query() => Err(unsupported(other)),
            _ => Ok(None),
        };
        Ok(self.reading(describe).await?.0)
    }

    async fn write(
        &self,
        inserts: Vec<Permit<Analyzed<Insert>>>,
        context: &Context,
        _: Arc<dyn Authorizer>,
    ) -> Result<()> {
        let clock = context.clock(PRECISION);
        self.writing(move |storage| {
            storage.check_room()?;
            storage.write(|writer| {
                write::insert(
                    writer,
                    inserts.iter().map(|permit| &**permit.statement()),
                    &clock,
                )
            })
        })
        .await
    }

    async fn series_types(&self, patterns: Permit<TypeLookup>) -> Result<Vec<Option<DataType>>> {
        let types = move |snapshot: Arc<StorageSnapshot>| {
            patterns
                .statement()
                .iter()
                .map(|pattern| series_type(&snapshot, pattern))
                .collect()
        };
        Ok(self.reading(types).await?.0)
    }

    async fn trigger_pattern(&self, _name: &str) -> Result<Option<Pattern>> {
        Ok(None)
    }

    async fn ping(&self) -> Result<()> {
        let storage = self.storage.clone();
        budget::blocking((), move || storage.check()).await
    }

    async fn compact(&self) -> Result<(u64, u64)> {
        self.writing(Storage::compact).await
    }
}

/// Runs a statement that changes nothing.
fn answer(
    snapshot: Arc<StorageSnapshot>,
    statement: &Statement,
    clock: &Clock,
) -> Result<LazyResult> {
    match statement {
        Statement::Select(select) => query::run(snapshot, select, clock),
        Statement::Show(show) => show::run(snapshot, show, clock),
        other => Err(unsupported(other)),
    }
}

/// The type of the series that `pattern` matches, if they all have the same one.
fn series_type(snapshot: &StorageSnapshot, pattern: &Pattern) -> Result<Option<DataType>> {
    let mut walk = SeriesWalk::new(pattern);
    let mut shared = None;
    while let Some(found) = walk.next(&snapshot.tables()?.catalog)? {
        if *shared.get_or_insert(found.series.data_type) != found.series.data_type {
            return Ok(None);
        }
    }
    Ok(shared)
}

fn unsupported(statement: &Statement) -> Error {
    match statement {
        Statement::Unparsed(_) => outside_subset("text that the gateway cannot parse"),
        other => outside_subset(other.tag()),
    }
}

fn now(clock: &Clock) -> i64 {
    clock.now.as_millisecond()
}
