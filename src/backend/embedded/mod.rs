//! The backend that needs no server: a subset of IoTDB's SQL over one redb file.
//!
//! A statement that reads has its own snapshot. A statement that writes is one transaction.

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

use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use tokio::sync::Mutex;

use self::limits::outside_subset;
use self::storage::{Cancel, SeriesWalk, Storage, StorageSnapshot};
use self::stream::{CancelOnDrop, LazyResult, LazyStream, blocking};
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

    /// Runs `read` on a snapshot, on a blocking thread. Dropping the [`CancelOnDrop`] cancels the work.
    async fn reading<T: Send + 'static>(
        &self,
        read: impl FnOnce(Arc<StorageSnapshot>) -> Result<T> + Send + 'static,
    ) -> Result<(T, CancelOnDrop)> {
        let storage = self.storage.clone();
        let guard = CancelOnDrop::default();
        let cancel = guard.signal();
        Ok((
            blocking(move || read(storage.snapshot(cancel)?)).await?,
            guard,
        ))
    }

    /// Runs `write` on a blocking thread, once earlier writes have finished.
    async fn writing<T: Send + 'static>(
        &self,
        write: impl FnOnce(&Storage) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let storage = self.storage.clone();
        let turn = self.turn.clone().lock_owned().await;
        blocking(move || {
            let _turn = turn;
            write(&storage)
        })
        .await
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
        let (answer, guard) = if permit.statement().is_query() {
            let (answer, guard) = self
                .reading(move |snapshot| answer(snapshot, permit.statement(), &clock))
                .await?;
            (Some(answer), guard)
        } else {
            let guard = CancelOnDrop::default();
            let cancel = guard.signal();
            (
                self.writing(move |storage| change(storage, &permit, &*user, &clock, cancel))
                    .await?,
                guard,
            )
        };
        Ok(answer.map_or(Outcome::Done, |answer| {
            Outcome::Rows(Box::new(LazyStream::new(answer, guard)))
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
        self.reading(|_| Ok(())).await.map(drop)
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

/// Runs a statement that writes, as one transaction.
fn change(
    storage: &Storage,
    permit: &Permit<Analyzed>,
    user: &dyn Authorizer,
    clock: &Clock,
    cancel: Cancel,
) -> Result<Option<LazyResult>> {
    storage.write(|writer| {
        match &**permit.statement() {
            Statement::Select(select) => {
                let snapshot = storage.snapshot(cancel)?;
                return query::run_into(snapshot, writer, select, permit.needs(), clock).map(Some);
            }
            Statement::Insert(insert) => write::insert(writer, [insert], clock),
            Statement::Delete {
                patterns,
                condition,
            } => write::delete(writer, patterns, user, condition.as_ref(), clock),
            Statement::CreateDatabase { path, options } => {
                schema::create_database(writer, path, options)
            }
            Statement::AlterDatabase { path, options } => {
                schema::alter_database(writer, path, options)
            }
            Statement::DropDatabases(patterns) => schema::drop_databases(writer, patterns),
            Statement::SetTtl { pattern, ttl } => schema::set_ttl(writer, pattern, *ttl),
            Statement::UnsetTtl(pattern) => schema::set_ttl(writer, pattern, None),
            Statement::CreateSeries {
                device,
                aligned,
                measurements,
            } => schema::create_series(writer, device, *aligned, measurements),
            Statement::AlterSeries { path, alteration } => {
                schema::alter_series(writer, path, alteration)
            }
            Statement::DropSeries(patterns) => schema::drop_series(writer, patterns, user),
            other => Err(unsupported(other)),
        }?;
        Ok(None)
    })
}

/// The type of the series that `pattern` matches, if they all have the same one.
fn series_type(snapshot: &StorageSnapshot, pattern: &Pattern) -> Result<Option<DataType>> {
    let mut walk = SeriesWalk::new(pattern);
    let mut shared = None;
    while let Some(found) = walk.next(&snapshot.catalog)? {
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
