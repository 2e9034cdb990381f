//! Parses a catalog query with sqlparser, and compiles it.

use crate::budget::{Reservation, charge};
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, Tokenizer};

use super::compile::Compiler;
use super::{CatalogQuery, unrecognised};
use crate::dialect::names_catalog;
use crate::error::{Error, Result, SqlState};
use crate::limits::Limits;

/// Enough for a tool that names a few thousand tables in one query.
const MAX_BYTES: usize = 256 << 10;
/// What the plan takes for each byte of the text, and what the tokens take while it is made.
const PLAN_BYTES_PER_BYTE: usize = 32;
const TOKEN_BYTES_PER_BYTE: usize = 200;
/// sqlparser reads a chain of operators in a loop, but dropping its tree takes stack for each link.
const STACK_PER_TOKEN: usize = 512;

/// Reads a statement that was classified as a query of the catalog.
pub fn read(text: &str, limits: &Limits) -> Result<CatalogQuery> {
    compile(text, limits).map_err(|error| match error.state {
        // A tool's query is valid SQL, so it is our parser that falls short.
        SqlState::Syntax if names_catalog(text) => {
            unrecognised("this statement").with_detail(error.message.clone())
        }
        _ => error,
    })
}

fn compile(text: &str, limits: &Limits) -> Result<CatalogQuery> {
    if text.len() > MAX_BYTES {
        let message =
            format!("the query is too long for the catalog: the limit is {MAX_BYTES} bytes");
        return Err(Error::new(SqlState::LimitExceeded, message));
    }
    charge(PLAN_BYTES_PER_BYTE * text.len())?;
    let mut memory = Reservation::new(TOKEN_BYTES_PER_BYTE * text.len())?;
    let tokens = Tokenizer::new(&PostgreSqlDialect {}, text)
        .tokenize()
        .map_err(|error| syntax(error.into()))?;
    let tokens = simplified(tokens);
    memory.grow(tokens.iter().map(tree_bytes).sum())?;
    let stack = super::STACK_MARGIN + tokens.len() * STACK_PER_TOKEN;
    stacker::maybe_grow(stack, 2 * stack, || {
        let mut parser = Parser::new(&PostgreSqlDialect {}).with_tokens(tokens);
        let tree = parser.parse_query().map_err(syntax)?;
        parser.expect_token(&Token::EOF).map_err(syntax)?;
        let mut compiler = Compiler::new(limits);
        let (plan, columns) = compiler.statement(&tree)?;
        Ok(CatalogQuery::new(plan, &columns, &compiler))
    })
}

/// What a token may add to sqlparser's tree, in which the shortest subquery takes 15 KB.
fn tree_bytes(token: &Token) -> usize {
    match token {
        Token::Word(word) if word.keyword != Keyword::NoKeyword => 8 << 10,
        Token::Comma | Token::LParen | Token::LBracket => 4 << 10,
        _ => 512,
    }
}

/// Removes what tools write only to be safe from a hostile `search_path` or locale: `pg_catalog.`,
/// `OPERATOR(…)` and `COLLATE`.
fn simplified(mut tokens: Vec<Token>) -> Vec<Token> {
    tokens.retain(|token| !matches!(token, Token::Whitespace(_) | Token::SemiColon));
    let is = |token: &Token, name: &str| matches!(token, Token::Word(word) if word.value.eq_ignore_ascii_case(name));
    let mut kept = Vec::with_capacity(tokens.len());
    for token in tokens {
        kept.push(token);
        let (dropped, put) = match kept.as_slice() {
            [.., schema, Token::Period] if is(schema, "pg_catalog") => (2, None),
            [.., word, name] if is(word, "collate") && (is(name, "default") || is(name, "C")) => {
                (2, None)
            }
            [.., word, Token::LParen, symbol, Token::RParen] if is(word, "operator") => {
                (4, Some(symbol.clone()))
            }
            _ => continue,
        };
        kept.truncate(kept.len() - dropped);
        kept.extend(put);
    }
    kept
}

fn syntax(error: ParserError) -> Error {
    match error {
        ParserError::RecursionLimitExceeded => Error::new(
            SqlState::LimitExceeded,
            "the query is nested too deeply for the catalog",
        ),
        other => Error::new(SqlState::Syntax, other.to_string()),
    }
}
