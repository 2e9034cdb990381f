//! The authority statements (`CREATE USER`, `GRANT`, `LIST` and so on), which every backend shares.

mod grant;
#[cfg(test)]
mod model;
mod parse;
mod postgres_grant;
#[cfg(test)]
mod tests;
mod user;
mod values;

use jiff::Timestamp;
use jiff::tz::TimeZone;

pub use self::parse::{is_authority, parameter_count, parse, parse_with};
pub(super) use self::values::after_value;
use crate::authority::{
    Change, Delegation, End, Grantee, Need, Needs, Privilege, RoleName, UserName,
};
use crate::error::{Error, Result};
use crate::path::Pattern;
use crate::value::{Clock, Precision, TimeBase, TimeLiteral};

/// A statement that the gateway answers itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AuthorityStatement {
    /// With the time after `VALID UNTIL`. Until [`AuthorityStatement::in_zone`] has read that, the
    /// change has an end in the past.
    Change(Change, Option<TimeLiteral>),
    ListUsers {
        of_role: Option<RoleName>,
    },
    ListRoles {
        of_user: Option<UserName>,
    },
    /// `LIST PRIVILEGES USER|ROLE`, with a row for each pattern. `on` is empty without `ON`.
    ListPrivileges {
        grantee: Grantee,
        on: Vec<Pattern>,
    },
    /// `LIST PRIVILEGES [OF …]`, with a row for each grant.
    ListGrants(Option<Grantee>),
    ListAccess(Pattern),
    ShowGateways,
    ShowSessions,
    ShowCurrent(Current),
    /// `SET SQL_DIALECT = TREE`, which changes nothing.
    SetTreeDialect,
    KillSession(u32),
    /// `inner` is the byte offset, in the text that was parsed, of the statement to explain.
    ExplainAccess {
        user: Option<UserName>,
        inner: usize,
    },
}

/// What follows `SHOW CURRENT_`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Current {
    User,
    Timestamp,
    SqlDialect,
}

impl AuthorityStatement {
    /// Reads the time after `VALID UNTIL` in the connection's zone, if that is known.
    pub fn in_zone(self, zone: Option<&TimeZone>) -> Result<Self> {
        let Self::Change(mut change, Some(time)) = self else {
            return Ok(self);
        };
        if zone.is_none() && matches!(time.base, TimeBase::Local(_)) {
            return Err(Error::invalid(
                "the time zone of this connection is not known to the gateway",
            )
            .with_hint("Give the time an offset, as in '2030-01-01 00:00+00'."));
        }
        let clock = Clock {
            zone: zone.cloned().unwrap_or(TimeZone::UTC),
            now: Timestamp::UNIX_EPOCH,
            precision: Precision::Milli,
        };
        if let Some(end) = change.end_mut() {
            *end = End::at(clock.ticks(&time)?);
        }
        Ok(Self::Change(change, None))
    }

    /// What `actor` needs to run this.
    pub fn needs(&self, actor: &UserName) -> Needs {
        let privilege = match self {
            Self::Change(change, _) => return change.needs(actor),
            Self::ShowGateways => return Need::root_only("SHOW GATEWAYS").into(),
            // Both reach only the actor's own sessions, unless the actor is root.
            Self::ShowSessions | Self::KillSession(_) => return Needs::default(),
            Self::ShowCurrent(_)
            | Self::SetTreeDialect
            | Self::ListGrants(None)
            | Self::ExplainAccess { user: None, .. } => return Needs::default(),
            Self::ListGrants(Some(Grantee::User(user)))
            | Self::ExplainAccess {
                user: Some(user), ..
            } if user == actor => return Needs::default(),
            Self::ListGrants(Some(Grantee::Role(role))) => {
                return Need::Member(role.clone()).into();
            }
            Self::ListAccess(pattern) => return Delegation::to_list(pattern).into(),
            Self::ListUsers { .. }
            | Self::ListPrivileges {
                grantee: Grantee::User(_),
                ..
            }
            | Self::ListGrants(_)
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
