//! A logged-in user's change to the policy: its check, its turn at the store, and its record.

use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::Access;
use super::audit::{AuditEvent, MAX_STATEMENT_BYTES};
use super::change_pace::{DELEGATED, OWN_PASSWORD};
use crate::authority::{
    Attribute, Change, Credential, Delta, Grants, Need, Needs, Password, Policy, UserName,
    check_growth,
};
use crate::budget::Slot;
use crate::dialect::relational::Flavor;
use crate::error::{Error, Result};
use crate::path::Pattern;
use crate::{budget, random};

/// How long a change by the grant option may keep others' changes waiting while it is worked out.
const DELEGATED_PLANNING: Duration = Duration::from_secs(1);

impl Access {
    /// Changes the policy, and gives the notices for the client. The user is authorized against the
    /// same version that is being changed.
    pub async fn change(&mut self, change: Change) -> Result<Vec<Error>> {
        let text = shown(&change);
        let needs = change.needs(self.user());
        self.session().note_statement(&text);
        if needs.is_slow_to_check() {
            budget::offload().await;
        }
        // A first check keeps unauthorized users from taking the store's lock.
        if let Err(denial) = self.refresh().await?.check(&needs) {
            return Err(self.refuse(denial.into(), &needs, || text));
        }
        let gateway = self.gateway();
        if let Err(error) = self.store(change.clone(), &needs, &text).await {
            let record = || {
                self.record(AuditEvent::Change, &needs, &text)
                    .failed(&error)
            };
            _ = gateway.audit.write(record);
            return Err(error);
        }
        gateway.metrics.allowed.inc();
        gateway.metrics.policy_changes.inc();
        Ok(gateway.live.read(|policy| change.notices(policy)))
    }

    /// Each user's changes go to the store one at a time, so that nobody's wait behind a queue of
    /// another's.
    async fn store(&self, change: Change, needs: &Needs, text: &str) -> Result<()> {
        let gateway = self.gateway();
        let sets_backend_role = |own: &Attribute| matches!(own, Attribute::BackendRole(Some(_)));
        if change.attributes().iter().any(sets_backend_role)
            && gateway.config.flavor() != Some(Flavor::Postgres)
        {
            return Err(Error::unsupported(
                "backend roles are offered on PostgreSQL only",
            ));
        }
        let _slot = budget::acquire(Slot::PolicyChange).await?;
        let cost = if *needs == Needs::default() && !self.principal().is_root() {
            Some(OWN_PASSWORD)
        } else {
            (self.is_delegated(needs) && gateway.config.store.is_some()).then_some(DELEGATED)
        };
        while let Some(cost) = cost
            && let Err(wait) =
                (gateway.change_pace).admit(self.session().user_id, cost, Instant::now())
        {
            budget::interruptible(tokio::time::sleep(wait)).await?;
        }
        // Hashing is slow on purpose, so it is done before the store is locked.
        let credential = match change.password() {
            Some((user, password)) => {
                budget::offload().await;
                self.hash(user, password)
            }
            None => Err(Error::internal("this change has no password")),
        };
        let mut actor = self.clone();
        let needs = needs.clone();
        let text = text.to_owned();
        let plan = move |policy: &Policy| actor.plan(&change, &needs, &text, credential, policy);
        gateway.store.change(Box::new(plan)).await
    }

    /// Whether the user meets `needs` by the grant option, if at all.
    fn is_delegated(&self, needs: &Needs) -> bool {
        needs.iter().any(|need| match need {
            Need::Delegation(own) => !self.principal().holds(own.global, &Pattern::all()),
            _ => false,
        })
    }

    fn hash(&self, user: &UserName, password: &Password) -> Result<Credential> {
        let config = &self.gateway().config;
        let credential = password.credential(user, config.login.method, random::bytes()?)?;
        if user.is_root() && config.is_exposed() && credential.is_of("root", user) {
            return Err(Error::invalid(
                "root's password cannot be the default while the gateway listens beyond loopback",
            ));
        }
        Ok(credential)
    }

    /// `credential` is that of the change's password, if it has one.
    fn plan(
        &mut self,
        change: &Change,
        needs: &Needs,
        text: &str,
        credential: Result<Credential>,
        policy: &Policy,
    ) -> Result<Delta> {
        self.refresh_from(policy)?;
        let is_delegated = self.is_delegated(needs);
        let plan = || {
            self.principal().check(needs)?;
            let new_id = u64::from_le_bytes(random::bytes()?);
            let delta = change.plan(policy, Timestamp::now().into(), new_id, credential)?;
            if is_delegated && matches!(change, Change::Grant(..)) {
                let limit = self.limits().delegated_patterns;
                for (old, new) in changed_grants(&delta, policy) {
                    check_growth(self.principal(), old, new, limit)?;
                }
            }
            Ok::<_, Error>(delta)
        };
        let delta = match is_delegated {
            true => budget::within(DELEGATED_PLANNING, plan),
            false => plan(),
        }?;
        let record = || self.record(AuditEvent::Change, needs, text);
        self.gateway().audit.write(record).map(|()| delta)
    }
}

/// `change` as the audit log has it. A long one loses its middle, since its end may name the
/// grantee and the terms.
fn shown(change: &Change) -> String {
    let mut text = change.to_string();
    if text.len() > MAX_STATEMENT_BYTES {
        let start = text.floor_char_boundary(MAX_STATEMENT_BYTES / 2);
        let end = text.ceil_char_boundary(text.len() - MAX_STATEMENT_BYTES / 4);
        text.replace_range(start..end, " … ");
    }
    text
}

/// The old and the new grants of each user and role that `delta` rewrites.
fn changed_grants<'a>(
    delta: &'a Delta,
    policy: &'a Policy,
) -> impl Iterator<Item = (&'a Grants, &'a Grants)> {
    let users = (delta.users.values().flatten())
        .filter_map(|new| Some((&policy.user(new.name.as_str()).ok()?.grants, &new.grants)));
    let roles = (delta.roles.values().flatten())
        .filter_map(|new| Some((&policy.role(new.name.as_str()).ok()?.grants, &new.grants)));
    users.chain(roles)
}
