//! Statements that delete. IoTDB is never sent their patterns: it deletes too much for some
//! patterns and too little for others. Each pattern is resolved to paths, each path is checked
//! against the permit, and the paths are sent by name.

use std::collections::BTreeSet;

use super::connection::Connection;
use super::resolve::ResolvedSeries;
use super::{flush, listing, regex_names, resolve, templates};
use crate::authority::{CheckedPaths, Needs, Privilege};
use crate::backend::{Authorizer, no_match};
use crate::budget::Reservation;
use crate::dialect::iotdb::Statement;
use crate::error::{Error, Result, SqlState};
use crate::path::{Name, Node, Pattern};
use crate::value::Clock;

/// IoTDB holds a statement's syntax tree whole, and must finish it within its own timeout.
const PATHS_PER_STATEMENT: usize = 1000;

/// What a statement deletes, by name.
pub struct Deletion<'a> {
    statement: &'a Statement,
    paths: BTreeSet<Pattern>,
    _memory: Reservation,
}

impl<'a> Deletion<'a> {
    /// `None` if `statement` deletes nothing by path. `needs` are those of its permit.
    pub async fn resolve(
        connection: &mut Connection,
        statement: &'a Statement,
        needs: &Needs,
        user: &dyn Authorizer,
    ) -> Result<Option<Self>> {
        let mut memory = Reservation::default();
        let (kind, patterns, paths) = match statement {
            Statement::Delete { patterns, .. } | Statement::DropSeries(patterns) => {
                let paths = series(connection, patterns, needs, user, &mut memory).await?;
                ("series", patterns, paths)
            }
            Statement::DropDatabases(patterns) => {
                let databases = resolve::databases(connection, patterns).await?;
                (
                    "database",
                    patterns,
                    checked(databases, needs, Privilege::DeleteDatabase)?,
                )
            }
            Statement::DeactivateTemplate { name, patterns } => {
                let names = match name {
                    Some(name) => vec![name.clone()],
                    None => templates::names(connection).await?,
                };
                let devices = resolve::devices_using(connection, &names, patterns).await?;
                (
                    "active template",
                    patterns,
                    checked(devices, needs, Privilege::ApplyTemplate)?,
                )
            }
            _ => return Ok(None),
        };
        // Deleting points from no series is no error.
        if paths.is_empty() && !matches!(statement, Statement::Delete { .. }) {
            return Err(no_match(kind, patterns));
        }
        Ok(Some(Self {
            statement,
            paths,
            _memory: memory,
        }))
    }

    pub async fn run(self, connection: &mut Connection, clock: &Clock) -> Result<()> {
        if !matches!(self.statement, Statement::DropDatabases(_)) {
            self.paths.iter().try_for_each(require_recordable)?;
        }
        let is_drop = matches!(self.statement, Statement::DropSeries(_));
        if !is_drop && !matches!(self.statement, Statement::Delete { .. }) {
            return self.send(connection, clock).await;
        }
        regex_names::prepare(connection, &self.paths).await?;
        // Emptying a whole device removes rows, not columns.
        let columns = self.paths.iter().filter_map(Pattern::split_last);
        let devices = columns
            .filter(|(_, last)| is_drop || last.name().is_some())
            .map(|(device, _)| device);
        let at_risk = flush::at_risk(connection, &Vec::from_iter(devices)).await?;
        let sent = self.send(connection, clock).await;
        // After a lost connection or a timeout, the flush cannot be sent.
        if connection.is_broken() {
            return sent;
        }
        sent.and(flush::databases_of(connection, &at_risk).await)
    }

    async fn send(&self, connection: &mut Connection, clock: &Clock) -> Result<()> {
        let paths = Vec::from_iter(&self.paths);
        let mut done = 0;
        let mut absent = None;
        for batch in paths.chunks(PATHS_PER_STATEMENT) {
            let mut named = Vec::from_iter(batch.iter().copied().cloned());
            if matches!(self.statement, Statement::DropSeries(_)) {
                named.extend(regex_names::cache_reset(connection, &named)?);
            }
            let named = self.naming(named)?;
            match listing::run(connection, &named, clock).await {
                Ok(()) => done += batch.len(),
                // As in a single statement, paths that are gone, or that belong to a template and
                // cannot be deleted, are an error only if all paths are like that.
                Err(error) if error.state == SqlState::NotFound => absent = Some(error),
                Err(error) if done == 0 => return Err(error),
                Err(error) => {
                    let detail = format!(
                        "The deletion was complete for {done} of {} paths.",
                        paths.len()
                    );
                    return Err(error.with_detail(detail));
                }
            }
        }
        absent.filter(|_| done == 0).map_or(Ok(()), Err)
    }

    /// The statement, with `paths` in place of its patterns.
    fn naming(&self, paths: Vec<Pattern>) -> Result<Statement> {
        Ok(match self.statement {
            Statement::Delete { condition, .. } => Statement::Delete {
                patterns: paths,
                condition: condition.clone(),
            },
            Statement::DropSeries(_) => Statement::DropSeries(paths),
            Statement::DropDatabases(_) => Statement::DropDatabases(paths),
            Statement::DeactivateTemplate { name, .. } => Statement::DeactivateTemplate {
                name: name.clone(),
                patterns: paths,
            },
            _ => return Err(Error::internal("a deletion has no paths")),
        })
    }
}

/// Resolves `patterns` to the series to delete from, checks them, and returns the paths to send.
async fn series(
    connection: &mut Connection,
    patterns: &[Pattern],
    needs: &Needs,
    user: &dyn Authorizer,
    memory: &mut Reservation,
) -> Result<BTreeSet<Pattern>> {
    let checked = needs.checked_paths(Privilege::DeleteTimeseries);
    let mut paths = BTreeSet::new();
    resolve::series(
        connection,
        patterns,
        |ResolvedSeries {
             written,
             path,
             database,
         }| {
            checked.require(&written)?;
            if path != written {
                user.require_deletion_through(&written, path.clone())?;
            }
            let path = path_to_send(path, &database, &checked)?;
            let bytes = path.bytes();
            if paths.insert(path) {
                // Its device is listed again before the deletion is sent.
                memory.grow(2 * bytes)?;
            }
            Ok(())
        },
    )
    .await?;
    Ok(paths)
}

/// The path to send to IoTDB in order to delete from the series `path`.
///
/// IoTDB is slow for each path, so `device.*` is sent if the checked patterns cover all of it. That
/// is the one wildcard that IoTDB matches correctly, unless the device is a database: 2.0 then
/// empties everything below it.
fn path_to_send(path: Pattern, database: &Pattern, checked: &CheckedPaths) -> Result<Pattern> {
    let device = path
        .split_last()
        .map(|(device, _)| device)
        .filter(|device| device != database);
    Ok(
        match device.map(|device| device.child(Node::One)).transpose()? {
            Some(whole) if checked.cover(&whole)? => whole,
            _ => path,
        },
    )
}

/// Refuses a path that IoTDB cannot record. IoTDB logs a deletion as text beside its files, and
/// cannot read some nodes back. It then deletes nothing from the files, reports success, and may
/// ignore later deletions by others.
fn require_recordable(path: &Pattern) -> Result<()> {
    let mut names = path.nodes().iter().filter_map(Node::name).map(Name::as_str);
    if names.any(|name| name.eq_ignore_ascii_case("root") || name.contains('\r')) {
        return Err(Error::unsupported(format!("IoTDB cannot record a deletion from {path}"))
            .with_detail("It cannot name a node that is called root or holds a carriage return.")
            .with_hint(
                "If that node is a series, delete all of its device. Otherwise delete its database.",
            ));
    }
    Ok(())
}

fn checked(
    paths: BTreeSet<Pattern>,
    needs: &Needs,
    privilege: Privilege,
) -> Result<BTreeSet<Pattern>> {
    let checked = needs.checked_paths(privilege);
    paths
        .iter()
        .try_for_each(|path| checked.require(path))
        .map(|()| paths)
}
