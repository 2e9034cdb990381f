//! IoTDB's SQL. The client's text is parsed, the tree is checked, and only the tree goes on.

mod analyzed;
mod ast;
mod budget;
mod cast;
mod into;
mod needs;
mod parameters;
mod parse;
mod placeholder;
mod render;
#[cfg(test)]
mod tests;

pub use analyzed::{Analyzed, TypeLookup, import_needs};
pub use ast::*;
pub use into::{IntoSource, IntoTarget};
pub use parameters::ParameterUse;
pub use parse::parse;
pub use render::render;
