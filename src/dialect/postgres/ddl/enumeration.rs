//! Enumerations, the one kind of type that anyone but root may define.

use super::guard;
use crate::dialect::postgres::PostgresAnalyzer;
use crate::dialect::postgres::qualify::Written;
use crate::dialect::relational::catalog::{DdlStep, Relation};
use crate::dialect::relational::refusal::{plain, root_only};
use crate::dialect::relational::scan::SqlTokenKind;
use crate::dialect::relational::words::SqlTokens;
use crate::error::Result;

impl PostgresAnalyzer<'_, '_> {
    pub(super) fn create_enumeration(&mut self, mut words: SqlTokens) -> Result<()> {
        let name = self.qualified(&mut words)?;
        if !words.eat("as enum") {
            return Err(root_only("a type that is not an enumeration"));
        }
        for mut value in words.expect_group()?.list() {
            label(&mut value).and_then(|()| value.finish())?;
        }
        let place = self.new_object(&name)?;
        self.collector.owned.schema(&place.schema)?;
        self.note_enumeration(&place.schema, &place.name, true);
        plain(words, "CREATE TYPE")
    }

    pub(super) fn alter_enumeration(&mut self, mut words: SqlTokens) -> Result<()> {
        let name = self.qualified(&mut words)?;
        let own = self.enumeration(&name)?;
        if words.eat("add value") {
            words.eat("if not exists");
            label(&mut words)?;
            if words.eat_any(&["before", "after"]) {
                label(&mut words)?;
            }
        } else if words.eat("rename value") {
            label(&mut words)?;
            words.expect("to")?;
            label(&mut words)?;
            self.collector.guard = Some(guard::values(&own));
        } else if words.eat("rename to") {
            let new = self.name(&mut words)?;
            self.note_enumeration(&own.schema, &own.name, false);
            self.note_enumeration(&own.schema, &new, true);
        }
        plain(words, "ALTER TYPE")
    }

    /// Resolves an enumeration that is changed or dropped, needs to own its schema, and gives its
    /// schema and name. One that the catalog lacks is left for the server to miss.
    pub(super) fn enumeration(&mut self, name: &Written) -> Result<Relation> {
        let place = match self.names.enumeration(&name.parts)? {
            Some(place) => place,
            None => {
                self.collector.guesses = true;
                self.names.place(&name.parts)?
            }
        };
        name.qualify(&place.schema, &mut self.collector.edits);
        self.collector.owned.schema(&place.schema).map(|()| place)
    }

    pub(super) fn note_enumeration(&mut self, schema: &str, name: &str, exists: bool) {
        self.collector.change(DdlStep::Enumeration {
            schema: schema.into(),
            name: name.into(),
            exists,
        });
    }
}

fn label(words: &mut SqlTokens) -> Result<()> {
    match words.eat_kind(SqlTokenKind::HiddenString) {
        true => Ok(()),
        false => Err(words.unexpected()),
    }
}
