//! The authority statements (`CREATE USER`, `GRANT`, `LIST` and so on), which every backend shares.

mod parse;
#[cfg(test)]
mod tests;

pub use self::parse::{is_authority, parameter_count, parse, parse_with};
use crate::authority::{Change, Grantee, Need, Needs, Privilege, RoleName, UserName};
use crate::path::Pattern;

/// A statement that the gateway answers itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AuthorityStatement {
    Change(Change),
    ListUsers {
        of_role: Option<RoleName>,
    },
    ListRoles {
        of_user: Option<UserName>,
    },
    /// `on` is empty without `ON`.
    ListPrivileges {
        grantee: Grantee,
        on: Vec<Pattern>,
    },
    ListAccess(Pattern),
    ShowGateways,
    ShowSessions,
    KillSession(u32),
    /// `inner` is the byte offset, in the text that was parsed, of the statement to explain.
    ExplainAccess {
        user: Option<UserName>,
        inner: usize,
    },
}

impl AuthorityStatement {
    /// What `actor` needs to run this.
    pub fn needs(&self, actor: &UserName) -> Needs {
        let privilege = match self {
            Self::Change(change) => return change.needs(actor),
            Self::ShowGateways => return Need::root_only("SHOW GATEWAYS").into(),
            // Both reach only the actor's own sessions, unless the actor is root.
            Self::ShowSessions | Self::KillSession(_) => return Needs::default(),
            Self::ExplainAccess { user, .. } if user.as_ref().is_none_or(|user| user == actor) => {
                return Needs::default();
            }
            Self::ListUsers { .. }
            | Self::ListPrivileges {
                grantee: Grantee::User(_),
                ..
            }
            | Self::ListAccess(_)
            | Self::ExplainAccess { .. } => Privilege::ListUser,
            Self::ListRoles { .. }
            | Self::ListPrivileges {
                grantee: Grantee::Role(_),
                ..
            } => Privilege::ListRole,
        };
        Need::global(privilege).into()
    }
}
