//! The difference between the current policy and the one in a file.

use std::collections::{BTreeMap, BTreeSet};

use super::{PolicyFile, WantedUser};
use crate::authority::{
    Credential, Grants, LoginMethod, Policy, PrivilegeSet, Role, RoleName, User, UserName,
};
use crate::error::{Error, Result};
use crate::random;
use crate::store::StoreEdit;

#[derive(Clone, Copy)]
pub struct ApplyOptions {
    /// Whether users that the file lacks are dropped.
    pub prune: bool,
    pub login_method: LoginMethod,
}

#[derive(Default)]
pub struct Difference {
    pub edit: StoreEdit,
    /// One line for each thing that is added (`+`), removed (`-`) or replaced (`~`). None shows a
    /// secret.
    pub steps: Vec<String>,
    /// Notes for the operator that are not changes.
    pub notes: Vec<String>,
}

impl Difference {
    /// From `policy`, whose store has the key `secret`, to `file`.
    pub fn between(
        policy: &Policy,
        secret: &[u8],
        file: &PolicyFile,
        options: ApplyOptions,
    ) -> Result<Self> {
        let mut difference = Self::default();
        if let Some(wanted) = file.secret.as_ref().filter(|wanted| *wanted != secret) {
            difference.edit.secret = Some(wanted.clone());
            if !secret.is_empty() {
                difference.steps.push(
                    "~ secret key (marks made under the old one can no longer be detected)".into(),
                );
            }
        }
        difference.roles(policy, file);
        for (name, wanted) in &file.users {
            let old = policy.user(name.as_str()).ok();
            let new = merged(name, wanted, old.map(|old| &**old), options.login_method)?;
            if !new.credential.serves(options.login_method) {
                difference.notes.push(format!(
                    "user {name} cannot log in until given a password: ALTER USER {} SET PASSWORD '…'",
                    name.quoted()
                ));
            }
            difference.user(old.map(|old| &**old), new);
        }
        let ids: BTreeMap<_, _> = file
            .users
            .iter()
            .filter_map(|(name, user)| Some((user.id?, name)))
            .collect();
        for old in policy
            .users()
            .filter(|user| !file.users.contains_key(&user.name))
        {
            let name = &old.name;
            if options.prune && !name.is_root() {
                difference.steps.push(format!("- user {name}"));
                difference.edit.delta.users.insert(name.clone(), None);
                continue;
            }
            if let Some(other) = ids.get(&old.id) {
                return Err(Error::invalid(format!(
                    "user {other} in the file has the id of user {name}"
                ))
                .with_hint("Leave the id out for a new user."));
            }
            if !name.is_root() {
                difference.notes.push(format!(
                    "user {name} is not in the file and stays; --prune drops it"
                ));
            }
            let roles = old
                .roles
                .iter()
                .filter(|role| file.roles.contains_key(*role))
                .cloned()
                .collect();
            difference.user(
                Some(old),
                User {
                    roles,
                    ..User::clone(old)
                },
            );
        }
        Ok(difference)
    }

    fn roles(&mut self, policy: &Policy, file: &PolicyFile) {
        for (name, grants) in &file.roles {
            let old = policy.role(name.as_str()).ok().map(|role| &role.grants);
            if old != Some(grants) {
                self.steps
                    .extend(old.is_none().then(|| format!("+ role {name}")));
                self.grants(
                    &format!("role {name}"),
                    old.unwrap_or(&Grants::default()),
                    grants,
                );
                self.edit.delta.put_role(Role {
                    name: name.clone(),
                    grants: grants.clone(),
                });
            }
        }
        for role in policy
            .roles()
            .filter(|role| !file.roles.contains_key(&role.name))
        {
            self.steps.push(format!("- role {}", role.name));
            self.edit.delta.roles.insert(role.name.clone(), None);
        }
    }

    fn user(&mut self, old: Option<&User>, new: User) {
        if old == Some(&new) {
            return;
        }
        let who = format!("user {}", new.name);
        let blank = User::new(new.id, new.name.clone(), new.credential.clone());
        self.steps.extend(old.is_none().then(|| format!("+ {who}")));
        let old = old.unwrap_or(&blank);
        if old.id != new.id {
            self.steps
                .push(format!("~ {who}: id (open connections end)"));
        }
        if old.credential != new.credential {
            self.steps.push(format!("~ {who}: password"));
        }
        let mut roles = |sign, from: &BTreeSet<RoleName>, others| {
            self.steps.extend(
                from.difference(others)
                    .map(|role| format!("{sign} {who}: role {role}")),
            );
        };
        roles('-', &old.roles, &new.roles);
        roles('+', &new.roles, &old.roles);
        if old.watermark != new.watermark {
            self.steps.push(format!(
                "{} {who}: watermark",
                if new.watermark { '+' } else { '-' }
            ));
        }
        self.grants(&who, &old.grants, &new.grants);
        self.edit.delta.put_user(new);
    }

    fn grants(&mut self, who: &str, old: &Grants, new: &Grants) {
        for (sign, from, others) in [('-', old, new), ('+', new, old)] {
            for (pattern, privileges) in from.sorted() {
                let only = others
                    .on(pattern)
                    .iter()
                    .fold(privileges, PrivilegeSet::without);
                if !only.is_empty() {
                    // A node may hold a line break, which must not pass for another step.
                    let pattern = pattern.to_string().replace(char::is_control, "\u{FFFD}");
                    self.steps
                        .push(format!("{sign} {who}: {only} on {pattern}"));
                }
            }
        }
    }
}

/// The user that the file asks for, with what it leaves open taken from the `old` one.
fn merged(
    name: &UserName,
    wanted: &WantedUser,
    old: Option<&User>,
    method: LoginMethod,
) -> Result<User> {
    let id = match wanted.id.or(old.map(|old| old.id)) {
        Some(id) => id,
        None => u64::from_le_bytes(random::bytes()?),
    };
    let kept = old.map(|old| &old.credential);
    let credential = match &wanted.credential {
        // An MD5 hash is enough to log in with, so under SCRAM logins a new one is not stored.
        Some(given) if method == LoginMethod::Scram && Some(given) != kept => Credential {
            md5: None,
            ..given.clone()
        },
        given => given.as_ref().or(kept).cloned().unwrap_or_default(),
    };
    let grants = wanted.grants.clone();
    let roles = wanted.roles.clone();
    Ok(User {
        id,
        name: name.clone(),
        credential,
        grants,
        roles,
        watermark: wanted.watermark,
    })
}
