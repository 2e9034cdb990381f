//! A recursive-descent parser for IoTDB's SQL. This file tells the statements apart.

mod ambiguity;
mod constant;
mod expression;
mod insert;
mod maintenance;
mod operand;
mod program;
mod schema;
mod select;
mod show;

use crate::budget::checkpoint;
use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};

pub use self::constant::{date_at, number_length};
use super::Statement;
use crate::dialect::cursor::Cursor;
use crate::dialect::lexer::TokenKind;
use crate::error::{Error, Result, SqlState};
use crate::limits::Limits;
use crate::path::{Name, Pattern};
use crate::value::{DataType, Duration};

/// Reads one statement, which may end in `;`.
///
/// Text that is not this dialect is 42601. Any other error means that the statement was understood
/// and is wrong.
pub fn parse(text: &str, limits: &Limits) -> Result<Statement> {
    let mut keywords = Vec::new();
    loop {
        let cursor = Cursor::new(text).with_keywords(&keywords);
        let mut parser = Parser {
            cursor,
            limits,
            depth: 0,
            deepest: 0,
            casts: BTreeMap::new(),
        };
        let error = match parser
            .statement()
            .and_then(|statement| parser.finish().map(|()| statement))
        {
            Ok(statement) if parser.casts.is_empty() => return Ok(statement),
            Ok(statement) => {
                return Ok(Statement::WithCasts {
                    casts: parser.casts,
                    statement: Box::new(statement),
                });
            }
            Err(error) if error.state == SqlState::Syntax => error,
            Err(error) => return Err(error),
        };
        keywords.push(ambiguity::next_keyword(text, &keywords, parser.token.start).ok_or(error)?);
    }
}

struct Parser<'a> {
    cursor: Cursor<'a>,
    limits: &'a Limits,
    /// How deeply the next token is nested.
    depth: usize,
    /// The greatest depth in the expression that is being read.
    deepest: usize,
    /// The type of each parameter that was written with a cast.
    casts: BTreeMap<u16, DataType>,
}

impl<'a> Deref for Parser<'a> {
    type Target = Cursor<'a>;

    fn deref(&self) -> &Cursor<'a> {
        &self.cursor
    }
}

impl DerefMut for Parser<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.cursor
    }
}

impl Parser<'_> {
    fn statement(&mut self) -> Result<Statement> {
        if self.eat("INSERT") {
            return self.insert().map(Statement::Insert);
        }
        if self.eat("TRACING") || self.is("SELECT") {
            return Ok(Statement::Select(Box::new(self.select()?)));
        }
        if self.eat("EXPLAIN") {
            let analyze = self.eat("ANALYZE");
            let verbose = analyze && self.eat("VERBOSE");
            return Ok(Statement::Explain {
                analyze,
                verbose,
                select: Box::new(self.select()?),
            });
        }
        if self.eat_phrase("DELETE FROM") {
            let patterns = self.patterns()?;
            return Ok(Statement::Delete {
                patterns,
                condition: self.time_condition()?,
            });
        }
        if self.sees("SET SQL_DIALECT") || self.is("USE") {
            return Err(
                Error::unsupported("the gateway speaks IoTDB's tree dialect only").with_detail(
                    "SET SQL_DIALECT and USE would change a connection that other users share.",
                ),
            );
        }
        let families = [
            Self::maintenance,
            Self::show,
            Self::template,
            Self::database,
            Self::series,
            Self::program,
        ];
        for family in families {
            if let Some(statement) = family(self)? {
                return Ok(statement);
            }
        }
        let known = self.eat_phrase("ALTER|COUNT|CREATE|DELETE|DROP|SET|SHOW|UNSET");
        Err(self.expected(if known {
            "a kind of statement of IoTDB's tree dialect"
        } else {
            "a statement"
        }))
    }

    fn pattern(&mut self) -> Result<Pattern> {
        self.cursor.pattern(self.limits)
    }

    fn patterns(&mut self) -> Result<Vec<Pattern>> {
        self.cursor.patterns(self.limits)
    }

    /// A pattern without wildcards. `what` completes "… cannot have a wildcard".
    fn path(&mut self, what: &str) -> Result<Pattern> {
        let start = self.cursor;
        let path = self.pattern()?;
        if path.has_wildcard() {
            Err(start.invalid(format!("{what} cannot have a wildcard")))
        } else {
            Ok(path)
        }
    }

    /// The name of a template, function, trigger, query or column: bare or in any quotes.
    fn identifier(&mut self) -> Result<String> {
        match self.token.kind {
            TokenKind::Word if Name::bare(self.token.text).is_ok() => Ok(self.take().text.into()),
            TokenKind::BackQuoted => Ok(self.content()?.into()),
            _ if self.token.is_string() => self.string(),
            _ => Err(self.expected("a name")),
        }
    }

    fn duration(&mut self) -> Result<Duration> {
        let duration = Duration::parse(self.token.text)
            .ok_or_else(|| self.expected("a duration such as 10s"))?;
        self.take();
        Ok(duration)
    }

    /// If `phrase` is next, takes it and parses `item`.
    fn after<T>(
        &mut self,
        phrase: &str,
        item: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<Option<T>> {
        if self.eat_phrase(phrase) {
            item(self).map(Some)
        } else {
            Ok(None)
        }
    }

    /// One or more items with commas between.
    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = Vec::new();
        loop {
            checkpoint()?;
            items.push(item(self)?);
            if !self.eat(",") {
                return Ok(items);
            }
        }
    }

    /// A list in parentheses.
    fn enclosed<T>(&mut self, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.expect("(")?;
        let items = self.list(item)?;
        self.expect(")").map(|()| items)
    }

    /// Reads `item` one level deeper. Every recursion of the parser goes through here.
    fn nested<T>(&mut self, item: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        checkpoint()?;
        self.depth += 1;
        self.note_depth(self.depth)?;
        let item = item(self);
        self.depth -= 1;
        item
    }

    fn note_depth(&mut self, depth: usize) -> Result<()> {
        self.deepest = self.deepest.max(depth);
        if depth <= self.limits.nesting {
            return Ok(());
        }
        Err(self.locate(Error::limit(
            "an expression is nested too deeply",
            "limits.nesting",
            self.limits.nesting,
        )))
    }
}
