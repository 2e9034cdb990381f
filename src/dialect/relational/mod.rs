//! PostgreSQL's and QuestDB's SQL: each column is the path `root.<schema>.<table>.<column>`. No
//! I/O.
//!
//! 1. A [`Scanner`] splits a text into statements and gives each one's fingerprint, without
//!    parsing.
//! 2. [`analyze`](super::analyze()) says what a statement needs and what it does to the session.
//!    Its success depends only on the fingerprint, the [`Catalog`], the [`SearchPath`] and the
//!    configuration, so those can key a cache.
//! 3. [`Analysis::pin`] gives the text that is sent, for any statement of that fingerprint.
//! 4. A statement that arrives before an earlier one has run is checked against [`Catalog::after`]
//!    and [`SearchPath::after`] of the earlier one.

pub(super) mod allow;
pub(super) mod analysis;
pub(super) mod catalog;
mod footprint;
#[cfg(any(test, feature = "internals"))]
pub mod fuzzing;
pub(super) mod needs;
pub(super) mod ownership;
pub(super) mod pin;
pub(super) mod refusal;
pub(super) mod scan;
pub(super) mod search_path;
#[cfg(test)]
mod tests;
pub(super) mod words;

pub use self::allow::{AllowSettings, changes_role, pinned};
pub use self::analysis::{Analysis, Effect, TransactionStep};
pub use self::catalog::{Catalog, TextRow};
pub use self::pin::{Pinned, Pinning, Positions};
pub use self::scan::{ScannedStatement, Scanner};
pub use self::search_path::SearchPath;

/// Whose SQL a text is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Flavor {
    Postgres,
    QuestDb,
}
