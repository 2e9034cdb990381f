//! The queries that read a backend's catalog, and the reading of their rows.

use std::sync::Arc;

use foldhash::HashMap;

use super::{
    Catalog, CatalogType, Flavor, Relation, RelationKind, Schema, TextRow, TypeKind, fold_questdb,
};
use crate::error::{Error, Result};

type SchemasByName = HashMap<String, Schema>;

impl Catalog {
    /// What a session on PostgreSQL runs to learn only its temporary tables. With `space` inlined,
    /// the planner expects few rows, and does not spend ten times as long on JIT compilation.
    pub const TEMPORARY_QUERY: &str = concat!(
        "WITH RECURSIVE space (oid, name) AS NOT MATERIALIZED (
            SELECT pg_catalog.pg_my_temp_schema(), 'pg_temp'::pg_catalog.text
        ),\n",
        include_str!("relations.sql")
    );

    /// What to run, under the service account, to learn the catalog.
    pub fn queries(flavor: Flavor) -> &'static [&'static str] {
        match flavor {
            Flavor::Postgres => &[concat!(
                "WITH RECURSIVE space AS (
                    SELECT oid, nspname::pg_catalog.text AS name FROM pg_catalog.pg_namespace
                    WHERE nspname !~ '^pg_(toast|temp_)'
                    UNION ALL SELECT pg_catalog.pg_my_temp_schema(), 'pg_temp'
                    WHERE pg_catalog.pg_my_temp_schema() <> 0
                ),\n",
                include_str!("relations.sql"),
                include_str!("postgres.sql")
            )],
            Flavor::QuestDb => &[
                "SELECT table_name, designatedTimestamp, table_type, dedup FROM tables()",
                "SELECT table_name, column_name FROM information_schema.columns() ORDER BY ordinal_position",
                "SELECT DISTINCT name FROM functions()",
            ],
        }
    }

    /// Makes a catalog of the rows that each of [`Catalog::queries`] returned.
    pub fn new(flavor: Flavor, results: &[Vec<TextRow>]) -> Result<Self> {
        let mut catalog = Self {
            flavor,
            account: String::new(),
            database: String::new(),
            utf8: true,
            configured_at: String::new(),
            schemas: Arc::default(),
            types: Arc::default(),
        };
        let mut schemas = SchemasByName::default();
        match (flavor, results) {
            (Flavor::Postgres, [rows]) => rows
                .iter()
                .try_for_each(|row| catalog.postgres_row(row, &mut schemas))?,
            (Flavor::QuestDb, [tables, columns, functions]) => {
                schemas.insert("public".into(), questdb(tables, columns, functions)?);
            }
            _ => return Err(unreadable("the number of results")),
        }
        catalog.schemas = Arc::new(
            schemas
                .into_iter()
                .map(|(name, schema)| (name, Arc::new(schema)))
                .collect(),
        );
        Ok(catalog)
    }

    fn postgres_row(&mut self, row: &TextRow, schemas: &mut SchemasByName) -> Result<()> {
        let [Some(what), Some(schema_name), Some(name), kind, more] = row.as_slice() else {
            return Err(unreadable("a row"));
        };
        let kind = kind.as_deref().unwrap_or_default();
        if what == "session" {
            self.account = schema_name.clone();
            self.database = name.clone();
            self.utf8 = kind == "UTF8";
            self.configured_at = more.clone().unwrap_or_default();
            return Ok(());
        }
        let schema = schemas.entry(schema_name.clone()).or_default();
        match what.as_str() {
            "schema" => schema.usable = kind == "usable",
            "relation" => {
                let particulars: Relation =
                    serde_json::from_str(more.as_deref().unwrap_or_default())
                        .map_err(|_| unreadable(name))?;
                let kind = match kind {
                    "table" => RelationKind::Table,
                    "view" => RelationKind::View,
                    "sequence" => RelationKind::Sequence,
                    _ => RelationKind::System,
                };
                let relation = Relation {
                    schema: schema_name.clone(),
                    name: name.clone(),
                    kind,
                    ..particulars
                };
                self.add_type(&relation.row_types, schema_name, name, TypeKind::Row);
                schema.relations.insert(name.clone(), Arc::new(relation));
            }
            "function" => {
                let result = more
                    .as_deref()
                    .map(serde_json::from_str)
                    .transpose()
                    .map_err(|_| unreadable(name))?;
                let function = schema.functions.entry(name.clone()).or_default();
                function.custom |= kind.is_empty();
                function.is_operator =
                    kind == "operator" && (function.is_operator || function.results.is_empty());
                if let Err(at) = function.results.binary_search(&result) {
                    function.results.insert(at, result);
                }
            }
            "function of a row" => {
                schema.functions.entry(name.clone()).or_default().takes_row = true
            }
            "aggregate of rows" => {
                schema
                    .functions
                    .entry(name.clone())
                    .or_default()
                    .aggregates_rows = true
            }
            "operator" => drop(schema.operators.insert(name.clone())),
            "operator class" => drop(schema.operator_classes.insert(name.clone())),
            "type" => {
                let oids: Vec<u32> = serde_json::from_str(more.as_deref().unwrap_or_default())
                    .map_err(|_| unreadable(name))?;
                let kind = match kind {
                    "e" => TypeKind::Enumeration,
                    "b" => TypeKind::Base,
                    "c" => TypeKind::Row,
                    _ => TypeKind::Other,
                };
                schema.types.insert(name.clone(), kind);
                self.add_type(&oids, schema_name, name, kind);
            }
            _ => return Err(unreadable(what)),
        }
        Ok(())
    }

    /// `oids` are those of the type and of its array type.
    fn add_type(&mut self, oids: &[u32], schema: &str, name: &str, kind: TypeKind) {
        let Some(&oid) = oids.first() else { return };
        let known = CatalogType {
            oid,
            schema: schema.into(),
            name: name.into(),
            kind,
        };
        Arc::make_mut(&mut self.types).extend(oids.iter().map(|oid| (*oid, known.clone())));
    }
}

fn questdb(tables: &[TextRow], columns: &[TextRow], functions: &[TextRow]) -> Result<Schema> {
    let mut schema = Schema {
        usable: true,
        ..Schema::default()
    };
    for row in tables {
        let [Some(name), timestamp, kind, dedup] = row.as_slice() else {
            return Err(unreadable("a table"));
        };
        let relation = Relation {
            schema: "public".into(),
            name: fold_questdb(name),
            kind: if kind.as_deref() == Some("T") {
                RelationKind::Table
            } else {
                RelationKind::View
            },
            timestamp: timestamp.as_deref().map(fold_questdb),
            deduplicates: !matches!(dedup.as_deref(), Some("f" | "false")),
            ..Relation::default()
        };
        schema
            .relations
            .insert(relation.name.clone(), Arc::new(relation));
    }
    for row in columns {
        let [Some(table), Some(column)] = row.as_slice() else {
            return Err(unreadable("a column"));
        };
        if let Some(relation) = schema.relations.get_mut(&fold_questdb(table)) {
            Arc::make_mut(relation).columns.push(fold_questdb(column));
        }
    }
    for name in functions.iter().flatten().flatten() {
        schema.functions.entry(fold_questdb(name)).or_default();
    }
    Ok(schema)
}

fn unreadable(what: &str) -> Error {
    Error::internal(format!(
        "cannot read the backend's catalog: {what} is not as expected"
    ))
}
