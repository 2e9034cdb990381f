//! Gathers a run of pipelined inserts, so that the backend gets them as one write.
//!
//! Their replies are written as they come, but held back. If the write fails they are taken out again, and
//! the client sees the error at the run's first statement.

use std::sync::Arc;

use bytes::BytesMut;

use super::Session;
use super::execute::Started;
use crate::authority::{Permit, Request};
use crate::dialect::iotdb::{Analyzed, Insert};
use crate::error::Result;
use crate::gateway::authorizer;
use crate::protocol::reply;
use crate::value::Literal;

/// A run is written once its values and held replies take about this much memory.
const MAX_RUN_BYTES: usize = 8 << 20;

#[derive(Default)]
pub struct PendingWrites {
    inserts: Vec<Permit<Analyzed<Insert>>>,
    texts: Vec<Arc<str>>,
    bytes: usize,
    /// Where in the output the first held reply starts.
    held_from: usize,
}

impl PendingWrites {
    pub fn is_empty(&self) -> bool {
        self.inserts.is_empty()
    }

    /// Forgets the run and its replies. None of it has been written or acknowledged.
    pub fn abandon(&mut self, output: &mut BytesMut) {
        if !self.is_empty() {
            output.truncate(std::mem::take(self).held_from);
        }
    }
}

impl Session {
    pub(super) async fn queue_write(
        &mut self,
        request: Request<Analyzed<Insert>>,
        text: &Arc<str>,
    ) -> Result<Started> {
        let repeated = match self.writes.inserts.last() {
            Some(last) => self.client.access.reuse_permit(last, request),
            None => Err(request),
        };
        let permit = match repeated {
            Ok(permit) => permit,
            Err(request) => self.client.access.authorize(request, text).await?,
        };
        let (insert, output, writes) = (permit.statement(), &mut self.client.wire.output, &mut self.writes);
        if writes.is_empty() {
            writes.held_from = output.len();
        }
        reply::complete(output, "INSERT 0", Some(insert.times.len() as u64));
        writes.bytes += text.len() + insert.times.iter().chain(&insert.cells).map(size).sum::<usize>();
        // `now()` has to be a new time for each execution, or their rows would overwrite one another.
        let timed_by_clock = insert.times.iter().chain(&insert.cells).any(Literal::is_now);
        writes.inserts.push(permit);
        writes.texts.push(text.clone());
        if timed_by_clock || writes.bytes + output.len() >= MAX_RUN_BYTES {
            self.settle_writes().await?;
        }
        Ok(Started::Queued)
    }

    /// Writes the pending run, if there is one. After this its replies may be sent.
    pub(super) async fn settle_writes(&mut self) -> Result<()> {
        if self.writes.is_empty() {
            return Ok(());
        }
        let PendingWrites { inserts, texts, held_from, .. } = std::mem::take(&mut self.writes);
        let written = async {
            // A client may hold a run open across a revoke.
            for (permit, text) in inserts.iter().zip(&texts) {
                self.client.access.recheck(permit.needs(), &mut permit.version(), text).await?;
            }
            self.transaction.note_write();
            self.backend.write(inserts, &self.context(), authorizer(&self.client.access, texts)).await
        };
        Box::pin(written).await.inspect_err(|_| self.client.wire.output.truncate(held_from))
    }
}

fn size(literal: &Literal) -> usize {
    size_of::<Literal>()
        + match literal {
            Literal::Number(text) | Literal::Text(text) | Literal::Untyped(text) => text.len(),
            Literal::Bytes(bytes) => bytes.len(),
            _ => 0,
        }
}
