//! Bounds the paths that a statement expands to. A short text can name many long paths, since each
//! prefix combines with each suffix.

use crate::authority::{Need, Product};
use crate::budget::charge;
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

    /// Counts `pattern`, and charges its memory. Fails with 54000 if it is too long or exceeds the
    /// budget.
    pub fn spend(&mut self, pattern: &Pattern) -> Result<()> {
        check_nodes(pattern.nodes().len(), self.limits)?;
        self.count(1, weight(pattern.nodes()))?;
        charge(2 * size_of::<Need>() + pattern.bytes())
    }

    /// Counts the patterns of `product`, without building them.
    pub fn spend_product(&mut self, product: &Product) -> Result<()> {
        let prefixes = || product.prefixes.iter().map(Pattern::nodes);
        let suffixes = || product.suffixes.iter().map(Vec::as_slice);
        let longest = |nodes: &mut dyn Iterator<Item = &[Node]>| nodes.map(<[_]>::len).max();
        let nodes = longest(&mut prefixes()).unwrap_or(0) + longest(&mut suffixes()).unwrap_or(0);
        check_nodes(nodes, self.limits)?;
        let bytes = prefixes().map(weight).sum::<usize>() * product.suffixes.len()
            + suffixes().map(weight).sum::<usize>() * product.prefixes.len();
        self.count(product.count(), bytes)
    }

    fn count(&mut self, paths: usize, bytes: usize) -> Result<()> {
        self.paths += paths;
        self.bytes += bytes;
        check_paths(self.paths.max(self.bytes / BYTES_A_PATH), self.limits)
    }
}

/// The size of `nodes` as it counts against `limits.statement_paths`.
pub fn weight(nodes: &[Node]) -> usize {
    nodes.iter().map(|node| node.text_len() + 8).sum()
}
