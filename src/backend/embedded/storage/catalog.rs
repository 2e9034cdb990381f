//! The tree of names, as stored: branches, and under them leaves, which are series and their
//! aliases.

use std::collections::BTreeMap;

use redb::ReadableTable;
use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Bytes, damaged};
use crate::error::Result;
use crate::path::{Name, Node, Pattern};
use crate::value::DataType;

/// Both tables are keyed by the id of the branch above and a name. `root` has the id 0 and no row.
pub struct SchemaTree<T> {
    pub(super) branches: T,
    pub(super) leaves: T,
}

/// A table of the catalog, in a snapshot or in a writer.
pub trait SchemaTable: ReadableTable<Bytes, Bytes> {}

impl<T: ReadableTable<Bytes, Bytes>> SchemaTable for T {}

/// A node that is not a series. It exists while it is a database or has something below it.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub struct Branch {
    pub(super) id: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub database: Option<Database>,
    /// Set exactly when the branch is a device, which is when it has a series.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub aligned: Option<bool>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub struct Database {
    /// In milliseconds.
    pub ttl: Option<i64>,
}

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Leaf {
    Series(StoredSeries),
    /// Holds the series' own name, as written in a path.
    Alias(String),
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct StoredSeries {
    pub(super) id: u64,
    #[serde(
        rename = "type",
        serialize_with = "write_type",
        deserialize_with = "read_type"
    )]
    pub data_type: DataType,
    pub encoding: String,
    pub compression: String,
    /// As written in a path.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub alias: Option<String>,
    #[serde(default, skip_serializing_if = "Labels::is_empty")]
    pub tags: Labels,
    #[serde(default, skip_serializing_if = "Labels::is_empty")]
    pub attributes: Labels,
}

/// Tags or attributes.
pub type Labels = BTreeMap<String, String>;

/// A branch, and where it is.
#[derive(Clone, Debug)]
pub struct BranchRef {
    pub path: Pattern,
    pub branch: Branch,
    pub(super) parent: u64,
    /// The database at or above this branch: the number of nodes in its path after `root`, and its
    /// settings.
    pub database: Option<(usize, Database)>,
}

/// What is needed to read or write the points of a series.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PointSource {
    pub(super) id: u64,
    pub data_type: DataType,
    /// Points before this time have outlived their database's TTL.
    pub horizon: i64,
}

impl<T: SchemaTable> SchemaTree<T> {
    /// The branches from `root` towards `path`, as far as they exist.
    pub fn trail(&self, path: &Pattern) -> Result<Vec<BranchRef>> {
        let mut trail = vec![BranchRef::root()?];
        for name in path.nodes().iter().map_while(Node::name) {
            let Some(above) = trail.last() else { break };
            let Some(branch) = self.branch(above, name)? else {
                break;
            };
            trail.push(above.child(name.clone(), branch)?);
        }
        Ok(trail)
    }

    /// The branch at `path`, if it exists.
    pub fn place(&self, path: &Pattern) -> Result<Option<BranchRef>> {
        Ok(self.trail(path)?.pop().filter(|place| place.path == *path))
    }

    /// The series of `device` whose name or alias is `name`, and its own name.
    pub fn series(&self, device: &BranchRef, name: &Name) -> Result<Option<(Name, StoredSeries)>> {
        match self.leaf(device, name)? {
            None => Ok(None),
            Some(Leaf::Series(series)) => Ok(Some((name.clone(), series))),
            Some(Leaf::Alias(own)) => {
                let own = read_name(own.as_bytes())?;
                match self.leaf(device, &own)? {
                    Some(Leaf::Series(series)) => Ok(Some((own, series))),
                    _ => Err(damaged("the series of an alias")),
                }
            }
        }
    }

    pub(super) fn branch(&self, above: &BranchRef, name: &Name) -> Result<Option<Branch>> {
        read(&self.branches, &key(above.branch.id, name.as_str()))
    }

    pub(super) fn leaf(&self, device: &BranchRef, name: &Name) -> Result<Option<Leaf>> {
        read(&self.leaves, &key(device.branch.id, name.as_str()))
    }
}

impl BranchRef {
    pub(super) fn root() -> Result<Self> {
        Ok(Self {
            path: Pattern::new([])?,
            branch: Branch::default(),
            parent: 0,
            database: None,
        })
    }

    pub(super) fn child(&self, name: Name, branch: Branch) -> Result<Self> {
        let path = self.path.child(name)?;
        let database = branch
            .database
            .map(|database| (path.nodes().len(), database))
            .or(self.database);
        Ok(Self {
            path,
            branch,
            parent: self.branch.id,
            database,
        })
    }

    /// The path of the database that this branch is in.
    pub fn database_path(&self) -> Result<Pattern> {
        let depth = self.database.map_or(0, |(depth, _)| depth);
        Ok(Pattern::new(self.path.nodes().iter().take(depth).cloned())?)
    }

    /// How to reach the points of `series`, which is one of this device's, at the time `now`.
    pub fn source(&self, series: &StoredSeries, now: i64) -> PointSource {
        let ttl = self.database.and_then(|(_, database)| database.ttl);
        let horizon = ttl.map_or(i64::MIN, |ttl| now.saturating_sub(ttl));
        PointSource {
            id: series.id,
            data_type: series.data_type,
            horizon,
        }
    }
}

impl StoredSeries {
    /// A series that is not stored yet, without alias, tags or attributes.
    pub fn new(data_type: DataType, encoding: &str, compression: &str) -> Self {
        let encoding = encoding.into();
        let compression = compression.into();
        let (tags, attributes) = Default::default();
        Self {
            id: 0,
            data_type,
            encoding,
            compression,
            alias: None,
            tags,
            attributes,
        }
    }
}

pub(super) fn key(parent: u64, spelling: &str) -> Vec<u8> {
    [&parent.to_be_bytes(), spelling.as_bytes()].concat()
}

pub(super) fn read_name(spelling: &[u8]) -> Result<Name> {
    let name = str::from_utf8(spelling)
        .ok()
        .and_then(|spelling| Name::parse(spelling).ok());
    name.ok_or_else(|| damaged("a name"))
}

pub(super) fn decode<R: DeserializeOwned>(bytes: &[u8]) -> Result<R> {
    serde_json::from_slice(bytes).map_err(|_| damaged("an entry of the catalog"))
}

fn read<R: DeserializeOwned>(table: &impl SchemaTable, key: &[u8]) -> Result<Option<R>> {
    #[cfg(test)]
    super::meter::NAMES.with(|names| names.update(|count| count + 1));
    table.get(key)?.map(|row| decode(row.value())).transpose()
}

fn write_type<S: Serializer>(data_type: &DataType, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(data_type.name())
}

fn read_type<'de, D: Deserializer<'de>>(deserializer: D) -> Result<DataType, D::Error> {
    DataType::from_name(<&str>::deserialize(deserializer)?)
        .ok_or_else(|| D::Error::custom("unknown type"))
}
