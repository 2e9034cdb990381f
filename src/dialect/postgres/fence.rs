//! Confines a statement to the columns that were checked, for a user who may not read every column
//! of its tables. The statement with these edits is the *fenced* text.
//!
//! Each table that is read in part is replaced by a subquery of the checked columns. Two kinds of
//! table are not replaced, and stay *exposed*: a write's target, and a table whose primary key may
//! be grouped by. In an exposed table's scope, each bare name is *tied*: rewritten so that it can
//! mean only what the analysis resolved it to. A name that cannot be tied is a [`Doubt`].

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

/// The longest [`Prefix`]. It leaves room for two numbers in a name, which the server truncates to
/// 63 bytes.
const LONGEST_PREFIX: usize = 48;

/// One place at which a statement names a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct TableUseId(usize);

/// What is gathered while a statement is walked, to make its fenced text.
#[derive(Default)]
pub(super) struct Fence {
    uses: Vec<TableUse>,
    doubts: Vec<Doubt>,
    /// Edits for the fenced text only, by offset. They are applied once each table's alias is
    /// known.
    ties: Vec<(usize, Tie)>,
    /// Columns that are written `t.f`, where `f(t)` is a function that is not allowed.
    masks: Vec<(String, Option<TableId>)>,
}

pub(super) struct TableUse {
    pub relation: Arc<Relation>,
    /// `None` for a catalog relation.
    pub table: Option<TableId>,
    pub role: TableRole,
    pub alias: Option<String>,
    /// Where the table stands in the text. `None` for a write's target.
    pub tokens: Option<Tokens>,
    /// The exposed tables that a subquery in this table's place would see. `None` if that subquery
    /// would see no outer query's tables.
    pub outer: Option<Vec<TableUseId>>,
    /// Whether a list of column aliases renames the table's columns by position.
    pub is_positional: bool,
    /// For each qualified reference to this table: the offsets of the qualifier's tokens, and
    /// whether the table's name without a schema would find the table there.
    pub references: Vec<(Vec<usize>, bool)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TableRole {
    Read,
    /// Read by a query that may group by the primary key, which lets it select the other columns.
    Grouped,
    Target,
}

/// The offsets of the tokens of `ONLY s.t * AS x (a, b) TABLESAMPLE …`.
pub(super) struct Tokens {
    first: usize,
    /// Whether the first token is the keyword `TABLE`.
    is_query: bool,
    /// The last token before the alias.
    name_end: usize,
    alias: Option<usize>,
    /// The column aliases: the offsets of the list's tokens, parentheses included, and the names.
    list: (Vec<usize>, Vec<String>),
    last: usize,
}

/// A name that the backend could take for a column or the row of an exposed table.
pub(super) struct Doubt {
    pub exposed: TableUseId,
    pub name: String,
    pub unless: Unless,
}

/// The condition under which a [`Doubt`] is harmless.
#[derive(Clone, Copy)]
pub(super) enum Unless {
    /// The name is a checked column of the exposed table, and not that table's name.
    Checked,
    /// As `Checked`, or else this table is replaced wherever it is used, so that the column cannot
    /// go missing from it unnoticed.
    Replaced(TableId),
    Nothing,
}

/// An edit that leaves a name in the fenced text only one meaning.
pub(super) enum Tie {
    /// Qualifies a column with the name of a `FROM` item.
    Column(String, Option<TableUseId>),
    Replace(String),
}

/// The prefix of generated names. No name in the statement or in its tables starts with it.
///
/// A generated name depends only on the table, because the server has to recognise equal
/// expressions, such as those of `DISTINCT ON` and `ORDER BY`.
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

    /// The table, unless the statement reads all of its columns or it is a catalog relation.
    fn partly_read(&self, collector: &NeedsCollector) -> Option<TableId> {
        self.table.filter(|table| !collector.is_whole(*table))
    }
}

impl Tokens {
    /// Finds the tokens of the table whose name starts at `offset`. sqlparser has already accepted
    /// `words`.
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

    /// Marks a table to be replaced by a subquery even if it is grouped.
    pub fn enclose(&mut self, place: TableUseId) {
        self.entry(place)
            .into_iter()
            .filter(|entry| entry.role == TableRole::Grouped)
            .for_each(|entry| entry.role = TableRole::Read);
    }

    /// Whether `pg_settings` is among the tables so far.
    pub fn has_settings(&self, names: &NameResolver) -> bool {
        self.uses
            .iter()
            .any(|entry| entry.relation.name == "pg_settings" && names.is_catalog(&entry.relation))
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

    /// Gives the collector the edits, once the whole statement has been walked.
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
        for entry in &self.uses {
            if let Some((columns, filter)) = names.filter(&entry.relation) {
                collector.spend(columns.len() + filter.len())?;
                let name = self.outer_name(entry, &prefix, &mut edits);
                replace(entry, &columns, None, &filter, &name, &mut edits);
            }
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
        let has_closed = self
            .uses
            .iter()
            .any(|entry| names.has_closed_columns(&entry.relation));
        (collector.edits, collector.fenced_edits) = match self.masks.is_empty() && !has_closed {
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

    /// Adds a doubt for each column that [`checked_columns`] writes unqualified while an exposed
    /// table is in scope.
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

    /// For each doubt that is not harmless: a grouped table is replaced after all, and a write's
    /// target counts as read whole.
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

    /// The exposed table that `doubt` is about, unless the doubt is harmless.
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

    /// Chooses the alias of the subquery that replaces a table, and rewrites the references to the
    /// table to use it. A subquery has no schema, so the alias is generated if only the schema
    /// tells this table from another.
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

/// The select list of the subquery that replaces a table, and a new alias for the table inside that
/// subquery if it needs one.
///
/// If a column has been dropped, its bare name could resolve to an outer query's column or to the
/// table's own row, and its qualified name could resolve to a function. Each column is written in
/// the form that can resolve to nothing else.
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

/// Rewrites `t AS x (a)` as `(SELECT columns FROM t AS x filter) AS name (a)`. The alias `x` stays
/// inside, so that the table keeps its name in a query plan.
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
