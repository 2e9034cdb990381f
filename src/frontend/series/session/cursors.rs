//! `DECLARE`, `FETCH` and `MOVE`. A declared cursor is a portal, so it is checked again whenever
//! the policy changes.

use crate::budget::Reservation;
use std::sync::Arc;

use super::SeriesSession;
use crate::dialect::session::{Declaration, Fetch};
use crate::error::{Error, Result, SqlState};
use crate::frontend::series::action::{Action, Completion, Started};
use crate::frontend::series::plan::Plan;
use crate::frontend::series::prepared::{
    Lifetime, PORTAL_BYTES, PortalState, SeriesPortal, SeriesStatement,
};
use crate::frontend::series::result::ResultSet;
use crate::protocol::reply;

/// What a cursor keeps for each byte of its text: the text itself, and the needs.
const DECLARED_TEXT_COPIES: usize = 32;

impl SeriesSession {
    pub(super) async fn declare(
        &mut self,
        declaration: Declaration,
        query: Action,
        text: &Arc<str>,
    ) -> Result<Started> {
        let executor = &mut self.executor;
        executor.state.transaction.check_usable()?;
        executor.flush_writes().await?;
        if !declaration.hold {
            executor.state.transaction.check_open("DECLARE CURSOR")?;
        }
        self.prepared
            .check_new_portal(&declaration.name, text.len(), executor.io.limits())?;
        let memory =
            Reservation::default().keep(PORTAL_BYTES + DECLARED_TEXT_COPIES * text.len())?;
        let not_a_query =
            || Error::unsupported("a cursor can be declared only for a query or a listing");
        if !query.only_reads() {
            return Err(not_a_query());
        }
        let Started::Rows(rows) = executor.start(query, text).await? else {
            return Err(not_a_query());
        };
        let portal = SeriesPortal {
            statement: SeriesStatement::new(
                text,
                Plan::Empty,
                Vec::new(),
                executor.state.settings.search_path().clone(),
                Reservation::strict(),
            ),
            binary: vec![declaration.binary],
            state: PortalState::Open(rows),
            lifetime: if declaration.hold {
                Lifetime::Held
            } else {
                Lifetime::Transaction
            },
            bytes: text.len(),
            memory,
        };
        self.prepared.insert_portal(&declaration.name, portal);
        Ok(Started::Done(Completion::Tag("DECLARE CURSOR")))
    }

    /// Runs a `FETCH` or `MOVE`, sending no more than `limit` rows. Gives what is left of it, if
    /// that cut it short.
    ///
    /// `binary` is what a Bind asked for. Without one, this is the simple protocol, which describes
    /// the rows too.
    pub(super) async fn fetch(
        &mut self,
        fetch: Fetch,
        binary: Option<&[bool]>,
        limit: Option<usize>,
    ) -> Result<Option<Fetch>> {
        let (mut rows, declared) = self
            .take_rows(&fetch.cursor, fetch.is_move || binary.is_none())
            .await?;
        let encoder = self
            .executor
            .encoder(rows.header(), binary.unwrap_or(&declared))?;
        let io = &mut self.executor.io;
        if binary.is_none() && !fetch.is_move {
            encoder.describe(io.output(), rows.header());
        }
        let limit =
            limit.filter(|limit| !fetch.is_move && fetch.rows.is_none_or(|rows| *limit < rows));
        let count = rows
            .pass(
                io,
                Some(&encoder).filter(|_| !fetch.is_move),
                limit.or(fetch.rows),
            )
            .await?;
        self.prepared.portal(&fetch.cursor)?.state = PortalState::Open(rows);
        reply::end_of_rows(
            io.output(),
            if fetch.is_move { "MOVE" } else { "FETCH" },
            count,
            limit,
        );
        Ok((limit == Some(count)).then(|| Fetch {
            rows: fetch.rows.map(|rows| rows - count),
            ..fetch
        }))
    }

    /// Takes a portal's rows out of it, with its formats. If they are not put back, it cannot be
    /// read again. With `may_start`, it may be a query that has only been bound: asyncpg moves such
    /// a one.
    async fn take_rows(&mut self, name: &str, may_start: bool) -> Result<(ResultSet, Vec<bool>)> {
        let portal = self.prepared.portal(name)?;
        let started = match portal.take_state() {
            PortalState::Open(rows) => Some(Started::Rows(rows)),
            PortalState::Bound(query) if may_start && query.only_reads() => {
                Some(self.executor.start(query, &portal.statement.text).await?)
            }
            other => {
                portal.state = other;
                None
            }
        };
        let Some(Started::Rows(rows)) = started else {
            return Err(Error::new(
                SqlState::WrongState,
                format!("cursor \"{name}\" has no rows to fetch"),
            ));
        };
        let time_format = self.executor.state.settings.time_format();
        portal
            .statement
            .described
            .lock()
            .check_unchanged(Some(rows.header()), time_format)?;
        Ok((rows, portal.binary.clone()))
    }
}
