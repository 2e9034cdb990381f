//! The names of schemas, tables and columns, and the paths that they stand for.

use std::borrow::Cow;

use crate::dialect::cursor::Cursor;
use crate::dialect::lexer::{Kind, Token};
use crate::error::{Error, Result, SqlState};
use crate::path::{Name, Pattern};

/// A device, and what a statement calls it.
pub(super) struct Table {
    pub device: Pattern,
    /// The parts of its name as they were written, or else its alias.
    pub called: Vec<String>,
}

/// The path of `device` below `database`. A database that has series of its own is its own table's name.
pub fn table_name(database: &Pattern, device: &Pattern) -> String {
    let mut nodes: Vec<_> =
        device.nodes().iter().skip(database.nodes().len()).map(ToString::to_string).collect();
    match nodes.first_mut() {
        None => return device.to_string(),
        // Bare, it would start a full path.
        Some(first) if first == "root" => *first = "`root`".into(),
        Some(_) => {}
    }
    nodes.join(".")
}

/// A measurement's name, in back quotes only if it would otherwise be taken for another column.
pub fn column_name(name: &Name) -> String {
    match measurement(&name.text()) {
        Ok(Some(read)) if read == *name => name.text().into(),
        _ => quoted(name),
    }
}

/// The measurement that a column stands for; `None` for the time.
pub(super) fn measurement(column: &str) -> Result<Option<Name>> {
    Ok((column != "time").then(|| Name::parse(column).or_else(|_| Name::new(column))).transpose()?)
}

/// A column in IoTDB's SQL, where it cannot be taken for a keyword.
pub(super) fn spelling(column: &str) -> Result<String> {
    Ok(match measurement(column)? {
        None => "time".into(),
        // `1d` is another node in back quotes.
        Some(name) if Name::new(&name.text())? != name => name.to_string(),
        Some(name) => quoted(&name),
    })
}

/// The name that a token spells. Case is kept, as in a path, except that a bare `TIME` is the time.
pub(super) fn identifier(token: Token<'_>) -> Option<Cow<'_, str>> {
    match token.kind {
        Kind::DoubleQuoted => token.content(),
        Kind::Word if token.is("time") => Some("time".into()),
        Kind::Word if !token.text.starts_with(|c: char| c.is_ascii_digit()) => Some(token.text.into()),
        _ => None,
    }
}

impl Table {
    /// Reads `[[catalog.]schema.]table`. `None` if it is a path, a part of PostgreSQL's catalog, or no name.
    pub fn read(cursor: &mut Cursor<'_>, search_path: &[String]) -> Result<Option<Self>> {
        if cursor.is_root() {
            return Ok(None);
        }
        let (start, mut called, mut has_quotes) = (*cursor, Vec::<String>::new(), false);
        while called.is_empty() || called.len() < 3 && cursor.eat(".") {
            has_quotes |= cursor.token.kind == Kind::DoubleQuoted;
            let Some(part) = identifier(cursor.take()) else { return Ok(None) };
            called.push(part.into());
        }
        let is_path = |name: &&String| name.starts_with("root.");
        let is_catalog = |name: &String| {
            name.to_ascii_lowercase().starts_with("pg_") || name.eq_ignore_ascii_case("information_schema")
        };
        let path = match (called.as_slice(), search_path.iter().find(is_path)) {
            ([.., schema, table], _) if is_path(&schema) && table == schema => Some(table.clone()),
            ([.., schema, table], _) if is_path(&schema) => Some(format!("{schema}.{table}")),
            ([table], _) if is_path(&table) => Some(table.clone()),
            ([.., name, _] | [name], _) if is_catalog(name) => return Ok(None),
            ([table], Some(schema)) => Some(format!("{schema}.{table}")),
            _ if has_quotes => None,
            _ => return Ok(None),
        };
        let device = path.and_then(|path| path.parse::<Pattern>().ok()).filter(|path| !path.has_wildcard());
        let device = device.ok_or_else(|| {
            let message = format!("relation {} does not exist", cursor.taken_since(start.token.start));
            let hint = r#"A schema is a database and a table is a device in it: "root.ln"."wf01.wt01"."#;
            start.locate(Error::new(SqlState::UnknownTable, message).with_hint(hint))
        })?;
        Ok(Some(Self { device, called }))
    }
}

fn quoted(name: &Name) -> String {
    if name.is_quoted() { name.to_string() } else { format!("`{name}`") }
}
