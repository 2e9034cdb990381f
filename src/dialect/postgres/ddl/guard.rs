//! The checks that the server makes around a statement, as PL/pgSQL. See [`Guard`].

use crate::dialect::keywords::{literal, quoted};
use crate::dialect::postgres::qualify::name_constant;
use crate::dialect::relational::AllowSettings;
use crate::dialect::relational::allow::FUNCTIONS;
use crate::dialect::relational::catalog::{Relation, TEMPORARY};
use crate::dialect::relational::pin::Guard;

/// Something that a statement drops or empties.
pub(super) struct Doomed {
    pub schema: String,
    /// The table that it is, or is part of. Its heirs go the same way.
    table: Option<String>,
    /// A query for the class, OID and part of each object that goes. It may read `family`.
    objects: String,
    is_truncated: bool,
}

pub(super) fn relation(relation: &Relation) -> Doomed {
    part_of(
        relation,
        "SELECT 'pg_class'::regclass::oid, id, 0 FROM family".into(),
    )
}

pub(super) fn rows(table: &Relation) -> Doomed {
    Doomed {
        is_truncated: true,
        ..relation(table)
    }
}

pub(super) fn column(table: &Relation, name: &str) -> Doomed {
    let objects = format!(
        "SELECT 'pg_class'::regclass::oid, id, attnum::int FROM family JOIN pg_attribute ON attrelid = id WHERE attname = {}",
        literal(name)
    );
    part_of(table, objects)
}

pub(super) fn constraint(table: &Relation, name: &str) -> Doomed {
    let objects = format!(
        "SELECT c.tableoid, c.oid, 0 FROM family JOIN pg_constraint c ON conrelid = id WHERE conname = {}",
        literal(name)
    );
    part_of(table, objects)
}

pub(super) fn enumeration(place: &Relation) -> Doomed {
    alone(
        &place.schema,
        "pg_type",
        &format!("to_regtype({})", name_constant(place)),
    )
}

pub(super) fn schema(name: &str) -> Doomed {
    alone(name, "pg_namespace", "home")
}

/// For `CASCADE`: only tables, views, indexes, sequences, types and their parts may go along, and
/// only those of the schema `home`.
pub(super) fn cascade(tag: &'static str, home: &str, doomed: &[Doomed]) -> Guard {
    guard(
        tag,
        home,
        &dependants(doomed),
        include_str!("guard/cascade-after.sql"),
    )
}

/// For `RENAME VALUE`, which changes every value of the type: nothing outside its schema may use
/// it. It locks none of that, so no check after it could make up for an old snapshot.
pub(super) fn values(enumeration: &Relation) -> Guard {
    let users = dependants(&[self::enumeration(enumeration)]);
    let before = format!("{}{users}", include_str!("guard/fresh-snapshot.sql"));
    guard("ALTER TYPE", &enumeration.schema, &before, "")
}

/// Checks all that depends on the `doomed`.
fn dependants(doomed: &[Doomed]) -> String {
    let tables: Vec<_> = doomed
        .iter()
        .filter_map(|own| own.table.as_deref())
        .collect();
    let mut objects: Vec<_> = doomed.iter().map(|own| own.objects.as_str()).collect();
    objects.dedup();
    format!(
        "roots := ARRAY[{}]::oid[]; truncates := {};\n{}{}{}",
        tables.join(", "),
        doomed.iter().any(|own| own.is_truncated),
        include_str!("guard/cascade-family.sql"),
        objects.join(" UNION "),
        include_str!("guard/cascade-before.sql"),
    )
}

/// For `LIKE`: the expressions of the new `table` may call only allowed functions, and use a
/// sequence only if it `shares_sequences`, and only one of its own schema.
pub(super) fn copied_expressions(
    table: &Relation,
    shares_sequences: bool,
    settings: &AllowSettings,
) -> Guard {
    let array = |names: Vec<&str>| {
        let names: Vec<_> = names.into_iter().map(literal).collect();
        format!("ARRAY[{}]::text[]", names.join(","))
    };
    let after = format!(
        "subject := nullif({}, subject); shares_sequences := {shares_sequences}; built_in := {}; configured := {};\n{}",
        oid_of(table),
        array(FUNCTIONS.sorted()),
        array(settings.functions.iter().map(String::as_str).collect()),
        include_str!("guard/like-after.sql"),
    );
    // With `IF NOT EXISTS`, a table that is there already is not the statement's work.
    guard(
        "CREATE TABLE",
        &table.schema,
        &format!("subject := {};", oid_of(table)),
        &after,
    )
}

/// For `REFRESH`: the sources of the `view` have to be in its schema.
pub(super) fn sources(view: &Relation) -> Guard {
    let check = format!(
        "subject := {};\n{}",
        oid_of(view),
        include_str!("guard/sources.sql")
    );
    guard("REFRESH MATERIALIZED VIEW", &view.schema, &check, &check)
}

/// Each index has to be of its table. One without a table must not exist.
pub(super) fn index_tables<'r>(
    tag: &'static str,
    indexes: impl Iterator<Item = (&'r Relation, Option<&'r Relation>)>,
) -> Guard {
    let mut before = String::new();
    for (index, table) in indexes {
        let table = table.map_or_else(|| "NULL".into(), oid_of);
        before += &format!(
            "subject := {table}; index_name := {};\n",
            name_constant(index)
        );
        before += include_str!("guard/index.sql");
    }
    guard(tag, TEMPORARY, &before, "")
}

/// Each check sets `refused` to what the statement may not reach. They run under a search path that
/// only the server controls, and the statement under the session's own.
fn guard(tag: &'static str, home: &str, before: &str, after: &str) -> Guard {
    let home = match home {
        TEMPORARY => "pg_my_temp_schema()".into(),
        _ => format!("to_regnamespace({})", literal(&quoted(home))),
    };
    let check = |body: &str| {
        format!(
            "PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);\n\
             home := {home};\n{body}\n{}",
            include_str!("guard/verdict.sql")
        )
    };
    Guard {
        tag,
        before: format!(
            "{}BEGIN\n{}EXECUTE",
            include_str!("guard/variables.sql"),
            check(before)
        ),
        after: format!(";\n{}END", check(after)),
    }
}

fn part_of(table: &Relation, objects: String) -> Doomed {
    Doomed {
        schema: table.schema.clone(),
        table: Some(oid_of(table)),
        objects,
        is_truncated: false,
    }
}

fn alone(schema: &str, class: &str, oid: &str) -> Doomed {
    Doomed {
        schema: schema.into(),
        table: None,
        objects: format!("SELECT '{class}'::regclass::oid, {oid}::oid, 0"),
        is_truncated: false,
    }
}

/// An expression for a relation's OID, which is null if there is no such relation.
fn oid_of(relation: &Relation) -> String {
    format!("to_regclass({})::oid", name_constant(relation))
}
