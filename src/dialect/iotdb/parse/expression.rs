//! Operators, by precedence climbing. Chains are read in a loop and stay flat.

use super::Parser;
use crate::dialect::iotdb::{ArithmeticOp, CompareOp, Expr, cast};
use crate::error::Result;
use crate::value::Literal;

/// How tightly an operator binds, from the loosest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Precedence {
    Or,
    And,
    Not,
    /// `LIKE`, `REGEXP`, `BETWEEN`, `IS NULL`, `IN`
    Test,
    Compare,
    Sum,
    Product,
    Sign,
}

const OR: &[&str] = &["OR", "||", "|"];
const AND: &[&str] = &["AND", "&&", "&"];

impl Parser<'_> {
    /// A whole expression of a clause.
    pub(super) fn expression(&mut self) -> Result<Expr> {
        let start = self.cursor;
        let mut expr = self.binding(Precedence::Or)?;
        cast::read_as_times(&mut expr).map_err(|error| start.locate(error))?;
        Ok(expr)
    }

    /// An optional `WHERE` that may name `time` and no series.
    pub(super) fn time_condition(&mut self) -> Result<Option<Expr>> {
        self.after("WHERE", |parser| {
            let start = parser.cursor;
            let condition = parser.expression()?;
            if condition
                .walk()
                .any(|expr| matches!(expr, Expr::Path(_) | Expr::Call(_)))
            {
                return Err(
                    start.invalid("this condition can compare only time, not series or functions")
                );
            }
            Ok(condition)
        })
    }

    /// An expression whose operators all bind at least as tightly as `loosest`.
    pub(super) fn binding(&mut self, loosest: Precedence) -> Result<Expr> {
        let outer = std::mem::replace(&mut self.deepest, self.depth);
        let mut left = self.operand()?;
        let mut previous = Precedence::Sign;
        while let Some(level) = self.operator().filter(|level| *level >= loosest) {
            // `a = b = c` and `a IS NULL IS NULL` nest without parentheses.
            if level >= previous {
                self.note_depth(self.deepest + 1)?;
            }
            previous = level;
            left = match level {
                Precedence::Or | Precedence::And => self.logic(left, level),
                Precedence::Sum | Precedence::Product => self.arithmetic(left, level),
                Precedence::Compare => self.comparison(left),
                Precedence::Not | Precedence::Test | Precedence::Sign => self.test(left),
            }?;
        }
        self.deepest = self.deepest.max(outer);
        Ok(left)
    }

    pub(super) fn compare_op(&self) -> Option<CompareOp> {
        Some(match self.token.text {
            "=" | "==" => CompareOp::Equal,
            "!=" | "<>" => CompareOp::NotEqual,
            "<" => CompareOp::Less,
            "<=" => CompareOp::LessOrEqual,
            ">" => CompareOp::Greater,
            ">=" => CompareOp::GreaterOrEqual,
            _ => return None,
        })
    }

    fn arithmetic_op(&self) -> Option<(ArithmeticOp, Precedence)> {
        Some(match self.token.text {
            "+" => (ArithmeticOp::Add, Precedence::Sum),
            "-" => (ArithmeticOp::Subtract, Precedence::Sum),
            "*" => (ArithmeticOp::Multiply, Precedence::Product),
            "/" => (ArithmeticOp::Divide, Precedence::Product),
            "%" => (ArithmeticOp::Modulo, Precedence::Product),
            _ => return None,
        })
    }

    /// The level of the operator that is next, if one is.
    fn operator(&self) -> Option<Precedence> {
        if self.token.is_any(OR) {
            Some(Precedence::Or)
        } else if self.token.is_any(AND) {
            Some(Precedence::And)
        } else if self.compare_op().is_some() {
            Some(Precedence::Compare)
        } else if self.token.is_any(&[
            "NOT", "!", "LIKE", "REGEXP", "BETWEEN", "IS", "IN", "CONTAINS",
        ]) {
            Some(Precedence::Test)
        } else {
            self.arithmetic_op().map(|(_, level)| level)
        }
    }

    fn logic(&mut self, first: Expr, level: Precedence) -> Result<Expr> {
        let (spellings, tighter) = if level == Precedence::Or {
            (OR, Precedence::And)
        } else {
            (AND, Precedence::Not)
        };
        let mut operands = vec![first];
        while self.eat_any(spellings) {
            operands.push(self.binding(tighter)?);
        }
        Ok(if level == Precedence::Or {
            Expr::Or(operands)
        } else {
            Expr::And(operands)
        })
    }

    fn arithmetic(&mut self, first: Expr, level: Precedence) -> Result<Expr> {
        let mut rest = Vec::new();
        while let Some((op, _)) = self.arithmetic_op().filter(|(_, own)| *own == level) {
            self.take();
            rest.push((
                op,
                if level == Precedence::Sum {
                    self.binding(Precedence::Product)
                } else {
                    self.operand()
                }?,
            ));
        }
        Ok(Expr::Arithmetic(Box::new(first), rest))
    }

    fn comparison(&mut self, left: Expr) -> Result<Expr> {
        let op = self
            .compare_op()
            .ok_or_else(|| self.expected("a comparison"))?;
        self.take();
        Ok(Expr::Compare(
            Box::new(left),
            op,
            Box::new(self.binding(Precedence::Sum)?),
        ))
    }

    /// Reads `IS NULL`, `BETWEEN`, `IN`, `LIKE` or `REGEXP` after `operand`.
    fn test(&mut self, operand: Expr) -> Result<Expr> {
        let operand = Box::new(operand);
        let is = self.eat("IS");
        let negated = self.eat_any(&["NOT", "!"]);
        if is {
            self.expect("NULL")
                .map(|()| Expr::IsNull { operand, negated })
        } else if self.eat("BETWEEN") {
            self.between(operand, negated)
        } else {
            self.test_by_constants(operand, negated)
        }
    }

    fn between(&mut self, operand: Box<Expr>, negated: bool) -> Result<Expr> {
        let low = Box::new(self.binding(Precedence::Sum)?);
        self.expect_phrase("AND|&&|&")?;
        Ok(Expr::Between {
            operand,
            negated,
            low,
            high: Box::new(self.binding(Precedence::Sum)?),
        })
    }

    fn test_by_constants(&mut self, operand: Box<Expr>, negated: bool) -> Result<Expr> {
        if self.eat_any(&["IN", "CONTAINS"]) {
            Ok(Expr::In {
                operand,
                negated,
                values: self.enclosed(Self::value)?,
            })
        } else if self.eat("REGEXP") {
            Ok(Expr::Regexp {
                operand,
                negated,
                pattern: self.text_pattern()?,
            })
        } else if self.eat("LIKE") {
            let pattern = self.text_pattern()?;
            Ok(Expr::Like {
                operand,
                negated,
                pattern,
                escape: self.after("ESCAPE", Self::escape)?,
            })
        } else {
            Err(self.expected("IN, LIKE, REGEXP or BETWEEN"))
        }
    }

    fn text_pattern(&mut self) -> Result<Literal> {
        let start = self.cursor;
        match self.value()? {
            pattern @ (Literal::Text(_) | Literal::Parameter(_)) => Ok(pattern),
            _ => Err(start.expected("a string")),
        }
    }

    fn escape(&mut self) -> Result<char> {
        let start = self.cursor;
        self.string()?
            .parse()
            .map_err(|_| start.invalid("ESCAPE takes one character"))
    }
}
