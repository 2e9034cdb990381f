//! Reads paths and patterns, and decides what a star belongs to.
//!
//! IoTDB skips white space inside a path and has no reserved operators, so `a * b`, `a* , b` and `*
//! FROM` differ only by what follows.

use super::cursor::Cursor;
use super::lexer::{Token, TokenKind};
use crate::error::{Error, Result};
use crate::limits::Limits;
use crate::path::{Name, Node, Pattern};

/// Words that end a path after `* `, rather than make the wildcard `*word`.
pub const AFTER_PATH: &[&str] = &[
    "ALIGN", "AND", "AS", "ASC", "BETWEEN", "CONTAINS", "DESC", "ELSE", "END", "FILL", "FOR",
    "FROM", "GROUP", "HAVING", "IN", "INF", "INTO", "IS", "LEVEL", "LIKE", "LIMIT", "NOT", "NULLS",
    "OFFSET", "OR", "ORDER", "REGEXP", "SLIMIT", "SOFFSET", "THEN", "USING", "WHEN", "WHERE",
    "WITH",
];

/// Where a path stands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PathPosition {
    Alone,
    /// A star may also multiply.
    Expression,
}

impl Cursor<'_> {
    /// Whether `root` is next: bare in any case, or in back quotes.
    pub fn is_root(&self) -> bool {
        self.is("root") || self.token.text == "`root`"
    }

    /// `root` and the nodes after it.
    pub fn pattern(&mut self, limits: &Limits) -> Result<Pattern> {
        if !self.is_root() {
            return Err(self.expected("a path that starts with root"));
        }
        self.take();
        let nodes = if self.eat(".") {
            self.nodes(PathPosition::Alone, limits)?
        } else {
            Vec::new()
        };
        Ok(Pattern::new(nodes)?)
    }

    /// One or more patterns with commas between.
    pub fn patterns(&mut self, limits: &Limits) -> Result<Vec<Pattern>> {
        let mut patterns = vec![self.pattern(limits)?];
        while self.eat(",") {
            check_paths(patterns.len() + 1, limits)?;
            patterns.push(self.pattern(limits)?);
        }
        Ok(patterns)
    }

    /// One or more nodes with dots between.
    pub fn nodes(&mut self, place: PathPosition, limits: &Limits) -> Result<Vec<Node>> {
        let mut nodes = Vec::new();
        loop {
            check_nodes(nodes.len() + 1, limits).map_err(|error| self.locate(error))?;
            nodes.push(self.node(place)?);
            if !self.eat(".") {
                return Ok(nodes);
            }
        }
    }

    /// Reads a node that is not a wildcard.
    pub fn name(&mut self) -> Result<Name> {
        let start = *self;
        match self.token.kind {
            TokenKind::BackQuoted => {
                Name::new(&self.content()?).map_err(|error| start.locate(error))
            }
            TokenKind::Word => {
                Name::bare(self.take().text).map_err(|error| start.syntax(error.to_string()))
            }
            _ => Err(self.expected("a node of a path")),
        }
    }

    /// In an expression, whether the next token is a star that ends the node before it.
    pub fn star_ends_node(&self) -> bool {
        if !self.is("*") {
            return self.is("**");
        }
        let next = self.ahead();
        if next.token.is_any(&["+", "-"]) {
            // `a* - b` subtracts from a pattern; `a * -b` and `a*-b` multiply.
            return self.is_attached() && !next.is_attached();
        }
        if is_star(&next.token) {
            // `a* * b` multiplies the pattern `a*` by `b`; `a * *` and `a * *b` multiply `a` by a
            // pattern.
            let third = next.ahead();
            let spaced = !third.is_attached() && !third.token.is_any(&["+", "-", "*", "**"]);
            return next.is("*") && third.starts_operand() && (self.is_attached() || spaced);
        }
        !next.starts_operand()
    }

    /// Whether an operand is next, rather than an operator or a clause.
    pub fn starts_operand(&self) -> bool {
        match self.token.kind {
            TokenKind::Word => !self.starts_keyword(),
            TokenKind::Symbol if self.is(".") => {
                // `.5` is a number, unless it begins the node `5*`.
                let digits = self.ahead();
                let after = self.ahead().ahead();
                digits.token.is_digits()
                    && !(self.is_attached() && after.is_attached() && is_star(&after.token))
            }
            TokenKind::Symbol => self.token.is_any(&["(", "+", "-", "!", "*", "**"]),
            TokenKind::End => false,
            _ => true,
        }
    }

    /// Whether the next word is an operator or opens a clause. A series may have the same name.
    fn starts_keyword(&self) -> bool {
        let next = self.ahead();
        let count =
            next.token.is_digits() || next.token.kind == TokenKind::Parameter || next.is("(");
        match self.token.text.to_ascii_uppercase().as_str() {
            "FROM" => next.is_root() || count || next.token.kind == TokenKind::DoubleQuoted,
            "LIMIT" | "OFFSET" | "SLIMIT" | "SOFFSET" | "FOR" => count,
            "GROUP" | "ORDER" | "ALIGN" => next.is("BY"),
            "FILL" | "IN" | "CONTAINS" => next.is("("),
            "NULLS" => next.sees("FIRST|LAST"),
            "NOT" => next.sees("IN|CONTAINS|LIKE|REGEXP|BETWEEN"),
            "AND" | "AS" | "ASC" | "BETWEEN" | "DESC" | "ELSE" | "END" | "HAVING" | "INTO"
            | "IS" | "LIKE" | "OR" | "REGEXP" | "THEN" | "WHEN" => {
                !(next.is(".") && next.is_attached())
            }
            _ => false,
        }
    }

    fn node(&mut self, place: PathPosition) -> Result<Node> {
        let start = *self;
        let leading = is_star(&self.token);
        if leading {
            let star = self.take();
            if !self.continues_star() {
                return Ok(if star.is("*") { Node::One } else { Node::Many });
            }
        } else if self.token.kind != TokenKind::Word || !self.ahead().is_trailing_star(place) {
            return self.name().map(Node::Name);
        }
        let fragment = self.take().text;
        let trailing = self.is_trailing_star(place);
        if trailing {
            self.take();
        }
        let star = |present| if present { "*" } else { "" };
        Node::parse(&[star(leading), fragment, star(trailing)].concat())
            .map_err(|error| start.syntax(error.to_string()))
    }

    fn is_trailing_star(&self, place: PathPosition) -> bool {
        if place == PathPosition::Alone {
            is_star(&self.token)
        } else {
            self.star_ends_node()
        }
    }

    /// Whether the next word belongs to the star before it.
    fn continues_star(&self) -> bool {
        if self.token.kind != TokenKind::Word || self.is_known_keyword() {
            false
        } else if self.is_attached() {
            !self.sees("FROM root")
        } else {
            !self.token.is_digits() && !self.token.is_any(AFTER_PATH)
        }
    }
}

/// Fails with 54000 if a path of `root` and `nodes` more nodes is too long.
pub fn check_nodes(nodes: usize, limits: &Limits) -> Result<()> {
    if nodes < limits.path_nodes {
        return Ok(());
    }
    Err(Error::limit(
        "a path has too many nodes",
        "limits.path_nodes",
        limits.path_nodes,
    ))
}

/// Fails with 54000 if a statement may not touch this many patterns.
pub fn check_paths(count: usize, limits: &Limits) -> Result<()> {
    if count <= limits.statement_paths {
        return Ok(());
    }
    Err(Error::limit(
        "the statement touches too many paths",
        "limits.statement_paths",
        limits.statement_paths,
    ))
}

fn is_star(token: &Token<'_>) -> bool {
    token.is_any(&["*", "**"])
}
