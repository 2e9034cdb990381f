//! The conditions that the backend can test with PostgreSQL's result.
//!
//! IoTDB compares numbers as doubles, may round a fraction to a FLOAT, puts minus zero below zero,
//! and makes every comparison with NaN false. To PostgreSQL, NaN is the greatest number.

use rust_decimal::prelude::ToPrimitive;

use crate::dialect::iotdb::{ArithmeticOp, CompareOp, Expr};
use crate::query::scalar::{DAY_NANOS, ExprKind, SqlType, SqlValue, TypedExpr};
use crate::query::tables::plan::TableRead;
use crate::value::{Literal, Precision};

/// The most values of an `IN` that are sent.
const MAX_CHOICES: usize = 256;
/// Up to here a double holds every integer.
const EXACT_INTEGERS: i64 = 1 << 53;

/// The conditions of a scan, all of which have to hold.
#[derive(Clone)]
pub struct PushedFilter {
    /// The earliest and the latest time, in ticks. They may lie beyond those of any backend.
    pub first: i128,
    pub last: i128,
    pub values: Vec<Expr>,
}

impl PushedFilter {
    /// Takes from `conditions` those that it says exactly.
    pub fn take(conditions: &mut Vec<TypedExpr>, table: &TableRead, precision: Precision) -> Self {
        let mut filter = Self {
            first: i64::MIN.into(),
            last: i64::MAX.into(),
            values: Vec::new(),
        };
        conditions.retain(|condition| match on_values(condition, table) {
            Some(exact) => {
                filter.values.push(exact);
                false
            }
            None => !filter.narrow(condition, table, precision),
        });
        filter
    }

    pub fn is_never(&self) -> bool {
        self.first > self.last
    }

    pub fn condition(&self) -> Option<Expr> {
        let time = |op, ticks: i128| {
            let ticks = ticks.clamp((i64::MIN + 1).into(), i64::MAX.into()) as i64;
            compare(Expr::Time, op, Literal::Integer(ticks))
        };
        let mut all = Vec::new();
        all.extend(
            (self.first > i64::MIN.into()).then(|| time(CompareOp::GreaterOrEqual, self.first)),
        );
        all.extend((self.last < i64::MAX.into()).then(|| time(CompareOp::LessOrEqual, self.last)));
        all.extend(self.values.iter().cloned());
        joined(all, Expr::And)
    }

    /// Narrows the range to the times at which `condition` may hold. Says whether it holds at all
    /// of them.
    fn narrow(&mut self, condition: &TypedExpr, table: &TableRead, precision: Precision) -> bool {
        let Some((operand, op, SqlValue::Time(nanos))) = comparison(condition) else {
            return false;
        };
        let Some(slack) = distance_from_time(operand, table) else {
            return false;
        };
        let tick = i128::from(precision.nanos_per_tick());
        let (at_or_before, at_or_after) = (
            (nanos + slack).div_euclid(tick),
            -(slack - nanos).div_euclid(tick),
        );
        match op {
            CompareOp::Less => self.last = self.last.min((nanos + slack - 1).div_euclid(tick)),
            CompareOp::LessOrEqual => self.last = self.last.min(at_or_before),
            CompareOp::Greater => self.first = self.first.max((nanos - slack).div_euclid(tick) + 1),
            CompareOp::GreaterOrEqual => self.first = self.first.max(at_or_after),
            CompareOp::Equal => {
                (self.first, self.last) = (self.first.max(at_or_after), self.last.min(at_or_before))
            }
            CompareOp::NotEqual => return false,
        }
        slack == 0
    }
}

/// How far `expr` is from the row's time at most, if it is that time in some zone, or its date.
fn distance_from_time(expr: &TypedExpr, table: &TableRead) -> Option<i128> {
    let inner = match (&expr.kind, expr.operands.as_slice()) {
        (ExprKind::Column(id), _) => return (*id == table.time).then_some(0),
        (ExprKind::Cast, [inner]) if expr.of != SqlType::TimeOfDay => inner,
        (ExprKind::Call(function), [_, inner]) if function.name == "timezone" => inner,
        _ => return None,
    };
    let is_time = matches!(
        inner.of,
        SqlType::Timestamptz | SqlType::Timestamp | SqlType::Date
    );
    // No zone is more than two days from UTC.
    Some(distance_from_time(inner, table).filter(|_| is_time)? + 3 * DAY_NANOS)
}

/// A comparison with a constant, with the constant on the right.
fn comparison(condition: &TypedExpr) -> Option<(&TypedExpr, CompareOp, &SqlValue)> {
    let (ExprKind::Compare(op), [left, right]) = (&condition.kind, condition.operands.as_slice())
    else {
        return None;
    };
    let mirrored = || Some((right, op.mirrored(), left.as_constant()?));
    (right.as_constant().map(|value| (left, *op, value))).or_else(mirrored)
}

/// The same condition in IoTDB's SQL, if it tests only the values of series.
fn on_values(condition: &TypedExpr, table: &TableRead) -> Option<Expr> {
    let each = |operands: &[TypedExpr]| {
        operands
            .iter()
            .map(|own| on_values(own, table))
            .collect::<Option<_>>()
    };
    let series = |expr: &TypedExpr| {
        table
            .column(expr.unwidened().as_column()?)
            .filter(|own| matches!(own.source, Expr::Path(_)))
    };
    let against = |operand, op, value: &SqlValue| {
        let column = series(operand)?;
        against_constant(&column.source, column.of, op, value)
    };
    match (&condition.kind, condition.operands.as_slice()) {
        (ExprKind::And, operands) => joined(each(operands)?, Expr::And),
        (ExprKind::Or, operands) => joined(each(operands)?, Expr::Or),
        (ExprKind::Column(_), _) => against(condition, CompareOp::Equal, &true.into()),
        (ExprKind::Not, [inner]) => match (&inner.kind, inner.operands.as_slice()) {
            (ExprKind::IsNull, [operand]) => Some(Expr::IsNull {
                operand: series(operand)?.source.clone().into(),
                negated: true,
            }),
            (ExprKind::In(values), [operand]) if values.len() <= MAX_CHOICES => {
                let each = values
                    .iter()
                    .map(|value| against(operand, CompareOp::NotEqual, value));
                joined(each.collect::<Option<_>>()?, Expr::And)
            }
            _ => against(inner, CompareOp::Equal, &false.into()),
        },
        (ExprKind::In(values), [operand]) if values.len() <= MAX_CHOICES => {
            let each = values
                .iter()
                .map(|value| against(operand, CompareOp::Equal, value));
            joined(each.collect::<Option<_>>()?, Expr::Or)
        }
        _ => comparison(condition).and_then(|(operand, op, value)| against(operand, op, value)),
    }
}

fn against_constant(series: &Expr, of: SqlType, op: CompareOp, value: &SqlValue) -> Option<Expr> {
    use CompareOp::*;
    let test = |op, literal| compare(series.clone(), op, literal);
    match (of, value, op) {
        (SqlType::Bool, SqlValue::Bool(value), Equal | NotEqual) => {
            Some(test(op, Literal::Boolean(*value)))
        }
        (SqlType::Text, SqlValue::Bytes(bytes), Equal | NotEqual) => {
            let text = str::from_utf8(bytes).ok()?;
            // IoTDB 1.2 takes the first for a null, and strips the quotes of the second.
            let is_misread = text.eq_ignore_ascii_case("null") || text.starts_with(['\'', '"']);
            (!is_misread).then(|| test(op, Literal::Text(text.into())))
        }
        (SqlType::Int4 | SqlType::Int8, ..) => {
            let (below, above) = match value {
                SqlValue::Int(value) => (*value, *value),
                SqlValue::Numeric(value) => (value.floor().to_i64()?, value.ceil().to_i64()?),
                SqlValue::Float(value) => (value.floor().to_i64()?, value.ceil().to_i64()?),
                _ => return None,
            };
            let bound = match op {
                Less | GreaterOrEqual => above,
                LessOrEqual | Greater => below,
                Equal | NotEqual => Some(below).filter(|_| below == above)?,
            };
            let most = if of == SqlType::Int4 {
                i32::MAX.into()
            } else {
                EXACT_INTEGERS
            };
            (-most < bound && bound < most).then(|| test(op, Literal::Integer(bound)))
        }
        (SqlType::Float4 | SqlType::Float8, SqlValue::Float(value), _)
            if value.abs() < f32::MAX.into() =>
        {
            // The values of the series' type that are nearest on either side.
            let (below, above) = match *value as f32 {
                _ if of == SqlType::Float8 => (*value, *value),
                near if f64::from(near) > *value => (near.next_down().into(), near.into()),
                near if f64::from(near) < *value => (near.into(), near.next_up().into()),
                _ => (*value, *value),
            };
            let bounded = |op, bound| {
                Some(Expr::Compare(
                    series.clone().into(),
                    op,
                    exact_double(bound)?.into(),
                ))
            };
            let less = bounded(Less, if above == 0.0 { -0.0 } else { above })?;
            let at_most = bounded(LessOrEqual, below + 0.0)?;
            let not = |condition| compare(condition, Equal, Literal::Boolean(false));
            Some(match op {
                Less => less,
                LessOrEqual => at_most,
                Greater => not(at_most),
                GreaterOrEqual => not(less),
                Equal => Expr::And(vec![at_most, not(less)]),
                NotEqual => Expr::Or(vec![less, not(at_most)]),
            })
        }
        _ => None,
    }
}

/// A double that is no FLOAT is sent as an integer times a power of two, which is one.
fn exact_double(value: f64) -> Option<Expr> {
    let is_float = |value: f64| f64::from(value as f32) == value;
    if is_float(value) {
        return Some(Expr::Literal(Literal::Double(value)));
    }
    let unit = value.abs().next_up() - value.abs();
    let digits = Expr::Literal(Literal::Integer((value / unit) as i64));
    let factor = (ArithmeticOp::Multiply, Expr::Literal(Literal::Double(unit)));
    is_float(unit).then(|| Expr::Arithmetic(digits.into(), vec![factor]))
}

fn compare(operand: Expr, op: CompareOp, constant: Literal) -> Expr {
    Expr::Compare(operand.into(), op, Expr::Literal(constant).into())
}

pub fn joined(mut operands: Vec<Expr>, join: fn(Vec<Expr>) -> Expr) -> Option<Expr> {
    if operands.len() > 1 {
        Some(join(operands))
    } else {
        operands.pop()
    }
}
