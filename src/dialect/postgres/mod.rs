//! PostgreSQL's statements. sqlparser reads queries, writes and expressions, from the scanner's tokens.
//! The short statements around them are read by hand, since a list of their harmless forms is short too.

mod define;
mod expression;
mod fence;
mod from;
mod grammar;
mod label;
mod names;
mod qualify;
mod query;
mod scope;
mod session;
mod ties;
mod tokens;
mod write;

use std::sync::Arc;

use self::fence::{Entry, Fence, Role};
use self::names::Names;
use self::qualify::Written;
use self::scope::{Column, Item, Walk};
use self::session::PinnedNames;
use super::relational::catalog::Relation;
use super::relational::ledger::Ledger;
use super::relational::refusal::{root_only, root_only_statement};
use super::relational::words::Words;
use super::relational::{Catalog, Effect, SearchPath, Settings};
use crate::authority::Privilege;
use crate::dialect::session::{Declaration, declaration};
use crate::error::{Error, Result};

const QUERIES: &[&str] = &["select", "values", "table", "with", "(", "insert", "update", "delete", "merge"];

/// First words of statements that are root only in every form, or in all but those that are read here.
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
    words: Words,
    catalog: &'a Catalog,
    path: &SearchPath,
    settings: &'a Settings,
    ledger: &mut Ledger<'a>,
) -> Result<Effect> {
    let mut reader = Reader { names: Names::new(catalog, path, settings), ledger, fence: Fence::default() };
    let effect = reader.statement(words)?;
    reader.fence.close(words, &reader.names, reader.ledger).map(|()| effect)
}

/// Reads one statement into the ledger.
struct Reader<'r, 'a> {
    names: Names<'a>,
    ledger: &'r mut Ledger<'a>,
    fence: Fence,
}

impl<'a> Reader<'_, 'a> {
    fn statement(&mut self, mut words: Words) -> Result<Effect> {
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
        } else if let Some(effect) = session::effect(words, &self.names, self.ledger)? {
            Ok(effect)
        } else if self.definition(words)? {
            Ok(Effect::Define(Vec::new()))
        } else if words.at_any(COMMANDS) {
            Err(root_only_statement(words))
        } else {
            Err(words.unexpected())
        }
    }

    /// A query or a write. Gives the columns of its result.
    fn query(&mut self, words: Words) -> Result<Vec<Column>> {
        if !words.at_any(QUERIES) {
            return Err(words.unexpected());
        }
        let query = tokens::parse(words, &self.names, self.ledger, |parser| parser.parse_query())?;
        Walk::new(&self.names, self.ledger, &mut self.fence, words).query(&query)
    }

    /// A query that runs later, if at all.
    fn stored_query(&mut self, words: Words) -> Result<()> {
        self.query(words)?;
        if self.ledger.defines() {
            return Err(Error::unsupported("SELECT INTO cannot stand inside this statement"));
        }
        Ok(())
    }

    /// One expression, which sees the columns of `row`.
    fn expression(&mut self, words: Words, row: Option<&Item>) -> Result<()> {
        let expr = tokens::parse(words, &self.names, self.ledger, |parser| parser.parse_expr())?;
        let items = row.into_iter().map(|row| row.clone().into()).collect();
        self.ledger.spend_columns(row.map_or(0, |row| row.columns.len()))?;
        Walk::new(&self.names, self.ledger, &mut self.fence, words).within(items, |walk| walk.expr(&expr))
    }

    /// Reads one name, and quotes it.
    fn name(&mut self, words: &mut Words) -> Result<String> {
        self.names.quoting(&mut self.ledger.edits, words, Names::name)
    }

    /// Reads names with dots between them, and quotes them.
    fn qualified(&mut self, words: &mut Words) -> Result<Written> {
        let offset = words.offset();
        self.names
            .quoting(&mut self.ledger.edits, words, Names::qualified)
            .map(|parts| Written { parts, offset })
    }

    /// Reads names with commas between them in brackets, if a bracket comes next, and quotes them.
    fn list(&mut self, words: &mut Words) -> Result<Option<Vec<String>>> {
        self.names.quoting(&mut self.ledger.edits, words, |names, words| {
            words.group().map(|list| names.list(list)).transpose()
        })
    }

    /// The table that a statement other than a query changes.
    fn target(&mut self, name: &Written) -> Result<&'a Arc<Relation>> {
        let relation = self.names.writable(&name.parts)?;
        name.qualify(&relation.schema, &mut self.ledger.edits);
        Ok(relation)
    }

    /// The row of a target, for the expressions of such a statement.
    fn row(&mut self, relation: &Arc<Relation>) -> Item {
        let table = Some(self.ledger.table(relation));
        Item::of_table(
            relation,
            table,
            Some(self.fence.enter(Entry::new(relation, table, Role::Target, None))),
        )
    }

    fn data_type(&mut self, words: Words) -> Result<()> {
        let name = tokens::parse(words, &self.names, self.ledger, |parser| parser.parse_data_type())?;
        self.names.pin_type(self.ledger, &name)
    }

    fn explain(&mut self, mut words: Words) -> Result<Effect> {
        // Options are words and constants, never a query.
        let mut after = words;
        if after.group().is_some_and(|options| !options.at_any(QUERIES)) {
            words = after;
        } else {
            words.eat_any(&["analyze", "analyse"]);
            words.eat("verbose");
        }
        if !words.at_any(QUERIES) && !words.at_any(&["execute", "create", "refresh"]) {
            return Err(words.unexpected());
        }
        let effect = self.statement(words)?;
        self.ledger.unsettle();
        Ok(effect)
    }

    fn prepare(&mut self, mut words: Words) -> Result<Effect> {
        if words.at("transaction") && !words.at_any(&["transaction as", "transaction ("]) {
            return Err(root_only("PREPARE TRANSACTION"));
        }
        let name = self.name(&mut words)?;
        for parameter in words.group().map(Words::list).unwrap_or_default() {
            self.data_type(parameter)?;
        }
        words.expect("as")?;
        self.stored_query(words)?;
        if !self.ledger.shown_parameters.is_empty() {
            return Err(root_only("current_setting without a constant name"));
        }
        Ok(Effect::Prepare(name))
    }

    fn execute(&mut self, mut words: Words) -> Result<Effect> {
        let name = self.name(&mut words)?;
        for argument in words.group().map(Words::list).unwrap_or_default() {
            self.expression(argument, None)?;
        }
        words.finish().map(|()| Effect::Execute(name))
    }

    fn declare(&mut self, mut words: Words) -> Result<Effect> {
        let mut names = PinnedNames { names: &self.names, edits: &mut self.ledger.edits };
        let Declaration { name, hold, .. } = declaration(&mut words, &mut names)?;
        self.stored_query(words).map(|()| Effect::Declare { name, hold })
    }

    fn copy(&mut self, mut words: Words) -> Result<Effect> {
        let client = |words: &mut Words| {
            words
                .eat_any(&["stdin", "stdout"])
                .then_some(())
                .ok_or_else(|| root_only("the server's files and programs"))
        };
        if let Some(query) = words.group() {
            words.expect("to")?;
            client(&mut words)?;
            return self.stored_query(query).map(|()| Effect::CopyOut);
        }
        words.eat("binary");
        let name = self.qualified(&mut words)?;
        let columns = self.list(&mut words)?;
        let import = words.eat("from");
        if !import {
            words.expect("to")?;
        }
        client(&mut words)?;
        let relation =
            if import { self.names.writable(&name.parts)? } else { self.names.readable(&name.parts)? };
        name.qualify(&relation.schema, &mut self.ledger.edits);
        let privileges: &[_] = match import {
            true => &[Privilege::ReadTimeseries, Privilege::InsertTimeseries],
            false if self.names.is_catalog(relation) => &[],
            false => &[Privilege::ReadTimeseries],
        };
        for privilege in privileges {
            match &columns {
                Some(columns) => {
                    columns.iter().try_for_each(|name| self.ledger.need_column(*privilege, relation, name))?
                }
                None => self.ledger.need(*privilege, relation, None)?,
            }
        }
        // Options are words and constants. Only the condition is an expression.
        words.until(|rest| rest.at("where"));
        if words.eat("where") {
            let row = self.row(relation);
            self.expression(words, Some(&row))?;
        }
        if import { self.ledger.writes(relation).map(|()| Effect::CopyIn) } else { Ok(Effect::CopyOut) }
    }
}
