//! Binds a query to the tables as they are now, and starts it once its needs are met.

use std::sync::Arc;

use super::bind::{Binding, QueryParameter, bind, clauses_of};
use super::plan::{QueryPlan, TableSelect};
use super::read::TableQuery;
use super::reader::TableReader;
use super::result::{TableRows, header_of};
use super::schema::{SchemaQuestions, Schemas};
use super::steps::RunSetting;
use crate::authority::{HasNeeds, Need, Needs, Permit, Privilege};
use crate::backend::RowStream;
use crate::budget::{self, Reservation};
use crate::dialect::iotdb;
use crate::error::{Error, Result};
use crate::path::Pattern;
use crate::protocol::types::{PgType, TimeFormat};
use crate::query::scalar::{SqlType, unsupported};
use crate::value::{Clock, Header, Literal};
use crate::watermark::MarkedColumns;

/// A query, bound. Its errors may tell about the tables, so they wait until its needs are met.
pub struct PreparedQuery {
    plan: Result<QueryPlan>,
    /// With every series that gives a table its rows.
    needs: Needs,
    inferred: Vec<SqlType>,
    clauses: Option<iotdb::Select>,
    clock: Clock,
    memory: Reservation,
}

impl HasNeeds for PreparedQuery {
    fn needs(&self) -> Needs {
        self.needs.clone()
    }
}

impl TableQuery {
    /// Binds the query again and again, until it has no more questions about its tables. If one
    /// cannot be answered, the last binding comes with that error.
    async fn settle(
        &self,
        parameters: &[QueryParameter],
        reader: &mut TableReader,
    ) -> Result<(Binding, Clock, Reservation, Option<Error>)> {
        let mut schemas = Schemas::default();
        loop {
            let clock = reader.context.clock(schemas.precision);
            let limits = reader.access.limits();
            let (mut binding, memory) =
                budget::compute(|| bind(self, &schemas, parameters, &clock, limits)).await?;
            let is_settled = binding.questions.is_empty();
            let mut failure = None;
            for (device, questions) in std::mem::take(&mut binding.questions) {
                failure = schemas.fetch(device, questions, reader).await.err();
                if failure.is_some() {
                    break;
                }
            }
            if is_settled || failure.is_some() {
                return Ok((binding, clock, memory, failure));
            }
        }
    }

    /// What the query needs, for `EXPLAIN ACCESS`. While the backend is down, a name counts as a
    /// column of every table that might have it.
    pub async fn needs(&self, mut reader: TableReader) -> Result<Needs> {
        let (binding, ..) = self.settle(&[], &mut reader).await?;
        match binding.plan {
            Err(error) if !binding.has_gaps => Err(error),
            _ => Ok(binding.needs.into_iter().collect()),
        }
    }

    pub async fn prepare(
        &self,
        parameters: &[QueryParameter],
        mut reader: TableReader,
    ) -> Result<PreparedQuery> {
        let (mut binding, clock, mut memory, failure) =
            self.settle(parameters, &mut reader).await?;
        let plan = failure.map_or(binding.plan, Err);
        for table in plan.iter().flat_map(|plan| &plan.tables) {
            for path in table.columns.iter().flat_map(|own| own.source.paths()) {
                let series = table.device.join(path.nodes())?;
                memory.grow(2 * size_of::<Need>() + series.bytes())?;
                binding
                    .needs
                    .push(Need::Grant(Privilege::ReadTimeseries, series));
            }
        }
        // Running it copies the plan.
        memory.grow(memory.bytes())?;
        let values = parameters
            .iter()
            .map(|own| own.value.clone())
            .collect::<Option<Vec<Literal>>>();
        let clauses = match self.iotdb_clauses.as_ref().zip(values) {
            Some((clauses, values)) => clauses_of(&clauses.bind(&values)?).cloned(),
            None => None,
        };
        Ok(PreparedQuery {
            plan,
            needs: binding.needs.into_iter().collect(),
            inferred: binding.inferred,
            clauses,
            clock,
            memory,
        })
    }
}

impl PreparedQuery {
    /// The types of its parameters, and its columns.
    pub fn describe(
        permit: Permit<Self>,
        time_format: TimeFormat,
    ) -> Result<(Vec<PgType>, Header)> {
        let query = permit.into_statement();
        let plan = query.plan?;
        if let Err(what) = plan.only_table() {
            require_analytics(what)?;
        }
        let types = query
            .inferred
            .iter()
            .map(|of| PgType::of_field(&of.field(""), time_format));
        Ok((
            types.collect(),
            header_of(&plan, query.clock.precision, time_format),
        ))
    }

    /// Gives with the rows which of their columns are yet to get a watermark.
    pub async fn start(
        permit: Permit<Self>,
        reader: TableReader,
        time_format: TimeFormat,
    ) -> Result<(Box<dyn RowStream>, MarkedColumns)> {
        let Self {
            plan,
            clauses,
            clock,
            memory,
            ..
        } = permit.into_statement();
        let plan = plan?;
        budget::pace_by(&memory).await;
        let header = header_of(&plan, clock.precision, time_format);
        let setting = RunSetting {
            reader,
            clock,
            column_count: plan.column_count,
            marks_scans: plan.only_table().is_err(),
            _memory: Arc::new(memory),
        };
        match plan.only_table().cloned() {
            Ok(table) => {
                let select = TableSelect::new(table, plan.root);
                let (rows, marked) = TableRows::start(select, clauses, header, setting).await?;
                Ok((Box::new(rows), marked))
            }
            Err(what) if clauses.is_some() => {
                Err(unsupported(format!("IoTDB's clauses with {what}")))
            }
            #[cfg(feature = "analytics")]
            Err(_) => Ok((
                super::analytics::start(plan, header, setting).await?,
                MarkedColumns::None,
            )),
            #[cfg(not(feature = "analytics"))]
            Err(what) => Err(no_analytics(what)),
        }
    }
}

impl TableReader {
    /// Whether `device` has a series that the user may read.
    pub async fn has_table(mut self, device: &Pattern) -> Result<bool> {
        let mut schemas = Schemas::default();
        let questions = SchemaQuestions {
            listing: true,
            ..SchemaQuestions::default()
        };
        schemas.fetch(device.clone(), questions, &mut self).await?;
        let listed = schemas.device(device).and_then(|own| own.listed.as_ref());
        Ok(listed.is_some_and(|columns| !columns.is_empty()))
    }
}

fn require_analytics(what: &str) -> Result<()> {
    if cfg!(feature = "analytics") {
        Ok(())
    } else {
        Err(no_analytics(what))
    }
}

fn no_analytics(what: &str) -> Error {
    Error::unsupported(format!(
        "this build of pathgate cannot run a query of tables with {what}"
    ))
    .with_hint("Install pathgate with --features analytics, or select from one table at a time.")
}
