//! A full path or pattern: `root` and the nodes after it.

use std::fmt;
use std::str::FromStr;
use std::sync::{Arc, LazyLock};

use super::{Name, Node, PathError, relation};

/// The most nodes in any pattern, `root` included. A set of positions in a pattern then fits in 128
/// bits.
pub const MAX_NODES: usize = 128;

/// A pattern that starts at `root`. One without wildcards is a path. Cheap to clone.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Pattern(Arc<[Node]>);

impl Pattern {
    /// `root` followed by `nodes`.
    pub fn new(nodes: impl IntoIterator<Item = Node>) -> Result<Self, PathError> {
        let nodes: Arc<[Node]> = nodes.into_iter().collect();
        if nodes.len() < MAX_NODES {
            Ok(Self(nodes))
        } else {
            Err(PathError::TooLong)
        }
    }

    /// `root.**`
    pub fn all() -> Self {
        static ALL: LazyLock<Pattern> = LazyLock::new(|| Pattern(Arc::new([Node::Many])));
        ALL.clone()
    }

    /// The nodes after `root`.
    pub fn nodes(&self) -> &[Node] {
        &self.0
    }

    /// This pattern with `suffix` after it.
    pub fn join(&self, suffix: &[Node]) -> Result<Self, PathError> {
        Self::new(self.0.iter().chain(suffix).cloned())
    }

    /// This pattern with one more node.
    pub fn child(&self, node: impl Into<Node>) -> Result<Self, PathError> {
        Self::new(self.0.iter().cloned().chain([node.into()]))
    }

    /// All but the last node, and the last node. `None` for `root`.
    pub fn split_last(&self) -> Option<(Self, &Node)> {
        self.0
            .split_last()
            .map(|(last, rest)| (Self(rest.into()), last))
    }

    /// The names after `root`, unless there is a wildcard.
    pub fn names(&self) -> Option<Vec<&Name>> {
        self.0.iter().map(Node::name).collect()
    }

    pub fn has_wildcard(&self) -> bool {
        self.0.iter().any(|node| node.name().is_none())
    }

    /// Whether it has more than one `**`. Comparing such a pattern can take long, since all their
    /// lengths have to be tried.
    pub fn has_several_many(&self) -> bool {
        let mut many = self.0.iter().filter(|node| **node == Node::Many);
        many.nth(1).is_some()
    }

    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        4 * size_of::<usize>() + self.0.iter().map(Node::bytes).sum::<usize>()
    }

    /// Whether this is `root.**`.
    pub fn is_all(&self) -> bool {
        *self.0 == [Node::Many]
    }

    /// The sub-pattern rule: whether this pattern matches every path that `asked` matches.
    pub fn covers(&self, asked: &Self) -> Result<bool, PathError> {
        relation::covers(&self.0, &asked.0, relation::BUDGET)
    }

    /// Whether some path matches both patterns. Where `other` is a path, whether this pattern
    /// matches it.
    pub fn overlaps(&self, other: &Self) -> bool {
        relation::overlaps(&self.0, &other.0)
    }
}

/// Reads the form that `Display` writes. No white space is allowed around the dots.
impl FromStr for Pattern {
    type Err = PathError;

    fn from_str(text: &str) -> Result<Self, PathError> {
        let mut quoted = false;
        let mut parts = text.split(|c| {
            quoted ^= c == '`';
            c == '.' && !quoted
        });
        if !parts
            .next()
            .is_some_and(|first| first.eq_ignore_ascii_case("root") || first == "`root`")
        {
            return Err(PathError::Malformed(text.into(), "a path starts with root"));
        }
        Self::new(
            parts
                .take(MAX_NODES)
                .map(Node::parse)
                .collect::<Result<Vec<_>, _>>()?,
        )
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("root")?;
        self.0.iter().try_for_each(|node| write!(f, ".{node}"))
    }
}

impl fmt::Debug for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
