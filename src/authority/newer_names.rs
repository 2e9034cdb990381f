//! The names of privileges in IoTDB 1.3 and later. Each stands for a set of pathgate's own.

use super::Privilege::{self, *};
use super::PrivilegeSet;

#[derive(Debug, PartialEq, Eq)]
pub struct NewerName {
    pub name: &'static str,
    members: &'static [Privilege],
    /// Whether IoTDB grants it on `root.**` only.
    pub is_global: bool,
}

const fn scoped(name: &'static str, members: &'static [Privilege]) -> NewerName {
    NewerName {
        name,
        members,
        is_global: false,
    }
}

const fn global(name: &'static str, members: &'static [Privilege]) -> NewerName {
    NewerName {
        is_global: true,
        ..scoped(name, members)
    }
}

#[rustfmt::skip]
pub static NEWER_NAMES: [NewerName; 11] = [
    scoped("READ", &[ReadTimeseries]),
    scoped("READ_DATA", &[ReadTimeseries]),
    scoped("WRITE_DATA", &[ReadTimeseries, InsertTimeseries]),
    scoped("WRITE_SCHEMA", &[CreateTimeseries, AlterTimeseries, ApplyTemplate]),
    scoped("WRITE", &[ReadTimeseries, InsertTimeseries, CreateTimeseries, AlterTimeseries, ApplyTemplate, DeleteTimeseries]),
    global("MANAGE_DATABASE", &[CreateDatabase, DeleteDatabase]),
    global("MANAGE_USER", &[CreateUser, DeleteUser, ListUser, ModifyPassword]),
    global("MANAGE_ROLE", &[CreateRole, DeleteRole, GrantUserRole, RevokeUserRole, ListRole]),
    global("USE_UDF", &[CreateFunction, DropFunction]),
    global("USE_TRIGGER", &[CreateTrigger, DropTrigger]),
    global("USE_CQ", &[CreateContinuousQuery, DropContinuousQuery, ShowContinuousQueries]),
];

/// The names that have no equal, and why.
#[rustfmt::skip]
const WITHOUT_EQUAL: [(&str, &str); 8] = [
    ("READ_SCHEMA", "listings need READ_TIMESERIES, which also shows the data"),
    ("EXTEND_TEMPLATE", "UPDATE_TEMPLATE also creates and drops templates"),
    ("USE_PIPE", "pipes are root only"),
    ("USE_MODEL", "models are root only"),
    ("MAINTAIN", "maintenance is root only"),
    ("AUDIT", "the audit log is a file of the gateway"),
    ("SYSTEM", "it includes pipes and maintenance, which are root only"),
    ("SECURITY", "it is split into MANAGE_USER, MANAGE_ROLE and the four privileges that grant and revoke"),
];

impl NewerName {
    /// Ignores case.
    pub fn find(name: &str) -> Option<&'static Self> {
        (NEWER_NAMES.iter()).find(|own| own.name.eq_ignore_ascii_case(name))
    }

    /// Why no privileges stand for `name`, if it is one of IoTDB's.
    pub fn why_missing(name: &str) -> Option<&'static str> {
        let found = (WITHOUT_EQUAL.iter()).find(|(own, _)| own.eq_ignore_ascii_case(name));
        found.map(|(_, reason)| *reason)
    }

    pub fn set(&self) -> PrivilegeSet {
        self.members.iter().copied().collect()
    }
}
