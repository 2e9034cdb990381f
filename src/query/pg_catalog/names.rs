//! PostgreSQL's names for tables, schemas and types, and the conversion between a name and its OID.

use super::datum::{Datum, DatumType};
use super::oids::CATALOG_OID;
use super::relations::SystemRelation;
use super::snapshot::{EvalResult, UserSnapshot};
use crate::dialect::keywords::quote_ident;
use crate::protocol::types::PgType;

/// The identifiers between the `separator`s of `text`, without their quotes; bare ones in lower
/// case.
pub fn identifiers(text: &str, separator: char) -> Vec<String> {
    let mut quoted = false;
    let parts = text.split(|c| {
        quoted ^= c == '"';
        c == separator && !quoted
    });
    let read = |part: &str| match part
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'))
    {
        Some(inside) => inside.replace("\"\"", "\""),
        None => part.to_ascii_lowercase(),
    };
    parts
        .map(str::trim)
        .filter(|part| !part.is_empty())
        .map(read)
        .collect()
}

/// A type's name in SQL.
pub fn type_spelling(pg_type: PgType) -> &'static str {
    match pg_type {
        PgType::Bool => "boolean",
        PgType::Int2 => "smallint",
        PgType::Int4 => "integer",
        PgType::Int8 => "bigint",
        PgType::Float4 => "real",
        PgType::Float8 => "double precision",
        PgType::Bpchar => "character",
        PgType::Varchar => "character varying",
        PgType::Timestamp => "timestamp without time zone",
        PgType::Timestamptz => "timestamp with time zone",
        other => other.name(),
    }
}

/// The OID of the table, schema or type of this name, or null.
pub fn oid_of(kind: DatumType, name: &str, snapshot: &UserSnapshot) -> EvalResult<Datum> {
    let parts = identifiers(name, '.');
    let (schema, name) = match parts.as_slice() {
        [name] => (None, name),
        [schema, name] => (Some(schema.as_str()), name),
        _ => return Ok(Datum::Null),
    };
    let built_in = schema.is_none_or(|schema| schema == "pg_catalog");
    Ok(match kind {
        DatumType::RegType => {
            let named =
                |pg_type: &&PgType| pg_type.name() == name || type_spelling(**pg_type) == name;
            PgType::ALL
                .iter()
                .find(named)
                .filter(|_| built_in)
                .map(|pg_type| pg_type.oid())
                .into()
        }
        DatumType::RegNamespace if schema.is_some() => Datum::Null,
        DatumType::RegNamespace if name == "pg_catalog" => CATALOG_OID.into(),
        DatumType::RegNamespace => snapshot
            .schemas()?
            .iter()
            .find(|(_, own)| ***own == **name)
            .map(|(oid, _)| *oid)
            .into(),
        _ if built_in && let Some(relation) = SystemRelation::named(name) => relation.oid.into(),
        _ => {
            let tables = snapshot.tables(Some(name))?.into_iter();
            let found = tables.filter(|table| {
                schema.map_or_else(
                    || snapshot.is_visible(table),
                    |schema| *table.schema == *schema,
                )
            });
            let path = &snapshot.facts.search_path;
            let first = found.min_by_key(|table| path.iter().position(|own| *own == *table.schema));
            first.map(|table| table.oid).into()
        }
    })
}

/// The name of the table, schema or type with this OID, if there is one.
pub fn name_of(kind: DatumType, oid: i64, snapshot: &UserSnapshot) -> EvalResult<Option<String>> {
    Ok(match kind {
        DatumType::RegType => oid
            .try_into()
            .ok()
            .and_then(PgType::from_oid)
            .map(|found| type_spelling(found).into()),
        DatumType::RegNamespace => snapshot.schema(oid)?.map(|name| quote_ident(name)),
        _ if let Some(relation) = SystemRelation::with_oid(oid) => Some(relation.name.into()),
        _ => snapshot.table(oid)?.map(|table| {
            format!(
                "{}.{}",
                quote_ident(&table.schema),
                quote_ident(&table.name)
            )
        }),
    })
}
