//! IoTDB's SQL. The client's text is parsed into a syntax tree, the tree is checked, and only the
//! tree is passed on to the backend.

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

pub use self::analyzed::{Analyzed, TypeLookup, import_needs};
pub use self::ast::*;
pub use self::into::{IntoSource, IntoTarget};
pub use self::parameters::ParameterUse;
pub use self::parse::{date_at, number_length, parse};
pub use self::render::render;
