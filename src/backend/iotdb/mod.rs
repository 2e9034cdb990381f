//! Apache IoTDB as the backend, over its Thrift protocol.
//!
//! `thrift`, `rpc`, `status`, `tsblock`, `points` and `tablet` turn values into bytes and back.
//! `connection` and `pool` own the sockets. `rows`, `write`, `schema` and `cancel` run the
//! exchanges of calls and replies. `deletion`, `ttl`, `templates` and `into` keep a statement
//! within the paths that were checked.

mod account;
mod authority;
mod cancel;
mod cause;
mod connection;
mod deletion;
mod describe;
mod flush;
mod foreign;
#[cfg(any(test, feature = "internals"))]
pub mod fuzzing;
mod into;
mod listing;
mod points;
mod pool;
mod regex_names;
mod resolve;
mod rewrite;
mod rows;
mod rpc;
mod schema;
mod sql_insert;
mod status;
mod tablet;
mod template_locks;
mod templates;
#[cfg(test)]
mod tests;
mod thrift;
mod tsblock;
mod ttl;
mod url;
mod write;

use std::sync::Arc;

use async_trait::async_trait;

pub use self::authority::{IotdbAuthority, IotdbGrant, IotdbHolder};
use self::deletion::Deletion;
use self::describe::Description;
use self::into::Guarded;
use self::pool::{Pool, PooledConnection};
use self::rows::IotdbRows;
use self::schema::SchemaCache;
use self::template_locks::{Intent, TemplateLocks};
use self::url::IotdbUrl;
use super::{Authorizer, Context, Outcome, PoolUsage, RowStream, SeriesBackend, StoredRows};
use crate::authority::{Needs, Permit, Privilege};
use crate::budget;
use crate::config::IotdbSettings;
use crate::dialect::iotdb;
use crate::dialect::iotdb::{Analyzed, Insert, Statement, TypeLookup};
use crate::error::{Result, SqlState};
use crate::path::Pattern;
use crate::value::{DataType, Header};

/// One IoTDB server, or one cluster.
pub struct Iotdb {
    pool: Arc<Pool>,
    schemas: SchemaCache,
    locks: TemplateLocks,
}

impl Iotdb {
    /// Reads `iotdb://user:password@host:6667[,host:port…]`. Nothing is connected to until a
    /// statement needs it.
    pub fn new(url: &str, settings: &IotdbSettings) -> Result<Self> {
        Ok(Self {
            pool: Pool::new(IotdbUrl::parse(url)?, settings.clone())?,
            schemas: SchemaCache::new(),
            locks: TemplateLocks::default(),
        })
    }

    async fn query(&self, statement: &Statement, context: &Context) -> Result<Option<IotdbRows>> {
        self.pool
            .repeatable(|connection| start(connection, statement, context))
            .await
    }

    /// Runs a statement that is not a query. `needs` are the needs of its permit.
    async fn change(
        &self,
        mut statement: Statement,
        needs: &Needs,
        context: &Context,
        user: &dyn Authorizer,
    ) -> Result<Outcome> {
        let mut connection = match statement {
            Statement::Unparsed(_) | Statement::Maintenance(_) => self.pool.private().await?,
            _ => self.pool.proven().await?,
        };
        let clock = context.clock(connection.properties.precision);
        if let Some(deletion) = Deletion::resolve(&mut connection, &statement, needs, user).await? {
            return deletion
                .run(&mut connection, &clock)
                .await
                .map(|()| Outcome::Done);
        }
        if let Some(parts) = ttl::confine(&mut connection, &statement).await? {
            for part in parts {
                listing::run(&mut connection, &part, &clock).await?;
            }
            return Ok(Outcome::Done);
        }
        if !templates::may_extend_all(user)
            && into::guard(
                &mut connection,
                &mut statement,
                needs,
                user,
                &budget::limits(),
            )
            .await?
                == Guarded::NothingToCopy
            && let Description::Known(Some(header)) = describe::describe(statement.clone())
        {
            return Ok(StoredRows::new(header, [[]; 0])?.into());
        }
        let statement = &statement;
        let outcome = start(connection, statement, context).await.map(outcome);
        outcome.map_err(|mut error| {
            // IoTDB gives the same error for a database inside another as for a duplicate database.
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
    async fn execute(
        &self,
        permit: Permit<Analyzed>,
        context: &Context,
        user: Arc<dyn Authorizer>,
    ) -> Result<Outcome> {
        let needs = permit.needs().clone();
        let mut statement = permit.into_statement().into_inner();
        rewrite::rewrite(&mut statement);
        if statement.is_query() {
            return self.query(&statement, context).await.map(outcome);
        }
        let _lock = match &statement {
            Statement::SetTemplate { path, .. } => {
                Some(self.locks.lock(Intent::SetTemplate(path.clone())).await)
            }
            _ if templates::may_extend_all(&*user) => None,
            _ => {
                let targets = needs
                    .patterns(Privilege::InsertTimeseries)
                    .filter_map(Pattern::split_last);
                Some(
                    self.locks
                        .lock(Intent::Write(targets.map(|(device, _)| device).collect()))
                        .await,
                )
            }
        };
        let outcome = Box::pin(self.change(statement, &needs, context, &*user)).await;
        self.schemas.forget_all();
        outcome
    }

    async fn describe(
        &self,
        permit: Permit<Analyzed>,
        context: &Context,
    ) -> Result<Option<Header>> {
        match describe::describe(permit.into_statement().into_inner()) {
            Description::Known(header) => Ok(header),
            Description::Probe(mut probe) => {
                rewrite::rewrite(&mut probe);
                Ok(self
                    .query(&probe, context)
                    .await?
                    .map(|rows| rows.header().clone()))
            }
        }
    }

    async fn write(
        &self,
        inserts: Vec<Permit<Analyzed<Insert>>>,
        context: &Context,
        user: Arc<dyn Authorizer>,
    ) -> Result<()> {
        write::write(
            &self.pool,
            &self.schemas,
            &self.locks,
            &inserts,
            context,
            &*user,
        )
        .await
    }

    async fn series_types(&self, patterns: Permit<TypeLookup>) -> Result<Vec<Option<DataType>>> {
        let patterns = patterns.statement();
        let ask = |mut connection: PooledConnection| async move {
            self.schemas.lookup().types(&mut connection, patterns).await
        };
        self.pool.repeatable(ask).await
    }

    async fn trigger_pattern(&self, name: &str) -> Result<Option<Pattern>> {
        let ask = |mut connection: PooledConnection| async move {
            let mut found = None;
            listing::each(
                &mut connection,
                "SHOW TRIGGERS",
                ["TriggerName", "PathPattern"],
                |[own, pattern]| {
                    if own == name {
                        found = pattern.parse().ok();
                    }
                    Ok(())
                },
            )
            .await?;
            Ok(found)
        };
        self.pool.repeatable(ask).await
    }

    async fn ping(&self) -> Result<()> {
        self.pool.proven().await.map(drop)
    }

    fn pool_usage(&self) -> Option<PoolUsage> {
        Some(self.pool.usage())
    }
}

async fn start(
    connection: PooledConnection,
    statement: &Statement,
    context: &Context,
) -> Result<Option<IotdbRows>> {
    let text = iotdb::render(statement, &context.clock(connection.properties.precision))?;
    IotdbRows::start(connection, &text, context).await
}

fn outcome(rows: Option<IotdbRows>) -> Outcome {
    rows.map_or(Outcome::Done, |rows| Outcome::Rows(Box::new(rows)))
}
