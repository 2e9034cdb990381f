//! Values, expressions and aggregates with PostgreSQL's meaning. No I/O.
//!
//! Queries of device tables have this one definition of every operator and function, whether a
//! constant is folded, a row is filtered, or DataFusion runs the query.

mod accumulator;
mod calendar;
mod cast;
mod expression;
mod format;
mod functions;
mod pattern;
mod value;

pub use self::accumulator::{Accumulator, AggregateKind, AggregateSpec, Statistic};
pub use self::calendar::{
    BUCKET_ORIGIN, DAY_NANOS, SECOND_NANOS, TimeField, named_zone, offset_at,
};
pub use self::cast::{can_cast, coercion_cost, common_type, numeric_of};
pub use self::expression::{ColumnId, ExprKind, TypedExpr};
pub use self::functions::{ScalarFunction, overloads};
pub use self::pattern::{like_pattern, regex_pattern};
pub use self::value::{SortOrder, SqlType, SqlValue, compare_rows};
use crate::error::{Error, SqlState};

/// 0A000 for `what`, a part of a query of a table.
pub fn unsupported(what: impl std::fmt::Display) -> Error {
    Error::unsupported(format!("a query of a table does not support {what}")).with_hint(
        "Select the columns and work this out in the client, or write IoTDB's SQL on the device's path.",
    )
}

fn overflow(of: SqlType) -> Error {
    let state = match of.is_number() {
        true => SqlState::NumericOverflow,
        false => SqlState::TimeOverflow,
    };
    Error::new(state, format!("{of} out of range"))
}
