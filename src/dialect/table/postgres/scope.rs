//! What the names in a query stand for: PostgreSQL's levels of tables, columns and CTEs.

use std::rc::Rc;

use sqlparser::ast::{self, Ident};

use super::super::catalog::{Relation, RelationKind, TypeKind};
use super::super::ledger::{Ledger, Table};
use super::super::refusal::unknown_column;
use super::names::Names;
use super::tokens::offset;
use crate::error::{Error, Result, SqlState};

/// No grant on columns gives these, so they count as the whole row.
const SYSTEM_COLUMNS: &[&str] = &["tableoid", "ctid", "xmin", "cmin", "xmax", "cmax"];

/// One pass over one tree.
pub(super) struct Walk<'w, 'a, 'q> {
    pub names: &'w Names<'a>,
    pub ledger: &'w mut Ledger<'a>,
    pub text: &'w str,
    /// The outermost first.
    pub levels: Vec<Level<'q>>,
    /// Whether a star has spread the columns of a table.
    pub starred: bool,
    /// How many queries are being walked.
    pub depth: usize,
    /// The first column of each scalar subquery in the expression just walked, which may name it.
    pub scalars: Vec<(&'q ast::Query, Option<Column>)>,
}

#[derive(Default)]
pub(super) struct Level<'q> {
    pub items: Vec<Rc<Item>>,
    pub ctes: Vec<(&'q ast::Cte, Progress)>,
}

/// How much is known of a CTE.
pub(super) enum Progress {
    Waiting,
    Started,
    Columns(Vec<Column>),
}

/// Something in `FROM`.
#[derive(Clone, Debug, Default)]
pub(super) struct Item {
    /// A join without an alias has none.
    pub name: Option<String>,
    /// Only for a table under its own name.
    pub schema: Option<String>,
    pub columns: Vec<Column>,
    /// The tables that its whole row reads.
    pub tables: Vec<Table>,
    pub has_system_columns: bool,
    /// A function's "row" may be a scalar.
    pub is_function: bool,
    /// Inside a join, its columns are found only by its name.
    pub joined: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Column {
    pub name: String,
    /// If not, this stands for any number of columns of any names, of which `name` is likely one. A name
    /// that it seems to answer is then looked for further out as well.
    pub certain: bool,
    /// The column of a table that it reads. A subquery has paid for its own.
    pub source: Option<(Table, usize)>,
    /// The column of a table that it is there for, itself or through stars.
    pub origin: Option<(Table, usize)>,
}

impl Column {
    pub fn named(name: &str) -> Self {
        Self { name: name.into(), certain: true, source: None, origin: None }
    }

    pub fn likely(name: &str) -> Self {
        Self { certain: false, ..Self::named(name) }
    }
}

impl Item {
    /// Without `table`, reading it needs nothing.
    pub fn of_table(relation: &Relation, table: Option<Table>) -> Self {
        let column = |(at, name): (usize, &String)| Column {
            source: table.zip(Some(at)),
            origin: table.zip(Some(at)),
            ..Column::named(name)
        };
        Self {
            name: Some(relation.name.clone()),
            schema: Some(relation.schema.clone()),
            columns: relation.columns.iter().enumerate().map(column).collect(),
            tables: table.into_iter().collect(),
            has_system_columns: relation.kind != RelationKind::View,
            ..Self::default()
        }
    }

    pub fn of_columns(name: Option<&str>, columns: Vec<Column>) -> Self {
        Self { name: name.map(Into::into), columns, ..Self::default() }
    }
}

/// How well a name was answered.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Found {
    No,
    Likely,
    Yes,
}

impl<'w, 'a, 'q> Walk<'w, 'a, 'q> {
    pub fn new(names: &'w Names<'a>, ledger: &'w mut Ledger<'a>, text: &'w str) -> Self {
        Self { names, ledger, text, levels: Vec::new(), starred: false, depth: 0, scalars: Vec::new() }
    }

    /// Runs `inside` with `items` as the innermost level.
    pub fn within<T>(
        &mut self,
        items: Vec<Rc<Item>>,
        inside: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.ledger.spend(items.len())?;
        self.levels.push(Level { items, ctes: Vec::new() });
        let outcome = inside(self);
        self.levels.pop();
        outcome
    }

    /// Reads `c`, `t.c` or `s.t.c`.
    pub fn column(&mut self, name: &[&Ident]) -> Result<()> {
        let Some((last, qualifier)) = name.split_last() else { return Ok(()) };
        let read = if qualifier.is_empty() {
            self.bare(&last.value)
        } else {
            self.qualified(qualifier, &last.value)
        };
        read.map_err(|error| self.placed(error, name.first().copied()))
    }

    /// Reads a column among the items of one level.
    pub fn column_at(&mut self, level: usize, name: &str) -> Result<Found> {
        let items = self.levels.get(level).map_or(&[][..], |level| &level.items);
        let mut found = Found::No;
        self.ledger.spend(items.len() + 1)?;
        for item in items.iter().filter(|item| !item.joined) {
            found = found.max(read_column(self.ledger, item, name)?);
        }
        let origins: Vec<_> = visible(items, name).filter_map(|column| column.origin).collect();
        origins.into_iter().try_for_each(|origin| self.note_hiding(origin, level, name)).map(|()| found)
    }

    /// Notes it if `name`, which has found `origin`, would otherwise find something within the first `levels`.
    pub fn note_hiding(&mut self, origin: (Table, usize), levels: usize, name: &str) -> Result<()> {
        let items = || self.levels.iter().flat_map(|level| &level.items);
        self.ledger.spend(items().map(|item| item.columns.len() + 1).sum())?;
        let mut columns = self.levels.iter().take(levels).flat_map(|level| visible(&level.items, name));
        let hides = columns.any(|column| column.source.is_some_and(|source| source != origin))
            || items().any(|item| item.name.as_deref() == Some(name) && !item.tables.is_empty());
        if hides { self.ledger.relies_on(origin) } else { Ok(()) }
    }

    /// Reads the whole row of what `t` or `s.t` names, and gives its columns.
    pub fn whole(&mut self, qualifier: &[&Ident]) -> Result<Vec<Column>> {
        let items = self.items(qualifier).map_err(|error| self.placed(error, qualifier.first().copied()))?;
        self.expand(&items)
    }

    /// Reads the whole rows of `items`, and gives their columns.
    pub fn expand(&mut self, items: &[Rc<Item>]) -> Result<Vec<Column>> {
        let mut columns = Vec::new();
        for item in items {
            self.ledger.spend_columns(item.columns.len() + item.tables.len())?;
            self.starred |= !item.tables.is_empty();
            item.tables.iter().for_each(|table| self.ledger.read_whole(*table));
            columns.extend(item.columns.iter().map(|column| Column { source: None, ..column.clone() }));
        }
        Ok(columns)
    }

    /// The innermost items of a name. Where there are several, the backend will call that ambiguous.
    pub fn items(&mut self, qualifier: &[&Ident]) -> Result<Vec<Rc<Item>>> {
        let parts: Vec<_> = qualifier.iter().map(|part| part.value.clone()).collect();
        let (schema, name) = self.names.split(&parts)?;
        let items = self.find_items(schema, name)?;
        if items.is_empty() {
            let message = format!("missing FROM-clause entry for table \"{name}\"");
            return Err(Error::new(SqlState::UnknownTable, message));
        }
        Ok(items)
    }

    /// Gives an item its alias. A list of columns renames them by position.
    pub fn alias(&mut self, mut item: Item, alias: Option<&ast::TableAlias>) -> Result<Item> {
        self.ledger.spend_columns(item.columns.len() + 1)?;
        let Some(ast::TableAlias { explicit: _, name, columns, at: None }) = alias else {
            return if alias.is_none() { Ok(item) } else { Err(unsupported("this alias")) };
        };
        if !name.value.is_empty() {
            (item.name, item.schema) = (Some(name.value.clone()), None);
        }
        if !columns.is_empty() && (self.starred || !item.tables.is_empty()) {
            self.ledger.relies_on_absence(None)?;
            item.columns
                .iter()
                .filter_map(|column| column.origin)
                .try_for_each(|origin| self.ledger.relies_on(origin))?;
        }
        if !columns.is_empty() && item.columns.iter().any(|column| !column.certain) {
            // The positions are not known, so any column may have any of the names.
            for column in &mut item.columns {
                self.read(column);
                column.certain = false;
            }
            item.columns.resize(item.columns.len().max(columns.len() + 1), Column::likely(""));
        }
        for (at, ast::TableAliasColumnDef { name, data_type }) in columns.iter().enumerate() {
            data_type.iter().try_for_each(|data_type| self.names.data_type(data_type))?;
            match item.columns.get_mut(at) {
                Some(column) => (column.name, column.certain) = (name.value.clone(), true),
                None => item.columns.push(Column::named(&name.value)),
            }
        }
        Ok(item)
    }

    pub fn read(&mut self, column: &Column) {
        if let Some((table, position)) = column.source {
            self.ledger.read_column(table, position);
        }
    }

    /// Points an error at a name.
    pub fn placed(&self, error: Error, name: Option<&Ident>) -> Error {
        match name.and_then(|name| offset(name.span)) {
            Some(offset) => error.at(self.text, offset),
            None => error,
        }
    }

    /// A column of any level comes before a table's whole row.
    fn bare(&mut self, name: &str) -> Result<()> {
        let mut found = Found::No;
        for level in (0..self.levels.len()).rev() {
            found = found.max(self.column_at(level, name)?);
            if found == Found::Yes {
                return Ok(());
            }
        }
        let rows = self.find_items(None, name)?;
        if rows.is_empty() && found == Found::No {
            return Err(unknown_column(name));
        }
        self.expand(&rows).map(drop)
    }

    /// Where `t` has no column `f`, `t.f` calls `f(t)`.
    fn qualified(&mut self, qualifier: &[&Ident], name: &str) -> Result<()> {
        for item in self.items(qualifier)? {
            let found = read_column(self.ledger, &item, name)?;
            if found == Found::Yes {
                self.note_hidden_call(&item, name)?;
                continue;
            }
            let open = item.columns.iter().any(|column| !column.certain);
            if self.field(name, true)? {
                self.expand(&[item])?;
            } else if open && found == Found::No {
                // The backend may know a column of that name that the catalog does not.
                self.expand(&[item])?;
            } else if found == Found::No {
                return Err(unknown_column(&format!("{}.{name}", item.name.as_deref().unwrap_or_default())));
            }
        }
        Ok(())
    }

    fn note_hidden_call(&mut self, item: &Item, name: &str) -> Result<()> {
        let function = [name.to_owned()];
        // `t.count` tells no more than any column does.
        if name == "count"
            || !self
                .names
                .functions(&function)?
                .iter()
                .any(|(_, function)| function.takes_row || function.aggregates_rows)
        {
            return Ok(());
        }
        let allowed = self.names.function(&function).is_ok();
        let mut origins =
            item.columns.iter().filter(|column| column.name == name).filter_map(|column| column.origin);
        origins.try_for_each(|origin| {
            if allowed { self.ledger.relies_on(origin) } else { self.ledger.hides_function(origin) }
        })
    }

    /// Passes a name after a dot unless it may call a function, or be a cast, that is not allowed. Says whether it
    /// may be either. Unless the value `may_be_scalar` it is a row, which no cast of this form takes.
    pub fn field(&mut self, name: &str, may_be_scalar: bool) -> Result<bool> {
        let name = [name.to_owned()];
        let casts = may_be_scalar && self.names.is_custom_type(&name)?;
        if casts {
            self.names.type_name(&name)?;
        }
        let calls = !self.names.functions(&name)?.is_empty();
        if calls { self.names.function(&name).map(|()| true) } else { Ok(casts) }
    }

    /// Whether a name is sure to be a row: a table's, or a column of a composite type.
    pub fn is_row(&mut self, name: &[&Ident]) -> Result<bool> {
        let Some((last, qualifier)) = name.split_last() else { return Ok(false) };
        let items: Vec<_> = match qualifier {
            [] => self.levels.iter().flat_map(|level| &level.items).cloned().collect(),
            _ => self.items(qualifier)?,
        };
        self.ledger.spend(items.iter().map(|item| item.columns.len() + 1).sum())?;
        let columns = items.iter().flat_map(|item| &item.columns);
        let mut named = columns.filter(|column| column.name == last.value).peekable();
        if named.peek().is_some() {
            let kind = |origin| Some(self.names.catalog.type_by_oid(self.ledger.column_type(origin)?)?.kind);
            return Ok(named.all(|column| column.origin.and_then(kind) == Some(TypeKind::Row)));
        }
        let rows = self.find_items(None, &last.value)?;
        Ok(qualifier.is_empty() && !rows.is_empty() && rows.iter().all(|item| !item.is_function))
    }

    fn find_items(&mut self, schema: Option<&str>, name: &str) -> Result<Vec<Rc<Item>>> {
        for level in self.levels.iter().rev() {
            self.ledger.spend(level.items.len() + 1)?;
            let named = level.items.iter().filter(|item| item.name.as_deref() == Some(name));
            let found: Vec<_> =
                named.filter(|item| schema.is_none() || item.schema.as_deref() == schema).cloned().collect();
            if !found.is_empty() {
                return Ok(found);
            }
        }
        Ok(Vec::new())
    }
}

/// 0A000 for a part of a tree that PostgreSQL does not have, or that is not followed here.
pub(super) fn unsupported(what: &str) -> Error {
    Error::unsupported(format!("pathgate cannot check {what}"))
}

fn visible<'i>(items: &'i [Rc<Item>], name: &'i str) -> impl Iterator<Item = &'i Column> {
    items
        .iter()
        .filter(|item| !item.joined)
        .flat_map(|item| &item.columns)
        .filter(move |column| column.name == name)
}

fn read_column(ledger: &mut Ledger, item: &Item, name: &str) -> Result<Found> {
    ledger.spend(item.columns.len())?;
    let mut found = Found::No;
    for column in item.columns.iter().filter(|column| column.name == name) {
        found = found.max(if column.certain { Found::Yes } else { Found::Likely });
        column.source.into_iter().for_each(|(table, position)| ledger.read_column(table, position));
    }
    if found == Found::No && item.has_system_columns && SYSTEM_COLUMNS.contains(&name) {
        item.tables.iter().for_each(|table| ledger.read_whole(*table));
        return Ok(Found::Yes);
    }
    Ok(found)
}
