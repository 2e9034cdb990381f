//! Collects what a statement reads, writes and defines, and turns that into needs.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::catalog::{Change, Relation, RelationKind, Step};
use super::contingent::{Contingent, Extent, Power};
use super::{Analysis, Effect};
use crate::authority::{Need, Privilege};
use crate::error::{Error, Result, SqlState};
use crate::limits::Limits;
use crate::path::{Name, Node, Pattern};

/// How many names may be compared for each path that a statement may touch.
const STEPS_PER_PATH: usize = 1_000;
/// A column that is brought into scope counts as this many steps. It takes about as many bytes.
const STEPS_PER_COLUMN: usize = 100;

pub(super) struct Ledger<'a> {
    pub limits: &'a Limits,
    pub shown_parameters: BTreeSet<usize>,
    /// Whether the statement calls `lastval()`.
    pub reads_last_value: bool,
    tables: Vec<Reads>,
    places: BTreeMap<(String, String), Table>,
    needs: BTreeSet<Need>,
    written: BTreeSet<Pattern>,
    serial_columns: BTreeSet<Need>,
    /// The types of the columns and rows that the statement needs a privilege on.
    types: BTreeSet<u32>,
    changes: Vec<Change>,
    /// Whoever holds one of these could make a name stand for another column of the statement's tables.
    movers: BTreeSet<Power>,
    contingent: Vec<Contingent>,
    steps: usize,
}

/// A table that the statement names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Table(usize);

struct Reads {
    relation: Arc<Relation>,
    /// Whether its rows are read, with or without columns.
    rows: bool,
    whole: bool,
    columns: BTreeSet<usize>,
    /// What it takes to create a table that would hide it.
    rivals: BTreeSet<Power>,
    /// The tables that it hides. `None` is one that only root may use.
    hidden: Vec<Option<Arc<Relation>>>,
}

impl<'a> Ledger<'a> {
    pub fn new(limits: &'a Limits) -> Self {
        let (shown_parameters, tables, places, needs, written, changes, movers, contingent) =
            Default::default();
        Self {
            limits,
            shown_parameters,
            tables,
            places,
            needs,
            written,
            changes,
            movers,
            contingent,
            reads_last_value: false,
            serial_columns: BTreeSet::new(),
            types: BTreeSet::new(),
            steps: 0,
        }
    }

    /// Notes a table whose columns may be read. That needs nothing yet.
    pub fn table(&mut self, relation: &Arc<Relation>) -> Table {
        *self.places.entry((relation.schema.clone(), relation.name.clone())).or_insert_with(|| {
            self.tables.push(Reads {
                relation: relation.clone(),
                rows: false,
                whole: false,
                columns: BTreeSet::new(),
                rivals: BTreeSet::new(),
                hidden: Vec::new(),
            });
            Table(self.tables.len() - 1)
        })
    }

    /// Notes how else a name without a schema could be resolved.
    pub fn neighbours(
        &mut self,
        table: Table,
        earlier: &[&str],
        hidden: Vec<Option<Arc<Relation>>>,
    ) -> Result<()> {
        self.spend_columns(earlier.len() + hidden.len())?;
        let Some(reads) = self.tables.get_mut(table.0) else { return Ok(()) };
        for schema in earlier {
            let rival = Relation {
                schema: (*schema).into(),
                name: reads.relation.name.clone(),
                ..Relation::default()
            };
            reads.rivals.insert((Privilege::CreateTimeseries, path(&rival, None)?, Extent::Whole));
        }
        reads.hidden = hidden;
        Ok(())
    }

    /// Notes that a name would read something else if this column were gone.
    pub fn relies_on(&mut self, (table, position): (Table, usize)) -> Result<()> {
        let Some(Reads { relation, rivals, .. }) = self.tables.get(table.0) else { return Ok(()) };
        let column = relation.columns.get(position).map(String::as_str);
        self.movers.extend(powers(Privilege::DeleteTimeseries, relation, column, Extent::Whole)?);
        self.movers.extend(rivals.iter().cloned());
        self.spend_columns(rivals.len() + relation.ancestors.len() + 1)
    }

    /// Notes that more would be read if a table so far gained this column, or without a name, any columns.
    pub fn relies_on_absence(&mut self, column: Option<&str>) -> Result<()> {
        self.spend_columns(
            self.tables.iter().map(|reads| reads.rivals.len() + reads.relation.ancestors.len() + 1).sum(),
        )?;
        for Reads { relation, rivals, .. } in &self.tables {
            if !column.is_some_and(|column| relation.has(column)) {
                let extent = if column.is_some() { Extent::Whole } else { Extent::Part };
                self.movers.extend(powers(Privilege::CreateTimeseries, relation, column, extent)?);
            }
            self.movers.extend(rivals.iter().cloned());
        }
        Ok(())
    }

    /// Notes that a name would call a function that is not allowed if this column were gone.
    pub fn hides_function(&mut self, origin: (Table, usize)) -> Result<()> {
        let others = std::mem::take(&mut self.movers);
        self.relies_on(origin)?;
        let holders = std::mem::replace(&mut self.movers, others);
        let needs = Need::root_only("a column that is named like a function, if they could drop it").into();
        self.contingent.push(Contingent { holders, needs });
        Ok(())
    }

    /// The OID of a column's type, unless that is one of the server's own.
    pub fn column_type(&self, (table, position): (Table, usize)) -> Option<u32> {
        let relation = &self.tables.get(table.0)?.relation;
        relation.column_types.get(relation.columns.get(position)?).copied()
    }

    pub fn read_rows(&mut self, table: Table) {
        self.tables.get_mut(table.0).into_iter().for_each(|reads| reads.rows = true);
    }

    pub fn read_whole(&mut self, table: Table) {
        self.tables.get_mut(table.0).into_iter().for_each(|reads| reads.whole = true);
    }

    pub fn read_column(&mut self, table: Table, position: usize) {
        self.tables.get_mut(table.0).into_iter().for_each(|reads| _ = reads.columns.insert(position));
    }

    /// Needs `privilege` on one column of a table, or without one on all.
    pub fn need(&mut self, privilege: Privilege, relation: &Relation, column: Option<&str>) -> Result<()> {
        self.spend_columns(1)?;
        self.types.extend(types(relation, column));
        self.needs.insert(Need::Grant(privilege, path(relation, column)?));
        Ok(())
    }

    /// Needs `privilege` on a column that has to exist.
    pub fn need_column(&mut self, privilege: Privilege, relation: &Relation, column: &str) -> Result<()> {
        self.spend(relation.columns.len())?;
        if !relation.has(column) {
            let message = format!("column \"{column}\" of relation \"{}\" does not exist", relation.name);
            return Err(Error::new(SqlState::UnknownColumn, message));
        }
        self.need(privilege, relation, Some(column))
    }

    /// An update takes a value away and puts another in its place.
    pub fn update(&mut self, relation: &Relation, column: &str) -> Result<()> {
        self.need_column(Privilege::InsertTimeseries, relation, column)?;
        self.need(Privilege::DeleteTimeseries, relation, Some(column))
    }

    /// Needs `privilege` on any one column of a table.
    pub fn need_any(&mut self, privilege: Privilege, relation: &Relation) -> Result<()> {
        self.needs.insert(any_column(privilege, relation)?);
        Ok(())
    }

    pub fn need_schema(&mut self, privilege: Privilege, schema: &str) -> Result<()> {
        self.needs.insert(Need::Grant(privilege, Pattern::new([Name::new(schema)?.into()])?));
        Ok(())
    }

    /// Notes that an error may print a row of `relation`, and that `lastval()` may then give the value of one of
    /// its serial columns. A view stands for any table.
    pub fn writes(&mut self, relation: &Relation) -> Result<()> {
        let view = relation.kind == RelationKind::View;
        self.written.insert(if view { Pattern::all() } else { path(relation, None)? });
        let serial = relation.serial_columns.iter().map(|column| path(relation, Some(column)));
        for column in serial.chain(view.then(|| Ok(Pattern::all()))) {
            self.serial_columns.insert(Need::Grant(Privilege::ReadTimeseries, column?));
        }
        Ok(())
    }

    pub fn change(&mut self, step: Step) {
        self.changes.push(Change(step));
    }

    pub fn defines(&self) -> bool {
        !self.changes.is_empty()
    }

    /// Notes that the definitions so far may or may not take place.
    pub fn unsettle(&mut self) {
        for Change(step) in &mut self.changes {
            if let Step::Put(relation) = step {
                Arc::make_mut(relation).kind = RelationKind::Unsettled;
            }
        }
    }

    /// Counts work, so that no statement takes long: a few joins of stars can make millions of columns.
    pub fn spend(&mut self, steps: usize) -> Result<()> {
        self.steps = self.steps.saturating_add(steps);
        let paths = self.limits.statement_paths;
        if self.steps / STEPS_PER_PATH > paths {
            return Err(Error::limit(
                "the statement has too many names and columns",
                "limits.statement_paths",
                paths,
            ));
        }
        Ok(())
    }

    pub fn spend_columns(&mut self, columns: usize) -> Result<()> {
        self.spend(columns.saturating_mul(STEPS_PER_COLUMN))
    }

    /// Definitions that were noted take the place of `effect`.
    pub fn close(mut self, effect: Effect) -> Result<Analysis> {
        for reads in &self.tables {
            self.needs.extend(reads.needs()?);
            let Reads { relation, whole, columns, .. } = reads;
            let named = columns.iter().map(|position| relation.columns.get(*position).map(String::as_str));
            self.types.extend(named.chain(whole.then_some(None)).flat_map(|column| types(relation, column)));
        }
        let paths = self.limits.statement_paths;
        if self.needs.len() > paths {
            return Err(Error::limit(
                "the statement touches too many paths",
                "limits.statement_paths",
                paths,
            ));
        }
        self.close_contingent()?;
        Ok(Analysis {
            contingent: self.contingent,
            needs: self.needs.into_iter().collect(),
            effect: if self.changes.is_empty() { effect } else { Effect::Define(self.changes) },
            written: self.written.into_iter().collect(),
            shown_parameters: self.shown_parameters.into_iter().collect(),
            serial_columns: self.serial_columns.into_iter().collect(),
            reads_last_value: self.reads_last_value,
            types: self.types.into_iter().collect(),
        })
    }

    /// However names move, they stay within the statement's tables and those that these hide.
    fn close_contingent(&mut self) -> Result<()> {
        if self.movers.is_empty() && self.tables.iter().all(|reads| reads.hidden.is_empty()) {
            return Ok(());
        }
        let whole =
            |privilege, relation: &Relation| path(relation, None).map(|all| Need::Grant(privilege, all));
        let mut needs = BTreeSet::new();
        let mut holders = std::mem::take(&mut self.movers);
        for Reads { relation, .. } in &self.tables {
            needs.insert(whole(Privilege::ReadTimeseries, relation)?);
        }
        self.contingent.extend(Contingent::new(std::mem::take(&mut holders), &needs, &self.needs));
        for Reads { relation, hidden, .. } in self.tables.iter().filter(|reads| !reads.hidden.is_empty()) {
            let all = path(relation, None)?;
            let mut privileges = BTreeSet::from([Privilege::ReadTimeseries]);
            privileges.extend(self.needs.iter().filter_map(|need| match need {
                Need::Grant(privilege, own) if all.overlaps(own) => Some(*privilege),
                _ => None,
            }));
            for other in hidden {
                for privilege in &privileges {
                    needs.insert(match other {
                        Some(other) => whole(*privilege, other)?,
                        None => Need::root_only(
                            "a table's name without its schema, where it hides a system relation",
                        ),
                    });
                }
            }
            holders.extend(powers(Privilege::DeleteTimeseries, relation, None, Extent::Whole)?);
        }
        self.contingent.extend(Contingent::new(holders, &needs, &self.needs));
        Ok(())
    }
}

impl Reads {
    fn needs(&self) -> Result<Vec<Need>> {
        let relation = &*self.relation;
        let read = |column| path(relation, column).map(|path| Need::Grant(Privilege::ReadTimeseries, path));
        if self.whole {
            return Ok(vec![read(None)?]);
        }
        // The designated timestamp comes with any other column.
        let named = self.columns.iter().map(|position| relation.columns.get(*position).map(String::as_str));
        let needs: Vec<_> = named
            .filter(|column| column.is_none() || *column != relation.timestamp.as_deref())
            .map(read)
            .collect();
        if needs.is_empty() && (self.rows || !self.columns.is_empty()) {
            return Ok(vec![any_column(Privilege::ReadTimeseries, relation)?]);
        }
        needs.into_iter().collect()
    }
}

/// The types, other than the server's own, of one column of a table, or without one of all and of its row.
fn types(relation: &Relation, column: Option<&str>) -> Vec<u32> {
    match column {
        Some(column) => relation.column_types.get(column).copied().into_iter().collect(),
        None => relation.column_types.values().chain(&relation.row_types).copied().collect(),
    }
}

fn any_column(privilege: Privilege, relation: &Relation) -> Result<Need> {
    if relation.columns.is_empty() {
        return Ok(Need::Grant(privilege, path(relation, None)?));
    }
    let choices = relation.columns.iter().map(|column| Ok((privilege, path(relation, Some(column))?)));
    choices.collect::<Result<_>>().map(Need::AnyOf)
}

/// Each way to hold `privilege` over a column of `relation`. What is done to a parent is done to its partitions.
fn powers(
    privilege: Privilege,
    relation: &Relation,
    column: Option<&str>,
    extent: Extent,
) -> Result<Vec<Power>> {
    let ancestors = relation.ancestors.iter().map(|(schema, name)| path_in(schema, name, column));
    [path(relation, column)].into_iter().chain(ancestors).map(|path| Ok((privilege, path?, extent))).collect()
}

fn path(relation: &Relation, column: Option<&str>) -> Result<Pattern> {
    path_in(&relation.schema, &relation.name, column)
}

fn path_in(schema: &str, table: &str, column: Option<&str>) -> Result<Pattern> {
    let last = column.map(Name::new).transpose()?.map_or(Node::One, Node::Name);
    Ok(Pattern::new([Name::new(schema)?.into(), Name::new(table)?.into(), last])?)
}
