//! Parses a query of device tables with sqlparser.
//!
//! The tokens come from the lexer that has split and classified the text. They may include IoTDB's
//! bare dates, durations and back quotes. IoTDB's own `GROUP BY` and `FILL` go to its parser.

use std::sync::Arc;

use sqlparser::ast::Query;
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, Word};

use super::names::column_to_sql;
use crate::budget::charge;
use crate::dialect::cursor::Cursor;
use crate::dialect::iotdb::{Statement, date_at, number_length};
use crate::dialect::lexer::TokenKind;
use crate::dialect::{identifier, iotdb, keyword};
use crate::error::Result;
use crate::limits::Limits;
use crate::query::scalar::unsupported;
use crate::value::{Duration, Interval, TimeLiteral};

/// sqlparser reads a chain of operators in a loop, but dropping its tree takes stack for each link.
const STACK_PER_TOKEN: usize = 512;
const STACK_MARGIN: usize = 256 << 10;
/// How often sqlparser may recurse for one level of nesting.
const LEVELS_PER_NESTING: usize = 4;
/// Beside PostgreSQL's keywords, sqlparser has to know these wherever they stand.
const TYPE_WORDS: &str = "timestamp precision varying without year month day hour minute second";

/// An operator comes before any shorter one that it begins with.
static OPERATORS: &[(&str, Token)] = &[
    ("!~~*", Token::ExclamationMarkDoubleTildeAsterisk),
    ("!~~", Token::ExclamationMarkDoubleTilde),
    ("!~*", Token::ExclamationMarkTildeAsterisk),
    ("!~", Token::ExclamationMarkTilde),
    ("~~*", Token::DoubleTildeAsterisk),
    ("~~", Token::DoubleTilde),
    ("~*", Token::TildeAsterisk),
    ("~", Token::Tilde),
    ("::", Token::DoubleColon),
    ("||", Token::StringConcat),
    ("=>", Token::RArrow),
    ("==", Token::Eq),
    ("!=", Token::Neq),
    ("<>", Token::Neq),
    ("<=", Token::LtEq),
    (">=", Token::GtEq),
    ("=", Token::Eq),
    ("<", Token::Lt),
    (">", Token::Gt),
    ("+", Token::Plus),
    ("-", Token::Minus),
    ("*", Token::Mul),
    ("/", Token::Div),
    ("%", Token::Mod),
    ("^", Token::Caret),
    ("&", Token::Ampersand),
    ("|", Token::Pipe),
    (",", Token::Comma),
    (".", Token::Period),
    ("(", Token::LParen),
    (")", Token::RParen),
    ("[", Token::LBracket),
    ("]", Token::RBracket),
];

/// A query as it was written. Its names are resolved each time that it runs.
pub struct TableQuery {
    /// `None` only while it is dropped.
    pub(super) tree: Option<Query>,
    /// A query that has IoTDB's own clauses, if there are any.
    pub(super) iotdb_clauses: Option<Statement>,
    pub(super) search_path: Arc<[String]>,
    pub parameter_count: usize,
    stack: usize,
}

struct Tokenizer<'a> {
    cursor: Cursor<'a>,
    limits: &'a Limits,
    tokens: Vec<Token>,
    iotdb_clauses: String,
    parameter_count: usize,
    /// For each open bracket, whether it holds a list of values.
    brackets: Vec<bool>,
    has_from: bool,
    /// How many tokens there were after the last bare date, `now()` or duration.
    end_of_time: usize,
}

impl TableQuery {
    pub(super) fn read(text: &str, search_path: &[String], limits: &Limits) -> Result<Self> {
        let mut tokenizer = Tokenizer {
            cursor: Cursor::new(text),
            limits,
            tokens: Vec::new(),
            iotdb_clauses: String::new(),
            parameter_count: 0,
            brackets: Vec::new(),
            has_from: false,
            end_of_time: 0,
        };
        while !tokenizer.cursor.is_finished() {
            tokenizer.step()?;
        }
        let iotdb_clauses = Some(&tokenizer.iotdb_clauses).filter(|own| !own.is_empty());
        let iotdb_clauses = (iotdb_clauses.map(|own| with_clauses(own, limits))).transpose()?;
        let in_clauses = (iotdb_clauses.as_ref()).map_or(0, |own| own.parameters().len());
        let stack = STACK_MARGIN + tokenizer.tokens.len() * STACK_PER_TOKEN;
        let tree = stacker::maybe_grow(stack, 2 * stack, || {
            let mut parser = Parser::new(&PostgreSqlDialect {})
                .with_recursion_limit(limits.nesting.saturating_mul(LEVELS_PER_NESTING))
                .with_tokens(tokenizer.tokens);
            let tree = parser.parse_query()?;
            parser.expect_token(&Token::EOF).map(|_| *tree)
        });
        Ok(Self {
            tree: Some(tree.map_err(|error| match error {
                ParserError::RecursionLimitExceeded => limits.too_deep(),
                ParserError::ParserError(cause) | ParserError::TokenizerError(cause) => {
                    unsupported("this syntax").with_detail(cause)
                }
            })?),
            iotdb_clauses,
            search_path: search_path.into(),
            parameter_count: tokenizer.parameter_count.max(in_clauses),
            stack,
        })
    }
}

impl Drop for TableQuery {
    fn drop(&mut self) {
        stacker::maybe_grow(self.stack, 2 * self.stack, || self.tree = None);
    }
}

impl Tokenizer<'_> {
    fn step(&mut self) -> Result<()> {
        if self.has_from && self.brackets.is_empty() && self.iotdb_clause()? {
            return Ok(());
        }
        let token = self.cursor.token;
        let rest = self.cursor.rest();
        let mut end = token.end();
        let content = || self.cursor.clone().content().map(String::from);
        let follows_time = self.tokens.len() == self.end_of_time + 1
            && matches!(self.tokens.last(), Some(Token::Plus | Token::Minus));
        let made = match token.kind {
            TokenKind::String | TokenKind::Escaped => Token::SingleQuotedString(content()?),
            TokenKind::DoubleQuoted => Token::make_word(&content()?, Some('"')),
            TokenKind::BackQuoted => Token::make_word(token.text, Some('"')),
            TokenKind::Binary => Token::HexStringLiteral(content()?),
            TokenKind::Parameter => {
                let number = self.cursor.clone().parameter()?;
                self.parameter_count = self.parameter_count.max(number.into());
                Token::Placeholder(format!("${number}"))
            }
            _ if let Some(date) = date_at(rest).filter(|own| TimeLiteral::parse(own).is_some()) => {
                end = token.start + date.len();
                self.typed_string("timestamptz", date.into())?
            }
            _ if let Some(length) = number_length(rest.as_bytes()) => {
                end = token.start + length;
                Token::Number(rest.get(..length).unwrap_or_default().into(), false)
            }
            TokenKind::Word if follows_time && let Some(by) = Duration::parse(token.text) => {
                let micros = by.fixed_nanos() / 1000;
                self.typed_string("interval", format!("{} months {micros} us", by.months))?
            }
            TokenKind::Word => self.word(token.text),
            _ if let Some((text, made)) =
                OPERATORS.iter().find(|(own, _)| rest.starts_with(own)) =>
            {
                end = token.start + text.len();
                made.clone()
            }
            _ if token.is("!") => Token::make_keyword("NOT"),
            _ => return Err(unsupported(format!("the symbol {:.1}", token.text))),
        };
        self.cursor.seek(end);
        self.push(made)
    }

    /// sqlparser knows the keywords of many databases, and would take a column called `top` or
    /// `prior` for one.
    fn word(&self, text: &str) -> Token {
        let lower = text.to_ascii_lowercase();
        let next = self.cursor.ahead().token;
        let is_type = next.kind == TokenKind::String
            || TYPE_WORDS.split(' ').any(|own| own == lower)
            || matches!(self.tokens.last(), Some(Token::DoubleColon))
            || self.tokens.last().is_some_and(|last| is(last, Keyword::AS));
        let starts_sets = matches!(&*lower, "rollup" | "cube") && next.is("(")
            || lower == "grouping" && next.is("SETS")
            || self
                .tokens
                .last()
                .is_some_and(|last| is(last, Keyword::GROUPING))
                && lower == "sets";
        if is_type && lower != "time" || starts_sets {
            return Token::make_word(text, None);
        }
        let keyword = match self.tokens.last() {
            Some(Token::Period) => Keyword::NoKeyword,
            // sqlparser would read `time "x"` as a constant.
            _ if lower == "time" && next.kind == TokenKind::DoubleQuoted => Keyword::NoKeyword,
            _ if lower == "contains" && next.is("(") && self.follows_operand() => Keyword::IN,
            _ if lower == "regexp" => Keyword::REGEXP,
            _ if lower == "isnull" => Keyword::NULL,
            _ => keyword(&lower, next.is("(")),
        };
        Token::Word(Word {
            value: if lower == "time" { lower } else { text.into() },
            quote_style: None,
            keyword,
        })
    }

    /// Starts a constant of the type `name`, and gives its last token.
    fn typed_string(&mut self, name: &str, text: String) -> Result<Token> {
        self.push(Token::make_keyword(name))?;
        self.end_of_time = self.tokens.len() + 1;
        Ok(Token::SingleQuotedString(text))
    }

    /// Adds a token, and charges for what it may add to the tree. The shortest subquery takes 15 KB.
    fn push(&mut self, token: Token) -> Result<()> {
        let bytes = match &token {
            Token::Word(word) if matches!(word.keyword, Keyword::AND | Keyword::OR) => 1 << 10,
            Token::Word(word) if word.keyword != Keyword::NoKeyword => 8 << 10,
            Token::Comma if self.brackets.last() == Some(&true) => 1 << 10,
            Token::Comma | Token::LParen | Token::LBracket => 4 << 10,
            _ => 512,
        };
        charge(bytes)?;
        match (&token, self.tokens.as_slice()) {
            (Token::LParen | Token::LBracket, earlier) => {
                let is_list = earlier.last().is_some_and(|last| is(last, Keyword::IN));
                (self.brackets)
                    .push(is_list && !self.cursor.token.is_any(&["SELECT", "WITH", "("]));
                if self.brackets.len() > self.limits.nesting {
                    return Err(self.limits.too_deep());
                }
            }
            (Token::RParen | Token::RBracket, earlier) => {
                if let [.., Token::Word(name), Token::LParen] = earlier
                    && name.value.eq_ignore_ascii_case("now")
                {
                    self.end_of_time = earlier.len() + 1;
                }
                self.brackets.pop();
            }
            (Token::Word(word), _)
                if word.value.eq_ignore_ascii_case("isnull") && is(&token, Keyword::NULL) =>
            {
                self.tokens.push(Token::make_keyword("IS"));
            }
            _ => self.has_from |= self.brackets.is_empty() && is(&token, Keyword::FROM),
        }
        self.tokens.push(token);
        Ok(())
    }

    /// Takes the next clause, if it is one that only IoTDB has.
    fn iotdb_clause(&mut self) -> Result<bool> {
        if !self.cursor.sees("GROUP BY") && !self.cursor.sees("FILL (") {
            return Ok(false);
        }
        let mut end = self.cursor;
        let mut clause = String::new();
        let ends = ["GROUP", "HAVING", "ORDER", "FILL", "LIMIT", "OFFSET"];
        while !end.is_finished() && (clause.is_empty() || !end.token.is_any(&ends)) {
            clause.extend((!end.is_attached()).then_some(' '));
            let Some(part) = self.clause_part(&mut end) else {
                return Ok(false);
            };
            charge(part.len())?;
            clause += &part;
        }
        if with_clauses(&clause, self.limits).is_err() {
            return Ok(false);
        }
        self.iotdb_clauses += &format!(" {clause}");
        self.cursor = end;
        Ok(true)
    }

    /// Takes a token of such a clause, a column's name or an interval, and gives it in IoTDB's SQL.
    fn clause_part(&self, cursor: &mut Cursor<'_>) -> Option<String> {
        let token = cursor.take();
        let is_name = |own: &Token| matches!(own, Token::Word(word) if identifier(token).is_some_and(|name| name == word.value));
        let mut of_table = self
            .tokens
            .iter()
            .rev()
            .take_while(|own| !is(own, Keyword::FROM));
        if cursor.is(".") && of_table.any(is_name) {
            cursor.take();
            Some(String::new())
        } else if token.kind == TokenKind::DoubleQuoted {
            column_to_sql(&token.content()?).ok()
        } else if token.is("interval") && cursor.token.kind == TokenKind::String {
            let interval = Interval::parse(&cursor.take().content()?)?;
            let nanos = Interval {
                months: 0,
                ..interval
            }
            .span()
                * 1000;
            let months = interval.months.try_into().ok().filter(|_| nanos >= 0)?;
            Some(
                Duration {
                    years: 0,
                    months,
                    nanos,
                }
                .to_string(),
            )
        } else {
            Some(token.text.into())
        }
    }

    fn follows_operand(&self) -> bool {
        match self.tokens.last() {
            Some(Token::Word(word)) => matches!(word.keyword, Keyword::NoKeyword | Keyword::NOT),
            last => last == Some(&Token::RParen),
        }
    }
}

fn is(token: &Token, keyword: Keyword) -> bool {
    matches!(token, Token::Word(word) if word.keyword == keyword)
}

fn with_clauses(clauses: &str, limits: &Limits) -> Result<Statement> {
    let statement = iotdb::parse(&format!("SELECT s FROM root.d {clauses}"), limits);
    let statement =
        statement.map_err(|error| unsupported("this syntax").with_detail(&*error.message))?;
    let inner = match &statement {
        Statement::WithCasts { statement, .. } => statement,
        other => other,
    };
    match inner {
        Statement::Select(select)
            if !select.align_by_device
                && select.series == iotdb::Page::default()
                && select.group_by.tags.is_empty() =>
        {
            Ok(statement)
        }
        _ => Err(unsupported("clauses that change a table's columns")),
    }
}
