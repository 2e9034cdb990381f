//! Analyses by shape, in a small cache for each connection in front of a shared one, and their verdicts.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use quick_cache::Weighter;

use super::outlook::View;
use super::shortcut::{at_once, detour};
use crate::authority::{HasNeeds, Need, Permit, Privilege, Request};
use crate::dialect::relational::{Analysis, Effect, Pinned, SearchPath, Statement};
use crate::error::Result;
use crate::gateway::Access;
use crate::gateway::audit::first_word;

/// What one connection's cache may weigh. When it is full it starts afresh from the shared one.
const OWN_BYTES: usize = 128 << 10;
/// Roughly what a need, or an entry itself, takes.
const ITEM_BYTES: usize = 128;

/// An analysis, and the permit that one connection's user last got for its needs.
#[derive(Debug)]
pub struct Judged {
    pub analysis: Arc<Analysis>,
    pub verb: Verb,
    /// What stands for the text in the audit log where that is not at hand, or was not understood.
    label: String,
    understood: bool,
    permit: Mutex<Option<Permit<Arc<Analysis>>>>,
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
        Self { analysis, verb, label, understood: true, permit: Mutex::default() }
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
            && self.analysis.needs().iter().all(reads)
    }

    pub fn may_run_at_parse(&self) -> bool {
        self.verb != Verb::Rows
            && !self.only_reads()
            && !matches!(self.analysis.effect, Effect::Transaction(_))
    }

    /// Whether it was allowed under the policy of this moment.
    #[inline]
    pub fn has_passed(&self, access: &Access) -> bool {
        self.permit.lock().as_ref().is_some_and(|permit| access.gateway().live.is_current(permit.version()))
    }

    /// Fails unless it is allowed. Only a refusal is recorded. `text` is for the audit log.
    #[inline]
    pub fn require(&self, access: &mut Access, text: Option<&str>) -> impl Future<Output = Result<()>> {
        match self.has_passed(access) {
            true => at_once(Ok(())),
            false => detour(async move {
                self.judge(access, self.analysis.clone().into(), text, false).await.map(drop)
            }),
        }
    }

    /// The text to send for `statement`, if it is allowed.
    #[inline]
    pub async fn pin(&self, access: &mut Access, statement: &Statement<'_>) -> Result<Pinned> {
        self.require(access, Some(statement.text())).await?;
        self.analysis.pin(statement, access.principal())
    }

    /// Judges a step of this statement that runs nothing. Only a refusal is recorded.
    #[inline]
    pub fn check<S: HasNeeds>(
        &self,
        access: &mut Access,
        step: S,
        text: &str,
    ) -> impl Future<Output = Result<Permit<S>>> {
        let is_current = |version| access.gateway().live.is_current(version);
        let reused = match &*self.permit.lock() {
            Some(permit) => permit.extend_to(step.into(), is_current),
            None => Err(step.into()),
        };
        match reused {
            Ok(permit) => at_once(Ok(permit)),
            Err(request) => detour(self.judge(access, request, Some(text), false)),
        }
    }

    /// Judges one execution of this statement.
    #[inline]
    pub fn admit<S: HasNeeds>(
        &self,
        access: &mut Access,
        step: S,
        text: &str,
    ) -> impl Future<Output = Result<Permit<S>>> {
        let reused = match &*self.permit.lock() {
            Some(permit) => access.reuse_permit(permit, step.into()),
            None => Err(step.into()),
        };
        match reused {
            Ok(permit) => at_once(Ok(permit)),
            Err(request) => detour(self.judge(access, request, Some(text), true)),
        }
    }

    async fn judge<S>(
        &self,
        access: &mut Access,
        request: Request<S>,
        text: Option<&str>,
        runs: bool,
    ) -> Result<Permit<S>> {
        let text = text.filter(|_| self.understood).unwrap_or(&self.label);
        let permit = if runs {
            access.authorize(request, text).await
        } else {
            access.authorize_quietly(request, text).await
        }?;
        if let Ok(own) = permit.extend_to(self.analysis.clone().into(), |_| true) {
            *self.permit.lock() = Some(own);
        }
        Ok(permit)
    }

    fn with(&self, analysis: Analysis) -> Self {
        Self { analysis: analysis.into(), label: self.label.clone(), permit: Mutex::default(), ..*self }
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
        analysis.needs().iter().map(|need| if let Need::AnyOf(choices) = need { choices.len() } else { 1 });
    shape.len() + analysis.pinning_bytes() + ITEM_BYTES * (2 + patterns.sum::<usize>())
}
