//! Parses a client's SQL and works out which privileges it needs. No I/O.

pub mod admin;
mod analyze;
mod classify;
pub mod copy;
pub mod cursor;
pub mod iotdb;
pub mod keywords;
pub mod lexer;
pub mod pattern;
mod postgres;
mod questdb;
pub mod relational;
pub mod session;
mod split;

pub use self::analyze::analyze;
pub use self::classify::{
    SessionFacts, StatementKind, classify, device_table_name, identifier, names_catalog,
};
pub use self::split::split;
