//! Writing and deleting points. The chunks of a series never overlap.

use std::ops::Range;

use redb::{AccessGuard, ReadableTable};

use super::chunk::Point;
use super::{Bytes, PointSource, StorageWriter, chunk};
use crate::backend::embedded::times::Times;
use crate::error::Result;
use crate::value::Value;

/// The size of a full chunk. It fills one of redb's 4 KiB pages, so a small write rewrites one page
/// of each series.
const FULL: usize = 4_000;

/// The size at which a chunk is split when points arrive out of order. It leaves room for more.
const ROOMY: usize = FULL * 2 / 3;

/// Points for one series, in the order in which they were written.
pub struct PointBatch {
    pub source: PointSource,
    points: Vec<(i64, Range<usize>)>,
    values: Vec<u8>,
}

impl PointBatch {
    pub fn new(source: PointSource) -> Self {
        Self {
            source,
            points: Vec::new(),
            values: Vec::new(),
        }
    }

    /// Adds a point whose value is not null, and returns the memory that it takes.
    pub fn push(&mut self, time: i64, value: &Value<'_>) -> Result<usize> {
        let start = self.values.len();
        chunk::write_value(self.source.data_type, value, &mut self.values)?;
        self.points.push((time, start..self.values.len()));
        Ok(size_of::<(i64, Range<usize>)>() + self.values.len() - start)
    }

    fn in_order(&self) -> Vec<Point<'_>> {
        let value = |range: &Range<usize>| self.values.get(range.clone()).unwrap_or_default();
        let mut points = self
            .points
            .iter()
            .map(|(time, range)| (*time, value(range)))
            .collect();
        sort_and_dedup(&mut points);
        points
    }
}

impl StorageWriter<'_> {
    /// Stores the points of `batch` over any that have the same times, and empties it.
    pub fn store(&mut self, batch: &mut PointBatch) -> Result<()> {
        let source = batch.source;
        let batch = std::mem::replace(batch, PointBatch::new(source));
        let points = batch.in_order();
        let mut rest = points.as_slice();
        while let Some((time, _)) = rest.first() {
            let home = self.home(source, *time)?;
            let next = match &home {
                Some((key, _)) => start_after(&self.points, source, chunk::start(*key))?,
                None => None,
            };
            let (these, later) = rest
                .split_at(rest.partition_point(|(time, _)| next.is_none_or(|next| *time < next)));
            let is_appended = self.merge(source, home, these)? && next.is_none();
            if !is_appended && self.rewritten.last() != Some(&source.id) {
                self.rewritten.push(source.id);
            }
            rest = later;
        }
        if points.is_empty() {
            Ok(())
        } else {
            self.drop_expired(source)
        }
    }

    /// Deletes the points at `times`. The cost is proportional to the number of ranges or of
    /// chunks, whichever is smaller.
    pub fn delete(&mut self, source: PointSource, times: &Times) -> Result<()> {
        self.rewritten.push(source.id);
        let mut from = Some(i64::MIN);
        while let Some((first, last)) = from.and_then(|from| times.range_from(from)) {
            // Of the chunks that start inside the range, only the last can reach past it.
            let reaching = chunk_until(&self.points, source, last)?.map(|(key, _)| key);
            if let Some(reaching) = reaching.filter(|key| chunk::start(*key) > first) {
                self.points
                    .retain_in(chunk::key(source.id, first)..reaching, |_, _| false)?;
            }
            from = start_after(&self.points, source, first)?;
            let Some((key, bytes)) = owned(chunk_until(&self.points, source, first)?) else {
                continue;
            };
            let mut points = chunk::decode(source.data_type, key, &bytes)?;
            let before = points.len();
            points.retain(|(time, _)| !times.contains(*time));
            if points.len() < before {
                self.points.remove(key)?;
                self.put(source, &points, FULL)?;
            }
        }
        Ok(())
    }

    pub(super) fn drop_points(&mut self, series: u64) -> Result<()> {
        self.rewritten.push(series);
        Ok(self.points.retain_in(
            chunk::key(series, i64::MIN)..=chunk::key(series, i64::MAX),
            |_, _| false,
        )?)
    }

    /// The chunk that a point at `time` belongs in: the last chunk that starts at or before `time`,
    /// or else the series' first chunk.
    fn home(&self, source: PointSource, time: i64) -> Result<Option<(u128, Vec<u8>)>> {
        if let Some(chunk) = owned(chunk_until(&self.points, source, time)?) {
            return Ok(Some(chunk));
        }
        match start_after(&self.points, source, time)? {
            Some(start) => Ok(owned(chunk_until(&self.points, source, start)?)),
            None => Ok(None),
        }
    }

    /// Says whether all of `new` came after the points of `home`.
    fn merge(
        &mut self,
        source: PointSource,
        home: Option<(u128, Vec<u8>)>,
        new: &[Point<'_>],
    ) -> Result<bool> {
        let Some((key, bytes)) = home else {
            return self.put(source, new, FULL).map(|()| true);
        };
        let mut points = chunk::decode(source.data_type, key, &bytes)?;
        let appended = points
            .last()
            .zip(new.first())
            .is_some_and(|(old, new)| old.0 < new.0);
        points.extend_from_slice(new);
        if appended {
            return self.put(source, &points, FULL).map(|()| true);
        }
        sort_and_dedup(&mut points);
        self.points.remove(key)?;
        let overflows = chunk::encode(source.data_type, &points, FULL)
            .nth(1)
            .is_some();
        self.put(source, &points, if overflows { ROOMY } else { FULL })
            .map(|()| false)
    }

    fn put(&mut self, source: PointSource, points: &[Point<'_>], size: usize) -> Result<()> {
        for (start, bytes) in chunk::encode(source.data_type, points, size) {
            self.points
                .insert(chunk::key(source.id, start), bytes.as_slice())?;
        }
        Ok(())
    }

    /// Frees the chunks that the TTL hides entirely.
    fn drop_expired(&mut self, source: PointSource) -> Result<()> {
        if source.horizon == i64::MIN {
            return Ok(());
        }
        let kept = chunk_until(&self.points, source, source.horizon)?.map(|(key, _)| key);
        if let Some(kept) = kept {
            self.points
                .retain_in(chunk::key(source.id, i64::MIN)..kept, |_, _| false)?;
        }
        Ok(())
    }
}

/// The last chunk of `source` that starts at or before `time`.
pub(super) fn chunk_until(
    points: &impl ReadableTable<u128, Bytes>,
    source: PointSource,
    time: i64,
) -> Result<Option<(u128, AccessGuard<'_, Bytes>)>> {
    let row = points
        .range(chunk::key(source.id, i64::MIN)..=chunk::key(source.id, time))?
        .next_back();
    Ok(row.transpose()?.map(|(key, bytes)| (key.value(), bytes)))
}

/// The first time after `time` at which a chunk of `source` starts.
pub(super) fn start_after(
    points: &impl ReadableTable<u128, Bytes>,
    source: PointSource,
    time: i64,
) -> Result<Option<i64>> {
    let Some(after) = time.checked_add(1) else {
        return Ok(None);
    };
    let row = points
        .range(chunk::key(source.id, after)..=chunk::key(source.id, i64::MAX))?
        .next();
    Ok(row.transpose()?.map(|(key, _)| chunk::start(key.value())))
}

fn owned(chunk: Option<(u128, AccessGuard<'_, Bytes>)>) -> Option<(u128, Vec<u8>)> {
    chunk.map(|(key, bytes)| (key, bytes.value().to_vec()))
}

/// Sorts by time, and of points with one time keeps the one that came last.
fn sort_and_dedup(points: &mut Vec<Point<'_>>) {
    points.sort_by_key(|(time, _)| *time);
    points.dedup_by(|later, kept| {
        let same = later.0 == kept.0;
        if same {
            *kept = *later;
        }
        same
    });
}
