//! Subqueries in expressions. Each becomes one that gives a value, or one that is asked for a row.

use sqlparser::ast::{Query, SelectItem};

use super::row::copied;
use super::{Binder, lost};
use crate::dialect::iotdb::CompareOp;
use crate::error::{Error, Result, SqlState};
use crate::query::scalar::SqlType::{self, Bool};
use crate::query::scalar::{AggregateKind, AggregateSpec, ExprKind, TypedExpr};
use crate::query::tables::plan::{AggregateCall, GroupStep, InnerQuery, QueryBlock, SubqueryUse};

impl<'a> Binder<'a> {
    pub(super) fn scalar_subquery(&mut self, query: &'a Query) -> Result<TypedExpr> {
        let (block, outer) = self.subquery(query)?;
        let of = only_column(&block)?.of;
        self.added(block, ExprKind::Subquery, outer, of)
    }

    pub(super) fn exists(&mut self, query: &'a Query) -> Result<TypedExpr> {
        // `EXISTS (SELECT 1 …)` asks about rows, like `count(*)`.
        let is_constant = |item: &SelectItem| {
            matches!(
                item,
                SelectItem::UnnamedExpr(sqlparser::ast::Expr::Value(_))
            )
        };
        self.sees_all_rows |= query
            .body
            .as_select()
            .is_some_and(|own| own.projection.iter().all(is_constant));
        let (block, outer) = self.subquery(query)?;
        self.added(block, ExprKind::Exists, outer, Bool)
    }

    /// Whether `row op …` is true of any row of `query`.
    pub(super) fn has_matching_row(
        &mut self,
        row: Vec<TypedExpr>,
        op: CompareOp,
        query: &'a Query,
    ) -> Result<TypedExpr> {
        self.has_row_where(row, query, |this, row, other| {
            this.compare_rows(row, op, other)
        })
    }

    /// Whether `query` has a row for which, beside `row`, the `condition` holds.
    fn has_row_where(
        &mut self,
        row: Vec<TypedExpr>,
        query: &'a Query,
        condition: impl FnOnce(&mut Self, Vec<TypedExpr>, Vec<TypedExpr>) -> Result<TypedExpr>,
    ) -> Result<TypedExpr> {
        let (block, mut outer) = self.subquery(query)?;
        let other = block.columns().collect();
        let mut matching = self.wrapped(block)?;
        outer.extend(row.iter().flat_map(columns_read));
        matching.filter = condition(self, row, other)?.conjuncts();
        self.added(matching, ExprKind::Exists, outer, Bool)
    }

    /// `row op ANY (query)`. If it holds of no row, it is null when a null was compared.
    pub(super) fn any_row(
        &mut self,
        row: Vec<TypedExpr>,
        op: CompareOp,
        query: &'a Query,
    ) -> Result<TypedExpr> {
        let holds = self.has_matching_row(copied(&row)?, op, query)?;
        let is_unknown = match <[_; 1]>::try_from(row) {
            Ok([operand]) => self.meets_null(operand, query)?,
            Err(row) => self.has_row_where(row, query, |this, row, other| {
                let holds = this.compare_rows(row, op, other)?;
                this.is_null(holds)
            })?,
        };
        let otherwise = self.case(
            vec![[is_unknown, TypedExpr::null(Bool)]],
            TypedExpr::constant(false, Bool),
        )?;
        self.logic(ExprKind::Or, vec![holds, otherwise])
    }

    /// Whether comparing `operand` with each value of `query` would compare a null.
    fn meets_null(&mut self, operand: TypedExpr, query: &'a Query) -> Result<TypedExpr> {
        let (block, outer) = self.subquery(query)?;
        let is_null = self.is_null(only_column(&block)?)?;
        let mut summary = self.wrapped(block)?;
        let id = self.new_column()?;
        let spec = AggregateSpec::plain(AggregateKind::Max, Bool);
        summary.group = Some(GroupStep {
            keys: Vec::new(),
            sets: None,
            aggregates: vec![(
                id,
                AggregateCall {
                    spec,
                    inputs: vec![is_null],
                },
            )],
        });
        summary.outputs = self.numbered([TypedExpr::column(id, Bool)])?;
        // It is null if there is no row.
        let has_null = self.added(summary, ExprKind::Subquery, outer, Bool)?;
        let is_operand_null = self.is_null(operand)?;
        let has_operand = self.not(is_operand_null, true)?;
        self.compare(has_null, CompareOp::GreaterOrEqual, has_operand)
    }

    fn subquery(&mut self, query: &'a Query) -> Result<(QueryBlock, Vec<TypedExpr>)> {
        self.with_outer_columns(|this| Ok(this.settled_query(query)?.0))
    }

    /// Gives with what it binds the columns that this reads of the scopes around it.
    pub(super) fn with_outer_columns<T>(
        &mut self,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(T, Vec<TypedExpr>)> {
        let before: Vec<_> = self.scopes.iter().map(|own| own.correlated.len()).collect();
        let bound = bind(self)?;
        let read = self.scopes.iter().zip(before);
        let read = read.flat_map(|(scope, before)| scope.correlated.iter().skip(before));
        Ok((bound, read.cloned().collect()))
    }

    fn added(
        &mut self,
        mut block: QueryBlock,
        kind: fn(usize) -> ExprKind,
        outer: Vec<TypedExpr>,
        of: SqlType,
    ) -> Result<TypedExpr> {
        let kind = kind(self.subqueries.len());
        let (used_as, enough) = match kind {
            ExprKind::Exists(_) => (SubqueryUse::Test, 1),
            _ => (SubqueryUse::Value, 2),
        };
        // A limit would keep DataFusion from making a join of it.
        if outer.is_empty() {
            block.limit = Some(block.limit.map_or(enough, |own| own.min(enough)));
        }
        self.subqueries.push(InnerQuery {
            block,
            used_as,
            outer: copied(&outer)?,
        });
        TypedExpr::new(kind, outer, of)
    }
}

pub fn columns_read(expr: &TypedExpr) -> impl Iterator<Item = TypedExpr> {
    expr.walk().filter(|own| own.as_column().is_some()).cloned()
}

fn only_column(block: &QueryBlock) -> Result<TypedExpr> {
    if block.width > 1 {
        return Err(Error::new(
            SqlState::Syntax,
            "subquery must return only one column",
        ));
    }
    block.columns().next().ok_or_else(lost)
}
