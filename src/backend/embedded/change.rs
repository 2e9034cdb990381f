//! A statement that writes, in two steps: all of its searching is done on a snapshot, and only then
//! does it take its turn as the one writer.

use std::collections::BTreeSet;

use super::query::{self, Transfers};
use super::storage::{BranchWalk, SeriesWalk, Storage, StorageSnapshot};
use super::stream::LazyResult;
use super::{schema, unsupported, write};
use crate::authority::Permit;
use crate::backend::{Authorizer, no_match};
use crate::budget::charge;
use crate::dialect::iotdb::{Analyzed, Statement};
use crate::error::Result;
use crate::path::Pattern;
use crate::value::Clock;

/// What a path takes in a set, beside its nodes.
const SET_ENTRY_BYTES: usize = 48;

pub struct PendingChange {
    permit: Permit<Analyzed>,
    /// For a deletion: the paths that its patterns match.
    paths: Vec<Pattern>,
    /// For `SELECT INTO`.
    transfers: Option<Transfers>,
    transactions: usize,
}

/// How far one transaction has taken a change.
pub enum ChangeProgress {
    Unfinished,
    Done(Option<LazyResult>),
}

impl PendingChange {
    pub fn prepare(storage: &Storage, permit: Permit<Analyzed>, clock: &Clock) -> Result<Self> {
        let mut paths = Vec::new();
        let mut transfers = None;
        match &**permit.statement() {
            Statement::Select(select) => {
                let snapshot = storage.snapshot()?;
                let folder = storage.folder();
                transfers = Some(query::read_into(
                    snapshot,
                    select,
                    permit.needs(),
                    clock,
                    folder,
                )?);
            }
            Statement::Delete { patterns, .. } | Statement::DropSeries(patterns) => {
                paths = series(&*storage.snapshot()?, patterns)?;
            }
            Statement::DropDatabases(patterns) => {
                paths = databases(&*storage.snapshot()?, patterns)?;
            }
            _ => {}
        }
        Ok(Self {
            permit,
            paths,
            transfers,
            transactions: 0,
        })
    }

    /// Runs one transaction. Only a large `SELECT INTO` takes more than one.
    pub fn apply(
        &mut self,
        storage: &Storage,
        user: &dyn Authorizer,
        clock: &Clock,
    ) -> Result<ChangeProgress> {
        self.transactions += 1;
        let Some(transfers) = &mut self.transfers else {
            return self
                .apply_whole(storage, user, clock)
                .map(|()| ChangeProgress::Done(None));
        };
        let written = (storage.check_room())
            .and_then(|()| storage.write(|writer| transfers.write(writer, clock)));
        match written {
            Ok(None) => Ok(ChangeProgress::Unfinished),
            Ok(report) => Ok(ChangeProgress::Done(report)),
            Err(error) if self.transactions == 1 => Err(error),
            Err(error) => Err(error.with_detail("Some of its rows have been written.")),
        }
    }

    fn apply_whole(&self, storage: &Storage, user: &dyn Authorizer, clock: &Clock) -> Result<()> {
        let statement = &**self.permit.statement();
        let paths = &self.paths;
        // A deletion is how room is made.
        if !is_deletion(statement) {
            storage.check_room()?;
        }
        storage.write(|writer| match statement {
            Statement::Insert(insert) => write::insert(writer, [insert], clock),
            Statement::Delete { condition, .. } => {
                write::delete(writer, paths, user, condition.as_ref(), clock)
            }
            Statement::CreateDatabase { path, options } => {
                schema::create_database(writer, path, options)
            }
            Statement::AlterDatabase { path, options } => {
                schema::alter_database(writer, path, options)
            }
            Statement::DropDatabases(patterns) if paths.is_empty() => {
                Err(no_match("database", patterns))
            }
            Statement::DropDatabases(_) => schema::drop_databases(writer, paths),
            Statement::SetTtl { pattern, ttl } => schema::set_ttl(writer, pattern, *ttl),
            Statement::UnsetTtl(pattern) => schema::set_ttl(writer, pattern, None),
            Statement::CreateSeries {
                device,
                aligned,
                measurements,
            } => schema::create_series(writer, device, *aligned, measurements),
            Statement::AlterSeries { path, alteration } => {
                schema::alter_series(writer, path, alteration)
            }
            Statement::DropSeries(patterns) if paths.is_empty() => {
                Err(no_match("series", patterns))
            }
            Statement::DropSeries(_) => schema::drop_series(writer, paths, user),
            other => Err(unsupported(other)),
        })
    }
}

fn is_deletion(statement: &Statement) -> bool {
    matches!(
        statement,
        Statement::Delete { .. } | Statement::DropSeries(_) | Statement::DropDatabases(_)
    )
}

/// The path of each series that one of `patterns` matches, with the name or alias that it matched.
fn series(snapshot: &StorageSnapshot, patterns: &[Pattern]) -> Result<Vec<Pattern>> {
    let mut paths = BTreeSet::new();
    for pattern in patterns {
        let mut walk = SeriesWalk::new(pattern);
        while let Some(found) = walk.next(&snapshot.tables()?.catalog)? {
            add(&mut paths, found.device.path.child(found.written)?)?;
        }
    }
    Ok(Vec::from_iter(paths))
}

fn databases(snapshot: &StorageSnapshot, patterns: &[Pattern]) -> Result<Vec<Pattern>> {
    let mut paths = BTreeSet::new();
    for pattern in patterns {
        let mut walk = BranchWalk::new(pattern);
        while let Some(database) = walk.next_database(&snapshot.tables()?.catalog)? {
            add(&mut paths, database.path)?;
        }
    }
    Ok(Vec::from_iter(paths))
}

fn add(paths: &mut BTreeSet<Pattern>, path: Pattern) -> Result<()> {
    let bytes = SET_ENTRY_BYTES + path.bytes();
    if paths.insert(path) {
        charge(bytes)
    } else {
        Ok(())
    }
}
