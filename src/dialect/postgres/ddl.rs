//! DDL. Only the plain forms are parsed: any other word makes the statement root only.

use std::sync::Arc;

use super::PostgresAnalyzer;
use super::grammar::is_reserved;
use super::names::{NameResolver, user_schema};
use super::qualify::Written;
use super::scope::{FromItem, ScopeColumn};
use crate::authority::Privilege;
use crate::dialect::relational::catalog::{DdlStep, Relation, RelationKind};
use crate::dialect::relational::needs::NeedsCollector;
use crate::dialect::relational::refusal::{plain, root_only};
use crate::dialect::relational::scan::SqlTokenKind;
use crate::dialect::relational::words::SqlTokens;
use crate::error::{Error, Result, SqlState};

/// What ends a column's type or its default.
const COLUMN_CLAUSES: &[&str] = &[
    "check",
    "collate",
    "compression",
    "constraint",
    "default",
    "deferrable",
    "generated",
    "initially",
    "not",
    "null",
    "options",
    "primary",
    "references",
    "storage",
    "unique",
];

const SEQUENCE_OPTIONS: &[&str] = &[
    "start",
    "with",
    "increment",
    "by",
    "minvalue",
    "maxvalue",
    "cache",
    "cycle",
    "no",
    "-",
];

impl PostgresAnalyzer<'_, '_> {
    /// Analyses the statement if it is DDL that a privilege can allow, and returns whether it was.
    pub(super) fn ddl(&mut self, mut words: SqlTokens) -> Result<bool> {
        if words.eat_any(&["create table", "create unlogged table"]) {
            self.create_table(words)?;
        } else if words.eat("alter table") {
            self.alter_table(words)?;
        } else if words.eat("drop table") {
            self.drop_table(words)?;
        } else if words.eat("truncate") {
            self.truncate(words)?;
        } else if words.eat("create index") {
            self.create_index(words)?;
        } else if words.eat("comment on column") {
            let mut name = self.qualified(&mut words)?;
            let column = name.parts.pop().unwrap_or_default();
            let relation = self.target(&name)?;
            self.collector
                .need_column(Privilege::AlterTimeseries, relation, &column)?;
            words.expect("is")?;
            let _ = words.eat("null") || words.eat_kind(SqlTokenKind::HiddenString);
            words.finish()?;
        } else if words.eat("create schema") {
            words.eat("if not exists");
            let name = self.schema(&mut words, Privilege::CreateDatabase)?;
            self.collector.change(DdlStep::CreateSchema(name));
            plain(words, "CREATE SCHEMA")?;
        } else if words.eat("drop schema") {
            words.eat("if exists");
            while {
                let name = self.schema(&mut words, Privilege::DeleteDatabase)?;
                self.collector.change(DdlStep::DropSchema(name));
                words.eat(",")
            } {}
            words.eat("restrict");
            plain(words, "DROP SCHEMA")?;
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

    fn create_table(&mut self, mut words: SqlTokens) -> Result<()> {
        words.eat("if not exists");
        let name = self.qualified(&mut words)?;
        let before_list = words;
        let list = words.group();
        let partition = words.eat_any(&[
            "partition by range",
            "partition by list",
            "partition by hash",
        ]);
        let keys = if partition {
            words.expect_group()?.list()
        } else {
            Vec::new()
        };
        storage_options(&mut words)?;
        if words.eat("as") {
            let aliases = self.list(&mut { before_list })?;
            return self.create_table_as(&name, aliases.unwrap_or_default(), words);
        }
        plain(words, "CREATE TABLE")?;
        let mut relation = new_table(&self.names, self.collector, &name)?;
        let mut expressions = keys;
        for mut element in list.ok_or_else(|| words.unexpected())?.list() {
            if !element.at_any(&["constraint", "check", "unique", "primary key"]) {
                relation.columns.push(self.column_head(&mut element)?);
            }
            self.constraints(element, &mut expressions)?;
        }
        self.stored_expressions(expressions, &FromItem::of_table(&relation, None, None))?;
        put_new(&self.names, self.collector, relation);
        Ok(())
    }

    fn create_table_as(
        &mut self,
        name: &Written,
        aliases: Vec<String>,
        mut words: SqlTokens,
    ) -> Result<()> {
        if words.at("execute") {
            return Err(root_only("CREATE TABLE AS EXECUTE"));
        }
        let query = words.until(|rest| {
            (rest.tokens.len() == 2 && rest.at("with data"))
                || (rest.tokens.len() == 3 && rest.at("with no data"))
        });
        let mut columns = self.query(query)?;
        for (column, name) in columns.iter_mut().zip(aliases) {
            column.name = name;
        }
        table_from_query(&self.names, self.collector, name, &columns)
    }

    /// Checks expressions that become part of a table, and so run unchecked in later statements.
    fn stored_expressions(&mut self, expressions: Vec<SqlTokens>, row: &FromItem) -> Result<()> {
        expressions
            .into_iter()
            .try_for_each(|expression| self.expression(expression, Some(row)))?;
        if self.collector.reads_last_value {
            Err(root_only("lastval in a table's definition"))
        } else {
            Ok(())
        }
    }

    /// Reads a column's name and type.
    fn column_head(&mut self, words: &mut SqlTokens) -> Result<String> {
        let keyword = words
            .peek()
            .is_some_and(|first| is_reserved(&first.text.to_ascii_lowercase()));
        if keyword || words.at_any(&["exclude using", "exclude ("]) {
            plain(*words, "a table's definition")?;
        }
        let name = self.name(words)?;
        self.data_type(words.until(|rest| rest.at_any(COLUMN_CLAUSES)))?;
        Ok(name)
    }

    /// Reads the constraints of a column or a table, and adds their expressions to `expressions`.
    fn constraints<'t>(
        &mut self,
        mut words: SqlTokens<'t>,
        expressions: &mut Vec<SqlTokens<'t>>,
    ) -> Result<()> {
        while !words.is_empty() {
            if words.eat_any(&["constraint", "collate"]) {
                self.qualified(&mut words)?;
            } else if words.eat_any(&[
                "primary key",
                "unique nulls not distinct",
                "unique nulls distinct",
                "unique",
                "include",
            ]) {
                self.list(&mut words)?;
            } else if words.eat_any(&[
                "generated always as identity",
                "generated by default as identity",
            ]) {
                if let Some(mut options) = words.group() {
                    while options.eat_any(SEQUENCE_OPTIONS)
                        || options.eat_kind(SqlTokenKind::HiddenNumber)
                    {}
                    plain(options, "an identity column")?;
                }
            } else if words.eat_any(&["check", "generated always as"]) {
                expressions.push(words.expect_group()?);
                words.eat_any(&["stored", "no inherit"]);
            } else if words.eat("default") {
                let length = words.tokens.len();
                expressions.push(
                    words.until(|rest| rest.tokens.len() < length && rest.at_any(COLUMN_CLAUSES)),
                );
            } else if !words.eat_any(&["not null", "null", "not deferrable", "deferrable"])
                && !words.eat_any(&["initially deferred", "initially immediate"])
            {
                plain(words, "a table's definition")?;
            }
        }
        Ok(())
    }

    /// Analyses `ALTER TABLE`. A new column's `CHECK` and generated value may read the existing
    /// columns.
    fn alter_table(&mut self, mut words: SqlTokens) -> Result<()> {
        words.eat("if exists");
        words.eat("only");
        let name = self.qualified(&mut words)?;
        let old = self.target(&name)?;
        let mut new = Relation::clone(old);
        let mut row = self.row(old);
        let mut expressions = Vec::new();
        // PostgreSQL drops before it adds, whatever the order.
        let mut actions = words.list();
        actions.sort_by_key(|action| !action.at("drop"));
        for mut action in actions {
            self.collector.spend(new.columns.len())?;
            if action.eat_any(&["add column", "add"]) {
                action.eat("if not exists");
                let column = self.column_head(&mut action)?;
                self.constraints(action, &mut expressions)?;
                self.collector
                    .need(Privilege::CreateTimeseries, old, Some(&column))?;
                if !new.has(&column) {
                    // PostgreSQL would merge the two columns, and the child table's values could
                    // then be read through the parent.
                    if self
                        .names
                        .catalog
                        .descendants(old)
                        .any(|heir| heir.has(&column))
                    {
                        return Err(root_only(
                            "ADD COLUMN of a column that an inheriting table has",
                        ));
                    }
                    row.columns.push(ScopeColumn {
                        owner: row.name.clone(),
                        ..ScopeColumn::named(&column)
                    });
                    new.columns.push(column);
                }
            } else if !action.at("drop constraint") && action.eat_any(&["drop column", "drop"]) {
                let optional = action.eat("if exists");
                let column = self.name(&mut action)?;
                action.eat("restrict");
                plain(action, "ALTER TABLE")?;
                match optional {
                    true => self
                        .collector
                        .need(Privilege::DeleteTimeseries, old, Some(&column))?,
                    false => {
                        self.collector
                            .need_column(Privilege::DeleteTimeseries, old, &column)?
                    }
                }
                new.columns.retain(|own| *own != column);
                new.keys.retain(|(_, key)| !key.contains(&column));
                if new.primary_key.contains(&column) {
                    new.primary_key.clear();
                }
            } else {
                plain(action, "ALTER TABLE")?;
            }
        }
        self.stored_expressions(expressions, &row)?;
        self.collector.change(DdlStep::Put(new.into()));
        self.collector.writes(old)
    }

    fn drop_table(&mut self, mut words: SqlTokens) -> Result<()> {
        let optional = words.eat("if exists");
        let names = self.table_list(&mut words)?;
        words.eat("restrict");
        plain(words, "DROP TABLE")?;
        for name in names {
            match self.target(&name) {
                Ok(relation) => {
                    self.collector
                        .need(Privilege::DeleteTimeseries, relation, None)?;
                    self.collector.change(DdlStep::Drop(relation.clone()));
                }
                // The table may have been created since the catalog was read.
                Err(error) if optional && error.state == SqlState::UnknownTable => {
                    let place = self.names.place(&name.parts)?;
                    name.qualify(&place.schema, &mut self.collector.edits);
                    self.collector
                        .need(Privilege::DeleteTimeseries, &place, None)?;
                    self.collector.guesses |= name.parts.len() == 1;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn truncate(&mut self, mut words: SqlTokens) -> Result<()> {
        words.eat("table");
        let names = self.table_list(&mut words)?;
        words.eat_any(&["restart identity", "continue identity"]);
        words.eat("restrict");
        plain(words, "TRUNCATE")?;
        for name in names {
            let relation = self.target(&name)?;
            self.collector
                .need(Privilege::DeleteTimeseries, relation, None)?;
        }
        Ok(())
    }

    fn table_list(&mut self, words: &mut SqlTokens) -> Result<Vec<Written>> {
        let mut names = Vec::new();
        while names.is_empty() || words.eat(",") {
            words.eat("only");
            names.push(self.qualified(words)?);
            words.eat("*");
        }
        Ok(names)
    }

    /// Only a non-unique index on plain columns is allowed. Building any other index can fail on a
    /// value, and so reveal that value.
    fn create_index(&mut self, mut words: SqlTokens) -> Result<()> {
        words.eat("concurrently");
        words.eat("if not exists");
        if !words.at("on") {
            self.name(&mut words)?;
        }
        words.expect("on")?;
        words.eat("only");
        let name = self.qualified(&mut words)?;
        let relation = self.target(&name)?;
        words.eat_any(&[
            "using btree",
            "using hash",
            "using brin",
            "using gin",
            "using gist",
            "using spgist",
        ]);
        let mut columns = words.group().map(SqlTokens::list).unwrap_or_default();
        if words.eat("include") {
            columns.extend(words.expect_group()?.list());
        }
        storage_options(&mut words)?;
        plain(words, "CREATE INDEX")?;
        if columns.is_empty() {
            return Err(words.unexpected());
        }
        for mut column in columns {
            if column.at("(") {
                return plain(column, "CREATE INDEX");
            }
            let name = self.name(&mut column)?;
            column.eat_any(&["asc", "desc"]);
            column.eat_any(&["nulls first", "nulls last"]);
            plain(column, "CREATE INDEX")?;
            self.collector
                .need_column(Privilege::AlterTimeseries, relation, &name)?;
        }
        Ok(())
    }
}

/// `CREATE TABLE … AS` or `SELECT … INTO`.
pub(super) fn table_from_query(
    names: &NameResolver,
    collector: &mut NeedsCollector,
    name: &Written,
    columns: &[ScopeColumn],
) -> Result<()> {
    let mut relation = new_table(names, collector, name)?;
    collector.need(Privilege::InsertTimeseries, &relation, None)?;
    relation.columns = columns.iter().map(|column| column.name.clone()).collect();
    if columns.iter().any(|column| !column.certain) {
        relation.kind = RelationKind::Unsettled;
    }
    put_new(names, collector, relation);
    Ok(())
}

fn new_table(
    names: &NameResolver,
    collector: &mut NeedsCollector,
    name: &Written,
) -> Result<Relation> {
    let relation = names.place(&name.parts)?;
    name.qualify(&relation.schema, &mut collector.edits);
    if names.catalog.schema(&relation.schema).is_none() {
        return Err(Error::new(
            SqlState::UnknownSchema,
            format!("schema \"{}\" does not exist", relation.schema),
        ));
    }
    collector
        .need(Privilege::CreateTimeseries, &relation, None)
        .map(|()| relation)
}

/// Records a new table. If it exists already it is left as it is: the statement fails, or does
/// nothing.
fn put_new(names: &NameResolver, collector: &mut NeedsCollector, relation: Relation) {
    let existing = names
        .catalog
        .relation(&relation.schema, &relation.name)
        .cloned();
    collector.change(DdlStep::Put(existing.unwrap_or_else(|| Arc::new(relation))));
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
