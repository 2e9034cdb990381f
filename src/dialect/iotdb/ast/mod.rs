//! The syntax tree. It keeps what a statement means, and not how it was written.

mod expression;
mod insert;
mod schema;
mod select;

use std::collections::BTreeMap;

pub use self::expression::{ArithmeticOp, Call, Case, CompareOp, Expr, SeriesPath};
pub use self::insert::Insert;
pub use self::schema::{
    Alteration, ContinuousQuery, DatabaseOption, Measurement, Pairs, SchemaFilter, Show,
    TimeoutPolicy, Trigger,
};
pub use self::select::{
    Fill, GroupBy, Grouping, IntoItem, OrderKey, Page, Select, SelectItem, SortKey, TargetDevice,
    TargetNode, TimeRange, Windows,
};
use crate::path::Pattern;
use crate::value::DataType;

/// One statement of IoTDB's SQL.
#[derive(Clone, Debug, PartialEq)]
pub enum Statement {
    /// Any `SELECT`, with or without `INTO`.
    Select(Box<Select>),
    Explain {
        analyze: bool,
        verbose: bool,
        select: Box<Select>,
    },
    Insert(Insert),
    /// `DELETE FROM`. The condition names no series.
    Delete {
        patterns: Vec<Pattern>,
        condition: Option<Expr>,
    },

    CreateDatabase {
        path: Pattern,
        options: Vec<(DatabaseOption, i64)>,
    },
    AlterDatabase {
        path: Pattern,
        options: Vec<(DatabaseOption, i64)>,
    },
    DropDatabases(Vec<Pattern>),
    /// A `ttl` of `None` is `INF`.
    SetTtl {
        pattern: Pattern,
        ttl: Option<i64>,
    },
    UnsetTtl(Pattern),

    /// `device` has no wildcard. Unless `aligned`, there is exactly one measurement.
    CreateSeries {
        device: Pattern,
        aligned: bool,
        measurements: Vec<Measurement>,
    },
    /// `path` has no wildcard, and at least one node after `root`.
    AlterSeries {
        path: Pattern,
        alteration: Alteration,
    },
    DropSeries(Vec<Pattern>),

    CreateTemplate {
        name: String,
        aligned: bool,
        measurements: Vec<Measurement>,
    },
    /// `ALTER SCHEMA TEMPLATE … ADD`
    ExtendTemplate {
        name: String,
        measurements: Vec<Measurement>,
    },
    DropTemplate {
        name: String,
    },
    SetTemplate {
        name: String,
        path: Pattern,
    },
    UnsetTemplate {
        name: String,
        path: Pattern,
    },
    ActivateTemplate(Pattern),
    DeactivateTemplate {
        name: Option<String>,
        patterns: Vec<Pattern>,
    },

    CreateFunction {
        name: String,
        class: String,
        uri: Option<String>,
    },
    DropFunction {
        name: String,
    },
    CreateTrigger(Box<Trigger>),
    DropTrigger {
        name: String,
    },
    CreateContinuousQuery(Box<ContinuousQuery>),
    DropContinuousQuery {
        name: String,
    },

    /// `SHOW` and `COUNT`.
    Show(Show),
    Maintenance(Maintenance),
    /// Text from root that does not parse. It goes to the backend unchanged.
    Unparsed(String),
    /// A statement with `$1::type` in it. Binding applies the casts and leaves only the statement.
    WithCasts {
        casts: BTreeMap<u16, DataType>,
        statement: Box<Statement>,
    },
}

/// A statement that only root may run. The gateway recognises its first words, and leaves the rest
/// for the backend to parse.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Maintenance {
    /// The first words, such as `FLUSH` or `SHOW QUERIES`.
    pub kind: &'static str,
    /// The whole statement without comments, in the form that the server accepts.
    pub text: String,
}

impl Statement {
    /// Whether this changes nothing and returns rows.
    pub fn is_query(&self) -> bool {
        match self {
            Self::Select(select)
            | Self::Explain {
                select,
                analyze: true,
                ..
            } => select.into.is_empty(),
            Self::Explain { .. } | Self::Show(_) => true,
            Self::Maintenance(Maintenance { kind, .. }) => {
                kind.starts_with("SHOW") || kind.starts_with("COUNT")
            }
            Self::WithCasts { statement, .. } => statement.is_query(),
            _ => false,
        }
    }

    /// The command tag, without any count of rows.
    pub fn tag(&self) -> &'static str {
        match self {
            Self::Select(_) => "SELECT",
            Self::Explain { .. } => "EXPLAIN",
            Self::Insert(_) => "INSERT",
            Self::Delete { .. } => "DELETE",
            Self::CreateDatabase { .. } => "CREATE DATABASE",
            Self::AlterDatabase { .. } => "ALTER DATABASE",
            Self::DropDatabases(_) => "DROP DATABASE",
            Self::SetTtl { .. } => "SET TTL",
            Self::UnsetTtl(_) => "UNSET TTL",
            Self::CreateSeries { .. } => "CREATE TIMESERIES",
            Self::AlterSeries { .. } => "ALTER TIMESERIES",
            Self::DropSeries(_) => "DROP TIMESERIES",
            Self::CreateTemplate { .. } => "CREATE TEMPLATE",
            Self::ExtendTemplate { .. } => "ALTER TEMPLATE",
            Self::DropTemplate { .. } => "DROP TEMPLATE",
            Self::SetTemplate { .. } => "SET TEMPLATE",
            Self::UnsetTemplate { .. } => "UNSET TEMPLATE",
            Self::ActivateTemplate(_) => "ACTIVATE TEMPLATE",
            Self::DeactivateTemplate { .. } => "DEACTIVATE TEMPLATE",
            Self::CreateFunction { .. } => "CREATE FUNCTION",
            Self::DropFunction { .. } => "DROP FUNCTION",
            Self::CreateTrigger(_) => "CREATE TRIGGER",
            Self::DropTrigger { .. } => "DROP TRIGGER",
            Self::CreateContinuousQuery(_) => "CREATE CONTINUOUS QUERY",
            Self::DropContinuousQuery { .. } => "DROP CONTINUOUS QUERY",
            Self::Show(_) => "SHOW",
            Self::Maintenance(maintenance) => maintenance.kind,
            Self::Unparsed(_) => "OK",
            Self::WithCasts { statement, .. } => statement.tag(),
        }
    }
}
