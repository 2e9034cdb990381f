//! Follows the backend's replies, request by request, and passes them to the client. It has no socket.
//!
//! Rows are skipped over by their lengths and never held whole. A reply that fits no request ends the connection.

mod questdb;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::{Buf, BytesMut};

use super::analyses::{Judged, Verb};
use super::held::Held;
use super::inbox::{body, header};
use super::sent::Sent;
use crate::authority::Principal;
use crate::backend::postgres::connect::check_pinned;
use crate::backend::postgres::connection::text_row;
use crate::dialect::relational::{Effect, Flavor, Row, Transaction};
use crate::error::{Error, Result, SqlState};
use crate::protocol::error_response::Report;
use crate::protocol::reply;
use crate::protocol::request::Fields;

/// The most that is held of one reply. An error can quote a value of any size, and is cut here.
const HELD_BYTES: usize = 1 << 20;

/// A message that the backend has been sent, or one statement of a Query.
pub enum Request {
    Parse,
    Bind,
    Describe,
    Close,
    Run(Arc<Judged>),
    /// One of the gateway's own statements.
    Ask,
    /// A Parse that is sure to fail, sent in the place of something refused.
    StandIn,
    /// A Sync, or the end of a Query.
    Sync,
}

/// Whose request it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sender {
    Client,
    /// The gateway's, for one statement of a client's Query that has this many characters before it.
    Spliced(usize),
    /// The client sees only an error.
    Gateway,
}

pub struct Awaited {
    pub request: Request,
    pub sender: Sender,
    /// What the client is told if this fails. A statement that has one gives no more rows.
    pub refusal: Option<Error>,
    /// The client's text that it is about.
    sent: Option<Arc<Sent>>,
}

pub struct Replies {
    flavor: Flavor,
    pub held: Held,
    pub awaited: VecDeque<Awaited>,
    /// How many requests have been answered or skipped, which is the number of the first awaited one.
    pub answered: u64,
    /// `I`, `T` or `E`, as of the last reply.
    pub status: u8,
    /// After an error, everything up to the client's next Sync is ignored.
    pub skipping: bool,
    /// Whether the backend is waiting for CopyData.
    pub importing: bool,
    /// Whether the gateway has cancelled the running statement for its time.
    pub timed_out: bool,
    /// The rows of the gateway's own statement.
    pub answer: Vec<Row>,
    pub news: News,
    /// Whether the present transaction may have changed the catalog.
    defining: bool,
    /// Whether a statement has finished since the last ReadyForQuery.
    has_run: bool,
    /// Whether the running statement has given rows that the client was not.
    withholding: bool,
    /// QuestDB's statements that were written off after an error, and may answer before the next ReadyForQuery.
    strays: Option<Vec<Arc<Judged>>>,
    /// How much is yet to come of messages that are not held whole, and whether the client gets it.
    rest: usize,
    passing: bool,
}

/// Things for the session to act on. It resets each.
#[derive(Default)]
pub struct News {
    pub failed: bool,
    pub catalog_changed: bool,
    /// A statement whose rows are being withheld, and which should be cancelled.
    pub stopped: Option<Arc<Judged>>,
    /// The client has changed a setting, or listens to a channel.
    pub customized: bool,
}

impl Awaited {
    /// Fits the position in a report to the text that the client sent.
    fn place(&self, report: &mut Report) {
        let before = if let Sender::Spliced(characters) = self.sender { characters } else { 0 };
        report.move_position(|pinned| Some(before + self.sent.as_ref()?.positions.original(pinned)));
    }
}

impl Replies {
    pub fn new(flavor: Flavor) -> Self {
        Self {
            flavor,
            held: Held::default(),
            awaited: VecDeque::new(),
            answered: 0,
            status: b'I',
            skipping: false,
            importing: false,
            timed_out: false,
            answer: Vec::new(),
            news: News::default(),
            defining: false,
            has_run: false,
            withholding: false,
            strays: None,
            rest: 0,
            passing: false,
        }
    }

    /// The number that the next request will have.
    #[inline]
    pub fn next_number(&self) -> u64 {
        self.answered + self.awaited.len() as u64
    }

    #[inline]
    pub fn expect(&mut self, request: Request, sender: Sender) {
        self.awaited.push_back(Awaited { request, sender, refusal: None, sent: None });
    }

    #[inline]
    pub fn expect_about(&mut self, sent: &Arc<Sent>, request: Request, sender: Sender) {
        self.awaited.push_back(Awaited { request, sender, refusal: None, sent: Some(sent.clone()) });
    }

    /// Whether every reply has been passed on whole, so that the gateway may write one of its own.
    #[inline]
    pub fn is_settled(&self) -> bool {
        self.awaited.is_empty() && self.rest == 0
    }

    /// Whether the client has been sent part of a message.
    pub fn is_passing(&self) -> bool {
        self.passing && self.rest > 0
    }

    /// Whether the backend has work that it will answer by itself.
    pub fn is_running(&self) -> bool {
        self.awaited
            .iter()
            .any(|awaited| matches!(awaited.request, Request::Run(_) | Request::Ask | Request::Sync))
    }

    /// Whether the catalog may change without this connection seeing it happen, if it ends now.
    pub fn may_define(&self) -> bool {
        self.defining || self.runs().any(|run| run.analysis.changes_catalog())
    }

    /// Judges the unanswered statements again. One that is refused gives no more rows.
    pub fn judge_again(&mut self, judge: impl Fn(&Judged) -> Result<()>) -> Result<()> {
        self.strays.iter().flatten().try_for_each(|stray| judge(stray))?;
        // QuestDB can leave a statement unanswered, so its rows may be those of any.
        let shared = self.runs().filter(|_| self.flavor == Flavor::QuestDb).find_map(|run| judge(run).err());
        for awaited in self.awaited.iter_mut().filter(|awaited| awaited.refusal.is_none()) {
            if let Request::Run(run) = &awaited.request {
                awaited.refusal = shared.clone().or_else(|| judge(run).err());
            }
        }
        Ok(())
    }

    /// Takes what it can of `input`. After an error the backend's connection is of no further use.
    pub fn feed(&mut self, input: &mut BytesMut, out: &mut BytesMut, user: &Principal) -> Result<()> {
        loop {
            let here = self.rest.min(input.len());
            if self.passing {
                out.extend_from_slice(input.get(..here).unwrap_or_default());
            }
            input.advance(here);
            self.rest -= here;
            let Some((tag, mut size)) = header(input)? else { return Ok(()) };
            if self.flavor == Flavor::QuestDb
                && let Some(passes) = self.realign(tag)
            {
                (self.rest, self.passing) = (size, passes);
                continue;
            }
            let is_own_row = tag == b'D' && matches!(self.first(), Some(Request::Ask));
            if let Some(Awaited { request: Request::Describe, sent: Some(sent), .. }) = self.awaited.front()
                && let Some(description) = sent.wants(tag)
            {
                let Some(message) = input.get(..size.min(HELD_BYTES)) else { return Ok(()) };
                description.get_or_init(|| body(message).into());
            }
            self.passing = if is_own_row || matches!(tag, b'E' | b'N' | b'S' | b'Z') {
                let Some(message) = input.get(..size.min(HELD_BYTES)) else { return Ok(()) };
                self.read(tag, body(message), out, user)?
            } else if matches!(tag, b'D' | b'd') {
                while let Some((b'D' | b'd', next)) = header(input.get(size..).unwrap_or_default())? {
                    size += next;
                }
                self.rows()?
            } else {
                self.note(tag, out)?
            };
            self.rest = size;
        }
    }

    fn runs(&self) -> impl Iterator<Item = &Arc<Judged>> {
        self.awaited
            .iter()
            .filter_map(|awaited| if let Request::Run(run) = &awaited.request { Some(run) } else { None })
    }

    fn first(&self) -> Option<&Request> {
        self.awaited.front().map(|awaited| &awaited.request)
    }

    /// Whether rows that come now go to the client.
    fn rows(&mut self) -> Result<bool> {
        match self.awaited.front() {
            Some(Awaited { request: Request::Run(_), refusal: None, .. }) => Ok(true),
            Some(Awaited { request: Request::Run(run), .. }) => {
                if !std::mem::replace(&mut self.withholding, true) {
                    self.news.stopped = Some(run.clone());
                }
                Ok(false)
            }
            _ => Err(unexpected(b'D')),
        }
    }

    /// Acts on a message whose body does not matter, and says whether it goes to the client.
    fn note(&mut self, tag: u8, out: &mut BytesMut) -> Result<bool> {
        let sender = self.awaited.front().map_or(Sender::Client, |awaited| awaited.sender);
        let (concludes, passes) = match (tag, self.first()) {
            (b'A', _) => (false, true),
            (b'1', Some(Request::Parse))
            | (b'2', Some(Request::Bind))
            | (b'3', Some(Request::Close))
            | (b'n', Some(Request::Describe))
            | (b'C', Some(Request::Ask)) => (true, sender == Sender::Client),
            (b'T' | b't', Some(Request::Describe)) => (tag == b'T', sender != Sender::Gateway),
            (b'T' | b'H', Some(Request::Run(_))) => (false, true),
            (b'c', Some(Request::Run(_))) => (false, !self.withholding),
            (b'G', Some(Request::Run(run))) if run.verb == Verb::Copy => {
                self.importing = true;
                (false, true)
            }
            (b'C' | b'I' | b's', Some(Request::Run(_))) if self.withholding => {
                return self.outran_cancel(out);
            }
            (b'C' | b'I' | b's', Some(Request::Run(_))) => (true, true),
            _ => return Err(unexpected(tag)),
        };
        if concludes {
            self.conclude(true);
        }
        Ok(passes)
    }

    /// A statement whose rows were withheld has finished all the same. An error would say that it and its
    /// transaction were undone, which is true only of a read that stands alone.
    fn outran_cancel(&mut self, out: &mut BytesMut) -> Result<bool> {
        let refusal = self
            .awaited
            .front()
            .and_then(|awaited| awaited.refusal.clone())
            .ok_or_else(|| unexpected(b'C'))?;
        let reads = matches!(self.first(), Some(Request::Run(run)) if run.only_reads());
        let is_last = matches!(self.awaited.get(1), Some(Awaited { request: Request::Sync, .. }));
        if !(reads && is_last && self.status == b'I' && !self.has_run) {
            return Err(refusal.with_detail(
                "The privilege was revoked while the statement ran. It may have taken effect.",
            ));
        }
        reply::error(out, &refusal);
        self.conclude(true);
        Ok(false)
    }

    /// Acts on a message that is held whole, and says whether it goes to the client as it is.
    fn read(&mut self, tag: u8, body: &[u8], out: &mut BytesMut, user: &Principal) -> Result<bool> {
        let mut fields = Fields(body);
        match tag {
            b'D' => self.answer.push(text_row(body)?),
            b'E' => self.fail(Report::read(body), out, user)?,
            b'N' => {
                let mut notice = Report::read(body);
                self.awaited.front().into_iter().for_each(|awaited| awaited.place(&mut notice));
                notice.write(tag, out);
            }
            b'S' => {
                let (name, value) = (fields.text()?, fields.text().unwrap_or_default());
                check_pinned(name, value)?;
                return Ok(!is_about_account(name));
            }
            _ => {
                // Root's text may hold fewer statements than semicolons.
                self.skip_to_sync();
                let sender = self.awaited.front().ok_or_else(|| unexpected(tag))?.sender;
                self.conclude(true);
                [self.status] = fields.array()?;
                (self.has_run, self.strays) = (false, None);
                if self.status == b'I' && sender == Sender::Client {
                    self.news.catalog_changed |= std::mem::take(&mut self.defining);
                    self.held.end_transaction();
                }
                return Ok(sender == Sender::Client);
            }
        }
        Ok(false)
    }

    fn fail(&mut self, mut report: Report, out: &mut BytesMut, user: &Principal) -> Result<()> {
        let Some(awaited) = self.awaited.front().filter(|_| !report.is_fatal()) else {
            let (message, state) = (report.field(b'M').unwrap_or_default(), report.state());
            return Err(Error::new(
                SqlState::Unreachable,
                format!("the backend ended the connection: {message} ({state})"),
            ));
        };
        match &awaited.refusal {
            // In a failed transaction the backend would not have come as far as the privileges.
            Some(refusal) if report.state() != SqlState::FailedTransaction.code() => {
                reply::error(out, refusal)
            }
            None if self.timed_out && report.state() == SqlState::Cancelled.code() => {
                reply::error(out, &timeout())
            }
            _ => {
                let written =
                    if let Request::Run(run) = &awaited.request { &run.analysis.written[..] } else { &[] };
                report.withhold_rows(user, written);
                awaited.place(&mut report);
                report.write(b'E', out);
            }
        }
        (self.news.failed, self.importing) = (true, false);
        if self.flavor == Flavor::QuestDb {
            self.note_strays();
        }
        self.skip_to_sync();
        self.skipping = self.awaited.front().is_none_or(|sync| sync.sender == Sender::Gateway);
        Ok(())
    }

    fn skip_to_sync(&mut self) {
        while self.first().is_some_and(|request| !matches!(request, Request::Sync)) {
            self.conclude(false);
        }
    }

    fn conclude(&mut self, succeeded: bool) {
        // QuestDB answers a Parse, its Bind and its Execute with one error, whichever of them failed.
        let vague = self.flavor == Flavor::QuestDb;
        self.held.statements.conclude(self.answered, succeeded, vague);
        self.held.portals.conclude(self.answered, succeeded, vague);
        self.answered += 1;
        self.withholding = false;
        let request = self.awaited.pop_front().map(|awaited| awaited.request);
        self.timed_out &= !matches!(request, Some(Request::Run(_) | Request::Sync));
        let Some(Request::Run(run)) = request else { return };
        self.has_run = true;
        self.defining |= run.analysis.changes_catalog();
        self.news.customized |= succeeded && run.verb == Verb::Set;
        let step = if let Effect::Transaction(step) = run.analysis.effect { Some(step) } else { None };
        if vague || step == Some(Transaction::Commit) {
            self.news.catalog_changed |= std::mem::take(&mut self.defining);
        }
        match step.filter(|_| succeeded) {
            Some(Transaction::Commit | Transaction::Rollback) => {
                self.status = if run.verb == Verb::Chain { b'T' } else { b'I' };
                self.held.end_transaction();
            }
            Some(_) => self.status = b'T',
            None => {}
        }
    }
}

/// Whether a parameter describes the service account. The client is told about its own user instead.
pub fn is_about_account(parameter: &str) -> bool {
    matches!(parameter, "session_authorization" | "is_superuser")
}

pub fn timeout() -> Error {
    Error::new(
        SqlState::Cancelled,
        "canceling statement due to statement timeout (setting limits.statement_timeout_ms)",
    )
}

fn unexpected(tag: u8) -> Error {
    Error::protocol(format!(
        "the backend sent a message of type {} that answers no request",
        tag.escape_ascii()
    ))
}
