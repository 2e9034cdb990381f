//! The names of schemas, tables and columns, and the paths that they stand for.

use std::borrow::Borrow;
use std::collections::BTreeMap;

use crate::dialect::cursor::Cursor;
use crate::dialect::device_table_name;
use crate::error::{Error, Result, SqlState};
use crate::path::{Name, Pattern};

/// The table name of `device`: its path below `database`. Series directly under a database form a
/// table with the database's own name.
pub fn table_name(database: &Pattern, device: &Pattern) -> String {
    let mut nodes: Vec<_> = device
        .nodes()
        .iter()
        .skip(database.nodes().len())
        .map(ToString::to_string)
        .collect();
    match nodes.first_mut() {
        None => return device.to_string(),
        // Unquoted, `root` would start a full path.
        Some(first) if first == "root" => *first = "`root`".into(),
        Some(_) => {}
    }
    nodes.join(".")
}

/// A measurement's name, in back quotes only if it would otherwise be taken for another column.
pub(super) fn column_name(name: &Name) -> String {
    match measurement(&name.text()) {
        Ok(Some(read)) if read == *name => name.text().into(),
        _ => quoted(name),
    }
}

/// The columns of a device's table, each with its name: `time` first, and then the measurements by
/// their column names.
///
/// The catalog, `SELECT *` and `COPY` must agree on this order, since drivers learn from one what
/// to send to another.
pub fn table_columns<N: Borrow<Name>, T>(
    time: Option<T>,
    measurements: impl IntoIterator<Item = (N, T)>,
) -> Vec<(String, T)> {
    let by_name: BTreeMap<_, _> = measurements
        .into_iter()
        .map(|(name, column)| (column_name(name.borrow()), column))
        .collect();
    time.map(|column| ("time".into(), column))
        .into_iter()
        .chain(by_name)
        .collect()
}

/// The measurement that a column stands for; `None` for the time.
pub(super) fn measurement(column: &str) -> Result<Option<Name>> {
    Ok((column != "time")
        .then(|| Name::parse(column).or_else(|_| Name::new(column)))
        .transpose()?)
}

/// Writes a column's name in IoTDB's SQL, so that it cannot be taken for a keyword.
pub(super) fn column_to_sql(column: &str) -> Result<String> {
    Ok(match measurement(column)? {
        None => "time".into(),
        // Back quotes would make a name such as `1d` a different node.
        Some(name) if Name::new(&name.text())? != name => name.to_string(),
        Some(name) => quoted(&name),
    })
}

/// The device that the parts of `[[catalog.]schema.]table` stand for.
pub(super) fn device(parts: &[String], search_path: &[String]) -> Result<Pattern> {
    let path = match (parts, default_database(search_path)) {
        ([.., schema, table], _) if is_path(schema) && table == schema => Some(table.clone()),
        ([.., schema, table], _) if is_path(schema) => Some(format!("{schema}.{table}")),
        ([table], _) if is_path(table) => Some(table.clone()),
        ([table], Some(schema)) => Some(format!("{schema}.{table}")),
        _ => None,
    };
    let device = (path.filter(|_| parts.len() <= 3))
        .and_then(|path| path.parse::<Pattern>().ok())
        .filter(|path| !path.has_wildcard());
    device.ok_or_else(|| {
        no_table(&parts.join(".")).with_hint(
            r#"A schema is a database and a table is a device in it: "root.ln"."wf01.wt01"."#,
        )
    })
}

/// Reads the name of a table.
pub(super) fn read_device(cursor: &mut Cursor<'_>, search_path: &[String]) -> Result<Pattern> {
    let start = *cursor;
    let parts = device_table_name(cursor, default_database(search_path).is_some());
    let parts = parts.ok_or_else(|| start.expected("a table"))?;
    device(&parts, search_path).map_err(|error| start.locate(error))
}

pub(super) fn no_table(name: &str) -> Error {
    let message = format!("relation \"{name}\" does not exist");
    Error::new(SqlState::UnknownTable, message)
}

/// The database in which a table without a schema is looked for: the first one of the search path.
pub fn default_database(search_path: &[String]) -> Option<&String> {
    search_path.iter().find(|schema| is_path(schema))
}

fn is_path(name: &str) -> bool {
    name.starts_with("root.")
}

fn quoted(name: &Name) -> String {
    if name.is_quoted() {
        name.to_string()
    } else {
        format!("`{name}`")
    }
}
