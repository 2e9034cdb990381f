//! The ten aggregate functions. Partial results of the same function can be merged in any order.

use std::cmp::Ordering;

use super::term::{Term, compare, double, whole};
use crate::backend::embedded::limits::outside_subset;
use crate::dialect::iotdb::{Call, Expr};
use crate::error::{Error, Result};
use crate::value::{DataType, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AggregateFunction {
    Avg,
    Count,
    Extreme,
    FirstValue,
    LastValue,
    MaxTime,
    MaxValue,
    MinTime,
    MinValue,
    Sum,
}

pub struct Aggregate {
    pub function: AggregateFunction,
    pub argument: Term,
}

/// The state of an aggregate function after some of its input points.
#[derive(Clone, Default)]
pub struct Partial {
    count: i64,
    sum: f64,
    /// The best point so far, for a function that picks one, such as `MAX_VALUE` or `FIRST_VALUE`.
    chosen: Option<(i64, Value<'static>)>,
}

impl AggregateFunction {
    pub const ALL: [Self; 10] = [
        Self::Avg,
        Self::Count,
        Self::Extreme,
        Self::FirstValue,
        Self::LastValue,
        Self::MaxTime,
        Self::MaxValue,
        Self::MinTime,
        Self::MinValue,
        Self::Sum,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Avg => "AVG",
            Self::Count => "COUNT",
            Self::Extreme => "EXTREME",
            Self::FirstValue => "FIRST_VALUE",
            Self::LastValue => "LAST_VALUE",
            Self::MaxTime => "MAX_TIME",
            Self::MaxValue => "MAX_VALUE",
            Self::MinTime => "MIN_TIME",
            Self::MinValue => "MIN_VALUE",
            Self::Sum => "SUM",
        }
    }

    /// The function that `call` names, and its argument.
    pub fn of(call: &Call) -> Result<(Self, &Expr)> {
        let name = &call.name;
        let function = Self::ALL
            .into_iter()
            .find(|function| function.name().eq_ignore_ascii_case(name));
        let function =
            function.ok_or_else(|| outside_subset(format_args!("the function {name}")))?;
        match (call.arguments.as_slice(), call.attributes.as_slice()) {
            ([argument], []) => Ok((function, argument)),
            _ => Err(Error::invalid(format!(
                "{name} takes one argument and no attributes"
            ))),
        }
    }

    pub fn needs_numbers(self) -> bool {
        matches!(
            self,
            Self::Avg | Self::Sum | Self::Extreme | Self::MaxValue | Self::MinValue
        )
    }

    pub fn result_type(self, argument: Option<DataType>) -> Option<DataType> {
        match self {
            Self::Count | Self::MaxTime | Self::MinTime => Some(DataType::Int64),
            Self::Avg | Self::Sum => Some(DataType::Double),
            Self::Extreme
            | Self::FirstValue
            | Self::LastValue
            | Self::MaxValue
            | Self::MinValue => argument,
        }
    }

    /// `Some(true)` if the function picks the latest point, `Some(false)` if the earliest.
    pub fn takes_latest(self) -> Option<bool> {
        match self {
            Self::FirstValue | Self::MinTime => Some(false),
            Self::LastValue | Self::MaxTime => Some(true),
            _ => None,
        }
    }

    pub fn add(self, partial: &mut Partial, time: i64, value: &Value<'_>) {
        if matches!(value, Value::Null) {
            return;
        }
        partial.count += 1;
        match self {
            Self::Count => {}
            Self::Avg | Self::Sum => partial.sum += double(value).unwrap_or_default(),
            _ => self.offer(partial, time, value),
        }
    }

    pub fn merge(self, partial: &mut Partial, other: &Partial) {
        partial.count += other.count;
        partial.sum += other.sum;
        if let Some((time, value)) = &other.chosen {
            self.offer(partial, *time, value);
        }
    }

    pub fn finish(self, partial: Partial) -> Value<'static> {
        match (self, partial.chosen) {
            (Self::Count, _) => Value::Int64(partial.count),
            (Self::Avg, _) if partial.count > 0 => {
                Value::Double(partial.sum / partial.count as f64)
            }
            (Self::Sum, _) if partial.count > 0 => Value::Double(partial.sum),
            (Self::MaxTime | Self::MinTime, Some((time, _))) => Value::Int64(time),
            (_, Some((_, value))) => value,
            (_, None) => Value::Null,
        }
    }

    /// Makes this point the chosen one if it beats the current choice.
    fn offer(self, partial: &mut Partial, time: i64, value: &Value<'_>) {
        let better = partial
            .chosen
            .as_ref()
            .is_none_or(|(chosen_time, chosen)| match self {
                Self::FirstValue | Self::MinTime => time < *chosen_time,
                Self::LastValue | Self::MaxTime => time > *chosen_time,
                Self::MinValue => compare(value, chosen) == Some(Ordering::Less),
                Self::MaxValue => compare(value, chosen) == Some(Ordering::Greater),
                Self::Extreme => is_more_extreme(value, chosen),
                Self::Avg | Self::Count | Self::Sum => false,
            });
        if better {
            let kept = if matches!(self, Self::MinTime | Self::MaxTime) {
                &Value::Null
            } else {
                value
            };
            partial.chosen = Some((time, kept.clone().into_owned()));
        }
    }
}

impl Partial {
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub fn text_bytes(&self) -> usize {
        self.chosen
            .as_ref()
            .map_or(0, |(_, value)| Value::text_len(value))
    }
}

/// Whether `value` is further from zero than `other`, or equally far and greater.
fn is_more_extreme(value: &Value<'_>, other: &Value<'_>) -> bool {
    let near = |value| double(value).map_or(Value::Null, |value| Value::Double(value.abs()));
    let exact = |value| whole(value).map(i128::unsigned_abs);
    let further = compare(&near(value), &near(other))
        .map(|order| order.then(exact(value).cmp(&exact(other))));
    further
        .zip(compare(value, other))
        .is_some_and(|(further, higher)| further.then(higher).is_gt())
}
