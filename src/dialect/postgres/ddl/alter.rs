//! `ALTER TABLE`, and the same forms for a view.

use std::sync::Arc;

use super::cascades;
use super::definition::{CONSTRAINT_ATTRIBUTES, Definition, IDENTITY, TABLE_CONSTRAINTS};
use super::guard::{self, Doomed};
use super::table::partition_bound;
use crate::authority::Privilege;
use crate::dialect::postgres::PostgresAnalyzer;
use crate::dialect::postgres::scope::{FromItem, ScopeColumn};
use crate::dialect::relational::catalog::{DdlStep, Relation};
use crate::dialect::relational::refusal::{plain, root_only};
use crate::dialect::relational::words::SqlTokens;
use crate::error::Result;

/// One statement's changes to a table.
struct Alteration<'t> {
    old: Arc<Relation>,
    new: Definition<'t>,
    /// What its expressions see: the columns that the table has, and those that it gets.
    row: FromItem,
    /// What it drops with `CASCADE`.
    doomed: Vec<Doomed>,
}

impl PostgresAnalyzer<'_, '_> {
    pub(super) fn alter_table(&mut self, mut words: SqlTokens) -> Result<()> {
        let is_optional = words.eat("if exists");
        words.eat("only");
        let name = self.qualified(&mut words)?;
        words.eat("*");
        // Other actions cannot be checked without the table's columns.
        let may_be_missing = is_optional && words.at_any(&["rename to", "drop constraint"]);
        let (old, exists) =
            self.existing(&name, may_be_missing, |own| own.names.writable(&name.parts))?;
        if !exists && self.names.indexed_table(&name.parts)?.is_some() {
            return Err(root_only("ALTER TABLE on an index"));
        }
        self.collector.guesses |= !exists;
        if words.eat("rename to") {
            return self.rename_table(words, old, exists);
        }
        let mut change = Alteration {
            new: Definition {
                table: Relation::clone(&old),
                expressions: Vec::new(),
            },
            row: self.row(&old),
            doomed: Vec::new(),
            old,
        };
        // PostgreSQL drops before it adds, whatever the order.
        let mut actions = words.list();
        actions.sort_by_key(|action| !action.at("drop"));
        for action in actions {
            self.collector.spend(change.new.table.columns.len())?;
            self.action(action, &mut change)?;
        }
        self.stored_expressions(&change.new, &change.row)?;
        if !change.doomed.is_empty() {
            self.keep_within_schema(&change.old)?;
            self.cascade("ALTER TABLE", &change.doomed)?;
        }
        if exists {
            self.collector.change(DdlStep::Put(change.new.table.into()));
        }
        self.collector.writes(&change.old)
    }

    /// The values move to other paths, so the table has to be the user's under both names.
    fn rename_table(
        &mut self,
        mut words: SqlTokens,
        old: Arc<Relation>,
        exists: bool,
    ) -> Result<()> {
        let name = self.name(&mut words)?;
        self.own(&old)?;
        let new = Relation {
            schema: old.schema.clone(),
            name: name.clone(),
            ..Relation::default()
        };
        self.collector.own(&new)?;
        if exists {
            self.collector.change(DdlStep::Rename(old, name));
        }
        plain(words, "ALTER TABLE")
    }

    fn action<'t>(&mut self, mut words: SqlTokens<'t>, change: &mut Alteration<'t>) -> Result<()> {
        if words.eat("add") {
            if words.at_any(TABLE_CONSTRAINTS) {
                self.own(&change.old)?;
                return self.constraints(words, &mut change.new);
            }
            words.eat("column");
            return self.add_column(words, change);
        } else if words.eat("drop constraint") {
            words.eat("if exists");
            let name = self.constraint(&mut words, change)?;
            if cascades(&mut words) {
                change.doomed.push(guard::constraint(&change.old, &name));
            }
        } else if words.eat("rename constraint") {
            self.constraint(&mut words, change)?;
            words.expect("to")?;
            self.name(&mut words)?;
        } else if words.eat_any(&["validate constraint", "alter constraint"]) {
            self.constraint(&mut words, change)?;
            while words.eat_any(CONSTRAINT_ATTRIBUTES) {}
        } else if words.eat_any(&["drop column", "drop"]) {
            self.drop_column(&mut words, change)?;
        } else if words.eat_any(&["rename column", "rename"]) {
            self.own(&change.old)?;
            let old = self.name(&mut words)?;
            words.expect("to")?;
            change
                .new
                .table
                .rename_column(&old, &self.name(&mut words)?);
        } else if words.eat_any(&["alter column", "alter"]) {
            self.own(&change.old)?;
            self.alter_column(&mut words, &mut change.new)?;
        } else if words.eat("attach partition") {
            let mut partition = self.partition_named(&mut words, &change.old)?;
            partition.ancestors.clone_from(&change.old.ancestors);
            partition
                .ancestors
                .push((change.old.schema.clone(), change.old.name.clone()));
            self.collector.change(DdlStep::Put(partition.into()));
            change.new.table.has_children = true;
            change.new.expressions.extend(partition_bound(&mut words)?);
        } else if words.eat("detach partition") {
            self.partition_named(&mut words, &change.old)?;
            words.eat_any(&["concurrently", "finalize"]);
        }
        plain(words, "ALTER TABLE")
    }

    /// A new column's `CHECK` and generated value may read the existing columns.
    fn add_column<'t>(
        &mut self,
        mut words: SqlTokens<'t>,
        change: &mut Alteration<'t>,
    ) -> Result<()> {
        words.eat("if not exists");
        let column = self.column(words, &mut change.new)?;
        self.collector
            .need(Privilege::CreateTimeseries, &change.old, Some(&column))?;
        if change.new.table.has(&column) {
            return Ok(());
        }
        // PostgreSQL would merge the two columns, and the child table's values could then be read
        // through the parent.
        if self
            .names
            .catalog
            .descendants(&change.old)
            .any(|heir| heir.has(&column))
        {
            return Err(root_only(
                "ADD COLUMN of a column that an inheriting table has",
            ));
        }
        change.row.columns.push(ScopeColumn {
            owner: change.row.name.clone(),
            ..ScopeColumn::named(&column)
        });
        change.new.table.columns.push(column);
        Ok(())
    }

    fn drop_column(&mut self, words: &mut SqlTokens, change: &mut Alteration) -> Result<()> {
        let is_optional = words.eat("if exists");
        let column = self.name(words)?;
        let delete = Privilege::DeleteTimeseries;
        match is_optional {
            true => self.collector.need(delete, &change.old, Some(&column))?,
            false => self.collector.need_column(delete, &change.old, &column)?,
        }
        if cascades(words) {
            change.doomed.push(guard::column(&change.old, &column));
        }
        let table = &mut change.new.table;
        table.columns.retain(|own| *own != column);
        table.keys.retain(|(_, key)| !key.contains(&column));
        if table.primary_key.contains(&column) {
            table.primary_key.clear();
        }
        Ok(())
    }

    fn alter_column<'t>(
        &mut self,
        words: &mut SqlTokens<'t>,
        new: &mut Definition<'t>,
    ) -> Result<()> {
        let column = self.name(words)?;
        if words.eat_any(&["set data type", "type"]) {
            self.data_type(words.until(|rest| rest.at_any(&["collate", "using"])))?;
            if words.eat("collate") {
                self.qualified(words)?;
            }
            new.expressions
                .extend(words.eat("using").then(|| words.rest()));
            new.table.column_types.remove(&column);
        } else if words.eat("set default") {
            new.expressions.push(words.rest());
        } else if words.eat("set expression as") {
            new.expressions.push(words.expect_group()?);
        } else if words.eat("add") {
            if !words.eat_any(IDENTITY) {
                return Err(words.unexpected());
            }
            self.identity_options(words, &new.table)?;
        } else if words.eat_any(&["drop identity", "drop expression"]) {
            words.eat("if exists");
        } else if !words.eat_any(&["drop default", "set not null", "drop not null"]) {
            // The options of an identity column's sequence.
            while words.eat_any(&["set generated always", "set generated by default"]) || {
                let mut rest = *words;
                rest.eat("set");
                let is_option = super::sequence::option(&mut rest);
                if is_option {
                    *words = rest;
                }
                is_option
            } {}
        }
        Ok(())
    }

    /// Reads the name of a constraint that is changed or dropped.
    fn constraint(&mut self, words: &mut SqlTokens, change: &mut Alteration) -> Result<String> {
        let name = self.name(words)?;
        self.own(&change.old)?;
        match change.old.foreign_keys.iter().find(|(own, _)| *own == name) {
            Some((_, true)) => self.collector.owned.schema(&change.old.schema)?,
            Some((_, false)) => return Err(root_only("a foreign key to another schema")),
            None => change.new.table.forget_keys(),
        }
        Ok(name)
    }

    /// Reads the name of a table that becomes a partition of `parent`, or stops being one.
    fn partition_named(&mut self, words: &mut SqlTokens, parent: &Relation) -> Result<Relation> {
        let name = self.qualified(words)?;
        let partition = self.target(&name)?;
        self.keep_within_schema(parent)?;
        self.keep_within_schema(partition)?;
        self.collector
            .owned
            .tie(&parent.schema, &partition.schema)?;
        Ok(Relation::clone(partition))
    }
}
