//! Tells which parser a statement belongs to, in front of a backend that runs IoTDB's SQL. That
//! parser's error is then the one that the client gets.

use std::borrow::Cow;

use super::cursor::Cursor;
use super::lexer::{Token, TokenKind};
use super::session::SessionCommand;
use super::{admin, session};
use crate::limits::Limits;

/// The first words of PostgreSQL's session commands, except for the words that IoTDB also uses.
const SESSION_COMMANDS: &[&str] = &[
    "ABORT",
    "BEGIN",
    "CLOSE",
    "COMMIT",
    "DEALLOCATE",
    "DISCARD",
    "END",
    "FETCH",
    "MOVE",
    "RELEASE",
    "RESET",
    "ROLLBACK",
    "SAVEPOINT",
    "UNLISTEN",
];
/// What follows `SET` in IoTDB's own statements.
const IOTDB_SETS: &[&str] = &[
    "TTL|SYSTEM|CONFIGURATION|SQL_DIALECT",
    "STORAGE GROUP",
    "SCHEMA|DEVICE TEMPLATE",
    "SPACE|THROTTLE QUOTA",
];
/// The first words of the statements in which a tool may name a part of PostgreSQL's catalog.
const QUERIES: &[&str] = &[
    "SELECT", "WITH", "VALUES", "TABLE", "(", "INSERT", "UPDATE", "DELETE", "EXPLAIN", "PREPARE",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StatementKind {
    Empty,
    /// `CREATE USER`, `GRANT`, `LIST` and the like.
    Authority,
    Copy,
    /// `BEGIN`, `SET`, `FETCH` and the like.
    Session,
    /// `DECLARE … CURSOR FOR`, followed by a statement of another kind.
    Declare,
    /// A `SELECT` or `INSERT` on a device that is written as a table.
    DeviceTable,
    /// A query of PostgreSQL's catalog, or of no table at all.
    Catalog,
    /// A query whose `FROM` starts with a subquery, and that is not about the catalog. No parser
    /// supports it.
    Subquery,
    /// IoTDB's SQL, and whatever is of no other kind.
    Iotdb,
}

/// The session's state, as far as the kind of a statement depends on it.
#[derive(Clone, Copy)]
pub struct SessionFacts {
    /// Whether a name is a setting's. Any other word after `SHOW` may be a statement of a newer
    /// IoTDB.
    pub is_setting: fn(&str) -> bool,
    /// Whether the search path names a database, so that a bare name is a table in that database.
    pub has_default_database: bool,
}

/// The kind of one statement.
pub fn classify(text: &str, facts: SessionFacts) -> StatementKind {
    let cursor = Cursor::new(text);
    if text.is_empty() {
        StatementKind::Empty
    } else if admin::is_authority(text) {
        StatementKind::Authority
    } else if cursor.token.is_any(QUERIES) {
        classify_query(cursor, facts)
    } else if cursor.is("COPY") {
        StatementKind::Copy
    } else if cursor.is("DECLARE") {
        StatementKind::Declare
    } else if is_session_command(cursor, facts) {
        StatementKind::Session
    } else {
        StatementKind::Iotdb
    }
}

/// Whether `text` has the name of a part of PostgreSQL's catalog anywhere.
pub fn names_catalog(text: &str) -> bool {
    let mut cursor = Cursor::new(text);
    let mut tokens =
        std::iter::from_fn(|| Some(cursor.take()).filter(|token| token.kind != TokenKind::End));
    tokens.any(|token| is_catalog_name(token.text.trim_matches('"')))
}

/// The identifier that a token stands for. Case is kept, as in a path, except that a bare `TIME`
/// becomes `time`.
pub fn identifier(token: Token<'_>) -> Option<Cow<'_, str>> {
    match token.kind {
        TokenKind::DoubleQuoted => token.content(),
        TokenKind::Word if token.is("time") => Some("time".into()),
        TokenKind::Word if !token.text.starts_with(|c: char| c.is_ascii_digit()) => {
            Some(token.text.into())
        }
        _ => None,
    }
}

/// Takes `[[catalog.]schema.]table` and gives its parts, if it may stand for a device. `None` if a
/// path comes next, or a part of PostgreSQL's catalog, or no name at all.
pub fn device_table_name(
    cursor: &mut Cursor<'_>,
    has_default_database: bool,
) -> Option<Vec<String>> {
    if cursor.is_root() {
        return None;
    }
    let mut parts = Vec::<String>::new();
    let mut has_quotes = false;
    while parts.is_empty() || parts.len() < 3 && cursor.eat(".") {
        has_quotes |= cursor.token.kind == TokenKind::DoubleQuoted;
        parts.push(identifier(cursor.take())?.into());
    }
    let is_table = match parts.as_slice() {
        [.., outer, _] | [outer] if is_catalog_name(outer) => false,
        [_] => has_quotes || has_default_database,
        _ => has_quotes,
    };
    is_table.then_some(parts)
}

fn is_session_command(cursor: Cursor<'_>, facts: SessionFacts) -> bool {
    if cursor.is("SET") {
        !IOTDB_SETS.iter().any(|phrase| cursor.ahead().sees(phrase))
    } else if cursor.is("SHOW") {
        let command = session::parse(cursor.text, &Limits::default());
        matches!(command, Ok(SessionCommand::Show(name)) if name.as_deref().is_none_or(facts.is_setting))
    } else {
        cursor.token.is_any(SESSION_COMMANDS) || cursor.sees("START TRANSACTION")
    }
}

/// Stops at `INTO root` or `FROM root`, so the rest of a long `INSERT` or condition is not read.
fn classify_query(mut cursor: Cursor<'_>, facts: SessionFacts) -> StatementKind {
    let first = cursor.token;
    let after_table = |mut at| device_table_name(&mut at, facts.has_default_database).map(|_| at);
    if cursor.eat_phrase("INSERT INTO") {
        if cursor.is_root() {
            return StatementKind::Iotdb;
        } else if after_table(cursor).is_some() {
            return StatementKind::DeviceTable;
        }
    }
    // What follows the first `FROM` outside brackets.
    let mut source = None;
    let mut names_path = false;
    let mut depth = 0;
    while cursor.token.kind != TokenKind::End {
        names_path |= cursor.is_root() && cursor.ahead().is(".");
        let token = cursor.take();
        if token.is("FROM") && depth <= 0 {
            if cursor.is_root() && !first.is("WITH") {
                return StatementKind::Iotdb;
            }
            source.get_or_insert(cursor);
        } else if token.is(".") {
            // After a dot, `FROM` is a column's name.
            cursor.eat("FROM");
        }
        depth += i32::from(token.is_any(&["(", "["])) - i32::from(token.is_any(&[")", "]"]));
    }
    let is_select = first.is("SELECT");
    match source {
        // A name before a bracket is a function's.
        Some(source) if is_select && after_table(source).is_some_and(|rest| !rest.is("(")) => {
            StatementKind::DeviceTable
        }
        _ if !names_path && names_catalog(cursor.text) => StatementKind::Catalog,
        None if is_select && !names_path => StatementKind::Catalog,
        Some(source) if is_select && source.is("(") => StatementKind::Subquery,
        _ => StatementKind::Iotdb,
    }
}

fn is_catalog_name(name: &str) -> bool {
    name.get(..3)
        .is_some_and(|start| start.eq_ignore_ascii_case("pg_"))
        || name.eq_ignore_ascii_case("information_schema")
}

#[cfg(test)]
mod tests {
    use super::StatementKind::*;
    use super::*;

    #[test]
    fn each_statement_goes_to_one_parser() {
        let facts = SessionFacts {
            is_setting: |name| name == "timezone",
            has_default_database: false,
        };
        for (kind, texts) in [
            (
                Authority,
                &[
                    "DEBUG LIST USER",
                    "EXPLAIN ACCESS SELECT 1",
                    "SHOW GATEWAYS",
                ][..],
            ),
            (
                Session,
                &[
                    "SET x = 1",
                    "SET SCHEMA 'a'",
                    "SHOW TIME ZONE",
                    "SHOW ALL",
                    "START TRANSACTION",
                    "FETCH PRIOR c",
                ],
            ),
            (
                DeviceTable,
                &[
                    r#"SELECT pg_x FROM "root.a".d"#,
                    r#"INSERT INTO "root.a.d" (s) VALUES (1)"#,
                ],
            ),
            (
                Catalog,
                &[
                    "SELECT 1",
                    "SELECT * FROM (SELECT relname FROM pg_class) c",
                    "WITH root AS (TABLE pg_am) SELECT 1 FROM root",
                ],
            ),
            (
                Subquery,
                &[
                    "SELECT * FROM (SELECT s FROM root.a.d) x",
                    "SELECT a FROM (SELECT 1 a) x",
                ],
            ),
            (
                Iotdb,
                &[
                    "SELECT pg_x FROM root",
                    "SELECT s FROM a.d",
                    "INSERT INTO root.pg_a(s) VALUES (1)",
                    "SET TTL TO root.a 1",
                    "SET DEVICE TEMPLATE t TO root.a",
                    "SHOW ALL TTL",
                    "SHOW NOVELTY",
                    "START PIPE p",
                    "DROP FUNCTION pg_f",
                ],
            ),
        ] {
            for text in texts {
                assert_eq!(classify(text, facts), kind, "{text}");
            }
        }
        assert_eq!(
            classify(
                "SELECT s FROM d",
                SessionFacts {
                    has_default_database: true,
                    ..facts
                }
            ),
            DeviceTable
        );
    }
}
