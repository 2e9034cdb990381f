//! Changes to the catalog, and the rules that keep it a tree.
//!
//! An error names only the path in the statement, since the conflicting path may be another user's.

use redb::ReadableTable;
use serde::Serialize;

use super::catalog::{Branch, BranchRef, Database, Leaf, SchemaTable, StoredSeries, key};
use super::{Bytes, MatchedSeries, SeriesWalk, StorageWriter};
use crate::error::{Error, Result, SqlState};
use crate::path::{Name, Node, Pattern};

/// The row of `counters` with the last id given to a branch or a series. No id is given twice.
const LAST_ID: &str = "last_id";

impl StorageWriter<'_> {
    pub fn create_database(&mut self, path: &Pattern, database: Database) -> Result<()> {
        if path.has_wildcard() || path.nodes().is_empty() {
            let rule = "its path has at least one node after root, and no wildcard";
            return Err(Error::invalid(format!(
                "{path} cannot be a database: {rule}"
            )));
        }
        let reached = self.deepest(path)?;
        if reached.path == *path && reached.branch.database.is_some() {
            return Err(Error::new(
                SqlState::AlreadyExists,
                format!("database {path} already exists"),
            ));
        }
        if reached.database.is_some() {
            return Err(Error::invalid(format!(
                "{path} cannot be a database: it lies inside another one"
            )));
        }
        if reached.path == *path {
            return Err(Error::invalid(format!(
                "{path} cannot be a database: there are databases below it"
            )));
        }
        let place = self.extend(reached, path)?;
        self.set_database(&place, database)
    }

    pub fn set_database(&mut self, place: &BranchRef, database: Database) -> Result<()> {
        self.save(
            place,
            Branch {
                database: Some(database),
                ..place.branch
            },
        )
    }

    pub fn drop_database(&mut self, place: &BranchRef) -> Result<()> {
        // This fails only for a path of the maximum length, which has nothing below it.
        if let Ok(below) = place.path.child(Node::Many) {
            let mut walk = SeriesWalk::new(&below);
            while let Some(found) = walk.next(&self.catalog)? {
                self.drop_series(&found)?;
            }
        }
        self.save(
            place,
            Branch {
                id: place.branch.id,
                ..Branch::default()
            },
        )?;
        self.prune(&place.path)
    }

    /// The device at `path`. It is created if need be, and so is its database. An existing device
    /// keeps its alignment. The caller must then add a series to it.
    pub fn open_device(&mut self, path: &Pattern, aligned: bool) -> Result<BranchRef> {
        if path.has_wildcard() {
            return Err(Error::invalid(format!(
                "{path} cannot be a device: it has a wildcard"
            )));
        }
        let mut reached = self.deepest(path)?;
        if reached.database.is_none() {
            if path.nodes().is_empty() || !reached.path.nodes().is_empty() {
                return Err(Error::invalid(format!(
                    "{path} is in no database, and none can be made for it"
                ))
                .with_hint("Put the series below a database, or run CREATE DATABASE first."));
            }
            self.create_database(
                &Pattern::new(path.nodes().iter().take(1).cloned())?,
                Database::default(),
            )?;
            reached = self.deepest(path)?;
        }
        let mut device = self.extend(reached, path)?;
        if device.branch.aligned.is_none() {
            device.branch.aligned = Some(aligned);
            self.save(&device, device.branch)?;
        }
        Ok(device)
    }

    /// Stores a new series, which has no alias yet, and returns it as stored.
    pub fn create_series(
        &mut self,
        device: &BranchRef,
        name: &Name,
        mut series: StoredSeries,
    ) -> Result<StoredSeries> {
        self.claim(device, name)?;
        series.id = self.new_id()?;
        self.save_series(device, name, &series)?;
        Ok(series)
    }

    pub fn save_series(
        &mut self,
        device: &BranchRef,
        name: &Name,
        series: &StoredSeries,
    ) -> Result<()> {
        put(
            &mut self.catalog.leaves,
            device.branch.id,
            name.as_str(),
            &Leaf::Series(series.clone()),
        )
    }

    /// Makes `alias` the only alias of the series `name`. The caller must then save `series`.
    pub fn set_alias(
        &mut self,
        device: &BranchRef,
        name: &Name,
        series: &mut StoredSeries,
        alias: &Name,
    ) -> Result<()> {
        // An alias that repeats the name has no leaf of its own.
        if let Some(old) = series
            .alias
            .replace(alias.to_string())
            .filter(|old| old != name.as_str())
        {
            self.catalog
                .leaves
                .remove(key(device.branch.id, &old).as_slice())?;
        }
        if alias == name {
            return Ok(());
        }
        self.claim(device, alias)?;
        put(
            &mut self.catalog.leaves,
            device.branch.id,
            alias.as_str(),
            &Leaf::Alias(name.to_string()),
        )
    }

    /// Removes a series with its points, and the branches that only it kept alive.
    pub fn drop_series(
        &mut self,
        MatchedSeries {
            device,
            name,
            series,
            ..
        }: &MatchedSeries,
    ) -> Result<()> {
        self.drop_points(series.id)?;
        for spelling in series.alias.as_deref().into_iter().chain([name.as_str()]) {
            self.catalog
                .leaves
                .remove(key(device.branch.id, spelling).as_slice())?;
        }
        if !has_children(&self.catalog.leaves, device)? {
            self.save(
                device,
                Branch {
                    aligned: None,
                    ..device.branch
                },
            )?;
            self.prune(&device.path)?;
        }
        Ok(())
    }

    fn deepest(&self, path: &Pattern) -> Result<BranchRef> {
        self.catalog
            .trail(path)?
            .pop()
            .map_or_else(BranchRef::root, Ok)
    }

    /// Makes the branches of `path` that come after `place`.
    fn extend(&mut self, mut place: BranchRef, path: &Pattern) -> Result<BranchRef> {
        for name in path
            .nodes()
            .iter()
            .skip(place.path.nodes().len())
            .filter_map(Node::name)
        {
            if self.catalog.leaf(&place, name)?.is_some() {
                return Err(Error::invalid(format!(
                    "{path} cannot hold series: it is at or below a series"
                )));
            }
            place = place.child(
                name.clone(),
                Branch {
                    id: self.new_id()?,
                    ..Branch::default()
                },
            )?;
            self.save(&place, place.branch)?;
        }
        Ok(place)
    }

    /// Fails unless `name` is free under `device`.
    fn claim(&self, device: &BranchRef, name: &Name) -> Result<()> {
        let taken_by = match self.catalog.leaf(device, name)? {
            Some(Leaf::Series(_)) => "a series",
            Some(Leaf::Alias(_)) => "an alias",
            None if self.catalog.branch(device, name)?.is_some() => {
                let message = format!(
                    "{}.{name} cannot be a series: there are series below it",
                    device.path
                );
                return Err(Error::invalid(message));
            }
            None => return Ok(()),
        };
        let message = format!("{}.{name} already exists as {taken_by}", device.path);
        Err(Error::new(SqlState::AlreadyExists, message))
    }

    /// Removes the empty branches at the end of `path`.
    fn prune(&mut self, path: &Pattern) -> Result<()> {
        for place in self.catalog.trail(path)?.iter().skip(1).rev() {
            let in_use = place.branch.database.is_some() || place.branch.aligned.is_some();
            if in_use || has_children(&self.catalog.branches, place)? {
                break;
            }
            self.catalog
                .branches
                .remove(key(place.parent, last_name(place)).as_slice())?;
        }
        Ok(())
    }

    fn save(&mut self, place: &BranchRef, branch: Branch) -> Result<()> {
        put(
            &mut self.catalog.branches,
            place.parent,
            last_name(place),
            &branch,
        )
    }

    fn new_id(&mut self) -> Result<u64> {
        let id = self.counters.get(LAST_ID)?.map_or(0, |last| last.value()) + 1;
        self.counters.insert(LAST_ID, id)?;
        Ok(id)
    }
}

fn last_name(place: &BranchRef) -> &str {
    place
        .path
        .nodes()
        .last()
        .and_then(Node::name)
        .map_or("", Name::as_str)
}

fn has_children(table: &impl SchemaTable, place: &BranchRef) -> Result<bool> {
    let from = key(place.branch.id, "");
    let to = key(place.branch.id + 1, "");
    Ok(table
        .range(from.as_slice()..to.as_slice())?
        .next()
        .transpose()?
        .is_some())
}

fn put(
    table: &mut redb::Table<'_, Bytes, Bytes>,
    parent: u64,
    spelling: &str,
    record: &impl Serialize,
) -> Result<()> {
    let record = serde_json::to_vec(record).map_err(|error| Error::internal(error.to_string()))?;
    table.insert(key(parent, spelling).as_slice(), record.as_slice())?;
    Ok(())
}
