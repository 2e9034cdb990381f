//! The windows of `GROUP BY` time. Each is computed from its number, so none is stored.

use jiff::tz::TimeZone;
use jiff::{Span, Timestamp};

use crate::backend::embedded::times::Times;
use crate::dialect::iotdb;
use crate::error::{Error, Result};
use crate::value::{Clock, Duration};

/// Windows, numbered from 0 in the order of reading.
#[derive(Clone)]
pub struct WindowGrid {
    start: i64,
    end: i64,
    left_open: bool,
    interval: Length,
    step: Length,
    zone: TimeZone,
    descending: bool,
    count: u64,
}

/// `first` and `last` are inclusive ranks: times, bitwise inverted if the order is descending.
/// Neither decreases from one window to the next.
#[derive(Clone, Copy)]
pub struct Window {
    pub first: i64,
    pub last: i64,
    /// The time of its row.
    pub label: i64,
}

#[derive(Clone, Copy)]
struct Length {
    months: i128,
    ticks: i128,
}

impl Window {
    /// The one window of a query without `GROUP BY`.
    pub const WHOLE: Self = Self {
        first: i64::MIN,
        last: i64::MAX,
        label: 0,
    };
}

impl WindowGrid {
    pub fn new(written: &iotdb::Windows, descending: bool, clock: &Clock) -> Result<Self> {
        let range = written.range.as_ref().ok_or_else(|| {
            Error::invalid("GROUP BY needs a time range")
                .with_hint("Write GROUP BY ([start, end), interval).")
        })?;
        let start = range.start.to_time(clock)?;
        let end = range.end.to_time(clock)?;
        if start >= end {
            return Err(Error::invalid(
                "the time range of GROUP BY must start before it ends",
            ));
        }
        let interval = Length::new(written.interval, clock)?;
        let step = Length::new(written.step.unwrap_or(written.interval), clock)?;
        let left_open = range.left_open;
        let zone = clock.zone.clone();
        let mut windows = Self {
            start,
            end,
            left_open,
            interval,
            step,
            zone,
            descending,
            count: 0,
        };
        windows.count = first_where(0, u64::MAX, |steps| windows.boundary(steps, false) == end);
        Ok(windows)
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    /// From the start of the first window to the end of the range.
    pub fn times(&self) -> Times {
        let (first, last) = self.included(self.start, self.end);
        Times::between(first, last)
    }

    pub fn get(&self, number: u64) -> Option<Window> {
        let later = self.count.checked_sub(number)?.checked_sub(1)?;
        let steps = if self.descending { later } else { number };
        let start = self.boundary(steps, false);
        let end = self.boundary(steps, true);
        let (first, last) = self.included(start, end);
        let (first, last) = if self.descending {
            (!last, !first)
        } else {
            (first, last)
        };
        Some(Window {
            first,
            last,
            label: if self.left_open { end } else { start },
        })
    }

    /// The rank just before the start of the first window that comes after window `number` and
    /// starts after `rank`.
    pub fn last_before_next(&self, number: u64, rank: i64) -> i64 {
        let starts_later = |number| self.get(number).is_none_or(|window| window.first > rank);
        let next = if starts_later(number + 1) {
            number + 1
        } else {
            first_where(number + 1, self.count, starts_later)
        };
        self.get(next).map_or(i64::MAX, |window| window.first - 1)
    }

    fn included(&self, start: i64, end: i64) -> (i64, i64) {
        if self.left_open {
            (start.saturating_add(1), end)
        } else {
            (start, end.saturating_sub(1))
        }
    }

    /// The start of the window `steps` steps into the range, or its end if `ending`. It is capped
    /// at the end of the range.
    fn boundary(&self, steps: u64, ending: bool) -> i64 {
        let total = |step: i128, interval: i128| {
            step.saturating_mul(steps.into())
                .saturating_add(if ending { interval } else { 0 })
        };
        let base = self.add_months(total(self.step.months, self.interval.months));
        let time = base
            .map(|base| total(self.step.ticks, self.interval.ticks).saturating_add(base.into()));
        time.and_then(|time| time.try_into().ok())
            .map_or(self.end, |time| self.end.min(time))
    }

    /// As in IoTDB, a start on the last day of a month leads to the last days of other months.
    fn add_months(&self, months: i128) -> Option<i64> {
        if months == 0 {
            return Some(self.start);
        }
        let start = Timestamp::from_millisecond(self.start)
            .ok()?
            .to_zoned_datetime(self.zone.clone());
        let later = start
            .checked_add(Span::new().try_months(i64::try_from(months).ok()?).ok()?)
            .ok()?;
        let later = if start.day() == start.days_in_month() {
            later.last_of_month().ok()?
        } else {
            later
        };
        Some(later.timestamp().as_millisecond())
    }
}

impl Length {
    fn new(duration: Duration, clock: &Clock) -> Result<Self> {
        let tick = i128::from(clock.precision.nanos_per_tick());
        if duration == Duration::default() || duration.fixed_nanos() % tick != 0 {
            return Err(Error::invalid(format!(
                "the interval and step of GROUP BY must be whole milliseconds, more than 0, not {duration}"
            )));
        }
        Ok(Self {
            months: duration.months.into(),
            ticks: duration.fixed_nanos() / tick,
        })
    }
}

/// Binary search for the first number in `low..=high` for which `holds` is true. It must be true
/// for `high`, and stay true once it is.
fn first_where(mut low: u64, mut high: u64, holds: impl Fn(u64) -> bool) -> u64 {
    while low < high {
        let middle = low.midpoint(high);
        if holds(middle) {
            high = middle
        } else {
            low = middle + 1
        }
    }
    low
}
