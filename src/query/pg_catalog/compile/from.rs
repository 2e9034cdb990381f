//! `FROM` and `WHERE`: what the names in a query stand for, and where each condition is evaluated.

use sqlparser::ast;

use super::call::{arguments, call, elements};
use super::{CompileScope, Compiler, OutputColumns, TypedExpr, dotted, folded, shortcuts};
use crate::budget::charge;
use crate::error::{Error, Result, SqlState};
use crate::query::pg_catalog::datum::DatumType;
use crate::query::pg_catalog::plan::{Join, PlanExpr, RowSource, SelectPlan, UnionPlan};
use crate::query::pg_catalog::relations::{ColumnSource, RelationColumn, SystemRelation};
use crate::query::pg_catalog::unrecognised;

/// Each join is a level of recursion when the query runs.
const MAX_JOINS: usize = 64;

/// Something in a `FROM`, as the rest of the query sees it.
pub(super) struct FromTable {
    name: String,
    slot: usize,
    columns: OutputColumns,
    /// The columns that `USING` has merged into an earlier table's.
    merged: Vec<String>,
}

impl FromTable {
    /// It gets its slot when it is joined.
    fn new(name: String, columns: OutputColumns) -> Self {
        Self {
            name,
            slot: 0,
            columns,
            merged: Vec::new(),
        }
    }
}

impl Compiler<'_> {
    pub(super) fn from(&mut self, select: &ast::Select, plan: &mut SelectPlan) -> Result<()> {
        for item in &select.from {
            self.joined(item, plan)?;
        }
        select
            .selection
            .iter()
            .try_for_each(|condition| self.conditions(condition, false, plan))
    }

    /// The column of this name in the innermost select that has one.
    pub(super) fn column(&mut self, table: Option<&str>, name: &str) -> Result<Option<TypedExpr>> {
        for scope in self.scopes.iter().rev() {
            let tables = scope.tables.iter().filter(|own| match table {
                Some(table) => own.name == table,
                None => !own.merged.iter().any(|merged| merged == name),
            });
            let mut found = tables.flat_map(|table| {
                table
                    .columns
                    .iter()
                    .filter(|column| column.name == name)
                    .map(|column| (table.slot, column))
            });
            match (found.next(), found.next()) {
                (None, _) => {}
                (Some((slot, column)), None) => {
                    return Ok(Some(read(&mut self.reads, slot, column)));
                }
                _ => {
                    let message = format!("column reference \"{name}\" is ambiguous");
                    return Err(Error::new(SqlState::AmbiguousColumn, message));
                }
            }
        }
        Ok(None)
    }

    /// The columns of `*` or `table.*`.
    pub(super) fn star(&mut self, table: Option<&str>) -> Result<Vec<(String, TypedExpr)>> {
        let all = self
            .scopes
            .last()
            .into_iter()
            .flat_map(|scope| &scope.tables);
        let tables: Vec<_> = all
            .filter(|own| table.is_none_or(|table| own.name == table))
            .collect();
        if tables.is_empty()
            || table.is_none() && tables.iter().any(|table| !table.merged.is_empty())
        {
            return Err(unrecognised("this *"));
        }
        let columns = tables
            .iter()
            .flat_map(|table| table.columns.iter().map(|column| (table.slot, column)));
        Ok(columns
            .map(|(slot, column)| (column.name.clone(), read(&mut self.reads, slot, column)))
            .collect())
    }

    /// Compiles `(query)` to a select of all its columns, so that it keeps its own order and limit.
    pub(super) fn parenthesised(
        &mut self,
        query: &ast::Query,
    ) -> Result<(UnionPlan, OutputColumns)> {
        let (query, tables) = self.select_all(|this, plan| {
            let (source, columns) = this.derived(query)?;
            this.push(
                source,
                vec![FromTable::new(String::new(), columns)],
                false,
                plan,
            )
        })?;
        Ok((
            query,
            tables.into_iter().flat_map(|table| table.columns).collect(),
        ))
    }

    /// Adds one item of a `FROM`: a table, and those that are joined to it.
    fn joined(&mut self, item: &ast::TableWithJoins, plan: &mut SelectPlan) -> Result<()> {
        match &item.relation {
            // Joins go from left to right, so parentheses around the first ones change nothing.
            ast::TableFactor::NestedJoin {
                table_with_joins,
                alias: None,
            } => {
                self.nested(|this| this.joined(table_with_joins, plan))?;
            }
            first => self.add(first, false, plan)?,
        }
        for join in &item.joins {
            use ast::JoinOperator::{CrossJoin, Inner, Join, Left, LeftOuter};
            let (optional, constraint) = match &join.join_operator {
                Join(constraint) | Inner(constraint) | CrossJoin(constraint) => (false, constraint),
                Left(constraint) | LeftOuter(constraint) => (true, constraint),
                _ => return Err(unrecognised("this kind of join")),
            };
            let left_tables = self.scope()?.tables.len();
            self.add(&join.relation, optional, plan)?;
            match constraint {
                ast::JoinConstraint::None => {}
                ast::JoinConstraint::On(condition) => self.conditions(condition, optional, plan)?,
                ast::JoinConstraint::Using(names) => {
                    for name in names {
                        self.using(dotted(name), left_tables, optional, plan)?;
                    }
                }
                _ => return Err(unrecognised("this kind of join")),
            }
        }
        Ok(())
    }

    fn add(
        &mut self,
        factor: &ast::TableFactor,
        optional: bool,
        plan: &mut SelectPlan,
    ) -> Result<()> {
        let (name, (source, mut columns), alias) = match factor {
            ast::TableFactor::Table {
                name,
                alias,
                args,
                with_ordinality,
                sample: None,
                with_hints,
                ..
            } if with_hints.is_empty() => {
                let name = dotted(name);
                let source = match args {
                    None => self.relation(&name)?,
                    Some(list) => {
                        self.function_rows(&name, arguments(&list.args)?, *with_ordinality)?
                    }
                };
                (name, source, alias)
            }
            ast::TableFactor::Function {
                name,
                args,
                with_ordinality,
                alias,
                lateral: _,
            } => {
                let name = dotted(name);
                let source = self.function_rows(&name, arguments(args)?, *with_ordinality)?;
                (name, source, alias)
            }
            ast::TableFactor::UNNEST {
                alias,
                array_exprs,
                with_offset: false,
                with_ordinality,
                ..
            } => {
                let arrays = array_exprs.iter().collect();
                let source = self.function_rows("unnest", arrays, *with_ordinality)?;
                ("unnest".into(), source, alias)
            }
            ast::TableFactor::Derived {
                subquery,
                alias,
                sample: None,
                lateral: _,
            } => (String::new(), self.derived(subquery)?, alias),
            ast::TableFactor::NestedJoin {
                table_with_joins,
                alias,
            } => {
                let ((query, tables), closed) = self.closed(|this| {
                    this.select_all(|this, plan| this.joined(table_with_joins, plan))
                })?;
                let source = subquery_rows(query, closed);
                if alias.is_none() {
                    return self.push(source, tables, optional, plan);
                }
                if tables.iter().any(|table| !table.merged.is_empty()) {
                    return Err(unrecognised("an alias for a join with USING"));
                }
                let columns = tables.into_iter().flat_map(|table| table.columns);
                (String::new(), (source, columns.collect()), alias)
            }
            _ => return Err(unrecognised("this kind of FROM")),
        };
        let mut name = name.rsplit('.').next().unwrap_or_default().to_owned();
        if let Some(alias) = alias {
            name = folded(&alias.name);
            if let (RowSource::Elements { arrays, .. }, Some(first)) =
                (&source, columns.first_mut())
                && arrays.len() == 1
            {
                first.name.clone_from(&name);
            }
            rename(&mut columns, alias);
        }
        self.push(source, vec![FromTable::new(name, columns)], optional, plan)
    }

    /// Joins a source, whose columns the query sees as those of `tables`.
    fn push(
        &mut self,
        source: RowSource,
        tables: Vec<FromTable>,
        optional: bool,
        plan: &mut SelectPlan,
    ) -> Result<()> {
        if plan.joins.len() >= MAX_JOINS {
            return Err(unrecognised("so many joins"));
        }
        let slot = self.slot();
        self.has_sources = true;
        let tables = tables.into_iter().map(|table| FromTable { slot, ..table });
        self.scope()?.tables.extend(tables);
        plan.joins.push(Join {
            slot,
            source,
            optional,
            key: None,
            table_name: None,
            on: Vec::new(),
            filter: Vec::new(),
        });
        Ok(())
    }

    /// A select of all columns of the sources that `fill` joins, and its tables with their columns'
    /// places in its rows.
    fn select_all(
        &mut self,
        fill: impl FnOnce(&mut Self, &mut SelectPlan) -> Result<()>,
    ) -> Result<(UnionPlan, Vec<FromTable>)> {
        self.scopes.push(CompileScope::default());
        let mut plan = SelectPlan {
            summary_slot: self.slot(),
            ..SelectPlan::default()
        };
        self.nested(|this| fill(this, &mut plan))?;
        shortcuts::note(&mut plan);
        let mut tables = self.scopes.pop().unwrap_or_default().tables;
        for table in &mut tables {
            charge(table.columns.len() * size_of::<PlanExpr>())?;
            for column in &mut table.columns {
                let place = ColumnSource::Stored(plan.outputs.len());
                let inner = std::mem::replace(&mut column.place, place);
                plan.outputs.push(PlanExpr::Column(table.slot, inner));
            }
        }
        let width = plan.outputs.len();
        if width > super::MAX_COLUMNS {
            return Err(unrecognised("so many columns"));
        }
        Ok((UnionPlan::unordered(vec![(plan, false)], width), tables))
    }

    fn derived(&mut self, query: &ast::Query) -> Result<(RowSource, OutputColumns)> {
        let ((query, columns), closed) = self.closed(|this| this.query(query))?;
        Ok((subquery_rows(query, closed), columns))
    }

    fn relation(&mut self, name: &str) -> Result<(RowSource, OutputColumns)> {
        if let Some(found) = self.common_table(name)? {
            return Ok(found);
        }
        let relation = SystemRelation::named(name);
        let relation = relation.ok_or_else(|| unrecognised(format!("the relation {name}")))?;
        Ok((RowSource::Relation(relation), relation.columns.clone()))
    }

    /// The rows of a function call. `numbered` is `WITH ORDINALITY`.
    fn function_rows(
        &mut self,
        name: &str,
        given: Vec<&ast::Expr>,
        numbered: bool,
    ) -> Result<(RowSource, OutputColumns)> {
        if let Some(relation) = SystemRelation::named(&format!("{name}()")).filter(|_| !numbered) {
            return Ok((RowSource::Relation(relation), relation.columns.clone()));
        }
        let given = self.expressions(given)?;
        // Each is an array, with the type of its elements.
        let sets = match name {
            "unnest" => (given.into_iter().map(elements).collect::<Option<Vec<_>>>())
                .filter(|sets| !sets.is_empty())
                .ok_or_else(|| unrecognised("this unnest"))?,
            "generate_series" => vec![self.series(given)?],
            _ => {
                let TypedExpr { expr, of } = self.typed_call(name, given)?;
                vec![TypedExpr {
                    expr: PlanExpr::Array(vec![expr]),
                    of,
                }]
            }
        };
        let columns = (sets.iter().map(|set| (name, set.of)))
            .chain(numbered.then_some(("ordinality", DatumType::Int8)))
            .enumerate()
            .map(|(at, (name, of))| RelationColumn {
                name: name.into(),
                of,
                place: ColumnSource::Stored(at),
            })
            .collect();
        let arrays = sets.into_iter().map(|set| set.expr).collect();
        Ok((RowSource::Elements { arrays, numbered }, columns))
    }

    /// The first `left_tables` of the scope are the left side of the join.
    fn using(
        &mut self,
        name: String,
        left_tables: usize,
        optional: bool,
        plan: &mut SelectPlan,
    ) -> Result<()> {
        let first_read = self.reads.len();
        let mut right_tables = self.scope()?.tables.split_off(left_tables);
        let left = self.column(None, &name)?;
        let mut found = Vec::new();
        for table in right_tables
            .iter_mut()
            .filter(|table| !table.merged.contains(&name))
        {
            if let Some(column) = table.columns.iter().find(|column| column.name == name) {
                found.push(read(&mut self.reads, table.slot, column));
                table.merged.push(name.clone());
            }
        }
        self.scope()?.tables.extend(right_tables);
        let right = found.pop().filter(|_| found.is_empty());
        let (left, right) = left.zip(right).ok_or_else(|| unrecognised("this USING"))?;
        let operands = self.unify(vec![left, right])?.0;
        self.place(call("=", operands)?, first_read, optional, plan);
        Ok(())
    }

    /// Attaches each operand of a chain of `AND`s to the plan. With `optional`, they are the `ON`
    /// of the last join, which is a `LEFT JOIN`.
    fn conditions(
        &mut self,
        condition: &ast::Expr,
        optional: bool,
        plan: &mut SelectPlan,
    ) -> Result<()> {
        for part in super::expression::chain(condition, &ast::BinaryOperator::And) {
            let first_read = self.reads.len();
            let part = self.expression_as(part, DatumType::Bool)?;
            self.place(part, first_read, optional, plan);
        }
        Ok(())
    }

    /// Attaches a condition to the earliest join at which all the columns that it reads are
    /// available.
    fn place(&self, condition: PlanExpr, first_read: usize, optional: bool, plan: &mut SelectPlan) {
        let reads = |join: &Join| {
            self.reads
                .iter()
                .skip(first_read)
                .filter(|(slot, _)| *slot == join.slot)
                .count()
        };
        let Some(join) = plan
            .joins
            .iter_mut()
            .rfind(|join| optional || reads(join) > 0)
        else {
            return plan.filter.push(condition);
        };
        if join.optional && !optional {
            return join.filter.push(condition);
        }
        let own = join.slot;
        let keyless = join.key.is_none() && reads(join) == 1;
        let stored = |operand: &PlanExpr| match operand {
            PlanExpr::Column(slot, ColumnSource::Stored(at)) if *slot == own => Some(*at),
            _ => None,
        };
        match condition {
            PlanExpr::Call(function, mut operands)
                if keyless
                    && function.name == "="
                    && operands.iter().any(|side| stored(side).is_some()) =>
            {
                let column = operands.iter().find_map(stored);
                operands.retain(|side| stored(side).is_none());
                join.key = column.zip(operands.pop());
            }
            other => join.on.push(other),
        }
    }
}

fn read(reads: &mut Vec<(usize, ColumnSource)>, slot: usize, column: &RelationColumn) -> TypedExpr {
    reads.push((slot, column.place.clone()));
    TypedExpr {
        expr: PlanExpr::Column(slot, column.place.clone()),
        of: column.of,
    }
}

fn subquery_rows(query: UnionPlan, is_closed: bool) -> RowSource {
    match is_closed {
        true => RowSource::Closed(query.into()),
        false => RowSource::Correlated(query.into()),
    }
}

/// Gives the first columns the names that an alias lists.
pub(super) fn rename(columns: &mut OutputColumns, alias: &ast::TableAlias) {
    for (column, new) in columns.iter_mut().zip(&alias.columns) {
        column.name = folded(&new.name);
    }
}
