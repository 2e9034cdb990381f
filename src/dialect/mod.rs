//! From a client's text to a tree, and from the tree to what it needs. No I/O.

pub mod admin;
pub mod table;
pub mod tree;
