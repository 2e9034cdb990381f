//! Runs what tools send to find their way about: queries of the catalog, and of the tables that it lists.

use std::sync::Arc;

use super::Session;
use super::cursor::Cursor;
use super::execute::Started;
use crate::dialect::iotdb::Analyzed;
use crate::error::{Error, Result};
use crate::query::pg_catalog::{BoundQuery, Facts, Lister};
use crate::query::tables::Layout;

impl Session {
    pub(super) async fn run_catalog(&mut self, query: BoundQuery, text: &Arc<str>) -> Result<Started> {
        // Taken before the listings, so that a change of the policy during them is noticed.
        let version = self.client.access.refresh().await?.version();
        let context = self.context();
        let facts = Facts {
            user: self.client.access.user().to_string(),
            database: self.database.clone(),
            process: self.client.ticket.key().0,
            now: context.now.as_millisecond(),
            settings: self
                .settings
                .all()
                .map(|(name, value, settable)| (name, value.into(), settable))
                .collect(),
            search_path: self.settings.search_path().clone(),
            time_format: self.settings.time_format(),
        };
        let lister = Lister {
            access: self.client.access.clone(),
            backend: self.backend.clone(),
            context,
            text: text.clone(),
        };
        let (rows, needs) = self.interruptible(query.run(facts, lister)).await?;
        Ok(Started::Rows(Cursor::checked(Box::new(rows), needs, version, text.clone())))
    }

    pub(super) async fn run_table(
        &mut self,
        query: Analyzed,
        layout: &Layout,
        text: &Arc<str>,
    ) -> Result<Started> {
        match self.run_tree(query, text).await? {
            Started::Rows(cursor) => cursor.arranged(layout).map(Started::Rows),
            _ => Err(Error::internal("a query of a table gave no rows")),
        }
    }
}
