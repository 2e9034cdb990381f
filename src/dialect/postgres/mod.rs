//! PostgreSQL's statements. sqlparser parses queries, writes and expressions, from the scanner's
//! tokens. The other statements are parsed by hand, since they are short and have few harmless
//! forms.

mod ast;
mod ddl;
mod expression;
mod fence;
mod from;
mod grammar;
mod json;
mod label;
mod names;
mod qualify;
mod query;
mod scope;
mod session;
mod special;
mod ties;
mod tokens;
mod write;

use std::sync::Arc;

use self::fence::{Fence, TableRole, TableUse};
pub use self::grammar::keyword;
use self::names::NameResolver;
use self::qualify::Written;
use self::scope::{FromItem, QueryWalker, ScopeColumn};
use self::session::PinnedNames;
use super::relational::catalog::Relation;
use super::relational::needs::NeedsCollector;
use super::relational::refusal::{root_only, root_only_statement};
use super::relational::words::SqlTokens;
use super::relational::{AllowSettings, Catalog, Effect, SearchPath};
use super::session::{Declaration, declaration};
use crate::authority::Privilege;
use crate::error::{Error, Result};

const QUERIES: &[&str] = &[
    "select", "values", "table", "with", "(", "insert", "update", "delete", "merge",
];

/// The first words of statements that are root only, except for any forms that are parsed here.
const COMMANDS: &[&str] = &[
    "alter",
    "analyse",
    "analyze",
    "call",
    "checkpoint",
    "cluster",
    "comment",
    "create",
    "do",
    "drop",
    "grant",
    "import",
    "listen",
    "load",
    "lock",
    "notify",
    "reassign",
    "refresh",
    "reindex",
    "revoke",
    "security",
    "vacuum",
];

pub(super) fn statement<'a>(
    words: SqlTokens,
    catalog: &'a Catalog,
    path: &SearchPath,
    settings: &'a AllowSettings,
    collector: &mut NeedsCollector<'a>,
) -> Result<Effect> {
    let mut reader = PostgresAnalyzer {
        names: NameResolver::new(catalog, path, settings),
        collector,
        fence: Fence::default(),
    };
    let effect = reader.statement(words)?;
    reader.fence.close(words, &reader.names, reader.collector)?;
    if !reader.collector.sets_path {
        return Ok(effect);
    }
    if effect != Effect::None || reader.collector.has_ddl() {
        return Err(root_only("set_config on search_path inside this statement"));
    }
    Ok(session::path_set_by_call(words))
}

/// Analyses one statement, and records what it needs in the collector.
struct PostgresAnalyzer<'r, 'a> {
    names: NameResolver<'a>,
    collector: &'r mut NeedsCollector<'a>,
    fence: Fence,
}

impl<'a> PostgresAnalyzer<'_, 'a> {
    fn statement(&mut self, mut words: SqlTokens) -> Result<Effect> {
        if words.at_any(QUERIES) {
            self.query(words).map(|_| Effect::None)
        } else if words.eat("explain") {
            self.explain(words)
        } else if words.eat("copy") {
            self.copy(words)
        } else if words.eat("prepare") {
            self.prepare(words)
        } else if words.eat("execute") {
            self.execute(words)
        } else if words.eat("declare") {
            self.declare(words)
        } else if let Some(effect) = session::effect(words, &self.names, self.collector)? {
            Ok(effect)
        } else if self.upkeep(words)? {
            Ok(Effect::None)
        } else if self.ddl(words)? {
            Ok(Effect::Ddl(Vec::new()))
        } else if words.at_any(COMMANDS) {
            Err(root_only_statement(words))
        } else {
            Err(words.unexpected())
        }
    }

    /// A query or a write. Gives the columns of its result.
    fn query(&mut self, words: SqlTokens) -> Result<Vec<ScopeColumn>> {
        if !words.at_any(QUERIES) {
            return Err(words.unexpected());
        }
        let query = tokens::parse(words, &self.names, self.collector, |parser| {
            parser.parse_query()
        })?;
        QueryWalker::new(&self.names, self.collector, &mut self.fence, words).query(&query)
    }

    /// Analyses a query inside `PREPARE`, `DECLARE`, `COPY` or a view, which runs later, if at all.
    fn stored_query(&mut self, words: SqlTokens) -> Result<Vec<ScopeColumn>> {
        let columns = self.query(words)?;
        if self.collector.all_sequences.is_some() {
            return Err(root_only("pg_get_sequence_data inside this statement"));
        }
        if self.collector.has_ddl() {
            return Err(Error::unsupported(
                "SELECT INTO cannot stand inside this statement",
            ));
        }
        Ok(columns)
    }

    /// One expression, which sees the columns of `row`.
    fn expression(&mut self, words: SqlTokens, row: Option<&FromItem>) -> Result<()> {
        let expr = tokens::parse(words, &self.names, self.collector, |parser| {
            parser.parse_expr()
        })?;
        let items = row.into_iter().map(|row| row.clone().into()).collect();
        self.collector
            .spend_columns(row.map_or(0, |row| row.columns.len()))?;
        QueryWalker::new(&self.names, self.collector, &mut self.fence, words)
            .within(items, |walk| walk.expr(&expr))
    }

    /// Reads one name, and quotes it.
    fn name(&mut self, words: &mut SqlTokens) -> Result<String> {
        self.names
            .quoting(&mut self.collector.edits, words, NameResolver::name)
    }

    /// Reads names with dots between them, and quotes them.
    fn qualified(&mut self, words: &mut SqlTokens) -> Result<Written> {
        let offset = words.offset();
        self.names
            .quoting(&mut self.collector.edits, words, NameResolver::qualified)
            .map(|parts| Written { parts, offset })
    }

    /// Reads names with commas between them in brackets, if a bracket comes next, and quotes them.
    fn list(&mut self, words: &mut SqlTokens) -> Result<Option<Vec<String>>> {
        self.names
            .quoting(&mut self.collector.edits, words, |names, words| {
                words.group().map(|list| names.list(list)).transpose()
            })
    }

    /// Resolves the table that a DDL statement changes, and adds its schema to the pinned text.
    fn target(&mut self, name: &Written) -> Result<&'a Arc<Relation>> {
        let relation = self.names.writable(&name.parts)?;
        name.qualify(&relation.schema, &mut self.collector.edits);
        Ok(relation)
    }

    /// A target table's row, as the scope for the expressions of DDL or of `COPY … WHERE`.
    fn row(&mut self, relation: &Arc<Relation>) -> FromItem {
        let table = Some(self.collector.table(relation));
        FromItem::of_table(
            relation,
            table,
            Some(
                self.fence
                    .enter(TableUse::new(relation, table, TableRole::Target, None)),
            ),
        )
    }

    fn data_type(&mut self, words: SqlTokens) -> Result<()> {
        let name = tokens::parse(words, &self.names, self.collector, |parser| {
            parser.parse_data_type()
        })?;
        self.names.pin_type(self.collector, &name)
    }

    fn explain(&mut self, mut words: SqlTokens) -> Result<Effect> {
        // Options are words and constants, never a query.
        let mut after = words;
        if after
            .group()
            .is_some_and(|options| !options.at_any(QUERIES))
        {
            words = after;
        } else {
            words.eat_any(&["analyze", "analyse"]);
            words.eat("verbose");
        }
        if !words.at_any(QUERIES) && !words.at_any(&["execute", "create", "refresh"]) {
            return Err(words.unexpected());
        }
        let effect = self.statement(words)?;
        if self.collector.guard.is_some() {
            return Err(root_only("EXPLAIN of this statement"));
        }
        self.collector.mark_ddl_uncertain();
        Ok(effect)
    }

    fn prepare(&mut self, mut words: SqlTokens) -> Result<Effect> {
        if words.at("transaction") && !words.at_any(&["transaction as", "transaction ("]) {
            return Err(root_only("PREPARE TRANSACTION"));
        }
        let name = self.name(&mut words)?;
        for parameter in words.group().map(SqlTokens::list).unwrap_or_default() {
            self.data_type(parameter)?;
        }
        words.expect("as")?;
        self.stored_query(words)?;
        if !self.collector.shown_parameters.is_empty() {
            return Err(root_only("current_setting without a constant name"));
        }
        Ok(Effect::Prepare(name))
    }

    fn execute(&mut self, mut words: SqlTokens) -> Result<Effect> {
        let name = self.name(&mut words)?;
        for argument in words.group().map(SqlTokens::list).unwrap_or_default() {
            self.expression(argument, None)?;
        }
        words.finish().map(|()| Effect::Execute(name))
    }

    fn declare(&mut self, mut words: SqlTokens) -> Result<Effect> {
        let mut names = PinnedNames {
            names: &self.names,
            edits: &mut self.collector.edits,
        };
        let Declaration { name, hold, .. } = declaration(&mut words, &mut names)?;
        self.stored_query(words)
            .map(|_| Effect::Declare { name, hold })
    }

    fn copy(&mut self, mut words: SqlTokens) -> Result<Effect> {
        let client = |words: &mut SqlTokens| {
            words
                .eat_any(&["stdin", "stdout"])
                .then_some(())
                .ok_or_else(|| root_only("the server's files and programs"))
        };
        if let Some(query) = words.group() {
            words.expect("to")?;
            client(&mut words)?;
            return self.stored_query(query).map(|_| Effect::CopyOut);
        }
        words.eat("binary");
        let name = self.qualified(&mut words)?;
        let columns = self.list(&mut words)?;
        let import = words.eat("from");
        if !import {
            words.expect("to")?;
        }
        client(&mut words)?;
        let relation = if import {
            self.names.writable(&name.parts)?
        } else {
            self.names.readable(&name.parts)?
        };
        name.qualify(&relation.schema, &mut self.collector.edits);
        let privileges: &[_] = match import {
            true => &[Privilege::ReadTimeseries, Privilege::InsertTimeseries],
            false if self.names.is_restricted(relation) => {
                return Err(root_only(format_args!("COPY of {}", relation.name)));
            }
            false if self.names.is_catalog(relation) => &[],
            false => &[Privilege::ReadTimeseries],
        };
        for privilege in privileges {
            match &columns {
                Some(columns) => columns
                    .iter()
                    .try_for_each(|name| self.collector.need_column(*privilege, relation, name))?,
                None => self.collector.need(*privilege, relation, None)?,
            }
        }
        // Options are words and constants. Only the condition is an expression.
        words.until(|rest| rest.at("where"));
        if words.eat("where") {
            let row = self.row(relation);
            self.expression(words, Some(&row))?;
        }
        if import {
            self.collector.writes(relation).map(|()| Effect::CopyIn)
        } else {
            Ok(Effect::CopyOut)
        }
    }
}
