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
    /// A statement on a device that is written as a table.
    DeviceTable,
    /// A query of PostgreSQL's catalog, or of no table at all.
    Catalog,
    /// A query whose `FROM` starts with a subquery of a path. No parser supports it.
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
    } else if is_table_command(cursor, facts) {
        StatementKind::DeviceTable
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

/// `CREATE TABLE`, `DROP TABLE` or `CREATE INDEX`, for a device.
fn is_table_command(mut cursor: Cursor<'_>, facts: SessionFacts) -> bool {
    if cursor.eat_phrase("CREATE|DROP TABLE") {
        _ = cursor.eat_phrase("IF NOT EXISTS") || cursor.eat_phrase("IF EXISTS");
    } else if cursor.eat_phrase("CREATE INDEX") || cursor.eat_phrase("CREATE UNIQUE INDEX") {
        cursor.eat_phrase("IF NOT EXISTS");
        if !cursor.is("ON") {
            cursor.take();
        }
        cursor.eat("ON");
    } else {
        return false;
    }
    device_table_name(&mut cursor, facts.has_default_database).is_some()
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
    if cursor.eat_phrase("INSERT INTO") {
        if cursor.is_root() {
            return StatementKind::Iotdb;
        } else if device_table_name(&mut { cursor }, facts.has_default_database).is_some() {
            return StatementKind::DeviceTable;
        }
    }
    // The table that comes next. A name before a bracket is a function's.
    let table = |mut at: Cursor<'_>| {
        device_table_name(&mut at, facts.has_default_database).filter(|_| !at.is("("))
    };
    // What follows the first `FROM` outside brackets.
    let mut source = None;
    let mut names_path = false;
    let mut names_table = false;
    let mut names_database = false;
    // For each open bracket, whether a query stands around it. In `extract(… FROM …)` none does.
    let mut outer = Vec::new();
    let mut in_query = false;
    let mut before_table = false;
    while cursor.token.kind != TokenKind::End {
        names_path |= cursor.is_root() && cursor.ahead().is(".");
        if before_table && let Some(parts) = table(cursor) {
            names_table = true;
            names_database |= parts.iter().any(|part| part.starts_with("root."));
        }
        names_table |= cursor.token.text.starts_with("\"root.");
        let token = cursor.take();
        before_table = token.is("FROM") && in_query
            || token.is_any(&["JOIN", "TABLE"])
            || token.is("(") && before_table && !cursor.token.is_any(QUERIES);
        if token.is("FROM") && outer.is_empty() {
            if cursor.is_root() && !first.is("WITH") {
                return StatementKind::Iotdb;
            }
            source.get_or_insert(cursor);
        } else if token.is_any(&[".", "DISTINCT"]) {
            // After a dot, `FROM` is a column's name, and `IS DISTINCT FROM` is an operator.
            cursor.eat("FROM");
        } else if token.is_any(&["(", "["]) {
            outer.push(std::mem::take(&mut in_query));
        } else if token.is_any(&[")", "]"]) {
            in_query = outer.pop().unwrap_or(in_query);
        }
        in_query |= token.is("SELECT");
    }
    let is_query = first.is_any(&["SELECT", "WITH", "VALUES", "TABLE", "("]);
    let is_function = |mut at: Cursor<'_>| identifier(at.take()).is_some() && at.is("(");
    match source {
        _ if is_query && names_database => StatementKind::DeviceTable,
        Some(source) if first.is("SELECT") && table(source).is_some() => StatementKind::DeviceTable,
        _ if !names_path && names_catalog(cursor.text) => StatementKind::Catalog,
        _ if !is_query => StatementKind::Iotdb,
        Some(source) if names_path && source.is("(") => StatementKind::Subquery,
        _ if names_path => StatementKind::Iotdb,
        _ if names_table => StatementKind::DeviceTable,
        Some(source) if first.is("SELECT") && !source.is("(") && !is_function(source) => {
            StatementKind::Iotdb
        }
        _ => StatementKind::Catalog,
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
                    r#"WITH x AS (SELECT pg_x FROM "root.a".d) SELECT * FROM x"#,
                    r#"SELECT * FROM generate_series(1, 2) g, "root.a".d"#,
                    r#"SELECT (SELECT max(s) FROM "root.a".d)"#,
                ],
            ),
            (
                Catalog,
                &[
                    "SELECT 1",
                    "SELECT * FROM (SELECT relname FROM pg_class) c",
                    "WITH root AS (TABLE pg_am) SELECT 1 FROM root",
                    "SELECT a FROM (SELECT 1 a) x",
                    "SELECT s FROM unnest(current_schemas(true)) s",
                    r#"SELECT trim(both 'x' FROM "current_user"())"#,
                ],
            ),
            (Subquery, &["SELECT * FROM (SELECT s FROM root.a.d) x"]),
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
