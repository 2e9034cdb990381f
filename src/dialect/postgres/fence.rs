//! Keeps a statement to the columns that were checked, for a user who may not read all of its
//! tables whole.
//!
//! Each table that is read in part is replaced by a subquery of those columns. Two kinds stay
//! *exposed*: a write's target, and a table whose primary key may be grouped by. Within their scope
//! each bare name is tied to what it was found in. A name that cannot be tied is a [`Doubt`].

use std::sync::Arc;

use super::names::NameResolver;
use crate::dialect::keywords::quoted;
use crate::dialect::relational::catalog::Relation;
use crate::dialect::relational::needs::{NeedsCollector, TableId};
use crate::dialect::relational::pin::Edits;
use crate::dialect::relational::refusal::root_only;
use crate::dialect::relational::scan::SqlTokenKind;
use crate::dialect::relational::words::SqlTokens;
use crate::error::{Error, Result};

/// Leaves room for two numbers in a name, which the server cuts at 63 bytes.
const LONGEST_PREFIX: usize = 48;

/// One place at which a statement names a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct TableUseId(usize);

#[derive(Default)]
pub(super) struct Fence {
    uses: Vec<TableUse>,
    doubts: Vec<Doubt>,
    /// Edits for the fenced text alone, which wait until it is known what each table is called.
    ties: Vec<(usize, Tie)>,
    /// Columns that are written `t.f`, where `f(t)` is a function that is not allowed.
    masks: Vec<(String, Option<TableId>)>,
}

pub(super) struct TableUse {
    pub relation: Arc<Relation>,
    /// There is none for a catalog relation.
    pub table: Option<TableId>,
    pub role: TableRole,
    pub alias: Option<String>,
    /// Where it stands, unless it is a target.
    pub tokens: Option<Tokens>,
    /// The exposed tables that a subquery in its place would see, if it would see any outer query.
    pub outer: Option<Vec<TableUseId>>,
    /// Whether a list of aliases names its columns by their positions.
    pub is_positional: bool,
    /// The tokens before a column's name in each reference to it, and whether its name alone would
    /// find it there.
    pub references: Vec<(Vec<usize>, bool)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TableRole {
    Read,
    /// Read by a query that may select columns on the strength of grouping by the primary key.
    Grouped,
    Target,
}

/// The offsets of the tokens of `ONLY s.t * AS x (a, b) TABLESAMPLE …`.
pub(super) struct Tokens {
    first: usize,
    /// Whether the first is the keyword `TABLE`.
    is_query: bool,
    /// The last before the alias.
    name_end: usize,
    alias: Option<usize>,
    /// The list of aliases with its brackets, and the names in it.
    list: (Vec<usize>, Vec<String>),
    last: usize,
}

/// A name that the backend could take for a column or the row of an exposed table.
pub(super) struct Doubt {
    pub exposed: TableUseId,
    pub name: String,
    pub unless: Unless,
}

/// What settles a doubt.
#[derive(Clone, Copy)]
pub(super) enum Unless {
    /// The name is a checked column of the exposed table, and not that table's name.
    Checked,
    /// That, or this table is replaced wherever it is used, so that the name cannot go missing
    /// there.
    Replaced(TableId),
    Nothing,
}

pub(super) enum Tie {
    /// Puts the name of an item of `FROM` before a column.
    Column(String, Option<TableUseId>),
    Replace(String),
}

/// The start of the names that are made up, with which no name in the statement or its tables
/// starts.
///
/// Such a name depends only on the table, because the server has to find equal expressions equal,
/// as those of `DISTINCT ON` and `ORDER BY`.
struct Prefix(String);

impl TableUse {
    pub fn new(
        relation: &Arc<Relation>,
        table: Option<TableId>,
        role: TableRole,
        alias: Option<&str>,
    ) -> Self {
        Self {
            relation: relation.clone(),
            table,
            role,
            alias: alias.map(Into::into),
            tokens: None,
            outer: None,
            is_positional: false,
            references: Vec::new(),
        }
    }

    fn name(&self) -> &str {
        self.alias.as_ref().unwrap_or(&self.relation.name)
    }

    /// Its table, unless that is open to the user as a whole.
    fn partly_read(&self, collector: &NeedsCollector) -> Option<TableId> {
        self.table.filter(|table| !collector.is_whole(*table))
    }
}

impl Tokens {
    /// The table's name starts at `offset` of `words`, which sqlparser has read.
    pub fn new(
        names: &NameResolver,
        words: SqlTokens,
        offset: usize,
        has_alias: bool,
    ) -> Result<Self> {
        let preceded_by = |offset, word| {
            words
                .token_before(offset)
                .filter(|token| token.is(word))
                .map(|token| token.offset)
        };
        let bracket = preceded_by(offset, "(").and_then(|open| preceded_by(open, "only"));
        let start = bracket
            .or_else(|| preceded_by(offset, "only"))
            .unwrap_or(offset);
        let keyword = preceded_by(start, "table");
        let mut rest = words.from(offset);
        let last = |rest: &SqlTokens| {
            words
                .token_before(rest.offset())
                .map_or(offset, |token| token.offset)
        };
        names.qualified(&mut rest)?;
        rest.eat(if bracket.is_some() { ")" } else { "*" });
        let name_end = last(&rest);
        let mut alias = None;
        let mut list = (Vec::new(), Vec::new());
        if has_alias {
            rest.eat("as");
            alias = Some(rest.offset());
            names.name(&mut rest)?;
            let before = rest;
            if let Some(inside) = rest.group() {
                list = (
                    before
                        .before(&rest)
                        .tokens
                        .iter()
                        .map(|token| token.offset)
                        .collect(),
                    names.list(inside)?,
                );
            }
        }
        while rest.eat_any(&["tablesample system", "tablesample bernoulli", "repeatable"]) {
            rest.expect_group()?;
        }
        Ok(Self {
            first: keyword.unwrap_or(start),
            is_query: keyword.is_some(),
            name_end,
            alias,
            list,
            last: last(&rest),
        })
    }
}

impl Fence {
    pub fn enter(&mut self, entry: TableUse) -> TableUseId {
        self.uses.push(entry);
        TableUseId(self.uses.len() - 1)
    }

    pub fn entry(&mut self, place: TableUseId) -> Option<&mut TableUse> {
        self.uses.get_mut(place.0)
    }

    pub fn role(&self, place: TableUseId) -> TableRole {
        self.uses
            .get(place.0)
            .map_or(TableRole::Read, |entry| entry.role)
    }

    /// Has a table replaced even if it is grouped.
    pub fn enclose(&mut self, place: TableUseId) {
        self.entry(place)
            .into_iter()
            .filter(|entry| entry.role == TableRole::Grouped)
            .for_each(|entry| entry.role = TableRole::Read);
    }

    pub fn doubt(&mut self, doubt: Doubt) {
        self.doubts.push(doubt);
    }

    pub fn tie(&mut self, offset: usize, tie: Tie) {
        self.ties.push((offset, tie));
    }

    pub fn tie_count(&self) -> usize {
        self.ties.len()
    }

    /// Takes back the ties after the first `count`.
    pub fn untie(&mut self, count: usize) {
        self.ties.truncate(count);
    }

    /// Notes that `t.name` would call a function that is not allowed, if the column of `table` went
    /// missing.
    pub fn mask(&mut self, name: &str, table: Option<TableId>) {
        self.masks.push((name.into(), table));
    }

    /// Puts the edits into the collector, once the whole statement has been read.
    pub fn close(
        mut self,
        words: SqlTokens,
        names: &NameResolver,
        collector: &mut NeedsCollector,
    ) -> Result<()> {
        self.doubt_bare_columns(names, collector)?;
        self.resolve_doubts(collector)?;
        if let Some((name, _)) = self
            .masks
            .iter()
            .find(|(_, table)| !table.is_some_and(|table| self.is_replaced(table, collector)))
        {
            return Err(root_only(format_args!(
                "the column {name} in this way, as a function of a row has its name"
            )));
        }
        let prefix = Prefix::new(words, names, &self.uses);
        if prefix.0.len() > LONGEST_PREFIX {
            return Err(Error::unsupported(format!(
                "a name starts with {LONGEST_PREFIX} or more # signs"
            )));
        }
        let mut edits = std::mem::take(&mut collector.edits);
        for entry in self
            .uses
            .iter()
            .filter(|entry| names.is_settings(&entry.relation))
        {
            let showable: Vec<_> = names
                .settings
                .showable()
                .iter()
                .map(|name| quoted(&name.replace(['\\', '"'], "?")))
                .collect();
            // `OFFSET` keeps the statement's own conditions, whose errors can print a value, from
            // the other rows.
            let filter = format!(
                " WHERE pg_catalog.lower(\"name\") OPERATOR(pg_catalog.=) ANY ('{{{}}}') OFFSET 0",
                showable.join(",").replace('\'', "''")
            );
            collector.spend_columns(showable.len())?;
            let name = self.outer_name(entry, &prefix, &mut edits);
            replace(entry, "*", None, &filter, &name, &mut edits);
        }
        let mut fenced = edits.clone();
        let mut outer_names = vec![None; self.uses.len()];
        for (entry, outer_name) in self.uses.iter().zip(&mut outer_names) {
            if let Some(table) = entry
                .partly_read(collector)
                .filter(|_| entry.role == TableRole::Read)
            {
                collector.spend_columns(entry.relation.columns.len())?;
                let name = outer_name.insert(self.outer_name(entry, &prefix, &mut fenced));
                let is_read = |position| collector.is_read(table, position);
                let (columns, inner_alias) = checked_columns(entry, is_read, names, &prefix);
                replace(entry, &columns, inner_alias, "", name, &mut fenced);
            }
        }
        let differs = !self.ties.is_empty() || outer_names.iter().any(Option::is_some);
        for (offset, tie) in &self.ties {
            match tie {
                Tie::Column(name, place) => {
                    let renamed = place.and_then(|place| outer_names.get(place.0)?.as_ref());
                    fenced.qualify(*offset, renamed.unwrap_or(name));
                }
                Tie::Replace(text) => fenced.replace(*offset, text),
            }
        }
        (collector.edits, collector.fenced_edits) = match self.masks.is_empty() {
            true => (
                edits,
                (differs
                    && self
                        .uses
                        .iter()
                        .any(|entry| entry.partly_read(collector).is_some()))
                .then_some(fenced),
            ),
            false => (fenced, None),
        };
        Ok(())
    }

    /// Doubts the columns that [`checked_columns`] writes bare where an exposed table is in sight.
    fn doubt_bare_columns(
        &mut self,
        names: &NameResolver,
        collector: &mut NeedsCollector,
    ) -> Result<()> {
        for entry in &self.uses {
            let Some((table, outer)) = entry.partly_read(collector).zip(entry.outer.as_ref())
            else {
                continue;
            };
            collector.spend(entry.relation.columns.len().saturating_mul(outer.len()))?;
            for (position, name) in entry.relation.columns.iter().enumerate() {
                if collector.is_read(table, position) && names.takes_row(name, true) {
                    let doubt = |exposed: &TableUseId| Doubt {
                        exposed: *exposed,
                        name: name.clone(),
                        unless: Unless::Checked,
                    };
                    self.doubts.extend(outer.iter().map(doubt));
                }
            }
        }
        Ok(())
    }

    /// A doubt that stands has a grouped table replaced after all, and a target read whole.
    fn resolve_doubts(&mut self, collector: &mut NeedsCollector) -> Result<()> {
        loop {
            collector.spend(self.doubts.len().saturating_mul(self.uses.len()))?;
            let Some((place, table)) = self
                .doubts
                .iter()
                .find_map(|doubt| self.standing(doubt, collector))
            else {
                return Ok(());
            };
            match self.role(place) {
                TableRole::Target => collector.read_whole(table),
                _ => self.enclose(place),
            }
            self.doubts.retain(|doubt| doubt.exposed != place);
        }
    }

    fn standing(&self, doubt: &Doubt, collector: &NeedsCollector) -> Option<(TableUseId, TableId)> {
        let entry = self
            .uses
            .get(doubt.exposed.0)
            .filter(|entry| entry.role != TableRole::Read)?;
        let table = entry.partly_read(collector)?;
        let position = entry
            .relation
            .columns
            .iter()
            .position(|column| *column == doubt.name);
        let is_checked = entry.name() != doubt.name
            && position.is_some_and(|position| collector.is_read(table, position));
        let is_settled = match doubt.unless {
            Unless::Checked => is_checked,
            Unless::Replaced(origin) => is_checked || self.is_replaced(origin, collector),
            Unless::Nothing => false,
        };
        (!is_settled).then_some((doubt.exposed, table))
    }

    fn is_replaced(&self, table: TableId, collector: &NeedsCollector) -> bool {
        !collector.is_whole(table)
            && self
                .uses
                .iter()
                .all(|entry| entry.table != Some(table) || entry.role == TableRole::Read)
    }

    /// The alias of the subquery that replaces a table, which the references to that table are made
    /// to use. A subquery has no schema, so its alias is made up where the schema is needed to tell
    /// it from another.
    fn outer_name(&self, entry: &TableUse, prefix: &Prefix, edits: &mut Edits) -> String {
        let is_namesake = |other: &TableUse| {
            other.alias.is_none()
                && other.name() == entry.name()
                && other.relation.schema != entry.relation.schema
        };
        let is_unclear = entry.alias.is_none()
            && (self.uses.iter().any(is_namesake)
                || entry.references.iter().any(|(_, is_found)| !is_found));
        let name = if is_unclear {
            prefix.table(entry)
        } else {
            entry.name().into()
        };
        for (offsets, _) in entry
            .references
            .iter()
            .filter(|(offsets, _)| is_unclear || offsets.len() > 1)
        {
            offsets.iter().for_each(|offset| edits.replace(*offset, ""));
            offsets
                .last()
                .into_iter()
                .for_each(|offset| edits.replace(*offset, quoted(&name)));
        }
        name
    }
}

impl Prefix {
    fn new(words: SqlTokens, names: &NameResolver, uses: &[TableUse]) -> Self {
        let marks = |name: &str| name.len() - name.trim_start_matches('#').len();
        let quoted = words.tokens.iter().filter(|token| {
            matches!(
                token.kind,
                SqlTokenKind::Quoted | SqlTokenKind::UnicodeQuoted
            )
        });
        let written = quoted.filter_map(|token| names.name(&mut words.from(token.offset)).ok());
        let known = uses
            .iter()
            .flat_map(|entry| &entry.relation.columns)
            .map(|name| marks(name));
        Self(
            "#".repeat(
                written
                    .map(|name| marks(&name))
                    .chain(known)
                    .max()
                    .unwrap_or(0)
                    + 1,
            ),
        )
    }

    fn table(&self, entry: &TableUse) -> String {
        format!("{}{}", self.0, entry.table.map_or(0, TableId::number))
    }
}

/// The select list of the subquery that replaces a table, and an alias for the table there if it
/// needs another.
///
/// Should a column go missing, its bare name could find an outer query's column or the table's own
/// row, and its qualified name could find a function. Each is written in the form that has nothing
/// to find.
fn checked_columns(
    entry: &TableUse,
    is_read: impl Fn(usize) -> bool,
    names: &NameResolver,
    prefix: &Prefix,
) -> (String, Option<String>) {
    let columns = entry.relation.columns.iter().enumerate();
    let is_own_name = columns
        .clone()
        .any(|(position, column)| is_read(position) && column == entry.name());
    let inner_alias = is_own_name.then(|| prefix.table(entry));
    let table = quoted(inner_alias.as_deref().unwrap_or(entry.name()));
    let list = columns.filter_map(|(position, column)| match is_read(position) {
        true if entry.outer.is_some() && !names.takes_row(column, true) => {
            Some(format!("{table}.{}", quoted(column)))
        }
        true => Some(quoted(column)),
        false => entry.is_positional.then(|| {
            format!(
                "NULL AS {}",
                quoted(&format!("{}.{position}", prefix.table(entry)))
            )
        }),
    });
    (list.collect::<Vec<_>>().join(", "), inner_alias)
}

/// Makes `t AS x (a)` into `(SELECT columns FROM t AS x filter) AS name (a)`. With its own alias
/// inside, the table has the same name in a plan.
fn replace(
    entry: &TableUse,
    columns: &str,
    inner_alias: Option<String>,
    filter: &str,
    name: &str,
    edits: &mut Edits,
) {
    let Some(Tokens {
        first,
        is_query,
        name_end,
        alias,
        list: (list_tokens, list),
        last,
    }) = &entry.tokens
    else {
        return;
    };
    let opening = format!("(SELECT {columns} FROM ");
    match is_query {
        true => edits.replace(*first, format!("SELECT * FROM {opening}")),
        false => edits.before(*first, &opening),
    }
    match (inner_alias, alias) {
        (Some(inner), Some(offset)) => edits.replace(*offset, quoted(&inner)),
        (Some(inner), None) => edits.after(*name_end, &format!(" AS {}", quoted(&inner))),
        (None, _) => {}
    }
    list_tokens
        .iter()
        .for_each(|offset| edits.replace(*offset, ""));
    let list: Vec<_> = list.iter().map(|name| quoted(name)).collect();
    let list = if list.is_empty() {
        String::new()
    } else {
        format!(" ({})", list.join(", "))
    };
    edits.after(*last, &format!("{filter}) AS {}{list}", quoted(name)));
}
