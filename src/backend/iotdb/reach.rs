//! Keeps a statement to the paths that were checked, where IoTDB would read it more widely.
//!
//! - Before 1.3.3 a TTL belongs to a database, and a path below one stands for all of it.
//! - After 1.2 a deletion reads the last node of its path as a regular expression, even in back quotes, and
//!   erases the values of every series of the device that it matches.

use regex::Regex;

use super::connection::Connection;
use super::listing;
use super::schema;
use crate::dialect::tree::{Show, Statement};
use crate::error::{Error, Result, SqlState};
use crate::path::{Name, Node, Pattern};

/// The statements to send in place of `statement`, or `None` if it may be sent as it is.
pub async fn confine(connection: &mut Connection, statement: &Statement) -> Result<Option<Vec<Statement>>> {
    let release = connection.properties.release();
    match statement {
        Statement::SetTtl { pattern, ttl } if release < [1, 3, 3] => {
            let each = |pattern| Statement::SetTtl { pattern, ttl: *ttl };
            Ok(Some(databases_within(connection, pattern).await?.into_iter().map(each).collect()))
        }
        Statement::UnsetTtl(pattern) if release < [1, 3, 3] => Ok(Some(
            databases_within(connection, pattern).await?.into_iter().map(Statement::UnsetTtl).collect(),
        )),
        Statement::Delete { patterns, .. } | Statement::DropSeries(patterns) if release >= [1, 3, 0] => {
            for pattern in patterns {
                spare_siblings(connection, pattern, patterns).await?;
            }
            Ok(None)
        }
        _ => Ok(None),
    }
}

/// The databases that `pattern` matches, or matches all the contents of; at least one.
async fn databases_within(connection: &mut Connection, pattern: &Pattern) -> Result<Vec<Pattern>> {
    let mut all = Vec::<Pattern>::new();
    let show = Show::Databases { pattern: Pattern::all(), details: false };
    listing::show(connection, show, ["Database"], |[name]| all.extend(name.parse().ok())).await?;
    let mut within = Vec::new();
    for database in all {
        if pattern.covers(&database)? || pattern.covers(&database.child(Node::Many)?)? {
            within.push(database);
        }
    }
    if within.is_empty() {
        return Err(Error::new(SqlState::NotFound, format!("no database matches {pattern}"))
            .with_hint("On this version of IoTDB a TTL belongs to a whole database."));
    }
    Ok(within)
}

/// Refuses to delete `pattern` if the server might take a series with it that is not among `deleted`.
async fn spare_siblings(connection: &mut Connection, pattern: &Pattern, deleted: &[Pattern]) -> Result<()> {
    let Some((device, Node::Name(name))) = pattern.split_last() else { return Ok(()) };
    if !name.as_str().contains(|c| r".*+?|^$()[]{}\".contains(c)) {
        return Ok(());
    }
    let (reading, mut harmed) = (as_expression(name), false);
    schema::each_series(connection, &device.child(Node::One)?, |path, _, _| {
        let last = path.nodes().last().map(Node::to_string).unwrap_or_default();
        harmed |= reading.as_ref().is_none_or(|reading| reading.is_match(&last))
            && !deleted.iter().any(|pattern| pattern.overlaps(&path));
    })
    .await?;
    if harmed {
        let message =
            format!("IoTDB would read {name} as a regular expression, and might delete from other series");
        return Err(
            Error::unsupported(message).with_hint("Delete with a wildcard, or name those series too.")
        );
    }
    Ok(())
}

/// How the server reads `name`; `None` where Java's syntax may differ from ours.
fn as_expression(name: &Name) -> Option<Regex> {
    let text = name.as_str().replace('*', ".*");
    // It is compiled bare first, so that a stray parenthesis cannot pair with those around it.
    if text.contains(['\\', '[', '{', '^', '$']) || text.contains("(?") || Regex::new(&text).is_err() {
        return None;
    }
    Regex::new(&format!("(?s)^(?:{text})$")).ok()
}
