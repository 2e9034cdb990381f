//! A bound authority statement in a relay session, and the rows that it has yet to send.

use crate::budget::Reservation;
use bytes::BytesMut;
use jiff::tz::TimeZone;

use crate::backend::Outcome;
use crate::error::Result;
use crate::frontend::authority::BoundAuthority;
use crate::protocol::reply;
use crate::protocol::types::{RowEncoder, TimeFormat};
use crate::value::{Block, Header};

pub struct AuthorityPortal {
    statement: BoundAuthority,
    /// Which columns go in binary, as [`RowEncoder::new`] takes it.
    binary: Vec<bool>,
    /// Once the statement has run: its rows, and how many of them have been sent.
    result: Option<(Block, usize)>,
    memory: Reservation,
}

impl AuthorityPortal {
    /// `memory` is that of the statement.
    pub fn new(statement: BoundAuthority, binary: Vec<bool>, memory: Reservation) -> Self {
        Self {
            statement,
            binary,
            result: None,
            memory,
        }
    }

    pub fn statement(&self) -> &BoundAuthority {
        &self.statement
    }

    pub fn has_run(&self) -> bool {
        self.result.is_some()
    }

    /// Keeps the outcome of running the statement. An authority statement's rows all come in one
    /// block.
    pub async fn set_outcome(&mut self, outcome: Outcome) -> Result<()> {
        let rows = match outcome {
            Outcome::Rows(mut stream) => stream.next().await?,
            Outcome::Done => None,
        };
        // They are sent all at once, so the output takes as much again.
        self.memory
            .grow(2 * rows.as_ref().map_or(0, Block::bytes))?;
        self.result = Some((rows.unwrap_or_default(), 0));
        Ok(())
    }

    /// Writes RowDescription or NoData.
    pub fn describe(&self, out: &mut BytesMut) -> Result<()> {
        describe(self.statement.header().as_ref(), &self.binary, out)
    }

    /// Writes up to `limit` more rows, and then PortalSuspended or CommandComplete. Times are
    /// written in `zone`, or else in UTC.
    pub fn send_rows(
        &mut self,
        limit: Option<usize>,
        zone: Option<TimeZone>,
        out: &mut BytesMut,
    ) -> Result<()> {
        let Some((header, (block, sent))) = self.statement.header().zip(self.result.as_mut())
        else {
            reply::complete(out, self.statement.tag(), None);
            return Ok(());
        };
        let encoder = encoder(&header, &self.binary, zone)?;
        let count = limit.unwrap_or(usize::MAX).min(block.rows - *sent);
        (*sent..*sent + count).try_for_each(|row| encoder.row(out, block, row))?;
        *sent += count;
        reply::end_of_rows(out, self.statement.tag(), count, limit);
        Ok(())
    }
}

/// Writes RowDescription, or without a `header` NoData.
pub fn describe(header: Option<&Header>, binary: &[bool], out: &mut BytesMut) -> Result<()> {
    match header {
        Some(header) => encoder(header, binary, None)?.describe(out, header),
        None => reply::message(out, reply::NoData::new()),
    }
    Ok(())
}

fn encoder(header: &Header, binary: &[bool], zone: Option<TimeZone>) -> Result<RowEncoder> {
    let zone = zone.unwrap_or(TimeZone::UTC);
    RowEncoder::new(header, binary, zone, TimeFormat::default())
}
