//! Reads the statements that are answered locally, by PostgreSQL's lexical rules.

use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::tokenizer::{Token, Tokenizer};

use super::{Assignments, Statement};
use crate::dialect::cursor::Cursor;
use crate::dialect::lexer::Kind;
use crate::error::{Error, Result};
use crate::frontend::series::declared::{Declaration, Fetch};
use crate::frontend::series::settings::Settings;
use crate::query::pg_catalog::quote;

/// None of these statements is long, and text that failed as IoTDB's SQL may be.
const MAX_BYTES: usize = 16 << 10;

/// `None` if `text` is not one of these statements.
pub fn parse(text: &str) -> Result<Option<Statement>> {
    let tokens = (text.len() <= MAX_BYTES)
        .then(|| Tokenizer::new(&PostgreSqlDialect {}, text).tokenize().ok())
        .flatten();
    let tokens: Vec<_> = tokens
        .into_iter()
        .flatten()
        .filter(|token| !matches!(token, Token::Whitespace(_) | Token::SemiColon))
        .collect();
    let mut words = Words(&tokens);
    let moves = Words(&tokens).eat("fetch") || Words(&tokens).eat("move");
    match words.statement().filter(|_| words.0.is_empty()) {
        None if moves => Err(forward_only()),
        statement => Ok(statement),
    }
}

/// Reads a `DECLARE` up to its query, which is in the backend's SQL. `None` for any other statement.
pub fn declaration(text: &str) -> Result<Option<Declaration>> {
    let mut cursor = Cursor::new(text);
    if !cursor.eat("DECLARE") {
        return Ok(None);
    }
    let name = match cursor.token.kind {
        Kind::Word => cursor.take().text.to_ascii_lowercase(),
        Kind::DoubleQuoted if cursor.token.text.len() > 2 => cursor.content()?.into(),
        _ => return Err(cursor.expected("the name of a cursor")),
    };
    let binary = cursor.eat("BINARY");
    cursor.eat_any(&["ASENSITIVE", "INSENSITIVE"]);
    cursor.eat_phrase("NO SCROLL");
    if cursor.is("SCROLL") {
        return Err(forward_only());
    }
    cursor.expect("CURSOR")?;
    let held = !cursor.eat_phrase("WITHOUT HOLD") && cursor.eat_phrase("WITH HOLD");
    cursor.expect("FOR")?;
    if cursor.is("DECLARE") {
        return Err(cursor.expected("a query"));
    }
    Ok(Some(Declaration { name, binary, held, query: cursor.token.start }))
}

fn forward_only() -> Error {
    Error::unsupported("a cursor can only go forward").with_hint(
        "Write FETCH or MOVE, then NEXT, ALL or a number above 0, then FROM and the cursor's name.",
    )
}

struct Words<'a>(&'a [Token]);

impl Words<'_> {
    fn statement(&mut self) -> Option<Statement> {
        Some(match self.name()?.as_str() {
            "set" => self.set()?,
            "reset" => Statement::Reset(self.all_or(Self::setting)?),
            // Any other word after SHOW may be a statement of a newer IoTDB.
            "show" => {
                Statement::Show(self.all_or(|words| words.setting().filter(|name| Settings::exists(name)))?)
            }
            "begin" => Statement::Begin(self.noise().modes("")?),
            "start" if self.eat("transaction") => Statement::Begin(self.modes("")?),
            "commit" | "end" => Statement::Commit { chain: self.noise().chain() },
            "rollback" | "abort" => match self.noise().eat("to") {
                true => Statement::RollbackTo(self.optional("savepoint").name()?),
                false => Statement::Rollback { chain: self.chain() },
            },
            "savepoint" => Statement::Savepoint(self.name()?),
            "release" => Statement::Release(self.optional("savepoint").name()?),
            "deallocate" => Statement::Deallocate(self.optional("prepare").all_or(Self::name)?),
            "close" => Statement::Close(self.all_or(Self::name)?),
            "fetch" => self.fetch(false)?,
            "move" => self.fetch(true)?,
            "discard" => match self.name()?.as_str() {
                "all" => Statement::DiscardAll,
                "plans" | "sequences" | "temp" | "temporary" => Statement::Idle("DISCARD"),
                _ => return None,
            },
            "unlisten" if self.eat_token(&Token::Mul) || self.name().is_some() => Statement::Idle("UNLISTEN"),
            _ => return None,
        })
    }

    fn fetch(&mut self, discards: bool) -> Option<Statement> {
        let rows = match self.optional("next").optional("forward").0 {
            [Token::Number(digits, _), rest @ ..] => {
                self.0 = rest;
                // `FETCH 0` would read the last row again.
                Some(digits.parse().ok().filter(|rows| discards || *rows > 0)?)
            }
            _ => (!self.eat("all")).then_some(1),
        };
        Some(Statement::Fetch(Fetch { cursor: self.optional("from").optional("in").name()?, rows, discards }))
    }

    fn set(&mut self) -> Option<Statement> {
        if self.eat("session characteristics as transaction") {
            return Some(Statement::Set { assignments: self.modes("default_")?, local: false });
        }
        let local = self.optional("session").eat("local");
        if self.eat("transaction") {
            return Some(Statement::Set { assignments: self.modes("")?, local: true });
        }
        let spelt = [("time zone", "timezone"), ("names", "client_encoding"), ("schema", "search_path")];
        let name = match spelt.into_iter().find(|(words, _)| self.eat(words)) {
            Some((_, name)) => name.into(),
            None => self.setting().filter(|_| self.eat("to") || self.eat_token(&Token::Eq))?,
        };
        let value = if self.eat("default") || self.eat("local") {
            None
        } else {
            Some(self.values(name == "search_path")?)
        };
        Some(Statement::Set { assignments: vec![(name, value)], local })
    }

    /// Transaction modes, as assignments to the settings whose names start with `prefix`.
    fn modes(&mut self, prefix: &str) -> Option<Assignments> {
        let mut modes = Vec::new();
        while !self.0.is_empty() {
            if self.eat("isolation level") {
                let levels = ["serializable", "repeatable read", "read committed", "read uncommitted"];
                let level = levels.into_iter().find(|level| self.eat(level))?;
                modes.push((format!("{prefix}transaction_isolation"), Some(level.into())));
            } else if let Some((_, value)) =
                [("read only", "on"), ("read write", "off")].into_iter().find(|(words, _)| self.eat(words))
            {
                modes.push((format!("{prefix}transaction_read_only"), Some(value.into())));
            } else if !(self.optional("not").eat("deferrable") || self.eat_token(&Token::Comma)) {
                return None;
            }
        }
        Some(modes)
    }

    fn chain(&mut self) -> bool {
        self.optional("and no chain").eat("and chain")
    }

    fn noise(&mut self) -> &mut Self {
        self.optional("work").optional("transaction")
    }

    fn setting(&mut self) -> Option<String> {
        let spelt = [
            ("time zone", "timezone"),
            ("transaction isolation level", "transaction_isolation"),
            ("session authorization", "session_authorization"),
        ];
        if let Some((_, name)) = spelt.into_iter().find(|(words, _)| self.eat(words)) {
            return Some(name.into());
        }
        let name = self.name()?;
        Some(if self.eat_token(&Token::Period) { format!("{name}.{}", self.name()?) } else { name })
    }

    /// With `names`, each value keeps the quotes that it needs to stay one name.
    fn values(&mut self, names: bool) -> Option<String> {
        let mut values = Vec::new();
        while values.is_empty() || self.eat_token(&Token::Comma) {
            let sign = if self.eat_token(&Token::Minus) { "-" } else { "" };
            self.eat_token(&Token::Plus);
            values.push(match self.0.split_off_first()? {
                Token::Number(digits, _) => format!("{sign}{digits}"),
                Token::Word(word) if names && word.quote_style.is_some() => quote(&word.value),
                Token::SingleQuotedString(text) if names => quote(text),
                Token::SingleQuotedString(text) | Token::EscapedStringLiteral(text) => text.clone(),
                Token::Word(word) => word.value.clone(),
                _ => return None,
            });
        }
        Some(values.join(", "))
    }

    /// `Some(None)` for the word `ALL`.
    fn all_or(&mut self, read: impl FnOnce(&mut Self) -> Option<String>) -> Option<Option<String>> {
        if self.eat("all") { Some(None) } else { read(self).map(Some) }
    }

    /// An identifier, in lower case unless it is quoted.
    fn name(&mut self) -> Option<String> {
        match self.0.split_off_first()? {
            Token::Word(word) if word.quote_style.is_none() => Some(word.value.to_ascii_lowercase()),
            Token::Word(word) => Some(word.value.clone()),
            _ => None,
        }
    }

    /// Takes the keywords of `phrase` if all of them come next.
    fn eat(&mut self, phrase: &str) -> bool {
        let mut rest = self.0;
        let found = phrase.split(' ').all(|keyword| {
            matches!(rest.split_off_first(), Some(Token::Word(word)) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case(keyword))
        });
        if found {
            self.0 = rest;
        }
        found
    }

    fn optional(&mut self, phrase: &str) -> &mut Self {
        self.eat(phrase);
        self
    }

    fn eat_token(&mut self, token: &Token) -> bool {
        self.0.first() == Some(token) && self.0.split_off_first().is_some()
    }
}
