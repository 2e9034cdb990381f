//! Puts a query in words that IoTDB answers rightly. The meaning stays, and no path is added. No I/O.
//!
//! | Written | IoTDB | Sent |
//! |---|---|---|
//! | `WHERE NOT (…)` | 1.2 loses rows, 2.0 fails | `WHERE (…) = false` |
//! | `a NOT LIKE …`, `a NOT REGEXP …` | ignores the `NOT` | `NOT (a LIKE …)` |
//! | `WHERE 10 > time` | 1.2 reads `time > 10` | `WHERE time < 10` |
//! | `SELECT time, a` | 1.2 hangs up, 2.0 refuses | `SELECT a`, which has the time too |

use crate::dialect::tree::{CompareOp, Expr, Grouping, Select, SelectItem, SortKey, Statement};
use crate::value::Literal;

pub fn rephrase(statement: &mut Statement) {
    let (Statement::Select(select) | Statement::Explain { select, .. }) = statement else { return };
    let Select { items, filter, group_by, having, order_by, .. } = &mut **select;
    let is_bare_time = |item: &SelectItem| item.expr == Expr::Time && item.alias.is_none();
    if !items.iter().all(is_bare_time) {
        items.retain(|item| !is_bare_time(item));
    }
    let control = group_by.rows.iter_mut().filter_map(|grouping| match grouping {
        Grouping::Variation { control, .. }
        | Grouping::Condition { predicate: control, .. }
        | Grouping::Count { control, .. } => Some(control),
        Grouping::Time(_) | Grouping::Session(_) => None,
    });
    let keys = order_by.iter_mut().filter_map(|order| match &mut order.key {
        SortKey::Expr(expr) => Some(expr),
        SortKey::Time | SortKey::Device | SortKey::Timeseries => None,
    });
    for expr in items.iter_mut().map(|item| &mut item.expr).chain(having).chain(control).chain(keys) {
        visit(expr, lift_negation);
    }
    if let Some(filter) = filter {
        visit(filter, |expr| {
            lift_negation(expr);
            spell_out_negation(expr);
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

fn lift_negation(expr: &mut Expr) {
    if let Expr::Like { negated, .. } | Expr::Regexp { negated, .. } = expr
        && std::mem::take(negated)
    {
        *expr = Expr::Not(take(expr).into());
    }
}

fn spell_out_negation(expr: &mut Expr) {
    if let Expr::Not(operand) = expr {
        let untrue = Expr::Literal(Literal::Boolean(false));
        *expr = Expr::Compare(take(operand).into(), CompareOp::Equal, untrue.into());
    }
}

fn put_time_first(expr: &mut Expr) {
    if let Expr::Compare(left, op, right) = expr
        && **right == Expr::Time
    {
        std::mem::swap(left, right);
        *op = match *op {
            CompareOp::Less => CompareOp::Greater,
            CompareOp::LessOrEqual => CompareOp::GreaterOrEqual,
            CompareOp::Greater => CompareOp::Less,
            CompareOp::GreaterOrEqual => CompareOp::LessOrEqual,
            either @ (CompareOp::Equal | CompareOp::NotEqual) => either,
        };
    }
}

fn take(expr: &mut Expr) -> Expr {
    std::mem::replace(expr, Expr::Time)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dialect::tree::parse;
    use crate::limits::Limits;

    #[test]
    fn what_iotdb_misreads_is_put_otherwise() {
        for (written, sent) in [
            (
                "a FROM root.d WHERE NOT (a > 0 AND NOT b)",
                "a FROM root.d WHERE (a > 0 AND b = false) = false",
            ),
            ("a FROM root.d WHERE a NOT LIKE 'x'", "a FROM root.d WHERE (a LIKE 'x') = false"),
            ("a NOT REGEXP 'x', NOT b FROM root.d", "NOT (a REGEXP 'x'), NOT b FROM root.d"),
            ("a FROM root.d WHERE 9 > time OR 5 <= time", "a FROM root.d WHERE time < 9 OR time >= 5"),
            ("time, a FROM root.d", "a FROM root.d"),
        ] {
            let [mut written, sent] =
                [written, sent].map(|rest| parse(&format!("SELECT {rest}"), &Limits::default()).unwrap());
            rephrase(&mut written);
            assert_eq!(written, sent);
        }
    }
}
