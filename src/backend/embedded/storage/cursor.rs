//! Reading the points of one series, in either direction.

use crate::budget::{Reservation, checkpoint};
use std::sync::Arc;

use super::points::{chunk_until, start_after};
use super::{PointSource, StorageSnapshot, chunk};
use crate::backend::embedded::times::Times;
use crate::error::Result;
use crate::value::Value;

/// Reads only the chunks that can hold wanted times, and keeps no page of the file between calls.
pub struct PointCursor {
    source: PointSource,
    times: Arc<Times>,
    descending: bool,
    /// The most points to hold at once.
    capacity: usize,
    /// The times that have not been looked at.
    unread: Option<(i64, i64)>,
    /// Buffered points, as a stack: the next one is at the end.
    held: Vec<(i64, Value<'static>)>,
    memory: Reservation,
}

impl PointCursor {
    pub fn new(source: PointSource, times: Arc<Times>, descending: bool, capacity: usize) -> Self {
        let unread = Some((source.horizon, i64::MAX));
        Self {
            source,
            times,
            descending,
            capacity: capacity.max(1),
            unread,
            held: Vec::new(),
            memory: Reservation::strict(),
        }
    }

    /// The time of the next point.
    #[inline]
    pub fn peek(&mut self, snapshot: &StorageSnapshot) -> Result<Option<i64>> {
        while self.held.is_empty() && self.unread.is_some() {
            self.read_chunk(snapshot)?;
        }
        Ok(self.held.last().map(|(time, _)| *time))
    }

    /// The value of the point that [`PointCursor::peek`] found.
    #[inline]
    pub fn take(&mut self) -> Value<'static> {
        self.held.pop().map_or(Value::Null, |(_, value)| value)
    }

    fn read_chunk(&mut self, snapshot: &StorageSnapshot) -> Result<()> {
        checkpoint()?;
        let Self {
            source,
            descending,
            capacity,
            ..
        } = *self;
        let (tables, end) = snapshot.points(source)?;
        let wanted = (self.unread.take().zip(end))
            .filter(|((first, _), end)| first <= end)
            .and_then(|((first, last), end)| self.times.narrow(first, last.min(end)));
        let Some((first, last)) = wanted else {
            return Ok(());
        };
        let chunk = chunk_until(
            &tables.points,
            source,
            if descending { last } else { first },
        )?;

        let mut points = match &chunk {
            Some((key, bytes)) => chunk::decode(source.data_type, *key, bytes.value())?,
            None => Vec::new(),
        };
        points.retain(|(time, _)| (first..=last).contains(time) && self.times.contains(*time));
        if descending {
            points.reverse();
        }
        let resume = match points.get(capacity) {
            Some((time, _)) => Some(*time),
            None if descending => chunk
                .as_ref()
                .and_then(|(key, _)| chunk::start(*key).checked_sub(1)),
            None => start_after(&tables.points, source, first)?,
        };
        self.unread = resume.map(|time| {
            if descending {
                (first, time)
            } else {
                (time, last)
            }
        });

        points.truncate(capacity);
        let places = self.held.capacity().max(points.len());
        let texts: usize = points.iter().map(|(_, bytes)| bytes.len()).sum();
        (self.memory).resize(places * size_of::<(i64, Value<'_>)>() + texts)?;
        self.held.reserve_exact(points.len());
        for (time, bytes) in points.into_iter().rev() {
            self.held
                .push((time, chunk::read_value(source.data_type, bytes)?));
        }
        Ok(())
    }
}
