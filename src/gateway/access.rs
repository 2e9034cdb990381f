//! Authorization for one connection. Every check passes through here, and so into the audit log.

use std::sync::Arc;

use super::audit::{AuditEvent, AuditRecord, MAX_STATEMENT_BYTES};
use super::{Gateway, SHOWN_STATEMENT_BYTES, SessionHandle, Signal};
use crate::authority::{Denial, Needs, Permit, Policy, Principal, Privilege, Request, UserName};
use crate::budget;
use crate::dialect::{first_word, narrower_statement, redact};
use crate::error::{Error, Result};
use crate::limits::Limits;
use crate::protocol::TransactionStatus;
use crate::watermark::Mark;

/// A logged-in user, kept up to date with the policy.
///
/// Once the user is dropped or locked out, every method fails with 57P01, which must end the
/// connection.
#[derive(Clone)]
pub struct Access {
    gateway: Arc<Gateway>,
    principal: Principal,
    session: Arc<SessionHandle>,
    /// With the budget's generation in which they were read.
    limits: (u64, Arc<Limits>),
}

impl Access {
    pub fn new(gateway: Arc<Gateway>, principal: Principal, session: Arc<SessionHandle>) -> Self {
        Self {
            limits: (gateway.budget.generation(), gateway.budget.limits()),
            gateway,
            principal,
            session,
        }
    }

    #[inline]
    pub fn session(&self) -> &SessionHandle {
        &self.session
    }

    /// The limits as of the last [`Access::refresh_limits`].
    #[inline]
    pub fn limits(&self) -> &Limits {
        &self.limits.1
    }

    /// Takes up limits that have been reloaded. Says whether there were any.
    #[inline]
    pub fn refresh_limits(&mut self) -> bool {
        let generation = self.gateway.budget.generation();
        let has_changed = generation != self.limits.0;
        if has_changed {
            self.limits = (generation, self.gateway.budget.limits());
        }
        has_changed
    }

    /// Notes that the session is about to parse `text`. A short text is left until it is checked.
    #[inline]
    pub fn note_unparsed(&self, text: &str) {
        if text.len() > SHOWN_STATEMENT_BYTES {
            self.session.note_statement(&first_word(text));
        }
    }

    /// Notes that the client has sent a message.
    #[inline]
    pub fn note_active(&self) {
        self.gateway.live.note_time(self.session.note_active());
    }

    /// Notes that all that the client has sent is answered.
    #[inline]
    pub fn note_idle(&self, status: TransactionStatus) {
        if let Some(taken) = self.session.note_idle(status) {
            self.gateway.metrics.latency.observe(taken.as_secs_f64());
        }
    }

    pub fn gateway(&self) -> &Arc<Gateway> {
        &self.gateway
    }

    /// The user as of the last [`Access::refresh`].
    pub fn principal(&self) -> &Principal {
        &self.principal
    }

    pub fn user(&self) -> &UserName {
        &self.principal.user().name
    }

    /// The user's watermark, if they have one.
    #[inline]
    pub fn watermark(&self) -> Option<Mark> {
        let (user, gateway) = (self.principal.user(), &self.gateway);
        let mark = || {
            Mark::of(
                user.name.as_str(),
                &gateway.live.master_key(),
                gateway.config.watermark,
            )
        };
        user.watermark.then(mark)
    }

    /// Reloads the user and their roles if the policy has changed.
    pub async fn refresh(&mut self) -> Result<&Principal> {
        if !self.gateway.live.is_current(self.principal.version()) {
            Box::pin(self.gateway.live.ready()).await?;
            let live = self.gateway.live.clone();
            live.read(|policy| self.refresh_from(policy))?;
        }
        Ok(&self.principal)
    }

    /// Authorizes one execution of a statement against the current policy. `text` is for the audit
    /// log.
    pub async fn authorize<S>(&mut self, request: Request<S>, text: &str) -> Result<Permit<S>> {
        let permit = self.authorize_quietly(request, text).await?;
        if self.gateway.audit.wants_allowed() {
            self.audit(permit.needs(), text)?;
        }
        self.gateway.metrics.allowed.inc();
        Ok(permit)
    }

    /// As [`Access::authorize`], for a statement that everyone may run and that no backend gets.
    pub fn allow(&self, text: &str) -> Result<()> {
        self.session.note_statement(text);
        if self.gateway.audit.wants_allowed() {
            self.audit(&Needs::default(), text)?;
        }
        self.gateway.metrics.allowed.inc();
        Ok(())
    }

    /// Records a statement as allowed, whether or not all such statements are recorded.
    pub fn audit(&self, needs: &Needs, text: &str) -> Result<()> {
        let record = || self.record(AuditEvent::Statement, needs, &self.redact(text));
        self.gateway.audit.write(record)
    }

    /// As [`Access::authorize`], for a step that is not an execution, such as Describe: only a
    /// refusal is recorded.
    pub async fn authorize_quietly<S>(
        &mut self,
        request: Request<S>,
        text: &str,
    ) -> Result<Permit<S>> {
        let needs = request.needs().clone();
        self.session.note_statement(text);
        if needs.is_slow_to_check() {
            budget::offload().await;
        }
        let verdict = self.refresh().await?.authorize(request);
        verdict.map_err(|denial| self.deny(denial, &needs, text))
    }

    /// Fails unless the user meets `needs` now. It returns no permit, so nothing can be sent to a
    /// backend on this check alone. Only a refusal is recorded.
    pub async fn require(&mut self, needs: &Needs, text: &str) -> Result<()> {
        if needs.is_slow_to_check() {
            budget::offload().await;
        }
        self.refresh().await?;
        self.require_as_refreshed(needs, text)
    }

    /// As [`Access::require`], by the policy as of the last [`Access::refresh`].
    pub(super) fn require_as_refreshed(&self, needs: &Needs, text: &str) -> Result<()> {
        let verdict = self.principal.check(needs);
        verdict.map_err(|denial| self.deny(denial, needs, text))
    }

    /// Whether another execution may reuse a verdict given under policy `version`. This takes no
    /// lock. If it returns false, call [`Access::authorize`].
    #[inline]
    pub fn reuse_verdict(&self, version: u64) -> bool {
        let reusable = self.gateway.live.is_current(version) && !self.gateway.audit.wants_allowed();
        if reusable {
            self.gateway.metrics.allowed.inc();
        }
        reusable
    }

    /// A permit for one more execution that shares the needs of `earlier`, or else the request
    /// back.
    #[inline]
    pub fn reuse_permit<S, T>(
        &self,
        earlier: &Permit<S>,
        request: Request<T>,
    ) -> Result<Permit<T>, Request<T>> {
        earlier.extend_to(request, |version| self.reuse_verdict(version))
    }

    /// Checks a running statement again, if the policy has changed since `version`.
    pub async fn recheck(&mut self, needs: &Needs, version: &mut u64, text: &str) -> Result<()> {
        if !self.gateway.live.is_current(*version) {
            self.require(needs, text).await?;
            *version = self.principal.version();
        }
        Ok(())
    }

    /// Records that `text` was rejected before it could be checked, and returns the error.
    pub fn reject(&self, text: &str, error: Error) -> Error {
        self.gateway.metrics.refused.inc();
        let shown = first_word(text);
        self.session.note_statement(&shown);
        let record =
            || (self.record(AuditEvent::Statement, &Needs::default(), &shown)).failed(&error);
        // The statement does not run either way.
        let _ = self.gateway.audit.write(record);
        error
    }

    /// Takes the user and their roles from `policy`.
    pub(super) fn refresh_from(&mut self, policy: &Policy) -> Result<()> {
        if let Some(lockout) = policy.lockout(self.principal.user()) {
            return Err(Signal::from(lockout).error());
        }
        self.principal = policy.principal(self.user().as_str())?;
        Ok(())
    }

    /// Records that the statement `text` was refused, and gives the error.
    fn deny(&self, denial: Denial, needs: &Needs, text: &str) -> Error {
        let narrower = match &denial {
            Denial::Missing {
                privilege: Privilege::ReadTimeseries,
                pattern,
                ..
            } => {
                let flavor = self.gateway.config.flavor();
                narrower_statement(text, pattern, flavor, &self.principal, self.limits())
            }
            _ => None,
        };
        let mut error = Error::from(denial);
        if let (Some(narrower), Some(hint)) = (narrower, &mut error.hint) {
            *hint = format!("{narrower}\nYour grants allow that much. The rest would take: {hint}");
        }
        self.refuse(error, needs, || self.redact(text))
    }

    /// Records a refusal of the statement that is `shown` this way.
    pub(super) fn refuse(
        &self,
        error: Error,
        needs: &Needs,
        shown: impl FnOnce() -> String,
    ) -> Error {
        self.gateway.metrics.refused.inc();
        let record = || (self.record(AuditEvent::Statement, needs, &shown())).outcome(Some(&error));
        let _ = self.gateway.audit.write(record);
        error
    }

    fn redact(&self, text: &str) -> String {
        redact(text, self.gateway.config.flavor(), MAX_STATEMENT_BYTES)
    }

    /// `shown` must hold no password.
    pub(super) fn record(&self, event: AuditEvent, needs: &Needs, shown: &str) -> AuditRecord {
        AuditRecord::new(event, self.user().as_str(), self.session.address)
            .connection(self.session.id)
            .statement(shown)
            .needs(&self.principal, needs)
    }
}
