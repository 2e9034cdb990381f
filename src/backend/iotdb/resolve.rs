//! Finds what patterns match, by the gateway's own rule.
//!
//! IoTDB's matchers disagree with that rule, and with each other. So IoTDB is asked for a superset,
//! with the simplest pattern that will do, and the answer is filtered here.

use std::collections::BTreeSet;

use super::connection::Connection;
use super::listing;
use crate::dialect::iotdb::{Page, Show};
use crate::error::Result;
use crate::path::{Name, Node, Pattern, PatternMap};

/// A series that a pattern matches. A last node that is a name matches an alias too; a wildcard
/// does not.
pub struct ResolvedSeries {
    /// The path, ending in the name or alias that was matched.
    pub written: Pattern,
    pub path: Pattern,
    pub database: Pattern,
}

/// Visits each series that one of `patterns` matches, possibly more than once.
pub async fn series(
    connection: &mut Connection,
    patterns: &[Pattern],
    mut visit: impl FnMut(ResolvedSeries) -> Result<()>,
) -> Result<()> {
    let by_name = index(patterns);
    let by_alias = index(
        patterns
            .iter()
            .filter(|pattern| pattern.nodes().last().and_then(Node::name).is_some()),
    );
    for pattern in listings(patterns)? {
        let show = Show::Series {
            pattern,
            latest: false,
            filter: None,
            time: None,
            rows: Page::default(),
        };
        listing::show(
            connection,
            show,
            ["Timeseries", "Alias", "Database"],
            |[path, alias, database]| {
                let path = listing::path(path)?;
                let Some((device, _)) = path.split_last() else {
                    return Ok(());
                };
                let written = match Name::parse(alias).map(|alias| device.child(alias)) {
                    _ if matches(&by_name, &path)? => path.clone(),
                    Ok(Ok(alias)) if matches(&by_alias, &alias)? => alias,
                    _ => return Ok(()),
                };
                visit(ResolvedSeries {
                    written,
                    path,
                    database: listing::path(database)?,
                })
            },
        )
        .await?;
    }
    Ok(())
}

/// Every database.
pub async fn all_databases(connection: &mut Connection) -> Result<Vec<Pattern>> {
    let show = Show::Databases {
        pattern: Pattern::all(),
        details: false,
    };
    let mut all = Vec::new();
    listing::show(connection, show, ["Database"], |[name]| {
        listing::path(name).map(|path| all.push(path))
    })
    .await?;
    Ok(all)
}

pub async fn databases(
    connection: &mut Connection,
    patterns: &[Pattern],
) -> Result<BTreeSet<Pattern>> {
    matching(patterns, all_databases(connection).await?)
}

/// The devices that `patterns` match and on which one of `templates` is active.
pub async fn devices_using(
    connection: &mut Connection,
    templates: &[String],
    patterns: &[Pattern],
) -> Result<BTreeSet<Pattern>> {
    let mut all = Vec::new();
    for name in templates {
        // With any narrower pattern this listing leaves devices out.
        let show = Show::PathsUsingTemplate {
            name: name.clone(),
            pattern: Pattern::all(),
        };
        listing::show(connection, show, ["Paths"], |[path]| {
            listing::path(path).map(|path| all.push(path))
        })
        .await?;
    }
    matching(patterns, all)
}

/// The devices among `devices` that are aligned.
pub async fn aligned(
    connection: &mut Connection,
    devices: &[Pattern],
) -> Result<BTreeSet<Pattern>> {
    let mut all = Vec::new();
    for pattern in listings(devices)? {
        let show = Show::Devices {
            pattern,
            with_database: false,
            filter: None,
            time: None,
            rows: Page::default(),
        };
        listing::show(
            connection,
            show,
            ["Device", "IsAligned"],
            |[device, aligned]| {
                all.extend(device.parse().ok().filter(|_| aligned == "true"));
                Ok(())
            },
        )
        .await?;
    }
    matching(devices, all)
}

/// Patterns of names and `*`, with `**` at the end only, that together cover `patterns`. None ends
/// with a name, so many series of one device take one listing.
fn listings(patterns: &[Pattern]) -> Result<BTreeSet<Pattern>> {
    let widen = |pattern: &Pattern| {
        let mut nodes = Vec::new();
        for (count, node) in (1..).zip(pattern.nodes()) {
            nodes.push(match node {
                Node::Many => Node::Many,
                Node::Name(_) if count < pattern.nodes().len() => node.clone(),
                _ => Node::One,
            });
            if *node == Node::Many {
                break;
            }
        }
        Ok(Pattern::new(nodes)?)
    };
    patterns
        .iter()
        .filter(|pattern| !pattern.nodes().is_empty())
        .map(widen)
        .collect()
}

fn matching(patterns: &[Pattern], paths: Vec<Pattern>) -> Result<BTreeSet<Pattern>> {
    let patterns = index(patterns);
    let mut found = BTreeSet::new();
    for path in paths {
        if matches(&patterns, &path)? {
            found.insert(path);
        }
    }
    Ok(found)
}

fn index<'a>(patterns: impl IntoIterator<Item = &'a Pattern>) -> PatternMap<()> {
    let mut index = PatternMap::default();
    patterns
        .into_iter()
        .for_each(|pattern| index.set(pattern, Some(())));
    index
}

fn matches(patterns: &PatternMap<()>, path: &Pattern) -> Result<bool> {
    Ok(patterns.covering(path, |()| true)?.is_some())
}
