//! The settings that exist: those that matter here, and those that PostgreSQL's clients set or ask
//! for.

use crate::error::{Error, Result, SqlState};
use crate::value::zone;

/// What clients expect to be in. It holds nothing.
pub(super) const DEFAULT_SCHEMA: &str = "public";

pub(super) struct SettingSpec {
    pub name: &'static str,
    pub default: &'static str,
    /// Whether the client is told of its value at the start and after each change.
    pub reported: bool,
    /// Gives a value's canonical form, or `None` to refuse it. Without this the setting is
    /// read-only.
    pub accept: Option<fn(&str) -> Option<String>>,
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

pub(super) static DEFINITIONS: &[SettingSpec] = &[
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
    // These tune parts of PostgreSQL that are not here, and have no effect.
    setting("check_function_bodies", "on", false, switch),
    setting("cursor_tuple_fraction", "0.1", false, number),
    setting("default_statistics_target", "100", false, number),
    setting("effective_cache_size", "4GB", false, anything),
    setting("enable_async_append", "on", false, switch),
    setting("enable_bitmapscan", "on", false, switch),
    setting("enable_gathermerge", "on", false, switch),
    setting("enable_hashagg", "on", false, switch),
    setting("enable_hashjoin", "on", false, switch),
    setting("enable_incremental_sort", "on", false, switch),
    setting("enable_indexonlyscan", "on", false, switch),
    setting("enable_indexscan", "on", false, switch),
    setting("enable_material", "on", false, switch),
    setting("enable_memoize", "on", false, switch),
    setting("enable_mergejoin", "on", false, switch),
    setting("enable_nestloop", "on", false, switch),
    setting("enable_parallel_append", "on", false, switch),
    setting("enable_parallel_hash", "on", false, switch),
    setting("enable_partition_pruning", "on", false, switch),
    setting("enable_partitionwise_aggregate", "off", false, switch),
    setting("enable_partitionwise_join", "off", false, switch),
    setting("enable_seqscan", "on", false, switch),
    setting("enable_sort", "on", false, switch),
    setting("enable_tidscan", "on", false, switch),
    setting("escape_string_warning", "on", false, switch),
    setting("from_collapse_limit", "8", false, number),
    setting("geqo", "on", false, switch),
    setting("jit", "off", false, switch),
    setting("jit_above_cost", "100000", false, number),
    setting("jit_inline_above_cost", "500000", false, number),
    setting("jit_optimize_above_cost", "500000", false, number),
    setting("join_collapse_limit", "8", false, number),
    setting("maintenance_work_mem", "64MB", false, anything),
    setting("max_parallel_workers_per_gather", "0", false, number),
    setting("plan_cache_mode", "auto", false, |value| {
        one_of(value, &["auto", "force_custom_plan", "force_generic_plan"])
    }),
    setting("random_page_cost", "4", false, number),
    setting("row_security", "on", false, switch),
    setting("seq_page_cost", "1", false, number),
    setting("synchronize_seqscans", "on", false, switch),
    setting("synchronous_commit", "on", false, anything),
    setting("temp_buffers", "8MB", false, anything),
    setting("work_mem", "4MB", false, anything),
    setting("xmloption", "content", false, |value| {
        one_of(value, &["content", "document"])
    }),
];

pub(super) fn find_setting(name: &str) -> Result<&'static SettingSpec> {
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

pub(super) fn refusal(name: &str, value: &str) -> Error {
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

fn number(value: &str) -> Option<String> {
    let is_number = value.parse().is_ok_and(f64::is_finite);
    is_number.then(|| value.into())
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

pub(super) fn millis(value: &str) -> Option<u64> {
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
