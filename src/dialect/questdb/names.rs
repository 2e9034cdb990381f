//! QuestDB's names, and how they resolve among the tables of one query. A subquery cannot see an
//! outer query's tables.

use std::sync::Arc;

use super::QuestDbAnalyzer;
use crate::dialect::keywords::quoted;
use crate::dialect::relational::allow::{QUESTDB_FUNCTIONS, listed};
use crate::dialect::relational::catalog::{Relation, RelationKind, fold_questdb};
use crate::dialect::relational::needs::TableId;
use crate::dialect::relational::refusal::{root_only, unknown_column, unknown_table, unsettled};
use crate::dialect::relational::scan::SqlTokenKind;
use crate::dialect::relational::words::{SqlTokens, unquote};
use crate::error::{Error, Result};

/// QuestDB's one schema.
pub(super) const PUBLIC: &str = "public";

/// Words that are not taken for a name unless they are quoted.
const KEYWORDS: &[&str] = &[
    "all",
    "and",
    "as",
    "asc",
    "between",
    "case",
    "cast",
    "declare",
    "desc",
    "distinct",
    "else",
    "end",
    "except",
    "from",
    "in",
    "insert",
    "intersect",
    "into",
    "join",
    "like",
    "limit",
    "not",
    "on",
    "or",
    "order",
    "over",
    "select",
    "set",
    "show",
    "then",
    "union",
    "update",
    "values",
    "when",
    "where",
    "with",
    "within",
];

/// The tables of one query, and the names that it has used so far.
#[derive(Default)]
pub(super) struct QueryScope<'a> {
    pub sources: Vec<FromSource<'a>>,
    pub mentions: Vec<Mention>,
    /// Whether a sort or grouping key is being read. QuestDB may take a string or a number there
    /// for a column.
    pub sorting: bool,
}

/// Something in `FROM`. It may be a table and a CTE at once.
#[derive(Default)]
pub(super) struct FromSource<'a> {
    /// Its alias and its own name.
    pub names: Vec<String>,
    pub table: Option<(TableId, &'a Relation)>,
    /// Columns that need no further privilege, such as a subquery's, which were checked with that
    /// subquery.
    pub free: ResultNames,
}

/// The columns of a result.
#[derive(Clone, Default)]
pub(super) struct ResultNames {
    pub names: Vec<String>,
    /// Whether there are others whose names are not known.
    pub open: bool,
    /// For a join in brackets: the names of its sources, which still qualify its columns.
    pub qualifiers: Vec<String>,
}

/// Something in a query that may read a column. It is resolved once the tables are known.
pub(super) enum Mention {
    Column {
        table: Option<String>,
        name: String,
        offset: usize,
    },
    /// `*`, or `t.*`.
    Star(Option<String>),
    /// A constant, unless there is a column of this name.
    Perhaps(String),
    /// A number, unless there is a column whose name is one.
    Number,
}

impl QueryScope<'_> {
    /// The offset of the column that was mentioned last.
    pub fn last_offset(&self) -> usize {
        match self.mentions.last() {
            Some(Mention::Column { offset, .. }) => *offset,
            _ => 0,
        }
    }
}

impl FromSource<'_> {
    /// Whether the qualifier `name` refers to this source. `None` refers to every source.
    pub fn is_called(&self, name: Option<&str>) -> bool {
        name.is_none_or(|name| {
            let short = name.strip_prefix("public.");
            self.names
                .iter()
                .any(|own| own == name || Some(own.as_str()) == short)
        })
    }
}

impl ResultNames {
    /// Whether the result may have the column `name`. QuestDB tells columns with the same name
    /// apart by appending a number.
    pub fn has(&self, name: &str) -> bool {
        let stem = name.trim_end_matches(|c: char| c.is_ascii_digit() || c == '_');
        self.open || self.names.iter().any(|own| own == name || own == stem)
    }
}

impl<'a> QuestDbAnalyzer<'_, 'a> {
    /// Records a read for every name that a query mentions. A name that no table has must be among
    /// `output`.
    pub(super) fn resolve_mentions(
        &mut self,
        scope: QueryScope,
        output: &ResultNames,
        text: &str,
    ) -> Result<()> {
        let width = |source: &FromSource| {
            source.free.names.len() + source.table.map_or(1, |(_, own)| own.columns.len())
        };
        let width = scope.sources.iter().map(width).sum::<usize>() + output.names.len();
        self.collector
            .spend(width.saturating_mul(scope.mentions.len()))?;
        for mention in &scope.mentions {
            match mention {
                Mention::Perhaps(name) => {
                    self.charge(&scope, None, |own| own == name);
                }
                Mention::Number => {
                    self.charge(&scope, None, |own| own.parse::<f64>().is_ok());
                }
                Mention::Star(name) => {
                    let mut sources = scope
                        .sources
                        .iter()
                        .filter(|source| source.is_called(name.as_deref()))
                        .peekable();
                    if let (Some(name), None) = (name, sources.peek()) {
                        return Err(unknown_table(name));
                    }
                    sources
                        .filter_map(|source| source.table)
                        .for_each(|(table, _)| self.collector.read_whole(table));
                }
                Mention::Column {
                    table,
                    name,
                    offset,
                } => {
                    let table = table.as_deref();
                    let whole =
                        table.map_or_else(|| name.clone(), |table| format!("{table}.{name}"));
                    let free = |source: &FromSource| {
                        (source.is_called(table) && source.free.has(name))
                            || source.free.names.contains(&whole)
                    };
                    let known = self.charge(&scope, table, |own| own == name)
                        || scope.sources.iter().any(free)
                        || output.names.contains(&whole)
                        // The text of an expression: no column of a table has such a name.
                        || name.contains(['(', '+', '-', '/', '%'])
                        || (table.is_none()
                            && output.has(name)
                            && scope.sources.iter().all(|source| source.table.is_none()));
                    if !known && !self.is_function(&whole) {
                        return Err(unknown_column(&whole).at(text, *offset));
                    } else if !known {
                        self.function(&whole)?;
                    }
                }
            }
        }
        Ok(())
    }

    pub(super) fn is_function(&self, name: &str) -> bool {
        self.catalog
            .schema(PUBLIC)
            .is_some_and(|schema| schema.functions.contains_key(name))
    }

    pub(super) fn function(&self, name: &str) -> Result<()> {
        let own = name.strip_prefix("pg_catalog.").unwrap_or(name);
        if QUESTDB_FUNCTIONS.has(own) || listed(&self.settings.functions, PUBLIC, own) {
            return Ok(());
        }
        Err(root_only(format_args!("the function {name}")))
    }

    /// Checks a name that is a whole item of a select list. QuestDB runs the function of that name,
    /// unless the `first` table has such a column. If the function is not allowed, the name is
    /// qualified with that table's name, and then never runs it.
    pub(super) fn lone_name(
        &mut self,
        name: &str,
        offset: usize,
        first: Option<&FromSource>,
    ) -> Result<()> {
        let Some(refusal) = self
            .is_function(name)
            .then(|| self.function(name).err())
            .flatten()
        else {
            return Ok(());
        };
        let owner =
            first.filter(|first| first.table.is_some_and(|(_, relation)| relation.has(name)));
        let owner = owner.and_then(|owner| owner.names.last()).ok_or(refusal)?;
        self.collector
            .edits
            .replace(offset, format!("{}.{}", quoted(owner), quoted(name)));
        Ok(())
    }

    /// Checks the name of a new table or CTE. It may not be a system table's name, nor that of a
    /// function that is not allowed, which QuestDB would run where it finds no table.
    pub(super) fn new_name(&self, name: &str) -> Result<()> {
        if is_system(name) {
            return Err(root_only(format_args!("the table {name}")));
        }
        if self.is_function(name) {
            self.function(name)
        } else {
            Ok(())
        }
    }

    /// The table of this name, if there is one.
    pub(super) fn table(&self, name: &str) -> Result<Option<&'a Arc<Relation>>> {
        match self.catalog.relation(PUBLIC, name) {
            _ if is_system(name) => Err(root_only(format_args!("the table {name}"))),
            Some(relation) if relation.kind == RelationKind::Unsettled => Err(unsettled(relation)),
            found => Ok(found),
        }
    }

    /// Reads the name of the table that a write or DDL changes. It is one token, after an optional
    /// `public.`.
    pub(super) fn target_name(&self, words: &mut SqlTokens) -> Result<String> {
        let mut name = name_or_string(words)?;
        if name == PUBLIC && words.at(".") {
            self.without_schema(PUBLIC)?;
            words.next();
            name = name_or_string(words)?;
        }
        Ok(name)
    }

    pub(super) fn target(&self, words: &mut SqlTokens) -> Result<&'a Arc<Relation>> {
        let offset = words.offset();
        let name = self.target_name(words)?;
        self.table(&name)?
            .ok_or_else(|| unknown_table(&name).at(words.text, offset))
    }

    /// Fails if a table is called `rival`, since QuestDB could take `public.` before a name to
    /// refer to that table.
    pub(super) fn without_schema(&self, rival: &str) -> Result<()> {
        match self.catalog.relation(PUBLIC, rival) {
            Some(_) => Err(Error::unsupported(format!(
                "a table is called {rival}: write the name without its schema"
            ))),
            None => Ok(()),
        }
    }

    /// Records a read of each column that passes `test`, and returns whether there are any.
    fn charge(
        &mut self,
        scope: &QueryScope,
        table: Option<&str>,
        test: impl Fn(&str) -> bool,
    ) -> bool {
        let mut found = false;
        for (table, relation) in scope
            .sources
            .iter()
            .filter(|source| source.is_called(table))
            .filter_map(|source| source.table)
        {
            for (position, _) in relation
                .columns
                .iter()
                .enumerate()
                .filter(|(_, column)| test(column))
            {
                self.collector.read_column(table, position);
                found = true;
            }
        }
        found
    }
}

/// Reads a name. Even a quoted name may not hold what QuestDB would take for a star, a variable or
/// a quote.
pub(super) fn name(words: &mut SqlTokens) -> Result<String> {
    let text = match words.peek() {
        Some(token) if token.kind == SqlTokenKind::Word && !words.at_any(KEYWORDS) => token.text,
        Some(token) if token.kind == SqlTokenKind::Quoted => {
            token.text.get(1..token.text.len() - 1).unwrap_or_default()
        }
        _ => "",
    };
    checked(text, words)
}

/// Where only a name can stand, QuestDB takes a string for one.
pub(super) fn name_or_string(words: &mut SqlTokens) -> Result<String> {
    match words.peek() {
        Some(token) if token.kind == SqlTokenKind::String => checked(&unquote(token.text), words),
        _ => name(words),
    }
}

/// Reads names joined by dots with no space around them, up to a star.
pub(super) fn dotted(words: &mut SqlTokens) -> Result<Vec<String>> {
    let mut parts = vec![name(words)?];
    while let [dot, next, ..] = words.tokens
        && dot.is(".")
        && !next.is("*")
    {
        if dot.spaced || next.spaced {
            return Err(words.unexpected());
        }
        words.next();
        parts.push(name(words)?);
    }
    Ok(parts)
}

/// Reads `@name`, if that comes next.
pub(super) fn variable(words: &mut SqlTokens) -> Option<String> {
    words
        .peek()
        .filter(|token| token.kind == SqlTokenKind::Word && token.text.starts_with('@'))?;
    words.next().map(|token| fold_questdb(token.text))
}

fn checked(text: &str, words: &mut SqlTokens) -> Result<String> {
    let odd = |c: char| c.is_control() || matches!(c, '*' | '\'' | '"' | '`');
    if text.is_empty() || text.starts_with(['@', '$', ':']) || text.contains(odd) {
        return Err(words.unexpected());
    }
    words.next();
    Ok(fold_questdb(text))
}

fn is_system(name: &str) -> bool {
    name.starts_with("sys.") || matches!(name, "_query_trace" | "telemetry" | "telemetry_config")
}
