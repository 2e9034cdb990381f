//! Finds one table without listing all: the name that a condition asks for, and the part of a grant
//! in which a table of that name can lie.

use std::collections::BTreeSet;

use super::datum::Datum;
use super::plan::PlanExpr;
use crate::path::{Node, Pattern};

/// A longer name is looked for among all tables, and is not sent to the backend.
const MAX_NAME_BYTES: usize = 1024;
const REGEX_SYMBOLS: &str = r"\.+*?()|[]{}^$";

/// A comparison of a table's name with something that is the same for every row.
pub struct NameTest {
    pub comparison: NameComparison,
    pub operand: PlanExpr,
}

#[derive(Clone, Copy)]
pub enum NameComparison {
    Equal,
    /// With the backslash for its escape character.
    Like,
    Regex,
}

impl NameTest {
    /// The name that passes, if it is plain that no other does. `operand` is the operand's value.
    pub fn only_match(&self, operand: &Datum) -> Option<String> {
        let text = Some(operand.text()).filter(|text| text.len() <= MAX_NAME_BYTES)?;
        match self.comparison {
            NameComparison::Equal => Some(text.into()),
            NameComparison::Like => unescaped(text, r"\%_"),
            NameComparison::Regex => {
                let inside = text.strip_prefix('^')?.strip_suffix('$')?;
                let group = (inside.strip_prefix('(')).and_then(|rest| rest.strip_suffix(')'));
                unescaped(group.unwrap_or(inside), REGEX_SYMBOLS)
            }
        }
    }
}

/// The text that a pattern stands for, if all of its `symbols` and nothing else are escaped.
fn unescaped(pattern: &str, symbols: &str) -> Option<String> {
    let mut characters = pattern.chars();
    let mut text = String::new();
    while let Some(character) = characters.next() {
        text.push(match character {
            '\\' => characters.next().filter(|next| symbols.contains(*next))?,
            _ if symbols.contains(character) => return None,
            _ => character,
        });
    }
    Some(text)
}

/// The path that `text` spells, unless it has a wildcard.
pub fn path(text: &str) -> Option<Pattern> {
    (text.parse().ok()).filter(|path: &Pattern| !path.has_wildcard())
}

/// The series of `device` that `grant` matches.
pub fn on_device(grant: &Pattern, device: &Pattern) -> Option<Pattern> {
    below(grant, device, &[]).filter(|series| grant.overlaps(series))
}

/// The series of the device `parent.tail` whose last node is one that `grant` matches.
pub fn below(grant: &Pattern, parent: &Pattern, tail: &[Node]) -> Option<Pattern> {
    let measurement = match grant.nodes().last()? {
        Node::Many => Node::One,
        last => last.clone(),
    };
    parent.join(tail).ok()?.child(measurement).ok()
}

/// The patterns that `parent` must match one of, for `grant` to match a series of the device
/// `parent.tail`. Each is a beginning of `grant`.
pub fn parents(grant: &Pattern, tail: &[Node]) -> BTreeSet<Pattern> {
    let nodes = grant.nodes();
    // From the measurement backwards: how many of the grant's nodes may still be unmatched.
    let mut lengths = BTreeSet::from([nodes.len()]);
    for wanted in [None].into_iter().chain(tail.iter().rev().map(Some)) {
        let step = |length: usize| {
            let rest = length.checked_sub(1)?;
            let node = nodes.get(rest)?;
            let most = if *node == Node::Many { length } else { rest };
            (wanted.is_none_or(|wanted| node.covers(wanted))).then_some(rest..=most)
        };
        lengths = lengths.into_iter().filter_map(step).flatten().collect();
    }
    let lengths = lengths.into_iter().filter(|length| *length > 0);
    lengths
        .filter_map(|length| Pattern::new(nodes.iter().take(length).cloned()).ok())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every pattern of one to `most` of these nodes.
    fn patterns(nodes: &[&str], most: usize) -> Vec<Pattern> {
        let mut level = vec!["root".to_owned()];
        let mut all = Vec::new();
        for _ in 0..most {
            let longer = |start| nodes.iter().map(move |node| format!("{start}.{node}"));
            level = level.into_iter().flat_map(longer).collect();
            all.extend(level.iter().map(|text| text.parse::<Pattern>().unwrap()));
        }
        all
    }

    #[test]
    fn a_narrowed_grant_matches_exactly_its_series_of_the_table() {
        let paths = patterns(&["a", "b"], 2);
        for grant in patterns(&["a", "b*", "*", "**"], 4) {
            for tail in paths.iter().map(Pattern::nodes) {
                let parts: Vec<_> = (parents(&grant, tail).iter())
                    .filter_map(|parent| below(&grant, parent, tail))
                    .collect();
                for database in &paths {
                    let device = database.join(tail).unwrap();
                    for name in ["a", "b"] {
                        let series = device.child(Node::parse(name).unwrap()).unwrap();
                        let found = [
                            parts.iter().any(|part| part.overlaps(&series)),
                            on_device(&grant, &device).is_some_and(|part| part.overlaps(&series)),
                        ];
                        assert_eq!(found, [grant.overlaps(&series); 2], "{grant} {series}");
                    }
                }
            }
        }
    }

    #[test]
    fn only_a_pattern_for_one_name_gives_a_name() {
        use NameComparison::{Like, Regex};
        for (comparison, pattern, name) in [
            (Regex, r"^(a\.b)$", Some("a.b")),
            (Regex, "^ab$", Some("ab")),
            (Regex, "^(a.b)$", None),
            (Regex, "^(a)|(b)$", None),
            (Regex, r"^(a\d)$", None),
            (Regex, r"^a\$", None),
            (Regex, "^a", None),
            (Like, r"a.b\_c", Some("a.b_c")),
            (Like, "a_c", None),
            (Like, "a%", None),
        ] {
            let test = NameTest {
                comparison,
                operand: PlanExpr::Parameter(0),
            };
            let found = test.only_match(&pattern.into());
            assert_eq!(found.as_deref(), name, "{pattern}");
        }
    }
}
