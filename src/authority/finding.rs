//! The reasons behind a check's verdict, for `EXPLAIN ACCESS` and the audit log.

use std::borrow::Cow;
use std::fmt;
use std::iter::{empty, once};

use super::{Denial, End, Need, Needs, Principal, Privilege, RoleName, Terms};
use crate::budget::{charge, checkpoint};
use crate::path::Pattern;

/// The verdict on one need, and its reason. Errors, `EXPLAIN ACCESS` and the audit log all print
/// this.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    /// `None` if the need is for root only.
    pub privilege: Option<Privilege>,
    /// Whether it is the grant option of that privilege that is needed.
    pub grant_option: bool,
    pub pattern: Pattern,
    /// `None` where the need is not met.
    pub granted_by: Option<Grantor>,
    /// When the last grant that meets it ends.
    pub end: End,
}

/// What satisfies a need: being root, the user's own grant, or a role's grant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Grantor {
    Root,
    User(Pattern),
    Role(RoleName, Pattern),
}

impl Principal {
    /// The verdict on each need, sorted by privilege and pattern.
    pub fn explain(&self, needs: &Needs) -> Result<Vec<Finding>, Denial> {
        let mut findings = Vec::new();
        for finding in self.findings(needs) {
            let finding = finding?;
            charge(2 * size_of::<Finding>() + 2 * finding.pattern.bytes())
                .map_err(Denial::Other)?;
            findings.push(finding);
        }
        Finding::sort(&mut findings);
        Ok(findings)
    }

    /// The verdict on each need, one at a time.
    pub fn findings<'a>(
        &'a self,
        needs: &'a Needs,
    ) -> impl Iterator<Item = Result<Finding, Denial>> {
        needs.iter().flat_map(move |need| {
            let one = |asked| Box::new(once(self.finding(asked)));
            let global = |privilege| one(Some((privilege, Pattern::all())));
            let findings: Box<dyn Iterator<Item = _>> = match need {
                Need::Grant(privilege, pattern) => one(Some((*privilege, pattern.clone()))),
                Need::Product(product) => Box::new(
                    (product.patterns())
                        .map(|pattern| self.finding(Some((product.privilege, pattern?)))),
                ),
                Need::AnyOf(choices) => match self.first_met(choices) {
                    Ok(met) => one(met.or(choices.first()).cloned()),
                    Err(failure) => Box::new(once(Err(failure.into()))),
                },
                Need::Owner(ownership) => match ownership.witness(self) {
                    Ok(owned) => Box::new(
                        super::OWNER_PRIVILEGES
                            .into_iter()
                            .map(move |privilege| self.finding(Some((privilege, owned.clone())))),
                    ),
                    Err(denial) => Box::new(once(Err(denial))),
                },
                Need::Delegation(delegation) if delegation.rests_on_options(self) => {
                    Box::new(delegation.option_findings(self))
                }
                Need::Delegation(delegation) => global(delegation.global),
                Need::Member(role) if self.user().roles.contains_key(role) => Box::new(empty()),
                Need::Member(_) => global(Privilege::ListRole),
                Need::NoBackendRole if self.user().attributes.backend_role.is_none() => {
                    Box::new(empty())
                }
                Need::NoBackendRole | Need::RootOnly(_) => one(None),
            };
            findings
        })
    }

    /// How many [`Principal::findings`] there are, without working them all out.
    pub fn count_findings(&self, needs: &Needs) -> usize {
        let each = |need: &Need| match need {
            Need::Product(product) => product.count(),
            Need::Owner(_) => super::OWNER_PRIVILEGES.len(),
            Need::Delegation(delegation) if delegation.rests_on_options(self) => {
                delegation.patterns.len() * delegation.privileges.iter().count().max(1)
            }
            Need::Member(_) | Need::NoBackendRole => self.findings(&need.clone().into()).count(),
            _ => 1,
        };
        needs.iter().map(each).sum()
    }

    /// The verdict on a privilege and a pattern, or without them on being root.
    fn finding(&self, asked: Option<(Privilege, Pattern)>) -> Result<Finding, Denial> {
        checkpoint().map_err(Denial::Other)?;
        let (granted_by, last) = match &asked {
            _ if self.is_root() => (Some(Grantor::Root), None),
            Some((privilege, pattern)) => (
                (self.source(*privilege, pattern)?).map(|(role, grant)| Grantor::of(role, grant)),
                self.longest_lasting(*privilege, pattern, |_| true)?,
            ),
            None => (None, None),
        };
        let (privilege, pattern) = asked.unzip();
        Ok(Finding {
            privilege,
            grant_option: false,
            pattern: pattern.unwrap_or_else(Pattern::all),
            granted_by,
            end: last.map(|(_, end)| end).unwrap_or_default(),
        })
    }

    /// Of the grants of `privilege` that cover `asked` and whose terms are `wanted`, the one that
    /// ends last, and that end. A role's grant ends with the membership, if not before.
    pub(super) fn longest_lasting(
        &self,
        privilege: Privilege,
        asked: &Pattern,
        wanted: impl Fn(Terms) -> bool,
    ) -> Result<Option<(Grantor, End)>, Denial> {
        let (mut best, mut latest) = (None, End::EARLIEST);
        for (role, grants, membership) in self.sources() {
            while latest < membership {
                checkpoint().map_err(Denial::Other)?;
                let is_later = |terms: Terms| wanted(terms) && terms.end > latest;
                // A comparison that cannot be finished gives nothing.
                let Ok(Some(grant)) = grants.covering_with(privilege, asked, is_later) else {
                    break;
                };
                let terms = grants.terms(grant, privilege);
                latest = terms.map_or(membership, |terms| terms.end.min(membership));
                best = Some((Grantor::of(role, grant), latest));
            }
        }
        Ok(best)
    }
}

impl Finding {
    /// Sorts by privilege and pattern, and drops repeats.
    pub fn sort(findings: &mut Vec<Self>) {
        findings.sort_by_cached_key(|finding| (finding.privilege, finding.pattern.to_string()));
        findings.dedup();
    }

    pub fn privilege_name(&self) -> Cow<'static, str> {
        let name = self.privilege.map_or("ROOT_ONLY", Privilege::name);
        match self.grant_option {
            true => format!("{name} WITH GRANT OPTION").into(),
            false => name.into(),
        }
    }
}

impl Grantor {
    /// A grant on `pattern`: that of `role`, or else the user's own.
    pub(super) fn of(role: Option<&RoleName>, pattern: &Pattern) -> Self {
        match role {
            Some(role) => Self::Role(role.clone(), pattern.clone()),
            None => Self::User(pattern.clone()),
        }
    }
}

impl fmt::Display for Grantor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Root => f.write_str("root"),
            Self::User(pattern) => write!(f, "user: {pattern}"),
            Self::Role(role, pattern) => write!(f, "role {role}: {pattern}"),
        }
    }
}
