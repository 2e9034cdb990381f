//! Apache IoTDB as the backend, over its Thrift protocol.
//!
//! `thrift`, `rpc`, `status`, `tsblock`, `points` and `tablet` turn values into bytes and back. `connection`
//! and `pool` own the sockets. `rows`, `write`, `schema`, `reach` and `cancel` hold the conversations.

mod cancel;
mod connection;
mod describe;
#[cfg(any(test, feature = "internals"))]
pub mod fuzzing;
mod listing;
mod phrasing;
mod points;
mod pool;
mod reach;
mod rows;
mod rpc;
mod schema;
mod settings;
mod status;
mod tablet;
#[cfg(test)]
mod tests;
mod thrift;
mod tsblock;
mod write;

use std::sync::Arc;

use async_trait::async_trait;
pub use settings::Settings;

use self::describe::Description;
use self::pool::{Lease, Pool};
use self::rows::Rows;
use self::schema::Schemas;
use self::settings::Address;
use super::{Context, Outcome, RowStream, SeriesBackend};
use crate::authority::Permit;
use crate::dialect::tree::{self, Analyzed, Insert, Statement, TypeLookup};
use crate::error::{Result, SqlState};
use crate::path::Pattern;
use crate::value::{DataType, Header};

/// One IoTDB server, or one cluster.
pub struct Iotdb {
    pool: Arc<Pool>,
    schemas: Schemas,
}

impl Iotdb {
    /// Reads `iotdb://user:password@host:6667[,host:port…]`. Nothing is connected to until a statement needs it.
    pub fn new(url: &str, settings: &Settings) -> Result<Self> {
        Ok(Self { pool: Pool::new(Address::parse(url)?, settings.clone())?, schemas: Schemas::new() })
    }

    async fn run(&self, mut statement: Statement, context: &Context) -> Result<Option<Rows>> {
        phrasing::rephrase(&mut statement);
        let statement = &statement;
        let start = async |lease: Lease| {
            let text = tree::render(statement, &context.clock(lease.properties.precision))?;
            Rows::start(lease, &text, context).await
        };
        if statement.is_query() {
            return self.pool.repeatable(&start).await;
        }
        let mut lease = match statement {
            Statement::Unparsed(_) | Statement::Maintenance(_) => self.pool.private().await?,
            _ => self.pool.proven().await?,
        };
        if let Some(parts) = reach::confine(&mut lease, statement).await? {
            for part in parts {
                let text = tree::render(&part, &context.clock(lease.properties.precision))?;
                listing::each(&mut lease, &text, [], |_| {}).await?;
            }
            return Ok(None);
        }
        let outcome = start(lease).await;
        self.schemas.forget_all();
        outcome.map_err(|mut error| {
            // A database inside another is refused in the same words as a second one of the same name.
            if let Statement::CreateDatabase { path, .. } = statement
                && error.state == SqlState::AlreadyExists
                && !error.message.contains(&format!(" {path} "))
            {
                error.state = SqlState::InvalidArgument;
            }
            error
        })
    }
}

#[async_trait]
impl SeriesBackend for Iotdb {
    async fn execute(&self, permit: Permit<Analyzed>, context: &Context) -> Result<Outcome> {
        let rows = self.run(permit.into_statement().into_inner(), context).await?;
        Ok(rows.map_or(Outcome::Done, |rows| Outcome::Rows(Box::new(rows))))
    }

    async fn describe(&self, permit: Permit<Analyzed>, context: &Context) -> Result<Option<Header>> {
        match describe::describe(permit.into_statement().into_inner()) {
            Description::Known(header) => Ok(header),
            Description::Probe(probe) => {
                Ok(self.run(probe, context).await?.map(|rows| rows.header().clone()))
            }
        }
    }

    async fn write(&self, inserts: Vec<Permit<Analyzed<Insert>>>, context: &Context) -> Result<()> {
        write::write(&self.pool, &self.schemas, &inserts, context).await
    }

    async fn series_types(&self, patterns: Permit<TypeLookup>) -> Result<Vec<Option<DataType>>> {
        let patterns = patterns.statement();
        let ask = |mut lease: Lease| async move { self.schemas.lookup().types(&mut lease, patterns).await };
        self.pool.repeatable(ask).await
    }

    async fn trigger_pattern(&self, name: &str) -> Result<Option<Pattern>> {
        let ask = |mut lease: Lease| async move {
            let mut found = None;
            listing::each(&mut lease, "SHOW TRIGGERS", ["TriggerName", "PathPattern"], |[own, pattern]| {
                if own == name {
                    found = pattern.parse().ok();
                }
            })
            .await?;
            Ok(found)
        };
        self.pool.repeatable(ask).await
    }

    async fn ping(&self) -> Result<()> {
        self.pool.proven().await.map(drop)
    }
}
