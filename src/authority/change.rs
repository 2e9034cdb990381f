//! The statements that change the policy: what each needs, and what it does.

use std::fmt;
use std::sync::Arc;

use super::{
    Attribute, Credential, Delta, End, GrantForm, GrantScope, Grantee, Grants, Need, Needs,
    Password, Policy, Privilege, Role, RoleName, Terms, User, UserName,
};
use crate::error::{Error, Result, SqlState};

/// An authority statement that changes something. It prints as SQL, with any password left out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    CreateUser(UserName, Password, Vec<Attribute>),
    DropUser(UserName),
    AlterUser(UserName, Option<Password>, Vec<Attribute>),
    CreateRole(RoleName),
    DropRole(RoleName),
    Grant(GrantScope, Terms),
    Revoke(GrantScope),
    GrantRole(GrantForm, RoleName, UserName, End),
    RevokeRole(GrantForm, RoleName, UserName),
    GrantWatermark(Vec<UserName>),
    RevokeWatermark(Vec<UserName>),
}

impl Change {
    /// What `actor` needs to make this change.
    pub fn needs(&self, actor: &UserName) -> Needs {
        let is_backend_role = |own: &Attribute| matches!(own, Attribute::BackendRole(_));
        let by_grantee = |scope: &GrantScope, for_user, for_role, until| match scope.grantee {
            Grantee::User(_) => scope.need(for_user, until).into(),
            Grantee::Role(_) => scope.need(for_role, until).into(),
        };
        use Privilege::*;
        let privilege = match self {
            _ if self.attributes().iter().any(is_backend_role) => {
                return Need::root_only("BACKEND ROLE").into();
            }
            Self::AlterUser(user, _, attributes) if user == actor && attributes.is_empty() => {
                return Needs::default();
            }
            Self::AlterUser(user, ..) if user.is_root() => {
                return Need::root_only("ALTER USER root").into();
            }
            Self::GrantWatermark(_) | Self::RevokeWatermark(_) => {
                return Need::root_only("the watermark statements").into();
            }
            Self::Grant(scope, terms) => {
                return by_grantee(scope, GrantUserPrivilege, GrantRolePrivilege, terms.end);
            }
            Self::Revoke(scope) => {
                return by_grantee(
                    scope,
                    RevokeUserPrivilege,
                    RevokeRolePrivilege,
                    End::EARLIEST,
                );
            }
            Self::CreateUser(..) => CreateUser,
            Self::DropUser(_) => DeleteUser,
            Self::AlterUser(..) => ModifyPassword,
            Self::CreateRole(_) => CreateRole,
            Self::DropRole(_) => DeleteRole,
            Self::GrantRole(..) => GrantUserRole,
            Self::RevokeRole(..) => RevokeUserRole,
        };
        Need::global(privilege).into()
    }

    /// The command tag.
    pub fn tag(&self) -> &'static str {
        match self {
            Self::CreateUser(..) => "CREATE USER",
            Self::DropUser(_) => "DROP USER",
            Self::AlterUser(..) => "ALTER USER",
            Self::CreateRole(_) => "CREATE ROLE",
            Self::DropRole(_) => "DROP ROLE",
            Self::Grant(..) | Self::GrantRole(..) | Self::GrantWatermark(_) => "GRANT",
            Self::Revoke(..) | Self::RevokeRole(..) | Self::RevokeWatermark(_) => "REVOKE",
        }
    }

    /// The password that it sets, and whose.
    pub fn password(&self) -> Option<(&UserName, &Password)> {
        match self {
            Self::CreateUser(user, password, _) | Self::AlterUser(user, Some(password), _) => {
                Some((user, password))
            }
            _ => None,
        }
    }

    /// The attributes that it sets.
    pub fn attributes(&self) -> &[Attribute] {
        match self {
            Self::CreateUser(.., attributes) | Self::AlterUser(.., attributes) => attributes,
            _ => &[],
        }
    }

    /// The time after `VALID UNTIL`, if the statement can have one.
    pub fn end_mut(&mut self) -> Option<&mut End> {
        match self {
            Self::Grant(_, Terms { end, .. }) | Self::GrantRole(.., end) => Some(end),
            Self::CreateUser(.., attributes) | Self::AlterUser(.., attributes) => {
                attributes.iter_mut().find_map(|attribute| match attribute {
                    Attribute::End(end) => Some(end),
                    _ => None,
                })
            }
            _ => None,
        }
    }

    /// Works out what this change does to `policy`, which stays as it is.
    ///
    /// `new_id` is the id for a newly created user, and `credential` is that of
    /// [`Change::password`].
    pub fn plan(
        &self,
        policy: &Policy,
        now: End,
        new_id: u64,
        credential: Result<Credential>,
    ) -> Result<Delta> {
        let mut delta = Delta::default();
        match self {
            Self::CreateUser(name, ..) if policy.user(name.as_str()).is_ok() => {
                return Err(exists(format!("user {name} already exists")));
            }
            Self::CreateUser(name, _, attributes) => {
                let user = User::new(new_id, name.clone(), credential?);
                delta.put_user(with_attributes(user, attributes, now)?);
            }
            Self::DropUser(name) => {
                delta.users.insert(changeable(policy, name)?.name, None);
            }
            Self::AlterUser(name, password, attributes) => {
                let mut user = User::clone(policy.user(name.as_str())?);
                if password.is_some() {
                    user.credential = credential?;
                }
                delta.put_user(with_attributes(user, attributes, now)?);
            }
            Self::CreateRole(name) if policy.role(name.as_str()).is_ok() => {
                return Err(exists(format!("role {name} already exists")));
            }
            Self::CreateRole(name) => delta.put_role(Role {
                name: name.clone(),
                grants: Grants::default(),
            }),
            Self::DropRole(name) => {
                (delta.roles).insert(policy.role(name.as_str())?.name.clone(), None);
                let holders = policy.users().filter(|user| user.roles.contains_key(name));
                for mut holder in holders.map(|user| User::clone(user)) {
                    holder.roles.remove(name);
                    delta.put_user(holder);
                }
            }
            Self::Grant(scope, terms) => {
                scope.check(terms.grant_option)?;
                check_future(terms.end, now)?;
                delta = edit(policy, scope, |grants| scope.grant(grants, *terms))?;
            }
            Self::Revoke(scope) => {
                scope.check(false)?;
                delta = edit(policy, scope, |grants| scope.revoke(grants, policy))?;
            }
            Self::GrantRole(form, role, name, end) => {
                check_future(*end, now)?;
                let mut user = changeable(policy, name)?;
                let role = &policy.role(role.as_str())?.name;
                if user.roles.insert(role.clone(), *end).is_some() && *form == GrantForm::Classic {
                    return Err(exists(format!("user {name} already has the role {role}")));
                }
                delta.put_user(user);
            }
            Self::RevokeRole(form, role, name) => {
                let mut user = changeable(policy, name)?;
                let role = &policy.role(role.as_str())?.name;
                if user.roles.remove(role).is_none() && *form == GrantForm::Classic {
                    let message = format!("user {name} does not have the role {role}");
                    return Err(Error::new(SqlState::NotFound, message));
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

    /// What the client is told once the change has been made, and has given `policy`.
    pub fn notices(&self, policy: &Policy) -> Vec<Error> {
        let (Self::Grant(scope, _) | Self::Revoke(scope)) = self else {
            return Vec::new();
        };
        let may_leave_access = matches!(self, Self::Revoke(_)) && scope.form == GrantForm::Newer;
        // The change stands even if the search for this warning is cancelled.
        let warning = may_leave_access.then(|| scope.remaining_access(policy).ok().flatten());
        (scope.privileges.notices().chain(warning.flatten())).collect()
    }
}

/// The change that `edit` makes to the grants of the user or role in `scope`.
fn edit(
    policy: &Policy,
    scope: &GrantScope,
    edit: impl FnOnce(&mut Grants) -> Result<()>,
) -> Result<Delta> {
    let mut delta = Delta::default();
    match &scope.grantee {
        Grantee::User(name) => {
            let mut user = changeable(policy, name)?;
            edit(&mut user.grants)?;
            delta.put_user(user);
        }
        Grantee::Role(name) => {
            let mut role = Arc::unwrap_or_clone(policy.role(name.as_str())?.clone());
            edit(&mut role.grants)?;
            delta.put_role(role);
        }
    }
    Ok(delta)
}

/// A copy of the user `name`, to be edited. Fails for root, who cannot be dropped or given grants.
fn changeable(policy: &Policy, name: &UserName) -> Result<User> {
    if name.is_root() {
        let message = "root cannot be dropped, and nothing can be granted to it or revoked from it";
        return Err(Error::new(SqlState::Denied, message));
    }
    policy.user(name.as_str()).map(|user| User::clone(user))
}

fn with_attributes(mut user: User, attributes: &[Attribute], now: End) -> Result<User> {
    for attribute in attributes {
        if user.name.is_root() {
            let message = "of root, only the password can be changed";
            return Err(Error::new(SqlState::Denied, message));
        }
        if let Attribute::End(end) = attribute {
            check_future(*end, now)?;
        }
        user.attributes.set(attribute.clone());
    }
    Ok(user)
}

fn check_future(end: End, now: End) -> Result<()> {
    if end > now {
        return Ok(());
    }
    Err(Error::invalid(format!("VALID UNTIL {end} is in the past"))
        .with_detail(format!("The time is now {now}.")))
}

fn exists(message: String) -> Error {
    Error::new(SqlState::AlreadyExists, message)
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let users = |names: &[UserName]| {
            let quoted: Vec<_> = names.iter().map(UserName::quoted).collect();
            quoted.join(", ")
        };
        let membership = |form: &GrantForm, role: &RoleName| match form {
            GrantForm::Classic => role.quoted(),
            GrantForm::Newer => format!("ROLE {}", role.quoted()),
        };
        write!(f, "{} ", self.tag())?;
        match self {
            Self::CreateUser(name, ..) => write!(f, "{} '***'", name.quoted()),
            Self::AlterUser(name, Some(_), _) => write!(f, "{} SET PASSWORD '***'", name.quoted()),
            Self::AlterUser(name, None, _) | Self::DropUser(name) => f.write_str(&name.quoted()),
            Self::CreateRole(name) | Self::DropRole(name) => f.write_str(&name.quoted()),
            Self::Grant(scope, terms) => scope.write(f, "TO").and_then(|()| write!(f, "{terms}")),
            Self::Revoke(scope) => scope.write(f, "FROM"),
            Self::GrantRole(form, role, user, end) => {
                let role = membership(form, role);
                write!(f, "{role} TO {}{}", user.quoted(), end.clause())
            }
            Self::RevokeRole(form, role, user) => {
                write!(f, "{} FROM {}", membership(form, role), user.quoted())
            }
            Self::GrantWatermark(names) => write!(f, "watermark_embedding TO {}", users(names)),
            Self::RevokeWatermark(names) => write!(f, "watermark_embedding FROM {}", users(names)),
        }?;
        (self.attributes().iter()).try_for_each(|attribute| write!(f, " {attribute}"))
    }
}
