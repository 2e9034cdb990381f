//! The rows of each relation: its stored columns, in the order of `relations.txt`.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::datum::Datum;
use super::names::type_spelling;
use super::relations::SystemRelation;
use super::snapshot::{CatalogRole, EvalResult, ROOT_OID, UserSnapshot};
use crate::dialect::keywords::quoted_words;
use crate::protocol::types::PgType;

pub type DatumRow = Arc<[Datum]>;

/// The relations that have any rows.
const FILLED: &str = "pg_namespace pg_class pg_attribute pg_type pg_database pg_tablespace pg_roles pg_user \
    pg_auth_members pg_settings pg_tables pg_get_keywords() information_schema.schemata \
    information_schema.tables information_schema.columns";

macro_rules! row {
    ($($value:expr),*) => { DatumRow::from([$(Datum::from($value)),*]) };
}

pub fn is_always_empty(relation: &SystemRelation) -> bool {
    !FILLED.split(' ').any(|name| name == relation.name)
}

pub fn rows(relation: &SystemRelation, snapshot: &UserSnapshot) -> EvalResult<Vec<DatumRow>> {
    let database = || snapshot.facts.database.as_str();
    let tables = || snapshot.tables().map(|tables| tables.iter());
    Ok(match relation.name {
        "pg_namespace" => snapshot
            .schemas()?
            .iter()
            .map(|(oid, name)| row![*oid, &**name])
            .collect(),
        "pg_class" => tables()?
            .map(|(oid, table)| row![*oid, &*table.name, table.schema_oid])
            .collect(),
        "pg_attribute" => attributes(snapshot, None)?,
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
                let attributes = role.attributes.as_ref();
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
            .filter(|role| role.attributes.is_some()))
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
        "pg_settings" => (snapshot.facts.settings.iter())
            .map(|(name, value, settable)| {
                row![*name, &**value, if *settable { "user" } else { "internal" }]
            })
            .collect(),
        "pg_tables" => tables()?
            .map(|(_, table)| row![&*table.schema, &*table.name])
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
            .map(|(_, table)| row![database(), &*table.schema, &*table.name])
            .collect(),
        "information_schema.columns" => standard_columns(snapshot)?,
        _ => Vec::new(),
    })
}

/// The rows of `pg_attribute` for the table with this OID, or for all.
pub fn attributes(snapshot: &UserSnapshot, only: Option<i64>) -> EvalResult<Vec<DatumRow>> {
    let rows = snapshot
        .described(only)?
        .into_iter()
        .flat_map(|(oid, table)| {
            table
                .columns
                .iter()
                .flatten()
                .zip(1_i64..)
                .map(move |((name, pg_type), number)| {
                    row![
                        oid,
                        &**name,
                        pg_type.oid(),
                        i64::from(pg_type.size()),
                        number,
                        number == 1
                    ]
                })
        });
    Ok(rows.collect())
}

fn standard_columns(snapshot: &UserSnapshot) -> EvalResult<Vec<DatumRow>> {
    let database = snapshot.facts.database.as_str();
    let rows = snapshot
        .described(None)?
        .into_iter()
        .flat_map(|(_, table)| {
            table
                .columns
                .iter()
                .flatten()
                .zip(1_i64..)
                .map(move |((name, pg_type), number)| {
                    let nullable = if number == 1 { "NO" } else { "YES" };
                    let spelling = type_spelling(*pg_type);
                    row![
                        database,
                        &*table.schema,
                        &*table.name,
                        &**name,
                        number,
                        nullable,
                        spelling,
                        pg_type.name()
                    ]
                })
        });
    Ok(rows.collect())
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
    row![
        pg_type.oid(),
        pg_type.name(),
        size,
        (1..=8).contains(&size),
        category,
        ","
    ]
}

fn valid_until(role: &CatalogRole) -> Datum {
    let end = role.attributes.as_ref().map(|own| own.end);
    let text = end.filter(|end| !end.is_never()).map(|end| end.to_string());
    text.as_deref().into()
}
