//! The names of result columns, written as IoTDB writes them.

use std::fmt;
use std::fmt::Write;

use super::expand::Operand;
use crate::dialect::iotdb::{Case, Expr};
use crate::value::Literal;

/// The column name for `expr`, with `operands` in place of its paths. They are written as full
/// paths, or as measurement names if `by_device`.
pub fn label(expr: &Expr, operands: &[Option<&Operand>], by_device: bool) -> String {
    let mut label = Label {
        text: String::new(),
        operands: operands.iter(),
        by_device,
    };
    // Writing to a string cannot fail.
    let _ = label.expr(expr);
    label.text
}

struct Label<'a> {
    text: String,
    operands: std::slice::Iter<'a, Option<&'a Operand>>,
    by_device: bool,
}

/// How tightly a leaf or a call binds.
const ATOM: u8 = 8;

impl Label<'_> {
    fn expr(&mut self, expr: &Expr) -> fmt::Result {
        let level = precedence(expr);
        match expr {
            Expr::Literal(literal) => self.literal(literal),
            Expr::Time => self.text.write_str("Time"),
            Expr::Path(_) => self.path(),
            Expr::Negate(operand) => self.after("-", operand, ATOM),
            Expr::Not(operand) => self.after("!", operand, ATOM),
            Expr::Arithmetic(first, rest) => {
                self.after("", first, level)?;
                rest.iter()
                    .try_for_each(|(op, operand)| self.infix(op.symbol(), operand, level))
            }
            Expr::Compare(left, op, right) => {
                self.after("", left, level)?;
                self.infix(op.symbol(), right, level)
            }
            Expr::And(operands) => self.list(operands, " & ", level),
            Expr::Or(operands) => self.list(operands, " | ", level),
            Expr::Case(case) => self.case(case),
            Expr::Call(call) => {
                self.text.extend([&call.name, "("]);
                self.list(&call.arguments, ", ", 0)?;
                self.text.write_char(')')
            }
            _ => self.predicate(expr),
        }
    }

    fn predicate(&mut self, expr: &Expr) -> fmt::Result {
        let not = |negated: &bool| if *negated { " NOT" } else { "" };
        match expr {
            Expr::Like {
                operand,
                negated,
                pattern,
                ..
            }
            | Expr::Regexp {
                operand,
                negated,
                pattern,
            } => {
                let keyword = if matches!(expr, Expr::Like { .. }) {
                    "LIKE"
                } else {
                    "REGEXP"
                };
                self.expr(operand)?;
                write!(self.text, "{} {keyword} '{pattern}'", not(negated))
            }
            Expr::Between {
                operand,
                negated,
                low,
                high,
            } => {
                self.expr(operand)?;
                self.text.push_str(not(negated));
                self.infix("BETWEEN", low, 0)?;
                self.infix("AND", high, 0)
            }
            Expr::IsNull { operand, negated } => {
                self.expr(operand)?;
                write!(self.text, " IS{} NULL", not(negated))
            }
            Expr::In {
                operand,
                negated,
                values,
            } => {
                self.after("", operand, ATOM)?;
                let values: Vec<String> = values.iter().map(Literal::to_string).collect();
                write!(self.text, "{} IN ({})", not(negated), values.join(","))
            }
            _ => Ok(()),
        }
    }

    fn case(&mut self, case: &Case) -> fmt::Result {
        self.text.push_str("CASE");
        case.operand
            .iter()
            .try_for_each(|operand| self.after(" ", operand, 0))?;
        for (when, then) in &case.branches {
            self.infix("WHEN", when, 0)?;
            self.infix("THEN", then, 0)?;
        }
        case.otherwise
            .iter()
            .try_for_each(|otherwise| self.infix("ELSE", otherwise, 0))?;
        self.text.write_str(" END")
    }

    fn path(&mut self) -> fmt::Result {
        match self.operands.next().copied().flatten() {
            Some(operand) if self.by_device => self.text.write_str(operand.name.as_str()),
            Some(operand) => write!(self.text, "{}.{}", operand.device, operand.name),
            None => self.text.write_str("null"),
        }
    }

    fn literal(&mut self, literal: &Literal) -> fmt::Result {
        match literal {
            Literal::Text(text) => write!(self.text, "\"{text}\""),
            other => write!(self.text, "{other}"),
        }
    }

    fn list(&mut self, operands: &[Expr], separator: &str, level: u8) -> fmt::Result {
        let separators = [""].into_iter().chain(std::iter::repeat(separator));
        separators
            .zip(operands)
            .try_for_each(|(separator, operand)| self.after(separator, operand, level))
    }

    fn infix(&mut self, operator: &str, operand: &Expr, level: u8) -> fmt::Result {
        self.text.extend([" ", operator]);
        self.after(" ", operand, level)
    }

    /// Writes `before`, then `operand`, in parentheses if it binds less tightly than `level`.
    fn after(&mut self, before: &str, operand: &Expr, level: u8) -> fmt::Result {
        let (open, close) = if precedence(operand) < level {
            ("(", ")")
        } else {
            ("", "")
        };
        self.text.extend([before, open]);
        self.expr(operand)?;
        self.text.write_str(close)
    }
}

fn precedence(expr: &Expr) -> u8 {
    match expr {
        Expr::Or(_) => 1,
        Expr::And(_) => 2,
        Expr::Like { .. }
        | Expr::Regexp { .. }
        | Expr::Between { .. }
        | Expr::IsNull { .. }
        | Expr::In { .. } => 3,
        Expr::Compare(..) => 4,
        Expr::Arithmetic(_, rest) if rest.first().is_some_and(|(op, _)| op.is_additive()) => 5,
        Expr::Arithmetic(..) => 6,
        Expr::Negate(_) | Expr::Not(_) | Expr::Case(_) => 7,
        Expr::Literal(_)
        | Expr::Time
        | Expr::EndTime
        | Expr::Path(_)
        | Expr::Cast(..)
        | Expr::Substring { .. }
        | Expr::Call(_) => ATOM,
    }
}
