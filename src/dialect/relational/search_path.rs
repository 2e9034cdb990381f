//! The schemas in which PostgreSQL looks for an unqualified name.

use std::sync::Arc;

use super::{Analysis, Effect, TransactionStep};
use crate::authority::BackendRole;
use crate::error::{Error, Result};

/// The longest name that PostgreSQL keeps, in bytes.
const NAME_BYTES: usize = 63;

/// A value of the setting `search_path`. Cheap to clone. QuestDB has none: any value serves.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SearchPath {
    names: Option<Arc<[String]>>,
    /// The session's backend role, which `$user` stands for. Otherwise that is the service account.
    role: Option<BackendRole>,
}

impl SearchPath {
    /// Reads the setting as `SHOW search_path` prints it, or as a start-up parameter gives it.
    pub fn parse(setting: &str) -> Result<Self> {
        let blank = |c: char| c.is_ascii_whitespace();
        let malformed = || Error::invalid(format!("search_path is not a list of names: {setting}"));
        // It is white space in some versions of PostgreSQL, and part of a name in others.
        if setting.contains('\x0B') {
            return Err(Error::invalid("search_path holds a vertical tab"));
        }
        let mut names = Vec::new();
        let mut rest = setting.trim_start_matches(blank);
        while !rest.is_empty() {
            let mut name = String::new();
            if rest.starts_with('"') {
                while let Some(inside) = rest.strip_prefix('"') {
                    let (piece, after) = inside.split_once('"').ok_or_else(malformed)?;
                    name.push_str(piece);
                    name.extend(after.starts_with('"').then_some('"'));
                    rest = after;
                }
            } else {
                let (word, after) =
                    rest.split_at(rest.find(|c| c == ',' || blank(c)).unwrap_or(rest.len()));
                if word.is_empty() {
                    return Err(malformed());
                }
                name = word.to_ascii_lowercase();
                rest = after;
            }
            names.push(name);
            rest = rest.trim_start_matches(blank);
            if !rest.is_empty() {
                let next = rest
                    .strip_prefix(',')
                    .map(|next| next.trim_start_matches(blank));
                rest = next.filter(|next| !next.is_empty()).ok_or_else(malformed)?;
            }
        }
        Ok(Self::of(names))
    }

    /// A path that cannot be known without asking the backend. Table names must then be qualified
    /// with their schema.
    pub fn unknown() -> Self {
        Self {
            names: None,
            role: None,
        }
    }

    /// This path in a session that has the backend role `role`, or none.
    #[must_use]
    pub fn under(self, role: Option<BackendRole>) -> Self {
        Self { role, ..self }
    }

    pub fn role(&self) -> Option<&BackendRole> {
        self.role.as_ref()
    }

    pub fn is_unknown(&self) -> bool {
        self.names.is_none()
    }

    /// The path for a statement that is checked before `earlier` has run, and runs only if
    /// `earlier` succeeds.
    ///
    /// `initial` is the session's path at login. `unsettled` says whether the path has been set
    /// since the current transaction began, so that ending the transaction may restore an older
    /// path.
    #[must_use]
    pub fn after(&self, earlier: &Analysis, initial: &Self, unsettled: bool) -> Self {
        match &earlier.effect {
            Effect::SearchPath { path, .. } => path.as_ref().unwrap_or(initial).clone(),
            Effect::DiscardAll => initial.clone(),
            Effect::Transaction(
                TransactionStep::Commit | TransactionStep::Rollback | TransactionStep::RollbackTo,
            ) if unsettled => Self::unknown(),
            _ => self.clone(),
        }
    }

    pub(in crate::dialect) fn of(names: Vec<String>) -> Self {
        Self {
            names: Some(names.into_iter().map(cut).collect()),
            role: None,
        }
    }

    pub(in crate::dialect) fn names(&self) -> Option<&[String]> {
        self.names.as_deref()
    }
}

/// PostgreSQL's own default: `"$user", public`.
impl Default for SearchPath {
    fn default() -> Self {
        Self::of(vec!["$user".into(), "public".into()])
    }
}

/// Truncates `name` as PostgreSQL does.
pub(in crate::dialect) fn cut(mut name: String) -> String {
    name.truncate(name.floor_char_boundary(NAME_BYTES));
    name
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_setting_is_read_as_postgres_reads_it() {
        let names =
            |setting: &str| SearchPath::parse(setting).map(|path| path.names().unwrap().to_vec());
        assert_eq!(
            SearchPath::parse("\"$user\", public").unwrap(),
            SearchPath::default()
        );
        assert_eq!(
            names(" Ab ,\"C, \"\"d\"\"\",\"\"").unwrap(),
            ["ab", "C, \"d\"", ""]
        );
        assert_eq!(names(&"é".repeat(40)).unwrap(), ["é".repeat(31)]);
        assert!(names("").unwrap().is_empty());
        for bad in ["a,", ",a", "a b", "\"a", "\"a\"b", "\x0Ba"] {
            assert!(names(bad).is_err(), "{bad}");
        }
    }
}
