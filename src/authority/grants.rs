//! The grants of one user or role.

use std::fmt;

use super::{End, Privilege, PrivilegeSet};
use crate::path::{PathError, Pattern, PatternMap};

/// The privileges of one user or role, by pattern.
#[derive(Clone, Debug, Default)]
pub struct Grants(PatternMap<Held>);

/// What goes with the grant of one privilege on one pattern.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    /// Whether its holder may pass it on.
    pub grant_option: bool,
    pub end: End,
}

/// What is granted on one pattern.
#[derive(Clone, Debug, Default, PartialEq)]
struct Held {
    privileges: PrivilegeSet,
    /// Those of the privileges whose terms are not the default, in order.
    terms: Vec<(Privilege, Terms)>,
}

impl Held {
    fn terms(&self, privilege: Privilege) -> Option<Terms> {
        let listed = self.terms.iter().find(|(own, _)| *own == privilege);
        (self.privileges.contains(privilege))
            .then(|| listed.map(|(_, terms)| *terms).unwrap_or_default())
    }
}

impl Grants {
    /// The privileges granted on exactly `pattern`.
    pub fn on(&self, pattern: &Pattern) -> PrivilegeSet {
        let held = self.0.get(pattern);
        held.map(|(_, held)| held.privileges).unwrap_or_default()
    }

    /// The terms on which `privilege` is granted on exactly `pattern`, if it is.
    pub fn terms(&self, pattern: &Pattern, privilege: Privilege) -> Option<Terms> {
        self.0.get(pattern)?.1.terms(privilege)
    }

    /// Grants `privileges` on `pattern`, in place of any earlier grant of them there.
    pub fn insert(&mut self, pattern: &Pattern, privileges: PrivilegeSet, terms: Terms) {
        self.edit(pattern, |held| {
            held.privileges = held.privileges.union(privileges);
            held.terms.retain(|(own, _)| !privileges.contains(*own));
            if terms != Terms::default() {
                (held.terms).extend(privileges.iter().map(|privilege| (privilege, terms)));
                held.terms.sort_by_key(|(privilege, _)| *privilege);
            }
        });
    }

    /// Takes `privileges` from exactly `pattern`.
    pub fn remove(&mut self, pattern: &Pattern, privileges: PrivilegeSet) {
        self.edit(pattern, |held| {
            held.privileges = held.privileges.difference(privileges);
            held.terms.retain(|(own, _)| !privileges.contains(*own));
        });
    }

    fn edit(&mut self, pattern: &Pattern, edit: impl FnOnce(&mut Held)) {
        let mut held = (self.0.get(pattern)).map_or_else(Held::default, |(_, held)| held.clone());
        edit(&mut held);
        (self.0).set(pattern, (!held.privileges.is_empty()).then_some(held));
    }

    /// A pattern on which `privilege` is granted and that covers `asked`.
    #[inline]
    pub fn covering(
        &self,
        privilege: Privilege,
        asked: &Pattern,
    ) -> Result<Option<&Pattern>, PathError> {
        (self.0).covering(asked, |held| held.privileges.contains(privilege))
    }

    /// As [`Grants::covering`], among the grants whose terms are `wanted`.
    pub fn covering_with(
        &self,
        privilege: Privilege,
        asked: &Pattern,
        wanted: impl Fn(Terms) -> bool,
    ) -> Result<Option<&Pattern>, PathError> {
        (self.0).covering(asked, |held| held.terms(privilege).is_some_and(&wanted))
    }

    /// Each pattern with its privileges, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (&Pattern, PrivilegeSet)> {
        (self.0.iter()).map(|(pattern, held)| (pattern, held.privileges))
    }

    /// Each pattern with its privileges, in the order of the patterns' text.
    pub fn sorted(&self) -> Vec<(&Pattern, PrivilegeSet)> {
        let mut grants: Vec<_> = self.iter().collect();
        grants.sort_by_cached_key(|(pattern, _)| pattern.to_string());
        grants
    }

    /// Each grant that has the grant option or an end, in no particular order.
    pub fn with_terms(&self) -> impl Iterator<Item = (&Pattern, Privilege, Terms)> {
        self.0.iter().flat_map(|(pattern, held)| {
            (held.terms.iter()).map(move |(privilege, terms)| (pattern, *privilege, *terms))
        })
    }

    /// When the first of the grants ends.
    pub fn first_end(&self) -> End {
        let ends = self.with_terms().map(|(.., terms)| terms.end);
        ends.min().unwrap_or_default()
    }

    /// Removes the grants that have ended by `now`, and describes each.
    pub fn expire(&mut self, now: End) -> Vec<String> {
        let ended = self.with_terms().filter(|(.., terms)| terms.end <= now);
        let ended: Vec<_> = ended
            .map(|(pattern, privilege, _)| (pattern.clone(), privilege))
            .collect();
        let remove = |(pattern, privilege): (Pattern, Privilege)| {
            self.remove(&pattern, privilege.into());
            format!("{privilege} on {pattern}")
        };
        ended.into_iter().map(remove).collect()
    }
}

impl PartialEq for Grants {
    fn eq(&self, other: &Self) -> bool {
        let is_shared = |(pattern, own)| other.0.get(pattern).is_some_and(|(_, held)| held == own);
        self.0.iter().count() == other.0.iter().count() && self.0.iter().all(is_shared)
    }
}

/// The clauses that follow a `GRANT`, each after a space.
impl fmt::Display for Terms {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.grant_option {
            f.write_str(" WITH GRANT OPTION")?;
        }
        f.write_str(&self.end.clause())
    }
}
