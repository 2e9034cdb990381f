//! Reads a policy file, and validates it by the same rules as the SQL statements.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;
use toml::Spanned;

use super::{FORMAT, PolicyFile, WantedUser};
use crate::authority::{Credential, Grants, Privilege, PrivilegeSet, RoleName, UserName};
use crate::config::toml_error;
use crate::error::{Error, Result};
use crate::path::Pattern;

type Text = Spanned<String>;
type GrantsTable = BTreeMap<Text, Vec<Text>>;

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
    roles: Vec<Text>,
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
            let user = source.user(table, &file.roles)?;
            let name = source.read(name, |name| {
                if name == "root"
                    && (user.watermark || !user.roles.is_empty() || !table.grants.is_empty())
                {
                    return Err(Error::invalid("nothing can be granted to root"));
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
            Some(FORMAT) => Ok(()),
            Some(other) => Err(Error::invalid(format!(
                "{name} has format {other}, and this version reads format {FORMAT}"
            ))),
            None => Err(Error::invalid(format!(
                "{name} is not a policy file: it must start with format = {FORMAT}"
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
        let role = |name: &str| {
            let defined = roles.get_key_value(name).map(|(name, _)| name.clone());
            defined.ok_or_else(|| Error::invalid(format!("the file has no role {name}")))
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
            roles: table
                .roles
                .iter()
                .map(|name| self.read(name, role))
                .collect::<Result<_>>()?,
            watermark: table.watermark,
        })
    }

    fn grants(self, table: &GrantsTable) -> Result<Grants> {
        let mut grants = Grants::default();
        for (pattern, names) in table {
            let pattern = self.read(pattern, |text| Ok(text.parse::<Pattern>()?))?;
            let mut held = grants.on(&pattern);
            for name in names {
                held = self
                    .read(name, |name| privileges(name, &pattern))?
                    .iter()
                    .fold(held, PrivilegeSet::with);
            }
            grants.set(&pattern, held);
        }
        Ok(grants)
    }

    /// Runs `read` on a value, and puts the value's line before its error.
    fn read<T>(self, value: &Text, read: impl FnOnce(&str) -> Result<T>) -> Result<T> {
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

fn privileges(name: &str, pattern: &Pattern) -> Result<PrivilegeSet> {
    let named = match name.eq_ignore_ascii_case("ALL") {
        true => PrivilegeSet::all(),
        false => PrivilegeSet::default().with(name.parse()?),
    };
    if named.iter().any(Privilege::is_global) && !pattern.is_all() {
        return Err(Error::invalid(format!(
            "{name} can be granted on root.** only, not on {pattern}"
        )));
    }
    Ok(named)
}

fn digits<const N: usize>(text: &str) -> Result<[u8; N]> {
    let bytes = hex::decode(text)
        .ok()
        .and_then(|bytes| bytes.try_into().ok());
    bytes.ok_or_else(|| Error::invalid(format!("expected {} hexadecimal digits", 2 * N)))
}
