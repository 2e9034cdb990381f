//! PostgreSQL's SQL on devices that are named as tables: `"root.ln"."wf01.wt01"`.
//!
//! A query is `read` into sqlparser's tree. Each time it runs, `prepare` has `bind` resolve its
//! names against the `schema` that the user may see, which gives a `plan` and the needs. Then
//! `pushdown` builds the part that IoTDB's SQL can say exactly, `reader` runs that, and `steps`
//! does the rest. A plan with more than one `SELECT` of one table goes to `analytics`.

#[cfg(feature = "analytics")]
mod analytics;
mod bind;
mod ddl;
mod insert;
mod names;
mod plan;
mod prepare;
mod pushdown;
mod read;
mod reader;
mod result;
mod schema;
mod steps;
#[cfg(test)]
mod tests;

pub use self::bind::QueryParameter;
pub use self::ddl::{TableChange, TableCommand};
pub use self::names::{default_database, table_columns, table_name};
pub use self::prepare::PreparedQuery;
pub use self::read::TableQuery;
pub use self::reader::TableReader;
use crate::dialect::cursor::Cursor;
use crate::dialect::iotdb;
use crate::error::Result;
use crate::limits::Limits;

pub enum TableStatement {
    Query(Box<TableQuery>),
    /// The same in IoTDB's SQL.
    Insert(iotdb::Statement),
    Command(TableCommand),
}

/// Reads a statement that was classified as one on a device table.
pub fn parse(text: &str, search_path: &[String], limits: &Limits) -> Result<TableStatement> {
    let mut cursor = Cursor::new(text);
    if cursor.eat_phrase("INSERT INTO") {
        insert::read(cursor, search_path, limits).map(TableStatement::Insert)
    } else if cursor.token.is_any(&["CREATE", "DROP"]) {
        ddl::read(cursor, search_path, limits).map(TableStatement::Command)
    } else {
        TableQuery::read(text, search_path, limits).map(|query| TableStatement::Query(query.into()))
    }
}
