//! What a statement needs before it may run.

use std::borrow::Cow;
use std::sync::Arc;

use super::{Delegation, Ownership, Privilege, RoleName};
use crate::error::{Error, Result, SqlState};
use crate::path::{Node, PathError, Pattern, PatternMap};

/// More needs than this take too long to check on an I/O thread.
const QUICK_NEEDS: usize = 256;

/// One thing that a statement needs.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Need {
    /// A grant of the privilege that covers the pattern.
    Grant(Privilege, Pattern),
    /// A grant for each pattern of the product.
    Product(Arc<Product>),
    /// Any one of these. A refusal names the first; nobody but root meets an empty list.
    AnyOf(Vec<(Privilege, Pattern)>),
    Owner(Ownership),
    /// A global privilege, or else the grant option.
    Delegation(Arc<Delegation>),
    /// To hold the role, or else LIST_ROLE.
    Member(RoleName),
    /// To have no backend role. The statement could leave it.
    NoBackendRole,
    /// The user must be root. The text completes the message "only root may use …".
    RootOnly(Cow<'static, str>),
}

/// Each prefix followed by each suffix. A short query can stand for 100,000 patterns, which are
/// built only one at a time, as they are checked.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Product {
    pub privilege: Privilege,
    pub prefixes: Vec<Pattern>,
    pub suffixes: Vec<Vec<Node>>,
}

impl Product {
    pub fn count(&self) -> usize {
        self.prefixes.len().saturating_mul(self.suffixes.len())
    }

    pub fn patterns(&self) -> impl Iterator<Item = Result<Pattern, PathError>> {
        (self.prefixes.iter())
            .flat_map(|prefix| self.suffixes.iter().map(|suffix| prefix.join(suffix)))
    }
}

impl Need {
    /// A global privilege, or a path-scoped one on `root.**`.
    pub fn global(privilege: Privilege) -> Self {
        Self::Grant(privilege, Pattern::all())
    }

    pub fn root_only(what: impl Into<Cow<'static, str>>) -> Self {
        Self::RootOnly(what.into())
    }
}

/// Everything that a statement needs, sorted and without repeats. Cheap to clone.
///
/// If anything is for root only, nothing else matters, and the first such need is the only one
/// kept.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Needs(Arc<[Need]>);

/// The patterns on which a statement was checked for one privilege.
pub struct CheckedPaths(PatternMap<()>);

impl CheckedPaths {
    pub fn cover(&self, pattern: &Pattern) -> Result<bool> {
        Ok(self.0.covering(pattern, |()| true)?.is_some())
    }

    /// 42501 unless `path`, which a backend has resolved, lies within the checked patterns.
    pub fn require(&self, path: &Pattern) -> Result<()> {
        if self.cover(path)? {
            return Ok(());
        }
        Err(Error::new(
            SqlState::Denied,
            format!("{path} was not among the checked paths"),
        ))
    }
}

impl Needs {
    /// The patterns on which `privilege` is needed, apart from those of a [`Product`].
    pub fn patterns(&self, privilege: Privilege) -> impl Iterator<Item = &Pattern> {
        self.iter().filter_map(move |need| match need {
            Need::Grant(needed, pattern) if *needed == privilege => Some(pattern),
            _ => None,
        })
    }

    /// The paths on which a statement with these needs may use `privilege`. A root-only statement
    /// may use it everywhere.
    pub fn checked_paths(&self, privilege: Privilege) -> CheckedPaths {
        let mut checked = PatternMap::default();
        let all = self.is_root_only().then(Pattern::all);
        self.patterns(privilege)
            .chain(&all)
            .for_each(|pattern| checked.set(pattern, Some(())));
        CheckedPaths(checked)
    }

    pub fn iter(&self) -> std::slice::Iter<'_, Need> {
        self.0.iter()
    }

    /// Whether checking them can take long: they are many, or a pattern has several `**`.
    pub fn is_slow_to_check(&self) -> bool {
        let is_slow = |need: &Need| match need {
            Need::Grant(_, pattern) => pattern.has_several_many(),
            Need::Product(_) | Need::Delegation(_) | Need::Owner(Ownership::SomeSchema) => true,
            Need::AnyOf(choices) => choices.len() > QUICK_NEEDS,
            Need::Owner(_) | Need::Member(_) | Need::NoBackendRole | Need::RootOnly(_) => false,
        };
        self.0.len() > QUICK_NEEDS || self.iter().any(is_slow)
    }

    /// Whether `self` and `other` are clones of one value, as for the executions of one prepared
    /// statement.
    pub fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub fn is_root_only(&self) -> bool {
        matches!(*self.0, [Need::RootOnly(_)])
    }
}

impl From<Need> for Needs {
    fn from(need: Need) -> Self {
        Self(Arc::new([need]))
    }
}

impl FromIterator<Need> for Needs {
    fn from_iter<I: IntoIterator<Item = Need>>(needs: I) -> Self {
        let mut needs: Vec<Need> = needs.into_iter().collect();
        if let Some(root_only) = needs.iter().find(|need| matches!(need, Need::RootOnly(_))) {
            return root_only.clone().into();
        }
        needs.sort_unstable();
        needs.dedup();
        Self(needs.into())
    }
}
