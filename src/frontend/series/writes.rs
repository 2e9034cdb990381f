//! Gathers a run of pipelined inserts, so that the backend gets them as one write.
//!
//! Their replies are written as they come, but held back. If the write fails they are taken out
//! again, and the client sees the error at the run's first statement.

use crate::budget;
use crate::budget::Reservation;
use std::sync::Arc;

use bytes::BytesMut;

use super::client_io::ClientIo;
use super::transaction::Transaction;
use crate::authority::{Permit, Request};
use crate::backend::{Context, SeriesBackend};
use crate::dialect::iotdb::{Analyzed, Insert};
use crate::error::Result;
use crate::gateway::authorizer;
use crate::protocol::reply;
use crate::value::Literal;

/// A run is written once its values and held replies take about this much memory.
const MAX_RUN_BYTES: usize = 8 << 20;
/// What an insert takes beside its text and its values.
const INSERT_BYTES: usize = 256;

#[derive(Default)]
pub struct PendingWrites {
    inserts: Vec<Permit<Analyzed<Insert>>>,
    texts: Vec<Arc<str>>,
    /// That of the inserts. A single larger one is covered by its statement's own reservation.
    memory: Reservation,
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

    /// Checks an insert and adds it to the run. Says whether the run has to be written now.
    pub async fn push(
        &mut self,
        request: Request<Analyzed<Insert>>,
        text: &Arc<str>,
        io: &mut ClientIo,
    ) -> Result<bool> {
        let reused = match self.inserts.last() {
            Some(last) => io.access().reuse_permit(last, request),
            None => Err(request),
        };
        let permit = match reused {
            Ok(permit) => permit,
            Err(request) => io.access_mut().authorize(request, text).await?,
        };
        let insert = permit.statement();
        let literals = insert.times.iter().chain(&insert.cells);
        let bytes = INSERT_BYTES + text.len() + literals.map(Literal::size).sum::<usize>();
        self.memory.grow(bytes.min(MAX_RUN_BYTES))?;
        let output = io.output();
        if self.is_empty() {
            self.held_from = output.len();
        }
        reply::complete(output, "INSERT 0", Some(insert.times.len() as u64));
        // `now()` has to be a new time for each execution, or their rows would overwrite one
        // another.
        let uses_now = insert
            .times
            .iter()
            .chain(&insert.cells)
            .any(Literal::is_now);
        self.inserts.push(permit);
        self.texts.push(text.clone());
        Ok(uses_now || self.memory.bytes() + output.len() >= MAX_RUN_BYTES)
    }

    /// Writes the run. If that fails, its replies are taken out of the output.
    pub async fn flush(
        &mut self,
        io: &mut ClientIo,
        transaction: &mut Transaction,
        backend: &dyn SeriesBackend,
        context: Context,
    ) -> Result<()> {
        let Self {
            inserts,
            texts,
            held_from,
            memory,
        } = std::mem::take(self);
        budget::pace_by(&memory).await;
        let written = async {
            // A client may hold a run open across a revoke.
            for (permit, text) in inserts.iter().zip(&texts) {
                io.access_mut()
                    .recheck(permit.needs(), &mut permit.version(), text)
                    .await?;
            }
            transaction.note_write();
            backend
                .write(inserts, &context, authorizer(io.access(), texts))
                .await
        };
        written
            .await
            .inspect_err(|_| io.output().truncate(held_from))
    }
}
