//! Sets of times, held as ranges.

/// Inclusive ranges in ascending order, with a gap between each two.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Times(Vec<(i64, i64)>);

impl Times {
    pub fn all() -> Self {
        Self::between(i64::MIN, i64::MAX)
    }

    /// From `first` to `last`, both included.
    pub fn between(first: i64, last: i64) -> Self {
        Self(if first <= last {
            vec![(first, last)]
        } else {
            Vec::new()
        })
    }

    pub fn union(sets: impl IntoIterator<Item = Self>) -> Self {
        let mut ranges: Vec<_> = sets.into_iter().flat_map(|set| set.0).collect();
        ranges.sort_unstable();
        ranges.dedup_by(|next, kept| {
            let touches = next.0 <= kept.1.saturating_add(1);
            if touches {
                kept.1 = kept.1.max(next.1);
            }
            touches
        });
        Self(ranges)
    }

    /// Computed as the complement of a union, so that a long chain of conditions costs one sort.
    pub fn intersection(sets: impl IntoIterator<Item = Self>) -> Self {
        Self::union(sets.into_iter().map(|set| set.complement())).complement()
    }

    pub fn complement(&self) -> Self {
        let starts = [Some(i64::MIN)]
            .into_iter()
            .chain(self.0.iter().map(|(_, last)| last.checked_add(1)));
        let ends = self
            .0
            .iter()
            .map(|(first, _)| first.checked_sub(1))
            .chain([Some(i64::MAX)]);
        Self(
            starts
                .zip(ends)
                .filter_map(|(first, last)| first.zip(last))
                .collect(),
        )
    }

    /// The first range that is left when the times before `time` are cut off.
    pub fn range_from(&self, time: i64) -> Option<(i64, i64)> {
        let (first, last) = self
            .0
            .get(self.0.partition_point(|(_, last)| *last < time))?;
        Some((time.max(*first), *last))
    }

    pub fn contains(&self, time: i64) -> bool {
        self.first_from(time) == Some(time)
    }

    /// The earliest and the latest member from `first` to `last`.
    pub fn narrow(&self, first: i64, last: i64) -> Option<(i64, i64)> {
        self.first_from(first)
            .zip(self.last_until(last))
            .filter(|(first, last)| first <= last)
    }

    fn first_from(&self, time: i64) -> Option<i64> {
        self.range_from(time).map(|(first, _)| first)
    }

    fn last_until(&self, time: i64) -> Option<i64> {
        let at = self
            .0
            .partition_point(|(first, _)| *first <= time)
            .checked_sub(1)?;
        self.0.get(at).map(|(_, last)| time.min(*last))
    }
}
