//! The rows of each relation: its stored columns, in the order of `relations.txt`.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::datum::Datum;
use super::names::type_spelling;
use super::oids::ROOT_OID;
use super::relations::SystemRelation;
use super::snapshot::{CatalogRole, DeviceEntry, EvalResult, UserSnapshot};
use crate::dialect::keywords::quoted_words;
use crate::protocol::types::PgType;

pub type DatumRow = Arc<[Datum]>;

/// The relations that have any rows.
const FILLED: &str = "pg_namespace pg_class pg_attribute pg_type pg_database pg_tablespace pg_roles pg_user \
    pg_auth_members pg_settings pg_tables pg_stat_user_tables pg_get_keywords() \
    information_schema.schemata information_schema.tables information_schema.columns";

macro_rules! row {
    ($($value:expr),*) => { DatumRow::from([$(Datum::from($value)),*]) };
}

pub fn is_always_empty(relation: &SystemRelation) -> bool {
    !FILLED.split(' ').any(|name| name == relation.name)
}

/// The stored column that has the name of a table, in a relation whose rows are about tables.
pub fn table_name_column(relation: &SystemRelation) -> Option<usize> {
    match relation.name {
        "pg_class" | "pg_tables" => Some(1),
        "pg_stat_user_tables" | "information_schema.tables" | "information_schema.columns" => {
            Some(2)
        }
        _ => None,
    }
}

/// The rows whose first column is `oid`, if they can be had without listing every series.
pub fn with_oid(
    relation: &SystemRelation,
    snapshot: &UserSnapshot,
    oid: i64,
) -> EvalResult<Option<Vec<DatumRow>>> {
    Ok(Some(match relation.name {
        "pg_namespace" => Vec::from_iter(snapshot.schema(oid)?.map(|name| row![oid, &**name])),
        "pg_class" => Vec::from_iter(snapshot.table(oid)?.map(class_row)),
        "pg_attribute" => attributes(snapshot, snapshot.table(oid)?)?,
        _ => return Ok(None),
    }))
}

/// With `table_name`, the rows about other tables are left out.
pub fn rows(
    relation: &SystemRelation,
    snapshot: &UserSnapshot,
    table_name: Option<&str>,
) -> EvalResult<Vec<DatumRow>> {
    let database = || snapshot.facts.database.as_str();
    let tables = || snapshot.tables(table_name).map(Vec::into_iter);
    Ok(match relation.name {
        "pg_namespace" => snapshot
            .schemas()?
            .iter()
            .map(|(oid, name)| row![*oid, &**name])
            .collect(),
        "pg_class" => tables()?.map(class_row).collect(),
        "pg_attribute" => attributes(snapshot, snapshot.tables_with_columns(table_name)?)?,
        "pg_type" => PgType::ALL
            .iter()
            .map(|pg_type| type_row(*pg_type))
            .collect(),
        "pg_database" => vec![row![database()]],
        // A dummy value: an empty row would be taken for a `LEFT JOIN` without a match.
        "pg_tablespace" => vec![row![true]],
        "pg_roles" => (snapshot.roles()?.iter())
            .map(|role| {
                let root = role.oid == ROOT_OID;
                let attributes = role.attributes();
                let login = attributes.is_some_and(|own| own.login);
                let limit = (attributes.and_then(|own| own.connection_limit)).map_or(-1, i64::from);
                row![
                    &*role.name,
                    root,
                    root,
                    root,
                    login,
                    limit,
                    valid_until(role),
                    role.oid
                ]
            })
            .collect(),
        "pg_user" => (snapshot
            .roles()?
            .iter()
            .filter(|role| role.attributes().is_some()))
        .map(|user| {
            row![
                &*user.name,
                user.oid,
                user.oid == ROOT_OID,
                user.oid == ROOT_OID,
                valid_until(user)
            ]
        })
        .collect(),
        "pg_auth_members" => (snapshot.roles()?.iter())
            .flat_map(|user| user.member_of.iter().map(|role| row![*role, user.oid]))
            .collect(),
        "pg_settings" => (snapshot.facts.settings.all().into_iter())
            .map(|(name, value, settable)| {
                row![name, value, if settable { "user" } else { "internal" }]
            })
            .collect(),
        "pg_tables" => tables()?
            .map(|table| row![&*table.schema, &*table.name])
            .collect(),
        "pg_stat_user_tables" => tables()?
            .map(|table| row![table.oid, &*table.schema, &*table.name])
            .collect(),
        "pg_get_keywords()" => BTreeSet::from_iter(quoted_words())
            .into_iter()
            .map(|word| row![word])
            .collect(),
        "information_schema.schemata" => snapshot
            .schemas()?
            .values()
            .map(|name| row![database(), &**name])
            .collect(),
        "information_schema.tables" => tables()?
            .map(|table| row![database(), &*table.schema, &*table.name])
            .collect(),
        "information_schema.columns" => standard_columns(snapshot, table_name)?,
        _ => Vec::new(),
    })
}

fn class_row(table: &DeviceEntry) -> DatumRow {
    row![table.oid, &*table.name, table.schema_oid]
}

fn attributes<'a>(
    snapshot: &UserSnapshot,
    tables: impl IntoIterator<Item = &'a DeviceEntry>,
) -> EvalResult<Vec<DatumRow>> {
    let mut rows = Vec::new();
    for table in tables {
        for (column, number) in snapshot.columns(table)?.iter().zip(1_i64..) {
            rows.push(row![
                table.oid,
                &*column.name,
                column.pg_type.oid(),
                i64::from(column.pg_type.size()),
                number,
                number == 1
            ]);
        }
    }
    Ok(rows)
}

fn standard_columns(
    snapshot: &UserSnapshot,
    table_name: Option<&str>,
) -> EvalResult<Vec<DatumRow>> {
    let mut rows = Vec::new();
    for table in snapshot.tables_with_columns(table_name)? {
        for (column, number) in snapshot.columns(table)?.iter().zip(1_i64..) {
            rows.push(row![
                snapshot.facts.database.as_str(),
                &*table.schema,
                &*table.name,
                &*column.name,
                number,
                if number == 1 { "NO" } else { "YES" },
                type_spelling(column.pg_type),
                column.pg_type.name()
            ]);
        }
    }
    Ok(rows)
}

fn type_row(pg_type: PgType) -> DatumRow {
    let category = match pg_type {
        PgType::Bool => "B",
        PgType::Bytea => "U",
        PgType::Unknown => "X",
        PgType::Name | PgType::Text | PgType::Bpchar | PgType::Varchar => "S",
        PgType::Date | PgType::Timestamp | PgType::Timestamptz => "D",
        _ => "N",
    };
    let size = i64::from(pg_type.size());
    // ADBC tells a type by the name of its function for binary input.
    let name = pg_type.name();
    let joint = match name {
        "date" | "timestamp" | "timestamptz" | "interval" | "numeric" => "_",
        _ => "",
    };
    let function = |job| format!("{name}{joint}{job}");
    row![
        pg_type.oid(),
        name,
        size,
        (1..=8).contains(&size),
        category,
        ",",
        function("in"),
        function("out"),
        function("recv"),
        function("send")
    ]
}

fn valid_until(role: &CatalogRole) -> Datum {
    let end = role.attributes().map(|own| own.end);
    let text = end.filter(|end| !end.is_never()).map(|end| end.to_string());
    text.as_deref().into()
}
