//! Authority statements, which the gateway answers itself, in their turn among the relayed ones.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use jiff::tz::TimeZone;

use super::judge::is_unknown_name;
use super::simple::{Part, read_differently};
use super::{Attempt, Session};
use crate::backend::Outcome;
use crate::backend::postgres::connection::Own;
use crate::dialect::admin;
use crate::dialect::relational::{Flavor, Scanner};
use crate::error::{Error, Result, SqlState};
use crate::frontend::relay::analyses::Judged;
use crate::frontend::relay::held::{Listing, Portal, Prepared, unknown_portal};
use crate::frontend::relay::inbox::body;
use crate::frontend::relay::names::Change;
use crate::frontend::relay::replies::{Request, Sender};
use crate::protocol::reply;
use crate::protocol::request::{Bind, Parse, several_statements};
use crate::protocol::types::{PgType, RowEncoder, TimeFormat, decode};
use crate::value::{Header, Literal};
use crate::{authority, dialect, frontend};

impl Session {
    /// Runs one statement of a Query.
    pub(super) async fn answer(&mut self, statement: admin::Statement, text: &str) -> Result<()> {
        let mut listing = Listing { text: text.into(), statement, binary: Vec::new(), rows: None };
        listing.rows = Some(self.run(listing.statement.clone(), text, &[]).await?);
        let out = &mut self.client.wire.output;
        if let Some(header) = frontend::admin::header(&listing.statement) {
            encoder(&header, &[])?.describe(out, &header);
        }
        send_rows(&mut listing, None, out);
        Ok(())
    }

    pub(super) async fn parse_authority(
        &mut self,
        name: &str,
        piece: Part<'_>,
        message: &[u8],
    ) -> Result<()> {
        let Parse { text, mut types, .. } = Parse::read(body(message))?;
        let rest = text.get(piece.offset + piece.text.len()..).unwrap_or_default();
        let count = match dialect::split(rest).next() {
            Some(_) => Err(several_statements()),
            None => admin::parameter_count(piece.text).map_err(|error| error.shifted(text, piece.offset)),
        };
        let count = count.map_err(|error| self.client.access.reject(piece.text, error))?.unwrap_or(0);
        types.resize(count.max(types.len()), 0);
        let types = types.into_iter().map(|oid| if oid == 0 { PgType::Text.oid() } else { oid }).collect();
        let change = Change::put(name, Prepared::Authority(piece.text.into(), types), message.len());
        self.catch_up().await?;
        if !name.is_empty() {
            if self.replies.held.statements.get(name).is_some() {
                return Err(Error::new(
                    SqlState::DuplicateStatement,
                    format!("prepared statement \"{name}\" already exists"),
                ));
            }
            self.make_room(true, message.len()).await?;
        }
        if !name.is_empty() && self.link.is_some() && self.flavor() == Flavor::Postgres {
            // An empty statement keeps the name at the backend, for DEALLOCATE and against another use.
            self.replies.held.statements.expect(self.replies.answered, change);
            self.send(Own::Placeholder(name), Request::Parse, Sender::Client)?;
        } else {
            self.replies.held.statements.apply_now(change);
            self.client.wire.output.extend_from_slice(reply::PARSE_COMPLETE);
        }
        Ok(())
    }

    pub(super) async fn bind_authority(
        &mut self,
        portal: &str,
        text: Arc<str>,
        types: &[u32],
        message: &[u8],
    ) -> Result<()> {
        let bind = Bind::read(body(message))?;
        self.catch_up().await?;
        if bind.parameters.len() != types.len() {
            let (given, wanted) = (bind.parameters.len(), types.len());
            return Err(Error::protocol(format!(
                "bind message supplies {given} parameters, but the statement requires {wanted}"
            )));
        }
        let values = bind.parameters.iter().zip(types).enumerate().map(|(index, (value, oid))| match value {
            Some(bytes) => decode(bytes, *oid, bind.parameter_formats.is_binary(index)),
            None => Ok(Literal::Null),
        });
        let parsed = admin::parse_with(&text, self.limits(), &values.collect::<Result<Vec<_>>>()?);
        let statement =
            parsed.map_err(|error| self.client.access.reject(&text, error))?.ok_or_else(read_differently)?;
        if !portal.is_empty() {
            if self.replies.held.portals.get(portal).is_some() {
                return Err(Error::new(
                    SqlState::DuplicatePortal,
                    format!("portal \"{portal}\" already exists"),
                ));
            }
            self.make_room(false, message.len()).await?;
        }
        let listing = Listing { text, statement, binary: bind.result_formats.to_vec(), rows: None };
        self.replies.held.portals.apply_now(Change::put(
            portal,
            Portal::Authority(listing.into()),
            message.len(),
        ));
        self.client.wire.output.extend_from_slice(reply::BIND_COMPLETE);
        Ok(())
    }

    pub(super) async fn describe_authority(&mut self, text: &str, types: &[u32]) -> Result<()> {
        self.catch_up().await?;
        // Only listings and EXPLAIN ACCESS have columns, and `root` serves them as any name and as a pattern.
        let examples = vec![Literal::Text("root".into()); types.len()];
        let example = admin::parse_with(text, self.limits(), &examples).ok().flatten();
        let header = example.as_ref().and_then(frontend::admin::header);
        reply::parameter_description(&mut self.client.wire.output, types);
        describe(header, &[], &mut self.client.wire.output)
    }

    pub(super) async fn describe_listing(&mut self, name: &str) -> Result<()> {
        self.catch_up().await?;
        let listing = listing(self.replies.held.portals.get(name), name)?;
        describe(frontend::admin::header(&listing.statement), &listing.binary, &mut self.client.wire.output)
    }

    pub(super) async fn execute_listing(&mut self, name: &str, limit: Option<usize>) -> Result<()> {
        self.catch_up().await?;
        let Listing { text, statement, binary, rows } = listing(self.replies.held.portals.get(name), name)?;
        let (text, statement, binary) = (text.clone(), statement.clone(), binary.clone());
        if rows.is_none() {
            let rows = self.run(statement, &text, &binary).await?;
            listing(self.replies.held.portals.get(name), name)?.rows = Some(rows);
        } else if matches!(statement, admin::Statement::Change(_)) {
            return Err(Error::new(SqlState::WrongState, format!("portal \"{name}\" cannot be run again")));
        } else {
            self.check_possible(&statement)?;
            let needs = statement.needs(self.client.access.user());
            self.client.access.require(&needs, &text).await?;
        }
        send_rows(listing(self.replies.held.portals.get(name), name)?, limit, &mut self.client.wire.output);
        Ok(())
    }

    /// Checks and runs a statement once all before it have finished. Gives its DataRows.
    async fn run(
        &mut self,
        statement: admin::Statement,
        text: &str,
        binary: &[bool],
    ) -> Result<VecDeque<Bytes>> {
        self.attempt = Attempt::Last;
        self.catch_up().await?;
        self.check_possible(&statement).map_err(|error| self.client.access.reject(text, error))?;
        let explained = match frontend::admin::explained_at(&statement, text) {
            Some(at) => {
                let judged = self.explained(text.get(at..).unwrap_or_default()).await;
                Some(judged.map_err(|error| error.shifted(text, at))?.analysis.needs().clone())
            }
            None => None,
        };
        let mut rows = VecDeque::new();
        if let Outcome::Rows(mut stream) =
            frontend::admin::run(&mut self.client.access, statement, text, explained).await?
        {
            let (encoder, mut out) = (encoder(stream.header(), binary)?, BytesMut::new());
            while let Some(block) = stream.next().await? {
                for row in 0..block.rows {
                    encoder.row(&mut out, &block, row)?;
                    rows.push_back(out.split().freeze());
                }
            }
        }
        Ok(rows)
    }

    fn check_possible(&self, statement: &admin::Statement) -> Result<()> {
        use authority::Change::{GrantWatermark, RevokeWatermark};
        match (self.replies.status, statement) {
            (b'E', _) => Err(aborted()),
            (_, admin::Statement::Change(GrantWatermark(_) | RevokeWatermark(_))) => Err(Error::unsupported(
                "watermarks are not offered in front of PostgreSQL and QuestDB, whose rows are passed on undecoded",
            )),
            (b'T', admin::Statement::Change(change)) => {
                let message = format!("{} cannot run inside a transaction block", change.tag());
                Err(Error::new(SqlState::ActiveTransaction, message).with_hint(
                    "A rollback could not undo it. End the transaction first, or turn on autocommit.",
                ))
            }
            _ => Ok(()),
        }
    }

    /// The statement inside an `EXPLAIN ACCESS`.
    async fn explained(&mut self, text: &str) -> Result<Arc<Judged>> {
        self.look_afresh(true).await?;
        let mut scanner = Scanner::new(self.flavor(), text);
        let Some(piece) = scanner.next()? else { return Ok(Judged::empty()) };
        if scanner.next()?.is_some() {
            return Err(Error::new(SqlState::Syntax, "EXPLAIN ACCESS takes one statement"));
        }
        let mut outcome = self.understand(&piece);
        if outcome.as_ref().is_err_and(is_unknown_name) {
            self.renew_catalog(true).await;
            self.look_afresh(true).await?;
            outcome = self.understand(&piece);
        }
        if let Some(failure) = &self.catalog_failure {
            return Err(failure.clone());
        }
        let judged = outcome.map_err(|error| error.shifted(text, piece.offset()))?;
        self.with_target(&judged, piece.text()).await.map(|(judged, _)| judged)
    }
}

pub(super) fn aborted() -> Error {
    Error::new(
        SqlState::FailedTransaction,
        "current transaction is aborted, commands ignored until end of transaction block",
    )
}

fn listing<'a>(portal: Option<&'a mut Portal>, name: &str) -> Result<&'a mut Listing> {
    match portal {
        Some(Portal::Authority(listing)) => Ok(listing),
        _ => Err(unknown_portal("portal", name)),
    }
}

/// No authority statement returns a time.
fn encoder(header: &Header, binary: &[bool]) -> Result<RowEncoder> {
    RowEncoder::new(header, binary, TimeZone::UTC, TimeFormat::default())
}

fn describe(header: Option<Header>, binary: &[bool], out: &mut BytesMut) -> Result<()> {
    match header {
        Some(header) => encoder(&header, binary)?.describe(out, &header),
        None => out.extend_from_slice(reply::NO_DATA),
    }
    Ok(())
}

/// Sends up to `limit` rows of a statement that has run, then PortalSuspended or CommandComplete.
fn send_rows(listing: &mut Listing, limit: Option<usize>, out: &mut BytesMut) {
    let rows = listing.rows.get_or_insert_default();
    let count = limit.unwrap_or(usize::MAX).min(rows.len());
    rows.drain(..count).for_each(|row| out.extend_from_slice(&row));
    if limit == Some(count) {
        out.extend_from_slice(reply::PORTAL_SUSPENDED);
    } else {
        let counted = frontend::admin::header(&listing.statement).map(|_| count as u64);
        reply::complete(out, frontend::admin::tag(&listing.statement), counted);
    }
}
