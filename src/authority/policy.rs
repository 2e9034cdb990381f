//! The users and roles, and a change to them as data.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{Credential, Principal, Privilege, PrivilegeSet, RoleName, UserName};
use crate::error::{Error, Result, SqlState};
use crate::path::{PathError, Pattern, PatternMap};

/// Every user and role at one moment.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    version: u64,
    users: BTreeMap<UserName, Arc<User>>,
    roles: BTreeMap<RoleName, Arc<Role>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct User {
    /// Random. It tells this user from an earlier or later one of the same name.
    pub id: u64,
    pub name: UserName,
    pub credential: Credential,
    pub grants: Grants,
    pub roles: BTreeSet<RoleName>,
    /// Whether the numbers that this user reads are watermarked.
    pub watermark: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Role {
    pub name: RoleName,
    pub grants: Grants,
}

/// The users and roles that a change writes (`Some`) or removes (`None`). It is stored and applied
/// whole.
#[derive(Clone, Debug, Default)]
pub struct Delta {
    pub users: BTreeMap<UserName, Option<Arc<User>>>,
    pub roles: BTreeMap<RoleName, Option<Arc<Role>>>,
}

/// The privileges of one user or role, by pattern.
#[derive(Clone, Debug, Default)]
pub struct Grants(PatternMap<PrivilegeSet>);

impl Policy {
    /// Counts the deltas applied in this process. A verdict holds only for the version that gave
    /// it.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// 42704 if there is no such user.
    pub fn user(&self, name: &str) -> Result<&Arc<User>> {
        self.users
            .get(name)
            .ok_or_else(|| Error::new(SqlState::NotFound, format!("user {name} does not exist")))
    }

    /// 42704 if there is no such role.
    pub fn role(&self, name: &str) -> Result<&Arc<Role>> {
        self.roles
            .get(name)
            .ok_or_else(|| Error::new(SqlState::NotFound, format!("role {name} does not exist")))
    }

    /// The users, in the order of their names' code points.
    pub fn users(&self) -> impl Iterator<Item = &Arc<User>> {
        self.users.values()
    }

    /// The roles, in the order of their names' code points.
    pub fn roles(&self) -> impl Iterator<Item = &Arc<Role>> {
        self.roles.values()
    }

    /// A user together with their roles, as they are now.
    pub fn principal(&self, name: &str) -> Result<Principal> {
        let user = self.user(name)?.clone();
        let roles = user
            .roles
            .iter()
            .filter_map(|role| self.roles.get(role).cloned())
            .collect();
        Ok(Principal::new(user, roles, self.version))
    }

    pub fn apply(&mut self, delta: &Delta) {
        fn merge<K: Ord + Clone, V: Clone>(
            map: &mut BTreeMap<K, V>,
            changes: &BTreeMap<K, Option<V>>,
        ) {
            for (name, value) in changes {
                match value {
                    Some(value) => map.insert(name.clone(), value.clone()),
                    None => map.remove(name),
                };
            }
        }
        merge(&mut self.users, &delta.users);
        merge(&mut self.roles, &delta.roles);
        self.version += 1;
    }
}

impl User {
    /// A user who may log in and do nothing else.
    pub fn new(id: u64, name: UserName, credential: Credential) -> Self {
        Self {
            id,
            name,
            credential,
            grants: Grants::default(),
            roles: BTreeSet::new(),
            watermark: false,
        }
    }
}

impl Delta {
    pub fn put_user(&mut self, user: User) {
        self.users.insert(user.name.clone(), Some(Arc::new(user)));
    }

    pub fn put_role(&mut self, role: Role) {
        self.roles.insert(role.name.clone(), Some(Arc::new(role)));
    }

    /// Adds what undoes `other`, a change to `policy`.
    pub fn add_undoing(&mut self, other: &Self, policy: &Policy) {
        let users = other.users.keys();
        (self.users).extend(users.map(|name| (name.clone(), policy.users.get(name).cloned())));
        let roles = other.roles.keys();
        (self.roles).extend(roles.map(|name| (name.clone(), policy.roles.get(name).cloned())));
    }

    pub fn is_empty(&self) -> bool {
        self.users.is_empty() && self.roles.is_empty()
    }
}

impl Grants {
    /// The privileges granted on exactly `pattern`.
    pub fn on(&self, pattern: &Pattern) -> PrivilegeSet {
        self.0
            .get(pattern)
            .map(|(_, privileges)| *privileges)
            .unwrap_or_default()
    }

    /// Replaces the privileges on exactly `pattern`.
    pub fn set(&mut self, pattern: &Pattern, privileges: PrivilegeSet) {
        self.0.set(
            pattern,
            Some(privileges).filter(|privileges| !privileges.is_empty()),
        );
    }

    /// A pattern on which `privilege` is granted and that covers `asked`.
    pub fn covering(
        &self,
        privilege: Privilege,
        asked: &Pattern,
    ) -> Result<Option<&Pattern>, PathError> {
        self.0
            .covering(asked, |privileges| privileges.contains(privilege))
    }

    /// Each pattern with its privileges, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (&Pattern, PrivilegeSet)> {
        self.0
            .iter()
            .map(|(pattern, privileges)| (pattern, *privileges))
    }

    /// Each pattern with its privileges, in the order of the patterns' text.
    pub fn sorted(&self) -> Vec<(&Pattern, PrivilegeSet)> {
        let mut grants: Vec<_> = self.iter().collect();
        grants.sort_by_cached_key(|(pattern, _)| pattern.to_string());
        grants
    }
}

impl PartialEq for Grants {
    fn eq(&self, other: &Self) -> bool {
        self.iter().count() == other.iter().count()
            && self.iter().all(|(pattern, own)| other.on(pattern) == own)
    }
}
