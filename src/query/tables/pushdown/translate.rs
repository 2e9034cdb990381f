//! Puts an expression in IoTDB's SQL, where it takes IoTDB's meaning. This is only for the
//! arguments of IoTDB's own functions, and for the `WHERE` of a query that has such a function or
//! one of IoTDB's clauses.

use super::filter::joined;
use crate::dialect::iotdb::{ArithmeticOp, Case, Expr};
use crate::error::Result;
use crate::query::scalar::{ExprKind, SqlType, SqlValue, TypedExpr, unsupported};
use crate::query::tables::plan::{TableRead, iotdb_call};
use crate::value::{Clock, Literal};

/// The functions that IoTDB has under the same name.
const SHARED: &str =
    "abs ceil floor sign sqrt exp degrees radians sin cos tan asin acos atan sinh cosh tanh";

/// As [`iotdb_expr`]. IoTDB's rows are those of the series that it is asked for, so it would miss
/// the rows in which they are all null.
pub fn iotdb_condition(condition: &TypedExpr, table: &TableRead, clock: &Clock) -> Result<Expr> {
    if condition.walk().any(|own| own.kind == ExprKind::IsNull) {
        return Err(beside_iotdb("a test for null"));
    }
    iotdb_expr(condition, table, clock)
}

pub fn iotdb_expr(expr: &TypedExpr, table: &TableRead, clock: &Clock) -> Result<Expr> {
    let operands = expr
        .operands
        .iter()
        .map(|own| iotdb_expr(own, table, clock));
    let operands: Vec<_> = operands.collect::<Result<_>>()?;
    let mut rest = operands.clone().into_iter();
    let mut next = || {
        rest.next()
            .map(Box::new)
            .ok_or_else(|| beside_iotdb("this expression"))
    };
    Ok(match &expr.kind {
        ExprKind::Constant(value) => Expr::Literal(literal(value, expr.of, clock)?),
        // The query is only described.
        ExprKind::Parameter(_) if expr.of == SqlType::Text => {
            Expr::Literal(Literal::Text("1".into()))
        }
        ExprKind::Parameter(_) => Expr::Literal(Literal::Integer(1)),
        ExprKind::Column(id) if *id == table.time => Expr::Time,
        ExprKind::Column(id) if let Some(column) = table.column(*id) => column.source.clone(),
        ExprKind::Cast => match (expr.operands.first().map(|own| own.of), expr.of) {
            (Some(SqlType::Timestamptz), SqlType::Int8) | (Some(SqlType::Int4), SqlType::Int8) => {
                *next()?
            }
            (Some(from), SqlType::Numeric | SqlType::Float8) if from.is_number() => *next()?,
            (
                _,
                SqlType::Bool
                | SqlType::Text
                | SqlType::Int4
                | SqlType::Int8
                | SqlType::Float4
                | SqlType::Float8,
            ) => Expr::Cast(next()?, expr.of.field("").data_type),
            (_, to) => return Err(beside_iotdb(&format!("a cast to {to}"))),
        },
        ExprKind::Call(function) if expr.of.is_number() => {
            match (function.name, arithmetic(function.name), operands.len()) {
                ("-", _, 1) => Expr::Negate(next()?),
                (_, Some(op), 2) => Expr::Arithmetic(next()?, vec![(op, *next()?)]),
                ("ln", _, 1) => iotdb_call("log", operands),
                ("log", _, 1) => iotdb_call("log10", operands),
                (name, _, 1) if name == "round" || SHARED.split(' ').any(|own| own == name) => {
                    iotdb_call(name, operands)
                }
                (name, ..) => return Err(beside_iotdb(name)),
            }
        }
        ExprKind::Compare(op) => Expr::Compare(next()?, *op, next()?),
        ExprKind::And if let Some(all) = joined(operands.clone(), Expr::And) => all,
        ExprKind::Or if let Some(any) = joined(operands.clone(), Expr::Or) => any,
        ExprKind::Not => Expr::Not(next()?),
        ExprKind::IsNull => Expr::IsNull {
            operand: next()?,
            negated: false,
        },
        ExprKind::Case => {
            let (branches, otherwise) = operands.as_chunks();
            Expr::Case(Box::new(Case {
                operand: None,
                branches: branches
                    .iter()
                    .cloned()
                    .map(|[when, then]| (when, then))
                    .collect(),
                otherwise: otherwise
                    .first()
                    .filter(|own| **own != Expr::Literal(Literal::Null))
                    .cloned(),
            }))
        }
        ExprKind::In(values) if let [operand] = expr.operands.as_slice() => Expr::In {
            operand: next()?,
            negated: false,
            values: values
                .iter()
                .map(|own| literal(own, operand.of, clock))
                .collect::<Result<_>>()?,
        },
        ExprKind::Matches(pattern) => Expr::Regexp {
            operand: next()?,
            negated: false,
            pattern: Literal::Text(pattern.source().into()),
        },
        _ => return Err(beside_iotdb("this expression")),
    })
}

fn arithmetic(symbol: &str) -> Option<ArithmeticOp> {
    use ArithmeticOp::*;
    [Add, Subtract, Multiply, Divide, Modulo]
        .into_iter()
        .find(|op| op.symbol() == symbol)
}

fn literal(value: &SqlValue, of: SqlType, clock: &Clock) -> Result<Literal> {
    Ok(match (value, of) {
        (SqlValue::Null, _) => Literal::Null,
        (SqlValue::Bool(value), _) => Literal::Boolean(*value),
        (SqlValue::Int(value), _) => Literal::Integer(*value),
        (SqlValue::Numeric(value), _) => Literal::Number(value.to_string().into()),
        (SqlValue::Float(value), _) => Literal::Double(*value),
        (SqlValue::Bytes(_), SqlType::Text) => Literal::Text(value.str().into()),
        (SqlValue::Time(nanos), SqlType::Timestamptz) => {
            Literal::Integer(clock.precision.ticks(*nanos)?)
        }
        _ => return Err(beside_iotdb(&format!("a value of type {of}"))),
    })
}

fn beside_iotdb(what: &str) -> crate::error::Error {
    unsupported(format!(
        "{what} together with IoTDB's own functions or clauses"
    ))
}
