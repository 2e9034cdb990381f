use std::collections::HashSet;

use proptest::prelude::*;

use super::*;
use crate::seeded;

fn pattern(text: &str) -> Pattern {
    text.parse().unwrap()
}

fn covers(grant: &str, asked: &str) -> bool {
    pattern(grant).covers(&pattern(asked)).unwrap()
}

#[test]
fn many_is_one_or_more_nodes() {
    assert!(covers("root.ln.**", "root.ln.a"));
    assert!(covers("root.ln.**", "root.ln.a.**"));
    assert!(!covers("root.ln.**", "root.ln"));
}

#[test]
fn a_granted_star_does_not_swallow_a_requested_double_star() {
    assert!(covers("root.sg.*.*", "root.sg.d.*"));
    assert!(!covers("root.sg.*", "root.sg.**"));
    assert!(!covers("root.sg.*.s1", "root.sg.**.s1"));
}

#[test]
fn equal_patterns_cover_each_other_and_are_one_key() {
    assert!(covers("root.a.**.*", "root.a.*.**") && covers("root.a.*.**", "root.a.**.*"));
    let mut map = PatternMap::default();
    map.set(&pattern("root.a.**.*"), Some(1));
    assert_eq!(
        map.get(&pattern("root.a.*.**")),
        Some((&pattern("root.a.**.*"), &1))
    );
    map.set(&pattern("root.a.**.**"), None);
    assert_eq!(map.iter().count(), 0);
}

#[test]
fn back_quotes_make_a_literal_and_are_dropped_where_they_can_be() {
    assert_eq!(
        pattern("ROOT.`a`.`a.b`.`*`.`x``y`.`7`.d**").to_string(),
        "root.a.`a.b`.`*`.`x``y`.`7`.d*"
    );
    assert!(!covers("root.`*`", "root.a"));
    assert!(covers("root.d*", "root.`d-1`"));
    assert_ne!(pattern("root.1d"), pattern("root.`1d`"));
    assert_eq!(pattern("root.5m"), pattern("root.`5m`"));
}

#[test]
fn malformed_patterns_are_refused() {
    for text in [
        "",
        "a.b",
        "root.",
        "root..a",
        "root.7",
        "root.a*b",
        "root.***",
        "root.`a",
        "root.`a`b`",
        "root.``",
    ] {
        assert!(text.parse::<Pattern>().is_err(), "{text}");
    }
    assert_eq!(
        format!("root{}", ".a".repeat(MAX_NODES)).parse::<Pattern>(),
        Err(PathError::TooLong)
    );
}

#[test]
fn the_longest_patterns_are_judged() {
    let long = format!("root{}", ".a".repeat(MAX_NODES - 1));
    assert!(covers(&long, &long) && pattern(&long).overlaps(&pattern(&long)));
    let mut map = PatternMap::default();
    map.set(&pattern(&format!("root{}.b", ".**.a".repeat(30))), Some(()));
    assert_eq!(map.covering(&pattern(&long), |()| true), Ok(None));
}

#[test]
fn hard_patterns_are_decided_within_the_budget_or_refused() {
    let grant = pattern(&format!("root.**.a{}.b.**", ".*".repeat(50)));
    let asked = pattern(&format!("root{}", ".a.**".repeat(50)));
    assert_eq!(grant.covers(&asked), Ok(false));
    assert_eq!(
        relation::covers(grant.nodes(), asked.nodes(), 100),
        Err(PathError::TooComplex)
    );
}

const NODES: [&str; 12] = [
    "a", "b", "ab", "*", "*", "**", "**", "a*", "*a", "*a*", "ab*", "*b",
];
/// A name for each way to match or miss the nodes above.
const NAMES: [&str; 14] = [
    "a", "b", "ab", "x", "ax", "xa", "axa", "xax", "abx", "abxa", "abxb", "axb", "xb", "xaxb",
];

fn patterns() -> impl Strategy<Value = Vec<&'static str>> {
    prop::collection::vec(prop::sample::select(&NODES[..]), 0..5)
}

/// Two patterns a few edits apart, so that both verdicts are common.
fn pairs() -> impl Strategy<Value = (Vec<&'static str>, Vec<&'static str>)> {
    let edits = prop::collection::vec(
        (0..8usize, prop::sample::select(&NODES[..]), any::<bool>()),
        0..3,
    );
    (patterns(), edits).prop_map(|(grant, edits)| {
        let mut asked = grant.clone();
        for (at, node, replace) in edits {
            let at = at % (asked.len() + 1);
            let end = if replace { asked.len().min(at + 1) } else { at };
            asked.splice(at..end, [node]);
        }
        (grant, asked)
    })
}

fn built(nodes: &[&str]) -> Pattern {
    pattern(&[&["root"], nodes].concat().join("."))
}

/// What is left to match of `rests` after `name`. Knows nothing of the code under test.
fn naive_step<'a>(rests: &[Vec<&'a str>], name: &str) -> Vec<Vec<&'a str>> {
    let mut next = Vec::new();
    for rest in rests.iter().filter(|rest| !rest.is_empty()) {
        let core = rest[0].trim_matches('*');
        let matched = match (rest[0].starts_with('*'), rest[0].ends_with('*')) {
            (true, true) => name.contains(core),
            (true, false) => name.ends_with(core),
            (false, true) => name.starts_with(core),
            (false, false) => name == core,
        };
        next.extend(matched.then(|| rest[1..].to_vec()));
        next.extend((rest[0] == "**").then(|| rest.clone()));
    }
    next.sort();
    next.dedup();
    next
}

/// Tries every path, name by name, for one that matches `asked` and does or does not match `grant`.
fn some_path(asked: &[&str], grant: &[&str], in_grant: bool) -> bool {
    let mut pending = vec![(vec![asked.to_vec()], vec![grant.to_vec()])];
    let mut seen = HashSet::new();
    while let Some((asked, grant)) = pending.pop() {
        if asked.contains(&vec![]) && grant.contains(&vec![]) == in_grant {
            return true;
        }
        let next = NAMES
            .iter()
            .map(|name| (naive_step(&asked, name), naive_step(&grant, name)));
        pending.extend(next.filter(|state| !state.0.is_empty() && seen.insert(state.clone())));
    }
    false
}

proptest! {
    #![proptest_config(seeded::cases(2000))]

    #[test]
    fn containment_and_overlap_agree_with_a_naive_matcher((grant, asked) in pairs()) {
        prop_assert_eq!(built(&grant).covers(&built(&asked)), Ok(!some_path(&asked, &grant, false)));
        prop_assert_eq!(built(&grant).overlaps(&built(&asked)), some_path(&asked, &grant, true));
    }

    #[test]
    fn the_index_agrees_with_trying_every_grant(
        (near, asked) in pairs(),
        others in prop::collection::vec((patterns(), any::<bool>()), 0..8),
    ) {
        let mut map = PatternMap::default();
        for (nodes, _) in &others {
            map.set(&built(nodes), Some(()));
        }
        for (nodes, _) in others.iter().filter(|(_, removed)| *removed) {
            map.set(&built(nodes), None);
        }
        map.set(&built(&near), Some(()));
        let asked = built(&asked);
        let found = map.covering(&asked, |()| true).unwrap();
        prop_assert_eq!(found.is_some(), map.iter().any(|(grant, ())| grant.covers(&asked).unwrap()));
        prop_assert!(found.is_none_or(|grant| grant.covers(&asked).unwrap()));
    }
}
