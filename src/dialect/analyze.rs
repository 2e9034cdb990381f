//! Analyses one statement of PostgreSQL or QuestDB, with the analyzer for that dialect.

use super::relational::needs::NeedsCollector;
use super::relational::words::{LEVELS_PER_NESTING, SqlTokens};
use super::relational::{
    AllowSettings, Analysis, Catalog, Effect, Flavor, ScannedStatement, SearchPath, words,
};
use super::{postgres, questdb};
use crate::authority::Need;
use crate::error::{Result, SqlState};
use crate::limits::Limits;

/// The most levels of recursion. This bounds the stack however high `limits.nesting` is set.
const MOST_LEVELS: usize = 4_000;
/// The stack reserved for each level of recursion. Only as much as is needed is ever used.
const STACK_PER_LEVEL: usize = if cfg!(debug_assertions) {
    128 << 10
} else {
    24 << 10
};
/// A flat chain of operators is a tree as deep as it is long, and is dropped by recursion.
const STACK_PER_TOKEN: usize = 256;

/// Analyses one statement.
///
/// A statement that only root may run gives `Ok`, with needs that say so. An error refuses the
/// statement for everyone but root: 42601 (with a position in [`ScannedStatement::text`]), 0A000,
/// 54000, or for a name that a newer catalog may know, 42P01, 42703 or 3F000.
pub fn analyze(
    statement: &ScannedStatement,
    catalog: &Catalog,
    path: &SearchPath,
    settings: &AllowSettings,
    limits: &Limits,
) -> Result<Analysis> {
    let limits = Limits {
        nesting: limits.nesting.min(MOST_LEVELS / LEVELS_PER_NESTING),
        ..*limits
    };
    analyze_into(
        NeedsCollector::new(&limits),
        statement,
        catalog,
        path,
        settings,
    )
}

/// As [`analyze`], with a collector that the caller supplies.
pub(super) fn analyze_into<'a>(
    collector: NeedsCollector<'a>,
    statement: &ScannedStatement,
    catalog: &'a Catalog,
    path: &SearchPath,
    settings: &'a AllowSettings,
) -> Result<Analysis> {
    let text = statement.text();
    let limits = collector.limits;
    let tokens = words::read(catalog.flavor, text, limits)?;
    let mut collector: NeedsCollector<'_> = collector;
    let words = SqlTokens::new(text, &tokens);
    let levels = tokens
        .len()
        .min(limits.nesting.saturating_mul(LEVELS_PER_NESTING));
    let stack = STACK_PER_LEVEL * (levels + 16) + STACK_PER_TOKEN * tokens.len();
    let outcome = stacker::maybe_grow(stack, stack, || match catalog.flavor {
        Flavor::Postgres => postgres::statement(words, catalog, path, settings, &mut collector),
        Flavor::QuestDb => questdb::statement(words, catalog, settings, &mut collector),
    });
    match outcome {
        Ok(effect) => collector.close(effect, statement, catalog.flavor),
        Err(error) if error.state == SqlState::Denied => {
            let rows = words.at_any(&[
                "select", "insert", "update", "delete", "with", "copy", "show", "lock",
            ]);
            let defines = words.at("select") && tokens.iter().any(|token| token.is("into"));
            let effect = if rows && !defines {
                Effect::None
            } else {
                Effect::Unknown
            };
            Ok(Analysis {
                needs: Need::root_only(error.message.clone()).into(),
                effect,
                ..Analysis::default()
            })
        }
        Err(error) => Err(error),
    }
}
