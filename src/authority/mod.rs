//! Who may do what: privileges, users and roles, changes to them, and the check. No I/O.

mod change;
mod check;
mod name;
mod need;
mod password;
mod policy;
mod privilege;
mod secret;
#[cfg(test)]
mod tests;

pub use self::change::{Change, Grantee, Privileges};
pub use self::check::{Denial, Finding, HasNeeds, Permit, Principal, Request};
pub use self::name::{RoleName, UserName};
pub use self::need::{CheckedPaths, Need, Needs, Product};
pub use self::password::{Credential, LoginMethod, Password, ScramVerifier};
pub use self::policy::{Delta, Grants, Policy, Role, User};
pub use self::privilege::{Privilege, PrivilegeSet};
pub use self::secret::MasterKey;
