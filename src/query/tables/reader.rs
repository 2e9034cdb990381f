//! Runs the queries in IoTDB's SQL that a query of tables is made of. Each has its own permit.

use std::sync::Arc;

use super::plan::select_of;
use crate::authority::Needs;
use crate::backend::{Context, Outcome, RowStream, SeriesBackend};
use crate::budget::{self, Reservation};
use crate::dialect::iotdb::{Analyzed, Expr, Select, Statement};
use crate::error::{Error, Result};
use crate::gateway::{Access, authorizer};
use crate::path::Pattern;
use crate::value::{Block, Header};
use crate::watermark::MarkedColumns;

/// What one statement reads with.
#[derive(Clone)]
pub struct TableReader {
    pub access: Access,
    pub backend: Arc<dyn SeriesBackend>,
    pub context: Context,
    /// The client's statement, for the audit log.
    pub text: Arc<str>,
}

/// A running query. It ends as soon as its user may no longer read it.
pub(super) struct TableScan {
    stream: Box<dyn RowStream>,
    access: Access,
    text: Arc<str>,
    needs: Needs,
    version: u64,
    marked: MarkedColumns,
    /// For the last block.
    memory: Reservation,
}

impl TableReader {
    /// The columns that a query of `items` would give.
    pub(super) async fn describe(&mut self, device: &Pattern, items: Vec<Expr>) -> Result<Header> {
        let (query, _memory) = self.analyzed(&select_of(device, items)).await?;
        let permit = self
            .access
            .authorize_quietly(query.into(), &self.text)
            .await?;
        let header = self.backend.describe(permit, &self.context).await?;
        header.ok_or_else(no_rows)
    }

    /// With `is_marked`, its rows carry a marked user's watermark.
    pub(super) async fn scan(&mut self, select: &Select, is_marked: bool) -> Result<TableScan> {
        let (query, _memory) = self.analyzed(select).await?;
        let marked = if is_marked {
            MarkedColumns::of(&query)
        } else {
            MarkedColumns::None
        };
        let permit = self
            .access
            .authorize_quietly(query.into(), &self.text)
            .await?;
        let (needs, version) = (permit.needs().clone(), permit.version());
        let user = authorizer(&self.access, vec![self.text.clone()]);
        let Outcome::Rows(stream) = self.backend.execute(permit, &self.context, user).await? else {
            return Err(no_rows());
        };
        Ok(TableScan {
            stream,
            access: self.access.clone(),
            text: self.text.clone(),
            needs,
            version,
            marked,
            memory: Reservation::default(),
        })
    }

    async fn analyzed(&self, select: &Select) -> Result<(Analyzed, Reservation)> {
        let statement = || Statement::Select(select.clone().into());
        budget::compute(|| Analyzed::new(statement(), self.access.limits())).await
    }
}

impl TableScan {
    pub fn header(&self) -> &Header {
        self.stream.header()
    }

    pub async fn next(&mut self) -> Result<Option<Block>> {
        let mut block = self.stream.next().await?;
        self.access
            .recheck(&self.needs, &mut self.version, &self.text)
            .await?;
        self.memory.resize(block.as_ref().map_or(0, Block::bytes))?;
        if let Some((block, mark)) = block.as_mut().zip(self.access.watermark()) {
            self.marked.mark(&mark, self.stream.header(), block);
        }
        Ok(block)
    }
}

fn no_rows() -> Error {
    Error::internal("a query of a table gave no rows")
}
