//! Notes in a select's plan which listings it can do without. Nothing here changes its result.

use crate::query::pg_catalog::datum::{Datum, DatumType};
use crate::query::pg_catalog::narrow::{NameComparison, NameTest};
use crate::query::pg_catalog::plan::{Join, PlanExpr, RowSource, SelectPlan};
use crate::query::pg_catalog::relations::ColumnSource;
use crate::query::pg_catalog::rows;

pub(super) fn note(plan: &mut SelectPlan) {
    plan.is_barren = (plan.joins.iter()).any(|join| !join.optional && is_empty(&join.source));
    let tests: Vec<_> = (plan.joins.iter())
        .map(|join| name_test(join).or_else(|| owners_name_test(join, &plan.joins)))
        .collect();
    for (join, test) in plan.joins.iter_mut().zip(tests) {
        join.table_name = test;
    }
}

fn is_empty(source: &RowSource) -> bool {
    match source {
        RowSource::Relation(relation) => rows::is_always_empty(relation),
        // Aggregates without `GROUP BY` give a row even so.
        RowSource::Closed(query) | RowSource::Correlated(query) => {
            (query.branches.iter()).all(|(select, _)| {
                select.is_barren && !select.group.as_ref().is_some_and(Vec::is_empty)
            })
        }
        RowSource::Elements { .. } => false,
    }
}

/// The condition that a join has on the name of a table.
fn name_test(join: &Join) -> Option<NameTest> {
    let RowSource::Relation(relation) = join.source else {
        return None;
    };
    let column = rows::table_name_column(relation)?;
    let test = |comparison, operand| {
        Some(NameTest {
            comparison,
            operand: fixed(operand)?,
        })
    };
    let is_name = |expr: &PlanExpr| is_column(expr, join.slot, column);
    let by_key = (join.key.iter().filter(|(at, _)| *at == column))
        .filter_map(|(_, operand)| test(NameComparison::Equal, operand));
    let by_condition = join.on.iter().filter_map(|condition| {
        let PlanExpr::Call(function, operands) = condition else {
            return None;
        };
        match (function.name, operands.as_slice()) {
            ("=", [name, other]) if is_name(name) => test(NameComparison::Equal, other),
            ("=", [other, name]) if is_name(name) => test(NameComparison::Equal, other),
            ("~", [name, pattern]) if is_name(name) => test(NameComparison::Regex, pattern),
            ("LIKE", [name, pattern, PlanExpr::Constant(escape)])
                if is_name(name) && *escape == Datum::from("\\") =>
            {
                test(NameComparison::Like, pattern)
            }
            _ => None,
        }
    });
    by_key.chain(by_condition).next()
}

/// For `pg_attribute`, the condition on the name of the table that each row must be joined to.
fn owners_name_test(join: &Join, all: &[Join]) -> Option<NameTest> {
    let reads = |join: &Join, name| {
        !join.optional && matches!(join.source, RowSource::Relation(own) if own.name == name)
    };
    let is_owner = |other: &&Join| {
        reads(other, "pg_class")
            && matches!(&other.key, Some((0, oid)) if is_column(oid, join.slot, 0))
    };
    let owners = all.iter().filter(|_| reads(join, "pg_attribute"));
    owners.filter(is_owner).find_map(name_test)
}

fn is_column(expr: &PlanExpr, slot: usize, at: usize) -> bool {
    matches!(expr, PlanExpr::Column(own, place) if *own == slot && *place == ColumnSource::Stored(at))
}

/// A copy of a constant or of a parameter.
fn fixed(expr: &PlanExpr) -> Option<PlanExpr> {
    match expr {
        PlanExpr::Constant(value) => Some(PlanExpr::Constant(value.clone())),
        PlanExpr::Parameter(index) => Some(PlanExpr::Parameter(*index)),
        PlanExpr::Cast(inner, DatumType::Text) => {
            Some(PlanExpr::Cast(fixed(inner)?.into(), DatumType::Text))
        }
        _ => None,
    }
}
