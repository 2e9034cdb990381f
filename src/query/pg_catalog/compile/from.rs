//! `FROM` and `WHERE`: what the names in a query stand for, and where each condition is evaluated.

use sqlparser::ast;

use super::call::{arguments, call};
use super::{Compiler, OutputColumns, TypedExpr, dotted, folded};
use crate::error::{Error, Result, SqlState};
use crate::query::pg_catalog::datum::DatumType;
use crate::query::pg_catalog::plan::{Join, PlanExpr, RowSource, SelectPlan};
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

impl Compiler<'_> {
    pub(super) fn from(&mut self, select: &ast::Select, plan: &mut SelectPlan) -> Result<()> {
        for item in &select.from {
            self.add(&item.relation, false, plan)?;
            for join in &item.joins {
                use ast::JoinOperator::{CrossJoin, Inner, Join, Left, LeftOuter};
                let (optional, constraint) = match &join.join_operator {
                    Join(constraint) | Inner(constraint) | CrossJoin(constraint) => {
                        (false, constraint)
                    }
                    Left(constraint) | LeftOuter(constraint) => (true, constraint),
                    _ => return Err(unrecognised("this kind of join")),
                };
                self.add(&join.relation, optional, plan)?;
                match constraint {
                    ast::JoinConstraint::None => {}
                    ast::JoinConstraint::On(condition) => {
                        self.conditions(condition, optional, plan)?
                    }
                    ast::JoinConstraint::Using(names) => {
                        names
                            .iter()
                            .try_for_each(|name| self.using(dotted(name), optional, plan))?;
                    }
                    _ => return Err(unrecognised("this kind of join")),
                }
            }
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

    fn add(
        &mut self,
        factor: &ast::TableFactor,
        optional: bool,
        plan: &mut SelectPlan,
    ) -> Result<()> {
        if plan.joins.len() >= MAX_JOINS {
            return Err(unrecognised("so many joins"));
        }
        let (source, mut name, mut columns, alias) = match factor {
            ast::TableFactor::Table {
                name,
                alias,
                args,
                with_ordinality: false,
                sample: None,
                with_hints,
                ..
            } if with_hints.is_empty() => {
                let name = dotted(name);
                let (source, columns) =
                    self.named_source(&name, args.as_ref().map(|list| &*list.args))?;
                (
                    source,
                    name.rsplit('.').next().unwrap_or_default().to_owned(),
                    columns,
                    alias,
                )
            }
            ast::TableFactor::Derived {
                subquery,
                alias,
                sample: None,
                lateral: _,
            } => {
                let ((query, columns), closed) = self.closed(|this| this.query(subquery))?;
                let source = if closed {
                    RowSource::Closed
                } else {
                    RowSource::Correlated
                };
                (source(Box::new(query)), String::new(), columns, alias)
            }
            ast::TableFactor::UNNEST {
                alias,
                array_exprs,
                with_offset: false,
                with_ordinality: false,
                ..
            } if let [array] = array_exprs.as_slice() => {
                let array = self.expression(array)?;
                let of = array
                    .of
                    .element()
                    .ok_or_else(|| unrecognised("this unnest"))?;
                (
                    RowSource::Elements(array.expr),
                    "unnest".into(),
                    single("unnest", of),
                    alias,
                )
            }
            _ => return Err(unrecognised("this kind of FROM")),
        };
        if let Some(alias) = alias {
            name = folded(&alias.name);
            if let (RowSource::Elements(_), [only]) = (&source, columns.as_mut_slice()) {
                only.name.clone_from(&name);
            }
            columns
                .iter_mut()
                .zip(&alias.columns)
                .for_each(|(column, new)| column.name = folded(&new.name));
        }
        let slot = self.slot();
        self.has_sources = true;
        self.scope()?.tables.push(FromTable {
            name,
            slot,
            columns,
            merged: Vec::new(),
        });
        plan.joins.push(Join {
            slot,
            source,
            optional,
            key: None,
            on: Vec::new(),
            filter: Vec::new(),
        });
        Ok(())
    }

    /// The rows of a relation or, if arguments are `given`, of a function call.
    fn named_source(
        &mut self,
        name: &str,
        given: Option<&[ast::FunctionArg]>,
    ) -> Result<(RowSource, OutputColumns)> {
        if let Some(relation) = SystemRelation::named(&format!(
            "{name}{}",
            if given.is_some() { "()" } else { "" }
        )) {
            return Ok((RowSource::Relation(relation), relation.columns.clone()));
        }
        let given = arguments(given.ok_or_else(|| unrecognised(format!("the relation {name}")))?)?;
        let given = self.expressions(given)?;
        if name == "generate_series" {
            return Ok((
                RowSource::Elements(self.call("series()", given)?.expr),
                single(name, DatumType::Int4),
            ));
        }
        let value = self.call(name, given)?;
        Ok((
            RowSource::Elements(PlanExpr::Array(vec![value.expr])),
            single(name, value.of),
        ))
    }

    fn using(&mut self, name: String, optional: bool, plan: &mut SelectPlan) -> Result<()> {
        let first_read = self.reads.len();
        let mut table = self
            .scope()?
            .tables
            .pop()
            .ok_or_else(|| unrecognised("this USING"))?;
        let left = self.column(None, &name)?;
        let right = table.columns.iter().find(|column| column.name == name);
        let right = right.map(|column| read(&mut self.reads, table.slot, column));
        table.merged.push(name);
        self.scope()?.tables.push(table);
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

fn single(name: &str, of: DatumType) -> OutputColumns {
    vec![RelationColumn {
        name: name.into(),
        of,
        place: ColumnSource::Stored(0),
    }]
}
