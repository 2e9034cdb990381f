//! Gives authority statements, which the gateway answers itself, their turn among the relayed ones.

use crate::budget::{self, Reservation};
use crate::dialect::charge_tree;
use std::sync::Arc;

use super::RelaySession;
use super::simple::TextPart;
use crate::authority::Change;
use crate::backend::Outcome;
use crate::backend::postgres::InternalMessage;
use crate::dialect;
use crate::dialect::relational::{Flavor, Scanner};
use crate::error::{Error, Result, SqlState};
use crate::frontend::authority::{BoundAuthority, PreparedAuthority};
use crate::frontend::errors::{
    duplicate_portal, duplicate_statement, several_statements, spent_portal, transaction_aborted,
    unknown_portal,
};
use crate::frontend::relay::analyzer::is_unknown_name;
use crate::frontend::relay::authority_portal;
use crate::frontend::relay::authority_portal::AuthorityPortal;
use crate::frontend::relay::check::CachedCheck;
use crate::frontend::relay::name_table::NameChange;
use crate::frontend::relay::prepared::{ObjectKind, RelayPortal, RelayStatement};
use crate::frontend::relay::protocol_state::{Origin, RequestKind};
use crate::frontend::relay::resolver::RefreshMode;
use crate::protocol::request::{Bind, Parse};
use crate::protocol::types::PgType;
use crate::protocol::{TransactionStatus, body, reply};

/// What a named portal may take in a statement and rows that are too small to count by themselves.
const PORTAL_BYTES: usize = 16 << 10;

impl RelaySession {
    /// Runs one statement of a Query.
    pub(super) async fn query_authority(&mut self, statement: BoundAuthority) -> Result<()> {
        let outcome = self.run_authority(&statement).await?;
        let mut portal = AuthorityPortal::new(statement, Vec::new(), Reservation::default());
        portal.set_outcome(outcome).await?;
        let zone = self.transport.zone();
        let out = self.transport.client_output();
        if portal.statement().header().is_some() {
            portal.describe(out)?;
        }
        portal.send_rows(None, zone, out)
    }

    /// `part` is the first statement in the text of the Parse `message`.
    pub(super) async fn parse_authority(
        &mut self,
        name: &str,
        part: TextPart<'_>,
        message: &[u8],
    ) -> Result<()> {
        let Parse {
            text, mut types, ..
        } = Parse::read(body(message))?;
        let prepared = match dialect::split(text.get(part.end()..).unwrap_or_default()).next() {
            Some(_) => Err(several_statements()),
            None => (budget::compute(|| {
                charge_tree(part.text).and_then(|()| PreparedAuthority::parse(part.text))
            })
            .await)
                .map(|(prepared, _)| prepared)
                .map_err(|error| error.shifted(text, part.offset)),
        };
        let prepared =
            prepared.map_err(|error| self.transport.access().reject(part.text, error))?;
        types.resize(prepared.parameter_count().max(types.len()), 0);
        let types: Arc<[u32]> = types
            .into_iter()
            .map(|oid| if oid == 0 { PgType::Text.oid() } else { oid })
            .collect();
        self.transport.drain_unless_skipping().await?;
        if !name.is_empty() && self.transport.prepared_mut().statements.get(name).is_some() {
            return Err(duplicate_statement(name));
        }
        let kept = size_of_val(&*types);
        let room = (self.room_for(ObjectKind::Statement, name, message.len(), kept)).await?;
        let transport = &mut self.transport;
        // An empty statement keeps the name at the server, for DEALLOCATE and against another use.
        let reserves_name =
            !name.is_empty() && transport.is_connected() && transport.flavor() == Flavor::Postgres;
        let request = reserves_name.then(|| transport.next_request());
        let change = NameChange::put(name, RelayStatement::Authority(prepared, types), room);
        transport.prepared_mut().statements.change(request, change);
        if reserves_name {
            return transport.send(
                InternalMessage::Placeholder(name),
                RequestKind::Parse,
                Origin::Client,
            );
        }
        reply::message(transport.client_output(), reply::ParseComplete::new());
        Ok(())
    }

    pub(super) async fn bind_authority(
        &mut self,
        name: &str,
        prepared: &PreparedAuthority,
        types: &[u32],
        message: &[u8],
    ) -> Result<()> {
        let bind = Bind::read(body(message))?;
        self.transport.drain_unless_skipping().await?;
        let values = bind.values(types.len(), |index, _| {
            types.get(index).copied().unwrap_or(0)
        })?;
        let limits = self.transport.limits();
        let bound = budget::compute(|| {
            charge_tree(prepared.text()).and_then(|()| prepared.bind(&values, limits))
        })
        .await;
        let (statement, memory) =
            bound.map_err(|error| self.transport.access().reject(prepared.text(), error))?;
        if !name.is_empty() && self.transport.prepared_mut().portals.get(name).is_some() {
            return Err(duplicate_portal(name));
        }
        let room = (self.room_for(ObjectKind::Portal, name, message.len(), PORTAL_BYTES)).await?;
        let portal = RelayPortal::Authority(
            AuthorityPortal::new(statement, bind.result_formats.to_vec(), memory).into(),
        );
        self.transport
            .prepared_mut()
            .portals
            .change(None, NameChange::put(name, portal, room));
        reply::message(self.transport.client_output(), reply::BindComplete::new());
        Ok(())
    }

    pub(super) async fn describe_authority(
        &mut self,
        prepared: &PreparedAuthority,
        types: &[u32],
    ) -> Result<()> {
        self.transport.drain_unless_skipping().await?;
        let header = prepared.header(self.transport.limits());
        let out = self.transport.client_output();
        reply::parameter_description(out, types);
        authority_portal::describe(header.as_ref(), &[], out)
    }

    pub(super) async fn describe_authority_portal(&mut self, name: &str) -> Result<()> {
        self.transport.drain_unless_skipping().await?;
        let (portal, out) = self.authority_portal(name)?;
        portal.describe(out)
    }

    pub(super) async fn execute_authority_portal(
        &mut self,
        name: &str,
        limit: Option<usize>,
    ) -> Result<()> {
        self.transport.drain_unless_skipping().await?;
        let (portal, _) = self.authority_portal(name)?;
        let statement = portal.statement().clone();
        if !portal.has_run() {
            let outcome = self.run_authority(&statement).await?;
            self.authority_portal(name)?.0.set_outcome(outcome).await?;
        } else if statement.header().is_none() {
            return Err(spent_portal(name));
        } else {
            // The rest of its rows go out only if the user may still see them.
            self.check_possible(&statement)?;
            let access = self.transport.access_mut();
            access
                .require(&statement.needs(access.user()), statement.text())
                .await?;
        }
        let zone = self.transport.zone();
        let (portal, out) = self.authority_portal(name)?;
        portal.send_rows(limit, zone, out)
    }

    /// The portal of this name, and the client's output.
    fn authority_portal(
        &mut self,
        name: &str,
    ) -> Result<(&mut AuthorityPortal, &mut bytes::BytesMut)> {
        let (prepared, out) = self.transport.prepared_and_output();
        match prepared.portals.get(name) {
            Some(RelayPortal::Authority(portal)) => Ok((portal, out)),
            _ => Err(unknown_portal("portal", name)),
        }
    }

    /// Checks and runs a statement, once all before it have finished.
    async fn run_authority(&mut self, statement: &BoundAuthority) -> Result<Outcome> {
        self.analyzer.forbid_retry();
        self.transport.drain_unless_skipping().await?;
        self.check_possible(statement)
            .map_err(|error| self.transport.access().reject(statement.text(), error))?;
        let explained = match statement.explained() {
            Some((inner, offset)) => {
                let check = self
                    .analyze_explained(inner)
                    .await
                    .map_err(|error| error.shifted(statement.text(), offset))?;
                Some(check.analysis.needs().clone())
            }
            None => None,
        };
        let zone = match statement.has_local_time() {
            true => self.transport.ask_zone().await?,
            false => self.transport.zone(),
        };
        let access = self.transport.access_mut();
        let (outcome, notices) = statement.execute(access, explained, zone.as_ref()).await?;
        (notices.iter()).for_each(|notice| reply::warning(self.transport.client_output(), notice));
        Ok(outcome)
    }

    /// Refuses what cannot be done in front of this backend, or in the present transaction.
    fn check_possible(&self, statement: &BoundAuthority) -> Result<()> {
        match (self.transport.status(), statement.change()) {
            (TransactionStatus::Error, _) => Err(transaction_aborted()),
            (_, Some(Change::GrantWatermark(_) | Change::RevokeWatermark(_))) => {
                Err(Error::unsupported(
                    "watermarks are not offered in front of PostgreSQL and QuestDB, whose rows are passed on undecoded",
                ))
            }
            (TransactionStatus::Transaction, Some(change)) => {
                let message = format!("{} cannot run inside a transaction block", change.tag());
                Err(Error::new(SqlState::ActiveTransaction, message).with_hint(
                    "A rollback could not undo it. End the transaction first, or turn on autocommit.",
                ))
            }
            _ => Ok(()),
        }
    }

    /// The analysis of the statement inside an `EXPLAIN ACCESS`.
    async fn analyze_explained(&mut self, text: &str) -> Result<Arc<CachedCheck>> {
        self.resolver
            .refresh(&mut self.transport, RefreshMode::Exact)
            .await?;
        let mut scanner = Scanner::new(self.transport.flavor(), text);
        let Some(statement) = scanner.next()? else {
            return Ok(CachedCheck::empty());
        };
        if scanner.next()?.is_some() {
            return Err(Error::new(
                SqlState::Syntax,
                "EXPLAIN ACCESS takes one statement",
            ));
        }
        let mut outcome = self
            .analyzer
            .analyze(&statement, &self.resolver, &self.transport)
            .await;
        if outcome.as_ref().is_err_and(is_unknown_name) {
            self.resolver.reload_catalog(RefreshMode::Exact).await;
            self.resolver
                .refresh(&mut self.transport, RefreshMode::Exact)
                .await?;
            outcome = self
                .analyzer
                .analyze(&statement, &self.resolver, &self.transport)
                .await;
        }
        if let Some(failure) = self.resolver.catalog_failure() {
            return Err(failure.clone());
        }
        let check = outcome.map_err(|error| error.shifted(text, statement.offset()))?;
        Ok(self.add_target_needs(&check, statement.text()).await?.0)
    }
}
