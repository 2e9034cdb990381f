//! Keeps the statements and portals that the server holds right, as the search path, the catalog
//! and the policy change.

use std::sync::Arc;

use super::RelaySession;
use crate::backend::postgres::{INTERNAL_NAME, InternalMessage};
use crate::dialect::relational::{Analysis, Effect, Flavor, ScannedStatement, Scanner};
use crate::error::{Error, Result};
use crate::frontend::errors::{
    result_type_changed, stale_plan, transaction_aborted, unknown_portal, unknown_statement,
};
use crate::frontend::relay::check::CachedCheck;
use crate::frontend::relay::prepared::{RelayPortal, RelayStatement, ServerStatement};
use crate::frontend::relay::protocol_state::{Origin, RequestKind};
use crate::frontend::relay::sent::SentText;
use crate::protocol::TransactionStatus;

impl RelaySession {
    /// The server's statement of this name, if using it takes no wait and no new analysis.
    #[inline]
    pub(super) fn current_statement(&self, name: &str) -> Option<ServerStatement> {
        let known = self
            .transport
            .prepared()
            .statements
            .certain(name, self.transport.batch_start())?;
        let RelayStatement::Server(statement) = known else {
            return None;
        };
        self.resolver
            .is_current(statement.namespace, &self.transport)
            .then(|| statement.clone())
    }

    /// As [`RelaySession::current_statement`], for a portal.
    #[inline]
    pub(super) fn current_portal(&self, name: &str) -> Option<ServerStatement> {
        let known = self
            .transport
            .prepared()
            .portals
            .certain(name, self.transport.batch_start())?;
        let RelayPortal::Server { statement, .. } = known else {
            return None;
        };
        self.resolver
            .is_current(statement.namespace, &self.transport)
            .then(|| statement.clone())
    }

    /// Waits until it is sure which statement has this name.
    pub(super) async fn statement(&mut self, name: &str) -> Result<Option<&mut RelayStatement>> {
        if self
            .transport
            .prepared()
            .statements
            .is_uncertain(name, self.transport.batch_start())
        {
            self.transport.drain_unless_skipping().await?;
        }
        Ok(self.transport.prepared_mut().statements.get(name))
    }

    /// Waits until it is sure which portal has this name.
    pub(super) async fn portal(&mut self, name: &str) -> Result<Option<&mut RelayPortal>> {
        if self
            .transport
            .prepared()
            .portals
            .is_uncertain(name, self.transport.batch_start())
        {
            self.transport.drain_unless_skipping().await?;
        }
        Ok(self.transport.prepared_mut().portals.get(name))
    }

    /// The server's statement of this name, analysed in the present namespace. If that is refused,
    /// the audit log gets the text of the statement that it is `used_by`, or else its own.
    pub(super) async fn server_statement(
        &mut self,
        name: &str,
        used_by: Option<&str>,
    ) -> Result<Option<ServerStatement>> {
        let Some(RelayStatement::Server(statement)) = self.statement(name).await? else {
            return Ok(None);
        };
        let mut statement = statement.clone();
        if self.reanalyze(&mut statement, used_by).await? {
            self.store_statement(name, &statement);
        }
        Ok(Some(statement))
    }

    /// As [`RelaySession::server_statement`], for a portal, which cannot be prepared again.
    pub(super) async fn server_portal(
        &mut self,
        name: &str,
        used_by: Option<&str>,
    ) -> Result<Option<ServerStatement>> {
        let Some(RelayPortal::Server { statement, .. }) = self.portal(name).await? else {
            return Ok(None);
        };
        let mut statement = statement.clone();
        if self.reanalyze(&mut statement, used_by).await? {
            if statement.is_outdated(self.transport.access().principal()) {
                return Err(names_moved());
            }
            if let Some(RelayPortal::Server {
                statement: stored, ..
            }) = self.transport.prepared_mut().portals.get(name)
            {
                *stored = statement.clone();
            }
        }
        Ok(Some(statement))
    }

    /// Adds to an `EXECUTE` or a `FETCH` the needs of its target: the statement or cursor that it
    /// names. Also says whether the target has to be prepared again before it may run.
    pub(super) async fn add_target_needs(
        &mut self,
        check: &Arc<CachedCheck>,
        text: &str,
    ) -> Result<(Arc<CachedCheck>, bool)> {
        let target = match &check.analysis.effect {
            Effect::Execute(name) => self
                .server_statement(name, Some(text))
                .await?
                .ok_or_else(|| unknown_statement(name)),
            Effect::Fetch(name) => self
                .server_portal(name, Some(text))
                .await?
                .ok_or_else(|| unknown_portal("cursor", name)),
            _ => return Ok((check.clone(), false)),
        };
        let access = self.transport.access();
        let is_root = self.transport.is_root();
        match target {
            Ok(target) if is_root || may_be_target(&target.check.analysis) => {
                let is_outdated =
                    target.namespace.is_some() && target.is_outdated(access.principal());
                Ok((check.and(&target.check).into(), is_outdated))
            }
            Ok(_) => {
                let error =
                    Error::unsupported("EXECUTE and FETCH can name only a query or a write")
                        .with_hint("Run a statement of another kind with Bind and Execute.");
                Err(access.reject(text, error))
            }
            Err(_) if is_root => Ok((check.clone(), false)),
            Err(missing) => Err(missing),
        }
    }

    /// If `check` is that of an `EXECUTE`, has the server hold the right text for the statement
    /// that it names.
    pub(super) async fn update_target(&mut self, check: &CachedCheck, text: &str) -> Result<()> {
        if let Effect::Execute(name) = &check.analysis.effect
            && let Some(mut target) = self.server_statement(name, Some(text)).await?
            && target.is_outdated(self.transport.access().principal())
        {
            self.reprepare(name, &mut target).await?;
        }
        Ok(())
    }

    /// Replaces the server's statement of this name by the text that is now right for it. As when
    /// PostgreSQL plans a statement again, its parameters keep their types, and its result has to
    /// keep its own.
    pub(super) async fn reprepare(
        &mut self,
        name: &str,
        statement: &mut ServerStatement,
    ) -> Result<()> {
        if self.transport.flavor() == Flavor::QuestDb {
            return Err(names_moved());
        }
        self.transport.drain_unless_skipping().await?;
        if self.transport.status() == TransactionStatus::Error {
            return Err(transaction_aborted());
        }
        let earlier = statement.sent.clone();
        let source = self.scan_again(&earlier)?;
        let access = self.transport.access_mut();
        let pinned = statement.check.pin(access, &source).await?;
        let permit = statement
            .check
            .authorize_quietly(access, pinned, source.text())
            .await?;
        statement.is_lost = true;
        self.store_statement(name, statement);

        let transport = &mut self.transport;
        transport.send(
            InternalMessage::CloseStatement(name),
            RequestKind::Close,
            Origin::Gateway,
        )?;
        let sent = if statement.is_inner {
            // It was made by SQL's `PREPARE`, which is run again.
            transport.close_internal()?;
            let pinned = transport.connection()?.run(INTERNAL_NAME, permit);
            for kind in [
                RequestKind::Parse,
                RequestKind::Bind,
                RequestKind::Describe,
                RequestKind::InternalQuery,
            ] {
                transport.expect(kind, Origin::Gateway, None);
            }
            transport.close_internal()?;
            Arc::new(SentText::parsed(&source, pinned, Vec::new()))
        } else {
            let types = earlier.parameter_types();
            let connection = transport.connection()?;
            let pinned = connection.parse(name, permit, &types);
            connection.send(InternalMessage::DescribeStatement(name));
            let sent = Arc::new(SentText::parsed(&source, pinned, types));
            transport.expect(RequestKind::Parse, Origin::Gateway, Some(&sent));
            transport.expect(RequestKind::Describe, Origin::Gateway, Some(&sent));
            sent
        };
        transport.drain_unless_skipping().await?;
        if !earlier.has_columns_of(&sent)? {
            return Err(result_type_changed());
        }
        statement.sent = sent;
        statement.is_lost = false;
        self.store_statement(name, statement);
        Ok(())
    }

    /// Analyses and checks `statement` again if its names may stand for something else by now. Says
    /// whether it did.
    async fn reanalyze(
        &mut self,
        statement: &mut ServerStatement,
        used_by: Option<&str>,
    ) -> Result<bool> {
        let namespace = self.resolver.namespace()?.id();
        if self.resolver.still_holds(statement.namespace) {
            return Ok(false);
        }
        let source = self.scan_again(&statement.sent)?;
        let latest = self
            .analyzer
            .analyze_to_send(&source, &self.resolver, &self.transport)
            .await
            .map_err(|mut error| {
                // It is a position in a text that the present message does not have.
                error.position = None;
                error
            })?;
        statement.check = match latest.analysis.effect {
            _ if statement.is_inner => latest.inner().into(),
            // Such a portal may keep rows of its earlier target.
            Effect::Execute(_) | Effect::Fetch(_) => latest.and(&statement.check).into(),
            _ => latest,
        };
        statement.namespace = Some(namespace);
        let text = used_by.unwrap_or(statement.sent.text());
        statement
            .check
            .require(self.transport.access_mut(), Some(text))
            .await?;
        Ok(true)
    }

    fn store_statement(&mut self, name: &str, statement: &ServerStatement) {
        if let Some(RelayStatement::Server(stored)) =
            self.transport.prepared_mut().statements.get(name)
        {
            *stored = statement.clone();
        }
    }

    fn scan_again<'a>(&self, sent: &'a SentText) -> Result<ScannedStatement<'a>> {
        Ok(Scanner::new(self.transport.flavor(), sent.source())
            .next()?
            .unwrap_or_default())
    }
}

/// For a statement whose pinned text has changed, where the gateway cannot prepare it again.
pub(super) fn names_moved() -> Error {
    stale_plan("the statement's names have come to stand for something else")
        .with_hint("Prepare and bind it again.")
}

/// Whether all that a statement does shows in its needs, so that `EXECUTE` or `FETCH` may run it.
fn may_be_target(analysis: &Analysis) -> bool {
    analysis.effect == Effect::None
        && analysis.shown_parameters.is_empty()
        && !analysis.pins_grants()
        && analysis.guarded_tag.is_none()
}
