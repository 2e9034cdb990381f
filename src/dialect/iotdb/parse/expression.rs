//! Operators, by precedence climbing. Chains are read in a loop and stay flat.

use super::Parser;
use crate::dialect::iotdb::{ArithmeticOp, CompareOp, Expr, cast};
use crate::error::Result;
use crate::value::Literal;

/// How tightly an operator binds, from the loosest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Level {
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
        let mut expr = self.binding(Level::Or)?;
        cast::settle_times(&mut expr).map_err(|error| start.locate(error))?;
        Ok(expr)
    }

    /// An optional `WHERE` that may name `time` and no series.
    pub(super) fn time_condition(&mut self) -> Result<Option<Expr>> {
        self.after("WHERE", |parser| {
            let start = parser.cursor;
            let condition = parser.expression()?;
            if condition.walk().any(|expr| matches!(expr, Expr::Path(_) | Expr::Call(_))) {
                return Err(start.invalid("this condition can compare only time, not series or functions"));
            }
            Ok(condition)
        })
    }

    /// An expression whose operators all bind at least as tightly as `loosest`.
    pub(super) fn binding(&mut self, loosest: Level) -> Result<Expr> {
        let outer = std::mem::replace(&mut self.deepest, self.depth);
        let mut left = self.operand()?;
        let mut previous = Level::Sign;
        while let Some(level) = self.operator().filter(|level| *level >= loosest) {
            // `a = b = c` and `a IS NULL IS NULL` nest without parentheses.
            if level >= previous {
                self.reach(self.deepest + 1)?;
            }
            previous = level;
            left = match level {
                Level::Or | Level::And => self.logic(left, level),
                Level::Sum | Level::Product => self.arithmetic(left, level),
                Level::Compare => self.comparison(left),
                Level::Not | Level::Test | Level::Sign => self.test(left),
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

    fn arithmetic_op(&self) -> Option<(ArithmeticOp, Level)> {
        Some(match self.token.text {
            "+" => (ArithmeticOp::Add, Level::Sum),
            "-" => (ArithmeticOp::Subtract, Level::Sum),
            "*" => (ArithmeticOp::Multiply, Level::Product),
            "/" => (ArithmeticOp::Divide, Level::Product),
            "%" => (ArithmeticOp::Modulo, Level::Product),
            _ => return None,
        })
    }

    /// The level of the operator that is next, if one is.
    fn operator(&self) -> Option<Level> {
        if self.token.is_any(OR) {
            Some(Level::Or)
        } else if self.token.is_any(AND) {
            Some(Level::And)
        } else if self.compare_op().is_some() {
            Some(Level::Compare)
        } else if self.token.is_any(&["NOT", "!", "LIKE", "REGEXP", "BETWEEN", "IS", "IN", "CONTAINS"]) {
            Some(Level::Test)
        } else {
            self.arithmetic_op().map(|(_, level)| level)
        }
    }

    fn logic(&mut self, first: Expr, level: Level) -> Result<Expr> {
        let (spellings, tighter) = if level == Level::Or { (OR, Level::And) } else { (AND, Level::Not) };
        let mut operands = vec![first];
        while self.eat_any(spellings) {
            operands.push(self.binding(tighter)?);
        }
        Ok(if level == Level::Or { Expr::Or(operands) } else { Expr::And(operands) })
    }

    fn arithmetic(&mut self, first: Expr, level: Level) -> Result<Expr> {
        let mut rest = Vec::new();
        while let Some((op, _)) = self.arithmetic_op().filter(|(_, own)| *own == level) {
            self.take();
            rest.push((op, if level == Level::Sum { self.binding(Level::Product) } else { self.operand() }?));
        }
        Ok(Expr::Arithmetic(Box::new(first), rest))
    }

    fn comparison(&mut self, left: Expr) -> Result<Expr> {
        let op = self.compare_op().ok_or_else(|| self.expected("a comparison"))?;
        self.take();
        Ok(Expr::Compare(Box::new(left), op, Box::new(self.binding(Level::Sum)?)))
    }

    fn test(&mut self, operand: Expr) -> Result<Expr> {
        let operand = Box::new(operand);
        let is = self.eat("IS");
        let negated = self.eat_any(&["NOT", "!"]);
        if is {
            self.expect("NULL").map(|()| Expr::IsNull { operand, negated })
        } else if self.eat("BETWEEN") {
            self.between(operand, negated)
        } else {
            self.test_by_constants(operand, negated)
        }
    }

    fn between(&mut self, operand: Box<Expr>, negated: bool) -> Result<Expr> {
        let low = Box::new(self.binding(Level::Sum)?);
        self.expect_phrase("AND|&&|&")?;
        Ok(Expr::Between { operand, negated, low, high: Box::new(self.binding(Level::Sum)?) })
    }

    fn test_by_constants(&mut self, operand: Box<Expr>, negated: bool) -> Result<Expr> {
        if self.eat_any(&["IN", "CONTAINS"]) {
            Ok(Expr::In { operand, negated, values: self.enclosed(Self::value)? })
        } else if self.eat("REGEXP") {
            Ok(Expr::Regexp { operand, negated, pattern: self.text_pattern()? })
        } else if self.eat("LIKE") {
            let pattern = self.text_pattern()?;
            Ok(Expr::Like { operand, negated, pattern, escape: self.after("ESCAPE", Self::escape)? })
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
        self.string()?.parse().map_err(|_| start.invalid("ESCAPE takes one character"))
    }
}
