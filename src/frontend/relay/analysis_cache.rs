//! Analyses by fingerprint: a small cache for each session, in front of one that all sessions
//! share.

use crate::budget;
use std::sync::Arc;

use foldhash::HashMap;
use quick_cache::Weighter;

use super::check::CachedCheck;
use super::namespace::Namespace;
use crate::dialect::relational::{Analysis, SearchPath};
use crate::error::Result;

/// What one session's cache may weigh. When it is full it starts afresh from the shared one.
const SESSION_BYTES: usize = 128 << 10;

/// The id of a catalog, a search path and a fingerprint.
type AnalysisKey = (u64, SearchPath, Box<[u8]>);

pub struct SharedAnalyses(quick_cache::sync::Cache<AnalysisKey, Arc<Analysis>, ByWeight>);

#[derive(Clone)]
struct ByWeight;

/// One session's analyses in one namespace, each with its last permit.
#[derive(Default)]
pub struct SessionAnalyses {
    namespace: u64,
    by_fingerprint: HashMap<Box<[u8]>, Arc<CachedCheck>>,
    weight: usize,
}

impl SharedAnalyses {
    pub fn new(bytes: u64) -> Self {
        let entries = (bytes >> 10).clamp(16, 1 << 20) as usize;
        Self(quick_cache::sync::Cache::with_weighter(
            entries, bytes, ByWeight,
        ))
    }

    /// The analysis of `fingerprint` in `namespace`, from `analyze` if it is not known. Errors are
    /// not kept.
    pub async fn get(
        &self,
        namespace: &Namespace,
        fingerprint: &[u8],
        analyze: impl Fn() -> Result<Analysis>,
    ) -> Result<Arc<Analysis>> {
        let key = (
            namespace.version().id,
            namespace.path().clone(),
            fingerprint.into(),
        );
        if let Some(known) = self.0.get(&key) {
            return Ok(known);
        }
        let analysis = Arc::new(budget::compute(analyze).await?.0);
        self.0.insert(key, analysis.clone());
        Ok(analysis)
    }
}

impl Weighter<AnalysisKey, Arc<Analysis>> for ByWeight {
    fn weight(&self, (_, _, fingerprint): &AnalysisKey, analysis: &Arc<Analysis>) -> u64 {
        weight(fingerprint, analysis) as u64
    }
}

impl SessionAnalyses {
    #[inline]
    pub fn get(&self, namespace: &Namespace, fingerprint: &[u8]) -> Option<&Arc<CachedCheck>> {
        self.by_fingerprint
            .get(fingerprint)
            .filter(|_| self.namespace == namespace.id())
    }

    /// Whether `fingerprint` has been analysed in any namespace, and so is not that of an authority
    /// statement.
    #[inline]
    pub fn knows(&self, fingerprint: &[u8]) -> bool {
        self.by_fingerprint.contains_key(fingerprint)
    }

    pub fn insert(&mut self, namespace: &Namespace, fingerprint: &[u8], check: &Arc<CachedCheck>) {
        let weight = weight(fingerprint, &check.analysis);
        if weight > SESSION_BYTES {
            return;
        }
        if self.namespace != namespace.id() || self.weight + weight > SESSION_BYTES {
            self.by_fingerprint.clear();
            self.namespace = namespace.id();
            self.weight = 0;
        }
        self.weight += weight;
        self.by_fingerprint
            .insert(fingerprint.into(), check.clone());
    }
}

fn weight(fingerprint: &[u8], analysis: &Analysis) -> usize {
    fingerprint.len() + analysis.bytes()
}
