//! Recognises PostgreSQL's `GRANT SELECT ON t TO u`, to tell its writer pathgate's form of it.

use super::values::bare_pattern;
use crate::authority::{Privilege, PrivilegeSet, UserName};
use crate::dialect::cursor::Cursor;
use crate::dialect::lexer::TokenKind;
use crate::error::Error;
use crate::limits::Limits;
use crate::path::{Name, Node, Pattern};

use Privilege::{CreateTimeseries, DeleteTimeseries, InsertTimeseries, ReadTimeseries};

/// A longer statement gets no translation.
const MOST_BYTES: usize = 2000;

const PRIVILEGES: [(&str, &[Privilege]); 10] = [
    ("SELECT", &[ReadTimeseries]),
    ("INSERT", &[InsertTimeseries]),
    ("UPDATE", &[InsertTimeseries, DeleteTimeseries]),
    ("DELETE|TRUNCATE", &[DeleteTimeseries]),
    ("CREATE", &[CreateTimeseries]),
    (
        "ALL PRIVILEGES",
        &[ReadTimeseries, InsertTimeseries, DeleteTimeseries],
    ),
    ("ALL", &[ReadTimeseries, InsertTimeseries, DeleteTimeseries]),
    ("USAGE|CONNECT", &[]),
    ("REFERENCES|TRIGGER", &[]),
    ("EXECUTE|TEMPORARY|TEMP", &[]),
];

/// The error for a statement in PostgreSQL's form. `cursor` is after `GRANT` or `REVOKE`.
pub(super) fn refusal(cursor: Cursor<'_>, is_grant: bool, limits: &Limits) -> Option<Error> {
    // `ALL` is pathgate's too, unless the name of a table follows.
    let object = cursor.ahead().ahead();
    let is_table = name(&mut { object }).is_some() && !object.is_root();
    let is_ours = cursor.sees("ALL ,") || cursor.sees("ALL ON") && !is_table;
    if is_ours || !PRIVILEGES.iter().any(|(phrase, _)| cursor.sees(phrase)) {
        return None;
    }
    let translation =
        (cursor.rest().len() <= MOST_BYTES).then(|| translate(cursor, is_grant, limits));
    let hint = translation.flatten().unwrap_or_else(|| {
        "Privileges are granted on paths, as in GRANT READ_TIMESERIES ON root.schema.table.* TO \
         USER name. Using a schema and connecting need none."
            .into()
    });
    let error = cursor.syntax("pathgate has its own privileges, and does not take PostgreSQL's");
    Some(error.with_hint(hint))
}

fn translate(mut cursor: Cursor<'_>, is_grant: bool, limits: &Limits) -> Option<String> {
    let (verb, preposition) = if is_grant {
        ("GRANT", "TO")
    } else {
        ("REVOKE", "FROM")
    };
    let privileges = list(&mut cursor, |cursor| {
        let (_, members) = (PRIVILEGES.iter()).find(|(phrase, _)| cursor.eat_phrase(phrase))?;
        let mut columns = Vec::new();
        if cursor.eat("(") {
            columns = list(cursor, name)?;
            cursor.expect(")").ok()?;
        }
        Some((members.iter().copied().collect::<PrivilegeSet>(), columns))
    })?;
    cursor.expect("ON").ok()?;
    let are_schemas = cursor.eat_phrase("ALL TABLES IN SCHEMA") || cursor.eat("SCHEMA");
    cursor.eat("TABLE");
    let objects = list(&mut cursor, |cursor| object(cursor, are_schemas, limits))?;
    cursor.expect(preposition).ok()?;
    let kind = if cursor.is("ROLE") { "ROLE" } else { "USER" };
    cursor.eat_phrase("USER|ROLE");
    let grantees = list(&mut cursor, |cursor| {
        UserName::new(&cursor.content().ok()?).ok()
    })?;
    let option = match cursor.eat_phrase("WITH GRANT OPTION") {
        true => " WITH GRANT OPTION",
        false => "",
    };
    // The privileges with the same columns go into one statement.
    let mut groups: Vec<(PrivilegeSet, Vec<Name>)> = Vec::new();
    for (set, columns) in privileges.into_iter().filter(|(set, _)| !set.is_empty()) {
        match groups.iter_mut().find(|(_, known)| *known == columns) {
            Some((known, _)) => *known = known.union(set),
            None => groups.push((set, columns)),
        }
    }
    let mut statements = Vec::new();
    for (set, columns) in groups {
        let patterns = objects.iter().flat_map(|object| patterns(object, &columns));
        let patterns = patterns
            .map(|own| own.to_string())
            .collect::<Vec<_>>()
            .join(", ");
        let names = set.sql();
        for grantee in grantees.iter().map(UserName::quoted) {
            let statement =
                format!("{verb} {names} ON {patterns} {preposition} {kind} {grantee}{option}");
            if statement.len() + statements.iter().map(String::len).sum::<usize>() > MOST_BYTES {
                return None;
            }
            statements.push(statement);
        }
    }
    (!statements.is_empty()).then(|| statements.join("; "))
}

/// A table or a schema as the pattern of all its columns, or a pattern as it is.
fn object(cursor: &mut Cursor<'_>, is_schema: bool, limits: &Limits) -> Option<Pattern> {
    if cursor.is_root() {
        return bare_pattern(cursor, limits).ok();
    }
    let mut parts = vec![name(cursor)?];
    while cursor.eat(".") {
        parts.push(name(cursor)?);
    }
    // On IoTDB, a schema or a table may be named by its path.
    let path =
        (parts.first()?.text().parse::<Pattern>().ok()).filter(|own| !own.nodes().is_empty());
    let (start, rest) = match (path, parts.as_slice()) {
        (Some(path), [_, rest @ ..]) => (path, rest),
        (_, [_]) if !is_schema => ("root.public".parse().ok()?, parts.as_slice()),
        (_, [.., _, _]) => ("root".parse().ok()?, parts.last_chunk::<2>()?.as_slice()),
        _ => ("root".parse().ok()?, parts.as_slice()),
    };
    let mut nodes: Vec<Node> = rest.iter().cloned().map(Node::from).collect();
    nodes.push(if is_schema { Node::Many } else { Node::One });
    start.join(&nodes).ok()
}

fn patterns(object: &Pattern, columns: &[Name]) -> Vec<Pattern> {
    match object.split_last().filter(|_| !columns.is_empty()) {
        Some((table, _)) => (columns.iter())
            .filter_map(|column| table.child(column.clone()).ok())
            .collect(),
        None => vec![object.clone()],
    }
}

/// A name, folded to lower case unless it is quoted.
fn name(cursor: &mut Cursor<'_>) -> Option<Name> {
    match cursor.token.kind {
        TokenKind::Word => Name::new(&cursor.take().text.to_ascii_lowercase()).ok(),
        TokenKind::DoubleQuoted => Name::new(&cursor.content().ok()?).ok(),
        _ => None,
    }
}

fn list<'a, T>(
    cursor: &mut Cursor<'a>,
    mut item: impl FnMut(&mut Cursor<'a>) -> Option<T>,
) -> Option<Vec<T>> {
    let mut items = vec![item(cursor)?];
    while cursor.eat(",") {
        items.push(item(cursor)?);
    }
    Some(items)
}
