//! Containment and overlap of two patterns, both exact.
//!
//! A pattern is run as an automaton whose state is a set of positions: bit `i` says that its first
//! `i` nodes can have matched so far.

use super::{Node, PathError};

/// Automaton steps that one containment test may take, a few milliseconds at the worst. Ordinary
/// patterns take about one step per node.
pub(super) const BUDGET: usize = 20_000;

type PositionSet = u128;

/// Whether `grant` matches every path that `asked` does.
///
/// For each node of `asked` there is a worst-case name: one that matches only those nodes of
/// `grant` that cover the whole node. So it is enough to try that name, and every length of each
/// `**`.
pub(super) fn covers(grant: &[Node], asked: &[Node], mut budget: usize) -> Result<bool, PathError> {
    let accepts = |positions: PositionSet| positions >> grant.len() & 1 == 1;
    if !asked.contains(&Node::Many) {
        return Ok(accepts(
            asked
                .iter()
                .fold(1, |positions, node| step(grant, positions, node)),
        ));
    }
    let mut states: Vec<PositionSet> = vec![1];
    for node in asked {
        let mut reached = Vec::new();
        for mut positions in states {
            loop {
                budget = budget
                    .checked_sub(1 + reached.len() / 64)
                    .ok_or(PathError::TooComplex)?;
                positions = step(grant, positions, node);
                if positions == 0 {
                    return Ok(false);
                }
                // A superset of a state that is already kept accepts whatever that one does.
                if reached.iter().any(|kept| kept & positions == *kept) {
                    break;
                }
                reached.push(positions);
                if *node != Node::Many {
                    break;
                }
            }
        }
        states = reached;
    }
    Ok(states.into_iter().all(accepts))
}

/// Whether some path matches both patterns.
pub(super) fn overlaps(left: &[Node], right: &[Node]) -> bool {
    let mut positions: PositionSet = 1;
    for node in right {
        let advance = |from| advance(left, from, |own| own.meets(node));
        positions = advance(positions);
        while *node == Node::Many && advance(positions) & !positions != 0 {
            positions |= advance(positions);
        }
    }
    positions >> left.len() & 1 == 1
}

/// The positions in `grant` after the worst-case name that `node` matches (see [`covers`]).
fn step(grant: &[Node], from: PositionSet, node: &Node) -> PositionSet {
    let reached = advance(grant, from, |own| own.covers(node));
    // A match can stay on a `**` for any number of names, so the positions before the last `**`
    // that was reached add nothing.
    let waiting = members(reached)
        .filter(|at| follows_many(grant, *at))
        .last()
        .unwrap_or(0);
    reached >> waiting << waiting
}

/// The positions in `pattern` after one more name. `takes` says which nodes match that name.
fn advance(pattern: &[Node], from: PositionSet, takes: impl Fn(&Node) -> bool) -> PositionSet {
    members(from).fold(0, |reached, at| {
        let stays = PositionSet::from(follows_many(pattern, at));
        let moves = PositionSet::from(pattern.get(at).is_some_and(&takes));
        reached | (stays | moves << 1) << at
    })
}

fn follows_many(pattern: &[Node], at: usize) -> bool {
    at.checked_sub(1).and_then(|before| pattern.get(before)) == Some(&Node::Many)
}

fn members(mut positions: PositionSet) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (positions != 0).then(|| positions.trailing_zeros() as usize);
        positions &= positions.wrapping_sub(1);
        lowest
    })
}
