//! Who may do what: privileges, users and roles, changes to them, and the check. No I/O.

mod attributes;
mod change;
mod check;
mod delegation;
mod end;
mod finding;
mod grant;
mod grants;
mod name;
mod need;
mod newer_names;
mod ownership;
mod password;
mod policy;
mod privilege;
mod secret;
#[cfg(test)]
mod tests;

pub use self::attributes::{Attribute, Attributes, BackendRole};
pub use self::change::Change;
pub use self::check::{Denial, HasNeeds, Permit, Principal, Request};
pub use self::delegation::{Delegation, check_growth};
pub use self::end::End;
pub use self::finding::Finding;
pub use self::grant::{GrantForm, GrantScope, Grantee, Privileges};
pub use self::grants::{Grants, Terms};
pub use self::name::{RoleName, UserName};
pub use self::need::{CheckedPaths, Need, Needs, Product};
pub use self::newer_names::NewerName;
pub use self::ownership::{OWNER_PRIVILEGES, Ownership};
pub use self::password::{Credential, LoginMethod, Password, ScramVerifier};
pub use self::policy::{Delta, Expired, Lockout, Policy, Role, User};
pub use self::privilege::{Privilege, PrivilegeSet};
pub use self::secret::MasterKey;
