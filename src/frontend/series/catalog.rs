//! Runs a query of the catalog with what the connection knows.

use std::sync::Arc;

use super::action::Started;
use super::executor::Executor;
use super::result::ResultSet;
use crate::budget::Reservation;
use crate::error::Result;
use crate::query::pg_catalog::{BoundQuery, Facts, Lister};

pub async fn run(executor: &mut Executor, query: BoundQuery, text: &Arc<str>) -> Result<Started> {
    // It is taken before the listings, so that a change of the policy during them is noticed.
    let user = executor.io.access_mut().refresh().await?.clone();
    let version = user.version();
    executor.io.access().allow(text)?;
    let context = executor.context();
    let settings = &executor.state.settings;
    let facts = Facts {
        user,
        database: executor.database().into(),
        process: executor.io.process_id(),
        now: context.now.as_millisecond(),
        settings: Box::new(settings.snapshot()),
        search_path: settings.search_path().clone(),
        time_format: settings.time_format(),
    };
    let lister = Lister {
        access: executor.io.access().clone(),
        backend: executor.backend(),
        context,
        text: text.clone(),
        memory: Reservation::default(),
        oids: &mut executor.state.oids,
    };
    let result = executor.io.interruptible(query.run(facts, lister)).await?;
    for change in &result.changes {
        executor.state.apply(change, executor.io.output())?;
    }
    Ok(Started::Rows(ResultSet::checked(
        Box::new(result.rows),
        result.needs,
        version,
        text.clone(),
    )?))
}
