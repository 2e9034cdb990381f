//! The users and roles, and a change to them as data.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Attributes, Credential, End, Grantee, Grants, Principal, RoleName, UserName};
use crate::error::{Error, Result, SqlState};

/// Every user and role at one moment. It has no clock: what has ended stays in force until
/// [`Policy::expire`] is told the time.
#[derive(Clone, Debug)]
pub struct Policy {
    version: u64,
    users: BTreeMap<UserName, Arc<User>>,
    roles: BTreeMap<RoleName, Arc<Role>>,
    /// The latest time by which something has expired.
    expired_by: End,
    /// For each user and role that has an end ahead, the first one.
    ends: BTreeMap<Grantee, End>,
    /// The first of `ends`.
    next_end: End,
}

#[derive(Clone, Debug, PartialEq)]
pub struct User {
    /// Random. It tells this user from an earlier or later one of the same name.
    pub id: u64,
    pub name: UserName,
    pub credential: Credential,
    pub grants: Grants,
    /// Each role, with the end of the membership.
    pub roles: BTreeMap<RoleName, End>,
    pub attributes: Attributes,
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

/// Something that has come to its end.
#[derive(Clone)]
pub struct Expired {
    pub holder: Grantee,
    /// A grant, a membership or the account, in words.
    pub what: String,
}

/// Why the open connections of a user have to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lockout {
    Dropped,
    /// `NOLOGIN`, or the end of the account.
    Barred,
    /// They run under a backend role that is no longer the user's.
    BackendRoleChanged,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            version: 0,
            users: BTreeMap::new(),
            roles: BTreeMap::new(),
            expired_by: End::EARLIEST,
            ends: BTreeMap::new(),
            next_end: End::NEVER,
        }
    }
}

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
            .keys()
            .filter_map(|role| self.roles.get(role).cloned())
            .collect();
        Ok(Principal::new(user, roles, self.version))
    }

    /// Whether `user` may be logged in.
    pub fn admits(&self, user: &User) -> bool {
        user.attributes.login && user.attributes.end > self.expired_by
    }

    /// Why a connection that logged in as `earlier` cannot go on, if it cannot.
    pub fn lockout(&self, earlier: &User) -> Option<Lockout> {
        match (self.users.get(&earlier.name)).filter(|user| user.id == earlier.id) {
            None => Some(Lockout::Dropped),
            Some(user) if !self.admits(user) => Some(Lockout::Barred),
            Some(user) if user.attributes.backend_role != earlier.attributes.backend_role => {
                Some(Lockout::BackendRoleChanged)
            }
            Some(_) => None,
        }
    }

    /// When [`Policy::expire`] next has something to do.
    pub fn next_end(&self) -> End {
        self.next_end
    }

    /// Removes the grants and memberships, and bars the accounts, that have ended by `now`.
    pub fn expire(&mut self, now: End) -> Vec<Expired> {
        let mut expired = Vec::new();
        if now < self.next_end {
            return expired;
        }
        let mut delta = Delta::default();
        for (holder, _) in self.ends.iter().filter(|(_, end)| **end <= now) {
            let mut ended = Vec::new();
            match holder {
                Grantee::User(name) if let Some(user) = self.users.get(name) => {
                    let mut user = User::clone(user);
                    ended = user.expire(now);
                    let end = user.attributes.end;
                    ended.extend((self.expired_by < end && end <= now).then(|| "account".into()));
                    delta.put_user(user);
                }
                Grantee::Role(name) if let Some(role) = self.roles.get(name) => {
                    let mut role = Role::clone(role);
                    ended = role.grants.expire(now);
                    delta.put_role(role);
                }
                _ => {}
            }
            expired.extend(ended.into_iter().map(|what| Expired {
                holder: holder.clone(),
                what,
            }));
        }
        self.expired_by = self.expired_by.max(now);
        self.apply(&delta);
        expired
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
        self.note_ends(delta);
        self.version += 1;
    }

    fn note_ends(&mut self, delta: &Delta) {
        let users = delta.users.iter().map(|(name, user)| {
            let end = user.as_ref().map(|user| user.first_end(self.expired_by));
            (Grantee::User(name.clone()), end)
        });
        let roles = delta.roles.iter().map(|(name, role)| {
            let end = role.as_ref().map(|role| role.grants.first_end());
            (Grantee::Role(name.clone()), end)
        });
        let mut has_changed = false;
        for (holder, end) in users.chain(roles) {
            let end = end.filter(|end| !end.is_never());
            let old = match end {
                Some(end) => self.ends.insert(holder, end),
                None => self.ends.remove(&holder),
            };
            has_changed |= old != end;
        }
        if has_changed {
            self.next_end = self.ends.values().min().copied().unwrap_or_default();
        }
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
            roles: BTreeMap::new(),
            attributes: Attributes::default(),
            watermark: false,
        }
    }

    /// Removes the grants and memberships that have ended by `now`, and describes each.
    pub fn expire(&mut self, now: End) -> Vec<String> {
        let mut ended = self.grants.expire(now);
        let memberships = self.roles.extract_if(.., |_, end| *end <= now);
        ended.extend(memberships.map(|(role, _)| format!("role {role}")));
        ended
    }

    /// The first end of a grant or a membership, or of the account if that is after `expired_by`.
    fn first_end(&self, expired_by: End) -> End {
        let account = Some(self.attributes.end).filter(|end| *end > expired_by);
        let ends = self.roles.values().copied().chain(account);
        ends.fold(self.grants.first_end(), End::min)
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
