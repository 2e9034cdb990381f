//! The refusals that both backends' analyses share.

use std::fmt;

use super::catalog::Relation;
use super::scan::SqlTokenKind;
use super::words::SqlTokens;
use crate::error::{Error, Result, SqlState};

/// The error that ends an analysis because only root may use `what`.
/// [`analyze`](crate::dialect::analyze()) turns it into a need.
pub(in crate::dialect) fn root_only(what: impl fmt::Display) -> Error {
    Error::new(SqlState::Denied, what.to_string())
}

pub(in crate::dialect) fn unknown_table(name: &str) -> Error {
    Error::new(
        SqlState::UnknownTable,
        format!("relation \"{name}\" does not exist"),
    )
}

pub(in crate::dialect) fn unknown_column(name: &str) -> Error {
    Error::new(
        SqlState::UnknownColumn,
        format!("column \"{name}\" does not exist"),
    )
}

/// The error for a relation that DDL will change, but has not yet.
pub(in crate::dialect) fn unsettled(relation: &Relation) -> Error {
    Error::unsupported(format!(
        "\"{}\" is changed by an earlier statement that has not run yet",
        relation.name
    ))
    .with_hint("Send the statements one at a time.")
}

/// Succeeds if no token of a DDL clause is left. Any leftover token makes the statement root only.
pub(in crate::dialect) fn plain(words: SqlTokens, place: &str) -> Result<()> {
    match words.peek() {
        Some(word) if word.kind == SqlTokenKind::Word => Err(root_only(format_args!(
            "{} in {place}",
            word.text.to_uppercase()
        ))),
        Some(_) => Err(root_only(format_args!("this form of {place}"))),
        None => Ok(()),
    }
}

/// A root-only error that names the statement by its first word, or its first two.
pub(in crate::dialect) fn root_only_statement(words: SqlTokens) -> Error {
    let count = if words.at_any(&["alter", "create", "drop", "show"]) {
        2
    } else {
        1
    };
    let head = words
        .tokens
        .iter()
        .take(count)
        .filter(|token| token.kind == SqlTokenKind::Word);
    let head: Vec<_> = head.map(|token| token.text.to_uppercase()).collect();
    root_only(format_args!("this {} statement", head.join(" ")))
}
