//! A query with its names resolved and its types settled, ready to be evaluated.
//!
//! Each thing in a `FROM`, in any subquery, has a slot of its own, which holds its current row.

use std::sync::Arc;

use super::datum::{Datum, DatumType};
use super::functions::BuiltinFunction;
use super::narrow::NameTest;
use super::relations::{ColumnSource, SystemRelation};

pub struct UnionPlan {
    /// The parts of a `UNION`, each with whether duplicates are removed once it has been added.
    pub branches: Vec<(SelectPlan, bool)>,
    /// The number of columns. Any further outputs are only sort keys.
    pub width: usize,
    pub order: Vec<(usize, Direction)>,
    pub limit: Option<PlanExpr>,
    pub offset: Option<PlanExpr>,
}

impl UnionPlan {
    pub fn unordered(branches: Vec<(SelectPlan, bool)>, width: usize) -> Self {
        Self {
            branches,
            width,
            order: Vec::new(),
            limit: None,
            offset: None,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Direction {
    pub descending: bool,
    pub nulls_first: bool,
}

#[derive(Default)]
pub struct SelectPlan {
    /// The conditions that read no column of this `FROM`.
    pub filter: Vec<PlanExpr>,
    pub joins: Vec<Join>,
    /// With aggregates and no `GROUP BY`, this is an empty list.
    pub group: Option<Vec<PlanExpr>>,
    /// The aggregates and row numbers. Their values make up the row in `summary_slot`.
    pub summaries: Vec<Summary>,
    pub summary_slot: usize,
    pub having: Option<PlanExpr>,
    /// The arrays behind the select list's `unnest` and `generate_series`. Their elements make up
    /// the row in `set_slot`.
    pub sets: Vec<PlanExpr>,
    pub set_slot: usize,
    pub outputs: Vec<PlanExpr>,
    pub distinct: bool,
    /// Whether an inner-joined source is always empty, so that the others need not be fetched.
    pub is_barren: bool,
}

/// One more source, joined to all before it.
pub struct Join {
    pub slot: usize,
    pub source: RowSource,
    /// `LEFT JOIN`
    pub optional: bool,
    /// A stored column, and what it must equal. Rows are looked up by it.
    pub key: Option<(usize, PlanExpr)>,
    /// A condition on a table's name that each joined row must meet. It only spares a listing.
    pub table_name: Option<NameTest>,
    pub on: Vec<PlanExpr>,
    /// The parts of `WHERE` that can be evaluated once this source has been joined.
    pub filter: Vec<PlanExpr>,
}

pub enum RowSource {
    Relation(&'static SystemRelation),
    /// A subquery that reads nothing outside itself.
    Closed(Arc<UnionPlan>),
    Correlated(Arc<UnionPlan>),
    /// A row for each position in some arrays, which ends with that position if it is `numbered`.
    Elements {
        arrays: Vec<PlanExpr>,
        numbered: bool,
    },
}

/// An aggregate or `row_number`: a value that is computed from several rows.
pub struct Summary {
    pub kind: SummaryKind,
    /// For `row_number`, what it is partitioned by.
    pub arguments: Vec<PlanExpr>,
    pub order: Vec<(PlanExpr, Direction)>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum SummaryKind {
    Count,
    Least,
    Greatest,
    Array,
    Joined,
    RowNumber,
}

pub enum PlanExpr {
    Constant(Datum),
    /// `$1` is 0.
    Parameter(usize),
    Column(usize, ColumnSource),
    Cast(Box<PlanExpr>, DatumType),
    Call(&'static BuiltinFunction, Vec<PlanExpr>),
    /// `OR` if the flag is true, else `AND`. An operand equal to the flag decides the result.
    Logic(bool, Vec<PlanExpr>),
    /// The operand, each `WHEN` with its `THEN`, and the `ELSE`. A `CASE` without an operand gets
    /// the operand `true`.
    Case(Box<PlanExpr>, Vec<(PlanExpr, PlanExpr)>, Box<PlanExpr>),
    /// `left operator ANY (array)` if the flag is true, else `ALL`. A comparison equal to the flag
    /// decides the result.
    Quantified(bool, &'static BuiltinFunction, Box<PlanExpr>, Box<PlanExpr>),
    Array(Vec<PlanExpr>),
    /// An array of the subquery's first column.
    Subquery(Box<UnionPlan>),
    /// An expression that reads no row. It is worked out once, and kept in this slot.
    Once(usize, Box<PlanExpr>),
}
