//! Expressions whose names are resolved and whose types are settled, and their evaluation.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{ScalarFunction, SqlType, SqlValue, cast};
use crate::budget::charge;
use crate::dialect::iotdb::CompareOp;
use crate::error::{Error, Result, SqlState};
use crate::text_pattern::TextPattern;
use crate::value::Clock;

/// Evaluation recurses once for each level. A chain of `AND` or `OR` is one level.
const MAX_DEPTH: usize = 200;

/// Numbers a column within one statement. A row has the column's value at that place.
pub type ColumnId = usize;

#[derive(Clone, Debug, PartialEq)]
pub struct TypedExpr {
    pub kind: ExprKind,
    pub operands: Vec<TypedExpr>,
    pub of: SqlType,
    depth: usize,
}

#[derive(Clone, Debug)]
pub enum ExprKind {
    Constant(SqlValue),
    Column(ColumnId),
    /// A parameter without a value, in a statement that is only described. `$1` is 0.
    Parameter(usize),
    Cast,
    Call(&'static ScalarFunction),
    /// Its two operands have one type.
    Compare(CompareOp),
    And,
    Or,
    Not,
    IsNull,
    /// Each `WHEN` and its `THEN`, and last the `ELSE`.
    Case,
    Coalesce,
    /// `greatest` or `least`: the operand that stands in this relation to the others.
    Extreme(CompareOp),
    In(Arc<BTreeSet<SqlValue>>),
    Matches(Arc<TextPattern>),
    /// The subquery with this number in its plan, which gives one value. The operands are the
    /// columns that it reads from outside.
    Subquery(usize),
    /// As [`ExprKind::Subquery`], for whether it has any row.
    Exists(usize),
}

impl PartialEq for ExprKind {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Constant(SqlValue::Interval(a)), Self::Constant(SqlValue::Interval(b))) => {
                a == b
            }
            (Self::Constant(a), Self::Constant(b)) => a == b,
            (Self::Column(a), Self::Column(b))
            | (Self::Parameter(a), Self::Parameter(b))
            | (Self::Subquery(a), Self::Subquery(b))
            | (Self::Exists(a), Self::Exists(b)) => a == b,
            (Self::Call(a), Self::Call(b)) => std::ptr::eq(*a, *b),
            (Self::Compare(a), Self::Compare(b)) | (Self::Extreme(a), Self::Extreme(b)) => a == b,
            (Self::In(a), Self::In(b)) => a == b,
            (Self::Matches(a), Self::Matches(b)) => a.source() == b.source(),
            _ => std::mem::discriminant(self) == std::mem::discriminant(other),
        }
    }
}

impl TypedExpr {
    pub fn leaf(kind: ExprKind, of: SqlType) -> Self {
        Self {
            kind,
            operands: Vec::new(),
            of,
            depth: 1,
        }
    }

    pub fn constant(value: impl Into<SqlValue>, of: SqlType) -> Self {
        Self::leaf(ExprKind::Constant(value.into()), of)
    }

    pub fn null(of: SqlType) -> Self {
        Self::constant(SqlValue::Null, of)
    }

    pub fn column(id: ColumnId, of: SqlType) -> Self {
        Self::leaf(ExprKind::Column(id), of)
    }

    pub fn new(kind: ExprKind, operands: Vec<Self>, of: SqlType) -> Result<Self> {
        charge(size_of::<Self>() * operands.capacity())?;
        let depth = 1 + operands.iter().map(|own| own.depth).max().unwrap_or(0);
        if depth > MAX_DEPTH {
            let message = format!("an expression is too deep: the limit is {MAX_DEPTH} levels");
            return Err(Error::new(SqlState::LimitExceeded, message));
        }
        Ok(Self {
            kind,
            operands,
            of,
            depth,
        })
    }

    /// A clone, whose memory is charged.
    pub fn copy(&self) -> Result<Self> {
        charge(size_of::<Self>() * self.walk().count()).map(|()| self.clone())
    }

    pub fn as_constant(&self) -> Option<&SqlValue> {
        match &self.kind {
            ExprKind::Constant(value) => Some(value),
            _ => None,
        }
    }

    pub fn as_column(&self) -> Option<ColumnId> {
        match self.kind {
            ExprKind::Column(id) => Some(id),
            _ => None,
        }
    }

    /// The name and the arguments of a call.
    pub fn as_call(&self) -> Option<(&'static str, &[Self])> {
        match self.kind {
            ExprKind::Call(function) => Some((function.name, &self.operands)),
            _ => None,
        }
    }

    /// This without the casts that only widen a number, and so lose nothing of a sum.
    pub fn unwidened(&self) -> &Self {
        match (&self.kind, self.operands.as_slice()) {
            (ExprKind::Cast, [inner]) => match (inner.of, self.of) {
                (SqlType::Int4, SqlType::Int8 | SqlType::Numeric | SqlType::Float8)
                | (SqlType::Int8, SqlType::Numeric)
                | (SqlType::Float4, SqlType::Float8) => inner.unwidened(),
                _ => self,
            },
            _ => self,
        }
    }

    /// This expression and all inside it.
    pub fn walk(&self) -> impl Iterator<Item = &Self> {
        let mut pending = vec![self];
        std::iter::from_fn(move || {
            let next = pending.pop()?;
            pending.extend(next.operands.iter().rev());
            Some(next)
        })
    }

    pub fn columns(&self) -> impl Iterator<Item = ColumnId> {
        self.walk().filter_map(Self::as_column)
    }

    /// Whether it reads a column or has a subquery.
    pub fn varies(&self) -> bool {
        use ExprKind::*;
        (self.walk()).any(|own| matches!(own.kind, Column(_) | Subquery(_) | Exists(_)))
    }

    /// Replaces the outermost parts for which `replacement` gives something.
    pub fn replace(
        &mut self,
        replacement: &mut impl FnMut(&Self) -> Result<Option<Self>>,
    ) -> Result<()> {
        match replacement(self)? {
            Some(other) => *self = other,
            None => (self.operands.iter_mut()).try_for_each(|own| own.replace(replacement))?,
        }
        Ok(())
    }

    /// A copy in which the outermost parts for which `replacement` gives something are replaced,
    /// and whatever has become constant is folded.
    #[cfg(feature = "analytics")]
    pub fn rebuilt(
        &self,
        replacement: &mut impl FnMut(&Self) -> Result<Option<Self>>,
        clock: &Clock,
    ) -> Result<Self> {
        if let Some(other) = replacement(self)? {
            return Ok(other);
        }
        let operands = self
            .operands
            .iter()
            .map(|own| own.rebuilt(replacement, clock));
        let expr = Self::new(self.kind.clone(), operands.collect::<Result<_>>()?, self.of)?;
        let is_constant = !expr.operands.is_empty()
            && expr.operands.iter().all(|own| own.as_constant().is_some());
        // What fails may stand in a branch that is never taken.
        let value = is_constant
            .then(|| expr.evaluate(&[], clock).ok())
            .flatten();
        Ok(value.map_or(expr, |value| Self::constant(value, self.of)))
    }

    /// The conditions that all have to hold for this one to.
    pub fn conjuncts(self) -> Vec<Self> {
        match self.kind {
            ExprKind::And => self
                .operands
                .into_iter()
                .flat_map(Self::conjuncts)
                .collect(),
            ExprKind::Constant(SqlValue::Bool(true)) => Vec::new(),
            _ => vec![self],
        }
    }

    pub fn evaluate(&self, row: &[SqlValue], clock: &Clock) -> Result<SqlValue> {
        let value = |expr: &Self| expr.evaluate(row, clock);
        let strict = |operand: &Self, apply: &dyn Fn(&SqlValue) -> Result<SqlValue>| {
            value(operand).and_then(|own| if own.is_null() { Ok(own) } else { apply(&own) })
        };
        match (&self.kind, self.operands.as_slice()) {
            (ExprKind::Constant(value), _) => Ok(value.clone()),
            (ExprKind::Column(id), _) => Ok(row.get(*id).cloned().unwrap_or_default()),
            (ExprKind::Cast, [operand]) => {
                strict(operand, &|own| cast::cast(own, operand.of, self.of, clock))
            }
            (ExprKind::Call(function), operands) => {
                function.call(operands.iter().map(value), clock)
            }
            (ExprKind::Compare(op), [left, right]) => strict(left, &|left| {
                strict(right, &|right| Ok(op.holds(left.cmp(right)).into()))
            }),
            (ExprKind::And | ExprKind::Or, operands) => {
                let deciding = self.kind == ExprKind::Or;
                let mut otherwise = SqlValue::Bool(!deciding);
                for operand in operands {
                    match value(operand)? {
                        SqlValue::Bool(own) if own == deciding => return Ok(own.into()),
                        SqlValue::Null => otherwise = SqlValue::Null,
                        _ => {}
                    }
                }
                Ok(otherwise)
            }
            (ExprKind::Not, [operand]) => strict(operand, &|own| Ok((!own.is_true()).into())),
            (ExprKind::IsNull, [operand]) => Ok(value(operand)?.is_null().into()),
            (ExprKind::Case, [branches @ .., otherwise]) => {
                for [when, then] in branches.as_chunks().0 {
                    if value(when)?.is_true() {
                        return value(then);
                    }
                }
                value(otherwise)
            }
            (ExprKind::Coalesce, operands) => (operands.iter().map(value))
                .find(|own| !matches!(own, Ok(SqlValue::Null)))
                .unwrap_or(Ok(SqlValue::Null)),
            (ExprKind::Extreme(op), operands) => {
                operands.iter().try_fold(SqlValue::Null, |best, operand| {
                    let own = value(operand)?;
                    let is_better = best.is_null() || !own.is_null() && op.holds(own.cmp(&best));
                    Ok(if is_better { own } else { best })
                })
            }
            (ExprKind::In(values), [operand]) => strict(operand, &|own| {
                let is_found = values.contains(own);
                let is_known = is_found || !values.last().is_some_and(SqlValue::is_null);
                Ok(is_known.then_some(is_found).into())
            }),
            (ExprKind::Matches(pattern), [operand]) => {
                strict(operand, &|own| Ok(pattern.try_match(own.bytes())?.into()))
            }
            _ => Err(Error::internal("an expression cannot be evaluated here")),
        }
    }
}
