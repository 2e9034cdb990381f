//! `INSERT`, `UPDATE`, `DELETE` and `MERGE`.

use std::rc::Rc;
use std::sync::Arc;

use sqlparser::ast::{
    Assignment, AssignmentTarget, ConflictTarget, Delete, DoUpdate, FromTable, Ident, Insert,
    Merge, MergeAction, MergeClause, MergeClauseKind, MergeInsertExpr, MergeInsertKind,
    MergeUpdateExpr, MergeUpdateKind, ObjectName, OnConflict, OnConflictAction, OnInsert,
    OutputClause, SelectItem, Statement, TableFactor, TableObject, TableWithJoins, Update,
    UpdateTableFromKind,
};

use super::ast::idents;
use super::fence::{TableRole, TableUse, Tie};
use super::qualify::Written;
use super::scope::{FromItem, QueryWalker, ScopeColumn, unsupported};
use crate::authority::Privilege;
use crate::dialect::keywords::quoted;
use crate::dialect::relational::catalog::Relation;
use crate::error::Result;

/// The table that is written. Being the target does not count as reading it.
struct WriteTarget {
    relation: Arc<Relation>,
    item: Rc<FromItem>,
}

impl<'q> QueryWalker<'_, '_, 'q> {
    /// Walks a write and gives the columns of its `RETURNING`.
    pub fn write(&mut self, statement: &'q Statement) -> Result<Vec<ScopeColumn>> {
        match statement {
            Statement::Insert(insert) => self.insert(insert),
            Statement::Update(update) => self.update(update),
            Statement::Delete(delete) => self.delete(delete),
            Statement::Merge(merge) => self.merge(merge),
            _ => Err(unsupported("this statement")),
        }
    }

    fn insert(&mut self, insert: &'q Insert) -> Result<Vec<ScopeColumn>> {
        let Insert {
            insert_token: _,
            optimizer_hints,
            or: None,
            ignore: false,
            into: true,
            table: TableObject::TableName(name),
            table_alias,
            columns,
            by_name: false,
            overwrite: false,
            source,
            assignments,
            partitioned: None,
            after_columns,
            overriding: _,
            has_table_keyword: false,
            on,
            returning,
            output: None,
            replace_into: false,
            priority: None,
            insert_alias: None,
            settings: None,
            format_clause: None,
            multi_table_insert_type: None,
            multi_table_into_clauses,
            multi_table_when_clauses,
            multi_table_else_clause: None,
        } = insert
        else {
            return Err(unsupported("this INSERT"));
        };
        let foreign = [
            optimizer_hints.len(),
            assignments.len(),
            after_columns.len(),
            multi_table_into_clauses.len(),
            multi_table_when_clauses.len(),
        ];
        if foreign != [0; 5] {
            return Err(unsupported("this INSERT"));
        }
        let target = self.target(name, table_alias.as_ref().map(|alias| &alias.alias))?;
        self.inserts(&target, columns)?;
        source
            .iter()
            .try_for_each(|source| self.query(source).map(drop))?;
        match on {
            Some(OnInsert::OnConflict(conflict)) => self.on_conflict(&target, conflict)?,
            Some(_) => return Err(unsupported("this INSERT")),
            None => {}
        }
        self.returning(&target, vec![target.item.clone()], returning.as_deref())
    }

    /// Whether a row conflicts reveals the key's values, so the key counts as read.
    fn on_conflict(
        &mut self,
        target: &WriteTarget,
        OnConflict {
            conflict_target,
            action,
        }: &'q OnConflict,
    ) -> Result<()> {
        let read = Privilege::ReadTimeseries;
        let relation = &target.relation;
        match conflict_target {
            Some(ConflictTarget::Columns { columns, predicate }) => {
                self.within(vec![target.item.clone()], |walk| {
                    // Only a column of the target can stand here, and its name has to stay
                    // unqualified.
                    let ties = walk.fence.tie_count();
                    columns
                        .iter()
                        .filter(|column| !column.value.is_empty())
                        .try_for_each(|column| walk.column(&[column]))?;
                    walk.fence.untie(ties);
                    predicate
                        .iter()
                        .try_for_each(|predicate| walk.expr(predicate))
                })?
            }
            Some(ConflictTarget::OnConstraint(name)) => {
                let name = Written::of(name)?;
                match relation
                    .keys
                    .iter()
                    .find(|(key, _)| name.parts == [key.as_str()])
                {
                    Some((_, key)) => {
                        key.iter().try_for_each(|column| {
                            self.collector.need(read, relation, Some(column))
                        })?;
                        self.expand_constraint(name.offset, key)?;
                    }
                    None => target
                        .item
                        .tables
                        .iter()
                        .for_each(|table| self.collector.read_whole(*table)),
                }
            }
            None => {}
        }
        match action {
            OnConflictAction::DoNothing => Ok(()),
            OnConflictAction::DoUpdate(DoUpdate {
                assignments,
                selection,
            }) => {
                let excluded = FromItem::clone(&target.item).named(Some("excluded"));
                self.within(vec![target.item.clone(), excluded.into()], |walk| {
                    walk.assignments(target, assignments)?;
                    selection
                        .iter()
                        .try_for_each(|condition| walk.expr(condition))
                })
            }
        }
    }

    /// Rewrites `ON CONSTRAINT name` as the columns of its `key`, since the name could later stand
    /// for a constraint on other columns.
    fn expand_constraint(&mut self, name: usize, key: &[String]) -> Result<()> {
        let keyword = self
            .words
            .token_before(name)
            .and_then(|constraint| self.words.token_before(constraint.offset));
        let start = self.words.from(keyword.map_or(name, |on| on.offset));
        let mut end = self.words.from(name);
        self.names.name(&mut end)?;
        start
            .before(&end)
            .tokens
            .iter()
            .for_each(|token| self.fence.tie(token.offset, Tie::Replace(String::new())));
        let columns: Vec<_> = key.iter().map(|column| quoted(column)).collect();
        self.fence
            .tie(name, Tie::Replace(format!("({})", columns.join(", "))));
        Ok(())
    }

    fn update(&mut self, update: &'q Update) -> Result<Vec<ScopeColumn>> {
        let Update {
            update_token: _,
            optimizer_hints,
            table,
            on_cluster: None,
            assignments,
            from,
            selection,
            returning,
            output: None,
            or: None,
            order_by,
            limit: None,
            settings: None,
        } = update
        else {
            return Err(unsupported("this UPDATE"));
        };
        let from = match from {
            _ if !order_by.is_empty() || !optimizer_hints.is_empty() => {
                return Err(unsupported("this UPDATE"));
            }
            Some(UpdateTableFromKind::AfterSet(from)) => from.as_slice(),
            None => &[],
            Some(UpdateTableFromKind::BeforeSet(_)) => return Err(unsupported("this UPDATE")),
        };
        let target = self.only_target(std::slice::from_ref(table))?;
        let items = self.from(from, vec![target.item.clone()])?;
        self.within(items.clone(), |walk| {
            walk.assignments(&target, assignments)?;
            selection
                .iter()
                .try_for_each(|condition| walk.expr(condition))
        })?;
        self.returning(&target, items, returning.as_deref())
    }

    fn delete(&mut self, delete: &'q Delete) -> Result<Vec<ScopeColumn>> {
        let Delete {
            delete_token: _,
            optimizer_hints,
            tables,
            from: FromTable::WithFromKeyword(from),
            on_cluster: None,
            using,
            selection,
            returning,
            output: None,
            order_by,
            limit: None,
            settings: None,
        } = delete
        else {
            return Err(unsupported("this DELETE"));
        };
        if !tables.is_empty() || !order_by.is_empty() || !optimizer_hints.is_empty() {
            return Err(unsupported("this DELETE"));
        }
        let target = self.only_target(from)?;
        self.collector
            .need(Privilege::DeleteTimeseries, &target.relation, None)?;
        let items = self.from(
            using.as_deref().unwrap_or_default(),
            vec![target.item.clone()],
        )?;
        self.within(items.clone(), |walk| {
            selection
                .iter()
                .try_for_each(|condition| walk.expr(condition))
        })?;
        self.returning(&target, items, returning.as_deref())
    }

    fn merge(&mut self, merge: &'q Merge) -> Result<Vec<ScopeColumn>> {
        let Merge {
            merge_token: _,
            optimizer_hints,
            into,
            table,
            source,
            on,
            clauses,
            output,
        } = merge;
        if !into || !optimizer_hints.is_empty() {
            return Err(unsupported("this MERGE"));
        }
        let target = self.target_factor(table)?;
        let source = self.factor(source, &[])?;
        let both = [&source[..], std::slice::from_ref(&target.item)].concat();
        self.within(both.clone(), |walk| walk.expr(on))?;
        for MergeClause {
            when_token: _,
            clause_kind,
            predicate,
            action,
        } in clauses
        {
            let visible = match clause_kind {
                MergeClauseKind::Matched => both.clone(),
                MergeClauseKind::NotMatched | MergeClauseKind::NotMatchedByTarget => source.clone(),
                MergeClauseKind::NotMatchedBySource => vec![target.item.clone()],
            };
            self.within(visible, |walk| {
                predicate
                    .iter()
                    .try_for_each(|condition| walk.expr(condition))?;
                walk.merge_action(&target, action)
            })?;
        }
        match output {
            Some(OutputClause::Returning {
                returning_token: _,
                select_items,
            }) => self.returning(&target, both, Some(select_items)),
            Some(OutputClause::Output { .. }) => Err(unsupported("OUTPUT")),
            None => Ok(Vec::new()),
        }
    }

    fn merge_action(&mut self, target: &WriteTarget, action: &'q MergeAction) -> Result<()> {
        match action {
            MergeAction::Insert(MergeInsertExpr {
                insert_token: _,
                columns,
                kind_token: _,
                kind: MergeInsertKind::Values(values),
                insert_predicate: None,
            }) => self
                .inserts(target, columns)
                .and_then(|()| self.values(values).map(drop)),
            MergeAction::Update(MergeUpdateExpr {
                update_token: _,
                kind: MergeUpdateKind::Set(assignments),
                update_predicate: None,
                delete_predicate: None,
            }) => self.assignments(target, assignments),
            MergeAction::Delete { delete_token: _ } => {
                self.collector
                    .need(Privilege::DeleteTimeseries, &target.relation, None)
            }
            // `DO NOTHING` still reveals which rows exist.
            MergeAction::DoNothing {
                do_token: _,
                nothing_token: _,
            } => {
                target
                    .item
                    .tables
                    .iter()
                    .for_each(|table| self.collector.read_rows(*table));
                Ok(())
            }
            MergeAction::Insert(_) | MergeAction::Update(_) => {
                Err(unsupported("this action of MERGE"))
            }
        }
    }

    fn only_target(&mut self, entries: &[TableWithJoins]) -> Result<WriteTarget> {
        match entries {
            [TableWithJoins { relation, joins }] if joins.is_empty() => {
                self.target_factor(relation)
            }
            _ => Err(unsupported("a write to several tables")),
        }
    }

    fn target_factor(&mut self, factor: &TableFactor) -> Result<WriteTarget> {
        match factor {
            TableFactor::Table {
                name,
                alias,
                args: None,
                with_hints,
                version: None,
                with_ordinality: false,
                partitions,
                json_path: None,
                sample: None,
                index_directives,
                inheritance: _,
            } if [with_hints.len(), partitions.len(), index_directives.len()] == [0; 3]
                && alias
                    .as_ref()
                    .is_none_or(|alias| alias.columns.is_empty() && alias.at.is_none()) =>
            {
                self.target(name, alias.as_ref().map(|alias| &alias.name))
            }
            _ => Err(unsupported("this target of a write")),
        }
    }

    /// Resolves the target of a write, which is never a CTE.
    fn target(&mut self, name: &ObjectName, alias: Option<&Ident>) -> Result<WriteTarget> {
        let written = Written::of(name)?;
        let found = self.names.writable(&written.parts);
        let relation = found
            .map_err(|error| self.placed(error, idents(name).first().copied()))?
            .clone();
        written.qualify(&relation.schema, &mut self.collector.edits);
        self.collector.writes(&relation)?;
        self.collector.spend_columns(relation.columns.len())?;
        let table = Some(self.collector.table(&relation));
        let alias = alias.map(|alias| alias.value.as_str());
        let item = FromItem::of_table(
            &relation,
            table,
            Some(
                self.fence
                    .enter(TableUse::new(&relation, table, TableRole::Target, alias)),
            ),
        );
        Ok(WriteTarget {
            relation,
            item: if alias.is_some() {
                item.named(alias)
            } else {
                item
            }
            .into(),
        })
    }

    fn inserts(&mut self, target: &WriteTarget, columns: &[ObjectName]) -> Result<()> {
        let insert = Privilege::InsertTimeseries;
        if columns.is_empty() {
            return self.collector.need(insert, &target.relation, None);
        }
        columns.iter().try_for_each(|name| {
            self.collector
                .need_column(insert, &target.relation, column_of(name))
        })
    }

    fn assignments(&mut self, table: &WriteTarget, assignments: &'q [Assignment]) -> Result<()> {
        for Assignment { target, value } in assignments {
            let columns = match target {
                AssignmentTarget::ColumnName(name) => std::slice::from_ref(name),
                AssignmentTarget::Tuple(names) => names,
            };
            columns
                .iter()
                .try_for_each(|name| self.collector.update(&table.relation, column_of(name)))?;
            self.expr(value)?;
        }
        Ok(())
    }

    /// Walks a `RETURNING`. Since PostgreSQL 18 the target is also called `old` and `new` here,
    /// unless another item has that name.
    fn returning(
        &mut self,
        target: &WriteTarget,
        mut items: Vec<Rc<FromItem>>,
        list: Option<&'q [SelectItem]>,
    ) -> Result<Vec<ScopeColumn>> {
        let Some(list) = list else {
            return Ok(Vec::new());
        };
        for name in ["old", "new"] {
            if items.iter().all(|item| item.name.as_deref() != Some(name)) {
                let row = FromItem {
                    joined: true,
                    ..FromItem::clone(&target.item).named(Some(name))
                };
                items.push(row.into());
            }
        }
        self.within(items, |walk| walk.projection(list))
    }
}

/// The column that an insert or assignment names. Anything after a dot is a field of that column.
fn column_of(name: &ObjectName) -> &str {
    name.0
        .first()
        .and_then(|part| part.as_ident())
        .map_or("", |name| &name.value)
}
