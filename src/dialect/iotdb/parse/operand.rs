//! What stands between operators: constants, series, calls, `CASE`, and anything with a sign.
//!
//! The functions that recurse are kept small, since each level of nesting holds their frames.

use super::Parser;
use super::expression::Precedence;
use crate::dialect::iotdb::{Call, Case, CompareOp, Expr, SeriesPath};
use crate::dialect::lexer::TokenKind;
use crate::dialect::pattern::PathPosition;
use crate::error::Result;
use crate::path::Pattern;
use crate::value::Literal;

impl Parser<'_> {
    pub(super) fn operand(&mut self) -> Result<Expr> {
        let read = self.operand_reader();
        read(self)
    }

    /// Chooses the function that parses the next operand.
    fn operand_reader(&self) -> fn(&mut Self) -> Result<Expr> {
        let next = self.ahead();
        if self.is("(") {
            return Self::parenthesised;
        }
        if self.is("CASE") && self.is_known_keyword() {
            return |parser| parser.nested(Self::case);
        }
        if self.token.is_any(&["+", "-", "!"]) {
            return if !self.is("!") && self.is_signed_number() {
                Self::leaf
            } else {
                Self::prefixed
            };
        }
        if self.token.kind == TokenKind::Word && !self.is_wildcard_or_dotted() {
            if self.is("NOT") && next.starts_operand() {
                return Self::prefixed;
            }
            if self.is("CASE") && (next.is("WHEN") || next.starts_operand() && !next.sees("*|+|-"))
            {
                return |parser| parser.nested(Self::case);
            }
        }
        let named = matches!(self.token.kind, TokenKind::Word | TokenKind::BackQuoted)
            && !self.token.is_digits();
        if named && next.is("(") && !self.sees("now ( )") {
            |parser| parser.nested(Self::call)
        } else {
            Self::leaf
        }
    }

    fn is_signed_number(&self) -> bool {
        let digits = self.ahead();
        if self.is("+") && super::date_at(digits.rest()).is_some() {
            return false;
        }
        super::number_length(digits.rest().as_bytes()).is_some() && !digits.ahead().star_ends_node()
    }

    /// Whether the next word is only the start of a path, and so neither a keyword nor a constant.
    fn is_wildcard_or_dotted(&self) -> bool {
        let next = self.ahead();
        if self.token.is_digits() {
            return next.star_ends_node();
        }
        let numeric = self.token.text.starts_with(|c: char| c.is_ascii_digit());
        next.is_attached() && (next.is(".") && !numeric || next.star_ends_node())
    }

    fn parenthesised(&mut self) -> Result<Expr> {
        self.take();
        let inner = self.nested(|parser| parser.binding(Precedence::Or))?;
        self.close(inner)
    }

    /// Takes the `)` after `inner`, and any casts of a constant.
    fn close(&mut self, inner: Expr) -> Result<Expr> {
        self.expect(")")?;
        match inner {
            Expr::Literal(literal) => self.casts(literal).map(Expr::Literal),
            other => Ok(other),
        }
    }

    /// `NOT` binds as in SQL, more loosely than a comparison. `!` binds like a sign.
    fn prefixed(&mut self) -> Result<Expr> {
        let prefix = self.take();
        let level = if prefix.is("NOT") {
            Precedence::Test
        } else {
            Precedence::Sign
        };
        // `-(…)` is one level of nesting, not two.
        let operand = if self.is("(") {
            self.binding(level)
        } else {
            self.nested(|parser| parser.binding(level))
        }?;
        Ok(match prefix.text {
            "+" => operand,
            "-" => Expr::Negate(Box::new(operand)),
            _ => Expr::Not(Box::new(operand)),
        })
    }

    fn leaf(&mut self) -> Result<Expr> {
        if self.token.kind != TokenKind::Word || !self.is_wildcard_or_dotted() {
            if let Some(literal) = self.constant()? {
                return Ok(Expr::Literal(literal));
            }
            if self.eat_any(&["TIME", "TIMESTAMP"]) {
                return Ok(Expr::Time);
            }
        }
        let named = matches!(self.token.kind, TokenKind::Word | TokenKind::BackQuoted)
            && !self.sees("FROM root");
        if !named && !self.sees("*|**") {
            return Err(self.expected("an expression"));
        }
        let full = self.is_root() && self.ahead().is(".");
        if full {
            self.cursor = self.ahead().ahead();
        }
        let nodes = self.cursor.nodes(PathPosition::Expression, self.limits)?;
        Ok(Expr::Path(if full {
            SeriesPath::Full(Pattern::new(nodes)?)
        } else {
            SeriesPath::Suffix(nodes)
        }))
    }

    fn case(&mut self) -> Result<Expr> {
        self.take();
        let mut case = Box::new(Case {
            operand: None,
            branches: Vec::new(),
            otherwise: None,
        });
        if !self.is("WHEN") {
            case.operand = Some(self.binding(Precedence::Or)?);
        }
        while case.branches.is_empty() || self.is("WHEN") {
            case.branches
                .push((self.case_part("WHEN")?, self.case_part("THEN")?));
        }
        if self.is("ELSE") {
            case.otherwise = Some(self.case_part("ELSE")?);
        }
        self.expect("END").map(|()| Expr::Case(case))
    }

    fn case_part(&mut self, keyword: &str) -> Result<Expr> {
        self.expect(keyword)?;
        self.binding(Precedence::Or)
    }

    fn call(&mut self) -> Result<Expr> {
        let name = self.identifier()?;
        self.take();
        let mut arguments = Vec::new();
        while arguments.is_empty() || self.eat(",") {
            arguments.push(self.binding(Precedence::Or)?);
        }
        self.end_call(name, arguments)
    }

    fn end_call(&mut self, name: String, mut arguments: Vec<Expr>) -> Result<Expr> {
        let single = arguments.len() == 1;
        if name.eq_ignore_ascii_case("CAST")
            && let Some(operand) = arguments.pop_if(|_| single && self.eat("AS"))
        {
            let cast = match operand {
                Expr::Literal(literal) => Expr::Literal(self.cast(literal)?),
                operand => Expr::Cast(Box::new(operand), self.data_type()?),
            };
            return self.close(cast);
        }
        if name.eq_ignore_ascii_case("SUBSTRING")
            && let Some(operand) = arguments.pop_if(|_| single && self.eat("FROM"))
        {
            let start = self.signed_integer()?;
            let length = self.after("FOR", Self::signed_integer)?;
            return self.close(Expr::Substring {
                operand: Box::new(operand),
                start,
                length,
            });
        }
        let attributes = arguments.iter().filter_map(attribute).collect();
        arguments.retain(|argument| attribute(argument).is_none());
        if arguments.is_empty() {
            return Err(self.invalid(format!(
                "the function {name} has attributes but no argument"
            )));
        }
        self.close(Expr::Call(Box::new(Call {
            name,
            arguments,
            attributes,
        })))
    }
}

/// The key and value, if `argument` is `'key'='value'`.
fn attribute(argument: &Expr) -> Option<(String, String)> {
    let Expr::Compare(key, CompareOp::Equal, value) = argument else {
        return None;
    };
    match (&**key, &**value) {
        (Expr::Literal(Literal::Text(key)), Expr::Literal(Literal::Text(value))) => {
            Some((key.to_string(), value.to_string()))
        }
        _ => None,
    }
}
