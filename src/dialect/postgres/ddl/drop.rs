//! `DROP` and `TRUNCATE`, and what `CASCADE` adds to them.

use super::cascades;
use super::guard::{self, Doomed};
use crate::authority::Privilege;
use crate::dialect::postgres::PostgresAnalyzer;
use crate::dialect::relational::catalog::DdlStep;
use crate::dialect::relational::refusal::plain;
use crate::dialect::relational::words::SqlTokens;
use crate::error::Result;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Table,
    MaterializedView,
    Sequence,
    Enumeration,
    Schema,
}

/// What can be dropped: its keywords, and its command tag.
const KINDS: &[(&str, &str, Kind)] = &[
    ("table", "DROP TABLE", Kind::Table),
    ("view", "DROP VIEW", Kind::Table),
    (
        "materialized view",
        "DROP MATERIALIZED VIEW",
        Kind::MaterializedView,
    ),
    ("sequence", "DROP SEQUENCE", Kind::Sequence),
    ("type", "DROP TYPE", Kind::Enumeration),
    ("schema", "DROP SCHEMA", Kind::Schema),
];

impl PostgresAnalyzer<'_, '_> {
    /// Reads what follows `DROP`, and returns whether it is of a kind that a privilege can allow.
    pub(super) fn drop(&mut self, mut words: SqlTokens) -> Result<bool> {
        let Some(&(_, tag, kind)) = KINDS.iter().find(|(keywords, ..)| words.eat(keywords)) else {
            return Ok(false);
        };
        let is_optional = words.eat("if exists");
        let mut doomed = Vec::new();
        while doomed.is_empty() || words.eat(",") {
            doomed.push(self.drop_one(&mut words, kind, is_optional)?);
        }
        if cascades(&mut words) {
            self.cascade(tag, &doomed)?;
        }
        plain(words, tag).map(|()| true)
    }

    fn drop_one(&mut self, words: &mut SqlTokens, kind: Kind, is_optional: bool) -> Result<Doomed> {
        if kind == Kind::Schema {
            let name = self.schema(words, Privilege::DeleteDatabase)?;
            self.collector.change(DdlStep::DropSchema(name.clone()));
            return Ok(guard::schema(&name));
        }
        let name = self.qualified(words)?;
        if kind == Kind::Enumeration {
            let own = self.enumeration(&name)?;
            self.note_enumeration(&own.schema, &own.name, false);
            return Ok(guard::enumeration(&own));
        }
        let (relation, _) = self.existing(&name, is_optional, |own| match kind {
            Kind::Sequence => own.names.sequence(&name.parts),
            _ => own.names.writable(&name.parts),
        })?;
        match kind {
            Kind::Table => self
                .collector
                .need(Privilege::DeleteTimeseries, &relation, None)?,
            _ => self.collector.owned.schema(&relation.schema)?,
        }
        let doomed = guard::relation(&relation);
        if self.names.catalog.schema(&relation.schema).is_some() {
            self.collector.change(DdlStep::Drop(relation));
        }
        Ok(doomed)
    }

    pub(super) fn truncate(&mut self, mut words: SqlTokens) -> Result<()> {
        words.eat("table");
        let mut doomed = Vec::new();
        for name in self.table_list(&mut words)? {
            let relation = self.target(&name)?;
            self.collector
                .need(Privilege::DeleteTimeseries, relation, None)?;
            doomed.push(guard::rows(relation));
        }
        words.eat_any(&["restart identity", "continue identity"]);
        if cascades(&mut words) {
            self.cascade("TRUNCATE TABLE", &doomed)?;
        }
        plain(words, "TRUNCATE")
    }

    /// Needs to own the one schema of all that is `doomed`, and has the server confirm that nothing
    /// outside it goes along.
    pub(super) fn cascade(&mut self, tag: &'static str, doomed: &[Doomed]) -> Result<()> {
        let home = doomed.first().map_or("", |first| &first.schema);
        for own in doomed {
            self.collector.spend_columns(10)?;
            self.collector.owned.tie(home, &own.schema)?;
        }
        self.collector.guard = Some(guard::cascade(tag, home, doomed));
        Ok(())
    }
}
