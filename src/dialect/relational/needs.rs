//! Collects what a statement reads and writes, its DDL, and the edits that pin it, and turns them
//! into an [`Analysis`].

use crate::budget::charge;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::allow::{changes_role, closed_columns};
use super::analysis::Fenced;
use super::catalog::{CatalogChange, DdlStep, Relation, RelationKind};
use super::ownership::Owned;
use super::pin::{Edits, Guard, Pinning};
use super::{Analysis, Effect, Flavor, ScannedStatement};
use crate::authority::{Need, Needs, Privilege};
use crate::error::{Error, Result, SqlState};
use crate::limits::Limits;
use crate::path::{Name, Node, Pattern};

/// How many names may be compared for each path that a statement may touch.
const STEPS_PER_PATH: usize = 1_000;
/// A column that is brought into scope counts as this many steps. It takes about as many bytes.
const STEPS_PER_COLUMN: usize = 100;

pub(in crate::dialect) struct NeedsCollector<'a> {
    pub limits: &'a Limits,
    pub shown_parameters: BTreeSet<usize>,
    /// Whether the statement calls `lastval()`.
    pub reads_last_value: bool,
    /// Something in the statement that acts on the session which runs it, or whose meaning depends on
    /// that session. It cannot be stored in a definition, where other sessions would run it.
    pub session_bound: Option<&'static str>,
    /// Whether it may call `set_config` on the search path.
    pub sets_path: bool,
    pub leaves_state: bool,
    pub owned: Owned,
    /// The sequences that it names.
    pub sequences: Vec<Arc<Relation>>,
    /// Every sequence, if the pinned text lists those that the user may use.
    pub all_sequences: Option<Vec<(u32, Needs)>>,
    /// The schemas of the enumerations that it names.
    pub enumerations: BTreeSet<String>,
    pub guard: Option<Guard>,
    /// Whether it is a `COMMIT` or `ROLLBACK` with `AND CHAIN`.
    pub chains: bool,
    /// The edits that make the pinned text.
    pub edits: Edits,
    /// The edits to use instead for a user who may not read every column of the statement's tables.
    pub fenced_edits: Option<Edits>,
    /// Whether the pinned text assumes a schema for a name that the catalog lacks.
    pub guesses: bool,
    /// Simulates a bug in the analysis: reads of columns with this name, and of whole rows, are not
    /// recorded.
    #[cfg(test)]
    pub blind_to: Option<&'static str>,
    tables: Vec<TableReads>,
    places: BTreeMap<(String, String), TableId>,
    needs: BTreeSet<Need>,
    written: BTreeSet<Pattern>,
    serial_columns: BTreeSet<Need>,
    /// The types of the columns and rows that the statement needs a privilege on.
    types: BTreeSet<u32>,
    changes: Vec<CatalogChange>,
    steps: usize,
}

/// A table that the statement names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::dialect) struct TableId(usize);

impl TableId {
    /// From 1, in the order in which the statement's tables were met.
    pub fn number(self) -> usize {
        self.0 + 1
    }
}

struct TableReads {
    relation: Arc<Relation>,
    /// Whether its rows are read, with or without columns.
    rows: bool,
    whole: bool,
    columns: BTreeSet<usize>,
}

impl<'a> NeedsCollector<'a> {
    pub fn new(limits: &'a Limits) -> Self {
        Self {
            limits,
            shown_parameters: BTreeSet::new(),
            reads_last_value: false,
            session_bound: None,
            sets_path: false,
            leaves_state: false,
            owned: Owned::default(),
            sequences: Vec::new(),
            all_sequences: None,
            enumerations: BTreeSet::new(),
            guard: None,
            chains: false,
            edits: Edits::default(),
            fenced_edits: None,
            guesses: false,
            #[cfg(test)]
            blind_to: None,
            tables: Vec::new(),
            places: BTreeMap::new(),
            needs: BTreeSet::new(),
            written: BTreeSet::new(),
            serial_columns: BTreeSet::new(),
            types: BTreeSet::new(),
            changes: Vec::new(),
            steps: 0,
        }
    }

    /// Registers a table whose columns may be read. This alone needs no privilege.
    pub fn table(&mut self, relation: &Arc<Relation>) -> TableId {
        *self
            .places
            .entry((relation.schema.clone(), relation.name.clone()))
            .or_insert_with(|| {
                self.tables.push(TableReads {
                    relation: relation.clone(),
                    rows: false,
                    whole: relation.is_temporary(),
                    columns: BTreeSet::new(),
                });
                TableId(self.tables.len() - 1)
            })
    }

    /// The tables that the statement names so far.
    pub fn relations(&self) -> impl Iterator<Item = &Arc<Relation>> {
        self.tables.iter().map(|reads| &reads.relation)
    }

    /// Whether all columns of a table are read, including any that are added later.
    pub fn is_whole(&self, table: TableId) -> bool {
        self.tables.get(table.0).is_some_and(|reads| reads.whole)
    }

    /// Whether a column is among those that are read by name.
    pub fn is_read(&self, table: TableId, position: usize) -> bool {
        self.tables
            .get(table.0)
            .is_some_and(|reads| reads.columns.contains(&position))
    }

    /// The OID of a column's type, unless that is one of the server's own.
    pub fn column_type(&self, (table, position): (TableId, usize)) -> Option<u32> {
        let relation = &self.tables.get(table.0)?.relation;
        relation
            .column_types
            .get(relation.columns.get(position)?)
            .copied()
    }

    pub fn read_rows(&mut self, table: TableId) {
        self.tables
            .get_mut(table.0)
            .into_iter()
            .for_each(|reads| reads.rows = true);
    }

    pub fn read_whole(&mut self, table: TableId) {
        #[cfg(test)]
        if self.blind_to.is_some() {
            return;
        }
        self.tables
            .get_mut(table.0)
            .into_iter()
            .for_each(|reads| reads.whole = true);
    }

    pub fn read_column(&mut self, table: TableId, position: usize) {
        #[cfg(test)]
        if self.blind_to == Some(&self.tables[table.0].relation.columns[position]) {
            return;
        }
        self.tables
            .get_mut(table.0)
            .into_iter()
            .for_each(|reads| _ = reads.columns.insert(position));
    }

    /// Notes that the statement changes a setting that it is allowed to.
    pub fn set(&mut self, setting: &str) {
        (self.needs).extend(changes_role(setting).then_some(Need::NoBackendRole));
    }

    /// Needs `privilege` on one column of a table, or on all its columns if `column` is `None`.
    pub fn need(
        &mut self,
        privilege: Privilege,
        relation: &Relation,
        column: Option<&str>,
    ) -> Result<()> {
        self.spend_columns(1)?;
        self.types.extend(types(relation, column));
        self.needs
            .insert(Need::Grant(privilege, path(relation, column)?));
        Ok(())
    }

    /// Needs `privilege` on a column that has to exist.
    pub fn need_column(
        &mut self,
        privilege: Privilege,
        relation: &Relation,
        column: &str,
    ) -> Result<()> {
        self.spend(relation.columns.len())?;
        if !relation.has(column) {
            let message = format!(
                "column \"{column}\" of relation \"{}\" does not exist",
                relation.name
            );
            return Err(Error::new(SqlState::UnknownColumn, message));
        }
        self.need(privilege, relation, Some(column))
    }

    /// Needs the privileges to insert into and delete from `column`, since an update replaces a
    /// value.
    pub fn update(&mut self, relation: &Relation, column: &str) -> Result<()> {
        self.need_column(Privilege::InsertTimeseries, relation, column)?;
        self.need(Privilege::DeleteTimeseries, relation, Some(column))
    }

    /// Needs `privilege` on any one column of a table.
    pub fn need_any(&mut self, privilege: Privilege, relation: &Relation) -> Result<()> {
        self.needs.insert(any_column(privilege, relation)?);
        Ok(())
    }

    /// Needs to own a table.
    pub fn own(&mut self, relation: &Relation) -> Result<()> {
        self.spend_columns(5)?;
        self.owned.table(relation)
    }

    pub fn need_schema(&mut self, privilege: Privilege, schema: &str) -> Result<()> {
        self.needs.insert(Need::Grant(
            privilege,
            Pattern::new([Name::new(schema)?.into()])?,
        ));
        Ok(())
    }

    /// Notes that an error may print a row of `relation`, and that `lastval()` may then give the
    /// value of one of its serial columns. A view stands for any table.
    pub fn writes(&mut self, relation: &Relation) -> Result<()> {
        if relation.is_temporary() {
            return Ok(());
        }
        let view = relation.kind == RelationKind::View;
        self.written.insert(if view {
            Pattern::all()
        } else {
            path(relation, None)?
        });
        let serial = relation
            .serial_columns
            .iter()
            .map(|column| path(relation, Some(column)));
        for column in serial.chain(view.then(|| Ok(Pattern::all()))) {
            self.serial_columns
                .insert(Need::Grant(Privilege::ReadTimeseries, column?));
        }
        Ok(())
    }

    pub fn change(&mut self, step: DdlStep) {
        self.leaves_state |= matches!(&step, DdlStep::Put(relation) if relation.is_temporary());
        self.changes.push(CatalogChange(step));
    }

    pub fn has_ddl(&self) -> bool {
        !self.changes.is_empty()
    }

    /// Notes that the DDL recorded so far may or may not take effect, as under `EXPLAIN`.
    pub fn mark_ddl_uncertain(&mut self) {
        for CatalogChange(step) in &mut self.changes {
            if let DdlStep::Put(relation) = step {
                Arc::make_mut(relation).kind = RelationKind::Unsettled;
            }
        }
    }

    /// Counts work, so that no statement takes long: a few joins of stars can make millions of
    /// columns.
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
        // A step builds about a byte, and a column a hundred.
        charge(steps)
    }

    pub fn spend_columns(&mut self, columns: usize) -> Result<()> {
        self.spend(columns.saturating_mul(STEPS_PER_COLUMN))
    }

    /// Builds the analysis. If any DDL was recorded, it replaces `effect`.
    pub fn close(
        mut self,
        effect: Effect,
        statement: &ScannedStatement,
        flavor: Flavor,
    ) -> Result<Analysis> {
        for reads in &self.tables {
            self.needs.extend(reads.needs()?);
            let TableReads {
                relation,
                whole,
                columns,
                ..
            } = reads;
            let named = columns
                .iter()
                .map(|position| relation.columns.get(*position).map(String::as_str));
            self.types.extend(
                named
                    .chain(whole.then_some(None))
                    .flat_map(|column| types(relation, column)),
            );
        }
        for sequence in &self.sequences {
            self.owned.sequence(sequence)?;
        }
        let needs: Needs = self.owned.with(self.needs)?;
        let paths = self.limits.statement_paths;
        if needs.iter().len() > paths {
            return Err(Error::limit(
                "the statement touches too many paths",
                "limits.statement_paths",
                paths,
            ));
        }
        let pinning = |edits| {
            Pinning::new(
                flavor,
                statement.text(),
                edits,
                self.guard.clone(),
                self.limits,
            )
        };
        let fenced = self.fenced_edits.map(|edits| -> Result<_> {
            let tables = self
                .tables
                .iter()
                .filter(|reads| !reads.relation.is_temporary());
            let tables = tables.map(|reads| path(&reads.relation, None));
            Ok(Fenced {
                pinning: pinning(edits)?,
                tables: tables.collect::<Result<_>>()?,
            })
        });
        Ok(Analysis {
            fingerprint: statement.fingerprint().into(),
            fenced: fenced.transpose()?,
            plain: pinning(self.edits)?,
            guesses: self.guesses,
            leaves_state: self.leaves_state,
            guarded_tag: self.guard.as_ref().map(|guard| guard.tag),
            sequences: self.all_sequences,
            needs,
            effect: if self.changes.is_empty() {
                effect
            } else {
                Effect::Ddl(self.changes)
            },
            written: self.written.into_iter().collect(),
            shown_parameters: self.shown_parameters.into_iter().collect(),
            serial_columns: self.serial_columns.into_iter().collect(),
            reads_last_value: self.reads_last_value,
            chains: self.chains,
            types: self.types.into_iter().collect(),
        })
    }
}

impl TableReads {
    fn needs(&self) -> Result<Vec<Need>> {
        let relation = &*self.relation;
        let read = |column| {
            path(relation, column).map(|path| Need::Grant(Privilege::ReadTimeseries, path))
        };
        if let Some(closed) = closed_columns(relation) {
            let is_read = |column: &&str| {
                let mut read = self
                    .columns
                    .iter()
                    .filter_map(|position| relation.columns.get(*position));
                self.whole || read.any(|own| own == column)
            };
            let refusal =
                |column| Need::root_only(format!("the column {}.{column}", relation.name));
            return Ok(closed
                .iter()
                .copied()
                .filter(is_read)
                .map(refusal)
                .collect());
        }
        if self.whole {
            return Ok(vec![read(None)?]);
        }
        // QuestDB's designated timestamp may be read by anyone who may read another column.
        let named = self
            .columns
            .iter()
            .map(|position| relation.columns.get(*position).map(String::as_str));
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

/// The OIDs of the types, other than built-in ones, of `column`, or if that is `None`, of all the
/// table's columns and its row.
fn types(relation: &Relation, column: Option<&str>) -> Vec<u32> {
    match column {
        Some(column) => relation
            .column_types
            .get(column)
            .copied()
            .into_iter()
            .collect(),
        None => relation
            .column_types
            .values()
            .chain(&relation.row_types)
            .copied()
            .collect(),
    }
}

fn any_column(privilege: Privilege, relation: &Relation) -> Result<Need> {
    if relation.columns.is_empty() {
        return Ok(Need::Grant(privilege, path(relation, None)?));
    }
    let choices = relation
        .columns
        .iter()
        .map(|column| Ok((privilege, path(relation, Some(column))?)));
    choices.collect::<Result<_>>().map(Need::AnyOf)
}

pub(super) fn path(relation: &Relation, column: Option<&str>) -> Result<Pattern> {
    let last = column
        .map(Name::new)
        .transpose()?
        .map_or(Node::One, Node::Name);
    Ok(Pattern::new([
        Name::new(&relation.schema)?.into(),
        Name::new(&relation.name)?.into(),
        last,
    ])?)
}
