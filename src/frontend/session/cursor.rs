//! A result on its way to the client. It is judged again whenever the policy has changed.

use std::sync::Arc;

use super::{FLUSH_AT, Session};
use crate::authority::Needs;
use crate::backend::{RowStream, StoredRows};
use crate::error::Result;
use crate::frontend::reply;
use crate::frontend::types::RowEncoder;
use crate::value::{Block, Header};

pub struct Cursor {
    stream: Box<dyn RowStream>,
    ended: bool,
    pub block: Block,
    /// The first row of `block` that has not been sent.
    pub row: usize,
    needs: Needs,
    /// The version of the policy that last allowed this.
    version: u64,
    text: Arc<str>,
}

impl Cursor {
    /// The rows of the statement `text`, whose `needs` were met under the policy's `version`.
    pub fn checked(stream: Box<dyn RowStream>, needs: Needs, version: u64, text: Arc<str>) -> Self {
        Self { stream, ended: false, block: Block::default(), row: 0, needs, version, text }
    }

    /// Rows that anyone may see.
    pub fn public(rows: StoredRows) -> Self {
        Self::checked(Box::new(rows), Needs::default(), 0, "".into())
    }

    pub fn header(&self) -> &Header {
        self.stream.header()
    }
}

impl Session {
    pub(super) fn encoder(&self, header: &Header, binary: &[bool]) -> Result<RowEncoder> {
        RowEncoder::new(header, binary, self.settings.zone().clone(), self.settings.time_format())
    }

    /// Sends up to `limit` rows, then PortalSuspended or, at the end of the result, CommandComplete.
    pub(super) async fn send_rows(
        &mut self,
        cursor: &mut Cursor,
        encoder: &RowEncoder,
        limit: Option<usize>,
    ) -> Result<()> {
        let mut sent = 0;
        while limit != Some(sent) {
            if !self.advance(cursor).await? {
                // Grafana shows only results that are tagged SELECT, so listings are too.
                reply::complete(&mut self.client.wire.output, "SELECT", Some(sent as u64));
                return Ok(());
            }
            let out = &mut self.client.wire.output;
            while cursor.row < cursor.block.rows && limit != Some(sent) && out.len() < FLUSH_AT {
                encoder.row(out, &cursor.block, cursor.row)?;
                cursor.row += 1;
                sent += 1;
            }
            if out.len() >= FLUSH_AT {
                self.flush_running().await?;
            }
        }
        self.client.wire.output.extend_from_slice(reply::PORTAL_SUSPENDED);
        Ok(())
    }

    /// Makes sure that the cursor's block has a row left and that the user may still read it. Gives `false`
    /// at the end of the result.
    pub(super) async fn advance(&mut self, cursor: &mut Cursor) -> Result<bool> {
        loop {
            self.client.access.recheck(&cursor.needs, &mut cursor.version, &cursor.text).await?;
            if cursor.row < cursor.block.rows || cursor.ended {
                return Ok(!cursor.ended);
            }
            let block = self.interruptible(cursor.stream.next()).await?;
            cursor.ended = block.is_none();
            (cursor.block, cursor.row) = (block.unwrap_or_default(), 0);
        }
    }
}
