//! Finds windows of one width, within each of which some expressions of the time do not change.
//!
//! IoTDB's windows have a fixed width, and buckets need not: a month has 28 to 31 days, and a day
//! 23 to 25 hours. So the backend aggregates over the widest windows that no bucket's edge cuts,
//! and the gateway puts those together.

use jiff::Timestamp;
use jiff::tz::TimeZone;
use rust_decimal::prelude::ToPrimitive;

use crate::query::scalar::{
    BUCKET_ORIGIN, ColumnId, DAY_NANOS, ExprKind, SECOND_NANOS, SqlType, SqlValue, TimeField,
    TypedExpr, named_zone, offset_at,
};
use crate::value::{Clock, Interval};

/// The most clock changes that are looked at.
const MAX_TRANSITIONS: usize = 400;

/// The instants `origin + n * width`, in nanoseconds.
#[derive(Clone, Copy)]
pub struct Grid {
    pub width: i128,
    pub origin: i128,
}

pub struct GridFinder<'a> {
    time: ColumnId,
    clock: &'a Clock,
    /// The first and the last instant that matter.
    range: (i128, i128),
    /// It has every edge found so far.
    grid: Option<Grid>,
}

/// The values that an expression minus the row's time has within the range.
type Shifts = Vec<i128>;

impl<'a> GridFinder<'a> {
    /// `None` if there is no grid, and `Some(None)` if `exprs` are constant.
    pub fn find<'e>(
        exprs: impl IntoIterator<Item = &'e TypedExpr>,
        time: ColumnId,
        range: (i128, i128),
        clock: &'a Clock,
    ) -> Option<Option<Grid>> {
        let mut finder = Self {
            time,
            clock,
            range,
            grid: None,
        };
        exprs.into_iter().try_for_each(|expr| finder.steps(expr))?;
        Some(finder.grid)
    }

    fn add(&mut self, width: i128, origin: i128) {
        let grid = self.grid.get_or_insert(Grid { width, origin });
        grid.width = gcd(gcd(grid.width, width), origin - grid.origin);
    }

    /// Adds the instants at which `expr` may change.
    fn steps(&mut self, expr: &TypedExpr) -> Option<()> {
        let before = self.grid;
        if let Some((shifts, width, origin)) = self.bucket(expr) {
            shifts
                .into_iter()
                .for_each(|shift| self.add(width, origin - shift));
            return Some(());
        }
        self.grid = before;
        expr.as_column().is_none().then_some(())?;
        expr.operands.iter().try_for_each(|own| self.steps(own))
    }

    /// If `expr` changes only when some time passes `origin + n * width`: that time, the width and
    /// the origin.
    fn bucket(&mut self, expr: &TypedExpr) -> Option<(Shifts, i128, i128)> {
        let zone = &self.clock.zone;
        if let (ExprKind::Cast, SqlType::Date, [time]) =
            (&expr.kind, expr.of, expr.operands.as_slice())
        {
            return Some((self.local(time, zone)?, DAY_NANOS, 0));
        }
        match expr.as_call()? {
            ("date_trunc", [unit, time, named @ ..]) => {
                let named = named
                    .first()
                    .map(zone_of)
                    .map_or(Some(None), |own| own.map(Some))?;
                let width = match field_of(unit)? {
                    TimeField::Clock(width) => width,
                    _ => DAY_NANOS,
                };
                Some((self.local(time, named.as_ref().unwrap_or(zone))?, width, 0))
            }
            ("extract", [field, time]) => match field_of(field)? {
                TimeField::Epoch | TimeField::Clock(..=SECOND_NANOS) => None,
                TimeField::Clock(width) => Some((self.local(time, zone)?, width, 0)),
                _ => Some((self.local(time, zone)?, DAY_NANOS, 0)),
            },
            ("date_bin" | "time_bucket", [width, time, option @ ..]) => {
                let (width, is_calendar) = match width.as_constant()?.interval() {
                    Interval { months: 1.., .. } => (DAY_NANOS, true),
                    width => (Some(width.span() * 1000).filter(|own| *own > 0)?, false),
                };
                let (shifts, origin) = match option.first().map(|own| (own, own.as_constant())) {
                    None => (self.shifts(time)?, BUCKET_ORIGIN),
                    Some((_, Some(SqlValue::Time(origin)))) => {
                        (self.shifts(time)?, if is_calendar { 0 } else { *origin })
                    }
                    Some((_, Some(SqlValue::Interval(by @ Interval { months: 0, .. })))) => {
                        (self.shifts(time)?, BUCKET_ORIGIN + by.span() * 1000)
                    }
                    Some((named, _)) => (self.local(time, &zone_of(named)?)?, BUCKET_ORIGIN),
                };
                Some((shifts, width, origin))
            }
            ("floor", [quotient]) => {
                let (count, divisor) = match quotient.as_call() {
                    Some(("/", [count, divisor])) => (count, divisor.as_constant()?),
                    _ => (quotient, &SqlValue::Int(1)),
                };
                self.floored(count, divisor)
            }
            _ => None,
        }
    }

    /// As [`GridFinder::bucket`], for `floor(count / divisor)`.
    fn floored(&mut self, count: &TypedExpr, divisor: &SqlValue) -> Option<(Shifts, i128, i128)> {
        let times = |unit: i128| {
            let width = match divisor {
                SqlValue::Int(whole) => unit.checked_mul((*whole).into()),
                SqlValue::Float(whole) if whole.fract() == 0.0 => {
                    unit.checked_mul(whole.to_i128()?)
                }
                SqlValue::Numeric(number) => {
                    let width = number.checked_mul(i64::try_from(unit).ok()?.into())?;
                    width.to_i128().filter(|_| width.is_integer())
                }
                _ => None,
            };
            width.filter(|own| (1..1 << 70).contains(own))
        };
        match (&count.kind, count.of, count.operands.as_slice()) {
            (ExprKind::Cast, SqlType::Numeric | SqlType::Float8, [inner])
                if inner.of.is_exact() =>
            {
                self.floored(inner, divisor)
            }
            (ExprKind::Cast, SqlType::Int8, [time]) if time.of == SqlType::Timestamptz => Some((
                self.shifts(time)?,
                times(self.clock.precision.nanos_per_tick().into())?,
                0,
            )),
            (ExprKind::Call(function), _, [field, time]) if function.name == "extract" => {
                let (unit, period) = match field_of(field)? {
                    // It has no digits beyond the microsecond.
                    TimeField::Epoch => {
                        return Some((
                            self.shifts(time)?,
                            times(SECOND_NANOS).filter(|own| own % 1000 == 0)?,
                            0,
                        ));
                    }
                    TimeField::Clock(unit @ SECOND_NANOS..) => (unit, gcd(60 * unit, DAY_NANOS)),
                    _ => return None,
                };
                let width = times(unit).filter(|own| own % unit == 0)?;
                Some((self.local(time, &self.clock.zone)?, gcd(width, period), 0))
            }
            _ => None,
        }
    }

    /// If `expr` is the row's time, shifted. The instants at which the shift changes are added.
    fn shifts(&mut self, expr: &TypedExpr) -> Option<Shifts> {
        let is_instant = |own: &TypedExpr| own.of == SqlType::Timestamptz;
        match (&expr.kind, expr.operands.as_slice()) {
            (ExprKind::Column(id), _) => (*id == self.time).then(|| vec![0]),
            (ExprKind::Cast, [time]) if expr.of == SqlType::Timestamp && is_instant(time) => {
                self.local(time, &self.clock.zone)
            }
            (ExprKind::Call(function), [zone, time])
                if function.name == "timezone" && is_instant(time) =>
            {
                self.local(time, &zone_of(zone)?)
            }
            (ExprKind::Call(function), [time, by]) if matches!(function.name, "+" | "-") => {
                let Some(SqlValue::Interval(by @ Interval { months: 0, .. })) = by.as_constant()
                else {
                    return None;
                };
                let has_fixed_days =
                    !is_instant(time) || self.clock.zone.following(Timestamp::MIN).next().is_none();
                let nanos = by.span() * if function.name == "+" { 1000 } else { -1000 };
                let shifts = self
                    .shifts(time)
                    .filter(|_| by.days == 0 || has_fixed_days)?;
                Some(shifts.into_iter().map(|own| own + nanos).collect())
            }
            _ => None,
        }
    }

    /// As [`GridFinder::shifts`], for what the clocks of `zone` show at `time`.
    fn local(&mut self, time: &TypedExpr, zone: &TimeZone) -> Option<Shifts> {
        let shifts = self.shifts(time)?;
        if time.of != SqlType::Timestamptz {
            return Some(shifts);
        }
        let [shift] = *shifts else { return None };
        let (first, last) = (self.range.0 + shift, self.range.1 + shift);
        let mut shifts = vec![shift + offset_at(first, zone)];
        for change in zone.following(Timestamp::from_nanosecond(first).ok()?) {
            let instant = change.timestamp().as_nanosecond();
            if instant > last {
                break;
            }
            self.add(0, instant - shift);
            shifts.push(shift + offset_at(instant, zone));
            (shifts.len() <= MAX_TRANSITIONS).then_some(())?;
        }
        Some(shifts)
    }
}

fn field_of(name: &TypedExpr) -> Option<TimeField> {
    TimeField::named(&name.as_constant()?.str()).ok()
}

fn zone_of(name: &TypedExpr) -> Option<TimeZone> {
    named_zone(&name.as_constant()?.str()).ok()
}

fn gcd(a: i128, b: i128) -> i128 {
    if b == 0 { a.abs() } else { gcd(b, a % b) }
}
