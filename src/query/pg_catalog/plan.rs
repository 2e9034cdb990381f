//! A query with its names resolved and its types settled, ready to be evaluated.
//!
//! Each thing in a `FROM`, in any subquery, has a slot of its own, which holds its current row.

use super::datum::{Datum, Type};
use super::functions::Function;
use super::relations::{Place, Relation};

pub struct Query {
    /// The parts of a `UNION`, each with whether duplicates go once it has been added.
    pub branches: Vec<(Select, bool)>,
    /// The number of columns. Any outputs after them are there to be sorted by.
    pub width: usize,
    pub order: Vec<(usize, Direction)>,
    pub limit: Option<Expr>,
    pub offset: Option<Expr>,
}

#[derive(Clone, Copy)]
pub struct Direction {
    pub descending: bool,
    pub nulls_first: bool,
}

#[derive(Default)]
pub struct Select {
    /// The conditions that read none of this `FROM`.
    pub filter: Vec<Expr>,
    pub joins: Vec<Join>,
    /// With aggregates and no `GROUP BY`, this is an empty list.
    pub group: Option<Vec<Expr>>,
    /// The values that take more than one row to work out. They make up the row in `summary_slot`.
    pub summaries: Vec<Summary>,
    pub summary_slot: usize,
    pub having: Option<Expr>,
    pub outputs: Vec<Expr>,
    pub distinct: bool,
}

/// One more source, joined to all before it.
pub struct Join {
    pub slot: usize,
    pub source: Source,
    /// `LEFT JOIN`
    pub optional: bool,
    /// A stored column, and what it must equal. Rows are looked up by it.
    pub key: Option<(usize, Expr)>,
    pub on: Vec<Expr>,
    /// The parts of `WHERE` that can be judged from here on.
    pub filter: Vec<Expr>,
}

pub enum Source {
    Relation(&'static Relation),
    /// A subquery that reads nothing outside itself.
    Closed(Box<Query>),
    Correlated(Box<Query>),
    /// A row for each element of an array.
    Elements(Expr),
}

pub struct Summary {
    pub kind: SummaryKind,
    /// For `row_number`, what it is partitioned by.
    pub arguments: Vec<Expr>,
    pub order: Vec<(Expr, Direction)>,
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

pub enum Expr {
    Constant(Datum),
    /// `$1` is 0.
    Parameter(usize),
    Column(usize, Place),
    Cast(Box<Expr>, Type),
    Call(&'static Function, Vec<Expr>),
    /// `AND`, or with `true` `OR`: the value that decides it.
    Logic(bool, Vec<Expr>),
    /// The operand, each `WHEN` with its `THEN`, and the `ELSE`. Without an operand it is `true`.
    Case(Box<Expr>, Vec<(Expr, Expr)>, Box<Expr>),
    /// `left operator ANY (array)`, or with `false` `ALL`: the value that decides it.
    Quantified(bool, &'static Function, Box<Expr>, Box<Expr>),
    Array(Vec<Expr>),
    /// An array of the subquery's first column.
    Subquery(Box<Query>),
    /// An expression that reads no row. It is worked out once, and kept in this slot.
    Once(usize, Box<Expr>),
}
