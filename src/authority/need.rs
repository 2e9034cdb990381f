//! What a statement needs before it may run.

use std::borrow::Cow;
use std::sync::Arc;

use super::Privilege;
use crate::error::{Error, Result, SqlState};
use crate::path::{Pattern, PatternMap};

/// One thing that a statement needs.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Need {
    /// A grant of the privilege that covers the pattern.
    Grant(Privilege, Pattern),
    /// Any one of these. A refusal names the first; nobody but root meets an empty list.
    AnyOf(Vec<(Privilege, Pattern)>),
    /// The user must be root. The text completes the message "only root may use …".
    RootOnly(Cow<'static, str>),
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
    /// The patterns on which `privilege` is needed.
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
