//! A stored user and a stored role: one JSON object each, kept under the name.
//!
//! Format 2 only adds keys to format 1, and leaves them out where they have their defaults. So a
//! store stays in format 1 until it is given a record that needs them.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::authority::{
    Attributes, BackendRole, Credential, Delta, End, Grants, Privilege, Role, RoleName, Terms,
    User, UserName,
};
use crate::error::{Error, Result, SqlState};

/// The newest format.
pub const FORMAT: u32 = 2;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct UserRecord {
    id: u64,
    md5: Option<String>,
    scram: Option<String>,
    roles: Vec<String>,
    watermark: bool,
    grants: GrantsRecord,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    terms: TermsRecord,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    role_ends: BTreeMap<String, Millis>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    account: Option<AccountRecord>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct RoleRecord {
    grants: GrantsRecord,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    terms: TermsRecord,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct AccountRecord {
    login: bool,
    end: Option<Millis>,
    connection_limit: Option<u32>,
    backend_role: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct TermRecord {
    grant_option: bool,
    end: Option<Millis>,
}

/// Since the epoch.
type Millis = i64;
/// From each pattern to the names of its privileges, with spaces between. It has only the grants
/// without terms.
type GrantsRecord = BTreeMap<String, String>;
/// The other grants, by pattern and privilege.
type TermsRecord = BTreeMap<String, BTreeMap<String, TermRecord>>;

/// The oldest format that can hold what `delta` writes.
pub fn format_for(delta: &Delta) -> u32 {
    oldest_format(
        delta.users.values().flatten(),
        delta.roles.values().flatten(),
    )
}

/// The oldest format that can hold these users and roles.
pub fn oldest_format<'a>(
    mut users: impl Iterator<Item = &'a Arc<User>>,
    mut roles: impl Iterator<Item = &'a Arc<Role>>,
) -> u32 {
    let has_terms = |grants: &Grants| grants.with_terms().next().is_some();
    let is_newer = users.any(|user| {
        has_terms(&user.grants)
            || !user.roles.values().all(End::is_never)
            || !user.attributes.is_default()
    });
    1 + u32::from(is_newer || roles.any(|role| has_terms(&role.grants)))
}

pub fn encode_user(user: &User) -> Result<String> {
    let (grants, terms) = encode_grants(&user.grants);
    let attributes = &user.attributes;
    encode(&UserRecord {
        id: user.id,
        md5: user.credential.md5_text(),
        scram: user.credential.scram.as_ref().map(ToString::to_string),
        roles: user.roles.keys().map(ToString::to_string).collect(),
        watermark: user.watermark,
        grants,
        terms,
        role_ends: (user.roles.iter())
            .filter_map(|(role, end)| Some((role.to_string(), end.millis()?)))
            .collect(),
        account: (!attributes.is_default()).then(|| AccountRecord {
            login: attributes.login,
            end: attributes.end.millis(),
            connection_limit: attributes.connection_limit,
            backend_role: (attributes.backend_role.as_ref()).map(|role| role.as_str().into()),
        }),
    })
}

pub fn decode_user(name: &str, text: &str) -> Result<User> {
    let decode = || {
        let record: UserRecord = serde_json::from_str(text).ok()?;
        let md5 = record
            .md5
            .map(|text| Credential::parse_md5(&text).ok_or(()))
            .transpose()
            .ok()?;
        Some(User {
            id: record.id,
            name: UserName::new(name).ok()?,
            credential: Credential {
                md5,
                scram: record.scram.map(|text| text.parse()).transpose().ok()?,
            },
            grants: decode_grants(&record.grants, &record.terms).ok()?,
            roles: record
                .roles
                .iter()
                .map(|role| {
                    let end = decode_end(record.role_ends.get(role).copied());
                    Some((RoleName::new(role).ok()?, end))
                })
                .collect::<Option<_>>()?,
            attributes: match record.account {
                Some(account) => decode_account(account).ok()?,
                None => Attributes::default(),
            },
            watermark: record.watermark,
        })
    };
    decode().ok_or_else(|| damaged("user", name))
}

pub fn encode_role(role: &Role) -> Result<String> {
    let (grants, terms) = encode_grants(&role.grants);
    encode(&RoleRecord { grants, terms })
}

pub fn decode_role(name: &str, text: &str) -> Result<Role> {
    let decode = || {
        let record: RoleRecord = serde_json::from_str(text).ok()?;
        Some(Role {
            name: RoleName::new(name).ok()?,
            grants: decode_grants(&record.grants, &record.terms).ok()?,
        })
    };
    decode().ok_or_else(|| damaged("role", name))
}

fn encode(record: &impl Serialize) -> Result<String> {
    serde_json::to_string(record)
        .map_err(|error| Error::internal(format!("cannot encode a record: {error}")))
}

fn encode_grants(grants: &Grants) -> (GrantsRecord, TermsRecord) {
    let mut plain = grants.clone();
    let mut others = TermsRecord::new();
    for (pattern, privilege, terms) in grants.with_terms() {
        plain.remove(pattern, privilege.into());
        let record = TermRecord {
            grant_option: terms.grant_option,
            end: terms.end.millis(),
        };
        (others.entry(pattern.to_string()).or_default()).insert(privilege.to_string(), record);
    }
    let plain = (plain.iter()).map(|(pattern, held)| (pattern.to_string(), held.to_string()));
    (plain.collect(), others)
}

fn decode_grants(plain: &GrantsRecord, others: &TermsRecord) -> Result<Grants> {
    let mut grants = Grants::default();
    for (pattern, privileges) in plain {
        let privileges = privileges
            .split(' ')
            .map(str::parse)
            .collect::<Result<_>>()?;
        grants.insert(&pattern.parse()?, privileges, Terms::default());
    }
    for (pattern, privileges) in others {
        let pattern = pattern.parse()?;
        for (privilege, record) in privileges {
            let terms = Terms {
                grant_option: record.grant_option,
                end: decode_end(record.end),
            };
            grants.insert(&pattern, privilege.parse::<Privilege>()?.into(), terms);
        }
    }
    Ok(grants)
}

fn decode_account(record: AccountRecord) -> Result<Attributes> {
    Ok(Attributes {
        login: record.login,
        end: decode_end(record.end),
        connection_limit: record.connection_limit,
        backend_role: (record.backend_role.as_deref().map(BackendRole::new)).transpose()?,
    })
}

fn decode_end(end: Option<Millis>) -> End {
    end.map_or(End::NEVER, End::at)
}

/// The cause is left out, since it could quote a password's hash.
fn damaged(kind: &str, name: &str) -> Error {
    Error::new(
        SqlState::Damaged,
        format!("the policy is damaged: the record of {kind} {name:?} cannot be read"),
    )
    .with_hint("Restore the store from a backup.")
}
