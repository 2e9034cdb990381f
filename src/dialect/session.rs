//! PostgreSQL's session commands: transactions, settings, cursors and prepared statements.
//!
//! The relay checks them and passes them on. In front of a series backend, the gateway carries them
//! out itself.

use super::cursor::Cursor;
use super::lexer;
use super::lexer::digits_end;
use super::relational::refusal::root_only;
use super::relational::scan::{SqlToken, SqlTokenKind};
use super::relational::words::SqlTokens;
use super::relational::{Flavor, words};
use crate::error::{Error, Result, SqlState};
use crate::limits::Limits;

/// None of these commands is long. The bound also limits what a session's savepoints and cursors
/// hold.
const MAX_BYTES: usize = 16 << 10;
const ISOLATION_LEVELS: [&str; 4] = [
    "serializable",
    "repeatable read",
    "read committed",
    "read uncommitted",
];

/// Where a name is optional, `None` stands for `ALL`. The names of settings are in lower case.
#[derive(Clone, Debug, PartialEq)]
pub enum SessionCommand {
    Begin(Vec<TransactionMode>),
    Commit {
        chain: bool,
    },
    Rollback {
        chain: bool,
    },
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    /// `value` is `None` for `DEFAULT`.
    Set {
        name: String,
        value: Option<Vec<SetValue>>,
        local: bool,
    },
    /// `SET TRANSACTION`, or with `as_default`, `SET SESSION CHARACTERISTICS AS TRANSACTION`.
    SetTransaction {
        modes: Vec<TransactionMode>,
        as_default: bool,
    },
    SetConstraints,
    Reset(Option<String>),
    Show(Option<String>),
    DiscardAll,
    /// `DISCARD PLANS`, `SEQUENCES` or `TEMP`.
    DiscardTemporary,
    DiscardOther,
    Unlisten,
    Deallocate(Option<String>),
    Close(Option<String>),
    Fetch(Fetch),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TransactionMode {
    Isolation(&'static str),
    ReadOnly(bool),
}

/// One item of the list that `SET` assigns.
#[derive(Clone, Debug, PartialEq)]
pub enum SetValue {
    /// `name` is the word as an identifier: folded, or without its quotes.
    Word { name: String, written: String },
    /// A string in plain quotes, in one piece.
    String(String),
    /// A number, or a string with escapes.
    Constant(String),
    /// Anything else, up to the end of the command. The error is for a caller that needs to know
    /// the value.
    Unreadable(Error),
}

/// `FETCH` or `MOVE`.
#[derive(Clone, Debug, PartialEq)]
pub struct Fetch {
    pub cursor: String,
    /// How many rows; `None` is `ALL`.
    pub rows: Option<usize>,
    /// Whether it goes in a direction that only a scrollable cursor has.
    pub scrolls: bool,
    pub is_move: bool,
}

/// The part of a `DECLARE` before its query.
#[derive(Clone, Debug, PartialEq)]
pub struct Declaration {
    pub name: String,
    pub binary: bool,
    pub scroll: bool,
    /// `WITH HOLD`
    pub hold: bool,
}

/// Reads identifiers for the parser. The relay's implementation folds and truncates them as its
/// backend does.
pub(super) trait ReadName {
    fn name(&mut self, words: &mut SqlTokens) -> Result<String>;

    /// The name of a prepared statement or a cursor.
    fn object_name(&mut self, words: &mut SqlTokens) -> Result<String> {
        self.name(words)
    }
}

/// Folds a bare identifier to lower case, and takes the quotes off any other.
struct PlainNames;

/// Reads a command that the gateway will carry out itself.
pub fn parse(text: &str, limits: &Limits) -> Result<SessionCommand> {
    with_words(text, limits, |words| {
        read(words, &mut PlainNames)?.ok_or_else(|| words.unexpected())
    })
}

/// Reads a `DECLARE` whose query is in IoTDB's SQL. Also gives where in `text` that query starts.
pub fn parse_declaration(text: &str, limits: &Limits) -> Result<(Declaration, usize)> {
    let mut cursor = Cursor::new(text);
    cursor.expect("DECLARE")?;
    let start = cursor.token.start;
    while cursor.token.kind != lexer::TokenKind::End && !cursor.eat("FOR") {
        cursor.take();
    }
    let declaration = with_words(cursor.taken_since(start), limits, |mut words| {
        declaration(&mut words, &mut PlainNames)
    });
    let declaration = declaration.map_err(|error| error.shifted(text, start))?;
    if cursor.is("DECLARE") {
        return Err(cursor.expected("a query"));
    }
    Ok((declaration, cursor.token.start))
}

/// `None` if `words` are a statement of another kind.
///
/// Whether this succeeds does not depend on the value of a number, so the outcome can be cached by
/// fingerprint.
pub(super) fn read(
    mut words: SqlTokens,
    names: &mut impl ReadName,
) -> Result<Option<SessionCommand>> {
    let words = &mut words;
    let command = if let Some(command) = transaction(words, names)? {
        command
    } else if words.eat("set") {
        set(words, names)?
    } else if words.eat("reset") {
        SessionCommand::Reset(Some(setting(words, names)?).filter(|name| name != "all"))
    } else if words.eat("show") {
        SessionCommand::Show(Some(setting(words, names)?).filter(|name| name != "all"))
    } else if words.eat("discard all") {
        SessionCommand::DiscardAll
    } else if words.eat_any(&["discard temp", "discard temporary"]) {
        SessionCommand::DiscardTemporary
    } else if words.eat_any(&["discard plans", "discard sequences"]) {
        SessionCommand::DiscardOther
    } else if words.eat("unlisten") {
        if !words.eat("*") {
            names.name(words)?;
        }
        SessionCommand::Unlisten
    } else if words.eat("deallocate") {
        eat_before_name(words, "prepare");
        SessionCommand::Deallocate(one_or_all(words, names)?)
    } else if words.eat("close") {
        SessionCommand::Close(one_or_all(words, names)?)
    } else if words.at_any(&["fetch", "move"]) {
        SessionCommand::Fetch(fetch(words, names)?)
    } else {
        return Ok(None);
    };
    words.finish()?;
    Ok(Some(command))
}

/// Reads from after `DECLARE` to after `FOR`.
pub(super) fn declaration(words: &mut SqlTokens, names: &mut impl ReadName) -> Result<Declaration> {
    let mut declaration = Declaration {
        name: names.object_name(words)?,
        binary: false,
        scroll: false,
        hold: false,
    };
    loop {
        if words.eat("binary") {
            declaration.binary = true;
        } else if words.eat("scroll") {
            declaration.scroll = true;
        } else if !words.eat_any(&["asensitive", "insensitive", "no scroll"]) {
            break;
        }
    }
    words.expect("cursor")?;
    declaration.hold = !words.eat("without hold") && words.eat("with hold");
    words.expect("for")?;
    Ok(declaration)
}

impl ReadName for PlainNames {
    fn name(&mut self, words: &mut SqlTokens) -> Result<String> {
        let name = match words.peek() {
            Some(SqlToken {
                kind: SqlTokenKind::Word,
                text,
                ..
            }) => text.to_ascii_lowercase(),
            Some(SqlToken {
                kind: SqlTokenKind::Quoted,
                text,
                ..
            }) if text.len() > 2 => words::unquote(text),
            _ => return Err(words.unexpected()),
        };
        words.next();
        Ok(name)
    }
}

fn with_words<T>(
    text: &str,
    limits: &Limits,
    read: impl FnOnce(SqlTokens) -> Result<T>,
) -> Result<T> {
    if text.len() > MAX_BYTES {
        return Err(Error::new(
            SqlState::Syntax,
            format!("a command about the session may have {MAX_BYTES} bytes at most"),
        ));
    }
    // `MAX_BYTES` replaces the limit on tokens, which is derived from `statement_bytes`.
    let limits = Limits {
        statement_bytes: usize::MAX,
        ..*limits
    };
    let tokens = words::read(
        Flavor::Postgres,
        text.trim_end().trim_end_matches(';'),
        &limits,
    )?;
    read(SqlTokens::new(text, &tokens)).map_err(|error| match error.state {
        // A command that is root only in front of PostgreSQL does not exist on a series backend.
        SqlState::Denied => Error::new(
            SqlState::Syntax,
            format!("this backend does not have {}", error.message),
        ),
        _ => error,
    })
}

fn transaction(words: &mut SqlTokens, names: &mut impl ReadName) -> Result<Option<SessionCommand>> {
    let noise = ["work", "transaction"];
    Ok(Some(
        if words.at_any(&["commit prepared", "rollback prepared"]) {
            return Err(root_only("prepared transactions"));
        } else if words.eat_any(&["begin", "start transaction"]) {
            words.eat_any(&noise);
            SessionCommand::Begin(modes(words))
        } else if words.eat_any(&["commit", "end"]) {
            words.eat_any(&noise);
            SessionCommand::Commit {
                chain: chain(words),
            }
        } else if words.eat_any(&["rollback", "abort"]) {
            words.eat_any(&noise);
            if words.eat("to") {
                eat_before_name(words, "savepoint");
                SessionCommand::RollbackTo(names.name(words)?)
            } else {
                SessionCommand::Rollback {
                    chain: chain(words),
                }
            }
        } else if words.eat("savepoint") {
            SessionCommand::Savepoint(names.name(words)?)
        } else if words.eat("release") {
            eat_before_name(words, "savepoint");
            SessionCommand::Release(names.name(words)?)
        } else {
            return Ok(None);
        },
    ))
}

fn chain(words: &mut SqlTokens) -> bool {
    !words.eat("and no chain") && words.eat("and chain")
}

fn modes(words: &mut SqlTokens) -> Vec<TransactionMode> {
    let mut modes = Vec::new();
    while !words.is_empty() {
        if let Some(level) = ISOLATION_LEVELS
            .into_iter()
            .find(|level| words.eat(&format!("isolation level {level}")))
        {
            modes.push(TransactionMode::Isolation(level));
        } else if words.eat("read only") {
            modes.push(TransactionMode::ReadOnly(true));
        } else if words.eat("read write") {
            modes.push(TransactionMode::ReadOnly(false));
        } else if !words.eat_any(&["deferrable", "not deferrable", ","]) {
            break;
        }
    }
    modes
}

fn set(words: &mut SqlTokens, names: &mut impl ReadName) -> Result<SessionCommand> {
    // A word before a dot starts the name of a setting.
    let local = !words.at("local .") && words.eat("local");
    if !words.at_any(&[
        "session .",
        "session authorization",
        "session characteristics",
    ]) {
        words.eat("session");
    }
    if words.at("transaction snapshot") {
        return Err(root_only("SET TRANSACTION SNAPSHOT"));
    }
    let as_default = words.eat("session characteristics as transaction");
    if as_default || words.eat("transaction") {
        return Ok(SessionCommand::SetTransaction {
            modes: modes(words),
            as_default,
        });
    }
    if !words.at("constraints .") && words.eat("constraints") {
        words.until(|rest| rest.tokens.len() == 1);
        words.eat_any(&["deferred", "immediate"]);
        return Ok(SessionCommand::SetConstraints);
    }
    let name = match setting(words, names)? {
        name if name == "schema" => "search_path".into(),
        name if name == "names" => "client_encoding".into(),
        name => name,
    };
    words.eat_any(&["to", "="]);
    let is_default = words.eat("default") || (name == "timezone" && words.eat("local"));
    Ok(SessionCommand::Set {
        value: (!is_default).then(|| values(words, names)),
        name,
        local,
    })
}

/// Reads a setting's name. PostgreSQL ignores its case, even in quotes.
fn setting(words: &mut SqlTokens, names: &mut impl ReadName) -> Result<String> {
    let phrases = [
        ("time zone", "timezone"),
        ("transaction isolation level", "transaction_isolation"),
        ("session authorization", "session_authorization"),
    ];
    if let Some((_, name)) = phrases.into_iter().find(|(phrase, _)| words.eat(phrase)) {
        return Ok(name.into());
    }
    let mut parts = vec![names.name(words)?];
    while words.eat(".") {
        parts.push(names.name(words)?);
    }
    Ok(parts.join(".").to_ascii_lowercase())
}

/// Reads the values of a `SET`, to the end of the command. The grammar allows only constants here,
/// so an unreadable value is still harmless.
fn values(words: &mut SqlTokens, names: &mut impl ReadName) -> Vec<SetValue> {
    let mut values = Vec::new();
    let outcome = loop {
        match value(words, names) {
            Ok(value) => values.push(value),
            Err(error) => break Err(error),
        }
        if !words.eat(",") {
            break words.finish();
        }
    };
    words.rest();
    values.extend(outcome.err().map(SetValue::Unreadable));
    values
}

fn value(words: &mut SqlTokens, names: &mut impl ReadName) -> Result<SetValue> {
    let start = *words;
    let sign = if words.eat("-") { "-" } else { "" };
    words.eat("+");
    if let Some(number) = number(words) {
        return Ok(SetValue::Constant(format!("{sign}{number}")));
    }
    *words = start;
    let token = words.peek().ok_or_else(|| words.unexpected())?;
    if token.kind != SqlTokenKind::String {
        return Ok(SetValue::Word {
            name: names.name(words)?,
            written: token.text.into(),
        });
    }
    if let Some(text) = words.plain_string() {
        return Ok(SetValue::String(text));
    }
    let escaped = Some(lexer::Token::read(token.text, 0))
        .filter(|read| read.kind == lexer::TokenKind::Escaped && read.text == token.text);
    let text = escaped
        .and_then(|escaped| escaped.content())
        .ok_or_else(|| start.unexpected())?;
    Ok(SetValue::Constant(text.into()))
}

/// Takes a number, if one comes next. Its token has no text, since a fingerprint leaves values out.
fn number<'a>(words: &mut SqlTokens<'a>) -> Option<&'a str> {
    let text = words.text.get(words.offset()..)?;
    words.eat_kind(SqlTokenKind::HiddenNumber).then(|| {
        let bytes = text.as_bytes();
        let mut end = digits_end(bytes, usize::from(text.starts_with('-')));
        if bytes.get(end) == Some(&b'.') {
            end = digits_end(bytes, end + 1);
        }
        if matches!(bytes.get(end), Some(b'e' | b'E')) {
            end = digits_end(bytes, end + 2);
        }
        text.get(..end).unwrap_or(text)
    })
}

fn fetch(words: &mut SqlTokens, names: &mut impl ReadName) -> Result<Fetch> {
    let is_move = words.next().is_some_and(|verb| verb.is("move"));
    let mut rows = Some(1);
    let mut scrolls = false;
    // The cursor's name comes last, and may itself be one of these words.
    while words.tokens.len() > 1 {
        if let Some(count) = number(words) {
            rows = count.parse().ok();
            // `FETCH 0` reads the last row again.
            scrolls |= rows.is_none_or(|rows| rows == 0 && !is_move);
        } else if words.eat("all") {
            rows = None;
        } else if words.eat_any(&[
            "prior", "first", "last", "absolute", "relative", "backward", "-",
        ]) {
            scrolls = true;
        } else if !words.eat_any(&["next", "forward", "from", "in", "+"]) {
            break;
        }
    }
    Ok(Fetch {
        cursor: names.object_name(words)?,
        rows,
        scrolls,
        is_move,
    })
}

/// Takes an optional `keyword`, unless it is the last word and so the name itself.
fn eat_before_name(words: &mut SqlTokens, keyword: &str) {
    if words.tokens.len() > 1 {
        words.eat(keyword);
    }
}

fn one_or_all(words: &mut SqlTokens, names: &mut impl ReadName) -> Result<Option<String>> {
    if words.eat("all") {
        Ok(None)
    } else {
        names.object_name(words).map(Some)
    }
}
