//! `CREATE TABLE`: with columns, as a partition, like another table, or from a query.

use std::sync::Arc;

use super::definition::{Definition, TABLE_CONSTRAINTS};
use super::{guard, storage_options, without_ending};
use crate::authority::Privilege;
use crate::dialect::postgres::PostgresAnalyzer;
use crate::dialect::postgres::names::NameResolver;
use crate::dialect::postgres::qualify::Written;
use crate::dialect::postgres::scope::{FromItem, ScopeColumn};
use crate::dialect::relational::catalog::{DdlStep, Relation, RelationKind, TEMPORARY};
use crate::dialect::relational::needs::NeedsCollector;
use crate::dialect::relational::refusal::{plain, root_only};
use crate::dialect::relational::scan::SqlTokenKind;
use crate::dialect::relational::words::SqlTokens;
use crate::error::{Error, Result, SqlState};

pub(super) const WITH_DATA: &[&str] = &["with data", "with no data"];

/// What `LIKE` can copy that may hold an expression.
const LIKE_EXPRESSIONS: &[&str] = &["all", "constraints", "defaults", "generated", "indexes"];
const LIKE_OTHERS: &[&str] = &[
    "comments",
    "compression",
    "identity",
    "statistics",
    "storage",
];

/// What the `LIKE` clauses of a table copy.
#[derive(Default)]
struct Copied {
    expressions: bool,
    sequences: bool,
}

impl PostgresAnalyzer<'_, '_> {
    pub(super) fn create_table(&mut self, mut words: SqlTokens, is_temporary: bool) -> Result<()> {
        words.eat("if not exists");
        let name = self.qualified(&mut words)?;
        let parent = words
            .eat("partition of")
            .then(|| self.qualified(&mut words))
            .transpose()?;
        let before_list = words;
        let list = words.group();
        let mut expressions = match parent {
            Some(_) => partition_bound(&mut words)?,
            None => Vec::new(),
        };
        if words.eat_any(&[
            "partition by range",
            "partition by list",
            "partition by hash",
        ]) {
            expressions.extend(words.expect_group()?.list());
        }
        storage_options(&mut words)?;
        words.eat_any(&[
            "on commit drop",
            "on commit delete rows",
            "on commit preserve rows",
        ]);
        if parent.is_none() && expressions.is_empty() && words.eat("as") {
            let aliases = self.list(&mut { before_list })?;
            if words.at("execute") {
                return Err(root_only("CREATE TABLE AS EXECUTE"));
            }
            let columns = self.query(without_ending(words, WITH_DATA))?;
            let columns = renamed(columns, aliases);
            return table_from_query(&self.names, self.collector, &name, is_temporary, &columns);
        }
        plain(words, "CREATE TABLE")?;
        let table = new_table(&self.names, self.collector, &name, is_temporary)?;
        let mut definition = Definition { table, expressions };
        match parent {
            Some(parent) => self.partition(&parent, list, &mut definition)?,
            None => self.elements(list.ok_or_else(|| words.unexpected())?, &mut definition)?,
        }
        self.stored_expressions(
            &definition,
            &FromItem::of_table(&definition.table, None, None),
        )?;
        put_new(&self.names, self.collector, definition.table);
        Ok(())
    }

    fn elements<'t>(&mut self, list: SqlTokens<'t>, definition: &mut Definition<'t>) -> Result<()> {
        let mut copied = Copied::default();
        for mut element in list.list() {
            if element.eat("like") {
                self.like(element, &mut definition.table, &mut copied)?;
            } else if element.at_any(TABLE_CONSTRAINTS) {
                self.constraints(element, definition)?;
            } else {
                let column = self.column(element, definition)?;
                definition.table.columns.push(column);
            }
        }
        if copied.expressions {
            let guard =
                guard::copied_expressions(&definition.table, copied.sequences, self.names.settings);
            self.collector.guard = Some(guard);
        }
        Ok(())
    }

    /// Reads what follows `LIKE`. A table's structure is no secret, so copying it needs nothing.
    fn like(
        &mut self,
        mut words: SqlTokens,
        table: &mut Relation,
        copied: &mut Copied,
    ) -> Result<()> {
        let name = self.qualified(&mut words)?;
        let source = self.names.readable(&name.parts)?;
        name.qualify(&source.schema, &mut self.collector.edits);
        self.collector.spend_columns(source.columns.len())?;
        table.columns.extend(source.columns.iter().cloned());
        // A domain brings its own default and checks.
        for oid in source.column_types.values() {
            if let Some(own) = self.names.catalog.type_by_oid(*oid)
                && !self.names.settings.allows_type(own)
            {
                return Err(root_only(format_args!(
                    "the type {}.{}",
                    own.schema, own.name
                )));
            }
        }
        let mut has_defaults = false;
        while words.at_any(&["including", "excluding"]) {
            let includes = words.next().is_some_and(|word| word.is("including"));
            if words.at_any(&["all", "defaults"]) {
                has_defaults = includes;
            }
            if words.eat_any(LIKE_EXPRESSIONS) {
                copied.expressions |= includes;
            } else if !words.eat_any(LIKE_OTHERS) {
                return Err(words.unexpected());
            }
        }
        if has_defaults && source.has_sequence_default {
            self.collector.owned.tie(&table.schema, &source.schema)?;
            (copied.sequences, table.has_sequence_default) = (true, true);
        }
        plain(words, "LIKE")
    }

    /// Makes the table a partition. Its `list` gives constraints for columns that it has already.
    fn partition<'t>(
        &mut self,
        parent: &Written,
        list: Option<SqlTokens<'t>>,
        definition: &mut Definition<'t>,
    ) -> Result<()> {
        let parent = self.target(parent)?;
        self.keep_within_schema(parent)?;
        let table = &mut definition.table;
        self.collector.owned.tie(&table.schema, &parent.schema)?;
        table.columns.clone_from(&parent.columns);
        table.serial_columns.clone_from(&parent.serial_columns);
        table.ancestors.clone_from(&parent.ancestors);
        table
            .ancestors
            .push((parent.schema.clone(), parent.name.clone()));
        let parent = Relation {
            has_children: true,
            ..Relation::clone(parent)
        };
        self.collector.change(DdlStep::Put(parent.into()));
        for mut element in list.map(SqlTokens::list).unwrap_or_default() {
            if !element.at_any(TABLE_CONSTRAINTS) {
                self.name(&mut element)?;
                element.eat("with options");
            }
            self.constraints(element, definition)?;
        }
        Ok(())
    }
}

/// Reads `FOR VALUES …` or `DEFAULT`, and gives its expressions.
pub(super) fn partition_bound<'t>(words: &mut SqlTokens<'t>) -> Result<Vec<SqlTokens<'t>>> {
    let mut values = Vec::new();
    if words.eat("for values with") {
        let mut hash = words.expect_group()?;
        while hash.eat_any(&["modulus", "remainder", ","])
            || hash.eat_kind(SqlTokenKind::HiddenNumber)
        {}
        hash.finish()?;
    } else if words.eat("for values in") {
        values = words.expect_group()?.list();
    } else if !words.eat("default") {
        for keyword in ["for values from", "to"] {
            words.expect(keyword)?;
            values.extend(words.expect_group()?.list());
        }
        values.retain(|value| value.tokens.len() != 1 || !value.at_any(&["minvalue", "maxvalue"]));
    }
    Ok(values)
}

/// A query's columns under the names that a list gives to the first of them.
pub(super) fn renamed(
    mut columns: Vec<ScopeColumn>,
    aliases: Option<Vec<String>>,
) -> Vec<ScopeColumn> {
    for (column, name) in columns.iter_mut().zip(aliases.unwrap_or_default()) {
        column.name = name;
    }
    columns
}

/// Gives a relation the columns of a query.
pub(super) fn with_columns(mut relation: Relation, columns: &[ScopeColumn]) -> Relation {
    relation.columns = columns.iter().map(|column| column.name.clone()).collect();
    if columns.iter().any(|column| !column.certain) {
        relation.kind = RelationKind::Unsettled;
    }
    relation
}

/// `CREATE TABLE … AS` or `SELECT … INTO`.
pub(in crate::dialect::postgres) fn table_from_query(
    names: &NameResolver,
    collector: &mut NeedsCollector,
    name: &Written,
    is_temporary: bool,
    columns: &[ScopeColumn],
) -> Result<()> {
    let relation = new_table(names, collector, name, is_temporary)?;
    collector.need(Privilege::InsertTimeseries, &relation, None)?;
    put_new(names, collector, with_columns(relation, columns));
    Ok(())
}

fn new_table(
    names: &NameResolver,
    collector: &mut NeedsCollector,
    name: &Written,
    is_temporary: bool,
) -> Result<Relation> {
    let relation = match name.parts.as_slice() {
        [own] if is_temporary => names.table_place(&[TEMPORARY.into(), own.clone()])?,
        parts => names.table_place(parts)?,
    };
    if is_temporary && !relation.is_temporary() {
        return Err(Error::invalid(
            "cannot create temporary relation in non-temporary schema",
        ));
    }
    let relation = placed(names, collector, name, relation)?;
    collector
        .need(Privilege::CreateTimeseries, &relation, None)
        .map(|()| relation)
}

/// Gives the name of a new object the schema of its `place`, which has to exist.
pub(super) fn placed(
    names: &NameResolver,
    collector: &mut NeedsCollector,
    name: &Written,
    place: Relation,
) -> Result<Relation> {
    name.qualify(&place.schema, &mut collector.edits);
    if !place.is_temporary() && names.catalog.schema(&place.schema).is_none() {
        return Err(Error::new(
            SqlState::UnknownSchema,
            format!("schema \"{}\" does not exist", place.schema),
        ));
    }
    Ok(place)
}

/// Records a new relation. If it exists already it is left as it is: the statement fails, or does
/// nothing.
pub(super) fn put_new(names: &NameResolver, collector: &mut NeedsCollector, relation: Relation) {
    let existing = names
        .catalog
        .relation(&relation.schema, &relation.name)
        .cloned();
    collector.change(DdlStep::Put(existing.unwrap_or_else(|| Arc::new(relation))));
}
