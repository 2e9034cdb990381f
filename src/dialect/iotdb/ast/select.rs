//! `SELECT` and its clauses.

use super::{CompareOp, Expr, SeriesPath};
use crate::error::{Error, Result};
use crate::path::{Name, Node, Pattern};
use crate::value::{Duration, Literal};

/// A query, and with `into` a write of its result.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Select {
    /// `SELECT LAST`
    pub last: bool,
    pub items: Vec<SelectItem>,
    /// Empty without `INTO`.
    pub into: Vec<IntoItem>,
    /// The prefixes; at least one.
    pub from: Vec<Pattern>,
    /// `WHERE`
    pub filter: Option<Expr>,
    pub group_by: GroupBy,
    pub having: Option<Expr>,
    pub order_by: Vec<OrderKey>,
    pub fill: Option<Fill>,
    /// `LIMIT` and `OFFSET`
    pub rows: Page,
    /// `SLIMIT` and `SOFFSET`
    pub series: Page,
    pub align_by_device: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SelectItem {
    pub expr: Expr,
    /// The column's name. No other clause can refer to it: a name in another clause is always a
    /// series.
    pub alias: Option<String>,
}

/// `[ALIGNED] device(measurement, …)`. The short form `INTO t1, t2` is `::(t1, t2)`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IntoItem {
    pub aligned: bool,
    pub device: TargetDevice,
    /// At least one.
    pub measurements: Vec<TargetNode>,
}

/// The device of an [`IntoItem`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TargetDevice {
    /// The nodes after `root`. Only the last can be [`TargetNode::Same`].
    Full(Vec<TargetNode>),
    /// `::`: the source's own device.
    Source,
    /// A device that does not start with `root`, which only root may use.
    Relative(Vec<TargetNode>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TargetNode {
    Name(Name),
    /// Name characters and at least one `${i}`, as in `${2}_copy`.
    Template(String),
    /// `::`: the rest of the source's device, or its measurement.
    Same,
}

/// The parts of `GROUP BY`. All are empty without that clause.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct GroupBy {
    pub rows: Option<Grouping>,
    /// `LEVEL = 1, 2`
    pub levels: Vec<u32>,
    /// `TAGS(a, b)`
    pub tags: Vec<String>,
}

/// How rows are put into groups.
#[derive(Clone, Debug, PartialEq)]
pub enum Grouping {
    Time(Windows),
    Variation {
        control: Expr,
        delta: Option<Literal>,
        ignore_null: Option<bool>,
    },
    /// `keep` is `KEEP >= 2`; a bare number means `KEEP >=` that number.
    Condition {
        predicate: Expr,
        keep: Option<(CompareOp, i64)>,
        ignore_null: Option<bool>,
    },
    Session(Duration),
    Count {
        control: Expr,
        size: i64,
        ignore_null: Option<bool>,
    },
}

/// `GROUP BY ([start, end), interval, step)`
#[derive(Clone, Debug, PartialEq)]
pub struct Windows {
    /// `None` in a continuous query.
    pub range: Option<TimeRange>,
    pub interval: Duration,
    pub step: Option<Duration>,
}

/// `[start, end)`, or `(start, end]` if `left_open`. Read the ends with [`Literal::to_time`].
#[derive(Clone, Debug, PartialEq)]
pub struct TimeRange {
    pub start: Literal,
    pub end: Literal,
    pub left_open: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct OrderKey {
    pub key: SortKey,
    pub descending: bool,
    /// `NULLS FIRST` or `NULLS LAST`, after an expression only.
    pub nulls_first: Option<bool>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum SortKey {
    Time,
    Device,
    Timeseries,
    Expr(Expr),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Fill {
    /// With the longest gap to fill.
    Previous(Option<Duration>),
    Linear,
    Constant(Literal),
}

/// A limit and an offset, each an integer or a parameter.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Page {
    pub limit: Option<Literal>,
    pub offset: Option<Literal>,
}

impl Select {
    /// The expressions of every clause.
    pub fn expressions(&self) -> impl Iterator<Item = &Expr> {
        self.unsorted().chain(self.sort_keys())
    }

    /// The series that any clause names.
    pub fn series_paths(&self) -> impl Iterator<Item = &SeriesPath> {
        // A LAST query is sorted by the columns of its result.
        let is_column = |expr: &Expr| {
            let Expr::Path(SeriesPath::Suffix(nodes)) = expr else {
                return false;
            };
            let [Node::Name(name)] = nodes.as_slice() else {
                return false;
            };
            self.last
                && ["value", "datatype"]
                    .iter()
                    .any(|column| column.eq_ignore_ascii_case(name.as_str()))
        };
        self.unsorted()
            .chain(self.sort_keys().filter(move |key| !is_column(key)))
            .flat_map(Expr::paths)
    }

    /// The expressions of every clause but `ORDER BY`.
    fn unsorted(&self) -> impl Iterator<Item = &Expr> {
        let control = self
            .group_by
            .rows
            .iter()
            .filter_map(|grouping| match grouping {
                Grouping::Variation { control, .. }
                | Grouping::Condition {
                    predicate: control, ..
                }
                | Grouping::Count { control, .. } => Some(control),
                Grouping::Time(_) | Grouping::Session(_) => None,
            });
        self.items
            .iter()
            .map(|item| &item.expr)
            .chain(&self.filter)
            .chain(control)
            .chain(&self.having)
    }

    fn sort_keys(&self) -> impl Iterator<Item = &Expr> {
        self.order_by.iter().filter_map(|order| match &order.key {
            SortKey::Expr(expr) => Some(expr),
            SortKey::Time | SortKey::Device | SortKey::Timeseries => None,
        })
    }
}

impl Page {
    /// The limit, which is above 0, and the offset. As in PostgreSQL, null stands for none.
    pub fn bounds(&self) -> Result<(Option<u64>, u64)> {
        let count = |literal: &Option<Literal>, least: u64, rule: &str| match literal {
            None | Some(Literal::Null) => Ok(None),
            Some(literal) => {
                let count = literal
                    .integer()
                    .and_then(|count| u64::try_from(count).ok());
                count
                    .filter(|count| *count >= least)
                    .map(Some)
                    .ok_or_else(|| Error::invalid(rule))
            }
        };
        let limit = count(&self.limit, 1, "a limit must be an integer greater than 0")?;
        let offset = count(
            &self.offset,
            0,
            "an offset must be an integer that is not negative",
        )?;
        Ok((limit, offset.unwrap_or(0)))
    }
}
