//! The backend's catalog: its schemas, relations, functions, operators and types.

mod load;

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use serde::Deserialize;

use super::{Analysis, Effect, Flavor};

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
    /// A sequence, or something that belongs to an extension.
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
}

impl Catalog {
    pub fn flavor(&self) -> Flavor {
        self.flavor
    }

    /// Changes when the server reloads its configuration, which may change a session's search path.
    pub fn configured_at(&self) -> &str {
        &self.configured_at
    }

    /// The catalog as it will be once `earlier` has succeeded. `None` unless `earlier` is DDL.
    ///
    /// A rollback may undo the change. Statements that follow a rollback must not be checked until
    /// the catalog has been read from the backend again.
    pub fn after(&self, earlier: &Analysis) -> Option<Self> {
        let Effect::Ddl(changes) = &earlier.effect else {
            return None;
        };
        let mut next = self.clone();
        changes.iter().for_each(|change| next.apply(&change.0));
        Some(next)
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
            .filter(|relation| {
                relation
                    .ancestors
                    .iter()
                    .any(|(schema, name)| *schema == parent.schema && *name == parent.name)
            })
    }

    fn apply(&mut self, step: &DdlStep) {
        let schemas = Arc::make_mut(&mut self.schemas);
        let relation = match step {
            DdlStep::CreateSchema(name) => {
                schemas.entry(name.clone()).or_insert_with(|| {
                    Arc::new(Schema {
                        usable: true,
                        ..Schema::default()
                    })
                });
                return;
            }
            DdlStep::DropSchema(name) => {
                schemas.remove(name);
                return;
            }
            DdlStep::Put(relation) | DdlStep::Drop(relation) => relation,
        };
        // A change to a parent also changes its partitions and inheriting tables.
        if relation.has_children {
            for child in schemas
                .values_mut()
                .flat_map(|schema| Arc::make_mut(schema).relations.values_mut())
            {
                if !child.ancestors.is_empty() {
                    Arc::make_mut(child).kind = RelationKind::Unsettled;
                }
            }
        }
        let relations =
            &mut Arc::make_mut(schemas.entry(relation.schema.clone()).or_default()).relations;
        if matches!(step, DdlStep::Put(_)) {
            relations.insert(relation.name.clone(), relation.clone());
        } else {
            relations.remove(&relation.name);
        }
    }
}

impl Relation {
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
