//! Comments, and the statements that change no definition: `LOCK`, `ANALYZE`, `VACUUM` and `REFRESH`.

use crate::authority::Privilege;
use crate::dialect::postgres::PostgresAnalyzer;
use crate::dialect::relational::catalog::RelationKind;
use crate::dialect::relational::refusal::{plain, root_only};
use crate::dialect::relational::scan::SqlTokenKind;
use crate::dialect::relational::words::SqlTokens;
use crate::error::Result;

const STRONG_LOCKS: &[&str] = &[
    "in row share mode",
    "in row exclusive mode",
    "in share update exclusive mode",
    "in share mode",
    "in share row exclusive mode",
    "in exclusive mode",
    "in access exclusive mode",
];

const VACUUM_WORDS: &[&str] = &["full", "freeze", "verbose", "analyze", "analyse"];

/// The other options of `VACUUM` and `ANALYZE` that concern only the tables named, and their values.
const VACUUM_OPTIONS: &[&str] = &[
    "disable_page_skipping",
    "index_cleanup",
    "parallel",
    "process_main",
    "process_toast",
    "skip_database_stats",
    "skip_locked",
    "truncate",
    "auto",
    "true",
    "false",
    "on",
    "off",
    ",",
];

impl PostgresAnalyzer<'_, '_> {
    /// Analyses the statement if it is upkeep that a privilege can allow, and returns whether it was.
    pub(in crate::dialect::postgres) fn upkeep(&mut self, mut words: SqlTokens) -> Result<bool> {
        if words.eat("lock") {
            self.lock(words)?;
        } else if words.eat_any(&["vacuum", "analyze", "analyse"]) {
            self.vacuum(words)?;
        } else if words.eat("refresh materialized view") {
            self.refresh(words)?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    pub(super) fn comment(&mut self, mut words: SqlTokens) -> Result<()> {
        if words.eat("column") {
            let mut name = self.qualified(&mut words)?;
            let column = name.parts.pop().unwrap_or_default();
            let relation = self.target(&name)?;
            self.collector
                .need_column(Privilege::AlterTimeseries, relation, &column)?;
        } else if words.eat("index") {
            self.commented_index(&mut words)?;
        } else if words.eat("type") {
            let name = self.qualified(&mut words)?;
            self.enumeration(&name)?;
        } else if words.eat("sequence") {
            let name = self.qualified(&mut words)?;
            let (sequence, _) =
                self.existing(&name, false, |own| own.names.sequence(&name.parts))?;
            self.collector.owned.schema(&sequence.schema)?;
        } else {
            if words.eat("constraint") {
                self.name(&mut words)?;
                words.expect("on")?;
            } else if !words.eat_any(&["table", "view", "materialized view"]) {
                plain(words, "COMMENT")?;
            }
            let name = self.qualified(&mut words)?;
            let table = self.target(&name)?;
            self.collector.own(table)?;
        }
        words.expect("is")?;
        let _ = words.eat("null") || words.eat_kind(SqlTokenKind::HiddenString);
        words.finish()
    }

    /// A lock that a read would take needs READ_TIMESERIES. Any other can keep writers out.
    fn lock(&mut self, mut words: SqlTokens) -> Result<()> {
        words.eat("table");
        let names = self.table_list(&mut words)?;
        let is_read = !words.eat_any(STRONG_LOCKS) && words.eat("in access share mode");
        words.eat("nowait");
        plain(words, "LOCK")?;
        for name in names {
            let table = self.target(&name)?;
            if is_read {
                self.collector
                    .need(Privilege::ReadTimeseries, table, None)?;
            } else if table.kind == RelationKind::View {
                return Err(root_only("LOCK on a view, which locks its sources"));
            } else {
                self.collector
                    .need(Privilege::DeleteTimeseries, table, None)?;
            }
        }
        Ok(())
    }

    fn vacuum(&mut self, mut words: SqlTokens) -> Result<()> {
        if let Some(mut options) = words.group() {
            while options.eat_any(VACUUM_WORDS)
                || options.eat_any(VACUUM_OPTIONS)
                || options.eat_kind(SqlTokenKind::HiddenNumber)
            {}
            plain(options, "VACUUM or ANALYZE")?;
        }
        while words.eat_any(VACUUM_WORDS) {}
        if words.is_empty() {
            return Err(root_only("VACUUM or ANALYZE of every table"));
        }
        for mut item in words.list() {
            item.eat("only");
            let name = self.qualified(&mut item)?;
            let table = self.target(&name)?;
            self.own(table)?;
            self.list(&mut item)?;
            plain(item, "VACUUM or ANALYZE")?;
        }
        Ok(())
    }
}
