//! A result on its way to the client. It is checked again whenever the policy has changed.

use crate::budget;
use crate::budget::Reservation;
use std::sync::Arc;

use super::client_io::{ClientIo, FLUSH_AT};
use crate::authority::Needs;
use crate::backend::{RowStream, StoredRows};
use crate::error::Result;
use crate::protocol::reply;
use crate::protocol::types::RowEncoder;
use crate::value::{Block, Header};
use crate::watermark::MarkedColumns;

/// The stream has the header, and so have its source and the encoder.
const HEADER_COPIES: usize = 3;

pub struct ResultSet {
    stream: Box<dyn RowStream>,
    scope: MarkedColumns,
    /// Whether `block` carries the user's watermark.
    marked: bool,
    ended: bool,
    pub block: Block,
    /// The first row of `block` that has not been sent.
    pub row: usize,
    needs: Needs,
    /// The version of the policy that last allowed this.
    version: u64,
    text: Arc<str>,
    /// For the header, the block, and the row that is on its way out.
    memory: Reservation,
}

impl ResultSet {
    /// The rows of the statement `text`, whose `needs` were met under the policy's `version`.
    pub fn checked(
        stream: Box<dyn RowStream>,
        needs: Needs,
        version: u64,
        text: Arc<str>,
    ) -> Result<Self> {
        Ok(Self {
            memory: Reservation::new(HEADER_COPIES * stream.header().bytes())?,
            stream,
            scope: MarkedColumns::default(),
            marked: false,
            ended: false,
            block: Block::default(),
            row: 0,
            needs,
            version,
            text,
        })
    }

    /// Rows that anyone may see.
    pub fn public(rows: StoredRows) -> Result<Self> {
        Self::checked(Box::new(rows), Needs::default(), 0, "".into())
    }

    /// Says which columns a marked user's watermark goes into.
    pub fn within(self, scope: MarkedColumns) -> Self {
        Self { scope, ..self }
    }

    pub fn header(&self) -> &Header {
        self.stream.header()
    }

    /// Sends up to `limit` rows, then PortalSuspended or, at the end of the result,
    /// CommandComplete.
    pub async fn send(
        &mut self,
        io: &mut ClientIo,
        encoder: &RowEncoder,
        limit: Option<usize>,
    ) -> Result<()> {
        let count = self.pass(io, Some(encoder), limit).await?;
        // Grafana shows only results that are tagged SELECT, so listings are too.
        reply::end_of_rows(io.output(), "SELECT", count, limit);
        Ok(())
    }

    /// Moves on by up to `limit` rows, which are sent if there is an encoder. Gives their number.
    pub async fn pass(
        &mut self,
        io: &mut ClientIo,
        encoder: Option<&RowEncoder>,
        limit: Option<usize>,
    ) -> Result<usize> {
        let mut passed = 0;
        while limit != Some(passed) && self.advance(io).await? {
            let out = io.output();
            while self.row < self.block.rows && limit != Some(passed) && out.len() < FLUSH_AT {
                if let Some(encoder) = encoder {
                    encoder.row(out, &self.block, self.row)?;
                }
                self.row += 1;
                passed += 1;
            }
            if io.is_output_full() {
                Self::flush(io).await?;
            }
        }
        Ok(passed)
    }

    /// Sends the rows that are in the output, however slowly the client reads them.
    pub async fn flush(io: &mut ClientIo) -> Result<()> {
        let bytes = io.output().len();
        let _memory = Reservation::new(bytes.saturating_sub(2 * FLUSH_AT))?;
        budget::pace(bytes).await;
        io.flush_running().await
    }

    /// Makes sure that the block has a row left and that the user may still read it. Gives `false`
    /// at the end of the result.
    pub async fn advance(&mut self, io: &mut ClientIo) -> Result<bool> {
        loop {
            io.access_mut()
                .recheck(&self.needs, &mut self.version, &self.text)
                .await?;
            if self.row < self.block.rows || self.ended {
                if !self.marked
                    && let Some(mark) = io.access().watermark()
                {
                    self.scope
                        .mark(&mark, self.stream.header(), &mut self.block);
                    self.marked = true;
                }
                return Ok(self.row < self.block.rows);
            }
            self.block = Block::default();
            let block = io.interruptible(self.stream.next()).await?;
            let bytes = block.as_ref().map_or(0, Block::bytes);
            (self.memory).resize(bytes + HEADER_COPIES * self.header().bytes())?;
            // The watermark is the slowest step.
            budget::pace(bytes).await;
            self.ended = block.is_none();
            self.row = 0;
            self.marked = false;
            self.block = block.unwrap_or_default();
        }
    }
}
