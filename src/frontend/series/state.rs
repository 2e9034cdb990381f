//! A session's settings and its transaction, which undoes changes to them. No I/O: warnings go to
//! an output buffer.

use bytes::BytesMut;

use super::settings::{SessionSettings, SettingScope};
use super::transaction::{Transaction, Undone};
use crate::dialect::keywords::quote_ident;
use crate::dialect::session::{SetValue, TransactionMode};
use crate::error::{Error, Result, SqlState};
use crate::protocol::reply;
use crate::query::pg_catalog::{KnownOids, SettingChange};

pub struct SessionState {
    pub settings: SessionSettings,
    pub transaction: Transaction,
    pub oids: KnownOids,
}

impl SessionState {
    pub fn new(settings: SessionSettings) -> Self {
        Self {
            settings,
            transaction: Transaction::default(),
            oids: KnownOids::default(),
        }
    }

    /// Refuses the statement with this command tag in a read-only transaction.
    pub fn check_writable(&self, tag: &str) -> Result<()> {
        if self.settings.is_read_only() {
            return Err(Error::new(
                SqlState::ReadOnlyTransaction,
                format!("cannot execute {tag} in a read-only transaction"),
            ));
        }
        Ok(())
    }

    /// `SET`. Without `values` the setting goes back to what it was at login.
    pub fn set(
        &mut self,
        name: &str,
        values: Option<&[SetValue]>,
        local: bool,
        out: &mut BytesMut,
    ) -> Result<()> {
        let text = values
            .map(|values| setting_text(values, name == "search_path"))
            .transpose()?;
        self.assign(name, text.as_deref(), local, out)
    }

    /// `set_config`. Outside a transaction, a local change has ended with its statement.
    pub fn apply(&mut self, change: &SettingChange, out: &mut BytesMut) -> Result<()> {
        if change.is_local && !self.transaction.is_open() {
            return Ok(());
        }
        self.assign(change.name, Some(&change.value), change.is_local, out)
    }

    /// Sets the modes of this transaction, or with `as_default` those of later ones.
    pub fn set_modes(
        &mut self,
        modes: &[TransactionMode],
        as_default: bool,
        out: &mut BytesMut,
    ) -> Result<()> {
        let prefix = if as_default { "default_" } else { "" };
        modes.iter().try_for_each(|mode| {
            let (name, value) = match *mode {
                TransactionMode::Isolation(level) => ("transaction_isolation", level),
                TransactionMode::ReadOnly(is_on) => {
                    ("transaction_read_only", if is_on { "on" } else { "off" })
                }
            };
            self.assign(&format!("{prefix}{name}"), Some(value), !as_default, out)
        })
    }

    pub fn begin(&mut self, modes: &[TransactionMode], out: &mut BytesMut) -> Result<()> {
        if self.transaction.is_open() {
            warn(
                out,
                SqlState::ActiveTransaction,
                "there is already a transaction in progress",
            );
        } else {
            self.transaction.begin(self.settings.snapshot());
        }
        self.set_modes(modes, false, out)
    }

    /// Commits or rolls back, and with `chain` begins the next transaction.
    pub fn end_transaction(&mut self, commits: bool, chain: bool, out: &mut BytesMut) {
        match self.transaction.end() {
            None => warn(
                out,
                SqlState::NoTransaction,
                "there is no transaction in progress",
            ),
            Some(_) if commits => self.settings.forget(SettingScope::Transaction),
            Some(undone) => self.undo(undone, out),
        }
        if chain {
            self.transaction.begin(self.settings.snapshot());
        }
    }

    pub fn savepoint(&mut self, name: String) -> Result<()> {
        self.transaction.save(name, self.settings.snapshot())
    }

    pub fn roll_back_to(&mut self, savepoint: &str, out: &mut BytesMut) -> Result<()> {
        let undone = self.transaction.roll_back_to(savepoint)?;
        self.undo(undone, out);
        Ok(())
    }

    fn assign(
        &mut self,
        name: &str,
        value: Option<&str>,
        local: bool,
        out: &mut BytesMut,
    ) -> Result<()> {
        let local = local || name.starts_with("transaction_");
        if local && !self.transaction.is_open() {
            warn(
                out,
                SqlState::NoTransaction,
                &format!("setting {name} this way has no effect outside a transaction block"),
            );
            return Ok(());
        }
        self.settings.set(
            name,
            value,
            if local {
                SettingScope::Transaction
            } else {
                SettingScope::Session
            },
        )
    }

    fn undo(&mut self, undone: Undone, out: &mut BytesMut) {
        self.settings.restore(undone.settings);
        if undone.wrote {
            warn(
                out,
                SqlState::Warning,
                "this backend cannot roll back: what the transaction wrote stays written",
            );
        }
    }
}

/// The value of a setting, as `SHOW` gives it. In a list of names, each keeps the quotes that it
/// needs to stay one.
fn setting_text(values: &[SetValue], is_name_list: bool) -> Result<String> {
    let texts = values.iter().map(|value| match value {
        SetValue::Word { written, .. } if !written.starts_with('"') => Ok(written.clone()),
        SetValue::Word { name: text, .. } | SetValue::String(text) if is_name_list => {
            Ok(quote_ident(text))
        }
        SetValue::Word { name: text, .. } | SetValue::String(text) | SetValue::Constant(text) => {
            Ok(text.clone())
        }
        SetValue::Unreadable(error) => Err(error.clone()),
    });
    Ok(texts.collect::<Result<Vec<_>>>()?.join(", "))
}

fn warn(out: &mut BytesMut, state: SqlState, message: &str) {
    reply::warning(out, &Error::new(state, message));
}
