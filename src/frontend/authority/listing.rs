//! The columns and rows of the authority statements that have a result.

use std::sync::Arc;

use crate::authority::{
    Grantee, Grants, Needs, Policy, Principal, PrivilegeSet, RoleName, User, UserName,
};
use crate::dialect::admin::AuthorityStatement;
use crate::error::{Error, Result};
use crate::path::Pattern;
use crate::store::Member;
use crate::value::{DataType, Header, Value};

type ListingRows = Vec<Vec<Value<'static>>>;

/// The columns that `statement` returns, if any.
pub fn header(statement: &AuthorityStatement) -> Option<Header> {
    let names: &[&str] = match statement {
        AuthorityStatement::Change(_) => return None,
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
    let data_type = |name| {
        if name == "allowed" {
            DataType::Boolean
        } else {
            DataType::Text
        }
    };
    Some(Header::untimed(
        names.iter().map(|name| (*name, data_type(*name))),
    ))
}

pub fn explain(subject: &Principal, needs: &Needs) -> Result<ListingRows> {
    let rows = subject.explain(needs)?.into_iter().map(|finding| {
        let allowed = finding.granted_by.is_some();
        let grantor = finding.granted_by.as_ref().map(ToString::to_string);
        vec![
            Value::text(finding.privilege_name()),
            cell(&finding.pattern),
            Value::Boolean(allowed),
            grantor.into(),
        ]
    });
    Ok(rows.collect())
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
                .filter(|user| role.is_none_or(|role| user.roles.contains(&role.name)));
            listed.map(|user| vec![cell(&user.name)]).collect()
        }
        AuthorityStatement::ListRoles { of_user: None } => {
            policy.roles().map(|role| vec![cell(&role.name)]).collect()
        }
        AuthorityStatement::ListRoles {
            of_user: Some(user),
        } => policy
            .user(user.as_str())?
            .roles
            .iter()
            .map(|role| vec![cell(role)])
            .collect(),
        AuthorityStatement::ListPrivileges {
            grantee: Grantee::Role(role),
            on,
        } => related(&policy.role(role.as_str())?.grants, on)
            .map(|grant| vec![grant_cell(&grant)])
            .collect(),
        AuthorityStatement::ListPrivileges {
            grantee: Grantee::User(user),
            on,
        } => held(policy, user, on)?
            .iter()
            .map(|(role, grant)| vec![role_cell(role.as_ref()), grant_cell(grant)])
            .collect(),
        AuthorityStatement::ListAccess(pattern) => policy
            .users()
            .map(|user| access_rows(policy, user, pattern))
            .collect::<Result<Vec<_>>>()?
            .concat(),
        AuthorityStatement::Change(_)
        | AuthorityStatement::ShowGateways
        | AuthorityStatement::ExplainAccess { .. } => {
            return Err(Error::internal("not a listing"));
        }
    })
}

type Grant = (Pattern, PrivilegeSet);

/// The grants, sorted, that share a path with one of `on`; all of them if `on` is empty.
fn related(grants: &Grants, on: &[Pattern]) -> impl Iterator<Item = Grant> {
    let kept = grants
        .sorted()
        .into_iter()
        .filter(|(grant, _)| on.is_empty() || on.iter().any(|asked| grant.overlaps(asked)));
    kept.map(|(pattern, privileges)| (pattern.clone(), privileges))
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
    let own = related(&principal.user().grants, on).map(|grant| (None, grant));
    let inherited = principal
        .roles()
        .iter()
        .flat_map(|role| related(&role.grants, on).map(|grant| (Some(role.name.clone()), grant)));
    Ok(own.chain(inherited).collect())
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
    Ok(found.into_iter().map(row).collect())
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

fn role_cell(role: Option<&RoleName>) -> Value<'static> {
    role.map_or(Value::text(""), cell)
}

fn cell(value: &impl ToString) -> Value<'static> {
    value.to_string().into()
}
