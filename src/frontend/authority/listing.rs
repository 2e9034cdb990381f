//! The columns and rows of the authority statements that have a result.

use std::sync::Arc;

use crate::authority::{
    Attributes, Finding, Grantee, Grants, Needs, Policy, Principal, PrivilegeSet, RoleName, User,
    UserName,
};
use crate::budget::{charge, checkpoint};
use crate::dialect::admin::{AuthorityStatement, Current};
use crate::dialect::relational::Flavor;
use crate::error::{Error, Result};
use crate::gateway::Access;
use crate::path::Pattern;
use crate::store::Member;
use crate::value::{DataType, Header, Value};

pub type ListingRows = Vec<Vec<Value<'static>>>;

/// The columns that `statement` returns, if any.
pub fn header(statement: &AuthorityStatement) -> Option<Header> {
    let names: &[&str] = match statement {
        AuthorityStatement::Change(..)
        | AuthorityStatement::KillSession(_)
        | AuthorityStatement::SetTreeDialect => return None,
        AuthorityStatement::ListGrants(_) => return Some(super::grants::header()),
        // These are IoTDB's names.
        AuthorityStatement::ShowCurrent(Current::User) => &["CurrentUser"],
        AuthorityStatement::ShowCurrent(Current::Timestamp) => &["CurrentTimestamp"],
        AuthorityStatement::ShowCurrent(Current::SqlDialect) => &["CurrentSqlDialect"],
        AuthorityStatement::ShowSessions => return Some(super::sessions::header()),
        AuthorityStatement::ListUsers { .. } => &["user"],
        AuthorityStatement::ListRoles { .. } => &["role"],
        AuthorityStatement::ListPrivileges {
            grantee: Grantee::User(_),
            ..
        } => &["role", "privilege"],
        AuthorityStatement::ListPrivileges {
            grantee: Grantee::Role(_),
            ..
        } => &["privilege"],
        AuthorityStatement::ListAccess(_) => &["user", "privilege", "pattern", "role"],
        AuthorityStatement::ShowGateways => &["gateway", "address", "process", "version", "state"],
        AuthorityStatement::ExplainAccess { .. } => {
            &["privilege", "pattern", "allowed", "granted_by"]
        }
    };
    let data_type = |name| match name {
        "allowed" => DataType::Boolean,
        "CurrentTimestamp" => DataType::Timestamp,
        _ => DataType::Text,
    };
    Some(Header::untimed(
        names.iter().map(|name| (*name, data_type(*name))),
    ))
}

/// The rows of `EXPLAIN ACCESS`. What they have no column for is added to `notices`.
pub fn explain(
    subject: &Principal,
    needs: &Needs,
    notices: &mut Vec<Error>,
) -> Result<ListingRows> {
    let findings = subject.explain(needs)?;
    let user = subject.user();
    let attributes = user.attributes.changes_from(&Attributes::default());
    if !attributes.is_empty() {
        let listed: Vec<_> = attributes.iter().map(ToString::to_string).collect();
        notices.push(Error::notice(format!(
            "user {} has {}",
            user.name,
            listed.join(", ")
        )));
    }
    let first_to_end = findings.iter().min_by_key(|finding| finding.end);
    if let Some(finding) = first_to_end.filter(|finding| !finding.end.is_never()) {
        let Finding { pattern, end, .. } = finding;
        let privilege = finding.privilege_name();
        notices.push(Error::notice(format!(
            "{privilege} on {pattern} is valid until {end}"
        )));
    }
    let rows = findings.into_iter().map(|finding| {
        let allowed = finding.granted_by.is_some();
        let grantor = finding.granted_by.as_ref().map(ToString::to_string);
        vec![
            cell(&finding.privilege_name()),
            cell(&finding.pattern),
            Value::Boolean(allowed),
            grantor.into(),
        ]
    });
    charged(rows)
}

pub fn list(policy: &Policy, statement: &AuthorityStatement) -> Result<ListingRows> {
    Ok(match statement {
        AuthorityStatement::ListUsers { of_role } => {
            let role = of_role
                .as_ref()
                .map(|role| policy.role(role.as_str()))
                .transpose()?;
            let listed = policy
                .users()
                .filter(|user| role.is_none_or(|role| user.roles.contains_key(&role.name)));
            charged(listed.map(|user| vec![cell(&user.name)]))?
        }
        AuthorityStatement::ListRoles { of_user: None } => {
            charged(policy.roles().map(|role| vec![cell(&role.name)]))?
        }
        AuthorityStatement::ListRoles {
            of_user: Some(user),
        } => policy
            .user(user.as_str())?
            .roles
            .keys()
            .map(|role| vec![cell(role)])
            .collect(),
        AuthorityStatement::ListPrivileges {
            grantee: Grantee::Role(role),
            on,
        } => {
            let grants = related(&policy.role(role.as_str())?.grants, on)?;
            charged(grants.iter().map(|grant| vec![grant_cell(grant)]))?
        }
        AuthorityStatement::ListPrivileges {
            grantee: Grantee::User(user),
            on,
        } => {
            let row =
                |(role, grant): (Option<_>, _)| vec![role_cell(role.as_ref()), grant_cell(&grant)];
            charged(held(policy, user, on)?.into_iter().map(row))?
        }
        AuthorityStatement::ListAccess(pattern) => {
            let mut rows = Vec::new();
            for user in policy.users() {
                rows.append(&mut access_rows(policy, user, pattern)?);
            }
            rows
        }
        _ => return Err(Error::internal("not a listing")),
    })
}

type Grant = (Pattern, PrivilegeSet);

/// The grants, sorted, that share a path with one of `on`; all of them if `on` is empty.
fn related(grants: &Grants, on: &[Pattern]) -> Result<Vec<Grant>> {
    let mut kept = Vec::new();
    for (grant, privileges) in grants.iter() {
        checkpoint()?;
        if on.is_empty() || on.iter().any(|asked| grant.overlaps(asked)) {
            kept.push((grant.clone(), privileges));
        }
    }
    kept.sort_by_cached_key(|(pattern, _)| pattern.to_string());
    Ok(kept)
}

/// A user's related grants with the role that each comes through: their own first, then each
/// role's.
fn held(
    policy: &Policy,
    user: &UserName,
    on: &[Pattern],
) -> Result<Vec<(Option<RoleName>, Grant)>> {
    let principal = policy.principal(user.as_str())?;
    if principal.is_root() {
        return Ok(vec![(None, (Pattern::all(), PrivilegeSet::all()))]);
    }
    let mut held = Vec::new();
    for (role, grants, _) in principal.sources() {
        held.extend((related(grants, on)?.into_iter()).map(|grant| (role.cloned(), grant)));
    }
    Ok(held)
}

/// One user's rows of `LIST ACCESS`. Global privileges touch no path, so they are left out.
fn access_rows(policy: &Policy, user: &Arc<User>, asked: &Pattern) -> Result<ListingRows> {
    let mut found = Vec::new();
    for (role, (pattern, privileges)) in held(policy, &user.name, std::slice::from_ref(asked))? {
        let scoped = privileges.iter().filter(|privilege| !privilege.is_global());
        found.extend(scoped.map(|privilege| (privilege, pattern.to_string(), role.clone())));
    }
    found.sort();
    let row = |(privilege, pattern, role): (_, String, Option<_>)| {
        vec![
            cell(&user.name),
            cell(&privilege),
            pattern.into(),
            role_cell(role.as_ref()),
        ]
    };
    charged(found.into_iter().map(row))
}

/// Collects rows, and charges for each as it is built.
pub fn charged(rows: impl Iterator<Item = Vec<Value<'static>>>) -> Result<ListingRows> {
    let bytes = |row: &Vec<Value<'_>>| {
        size_of_val(row)
            + row
                .iter()
                .map(|cell| 2 * size_of_val(cell) + cell.text_len())
                .sum::<usize>()
    };
    rows.map(|row| charge(bytes(&row)).map(|()| row)).collect()
}

/// The one row of `SHOW CURRENT_…`.
pub fn current(what: Current, access: &Access) -> ListingRows {
    vec![vec![match (what, access.gateway().config.flavor()) {
        (Current::User, _) => cell(access.user()),
        (Current::Timestamp, _) => Value::Int64(jiff::Timestamp::now().as_millisecond()),
        (Current::SqlDialect, None) => Value::text("TREE"),
        (Current::SqlDialect, Some(Flavor::Postgres)) => Value::text("POSTGRESQL"),
        (Current::SqlDialect, Some(Flavor::QuestDb)) => Value::text("QUESTDB"),
    }]]
}

pub fn member_row(member: &Member) -> Vec<Value<'static>> {
    let state = Value::text(if member.live { "live" } else { "lapsed" });
    vec![
        cell(&member.name),
        cell(&member.address),
        cell(&member.process),
        cell(&member.version),
        state,
    ]
}

fn grant_cell((pattern, privileges): &Grant) -> Value<'static> {
    format!("{pattern} : {privileges}").into()
}

pub fn role_cell(role: Option<&RoleName>) -> Value<'static> {
    role.map_or(Value::text(""), cell)
}

pub fn cell(value: &impl ToString) -> Value<'static> {
    value.to_string().into()
}
