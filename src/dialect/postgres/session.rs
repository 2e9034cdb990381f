//! Statements about the session, which need nothing or are root only.

use super::names::{Names, string};
use crate::dialect::relational::allow::pinned;
use crate::dialect::relational::pin::Edits;
use crate::dialect::relational::refusal::root_only;
use crate::dialect::relational::scan::Kind;
use crate::dialect::relational::words::Words;
use crate::dialect::relational::{Effect, SearchPath, Transaction};
use crate::error::Result;

const TRANSACTION_MODES: &[&str] = &[
    "isolation level serializable",
    "isolation level repeatable read",
    "isolation level read committed",
    "isolation level read uncommitted",
    "read only",
    "read write",
    "deferrable",
    "not deferrable",
    ",",
];

/// Reads the statement if it is one about the session.
pub(super) fn statement(mut words: Words, names: &Names, edits: &mut Edits) -> Result<Option<Effect>> {
    let effect = if words.at_any(&["commit prepared", "rollback prepared"]) {
        return Err(root_only("prepared transactions"));
    } else if let Some(step) = transaction(&mut words, names)? {
        Effect::Transaction(step)
    } else if words.eat("set") {
        set(&mut words, names)?
    } else if words.eat("reset") {
        match setting(&mut words, names)?.as_str() {
            "all" | "search_path" => Effect::SearchPath { path: None, local: false },
            name => allowed(pinned(name, "").is_some() || names.settings.may_set(name), name)?,
        }
    } else if words.eat("show") {
        let name = setting(&mut words, names)?;
        allowed(names.settings.may_show(&name), &name)?
    } else if words.eat("discard all") {
        Effect::DiscardAll
    } else if words.eat_any(&[
        "discard plans",
        "discard sequences",
        "discard temp",
        "discard temporary",
        "unlisten *",
    ]) {
        Effect::None
    } else if words.eat("unlisten") {
        names.name(&mut words).map(|_| Effect::None)?
    } else if words.eat("deallocate") {
        let _ = words.tokens.len() > 1 && words.eat("prepare");
        Effect::Deallocate(one_or_all(&mut words, names, edits)?)
    } else if words.eat("close") {
        Effect::Close(one_or_all(&mut words, names, edits)?)
    } else if words.eat_any(&["fetch", "move"]) {
        // The cursor's name comes last, and may itself be one of these words.
        let directions = [
            "next", "prior", "first", "last", "absolute", "relative", "forward", "backward", "all", "from",
            "in", "+", "-",
        ];
        while words.tokens.len() > 1 && (words.eat_any(&directions) || words.eat_kind(Kind::HiddenNumber)) {}
        Effect::Fetch(names.quoting(edits, &mut words, Names::name)?)
    } else {
        return Ok(None);
    };
    words.finish().map(|()| Some(effect))
}

fn transaction(words: &mut Words, names: &Names) -> Result<Option<Transaction>> {
    let mut step = if words.eat_any(&["begin", "start transaction"]) {
        Transaction::Begin
    } else if words.eat_any(&["commit", "end"]) {
        Transaction::Commit
    } else if words.eat_any(&["rollback", "abort"]) {
        Transaction::Rollback
    } else if words.eat("savepoint") {
        return names.name(words).map(|_| Some(Transaction::Savepoint));
    } else if words.eat("release") {
        Transaction::Release
    } else {
        return Ok(None);
    };
    if step != Transaction::Release {
        words.eat_any(&["work", "transaction"]);
    }
    if step == Transaction::Rollback && words.eat("to") {
        step = Transaction::RollbackTo;
    }
    match step {
        Transaction::Begin => while words.eat_any(TRANSACTION_MODES) {},
        Transaction::Commit | Transaction::Rollback => drop(words.eat_any(&["and chain", "and no chain"])),
        _ => {
            let _ = words.tokens.len() > 1 && words.eat("savepoint");
            names.name(words)?;
        }
    }
    Ok(Some(step))
}

fn set(words: &mut Words, names: &Names) -> Result<Effect> {
    // A word before a dot starts the name of a setting.
    let local = !words.at("local .") && words.eat("local");
    if !words.at_any(&["session .", "session authorization", "session characteristics"]) {
        words.eat("session");
    }
    if words.at("transaction snapshot") {
        return Err(root_only("SET TRANSACTION SNAPSHOT"));
    }
    if words.eat_any(&["transaction", "session characteristics as transaction"]) {
        while words.eat_any(TRANSACTION_MODES) {}
        return Ok(Effect::None);
    }
    if !words.at("constraints .") && words.eat("constraints") {
        words.until(|rest| rest.tokens.len() == 1);
        words.eat_any(&["deferred", "immediate"]);
        return Ok(Effect::None);
    }
    let name = match setting(words, names)? {
        name if name == "schema" => "search_path".into(),
        name if name == "names" => "client_encoding".into(),
        name => name,
    };
    words.eat_any(&["to", "="]);
    let default = words.eat("default");
    if name == "search_path" {
        let path = if default { None } else { Some(SearchPath::of(values(words, names)?)) };
        Ok(Effect::SearchPath { path, local })
    } else if pinned(&name, "").is_some() {
        allowed(default || pinned(&name, &values(words, names)?.concat()) == Some(true), &name)
    } else {
        // The grammar has only constants here.
        words.rest();
        allowed(names.settings.may_set(&name), &name)
    }
}

/// Reads the name of a setting, in lower case: PostgreSQL ignores its case even in quotes.
fn setting(words: &mut Words, names: &Names) -> Result<String> {
    let spelt = [
        ("time zone", "timezone"),
        ("transaction isolation level", "transaction_isolation"),
        ("session authorization", "session_authorization"),
    ];
    match spelt.iter().find(|(phrase, _)| words.eat(phrase)) {
        Some((_, name)) => Ok((*name).into()),
        None => Ok(names.qualified(words)?.join(".").to_ascii_lowercase()),
    }
}

/// Names and plain strings, with commas between them.
fn values(words: &mut Words, names: &Names) -> Result<Vec<String>> {
    let mut values = Vec::new();
    while values.is_empty() || words.eat(",") {
        let before = *words;
        values.push(match words.kind() {
            Some(Kind::String) => string(words).ok_or_else(|| before.unexpected())?,
            _ => names.name(words)?,
        });
    }
    Ok(values)
}

fn one_or_all(words: &mut Words, names: &Names, edits: &mut Edits) -> Result<Option<String>> {
    if words.eat("all") { Ok(None) } else { names.quoting(edits, words, Names::name).map(Some) }
}

fn allowed(allowed: bool, setting: &str) -> Result<Effect> {
    if allowed { Ok(Effect::None) } else { Err(root_only(format_args!("the setting {setting}"))) }
}
