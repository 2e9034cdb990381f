//! The authorization check, and the [`Permit`] that only this check can create.

use std::iter::once;
use std::sync::Arc;

use super::{End, Grants, Need, Needs, Privilege, Role, RoleName, User, UserName};
use crate::budget::checkpoint;
use crate::error::{Error, SqlState};
use crate::path::{PathError, Pattern};

/// A statement that has been analysed, and so knows what it needs.
pub trait HasNeeds {
    fn needs(&self) -> Needs;
}

/// A statement together with its needs, which are derived from the statement alone.
#[derive(Clone, Debug)]
pub struct Request<S> {
    statement: S,
    needs: Needs,
}

/// Proof that a statement passed the check. Backends take nothing else from a client.
#[derive(Debug)]
pub struct Permit<S> {
    request: Request<S>,
    version: u64,
}

/// A user and their roles under one version of the policy.
#[derive(Clone, Debug)]
pub struct Principal {
    user: Arc<User>,
    roles: Vec<Arc<Role>>,
    version: u64,
}

/// Why a statement may not run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Denial {
    Missing {
        user: UserName,
        privilege: Privilege,
        pattern: Pattern,
    },
    RootOnly(String),
    /// Any other cause. That the check could not be finished is one.
    Other(Error),
}

impl<S: HasNeeds> From<S> for Request<S> {
    fn from(statement: S) -> Self {
        Self {
            needs: statement.needs(),
            statement,
        }
    }
}

impl<S> Request<S> {
    pub fn needs(&self) -> &Needs {
        &self.needs
    }
}

impl<S> Permit<S> {
    pub fn statement(&self) -> &S {
        &self.request.statement
    }

    /// The needs that were checked. A backend that resolves paths itself can compare them with
    /// these.
    pub fn needs(&self) -> &Needs {
        &self.request.needs
    }

    /// The version of the policy that gave the verdict.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// Reuses this permit for `request`, if it shares the same [`Needs`] value and `still_holds`
    /// accepts this permit's policy version. Otherwise returns `request`.
    pub fn extend_to<T>(
        &self,
        request: Request<T>,
        still_holds: impl FnOnce(u64) -> bool,
    ) -> Result<Permit<T>, Request<T>> {
        if request.needs.is_same(self.needs()) && still_holds(self.version) {
            Ok(Permit {
                request,
                version: self.version,
            })
        } else {
            Err(request)
        }
    }

    pub fn into_statement(self) -> S {
        self.request.statement
    }

    /// A permit made without a check, for tests of the code that runs after the check.
    #[cfg(test)]
    pub fn for_test(statement: S) -> Self
    where
        S: HasNeeds,
    {
        Self {
            request: statement.into(),
            version: 0,
        }
    }
}

impl Principal {
    pub(super) fn new(user: Arc<User>, roles: Vec<Arc<Role>>, version: u64) -> Self {
        Self {
            user,
            roles,
            version,
        }
    }

    pub fn user(&self) -> &User {
        &self.user
    }

    /// The user's own grants, and then those of each role, with the end of the membership.
    pub fn sources(&self) -> impl Iterator<Item = (Option<&RoleName>, &Grants, End)> {
        let roles = self.roles.iter().map(|role| {
            let end = self.user.roles.get(&role.name).copied();
            (Some(&role.name), &role.grants, end.unwrap_or(End::EARLIEST))
        });
        once((None, &self.user.grants, End::NEVER)).chain(roles)
    }

    /// The patterns on which the user has a grant of `privilege`, in no particular order.
    pub fn patterns(&self, privilege: Privilege) -> impl Iterator<Item = &Pattern> {
        let grants = self.sources().flat_map(|(_, grants, _)| grants.iter());
        grants.filter_map(move |(pattern, held)| held.contains(privilege).then_some(pattern))
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn is_root(&self) -> bool {
        self.user.name.is_root()
    }

    /// Permits `request` if one of this user's grants covers each of its needs.
    pub fn authorize<S>(&self, request: Request<S>) -> Result<Permit<S>, Denial> {
        self.check(&request.needs).map(|()| Permit {
            request,
            version: self.version,
        })
    }

    /// Checks `needs` without making a permit, to recheck one that was given under an older policy.
    pub fn check(&self, needs: &Needs) -> Result<(), Denial> {
        if self.is_root() {
            return Ok(());
        }
        needs.iter().try_for_each(|need| match need {
            Need::Grant(privilege, pattern) => self.require(*privilege, pattern),
            Need::Product(product) => (product.patterns())
                .try_for_each(|pattern| self.require(product.privilege, &pattern?)),
            Need::AnyOf(choices) if self.first_met(choices)?.is_some() => Ok(()),
            Need::AnyOf(choices) => Err(match choices.first() {
                Some((privilege, pattern)) => self.missing(*privilege, pattern),
                None => Denial::RootOnly("this statement".into()),
            }),
            Need::Owner(ownership) => ownership.check(self),
            Need::Delegation(delegation) => delegation.check(self),
            Need::Member(role) if self.user.roles.contains_key(role) => Ok(()),
            Need::Member(_) => self.require(Privilege::ListRole, &Pattern::all()),
            Need::NoBackendRole if self.user.attributes.backend_role.is_none() => Ok(()),
            Need::NoBackendRole => Err(Denial::Other(Error::new(
                SqlState::Denied,
                "a user with a backend role cannot change the role of the session",
            ))),
            Need::RootOnly(what) => Err(Denial::RootOnly(what.to_string())),
        })
    }

    fn require(&self, privilege: Privilege, pattern: &Pattern) -> Result<(), Denial> {
        checkpoint().map_err(Denial::Other)?;
        match self.source(privilege, pattern)? {
            Some(_) => Ok(()),
            None => Err(self.missing(privilege, pattern)),
        }
    }

    pub(super) fn missing(&self, privilege: Privilege, pattern: &Pattern) -> Denial {
        Denial::Missing {
            user: self.user.name.clone(),
            privilege,
            pattern: pattern.clone(),
        }
    }

    /// Whether one grant of `privilege` covers `pattern`. False if that cannot be decided.
    pub fn holds(&self, privilege: Privilege, pattern: &Pattern) -> bool {
        self.is_root() || matches!(self.source(privilege, pattern), Ok(Some(_)))
    }

    /// The grant of `privilege` that covers `asked`, with its role unless it is the user's own. The
    /// user's own come first, and then each role's by name.
    pub(super) fn source(
        &self,
        privilege: Privilege,
        asked: &Pattern,
    ) -> Result<Option<(Option<&RoleName>, &Pattern)>, PathError> {
        let roles = self
            .roles
            .iter()
            .map(|role| (Some(&role.name), &role.grants));
        let mut outcome = Ok(None);
        for (role, grants) in [(None, &self.user.grants)].into_iter().chain(roles) {
            match grants.covering(privilege, asked) {
                Ok(Some(grant)) => return Ok(Some((role, grant))),
                Ok(None) => {}
                Err(failure) => outcome = Err(failure),
            }
        }
        outcome
    }

    pub(super) fn first_met<'a>(
        &self,
        choices: &'a [(Privilege, Pattern)],
    ) -> Result<Option<&'a (Privilege, Pattern)>, PathError> {
        for choice in choices {
            if self.source(choice.0, &choice.1)?.is_some() {
                return Ok(Some(choice));
            }
        }
        Ok(None)
    }
}

impl From<PathError> for Denial {
    fn from(failure: PathError) -> Self {
        Self::Other(failure.into())
    }
}

impl From<Denial> for Error {
    fn from(denial: Denial) -> Self {
        match denial {
            Denial::Missing {
                user,
                privilege,
                pattern,
            } => {
                let message = format!(
                    "602: No permissions for this operation, please add privilege {privilege}."
                );
                let scope = if privilege.is_global() {
                    String::new()
                } else {
                    format!(" ON {pattern}")
                };
                Self::new(SqlState::Denied, message)
                    .with_detail(format!(
                        "No grant of {privilege} to {user} covers {pattern}."
                    ))
                    .with_hint(format!(
                        "GRANT USER {} PRIVILEGES {privilege}{scope}",
                        user.quoted()
                    ))
            }
            Denial::RootOnly(what) => {
                Self::new(SqlState::Denied, format!("only root may use {what}"))
                    .with_detail("This is root only: no privilege gives it, not even ALL.")
            }
            Denial::Other(failure) => failure,
        }
    }
}
