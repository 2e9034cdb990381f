//! Paths and patterns, and how two of them relate. No I/O, and nothing else of the crate.

mod index;
mod name;
mod node;
mod pattern;
mod relation;
#[cfg(test)]
mod tests;

pub use self::index::PatternMap;
pub use self::name::{Name, is_name_char};
pub use self::node::Node;
pub use self::pattern::{MAX_NODES, Pattern};

/// Why a path cannot be built, or two patterns cannot be compared.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PathError {
    #[error("a node of a path cannot be empty")]
    EmptyNode,
    #[error("a node of a path cannot hold a NUL character")]
    Nul,
    #[error("\"{0}\" is not a valid path: {1}")]
    Malformed(String, &'static str),
    #[error(
        "a path has more than {MAX_NODES} nodes, the highest value of the setting limits.path_nodes"
    )]
    TooLong,
    #[error(
        "comparing two patterns takes too much work: use fewer wildcards (setting limits.path_nodes bounds their length)"
    )]
    TooComplex,
}
