//! Authorization for one connection. Every check passes through here, and so into the audit log.

use std::net::SocketAddr;
use std::sync::Arc;

use super::audit::{AuditEvent, AuditRecord, first_word};
use super::{Gateway, Signal};
use crate::authority::{
    Change, Delta, Needs, Password, Permit, Policy, Principal, Request, UserName,
};
use crate::error::{Error, Result};
use crate::random;

/// A logged-in user, kept up to date with the policy.
///
/// Once the user is dropped every method fails with 57P01, which must end the connection.
#[derive(Clone)]
pub struct Access {
    gateway: Arc<Gateway>,
    principal: Principal,
    peer: SocketAddr,
}

impl Access {
    pub fn new(gateway: Arc<Gateway>, principal: Principal, peer: SocketAddr) -> Self {
        Self {
            gateway,
            principal,
            peer,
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

    /// Reloads the user and their roles if the policy has changed.
    pub async fn refresh(&mut self) -> Result<&Principal> {
        if !self.gateway.live.is_current(self.principal.version()) {
            Box::pin(self.gateway.live.ready()).await?;
            self.principal = self.gateway.live.read(|policy| self.principal_in(policy))?;
        }
        Ok(&self.principal)
    }

    /// Authorizes one execution of a statement against the current policy. `text` is for the audit
    /// log.
    pub async fn authorize<S>(&mut self, request: Request<S>, text: &str) -> Result<Permit<S>> {
        let permit = self.authorize_quietly(request, text).await?;
        if self.gateway.audit.wants_allowed() {
            self.gateway.audit.write(|| {
                self.record(AuditEvent::Statement, permit.needs())
                    .statement(text)
            })?;
        }
        self.gateway.metrics.allowed.inc();
        Ok(permit)
    }

    /// As [`Access::authorize`], for a step that is not an execution, such as Describe: only a
    /// refusal is recorded.
    pub async fn authorize_quietly<S>(
        &mut self,
        request: Request<S>,
        text: &str,
    ) -> Result<Permit<S>> {
        let needs = request.needs().clone();
        let verdict = self.refresh().await?.authorize(request);
        verdict
            .map_err(|denial| self.refuse(denial.into(), |record| record.statement(text), &needs))
    }

    /// Fails unless the user meets `needs` now. It returns no permit, so nothing can be sent to a
    /// backend on this check alone. Only a refusal is recorded.
    pub async fn require(&mut self, needs: &Needs, text: &str) -> Result<()> {
        self.refresh().await?;
        self.require_as_refreshed(needs, text)
    }

    /// As [`Access::require`], by the policy as of the last [`Access::refresh`].
    pub(super) fn require_as_refreshed(&self, needs: &Needs, text: &str) -> Result<()> {
        let verdict = self.principal.check(needs);
        verdict.map_err(|denial| self.refuse(denial.into(), |record| record.statement(text), needs))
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
        let record = || {
            self.record(AuditEvent::Statement, &Needs::default())
                .plain_statement(&first_word(text))
                .failed(&error)
        };
        // The statement does not run either way.
        let _ = self.gateway.audit.write(record);
        error
    }

    /// Changes the policy. The user is authorized against the same version that is being changed.
    pub async fn change(&mut self, change: Change) -> Result<()> {
        let text = change.to_string();
        let needs = change.needs(self.user());
        // A first check keeps unauthorized users from taking the store's lock.
        if let Err(denial) = self.refresh().await?.check(&needs) {
            return Err(self.refuse(
                denial.into(),
                |record| record.plain_statement(&text),
                &needs,
            ));
        }
        let mut actor = self.clone();
        let outcome = self
            .gateway
            .store
            .change(Box::new(move |policy| actor.plan(&change, policy)))
            .await;
        match &outcome {
            Ok(()) => {
                self.gateway.metrics.allowed.inc();
                self.gateway.metrics.policy_changes.inc();
            }
            Err(error) => {
                _ = self.gateway.audit.write(|| {
                    self.record(AuditEvent::Change, &needs)
                        .plain_statement(&text)
                        .failed(error)
                })
            }
        }
        outcome
    }

    fn plan(&mut self, change: &Change, policy: &Policy) -> Result<Delta> {
        self.principal = self.principal_in(policy)?;
        let needs = change.needs(self.user());
        self.principal.check(&needs)?;
        let config = &self.gateway.config;
        let hash = |user: &UserName, password: &Password| {
            let credential = password.credential(user, config.login.method, random::bytes()?)?;
            if user.is_root() && config.is_exposed() && credential.is_of("root", user) {
                return Err(Error::invalid(
                    "root's password cannot be the default while the gateway listens beyond loopback",
                ));
            }
            Ok(credential)
        };
        let delta = change.plan(policy, u64::from_le_bytes(random::bytes()?), hash)?;
        self.gateway.audit.write(|| {
            self.record(AuditEvent::Change, &needs)
                .plain_statement(&change.to_string())
        })?;
        Ok(delta)
    }

    fn principal_in(&self, policy: &Policy) -> Result<Principal> {
        let found = policy.principal(self.user().as_str()).ok();
        found
            .filter(|found| found.user().id == self.principal.user().id)
            .ok_or_else(|| Signal::Dropped.error())
    }

    fn refuse(
        &self,
        error: Error,
        with_text: impl for<'a> FnOnce(AuditRecord<'a>) -> AuditRecord<'a>,
        needs: &Needs,
    ) -> Error {
        self.gateway.metrics.refused.inc();
        let _ = self
            .gateway
            .audit
            .write(|| with_text(self.record(AuditEvent::Statement, needs)).outcome(Some(&error)));
        error
    }

    fn record(&self, event: AuditEvent, needs: &Needs) -> AuditRecord<'_> {
        AuditRecord::new(event, self.user().as_str(), self.peer)
            .findings(self.principal.explain(needs).unwrap_or_default())
    }
}
