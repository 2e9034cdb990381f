//! Indexes.

use std::sync::Arc;

use super::definition::Definition;
use super::guard::{self, Doomed};
use super::{cascades, storage_options};
use crate::authority::Privilege;
use crate::dialect::postgres::PostgresAnalyzer;
use crate::dialect::relational::catalog::{DdlStep, Relation};
use crate::dialect::relational::refusal::plain;
use crate::dialect::relational::words::SqlTokens;
use crate::error::{Error, Result, SqlState};

const METHODS: &[&str] = &[
    "using btree",
    "using hash",
    "using brin",
    "using gin",
    "using gist",
    "using spgist",
];

/// An index that a statement names, and its table if the catalog has the index.
struct Index {
    place: Relation,
    table: Option<Arc<Relation>>,
}

impl PostgresAnalyzer<'_, '_> {
    /// Only an index on plain columns, neither unique nor partial, needs less than to own the table.
    /// Building any other can fail on a value, and so reveal that value.
    pub(super) fn create_index(&mut self, mut words: SqlTokens, is_unique: bool) -> Result<()> {
        words.eat("concurrently");
        let is_optional = words.eat("if not exists");
        let own_name = (!words.at("on"))
            .then(|| self.name(&mut words))
            .transpose()?;
        words.expect("on")?;
        words.eat("only");
        let name = self.qualified(&mut words)?;
        let table = self.target(&name)?;
        words.eat_any(METHODS);
        let mut elements = words.group().map(SqlTokens::list).unwrap_or_default();
        if words.eat("include") {
            elements.extend(words.expect_group()?.list());
        }
        words.eat_any(&["nulls distinct", "nulls not distinct"]);
        storage_options(&mut words)?;
        let mut definition = Definition {
            table: Relation::clone(table),
            expressions: words
                .eat("where")
                .then(|| words.rest())
                .into_iter()
                .collect(),
        };
        plain(words, "CREATE INDEX")?;
        if elements.is_empty() {
            return Err(words.unexpected());
        }
        for element in elements {
            self.index_element(element, &mut definition)?;
        }
        if is_unique || !definition.expressions.is_empty() {
            self.own(table)?;
            let row = self.row(table);
            self.stored_expressions(&definition, &row)?;
        }
        // With `IF NOT EXISTS`, the name may be that of another table's index.
        definition
            .table
            .indexes
            .extend(own_name.filter(|_| !is_optional));
        self.collector.change(DdlStep::Put(definition.table.into()));
        Ok(())
    }

    fn index_element<'t>(
        &mut self,
        mut words: SqlTokens<'t>,
        definition: &mut Definition<'t>,
    ) -> Result<()> {
        let start = words;
        let mut call = words;
        if let Some(inside) = words.group() {
            definition.expressions.push(inside);
        } else if self.names.qualified(&mut call).is_ok() && call.group().is_some() {
            definition.expressions.push(start.before(&call));
            words = call;
        } else {
            let column = self.name(&mut words)?;
            self.collector
                .need_column(Privilege::AlterTimeseries, &definition.table, &column)?;
        }
        if words.eat("collate") {
            self.qualified(&mut words)?;
        }
        if !words.is_empty() && !words.at_any(&["asc", "desc", "nulls first", "nulls last"]) {
            let class = self.qualified(&mut words)?;
            class.qualify(
                self.names.operator_class(&class.parts)?,
                &mut self.collector.edits,
            );
            // The class's parameters are words and constants.
            words.group();
        }
        words.eat_any(&["asc", "desc"]);
        words.eat_any(&["nulls first", "nulls last"]);
        plain(words, "CREATE INDEX")
    }

    pub(super) fn drop_index(&mut self, mut words: SqlTokens) -> Result<()> {
        let concurrently = words.at("concurrently").then(|| words.offset());
        words.eat("concurrently");
        let is_optional = words.eat("if exists");
        let mut indexes = Vec::new();
        while indexes.is_empty() || words.eat(",") {
            indexes.push(self.index(&mut words, is_optional)?);
        }
        let cascades = cascades(&mut words);
        for index in &indexes {
            self.forget_index(index, None);
        }
        if cascades {
            let doomed: Vec<Doomed> = indexes
                .iter()
                .map(|index| guard::relation(&index.place))
                .collect();
            self.cascade("DROP INDEX", &doomed)?;
        } else if concurrently.is_some() && indexes.iter().all(|index| index.table.is_some()) {
            // It cannot run inside a guard, so it is at least checked with a fresh catalog.
            self.collector.guesses = true;
        } else {
            concurrently
                .into_iter()
                .for_each(|offset| self.collector.edits.replace(offset, ""));
            self.guard_indexes("DROP INDEX", &indexes);
        }
        plain(words, "DROP INDEX")
    }

    pub(super) fn alter_index(&mut self, mut words: SqlTokens) -> Result<()> {
        let is_optional = words.eat("if exists");
        let index = self.index(&mut words, is_optional)?;
        if words.eat("rename to") {
            let name = self.name(&mut words)?;
            self.forget_index(&index, Some(name));
            self.guard_indexes("ALTER INDEX", &[index]);
        } else if words.eat("attach partition") {
            let part = self.index(&mut words, false)?;
            self.collector
                .owned
                .tie(&index.place.schema, &part.place.schema)?;
        }
        plain(words, "ALTER INDEX")
    }

    /// For `COMMENT ON INDEX`.
    pub(super) fn commented_index(&mut self, words: &mut SqlTokens) -> Result<()> {
        let index = self.index(words, false)?;
        self.guard_indexes("COMMENT", &[index]);
        Ok(())
    }

    /// Reads the name of an index, and needs to own its table.
    fn index(&mut self, words: &mut SqlTokens, is_optional: bool) -> Result<Index> {
        let name = self.qualified(words)?;
        let table = self.names.indexed_table(&name.parts)?;
        let own = name.parts.last().cloned().unwrap_or_default();
        let place = match table {
            Some(table) => {
                self.own(table)?;
                Relation {
                    schema: table.schema.clone(),
                    name: own,
                    ..Relation::default()
                }
            }
            None if is_optional => {
                self.collector.guesses = true;
                self.names.table_place(&name.parts)?
            }
            None => {
                return Err(Error::new(
                    SqlState::NotFound,
                    format!("index \"{own}\" does not exist"),
                ));
            }
        };
        name.qualify(&place.schema, &mut self.collector.edits);
        Ok(Index {
            place,
            table: table.cloned(),
        })
    }

    /// Has the server confirm that each index is of the table that was checked.
    fn guard_indexes(&mut self, tag: &'static str, indexes: &[Index]) {
        let pairs = indexes
            .iter()
            .map(|index| (&index.place, index.table.as_deref()));
        self.collector.guard = Some(guard::index_tables(tag, pairs));
    }

    /// Notes that an index is dropped, or gets a `new` name.
    fn forget_index(&mut self, index: &Index, new: Option<String>) {
        if let Some(table) = &index.table {
            let mut table = Relation::clone(table);
            table.indexes.retain(|own| *own != index.place.name);
            table.indexes.extend(new);
            table.forget_keys();
            self.collector.change(DdlStep::Put(table.into()));
        }
    }
}
