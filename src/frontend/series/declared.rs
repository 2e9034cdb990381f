//! `DECLARE`, `FETCH` and `MOVE`. A declared cursor is a portal, so it is judged again whenever the policy changes.

use std::sync::Arc;

use super::Session;
use super::cursor::Cursor;
use super::execute::{Completion, Started};
use super::extended::{Lifetime, Portal, PortalState};
use super::plan::{Action, Plan};
use crate::error::{Error, Result, SqlState};
use crate::protocol::reply;
use crate::value::Header;

/// The part of a `DECLARE` before its query.
#[derive(Clone, Debug, PartialEq)]
pub struct Declaration {
    pub name: String,
    pub binary: bool,
    /// `WITH HOLD`
    pub held: bool,
    /// Where the query starts in the text.
    pub query: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Fetch {
    pub cursor: String,
    /// `None` is `ALL`.
    pub rows: Option<usize>,
    /// `MOVE`
    pub discards: bool,
}

impl Session {
    pub(super) async fn declare(
        &mut self,
        declaration: Declaration,
        query: Action,
        text: &Arc<str>,
    ) -> Result<Started> {
        if !declaration.held {
            self.transaction.check_open("DECLARE CURSOR")?;
        }
        self.make_room_for_portal(&declaration.name, text.len())?;
        let not_a_query = || Error::unsupported("a cursor can be declared only for a query or a listing");
        if !query.only_reads() {
            return Err(not_a_query());
        }
        let Started::Rows(cursor) = Box::pin(self.start(query, text)).await? else {
            return Err(not_a_query());
        };
        let portal = Portal {
            statement: self.prepared(text, Plan::Empty, Vec::new()),
            binary: vec![declaration.binary],
            state: PortalState::Open(cursor),
            lifetime: if declaration.held { Lifetime::Held } else { Lifetime::Transaction },
            bytes: text.len(),
        };
        self.portals.insert(declaration.name, portal);
        Ok(Started::Done(Completion::Tag("DECLARE CURSOR")))
    }

    /// The columns of a `FETCH`.
    pub(super) fn fetch_header(&self, fetch: &Fetch) -> Option<Header> {
        match &self.portals.get(&fetch.cursor)?.state {
            PortalState::Open(cursor) if !fetch.discards => Some(cursor.header().clone()),
            _ => None,
        }
    }

    /// Runs a `FETCH` or `MOVE`, sending no more than `limit` rows. Gives what is left of it, if that cut it short.
    ///
    /// `binary` is what a Bind asked for. Without one, this is the simple protocol, which describes the rows too.
    pub(super) async fn fetch(
        &mut self,
        fetch: Fetch,
        binary: Option<&[bool]>,
        limit: Option<usize>,
    ) -> Result<Option<Fetch>> {
        let (mut cursor, declared) =
            self.take_cursor(&fetch.cursor, fetch.discards || binary.is_none()).await?;
        let encoder = self.encoder(cursor.header(), binary.unwrap_or(&declared))?;
        if binary.is_none() && !fetch.discards {
            encoder.describe(&mut self.client.wire.output, cursor.header());
        }
        let limit = limit.filter(|limit| !fetch.discards && fetch.rows.is_none_or(|rows| *limit < rows));
        let sent = self
            .pass_rows(&mut cursor, Some(&encoder).filter(|_| !fetch.discards), limit.or(fetch.rows))
            .await?;
        self.portal(&fetch.cursor)?.state = PortalState::Open(cursor);
        if limit == Some(sent) {
            self.client.wire.output.extend_from_slice(reply::PORTAL_SUSPENDED);
            return Ok(Some(Fetch { rows: fetch.rows.map(|rows| rows - sent), ..fetch }));
        }
        reply::complete(
            &mut self.client.wire.output,
            if fetch.discards { "MOVE" } else { "FETCH" },
            Some(sent as u64),
        );
        Ok(None)
    }

    /// Takes a portal's rows out of it, with its formats. If they are not put back, it cannot be read again.
    /// With `may_start`, it may be a query that has only been bound: asyncpg moves such a one.
    async fn take_cursor(&mut self, name: &str, may_start: bool) -> Result<(Cursor, Vec<bool>)> {
        let portal = self.portal(name)?;
        let (binary, statement) = (portal.binary.clone(), portal.statement.clone());
        let started = match std::mem::replace(&mut portal.state, PortalState::Spent) {
            PortalState::Open(cursor) => Some(Started::Rows(cursor)),
            PortalState::Bound(query) if may_start && query.only_reads() => {
                Some(self.start(query, &statement.text).await?)
            }
            other => {
                portal.state = other;
                None
            }
        };
        let Some(Started::Rows(cursor)) = started else {
            return Err(Error::new(SqlState::WrongState, format!("cursor \"{name}\" has no rows to fetch")));
        };
        statement.described.lock().check_unchanged(Some(cursor.header()), self.settings.time_format())?;
        Ok((cursor, binary))
    }
}
