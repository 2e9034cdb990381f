//! Expressions. An operand is in parentheses unless nothing beside it could change how it is read.
//!
//! Parentheses cost nothing: the server names columns from its own tree, which has none.

use super::SqlWriter;
use crate::dialect::iotdb::{Call, Case, Expr, SeriesPath};
use crate::error::{Error, Result};
use crate::value::{Literal, TimeBase};

/// The server recurses once for each operand of a chain, so longer chains of `AND` or `OR` are sent
/// in groups.
const LONGEST_CHAIN: usize = 64;

impl SqlWriter<'_> {
    /// `keyword` and the expression, if there is one.
    pub(super) fn clause(&mut self, keyword: &str, expr: Option<&Expr>) -> Result<&mut Self> {
        match expr {
            Some(expr @ Expr::Path(_)) => self.put(keyword).operand(expr),
            Some(expr) => self.put(keyword).expression(expr),
            None => Ok(self),
        }
    }

    /// An expression that a comma or a parenthesis follows.
    pub(super) fn expression(&mut self, expr: &Expr) -> Result<&mut Self> {
        match expr {
            Expr::Literal(literal) => self.literal(literal),
            Expr::Time => Ok(self.put("time")),
            Expr::EndTime => Ok(self.put("__endTime")),
            Expr::Path(SeriesPath::Suffix(nodes)) => Ok(self.nodes(nodes)),
            Expr::Path(SeriesPath::Full(pattern)) => Ok(self.pattern(pattern)),
            Expr::Negate(operand) => self.put("-").enclosed(operand),
            // The word NOT could also be a series or a function.
            Expr::Not(operand) => self.put("!").enclosed(operand),
            Expr::Arithmetic(first, rest) => self.chain(
                first,
                &mut rest.iter().map(|(op, operand)| (op.symbol(), operand)),
            ),
            Expr::Compare(left, op, right) => {
                self.chain(left, &mut [(op.symbol(), &**right)].into_iter())
            }
            Expr::And(operands) => self.logic(" AND ", operands),
            Expr::Or(operands) => self.logic(" OR ", operands),
            Expr::Between {
                operand,
                negated,
                low,
                high,
            } => {
                let between = if *negated { "NOT BETWEEN" } else { "BETWEEN" };
                self.chain(operand, &mut [(between, &**low), ("AND", high)].into_iter())
            }
            Expr::Like { operand, .. }
            | Expr::Regexp { operand, .. }
            | Expr::IsNull { operand, .. }
            | Expr::In { operand, .. } => self.operand(operand)?.ending(expr),
            Expr::Cast(operand, _) => self.put("CAST(").operand(operand)?.ending(expr),
            Expr::Substring { operand, .. } => {
                self.put("SUBSTRING(").operand(operand)?.ending(expr)
            }
            Expr::Case(case) => self.case(case),
            Expr::Call(call) => self.call(call),
        }
    }

    pub(super) fn operand(&mut self, expr: &Expr) -> Result<&mut Self> {
        if self.stands_alone(expr) {
            self.expression(expr)
        } else {
            self.enclosed(expr)
        }
    }

    pub(super) fn enclosed(&mut self, expr: &Expr) -> Result<&mut Self> {
        Ok(self.put("(").expression(expr)?.put(")"))
    }

    fn stands_alone(&self, expr: &Expr) -> bool {
        match expr {
            // `a * -1` would be the pattern `a*` minus 1, and `now() - 1d` not a difference with
            // the series `1d`.
            Expr::Literal(Literal::Time(time)) if self.runs_later && time.base == TimeBase::Now => {
                false
            }
            Expr::Literal(literal) => !self.is_signed(literal),
            Expr::Path(SeriesPath::Suffix(nodes)) => nodes.iter().all(|node| node.name().is_some()),
            Expr::Path(SeriesPath::Full(pattern)) => !pattern.has_wildcard(),
            Expr::Time | Expr::Cast(..) | Expr::Substring { .. } | Expr::Call(_) => true,
            _ => false,
        }
    }

    fn chain(
        &mut self,
        first: &Expr,
        rest: &mut dyn Iterator<Item = (&str, &Expr)>,
    ) -> Result<&mut Self> {
        self.operand(first)?;
        for (symbol, operand) in rest {
            self.put(" ").put(symbol).put(" ").operand(operand)?;
        }
        Ok(self)
    }

    fn logic(&mut self, keyword: &str, operands: &[Expr]) -> Result<&mut Self> {
        for (index, group) in operands
            .chunks(operands.len().div_ceil(LONGEST_CHAIN).max(1))
            .enumerate()
        {
            self.put_if(index > 0, keyword);
            match group {
                [operand] => self.operand(operand)?,
                _ => self.put("(").logic(keyword, group)?.put(")"),
            };
        }
        Ok(self)
    }

    /// Writes what follows the only operand of `expr`.
    fn ending(&mut self, expr: &Expr) -> Result<&mut Self> {
        Ok(match expr {
            Expr::Like {
                negated,
                pattern,
                escape,
                ..
            } => {
                self.put_if(*negated, " NOT")
                    .put(" LIKE ")
                    .text_pattern(pattern)?;
                self.put_if(escape.is_some(), " ESCAPE ")
                    .list(escape, |out, escape| out.string(&escape.to_string()))
            }
            Expr::Regexp {
                negated, pattern, ..
            } => self
                .put_if(*negated, " NOT")
                .put(" REGEXP ")
                .text_pattern(pattern)?,
            Expr::IsNull { negated, .. } => self.put(" IS").put_if(*negated, " NOT").put(" NULL"),
            Expr::In {
                negated, values, ..
            } => self
                .put_if(*negated, " NOT")
                .put(" IN (")
                .try_list(values, Self::literal)?
                .put(")"),
            Expr::Cast(_, data_type) => self.put(" AS ").put(data_type).put(")"),
            Expr::Substring { start, length, .. } => self
                .put(" FROM ")
                .put(start)
                .put_some(" FOR ", *length)
                .put(")"),
            _ => self,
        })
    }

    fn text_pattern(&mut self, pattern: &Literal) -> Result<&mut Self> {
        match pattern {
            Literal::Text(text) | Literal::Untyped(text) => Ok(self.string(text)),
            Literal::Parameter(_) => self.literal(pattern),
            _ => Err(Error::invalid("the pattern of LIKE or REGEXP must be text")),
        }
    }

    fn case(&mut self, case: &Case) -> Result<&mut Self> {
        self.put("CASE");
        if let Some(operand) = &case.operand {
            self.put(" ").operand(operand)?;
        }
        for (when, then) in &case.branches {
            self.put(" WHEN ")
                .operand(when)?
                .put(" THEN ")
                .operand(then)?;
        }
        if let Some(otherwise) = &case.otherwise {
            self.put(" ELSE ").operand(otherwise)?;
        }
        Ok(self.put(" END"))
    }

    fn call(&mut self, call: &Call) -> Result<&mut Self> {
        // The server's grammar has special rules for these functions, which quoting the name would
        // turn off.
        if ["round", "replace", "substring"]
            .iter()
            .any(|name| name.eq_ignore_ascii_case(&call.name))
        {
            self.put(&call.name);
        } else {
            self.identifier(&call.name);
        }
        self.put("(").try_list(&call.arguments, Self::expression)?;
        Ok(self
            .put_if(!call.attributes.is_empty(), ", ")
            .list(&call.attributes, Self::pair)
            .put(")"))
    }
}
