//! The grant option: what its holders may do in place of a global privilege.

use std::sync::Arc;

use super::finding::{Finding, Grantor};
use super::{Denial, End, Grants, Need, Principal, Privilege, PrivilegeSet, Terms};
use crate::budget::checkpoint;
use crate::error::{Error, Result};
use crate::path::{Node, Pattern};

/// A pattern counts once more for this many bytes of memory.
const BYTES_PER_WEIGHT: usize = 1024;
/// What a pattern counts with a wildcard before its last node. Checks have to try each of them.
const INNER_WILDCARD_WEIGHT: usize = 50;

/// The need of a global privilege, or else of the grant option on some patterns.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Delegation {
    pub global: Privilege,
    /// The option is needed for each of these. If there are none, any one privilege serves.
    pub privileges: PrivilegeSet,
    pub patterns: Vec<Pattern>,
    /// The option must not end before this.
    pub until: End,
}

impl Delegation {
    /// What `LIST ACCESS` needs.
    pub fn to_list(pattern: &Pattern) -> Need {
        Need::Delegation(Arc::new(Self {
            global: Privilege::ListUser,
            privileges: PrivilegeSet::default(),
            patterns: vec![pattern.clone()],
            until: End::EARLIEST,
        }))
    }

    pub(super) fn check(&self, user: &Principal) -> Result<(), Denial> {
        if user.holds(self.global, &Pattern::all()) {
            return Ok(());
        }
        for finding in self.option_findings(user) {
            let finding = finding?;
            if finding.granted_by.is_none() {
                return Err(self.denial(user, &finding));
            }
        }
        Ok(())
    }

    /// Whether the options are what decides for `user`, rather than the global privilege.
    pub(super) fn rests_on_options(&self, user: &Principal) -> bool {
        let has_option = |grants: &Grants| (grants.with_terms()).any(|(.., own)| own.grant_option);
        !user.holds(self.global, &Pattern::all())
            && user.sources().any(|(_, grants, _)| has_option(grants))
    }

    /// The verdict on each option that is needed.
    pub(super) fn option_findings<'a>(
        &'a self,
        user: &'a Principal,
    ) -> impl Iterator<Item = Result<Finding, Denial>> {
        self.patterns.iter().flat_map(move |pattern| {
            let any = self.privileges.is_empty().then(|| {
                let mut scoped = Privilege::ALL
                    .iter()
                    .copied()
                    .filter(|own| !own.is_global());
                let held = scoped.find(|own| matches!(option(user, *own, pattern), Ok(Some(_))));
                held.unwrap_or(Privilege::ReadTimeseries)
            });
            self.privileges.iter().chain(any).map(move |privilege| {
                let found = option(user, privilege, pattern)?;
                let (granted_by, end) = found.filter(|(_, end)| *end >= self.until).unzip();
                Ok(Finding {
                    privilege: Some(privilege),
                    grant_option: true,
                    pattern: pattern.clone(),
                    granted_by,
                    end: end.unwrap_or_default(),
                })
            })
        })
    }

    /// The usual refusal for the global privilege, which tells an option's holder what they lack.
    fn denial(&self, user: &Principal, unmet: &Finding) -> Denial {
        let usual = user.missing(self.global, &Pattern::all());
        let (Some(privilege), true) = (unmet.privilege, self.rests_on_options(user)) else {
            return usual;
        };
        let (name, pattern) = (&user.user().name, &unmet.pattern);
        Denial::Other(match option(user, privilege, pattern) {
            Ok(Some((_, end))) => Error::from(usual)
                .with_detail(format!(
                    "The grant option of {name} for {privilege} on {pattern} ends at {end}, \
                     and what it grants must end no later."
                ))
                .with_hint(format!("Give the grant{}.", end.clause())),
            _ => Error::from(usual)
                .with_detail(format!(
                    "No grant option of {name} for {privilege} covers {pattern}."
                ))
                .with_hint(format!(
                    "GRANT {privilege} ON {pattern} TO USER {} WITH GRANT OPTION",
                    name.quoted()
                )),
        })
    }
}

/// Fails if a change by the option holder `actor` leaves a user or role with more patterns within
/// the actor's options than `limit`, and more than before. The policy is in nobody's memory budget.
pub fn check_growth(actor: &Principal, old: &Grants, new: &Grants, limit: usize) -> Result<()> {
    let weight_within = |grants: &Grants| {
        grants.iter().try_fold(0, |sum, (pattern, privileges)| {
            checkpoint()?;
            let is_held = |privilege| matches!(option(actor, privilege, pattern), Ok(Some(_)));
            Ok::<_, Error>(sum + usize::from(privileges.iter().any(is_held)) * weight(pattern))
        })
    };
    let after = weight_within(new)?;
    if after <= limit || after <= weight_within(old)? {
        return Ok(());
    }
    let what = "too many patterns are granted to one user or role by the grant option";
    Err(
        Error::limit(what, "limits.delegated_patterns", limit).with_detail(format!(
            "A pattern with a wildcard before its last node counts {INNER_WILDCARD_WEIGHT} times."
        )),
    )
}

fn weight(pattern: &Pattern) -> usize {
    let inner = pattern.nodes().iter().rev().skip(1);
    let has_inner_wildcard = inner.map(Node::name).any(|name| name.is_none());
    pattern.bytes() / BYTES_PER_WEIGHT
        + if has_inner_wildcard {
            INNER_WILDCARD_WEIGHT
        } else {
            1
        }
}

/// The longest-lasting grant option of `user` that covers `pattern`, and its end.
fn option(
    user: &Principal,
    privilege: Privilege,
    pattern: &Pattern,
) -> Result<Option<(Grantor, End)>, Denial> {
    user.longest_lasting(privilege, pattern, |terms: Terms| terms.grant_option)
}
