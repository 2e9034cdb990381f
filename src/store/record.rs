//! Format 1 of a stored user and a stored role: one JSON object each, kept under the name.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::authority::{Credential, Grants, Role, RoleName, User, UserName};
use crate::error::{Error, Result, SqlState};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct UserRecord {
    id: u64,
    md5: Option<String>,
    scram: Option<String>,
    roles: Vec<String>,
    watermark: bool,
    grants: GrantsRecord,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct RoleRecord {
    grants: GrantsRecord,
}

/// From each pattern to its privileges' names, with spaces between.
type GrantsRecord = BTreeMap<String, String>;

pub fn encode_user(user: &User) -> Result<String> {
    encode(&UserRecord {
        id: user.id,
        md5: user.credential.md5_text(),
        scram: user.credential.scram.as_ref().map(ToString::to_string),
        roles: user.roles.iter().map(ToString::to_string).collect(),
        watermark: user.watermark,
        grants: encode_grants(&user.grants),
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
            grants: decode_grants(&record.grants).ok()?,
            roles: record
                .roles
                .iter()
                .map(|role| RoleName::new(role).ok())
                .collect::<Option<_>>()?,
            watermark: record.watermark,
        })
    };
    decode().ok_or_else(|| damaged("user", name))
}

pub fn encode_role(role: &Role) -> Result<String> {
    encode(&RoleRecord {
        grants: encode_grants(&role.grants),
    })
}

pub fn decode_role(name: &str, text: &str) -> Result<Role> {
    let decode = || {
        let record: RoleRecord = serde_json::from_str(text).ok()?;
        Some(Role {
            name: RoleName::new(name).ok()?,
            grants: decode_grants(&record.grants).ok()?,
        })
    };
    decode().ok_or_else(|| damaged("role", name))
}

fn encode(record: &impl Serialize) -> Result<String> {
    serde_json::to_string(record)
        .map_err(|error| Error::internal(format!("cannot encode a record: {error}")))
}

fn encode_grants(grants: &Grants) -> GrantsRecord {
    grants
        .iter()
        .map(|(pattern, privileges)| (pattern.to_string(), privileges.to_string()))
        .collect()
}

fn decode_grants(record: &GrantsRecord) -> Result<Grants> {
    let mut grants = Grants::default();
    for (pattern, privileges) in record {
        grants.set(
            &pattern.parse()?,
            privileges
                .split(' ')
                .map(str::parse)
                .collect::<Result<_>>()?,
        );
    }
    Ok(grants)
}

/// The cause is left out, since it could quote a password's hash.
fn damaged(kind: &str, name: &str) -> Error {
    Error::new(
        SqlState::Damaged,
        format!("the policy is damaged: the record of {kind} {name:?} cannot be read"),
    )
    .with_hint("Restore the store from a backup.")
}
