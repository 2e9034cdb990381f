//! Views and materialised views. Whoever may read one reads its sources unchecked, so all of them
//! have to be in its own schema.

use super::table::{WITH_DATA, put_new, renamed, with_columns};
use super::{guard, storage_options, without_ending};
use crate::dialect::postgres::PostgresAnalyzer;
use crate::dialect::relational::catalog::{DdlStep, Relation, RelationKind};
use crate::dialect::relational::refusal::{plain, root_only};
use crate::dialect::relational::words::SqlTokens;
use crate::error::Result;

const CHECK_OPTIONS: &[&str] = &[
    "with check option",
    "with local check option",
    "with cascaded check option",
];

/// A constant of one of these types ties the view to the object that it names.
const OBJECT_TYPES: &[&str] = &["regclass", "regnamespace", "regtype"];

impl PostgresAnalyzer<'_, '_> {
    pub(super) fn create_view(&mut self, words: SqlTokens) -> Result<()> {
        let view = self.view(without_ending(words, CHECK_OPTIONS), RelationKind::View)?;
        self.collector.change(DdlStep::Put(view.into()));
        Ok(())
    }

    pub(super) fn create_materialized_view(&mut self, mut words: SqlTokens) -> Result<()> {
        words.eat("if not exists");
        let view = self.view(without_ending(words, WITH_DATA), RelationKind::Table)?;
        put_new(&self.names, self.collector, view);
        Ok(())
    }

    pub(super) fn refresh(&mut self, mut words: SqlTokens) -> Result<()> {
        words.eat("concurrently");
        let name = self.qualified(&mut words)?;
        let view = self.target(&name)?;
        words.eat_any(WITH_DATA);
        self.collector.owned.schema(&view.schema)?;
        self.collector.guard = Some(guard::sources(view));
        plain(words, "REFRESH")
    }

    fn view(&mut self, mut words: SqlTokens, kind: RelationKind) -> Result<Relation> {
        let name = self.qualified(&mut words)?;
        let place = self.new_object(&name)?;
        if self
            .names
            .catalog
            .relation(&place.schema, &place.name)
            .is_some_and(|old| old.kind == RelationKind::System)
        {
            return Err(root_only(format_args!(
                "the relation {}.{}",
                place.schema, place.name
            )));
        }
        let aliases = self.list(&mut words)?;
        storage_options(&mut words)?;
        if !words.eat("as") {
            plain(words, "CREATE VIEW")?;
        }
        let columns = renamed(self.stored_query(words)?, aliases);
        let names_object = |name: &str| {
            OBJECT_TYPES
                .iter()
                .any(|own| name.trim_matches('"').eq_ignore_ascii_case(own))
        };
        if words.tokens.iter().any(|token| names_object(token.text)) {
            return Err(root_only("a cast to an object's name in a view"));
        }
        self.store(&place)?;
        let sources = self
            .collector
            .relations()
            .map(|source| source.schema.clone());
        let schemas: Vec<_> = sources.chain(self.collector.enumerations.clone()).collect();
        self.collector.owned.schema(&place.schema)?;
        for schema in schemas {
            self.collector.owned.tie(&place.schema, &schema)?;
        }
        Ok(with_columns(Relation { kind, ..place }, &columns))
    }
}
