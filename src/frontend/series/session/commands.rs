//! Carries out PostgreSQL's commands about the session, which are no business of the backend.

use crate::backend::StoredRows;
use crate::dialect::session::SessionCommand;
use crate::error::{Error, Result, SqlState};
use crate::frontend::series::action::{Completion, Started};
use crate::frontend::series::executor::Executor;
use crate::frontend::series::prepared::{PortalState, SeriesPrepared};
use crate::frontend::series::result::ResultSet;
use crate::frontend::series::settings::{SessionSettings, SettingScope};
use crate::value::{DataType, Header, Value};

/// The columns of a command's result, if it has one.
pub fn header(
    command: &SessionCommand,
    settings: &SessionSettings,
    prepared: &mut SeriesPrepared,
) -> Option<Header> {
    match command {
        SessionCommand::Show(Some(name)) => Some(Header::untimed([(
            settings.get(name).ok()?.0,
            DataType::Text,
        )])),
        SessionCommand::Show(None) => Some(Header::untimed([
            ("name", DataType::Text),
            ("setting", DataType::Text),
        ])),
        SessionCommand::Fetch(fetch) if !fetch.is_move => {
            match &prepared.portal(&fetch.cursor).ok()?.state {
                PortalState::Open(rows) => Some(rows.header().clone()),
                _ => None,
            }
        }
        _ => None,
    }
}

pub fn run(
    command: SessionCommand,
    executor: &mut Executor,
    prepared: &mut SeriesPrepared,
) -> Result<Started> {
    let state = &mut executor.state;
    let out = executor.io.output();
    if !matches!(
        command,
        SessionCommand::Commit { .. }
            | SessionCommand::Rollback { .. }
            | SessionCommand::RollbackTo(_)
    ) {
        state.transaction.check_usable()?;
    }
    let tag = match command {
        SessionCommand::Show(ref name) => {
            let rows = match name {
                Some(name) => vec![vec![Value::text(state.settings.get(name)?.1)]],
                None => state
                    .settings
                    .all()
                    .map(|(name, value, _)| vec![Value::text(name), Value::text(value)])
                    .collect(),
            };
            let header = header(&command, &state.settings, prepared).unwrap_or_default();
            return ResultSet::public(StoredRows::new(header, rows)?).map(Started::Rows);
        }
        SessionCommand::Fetch(fetch) => return Ok(Started::Fetch(fetch)),
        SessionCommand::Set { name, value, local } => state
            .set(&name, value.as_deref(), local, out)
            .map(|()| "SET")?,
        SessionCommand::SetTransaction { modes, as_default } => {
            state.set_modes(&modes, as_default, out).map(|()| "SET")?
        }
        SessionCommand::Reset(Some(name)) => {
            state.set(&name, None, false, out).map(|()| "RESET")?
        }
        SessionCommand::Reset(None) => {
            state.settings.forget(SettingScope::Session);
            "RESET"
        }
        SessionCommand::Begin(modes) => state.begin(&modes, out).map(|()| "BEGIN")?,
        SessionCommand::Commit { chain } if !state.transaction.has_failed() => {
            state.end_transaction(true, chain, out);
            prepared.end_transaction(true);
            "COMMIT"
        }
        SessionCommand::Commit { chain } | SessionCommand::Rollback { chain } => {
            state.end_transaction(false, chain, out);
            prepared.end_transaction(false);
            "ROLLBACK"
        }
        SessionCommand::Savepoint(name) => state.savepoint(name).map(|()| "SAVEPOINT")?,
        SessionCommand::Release(name) => state.transaction.release(&name).map(|()| "RELEASE")?,
        SessionCommand::RollbackTo(name) => state.roll_back_to(&name, out).map(|()| "ROLLBACK")?,
        SessionCommand::Deallocate(Some(name)) => {
            prepared.statement(&name)?;
            prepared.close_statement(&name);
            "DEALLOCATE"
        }
        SessionCommand::Deallocate(None) => {
            prepared.close_named_statements();
            "DEALLOCATE ALL"
        }
        SessionCommand::Close(Some(name)) => {
            prepared.portal(&name)?;
            prepared.close_portal(&name);
            "CLOSE CURSOR"
        }
        SessionCommand::Close(None) => {
            prepared.close_all_portals();
            "CLOSE CURSOR ALL"
        }
        SessionCommand::DiscardAll if state.transaction.is_open() => {
            return Err(Error::new(
                SqlState::ActiveTransaction,
                "DISCARD ALL cannot run inside a transaction block",
            ));
        }
        SessionCommand::DiscardAll => {
            *prepared = SeriesPrepared::default();
            state.settings.forget(SettingScope::Session);
            "DISCARD ALL"
        }
        // What these are about cannot exist here.
        SessionCommand::DiscardTemporary | SessionCommand::DiscardOther => "DISCARD",
        SessionCommand::Unlisten => "UNLISTEN",
        SessionCommand::SetConstraints => "SET CONSTRAINTS",
    };
    Ok(Started::Done(Completion::Tag(tag)))
}
