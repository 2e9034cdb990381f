//! From a client's text to a tree, and from the tree to what it needs. No I/O.

pub mod admin;
pub mod copy;
pub mod cursor;
pub mod lexer;
pub mod pattern;
pub mod relational;
mod split;
pub mod table;
pub mod tree;

pub use split::split;
