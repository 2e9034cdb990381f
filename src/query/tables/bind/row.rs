//! Comparisons of rows, such as `(mode, time) > ('eco', $1)`. A plain value is a row of one.

use sqlparser::ast::Expr;

use super::Binder;
use crate::dialect::iotdb::CompareOp::{self, *};
use crate::error::{Error, Result, SqlState};
use crate::query::scalar::{ExprKind, TypedExpr};

impl<'a> Binder<'a> {
    pub(super) fn row(&mut self, expr: &'a Expr) -> Result<Vec<TypedExpr>> {
        match expr {
            Expr::Tuple(fields) => self.exprs(fields),
            value => self.exprs([value]),
        }
    }

    pub(super) fn row_in_list(&mut self, row: &[TypedExpr], list: &'a [Expr]) -> Result<TypedExpr> {
        let mut each = Vec::new();
        for other in list {
            let (row, other) = (copied(row)?, self.row(other)?);
            each.push(self.compare_rows(row, Equal, other)?);
        }
        self.logic(ExprKind::Or, each)
    }

    /// In an ordering, the first pair of fields that differ decides.
    pub(super) fn compare_rows(
        &mut self,
        left: Vec<TypedExpr>,
        op: CompareOp,
        right: Vec<TypedExpr>,
    ) -> Result<TypedExpr> {
        let is_alike = left.len() == right.len();
        let mut pairs = left.into_iter().zip(right).rev();
        let Some((left, right)) = pairs.next().filter(|_| is_alike) else {
            let message =
                "the rows or subqueries that are compared have unequal numbers of columns";
            return Err(Error::new(SqlState::Syntax, message));
        };
        let deciding = match op {
            Less | LessOrEqual => Less,
            Greater | GreaterOrEqual => Greater,
            Equal | NotEqual => op,
        };
        let last = self.compare(left, op, right)?;
        pairs.try_fold(last, |rest, (left, right)| {
            let own = self.compare(left.copy()?, deciding, right.copy()?)?;
            match op {
                Equal => self.logic(ExprKind::And, vec![own, rest]),
                NotEqual => self.logic(ExprKind::Or, vec![own, rest]),
                _ => {
                    let is_tied = self.compare(left, Equal, right)?;
                    let later = self.logic(ExprKind::And, vec![is_tied, rest])?;
                    self.logic(ExprKind::Or, vec![own, later])
                }
            }
        })
    }
}

pub fn copied(row: &[TypedExpr]) -> Result<Vec<TypedExpr>> {
    row.iter().map(TypedExpr::copy).collect()
}
