//! From a client's text to a tree, and from the tree to what it needs. No I/O.

pub mod admin;
mod analyze;
pub mod copy;
pub mod cursor;
pub mod iotdb;
pub mod lexer;
pub mod pattern;
mod postgres;
mod questdb;
pub mod relational;
mod split;

pub use self::analyze::analyze;
pub use self::split::split;
