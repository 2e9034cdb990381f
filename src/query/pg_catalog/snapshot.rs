//! What one user may know at one moment. A query sees nothing else.
//!
//! It starts with the connection's own facts. The rest is fetched only if a query turns out to ask
//! for it.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::discriminant;
use std::sync::Arc;

use super::oids::{CATALOG_OID, FIRST_OID, KnownOids, free_oid};
use super::privileges::GrantHolder;
use crate::authority::{Attributes, Need, Principal};
use crate::error::{Error, Result};
use crate::path::{Name, Pattern};
use crate::protocol::types::{PgType, TimeFormat};
use crate::query::tables::table_name;

/// A query that looks up more tables than this in one way gets all tables in one listing.
const SINGLE_TABLES: usize = 4;

/// What a connection knows about itself.
pub struct Facts {
    pub user: Principal,
    pub database: String,
    pub process: u32,
    /// Milliseconds since 1970.
    pub now: i64,
    pub settings: Box<dyn SettingsView>,
    pub search_path: Arc<[String]>,
    pub time_format: TimeFormat,
}

/// A connection's settings.
pub trait SettingsView: Send + Sync {
    /// Each setting's name, its value, and whether it can be changed.
    fn all(&self) -> Vec<(&'static str, &str, bool)>;

    fn get(&self, name: &str) -> Option<&str>;

    /// The proper name of a setting, and the value that it would have after a `SET` to `value`.
    /// `None` stands for `DEFAULT`.
    fn resolve(&self, name: &str, value: Option<&str>) -> Result<(&'static str, String)>;
}

pub struct UserSnapshot {
    pub facts: Facts,
    pub(super) fetched: Vec<SnapshotPart>,
    schemas: BTreeMap<i64, Arc<str>>,
    schema_oids: BTreeMap<Pattern, i64>,
    tables: BTreeMap<i64, DeviceEntry>,
    table_oids: BTreeMap<Arc<str>, BTreeSet<i64>>,
    pub(super) roles: Vec<CatalogRole>,
    /// The privileges that were used to fetch the snapshot.
    pub(super) needs: Vec<Need>,
}

/// A device, which shows as a table.
pub struct DeviceEntry {
    pub oid: i64,
    pub device: Pattern,
    pub name: Arc<str>,
    pub schema: Arc<str>,
    pub schema_oid: i64,
    /// `time` comes first. `None` until the columns have been fetched.
    columns: Option<Vec<ColumnEntry>>,
}

pub struct ColumnEntry {
    pub name: Arc<str>,
    pub pg_type: PgType,
    /// `None` for `time`.
    pub measurement: Option<Name>,
}

/// A user, or a role of the policy.
pub struct CatalogRole {
    pub oid: i64,
    pub name: String,
    pub holder: GrantHolder,
    pub member_of: Vec<i64>,
}

/// A part of the snapshot.
#[derive(Clone, Debug, PartialEq)]
pub enum SnapshotPart {
    Schemas,
    /// With the schemas.
    Tables,
    /// With the tables and the schemas.
    Columns,
    TablesNamed(Arc<str>),
    TableWithOid(i64),
    /// Of a table that has been fetched.
    ColumnsOf(i64),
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

impl CatalogRole {
    /// `None` for a role of the policy.
    pub fn attributes(&self) -> Option<&Attributes> {
        match &self.holder {
            GrantHolder::User(principal) => Some(&principal.user().attributes),
            GrantHolder::Role(_) | GrantHolder::Public => None,
        }
    }
}

impl UserSnapshot {
    pub fn new(facts: Facts) -> Self {
        Self {
            facts,
            fetched: Vec::new(),
            schemas: [(CATALOG_OID, "pg_catalog".into())].into(),
            schema_oids: BTreeMap::new(),
            tables: BTreeMap::new(),
            table_oids: BTreeMap::new(),
            roles: Vec::new(),
            needs: Vec::new(),
        }
    }

    pub fn schemas(&self) -> EvalResult<&BTreeMap<i64, Arc<str>>> {
        self.require(SnapshotPart::Schemas).map(|()| &self.schemas)
    }

    /// The name of the schema with this OID.
    pub fn schema(&self, oid: i64) -> EvalResult<Option<&Arc<str>>> {
        match self.schemas.get(&oid) {
            None if oid >= FIRST_OID => Ok(self.schemas()?.get(&oid)),
            found => Ok(found),
        }
    }

    /// The tables of one name, or all.
    pub fn tables(&self, name: Option<&str>) -> EvalResult<Vec<&DeviceEntry>> {
        let Some(name) = name else {
            self.require(SnapshotPart::Tables)?;
            return Ok(self.tables.values().collect());
        };
        self.require_either(SnapshotPart::TablesNamed(name.into()), SnapshotPart::Tables)?;
        let oids = self.table_oids.get(name).into_iter().flatten();
        Ok(oids.filter_map(|oid| self.tables.get(oid)).collect())
    }

    /// As [`UserSnapshot::tables`], for a caller who will ask for the columns of each.
    pub fn tables_with_columns(&self, name: Option<&str>) -> EvalResult<Vec<&DeviceEntry>> {
        if name.is_none() {
            self.require(SnapshotPart::Columns)?;
        }
        self.tables(name)
    }

    pub fn table(&self, oid: i64) -> EvalResult<Option<&DeviceEntry>> {
        if oid >= FIRST_OID && !self.tables.contains_key(&oid) {
            self.require_either(SnapshotPart::TableWithOid(oid), SnapshotPart::Tables)?;
        }
        Ok(self.tables.get(&oid))
    }

    /// Empty if the table has gone since it was listed.
    pub fn columns<'a>(&self, table: &'a DeviceEntry) -> EvalResult<&'a [ColumnEntry]> {
        if table.columns.is_none() {
            self.require_either(SnapshotPart::ColumnsOf(table.oid), SnapshotPart::Columns)?;
        }
        Ok(table.columns.as_deref().unwrap_or_default())
    }

    pub fn roles(&self) -> EvalResult<&[CatalogRole]> {
        self.require(SnapshotPart::Roles).map(|()| &*self.roles)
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

    /// The device of a table that has been fetched.
    pub(super) fn device(&self, oid: i64) -> Option<&Pattern> {
        self.tables.get(&oid).map(|table| &table.device)
    }

    /// Adds a schema unless it is there already, and returns its OID.
    pub(super) fn add_schema(&mut self, database: &Pattern) -> i64 {
        *self.schema_oids.entry(database.clone()).or_insert_with(|| {
            let oid = free_oid(&format!("schema {database}"), &self.schemas);
            self.schemas.insert(oid, database.to_string().into());
            oid
        })
    }

    /// Adds a table, or its columns if it is there already, and returns its OID.
    pub(super) fn add_table(
        &mut self,
        database: &Pattern,
        device: &Pattern,
        columns: Option<Vec<ColumnEntry>>,
        known: &mut KnownOids,
    ) -> Result<i64> {
        let schema_oid = self.add_schema(database);
        let oid = known.assign(device, |oid| self.device(oid))?;
        let table = self.tables.entry(oid).or_insert_with(|| DeviceEntry {
            oid,
            device: device.clone(),
            name: table_name(database, device).into(),
            schema: self.schemas.get(&schema_oid).cloned().unwrap_or_default(),
            schema_oid,
            columns: None,
        });
        table.columns = columns.or(table.columns.take());
        let oids = self.table_oids.entry(table.name.clone()).or_default();
        oids.insert(oid);
        Ok(oid)
    }

    fn require(&self, part: SnapshotPart) -> EvalResult<()> {
        use SnapshotPart::{Columns, Schemas, Tables};
        let serves = |own: &SnapshotPart| {
            *own == part
                || matches!(
                    (own, &part),
                    (Tables | Columns, Schemas) | (Columns, Tables)
                )
        };
        match self.fetched.iter().any(serves) {
            true => Ok(()),
            false => Err(Stop::Missing(part)),
        }
    }

    /// Requires `single`, or else `whole`, which includes it.
    fn require_either(&self, single: SnapshotPart, whole: SnapshotPart) -> EvalResult<()> {
        if self.require(whole.clone()).is_ok() || self.fetched.contains(&single) {
            return Ok(());
        }
        let alike = |own: &&SnapshotPart| discriminant(*own) == discriminant(&single);
        let is_few = self.fetched.iter().filter(alike).count() < SINGLE_TABLES;
        Err(Stop::Missing(if is_few { single } else { whole }))
    }
}
