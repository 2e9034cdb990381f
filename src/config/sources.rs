//! Reads the settings: a flag beats the environment, which beats the file, which beats the default.

use std::path::PathBuf;

use toml::{Table, Value};

use super::Config;
use crate::error::{Error, Result};
use crate::text_file::read_text;

const PREFIX: &str = "PATHGATE_";
/// The tables of the file. `PATHGATE_LIMITS_NESTING` is `nesting` in `[limits]`.
const TABLES: [&str; 10] = [
    "login",
    "tls",
    "limits",
    "audit",
    "log",
    "iotdb",
    "relay",
    "allow",
    "watermark",
    "gateways",
];

/// Everywhere that settings come from.
#[derive(Default)]
pub struct Sources {
    /// The file's name, for messages, and its text.
    file: (String, String),
    /// Later ones win.
    overrides: Vec<Override>,
}

struct Override {
    origin: String,
    /// The setting's name, with `_` between its table and its key.
    setting: String,
    value: String,
}

impl Sources {
    pub fn from_toml(text: &str) -> Self {
        Self {
            file: ("the settings".into(), text.into()),
            overrides: Vec::new(),
        }
    }

    /// Starts from `path`, or without one from `./config.toml` if that exists.
    pub fn from_file(path: Option<PathBuf>) -> Result<Self> {
        let Some(path) =
            path.or_else(|| Some(PathBuf::from("config.toml")).filter(|path| path.exists()))
        else {
            return Ok(Self::default());
        };
        Ok(Self {
            file: (path.display().to_string(), read_text(&path)?),
            overrides: Vec::new(),
        })
    }

    /// Adds the `PATHGATE_*` variables among `variables`.
    pub fn environment(&mut self, variables: impl IntoIterator<Item = (String, String)>) {
        for (origin, value) in variables {
            let Some(setting) = origin.strip_prefix(PREFIX).map(str::to_ascii_lowercase) else {
                continue;
            };
            if !value.is_empty()
                && !["config", "root_password"].contains(&&*setting)
                && !setting.starts_with("test_")
            {
                self.overrides.push(Override {
                    origin,
                    setting,
                    value,
                });
            }
        }
    }

    /// Adds the flag `--name`, if it was given.
    pub fn flag(&mut self, name: &str, value: Option<String>) {
        let origin = format!("--{name}");
        let setting = name.replace('-', "_");
        self.overrides.extend(value.map(|value| Override {
            origin,
            setting,
            value,
        }));
    }

    /// The settings, and the variables that name no setting. Such variables are not an error, since
    /// tools such as Kubernetes set variables of their own under a service's name.
    pub fn resolve(self) -> Result<(Config, Vec<String>)> {
        let (name, text) = &self.file;
        let mut config: Config =
            toml::from_str(text).map_err(|error| toml_error(name, text, &error))?;
        let mut table: Table =
            toml::from_str(text).map_err(|error| toml_error(name, text, &error))?;
        let mut unknown = Vec::new();
        for Override {
            origin,
            setting,
            value,
        } in self.overrides
        {
            let try_value = |value| {
                let table = with_setting(table.clone(), &setting, value);
                table
                    .clone()
                    .try_into::<Config>()
                    .map(|config| (table, config))
            };
            let as_text = try_value(Value::String(value.clone()));
            let outcome = match (as_text, value.parse::<Value>()) {
                (Err(error), Ok(typed)) if error.message().starts_with("invalid type") => {
                    try_value(typed)
                }
                (as_text, _) => as_text,
            };
            match outcome {
                Ok(changed) => (table, config) = changed,
                Err(error)
                    if error.message().starts_with("unknown field")
                        && section(&setting).is_none() =>
                {
                    unknown.push(origin);
                }
                Err(error) => return Err(Error::invalid(format!("{origin}: {}", error.message()))),
            }
        }
        Ok((config.checked()?, unknown))
    }
}

/// Names the line of a fault in a TOML file, but does not show it: it may hold a password.
pub fn toml_error(name: &str, text: &str, error: &toml::de::Error) -> Error {
    let before = error
        .span()
        .and_then(|span| text.get(..span.start))
        .unwrap_or_default();
    Error::invalid(format!(
        "{name}, line {}: {}",
        before.matches('\n').count() + 1,
        error.message()
    ))
}

fn section(setting: &str) -> Option<(&str, &str)> {
    setting
        .split_once('_')
        .filter(|(table, _)| TABLES.contains(table))
}

fn with_setting(mut table: Table, setting: &str, value: Value) -> Table {
    let Some((section, key)) = section(setting) else {
        table.insert(setting.into(), value);
        return table;
    };
    if let Value::Table(section) = table.entry(section).or_insert(Table::new().into()) {
        section.insert(key.into(), value);
    }
    table
}
