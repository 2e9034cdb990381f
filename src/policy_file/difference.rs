//! The difference between the current policy and the one in a file.

use std::collections::BTreeMap;

use super::{PolicyFile, WantedUser};
use crate::authority::{
    Credential, End, Grants, LoginMethod, Policy, PrivilegeSet, Role, User, UserName,
};
use crate::error::{Error, Result};
use crate::random;
use crate::store::StoreEdit;

#[derive(Clone, Copy)]
pub struct ApplyOptions {
    /// Whether users that the file lacks are dropped.
    pub prune: bool,
    pub login_method: LoginMethod,
    /// What has ended by this time is left out.
    pub now: End,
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
        difference.roles(policy, file, options.now);
        for (name, wanted) in &file.users {
            let old = policy.user(name.as_str()).ok();
            let mut new = merged(name, wanted, old.map(|old| &**old), options.login_method)?;
            difference.note_expired(&format!("user {name}"), new.expire(options.now));
            if wanted.attributes.is_none() && !new.attributes.is_default() {
                difference.notes.push(format!(
                    "user {name} keeps the attributes of their account; a file with format = 2 sets them"
                ));
            }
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
            let mut roles = old.roles.clone();
            roles.retain(|role, _| file.roles.contains_key(role));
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

    fn note_expired(&mut self, who: &str, ended: Vec<String>) {
        let note =
            |what: &String| format!("{who}: {} has expired, and is left out", one_line(what));
        self.notes.extend(ended.iter().map(note));
    }

    fn roles(&mut self, policy: &Policy, file: &PolicyFile, now: End) {
        for (name, grants) in &file.roles {
            let grants = &mut grants.clone();
            self.note_expired(&format!("role {name}"), grants.expire(now));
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
        for (sign, from, others) in [('-', &old.roles, &new.roles), ('+', &new.roles, &old.roles)] {
            let only = (from.iter()).filter(|(role, end)| others.get(*role) != Some(end));
            let step =
                |(role, end): (_, &End)| format!("{sign} {who}: role {role}{}", end.clause());
            self.steps.extend(only.map(step));
        }
        let attributes = new.attributes.changes_from(&old.attributes);
        (self.steps).extend(attributes.iter().map(|own| format!("~ {who}: {own}")));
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
                let mut only = BTreeMap::<_, PrivilegeSet>::new();
                for privilege in privileges.iter() {
                    let terms = from.terms(pattern, privilege);
                    if terms != others.terms(pattern, privilege) {
                        let same = only
                            .entry(terms.unwrap_or_default().to_string())
                            .or_default();
                        *same = same.union(privilege.into());
                    }
                }
                let pattern = one_line(&pattern.to_string());
                let step = |(terms, only)| format!("{sign} {who}: {only} on {pattern}{terms}");
                self.steps.extend(only.into_iter().map(step));
            }
        }
    }
}

/// A node may hold a line break, which must not pass for another line of a report.
pub(super) fn one_line(text: &str) -> String {
    text.replace(char::is_control, "\u{FFFD}")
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
        attributes: (wanted
            .attributes
            .as_ref()
            .or(old.map(|old| &old.attributes)))
        .cloned()
        .unwrap_or_default(),
        watermark: wanted.watermark,
    })
}
