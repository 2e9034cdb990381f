//! The columns of a query, and for each device or for the whole, the terms that fill them.

use crate::budget::charge;
use std::collections::BTreeMap;

use foldhash::HashMap;

use super::bind::{ExprBinder, Needed};
use super::expand::{Expander, Missing, PathPrefixes, SERIES_MEMORY_BYTES};
use super::filter::conjuncts;
use super::label::label;
use super::term::Term;
use crate::backend::embedded::limits::SERIES;
use crate::backend::embedded::now;
use crate::backend::embedded::storage::{BranchRef, BranchWalk, StorageSnapshot};
use crate::dialect::iotdb::{Expr, Select, SelectItem};
use crate::error::{Error, Result};
use crate::path::{Name, Pattern};
use crate::value::{Clock, DataType};

pub struct QueryPlan {
    pub columns: Vec<PlanColumn>,
    /// Under `ALIGN BY DEVICE` one for each device that has a column, in order. Otherwise at most
    /// one.
    pub parts: Vec<ScanPlan>,
}

pub struct PlanColumn {
    pub name: String,
    pub data_type: DataType,
    /// The device of the first series that it reads.
    pub device: Option<Pattern>,
    /// If the column is a plain series, the name or alias that the query reached it by.
    pub measurement: Option<Name>,
}

/// One part of a plan: what one scan reads and outputs.
pub struct ScanPlan {
    /// Set only under `ALIGN BY DEVICE`.
    pub device: Option<Pattern>,
    pub needed: Needed,
    /// Each term with the position of the column that it fills. Other columns are null.
    pub outputs: Vec<(usize, Term)>,
    pub filter: Vec<Term>,
    pub having: Vec<Term>,
}

struct QueryPlanner<'a> {
    select: &'a Select,
    expander: Expander<'a>,
    binder: ExprBinder<'a>,
    /// In the order in which they were found, each with the position of its select item.
    columns: Vec<(usize, PlanColumn)>,
    /// Under `ALIGN BY DEVICE`, the column of each select item and label, which devices share.
    shared: HashMap<(usize, String), usize>,
}

impl QueryPlan {
    /// Plans `select`. This reads the catalog, but no points.
    pub fn new(snapshot: &StorageSnapshot, select: &Select, clock: &Clock) -> Result<Self> {
        let devices = if select.align_by_device {
            devices(snapshot, &select.from)?
        } else {
            BTreeMap::new()
        };
        let mut planner = QueryPlanner {
            select,
            expander: Expander::new(snapshot, &select.from, now(clock)),
            binder: ExprBinder::new(clock, select.align_by_device),
            columns: Vec::new(),
            shared: HashMap::default(),
        };
        let mut parts = Vec::new();
        if !select.align_by_device {
            parts.extend(planner.part(None)?);
        }
        for (path, device) in &devices {
            planner.expander.enter(PathPrefixes::Device(device));
            parts.extend(planner.part(Some(path.clone()))?);
        }
        arrange(
            select,
            if parts.is_empty() {
                Vec::new()
            } else {
                planner.columns
            },
            parts,
        )
    }
}

impl<'a> QueryPlanner<'a> {
    fn part(&mut self, device: Option<Pattern>) -> Result<Option<ScanPlan>> {
        let mut outputs = Vec::new();
        for (position, item) in self.select.items.iter().enumerate() {
            self.item(position, item, &mut outputs)?;
        }
        // A column such as `time` reads no series, and must not show that a device exists.
        if self.binder.needed.sources.is_empty() {
            return Ok(None);
        }
        let filter = self.conditions(self.select.filter.as_ref(), "WHERE")?;
        let having = self.conditions(self.select.having.as_ref(), "HAVING")?;
        Ok(Some(ScanPlan {
            device,
            needed: std::mem::take(&mut self.binder.needed),
            outputs,
            filter,
            having,
        }))
    }

    fn item(
        &mut self,
        position: usize,
        item: &'a SelectItem,
        outputs: &mut Vec<(usize, Term)>,
    ) -> Result<()> {
        let by_device = self.select.align_by_device;
        self.expander
            .combine(&item.expr, Missing::Dropped, |operands| {
                let typed = self.binder.bind(&item.expr, operands, None)?;
                let name = label(&item.expr, operands, by_device);
                let data_type = typed.data_type.unwrap_or(DataType::Double);
                let new = self.columns.len();
                let at = if by_device {
                    *self.shared.entry((position, name.clone())).or_insert(new)
                } else {
                    new
                };
                match self.columns.get(at) {
                    Some((_, column)) if column.data_type != data_type => {
                        let message = format!(
                            "{name:.200} is {} on one device and {data_type} on another",
                            column.data_type
                        );
                        return Err(Error::invalid(message)
                            .with_hint("ALIGN BY DEVICE needs one type for each column."));
                    }
                    Some(_) => {}
                    None => {
                        let first = operands.first().copied().flatten();
                        let device = first.map(|first| first.device.clone());
                        let plain = first.filter(|_| matches!(item.expr, Expr::Path(_)));
                        let measurement = plain.map(|series| series.name.clone());
                        self.columns.push((
                            position,
                            PlanColumn {
                                name,
                                data_type,
                                device,
                                measurement,
                            },
                        ));
                    }
                }
                outputs.push((at, typed.term));
                Ok(())
            })
    }

    fn conditions(&mut self, condition: Option<&'a Expr>, clause: &str) -> Result<Vec<Term>> {
        let mut terms = Vec::new();
        for part in conjuncts(condition) {
            self.expander.combine(part, Missing::Null, |operands| {
                terms.push(self.binder.bind(part, operands, Some(clause))?.term);
                Ok(())
            })?;
        }
        Ok(terms)
    }
}

fn devices(
    snapshot: &StorageSnapshot,
    prefixes: &[Pattern],
) -> Result<BTreeMap<Pattern, BranchRef>> {
    let mut devices = BTreeMap::new();
    for prefix in prefixes {
        let mut walk = BranchWalk::new(prefix);
        while let Some(device) = walk.next_match(&snapshot.tables()?.catalog, |place| {
            place.branch.aligned.is_some()
        })? {
            let bytes = SERIES_MEMORY_BYTES + 2 * device.path.bytes();
            if devices.insert(device.path.clone(), device).is_none() {
                charge(bytes)?;
            }
            SERIES.check(devices.len(), "Use narrower patterns in FROM.")?;
        }
    }
    Ok(devices)
}

/// Puts the columns in the order of their select items, and gives them the names written after
/// `AS`.
fn arrange(
    select: &Select,
    found: Vec<(usize, PlanColumn)>,
    mut parts: Vec<ScanPlan>,
) -> Result<QueryPlan> {
    let mut found: Vec<_> = found.into_iter().enumerate().collect();
    found.sort_by_key(|(_, (item, _))| *item);
    let moved: HashMap<usize, usize> = found
        .iter()
        .enumerate()
        .map(|(now, (was, _))| (*was, now))
        .collect();
    for (at, _) in parts.iter_mut().flat_map(|part| &mut part.outputs) {
        *at = moved.get(at).copied().unwrap_or(*at);
    }
    let mut columns = Vec::new();
    let mut aliases = foldhash::HashSet::default();
    for (_, (item, mut column)) in found {
        if let Some(alias) = select.items.get(item).and_then(|item| item.alias.as_ref()) {
            if !aliases.insert(alias) {
                return Err(Error::invalid(format!(
                    "the name {alias} would be given to more than one column"
                )));
            }
            column.name.clone_from(alias);
        }
        columns.push(column);
    }
    Ok(QueryPlan { columns, parts })
}
