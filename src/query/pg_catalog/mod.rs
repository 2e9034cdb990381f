//! PostgreSQL's catalog, for a backend that has none, and the queries that read no table at all.
//!
//! A database shows as a schema, a device as a table, and its measurements and `time` as columns.
//! Queries are evaluated, not matched by their text, so that a filter is never ignored. They run
//! over a snapshot that holds only what the user may read.

mod compile;
mod datum;
mod evaluate;
mod format;
mod functions;
mod listing;
mod names;
mod narrow;
mod oids;
mod operators;
mod plan;
mod privileges;
mod read;
mod relations;
mod rows;
mod snapshot;

use crate::budget;
use crate::budget::Slot;
use std::fmt::Display;
use std::sync::Arc;

use self::compile::{Compiler, OutputColumns};
use self::datum::Datum;
use self::evaluate::Evaluator;
pub use self::listing::Lister;
pub use self::names::identifiers;
pub use self::oids::KnownOids;
pub use self::read::read;
use self::snapshot::{EvalResult, Stop, UserSnapshot};
pub use self::snapshot::{Facts, SettingsView};
use crate::authority::Needs;
use crate::backend::StoredRows;
use crate::dialect::cursor::missing_parameter;
use crate::error::{Error, Result};
use crate::value::{DataType, Header, Literal};

/// The stack that one level of any recursion here may take.
const STACK_MARGIN: usize = 256 << 10;

/// A query without `FROM` and no longer than this, such as a pool's `SELECT 1`, is not worth
/// another thread.
const INLINE_BYTES: usize = 64;

/// A compiled catalog query.
pub struct CatalogQuery {
    plan: plan::UnionPlan,
    slots: usize,
    has_sources: bool,
    pub header: Header,
    pub parameters: Vec<DataType>,
}

/// A query with values for its parameters.
#[derive(Clone)]
pub struct BoundQuery {
    pub query: Arc<CatalogQuery>,
    values: Arc<[Datum]>,
}

/// What running a query gives.
pub struct CatalogResult {
    pub rows: StoredRows,
    /// The privileges needed to go on reading the rows.
    pub needs: Needs,
    /// The query may be evaluated several times, so it leaves these for its caller to make.
    pub changes: Vec<SettingChange>,
}

/// A call of `set_config`, with a value that the setting accepts.
pub struct SettingChange {
    pub name: &'static str,
    pub value: String,
    /// Whether it lasts only to the end of the transaction.
    pub is_local: bool,
}

impl CatalogQuery {
    fn new(plan: plan::UnionPlan, columns: &OutputColumns, compiler: &Compiler<'_>) -> Self {
        Self {
            plan,
            slots: compiler.slots,
            has_sources: compiler.has_sources,
            header: Header::untimed(
                columns
                    .iter()
                    .map(|column| (column.name.as_str(), column.of.shown())),
            ),
            parameters: compiler
                .parameters
                .iter()
                .map(|parameter| parameter.shown())
                .collect(),
        }
    }

    pub fn bind(self: &Arc<Self>, values: &[Literal]) -> Result<BoundQuery> {
        if values.len() < self.parameters.len() {
            return Err(missing_parameter(self.parameters.len() as u16));
        }
        Ok(BoundQuery {
            query: self.clone(),
            values: values.iter().map(Datum::of_parameter).collect(),
        })
    }
}

impl BoundQuery {
    /// Runs the query. Dropping the future stops the work.
    pub async fn run(self, facts: Facts, mut lister: Lister<'_>) -> Result<CatalogResult> {
        let mut snapshot = UserSnapshot::new(facts);
        loop {
            let this = self.clone();
            let attempt = move || Ok((this.evaluate(&snapshot), snapshot));
            let is_long = self.query.has_sources
                || !self.values.is_empty()
                || lister.text.len() > INLINE_BYTES;
            let outcome;
            (outcome, snapshot) = match is_long {
                true => budget::blocking(budget::acquire(Slot::Query).await?, attempt).await?,
                false => attempt()?,
            };
            match outcome {
                Ok((rows, changes)) => {
                    let needs = snapshot.needs.into_iter().collect();
                    return Ok(CatalogResult {
                        rows,
                        needs,
                        changes,
                    });
                }
                Err(Stop::Missing(part)) => lister.fetch(part, &mut snapshot).await?,
                Err(Stop::Failed(error)) => return Err(error),
            }
        }
    }

    fn evaluate(&self, snapshot: &UserSnapshot) -> EvalResult<(StoredRows, Vec<SettingChange>)> {
        let CatalogQuery {
            plan,
            slots,
            header,
            ..
        } = &*self.query;
        let mut evaluator = Evaluator::new(snapshot, &self.values, *slots);
        let (rows, _memory) = budget::measure(|| Ok(evaluator.query(plan)))?;
        let changes = evaluator.into_changes();
        let rows = rows?;
        let cells = rows.iter().map(|row| {
            row.iter()
                .zip(&header.fields)
                .map(|(value, field)| value.cell(field.data_type))
                .collect::<Result<Vec<_>>>()
        });
        Ok((StoredRows::try_new(header.clone(), cells)?, changes))
    }
}

/// 0A000 for `what`, a part of a query.
fn unrecognised(what: impl Display) -> Error {
    Error::unsupported(format!("the gateway's catalog does not support {what}"))
        .with_hint("SHOW DATABASES, SHOW DEVICES and SHOW TIMESERIES list what the backend holds.")
}

fn with_stack<T>(work: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(STACK_MARGIN, 8 * STACK_MARGIN, work)
}
