//! Joining series by time: there is a row wherever one of them has a point.

use crate::budget::checkpoint;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::sync::Arc;

use super::filter::Filter;
use super::term::{Inputs, Term};
use crate::backend::embedded::storage::{PointCursor, PointSource, StorageSnapshot};
use crate::error::Result;
use crate::value::Value;

/// How many points the cursors of one statement may buffer in total. Each may buffer at least 8.
const HELD_POINTS: usize = 1 << 18;

/// What all scans of a statement share.
#[derive(Clone)]
pub struct ScanContext {
    pub snapshot: Arc<StorageSnapshot>,
    pub descending: bool,
    /// How many series and aggregates are open at once. They divide the memory among them.
    pub width: usize,
}

/// The rows that pass a filter. The cost of a row depends on how many points it has, not on how
/// many series are scanned.
pub struct Scan {
    reading: ScanContext,
    conditions: Arc<[Term]>,
    cursors: Vec<PointCursor>,
    /// The rank of each cursor's next point.
    waiting: BinaryHeap<Reverse<(i64, usize)>>,
    /// The cursors whose points are in the current row.
    taken: Vec<usize>,
    time: i64,
    values: Vec<Value<'static>>,
}

impl ScanContext {
    /// A sort key for `time` that rises in the order of reading. Applied to a rank, it gives the
    /// time back.
    pub fn rank(&self, time: i64) -> i64 {
        if self.descending { !time } else { time }
    }
}

impl Scan {
    pub fn new(reading: &ScanContext, sources: &[PointSource], filter: &Filter) -> Self {
        let capacity = (HELD_POINTS / reading.width.max(1)).max(8);
        let cursor = |source: &PointSource| {
            PointCursor::new(*source, filter.times.clone(), reading.descending, capacity)
        };
        Self {
            reading: reading.clone(),
            conditions: filter.conditions.clone(),
            cursors: sources.iter().map(cursor).collect(),
            waiting: BinaryHeap::with_capacity(sources.len()),
            taken: (0..sources.len()).collect(),
            time: 0,
            values: vec![Value::Null; sources.len()],
        }
    }

    /// Moves to the next row, and gives its rank.
    pub fn advance(&mut self) -> Result<Option<i64>> {
        loop {
            checkpoint()?;
            for at in self.taken.drain(..) {
                let Some((cursor, value)) = self.cursors.get_mut(at).zip(self.values.get_mut(at))
                else {
                    continue;
                };
                *value = Value::Null;
                if let Some(time) = cursor.peek(&self.reading.snapshot)? {
                    self.waiting.push(Reverse((self.reading.rank(time), at)));
                }
            }
            let Some(&Reverse((rank, _))) = self.waiting.peek() else {
                return Ok(None);
            };
            while let Some(Reverse((_, at))) = self
                .waiting
                .peek_mut()
                .filter(|next| next.0.0 == rank)
                .map(PeekMut::pop)
            {
                if let Some((cursor, value)) = self.cursors.get_mut(at).zip(self.values.get_mut(at))
                {
                    *value = cursor.take();
                }
                self.taken.push(at);
            }
            self.time = self.reading.rank(rank);
            if self.row().meets(&self.conditions) {
                return Ok(Some(rank));
            }
        }
    }

    pub fn row(&self) -> Inputs<'_> {
        Inputs {
            time: self.time,
            values: &self.values,
        }
    }
}
