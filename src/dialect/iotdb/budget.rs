//! Bounds the paths that a statement expands to. A short text can name many long paths, since each
//! prefix combines with each suffix.

use crate::dialect::pattern::{check_nodes, check_paths};
use crate::error::Result;
use crate::limits::Limits;
use crate::path::{Node, Pattern};

/// The average path size allowed. If paths are longer, every this many bytes count as one path.
const BYTES_A_PATH: usize = 256;

/// Counts paths against `limits.statement_paths`.
pub struct PathBudget<'a> {
    pub limits: &'a Limits,
    paths: usize,
    bytes: usize,
}

impl<'a> PathBudget<'a> {
    pub fn new(limits: &'a Limits) -> Self {
        Self {
            limits,
            paths: 0,
            bytes: 0,
        }
    }

    /// Counts `pattern`. Fails with 54000 if it is too long or exceeds the budget.
    pub fn spend(&mut self, pattern: &Pattern) -> Result<()> {
        check_nodes(pattern.nodes().len(), self.limits)?;
        self.paths += 1;
        self.bytes += weight(pattern.nodes());
        check_paths(self.paths.max(self.bytes / BYTES_A_PATH), self.limits)
    }
}

/// About how many bytes a copy of `nodes` takes.
pub fn weight(nodes: &[Node]) -> usize {
    let text = |node: &Node| match node {
        Node::Name(name) => name.as_str().len(),
        Node::Prefix(fragment) | Node::Suffix(fragment) | Node::Infix(fragment) => fragment.len(),
        Node::One | Node::Many => 0,
    };
    nodes.iter().map(|node| text(node) + 8).sum()
}
