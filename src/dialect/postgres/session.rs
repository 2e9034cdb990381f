//! Session commands, which either need no privilege or are root only.

use super::names::NameResolver;
use crate::dialect::relational::catalog::{DdlStep, TEMPORARY};
use crate::dialect::relational::needs::NeedsCollector;
use crate::dialect::relational::pin::Edits;
use crate::dialect::relational::refusal::root_only;
use crate::dialect::relational::words::{SqlTokens, syntax_error};
use crate::dialect::relational::{Effect, SearchPath, TransactionStep};
use crate::dialect::session;
use crate::dialect::session::{ReadName, SessionCommand, SetValue};
use crate::error::Result;

/// Reads names as the server does, and quotes those of prepared statements and cursors in the
/// pinned text.
pub(super) struct PinnedNames<'n> {
    pub names: &'n NameResolver<'n>,
    pub edits: &'n mut Edits,
}

impl ReadName for PinnedNames<'_> {
    fn name(&mut self, words: &mut SqlTokens) -> Result<String> {
        self.names.name(words)
    }

    fn object_name(&mut self, words: &mut SqlTokens) -> Result<String> {
        self.names.quoting(self.edits, words, NameResolver::name)
    }
}

/// Checks a session command, and returns its effect on the session. `None` for a statement of
/// another kind.
pub(super) fn effect(
    words: SqlTokens,
    names: &NameResolver,
    collector: &mut NeedsCollector,
) -> Result<Option<Effect>> {
    let Some(command) = session::read(
        words,
        &mut PinnedNames {
            names,
            edits: &mut collector.edits,
        },
    )?
    else {
        return Ok(None);
    };
    collector.chains = matches!(
        command,
        SessionCommand::Commit { chain: true } | SessionCommand::Rollback { chain: true }
    );
    if let SessionCommand::Set { name, .. } | SessionCommand::Reset(Some(name)) = &command {
        collector.set(name);
    }
    let settings = names.settings;
    Ok(Some(match command {
        SessionCommand::Begin(_) => Effect::Transaction(TransactionStep::Begin),
        SessionCommand::Commit { .. } => Effect::Transaction(TransactionStep::Commit),
        SessionCommand::Rollback { .. } => Effect::Transaction(TransactionStep::Rollback),
        SessionCommand::Savepoint(_) => Effect::Transaction(TransactionStep::Savepoint),
        SessionCommand::Release(_) => Effect::Transaction(TransactionStep::Release),
        SessionCommand::RollbackTo(_) => Effect::Transaction(TransactionStep::RollbackTo),
        SessionCommand::Set { name, value, local } if name == "search_path" => {
            let schemas = value.map(|values| texts(values, words)).transpose()?;
            Effect::SearchPath {
                path: schemas.map(SearchPath::of),
                local,
            }
        }
        SessionCommand::Set { name, .. } if settings.may_set(&name) => Effect::None,
        SessionCommand::Set { name, value, .. } if settings.may_set_to(&name, None) => {
            let value = value.map(|values| texts(values, words)).transpose()?;
            require(
                settings.may_set_to(&name, value.map(|texts| texts.concat()).as_deref()),
                &name,
            )?
        }
        SessionCommand::Set { name, .. } => require(false, &name)?,
        SessionCommand::Reset(Some(name)) if name != "search_path" => {
            require(settings.may_set_to(&name, None), &name)?
        }
        SessionCommand::Reset(_) => Effect::SearchPath {
            path: None,
            local: false,
        },
        SessionCommand::Show(name) => {
            let name = name.as_deref().unwrap_or("all");
            require(settings.may_show(name), name)?
        }
        SessionCommand::DiscardAll => Effect::DiscardAll,
        SessionCommand::DiscardTemporary => {
            collector.change(DdlStep::DropSchema(TEMPORARY.into()));
            Effect::None
        }
        SessionCommand::Deallocate(name) => Effect::Deallocate(name),
        SessionCommand::Close(name) => Effect::Close(name),
        SessionCommand::Fetch(fetch) => Effect::Fetch(fetch.cursor),
        SessionCommand::SetTransaction { .. }
        | SessionCommand::SetConstraints
        | SessionCommand::DiscardOther
        | SessionCommand::Unlisten => Effect::None,
    }))
}

/// The effect of a query that calls `set_config` on the search path. Unless the query is only that
/// call, with constants, the server has to be asked for the path afterwards.
pub(super) fn path_set_by_call(mut words: SqlTokens) -> Effect {
    let mut read = || {
        let mut arguments = words
            .eat_any(&["select set_config", "select pg_catalog . set_config"])
            .then(|| words.group())??;
        let is_alone = words.is_empty() || (words.eat("as") && words.tokens.len() == 1);
        arguments
            .plain_string()
            .filter(|name| is_alone && name.eq_ignore_ascii_case("search_path"))?;
        let path = arguments.eat(",").then(|| arguments.plain_string())??;
        let local = arguments.eat(", true");
        ((local || arguments.eat(", false")) && arguments.is_empty())
            .then_some((SearchPath::parse(&path).ok()?, local))
    };
    let (path, local) = read().unwrap_or((SearchPath::unknown(), false));
    Effect::SearchPath {
        path: Some(path),
        local,
    }
}

/// The values of a setting that the gateway has to track. Only names and plain strings can be read
/// with certainty, so anything else is an error.
fn texts(values: Vec<SetValue>, command: SqlTokens) -> Result<Vec<String>> {
    let text = |value| match value {
        SetValue::Word { name: text, .. } | SetValue::String(text) => Ok(text),
        SetValue::Constant(_) => Err(syntax_error(command.text, None, command.offset())),
        SetValue::Unreadable(error) => Err(error),
    };
    values.into_iter().map(text).collect()
}

fn require(is_allowed: bool, setting: &str) -> Result<Effect> {
    if is_allowed {
        Ok(Effect::None)
    } else {
        Err(root_only(format_args!("the setting {setting}")))
    }
}
