//! Rewrites a query to avoid forms that IoTDB answers wrongly. The meaning stays the same, and no
//! path is added. No I/O.
//!
//! - `WHERE NOT (a > 0 AND time > 5)`: 1.2 loses rows, and 2.0 fails.
//!   Sent as `WHERE (a > 0) = false OR time <= 5`.
//! - `a NOT LIKE …`, `a NOT REGEXP …`: IoTDB ignores the `NOT`. Sent as `NOT (a LIKE …)`.
//! - `WHERE 10 > time`: 1.2 reads `time > 10`. Sent as `WHERE time < 10`.
//! - `SELECT time, a`: 1.2 closes the connection, and 2.0 refuses.
//!   Sent as `SELECT a`, which returns the time too.

use crate::dialect::iotdb::{CompareOp, Expr, Grouping, Select, SelectItem, SortKey, Statement};
use crate::value::Literal;

pub fn rewrite(statement: &mut Statement) {
    let (Statement::Select(select) | Statement::Explain { select, .. }) = statement else {
        return;
    };
    let Select {
        items,
        filter,
        group_by,
        having,
        order_by,
        ..
    } = &mut **select;
    let is_bare_time = |item: &SelectItem| item.expr == Expr::Time && item.alias.is_none();
    if !items.iter().all(is_bare_time) {
        items.retain(|item| !is_bare_time(item));
    }
    let control = group_by
        .rows
        .iter_mut()
        .filter_map(|grouping| match grouping {
            Grouping::Variation { control, .. }
            | Grouping::Condition {
                predicate: control, ..
            }
            | Grouping::Count { control, .. } => Some(control),
            Grouping::Time(_) | Grouping::Session(_) => None,
        });
    let keys = order_by
        .iter_mut()
        .filter_map(|order| match &mut order.key {
            SortKey::Expr(expr) => Some(expr),
            SortKey::Time | SortKey::Device | SortKey::Timeseries => None,
        });
    for expr in items
        .iter_mut()
        .map(|item| &mut item.expr)
        .chain(having)
        .chain(control)
        .chain(keys)
    {
        visit(expr, lift_negation);
    }
    if let Some(filter) = filter {
        visit(filter, |expr| {
            lift_negation(expr);
            push_down_negation(expr);
            put_time_first(expr);
        });
    }
}

/// Changes each expression before those inside it.
fn visit(expr: &mut Expr, change: impl Fn(&mut Expr)) {
    let mut pending = vec![expr];
    while let Some(expr) = pending.pop() {
        change(expr);
        pending.extend(expr.operands_mut());
    }
}

/// Turns `a NOT LIKE b` into `NOT (a LIKE b)`, and likewise for `REGEXP`.
fn lift_negation(expr: &mut Expr) {
    if let Expr::Like { negated, .. } | Expr::Regexp { negated, .. } = expr
        && std::mem::take(negated)
    {
        *expr = Expr::Not(take(expr).into());
    }
}

/// Moves a `NOT` inwards until none is left. Each step is also correct for nulls.
fn push_down_negation(expr: &mut Expr) {
    while let Expr::Not(operand) = expr {
        let each = |operands: Vec<Expr>| {
            operands
                .into_iter()
                .map(|operand| Expr::Not(operand.into()))
                .collect()
        };
        let mut inner = take(operand);
        lift_negation(&mut inner);
        put_time_first(&mut inner);
        *expr = match inner {
            Expr::Not(operand) => *operand,
            Expr::And(operands) => Expr::Or(each(operands)),
            Expr::Or(operands) => Expr::And(each(operands)),
            // Only for times: a NaN is neither below a number nor at or above it.
            Expr::Compare(left, op, right) if *left == Expr::Time => {
                Expr::Compare(left, op.opposite(), right)
            }
            Expr::Between {
                ref mut negated, ..
            }
            | Expr::IsNull {
                ref mut negated, ..
            }
            | Expr::In {
                ref mut negated, ..
            } => {
                *negated ^= true;
                inner
            }
            other => Expr::Compare(
                other.into(),
                CompareOp::Equal,
                Expr::Literal(Literal::Boolean(false)).into(),
            ),
        };
        lift_negation(expr);
    }
}

fn put_time_first(expr: &mut Expr) {
    if let Expr::Compare(left, op, right) = expr
        && **right == Expr::Time
    {
        std::mem::swap(left, right);
        *op = op.mirrored();
    }
}

fn take(expr: &mut Expr) -> Expr {
    std::mem::replace(expr, Expr::Time)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dialect::iotdb::parse;
    use crate::limits::Limits;

    #[test]
    fn what_iotdb_misreads_is_put_otherwise() {
        for (written, sent) in [
            (
                "a FROM root.d WHERE NOT (a > 0 AND NOT b)",
                "a FROM root.d WHERE (a > 0) = false OR b",
            ),
            (
                "a FROM root.d WHERE NOT (5 < time OR a IS NULL)",
                "a FROM root.d WHERE time <= 5 AND a IS NOT NULL",
            ),
            (
                "a FROM root.d WHERE NOT NOT (a NOT LIKE 'x')",
                "a FROM root.d WHERE (a LIKE 'x') = false",
            ),
            (
                "a FROM root.d WHERE a NOT LIKE 'x'",
                "a FROM root.d WHERE (a LIKE 'x') = false",
            ),
            (
                "a NOT REGEXP 'x', NOT b FROM root.d",
                "NOT (a REGEXP 'x'), NOT b FROM root.d",
            ),
            (
                "a FROM root.d WHERE 9 > time OR 5 <= time",
                "a FROM root.d WHERE time < 9 OR time >= 5",
            ),
            ("time, a FROM root.d", "a FROM root.d"),
        ] {
            let [mut written, sent] = [written, sent]
                .map(|rest| parse(&format!("SELECT {rest}"), &Limits::default()).unwrap());
            rewrite(&mut written);
            assert_eq!(written, sent);
        }
    }
}
