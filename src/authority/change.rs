//! The statements that change the policy: what each needs, and what it does.

use std::fmt;
use std::sync::Arc;

use super::{
    Credential, Delta, Grants, Need, Needs, Password, Policy, Principal, Privilege, PrivilegeSet,
    Role, RoleName, User, UserName,
};
use crate::error::{Error, Result, SqlState};
use crate::path::Pattern;

/// An authority statement that changes something. It prints as SQL, with any password left out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    CreateUser(UserName, Password),
    DropUser(UserName),
    SetPassword(UserName, Password),
    CreateRole(RoleName),
    DropRole(RoleName),
    /// No patterns means `root.**`.
    Grant(Grantee, Privileges, Vec<Pattern>),
    /// No patterns means `root.**`.
    Revoke(Grantee, Privileges, Vec<Pattern>),
    GrantRole(RoleName, UserName),
    RevokeRole(RoleName, UserName),
    GrantWatermark(Vec<UserName>),
    RevokeWatermark(Vec<UserName>),
}

/// The user or role that a `GRANT` or `REVOKE` applies to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Grantee {
    User(UserName),
    Role(RoleName),
}

/// The privileges that a `GRANT` or `REVOKE` names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Privileges {
    All,
    Listed(PrivilegeSet),
}

impl Change {
    /// What `actor` needs to make this change.
    pub fn needs(&self, actor: &UserName) -> Needs {
        let privilege = match self {
            Self::SetPassword(user, _) if user == actor => return Needs::default(),
            Self::SetPassword(user, _) if user.is_root() => {
                return Need::root_only("ALTER USER root").into();
            }
            Self::GrantWatermark(_) | Self::RevokeWatermark(_) => {
                return Need::root_only("the watermark statements").into();
            }
            Self::CreateUser(..) => Privilege::CreateUser,
            Self::DropUser(_) => Privilege::DeleteUser,
            Self::SetPassword(..) => Privilege::ModifyPassword,
            Self::CreateRole(_) => Privilege::CreateRole,
            Self::DropRole(_) => Privilege::DeleteRole,
            Self::Grant(Grantee::User(_), ..) => Privilege::GrantUserPrivilege,
            Self::Grant(Grantee::Role(_), ..) => Privilege::GrantRolePrivilege,
            Self::Revoke(Grantee::User(_), ..) => Privilege::RevokeUserPrivilege,
            Self::Revoke(Grantee::Role(_), ..) => Privilege::RevokeRolePrivilege,
            Self::GrantRole(..) => Privilege::GrantUserRole,
            Self::RevokeRole(..) => Privilege::RevokeUserRole,
        };
        Need::global(privilege).into()
    }

    /// The command tag.
    pub fn tag(&self) -> &'static str {
        match self {
            Self::CreateUser(..) => "CREATE USER",
            Self::DropUser(_) => "DROP USER",
            Self::SetPassword(..) => "ALTER USER",
            Self::CreateRole(_) => "CREATE ROLE",
            Self::DropRole(_) => "DROP ROLE",
            Self::Grant(..) | Self::GrantRole(..) | Self::GrantWatermark(_) => "GRANT",
            Self::Revoke(..) | Self::RevokeRole(..) | Self::RevokeWatermark(_) => "REVOKE",
        }
    }

    /// Works out what this change does to `policy`, which stays as it is.
    ///
    /// `new_id` is the id for a newly created user. `hash` turns a password into the stored
    /// credential.
    pub fn plan(
        &self,
        policy: &Policy,
        new_id: u64,
        hash: impl FnOnce(&UserName, &Password) -> Result<Credential>,
    ) -> Result<Delta> {
        let mut delta = Delta::default();
        match self {
            Self::CreateUser(name, _) if policy.user(name.as_str()).is_ok() => {
                return Err(exists(format!("user {name} already exists")));
            }
            Self::CreateUser(name, password) => {
                delta.put_user(User::new(new_id, name.clone(), hash(name, password)?))
            }
            Self::DropUser(name) => {
                delta.users.insert(changeable(policy, name)?.name, None);
            }
            Self::SetPassword(name, password) => {
                let user = User::clone(policy.user(name.as_str())?);
                delta.put_user(User {
                    credential: hash(name, password)?,
                    ..user
                });
            }
            Self::CreateRole(name) if policy.role(name.as_str()).is_ok() => {
                return Err(exists(format!("role {name} already exists")));
            }
            Self::CreateRole(name) => delta.put_role(Role {
                name: name.clone(),
                grants: Grants::default(),
            }),
            Self::DropRole(name) => {
                delta
                    .roles
                    .insert(policy.role(name.as_str())?.name.clone(), None);
                for mut holder in policy
                    .users()
                    .filter(|user| user.roles.contains(name))
                    .map(|user| User::clone(user))
                {
                    holder.roles.remove(name);
                    delta.put_user(holder);
                }
            }
            Self::Grant(grantee, privileges, patterns) => {
                let patterns = scope(*privileges, patterns)?;
                grantee.edit(policy, &mut delta, |grants| {
                    grant(grants, grantee, *privileges, &patterns)
                })?;
            }
            Self::Revoke(grantee, privileges, patterns) => {
                let patterns = scope(*privileges, patterns)?;
                grantee.edit(policy, &mut delta, |grants| {
                    revoke(grants, grantee, *privileges, &patterns, policy)
                })?;
            }
            Self::GrantRole(role, name) => {
                let mut user = changeable(policy, name)?;
                if !user.roles.insert(policy.role(role.as_str())?.name.clone()) {
                    return Err(exists(format!("user {name} already has the role {role}")));
                }
                delta.put_user(user);
            }
            Self::RevokeRole(role, name) => {
                let mut user = changeable(policy, name)?;
                if !user.roles.remove(&policy.role(role.as_str())?.name) {
                    return Err(Error::new(
                        SqlState::NotFound,
                        format!("user {name} does not have the role {role}"),
                    ));
                }
                delta.put_user(user);
            }
            Self::GrantWatermark(names) | Self::RevokeWatermark(names) => {
                let watermark = matches!(self, Self::GrantWatermark(_));
                for name in names {
                    delta.put_user(User {
                        watermark,
                        ..changeable(policy, name)?
                    });
                }
            }
        }
        Ok(delta)
    }
}

impl Grantee {
    fn edit(
        &self,
        policy: &Policy,
        delta: &mut Delta,
        edit: impl FnOnce(&mut Grants) -> Result<()>,
    ) -> Result<()> {
        match self {
            Self::User(name) => {
                let mut user = changeable(policy, name)?;
                edit(&mut user.grants)?;
                delta.put_user(user);
            }
            Self::Role(name) => {
                let mut role = Arc::unwrap_or_clone(policy.role(name.as_str())?.clone());
                edit(&mut role.grants)?;
                delta.put_role(role);
            }
        }
        Ok(())
    }

    /// `USER name` or `ROLE name`, as in a statement.
    fn sql(&self) -> String {
        match self {
            Self::User(name) => format!("USER {}", name.quoted()),
            Self::Role(name) => format!("ROLE {}", name.quoted()),
        }
    }

    /// Each source that gives this grantee `privilege` on all of `pattern`, in words.
    fn sources(&self, policy: &Policy, privilege: Privilege, pattern: &Pattern) -> Vec<String> {
        let covering =
            |grants: &Grants| grants.covering(privilege, pattern).ok().flatten().cloned();
        let own = |grants| covering(grants).map(|wider| format!("the grant on {wider}"));
        let through_roles = |principal: &Principal| {
            let held = principal
                .roles()
                .iter()
                .filter_map(|role| Some((&role.name, covering(&role.grants)?)));
            held.map(|(role, grant)| format!("the role {role} ({grant})"))
                .collect::<Vec<_>>()
        };
        match self {
            Self::User(name) => {
                let direct = policy
                    .user(name.as_str())
                    .ok()
                    .and_then(|user| own(&user.grants));
                direct
                    .into_iter()
                    .chain(
                        policy
                            .principal(name.as_str())
                            .iter()
                            .flat_map(through_roles),
                    )
                    .collect()
            }
            Self::Role(name) => policy
                .role(name.as_str())
                .ok()
                .and_then(|role| own(&role.grants))
                .into_iter()
                .collect(),
        }
    }
}

/// A copy of the user `name`, to be edited. Fails for root, who cannot be dropped or given grants.
fn changeable(policy: &Policy, name: &UserName) -> Result<User> {
    if name.is_root() {
        let message = "root cannot be dropped, and nothing can be granted to it or revoked from it";
        return Err(Error::new(SqlState::Denied, message));
    }
    policy.user(name.as_str()).map(|user| User::clone(user))
}

/// Checks that the patterns of a `GRANT` or `REVOKE` suit its privileges, and returns them. An
/// empty list becomes `root.**`.
fn scope(privileges: Privileges, patterns: &[Pattern]) -> Result<Vec<Pattern>> {
    let global = match privileges {
        Privileges::All => Some("ALL"),
        Privileges::Listed(listed) => listed
            .iter()
            .find(|privilege| privilege.is_global())
            .map(Privilege::name),
    };
    if let (Some(global), Some(narrow)) =
        (global, patterns.iter().find(|pattern| !pattern.is_all()))
    {
        return Err(Error::invalid(format!(
            "{global} can be granted or revoked on root.** only, not on {narrow}"
        ))
        .with_hint(format!(
            "Name {global} in a statement of its own, without ON."
        )));
    }
    Ok(if patterns.is_empty() {
        vec![Pattern::all()]
    } else {
        patterns.into()
    })
}

fn grant(
    grants: &mut Grants,
    grantee: &Grantee,
    privileges: Privileges,
    patterns: &[Pattern],
) -> Result<()> {
    let before = grants.clone();
    for pattern in patterns {
        let held = before.on(pattern);
        let (granted, repeated) = match privileges {
            // ALL adds the missing privileges. It is a duplicate only if none is missing.
            Privileges::All => (
                PrivilegeSet::all(),
                (held == PrivilegeSet::all()).then_some("ALL"),
            ),
            Privileges::Listed(listed) => (
                listed,
                listed
                    .iter()
                    .find(|p| held.contains(*p))
                    .map(Privilege::name),
            ),
        };
        if let Some(repeated) = repeated {
            return Err(exists(format!(
                "{grantee} already has {repeated} on {pattern}"
            )));
        }
        grants.set(pattern, granted.iter().fold(held, PrivilegeSet::with));
    }
    Ok(())
}

fn revoke(
    grants: &mut Grants,
    grantee: &Grantee,
    privileges: Privileges,
    patterns: &[Pattern],
    policy: &Policy,
) -> Result<()> {
    let Privileges::Listed(listed) = privileges else {
        *grants = Grants::default();
        return Ok(());
    };
    let before = grants.clone();
    for pattern in patterns {
        let held = before.on(pattern);
        if let Some(absent) = listed.iter().find(|privilege| !held.contains(*privilege)) {
            let sources = grantee.sources(policy, absent, pattern);
            let hint = if sources.is_empty() {
                format!("LIST PRIVILEGES {} shows the grants.", grantee.sql())
            } else {
                format!(
                    "A revoke removes exactly one grant. Access still comes from {}.",
                    sources.join(" and ")
                )
            };
            let message = format!("{grantee} has no grant of {absent} on {pattern}");
            return Err(Error::new(SqlState::NotFound, message).with_hint(hint));
        }
        grants.set(pattern, listed.iter().fold(held, PrivilegeSet::without));
    }
    Ok(())
}

fn exists(message: String) -> Error {
    Error::new(SqlState::AlreadyExists, message)
}

impl fmt::Display for Grantee {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::User(name) => write!(f, "user {name}"),
            Self::Role(name) => write!(f, "role {name}"),
        }
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let users = |names: &[UserName]| {
            names
                .iter()
                .map(UserName::quoted)
                .collect::<Vec<_>>()
                .join(", ")
        };
        write!(f, "{} ", self.tag())?;
        match self {
            Self::CreateUser(name, _) => write!(f, "{} '***'", name.quoted()),
            Self::SetPassword(name, _) => write!(f, "{} SET PASSWORD '***'", name.quoted()),
            Self::DropUser(name) => f.write_str(&name.quoted()),
            Self::CreateRole(name) | Self::DropRole(name) => f.write_str(&name.quoted()),
            Self::Grant(grantee, privileges, patterns)
            | Self::Revoke(grantee, privileges, patterns) => {
                let privileges = match privileges {
                    Privileges::All => "ALL".into(),
                    Privileges::Listed(listed) => listed.to_string().replace(' ', ", "),
                };
                write!(f, "{} PRIVILEGES {privileges}", grantee.sql())?;
                let separators = std::iter::once(" ON").chain(std::iter::repeat(","));
                separators
                    .zip(patterns)
                    .try_for_each(|(separator, pattern)| write!(f, "{separator} {pattern}"))
            }
            Self::GrantRole(role, user) => write!(f, "{} TO {}", role.quoted(), user.quoted()),
            Self::RevokeRole(role, user) => write!(f, "{} FROM {}", role.quoted(), user.quoted()),
            Self::GrantWatermark(names) => write!(f, "watermark_embedding TO {}", users(names)),
            Self::RevokeWatermark(names) => write!(f, "watermark_embedding FROM {}", users(names)),
        }
    }
}
