//! The parts of DDL statements, and of `SHOW` and `COUNT`.

use super::{Expr, Page, Select};
use crate::path::{Name, Pattern};
use crate::value::{DataType, Duration, Literal};

/// Keys and values without their quotes, in the order written.
pub type Pairs = Vec<(String, String)>;

/// A series of `CREATE TIMESERIES`, or of a template.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Measurement {
    pub name: Name,
    pub alias: Option<Name>,
    pub data_type: DataType,
    /// `encoding`, `compressor`, `compression` and the like. Keys are in lower case, values as
    /// written.
    pub properties: Pairs,
    pub tags: Pairs,
    pub attributes: Pairs,
}

/// What `ALTER TIMESERIES` does.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Alteration {
    /// Renames the key of a tag or attribute.
    Rename {
        from: String,
        to: String,
    },
    Set(Pairs),
    Drop(Vec<String>),
    AddTags(Pairs),
    AddAttributes(Pairs),
    Upsert {
        alias: Option<Name>,
        tags: Pairs,
        attributes: Pairs,
    },
}

/// A key after `CREATE DATABASE … WITH`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DatabaseOption {
    Ttl,
    SchemaReplicationFactor,
    DataReplicationFactor,
    TimePartitionInterval,
    SchemaRegionGroupNum,
    DataRegionGroupNum,
}

/// `SHOW` and `COUNT`. Where the statement gave no pattern, the pattern is `root.**`.
#[derive(Clone, Debug, PartialEq)]
pub enum Show {
    Databases {
        pattern: Pattern,
        details: bool,
    },
    CountDatabases(Pattern),
    /// Here and below, `time` is the time condition that IoTDB accepts since 1.3. The condition
    /// names no series.
    Devices {
        pattern: Pattern,
        with_database: bool,
        filter: Option<SchemaFilter>,
        time: Option<Expr>,
        rows: Page,
    },
    CountDevices {
        pattern: Pattern,
        time: Option<Expr>,
    },
    Series {
        pattern: Pattern,
        latest: bool,
        filter: Option<SchemaFilter>,
        time: Option<Expr>,
        rows: Page,
    },
    /// `level` is that of `GROUP BY LEVEL`.
    CountSeries {
        pattern: Pattern,
        filter: Option<SchemaFilter>,
        time: Option<Expr>,
        level: Option<u32>,
    },
    /// Without a pattern, the parent is `root`.
    ChildPaths(Pattern),
    /// Without a pattern, the parent is `root`.
    ChildNodes(Pattern),
    CountNodes {
        pattern: Pattern,
        level: u32,
    },
    /// An empty list is `SHOW ALL TTL`.
    Ttl(Vec<Pattern>),
    Templates,
    TemplateNodes {
        name: String,
    },
    PathsSetTemplate {
        name: String,
    },
    PathsUsingTemplate {
        name: String,
        pattern: Pattern,
    },
    Functions,
    Triggers,
    ContinuousQueries,
    Version,
}

/// The `WHERE` of a listing of series or devices.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SchemaFilter {
    /// `TIMESERIES CONTAINS 'text'` or `DEVICE CONTAINS 'text'`
    PathContains(String),
    /// `DATATYPE = FLOAT`
    DataType(DataType),
    /// `TAGS(key) = value`
    TagEquals { key: String, value: String },
    /// `TAGS(key) CONTAINS 'value'`
    TagContains { key: String, value: String },
    /// `TEMPLATE = 'name'`, or with no name `TEMPLATE IS NULL`; for devices.
    Template { name: Option<String>, negated: bool },
}

/// `CREATE TRIGGER`
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trigger {
    pub name: String,
    pub stateful: bool,
    /// `BEFORE` rather than `AFTER`.
    pub before: bool,
    /// `DELETE` rather than `INSERT`.
    pub on_delete: bool,
    pub pattern: Pattern,
    pub class: String,
    pub uri: Option<String>,
    pub attributes: Pairs,
}

/// `CREATE CONTINUOUS QUERY`
#[derive(Clone, Debug, PartialEq)]
pub struct ContinuousQuery {
    pub name: String,
    pub every: Option<Duration>,
    pub boundary: Option<Literal>,
    /// How long before each run its time window starts and, optionally, ends.
    pub range: Option<(Duration, Option<Duration>)>,
    pub timeout_policy: Option<TimeoutPolicy>,
    pub select: Select,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeoutPolicy {
    Blocked,
    Discard,
}

impl Measurement {
    /// A series with nothing but a name and a type.
    pub fn plain(name: Name, data_type: DataType) -> Self {
        let (properties, tags, attributes) = Default::default();
        Self {
            name,
            alias: None,
            data_type,
            properties,
            tags,
            attributes,
        }
    }
}

impl DatabaseOption {
    pub const ALL: [Self; 6] = [
        Self::Ttl,
        Self::SchemaReplicationFactor,
        Self::DataReplicationFactor,
        Self::TimePartitionInterval,
        Self::SchemaRegionGroupNum,
        Self::DataRegionGroupNum,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Ttl => "TTL",
            Self::SchemaReplicationFactor => "SCHEMA_REPLICATION_FACTOR",
            Self::DataReplicationFactor => "DATA_REPLICATION_FACTOR",
            Self::TimePartitionInterval => "TIME_PARTITION_INTERVAL",
            Self::SchemaRegionGroupNum => "SCHEMA_REGION_GROUP_NUM",
            Self::DataRegionGroupNum => "DATA_REGION_GROUP_NUM",
        }
    }
}
