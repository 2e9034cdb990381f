//! What the names in a query stand for: PostgreSQL's levels of tables, columns and CTEs.

use std::rc::Rc;

use sqlparser::ast;
use sqlparser::ast::Ident;

use super::fence::{Fence, TableUseId};
use super::names::NameResolver;
use super::tokens::offset;
use crate::dialect::relational::catalog::{Relation, RelationKind, TypeKind};
use crate::dialect::relational::needs::{NeedsCollector, TableId};
use crate::dialect::relational::refusal::unknown_column;
use crate::dialect::relational::words::SqlTokens;
use crate::error::{Error, Result, SqlState};

/// No column-level grant covers these, so reading one counts as reading the whole row.
const SYSTEM_COLUMNS: &[&str] = &["tableoid", "ctid", "xmin", "cmin", "xmax", "cmax"];

/// Walks one syntax tree, resolving its names and recording what it reads.
pub(super) struct QueryWalker<'w, 'a, 'q> {
    pub names: &'w NameResolver<'a>,
    pub collector: &'w mut NeedsCollector<'a>,
    pub fence: &'w mut Fence,
    /// The tokens of the tree.
    pub words: SqlTokens<'w>,
    /// The scopes, outermost first.
    pub levels: Vec<ScopeLevel<'q>>,
    /// The names that the query whose `FROM` is being walked may group by.
    pub grouped: Vec<&'q str>,
    /// The tables of the `FROM` that is being walked, with those of its subqueries, each under the
    /// name that `FOR UPDATE OF` would give for it.
    pub lockable: Lockable,
    /// The same, for the query that was walked last.
    pub last_lockable: Lockable,
    /// How deeply the current query is nested.
    pub depth: usize,
    /// The first column of each scalar subquery in the expression just walked. It may give the
    /// expression's output column its name.
    pub scalars: Vec<(&'q ast::Query, Option<ScopeColumn>)>,
}

pub(super) type Lockable = Vec<(String, std::sync::Arc<Relation>)>;

#[derive(Default)]
pub(super) struct ScopeLevel<'q> {
    pub items: Vec<Rc<FromItem>>,
    pub ctes: Vec<(&'q ast::Cte, CteState)>,
}

/// How much is known of a CTE.
pub(super) enum CteState {
    Waiting,
    Started,
    Columns(Vec<ScopeColumn>),
}

/// Something in `FROM`.
#[derive(Clone, Debug, Default)]
pub(super) struct FromItem {
    /// `None` for a join without an alias.
    pub name: Option<Rc<str>>,
    /// Set only for a table that has no alias.
    pub schema: Option<String>,
    pub columns: Vec<ScopeColumn>,
    /// The tables that a reference to this item's whole row reads.
    pub tables: Vec<TableId>,
    /// Set if the item is a table.
    pub place: Option<TableUseId>,
    /// The table itself, or each table of a join.
    pub places: Vec<TableUseId>,
    pub has_system_columns: bool,
    /// A function's "row" may be a scalar.
    pub is_function: bool,
    /// Whether the item is inside a join, so that its columns are found only when qualified by its
    /// name.
    pub joined: bool,
}

#[derive(Clone, Debug)]
pub(super) struct ScopeColumn {
    pub name: String,
    /// If false, this entry stands for any number of columns with any names, of which `name` is
    /// likely one. A name that matches it is then looked for in the outer scopes as well.
    pub certain: bool,
    /// The table column that a reference to this column reads. `None` for a subquery's column,
    /// whose reads were recorded when the subquery was walked.
    pub source: Option<(TableId, usize)>,
    /// The table column that this column comes from, directly or through stars.
    pub origin: Option<(TableId, usize)>,
    /// Whether dropping the `origin` column would remove this column and leave the statement valid.
    pub is_fragile: bool,
    /// Whether a star has put it into a select list.
    pub is_spread: bool,
    /// The name of the item that the column belongs to. Items with the same name are told apart by
    /// comparing this pointer.
    pub owner: Option<Rc<str>>,
}

impl ScopeColumn {
    pub fn named(name: &str) -> Self {
        Self {
            name: name.into(),
            certain: true,
            source: None,
            origin: None,
            is_fragile: false,
            is_spread: false,
            owner: None,
        }
    }

    /// A column that is not [`certain`](Self::certain).
    pub fn likely(name: &str) -> Self {
        Self {
            certain: false,
            ..Self::named(name)
        }
    }

    pub fn is_of(&self, item: &FromItem) -> bool {
        self.owner
            .as_ref()
            .zip(item.name.as_ref())
            .is_some_and(|(owner, name)| Rc::ptr_eq(owner, name))
    }
}

impl FromItem {
    /// The item for a table. If `table` is `None`, reading it needs no privilege.
    pub fn of_table(
        relation: &Relation,
        table: Option<TableId>,
        place: Option<TableUseId>,
    ) -> Self {
        let column = |(at, name): (usize, &String)| ScopeColumn {
            source: table.zip(Some(at)),
            origin: table.zip(Some(at)),
            is_fragile: table.is_some(),
            ..ScopeColumn::named(name)
        };
        Self {
            schema: Some(relation.schema.clone()),
            tables: table.into_iter().collect(),
            place,
            places: place.into_iter().collect(),
            has_system_columns: !matches!(
                relation.kind,
                RelationKind::View | RelationKind::Sequence
            ),
            ..Self::of_columns(
                Some(&relation.name),
                relation.columns.iter().enumerate().map(column).collect(),
            )
        }
    }

    pub fn of_columns(name: Option<&str>, columns: Vec<ScopeColumn>) -> Self {
        Self {
            columns,
            ..Self::default()
        }
        .named(name)
    }

    /// This item under another name, or under none.
    pub fn named(mut self, name: Option<&str>) -> Self {
        self.name = name.map(Into::into);
        self.schema = None;
        self.columns
            .iter_mut()
            .for_each(|column| column.owner = self.name.clone());
        self
    }

    pub fn may_be_scalar(&self) -> bool {
        self.is_function
            && (self.columns.len() == 1 || self.columns.iter().any(|column| !column.certain))
    }
}

/// Whether a name was found among the columns.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Resolution {
    No,
    Likely,
    Yes,
}

impl<'w, 'a, 'q> QueryWalker<'w, 'a, 'q> {
    pub fn new(
        names: &'w NameResolver<'a>,
        collector: &'w mut NeedsCollector<'a>,
        fence: &'w mut Fence,
        words: SqlTokens<'w>,
    ) -> Self {
        Self {
            names,
            collector,
            fence,
            words,
            levels: Vec::new(),
            grouped: Vec::new(),
            lockable: Vec::new(),
            last_lockable: Vec::new(),
            depth: 0,
            scalars: Vec::new(),
        }
    }

    /// Runs `inside` with `items` as the innermost level.
    pub fn within<T>(
        &mut self,
        items: Vec<Rc<FromItem>>,
        inside: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.collector.spend(items.len())?;
        self.levels.push(ScopeLevel {
            items,
            ctes: Vec::new(),
        });
        let outcome = inside(self);
        self.levels.pop();
        outcome
    }

    /// Reads `c`, `t.c` or `s.t.c`.
    pub fn column(&mut self, name: &[&Ident]) -> Result<()> {
        let Some((last, qualifier)) = name.split_last() else {
            return Ok(());
        };
        let read = if qualifier.is_empty() {
            self.bare(last)
        } else {
            self.qualified(qualifier, &last.value)
        };
        read.map_err(|error| self.placed(error, name.first().copied()))
    }

    /// Reads the column `name` among the items of one level, and adds the matching columns to
    /// `columns`.
    pub fn column_at(
        &mut self,
        level: usize,
        name: &str,
        columns: &mut Vec<ScopeColumn>,
    ) -> Result<Resolution> {
        let items = self.levels.get(level).map_or(&[][..], |level| &level.items);
        let mut found = Resolution::No;
        self.collector.spend(items.len() + 1)?;
        for item in items.iter().filter(|item| !item.joined) {
            let own = read_column(self.collector, item, name)?;
            let earlier = columns.len();
            columns.extend(
                item.columns
                    .iter()
                    .filter(|column| column.name == name)
                    .cloned(),
            );
            if own == Resolution::Yes && columns.len() == earlier {
                columns.push(ScopeColumn {
                    owner: item.name.clone(),
                    ..ScopeColumn::named(name)
                });
            }
            found = found.max(own);
        }
        Ok(found)
    }

    /// Reads the whole row of what `t` or `s.t` names, and gives its columns.
    pub fn whole(&mut self, qualifier: &[&Ident]) -> Result<Vec<ScopeColumn>> {
        let items = self
            .referred(qualifier)
            .map_err(|error| self.placed(error, qualifier.first().copied()))?;
        self.expand(&items)
    }

    /// Reads the whole rows of `items`, and gives their columns.
    pub fn expand(&mut self, items: &[Rc<FromItem>]) -> Result<Vec<ScopeColumn>> {
        let mut columns = Vec::new();
        for item in items {
            self.collector
                .spend_columns(item.columns.len() + item.tables.len())?;
            item.tables
                .iter()
                .for_each(|table| self.collector.read_whole(*table));
            columns.extend(item.columns.iter().map(|column| ScopeColumn {
                source: None,
                is_spread: true,
                ..column.clone()
            }));
        }
        Ok(columns)
    }

    /// The items called `t` or `s.t`, in the innermost scope that has any.
    pub fn items(&mut self, qualifier: &[&Ident]) -> Result<Vec<Rc<FromItem>>> {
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
    pub fn alias(
        &mut self,
        mut item: FromItem,
        alias: Option<&ast::TableAlias>,
    ) -> Result<FromItem> {
        self.collector.spend_columns(item.columns.len() + 1)?;
        let Some(ast::TableAlias {
            explicit: _,
            name,
            columns,
            at: None,
        }) = alias
        else {
            return if alias.is_none() {
                Ok(item)
            } else {
                Err(unsupported("this alias"))
            };
        };
        if !name.value.is_empty() {
            item = item.named(Some(&name.value));
        }
        for place in item.places.iter().filter(|_| !columns.is_empty()) {
            self.fence.enclose(*place);
            self.fence
                .entry(*place)
                .into_iter()
                .for_each(|entry| entry.is_positional = true);
        }
        if !columns.is_empty() && item.columns.iter().any(|column| !column.certain) {
            // The positions are not known, so any column may have any of the names.
            for column in &mut item.columns {
                self.read(column);
                column.certain = false;
            }
            item.columns.resize(
                item.columns.len().max(columns.len() + 1),
                ScopeColumn::likely(""),
            );
        }
        for (at, ast::TableAliasColumnDef { name, data_type }) in columns.iter().enumerate() {
            data_type
                .iter()
                .try_for_each(|data_type| self.names.pin_type(self.collector, data_type))?;
            match item.columns.get_mut(at) {
                Some(column) => {
                    column.name = name.value.clone();
                    column.certain = true;
                }
                None => item.columns.push(ScopeColumn::named(&name.value)),
            }
            // Dropping a column would leave too few for the alias list, which is an error, so this
            // column is not fragile.
            item.columns
                .get_mut(at)
                .into_iter()
                .for_each(|column| (column.is_fragile, column.owner) = (false, item.name.clone()));
        }
        Ok(item)
    }

    pub fn read(&mut self, column: &ScopeColumn) {
        if let Some((table, position)) = column.source {
            self.collector.read_column(table, position);
        }
    }

    /// Points an error at a name.
    pub fn placed(&self, error: Error, name: Option<&Ident>) -> Error {
        match name.and_then(|name| offset(name.span)) {
            Some(offset) => error.at(self.words.text, offset),
            None => error,
        }
    }

    /// Reads an unqualified name. A column at any level takes precedence over a table's whole row.
    fn bare(&mut self, name: &Ident) -> Result<()> {
        let mut found = Resolution::No;
        let mut columns = Vec::new();
        for level in (0..self.levels.len()).rev() {
            found = found.max(self.column_at(level, &name.value, &mut columns)?);
            if found == Resolution::Yes {
                return self.tie_bare(name, &columns, level, &[]);
            }
        }
        let rows = self.find_items(None, &name.value)?;
        if rows.is_empty() && found == Resolution::No {
            return Err(unknown_column(&name.value));
        }
        self.expand(&rows)?;
        self.tie_bare(name, &columns, 0, &rows)
    }

    /// Where `t` has no column `f`, `t.f` calls `f(t)`.
    fn qualified(&mut self, qualifier: &[&Ident], name: &str) -> Result<()> {
        for item in self.referred(qualifier)? {
            let found = read_column(self.collector, &item, name)?;
            if found == Resolution::Yes {
                self.note_hidden_call(&item, name);
                continue;
            }
            let open = item.columns.iter().any(|column| !column.certain);
            if self.field(name, true)? {
                self.expand(&[item])?;
            } else if open && found == Resolution::No {
                // The backend may know a column of that name that the catalog does not.
                self.expand(&[item])?;
            } else if found == Resolution::No {
                return Err(unknown_column(&format!(
                    "{}.{name}",
                    item.name.as_deref().unwrap_or_default()
                )));
            }
        }
        Ok(())
    }

    /// As [`QueryWalker::items`], for the qualifier of a column or a star. Also records the
    /// reference, since the pinned text has to rewrite it if the table's alias changes.
    fn referred(&mut self, qualifier: &[&Ident]) -> Result<Vec<Rc<FromItem>>> {
        let items = self.items(qualifier)?;
        let (Some(first), Some(last)) = (qualifier.first(), qualifier.last()) else {
            return Ok(items);
        };
        let mut schemas = items.iter().filter_map(|item| item.schema.as_ref());
        if schemas
            .next()
            .is_some_and(|first| schemas.any(|other| other != first))
        {
            let message = format!("table reference \"{}\" is ambiguous", last.value);
            return Err(Error::new(SqlState::AmbiguousAlias, message));
        }
        for place in items.iter().filter_map(|item| item.place) {
            let is_found = self
                .find_items(None, &last.value)?
                .iter()
                .any(|item| item.place == Some(place));
            let mut end = self.words.from(offset(last.span).unwrap_or_default());
            self.names.name(&mut end)?;
            let tokens = self
                .words
                .from(offset(first.span).unwrap_or_default())
                .before(&end)
                .tokens;
            let offsets = tokens.iter().map(|token| token.offset).collect();
            self.fence
                .entry(place)
                .into_iter()
                .zip([offsets])
                .for_each(|(entry, offsets)| entry.references.push((offsets, is_found)));
        }
        Ok(items)
    }

    /// Checks a name after a dot, and returns whether it may be a function call or a cast. Fails if
    /// that function or type is not allowed. Unless `may_be_scalar`, the value is a row, which
    /// cannot be cast in this way.
    pub fn field(&mut self, name: &str, may_be_scalar: bool) -> Result<bool> {
        let name = [name.to_owned()];
        let casts = may_be_scalar && self.names.is_custom_type(&name)?;
        if casts {
            self.names.type_name(&name)?;
        }
        let calls = !self.names.functions(&name)?.is_empty();
        if calls {
            self.names.function(&name).map(|()| true)
        } else {
            Ok(casts)
        }
    }

    /// Whether a name is sure to be a row: a table's, or a column of a composite type.
    pub fn is_row(&mut self, name: &[&Ident]) -> Result<bool> {
        let Some((last, qualifier)) = name.split_last() else {
            return Ok(false);
        };
        let items: Vec<_> = match qualifier {
            [] => self
                .levels
                .iter()
                .flat_map(|level| &level.items)
                .cloned()
                .collect(),
            _ => self.items(qualifier)?,
        };
        self.collector
            .spend(items.iter().map(|item| item.columns.len() + 1).sum())?;
        let columns = items.iter().flat_map(|item| &item.columns);
        let mut named = columns
            .filter(|column| column.name == last.value)
            .peekable();
        if named.peek().is_some() {
            let kind = |origin| {
                Some(
                    self.names
                        .catalog
                        .type_by_oid(self.collector.column_type(origin)?)?
                        .kind,
                )
            };
            return Ok(named.all(|column| column.origin.and_then(kind) == Some(TypeKind::Row)));
        }
        let rows = self.find_items(None, &last.value)?;
        Ok(qualifier.is_empty() && !rows.is_empty() && rows.iter().all(|item| !item.is_function))
    }

    pub fn find_items(&mut self, schema: Option<&str>, name: &str) -> Result<Vec<Rc<FromItem>>> {
        for level in self.levels.iter().rev() {
            self.collector.spend(level.items.len() + 1)?;
            let named = level
                .items
                .iter()
                .filter(|item| item.name.as_deref() == Some(name));
            let found: Vec<_> = named
                .filter(|item| schema.is_none() || item.schema.as_deref() == schema)
                .cloned()
                .collect();
            if !found.is_empty() {
                return Ok(found);
            }
        }
        Ok(Vec::new())
    }
}

/// The error (0A000) for syntax that PostgreSQL does not have, or that the analysis does not
/// support.
pub(super) fn unsupported(what: &str) -> Error {
    Error::unsupported(format!("pathgate cannot check {what}"))
}

fn read_column(collector: &mut NeedsCollector, item: &FromItem, name: &str) -> Result<Resolution> {
    collector.spend(item.columns.len())?;
    let mut found = Resolution::No;
    for column in item.columns.iter().filter(|column| column.name == name) {
        found = found.max(if column.certain {
            Resolution::Yes
        } else {
            Resolution::Likely
        });
        column
            .source
            .into_iter()
            .for_each(|(table, position)| collector.read_column(table, position));
    }
    if found == Resolution::No && item.has_system_columns && SYSTEM_COLUMNS.contains(&name) {
        item.tables
            .iter()
            .for_each(|table| collector.read_whole(*table));
        return Ok(Resolution::Yes);
    }
    Ok(found)
}
