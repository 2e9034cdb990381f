//! `GRANT` and `REVOKE` of privileges: what they need, and what they do to a user's or role's
//! grants.

use std::cell::OnceCell;
use std::fmt;
use std::sync::Arc;

use super::finding::Grantor;
use super::{
    Delegation, End, Grants, Need, NewerName, Policy, Privilege, PrivilegeSet, RoleName, Terms,
    UserName,
};
use crate::budget::checkpoint;
use crate::error::{Error, Result, SqlState};
use crate::path::{Pattern, PatternMap};

/// How many remaining grants a warning names.
const MOST_NAMED_SOURCES: usize = 5;

/// What a `GRANT` or `REVOKE` names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GrantScope {
    pub form: GrantForm,
    pub grantee: Grantee,
    pub privileges: Privileges,
    /// None means `root.**`.
    pub patterns: Vec<Pattern>,
}

/// Whose grammar a statement is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GrantForm {
    /// IoTDB 1.2's: repeating it is an error, and a revoke removes exactly one grant.
    Classic,
    /// That of IoTDB 1.3 and later: it may be repeated, and a revoke removes every grant within its
    /// pattern.
    Newer,
}

/// The user or role that a `GRANT` or `REVOKE` applies to.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Grantee {
    User(UserName),
    Role(RoleName),
}

/// The privileges that a `GRANT` or `REVOKE` names.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Privileges {
    pub set: PrivilegeSet,
    /// Whether `ALL` was among the names.
    is_all: bool,
    /// The newer names among them.
    newer: Vec<&'static NewerName>,
}

impl Privileges {
    /// Adds a privilege, `ALL` or a newer name.
    pub fn add(&mut self, name: &str) -> Result<()> {
        let named = if name.eq_ignore_ascii_case("ALL") {
            self.is_all = true;
            PrivilegeSet::all()
        } else if let Some(newer) = NewerName::find(name) {
            self.newer.retain(|known| *known != newer);
            self.newer.push(newer);
            newer.set()
        } else if let Some(reason) = NewerName::why_missing(name) {
            let name = name.to_ascii_uppercase();
            return Err(Error::invalid(format!(
                "{name} has no equal in pathgate: {reason}"
            )));
        } else {
            name.parse::<Privilege>()?.into()
        };
        self.set = self.set.union(named);
        Ok(())
    }

    /// Fails unless all of them can be granted on `pattern`, with the grant option if it is wanted.
    pub fn check(&self, pattern: &Pattern, grant_option: bool) -> Result<()> {
        let newer = self.newer.iter().find(|newer| newer.is_global);
        let global = self.set.iter().find(|privilege| privilege.is_global());
        let name = (self.is_all.then_some("ALL"))
            .or(newer.map(|newer| newer.name))
            .or(global.map(Privilege::name));
        if let Some(name) = name.filter(|_| !pattern.is_all()) {
            return Err(Error::invalid(format!(
                "{name} can be granted or revoked on root.** only, not on {pattern}"
            ))
            .with_hint(format!(
                "Name {name} in a statement of its own, with ON root.**."
            )));
        }
        match global {
            Some(global) if grant_option => Err(Error::invalid(format!(
                "the grant option is for privileges on patterns, and {global} is global"
            ))
            .with_hint("Grant the global privileges in a statement of their own, without it.")),
            _ => Ok(()),
        }
    }

    /// A notice for each newer name, which says what it stands for.
    pub(super) fn notices(&self) -> impl Iterator<Item = Error> {
        (self.newer.iter()).map(|newer| {
            let members = newer.set().sql();
            Error::notice(format!("{} stands for {members}", newer.name))
        })
    }
}

impl GrantScope {
    /// `global`, or else the grant option with an end no earlier than `until`.
    pub(super) fn need(&self, global: Privilege, until: End) -> Need {
        if self.privileges.set.iter().any(Privilege::is_global) {
            return Need::global(global);
        }
        Need::Delegation(Arc::new(Delegation {
            global,
            privileges: self.privileges.set,
            patterns: self.patterns_or_all(),
            until,
        }))
    }

    pub(super) fn check(&self, grant_option: bool) -> Result<()> {
        let check = |pattern| self.privileges.check(pattern, grant_option);
        self.patterns_or_all().iter().try_for_each(check)
    }

    pub(super) fn grant(&self, grants: &mut Grants, terms: Terms) -> Result<()> {
        let before = grants.clone();
        for pattern in &self.patterns_or_all() {
            checkpoint()?;
            let held = before.on(pattern).intersection(self.privileges.set);
            let missing = self.privileges.set.difference(held);
            if self.form == GrantForm::Classic {
                // ALL adds the missing privileges. It is a duplicate only if none is missing.
                let repeated = match self.privileges.is_all {
                    true => missing.is_empty().then_some("ALL"),
                    false => held.iter().next().map(Privilege::name),
                };
                if let Some(repeated) = repeated {
                    return Err(self.duplicate(repeated, pattern, terms));
                }
            } else {
                for privilege in held.iter() {
                    let old = before.terms(pattern, privilege).unwrap_or_default();
                    let grant_option = terms.grant_option || old.grant_option;
                    let renewed = Terms {
                        grant_option,
                        ..terms
                    };
                    grants.insert(pattern, privilege.into(), renewed);
                }
            }
            grants.insert(pattern, missing, terms);
        }
        Ok(())
    }

    fn duplicate(&self, privilege: &str, pattern: &Pattern, terms: Terms) -> Error {
        let grantee = &self.grantee;
        let message = format!("{grantee} already has {privilege} on {pattern}");
        let mut error = Error::new(SqlState::AlreadyExists, message);
        error.hint = (terms != Terms::default()).then(|| {
            let grantee = grantee.sql();
            format!("This form renews it: GRANT {privilege} ON {pattern} TO {grantee}{terms}")
        });
        error
    }

    pub(super) fn revoke(&self, grants: &mut Grants, policy: &Policy) -> Result<()> {
        let before = grants.clone();
        let privileges = self.privileges.set;
        if self.privileges.is_all {
            *grants = Grants::default();
        } else if self.form == GrantForm::Newer {
            let mut named = PatternMap::default();
            (self.patterns.iter()).for_each(|pattern| named.set(pattern, Some(())));
            for (pattern, held) in before.iter() {
                // A search that was cut short must not count as a verdict.
                let stop = OnceCell::new();
                let goes_on = |(): &()| {
                    _ = checkpoint().map_err(|error| stop.set(error));
                    stop.get().is_none()
                };
                let is_within = !held.intersection(privileges).is_empty()
                    && named.covering(pattern, goes_on)?.is_some();
                stop.into_inner().map_or_else(checkpoint, Err)?;
                if is_within {
                    grants.remove(pattern, privileges);
                }
            }
        } else {
            for pattern in &self.patterns_or_all() {
                checkpoint()?;
                if let Some(absent) = privileges.difference(before.on(pattern)).iter().next() {
                    return Err(self.absent(absent, pattern, policy));
                }
                grants.remove(pattern, privileges);
            }
        }
        Ok(())
    }

    fn absent(&self, privilege: Privilege, pattern: &Pattern, policy: &Policy) -> Error {
        let grantee = &self.grantee;
        let covering = |(role, grants): (Option<RoleName>, Grants)| {
            let wider = grants.covering(privilege, pattern).ok()??;
            Some(source(Grantor::of(role.as_ref(), wider)))
        };
        let sources: Vec<_> = (grantee.sources(policy).into_iter().filter_map(covering)).collect();
        let hint = if sources.is_empty() {
            format!("LIST PRIVILEGES {} shows the grants.", grantee.sql())
        } else {
            format!(
                "A revoke removes exactly one grant. Access still comes from {}.",
                sources.join(" and ")
            )
        };
        let message = format!("{grantee} has no grant of {privilege} on {pattern}");
        Error::new(SqlState::NotFound, message).with_hint(hint)
    }

    /// After a revoke, a warning if `policy` still gives some of the access that it named.
    pub(super) fn remaining_access(&self, policy: &Policy) -> Result<Option<Error>> {
        let mut left = PrivilegeSet::default();
        let mut sources = Vec::new();
        for (role, grants) in self.grantee.sources(policy) {
            for (pattern, held) in grants.sorted() {
                let held = held.intersection(self.privileges.set);
                for named in self.patterns.iter().filter(|_| !held.is_empty()) {
                    checkpoint()?;
                    if pattern.overlaps(named) {
                        left = left.union(held);
                        sources.push(source(Grantor::of(role.as_ref(), pattern)));
                        break;
                    }
                }
            }
        }
        if sources.len() > MOST_NAMED_SOURCES {
            sources.splice(MOST_NAMED_SOURCES.., ["others".into()]);
        }
        let message = format!(
            "{} still has {} there, from {}",
            self.grantee,
            left.sql(),
            sources.join(" and ")
        );
        Ok((!sources.is_empty()).then(|| Error::new(SqlState::Warning, message)))
    }

    fn patterns_or_all(&self) -> Vec<Pattern> {
        match self.patterns.as_slice() {
            [] => vec![Pattern::all()],
            patterns => patterns.into(),
        }
    }

    /// Writes what follows `GRANT` or `REVOKE`, which has this `preposition`.
    pub(super) fn write(&self, f: &mut fmt::Formatter<'_>, preposition: &str) -> fmt::Result {
        let grantee = self.grantee.sql();
        if self.form == GrantForm::Classic {
            write!(f, "{grantee} PRIVILEGES ")?;
        }
        match self.privileges.is_all {
            true => f.write_str("ALL")?,
            false => f.write_str(&self.privileges.set.sql())?,
        }
        let separators = std::iter::once(" ON").chain(std::iter::repeat(","));
        (separators.zip(&self.patterns))
            .try_for_each(|(separator, pattern)| write!(f, "{separator} {pattern}"))?;
        match self.form {
            GrantForm::Classic => Ok(()),
            GrantForm::Newer => write!(f, " {preposition} {grantee}"),
        }
    }
}

impl Grantee {
    /// `USER name` or `ROLE name`, as in a statement.
    fn sql(&self) -> String {
        match self {
            Self::User(name) => format!("USER {}", name.quoted()),
            Self::Role(name) => format!("ROLE {}", name.quoted()),
        }
    }

    /// Its own grants, and then those of each of its roles.
    fn sources(&self, policy: &Policy) -> Vec<(Option<RoleName>, Grants)> {
        match self {
            Self::User(name) => (policy.principal(name.as_str()).iter())
                .flat_map(|user| user.sources())
                .map(|(role, grants, _)| (role.cloned(), grants.clone()))
                .collect(),
            Self::Role(name) => (policy.role(name.as_str()).iter())
                .map(|role| (None, role.grants.clone()))
                .collect(),
        }
    }
}

fn source(grantor: Grantor) -> String {
    match grantor {
        Grantor::Role(role, pattern) => format!("the role {role} ({pattern})"),
        Grantor::User(pattern) => format!("the grant on {pattern}"),
        Grantor::Root => "being root".into(),
    }
}

impl fmt::Display for Grantee {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::User(name) => write!(f, "user {name}"),
            Self::Role(name) => write!(f, "role {name}"),
        }
    }
}
