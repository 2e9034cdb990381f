//! What everyone may use beside tables: functions, operators, types, settings and catalog
//! relations.
//!
//! Each is a list of what is known to be harmless, never a list of what is known to be harmful.

use std::sync::LazyLock;

use foldhash::HashSet;
use serde::Deserialize;

use super::SearchPath;
use super::catalog::{CatalogType, Relation, TypeKind};
use crate::authority::Denial;
use crate::error::{Error, Result};

/// The `[allow]` table of the configuration: additions to the built-in lists.
///
/// An entry is written as the backend stores the name. `name` allows the object in every schema,
/// `schema.name` in one.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Eq)]
#[serde(default, deny_unknown_fields)]
pub struct AllowSettings {
    pub functions: Vec<String>,
    pub operators: Vec<String>,
    pub types: Vec<String>,
    /// For `SET`, `SHOW` and start-up.
    pub settings: Vec<String>,
    /// Catalog and extension relations that everyone may read.
    pub relations: Vec<String>,
}

/// A built-in list: words, with comments from `#` at the start of a line.
pub(in crate::dialect) struct BuiltinList(LazyLock<HashSet<&'static str>>);

macro_rules! lists {
    ($($name:ident = $file:literal;)*) => {
        $(pub(in crate::dialect) static $name: BuiltinList = BuiltinList(LazyLock::new(|| words(include_str!($file))));)*
    };
}

lists! {
    FUNCTIONS = "functions.txt";
    OPERATORS = "operators.txt";
    TYPES = "types.txt";
    RELATIONS = "relations.txt";
    SETTABLE = "settable.txt";
    SHOWABLE = "showable.txt";
    QUESTDB_FUNCTIONS = "questdb-functions.txt";
}

impl AllowSettings {
    /// The client's start-up settings to pass to the backend, with their names in lower case.
    ///
    /// Two are left out, because the caller must set them itself: `client_encoding` to `UTF8` and
    /// `standard_conforming_strings` to `on`. A setting that is not allowed is 42501. `root` may
    /// give any setting, but no other value for those two.
    pub fn startup<'a>(
        &self,
        parameters: impl IntoIterator<Item = (&'a str, &'a str)>,
        root: bool,
    ) -> Result<Vec<(String, String)>> {
        let mut given: Vec<_> = parameters
            .into_iter()
            .map(|(name, value)| (name.to_ascii_lowercase(), value.to_owned()))
            .collect();
        for (name, value) in &given {
            match pinned(name, value) {
                Some(true) => {}
                Some(false) => {
                    return Err(Error::unsupported(format!(
                        "{name} cannot be {value} through pathgate"
                    )));
                }
                None if name == "search_path" => drop(SearchPath::parse(value)?),
                None if matches!(
                    name.as_str(),
                    "replication" | "options" | "user" | "database"
                ) =>
                {
                    return Err(Error::unsupported(format!(
                        "the start-up parameter {name} is not supported"
                    )));
                }
                None if root || self.may_set(name) => {}
                None => return Err(Denial::RootOnly(format!("the setting {name}")).into()),
            }
        }
        given.retain(|(name, value)| pinned(name, value).is_none());
        Ok(given)
    }

    /// Whether the setting may be given any value. False for a setting that the check itself
    /// depends on.
    pub(in crate::dialect) fn may_set(&self, name: &str) -> bool {
        let guarded = pinned(name, "").is_some() || name == "search_path";
        !guarded
            && (SETTABLE.has(name)
                || self
                    .settings
                    .iter()
                    .any(|own| own.eq_ignore_ascii_case(name)))
    }

    /// Whether a setting may be given `value`. `None` stands for its default.
    pub(in crate::dialect) fn may_set_to(&self, name: &str, value: Option<&str>) -> bool {
        let accepts = |value| {
            pinned(name, value).or(match name {
                "default_tablespace" => Some(value.is_empty()),
                "default_table_access_method" => Some(value == "heap"),
                _ => None,
            })
        };
        self.may_set(name)
            || value.map_or(accepts("").is_some(), |value| accepts(value) == Some(true))
    }

    /// Whether everyone may make values of a type that is not the server's own.
    pub(in crate::dialect) fn allows_type(&self, known: &CatalogType) -> bool {
        matches!(known.kind, TypeKind::Enumeration | TypeKind::Base)
            || listed(&self.types, &known.schema, &known.name)
    }

    pub(in crate::dialect) fn may_show(&self, name: &str) -> bool {
        SHOWABLE.has(name) || self.may_set(name)
    }

    /// Every name that [`AllowSettings::may_show`] allows, sorted.
    pub(in crate::dialect) fn showable(&self) -> Vec<String> {
        let built_in = SHOWABLE.0.iter().chain(SETTABLE.0.iter()).copied();
        let names = built_in
            .chain(self.settings.iter().map(String::as_str))
            .map(str::to_ascii_lowercase);
        let mut names: Vec<_> = names.filter(|name| self.may_show(name)).collect();
        names.sort_unstable();
        names
    }
}

impl BuiltinList {
    pub fn has(&self, name: &str) -> bool {
        self.0.contains(name)
    }

    pub fn sorted(&self) -> Vec<&'static str> {
        let mut names: Vec<_> = self.0.iter().copied().collect();
        names.sort_unstable();
        names
    }
}

/// Whether one of the configured `entries` names this object.
pub(in crate::dialect) fn listed(entries: &[String], schema: &str, name: &str) -> bool {
    entries.iter().any(|entry| {
        entry == name
            || entry
                .strip_prefix(schema)
                .and_then(|rest| rest.strip_prefix('.'))
                == Some(name)
    })
}

/// The settings of which only some values may be set, or whose value the gateway follows.
pub(in crate::dialect) const WATCHED_SETTINGS: &[&str] = &[
    "client_encoding",
    "default_table_access_method",
    "default_tablespace",
    "search_path",
    "standard_conforming_strings",
];

/// For a catalog relation that describes structure except for some columns: those columns, which
/// may hold passwords.
pub(in crate::dialect) fn closed_columns(relation: &Relation) -> Option<&'static [&'static str]> {
    match (relation.schema.as_str(), relation.name.as_str()) {
        ("pg_catalog", "pg_subscription") => Some(&["subconninfo"]),
        ("pg_catalog", "pg_user_mappings") => Some(&["umoptions"]),
        _ => None,
    }
}

/// Whether a setting, in lower case, decides which role the session's statements run under.
pub fn changes_role(name: &str) -> bool {
    matches!(name, "role" | "session_authorization")
}

/// For a setting that changes where a string ends: whether `value` is the one that the scanner
/// assumes. `None` for any other setting.
pub fn pinned(name: &str, value: &str) -> Option<bool> {
    let plain: String = value.chars().filter(char::is_ascii_alphanumeric).collect();
    let among = |values: &[&str]| Some(values.iter().any(|own| own.eq_ignore_ascii_case(&plain)));
    match name {
        "client_encoding" => among(&["utf8", "unicode"]),
        "standard_conforming_strings" => among(&["on", "true", "yes", "1"]),
        _ => None,
    }
}

fn words(list: &'static str) -> HashSet<&'static str> {
    list.lines()
        .filter(|line| !line.starts_with("# "))
        .flat_map(str::split_whitespace)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn startup(parameters: &[(&str, &str)]) -> Result<String> {
        let settings = AllowSettings {
            settings: vec!["App.Tenant".into(), "client_encoding".into()],
            ..AllowSettings::default()
        };
        let given = settings.startup(parameters.iter().copied(), false)?;
        Ok(given
            .iter()
            .map(|(name, value)| format!("{name}={value};"))
            .collect())
    }

    #[test]
    fn allowed_settings_are_passed_on_and_pinned_ones_are_not() {
        let given = [
            ("search_path", "a, b"),
            ("DateStyle", "ISO"),
            ("client_encoding", "'utf-8'"),
            ("app.tenant", "x"),
        ];
        assert_eq!(
            startup(&given).unwrap(),
            "search_path=a, b;datestyle=ISO;app.tenant=x;"
        );
    }

    #[test]
    fn a_setting_off_the_list_is_refused() {
        for (name, value, state) in [
            ("role", "admin", "42501"),
            ("standard_conforming_strings", "off", "0A000"),
            ("options", "-crole=x", "0A000"),
            ("CLIENT_ENCODING", "SJIS", "0A000"),
            ("replication", "database", "0A000"),
            ("search_path", "a b", "22023"),
        ] {
            assert_eq!(
                startup(&[(name, value)]).unwrap_err().state.code(),
                state,
                "{name} {value}"
            );
        }
    }
}
