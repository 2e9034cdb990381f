//! SQL/JSON's calls, which have keywords among their arguments. Each is parsed into a plain call
//! with the same expressions, and a cast of null for each type that it names.

use sqlparser::ast::{
    CastKind, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgOperator,
    FunctionArgumentList, FunctionArguments, Ident, ObjectName, Value, WindowType,
};
use sqlparser::parser::Parser;
use sqlparser::tokenizer::Token;

use super::grammar::{Parsed, at, eat};

/// In the versions that have them they are part of the grammar, so no function can take their place.
pub(super) const CALLS: &[&str] = &[
    "json",
    "json_array",
    "json_arrayagg",
    "json_exists",
    "json_object",
    "json_objectagg",
    "json_query",
    "json_scalar",
    "json_serialize",
    "json_table",
    "json_value",
];

/// What may follow a value, and holds none. Where one starts another, the longer comes first.
const PHRASES: &[&str] = &[
    "format json",
    "encoding utf8",
    "null on null",
    "absent on null",
    "with unique keys",
    "with unique",
    "without unique keys",
    "without unique",
    "with conditional",
    "with unconditional",
    "with array",
    "with wrapper",
    "without array",
    "without wrapper",
    "array wrapper",
    "wrapper",
    "keep quotes",
    "omit quotes",
    "on scalar string",
    "error",
    "null",
    "true",
    "false",
    "unknown",
    "empty array",
    "empty object",
    "empty",
    "on empty",
    "on error",
    "asc",
    "desc",
    "nulls first",
    "nulls last",
];

/// What a further value follows.
const SEPARATORS: &[&str] = &["value", "passing", "default", "order by", "path"];

/// Parses a call whose name is one of [`CALLS`]. Each column of a `JSON_TABLE` becomes a named
/// argument.
pub(super) fn call(parser: &mut Parser) -> Parsed<Expr> {
    let name = parser.parse_identifier()?;
    parser.expect_token(&Token::LParen)?;
    let mut args = Vec::new();
    if ["select", "with", "values"]
        .iter()
        .any(|word| at(parser, word))
    {
        args.push(unnamed(Expr::Subquery(parser.parse_query()?)));
    } else if parser.peek_token_ref().token != Token::RParen && !at(parser, "returning") {
        args.push(unnamed(parser.parse_expr()?));
    }
    clauses(parser, &mut args)?;
    let mut filter = None;
    if at(parser, "filter") && parser.peek_nth_token_ref(1).token == Token::LParen {
        parser.advance_token();
        parser.advance_token();
        if !eat(parser, "where") {
            return parser.expected_ref("WHERE", parser.peek_token_ref());
        }
        filter = Some(parser.parse_expr()?.into());
        parser.expect_token(&Token::RParen)?;
    }
    let over = match eat(parser, "over") {
        true if parser.consume_token(&Token::LParen) => {
            Some(WindowType::WindowSpec(parser.parse_window_spec()?))
        }
        true => Some(WindowType::NamedWindow(parser.parse_identifier()?)),
        false => None,
    };
    Ok(Expr::Function(Function {
        name: ObjectName::from(vec![name]),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args: FunctionArguments::List(FunctionArgumentList {
            duplicate_treatment: None,
            args,
            clauses: Vec::new(),
        }),
        within_group: Vec::new(),
        filter,
        null_treatment: None,
        over,
    }))
}

/// The columns of a `JSON_TABLE`, from the one argument that the translation of its tokens gives it.
pub(super) fn table_columns(arguments: &[FunctionArg]) -> Option<Vec<&Ident>> {
    let [FunctionArg::Unnamed(FunctionArgExpr::Expr(Expr::Function(inner)))] = arguments else {
        return None;
    };
    let FunctionArguments::List(list) = &inner.args else {
        return None;
    };
    let names = list.args.iter().filter_map(|argument| match argument {
        FunctionArg::Named { name, .. } => Some(name),
        _ => None,
    });
    Some(names.collect())
}

/// Parses from after a call's first value through its closing bracket.
fn clauses(parser: &mut Parser, args: &mut Vec<FunctionArg>) -> Parsed<()> {
    while !parser.consume_token(&Token::RParen) {
        if parser.consume_token(&Token::Comma) || parser.consume_token(&Token::Colon) {
            args.push(unnamed(parser.parse_expr()?));
        } else if eat(parser, "returning") {
            args.push(unnamed(null_of_type(parser)?));
        } else if eat(parser, "columns") {
            columns(parser, args)?;
        } else {
            clause(parser, args)?;
        }
    }
    Ok(())
}

fn clause(parser: &mut Parser, args: &mut Vec<FunctionArg>) -> Parsed<()> {
    if SEPARATORS.iter().any(|phrase| eat(parser, phrase)) {
        args.push(unnamed(parser.parse_expr()?));
    } else if eat(parser, "as") {
        // The name of a variable or of a path.
        parser.parse_identifier()?;
    } else if !PHRASES.iter().any(|phrase| eat(parser, phrase)) {
        return parser.expected_ref("a clause of SQL/JSON", parser.peek_token_ref());
    }
    Ok(())
}

/// Parses the list after `COLUMNS`, with the lists that are nested in it.
fn columns(parser: &mut Parser, args: &mut Vec<FunctionArg>) -> Parsed<()> {
    let mut depth = 1_usize;
    parser.expect_token(&Token::LParen)?;
    loop {
        let is_string = |ahead| {
            matches!(
                parser.peek_nth_token_ref(ahead).token,
                Token::SingleQuotedString(_)
            )
        };
        if at(parser, "nested") && (is_string(1) || (at(parser, "nested path") && is_string(2))) {
            parser.advance_token();
            eat(parser, "path");
            parser.advance_token();
            while !eat(parser, "columns") {
                clause(parser, args)?;
            }
            parser.expect_token(&Token::LParen)?;
            depth += 1;
            continue;
        }
        let name = parser.parse_identifier()?;
        let value = match eat(parser, "for ordinality") {
            true => Expr::value(Value::Null),
            false => null_of_type(parser)?,
        };
        args.push(FunctionArg::Named {
            name,
            arg: FunctionArgExpr::Expr(value),
            operator: FunctionArgOperator::RightArrow,
        });
        eat(parser, "exists");
        while !parser.consume_token(&Token::Comma) {
            if !parser.consume_token(&Token::RParen) {
                clause(parser, args)?;
                continue;
            }
            depth -= 1;
            if depth == 0 {
                return Ok(());
            }
        }
    }
}

fn null_of_type(parser: &mut Parser) -> Parsed<Expr> {
    Ok(Expr::Cast {
        kind: CastKind::Cast,
        expr: Expr::value(Value::Null).into(),
        data_type: parser.parse_data_type()?,
        format: None,
    })
}

fn unnamed(expr: Expr) -> FunctionArg {
    FunctionArg::Unnamed(FunctionArgExpr::Expr(expr))
}
