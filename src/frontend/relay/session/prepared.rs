//! The statements and portals that the backend keeps under a name, as the search path, the catalog and the policy
//! move on.

use std::sync::Arc;

use super::Session;
use super::authority::aborted;
use crate::backend::postgres::connection::{OWN_NAME, Own};
use crate::dialect::relational::{Analysis, Effect, Flavor, Scanner, Statement};
use crate::error::{Error, Result};
use crate::frontend::relay::analyses::Judged;
use crate::frontend::relay::held::{
    Portal, Prepared, Stored, moved, stale, unknown_portal, unknown_statement,
};
use crate::frontend::relay::replies::{Request, Sender};
use crate::frontend::relay::sent::Sent;

impl Session {
    /// Adds to an `EXECUTE` or a `FETCH` the needs of what it names, and says whether that has to be prepared
    /// again before it may run.
    pub(super) async fn with_target(
        &mut self,
        judged: &Arc<Judged>,
        text: &str,
    ) -> Result<(Arc<Judged>, bool)> {
        let (target, missing) = match &judged.analysis.effect {
            Effect::Execute(name) => {
                (self.relayed_statement(name, Some(text)).await?, unknown_statement(name))
            }
            Effect::Fetch(name) => {
                (self.relayed_portal(name, Some(text)).await?, unknown_portal("cursor", name))
            }
            _ => return Ok((judged.clone(), false)),
        };
        match target {
            Some(target) if self.is_root() || may_be_named(&target.judged.analysis) => {
                let is_outdated = target.view.is_some() && target.is_outdated(self.client.access.principal());
                Ok((judged.and(&target.judged).into(), is_outdated))
            }
            Some(_) => {
                let error = Error::unsupported("EXECUTE and FETCH can name only a query or a write")
                    .with_hint("Run a statement of another kind with Bind and Execute.");
                Err(self.client.access.reject(text, error))
            }
            None if self.is_root() => Ok((judged.clone(), false)),
            None => Err(missing),
        }
    }

    /// The backend's statement of this name, if using it takes no wait and no new analysis.
    #[inline]
    pub(super) fn statement_at_hand(&self, name: &str) -> Option<Stored> {
        let Prepared::Relayed(stored) = self.replies.held.statements.certain(name, self.batch)? else {
            return None;
        };
        stored.is_analysed_under(self.good_outlook()?).then(|| stored.clone())
    }

    #[inline]
    pub(super) fn portal_at_hand(&self, name: &str) -> Option<Stored> {
        let Portal::Relayed { stored, .. } = self.replies.held.portals.certain(name, self.batch)? else {
            return None;
        };
        stored.is_analysed_under(self.good_outlook()?).then(|| stored.clone())
    }

    /// Waits until it is sure which statement has this name.
    pub(super) async fn statement(&mut self, name: &str) -> Result<Option<&mut Prepared>> {
        if self.replies.held.statements.is_uncertain(name, self.batch) {
            self.catch_up().await?;
        }
        Ok(self.replies.held.statements.get(name))
    }

    pub(super) async fn portal(&mut self, name: &str) -> Result<Option<&mut Portal>> {
        if self.replies.held.portals.is_uncertain(name, self.batch) {
            self.catch_up().await?;
        }
        Ok(self.replies.held.portals.get(name))
    }

    /// The backend's statement of this name, checked under the present outlook. A refusal is recorded as one of
    /// the statement `using` it, if there is one.
    pub(super) async fn relayed_statement(
        &mut self,
        name: &str,
        using: Option<&str>,
    ) -> Result<Option<Stored>> {
        let Some(Prepared::Relayed(stored)) = self.statement(name).await? else { return Ok(None) };
        let mut stored = stored.clone();
        if self.renew(&mut stored, using).await? {
            self.keep(name, &stored);
        }
        Ok(Some(stored))
    }

    pub(super) async fn relayed_portal(&mut self, name: &str, using: Option<&str>) -> Result<Option<Stored>> {
        let Some(Portal::Relayed { stored, .. }) = self.portal(name).await? else { return Ok(None) };
        let mut stored = stored.clone();
        if self.renew(&mut stored, using).await? {
            if stored.is_outdated(self.client.access.principal()) {
                return Err(moved());
            }
            if let Some(Portal::Relayed { stored: kept, .. }) = self.replies.held.portals.get(name) {
                *kept = stored.clone();
            }
        }
        Ok(Some(stored))
    }

    /// Fails if one more named statement, or else portal, would pass a limit.
    pub(super) async fn make_room(&mut self, is_statement: bool, bytes: usize) -> Result<()> {
        if self.replies.held.check_room(is_statement, bytes, self.limits()).is_err() {
            // What is being closed or replaced still counts.
            self.catch_up().await?;
        }
        self.replies.held.check_room(is_statement, bytes, self.limits())
    }

    /// Analyses `stored` again if its names may stand for something else by now, and says whether it did.
    async fn renew(&mut self, stored: &mut Stored, using: Option<&str>) -> Result<bool> {
        let outlook = self.outlook()?;
        let view = outlook.view.id;
        if stored.is_analysed_under(outlook) {
            return Ok(false);
        }
        let latest = self.analyse(&self.statement_of(&stored.sent)?).map_err(|mut error| {
            error.position = None;
            error
        })?;
        // The portal of an `EXECUTE` or a `FETCH` may keep rows of what it has named.
        let keeps_rows = matches!(latest.analysis.effect, Effect::Execute(_) | Effect::Fetch(_));
        stored.judged = match latest {
            latest if stored.is_inner => latest.inner().into(),
            latest if keeps_rows => latest.and(&stored.judged).into(),
            latest => latest,
        };
        stored.view = Some(view);
        stored
            .judged
            .require(&mut self.client.access, using.or(Some(stored.sent.text())))
            .await
            .map(|()| true)
    }

    /// Has the backend hold the right text under the name that `judged` executes, if it is an `EXECUTE`.
    pub(super) async fn update_target(&mut self, judged: &Judged, text: &str) -> Result<()> {
        if let Effect::Execute(name) = &judged.analysis.effect
            && let Some(mut target) = self.relayed_statement(name, Some(text)).await?
            && target.is_outdated(self.client.access.principal())
        {
            self.prepare_again(name, &mut target).await?;
        }
        Ok(())
    }

    /// Replaces the backend's statement of this name by the text that is now right for it. As when the backend plans
    /// a statement again, its parameters keep their types, and its result has to keep its own.
    pub(super) async fn prepare_again(&mut self, name: &str, stored: &mut Stored) -> Result<()> {
        if self.flavor() == Flavor::QuestDb {
            return Err(moved());
        }
        self.catch_up().await?;
        if self.replies.status == b'E' {
            return Err(aborted());
        }
        let earlier = stored.sent.clone();
        let (statement, access) = (self.statement_of(&earlier)?, &mut self.client.access);
        let pinned = stored.judged.pin(access, &statement).await?;
        let permit = stored.judged.check(access, pinned, statement.text()).await?;
        stored.is_lost = true;
        self.keep(name, stored);
        self.send(Own::CloseStatement(name), Request::Close, Sender::Gateway)?;
        let sent = if stored.is_inner {
            self.close_own()?;
            let sent =
                Arc::new(Sent::parsed(&statement, self.batch_link()?.run(OWN_NAME, permit), Vec::new()));
            let requests = [Request::Parse, Request::Bind, Request::Describe, Request::Ask];
            requests.into_iter().for_each(|request| self.replies.expect(request, Sender::Gateway));
            self.close_own().map(|()| sent)?
        } else {
            let (types, link) = (earlier.types(), self.batch_link()?);
            let sent = Arc::new(Sent::parsed(&statement, link.parse(name, permit, &types), types));
            link.send(Own::DescribeStatement(name));
            self.replies.expect_about(&sent, Request::Parse, Sender::Gateway);
            self.replies.expect_about(&sent, Request::Describe, Sender::Gateway);
            sent
        };
        self.catch_up().await?;
        if !earlier.has_columns_of(&sent)? {
            return Err(stale("cached plan must not change result type"));
        }
        (stored.sent, stored.is_lost) = (sent, false);
        self.keep(name, stored);
        Ok(())
    }

    fn keep(&mut self, name: &str, stored: &Stored) {
        if let Some(Prepared::Relayed(kept)) = self.replies.held.statements.get(name) {
            *kept = stored.clone();
        }
    }

    fn statement_of<'a>(&self, sent: &'a Sent) -> Result<Statement<'a>> {
        Scanner::new(self.flavor(), sent.source()).next().map(Option::unwrap_or_default)
    }
}

/// Whether all that a statement does shows in its needs, so that it can run under another's name.
fn may_be_named(analysis: &Analysis) -> bool {
    analysis.effect == Effect::None && analysis.shown_parameters.is_empty()
}
