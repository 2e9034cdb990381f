//! A `WHERE` clause as the times to read, and the conditions that are left to test on each row.

use std::sync::Arc;

use super::term::{Term, compare, double, whole};
use crate::backend::embedded::times::Times;
use crate::dialect::iotdb::{CompareOp, Expr};
use crate::value::Value;

#[derive(Clone)]
pub struct Filter {
    pub times: Arc<Times>,
    pub conditions: Arc<[Term]>,
}

/// The times at which a condition can have some truth value.
struct TimeBounds {
    times: Times,
    /// Whether the condition has that truth value at all of `times`, whatever else the row holds.
    exact: bool,
}

impl Filter {
    /// The rows within `times` that meet all `conditions`.
    pub fn new(mut conditions: Vec<Term>, times: Times) -> Self {
        let mut sets = vec![times];
        conditions.retain(|condition| {
            let TimeBounds { times, exact } = time_bounds(condition, true);
            sets.push(times);
            !exact
        });
        Self {
            times: Times::intersection(sets).into(),
            conditions: conditions.into(),
        }
    }
}

/// The parts of a condition that must all hold. Their wildcards are multiplied out one part at a
/// time.
pub fn conjuncts(condition: Option<&Expr>) -> Vec<&Expr> {
    let mut pending = Vec::from_iter(condition);
    let mut parts = Vec::new();
    while let Some(next) = pending.pop() {
        match next {
            Expr::And(operands) => pending.extend(operands.iter().rev()),
            part => parts.push(part),
        }
    }
    parts
}

/// The times at which `term` can evaluate to `truth`.
fn time_bounds(term: &Term, truth: bool) -> TimeBounds {
    match term {
        Term::Constant(value) => exact(if *value == Value::Boolean(truth) {
            Times::all()
        } else {
            Times::default()
        }),
        Term::Not(operand) => time_bounds(operand, !truth),
        Term::And(operands) => join(
            operands.iter().map(|operand| time_bounds(operand, truth)),
            truth,
        ),
        Term::Or(operands) => join(
            operands.iter().map(|operand| time_bounds(operand, truth)),
            !truth,
        ),
        Term::Compare(left, op, right) => comparison(left, *op, right, truth),
        Term::Between(operands) => {
            let [operand, low, high] = &**operands;
            let ends = [
                (CompareOp::GreaterOrEqual, low),
                (CompareOp::LessOrEqual, high),
            ];
            join(
                ends.into_iter()
                    .map(|(op, end)| comparison(operand, op, end, truth)),
                truth,
            )
        }
        Term::In(operand, values) if matches!(**operand, Term::Time) => join(
            values
                .iter()
                .map(|value| exact(compared(CompareOp::Equal, value, truth))),
            !truth,
        ),
        _ => unknown(),
    }
}

/// The intersection of `parts` if `all` is true, and otherwise their union.
fn join(parts: impl Iterator<Item = TimeBounds>, all: bool) -> TimeBounds {
    let mut sets = Vec::new();
    let mut exact = true;
    for part in parts {
        exact &= part.exact;
        sets.push(part.times);
    }
    TimeBounds {
        times: if all {
            Times::intersection(sets)
        } else {
            Times::union(sets)
        },
        exact,
    }
}

fn comparison(left: &Term, op: CompareOp, right: &Term, truth: bool) -> TimeBounds {
    let mirrored = op.mirrored();
    // NaN and -0 compare by special rules, so they are left to the test on each row.
    let is_plain = |value| {
        double(value).is_none_or(|number| !number.is_nan() && number.total_cmp(&-0.0).is_ne())
    };
    match (left, right) {
        (Term::Time, Term::Constant(value)) if is_plain(value) => exact(compared(op, value, truth)),
        (Term::Constant(value), Term::Time) if is_plain(value) => {
            exact(compared(mirrored, value, truth))
        }
        _ => unknown(),
    }
}

/// The times at which `time op value` is `truth`.
fn compared(op: CompareOp, value: &Value<'_>, truth: bool) -> Times {
    let Some(near) = whole(value) else {
        return Times::default();
    };
    let near = near.clamp(i64::MIN.into(), i64::MAX.into()) as i64;
    let from = |first: Option<i64>| {
        first.map_or(Times::default(), |first| Times::between(first, i64::MAX))
    };
    // `near` differs from `value` by less than one, unless `value` is outside the range of times.
    let (above, at_or_above) = match compare(&Value::Int64(near), value) {
        _ if compare(&Value::Int64(i64::MAX), value).is_some_and(|order| order.is_lt()) => {
            (None, None)
        }
        Some(std::cmp::Ordering::Greater) => (Some(near), Some(near)),
        Some(std::cmp::Ordering::Equal) => (near.checked_add(1), Some(near)),
        _ => (near.checked_add(1), near.checked_add(1)),
    };
    let unequal = || Times::union([from(at_or_above).complement(), from(above)]);
    let times = match op {
        CompareOp::Greater => from(above),
        CompareOp::GreaterOrEqual => from(at_or_above),
        CompareOp::Less => from(at_or_above).complement(),
        CompareOp::LessOrEqual => from(above).complement(),
        CompareOp::NotEqual => unequal(),
        CompareOp::Equal => unequal().complement(),
    };
    if truth { times } else { times.complement() }
}

fn exact(times: Times) -> TimeBounds {
    TimeBounds { times, exact: true }
}

fn unknown() -> TimeBounds {
    TimeBounds {
        times: Times::all(),
        exact: false,
    }
}
