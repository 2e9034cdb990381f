//! The `SELECT` and `INSERT` that PostgreSQL's tools generate, which name a device as a table:
//! `"root.ln"."wf01.wt01"`.
//!
//! Such a statement is rewritten in IoTDB's SQL and read by the parser for that, so it has the same
//! syntax tree and the same needs as if the client had written IoTDB's SQL. Names enter the new
//! text only as validated path nodes.

mod layout;
mod names;
mod select;
#[cfg(test)]
mod tests;
mod to_sql;

pub use self::layout::{Arrangement, SelectLayout};
use self::names::DeviceTable;
pub use self::names::{default_database, table_columns, table_name};
use crate::dialect::cursor::Cursor;
use crate::dialect::iotdb::Statement;
use crate::dialect::{identifier, iotdb};
use crate::error::{Error, Result, SqlState};
use crate::limits::Limits;

/// Reads a statement that was classified as one on a device table. A query comes with the way to
/// arrange its result.
pub fn parse(
    text: &str,
    search_path: &[String],
    limits: &Limits,
) -> Result<(Statement, Option<SelectLayout>)> {
    let mut cursor = Cursor::new(text);
    if cursor.eat("SELECT") {
        let (query, layout) = select::translate(cursor, search_path, limits)?;
        return Ok((query, Some(layout)));
    }
    cursor.expect_phrase("INSERT INTO")?;
    let table = DeviceTable::read(&mut cursor, search_path)?;
    if !cursor.eat("(") {
        return Err(unsupported(
            "an INSERT into a table needs a list of columns",
        ));
    }
    let mut columns = Vec::new();
    while columns.is_empty() || cursor.eat(",") {
        let name = identifier(cursor.take()).ok_or_else(|| unsupported("expected a column"))?;
        columns.push(names::column_to_sql(&name)?);
    }
    let respelt = format!(
        "INSERT INTO {}({} {}",
        table.device,
        columns.join(", "),
        cursor.rest()
    );
    Ok((reread(&respelt, limits)?, None))
}

/// Parses the statement that was rewritten in IoTDB's SQL.
fn reread(respelt: &str, limits: &Limits) -> Result<Statement> {
    iotdb::parse(respelt, limits).map_err(|mut error| {
        // The position is in the rewritten text, which the client never saw.
        error.position = None;
        if error.state == SqlState::Syntax {
            unsupported(&error.message)
        } else {
            error
        }
    })
}

fn unsupported(cause: &str) -> Error {
    Error::unsupported(format!(
        "this statement on a table cannot be put in IoTDB's SQL: {cause}"
    ))
    .with_hint("A table takes INSERT … VALUES, and SELECT with WHERE, ORDER BY, LIMIT and OFFSET.")
}
