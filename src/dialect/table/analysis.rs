//! What a statement needs, and what it does to the session.

use super::catalog::Change;
use super::{Catalog, SearchPath, Settings};
use crate::authority::{Need, Needs};
use crate::error::Result;
use crate::limits::Limits;
use crate::path::Pattern;

/// All that is known of a statement without running it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Analysis {
    pub needs: Needs,
    pub effect: Effect,
    /// `root.s.t.*` for each table whose rows the backend may print in the detail of an error.
    pub written: Vec<Pattern>,
}

/// What a statement does beside reading and writing rows. Names are folded and cut as the backend does it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Effect {
    #[default]
    None,
    Transaction(Transaction),
    /// `SET`, or with no `path`, `RESET search_path` or `RESET ALL`. Undone by a rollback; if `local`, by a
    /// commit too.
    SearchPath {
        path: Option<SearchPath>,
        local: bool,
    },
    /// Resets the search path, and drops all prepared statements and cursors.
    DiscardAll,
    /// The needs and `written` are those of the statement inside. The backend resolves its names afresh
    /// after a change of catalog or search path, so keep the text and analyse it again then.
    Prepare(String),
    /// The needs are only those of the arguments: add those of the prepared statement. Also under `EXPLAIN`.
    Execute(String),
    /// `None` is `ALL`.
    Deallocate(Option<String>),
    /// The needs are those of the query, and stay so for the cursor's life.
    Declare {
        name: String,
        hold: bool,
    },
    /// `FETCH` or `MOVE`: add the needs of the cursor or portal.
    Fetch(String),
    /// `None` is `ALL`.
    Close(Option<String>),
    CopyIn,
    CopyOut,
    /// Changes to the catalog, for [`Catalog::after`].
    Define(Vec<Change>),
    /// A root-only statement that may change anything.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transaction {
    Begin,
    /// Rolls back if the transaction has failed.
    Commit,
    Rollback,
    Savepoint,
    Release,
    RollbackTo,
}

/// Analyses one statement, as a [`Scanner`](super::Scanner) gives it.
///
/// What only root may do is a success whose needs say so. An error refuses the statement for everyone but
/// root: 42601 (with a position in `text`), 0A000, 54000, 42702, or for a name that a newer catalog may
/// know, 42P01, 42703 or 3F000.
pub fn analyze(
    text: &str,
    catalog: &Catalog,
    path: &SearchPath,
    settings: &Settings,
    limits: &Limits,
) -> Result<Analysis> {
    let _ = (text, catalog, path, settings, limits);
    Ok(Analysis {
        needs: Need::root_only("this statement").into(),
        effect: Effect::Unknown,
        written: Vec::new(),
    })
}

impl Analysis {
    /// Whether the catalog has to be read again once the statement has run, or has been rolled back.
    pub fn changes_catalog(&self) -> bool {
        matches!(self.effect, Effect::Define(_) | Effect::Unknown)
    }
}
