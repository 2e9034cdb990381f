//! Handles one client's messages, one at a time and in order.

mod authority;
mod extended;
mod plan;
mod reprepare;
mod simple;

use crate::budget;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::analyzer::Analyzer;
use super::resolver::{RefreshMode, Resolver};
use super::shared::Relay;
use super::transport::{BatchEnd, Transport};
use crate::authority::Need;
use crate::error::{Error, Result};
use crate::frontend::errors::invalid_message_type;
use crate::frontend::login::{Client, Startup};
use crate::protocol::tag::client;
use crate::protocol::{Frame, body, request};

struct RelaySession {
    transport: Transport,
    resolver: Resolver,
    analyzer: Analyzer,
    /// What it takes to read each serial column that may have been written, whose value `lastval()`
    /// could give.
    serial_columns: BTreeSet<Need>,
}

/// Serves a logged-in client until its connection ends.
pub fn run(client: Client, startup: Startup, relay: Arc<Relay>) -> impl Future<Output = ()> {
    let mut session = RelaySession {
        resolver: Resolver::new(relay.catalogs.clone()),
        transport: Transport::new(relay, client, startup.settings),
        analyzer: Analyzer::default(),
        serial_columns: BTreeSet::new(),
    };
    async move {
        let outcome = session.serve().await;
        Box::pin(session.transport.close(outcome)).await;
    }
}

impl RelaySession {
    /// Returns once the client has sent its last message, and all that it sent has run.
    async fn serve(&mut self) -> Result<()> {
        Box::pin(self.transport.greet()).await?;
        loop {
            match self.transport.next_message()? {
                Some(frame) if frame.tag == client::TERMINATE => break,
                Some(frame) => self.handle_frame(frame).await?,
                None if self.transport.has_input_ended() => break,
                None => self.transport.wait().await?,
            }
        }
        Box::pin(self.transport.finish()).await
    }

    /// An error from here ends the connection.
    async fn handle_frame(&mut self, frame: Frame) -> Result<()> {
        let weight = frame.weight();
        let Frame { tag, bytes } = frame;
        let end = match tag {
            client::PARSE
            | client::BIND
            | client::DESCRIBE
            | client::EXECUTE
            | client::CLOSE
            | client::FLUSH => None,
            client::SYNC => Some(BatchEnd::Sync),
            client::QUERY | client::FUNCTION_CALL => Some(BatchEnd::Query),
            // The end of an import that has already failed.
            client::COPY_DONE | client::COPY_FAIL => return Ok(()),
            _ => return Err(invalid_message_type(tag)),
        };
        if !self
            .transport
            .begin_message(end, tag != client::FLUSH)
            .await?
        {
            return Ok(());
        }
        self.analyzer.begin_message();
        budget::pace(weight).await;
        let outcome = loop {
            let outcome = match &bytes {
                Ok(message) => self.handle_message(tag, message).await,
                Err(error) => Err(error.clone()),
            };
            if outcome.is_err() {
                self.abandon();
            }
            if !self.analyzer.take_retry() {
                break outcome;
            }
            Box::pin(
                self.resolver
                    .reload_catalog(RefreshMode::for_user(&self.transport)),
            )
            .await;
        };
        self.transport.end_message();
        if let Err(error) = outcome {
            Box::pin(self.transport.refuse(error, end)).await?;
        }
        match end {
            Some(end) if self.transport.is_batch_open() => self.transport.end_batch(end).await,
            _ => Ok(()),
        }
    }

    /// `message` is whole, with its header. An error from here fails the message.
    async fn handle_message(&mut self, tag: u8, message: &[u8]) -> Result<()> {
        match tag {
            client::QUERY => self.handle_query(request::query(body(message))?).await,
            client::PARSE => self.handle_parse(message).await,
            client::BIND => self.handle_bind(message).await,
            client::DESCRIBE => self.handle_describe(message).await,
            client::EXECUTE => self.handle_execute(message).await,
            client::CLOSE => self.handle_close(message),
            client::FLUSH => {
                self.transport.flush();
                Ok(())
            }
            client::SYNC => Ok(()),
            _ => {
                let error = Error::unsupported("the FunctionCall message is not supported").with_hint(
                    "It runs a function without SQL, so it cannot be checked. Call the function in a SELECT.",
                );
                Err(self.transport.access().reject("FunctionCall", error))
            }
        }
    }

    /// Takes back what was assumed of statements that will not be sent after all.
    fn abandon(&mut self) {
        self.transport.abandon();
        self.resolver.abandon();
    }
}
