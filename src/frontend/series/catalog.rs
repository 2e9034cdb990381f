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
    let version = executor.io.access_mut().refresh().await?.version();
    executor.io.access().allow(text)?;
    let context = executor.context();
    let settings = &executor.state.settings;
    let facts = Facts {
        user: executor.io.access().user().to_string(),
        database: executor.database().into(),
        process: executor.io.process_id(),
        now: context.now.as_millisecond(),
        settings: settings
            .all()
            .map(|(name, value, settable)| (name, value.into(), settable))
            .collect(),
        search_path: settings.search_path().clone(),
        time_format: settings.time_format(),
    };
    let lister = Lister {
        access: executor.io.access().clone(),
        backend: executor.backend(),
        context,
        text: text.clone(),
        memory: Reservation::default(),
    };
    let (rows, needs) = executor.io.interruptible(query.run(facts, lister)).await?;
    Ok(Started::Rows(ResultSet::checked(
        Box::new(rows),
        needs,
        version,
        text.clone(),
    )?))
}
