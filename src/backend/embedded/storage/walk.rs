//! Finding what a pattern matches. A walk enters only the branches that can lead to a match.
//!
//! Walks remember keys and borrow no table, so one can pause between blocks, or go on while entries
//! are removed.

use crate::budget::checkpoint;
use serde::de::DeserializeOwned;

use super::catalog::{
    Branch, BranchRef, Leaf, SchemaTable, SchemaTree, StoredSeries, decode, key, read_name,
};
use crate::error::Result;
use crate::path::{Name, Node, Pattern};

/// A depth-first walk over the branches that lead to a pattern's matches. Parents come before their
/// children, and siblings in the order of their names.
pub struct BranchWalk {
    pattern: Pattern,
    started: bool,
    stack: Vec<WalkFrame>,
}

/// A branch that a [`BranchWalk`] has reached.
pub struct Visit {
    pub place: BranchRef,
    /// Whether the pattern matches the branch itself.
    pub matched: bool,
    /// If set, the pattern matches each series of this branch whose name matches this node.
    pub series: Option<Node>,
}

/// The series that a pattern matches.
///
/// If the pattern ends in a name, that name matches an alias too. A wildcard matches a series by
/// its own name only.
pub struct SeriesWalk {
    branches: Option<BranchWalk>,
    device: Option<(BranchRef, Node, KeyRanges)>,
}

pub struct MatchedSeries {
    pub device: BranchRef,
    pub name: Name,
    /// The name or alias by which the pattern matched.
    pub written: Name,
    pub series: StoredSeries,
}

struct WalkFrame {
    place: BranchRef,
    /// Bit `i` is set if the first `i` nodes of the pattern match this branch's path.
    positions: u128,
    children: KeyRanges,
}

/// The key ranges still to be read, as a stack: the next one is at the end.
struct KeyRanges(Vec<(Vec<u8>, Vec<u8>)>);

impl BranchWalk {
    pub fn new(pattern: &Pattern) -> Self {
        Self {
            pattern: pattern.clone(),
            started: false,
            stack: Vec::new(),
        }
    }

    pub fn next(&mut self, catalog: &SchemaTree<impl SchemaTable>) -> Result<Option<Visit>> {
        if !std::mem::replace(&mut self.started, true) {
            checkpoint()?;
            return Ok(Some(self.enter(BranchRef::root()?, 1)));
        }
        while let Some(frame) = self.stack.last_mut() {
            checkpoint()?;
            let Some((name, branch)) = frame.children.next::<Branch>(&catalog.branches)? else {
                self.stack.pop();
                continue;
            };
            let positions = step(self.pattern.nodes(), frame.positions, &name);
            if positions != 0 {
                let place = frame.place.child(name, branch)?;
                return Ok(Some(self.enter(place, positions)));
            }
        }
        Ok(None)
    }

    /// The next branch that the pattern matches and that is `wanted`.
    pub fn next_match(
        &mut self,
        catalog: &SchemaTree<impl SchemaTable>,
        wanted: impl Fn(&BranchRef) -> bool,
    ) -> Result<Option<BranchRef>> {
        while let Some(visit) = self.next(catalog)? {
            if visit.matched && wanted(&visit.place) {
                return Ok(Some(visit.place));
            }
        }
        Ok(None)
    }

    /// The next database that the pattern matches. Nothing inside a database is read.
    pub fn next_database(
        &mut self,
        catalog: &SchemaTree<impl SchemaTable>,
    ) -> Result<Option<BranchRef>> {
        while let Some(visit) = self.next(catalog)? {
            if visit.place.branch.database.is_some() {
                self.stack.pop();
                if visit.matched {
                    return Ok(Some(visit.place));
                }
            }
        }
        Ok(None)
    }

    fn enter(&mut self, place: BranchRef, positions: u128) -> Visit {
        let nodes = self.pattern.nodes();
        let at = |position: usize| positions >> position & 1 == 1;
        // Until a `**` is passed there is one position, and only its node can match the next name.
        let first = positions.trailing_zeros() as usize;
        let children = match nodes.get(first) {
            _ if nodes.iter().take(first).any(|node| *node == Node::Many) => {
                KeyRanges::new(&place, &Node::One)
            }
            Some(node) => KeyRanges::new(&place, node),
            None => KeyRanges(Vec::new()),
        };
        let matched = at(nodes.len());
        let series = nodes
            .last()
            .filter(|last| at(nodes.len() - 1) || (matched && **last == Node::Many));
        let series = series.filter(|_| place.branch.aligned.is_some()).cloned();
        self.stack.push(WalkFrame {
            place: place.clone(),
            positions,
            children,
        });
        Visit {
            place,
            matched,
            series,
        }
    }
}

impl SeriesWalk {
    pub fn new(pattern: &Pattern) -> Self {
        Self {
            branches: Some(BranchWalk::new(pattern)),
            device: None,
        }
    }

    /// The series of one device that `node` matches.
    pub fn within(device: &BranchRef, node: &Node) -> Self {
        Self {
            branches: None,
            device: Some((device.clone(), node.clone(), KeyRanges::new(device, node))),
        }
    }

    pub fn next(
        &mut self,
        catalog: &SchemaTree<impl SchemaTable>,
    ) -> Result<Option<MatchedSeries>> {
        loop {
            if let Some(found) = self.next_of_device(catalog)? {
                return Ok(Some(found));
            }
            let Some(branches) = &mut self.branches else {
                return Ok(None);
            };
            let Some(Visit { place, series, .. }) = branches.next(catalog)? else {
                return Ok(None);
            };
            self.device = series.and_then(|node| Self::within(&place, &node).device);
        }
    }

    fn next_of_device(
        &mut self,
        catalog: &SchemaTree<impl SchemaTable>,
    ) -> Result<Option<MatchedSeries>> {
        let Some((device, node, names)) = &mut self.device else {
            return Ok(None);
        };
        while let Some((written, leaf)) = names.next(&catalog.leaves)? {
            checkpoint()?;
            let own = match leaf {
                Leaf::Series(series) if node.matches(&written) => Some((written.clone(), series)),
                Leaf::Alias(_) if node.name().is_some() => catalog.series(device, &written)?,
                Leaf::Series(_) | Leaf::Alias(_) => None,
            };
            if let Some((name, series)) = own {
                return Ok(Some(MatchedSeries {
                    device: device.clone(),
                    name,
                    written,
                    series,
                }));
            }
        }
        Ok(None)
    }
}

impl MatchedSeries {
    /// About how much memory its names and labels take.
    pub fn bytes(&self) -> usize {
        let labels = self.series.tags.iter().chain(&self.series.attributes);
        let labels = labels.map(|(key, value)| 2 * size_of::<String>() + key.len() + value.len());
        self.device.path.bytes() + 2 * self.name.as_str().len() + labels.sum::<usize>()
    }

    pub fn path(&self) -> Result<Pattern> {
        Ok(self.device.path.child(self.name.clone())?)
    }
}

impl KeyRanges {
    /// Ranges that include every name under `parent` that `node` matches, and perhaps others.
    fn new(parent: &BranchRef, node: &Node) -> Self {
        // No name holds the byte 0 or 255.
        let range = |spelling: &str, end: u8| {
            let from = key(parent.branch.id, spelling);
            let to = [from.as_slice(), &[end]].concat();
            (from, to)
        };
        let mut ranges = match node {
            Node::Name(name) => vec![range(name.as_str(), 0)],
            Node::Prefix(start) => vec![range(start, 255), range(&format!("`{start}"), 255)],
            Node::Suffix(_) | Node::Infix(_) | Node::One | Node::Many => vec![range("", 255)],
        };
        ranges.sort_unstable_by(|left, right| right.cmp(left));
        Self(ranges)
    }

    fn next<R: DeserializeOwned>(&mut self, table: &impl SchemaTable) -> Result<Option<(Name, R)>> {
        while let Some((from, to)) = self.0.last_mut() {
            let row = if from < to {
                table.range(from.as_slice()..to.as_slice())?.next()
            } else {
                None
            };
            let Some((key, record)) = row.transpose()? else {
                self.0.pop();
                continue;
            };
            #[cfg(test)]
            super::meter::NAMES.with(|names| names.update(|count| count + 1));
            *from = [key.value(), &[0]].concat();
            let name = read_name(key.value().get(size_of::<u64>()..).unwrap_or_default())?;
            return Ok(Some((name, decode(record.value())?)));
        }
        Ok(None)
    }
}

/// Advances `positions` (see [`WalkFrame::positions`]) past one more name.
fn step(pattern: &[Node], positions: u128, name: &Name) -> u128 {
    pattern.iter().enumerate().fold(0, |reached, (at, node)| {
        let moves = positions >> at & 1 == 1 && node.matches(name);
        let stays = positions >> (at + 1) & 1 == 1 && *node == Node::Many;
        reached | u128::from(moves || stays) << (at + 1)
    })
}
