//! The queries that read a backend's catalog, and the reading of their rows.

use std::sync::Arc;

use foldhash::HashMap;

use super::{Catalog, Flavor, Relation, RelationKind, Row, Schema, fold_questdb};
use crate::error::{Error, Result};

type Schemas = HashMap<String, Schema>;

impl Catalog {
    /// What to run, under the service account, to learn the catalog.
    pub fn queries(flavor: Flavor) -> &'static [&'static str] {
        match flavor {
            Flavor::Postgres => &[include_str!("postgres.sql")],
            Flavor::QuestDb => &[
                "SELECT table_name, designatedTimestamp, table_type, dedup FROM tables()",
                "SELECT table_name, column_name FROM information_schema.columns() ORDER BY ordinal_position",
                "SELECT DISTINCT name FROM functions()",
            ],
        }
    }

    /// Makes a catalog of the rows that each of [`Catalog::queries`] returned.
    pub fn new(flavor: Flavor, results: &[Vec<Row>]) -> Result<Self> {
        let mut catalog = Self {
            flavor,
            account: String::new(),
            database: String::new(),
            utf8: true,
            schemas: Arc::default(),
        };
        let mut schemas = Schemas::default();
        match (flavor, results) {
            (Flavor::Postgres, [rows]) => {
                rows.iter().try_for_each(|row| catalog.postgres_row(row, &mut schemas))?
            }
            (Flavor::QuestDb, [tables, columns, functions]) => {
                schemas.insert("public".into(), questdb(tables, columns, functions)?);
            }
            _ => return Err(unreadable("the number of results")),
        }
        catalog.schemas =
            Arc::new(schemas.into_iter().map(|(name, schema)| (name, Arc::new(schema))).collect());
        Ok(catalog)
    }

    fn postgres_row(&mut self, row: &Row, schemas: &mut Schemas) -> Result<()> {
        let [Some(what), Some(schema_name), Some(name), kind, more] = row.as_slice() else {
            return Err(unreadable("a row"));
        };
        let kind = kind.as_deref().unwrap_or_default();
        if what == "session" {
            (self.account, self.database, self.utf8) = (schema_name.clone(), name.clone(), kind == "UTF8");
            return Ok(());
        }
        let schema = schemas.entry(schema_name.clone()).or_default();
        match what.as_str() {
            "schema" => schema.usable = kind == "usable",
            "relation" => {
                let (columns, keys, has_children, ancestors) =
                    serde_json::from_str(more.as_deref().unwrap_or_default())
                        .map_err(|_| unreadable(name))?;
                let kind = match kind {
                    "table" => RelationKind::Table,
                    "view" => RelationKind::View,
                    _ => RelationKind::System,
                };
                let named =
                    Relation { schema: schema_name.clone(), name: name.clone(), ..Relation::default() };
                let relation = Relation { kind, columns, keys, has_children, ancestors, ..named };
                schema.relations.insert(name.clone(), Arc::new(relation));
            }
            "function" => {
                let result =
                    more.as_deref().map(serde_json::from_str).transpose().map_err(|_| unreadable(name))?;
                let function = schema.functions.entry(name.clone()).or_default();
                function.custom |= kind != "stock";
                if let Err(at) = function.results.binary_search(&result) {
                    function.results.insert(at, result);
                }
            }
            "function of a row" => schema.functions.entry(name.clone()).or_default().takes_row = true,
            "operator" => drop(schema.operators.insert(name.clone())),
            "type" => drop(schema.types.insert(name.clone(), kind == "enum")),
            _ => return Err(unreadable(what)),
        }
        Ok(())
    }
}

fn questdb(tables: &[Row], columns: &[Row], functions: &[Row]) -> Result<Schema> {
    let mut schema = Schema { usable: true, ..Schema::default() };
    for row in tables {
        let [Some(name), timestamp, kind, dedup] = row.as_slice() else { return Err(unreadable("a table")) };
        let relation = Relation {
            schema: "public".into(),
            name: fold_questdb(name),
            kind: if kind.as_deref() == Some("T") { RelationKind::Table } else { RelationKind::View },
            timestamp: timestamp.as_deref().map(fold_questdb),
            deduplicates: !matches!(dedup.as_deref(), Some("f" | "false")),
            ..Relation::default()
        };
        schema.relations.insert(relation.name.clone(), Arc::new(relation));
    }
    for row in columns {
        let [Some(table), Some(column)] = row.as_slice() else { return Err(unreadable("a column")) };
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
    Error::internal(format!("cannot read the backend's catalog: {what} is not as expected"))
}
