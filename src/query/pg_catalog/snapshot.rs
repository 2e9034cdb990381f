//! What one user may know at one moment. A query sees nothing else.
//!
//! It starts with the connection's own facts. The rest is fetched only if a query turns out to ask
//! for it.

use std::collections::BTreeMap;
use std::sync::Arc;

use md5::{Digest, Md5};

use crate::authority::{Attributes, Need};
use crate::error::Error;
use crate::path::Pattern;
use crate::protocol::types::{PgType, TimeFormat};

pub const ROOT_OID: i64 = 10;
pub const CATALOG_OID: i64 = 11;
/// PostgreSQL keeps the OIDs below this for itself.
const FIRST_OID: i64 = 16_384;
/// A query that wants the columns of more tables than this gets those of all tables in one listing.
const SINGLE_TABLES: usize = 4;

/// What a connection knows about itself.
pub struct Facts {
    pub user: String,
    pub database: String,
    pub process: u32,
    /// Milliseconds since 1970.
    pub now: i64,
    /// Each setting's name, its value, and whether it can be changed.
    pub settings: Vec<(&'static str, String, bool)>,
    pub search_path: Arc<[String]>,
    pub time_format: TimeFormat,
}

pub struct UserSnapshot {
    pub facts: Facts,
    pub(super) schemas: Option<BTreeMap<i64, Arc<str>>>,
    pub(super) tables: Option<BTreeMap<i64, DeviceEntry>>,
    pub(super) roles: Option<Vec<CatalogRole>>,
    /// The privileges that were used to fetch the snapshot.
    pub(super) needs: Vec<Need>,
}

/// A device, which shows as a table.
pub struct DeviceEntry {
    pub device: Pattern,
    pub name: Arc<str>,
    pub schema: Arc<str>,
    pub schema_oid: i64,
    /// `time` comes first. `None` until the columns have been fetched.
    pub columns: Option<Vec<(Arc<str>, PgType)>>,
}

/// A user, or a role of the policy.
pub struct CatalogRole {
    pub oid: i64,
    pub name: String,
    /// `None` for a role.
    pub attributes: Option<Attributes>,
    pub member_of: Vec<i64>,
}

/// A part of the snapshot.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SnapshotPart {
    Schemas,
    Tables,
    ColumnsOf(i64),
    Columns,
    Roles,
}

/// Why a query stopped before its end.
#[derive(Debug)]
pub enum Stop {
    Failed(Error),
    /// The query can be run again once this part has been fetched.
    Missing(SnapshotPart),
}

pub type EvalResult<T> = Result<T, Stop>;

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl UserSnapshot {
    pub fn new(facts: Facts) -> Self {
        Self {
            facts,
            schemas: None,
            tables: None,
            roles: None,
            needs: Vec::new(),
        }
    }

    pub fn schemas(&self) -> EvalResult<&BTreeMap<i64, Arc<str>>> {
        self.schemas
            .as_ref()
            .ok_or(Stop::Missing(SnapshotPart::Schemas))
    }

    pub fn tables(&self) -> EvalResult<&BTreeMap<i64, DeviceEntry>> {
        self.tables
            .as_ref()
            .ok_or(Stop::Missing(SnapshotPart::Tables))
    }

    pub fn roles(&self) -> EvalResult<&[CatalogRole]> {
        self.roles
            .as_deref()
            .ok_or(Stop::Missing(SnapshotPart::Roles))
    }

    /// The tables with their columns: the one with this OID, or all.
    pub fn described(&self, only: Option<i64>) -> EvalResult<Vec<(i64, &DeviceEntry)>> {
        let Some(tables) = &self.tables else {
            return Err(Stop::Missing(if only.is_some() {
                SnapshotPart::Tables
            } else {
                SnapshotPart::Columns
            }));
        };
        let wanted: Vec<_> = tables
            .range(only.unwrap_or(0)..=only.unwrap_or(i64::MAX))
            .collect();
        if wanted.iter().all(|(_, table)| table.columns.is_some()) {
            return Ok(wanted
                .into_iter()
                .map(|(oid, table)| (*oid, table))
                .collect());
        }
        let few = tables
            .values()
            .filter(|table| table.columns.is_some())
            .count()
            < SINGLE_TABLES;
        Err(Stop::Missing(
            only.filter(|_| few)
                .map_or(SnapshotPart::Columns, SnapshotPart::ColumnsOf),
        ))
    }

    /// The result of `pg_table_is_visible`. Every table is visible, unless `search_path` names a
    /// database: then only the tables of the databases named are.
    pub fn is_visible(&self, table: &DeviceEntry) -> bool {
        let mut databases = self
            .facts
            .search_path
            .iter()
            .filter(|name| name.starts_with("root."))
            .peekable();
        databases.peek().is_none() || databases.any(|name| **name == *table.schema)
    }
}

/// Gives each thing an OID made from its name, so that it is the same in every query and for every
/// user. Where two collide, the later one takes the next that is free.
pub fn numbered<T>(things: impl IntoIterator<Item = (String, T)>) -> BTreeMap<i64, T> {
    let mut numbered = BTreeMap::new();
    for (name, thing) in things {
        let hash = Md5::digest(name)
            .iter()
            .take(4)
            .fold(0, |hash, byte| hash << 8 | i64::from(*byte));
        let mut oid = FIRST_OID + hash % 2_000_000_000;
        while numbered.contains_key(&oid) {
            oid += 1;
        }
        numbered.insert(oid, thing);
    }
    numbered
}
