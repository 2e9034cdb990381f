//! Conditions that name no series, such as that of a `DELETE FROM`.

use std::sync::Arc;

use super::bind::ExprBinder;
use super::filter::{Filter, conjuncts};
use crate::backend::embedded::times::Times;
use crate::dialect::iotdb::Expr;
use crate::error::{Error, Result};
use crate::value::Clock;

/// The times that meet the condition of a `DELETE FROM`.
pub fn times_of(condition: Option<&Expr>, clock: &Clock) -> Result<Arc<Times>> {
    let plain = |expr: &Expr| !matches!(expr, Expr::Path(_) | Expr::Call(_));
    let filter = condition
        .into_iter()
        .flat_map(Expr::walk)
        .all(plain)
        .then(|| time_filter(condition, clock));
    match filter.transpose()? {
        Some(filter) if filter.conditions.is_empty() => Ok(filter.times),
        _ => Err(Error::invalid(
            "the condition of DELETE can only compare time with constants",
        )),
    }
}

/// The filter for a condition that names no series.
pub(super) fn time_filter(condition: Option<&Expr>, clock: &Clock) -> Result<Filter> {
    let mut binder = ExprBinder::new(clock, false);
    let terms = conjuncts(condition)
        .into_iter()
        .map(|part| Ok(binder.bind(part, &[], Some("WHERE"))?.term));
    Ok(Filter::new(terms.collect::<Result<_>>()?, Times::all()))
}
