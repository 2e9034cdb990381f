//! Expressions that are typed and bound to inputs, and their value in a row.

use crate::text_pattern::TextPattern;
use std::cmp::Ordering;
use std::sync::Arc;

use crate::dialect::iotdb::{ArithmeticOp, CompareOp};
use crate::value::Value;

#[derive(Clone, Debug)]
pub enum Term {
    Constant(Value<'static>),
    Time,
    /// An index into [`Inputs::values`]: a series of the scan or, after aggregation, an aggregate.
    Input(usize),
    Negate(Box<Term>),
    Not(Box<Term>),
    /// Evaluated left to right, in DOUBLE. Without operators it only converts to DOUBLE.
    Arithmetic(Box<Term>, Vec<(ArithmeticOp, Term)>),
    Compare(Box<Term>, CompareOp, Box<Term>),
    /// The operand, the lower bound and the upper bound.
    Between(Box<[Term; 3]>),
    And(Vec<Term>),
    Or(Vec<Term>),
    IsNull(Box<Term>),
    /// The values are sorted, with any null last.
    In(Box<Term>, Vec<Value<'static>>),
    Matches(Box<Term>, Arc<TextPattern>),
    Case(Box<Choice>),
}

#[derive(Clone, Debug)]
pub struct Choice {
    /// A branch is taken if its first term equals this one.
    pub operand: Term,
    pub branches: Vec<(Term, Term)>,
    pub otherwise: Term,
}

/// One row as terms see it.
#[derive(Clone, Copy)]
pub struct Inputs<'a> {
    pub time: i64,
    pub values: &'a [Value<'static>],
}

impl Term {
    pub fn value<'a>(&'a self, row: Inputs<'a>) -> Value<'a> {
        match self {
            Self::Constant(value) => borrow(value),
            Self::Time => Value::Int64(row.time),
            Self::Input(at) => row.values.get(*at).map_or(Value::Null, borrow),
            Self::Negate(operand) => negate(&operand.value(row)),
            Self::Arithmetic(first, rest) => {
                calculate(first, rest, row).map_or(Value::Null, Value::Double)
            }
            Self::Case(choice) => choice.taken(row).value(row),
            _ => self.truth(row).map_or(Value::Null, Value::Boolean),
        }
    }

    /// The value of a BOOLEAN term, in SQL's three-valued logic.
    pub fn truth(&self, row: Inputs<'_>) -> Option<bool> {
        match self {
            Self::Not(operand) => operand.truth(row).map(|truth| !truth),
            Self::Compare(left, op, right) => holds(&left.value(row), *op, &right.value(row)),
            Self::Between(operands) => is_between(operands, row),
            Self::And(operands) => decide(false, operands.iter().map(|operand| operand.truth(row))),
            Self::Or(operands) => decide(true, operands.iter().map(|operand| operand.truth(row))),
            Self::IsNull(operand) => Some(matches!(operand.value(row), Value::Null)),
            Self::In(operand, values) => is_among(&operand.value(row), values),
            Self::Matches(operand, regex) => match operand.value(row) {
                Value::Bytes(text) => Some(regex.is_match(&text)),
                _ => None,
            },
            Self::Constant(_)
            | Self::Time
            | Self::Input(_)
            | Self::Negate(_)
            | Self::Arithmetic(..)
            | Self::Case(_) => match self.value(row) {
                Value::Boolean(truth) => Some(truth),
                _ => None,
            },
        }
    }

    /// The term's input indexes, if it has any and is null whenever one of those inputs is null.
    pub fn required_inputs(&mut self) -> Option<Vec<&mut usize>> {
        let mut pending = vec![self];
        let mut inputs = Vec::new();
        while let Some(term) = pending.pop() {
            match term {
                Self::Constant(_) | Self::Time => {}
                Self::Input(at) => inputs.push(at),
                Self::Negate(operand) | Self::Not(operand) => pending.push(operand),
                Self::Compare(left, _, right) => pending.extend([&mut **left, right]),
                Self::Arithmetic(first, rest) => {
                    pending.push(first);
                    pending.extend(rest.iter_mut().map(|(_, operand)| operand));
                }
                _ => return None,
            }
        }
        Some(inputs).filter(|inputs| !inputs.is_empty())
    }
}

impl Choice {
    fn taken(&self, row: Inputs<'_>) -> &Term {
        let operand = self.operand.value(row);
        let taken = self
            .branches
            .iter()
            .find(|(when, _)| compare(&operand, &when.value(row)) == Some(Ordering::Equal));
        taken.map_or(&self.otherwise, |(_, then)| then)
    }
}

impl Inputs<'_> {
    /// An empty row, for evaluating a term that has no inputs.
    pub const NONE: Self = Self {
        time: 0,
        values: &[],
    };

    pub fn meets(self, conditions: &[Term]) -> bool {
        conditions
            .iter()
            .all(|condition| condition.truth(self) == Some(true))
    }
}

/// Orders two values of types that can be compared; `None` if one is null.
///
/// Integers compare exactly, also with fractions. NaN equals itself and is above every other
/// number.
pub fn compare(left: &Value<'_>, right: &Value<'_>) -> Option<Ordering> {
    match (left, right) {
        (Value::Boolean(left), Value::Boolean(right)) => return Some(left.cmp(right)),
        (Value::Bytes(left), Value::Bytes(right)) => return Some(left.cmp(right)),
        _ => {}
    }
    let near_left = double(left)?;
    let near_right = double(right)?;
    Some(match near_left.partial_cmp(&near_right) {
        // Rounding to DOUBLE may have made them equal.
        Some(Ordering::Equal) => whole(left).cmp(&whole(right)),
        Some(order) => order,
        None => near_left.is_nan().cmp(&near_right.is_nan()),
    })
}

pub fn double(value: &Value<'_>) -> Option<f64> {
    match value {
        Value::Int32(value) => Some((*value).into()),
        Value::Int64(value) => Some(*value as f64),
        Value::Float(value) => Some((*value).into()),
        Value::Double(value) => Some(*value),
        Value::Null | Value::Boolean(_) | Value::Bytes(_) => None,
    }
}

/// A number without its fraction.
pub fn whole(value: &Value<'_>) -> Option<i128> {
    match value {
        Value::Int64(value) => Some((*value).into()),
        _ => double(value).map(|value| value as i128),
    }
}

fn borrow<'a>(value: &'a Value<'_>) -> Value<'a> {
    match value {
        Value::Bytes(bytes) => Value::Bytes(bytes.as_ref().into()),
        other => other.clone(),
    }
}

/// The minimum integer cannot be negated and stays as it is, as in IoTDB.
fn negate(value: &Value<'_>) -> Value<'static> {
    match value {
        Value::Int32(value) => Value::Int32(value.wrapping_neg()),
        Value::Int64(value) => Value::Int64(value.wrapping_neg()),
        Value::Float(value) => Value::Float(-value),
        Value::Double(value) => Value::Double(-value),
        Value::Null | Value::Boolean(_) | Value::Bytes(_) => Value::Null,
    }
}

fn calculate(first: &Term, rest: &[(ArithmeticOp, Term)], row: Inputs<'_>) -> Option<f64> {
    let mut result = double(&first.value(row))?;
    for (op, operand) in rest {
        let operand = double(&operand.value(row))?;
        match op {
            ArithmeticOp::Add => result += operand,
            ArithmeticOp::Subtract => result -= operand,
            ArithmeticOp::Multiply => result *= operand,
            ArithmeticOp::Divide => result /= operand,
            ArithmeticOp::Modulo => result %= operand,
        }
    }
    Some(result)
}

/// As in IoTDB, no comparison with NaN holds, not even `!=`, and -0 is below 0.
fn holds(left: &Value<'_>, op: CompareOp, right: &Value<'_>) -> Option<bool> {
    let order = match (compare(left, right)?, double(left).zip(double(right))) {
        (_, Some((left, right))) if left.is_nan() || right.is_nan() => return Some(false),
        (order, Some((left, right))) => order.then(left.total_cmp(&right)),
        (order, None) => order,
    };
    Some(match op {
        CompareOp::Equal => order.is_eq(),
        CompareOp::NotEqual => order.is_ne(),
        CompareOp::Less => order.is_lt(),
        CompareOp::LessOrEqual => order.is_le(),
        CompareOp::Greater => order.is_gt(),
        CompareOp::GreaterOrEqual => order.is_ge(),
    })
}

fn is_between([operand, low, high]: &[Term; 3], row: Inputs<'_>) -> Option<bool> {
    let value = operand.value(row);
    let above = holds(&value, CompareOp::GreaterOrEqual, &low.value(row));
    decide(
        false,
        [
            above,
            holds(&value, CompareOp::LessOrEqual, &high.value(row)),
        ]
        .into_iter(),
    )
}

fn is_among(value: &Value<'_>, sorted: &[Value<'_>]) -> Option<bool> {
    if matches!(value, Value::Null) {
        return None;
    }
    let found = sorted
        .binary_search_by(|listed| compare(listed, value).unwrap_or(Ordering::Greater))
        .is_ok();
    (found || !matches!(sorted.last(), Some(Value::Null))).then_some(found)
}

/// `OR` if `decisive` is true, and `AND` if it is false.
fn decide(decisive: bool, operands: impl Iterator<Item = Option<bool>>) -> Option<bool> {
    let mut result = Some(!decisive);
    for truth in operands {
        match truth {
            Some(truth) if truth == decisive => return Some(decisive),
            Some(_) => {}
            None => result = None,
        }
    }
    result
}
