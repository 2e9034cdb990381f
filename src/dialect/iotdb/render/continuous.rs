//! What the `SELECT` of a continuous query may contain.
//!
//! IoTDB does not keep the text that it is sent. It prints its own syntax tree, without escapes and
//! with few quotes or parentheses, and runs the printed text later under the gateway's account.
//! Anything that would then parse differently could reach series that were never checked, and is
//! refused.

use super::SqlWriter;
use crate::dialect::iotdb::{ArithmeticOp, Call, Expr, Fill, Select, SeriesPath};
use crate::error::{Error, Result};
use crate::path::{Name, Node};
use crate::value::Literal;

/// Words that would be operators, or change the kind of query, once they have lost their back
/// quotes.
const KEYWORDS: &[&str] = &[
    "and",
    "between",
    "case",
    "contains",
    "else",
    "end",
    "false",
    "in",
    "is",
    "last",
    "like",
    "nan",
    "not",
    "null",
    "or",
    "regexp",
    "then",
    "time",
    "timestamp",
    "true",
    "when",
];

impl SqlWriter<'_> {
    /// Fails with 22023 unless `select`, as the server prints it, reads the same series.
    pub(super) fn check_storable(&self, select: &Select) -> Result<()> {
        if let Some(Fill::Constant(constant)) = &select.fill {
            self.check_unquoted(constant, "text in FILL")?;
        }
        // A star at either end of a path joins the operator or keyword beside it.
        let operators = select
            .expressions()
            .flat_map(Expr::walk)
            .filter(|expr| !matches!(expr, Expr::Call(_)));
        let mut exposed = operators
            .flat_map(Expr::operands)
            .chain(select.expressions().skip(select.items.len()));
        refuse_if(
            exposed.any(has_open_end),
            "a wildcard other than as a column or as a function's argument",
        )?;
        select
            .expressions()
            .flat_map(Expr::walk)
            .try_for_each(|expr| match expr {
                Expr::Literal(literal)
                | Expr::Like {
                    pattern: literal, ..
                }
                | Expr::Regexp {
                    pattern: literal, ..
                } => {
                    refuse_if(matches!(literal, Literal::Bytes(_)), "a binary value")?;
                    refuse_if(
                        matches!(
                            expr,
                            Expr::Like {
                                escape: Some(_),
                                ..
                            }
                        ),
                        "ESCAPE",
                    )?;
                    check_text(&literal.to_string())
                }
                Expr::In { values, .. } => values
                    .iter()
                    .try_for_each(|value| self.check_unquoted(value, "text after IN")),
                Expr::Path(SeriesPath::Suffix(nodes)) => {
                    let first = nodes.first().map(Node::to_string).unwrap_or_default();
                    refuse_if(
                        is_keyword(first.trim_end_matches('*')),
                        "a series whose path begins with a keyword",
                    )
                }
                Expr::Arithmetic(_, rest) => {
                    let misread = rest
                        .iter()
                        .any(|(op, right)| *op == ArithmeticOp::Multiply && self.joins_star(right));
                    refuse_if(misread, "a minus sign after *")
                }
                Expr::Call(call) => self.check_call(call),
                _ => Ok(()),
            })
    }

    fn check_call(&self, call: &Call) -> Result<()> {
        refuse_if(
            Name::bare(&call.name).is_err() || is_keyword(&call.name),
            "a function whose name needs quotes",
        )?;
        if ["cast", "round", "substring"]
            .iter()
            .any(|name| name.eq_ignore_ascii_case(&call.name))
        {
            let what = "text as an argument of CAST, ROUND or SUBSTRING";
            refuse_if(!call.attributes.is_empty(), what)?;
            for argument in call.arguments.iter().flat_map(Expr::walk) {
                if let Expr::Literal(literal) = argument {
                    self.check_unquoted(literal, what)?;
                }
            }
        }
        call.attributes
            .iter()
            .try_for_each(|(key, value)| check_text(key).and(check_text(value)))
    }

    /// Refuses a quoted constant, for a place where the server would print it without its quotes.
    fn check_unquoted(&self, literal: &Literal, what: &str) -> Result<()> {
        refuse_if(self.written(literal)?.ends_with('\''), what)
    }

    /// Whether `a * expr`, as the server prints it, makes the pattern `a*`.
    fn joins_star(&self, expr: &Expr) -> bool {
        match expr {
            Expr::Negate(_) => true,
            Expr::Literal(literal) => self.is_signed(literal),
            Expr::Arithmetic(_, rest) if rest.iter().all(|(op, _)| op.is_additive()) => false,
            Expr::Not(_)
            | Expr::Case(_)
            | Expr::Cast(..)
            | Expr::Substring { .. }
            | Expr::Call(_) => false,
            other => other
                .operands()
                .first()
                .is_some_and(|first| self.joins_star(first)),
        }
    }
}

/// Whether `expr` is a path whose text starts or ends with a wildcard node.
fn has_open_end(expr: &Expr) -> bool {
    let Expr::Path(path) = expr else { return false };
    let first = path
        .nodes()
        .first()
        .filter(|_| matches!(path, SeriesPath::Suffix(_)));
    first
        .into_iter()
        .chain(path.nodes().last())
        .any(|node| node.name().is_none())
}

fn is_keyword(word: &str) -> bool {
    KEYWORDS
        .iter()
        .any(|keyword| keyword.eq_ignore_ascii_case(word))
}

fn check_text(text: &str) -> Result<()> {
    refuse_if(text.contains(['\'', '"']), "a quote inside a string")
}

fn refuse_if(found: bool, what: &str) -> Result<()> {
    if !found {
        return Ok(());
    }
    Err(
        Error::invalid(format!("a continuous query cannot have {what}"))
            .with_detail("IoTDB would store the query in a form that means something else."),
    )
}
