//! Keeps a TTL to the paths that were checked. Before 1.3.3 a TTL belongs to a database, and IoTDB
//! applies a TTL on a path below a database to the whole database.

use super::connection::Connection;
use super::resolve;
use crate::dialect::iotdb::Statement;
use crate::error::{Error, Result, SqlState};
use crate::path::{Node, Pattern};

/// The statements to send in place of `statement`, or `None` if it may be sent as it is.
pub async fn confine(
    connection: &mut Connection,
    statement: &Statement,
) -> Result<Option<Vec<Statement>>> {
    if connection.properties.release() >= [1, 3, 3] {
        return Ok(None);
    }
    Ok(Some(match statement {
        Statement::SetTtl { pattern, ttl } => {
            let each = |pattern| Statement::SetTtl { pattern, ttl: *ttl };
            databases_within(connection, pattern)
                .await?
                .into_iter()
                .map(each)
                .collect()
        }
        Statement::UnsetTtl(pattern) => databases_within(connection, pattern)
            .await?
            .into_iter()
            .map(Statement::UnsetTtl)
            .collect(),
        _ => return Ok(None),
    }))
}

/// The databases that `pattern` matches, or whose whole contents it matches. Fails if there are
/// none.
async fn databases_within(connection: &mut Connection, pattern: &Pattern) -> Result<Vec<Pattern>> {
    let mut within = Vec::new();
    for database in resolve::all_databases(connection).await? {
        if pattern.covers(&database)? || pattern.covers(&database.child(Node::Many)?)? {
            within.push(database);
        }
    }
    if within.is_empty() {
        return Err(
            Error::new(SqlState::NotFound, format!("no database matches {pattern}"))
                .with_hint("On this version of IoTDB a TTL belongs to a whole database."),
        );
    }
    Ok(within)
}
