//! Parses a client's SQL and works out which privileges it needs. No I/O.

pub mod admin;
mod analyze;
mod classify;
pub mod copy;
pub mod cursor;
mod footprint;
pub mod iotdb;
pub mod keywords;
pub mod lexer;
mod narrower;
pub mod pattern;
mod postgres;
mod questdb;
mod redact;
pub mod relational;
pub mod session;
mod split;

pub use self::analyze::analyze;
pub use self::classify::{
    SessionFacts, StatementKind, classify, device_table_name, identifier, names_catalog,
};
pub use self::footprint::charge_tree;
pub use self::narrower::narrower_statement;
pub use self::postgres::keyword;
pub use self::redact::{first_word, redact};
pub use self::split::split;
