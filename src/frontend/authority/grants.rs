//! `LIST PRIVILEGES [OF …]`, which has a row for each grant.

use super::listing::{ListingRows, cell, charged, role_cell};
use crate::authority::{End, Grantee, Grants, Policy, Privilege, RoleName, Terms};
use crate::error::Result;
use crate::path::Pattern;
use crate::value::{DataType, Header, Value};

pub fn header() -> Header {
    Header::untimed([
        ("role", DataType::Text),
        ("pattern", DataType::Text),
        ("privilege", DataType::Text),
        ("grant_option", DataType::Boolean),
        ("valid_until", DataType::Timestamp),
    ])
}

pub fn rows(policy: &Policy, grantee: &Grantee) -> Result<ListingRows> {
    match grantee {
        Grantee::Role(name) => {
            let role = policy.role(name.as_str())?;
            charged(rows_of((Some(name), &role.grants, End::NEVER)))
        }
        Grantee::User(name) if name.is_root() => {
            let terms = Terms {
                grant_option: true,
                end: End::NEVER,
            };
            let all = Privilege::ALL.iter();
            charged(all.map(|privilege| row(None, &Pattern::all(), *privilege, terms)))
        }
        Grantee::User(name) => {
            charged(policy.principal(name.as_str())?.sources().flat_map(rows_of))
        }
    }
}

/// The rows for the grants of a role or of the user, which end with `membership` at the latest.
fn rows_of<'a>(
    (role, grants, membership): (Option<&'a RoleName>, &'a Grants, End),
) -> impl Iterator<Item = Vec<Value<'static>>> + 'a {
    grants
        .sorted()
        .into_iter()
        .flat_map(move |(pattern, held)| {
            held.iter().map(move |privilege| {
                let mut terms = grants.terms(pattern, privilege).unwrap_or_default();
                terms.end = terms.end.min(membership);
                row(role, pattern, privilege, terms)
            })
        })
}

fn row(
    role: Option<&RoleName>,
    pattern: &Pattern,
    privilege: Privilege,
    terms: Terms,
) -> Vec<Value<'static>> {
    vec![
        role_cell(role),
        cell(pattern),
        Value::text(privilege.name()),
        Value::Boolean(terms.grant_option),
        terms.end.millis().map_or(Value::Null, Value::Int64),
    ]
}
