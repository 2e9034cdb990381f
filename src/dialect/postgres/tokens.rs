//! Hands the scanner's tokens to sqlparser, whose own tokenizer never runs.
//!
//! Names are folded here and operators are checked here, so the tree need not tell one operator
//! from another. Syntax that sqlparser lacks is rewritten into syntax that reads the same columns.

use std::ops::ControlFlow;

use sqlparser::ast::{Ident, Visit, Visitor};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Location, Span, Token, TokenWithSpan, Word};

use super::grammar;
use super::grammar::Grammar;
use super::names::NameResolver;
use super::qualify::quote;
use crate::dialect::relational::needs::NeedsCollector;
use crate::dialect::relational::pin::Edits;
use crate::dialect::relational::scan;
use crate::dialect::relational::scan::SqlTokenKind;
use crate::dialect::relational::words::{LEVELS_PER_NESTING, SqlTokens, syntax_error};
use crate::error::Result;

/// The quote style that marks the field standing for the star in `(row).*`.
pub(super) const STAR_FIELD: char = '*';

/// The name of the call that stands for `GROUPING SETS`. No bare word can equal it.
pub(super) const GROUPING_SETS: &str = "grouping sets";

/// Words that make PostgreSQL look for operators by name.
const IMPLIED_OPERATORS: &[(&[&str], &[&str])] = &[
    (
        &["in", "case", "nullif", "using", "natural", "distinct"],
        &["=", "<>"],
    ),
    (&["between"], &["<", "<=", ">", ">="]),
    (&["like"], &["~~", "!~~"]),
    (&["ilike"], &["~~*", "!~~*"]),
    (&["similar"], &["~", "!~"]),
];

/// Phrases that sqlparser lacks. Each entry has the words that may come before, the phrases, the
/// words that may follow, and the keywords that replace the phrase. An empty list before or after
/// allows any word. In other contexts the same words may be a column and its alias.
const RESPELT: &[[&[&str]; 4]] = &[
    [&["between"], &["symmetric", "asymmetric"], &[], &[]],
    [&["(", ","], &["variadic"], &[], &[]],
    [
        &["preceding", "following", "row"],
        &[
            "exclude current row",
            "exclude no others",
            "exclude group",
            "exclude ties",
        ],
        &[")"],
        &[],
    ],
    [&["for"], &["no key update", "key share"], &[], &["update"]],
    [&[], &["overriding user value"], &[], &[]],
    [
        &[],
        &["group by distinct", "group by all"],
        &[],
        &["group", "by"],
    ],
    [
        &["by", ",", "(", "distinct", "all"],
        &["grouping sets"],
        &["("],
        &[GROUPING_SETS],
    ],
    [&[], &["isnull"], &[], &["is", "null"]],
];

const FETCH_ENDS: &[&str] = &["row only", "rows only", "row with ties", "rows with ties"];

/// Parses all of `words` with `rule`, and quotes every word that `rule` takes for an identifier.
pub(super) fn parse<T: Visit>(
    words: SqlTokens,
    names: &NameResolver,
    collector: &mut NeedsCollector,
    rule: impl FnOnce(&mut Parser) -> Result<T, ParserError>,
) -> Result<T> {
    let limits = collector.limits;
    let mut translation = Translation {
        names,
        words,
        previous: None,
        out: Vec::new(),
        clauses: vec![Clause::Other],
    };
    while let Some(token) = translation.words.peek() {
        translation.step(token)?;
    }
    let end = translation.words.offset();
    let mut parser = Parser::new(&Grammar)
        .with_recursion_limit(limits.nesting.saturating_mul(LEVELS_PER_NESTING))
        .with_tokens_with_locations(translation.out);
    let offset = match rule(&mut parser) {
        Ok(tree) if parser.peek_token_ref().token == Token::EOF => {
            match tree.visit(&mut Identifiers {
                words,
                edits: &mut collector.edits,
            }) {
                ControlFlow::Continue(()) => return Ok(tree),
                ControlFlow::Break(offset) => Some(offset),
            }
        }
        Ok(_) => offset(parser.peek_token_ref().span),
        Err(ParserError::RecursionLimitExceeded) => return Err(limits.too_deep()),
        Err(ParserError::ParserError(message) | ParserError::TokenizerError(message)) => message
            .rsplit_once("Column: ")
            .and_then(|(_, column)| column.parse::<usize>().ok()?.checked_sub(1)),
    };
    let token = words
        .tokens
        .iter()
        .find(|token| Some(token.offset) == offset);
    Err(syntax_error(words.text, token, offset.unwrap_or(end)))
}

/// Where a node of the tree starts in the statement, in bytes.
pub(super) fn offset(span: Span) -> Option<usize> {
    usize::try_from(span.start.column).ok()?.checked_sub(1)
}

/// Quotes every identifier of a tree, and stops at one that PostgreSQL would read as a keyword.
/// sqlparser takes any word for a name where it expects one, such as `FROM` in `SELECT a collate
/// FROM t`.
struct Identifiers<'a> {
    words: SqlTokens<'a>,
    edits: &'a mut Edits,
}

impl Visitor for Identifiers<'_> {
    type Break = usize;

    fn pre_visit_ident(&mut self, name: &Ident) -> ControlFlow<usize> {
        let Some(offset) = offset(name.span) else {
            return ControlFlow::Continue(());
        };
        let is_label = self
            .words
            .token_before(offset)
            .is_some_and(|before| before.is("as"));
        if name.quote_style.is_none() && !is_label && !grammar::may_be_identifier(&name.value) {
            return ControlFlow::Break(offset);
        }
        // Some identifiers were generated in place of a phrase, and have no token to quote.
        let is_written = |token: &&scan::SqlToken| {
            !name.value.is_empty() && token.text.to_ascii_lowercase().starts_with(&name.value)
        };
        self.words
            .from(offset)
            .peek()
            .filter(is_written)
            .into_iter()
            .for_each(|token| quote(token, self.edits));
        ControlFlow::Continue(())
    }
}

/// Converts the scanner's tokens to sqlparser's.
struct Translation<'t, 'a> {
    names: &'t NameResolver<'t>,
    words: SqlTokens<'a>,
    previous: Option<&'a scan::SqlToken<'a>>,
    out: Vec<TokenWithSpan>,
    /// One for each open bracket.
    clauses: Vec<Clause>,
}

/// The current clause, for the phrases that are rewritten only in certain clauses.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Clause {
    Other,
    /// Between `UPDATE` and `SET`.
    Target,
    Assignments,
    Fetch,
    /// The list after `FOR UPDATE OF`.
    Locked,
    /// The arguments of `JSON_TABLE`, which get a second call around them: sqlparser lets only an
    /// expression have a grammar of its own.
    JsonTable,
    /// The target of `ON CONFLICT`. It starts at this token of the translation.
    Conflict(usize),
}

impl<'a> Translation<'_, 'a> {
    fn step(&mut self, token: &'a scan::SqlToken<'a>) -> Result<()> {
        let before = self.words;
        let made = match token.kind {
            SqlTokenKind::Word
                if !self.follows(&[".", "as"])
                    && let Some(made) = self.phrase(token)? =>
            {
                made
            }
            SqlTokenKind::Word | SqlTokenKind::Quoted | SqlTokenKind::UnicodeQuoted => {
                self.name(token)?
            }
            // The empty grouping set.
            SqlTokenKind::Open if self.follows(&["(", ",", "by"]) && self.words.eat("( )") => {
                vec![Token::Number("1".into(), false)]
            }
            SqlTokenKind::Operator => vec![self.operator(token.text)?],
            SqlTokenKind::String => {
                vec![Token::SingleQuotedString(
                    self.words.plain_string().unwrap_or_default(),
                )]
            }
            SqlTokenKind::Comma if self.clauses.last() == Some(&Clause::Locked) => {
                self.words.next();
                ["for", "update", "of"].map(spelt).into()
            }
            SqlTokenKind::Open if self.ends_with(&["json_table"]) && self.has_columns_clause() => {
                self.words.next();
                self.clauses.push(Clause::JsonTable);
                vec![Token::LParen, spelt("json_table"), Token::LParen]
            }
            SqlTokenKind::Open if self.ends_with(&["on", "conflict"]) => {
                self.words.next();
                self.clauses.push(Clause::Conflict(self.out.len() + 1));
                vec![Token::LParen]
            }
            SqlTokenKind::Close if self.clauses.last() == Some(&Clause::JsonTable) => {
                vec![self.plain(token)?, Token::RParen]
            }
            SqlTokenKind::Close if let Some(&Clause::Conflict(start)) = self.clauses.last() => {
                self.plain(token)?;
                self.conflict_target(start)
            }
            _ => vec![self.plain(token)?],
        };
        let place = Location::new(1, token.offset as u64 + 1);
        self.out.extend(
            made.into_iter()
                .map(|made| TokenWithSpan::new(made, Span::new(place, place))),
        );
        self.previous = before
            .tokens
            .get(before.tokens.len() - self.words.tokens.len() - 1);
        Ok(())
    }

    /// What takes the place of the phrase that comes next, if it is one that sqlparser cannot read.
    fn phrase(&mut self, first: &scan::SqlToken) -> Result<Option<Vec<Token>>> {
        let implied = IMPLIED_OPERATORS
            .iter()
            .filter(|(words, _)| words.iter().any(|word| first.is(word)));
        implied
            .flat_map(|(_, operators)| *operators)
            .try_for_each(|name| self.names.operator(None, name))?;
        let mut ahead = self.words;
        ahead.eat("not");
        if ahead.eat_any(&["like", "ilike"]) && ahead.at_any(&["any (", "all (", "some ("]) {
            // `NOT` is dropped. The `LIKE` or `ILIKE` after it is handled in the next step, which
            // checks the operator.
            self.words.next();
            return Ok(Some(if first.is("not") {
                Vec::new()
            } else {
                vec![Token::Tilde]
            }));
        }
        if self.words.eat_any(&["is json", "is not json"]) {
            self.words.eat_any(&["value", "scalar", "array", "object"]);
            if self.words.eat_any(&["with unique", "without unique"]) {
                self.words.eat("keys");
            }
            return Ok(Some(vec![spelt("is"), spelt("null")]));
        }
        for [after, phrases, before, keywords] in RESPELT {
            let mut rest = self.words;
            if (after.is_empty() || self.follows(after))
                && rest.eat_any(phrases)
                && (before.is_empty() || rest.at_any(before))
            {
                self.words = rest;
                return Ok(Some(
                    keywords.iter().map(|keyword| spelt(keyword)).collect(),
                ));
            }
        }
        let after_into = self.follows(&["into", "temp", "temporary", "unlogged"]);
        let after_string = self
            .previous
            .is_some_and(|previous| previous.kind == SqlTokenKind::HiddenString);
        let (words, Some(clause)) = (&mut self.words, self.clauses.last_mut()) else {
            return Ok(None);
        };
        Ok(if words.eat_any(&["fetch first", "fetch next"]) {
            *clause = Clause::Fetch;
            let one = words
                .at_any(FETCH_ENDS)
                .then(|| Token::Number("1".into(), false));
            Some([spelt("limit")].into_iter().chain(one).collect())
        } else if *clause == Clause::Fetch && words.eat_any(FETCH_ENDS) {
            *clause = Clause::Other;
            Some(Vec::new())
        } else if after_string
            && matches!(words.tokens, [word, text, ..] if word.is("uescape") && text.kind == SqlTokenKind::String)
        {
            words.eat("uescape");
            words.next().map(|_| Vec::new())
        } else if matches!(words.tokens, [word, text, ..] if word.is("n") && text.kind == SqlTokenKind::HiddenString && !text.spaced)
        {
            words.next().map(|_| vec![spelt("nchar")])
        } else if !after_into && words.eat("table") {
            Some(vec![spelt("select"), Token::Mul, spelt("from")])
        } else if let Some((schema, name)) = self.qualified_operator() {
            self.names.operator(schema.as_deref(), name)?;
            Some(vec![Token::Tilde])
        } else {
            None
        })
    }

    /// Ends the target of `ON CONFLICT`, where sqlparser takes only columns. Its expressions move into
    /// the condition after it, and a column with an empty name stands in for them.
    fn conflict_target(&mut self, start: usize) -> Vec<Token> {
        let mut depth = 0_usize;
        let tokens = self.out.split_off(start);
        let elements = tokens.split(|token| {
            match token.token {
                Token::LParen | Token::LBracket => depth += 1,
                Token::RParen | Token::RBracket => depth = depth.saturating_sub(1),
                _ => {}
            }
            depth == 0 && token.token == Token::Comma
        });
        let (columns, expressions): (Vec<_>, Vec<_>) =
            elements.partition(|element| element.len() <= 1);
        // A join's condition may also call a function named `conflict`. With the empty name among its
        // arguments, that fails to resolve.
        let is_followed = self.words.at_any(&["do", "where"]);
        if expressions.is_empty() || !is_followed {
            self.out.extend(tokens.iter().cloned());
            return vec![Token::RParen];
        }
        let bare = TokenWithSpan::wrap;
        for column in columns {
            self.out
                .extend(column.iter().cloned().chain([bare(Token::Comma)]));
        }
        self.out.extend(
            [
                Token::make_word("", Some('"')),
                Token::RParen,
                spelt("where"),
            ]
            .map(bare),
        );
        for expression in expressions {
            self.out
                .extend(expression.iter().cloned().chain([bare(spelt("and"))]));
        }
        match self.words.eat("where") {
            true => Vec::new(),
            false => vec![spelt("true")],
        }
    }

    /// Reads `OPERATOR(schema.name)`.
    fn qualified_operator(&mut self) -> Option<(Option<String>, &'a str)> {
        let mut words = self.words;
        let mut inside = words.eat("operator").then(|| words.group())??;
        let schema = match inside.kind()? {
            SqlTokenKind::Operator => None,
            _ => Some(
                self.names
                    .name(&mut inside)
                    .ok()
                    .filter(|_| inside.eat("."))?,
            ),
        };
        let name = inside
            .next()
            .filter(|name| name.kind == SqlTokenKind::Operator && inside.is_empty())?;
        self.words = words;
        Some((schema, if name.is("!=") { "<>" } else { name.text }))
    }

    fn name(&mut self, token: &scan::SqlToken) -> Result<Vec<Token>> {
        let value = self.names.name(&mut self.words)?;
        let bare = token.kind == SqlTokenKind::Word && !self.follows(&["."]);
        let keyword = if bare {
            grammar::keyword(&value, self.has_special_arguments(&value))
        } else {
            Keyword::NoKeyword
        };
        let mut made = vec![Token::Word(Word {
            value,
            quote_style: (!bare).then_some('"'),
            keyword,
        })];
        // A function's columns may be defined without an alias: `f() AS (a int)`.
        let mut ahead = self.words;
        if keyword == Keyword::AS
            && self.follows(&[")"])
            && ahead.eat("(")
            && !ahead.at_any(super::QUERIES)
        {
            made.push(Token::make_word("", Some('"')));
        }
        let locks = keyword == Keyword::OF
            && (self.ends_with(&["for", "update"]) || self.ends_with(&["for", "share"]));
        let head = self.previous.is_none() || self.follows(&["(", ")", "do", "then"]);
        let subscripted = self.follows(&["set", ","]) && self.words.at("[");
        if let Some(clause) = self.clauses.last_mut() {
            match (*clause, keyword) {
                // `SET a[i] = v` is read as `SET a = NULL[i] = v`.
                (Clause::Assignments, _) if subscripted => made.extend([Token::Eq, spelt("null")]),
                (Clause::Target, Keyword::SET) => *clause = Clause::Assignments,
                _ if locks => *clause = Clause::Locked,
                (_, Keyword::UPDATE) if head => *clause = Clause::Target,
                (_, Keyword::FROM | Keyword::WHERE | Keyword::RETURNING | Keyword::SELECT) => {
                    *clause = Clause::Other
                }
                _ => {}
            }
        }
        Ok(made)
    }

    /// Whether a parenthesis comes next that makes `word` a keyword. `substring` and `overlay` are
    /// plain calls if only commas separate their arguments.
    fn has_special_arguments(&self, word: &str) -> bool {
        let mut ahead = self.words;
        if !matches!(word, "substring" | "overlay") {
            return ahead.at("(");
        }
        ahead.eat("(") && {
            ahead.until(|rest| rest.at_any(&["from", "for", "placing", ",", ")"]));
            !ahead.at_any(&[",", ")"])
        }
    }

    fn operator(&mut self, name: &str) -> Result<Token> {
        self.words.next();
        let field = self.follows(&["."]);
        let of_value = self
            .out
            .iter()
            .rev()
            .nth(1)
            .is_some_and(|t| matches!(t.token, Token::RParen | Token::RBracket));
        match name {
            "=>" => return Ok(Token::RArrow),
            "*" if field && of_value => return Ok(Token::make_word("*", Some(STAR_FIELD))),
            "*" if field || self.follows(&["(", ","]) || self.words.at("from") => {
                return Ok(Token::Mul);
            }
            _ => self
                .names
                .operator(None, if name == "!=" { "<>" } else { name })?,
        }
        Ok(match name {
            "*" => Token::Mul,
            "+" => Token::Plus,
            "-" => Token::Minus,
            "=" => Token::Eq,
            _ => Token::Tilde,
        })
    }

    fn plain(&mut self, token: &scan::SqlToken) -> Result<Token> {
        match token.text {
            "(" | "[" => self.clauses.push(Clause::Other),
            ")" | "]" => drop(self.clauses.pop()),
            "," if let Some(clause @ Clause::Target) = self.clauses.last_mut() => {
                *clause = Clause::Other
            }
            _ => {}
        }
        // In a window frame's bound, sqlparser would end the offset after the string, before its
        // cast.
        let distance = self.follows(&["range", "between", "and"])
            && self.words.tokens.get(1).is_some_and(|next| next.is("::"));
        let made = match (token.kind, token.text) {
            (SqlTokenKind::HiddenString, _) if distance => Token::Number("1".into(), false),
            (SqlTokenKind::HiddenString, _) => Token::SingleQuotedString(String::new()),
            (SqlTokenKind::HiddenNumber, _) => Token::Number("1".into(), false),
            (SqlTokenKind::Parameter, text) => Token::Placeholder(text.into()),
            (_, "(") => Token::LParen,
            (_, ")") => Token::RParen,
            (_, "[") => Token::LBracket,
            (_, "]") => Token::RBracket,
            (_, ",") => Token::Comma,
            (_, ".") => Token::Period,
            (_, ":") => Token::Colon,
            (_, "::") => Token::DoubleColon,
            (_, ":=") => Token::RArrow,
            _ => return Err(self.words.unexpected()),
        };
        self.words.next();
        Ok(made)
    }

    /// Whether the translation so far ends with these bare words.
    fn ends_with(&self, words: &[&str]) -> bool {
        let mut last = self.out.iter().rev();
        words
            .iter()
            .rev()
            .all(|word| last.next().is_some_and(|own| own.token == spelt(word)))
    }

    /// Whether the brackets that come next hold `COLUMNS (…)`.
    fn has_columns_clause(&self) -> bool {
        let mut inside = self.words;
        inside.next();
        inside.until(|rest| rest.at_any(&["columns (", ")"]));
        inside.at("columns")
    }

    fn follows(&self, words: &[&str]) -> bool {
        self.previous
            .is_some_and(|previous| words.iter().any(|word| previous.is(word)))
    }
}

/// A generated token for the keyword `word`.
fn spelt(word: &str) -> Token {
    Token::Word(Word {
        value: word.into(),
        quote_style: None,
        keyword: grammar::keyword(word, false),
    })
}
