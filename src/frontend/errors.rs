//! PostgreSQL's own errors about prepared statements, portals and transactions, which both kinds of
//! session give.

use crate::error::{Error, SqlState};

pub fn unknown_statement(name: &str) -> Error {
    let mut error = Error::new(
        SqlState::UnknownStatement,
        format!("prepared statement \"{name}\" does not exist"),
    );
    error.routine = Some("FetchPreparedStatement");
    error
}

/// `kind` is `portal` or `cursor`.
pub fn unknown_portal(kind: &str, name: &str) -> Error {
    Error::new(
        SqlState::UnknownPortal,
        format!("{kind} \"{name}\" does not exist"),
    )
}

pub fn duplicate_statement(name: &str) -> Error {
    Error::new(
        SqlState::DuplicateStatement,
        format!("prepared statement \"{name}\" already exists"),
    )
}

pub fn duplicate_portal(name: &str) -> Error {
    Error::new(
        SqlState::DuplicatePortal,
        format!("portal \"{name}\" already exists"),
    )
}

/// For a portal that has run and gave no rows, or has failed.
pub fn spent_portal(name: &str) -> Error {
    Error::new(
        SqlState::WrongState,
        format!("portal \"{name}\" cannot be run"),
    )
}

/// For a Parse whose text holds more than one statement.
pub fn several_statements() -> Error {
    Error::new(
        SqlState::Syntax,
        "cannot insert multiple commands into a prepared statement",
    )
}

/// For a statement that has to be prepared again. Drivers know this error by its routine, and do so
/// by themselves.
pub fn stale_plan(message: &str) -> Error {
    let mut error = Error::unsupported(message);
    error.routine = Some("RevalidateCachedQuery");
    error
}

pub fn result_type_changed() -> Error {
    stale_plan("cached plan must not change result type").with_hint(
        "The statement's columns are not those that it was described with. Prepare it again.",
    )
}

pub fn transaction_aborted() -> Error {
    Error::new(
        SqlState::FailedTransaction,
        "current transaction is aborted, commands ignored until end of transaction block",
    )
}

pub fn invalid_message_type(tag: u8) -> Error {
    Error::protocol(format!("invalid frontend message type {tag}"))
}

pub fn unexpected_during_copy(tag: u8) -> Error {
    Error::protocol(format!(
        "unexpected message type {} during COPY from stdin",
        tag.escape_ascii()
    ))
}
