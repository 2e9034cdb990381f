//! To own a table or a schema is to hold every privilege on its columns that has a meaning there.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Denial, Principal, Privilege};
use crate::budget::checkpoint;
use crate::error::{Error, SqlState};
use crate::path::{Node, Pattern};

pub const OWNER_PRIVILEGES: [Privilege; 5] = [
    Privilege::CreateTimeseries,
    Privilege::AlterTimeseries,
    Privilege::ReadTimeseries,
    Privilege::InsertTimeseries,
    Privilege::DeleteTimeseries,
];

/// A need that owning any one of several things meets.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Ownership {
    /// A refusal names the first.
    OneOf(Arc<[Pattern]>),
    SomeSchema,
}

impl Ownership {
    pub(super) fn check(&self, user: &Principal) -> Result<(), Denial> {
        let pattern = self.witness(user)?;
        let lacking = OWNER_PRIVILEGES
            .into_iter()
            .find(|privilege| !user.holds(*privilege, &pattern));
        match (lacking, self) {
            (None, _) => Ok(()),
            (Some(privilege), Self::OneOf(_)) => Err(user.missing(privilege, &pattern)),
            (Some(_), Self::SomeSchema) => Err(Denial::Other(
                Error::new(
                    SqlState::Denied,
                    "only the owner of a schema may use temporary tables and advisory locks",
                )
                .with_hint(format!(
                    "GRANT USER {} PRIVILEGES {} ON root.<schema>.**",
                    user.user().name.quoted(),
                    OWNER_PRIVILEGES.map(Privilege::name).join(", ")
                )),
            )),
        }
    }

    /// What `user` owns that meets the need, or else what a refusal is about.
    pub(super) fn witness(&self, user: &Principal) -> Result<Pattern, Denial> {
        let columns = |schema: &Node| Pattern::new([schema.clone(), Node::One, Node::One]);
        let candidates = match self {
            Self::OneOf(patterns) => patterns.to_vec(),
            Self::SomeSchema => {
                let grants = OWNER_PRIVILEGES
                    .into_iter()
                    .flat_map(|privilege| user.patterns(privilege));
                let granted = grants.filter_map(|grant| grant.nodes().first());
                let schemas: BTreeSet<_> = granted.filter(|node| **node != Node::Many).collect();
                let all = [&Node::One].into_iter().chain(schemas);
                all.map(columns).collect::<Result<_, _>>()?
            }
        };
        for pattern in &candidates {
            checkpoint().map_err(Denial::Other)?;
            if (OWNER_PRIVILEGES.iter()).all(|privilege| user.holds(*privilege, pattern)) {
                return Ok(pattern.clone());
            }
        }
        Ok(candidates.into_iter().next().unwrap_or_else(Pattern::all))
    }
}
