//! For a read that is refused only because it is too wide, the statement that the user's grants
//! allow. It goes into the error's hint.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::cursor::Cursor;
use super::iotdb;
use super::keywords::quote_ident;
use super::lexer::TokenKind;
use super::relational::Flavor;
use crate::authority::{Principal, Privilege};
use crate::limits::Limits;
use crate::path::{Node, Pattern};

// Bounds on the work that a refusal takes.
const MOST_TEXT_BYTES: usize = 1000;
const MOST_GRANTS_SEEN: usize = 1000;
const MOST_PARTS: usize = 16;
/// How many statements a hint gives.
const MOST_STATEMENTS: usize = 3;

/// The words that come before the pattern of a listing.
const LISTINGS: [&str; 8] = [
    "SHOW DATABASES DETAILS",
    "SHOW STORAGE GROUP DETAILS",
    "SHOW|COUNT DEVICES|TIMESERIES|DATABASES",
    "SHOW|COUNT STORAGE GROUP",
    "SHOW LATEST TIMESERIES",
    "SHOW CHILD PATHS|NODES",
    "COUNT NODES",
    "SHOW TTL ON",
];

/// One or more statements that read the part of `refused` that `user` may read, if there is one.
/// `text` is the refused statement, in the SQL of `flavor` or else in IoTDB's.
pub fn narrower_statement(
    text: &str,
    refused: &Pattern,
    flavor: Option<Flavor>,
    user: &Principal,
    limits: &Limits,
) -> Option<String> {
    if !refused.has_wildcard() {
        return None;
    }
    let grants = user
        .patterns(Privilege::ReadTimeseries)
        .take(MOST_GRANTS_SEEN);
    let parts: BTreeSet<_> = grants
        .filter(|grant| !grant.has_several_many())
        .filter_map(|grant| common_part(refused, grant))
        .collect();
    let parts: Vec<_> = parts.into_iter().take(MOST_PARTS).collect();
    let is_allowed = |text: &String| {
        let needs = iotdb::parse(text, limits).and_then(|statement| statement.needs(limits));
        needs.is_ok_and(|needs| user.check(&needs).is_ok())
    };
    let mut statements = match flavor {
        None if text.len() <= MOST_TEXT_BYTES => rewritten(text, &parts, limits, is_allowed),
        _ => Vec::new(),
    };
    if statements.is_empty() {
        statements = selections(&parts, flavor);
    }
    statements.truncate(MOST_STATEMENTS);
    (!statements.is_empty()).then(|| statements.join("; "))
}

/// A pattern within both, which has all their common paths unless one has `**` before its end.
fn common_part(left: &Pattern, right: &Pattern) -> Option<Pattern> {
    let mut nodes = Vec::new();
    let (mut ours, mut theirs) = (left.nodes(), right.nodes());
    loop {
        match (ours, theirs) {
            ([], []) => break,
            ([Node::Many] | [Node::Many, Node::One], rest @ [_, ..]) | (rest, [Node::Many]) => {
                nodes.extend_from_slice(rest);
                break;
            }
            // The rest of it comes after all of the other's nodes.
            ([Node::Many, tail @ ..], [start @ .., last]) => {
                nodes.extend_from_slice(start);
                nodes.extend((*last == Node::Many).then_some(Node::Many));
                nodes.extend_from_slice(tail);
                break;
            }
            ([our, our_rest @ ..], [their, their_rest @ ..]) => {
                nodes.push(if our.covers(their) { their } else { our }.clone());
                (ours, theirs) = (our_rest, their_rest);
            }
            _ => return None,
        }
    }
    let part = Pattern::new(nodes).ok()?;
    (left.covers(&part).ok()? && right.covers(&part).ok()?).then_some(part)
}

/// IoTDB's statement `text`, with `parts` or their parents in place of its own patterns.
fn rewritten(
    text: &str,
    parts: &[Pattern],
    limits: &Limits,
    is_allowed: impl Fn(&String) -> bool,
) -> Vec<String> {
    let text = text.trim().trim_end_matches(';');
    let mut cursor = Cursor::new(text);
    if cursor.eat_phrase("SHOW ALL TTL") {
        return rewritten("SHOW TTL ON root.**", parts, limits, is_allowed);
    }
    let is_listing = LISTINGS.iter().any(|phrase| cursor.eat_phrase(phrase));
    let Some((place, own)) = patterns_at(cursor, is_listing, limits) else {
        return Vec::new();
    };
    let (before, after) = (text.get(..place.start), text.get(place.end..));
    let (before, after) = (
        before.unwrap_or_default().trim_end(),
        after.unwrap_or_default(),
    );
    let with = |patterns: &str| format!("{before} {patterns}{after}");
    let is_narrower = |pattern: &Pattern| {
        own.is_empty() || is_listing || own.iter().any(|own| own.covers(pattern) == Ok(true))
    };
    let allowed = parts.iter().filter_map(|part| {
        let parent = part.split_last().map(|(parent, _)| parent);
        // In a query, the last node is the select list's.
        let is_whole = is_listing || part.nodes().last() == Some(&Node::Many);
        let choices = is_whole.then(|| part.clone()).into_iter().chain(parent);
        let mut choices = choices.filter(is_narrower).map(|own| own.to_string());
        choices.find(|pattern| is_allowed(&with(pattern)))
    });
    let allowed = Vec::from_iter(allowed.collect::<BTreeSet<_>>());
    if is_listing || allowed.is_empty() {
        allowed.iter().map(|pattern| with(pattern)).collect()
    } else {
        vec![with(&allowed.join(", "))]
    }
}

/// The patterns of a listing, which `cursor` is at, or else those after `FROM`, and their place.
fn patterns_at(
    mut cursor: Cursor<'_>,
    is_listing: bool,
    limits: &Limits,
) -> Option<(Range<usize>, Vec<Pattern>)> {
    while !(is_listing || cursor.eat("FROM") && cursor.is_root()) {
        if cursor.take().kind == TokenKind::End {
            return None;
        }
    }
    let start = cursor.taken_since(0).len();
    let patterns = match cursor.is_root() {
        true => cursor.patterns(limits).ok()?,
        false => Vec::new(),
    };
    Some((start..cursor.taken_since(0).len(), patterns))
}

/// A plain `SELECT` of `parts` for each device or table.
fn selections(parts: &[Pattern], flavor: Option<Flavor>) -> Vec<String> {
    let mut by_parent = BTreeMap::<_, Vec<_>>::new();
    let ident = |node: &Node| Some(quote_ident(&node.name()?.text()));
    for (parent, last) in parts.iter().filter_map(Pattern::split_last) {
        let named = match (flavor, parent.nodes()) {
            (None, _) => Some((parent.to_string(), last.to_string())),
            (Some(Flavor::QuestDb), [_, table]) => ident(table).zip(ident(last)),
            (Some(Flavor::Postgres), [schema, table]) => (ident(schema).zip(ident(table)))
                .map(|(schema, table)| format!("{schema}.{table}"))
                .zip(ident(last)),
            _ => None,
        };
        if let Some((parent, column)) = named {
            by_parent.entry(parent).or_default().push(column);
        }
    }
    let select = |(parent, columns): (String, Vec<String>)| {
        format!("SELECT {} FROM {parent}", columns.join(", "))
    };
    by_parent.into_iter().map(select).collect()
}
