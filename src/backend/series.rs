//! What the frontend asks of a backend that runs IoTDB's SQL.

use crate::budget::{Reservation, checkpoint};
use std::sync::Arc;

use async_trait::async_trait;
use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::authority::{Need, Needs, Permit, Privilege};
use crate::dialect::iotdb::{Analyzed, Insert, TypeLookup};
use crate::error::{Error, Result, SqlState};
use crate::path::Pattern;
use crate::value::{Block, Clock, DataType, Header, Precision, Value};

/// A database of time series. One value serves every connection.
///
/// To cancel a query, drop its future or its [`RowStream`]. That goes for `SELECT … INTO` too. The
/// frontend never drops the future of any other statement that writes.
#[async_trait]
pub trait SeriesBackend: Send + Sync {
    /// Runs a statement whose parameters are bound. Inserts come through [`SeriesBackend::write`]
    /// instead.
    async fn execute(
        &self,
        permit: Permit<Analyzed>,
        context: &Context,
        user: Arc<dyn Authorizer>,
    ) -> Result<Outcome>;

    /// The columns that [`SeriesBackend::execute`] would give now, or `None` for a statement
    /// without rows. It changes nothing and scans nothing.
    async fn describe(&self, permit: Permit<Analyzed>, context: &Context)
    -> Result<Option<Header>>;

    /// Stores the rows of `inserts`, later ones over earlier ones, and returns once all are stored.
    /// If it fails after some were, the error's detail says which.
    async fn write(
        &self,
        inserts: Vec<Permit<Analyzed<Insert>>>,
        context: &Context,
        user: Arc<dyn Authorizer>,
    ) -> Result<()>;

    /// For each pattern, the type of the series that it matches (by name, alias or template);
    /// `None` if there is none, or if they differ.
    async fn series_types(&self, patterns: Permit<TypeLookup>) -> Result<Vec<Option<DataType>>>;

    /// The pattern that a trigger is on, if the backend knows one of that name.
    async fn trigger_pattern(&self, name: &str) -> Result<Option<Pattern>>;

    /// Fails if the backend cannot be reached now.
    async fn ping(&self) -> Result<()>;

    /// Gives unused space back to the disk, and returns the size of the data before and after.
    async fn compact(&self) -> Result<(u64, u64)> {
        Err(not_compactable())
    }

    /// How its connections to a server are used, if it has any.
    fn pool_usage(&self) -> Option<PoolUsage> {
        None
    }
}

/// Numbers of connections to a server.
pub struct PoolUsage {
    pub busy: usize,
    pub idle: usize,
}

/// Checks the needs that only the backend's schema reveals, under the policy that gave the permit.
pub trait Authorizer: Send + Sync {
    /// Whether the user meets `needs`. Nothing is recorded.
    fn allows(&self, needs: &Needs) -> bool;

    /// Fails unless the user meets `needs`, and audits the refusal. `statement` is the index of the
    /// insert in a write, and otherwise 0.
    fn require(&self, needs: &Needs, statement: usize) -> Result<()>;
}

/// What a statement takes from its connection.
#[derive(Clone, Debug)]
pub struct Context {
    pub zone: TimeZone,
    pub now: Timestamp,
}

/// How a statement ended.
pub enum Outcome {
    Done,
    Rows(Box<dyn RowStream>),
}

/// A result that is read a block at a time, no faster than it is asked for.
#[async_trait]
pub trait RowStream: Send {
    fn header(&self) -> &Header;

    /// The next rows, or `None` once the result is known to be complete. It is not called again
    /// after an error, nor after its future was dropped.
    async fn next(&mut self) -> Result<Option<Block>>;
}

/// A result that is already in memory.
pub struct StoredRows {
    header: Header,
    /// With its memory. Whoever takes the block reserves that again.
    block: Option<(Block, Reservation)>,
}

impl dyn Authorizer + '_ {
    /// Deleting by an alias, `name`, also needs the privilege on the `series` that it stands for.
    pub fn require_deletion_through(&self, name: &Pattern, series: Pattern) -> Result<()> {
        // The usual detail and hint would tell the user what that series is called.
        self.require(&Need::Grant(Privilege::DeleteTimeseries, series).into(), 0)
            .map_err(|error| {
                Error::new(error.state, error.message.as_str()).with_detail(format!(
                    "{name} stands for another series, which needs the privilege too."
                ))
            })
    }
}

impl Context {
    pub fn clock(&self, precision: Precision) -> Clock {
        Clock {
            zone: self.zone.clone(),
            now: self.now,
            precision,
        }
    }
}

impl StoredRows {
    pub fn new<'a, R>(header: Header, rows: impl IntoIterator<Item = R>) -> Result<Self>
    where
        R: IntoIterator<Item = Value<'a>>,
    {
        Self::try_new(header, rows.into_iter().map(Ok))
    }

    /// As [`StoredRows::new`], for rows that may fail to be made.
    pub fn try_new<'a, R>(header: Header, rows: impl Iterator<Item = Result<R>>) -> Result<Self>
    where
        R: IntoIterator<Item = Value<'a>>,
    {
        let mut block = Block::new(&header);
        let mut memory = Reservation::default();
        for row in rows {
            checkpoint()?;
            block.push(row?)?;
            memory.resize(block.bytes())?;
        }
        Ok(Self {
            header,
            block: Some((block, memory)),
        })
    }
}

impl From<StoredRows> for Outcome {
    fn from(rows: StoredRows) -> Self {
        Self::Rows(Box::new(rows))
    }
}

#[async_trait]
impl RowStream for StoredRows {
    fn header(&self) -> &Header {
        &self.header
    }

    async fn next(&mut self) -> Result<Option<Block>> {
        Ok(self.block.take().map(|(block, _)| block))
    }
}

/// The error for compacting a backend whose files are not the gateway's.
pub fn not_compactable() -> Error {
    Error::unsupported("only the embedded backend has a file to compact")
}

/// The error for a change whose `patterns` match nothing of this `kind`.
pub fn no_match(kind: &str, patterns: &[Pattern]) -> Error {
    let message = match patterns {
        [path] if !path.has_wildcard() => format!("{kind} {path} does not exist"),
        [pattern] => format!("no {kind} matches {pattern}"),
        _ => format!("no {kind} matches any of the {} paths", patterns.len()),
    };
    Error::new(SqlState::NotFound, message)
}
