//! A result on its way to the client. It is judged again whenever the policy has changed.

use std::sync::Arc;

use super::{FLUSH_AT, Session};
use crate::authority::Needs;
use crate::backend::{RowStream, StoredRows};
use crate::error::Result;
use crate::protocol::reply;
use crate::protocol::types::RowEncoder;
use crate::query::tables::{Arrangement, Layout};
use crate::value::{Block, Header};
use crate::watermark::{Mark, Scope};

pub struct Cursor {
    stream: Box<dyn RowStream>,
    /// For a query of a table, what is made of the stream's blocks before they are sent.
    arrangement: Option<Box<Arrangement>>,
    /// The stream's block that `block` was arranged from. The watermark needs its times.
    unarranged: Option<Block>,
    scope: Scope,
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
}

impl Cursor {
    /// The rows of the statement `text`, whose `needs` were met under the policy's `version`.
    pub fn checked(stream: Box<dyn RowStream>, needs: Needs, version: u64, text: Arc<str>) -> Self {
        Self {
            stream,
            arrangement: None,
            unarranged: None,
            scope: Scope::default(),
            marked: false,
            ended: false,
            block: Block::default(),
            row: 0,
            needs,
            version,
            text,
        }
    }

    /// Rows that anyone may see.
    pub fn public(rows: StoredRows) -> Self {
        Self::checked(Box::new(rows), Needs::default(), 0, "".into())
    }

    /// Says which columns a marked user's watermark goes into.
    pub fn within(self, scope: Scope) -> Self {
        Self { scope, ..self }
    }

    pub fn arranged(self, layout: &Layout) -> Result<Self> {
        Ok(Self { arrangement: Some(layout.fit(self.stream.header())?.into()), ..self })
    }

    pub fn header(&self) -> &Header {
        self.arrangement.as_ref().map_or(self.stream.header(), |arrangement| &arrangement.header)
    }

    fn mark(&mut self, mark: &Mark) {
        self.marked = true;
        let Some(arrangement) = &mut self.arrangement else {
            return self.scope.mark(mark, self.stream.header(), &mut self.block);
        };
        if let Some(mut block) = self.unarranged.take() {
            self.scope.mark(mark, self.stream.header(), &mut block);
            self.block = arrangement.apply(Some(block));
        }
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
        let sent = self.pass_rows(cursor, Some(encoder), limit).await?;
        if limit == Some(sent) {
            self.client.wire.output.extend_from_slice(reply::PORTAL_SUSPENDED);
        } else {
            // Grafana shows only results that are tagged SELECT, so listings are too.
            reply::complete(&mut self.client.wire.output, "SELECT", Some(sent as u64));
        }
        Ok(())
    }

    /// Moves on by up to `limit` rows, which are sent if there is an encoder. Gives their number.
    pub(super) async fn pass_rows(
        &mut self,
        cursor: &mut Cursor,
        encoder: Option<&RowEncoder>,
        limit: Option<usize>,
    ) -> Result<usize> {
        let mut passed = 0;
        while limit != Some(passed) && self.advance(cursor).await? {
            let out = &mut self.client.wire.output;
            while cursor.row < cursor.block.rows && limit != Some(passed) && out.len() < FLUSH_AT {
                if let Some(encoder) = encoder {
                    encoder.row(out, &cursor.block, cursor.row)?;
                }
                cursor.row += 1;
                passed += 1;
            }
            if out.len() >= FLUSH_AT {
                self.flush_running().await?;
            }
        }
        Ok(passed)
    }

    /// Makes sure that the cursor's block has a row left and that the user may still read it. Gives `false`
    /// at the end of the result.
    pub(super) async fn advance(&mut self, cursor: &mut Cursor) -> Result<bool> {
        loop {
            self.client.access.recheck(&cursor.needs, &mut cursor.version, &cursor.text).await?;
            if cursor.row < cursor.block.rows || cursor.ended {
                let (user, gateway) = (self.client.access.principal().user(), self.client.access.gateway());
                if user.watermark && !cursor.marked {
                    cursor.mark(&Mark::of(
                        user.name.as_str(),
                        &gateway.live.master_key(),
                        gateway.config.watermark,
                    ));
                }
                return Ok(cursor.row < cursor.block.rows);
            }
            let block = self.interruptible(cursor.stream.next()).await?;
            cursor.ended = block.is_none();
            (cursor.row, cursor.marked) = (0, false);
            cursor.unarranged = cursor.arrangement.as_ref().and_then(|_| block.clone());
            cursor.block = match &mut cursor.arrangement {
                Some(arrangement) => arrangement.apply(block),
                None => block.unwrap_or_default(),
            };
        }
    }
}
