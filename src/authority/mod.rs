//! Who may do what: privileges, users and roles, changes to them, and the check. No I/O.

mod change;
mod check;
mod name;
mod need;
mod password;
mod policy;
mod privilege;
#[cfg(test)]
mod tests;

pub use change::{Change, Grantee, Privileges};
pub use check::{Denial, Finding, HasNeeds, Permit, Principal, Request};
pub use name::{RoleName, UserName};
pub use need::{CheckedPaths, Need, Needs};
pub use password::{Credential, LoginMethod, Password, ScramVerifier};
pub use policy::{Delta, Grants, Policy, Role, User};
pub use privilege::{Privilege, PrivilegeSet};
