//! A connection's settings: their values, and how long each lasts.

mod definitions;

use std::sync::Arc;

use bytes::BytesMut;
use jiff::tz::TimeZone;

use self::definitions::{DEFAULT_SCHEMA, DEFINITIONS, SettingSpec, find_setting, millis, refusal};
use crate::error::{Error, Result};
use crate::gateway::Access;
use crate::protocol::reply;
use crate::protocol::types::TimeFormat;
use crate::query::pg_catalog;
use crate::query::pg_catalog::SettingsView;
use crate::value::zone;

/// A value is copied into every savepoint and sent back in ParameterStatus.
const MAX_VALUE_BYTES: usize = 1024;

/// The settings that differ from their defaults. Later entries hide earlier ones.
#[derive(Clone, Default)]
pub struct SettingValues(Vec<SettingValue>);

#[derive(Clone)]
struct SettingValue {
    name: &'static str,
    value: String,
    scope: SettingScope,
}

/// How long a value lasts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum SettingScope {
    /// Given at login: what `RESET` goes back to.
    Startup,
    Session,
    Transaction,
}

pub struct SessionSettings {
    values: SettingValues,
    /// What the client was last told, if anything has changed since; before the first report,
    /// nothing.
    told: Option<Option<SettingValues>>,
    zone: TimeZone,
    search_path: Arc<[String]>,
    time_format: TimeFormat,
    timeout_ms: u64,
    read_only: bool,
}

impl SessionSettings {
    pub fn new(access: &Access) -> Self {
        let facts = [
            (
                "is_superuser",
                if access.principal().is_root() {
                    "on"
                } else {
                    "off"
                },
            ),
            ("session_authorization", access.user().as_str()),
            (
                "password_encryption",
                access.gateway().config.login.method.name(),
            ),
        ];
        let values = SettingValues(
            facts
                .map(|(name, value)| SettingValue {
                    name,
                    value: value.into(),
                    scope: SettingScope::Startup,
                })
                .into(),
        );
        Self {
            values,
            told: Some(None),
            zone: TimeZone::UTC,
            search_path: [DEFAULT_SCHEMA.into()].into(),
            time_format: TimeFormat::default(),
            timeout_ms: 0,
            read_only: false,
        }
    }

    /// Takes the parameters of the start-up message.
    pub fn start(&mut self, parameters: Vec<(String, String)>) -> Result<()> {
        parameters
            .iter()
            .try_for_each(|(name, value)| self.set(name, Some(value), SettingScope::Startup))
    }

    /// Whether there is a setting of this name, in any case.
    pub fn exists(name: &str) -> bool {
        find_setting(name).is_ok()
    }

    /// A setting's proper name and its value.
    pub fn get(&self, name: &str) -> Result<(&'static str, &str)> {
        find_setting(name).map(|definition| (definition.name, self.values.of(definition)))
    }

    /// Each setting's name, its value, and whether it can be changed.
    pub fn all(&self) -> impl Iterator<Item = (&'static str, &str, bool)> {
        self.values.all().into_iter()
    }

    pub fn search_path(&self) -> &Arc<[String]> {
        &self.search_path
    }

    /// Sets a value, or with `None` goes back to the one that the connection started with.
    pub fn set(&mut self, name: &str, value: Option<&str>, scope: SettingScope) -> Result<()> {
        let (name, value) = self.values.resolve(name, value)?;
        let mut values = self.values.clone();
        values
            .0
            .retain(|entry| entry.name != name || entry.scope < scope);
        values.0.push(SettingValue { name, value, scope });
        self.restore(values);
        Ok(())
    }

    /// Drops every value that lasts no longer than `scope`.
    pub fn forget(&mut self, scope: SettingScope) {
        if self.values.0.iter().any(|entry| entry.scope >= scope) {
            self.restore(SettingValues(
                self.values
                    .0
                    .iter()
                    .filter(|entry| entry.scope < scope)
                    .cloned()
                    .collect(),
            ));
        }
    }

    pub fn snapshot(&self) -> SettingValues {
        self.values.clone()
    }

    pub fn restore(&mut self, values: SettingValues) {
        let old = std::mem::replace(&mut self.values, values);
        self.told.get_or_insert(Some(old));
        let value = |name| find_setting(name).map_or("", |definition| self.values.of(definition));
        self.zone = zone(value("TimeZone")).map_or(TimeZone::UTC, |(_, zone)| zone);
        let schemas = pg_catalog::identifiers(value("search_path"), ',');
        self.search_path = schemas
            .into_iter()
            .filter(|schema| schema != "$user")
            .collect();
        self.time_format = if value("pathgate.time_format") == "epoch" {
            TimeFormat::Epoch
        } else {
            TimeFormat::Timestamptz
        };
        self.timeout_ms = millis(value("statement_timeout")).unwrap_or(0);
        self.read_only = value("transaction_read_only") == "on";
    }

    /// Writes ParameterStatus for what the client does not know yet.
    pub fn report(&mut self, out: &mut BytesMut) {
        let Some(told) = self.told.take() else { return };
        for definition in DEFINITIONS.iter().filter(|definition| definition.reported) {
            let value = self.values.of(definition);
            if told
                .as_ref()
                .is_none_or(|told| told.of(definition) != value)
            {
                reply::parameter_status(out, definition.name, value);
            }
        }
    }

    pub fn zone(&self) -> &TimeZone {
        &self.zone
    }

    pub fn time_format(&self) -> TimeFormat {
        self.time_format
    }

    pub fn timeout_ms(&self) -> u64 {
        self.timeout_ms
    }

    pub fn is_read_only(&self) -> bool {
        self.read_only
    }
}

impl SettingValues {
    /// About how much memory they take.
    pub fn bytes(&self) -> usize {
        (self.0.iter().map(|own| size_of_val(own) + own.value.len())).sum()
    }

    /// A `transaction_…` setting that was not set follows its `default_transaction_…`.
    fn of(&self, definition: &SettingSpec) -> &str {
        let own = self.0.iter().rfind(|entry| entry.name == definition.name);
        let inherited = || {
            self.0
                .iter()
                .rfind(|entry| entry.name.strip_prefix("default_") == Some(definition.name))
        };
        own.or_else(inherited)
            .map_or(definition.default, |entry| &entry.value)
    }
}

impl SettingsView for SettingValues {
    fn all(&self) -> Vec<(&'static str, &str, bool)> {
        let all = DEFINITIONS.iter();
        let mut all: Vec<_> = all
            .map(|own| (own.name, self.of(own), own.accept.is_some()))
            .collect();
        all.sort_by_cached_key(|(name, ..)| name.to_ascii_lowercase());
        all
    }

    fn get(&self, name: &str) -> Option<&str> {
        find_setting(name)
            .ok()
            .map(|definition| self.of(definition))
    }

    fn resolve(&self, name: &str, value: Option<&str>) -> Result<(&'static str, String)> {
        let definition = find_setting(name)?;
        let name = definition.name;
        let accept = definition
            .accept
            .ok_or_else(|| Error::invalid(format!("parameter \"{name}\" cannot be changed")))?;
        let value = match value {
            Some(value) => accept(value.trim())
                .filter(|value| value.len() <= MAX_VALUE_BYTES)
                .ok_or_else(|| refusal(name, value))?,
            None => {
                let first = (self.0.iter())
                    .find(|entry| entry.name == name && entry.scope == SettingScope::Startup);
                first
                    .map_or(definition.default, |entry| &entry.value)
                    .into()
            }
        };
        Ok((name, value))
    }
}
