//! `INSERT INTO table`. Its values are read as in IoTDB's SQL, so it has the same syntax tree and
//! the same needs as if the client had written that. Names enter the new text only as validated
//! path nodes.

use super::names::{column_to_sql, read_device};
use crate::dialect::cursor::Cursor;
use crate::dialect::{identifier, iotdb};
use crate::error::{Error, Result, SqlState};
use crate::limits::Limits;

/// `cursor` stands after `INSERT INTO`.
pub fn read(
    mut cursor: Cursor<'_>,
    search_path: &[String],
    limits: &Limits,
) -> Result<iotdb::Statement> {
    let device = read_device(&mut cursor, search_path)?;
    if !cursor.eat("(") {
        return Err(unsupported("it needs a list of columns"));
    }
    let mut columns = Vec::new();
    while columns.is_empty() || cursor.eat(",") {
        let name = identifier(cursor.take()).ok_or_else(|| unsupported("expected a column"))?;
        columns.push(column_to_sql(&name)?);
    }
    let respelt = format!(
        "INSERT INTO {device}({} {}",
        columns.join(", "),
        cursor.rest()
    );
    iotdb::parse(&respelt, limits).map_err(|mut error| {
        // The position is in the new text, which the client never saw.
        error.position = None;
        match error.state {
            SqlState::Syntax => unsupported(&error.message),
            _ => error,
        }
    })
}

fn unsupported(cause: &str) -> Error {
    Error::unsupported(format!("this INSERT cannot be put in IoTDB's SQL: {cause}")).with_hint(
        "Write INSERT INTO table (time, column, …) VALUES (…), with constants as values.",
    )
}
