//! IoTDB's SQL.

mod ast;

pub use ast::*;
