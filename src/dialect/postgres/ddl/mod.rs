//! DDL and upkeep. Each form is read strictly: a word that is not known makes the statement root
//! only.

mod alter;
mod definition;
mod drop;
mod enumeration;
mod guard;
mod index;
mod sequence;
mod table;
mod upkeep;
mod view;

use std::sync::Arc;

pub(super) use self::table::table_from_query;
use super::PostgresAnalyzer;
use super::names::user_schema;
use super::qualify::Written;
use crate::authority::Privilege;
use crate::dialect::relational::catalog::{DdlStep, Relation};
use crate::dialect::relational::refusal::{plain, root_only};
use crate::dialect::relational::words::SqlTokens;
use crate::error::{Result, SqlState};

const TEMPORARY_TABLES: &[&str] = &[
    "create temp table",
    "create temporary table",
    "create local temp table",
    "create local temporary table",
    "create global temp table",
    "create global temporary table",
];

impl<'a> PostgresAnalyzer<'_, 'a> {
    /// Analyses the statement if it is DDL that a privilege can allow, and returns whether it was.
    pub(super) fn ddl(&mut self, mut words: SqlTokens) -> Result<bool> {
        if words.eat_any(&["create table", "create unlogged table"]) {
            self.create_table(words, false)?;
        } else if words.eat_any(TEMPORARY_TABLES) {
            self.create_table(words, true)?;
        } else if words.eat_any(&["create view", "create or replace view"]) {
            self.create_view(words)?;
        } else if words.eat("create materialized view") {
            self.create_materialized_view(words)?;
        } else if words.eat("create index") {
            self.create_index(words, false)?;
        } else if words.eat("create unique index") {
            self.create_index(words, true)?;
        } else if words.eat_any(&["create sequence", "create unlogged sequence"]) {
            self.create_sequence(words)?;
        } else if words.eat("create type") {
            self.create_enumeration(words)?;
        } else if words.eat("create schema") {
            words.eat("if not exists");
            let name = self.schema(&mut words, Privilege::CreateDatabase)?;
            self.collector.change(DdlStep::CreateSchema(name));
            plain(words, "CREATE SCHEMA")?;
        } else if words.eat_any(&["alter table", "alter view", "alter materialized view"]) {
            self.alter_table(words)?;
        } else if words.eat("alter index") {
            self.alter_index(words)?;
        } else if words.eat("alter sequence") {
            self.alter_sequence(words)?;
        } else if words.eat("alter type") {
            self.alter_enumeration(words)?;
        } else if words.eat("drop index") {
            self.drop_index(words)?;
        } else if words.eat("drop") {
            return self.drop(words);
        } else if words.eat("truncate") {
            self.truncate(words)?;
        } else if words.eat("comment on") {
            self.comment(words)?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn schema(&mut self, words: &mut SqlTokens, privilege: Privilege) -> Result<String> {
        if words.at("authorization") {
            return Err(root_only("AUTHORIZATION"));
        }
        let name = self.name(words)?;
        user_schema(&name)?;
        self.collector.need_schema(privilege, &name).map(|()| name)
    }

    /// The place of a new view, sequence or enumeration.
    fn new_object(&mut self, name: &Written) -> Result<Relation> {
        let place = self.names.place(&name.parts)?;
        table::placed(&self.names, self.collector, name, place)
    }

    /// Needs to own a table that the statement changes as a whole.
    fn own(&mut self, table: &Relation) -> Result<()> {
        self.keep_within_schema(table)?;
        self.collector.own(table)
    }

    /// Fails if a change to `table` would reach another schema, or another server.
    fn keep_within_schema(&self, table: &Relation) -> Result<()> {
        let heirs = self.names.catalog.descendants(table).map(Arc::as_ref);
        for own in [table].into_iter().chain(heirs) {
            if own.is_foreign {
                return Err(root_only(format_args!(
                    "this on the foreign table {}",
                    own.name
                )));
            }
            if own.schema != table.schema {
                return Err(root_only(format_args!(
                    "this on a table with an heir in the schema {}",
                    own.schema
                )));
            }
        }
        Ok(())
    }

    /// Resolves what a statement with `IF EXISTS` names, by `find`, and gives the name its schema.
    /// What the catalog lacks may have been made since, so it stands for an object of that name
    /// where one would be created.
    fn existing(
        &mut self,
        name: &Written,
        is_optional: bool,
        find: impl FnOnce(&Self) -> Result<&'a Arc<Relation>>,
    ) -> Result<(Arc<Relation>, bool)> {
        let found = match find(self) {
            Ok(relation) => (relation.clone(), true),
            Err(error) if is_optional && error.state == SqlState::UnknownTable => {
                self.collector.guesses |= name.parts.len() == 1;
                (self.names.table_place(&name.parts)?.into(), false)
            }
            Err(error) => return Err(error),
        };
        name.qualify(&found.0.schema, &mut self.collector.edits);
        Ok(found)
    }

    /// Reads names with commas between them, each perhaps with `ONLY` or a star.
    fn table_list(&mut self, words: &mut SqlTokens) -> Result<Vec<Written>> {
        let mut names = Vec::new();
        while names.is_empty() || words.eat(",") {
            words.eat("only");
            names.push(self.qualified(words)?);
            words.eat("*");
        }
        Ok(names)
    }
}

/// Reads `CASCADE` or `RESTRICT` if one comes next, and returns whether it was the first.
fn cascades(words: &mut SqlTokens) -> bool {
    !words.eat("restrict") && words.eat("cascade")
}

/// Takes one of `endings` off the end of `words`, if one is there.
fn without_ending<'t>(mut words: SqlTokens<'t>, endings: &[&str]) -> SqlTokens<'t> {
    let is_all = |rest: &SqlTokens, ending: &str| {
        rest.at(ending) && rest.tokens.len() == ending.split(' ').count()
    };
    words.until(|rest| endings.iter().any(|ending| is_all(rest, ending)))
}

/// Skips `WITH (fillfactor = 90)` and the like. An option with a dot in its name belongs to an
/// extension, and is root only.
fn storage_options(words: &mut SqlTokens) -> Result<()> {
    if words.at("with (") && words.eat("with") {
        let mut options = words.expect_group()?;
        options.until(|rest| rest.at("."));
        plain(options, "storage options")?;
    }
    Ok(())
}
