//! Puts expressions, aggregates and window calls in DataFusion's terms.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Column, DFSchemaRef, ScalarValue};
use datafusion::functions_window::all_default_window_functions;
use datafusion::logical_expr::{
    self as df, AggregateUDF, Expr, ScalarUDF, SortExpr, WindowFrame, WindowFrameBound,
    WindowFrameUnits, WindowFunctionDefinition,
};
use sqlparser::ast;

use super::arrays::{needs_key, scalar_of};
use super::functions::{AggregateFunction, ExprFunction, FunctionHead};
use super::leaf::column_name;
use super::lower::Lowering;
use crate::dialect::iotdb::CompareOp;
use crate::error::{Error, Result};
use crate::query::scalar::{
    AggregateSpec, ColumnId, ExprKind, SortOrder, SqlType, SqlValue, TypedExpr, unsupported,
};
use crate::query::tables::plan::{AggregateCall, FrameEdge, WindowCall, WindowFunction};

/// DataFusion recurses along a chain of `AND`. The conditions after these become one.
const MAX_CONJUNCTS: usize = 32;

impl Lowering {
    /// `input` has the columns of the rows that `expr` is worked out for.
    pub fn expr(&mut self, expr: &TypedExpr, input: &DFSchemaRef) -> Result<Expr> {
        self.lowered(&self.resolved(expr)?, false, input)
    }

    /// What DataFusion has to compare in place of `expr`.
    pub fn key(&mut self, expr: &TypedExpr, input: &DFSchemaRef) -> Result<Expr> {
        self.lowered(&self.resolved(expr)?, needs_key(expr.of), input)
    }

    pub fn sort_key(
        &mut self,
        key: &TypedExpr,
        order: SortOrder,
        input: &DFSchemaRef,
    ) -> Result<SortExpr> {
        Ok(self
            .key(key, input)?
            .sort(!order.descending, order.nulls_first))
    }

    /// An equation of columns stays one, so that DataFusion can join by it.
    pub fn condition(
        &mut self,
        conjuncts: &[TypedExpr],
        input: &DFSchemaRef,
    ) -> Result<Option<Expr>> {
        let (first, rest) = conjuncts.split_at(conjuncts.len().min(MAX_CONJUNCTS));
        let rest =
            (!rest.is_empty()).then(|| TypedExpr::new(ExprKind::And, rest.to_vec(), SqlType::Bool));
        let mut all = Vec::new();
        for condition in first.iter().chain(&rest.transpose()?) {
            let varies = |own: &TypedExpr| own.columns().next().is_some();
            all.push(match (&condition.kind, condition.operands.as_slice()) {
                (ExprKind::Compare(CompareOp::Equal), [left, right])
                    if varies(left) && varies(right) =>
                {
                    self.key(left, input)?.eq(self.key(right, input)?)
                }
                _ => self.expr(condition, input)?,
            });
        }
        Ok(all.into_iter().reduce(Expr::and))
    }

    pub fn aggregate(&mut self, call: &AggregateCall, input: &DFSchemaRef) -> Result<Expr> {
        let function = self.aggregate_function(&call.spec, &call.inputs);
        Ok(function.call(self.exprs(&call.inputs, input)?))
    }

    pub fn window(&mut self, call: &WindowCall, input: &DFSchemaRef) -> Result<Expr> {
        let function = match &call.function {
            WindowFunction::Aggregate(spec) => WindowFunctionDefinition::from(Arc::new(
                self.aggregate_function(spec, &call.inputs),
            )),
            WindowFunction::Named(name) => {
                let found = all_default_window_functions()
                    .into_iter()
                    .find(|own| own.name() == *name);
                found.ok_or_else(|| unsupported(name))?.into()
            }
        };
        let mut window = df::expr::WindowFunction::new(function, self.exprs(&call.inputs, input)?);
        // A constant neither parts nor orders the rows.
        for key in call
            .partition
            .iter()
            .filter(|own| own.as_constant().is_none())
        {
            window.params.partition_by.push(self.key(key, input)?);
        }
        for (key, order) in call
            .order
            .iter()
            .filter(|(own, _)| own.as_constant().is_none())
        {
            window
                .params
                .order_by
                .push(self.sort_key(key, *order, input)?);
        }
        window.params.window_frame = frame(call, !window.params.order_by.is_empty())?;
        Ok(window.into())
    }

    fn exprs(&mut self, exprs: &[TypedExpr], input: &DFSchemaRef) -> Result<Vec<Expr>> {
        exprs.iter().map(|own| self.expr(own, input)).collect()
    }

    fn aggregate_function(&mut self, spec: &AggregateSpec, inputs: &[TypedExpr]) -> AggregateUDF {
        let head = FunctionHead::new(
            self.next_number(),
            inputs.iter().map(|own| own.of).collect(),
        );
        AggregateFunction {
            head,
            spec: spec.clone(),
        }
        .into()
    }

    fn lowered(&mut self, expr: &TypedExpr, is_key: bool, input: &DFSchemaRef) -> Result<Expr> {
        match &expr.kind {
            ExprKind::Constant(value) => return Ok(df::lit(scalar_of(value, expr.of, is_key)?)),
            ExprKind::Column(id) if !is_key => return self.column(*id, input),
            ExprKind::Subquery(number) | ExprKind::Exists(number) if !is_key => {
                return self.subquery(*number, expr, input);
            }
            _ => {}
        }
        let mut leaves = Vec::<TypedExpr>::new();
        let mut body = expr.clone();
        body.replace(&mut |part| {
            if !matches!(
                part.kind,
                ExprKind::Column(_) | ExprKind::Subquery(_) | ExprKind::Exists(_)
            ) {
                return Ok(None);
            }
            let place = leaves
                .iter()
                .position(|own| own == part)
                .unwrap_or(leaves.len());
            leaves.extend((place == leaves.len()).then(|| part.clone()));
            Ok(Some(TypedExpr::column(place, part.of)))
        })?;
        let function = ExprFunction {
            head: FunctionHead::new(
                self.next_number(),
                leaves.iter().map(|own| own.of).collect(),
            ),
            body,
            is_key,
            clock: self.setting.clock.clone(),
            memory: crate::budget::Reservation::strict().into(),
        };
        let arguments = leaves.iter().map(|own| self.lowered(own, false, input));
        Ok(ScalarUDF::from(function).call(arguments.collect::<Result<_>>()?))
    }

    fn column(&self, id: ColumnId, input: &DFSchemaRef) -> Result<Expr> {
        let name = column_name(id);
        if let Some(own) = input.iter().find(|(_, field)| *field.name() == name) {
            let column = Expr::Column(own.into());
            // DataFusion's ranks have no sign.
            return Ok(if *own.1.data_type() == DataType::UInt64 {
                df::cast(column, DataType::Int64)
            } else {
                column
            });
        }
        let outer = self
            .outer
            .iter()
            .flat_map(|own| own.iter())
            .find(|(_, field)| *field.name() == name);
        let (table, field) = outer
            .ok_or_else(|| unsupported("a subquery in ON that reads both sides of its join"))?;
        Ok(Expr::OuterReferenceColumn(
            field.clone(),
            Column::from((table, field)),
        ))
    }

    fn subquery(&mut self, number: usize, expr: &TypedExpr, input: &DFSchemaRef) -> Result<Expr> {
        let query = self.subqueries.get(number).cloned();
        let query = query.ok_or_else(|| Error::internal("a subquery is missing"))?;
        let outer = self.outer.replace(input.clone());
        let plan = self.query(&query.block);
        self.outer = outer;
        Ok(match expr.kind {
            ExprKind::Exists(_) => df::exists(plan?.into()),
            _ => df::scalar_subquery(plan?.into()),
        })
    }
}

/// Without an offset, `RANGE` means what `GROUPS` does, and DataFusion has that for every type.
fn frame(call: &WindowCall, is_ordered: bool) -> Result<WindowFrame> {
    let has_offset = |edge: &FrameEdge| matches!(edge, FrameEdge::Preceding(own) | FrameEdge::Following(own) if !own.is_null());
    let (start, end) = (&call.frame.start, &call.frame.end);
    let units = match (
        call.frame.units,
        has_offset(start) || has_offset(end),
        is_ordered,
    ) {
        (ast::WindowFrameUnits::Rows, ..) => WindowFrameUnits::Rows,
        (ast::WindowFrameUnits::Range, true, true) => WindowFrameUnits::Range,
        (_, _, true) => WindowFrameUnits::Groups,
        // All rows are peers.
        (_, false, false) => return Ok(WindowFrame::new(None)),
        (_, true, false) => return Err(unsupported("a frame with an offset and no order")),
    };
    let offset = |value: &SqlValue| match (units, call.order.first()) {
        (WindowFrameUnits::Range, Some((key, _))) => scalar_of(value, key.of, true),
        _ => Ok(ScalarValue::UInt64(
            (!value.is_null()).then(|| value.int().unsigned_abs()),
        )),
    };
    let bound = |edge: &FrameEdge| match edge {
        FrameEdge::Preceding(value) => offset(value).map(WindowFrameBound::Preceding),
        FrameEdge::CurrentRow => Ok(WindowFrameBound::CurrentRow),
        FrameEdge::Following(value) => offset(value).map(WindowFrameBound::Following),
    };
    Ok(WindowFrame::new_bounds(units, bound(start)?, bound(end)?))
}
