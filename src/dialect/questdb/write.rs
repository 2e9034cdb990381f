//! Writes and DDL. Only the plain forms of DDL are parsed: any other word makes the statement root
//! only.

use std::sync::Arc;

use super::expression::{ExprKind, data_type, number};
use super::names::{FromSource, PUBLIC, QueryScope, ResultNames, name_or_string};
use super::{QuestDbAnalyzer, names};
use crate::authority::Privilege;
use crate::dialect::relational::catalog::{DdlStep, Relation, RelationKind};
use crate::dialect::relational::refusal::{plain, root_only, unknown_table};
use crate::dialect::relational::scan::SqlTokenKind;
use crate::dialect::relational::words::SqlTokens;
use crate::error::{Error, Result};

const COLUMN_OPTIONS: &[&str] = &["capacity", "cache", "nocache", "index", "not null", "null"];

const TIME_UNITS: &[&str] = &[
    "hour", "hours", "day", "days", "week", "weeks", "month", "months", "year", "years",
];

/// The keywords around the numbers in a table's options.
const TABLE_OPTIONS: &[&str] = &[
    "partition by",
    "none",
    "ttl",
    "bypass wal",
    "wal",
    "with",
    "maxuncommittedrows =",
    "o3maxlag =",
    ",",
];

impl<'a> QuestDbAnalyzer<'_, 'a> {
    pub(super) fn insert(&mut self, mut words: SqlTokens<'a>) -> Result<()> {
        batching(&mut words);
        words.expect("into")?;
        let relation = self.target(&mut words)?;
        let columns = words.group().map(name_list).transpose()?;
        let insert = Privilege::InsertTimeseries;
        // With deduplication, a row whose key exists already erases the columns that it does not
        // list, so it writes them all.
        match columns.filter(|_| !relation.deduplicates) {
            Some(mut columns) => {
                columns.retain(|column| Some(column) != relation.timestamp.as_ref());
                columns
                    .iter()
                    .try_for_each(|column| self.collector.need_column(insert, relation, column))?;
                if columns.is_empty() {
                    self.collector.need_any(insert, relation)?;
                }
            }
            None => self.collector.need(insert, relation, None)?,
        }
        self.collector.writes(relation)?;
        if !words.eat("values") {
            return if words.at("select") {
                self.query(words).map(drop)
            } else {
                Err(words.unexpected())
            };
        }
        // The scanner hides the strings inside rows, and in a subquery those strings could be
        // names.
        if words.tokens.iter().any(|token| token.is("select")) {
            return Err(Error::unsupported(
                "pathgate cannot check a query inside VALUES",
            ));
        }
        let mut scope = QueryScope::default();
        self.expressions(words, &mut scope)?;
        self.resolve_mentions(scope, &ResultNames::default(), words.text)
    }

    pub(super) fn update(&mut self, mut words: SqlTokens<'a>) -> Result<()> {
        let relation = self.target(&mut words)?;
        let mut target = self.stored(relation);
        if words.eat("as") || !words.at("set") {
            target.names.push(names::name(&mut words)?);
        }
        let mut scope = QueryScope {
            sources: vec![target],
            ..QueryScope::default()
        };
        words.expect("set")?;
        loop {
            self.collector
                .update(relation, &name_or_string(&mut words)?)?;
            words.expect("=")?;
            // QuestDB reads the values as a select list.
            if let ExprKind::Name(None, name) = self.expression(&mut words, &mut scope)? {
                self.lone_name(&name, scope.last_offset(), scope.sources.first())?;
            }
            if !words.eat(",") {
                break;
            }
        }
        if words.eat("from") {
            self.source(&mut words, &mut scope)?;
        }
        if words.eat("where") {
            self.expression(&mut words, &mut scope)?;
        }
        words.finish()?;
        self.collector.writes(relation)?;
        self.resolve_mentions(scope, &ResultNames::default(), words.text)
    }

    /// Analyses the statement if it is DDL that a privilege can allow, and returns whether it was.
    pub(super) fn ddl(&mut self, mut words: SqlTokens<'a>) -> Result<bool> {
        if words.eat("create") {
            batching(&mut words);
            if !words.eat("table") {
                return Ok(false);
            }
            self.create_table(words)?;
        } else if words.eat("alter table") {
            self.alter_table(words)?;
        } else if words.eat("rename table") {
            let old = self.target(&mut words)?;
            words.expect("to")?;
            let new = place(self.target_name(&mut words)?);
            self.new_name(&new.name)?;
            self.own(old)?;
            self.collector.own(&new)?;
            self.collector
                .change(DdlStep::Rename(old.clone(), new.name));
            plain(words, "RENAME TABLE")?;
        } else if words.eat("vacuum table") {
            self.own(self.target(&mut words)?)?;
            plain(words, "VACUUM")?;
        } else if words.eat("drop table") {
            let optional = words.eat("if exists");
            let dropped = self.emptied(&mut words, optional)?;
            self.collector.change(DdlStep::Drop(dropped));
            plain(words, "DROP TABLE")?;
        } else if words.eat("truncate table") {
            let optional = words.eat("if exists");
            words.eat("only");
            self.emptied(&mut words, optional)?;
            while words.eat(",") {
                self.emptied(&mut words, optional)?;
            }
            words.eat("keep symbol maps");
            plain(words, "TRUNCATE")?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// Reads the name of a table that loses all its rows.
    fn emptied(&mut self, words: &mut SqlTokens, optional: bool) -> Result<Arc<Relation>> {
        let name = self.target_name(words)?;
        let relation = match self.table(&name)? {
            Some(relation) => relation.clone(),
            None if optional => Arc::new(place(name)),
            None => return Err(unknown_table(&name)),
        };
        self.collector
            .need(Privilege::DeleteTimeseries, &relation, None)
            .map(|()| relation)
    }

    fn create_table(&mut self, mut words: SqlTokens<'a>) -> Result<()> {
        words.eat("if not exists");
        let mut relation = place(self.target_name(&mut words)?);
        self.new_name(&relation.name)?;
        self.collector
            .need(Privilege::CreateTimeseries, &relation, None)?;
        if words.eat("as") {
            self.query(words.expect_group()?)?;
            self.collector
                .need(Privilege::InsertTimeseries, &relation, None)?;
            // The names that QuestDB gives to columns are not all known here.
            relation.kind = RelationKind::Unsettled;
        } else {
            let mut list = words.expect_group()?;
            if list.eat("like") {
                let source = Relation::clone(self.target(&mut list)?);
                relation = Relation {
                    name: relation.name,
                    kind: RelationKind::Table,
                    ..source
                };
                list.finish()?;
            } else {
                relation.columns = list
                    .list()
                    .into_iter()
                    .map(column_definition)
                    .collect::<Result<_>>()?;
            }
        }
        loop {
            if words.eat("timestamp") {
                relation.timestamp = name_list(words.expect_group()?)?.pop();
            } else if words.eat_any(&["dedup upsert keys", "deduplicate upsert keys"]) {
                relation.deduplicates = name_list(words.expect_group()?).map(|_| true)?;
            } else if words.eat_any(&["index", "cast"]) {
                // Each names a column of the new table, and holds no expression.
                words.expect_group()?;
            } else if !words.eat_any(TABLE_OPTIONS)
                && !words.eat_any(TIME_UNITS)
                && !number(&mut words)
            {
                break;
            }
        }
        // A table that exists stays as it is: the statement fails, or does nothing.
        let existing = self.catalog.relation(PUBLIC, &relation.name).cloned();
        self.collector
            .change(DdlStep::Put(existing.unwrap_or_else(|| Arc::new(relation))));
        plain(words, "CREATE TABLE")
    }

    fn alter_table(&mut self, mut words: SqlTokens<'a>) -> Result<()> {
        let old = self.target(&mut words)?;
        let mut new = Relation::clone(old);
        if words.eat_any(&["add column", "add"]) {
            words.eat("if not exists");
            for definition in words.rest().list() {
                let column = column_definition(definition)?;
                self.collector
                    .need(Privilege::CreateTimeseries, old, Some(&column))?;
                new.columns.push(column);
            }
        } else if words.eat("drop column") {
            for column in name_list(words.rest())? {
                self.collector
                    .need_column(Privilege::DeleteTimeseries, old, &column)?;
                new.columns.retain(|own| *own != column);
            }
        } else if words.eat_any(&["drop partition list", "drop partition where"]) {
            self.collector
                .need(Privilege::DeleteTimeseries, old, None)?;
            // The condition sees the start of each partition, not its rows.
            let free = ResultNames {
                names: old.timestamp.iter().cloned().collect(),
                ..ResultNames::default()
            };
            let mut scope = QueryScope {
                sources: vec![FromSource {
                    free,
                    ..FromSource::default()
                }],
                ..QueryScope::default()
            };
            self.expressions(words.rest(), &mut scope)?;
            self.resolve_mentions(scope, &ResultNames::default(), words.text)?;
        } else {
            self.own(old)?;
            reshape(&mut words, &mut new)?;
        }
        self.collector.change(DdlStep::Put(Arc::new(new)));
        plain(words, "ALTER TABLE")
    }

    fn own(&mut self, table: &Relation) -> Result<()> {
        match table.kind {
            RelationKind::View => Err(root_only("a change to a view")),
            _ => self.collector.own(table),
        }
    }
}

/// Reads an action of `ALTER TABLE` that only the table's owner may take, if one comes next.
fn reshape(words: &mut SqlTokens, table: &mut Relation) -> Result<()> {
    if words.eat("rename column") {
        while {
            let old = name_or_string(words)?;
            words.expect("to")?;
            table.rename_column(&old, &name_or_string(words)?);
            words.eat(",")
        } {}
    } else if words.eat("alter column") {
        name_or_string(words)?;
        if words.eat("type") {
            data_type(words)?;
        }
        words.eat_any(&["add index", "drop index", "symbol capacity"]);
        while words.eat_any(COLUMN_OPTIONS) || number(words) {}
    } else if words.eat_any(&["dedup", "deduplicate"]) {
        // A table with a write-ahead log applies this later, so it may go on deduplicating.
        table.deduplicates = true;
        if !words.eat("disable") {
            words.eat("enable");
            words.expect("upsert keys")?;
            name_list(words.expect_group()?)?;
        }
    } else if words.eat("set ttl") {
        number(words);
        words.eat_any(TIME_UNITS);
    } else if words.eat("resume wal") {
        if words.eat_any(&["from txn", "from transaction"]) {
            number(words);
        }
    } else if words.eat_any(&["set param maxuncommittedrows =", "set param o3maxlag ="]) {
        number(words);
    } else {
        words.eat_any(&["set type wal", "set type bypass wal", "suspend wal"]);
    }
    Ok(())
}

/// The table that would be created under `name`, as yet without columns.
fn place(name: String) -> Relation {
    Relation {
        schema: PUBLIC.into(),
        name,
        ..Relation::default()
    }
}

/// Skips `ATOMIC`, or `BATCH n` and its `o3MaxLag`.
fn batching(words: &mut SqlTokens) {
    if !words.eat("atomic") && words.eat("batch") && number(words) && words.eat("o3maxlag") {
        let _ = number(words) || words.eat_kind(SqlTokenKind::String);
    }
}

/// Reads a column's name, type and options, and gives the name.
fn column_definition(mut words: SqlTokens) -> Result<String> {
    let name = name_or_string(&mut words)?;
    data_type(&mut words)?;
    while words.eat_any(COLUMN_OPTIONS) || number(&mut words) {}
    plain(words, "a table's definition").map(|()| name)
}

fn name_list(mut words: SqlTokens) -> Result<Vec<String>> {
    let mut names = vec![name_or_string(&mut words)?];
    while words.eat(",") {
        names.push(name_or_string(&mut words)?);
    }
    words.finish().map(|()| names)
}
