//! The backend's catalog: its schemas, relations, functions, operators and types.

mod load;

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use serde::Deserialize;

use super::{Analysis, Effect, Flavor};

/// The schema of a session's own temporary tables, by the name that PostgreSQL takes for it.
pub(in crate::dialect) const TEMPORARY: &str = "pg_temp";

/// A row of a catalog query, as text.
pub type TextRow = Vec<Option<String>>;

/// The backend's schemas at one moment. An equal catalog gives equal analyses. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Catalog {
    pub(in crate::dialect) flavor: Flavor,
    /// The service account, which `$user` in a search path stands for.
    pub(in crate::dialect) account: String,
    pub(in crate::dialect) database: String,
    /// Whether the backend stores names in UTF-8. If not, it folds and truncates non-ASCII names in
    /// its own way.
    pub(in crate::dialect) utf8: bool,
    /// When the server last read its configuration files.
    configured_at: String,
    schemas: Arc<BTreeMap<String, Arc<Schema>>>,
    /// The types that are not the server's own, each also under the OID of its array type.
    types: Arc<HashMap<u32, CatalogType>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(in crate::dialect) struct Schema {
    /// Whether the service account can use the schema. A search path skips a schema that it cannot.
    pub usable: bool,
    pub relations: HashMap<String, Arc<Relation>>,
    pub functions: HashMap<String, FunctionOverloads>,
    /// The operators that are neither built in nor an extension's.
    pub operators: HashSet<String>,
    /// The operator classes that are built in or an extension's.
    pub operator_classes: HashSet<String>,
    /// The types that are neither built in nor a table's row type.
    pub types: HashMap<String, TypeKind>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::dialect) struct CatalogType {
    pub oid: u32,
    pub schema: String,
    pub name: String,
    pub kind: TypeKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::dialect) enum TypeKind {
    Enumeration,
    /// An extension's scalar type.
    Base,
    /// A composite type or a table's row.
    Row,
    /// A domain or a range.
    Other,
}

#[derive(Clone, Debug, Default, Deserialize, PartialEq, Eq)]
#[serde(default)]
pub(in crate::dialect) struct Relation {
    pub schema: String,
    pub name: String,
    #[serde(skip)]
    pub kind: RelationKind,
    /// In their order, without dropped ones.
    pub columns: Vec<String>,
    /// The unique constraints and their columns.
    pub keys: Vec<(String, Vec<String>)>,
    /// The columns of its primary key.
    pub primary_key: Vec<String>,
    /// The OID of each column's type, where that is not one of the server's own.
    pub column_types: BTreeMap<String, u32>,
    /// The OIDs of its row type and of that type's array type.
    pub row_types: Vec<u32>,
    /// The columns that take their values from a sequence.
    pub serial_columns: Vec<String>,
    /// Whether one of its defaults names a sequence. An identity column has no default.
    pub has_sequence_default: bool,
    pub indexes: Vec<String>,
    /// The name of each foreign key, and whether it refers to a table of the same schema.
    pub foreign_keys: Vec<(String, bool)>,
    /// For a sequence: the table of the column that owns it, which is in the same schema.
    pub owner: Option<String>,
    pub sequence_oid: Option<u32>,
    pub is_foreign: bool,
    pub has_children: bool,
    /// The schema and name of each table that it is a partition of or inherits from, at any depth.
    pub ancestors: Vec<(String, String)>,
    /// QuestDB's designated timestamp.
    pub timestamp: Option<String>,
    pub deduplicates: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::dialect) enum RelationKind {
    #[default]
    Table,
    View,
    Sequence,
    /// It belongs to an extension.
    System,
    /// A statement that has not run yet changes the relation in a way that the analysis cannot
    /// predict.
    Unsettled,
}

/// All functions of one name in one schema.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(in crate::dialect) struct FunctionOverloads {
    /// Whether one of them is neither the server's nor an extension's.
    pub custom: bool,
    /// Whether each of them is what a built-in operator calls.
    pub is_operator: bool,
    /// Whether a plain function among them can be called with a row and nothing else.
    pub takes_row: bool,
    /// As `takes_row`, for an aggregate.
    pub aggregates_rows: bool,
    /// The output parameter names of each function, sorted. `None` where the result may be a row
    /// with any columns.
    pub results: Vec<Option<Vec<String>>>,
}

/// One change that DDL makes to the catalog.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CatalogChange(pub(in crate::dialect) DdlStep);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::dialect) enum DdlStep {
    CreateSchema(String),
    DropSchema(String),
    /// Makes a relation, or replaces it.
    Put(Arc<Relation>),
    Drop(Arc<Relation>),
    /// Gives a relation another name in its schema.
    Rename(Arc<Relation>, String),
    /// Makes the enumeration of this name, or drops it.
    Enumeration {
        schema: String,
        name: String,
        exists: bool,
    },
}

impl CatalogChange {
    /// Whether only the session's temporary tables change.
    pub(in crate::dialect) fn is_temporary(&self) -> bool {
        match &self.0 {
            DdlStep::CreateSchema(schema)
            | DdlStep::DropSchema(schema)
            | DdlStep::Enumeration { schema, .. } => schema == TEMPORARY,
            DdlStep::Put(relation) | DdlStep::Drop(relation) | DdlStep::Rename(relation, _) => {
                relation.is_temporary()
            }
        }
    }
}

impl Catalog {
    pub fn flavor(&self) -> Flavor {
        self.flavor
    }

    /// Changes when the server reloads its configuration, which may change a session's search path.
    pub fn configured_at(&self) -> &str {
        &self.configured_at
    }

    /// The catalog as it will be once `earlier` has succeeded. `None` if it is sure to stay as it is.
    ///
    /// A rollback may undo the change. Statements that follow a rollback must not be checked until
    /// the catalog has been read from the backend again.
    pub fn after(&self, earlier: &Analysis) -> Option<Self> {
        let discard;
        let changes = match &earlier.effect {
            Effect::Ddl(changes) => changes.as_slice(),
            Effect::DiscardAll if self.has_temporary() => {
                discard = [CatalogChange(DdlStep::DropSchema(TEMPORARY.into()))];
                &discard
            }
            _ => return None,
        };
        let mut next = self.clone();
        changes.iter().for_each(|change| next.apply(&change.0));
        Some(next)
    }

    /// Whether it knows a temporary table.
    pub fn has_temporary(&self) -> bool {
        self.schema(TEMPORARY)
            .is_some_and(|schema| !schema.relations.is_empty())
    }

    /// This catalog with the temporary tables that `session` has.
    #[must_use]
    pub fn with_temporary(&self, session: &Self) -> Self {
        let mut both = self.clone();
        let own = session.schemas.get_key_value(TEMPORARY);
        Arc::make_mut(&mut both.schemas)
            .extend(own.map(|(name, schema)| (name.clone(), schema.clone())));
        both
    }

    pub(in crate::dialect) fn schema(&self, name: &str) -> Option<&Schema> {
        self.schemas.get(name).map(|schema| &**schema)
    }

    pub(in crate::dialect) fn entry(&self, name: &str) -> Option<(&str, &Schema)> {
        self.schemas
            .get_key_value(name)
            .map(|(name, schema)| (name.as_str(), &**schema))
    }

    /// Every schema, sorted by name.
    pub(in crate::dialect) fn entries(&self) -> impl Iterator<Item = (&str, &Schema)> {
        self.schemas
            .iter()
            .map(|(name, schema)| (name.as_str(), &**schema))
    }

    pub(in crate::dialect) fn relation(&self, schema: &str, name: &str) -> Option<&Arc<Relation>> {
        self.schema(schema)?.relations.get(name)
    }

    /// The type with this OID, or the element of the array type with it. `None` for the server's
    /// own.
    pub(in crate::dialect) fn type_by_oid(&self, oid: u32) -> Option<&CatalogType> {
        self.types.get(&oid)
    }

    /// The partitions and inheriting tables of `parent`, at any depth.
    pub(in crate::dialect) fn descendants<'a>(
        &'a self,
        parent: &'a Relation,
    ) -> impl Iterator<Item = &'a Arc<Relation>> {
        let schemas = self.schemas.values().filter(|_| parent.has_children);
        schemas
            .flat_map(|schema| schema.relations.values())
            .filter(|relation| relation.ancestors.iter().any(|own| parent.is(own)))
    }

    fn apply(&mut self, step: &DdlStep) {
        match step {
            DdlStep::CreateSchema(name) => {
                let is_new = self.schema(name).is_none();
                self.schema_mut(name).usable |= is_new;
            }
            DdlStep::DropSchema(name) => drop(Arc::make_mut(&mut self.schemas).remove(name)),
            DdlStep::Enumeration {
                schema,
                name,
                exists,
            } => {
                let types = &mut self.schema_mut(schema).types;
                types.remove(name);
                types.extend(exists.then(|| (name.clone(), TypeKind::Enumeration)));
            }
            DdlStep::Put(relation) => {
                let old = self.relation(&relation.schema, &relation.name);
                if old.is_some_and(|old| old.columns != relation.columns) {
                    self.unsettle_dependants(relation);
                }
                let relations = &mut self.schema_mut(&relation.schema).relations;
                relations.insert(relation.name.clone(), relation.clone());
            }
            DdlStep::Drop(relation) => {
                self.unsettle_dependants(relation);
                self.schema_mut(&relation.schema)
                    .relations
                    .remove(&relation.name);
            }
            DdlStep::Rename(old, name) => {
                self.change_dependants(old, |dependant| {
                    dependant
                        .owner
                        .iter_mut()
                        .for_each(|owner| owner.clone_from(name));
                    let ancestors = dependant.ancestors.iter_mut();
                    for (_, table) in ancestors.filter(|own| old.is(own)) {
                        table.clone_from(name);
                    }
                });
                let new = Relation {
                    name: name.clone(),
                    ..Relation::clone(old)
                };
                let relations = &mut self.schema_mut(&old.schema).relations;
                relations.remove(&old.name);
                relations.insert(name.clone(), new.into());
            }
        }
    }

    fn schema_mut(&mut self, name: &str) -> &mut Schema {
        Arc::make_mut(
            Arc::make_mut(&mut self.schemas)
                .entry(name.into())
                .or_default(),
        )
    }

    /// When a table loses or gains a column, so do its heirs, and its sequences may go.
    fn unsettle_dependants(&mut self, table: &Relation) {
        self.change_dependants(table, |dependant| dependant.kind = RelationKind::Unsettled);
    }

    /// Changes the heirs of `table`, and the sequences that it owns.
    fn change_dependants(&mut self, table: &Relation, change: impl Fn(&mut Relation)) {
        let neighbours = self.schema(&table.schema).into_iter();
        let sequences = neighbours
            .flat_map(|schema| schema.relations.values())
            .filter(|sequence| sequence.owner.as_ref() == Some(&table.name));
        let dependants: Vec<_> = self.descendants(table).chain(sequences).cloned().collect();
        for mut dependant in dependants {
            change(Arc::make_mut(&mut dependant));
            let relations = &mut self.schema_mut(&dependant.schema).relations;
            relations.insert(dependant.name.clone(), dependant);
        }
    }
}

impl Relation {
    pub fn is_temporary(&self) -> bool {
        self.schema == TEMPORARY
    }

    fn is(&self, (schema, name): &(String, String)) -> bool {
        *schema == self.schema && *name == self.name
    }

    /// Follows `RENAME COLUMN`. The keys are forgotten, which can only add to a statement's needs.
    pub fn rename_column(&mut self, old: &str, new: &str) {
        let names = self
            .columns
            .iter_mut()
            .chain(&mut self.serial_columns)
            .chain(&mut self.timestamp);
        names
            .filter(|own| *own == old)
            .for_each(|own| *own = new.into());
        let own_type = self.column_types.remove(old);
        self.column_types
            .extend(own_type.map(|oid| (new.into(), oid)));
        self.forget_keys();
    }

    pub fn forget_keys(&mut self) {
        self.keys.clear();
        self.primary_key.clear();
    }

    pub fn has(&self, column: &str) -> bool {
        self.columns.iter().any(|own| own == column)
    }
}

/// A name as QuestDB compares it: each UTF-16 unit in lower case.
pub(in crate::dialect) fn fold_questdb(name: &str) -> String {
    name.chars()
        .map(|c| {
            if c.len_utf16() == 1 {
                c.to_lowercase().next().unwrap_or(c)
            } else {
                c
            }
        })
        .collect()
}
