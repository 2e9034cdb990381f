//! The aggregates.

use std::collections::BTreeSet;

use super::{SortOrder, SqlType, SqlValue, compare_rows, overflow};
use crate::error::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum AggregateKind {
    Count,
    /// The sum of counts, which is 0 for none.
    Total,
    Sum,
    Min,
    Max,
    /// The first argument in the row where the second is least. It may be null.
    First,
    Last,
    /// Of the arguments `y` and `x`.
    Statistic(Statistic),
    /// `GROUPING`, where every key is in the grouping set.
    Grouping,
    /// `(array_agg(value ORDER BY …))[place]`, of the arguments `value` and `place`.
    Element,
    /// `string_agg`
    Joined,
    /// The ordered-set aggregates. Their arguments are the value and then any fraction.
    PercentileCont,
    PercentileDisc,
    Mode,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Statistic {
    SampleCovariance,
    PopulationCovariance,
    Correlation,
    Slope,
    Intercept,
    Determination,
}

/// An aggregate with its options. Each of its input rows has its arguments, then its sort keys, and
/// last the value of its `FILTER`, if it has one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct AggregateSpec {
    pub kind: AggregateKind,
    pub is_distinct: bool,
    /// Places in an input row.
    pub order: Vec<(usize, SortOrder)>,
    pub is_filtered: bool,
    pub result: SqlType,
}

/// What an aggregate keeps of one group.
#[derive(Clone, Debug, Default)]
pub struct Accumulator {
    count: i64,
    /// The result so far.
    value: SqlValue,
    kept: Option<Box<KeptInput>>,
}

#[derive(Clone, Debug, Default)]
struct KeptInput {
    /// The second argument of `first` and `last`.
    key: SqlValue,
    seen: BTreeSet<SqlValue>,
    rows: Vec<Vec<SqlValue>>,
    /// The sums of `y` and `x`, and of the products of their deviations: `yy`, `xx` and `xy`.
    sums: [f64; 5],
    bytes: usize,
}

impl AggregateSpec {
    pub fn plain(kind: AggregateKind, result: SqlType) -> Self {
        Self {
            kind,
            is_distinct: false,
            order: Vec::new(),
            is_filtered: false,
            result,
        }
    }
}

impl Accumulator {
    /// About how much memory it takes.
    #[inline]
    pub fn size(&self) -> usize {
        let kept = |kept: &KeptInput| size_of::<KeptInput>() + kept.key.size() + kept.bytes;
        size_of::<Self>() + self.value.size() + self.kept.as_deref().map_or(0, kept)
    }

    pub fn add(&mut self, spec: &AggregateSpec, input: &[SqlValue]) -> Result<()> {
        use AggregateKind::*;
        let Some(value) = input.first() else {
            return Err(Error::internal("an aggregate has no argument"));
        };
        let second = input.get(1).unwrap_or(value);
        let is_skipped = match spec.kind {
            Grouping => true,
            First | Last | Element => second.is_null(),
            Statistic(_) => value.is_null() || second.is_null(),
            _ => value.is_null(),
        };
        if is_skipped || spec.is_filtered && !input.last().is_some_and(SqlValue::is_true) {
            return Ok(());
        }
        if spec.is_distinct {
            let kept = self.kept.get_or_insert_default();
            if !kept.seen.insert(value.clone()) {
                return Ok(());
            }
            kept.bytes += 2 * value.size();
        }
        self.count += 1;
        let is_first = self.count == 1;
        match spec.kind {
            Count | Grouping => {}
            Total | Sum | Min | Max if is_first => self.value = value.clone(),
            Total | Sum => {
                self.value = sum(&self.value, value).ok_or_else(|| overflow(spec.result))?
            }
            Min if *value < self.value => self.value = value.clone(),
            Max if *value > self.value => self.value = value.clone(),
            Min | Max => {}
            First | Last => {
                let key = &mut self.kept.get_or_insert_default().key;
                if is_first
                    || if spec.kind == First {
                        second < key
                    } else {
                        second > key
                    }
                {
                    (self.value, *key) = (value.clone(), second.clone());
                }
            }
            Statistic(_) => {
                let sums = &mut self.kept.get_or_insert_default().sums;
                add_pair(sums, self.count as f64, value.float(), second.float());
            }
            Element | Joined | PercentileCont | PercentileDisc | Mode => {
                let kept = self.kept.get_or_insert_default();
                // A row is copied for the result, and its list keeps room to grow.
                kept.bytes += 96 + 2 * input.iter().map(SqlValue::size).sum::<usize>();
                kept.rows.push(input.to_vec());
            }
        }
        Ok(())
    }

    /// The result for the rows so far.
    pub fn result(&mut self, spec: &AggregateSpec) -> Result<SqlValue> {
        use AggregateKind::*;
        Ok(match (spec.kind, &mut self.kept) {
            (Count | Grouping, _) => self.count.into(),
            (Total, _) => self.value.int().into(),
            (Statistic(statistic), Some(kept)) => statistic.of(kept.sums, self.count as f64).into(),
            (Element | Joined | PercentileCont | PercentileDisc | Mode, Some(kept)) => {
                let rows = &mut kept.rows;
                rows.sort_by(|a, b| compare_rows(spec.order.iter().copied(), a, b));
                of_sorted(spec.kind, rows)?.unwrap_or_default()
            }
            _ => self.value.clone(),
        })
    }
}

fn sum(a: &SqlValue, b: &SqlValue) -> Option<SqlValue> {
    Some(match (a, b) {
        (SqlValue::Int(a), SqlValue::Int(b)) => a.checked_add(*b)?.into(),
        (SqlValue::Numeric(a), SqlValue::Numeric(b)) => a.checked_add(*b)?.into(),
        (SqlValue::Interval(a), SqlValue::Interval(b)) => a.checked_add(*b)?.into(),
        _ => (a.float() + b.float()).into(),
    })
}

/// The method of Youngs and Cramer, which loses no digits to a large mean. `count` includes this
/// pair.
fn add_pair([sum_y, sum_x, yy, xx, xy]: &mut [f64; 5], count: f64, y: f64, x: f64) {
    *sum_y += y;
    *sum_x += x;
    let (dy, dx) = (y * count - *sum_y, x * count - *sum_x);
    let scale = 1.0 / (count * (count - 1.0)).max(1.0);
    *yy += dy * dy * scale;
    *xx += dx * dx * scale;
    *xy += dx * dy * scale;
}

impl Statistic {
    fn of(self, [sum_y, sum_x, yy, xx, xy]: [f64; 5], count: f64) -> Option<f64> {
        match self {
            Self::SampleCovariance => (count > 1.0).then(|| xy / (count - 1.0)),
            Self::PopulationCovariance => Some(xy / count),
            _ if xx == 0.0 => None,
            Self::Correlation => (yy != 0.0).then(|| xy / (xx * yy).sqrt()),
            Self::Slope => Some(xy / xx),
            Self::Intercept => Some((sum_y - sum_x * xy / xx) / count),
            Self::Determination if yy == 0.0 => Some(1.0),
            Self::Determination => Some(xy * xy / (xx * yy)),
        }
    }
}

fn of_sorted(kind: AggregateKind, rows: &[Vec<SqlValue>]) -> Result<Option<SqlValue>> {
    let cell = |row: usize, place: usize| rows.get(row).and_then(|own| own.get(place));
    let fraction = || match cell(0, 1) {
        Some(&SqlValue::Float(fraction)) if (0.0..=1.0).contains(&fraction) => Ok(fraction),
        _ => Err(Error::invalid("a percentile must be between 0 and 1")),
    };
    Ok(match kind {
        AggregateKind::PercentileCont => {
            let place = fraction()? * rows.len().saturating_sub(1) as f64;
            let [low, high] = [place.floor(), place.ceil()].map(|own| cell(own as usize, 0));
            low.zip(high).map(|(low, high)| match place.fract() {
                0.0 => low.clone(),
                share => (low.float() + share * (high.float() - low.float())).into(),
            })
        }
        AggregateKind::PercentileDisc => {
            let place = (fraction()? * rows.len() as f64).ceil() as usize;
            cell(place.saturating_sub(1), 0).cloned()
        }
        AggregateKind::Element => {
            let place = cell(0, 1).and_then(|own| usize::try_from(own.int()).ok()?.checked_sub(1));
            place.and_then(|place| cell(place, 0)).cloned()
        }
        AggregateKind::Mode => {
            let runs = rows.chunk_by(|a, b| a.first() == b.first());
            let longest = runs.min_by_key(|run| std::cmp::Reverse(run.len()));
            longest.and_then(|run| run.first()?.first().cloned())
        }
        _ => {
            let parts = (0..rows.len()).flat_map(|row| [cell(row, 1), cell(row, 0)]);
            let bytes = parts.skip(1).flatten().flat_map(SqlValue::bytes);
            Some(SqlValue::Bytes(bytes.copied().collect()))
        }
    })
}
