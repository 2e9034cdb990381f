//! Collects what a statement reads, writes and defines, and turns that into needs.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use super::catalog::{Change, Relation, RelationKind, Step};
use super::scan::Kind;
use super::words::Words;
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
    tables: Vec<Reads>,
    places: BTreeMap<(String, String), Table>,
    needs: BTreeSet<Need>,
    written: BTreeSet<Pattern>,
    changes: Vec<Change>,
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
}

impl<'a> Ledger<'a> {
    pub fn new(limits: &'a Limits) -> Self {
        let (shown_parameters, tables, places, needs, written, changes) = Default::default();
        Self { limits, shown_parameters, tables, places, needs, written, changes, steps: 0 }
    }

    /// Notes a table whose columns may be read. That needs nothing yet.
    pub fn table(&mut self, relation: &Arc<Relation>) -> Table {
        *self.places.entry((relation.schema.clone(), relation.name.clone())).or_insert_with(|| {
            self.tables.push(Reads {
                relation: relation.clone(),
                rows: false,
                whole: false,
                columns: BTreeSet::new(),
            });
            Table(self.tables.len() - 1)
        })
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

    /// Notes that an error may print a row of `relation`, or for a view, of any table.
    pub fn writes(&mut self, relation: &Relation) -> Result<()> {
        let view = relation.kind == RelationKind::View;
        self.written.insert(if view { Pattern::all() } else { path(relation, None)? });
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
        }
        let paths = self.limits.statement_paths;
        if self.needs.len() > paths {
            return Err(Error::limit(
                "the statement touches too many paths",
                "limits.statement_paths",
                paths,
            ));
        }
        Ok(Analysis {
            needs: self.needs.into_iter().collect(),
            effect: if self.changes.is_empty() { effect } else { Effect::Define(self.changes) },
            written: self.written.into_iter().collect(),
            shown_parameters: self.shown_parameters.into_iter().collect(),
        })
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

/// Ends the analysis: only root may use `what`. [`analyze`](super::analyze) makes a need of this.
pub(super) fn root_only(what: impl fmt::Display) -> Error {
    Error::new(SqlState::Denied, what.to_string())
}

pub(super) fn unknown_table(name: &str) -> Error {
    Error::new(SqlState::UnknownTable, format!("relation \"{name}\" does not exist"))
}

pub(super) fn unknown_column(name: &str) -> Error {
    Error::new(SqlState::UnknownColumn, format!("column \"{name}\" does not exist"))
}

pub(super) fn unsettled(relation: &Relation) -> Error {
    Error::unsupported(format!(
        "\"{}\" is changed by an earlier statement that has not run yet",
        relation.name
    ))
    .with_hint("Send the statements one at a time.")
}

/// Passes if nothing is left of a definition. What is left makes the statement root only.
pub(super) fn plain(words: Words, place: &str) -> Result<()> {
    match words.peek() {
        Some(word) if word.kind == Kind::Word => {
            Err(root_only(format_args!("{} in {place}", word.text.to_uppercase())))
        }
        Some(_) => Err(root_only(format_args!("this form of {place}"))),
        None => Ok(()),
    }
}

/// Root only, by the statement's first word, or its first two.
pub(super) fn root_only_statement(words: Words) -> Error {
    let count = if words.at_any(&["alter", "create", "drop", "show"]) { 2 } else { 1 };
    let head = words.tokens.iter().take(count).filter(|token| token.kind == Kind::Word);
    let head: Vec<_> = head.map(|token| token.text.to_uppercase()).collect();
    root_only(format_args!("this {} statement", head.join(" ")))
}

fn any_column(privilege: Privilege, relation: &Relation) -> Result<Need> {
    if relation.columns.is_empty() {
        return Ok(Need::Grant(privilege, path(relation, None)?));
    }
    let choices = relation.columns.iter().map(|column| Ok((privilege, path(relation, Some(column))?)));
    choices.collect::<Result<_>>().map(Need::AnyOf)
}

fn path(relation: &Relation, column: Option<&str>) -> Result<Pattern> {
    let last = column.map(Name::new).transpose()?.map_or(Node::One, Node::Name);
    Ok(Pattern::new([Name::new(&relation.schema)?.into(), Name::new(&relation.name)?.into(), last])?)
}
