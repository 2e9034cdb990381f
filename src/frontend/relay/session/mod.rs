//! One client's connection through the relay.
//!
//! Messages are handled one at a time, in order, and as a rule sent on without waiting for replies. Whatever
//! has to know the backend's state, or writes a reply of its own, first waits for them: [`Session::settle`].

mod authority;
mod connect;
mod extended;
mod judge;
mod look;
mod prepared;
mod pump;
mod simple;

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use self::connect::Loss;
use self::pump::Alarms;
use self::simple::Staged;
use super::Relay;
use super::analyses::{Judged, OwnAnalyses};
use super::inbox::{Inbox, Message, body};
use super::outlook::Outlook;
use super::replies::{Replies, Request, Sender};
use super::sent::Sent;
use crate::authority::{Need, Permit};
use crate::backend::postgres::connection::{Link, OWN_NAME, Own, Reference};
use crate::dialect::relational::{Flavor, Pinned, SearchPath};
use crate::error::{Error, Result};
use crate::frontend::{Client, Startup};
use crate::gateway::Signal;
use crate::limits::Limits;
use crate::protocol::{reply, request};

/// How many requests may be unanswered. Each takes about 100 bytes.
const MOST_AWAITED: usize = 4096;

struct Session {
    relay: Arc<Relay>,
    client: Client,
    /// The start-up parameters, for each connection to the backend.
    settings: Vec<(String, String)>,
    link: Option<Link>,
    /// What went with the last link, until the client has been told.
    loss: Option<Loss>,
    /// The link's search path at login.
    initial_path: SearchPath,
    /// When the server had last read its configuration, as far as was known before the search path was read.
    configured_at: String,
    /// There is none before the first statement on a link.
    outlook: Option<Outlook>,
    /// Why the catalog could not be read, when it was last needed.
    catalog_failure: Option<Error>,
    inbox: Inbox,
    replies: Replies,
    analyses: OwnAnalyses,
    /// What it takes to read each serial column that may have been written, whose value `lastval()` could give.
    serial_columns: BTreeSet<Need>,
    /// The statements of the Query in hand, and then their permits.
    staged: Vec<Staged>,
    permits: Vec<(Arc<Judged>, Permit<Pinned>)>,
    attempt: Attempt,
    /// Whether the client has begun a batch and not yet sent its Sync.
    in_batch: bool,
    /// Whether the backend has been sent anything since the last Sync.
    unsynced: bool,
    /// The number of the first request after the last Sync.
    batch: u64,
    /// The version of the policy against which the running statements were last judged.
    watched: u64,
    /// No request is sent while a cancel is on its way, or it might hit that one.
    cancelling: Option<BoxFuture<'static, ()>>,
    alarms: Alarms,
    /// Whether the error in hand ends the connection, whatever its state.
    broken: bool,
}

/// A message that meets an unknown name is handled once more, with a newer catalog.
#[derive(Clone, Copy, PartialEq)]
enum Attempt {
    First,
    WantsCatalog,
    Last,
}

pub fn run(relay: Arc<Relay>, client: Client, startup: Startup) -> impl Future<Output = ()> {
    let mut session = Session {
        replies: Replies::new(relay.target.flavor),
        watched: client.access.principal().version(),
        relay,
        client,
        settings: startup.settings,
        link: None,
        loss: None,
        initial_path: SearchPath::default(),
        configured_at: String::new(),
        outlook: None,
        catalog_failure: None,
        inbox: Inbox::default(),
        analyses: OwnAnalyses::default(),
        serial_columns: BTreeSet::new(),
        staged: Vec::new(),
        permits: Vec::new(),
        attempt: Attempt::First,
        in_batch: false,
        unsynced: false,
        batch: 0,
        cancelling: None,
        alarms: Alarms::default(),
        broken: false,
    };
    async move {
        let ended = session.serve().await;
        Box::pin(session.end(ended)).await;
    }
}

impl Session {
    /// Returns once the client has said goodbye.
    async fn serve(&mut self) -> Result<()> {
        Box::pin(self.greet()).await?;
        loop {
            let limit = self.limits().statement_bytes;
            let has_room = self.has_room();
            if has_room
                && let Some(message) = self.inbox.next(&mut self.client.wire.input.buffer, limit, |_| ())?
            {
                if message.tag == b'X' {
                    return Ok(());
                }
                self.take(message).await?;
            } else {
                self.step(has_room).await?;
            }
        }
    }

    /// An error from here ends the connection.
    async fn take(&mut self, Message { tag, bytes }: Message) -> Result<()> {
        match tag {
            b'Q' | b'P' | b'B' | b'D' | b'E' | b'C' | b'H' | b'S' | b'F' => {}
            // The end of an import that has already failed.
            b'c' | b'f' => return Ok(()),
            _ => return Err(Error::protocol(format!("invalid frontend message type {tag}"))),
        }
        let stands_alone = matches!(tag, b'Q' | b'F');
        let stopping = !self.in_batch && self.client.ticket.raised(&[Signal::Shutdown]).is_some();
        // Whether the backend skips a Query hangs on the messages of the batch before it.
        if stopping || (stands_alone && self.unsynced) || self.replies.awaited.len() >= MOST_AWAITED {
            self.settle().await?;
        }
        if stopping {
            return Err(Signal::Shutdown.error());
        }
        if self.replies.skipping && tag != b'S' {
            return Ok(());
        }
        self.alarms.note_message();
        (self.in_batch, self.attempt) = (self.in_batch || tag != b'H', Attempt::First);
        let outcome = loop {
            let outcome = match &bytes {
                Ok(message) => self.handle(tag, message).await,
                Err(error) => Err(error.clone()),
            };
            if outcome.is_err() {
                self.abandon();
            }
            if self.attempt != Attempt::WantsCatalog {
                break outcome;
            }
            self.attempt = Attempt::Last;
            Box::pin(self.renew_catalog(!self.is_root())).await;
        };
        if let Err(error) = outcome {
            Box::pin(self.refuse(error, stands_alone)).await?;
        }
        if self.in_batch && (stands_alone || tag == b'S') {
            self.sync(tag == b'S').await?;
        }
        Ok(())
    }

    async fn handle(&mut self, tag: u8, message: &[u8]) -> Result<()> {
        match tag {
            b'Q' => self.query(request::query(body(message))?).await,
            b'P' => self.parse(message).await,
            b'B' => self.bind(message).await,
            b'D' => self.describe(message).await,
            b'E' => self.execute(message).await,
            b'C' => self.close(message).await,
            b'H' => {
                self.flush();
                Ok(())
            }
            b'S' => Ok(()),
            _ => {
                let error = Error::unsupported("the FunctionCall message is not supported").with_hint(
                    "It runs a function without SQL, so it cannot be checked. Call the function in a SELECT.",
                );
                Err(self.client.access.reject("FunctionCall", error))
            }
        }
    }

    /// Fails the message in hand as the backend would: in its turn, aborting the transaction and the batch.
    async fn refuse(&mut self, error: Error, is_query: bool) -> Result<()> {
        if self.broken || error.is_fatal() {
            return Err(error);
        }
        self.settle().await?;
        if self.replies.skipping {
            return Ok(());
        }
        if !self.unsynced && self.replies.status == b'I' {
            reply::error(&mut self.client.wire.output, &error);
            self.replies.skipping = true;
            return Ok(());
        }
        // On QuestDB only a Query's error fails the transaction.
        let as_query = is_query && self.flavor() == Flavor::QuestDb;
        let stand_in =
            if as_query { Own::FailingQuery(self.flavor()) } else { Own::FailingParse(self.flavor()) };
        self.send(stand_in, Request::StandIn, Sender::Gateway)?;
        if let Some(stand_in) = self.replies.awaited.back_mut() {
            stand_in.refusal = Some(error);
        }
        if as_query {
            self.expect_ready(Sender::Gateway);
        }
        self.settle().await
    }

    /// Ends a batch with ReadyForQuery: the backend's, if it had a part in it.
    async fn sync(&mut self, is_sync: bool) -> Result<()> {
        if !self.unsynced {
            self.settle().await?;
            if is_sync && self.may_await_sync() {
                // Straight after a Query, a Sync would report the transaction as ended and leave it open.
                self.send(Own::Placeholder(OWN_NAME), Request::Parse, Sender::Gateway)?;
                self.close_own()?;
            }
        }
        if self.unsynced {
            self.link.iter_mut().for_each(|link| link.send(Own::Sync));
            self.expect_ready(Sender::Client);
        } else {
            if self.replies.status == b'I' {
                self.replies.held.end_transaction();
            }
            reply::ready(&mut self.client.wire.output, self.replies.status);
        }
        (self.in_batch, self.replies.skipping) = (false, false);
        Ok(())
    }

    /// Whether a Sync may commit the open transaction. From PostgreSQL 18 on, a batch's implicit one outlasts a Query.
    fn may_await_sync(&self) -> bool {
        self.replies.status == b'T' && self.flavor() == Flavor::Postgres
    }

    /// Ends the backend's batch, but not the client's.
    fn sync_unseen(&mut self) {
        self.link.iter_mut().for_each(|link| link.send(Own::Sync));
        self.expect_ready(Sender::Gateway);
    }

    fn expect_ready(&mut self, sender: Sender) {
        self.replies.expect(Request::Sync, sender);
        (self.unsynced, self.batch) = (false, self.replies.next_number());
        self.outlook.iter_mut().for_each(Outlook::end_batch);
    }

    /// Has the backend send the replies that it keeps back until a Sync.
    fn flush(&mut self) {
        if self.unsynced && !self.replies.awaited.is_empty() {
            self.link.iter_mut().for_each(|link| link.send(Own::Flush));
        }
    }

    /// Passes on a client's message that names what was `sent` before.
    #[inline]
    fn pass(&mut self, reference: Permit<Reference>, request: Request, sent: &Arc<Sent>) -> Result<()> {
        self.batch_link()?.pass(reference);
        self.replies.expect_about(sent, request, Sender::Client);
        Ok(())
    }

    fn send(&mut self, message: Own, request: Request, sender: Sender) -> Result<()> {
        self.batch_link()?.send(message);
        self.replies.expect(request, sender);
        Ok(())
    }

    /// The link, for a message that a Sync has to follow.
    #[inline]
    fn batch_link(&mut self) -> Result<&mut Link> {
        let link =
            self.link.as_mut().ok_or_else(|| Error::internal("a message was sent without a backend"))?;
        self.unsynced = true;
        Ok(link)
    }

    fn flavor(&self) -> Flavor {
        self.relay.target.flavor
    }

    fn is_root(&self) -> bool {
        self.client.access.principal().is_root()
    }

    fn limits(&self) -> &Limits {
        &self.client.access.gateway().config.limits
    }
}
