//! Sequences, and the options that identity columns share with them.

use super::table::put_new;
use crate::dialect::postgres::PostgresAnalyzer;
use crate::dialect::relational::catalog::{DdlStep, Relation, RelationKind};
use crate::dialect::relational::refusal::{plain, root_only};
use crate::dialect::relational::scan::SqlTokenKind;
use crate::dialect::relational::words::SqlTokens;
use crate::error::Result;

const WITH_NUMBER: &[&str] = &[
    "start with",
    "start",
    "restart with",
    "restart",
    "increment by",
    "increment",
    "minvalue",
    "maxvalue",
    "cache",
];

const WITHOUT_NUMBER: &[&str] = &[
    "no minvalue",
    "no maxvalue",
    "no cycle",
    "cycle",
    "as smallint",
    "as integer",
    "as int",
    "as bigint",
    "as int2",
    "as int4",
    "as int8",
];

/// Reads an option that names no other object, and returns whether one came next.
pub(super) fn option(words: &mut SqlTokens) -> bool {
    let takes_number = words.eat_any(WITH_NUMBER);
    if takes_number {
        words.eat_any(&["-", "+"]);
        words.eat_kind(SqlTokenKind::HiddenNumber);
    }
    takes_number || words.eat_any(WITHOUT_NUMBER)
}

impl PostgresAnalyzer<'_, '_> {
    pub(super) fn create_sequence(&mut self, mut words: SqlTokens) -> Result<()> {
        words.eat("if not exists");
        let name = self.qualified(&mut words)?;
        let place = self.new_object(&name)?;
        self.sequence_options(words, &place.schema)?;
        let columns = ["last_value", "log_cnt", "is_called"]
            .map(Into::into)
            .into();
        put_new(
            &self.names,
            self.collector,
            Relation {
                kind: RelationKind::Sequence,
                columns,
                ..place
            },
        );
        Ok(())
    }

    pub(super) fn alter_sequence(&mut self, mut words: SqlTokens) -> Result<()> {
        let is_optional = words.eat("if exists");
        let name = self.qualified(&mut words)?;
        let (old, exists) =
            self.existing(&name, is_optional, |own| own.names.sequence(&name.parts))?;
        let step = if words.eat("rename to") {
            DdlStep::Rename(old.clone(), self.name(&mut words)?)
        } else {
            // It may get another owner.
            DdlStep::Put(
                Relation {
                    owner: None,
                    ..Relation::clone(&old)
                }
                .into(),
            )
        };
        if exists {
            self.collector.change(step);
        }
        self.sequence_options(words, &old.schema)
    }

    /// Reads the options of an identity column of `table`, if it has any.
    pub(super) fn identity_options(
        &mut self,
        words: &mut SqlTokens,
        table: &Relation,
    ) -> Result<()> {
        let Some(mut options) = words.group() else {
            return Ok(());
        };
        loop {
            if options.eat("sequence name") {
                let name = self.qualified(&mut options)?;
                if self
                    .names
                    .split(&name.parts)?
                    .0
                    .is_some_and(|schema| schema != table.schema)
                {
                    return Err(root_only("a sequence in another schema than its table"));
                }
                name.qualify(&table.schema, &mut self.collector.edits);
            } else if !option(&mut options) {
                return plain(options, "an identity column");
            }
        }
    }

    fn sequence_options(&mut self, mut words: SqlTokens, schema: &str) -> Result<()> {
        self.collector.owned.schema(schema)?;
        loop {
            if words.at("owned by none") && !words.at("owned by none .") {
                words.eat("owned by none");
            } else if words.eat("owned by") {
                let mut name = self.qualified(&mut words)?;
                name.parts.pop();
                let table = self.target(&name)?;
                self.collector.owned.tie(schema, &table.schema)?;
            } else if !option(&mut words) {
                return plain(words, "a sequence's definition");
            }
        }
    }
}
