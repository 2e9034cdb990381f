//! Subqueries in expressions. Each becomes one that gives a value, or one that is asked for a row.

use sqlparser::ast::{Query, SelectItem};

use super::{Binder, lost};
use crate::dialect::iotdb::CompareOp;
use crate::error::{Error, Result, SqlState};
use crate::query::scalar::SqlType::{self, Bool};
use crate::query::scalar::{AggregateKind, AggregateSpec, ExprKind, TypedExpr};
use crate::query::tables::plan::{AggregateCall, GroupStep, InnerQuery, QueryBlock};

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

    /// `operand op ANY (query)`. If it holds of no row, it is null when a null was compared.
    pub(super) fn any_row(
        &mut self,
        operand: TypedExpr,
        op: CompareOp,
        query: &'a Query,
    ) -> Result<TypedExpr> {
        let (block, mut outer) = self.subquery(query)?;
        let value = only_column(&block)?;
        let mut matching = self.wrapped(block)?;
        outer.extend(
            operand
                .walk()
                .filter(|own| own.as_column().is_some())
                .cloned(),
        );
        matching.filter = vec![self.compare(operand.copy()?, op, value)?];
        let holds = self.added(matching, ExprKind::Exists, outer, Bool)?;

        let (block, outer) = self.subquery(query)?;
        let is_null = self.is_null(only_column(&block)?)?;
        let mut summary = self.wrapped(block)?;
        let id = self.new_column()?;
        let spec = AggregateSpec::plain(AggregateKind::Max, Bool);
        summary.group = Some(GroupStep {
            keys: Vec::new(),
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
        let is_unknown = self.compare(
            has_null,
            CompareOp::GreaterOrEqual,
            self.node(ExprKind::Not, vec![is_operand_null], Bool)?,
        )?;
        let otherwise = self.case(
            vec![[is_unknown, TypedExpr::null(Bool)]],
            TypedExpr::constant(false, Bool),
        )?;
        self.logic(ExprKind::Or, vec![holds, otherwise])
    }

    /// Gives with the block the columns that it reads from outside.
    fn subquery(&mut self, query: &'a Query) -> Result<(QueryBlock, Vec<TypedExpr>)> {
        let before: Vec<_> = self.scopes.iter().map(|own| own.correlated.len()).collect();
        let (block, _) = self.settled_query(query)?;
        let read = self.scopes.iter().zip(before);
        let read = read.flat_map(|(scope, before)| scope.correlated.iter().skip(before));
        Ok((block, read.cloned().collect()))
    }

    fn added(
        &mut self,
        block: QueryBlock,
        kind: fn(usize) -> ExprKind,
        outer: Vec<TypedExpr>,
        of: SqlType,
    ) -> Result<TypedExpr> {
        let kind = kind(self.subqueries.len());
        let is_test = matches!(kind, ExprKind::Exists(_));
        self.subqueries.push(InnerQuery {
            block,
            is_test,
            is_correlated: !outer.is_empty(),
        });
        TypedExpr::new(kind, outer, of)
    }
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
