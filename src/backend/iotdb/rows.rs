//! Runs a statement and streams its rows.
//!
//! The next batch is requested as soon as the current one arrives, but is read only after the
//! current one has been passed on. It waits in the socket meanwhile, so the server works in
//! parallel with the client and is never more than a batch ahead.

use std::collections::VecDeque;

use async_trait::async_trait;
use bytes::Bytes;

use super::pool::{Parked, PooledConnection};
use super::rpc::EncodedBlocks;
use super::status::forgotten;
use super::tsblock::BlockLayout;
use super::{rpc, tsblock};
use crate::backend::{Context, RowStream};
use crate::budget::{self, Reservation};
use crate::error::Result;
use crate::value::{Block, Header};

/// The server adds whole blocks until it has the rows asked for. The first batch is small, since
/// nothing is known yet of how wide a row is; the others aim at [`BATCH_BYTES`].
const FIRST_ROWS: i32 = 128;
const MOST_ROWS: usize = 32_768;
const BATCH_BYTES: usize = 1 << 20;

/// A result of IoTDB. Dropping it stops the query.
pub struct IotdbRows {
    pub layout: BlockLayout,
    query: i64,
    blocks: VecDeque<Bytes>,
    /// For the reply that `blocks` are parts of.
    memory: Reservation,
    rest: Rest,
}

/// What follows the blocks that have been received.
enum Rest {
    Nothing,
    Fetching(Parked),
    /// The fetch failed or was dropped.
    Lost,
}

impl IotdbRows {
    /// Runs `text`, and returns its result if it has one.
    pub async fn start(
        mut connection: PooledConnection,
        text: &str,
        context: &Context,
    ) -> Result<Option<Self>> {
        connection.prepare(Some(context)).await?;
        connection.querying = true;
        connection.queue_statement(text, FIRST_ROWS);
        let (status, executed) = connection.reply(rpc::read_executed).await?;
        connection.querying = executed.batch.more;
        status.map_err(|failure| connection.refusal(failure))?;
        let Some(columns) = executed.columns else {
            return Ok(None);
        };
        let layout = BlockLayout::new(
            columns,
            connection.properties.precision,
            connection.frame_bytes,
        )?;
        let mut rows = Self {
            layout,
            query: executed.query,
            blocks: VecDeque::new(),
            memory: Reservation::default(),
            rest: Rest::Lost,
        };
        rows.accept(connection, executed.batch).await?;
        Ok(Some(rows))
    }

    async fn accept(
        &mut self,
        mut connection: PooledConnection,
        batch: EncodedBlocks,
    ) -> Result<()> {
        connection.querying = batch.more;
        self.blocks = batch.blocks;
        self.memory = connection.take_reply_memory();
        if !batch.more {
            self.rest = Rest::Nothing;
            return Ok(());
        }
        let bytes: usize = self.blocks.iter().map(Bytes::len).sum();
        let rows = self
            .blocks
            .iter()
            .map(|block| tsblock::rows(block))
            .sum::<Result<usize>>()?;
        let wanted = (rows.saturating_mul(BATCH_BYTES) / bytes.max(1)).clamp(1, MOST_ROWS) as i32;
        connection.queue(|out, session| rpc::fetch(out, session, self.query, wanted));
        connection.flush().await?;
        self.rest = Rest::Fetching(connection.park());
        Ok(())
    }
}

#[async_trait]
impl RowStream for IotdbRows {
    fn header(&self) -> &Header {
        &self.layout.header
    }

    async fn next(&mut self) -> Result<Option<Block>> {
        loop {
            if let Some(block) = self.blocks.pop_front() {
                if let Rest::Fetching(parked) = &mut self.rest {
                    parked.renew();
                }
                let (block, _memory) = budget::measure(|| self.layout.decode(&block))?;
                return Ok(Some(block));
            }
            self.memory = Reservation::default();
            let mut connection = match std::mem::replace(&mut self.rest, Rest::Lost) {
                Rest::Fetching(parked) => parked.resume()?,
                Rest::Lost => return Err(forgotten()),
                Rest::Nothing => {
                    self.rest = Rest::Nothing;
                    return Ok(None);
                }
            };
            let (status, batch) = connection.reply(rpc::read_fetched).await?;
            status.map_err(|failure| connection.refusal(failure))?;
            self.accept(connection, batch.ok_or_else(forgotten)?)
                .await?;
        }
    }
}
