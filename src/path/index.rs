//! A map from patterns to values that finds a covering pattern at the cost of the path's depth.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;

use super::{Node, PathError, Pattern};

/// Patterns indexed by node. Equivalent forms of one pattern (`root.**.*`, `root.*.**`) are one
/// key, which keeps the form that it was first given. A clone shares every branch that neither copy
/// changes.
#[derive(Clone, Debug)]
pub struct PatternMap<V> {
    root: Arc<TrieNode<V>>,
}

#[derive(Clone, Debug)]
struct TrieNode<V> {
    entry: Option<(Pattern, V)>,
    /// Names and partial wildcards.
    children: HashMap<Node, Arc<TrieNode<V>>>,
    /// How many partial wildcards among `children` have a fragment of each length.
    fragment_lengths: BTreeMap<usize, usize>,
    one: Option<Arc<TrieNode<V>>>,
    many: Option<Arc<TrieNode<V>>>,
}

impl<V: Clone> PatternMap<V> {
    /// The value at `pattern`, and the form of the pattern that it is stored under.
    pub fn get(&self, pattern: &Pattern) -> Option<(&Pattern, &V)> {
        let branch = key(pattern)
            .iter()
            .try_fold(&*self.root, |branch, node| branch.child(node))?;
        branch
            .entry
            .as_ref()
            .map(|(pattern, value)| (pattern, value))
    }

    /// Sets the value at `pattern`, or with `None` removes it.
    pub fn set(&mut self, pattern: &Pattern, value: Option<V>) {
        Arc::make_mut(&mut self.root).set(&key(pattern), pattern, value);
    }

    /// Every entry, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (&Pattern, &V)> {
        let mut pending = vec![&*self.root];
        std::iter::from_fn(move || {
            loop {
                let branch = pending.pop()?;
                pending.extend(
                    branch
                        .children
                        .values()
                        .chain(&branch.one)
                        .chain(&branch.many)
                        .map(|b| &**b),
                );
                if let Some((pattern, value)) = &branch.entry {
                    return Some((pattern, value));
                }
            }
        })
    }

    /// A pattern that covers `asked` and whose value is `wanted`. Names are tried before wildcards.
    pub fn covering(
        &self,
        asked: &Pattern,
        wanted: impl Fn(&V) -> bool,
    ) -> Result<Option<&Pattern>, PathError> {
        let mut search = Search {
            asked,
            wanted,
            entered: Vec::new(),
            failure: None,
        };
        match (search.walk(&self.root, asked.nodes()), search.failure) {
            (None, Some(failure)) => Err(failure),
            (found, _) => Ok(found),
        }
    }
}

impl<V> Default for PatternMap<V> {
    fn default() -> Self {
        Self {
            root: Arc::default(),
        }
    }
}

/// Walks the branches that match the shortest path of `asked`. Only they can cover it.
struct Search<'a, V, F> {
    asked: &'a Pattern,
    wanted: F,
    /// The inner `**` branches tried so far. The first visit has the most nodes left, so it is the
    /// only one needed; without this, several `**` in a pattern take exponential time.
    entered: Vec<*const TrieNode<V>>,
    failure: Option<PathError>,
}

impl<V, F: Fn(&V) -> bool> Search<'_, V, F> {
    fn walk<'m>(&mut self, branch: &'m TrieNode<V>, nodes: &[Node]) -> Option<&'m Pattern> {
        let Some((node, rest)) = nodes.split_first() else {
            return self.confirm(branch);
        };
        if let (Node::Name(_), Some(child)) = (node, branch.children.get(node))
            && let Some(found) = self.walk(child, rest)
        {
            return Some(found);
        }
        if !branch.fragment_lengths.is_empty()
            && let Some(found) = branch
                .partials(node)
                .into_iter()
                .find_map(|child| self.walk(child, rest))
        {
            return Some(found);
        }
        if let Some(found) = branch.one.as_ref().and_then(|child| self.walk(child, rest)) {
            return Some(found);
        }
        let many = &**branch.many.as_ref()?;
        if many.is_leaf() {
            return self.confirm(many);
        }
        if self.entered.contains(&std::ptr::from_ref(many)) {
            return None;
        }
        self.entered.push(many);
        (0..=rest.len()).find_map(|taken| self.walk(many, rest.get(taken..)?))
    }

    fn confirm<'m>(&mut self, branch: &'m TrieNode<V>) -> Option<&'m Pattern> {
        let (pattern, value) = branch.entry.as_ref()?;
        if !(self.wanted)(value) {
            return None;
        }
        // The walk treated each `**` of `asked` as one node. If it has none, the walk was exact.
        if !self.asked.nodes().contains(&Node::Many) {
            return Some(pattern);
        }
        pattern
            .covers(self.asked)
            .map_err(|failure| self.failure = Some(failure))
            .ok()?
            .then_some(pattern)
    }
}

impl<V> TrieNode<V> {
    fn child(&self, node: &Node) -> Option<&Self> {
        match node {
            Node::One => self.one.as_deref(),
            Node::Many => self.many.as_deref(),
            _ => self.children.get(node).map(|child| &**child),
        }
    }

    fn is_leaf(&self) -> bool {
        self.children.is_empty() && self.one.is_none() && self.many.is_none()
    }

    /// The children under partial wildcards that cover `node`, found by its substrings.
    fn partials(&self, node: &Node) -> Vec<&Self> {
        let text = match node {
            Node::Name(name) => name.text(),
            _ => fragment(node).unwrap_or_default().into(),
        };
        let mut found: Vec<&Self> = Vec::new();
        for &length in self
            .fragment_lengths
            .keys()
            .take_while(|length| **length <= text.len())
        {
            let piece = |start: usize| text.get(start..start + length).map(Into::into);
            let last = text.len() - length;
            let ends = [piece(0).map(Node::Prefix), piece(last).map(Node::Suffix)];
            for partial in ends
                .into_iter()
                .chain((0..=last).map(|at| piece(at).map(Node::Infix)))
                .flatten()
            {
                if let Some(child) = self.child(&partial).filter(|_| partial.covers(node))
                    && !found.iter().any(|known| std::ptr::eq(*known, child))
                {
                    found.push(child);
                }
            }
        }
        found
    }
}

impl<V: Clone> TrieNode<V> {
    fn set(&mut self, key: &[Node], pattern: &Pattern, value: Option<V>) {
        let Some((node, rest)) = key.split_first() else {
            let spelling = self
                .entry
                .take()
                .map_or_else(|| pattern.clone(), |(kept, _)| kept);
            self.entry = value.map(|value| (spelling, value));
            return;
        };
        let old = match node {
            Node::One => self.one.take(),
            Node::Many => self.many.take(),
            _ => self.children.remove(node),
        };
        let existed = old.is_some();
        let mut child = old.unwrap_or_default();
        Arc::make_mut(&mut child).set(rest, pattern, value);
        let child = Some(child).filter(|child| child.entry.is_some() || !child.is_leaf());
        if let Some(length) = fragment(node).map(str::len) {
            let count = self.fragment_lengths.remove(&length).unwrap_or(0);
            let count = count + usize::from(child.is_some()) - usize::from(existed);
            self.fragment_lengths
                .extend((count > 0).then_some((length, count)));
        }
        match node {
            Node::One => self.one = child,
            Node::Many => self.many = child,
            _ => self
                .children
                .extend(child.map(|child| (node.clone(), child))),
        }
    }
}

impl<V> Default for TrieNode<V> {
    fn default() -> Self {
        Self {
            entry: None,
            children: HashMap::default(),
            fragment_lengths: BTreeMap::new(),
            one: None,
            many: None,
        }
    }
}

fn fragment(node: &Node) -> Option<&str> {
    match node {
        Node::Prefix(fragment) | Node::Suffix(fragment) | Node::Infix(fragment) => Some(fragment),
        Node::Name(_) | Node::One | Node::Many => None,
    }
}

/// The canonical form of `pattern`. In each run of `*` and `**` that has a `**`, the last node
/// becomes `**` and the others `*`.
fn key(pattern: &Pattern) -> Vec<Node> {
    let mut key: Vec<Node> = Vec::with_capacity(pattern.nodes().len());
    for node in pattern.nodes() {
        match (key.last_mut(), node) {
            (Some(last @ Node::Many), Node::One | Node::Many) => {
                *last = Node::One;
                key.push(Node::Many);
            }
            _ => key.push(node.clone()),
        }
    }
    key
}
