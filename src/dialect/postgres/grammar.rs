//! Narrows sqlparser to PostgreSQL's grammar. sqlparser knows the keywords of many databases, and
//! would take a column called `top`, `prior` or `interval` for a keyword.

use std::any::TypeId;
use std::sync::LazyLock;

use foldhash::HashMap;
use sqlparser::ast::{CastKind, DataType, Expr, Ident, ObjectName, UnaryOperator, Value};
use sqlparser::dialect::{Dialect, PostgreSqlDialect, Precedence};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::Token;

use super::json;
use crate::dialect::keywords::RESERVED;

pub(super) type Parsed<T> = Result<T, ParserError>;

/// Words that are keywords in certain positions, and names elsewhere.
const CONTEXTUAL: &str = "at bernoulli between by conflict current delete escape filter first following \
    groups insert last locked matched materialized merge next nfc nfd nfkc nfkd normalized nothing nowait nulls of \
    ordinality over overriding partition preceding range recursive repeatable row rows set share skip source \
    system target temp temporary ties time unbounded unknown unlogged update value values within zone";

/// Keywords only before a bracket.
const CALLS: &str = "exists extract overlay position substring trim";

/// Reserved words that are values by themselves, or that can be called.
const RESERVED_VALUES: &str = "array current_catalog current_date current_role current_schema current_time \
    current_timestamp current_user default left localtime localtimestamp right session_user user";

/// Type names that are part of the grammar, longest first, and their names in the catalog.
const TYPES: &[(&str, &str)] = &[
    ("bigint", "int8"),
    ("bit varying", "varbit"),
    ("bit", "bit"),
    ("boolean", "bool"),
    ("char varying", "varchar"),
    ("char", "bpchar"),
    ("character varying", "varchar"),
    ("character", "bpchar"),
    ("dec", "numeric"),
    ("decimal", "numeric"),
    ("double precision", "float8"),
    ("float", "float8"),
    ("int", "int4"),
    ("integer", "int4"),
    ("interval", "interval"),
    ("nchar varying", "varchar"),
    ("nchar", "bpchar"),
    ("numeric", "numeric"),
    ("real", "float4"),
    ("smallint", "int2"),
    ("time", "time"),
    ("timestamp", "timestamp"),
    ("varchar", "varchar"),
];

/// Stands for `float4` or `float8`.
pub(super) const EITHER_FLOAT: &str = "float";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Reserved,
    Contextual,
    Call,
}

static KEYWORDS: LazyLock<HashMap<&str, (Class, Keyword)>> = LazyLock::new(|| {
    let lists = [
        (RESERVED, Class::Reserved),
        (CONTEXTUAL, Class::Contextual),
        (CALLS, Class::Call),
    ];
    let entry = |word, class| match Token::make_keyword(word) {
        Token::Word(known) => (word, (class, known.keyword)),
        _ => (word, (class, Keyword::NoKeyword)),
    };
    lists
        .iter()
        .flat_map(|(list, class)| list.split(' ').map(|word| entry(word, *class)))
        .collect()
});

/// The keyword that sqlparser should see in a bare word, or `NoKeyword`.
pub fn keyword(word: &str, before_bracket: bool) -> Keyword {
    let known = KEYWORDS
        .get(word)
        .filter(|(class, _)| *class != Class::Call || before_bracket);
    known.map_or(Keyword::NoKeyword, |(_, keyword)| *keyword)
}

pub(super) fn is_reserved(word: &str) -> bool {
    KEYWORDS
        .get(word)
        .is_some_and(|(class, _)| *class == Class::Reserved)
}

/// Whether a bare word may stand in sqlparser's tree as an identifier.
pub(super) fn may_be_identifier(word: &str) -> bool {
    !is_reserved(word) || RESERVED_VALUES.split(' ').any(|own| own == word)
}

fn reserves(keyword: Keyword) -> bool {
    keyword != Keyword::NoKeyword
        && KEYWORDS
            .values()
            .any(|known| *known == (Class::Reserved, keyword))
}

#[derive(Debug)]
pub(super) struct Grammar;

macro_rules! supports {
    ($($feature:ident)*) => { $(fn $feature(&self) -> bool { true })* };
}

impl Dialect for Grammar {
    supports! {
        allow_extract_custom allow_extract_single_quotes supports_comma_separated_trim supports_cte_materialization
        supports_empty_projections supports_filter_during_aggregation supports_group_by_expr
        supports_insert_table_alias supports_notnull_operator supports_order_by_using_operator
        supports_table_inheritance_markers
    }

    fn dialect(&self) -> TypeId {
        TypeId::of::<PostgreSqlDialect>()
    }

    fn is_identifier_start(&self, c: char) -> bool {
        PostgreSqlDialect {}.is_identifier_start(c)
    }

    fn is_identifier_part(&self, c: char) -> bool {
        PostgreSqlDialect {}.is_identifier_part(c)
    }

    fn supports_string_literal_column_alias(&self, _: bool) -> bool {
        false
    }

    fn supports_string_literal_table_alias(&self, _: bool) -> bool {
        false
    }

    fn is_reserved_for_identifier(&self, keyword: Keyword) -> bool {
        reserves(keyword) && !matches!(keyword, Keyword::LEFT | Keyword::RIGHT)
    }

    fn is_column_alias(&self, keyword: &Keyword, _: &mut Parser) -> bool {
        !reserves(*keyword)
    }

    fn is_table_alias(&self, keyword: &Keyword, _: &mut Parser) -> bool {
        !reserves(*keyword) && *keyword != Keyword::SET
    }

    fn is_table_factor(&self, keyword: &Keyword, _: &mut Parser) -> bool {
        !reserves(*keyword)
    }

    fn prec_value(&self, precedence: Precedence) -> u8 {
        PostgreSqlDialect {}.prec_value(precedence)
    }

    fn get_next_precedence(&self, parser: &Parser) -> Option<Parsed<u8>> {
        match parser.peek_token_ref().token {
            Token::Tilde => Some(Ok(self.prec_value(Precedence::PgOther))),
            _ => PostgreSqlDialect {}.get_next_precedence(parser),
        }
    }

    fn parse_prefix(&self, parser: &mut Parser) -> Option<Parsed<Expr>> {
        let [first, second] = parser.peek_tokens_ref().map(|token| &token.token);
        let binding = match first {
            Token::Plus | Token::Minus => self.prec_value(Precedence::AtTz),
            Token::Tilde => self.prec_value(Precedence::PgOther),
            Token::Word(word) if word.keyword == Keyword::VALUES && *second == Token::LParen => {
                return Some(parser.parse_query().map(Expr::Subquery));
            }
            Token::LParen if starts_query(parser) => {
                return Some(parser.parse_query().map(Expr::Subquery));
            }
            Token::Word(word)
                if word.quote_style.is_none()
                    && *second == Token::LParen
                    && json::CALLS.contains(&&*word.value) =>
            {
                return Some(json::call(parser));
            }
            Token::Word(word) => {
                let reserved = word.quote_style.is_none() && is_reserved(&word.value);
                let plain = !reserved
                    || matches!(&*word.value, "default" | "current_role" | "current_schema");
                let column = plain && *second != Token::LParen;
                if !reserved && let Ok(constant) = parser.try_parse(typed_constant) {
                    return Some(Ok(constant));
                }
                return column.then(|| parser.parse_identifier().map(Expr::Identifier));
            }
            _ => return None,
        };
        parser.advance_token();
        Some(parser.parse_subexpr(binding).map(|expr| Expr::UnaryOp {
            op: UnaryOperator::Plus,
            expr: expr.into(),
        }))
    }

    fn parse_data_type(&self, parser: &mut Parser) -> Option<Parsed<DataType>> {
        Some(data_type(parser))
    }
}

/// Whether the bracket that comes next is the second of `((…) UNION …)` or `((SELECT …) ORDER BY
/// …)`.
fn starts_query(parser: &Parser) -> bool {
    let start = parser.index();
    if start == 0 || parser.token_at(start - 1).token != Token::LParen {
        return false;
    }
    let mut depth = 0_usize;
    let close = (start..).find(|at| {
        match parser.token_at(*at).token {
            Token::LParen => depth += 1,
            Token::RParen => depth -= 1,
            Token::EOF => depth = 0,
            _ => {}
        }
        depth == 0
    });
    let keyword = |at: usize| match &parser.token_at(at).token {
        Token::Word(word) => Some(word.keyword),
        _ => None,
    };
    let first = (start..)
        .find(|at| parser.token_at(*at).token != Token::LParen)
        .and_then(keyword);
    // In `f((SELECT …) ORDER BY …)` the order is the aggregate's.
    let call = start
        .checked_sub(2)
        .and_then(keyword)
        .is_some_and(|before| !reserves(before) && before != Keyword::BY);
    match close.and_then(|at| keyword(at + 1)) {
        Some(Keyword::UNION | Keyword::INTERSECT | Keyword::EXCEPT) => true,
        Some(Keyword::ORDER | Keyword::LIMIT | Keyword::OFFSET) => {
            !call && first == Some(Keyword::SELECT)
        }
        _ => false,
    }
}

/// `type 'text'`, which is a cast.
fn typed_constant(parser: &mut Parser) -> Parsed<Expr> {
    let interval = at(parser, "interval");
    let data_type = simple_type(parser)?;
    if !matches!(parser.next_token().token, Token::SingleQuotedString(_)) {
        return Err(ParserError::ParserError(String::new()));
    }
    if interval {
        interval_fields(parser)?;
    }
    Ok(Expr::Cast {
        kind: CastKind::Cast,
        expr: Expr::value(Value::Null).into(),
        data_type,
        format: None,
    })
}

/// A type or an array of it, always as [`DataType::Custom`] with its name in the catalog.
fn data_type(parser: &mut Parser) -> Parsed<DataType> {
    let interval = at(parser, "interval");
    let data_type = simple_type(parser)?;
    if interval {
        interval_fields(parser)?;
    }
    eat(parser, "array");
    while parser.consume_token(&Token::LBracket) {
        if matches!(parser.peek_token_ref().token, Token::Number(..)) {
            parser.advance_token();
        }
        parser.expect_token(&Token::RBracket)?;
    }
    Ok(data_type)
}

fn simple_type(parser: &mut Parser) -> Parsed<DataType> {
    if at(parser, "national char") || at(parser, "national character") {
        parser.advance_token();
    }
    let spelt = TYPES.iter().find(|(words, _)| eat(parser, words));
    let Some((_, name)) = spelt else {
        let name = parser.parse_object_name(false)?;
        return modifiers(parser).map(|_| DataType::Custom(name, Vec::new()));
    };
    // `float(n)` is `float4` or `float8` depending on `n`, whose value the scanner hides.
    let name = if modifiers(parser)? && *name == "float8" {
        EITHER_FLOAT
    } else {
        name
    };
    let zoned = name.starts_with("time")
        && !eat(parser, "without time zone")
        && eat(parser, "with time zone");
    let name = if zoned {
        format!("{name}tz")
    } else {
        name.into()
    };
    Ok(DataType::Custom(
        ObjectName::from(vec![Ident::new("pg_catalog"), Ident::new(name)]),
        Vec::new(),
    ))
}

/// Skips type modifiers (constants and words in parentheses), and returns whether there were any.
/// PostgreSQL hands them to the type as text.
fn modifiers(parser: &mut Parser) -> Parsed<bool> {
    if !parser.consume_token(&Token::LParen) {
        return Ok(false);
    }
    parser.parse_comma_separated(|parser| match parser.next_token() {
        next if matches!(next.token, Token::Number(..) | Token::Word(_)) => Ok(()),
        next => parser.expected("a number", next),
    })?;
    parser.expect_token(&Token::RParen).map(|_| true)
}

fn interval_fields(parser: &mut Parser) -> Parsed<()> {
    let field = |parser: &mut Parser| {
        ["year", "month", "day", "hour", "minute", "second"]
            .iter()
            .any(|field| eat(parser, field))
    };
    if field(parser) {
        if eat(parser, "to") && !field(parser) {
            return parser.expected_ref("a field", parser.peek_token_ref());
        }
        modifiers(parser)?;
    }
    Ok(())
}

pub(super) fn at(parser: &Parser, phrase: &str) -> bool {
    phrase.split(' ').enumerate().all(|(ahead, wanted)| {
        matches!(&parser.peek_nth_token_ref(ahead).token, Token::Word(word) if word.quote_style.is_none() && word.value == wanted)
    })
}

pub(super) fn eat(parser: &mut Parser, phrase: &str) -> bool {
    let found = at(parser, phrase);
    if found {
        phrase.split(' ').for_each(|_| parser.advance_token());
    }
    found
}
