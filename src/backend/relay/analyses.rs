//! Analyses by shape, in a small cache for each connection in front of a shared one, and their verdicts.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use foldhash::HashMap;
use quick_cache::Weighter;

use super::outlook::View;
use super::shortcut::{at_once, detour};
use crate::audit::first_word;
use crate::authority::{HasNeeds, Need, Needs, Principal, Privilege, Request};
use crate::dialect::table::{Analysis, Effect, Extent, SearchPath};
use crate::error::Result;
use crate::frontend::Access;

/// What one connection's cache may weigh. When it is full it starts afresh from the shared one.
const OWN_BYTES: usize = 128 << 10;
/// Roughly what a need, or an entry itself, takes.
const ITEM_BYTES: usize = 128;
/// No policy has this version.
const UNJUDGED: u64 = u64::MAX;

/// An analysis, and the version of the policy under which one connection's user last met its needs.
#[derive(Debug)]
pub struct Judged {
    pub analysis: Arc<Analysis>,
    pub verb: Verb,
    /// What stands for the text in the audit log where that is not at hand, or was not understood.
    label: String,
    understood: bool,
    version: AtomicU64,
}

/// What the relay has to know of a statement beyond its effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    /// A query or a write, whose names the backend resolves by Bind. Those of others may wait for Execute.
    Rows,
    Copy,
    /// Leaves something in the session that a new connection would not have.
    Set,
    /// Ends a transaction and begins the next.
    Chain,
    Other,
}

/// Proof that a [`Permit`](crate::authority::Permit) of the present policy covers a statement. A client's
/// text is sent to the backend only with one.
#[derive(Clone, Copy)]
pub struct Pass(());

/// A statement as one user sends it.
struct ForUser<'a>(&'a Judged, &'a Principal);

impl HasNeeds for ForUser<'_> {
    fn needs(&self) -> Needs {
        self.0.needs_of(self.1)
    }
}

type Key = (u64, SearchPath, Box<[u8]>);

pub struct SharedAnalyses(quick_cache::sync::Cache<Key, Arc<Analysis>, ByWeight>);

#[derive(Clone)]
struct ByWeight;

/// One connection's analyses under one view.
#[derive(Default)]
pub struct OwnAnalyses {
    view: u64,
    by_shape: HashMap<Box<[u8]>, Arc<Judged>>,
    weight: usize,
}

impl Judged {
    pub fn new(analysis: Arc<Analysis>, text: &str) -> Self {
        let label = first_word(text);
        let verb = match label.to_ascii_lowercase().split(' ').next().unwrap_or_default() {
            "select" | "with" | "values" | "table" | "insert" | "update" | "delete" | "merge" => Verb::Rows,
            "" if text.starts_with('(') => Verb::Rows,
            "copy" => Verb::Copy,
            "set" | "listen" => Verb::Set,
            "commit" | "end" | "rollback" | "abort" if chains(text) => Verb::Chain,
            _ => Verb::Other,
        };
        Self { analysis, verb, label, understood: true, version: UNJUDGED.into() }
    }

    /// A text without a statement.
    pub fn empty() -> Arc<Self> {
        Self::new(Arc::default(), "").into()
    }

    /// A text that was not understood, which only root may send.
    pub fn opaque(text: &str) -> Self {
        let mut judged = Self::new(Arc::default(), text);
        let reads = judged.verb == Verb::Rows
            && (judged.label.starts_with(['i', 'I']) || !text.to_ascii_lowercase().contains("into"));
        let effect = if reads || judged.verb == Verb::Copy || text.is_empty() {
            Effect::None
        } else {
            Effect::Unknown
        };
        (judged.analysis, judged.understood) = (Arc::new(Analysis::opaque(effect)), false);
        judged
    }

    /// This statement, needing also all that `other` does.
    pub fn and(&self, other: &Self) -> Self {
        self.with(self.analysis.and(&other.analysis))
    }

    /// The statement inside this `PREPARE` or `DECLARE`.
    pub fn inner(&self) -> Self {
        let mut analysis = Analysis::clone(&self.analysis);
        analysis.effect = Effect::None;
        self.with(analysis)
    }

    /// Whether running it leaves nothing behind, as far as can be told.
    pub fn only_reads(&self) -> bool {
        let reads = |need: &Need| match need {
            Need::Grant(privilege, _) => *privilege == Privilege::ReadTimeseries,
            Need::AnyOf(choices) => {
                choices.iter().all(|(privilege, _)| *privilege == Privilege::ReadTimeseries)
            }
            Need::RootOnly(_) => false,
        };
        matches!(self.analysis.effect, Effect::None | Effect::CopyOut)
            && self.analysis.needs.iter().all(reads)
    }

    pub fn may_run_at_parse(&self) -> bool {
        self.verb != Verb::Rows
            && !self.only_reads()
            && !matches!(self.analysis.effect, Effect::Transaction(_))
    }

    /// All that it needs of `user`, who may be able to change what its names stand for.
    pub fn needs_of(&self, user: &Principal) -> Needs {
        self.analysis.needs_of(|privilege, pattern, extent| match extent {
            Extent::Whole => user.holds(privilege, pattern),
            Extent::Part => user.holds_part(privilege, pattern),
        })
    }

    /// Whether it was allowed under the policy of this moment.
    #[inline]
    pub fn has_passed(&self, access: &Access) -> bool {
        access.gateway().live.is_current(self.version.load(Ordering::Relaxed))
    }

    /// Judges a step that runs nothing. Only a refusal is recorded. `text` is for the audit log.
    #[inline]
    pub fn check(&self, access: &mut Access, text: Option<&str>) -> impl Future<Output = Result<Pass>> {
        match self.has_passed(access) {
            true => at_once(Ok(Pass(()))),
            false => detour(self.judge(access, text, false)),
        }
    }

    /// Judges one execution.
    #[inline]
    pub fn admit(&self, access: &mut Access, text: &str) -> impl Future<Output = Result<Pass>> {
        match access.reuse_verdict(self.version.load(Ordering::Relaxed)) {
            true => at_once(Ok(Pass(()))),
            false => detour(self.judge(access, Some(text), true)),
        }
    }

    async fn judge(&self, access: &mut Access, text: Option<&str>, runs: bool) -> Result<Pass> {
        let text = text.filter(|_| self.understood).unwrap_or(&self.label);
        let user = &access.refresh().await?.clone();
        // The needs are those under this version, even if the permit comes from a later one.
        let (request, version) = (Request::from(ForUser(self, user)), user.version());
        if runs {
            access.authorize(request, text).await
        } else {
            access.authorize_quietly(request, text).await
        }?;
        self.version.store(version, Ordering::Relaxed);
        Ok(Pass(()))
    }

    fn with(&self, analysis: Analysis) -> Self {
        Self { analysis: analysis.into(), label: self.label.clone(), version: UNJUDGED.into(), ..*self }
    }
}

/// Whether a `COMMIT` or `ROLLBACK` ends in `AND CHAIN`.
fn chains(text: &str) -> bool {
    let mut words = text.split_ascii_whitespace().rev();
    words.next().is_some_and(|word| word.eq_ignore_ascii_case("chain"))
        && words.next().is_some_and(|word| !word.eq_ignore_ascii_case("no"))
}

impl SharedAnalyses {
    pub fn new(bytes: u64) -> Self {
        Self(quick_cache::sync::Cache::with_weighter(
            (bytes >> 10).clamp(16, 1 << 20) as usize,
            bytes,
            ByWeight,
        ))
    }

    /// The analysis of `shape` under `view`, from `analyze` if it is not known. Errors are not kept.
    pub fn get(
        &self,
        view: &View,
        shape: &[u8],
        analyze: impl FnOnce() -> Result<Analysis>,
    ) -> Result<Arc<Analysis>> {
        let key = (view.numbered.id, view.path.clone(), shape.into());
        if let Some(known) = self.0.get(&key) {
            return Ok(known);
        }
        let analysis = Arc::new(analyze()?);
        self.0.insert(key, analysis.clone());
        Ok(analysis)
    }
}

impl Weighter<Key, Arc<Analysis>> for ByWeight {
    fn weight(&self, (_, _, shape): &Key, analysis: &Arc<Analysis>) -> u64 {
        weight(shape, analysis) as u64
    }
}

impl OwnAnalyses {
    #[inline]
    pub fn get(&self, view: &View, shape: &[u8]) -> Option<&Arc<Judged>> {
        self.by_shape.get(shape).filter(|_| self.view == view.id)
    }

    /// Whether `shape` has been analysed under any view, and so is no authority statement.
    #[inline]
    pub fn knows(&self, shape: &[u8]) -> bool {
        self.by_shape.contains_key(shape)
    }

    pub fn insert(&mut self, view: &View, shape: &[u8], judged: &Arc<Judged>) {
        let weight = weight(shape, &judged.analysis);
        if weight > OWN_BYTES {
            return;
        }
        if self.view != view.id || self.weight + weight > OWN_BYTES {
            self.by_shape.clear();
            (self.view, self.weight) = (view.id, 0);
        }
        self.weight += weight;
        self.by_shape.insert(shape.into(), judged.clone());
    }
}

fn weight(shape: &[u8], analysis: &Analysis) -> usize {
    let patterns =
        analysis.needs.iter().map(|need| if let Need::AnyOf(choices) = need { choices.len() } else { 1 });
    shape.len() + ITEM_BYTES * (2 + patterns.sum::<usize>() + 2 * analysis.contingent.len())
}
