//! Fills a snapshot. The backend is asked only with the user's own permits: one listing for each of
//! their READ_TIMESERIES grants.

use crate::budget;
use crate::budget::Reservation;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::narrow;
use super::oids::{KnownOids, ROOT_OID, free_oid};
use super::privileges::GrantHolder;
use super::snapshot::{CatalogRole, ColumnEntry, SnapshotPart, UserSnapshot};
use crate::authority::{Need, Principal, Privilege};
use crate::backend::{Context, Outcome, SeriesBackend};
use crate::dialect::iotdb::{Analyzed, Page, Show, Statement};
use crate::dialect::pattern::check_nodes;
use crate::error::{Error, Result};
use crate::gateway::{Access, authorizer};
use crate::path::{Name, Node, Pattern};
use crate::protocol::types::{PgType, TimeFormat};
use crate::query::tables::{table_columns, table_name};
use crate::value::{DataType, Value};

/// What a listed table, column or role takes beside its names.
const ENTRY_BYTES: usize = 512;
/// A table's name is looked for in each database if there are no more than this. With more, one
/// search of the whole tree is cheaper.
const SINGLE_DATABASES: usize = 16;
const READ: Privilege = Privilege::ReadTimeseries;

/// Fetches listings from the policy and the backend on one user's behalf, for one catalog query.
pub struct Lister<'a> {
    pub access: Access,
    pub backend: Arc<dyn SeriesBackend>,
    pub context: Context,
    /// The query, for the audit log.
    pub text: Arc<str>,
    /// For all that has been listed.
    pub memory: Reservation,
    pub oids: &'a mut KnownOids,
}

/// Each device's database, and its measurements if they were wanted.
type Devices = BTreeMap<Pattern, (Pattern, BTreeMap<Name, DataType>)>;

impl Lister<'_> {
    pub(super) async fn fetch(
        &mut self,
        part: SnapshotPart,
        snapshot: &mut UserSnapshot,
    ) -> Result<()> {
        let principal = self.access.refresh().await?.clone();
        budget::offload().await;
        let grants = readable(&principal);
        match &part {
            SnapshotPart::Roles => {
                snapshot.roles = self.roles(&principal, &mut snapshot.needs)?;
                self.memory.grow(ENTRY_BYTES * snapshot.roles.len())?;
            }
            SnapshotPart::Schemas if principal.holds(READ, &Pattern::all()) => {
                for database in self.databases(&grants, &mut snapshot.needs).await? {
                    snapshot.add_schema(&database);
                }
            }
            SnapshotPart::Schemas | SnapshotPart::Tables => {
                self.all_tables(&grants, false, snapshot).await?;
            }
            SnapshotPart::Columns => self.all_tables(&grants, true, snapshot).await?,
            SnapshotPart::TablesNamed(name) => {
                let patterns = self.places_of(name, &grants, &mut snapshot.needs).await?;
                let is_named = |database: &_, device: &_| table_name(database, device) == **name;
                self.some_tables(&patterns, is_named, snapshot).await?;
            }
            SnapshotPart::TableWithOid(oid) | SnapshotPart::ColumnsOf(oid) => {
                match snapshot.device(*oid).or(self.oids.device(*oid)).cloned() {
                    Some(device) => {
                        let patterns = self.places_on(&device, &grants);
                        (self.some_tables(&patterns, |_, own| *own == device, snapshot)).await?;
                    }
                    None => {
                        self.all_tables(&grants, false, snapshot).await?;
                        if let Some(device) = snapshot.device(*oid) {
                            self.oids.remember(*oid, device)?;
                        }
                    }
                }
            }
        }
        snapshot.fetched.push(part);
        Ok(())
    }

    async fn all_tables(
        &mut self,
        grants: &[Pattern],
        with_columns: bool,
        snapshot: &mut UserSnapshot,
    ) -> Result<()> {
        let mut databases = self.databases(grants, &mut snapshot.needs).await?;
        let devices = (self.devices(grants, |_, _| with_columns, &mut snapshot.needs)).await?;
        databases.extend(devices.values().map(|(database, _)| database.clone()));
        for database in &databases {
            snapshot.add_schema(database);
        }
        for (device, (database, measurements)) in devices {
            budget::checkpoint()?;
            let columns = with_columns.then(|| columns(&measurements, snapshot.facts.time_format));
            snapshot.add_table(&database, &device, columns, self.oids)?;
        }
        snapshot.fetched.push(SnapshotPart::Tables);
        Ok(())
    }

    /// Adds the tables that are `wanted`, with their columns. `patterns` match all of their series
    /// that the user may read.
    async fn some_tables(
        &mut self,
        patterns: &[Pattern],
        wanted: impl Fn(&Pattern, &Pattern) -> bool,
        snapshot: &mut UserSnapshot,
    ) -> Result<()> {
        let devices = self.devices(patterns, &wanted, &mut snapshot.needs).await?;
        for (device, (database, measurements)) in devices {
            if wanted(&database, &device) {
                let columns = columns(&measurements, snapshot.facts.time_format);
                let oid = snapshot.add_table(&database, &device, Some(columns), self.oids)?;
                self.oids.remember(oid, &device)?;
            }
        }
        Ok(())
    }

    /// The patterns to list for the readable series of one device.
    fn places_on(&self, device: &Pattern, grants: &[Pattern]) -> Vec<Pattern> {
        if let Ok(all) = device.child(Node::One)
            && self.may_list(&all)
        {
            return vec![all];
        }
        let places = grants.iter().filter_map(|grant| {
            let series = narrow::on_device(grant, device)?;
            Some(self.or_whole(series, grant))
        });
        Vec::from_iter(places.collect::<BTreeSet<_>>())
    }

    /// The patterns to list for the readable series of the tables called `name`.
    async fn places_of(
        &mut self,
        name: &str,
        grants: &[Pattern],
        needs: &mut Vec<Need>,
    ) -> Result<Vec<Pattern>> {
        if name.starts_with("root.") {
            let database = narrow::path(name);
            return Ok(database.map_or(Vec::new(), |device| self.places_on(&device, grants)));
        }
        let Some(tail) = narrow::path(&format!("root.{name}")) else {
            return Ok(Vec::new());
        };
        let mut places = BTreeSet::new();
        for grant in grants {
            budget::checkpoint()?;
            let mut parents = narrow::parents(grant, tail.nodes());
            if parents.contains(grant) {
                let databases = self.databases(std::slice::from_ref(grant), needs).await?;
                if databases.len() <= SINGLE_DATABASES {
                    parents.remove(grant);
                    parents.extend(databases);
                }
            }
            let series = (parents.iter()).filter_map(|at| narrow::below(grant, at, tail.nodes()));
            places.extend(series.map(|series| self.or_whole(series, grant)));
        }
        Ok(Vec::from_iter(places))
    }

    /// `part`, unless it cannot be listed by itself.
    fn or_whole(&self, part: Pattern, grant: &Pattern) -> Pattern {
        if self.may_list(&part) {
            part
        } else {
            grant.clone()
        }
    }

    fn may_list(&self, pattern: &Pattern) -> bool {
        check_nodes(pattern.nodes().len(), self.access.limits()).is_ok()
            && self.access.principal().holds(READ, pattern)
    }

    /// The users and roles that `principal` may see. Everyone sees themselves; other users need
    /// LIST_USER, and roles need LIST_ROLE.
    fn roles(&self, principal: &Principal, needs: &mut Vec<Need>) -> Result<Vec<CatalogRole>> {
        let [all_users, all_roles] = [Privilege::ListUser, Privilege::ListRole].map(|privilege| {
            let held = principal.holds(privilege, &Pattern::all());
            needs.extend(held.then(|| Need::global(privilege)));
            held
        });
        let (roles, users) = self.access.gateway().live.read(|policy| {
            let roles = policy.roles().filter(|_| all_roles).cloned();
            let users = (policy.users())
                .filter(|user| all_users || user.id == principal.user().id)
                .map(|user| policy.principal(user.name.as_str()));
            (Vec::from_iter(roles), users.collect::<Result<Vec<_>>>())
        });
        let mut found = BTreeMap::new();
        let mut role_oids = BTreeMap::new();
        for role in roles {
            let oid = free_oid(&format!("role {}", role.name), &found);
            role_oids.insert(role.name.clone(), oid);
            let role = CatalogRole {
                oid,
                name: role.name.to_string(),
                holder: GrantHolder::Role(role),
                member_of: Vec::new(),
            };
            found.insert(oid, role);
        }
        for user in users? {
            let name = user.user().name.to_string();
            let oid = free_oid(&format!("user {name}"), &found);
            let user = CatalogRole {
                oid: if user.is_root() { ROOT_OID } else { oid },
                name,
                member_of: (user.user().roles.keys())
                    .filter_map(|role| role_oids.get(role).copied())
                    .collect(),
                holder: GrantHolder::User(user),
            };
            found.insert(oid, user);
        }
        Ok(found.into_values().collect())
    }

    /// The databases in which the user may read everything, and which therefore show even when
    /// empty.
    async fn databases(
        &mut self,
        grants: &[Pattern],
        needs: &mut Vec<Need>,
    ) -> Result<BTreeSet<Pattern>> {
        let principal = self.access.principal().clone();
        let mut found = BTreeSet::new();
        for pattern in grants
            .iter()
            .filter(|grant| grant.nodes().last() == Some(&Node::Many))
        {
            let show = Show::Databases {
                pattern: pattern.clone(),
                details: false,
            };
            self.list(show, ["Database"], needs, |[database]| {
                let database: Pattern = database.parse()?;
                if principal.holds(READ, &database.child(Node::Many)?) {
                    found.insert(database);
                }
                Ok(found.len())
            })
            .await?;
        }
        Ok(found)
    }

    /// The devices with a readable series among `patterns`, with the measurements of those that are
    /// `wanted`, which is given the database and the device.
    async fn devices(
        &mut self,
        patterns: &[Pattern],
        wanted: impl Fn(&Pattern, &Pattern) -> bool,
        needs: &mut Vec<Need>,
    ) -> Result<Devices> {
        let principal = self.access.principal().clone();
        let mut devices = Devices::new();
        let mut kept = 0;
        for pattern in patterns.iter().cloned() {
            let show = Show::Series {
                pattern,
                latest: false,
                filter: None,
                time: None,
                rows: Page::default(),
            };
            self.list(
                show,
                ["Timeseries", "Database", "DataType"],
                needs,
                |[series, database, data_type]| {
                    // A series whose name or type cannot be parsed is left out, and does not fail
                    // the listing.
                    let series = series
                        .parse()
                        .ok()
                        .filter(|series| principal.holds(READ, series));
                    if let Some((device, Node::Name(name))) =
                        series.as_ref().and_then(Pattern::split_last)
                        && let (Ok(database), Some(data_type)) =
                            (database.parse(), DataType::from_name(data_type))
                    {
                        let wanted = wanted(&database, &device);
                        let (_, measurements) =
                            devices.entry(device).or_insert((database, BTreeMap::new()));
                        kept += usize::from(
                            wanted && measurements.insert(name.clone(), data_type).is_none(),
                        );
                    }
                    Ok(kept.max(devices.len()))
                },
            )
            .await?;
        }
        Ok(devices)
    }

    /// Runs a listing, and passes the cells called `names` of each row to `take`. `take` returns
    /// how many entries it now holds, which must stay within `limits.statement_paths`.
    async fn list<const N: usize>(
        &mut self,
        show: Show,
        names: [&str; N],
        needs: &mut Vec<Need>,
        mut take: impl FnMut([&str; N]) -> Result<usize>,
    ) -> Result<()> {
        let limits = self.access.limits();
        let statement = Analyzed::new(Statement::Show(show), limits)?;
        let limit = limits.statement_paths;
        let permit = self
            .access
            .authorize_quietly(statement.into(), &self.text)
            .await?;
        needs.extend(permit.needs().iter().cloned());
        let user = authorizer(&self.access, vec![self.text.clone()]);
        let Outcome::Rows(mut rows) = self.backend.execute(permit, &self.context, user).await?
        else {
            return Err(Error::internal("a listing gave no rows"));
        };
        let fields = &rows.header().fields;
        let places = names.map(|name| {
            fields
                .iter()
                .position(|field| field.name.eq_ignore_ascii_case(name))
        });
        if places.contains(&None) {
            return Err(Error::unsupported(format!(
                "the backend's listing lacks one of {}",
                names.join(", ")
            )));
        }
        let mut entries = None;
        while let Some(block) = rows.next().await? {
            for row in 0..block.rows {
                let cells =
                    places.map(|place| place.and_then(|at| Some(block.columns.get(at)?.get(row))));
                let texts = cells.each_ref().map(|cell| match cell {
                    Some(Value::Bytes(bytes)) => std::str::from_utf8(bytes).unwrap_or_default(),
                    _ => "",
                });
                let held = take(texts)?;
                if entries.replace(held) != Some(held) {
                    (self.memory)
                        .grow(ENTRY_BYTES + 3 * texts.map(str::len).iter().sum::<usize>())?;
                }
                if held > limit {
                    let what = "the catalog query covers too many tables or columns";
                    return Err(Error::limit(what, "limits.statement_paths", limit));
                }
            }
        }
        Ok(())
    }
}

/// The patterns that the user may read.
fn readable(principal: &Principal) -> Vec<Pattern> {
    if principal.holds(READ, &Pattern::all()) {
        return vec![Pattern::all()];
    }
    Vec::from_iter(principal.patterns(READ).cloned().collect::<BTreeSet<_>>())
}

fn columns(measurements: &BTreeMap<Name, DataType>, time_format: TimeFormat) -> Vec<ColumnEntry> {
    let measurements = (measurements.iter()).map(|(name, of)| (name, (Some(name), *of)));
    table_columns(Some((None, DataType::Timestamp)), measurements)
        .into_iter()
        .map(|(name, (measurement, data_type))| ColumnEntry {
            name: name.into(),
            pg_type: PgType::of(data_type, time_format),
            measurement: measurement.cloned(),
        })
        .collect()
}
