//! Random histories of grants, revokes and passing time, beside a model that knows only a finite
//! set of paths.

use std::collections::{BTreeMap, BTreeSet};

use proptest::collection::vec;
use proptest::prelude::*;

use super::{AuthorityStatement, parse};
use crate::authority::{Credential, Delta, End, Policy, Privilege, Role, RoleName, User, UserName};
use crate::error::Result;
use crate::limits::Limits;

const USERS: usize = 3;
/// The users, and then the roles.
const HOLDERS: [&str; 5] = ["anna", "bert", "carl", "crew", "team"];
const PRIVILEGES: [Privilege; 2] = [Privilege::ReadTimeseries, Privilege::InsertTimeseries];
/// Enough to tell all of [`PATTERNS`] apart.
const PATHS: [&str; 7] = ["a.x", "a.y", "a.z", "a.x.s", "b.x", "b.y.s", "c.x"];
/// Each with the indexes of the paths that it matches.
const PATTERNS: [(&str, &[usize]); 7] = [
    ("**", &[0, 1, 2, 3, 4, 5, 6]),
    ("a.**", &[0, 1, 2, 3]),
    ("a.*", &[0, 1, 2]),
    ("a.x", &[0]),
    ("*.x", &[0, 4, 6]),
    ("b.**", &[4, 5]),
    ("b.x", &[4]),
];
const NEVER: i64 = i64::MAX;

/// The indexes of a holder, a privilege and a pattern.
type Key = (usize, usize, usize);

#[derive(Clone, Debug)]
enum Step {
    /// `actor` is root if it is not the index of a user. Without `terms` it is a revoke.
    Privilege {
        actor: usize,
        is_newer: bool,
        key: Key,
        second_pattern: Option<usize>,
        terms: Option<(bool, i64)>,
    },
    /// Root gives a user a role until some time, or takes it.
    Membership(usize, usize, Option<i64>),
    Wait,
}

/// Times are in seconds.
#[derive(Default)]
struct Model {
    now: i64,
    grants: BTreeMap<Key, (bool, i64)>,
    memberships: BTreeMap<(usize, usize), i64>,
    /// By privilege and path, the latest end of any grant option that root has given.
    delegated: BTreeMap<(usize, usize), i64>,
    /// The same for all that root has given, also by holder.
    given: BTreeMap<Key, i64>,
}

fn covers(wide: usize, narrow: usize) -> bool {
    (PATTERNS[narrow].1.iter()).all(|path| PATTERNS[wide].1.contains(path))
}

impl Model {
    /// What a user holds: the privilege, the pattern, the option and the end.
    fn held(&self, user: usize) -> impl Iterator<Item = (usize, usize, bool, i64)> {
        (self.grants.iter()).filter_map(move |(&(holder, privilege, pattern), &(option, end))| {
            let membership = self.memberships.get(&(user, holder)).copied();
            let until = if holder == user { NEVER } else { membership? };
            Some((privilege, pattern, option, end.min(until)))
        })
    }

    /// Carries out a step, and gives its SQLSTATE.
    fn run(&mut self, step: &Step) -> &'static str {
        let (actor, is_newer, key, second, terms) = match *step {
            Step::Privilege {
                actor,
                is_newer,
                key,
                second_pattern,
                terms,
            } => (actor, is_newer, key, second_pattern, terms),
            Step::Membership(_, _, Some(end)) if end <= self.now => return "22023",
            Step::Membership(user, role, end) => {
                self.memberships.remove(&(user, role));
                self.memberships.extend(end.map(|end| ((user, role), end)));
                return "ok";
            }
            Step::Wait => {
                self.now += 1;
                self.grants.retain(|_, (_, end)| *end > self.now);
                self.memberships.retain(|_, end| *end > self.now);
                return "ok";
            }
        };
        let (holder, privilege, first) = key;
        let patterns: BTreeSet<usize> = second.into_iter().chain([first]).collect();
        let until = terms.map_or(0, |(_, end)| end);
        let has_option = |&asked: &usize| {
            let serves = |(own, pattern, option, end)| {
                own == privilege && option && covers(pattern, asked) && end >= until
            };
            self.held(actor).any(serves)
        };
        let exists = |&pattern: &usize| self.grants.contains_key(&(holder, privilege, pattern));
        match terms {
            _ if actor < USERS && !patterns.iter().all(has_option) => return "42501",
            Some((_, end)) if end <= self.now => return "22023",
            Some(_) if !is_newer && patterns.iter().any(exists) => return "42710",
            None if !is_newer && !patterns.iter().all(exists) => return "42704",
            _ => {}
        }
        for pattern in patterns {
            let Some((option, end)) = terms else {
                let is_named = |own| own == pattern || is_newer && covers(pattern, own);
                (self.grants)
                    .retain(|key, _| (key.0, key.1) != (holder, privilege) || !is_named(key.2));
                continue;
            };
            let grant = self.grants.entry((holder, privilege, pattern)).or_default();
            *grant = (grant.0 || option, end);
            for &path in PATTERNS[pattern].1.iter().filter(|_| actor >= USERS) {
                let given = self.given.entry((holder, privilege, path)).or_default();
                *given = end.max(*given);
                let delegated = self.delegated.entry((privilege, path)).or_default();
                *delegated = (if grant.0 { end } else { 0 }).max(*delegated);
            }
        }
        "ok"
    }

    /// The latest end that anything which root has given can lead to for a user.
    fn ceiling(&self, user: usize, privilege: usize, path: usize) -> i64 {
        let holders = (USERS..HOLDERS.len()).chain([user]);
        let given = holders.filter_map(|holder| self.given.get(&(holder, privilege, path)));
        (given.chain(self.delegated.get(&(privilege, path))).copied()).fold(0, i64::max)
    }
}

fn end(seconds: i64) -> End {
    End::at(seconds.saturating_mul(1000))
}

/// The actor and the statement.
fn sql(step: &Step) -> Option<(&'static str, String)> {
    Some(match *step {
        Step::Privilege {
            actor,
            is_newer,
            key: (holder, privilege, first),
            second_pattern,
            terms,
        } => {
            let patterns = [first].into_iter().chain(second_pattern);
            let patterns: Vec<_> = patterns
                .map(|own| format!("root.{}", PATTERNS[own].0))
                .collect();
            let what = format!("{} ON {}", PRIVILEGES[privilege], patterns.join(", "));
            let kind = if holder < USERS { "USER" } else { "ROLE" };
            let who = format!("{kind} {}", HOLDERS[holder]);
            let (verb, preposition) = terms.map_or(("REVOKE", "FROM"), |_| ("GRANT", "TO"));
            let terms = terms.map_or(String::new(), |(option, until)| {
                let option = if option { " WITH GRANT OPTION" } else { "" };
                format!("{option}{}", end(until).clause())
            });
            let text = match is_newer {
                true => format!("{verb} {what} {preposition} {who}{terms}"),
                false => format!("{verb} {who} PRIVILEGES {what}{terms}"),
            };
            (HOLDERS[..USERS].get(actor).copied().unwrap_or("root"), text)
        }
        Step::Membership(user, role, until) => {
            let (user, role) = (HOLDERS[user], HOLDERS[role]);
            let text = match until {
                Some(until) => format!("GRANT ROLE {role} TO {user}{}", end(until).clause()),
                None => format!("REVOKE ROLE {role} FROM {user}"),
            };
            ("root", text)
        }
        Step::Wait => return None,
    })
}

fn run(policy: &mut Policy, actor: &str, text: &str, now: End) -> Result<()> {
    let statement = parse(text, &Limits::default())?.unwrap().in_zone(None)?;
    let actor = policy.principal(actor)?;
    actor.check(&statement.needs(&actor.user().name))?;
    let AuthorityStatement::Change(change, _) = statement else {
        panic!("{text}")
    };
    policy.apply(&change.plan(policy, now, 0, Ok(Credential::default()))?);
    Ok(())
}

/// When the user's access to a path ends, by the policy's own check.
fn access(policy: &Policy, user: usize, privilege: usize, path: usize) -> Option<End> {
    let path = format!("root.{}", PATHS[path]).parse().unwrap();
    let needs = crate::authority::Need::Grant(PRIVILEGES[privilege], path).into();
    let user = policy.principal(HOLDERS[user]).unwrap();
    (user.check(&needs).ok()).map(|()| user.explain(&needs).unwrap()[0].end)
}

fn step() -> impl Strategy<Value = Step> {
    let end = || prop_oneof![2 => 1..8_i64, 1 => Just(NEVER)];
    let pattern = || 0..PATTERNS.len();
    let privilege = (
        0..=USERS,
        any::<bool>(),
        (0..HOLDERS.len(), 0..PRIVILEGES.len(), pattern()),
        proptest::option::weighted(0.2, pattern()),
        proptest::option::weighted(0.75, (prop::bool::weighted(0.6), end())),
    );
    let membership = (
        0..USERS,
        USERS..HOLDERS.len(),
        proptest::option::weighted(0.8, end()),
    );
    prop_oneof![
        20 => privilege.prop_map(|(actor, is_newer, key, second_pattern, terms)| {
            Step::Privilege { actor, is_newer, key, second_pattern, terms }
        }),
        2 => membership.prop_map(|(user, role, end)| Step::Membership(user, role, end)),
        1 => Just(Step::Wait),
    ]
}

proptest! {
    #![proptest_config(crate::seeded::cases(64))]

    #[test]
    fn holders_of_the_grant_option_give_nobody_more_than_root_gave(steps in vec(step(), 120)) {
        let mut everyone = Delta::default();
        for name in HOLDERS[..USERS].iter().chain(&["root"]) {
            everyone.put_user(User::new(0, UserName::new(name).unwrap(), Credential::default()));
        }
        for name in &HOLDERS[USERS..] {
            everyone.put_role(Role { name: RoleName::new(name).unwrap(), grants: Default::default() });
        }
        let (mut policy, mut model) = (Policy::default(), Model::default());
        policy.apply(&everyone);
        for step in &steps {
            let expected = model.run(step);
            policy.expire(end(model.now));
            if let Some((actor, text)) = sql(step) {
                let outcome = run(&mut policy, actor, &text, end(model.now));
                let code = outcome.map_or_else(|error| error.state.code(), |()| "ok");
                prop_assert_eq!(code, expected, "{}: {}", actor, text);
            }
            for (user, privilege) in (0..USERS).flat_map(|user| [(user, 0), (user, 1)]) {
                for path in 0..PATHS.len() {
                    let ends = model.held(user).filter_map(|(own, pattern, _, end)| {
                        (own == privilege && PATTERNS[pattern].1.contains(&path)).then_some(end)
                    });
                    let found = access(&policy, user, privilege, path);
                    prop_assert_eq!(found, ends.max().map(end), "{:?}", step);
                    let ceiling = end(model.ceiling(user, privilege, path));
                    prop_assert!(found.is_none_or(|found| found <= ceiling), "{:?}", step);
                }
            }
        }
    }
}
