//! What a statement needs, and what it does to the session.

use std::borrow::Cow;
use std::sync::Arc;

use super::catalog::{CatalogChange, CatalogType};
use super::pin::{Pinned, Pinning};
use super::{AllowSettings, Catalog, ScannedStatement, SearchPath};
use crate::authority::{HasNeeds, Need, Needs, Principal, Privilege};
use crate::error::{Error, Result};
use crate::path::Pattern;

/// PostgreSQL gives lower OIDs only to what it ships with.
const FIRST_CUSTOM_OID: u32 = 16_384;
/// Roughly what a need takes.
const NEED_BYTES: usize = 160;

/// All that is known of a statement without running it. The default is the analysis of an empty
/// query.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Analysis {
    pub(in crate::dialect) needs: Needs,
    pub effect: Effect,
    /// Whether it is a `COMMIT` or `ROLLBACK` with `AND CHAIN`, which begins the next transaction.
    pub chains: bool,
    /// `root.s.t.*` for each table whose rows the backend may print in the detail of an error.
    pub written: Vec<Pattern>,
    /// The numbers of the parameters that name a setting, as in `current_setting($1)`. Each Bind of
    /// the statement has to pass [`Analysis::bound_needs`].
    pub shown_parameters: Vec<usize>,
    /// The privileges needed to read the columns that the statement may fill from a sequence.
    pub serial_columns: Needs,
    /// Whether it calls `lastval()`, and so also needs the `serial_columns` of the session's
    /// statements so far.
    pub reads_last_value: bool,
    /// The OIDs of the types of the columns and rows that it needs a privilege on, without the
    /// server's own.
    pub(in crate::dialect) types: Vec<u32>,
    /// Whether the pinned text assumes a schema for a name that the catalog lacks. A newer catalog
    /// might have the name in another schema.
    pub guesses: bool,
    /// Whether it leaves a setting, a lock or a temporary table that a new connection would lack.
    pub leaves_state: bool,
    /// The statement's command tag, if the pinned text runs it inside a guard.
    pub guarded_tag: Option<&'static str>,
    /// The OID of every sequence, and what it takes to use it, if the pinned text lists the user's.
    pub(in crate::dialect) sequences: Option<Vec<(u32, Needs)>>,
    /// The fingerprint of the statements that this analysis applies to.
    pub(in crate::dialect) fingerprint: Box<[u8]>,
    pub(in crate::dialect) plain: Pinning,
    pub(in crate::dialect) fenced: Option<Fenced>,
}

/// How a statement is pinned for a user who may not read every column of its tables.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::dialect) struct Fenced {
    pub pinning: Pinning,
    /// `root.s.t.*` for each of the statement's tables.
    pub tables: Vec<Pattern>,
}

/// What a statement does besides reading and writing rows. Names are folded and truncated as the
/// backend does it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Effect {
    #[default]
    None,
    Transaction(TransactionStep),
    /// `SET` or `set_config`, or with no `path`, `RESET search_path` or `RESET ALL`. Undone by a rollback; if
    /// `local`, by a commit too.
    SearchPath {
        path: Option<SearchPath>,
        local: bool,
    },
    /// Resets the search path, and drops all prepared statements, cursors and temporary tables.
    DiscardAll,
    /// The needs and `written` are those of the statement inside. The backend resolves its names
    /// afresh after a change of catalog or search path, so keep the text and analyse it again then.
    Prepare(String),
    /// The needs are only those of the arguments: add those of the prepared statement. Also under
    /// `EXPLAIN`.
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
    Ddl(Vec<CatalogChange>),
    /// A root-only statement that may change anything. A root-only statement that only reads or
    /// writes rows has the effect `None` instead.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransactionStep {
    Begin,
    /// Rolls back if the transaction has failed.
    Commit,
    Rollback,
    Savepoint,
    Release,
    RollbackTo,
}

impl Analysis {
    pub fn needs(&self) -> &Needs {
        &self.needs
    }

    /// The text to send when `user` runs `statement`, which must have this analysis's fingerprint.
    #[inline]
    pub fn pin(&self, statement: &ScannedStatement, user: &Principal) -> Result<Pinned> {
        if *self.fingerprint != *statement.fingerprint() && !self.needs.is_root_only() {
            return Err(Error::internal(
                "a statement was pinned by the analysis of another",
            ));
        }
        self.pinning(user).apply(statement, &self.needs)
    }

    /// Whether [`Analysis::pin`] would give `user` the same text as the pinning `earlier` did.
    pub fn pins_as(&self, earlier: &Pinning, user: &Principal) -> bool {
        *self.pinning(user) == *earlier
    }

    /// Whether the pinned text itself holds what the user may read, beyond the needs. Such a text is
    /// right only until the policy changes.
    #[inline]
    pub fn pins_grants(&self) -> bool {
        self.sequences.is_some()
    }

    /// The pinning for `user`. Root's text is sent unchanged.
    fn pinning(&self, user: &Principal) -> Cow<'_, Pinning> {
        let is_open = |table: &Pattern| user.holds(Privilege::ReadTimeseries, table);
        let pinning = match &self.fenced {
            _ if user.is_root() => return Cow::default(),
            Some(fenced) if !fenced.tables.iter().all(is_open) => &fenced.pinning,
            _ => &self.plain,
        };
        let Some(sequences) = &self.sequences else {
            return Cow::Borrowed(pinning);
        };
        let own = sequences
            .iter()
            .filter(|(_, needs)| user.check(needs).is_ok());
        let oids: Vec<_> = own.map(|(oid, _)| oid.to_string()).collect();
        Cow::Owned(pinning.filled(&oids.join(",")))
    }

    /// Roughly the memory that it takes.
    pub fn bytes(&self) -> usize {
        let patterns = self.needs.iter().map(|need| match need {
            Need::AnyOf(choices) => choices.len(),
            _ => 1,
        });
        let sequences = self.sequences.as_ref().map_or(0, Vec::len);
        NEED_BYTES * (2 + patterns.sum::<usize>() + 5 * sequences)
            + self.fingerprint.len()
            + self.plain.bytes()
            + self
                .fenced
                .as_ref()
                .map_or(0, |fenced| fenced.pinning.bytes())
    }

    /// What one Bind needs beside [`Analysis::needs`], if anything. `value` gives the bytes of
    /// `$n`.
    pub fn bound_needs<'v>(
        &self,
        settings: &AllowSettings,
        value: impl Fn(usize) -> Option<&'v [u8]>,
    ) -> Option<Needs> {
        let name = |number| {
            str::from_utf8(value(number)?)
                .ok()
                .map(str::to_ascii_lowercase)
        };
        let allowed = |number: &usize| name(*number).is_some_and(|name| settings.may_show(&name));
        (!self.shown_parameters.iter().all(allowed)).then(|| Need::root_only("this setting").into())
    }

    /// What a Parse needs beside [`Analysis::needs`], if anything, to give its parameters these
    /// types. Reading a value of a domain runs the domain's checks, so a type that may be or hold
    /// one must be on the allow-list, or be that of a column which the statement uses anyway.
    pub fn parameter_needs(
        &self,
        oids: &[u32],
        catalog: &Catalog,
        settings: &AllowSettings,
    ) -> Option<Needs> {
        let element = |oid: u32| catalog.type_by_oid(oid).map_or(oid, |known| known.oid);
        let is_allowed = |known: &CatalogType| {
            settings.allows_type(known) || self.types.iter().any(|own| element(*own) == known.oid)
        };
        let mut custom = oids.iter().filter(|oid| **oid >= FIRST_CUSTOM_OID);
        custom.find_map(|oid| match catalog.type_by_oid(*oid) {
            Some(known) if is_allowed(known) => None,
            Some(known) => {
                Some(Need::root_only(format!("the type {}.{}", known.schema, known.name)).into())
            }
            None => Some(Need::root_only(format!("the type with the OID {oid}")).into()),
        })
    }

    /// A copy of this analysis that also needs everything that `other` needs.
    #[must_use]
    pub fn and(&self, other: &Self) -> Self {
        let both = |own: &Needs, other: &Needs| own.iter().chain(other.iter()).cloned().collect();
        let mut sum = self.clone();
        sum.needs = both(&self.needs, &other.needs);
        sum.serial_columns = both(&self.serial_columns, &other.serial_columns);
        sum.reads_last_value |= other.reads_last_value;
        sum.leaves_state |= other.leaves_state;
        sum.written.extend(
            other
                .written
                .iter()
                .filter(|table| !self.written.contains(table))
                .cloned(),
        );
        sum.shown_parameters.extend(&other.shown_parameters);
        sum.shown_parameters.sort_unstable();
        sum.shown_parameters.dedup();
        sum
    }

    /// The analysis of a text that was not understood, which only root may send.
    pub fn opaque(effect: Effect) -> Self {
        let needs = Need::root_only("a statement that the gateway does not understand").into();
        Self {
            needs,
            effect,
            ..Self::default()
        }
    }

    #[cfg(test)]
    pub fn for_test(needs: Needs, effect: Effect) -> Self {
        Self {
            needs,
            effect,
            ..Self::default()
        }
    }

    /// Whether the catalog that all sessions share has to be read again once the statement has run,
    /// or has been rolled back.
    pub fn changes_catalog(&self) -> bool {
        match &self.effect {
            Effect::Ddl(changes) => {
                changes.is_empty() || !changes.iter().all(CatalogChange::is_temporary)
            }
            effect => *effect == Effect::Unknown,
        }
    }
}

impl HasNeeds for Arc<Analysis> {
    fn needs(&self) -> Needs {
        self.needs.clone()
    }
}
