//! Reads a policy file, and validates it by the same rules as the SQL statements.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;
use toml::{Spanned, Value};

use super::{FORMAT, PolicyFile, WantedUser};
use crate::authority::{
    Attributes, BackendRole, Credential, End, Grants, Privileges, RoleName, Terms, UserName,
};
use crate::config::toml_error;
use crate::error::{Error, Result};
use crate::path::Pattern;
use crate::value::{TimeBase, TimeLiteral};

type Text = Spanned<String>;
/// A role or a privilege: its name, or a table with its name and its terms.
type Entry = Spanned<Value>;
type GrantsTable = BTreeMap<Text, Vec<Entry>>;

#[derive(Deserialize)]
struct Heading {
    format: Option<i64>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Document {
    format: Option<i64>,
    secret: Option<Text>,
    roles: BTreeMap<Text, RoleTable>,
    users: BTreeMap<Text, UserTable>,
}

#[derive(Default, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "a table such as [roles.crew]"
)]
struct RoleTable {
    grants: GrantsTable,
}

#[derive(Default, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "a table such as [users.alice]"
)]
struct UserTable {
    id: Option<Text>,
    md5: Option<Text>,
    scram: Option<Text>,
    roles: Vec<Entry>,
    login: Option<bool>,
    valid_until: Option<Spanned<Value>>,
    connection_limit: Option<u32>,
    backend_role: Option<Text>,
    watermark: bool,
    grants: GrantsTable,
}

/// A file's name and text, for errors.
#[derive(Clone, Copy)]
struct SourceFile<'a> {
    name: &'a str,
    text: &'a str,
}

impl PolicyFile {
    /// Reads the `text` of the file `name`. An error has the line, and quotes no hash.
    pub fn parse(name: &str, text: &str) -> Result<Self> {
        let source = SourceFile { name, text };
        let document = toml::from_str::<Document>(text).map_err(|error| {
            // If the file has a later format, report that and not the unknown key.
            let format = toml::from_str::<Heading>(text)
                .ok()
                .and_then(|heading| heading.format);
            format
                .and_then(|_| source.check_format(format).err())
                .unwrap_or_else(|| toml_error(name, text, &error))
        })?;
        source.check_format(document.format)?;
        let secret = document
            .secret
            .as_ref()
            .map(|secret| source.read(secret, digits::<32>))
            .transpose()?;
        let mut file = Self {
            secret: secret.map(Vec::from),
            users: BTreeMap::new(),
            roles: BTreeMap::new(),
        };
        for (name, role) in &document.roles {
            file.roles.insert(
                source.read(name, RoleName::new)?,
                source.grants(&role.grants)?,
            );
        }
        let mut ids = BTreeSet::new();
        for (name, table) in &document.users {
            let mut user = source.user(table, &file.roles)?;
            let has_attributes = user
                .attributes
                .as_ref()
                .is_some_and(|own| !own.is_default());
            // Format 1 could not lock a user out, so it does not undo that. A backup is complete.
            if document.format == Some(1) && file.secret.is_none() && !has_attributes {
                user.attributes = None;
            }
            let name = source.read(name, |name| {
                if name == "root"
                    && (user.watermark || !user.roles.is_empty() || !table.grants.is_empty())
                {
                    return Err(Error::invalid("nothing can be granted to root"));
                }
                if name == "root" && has_attributes {
                    return Err(Error::invalid("of root, only the password can be changed"));
                }
                if user.id.is_some_and(|id| !ids.insert(id)) {
                    return Err(
                        Error::invalid(format!("user {name} has the id of another user"))
                            .with_hint("Leave the id out for a new user."),
                    );
                }
                UserName::new(name)
            })?;
            file.users.insert(name, user);
        }
        Ok(file)
    }
}

impl SourceFile<'_> {
    /// The `format` line is required, so that an empty file is not read as a request to drop every
    /// role and user.
    fn check_format(self, format: Option<i64>) -> Result<()> {
        let name = self.name;
        match format {
            Some(1..=FORMAT) => Ok(()),
            Some(other) => Err(Error::invalid(format!(
                "{name} has format {other}, and this version reads format {FORMAT}"
            ))),
            None => Err(Error::invalid(format!(
                "{name} is not a policy file: it must start with format = 1 or format = {FORMAT}"
            ))),
        }
    }

    fn user(self, table: &UserTable, roles: &BTreeMap<RoleName, Grants>) -> Result<WantedUser> {
        let md5 = |text: &str| {
            Credential::parse_md5(text).ok_or_else(|| {
                Error::invalid("md5 must be \"md5\" and 32 lower-case hexadecimal digits")
            })
        };
        let scram = |text: &str| {
            text.parse().map_err(|_| {
                Error::invalid("scram must be a SCRAM-SHA-256 verifier in PostgreSQL's form")
            })
        };
        let role = |value: &Value| {
            let (name, terms) = entry(value, "role")?;
            if terms.grant_option {
                return Err(Error::invalid("a role is held without the grant option"));
            }
            let defined = roles
                .get_key_value(name)
                .map(|(name, _)| (name.clone(), terms.end));
            defined.ok_or_else(|| Error::invalid(format!("the file has no role {name}")))
        };
        let mut memberships = BTreeMap::new();
        for value in &table.roles {
            self.read_value(value, |value| {
                let (name, end) = role(value)?;
                match memberships.insert(name.clone(), end) {
                    Some(other) if other != end => Err(conflict(&format!("the role {name}"))),
                    _ => Ok(()),
                }
            })?;
        }
        let attributes = Attributes {
            login: table.login.unwrap_or(true),
            end: (table.valid_until.as_ref())
                .map_or(Ok(End::NEVER), |own| self.read_value(own, end))?,
            connection_limit: table.connection_limit,
            backend_role: (table.backend_role.as_ref())
                .map(|name| self.read(name, BackendRole::new))
                .transpose()?,
        };
        let credential = Credential {
            md5: table
                .md5
                .as_ref()
                .map(|text| self.read(text, md5))
                .transpose()?,
            scram: table
                .scram
                .as_ref()
                .map(|text| self.read(text, scram))
                .transpose()?,
        };
        Ok(WantedUser {
            id: table
                .id
                .as_ref()
                .map(|id| self.read(id, digits))
                .transpose()?
                .map(u64::from_be_bytes),
            credential: Some(credential).filter(|credential| *credential != Credential::default()),
            grants: self.grants(&table.grants)?,
            roles: memberships,
            attributes: Some(attributes),
            watermark: table.watermark,
        })
    }

    fn grants(self, table: &GrantsTable) -> Result<Grants> {
        let mut grants = Grants::default();
        for (pattern, names) in table {
            let pattern = self.read(pattern, |text| Ok(text.parse::<Pattern>()?))?;
            for value in names {
                self.read_value(value, |value| grant(&mut grants, &pattern, value))?;
            }
        }
        Ok(grants)
    }

    fn read<T>(self, text: &Text, read: impl FnOnce(&str) -> Result<T>) -> Result<T> {
        self.read_value(text, |text| read(text))
    }

    /// Runs `read` on a value, and puts the value's line before its error.
    fn read_value<V, T>(self, value: &Spanned<V>, read: impl FnOnce(&V) -> Result<T>) -> Result<T> {
        read(value.get_ref()).map_err(|mut error| {
            let line = self
                .text
                .get(..value.span().start)
                .unwrap_or_default()
                .matches('\n')
                .count()
                + 1;
            error
                .message
                .insert_str(0, &format!("{}, line {line}: ", self.name));
            error
        })
    }
}

fn grant(grants: &mut Grants, pattern: &Pattern, value: &Value) -> Result<()> {
    let (name, terms) = entry(value, "privilege")?;
    let mut privileges = Privileges::default();
    privileges.add(name)?;
    (privileges.check(pattern, terms.grant_option)).map_err(|own| Error::invalid(&own.message))?;
    let differs = |privilege: &_| {
        grants
            .terms(pattern, *privilege)
            .is_some_and(|old| old != terms)
    };
    if let Some(privilege) = privileges.set.iter().find(differs) {
        return Err(conflict(&format!("{privilege} on {pattern}")));
    }
    grants.insert(pattern, privileges.set, terms);
    Ok(())
}

/// The name and the terms of an [`Entry`], which as a table has its name under `key`.
fn entry<'a>(value: &'a Value, key: &str) -> Result<(&'a str, Terms)> {
    let expected = || {
        Error::invalid(format!(
            "expected a name in quotes, or {{ {key} = \"name\", valid_until = 2030-12-31T18:00:00Z }}"
        ))
    };
    let mut terms = Terms::default();
    for (field, value) in value.as_table().into_iter().flatten() {
        match (field.as_str(), value) {
            ("grant_option", Value::Boolean(option)) => terms.grant_option = *option,
            ("grant_option", _) => {
                return Err(Error::invalid("grant_option must be true or false"));
            }
            ("valid_until", time) => terms.end = end(time)?,
            _ if field == key => {}
            _ => return Err(Error::invalid(format!("unknown field `{field}`"))),
        }
    }
    let name = value.get(key).unwrap_or(value).as_str();
    Ok((name.ok_or_else(expected)?, terms))
}

/// A time with an offset, bare or in quotes. A file must mean the same on every machine.
fn end(value: &Value) -> Result<End> {
    let text = match value {
        Value::String(text) if text == "infinity" => return Ok(End::NEVER),
        Value::String(text) => text.clone(),
        Value::Datetime(time) => time.to_string(),
        _ => String::new(),
    };
    match TimeLiteral::parse(&text) {
        Some(TimeLiteral {
            base: TimeBase::Instant(time),
            cycles: 0,
            ..
        }) => Ok(time.into()),
        Some(TimeLiteral { cycles: 1.., .. }) => Ok(End::NEVER),
        _ => Err(Error::invalid(
            "valid_until must be a time with an offset, such as 2030-12-31T18:00:00Z",
        )),
    }
}

fn conflict(what: &str) -> Error {
    Error::invalid(format!("{what} is given twice, on different terms"))
}

fn digits<const N: usize>(text: &str) -> Result<[u8; N]> {
    let bytes = hex::decode(text)
        .ok()
        .and_then(|bytes| bytes.try_into().ok());
    bytes.ok_or_else(|| Error::invalid(format!("expected {} hexadecimal digits", 2 * N)))
}
