//! A connection's settings: those that matter here, and those that PostgreSQL's clients set or ask
//! for.

use std::sync::Arc;

use bytes::BytesMut;
use jiff::tz::TimeZone;

use crate::error::{Error, Result, SqlState};
use crate::gateway::Access;
use crate::protocol::reply;
use crate::protocol::types::TimeFormat;
use crate::query::pg_catalog;
use crate::value::zone;

/// A value is copied into every savepoint and sent back in ParameterStatus.
const MAX_VALUE_BYTES: usize = 1024;
/// What clients expect to be in. It holds nothing.
const DEFAULT_SCHEMA: &str = "public";

struct SettingSpec {
    name: &'static str,
    default: &'static str,
    /// Whether the client is told of its value at the start and after each change.
    reported: bool,
    /// Gives a value's canonical form, or `None` to refuse it. Without this the setting is
    /// read-only.
    accept: Option<fn(&str) -> Option<String>>,
}

const fn setting(
    name: &'static str,
    default: &'static str,
    reported: bool,
    accept: fn(&str) -> Option<String>,
) -> SettingSpec {
    SettingSpec {
        name,
        default,
        reported,
        accept: Some(accept),
    }
}

const fn fixed(name: &'static str, default: &'static str, reported: bool) -> SettingSpec {
    SettingSpec {
        name,
        default,
        reported,
        accept: None,
    }
}

static DEFINITIONS: &[SettingSpec] = &[
    setting("application_name", "", true, anything),
    setting("bytea_output", "hex", false, |value| {
        one_of(value, &["hex"])
    }),
    setting("client_encoding", "UTF8", true, encoding),
    setting("client_min_messages", "notice", false, anything),
    setting("DateStyle", "ISO, MDY", true, |value| {
        value
            .to_ascii_uppercase()
            .contains("ISO")
            .then(|| "ISO, MDY".into())
    }),
    fixed("default_table_access_method", "heap", false),
    setting(
        "default_transaction_isolation",
        "read committed",
        false,
        isolation,
    ),
    setting("default_transaction_read_only", "off", true, switch),
    setting("extra_float_digits", "1", false, |value| {
        value.parse::<i8>().ok().map(|digits| digits.to_string())
    }),
    setting("idle_in_transaction_session_timeout", "0", false, anything),
    fixed("in_hot_standby", "off", true),
    fixed("integer_datetimes", "on", true),
    setting("IntervalStyle", "postgres", true, anything),
    fixed("is_superuser", "off", true),
    setting("lock_timeout", "0", false, anything),
    fixed("max_identifier_length", "63", false),
    fixed("max_index_keys", "32", false),
    fixed("password_encryption", "md5", false),
    setting("pathgate.time_format", "timestamptz", false, |value| {
        one_of(value, &["timestamptz", "epoch"])
    }),
    setting("search_path", DEFAULT_SCHEMA, false, anything),
    fixed("server_encoding", "UTF8", true),
    fixed(
        "server_version",
        concat!("15.0 (pathgate ", env!("CARGO_PKG_VERSION"), ")"),
        true,
    ),
    fixed("server_version_num", "150000", false),
    fixed("session_authorization", "", true),
    setting("standard_conforming_strings", "on", true, |value| {
        switch(value).filter(|value| value == "on")
    }),
    setting("statement_timeout", "0", false, |value| {
        millis(value).map(|millis| millis.to_string())
    }),
    setting("TimeZone", "UTC", true, |value| {
        zone(value).map(|(name, _)| name)
    }),
    setting("transaction_isolation", "read committed", false, isolation),
    setting("transaction_read_only", "off", false, switch),
];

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
        DEFINITIONS.iter().map(|definition| {
            (
                definition.name,
                self.values.of(definition),
                definition.accept.is_some(),
            )
        })
    }

    pub fn search_path(&self) -> &Arc<[String]> {
        &self.search_path
    }

    /// Sets a value, or with `None` goes back to the one that the connection started with.
    pub fn set(&mut self, name: &str, value: Option<&str>, scope: SettingScope) -> Result<()> {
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
                let first = self
                    .values
                    .0
                    .iter()
                    .find(|entry| entry.name == name && entry.scope == SettingScope::Startup);
                first
                    .map_or(definition.default, |entry| &entry.value)
                    .into()
            }
        };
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

fn find_setting(name: &str) -> Result<&'static SettingSpec> {
    let found = DEFINITIONS
        .iter()
        .find(|definition| definition.name.eq_ignore_ascii_case(name));
    found.ok_or_else(|| {
        Error::new(
            SqlState::NotFound,
            format!("unrecognized configuration parameter \"{name}\""),
        )
    })
}

fn refusal(name: &str, value: &str) -> Error {
    let error = Error::invalid(format!(
        "invalid value for parameter \"{name}\": \"{value}\""
    ));
    match name {
        "client_encoding" => {
            error.with_hint("The gateway speaks UTF8 only. For psql, set PGCLIENTENCODING=UTF8.")
        }
        "pathgate.time_format" => error.with_hint("The formats are timestamptz and epoch."),
        "TimeZone" => error.with_hint(
            "Name a zone such as 'Europe/Berlin', or give the hours east of UTC as a number.",
        ),
        _ => error,
    }
}

fn anything(value: &str) -> Option<String> {
    Some(value.into())
}

fn one_of(value: &str, choices: &[&str]) -> Option<String> {
    choices
        .iter()
        .find(|choice| choice.eq_ignore_ascii_case(value))
        .map(ToString::to_string)
}

fn switch(value: &str) -> Option<String> {
    let on = one_of(value, &["on", "true", "yes", "1"]).map(|_| "on".into());
    on.or_else(|| one_of(value, &["off", "false", "no", "0"]).map(|_| "off".into()))
}

fn isolation(value: &str) -> Option<String> {
    one_of(
        value,
        &[
            "read uncommitted",
            "read committed",
            "repeatable read",
            "serializable",
        ],
    )
}

/// SQL_ASCII, which psql asks for under the C locale, means "do not convert". asyncpg sends
/// `'utf-8'` with its quotes.
fn encoding(value: &str) -> Option<String> {
    let letters: String = value.chars().filter(char::is_ascii_alphanumeric).collect();
    one_of(&letters, &["utf8", "unicode", "sqlascii"]).map(|_| "UTF8".into())
}

fn millis(value: &str) -> Option<u64> {
    let (number, unit) = value.split_at(
        value
            .find(|c: char| !c.is_ascii_digit())
            .unwrap_or(value.len()),
    );
    let units = [
        ("", 1),
        ("ms", 1),
        ("s", 1000),
        ("min", 60_000),
        ("h", 3_600_000),
        ("d", 86_400_000),
    ];
    number
        .parse::<u64>()
        .ok()?
        .checked_mul(units.iter().find(|(name, _)| *name == unit.trim())?.1)
}
