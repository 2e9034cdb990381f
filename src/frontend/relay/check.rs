//! A statement's analysis in one session, and the way from it to a permit.

use crate::budget::Reservation;
use std::sync::Arc;

use parking_lot::Mutex;

use super::fast_path::{fast_path, slow_path};
use crate::authority::{HasNeeds, Need, Permit, Privilege, Request};
use crate::dialect::first_word;
use crate::dialect::relational::{Analysis, Effect, Pinned, ScannedStatement};
use crate::error::{Error, Result};
use crate::gateway::Access;

/// An analysis, and the permit that one session's user last got for its needs.
#[derive(Debug)]
pub struct CachedCheck {
    pub analysis: Arc<Analysis>,
    pub kind: CommandKind,
    /// What stands for the text in the audit log where that is no longer held, or was not
    /// understood.
    label: String,
    is_understood: bool,
    permit: Mutex<Option<Permit<Arc<Analysis>>>>,
    memory: Reservation,
}

/// What the relay has to know of a statement beyond its effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CommandKind {
    /// A query or a write, whose names the server resolves at Bind. For other kinds that may wait
    /// until Execute.
    Rows,
    Copy,
    /// Leaves something in the session that a new connection would not have.
    Set,
    Other,
}

impl CachedCheck {
    pub fn new(analysis: Arc<Analysis>, text: &str) -> Self {
        let label = first_word(text);
        let kind = match label
            .to_ascii_lowercase()
            .split(' ')
            .next()
            .unwrap_or_default()
        {
            "select" | "with" | "values" | "table" | "insert" | "update" | "delete" | "merge" => {
                CommandKind::Rows
            }
            "" if text.starts_with('(') => CommandKind::Rows,
            "copy" => CommandKind::Copy,
            "set" | "listen" => CommandKind::Set,
            _ => CommandKind::Other,
        };
        Self {
            analysis,
            kind,
            label,
            is_understood: true,
            memory: Reservation::default(),
            permit: Mutex::default(),
        }
    }

    /// Reserves the memory of its analysis, which it may keep after the shared cache has let go.
    pub fn reserved(mut self) -> Result<Self> {
        self.memory.resize(self.analysis.bytes()).map(|()| self)
    }

    /// A text without a statement.
    pub fn empty() -> Arc<Self> {
        Self::new(Arc::default(), "").into()
    }

    /// A text that was not understood, which only root may send.
    pub fn opaque(text: &str) -> Self {
        let mut check = Self::new(Arc::default(), text);
        let reads = check.kind == CommandKind::Rows
            && (check.label.starts_with(['i', 'I']) || !text.to_ascii_lowercase().contains("into"));
        let effect = if reads || check.kind == CommandKind::Copy || text.is_empty() {
            Effect::None
        } else {
            Effect::Unknown
        };
        check.analysis = Arc::new(Analysis::opaque(effect));
        check.is_understood = false;
        check
    }

    /// Lets root send a text that was not understood, and refuses it to anyone else with `error`.
    pub fn for_root_only(text: &str, error: Error, access: &Access) -> Result<Arc<Self>> {
        if access.principal().is_root() {
            Ok(Self::opaque(text).into())
        } else {
            Err(access.reject(text, error))
        }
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
            Need::Product(product) => product.privilege == Privilege::ReadTimeseries,
            Need::AnyOf(choices) => choices
                .iter()
                .all(|(privilege, _)| *privilege == Privilege::ReadTimeseries),
            Need::Owner(_)
            | Need::Delegation(_)
            | Need::Member(_)
            | Need::NoBackendRole
            | Need::RootOnly(_) => false,
        };
        matches!(self.analysis.effect, Effect::None | Effect::CopyOut)
            && self.analysis.needs().iter().all(reads)
    }

    /// Whether QuestDB may carry it out as soon as it parses it.
    pub fn may_run_at_parse(&self) -> bool {
        self.kind != CommandKind::Rows
            && !self.only_reads()
            && !matches!(self.analysis.effect, Effect::Transaction(_))
    }

    /// Whether it was allowed under the policy of this moment.
    #[inline]
    pub fn has_passed(&self, access: &Access) -> bool {
        self.permit
            .lock()
            .as_ref()
            .is_some_and(|permit| access.gateway().live.is_current(permit.version()))
    }

    /// Fails unless it is allowed. Only a refusal is recorded. `text` is for the audit log.
    #[inline]
    pub fn require(
        &self,
        access: &mut Access,
        text: Option<&str>,
    ) -> impl Future<Output = Result<()>> {
        match self.has_passed(access) {
            true => fast_path(Ok(())),
            false => slow_path(async move {
                self.ask_policy(access, self.analysis.clone().into(), text, false)
                    .await
                    .map(drop)
            }),
        }
    }

    /// The text to send for `statement`, if it is allowed.
    #[inline]
    pub async fn pin(
        &self,
        access: &mut Access,
        statement: &ScannedStatement<'_>,
    ) -> Result<Pinned> {
        self.require(access, Some(statement.text())).await?;
        self.analysis.pin(statement, access.principal())
    }

    /// A permit for a step of this statement that runs nothing, such as Parse or Bind. Only a
    /// refusal is recorded.
    #[inline]
    pub fn authorize_quietly<S: HasNeeds>(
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
            Ok(permit) => fast_path(Ok(permit)),
            Err(request) => slow_path(self.ask_policy(access, request, Some(text), false)),
        }
    }

    /// A permit for one execution of this statement.
    #[inline]
    pub fn authorize<S: HasNeeds>(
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
            Ok(permit) => {
                access.session().note_statement(self.shown(Some(text)));
                fast_path(Ok(permit))
            }
            Err(request) => slow_path(self.ask_policy(access, request, Some(text), true)),
        }
    }

    /// Gets a new verdict, and keeps it. `runs` says whether the request is an execution.
    async fn ask_policy<S>(
        &self,
        access: &mut Access,
        request: Request<S>,
        text: Option<&str>,
        runs: bool,
    ) -> Result<Permit<S>> {
        let text = self.shown(text);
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

    /// What stands for the statement in the audit log and in `SHOW SESSIONS`.
    #[inline]
    fn shown<'a>(&'a self, text: Option<&'a str>) -> &'a str {
        text.filter(|_| self.is_understood).unwrap_or(&self.label)
    }

    fn with(&self, analysis: Analysis) -> Self {
        Self {
            analysis: analysis.into(),
            label: self.label.clone(),
            permit: Mutex::default(),
            memory: Reservation::default(),
            ..*self
        }
    }
}
