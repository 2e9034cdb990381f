//! Makes a deletion of a series such as `` `a.b` `` or `` `T (C)` `` exact.
//!
//! After 1.2, IoTDB finds a deleted series in its files by name. In memory it reads the last node
//! as a regular expression, back quotes and all, which may match other series of the device and
//! miss the series itself. No quoting avoids that. 1.2 does the same in its schema cache.

use std::collections::{BTreeMap, BTreeSet};

use regex::Regex;

use super::connection::Connection;
use super::{flush, resolve};
use crate::error::{Error, Result};
use crate::path::{Name, Node, Pattern};

/// The metacharacters of Java's regular expressions.
const SPECIAL: [char; 14] = [
    '.', '*', '+', '?', '|', '^', '$', '(', ')', '[', ']', '{', '}', '\\',
];

/// What a name matches when the server reads it as a regular expression.
enum NameAsRegex<'a> {
    Exact(Regex),
    /// Java's syntax may differ from ours, but whatever matches starts with this.
    StartsWith(&'a str),
}

/// Refuses to delete `series` if IoTDB might delete another series too. If IoTDB might miss one of
/// them in memory, flushes its database first.
pub async fn prepare(connection: &mut Connection, series: &BTreeSet<Pattern>) -> Result<()> {
    if connection.properties.release() < [1, 3, 0] {
        return Ok(());
    }
    let mut devices = BTreeMap::<Pattern, Vec<&Name>>::new();
    for path in series {
        if let Some((device, Node::Name(name))) = path.split_last()
            && name.as_str().contains(SPECIAL)
        {
            devices.entry(device).or_default().push(name);
        }
    }
    let mut missed = BTreeSet::new();
    for (device, names) in devices {
        let readings: Vec<_> = names
            .into_iter()
            .map(|name| (name, NameAsRegex::of(name)))
            .collect();
        resolve::series(connection, &[device.child(Node::One)?], |other| {
            let spared = other
                .path
                .nodes()
                .last()
                .and_then(Node::name)
                .filter(|_| !series.contains(&other.path));
            match readings
                .iter()
                .find(|(_, reading)| spared.is_some_and(|spared| reading.may_match(spared)))
            {
                Some((name, _)) => Err(endangers_others(name)),
                None => Ok(()),
            }
        })
        .await?;
        if !readings
            .iter()
            .all(|(name, reading)| reading.surely_matches(name))
        {
            missed.insert(device);
        }
    }
    flush::databases_of(connection, &missed).await
}

/// A pattern to drop along with `series`, if IoTDB 1.2 would miss one of them in its schema cache.
/// The server would then acknowledge writes to that series without recreating it.
///
/// A wildcard in the device part makes IoTDB clear the whole cache. The pattern matches nothing: no
/// series can be called `time`.
pub fn cache_reset(connection: &Connection, series: &[Pattern]) -> Result<Option<Pattern>> {
    let is_missed = |name: &Name| {
        name.as_str().contains(SPECIAL) && !NameAsRegex::of(name).surely_matches(name)
    };
    match series.iter().find(|path| {
        path.nodes()
            .last()
            .and_then(Node::name)
            .is_some_and(is_missed)
    }) {
        Some(path) if connection.properties.release() < [1, 3, 0] => {
            Ok(Some(path.child(Node::One)?.child(Name::new("time")?)?))
        }
        _ => Ok(None),
    }
}

fn endangers_others(name: &Name) -> Error {
    Error::unsupported(format!(
        "IoTDB would read {name} as a regular expression, and might delete from other series"
    ))
    .with_hint("Delete the other series of the device in the same statement.")
}

impl<'a> NameAsRegex<'a> {
    fn of(name: &'a Name) -> Self {
        let spelling = name.as_str();
        let text = name.as_str().replace('*', ".*");
        let stacked = ["*+", "++", "?+", "(?", "[^", "[]", "--", "&&", "~~"]
            .iter()
            .any(|pair| text.contains(pair));
        let nested = text.split(']').any(|part| part.matches('[').count() > 1);
        // The pattern is first compiled alone, so that a stray parenthesis cannot pair with those
        // of the anchoring group.
        if !(stacked || nested || text.contains(['\\', '{', '^', '$']))
            && Regex::new(&text).is_ok()
            && let Ok(whole) = Regex::new(&format!("^(?:{text})$"))
            && !text.contains(['\n', '\r', '\u{85}', '\u{2028}', '\u{2029}'])
        {
            return Self::Exact(whole);
        }
        let plain = spelling
            .split(SPECIAL)
            .next()
            .filter(|_| !spelling.contains('|'))
            .unwrap_or_default();
        // The last plain character may be made optional by what follows it.
        let mut start = plain.chars();
        start.next_back();
        Self::StartsWith(start.as_str())
    }

    fn may_match(&self, other: &Name) -> bool {
        match self {
            Self::Exact(regex) => regex.is_match(other.as_str()),
            Self::StartsWith(start) => other.as_str().starts_with(start),
        }
    }

    fn surely_matches(&self, name: &Name) -> bool {
        matches!(self, Self::Exact(_)) && self.may_match(name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_read_as_the_server_reads_it() {
        let name = |text: &str| Name::new(text).unwrap();
        for (deleted, finds_itself, endangered, safe) in [
            ("a.b", true, "a-b", "a-bc"),
            ("T (°C)", false, "T °C", "T (°F)"),
            ("T [K]", false, "T K", "T [C]"),
            ("a+ b", false, "aa b", "a- b"),
            ("cost ($)", false, "cost (€)", "s"),
        ] {
            let deleted = name(deleted);
            let reading = NameAsRegex::of(&deleted);
            assert_eq!(reading.surely_matches(&deleted), finds_itself, "{deleted}");
            assert!(reading.may_match(&name(endangered)), "{deleted}");
            assert!(!reading.may_match(&name(safe)), "{deleted}");
        }
        for deleted in ["x|.*|y", "x|s|y", r"|\w|", "x|s++|y"] {
            assert!(
                NameAsRegex::of(&name(deleted)).may_match(&name("s")),
                "{deleted}"
            );
        }
    }
}
