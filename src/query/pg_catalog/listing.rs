//! Fills a snapshot. The backend is asked only with the user's own permits: one listing for each of
//! their READ_TIMESERIES grants.

use crate::budget;
use crate::budget::Reservation;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::snapshot::{
    CATALOG_OID, CatalogRole, DeviceEntry, ROOT_OID, SnapshotPart, UserSnapshot, numbered,
};
use crate::authority::{Need, Principal, Privilege};
use crate::backend::{Context, Outcome, SeriesBackend};
use crate::dialect::iotdb::{Analyzed, Page, Show, Statement};
use crate::error::{Error, Result};
use crate::gateway::{Access, authorizer};
use crate::path::{Name, Node, Pattern};
use crate::protocol::types::{PgType, TimeFormat};
use crate::query::tables::{table_columns, table_name};
use crate::value::{DataType, Value};

/// What a listed table, column or role takes beside its names.
const ENTRY_BYTES: usize = 512;
const READ: Privilege = Privilege::ReadTimeseries;

/// Fetches listings from the policy and the backend on one user's behalf, for one catalog query.
pub struct Lister {
    pub access: Access,
    pub backend: Arc<dyn SeriesBackend>,
    pub context: Context,
    /// The query, for the audit log.
    pub text: Arc<str>,
    /// For all that has been listed.
    pub memory: Reservation,
}

/// Each device's database, and its measurements if they were wanted.
type Devices = BTreeMap<Pattern, (Pattern, BTreeMap<Name, DataType>)>;

impl Lister {
    pub(super) async fn fetch(
        &mut self,
        part: SnapshotPart,
        snapshot: &mut UserSnapshot,
    ) -> Result<()> {
        let principal = self.access.refresh().await?.clone();
        budget::offload().await;
        let grants = readable(&principal);
        match part {
            SnapshotPart::Roles => {
                let roles = self.roles(&principal, &mut snapshot.needs);
                self.memory.grow(ENTRY_BYTES * roles.len())?;
                snapshot.roles = Some(roles);
            }
            SnapshotPart::Schemas if principal.holds(READ, &Pattern::all()) => {
                snapshot.schemas =
                    Some(schemas(self.databases(&grants, &mut snapshot.needs).await?));
            }
            SnapshotPart::ColumnsOf(oid) => {
                let Some(table) = snapshot
                    .tables
                    .as_mut()
                    .and_then(|tables| tables.get_mut(&oid))
                else {
                    return Err(Error::internal("a table that was listed is gone"));
                };
                let all = table.device.child(Node::One)?;
                let patterns = match principal.holds(READ, &all) {
                    true => vec![all],
                    false => grants
                        .into_iter()
                        .filter(|grant| grant.overlaps(&all))
                        .collect(),
                };
                let wanted = |device: &Pattern| *device == table.device;
                let mut devices = self.devices(&patterns, wanted, &mut snapshot.needs).await?;
                let measurements = devices
                    .remove(&table.device)
                    .map(|(_, measurements)| measurements);
                table.columns = Some(columns(
                    &measurements.unwrap_or_default(),
                    snapshot.facts.time_format,
                ));
            }
            SnapshotPart::Schemas | SnapshotPart::Tables | SnapshotPart::Columns => {
                let mut databases = self.databases(&grants, &mut snapshot.needs).await?;
                let devices = self
                    .devices(
                        &grants,
                        |_| part == SnapshotPart::Columns,
                        &mut snapshot.needs,
                    )
                    .await?;
                databases.extend(devices.values().map(|(database, _)| database.clone()));
                let schemas = schemas(databases);
                let oids: BTreeMap<_, _> = schemas
                    .iter()
                    .map(|(oid, name)| (name.clone(), *oid))
                    .collect();
                let tables = devices
                    .into_iter()
                    .map(|(device, (database, measurements))| {
                        let schema: Arc<str> = database.to_string().into();
                        let table = DeviceEntry {
                            name: table_name(&database, &device).into(),
                            schema_oid: oids.get(&schema).copied().unwrap_or(0),
                            columns: (part == SnapshotPart::Columns)
                                .then(|| columns(&measurements, snapshot.facts.time_format)),
                            schema,
                            device,
                        };
                        (format!("table {}", table.device), table)
                    });
                snapshot.tables = Some(numbered(tables));
                snapshot.schemas = Some(schemas);
            }
        }
        Ok(())
    }

    /// The users and roles that `principal` may see. Everyone sees themselves; other users need
    /// LIST_USER, and roles need LIST_ROLE.
    fn roles(&self, principal: &Principal, needs: &mut Vec<Need>) -> Vec<CatalogRole> {
        let [all_users, all_roles] = [Privilege::ListUser, Privilege::ListRole].map(|privilege| {
            let held = principal.holds(privilege, &Pattern::all());
            needs.extend(held.then(|| Need::global(privilege)));
            held
        });
        let named = self.access.gateway().live.read(|policy| {
            let roles = policy
                .roles()
                .filter(|_| all_roles)
                .map(|role| (format!("role {}", role.name), None));
            let users = policy
                .users()
                .filter(|user| all_users || user.id == principal.user().id);
            let users = users.map(|user| (format!("user {}", user.name), Some(user.clone())));
            numbered(
                roles
                    .chain(users)
                    .map(|(key, user)| (key.clone(), (key, user))),
            )
        });
        let oids: BTreeMap<&str, i64> = named
            .iter()
            .map(|(oid, (key, _))| (key.as_str(), *oid))
            .collect();
        let roles = named.iter().map(|(oid, (key, user))| CatalogRole {
            oid: if user.as_ref().is_some_and(|user| user.name.is_root()) {
                ROOT_OID
            } else {
                *oid
            },
            name: key.split_once(' ').map_or("", |(_, name)| name).into(),
            attributes: user.as_ref().map(|user| user.attributes.clone()),
            member_of: (user.iter().flat_map(|user| user.roles.keys()))
                .filter_map(|role| oids.get(format!("role {role}").as_str()).copied())
                .collect(),
        });
        roles.collect()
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
    /// `wanted`.
    async fn devices(
        &mut self,
        patterns: &[Pattern],
        wanted: impl Fn(&Pattern) -> bool,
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
                        let wanted = wanted(&device);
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

fn schemas(databases: BTreeSet<Pattern>) -> BTreeMap<i64, Arc<str>> {
    let mut schemas = numbered(
        databases
            .iter()
            .map(|path| (format!("schema {path}"), path.to_string().into())),
    );
    schemas.insert(CATALOG_OID, "pg_catalog".into());
    schemas
}

fn columns(
    measurements: &BTreeMap<Name, DataType>,
    time_format: TimeFormat,
) -> Vec<(Arc<str>, PgType)> {
    let columns = table_columns(Some(&DataType::Timestamp), measurements).into_iter();
    columns
        .map(|(name, data_type)| (name.into(), PgType::of(*data_type, time_format)))
        .collect()
}
