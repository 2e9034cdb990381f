//! What a statement would need if its user changed a table between the check and the run.
//!
//! The backend resolves names after the gateway does, and a user can widen that gap: a statement waits for
//! the lock of another session that drops a column, and its name then finds an outer table's. So where a
//! name hides something, a user who could take the name away needs what it hides too.

use std::collections::BTreeSet;

use crate::authority::{Need, Needs, Privilege};
use crate::path::Pattern;

/// A grant that lets its holder change a table.
pub(super) type Power = (Privilege, Pattern, Extent);

/// How much of a pattern a grant has to cover.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Extent {
    Whole,
    /// Any one of its paths, as where a new column of any name will do.
    Part,
}

/// Needs that fall only on a user who holds one of some grants.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Contingent {
    pub(super) holders: BTreeSet<Power>,
    pub(super) needs: Needs,
}

impl Contingent {
    /// Nothing, if that would ask no more than `anyway`.
    pub(super) fn new(
        holders: BTreeSet<Power>,
        needs: &BTreeSet<Need>,
        anyway: &BTreeSet<Need>,
    ) -> Option<Self> {
        let needs: Needs = needs.difference(anyway).cloned().collect();
        (!holders.is_empty() && needs.iter().len() > 0).then_some(Self { holders, needs })
    }

    pub(super) fn applies(&self, holds: impl Fn(Privilege, &Pattern, Extent) -> bool) -> bool {
        self.holders.iter().any(|(privilege, pattern, extent)| holds(*privilege, pattern, *extent))
    }
}
