//! A socket with its buffers.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::framer::LARGEST_KEPT_BUFFER;
use super::{Frame, Framer, Stream, reply};
use crate::budget;
use crate::error::{Error, Result, SqlState};
use crate::timer::Timer;

/// A connection that has been quiet this long gives back its large buffers.
pub const SHRINK_AFTER: Duration = Duration::from_millis(500);
/// What a buffer starts at, and goes back to on an idle connection.
const SMALL: usize = 1024;
/// The most that one read asks for.
const LARGE: usize = 256 << 10;
/// Reading this many bytes counts as handling one.
const READ_PER_HANDLED: usize = 16;
/// How often a client that has stopped sending is probed while its statement runs.
const PROBE_INTERVAL: Duration = Duration::from_millis(500);

pub struct Wire {
    pub stream: Stream,
    /// What has been read and not yet taken.
    pub input: BytesMut,
    pub framer: Framer,
    /// Nothing here is sent before [`Wire::flush`].
    pub output: BytesMut,
    read_size: usize,
    /// The size of the last read.
    unpaced: usize,
    /// The most that the output has held since it was last replaced.
    most_output: usize,
    /// Set once the peer has sent all that it will. It times the probes.
    ended: Option<Timer>,
}

impl Wire {
    pub fn new(stream: Stream, framer: Framer) -> Self {
        Self {
            stream,
            input: BytesMut::new(),
            framer,
            output: BytesMut::new(),
            read_size: SMALL,
            unpaced: 0,
            most_output: 0,
            ended: None,
        }
    }

    /// The next message, if all of it has arrived.
    #[inline]
    pub fn next_frame(&mut self) -> Result<Option<Frame>> {
        self.framer.next_frame(&mut self.input)
    }

    /// Reads more bytes; the end of the stream is an error. Dropping the future loses nothing.
    pub fn fill(&mut self) -> impl Future<Output = Result<()>> {
        poll_fn(|cx| self.poll_fill(cx))
    }

    #[inline]
    pub fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        // Even bytes that are only skipped or passed on must not keep an I/O thread.
        let unpaced = std::mem::take(&mut self.unpaced);
        if unpaced > SMALL {
            ready!(pin!(budget::pace(unpaced / READ_PER_HANDLED)).poll(cx));
        }
        let buffer = &mut self.input;
        if buffer.capacity() - buffer.len() < self.read_size / 2 {
            buffer.reserve(self.read_size);
        }
        let room = buffer.capacity() - buffer.len();
        let cause = match ready!(pin!(self.stream.read_buf(buffer)).poll(cx)) {
            Ok(0) => io::ErrorKind::UnexpectedEof.into(),
            Ok(read) => {
                self.unpaced = read;
                if read == room {
                    self.read_size = LARGE.min(self.read_size * 4);
                }
                return Poll::Ready(Ok(()));
            }
            Err(cause) => cause,
        };
        self.ended.get_or_insert_default();
        Poll::Ready(Err(client_lost(cause)))
    }

    /// Whether the peer has sent all that it will. It may still be reading.
    #[inline]
    pub fn has_ended(&self) -> bool {
        self.ended.is_some()
    }

    /// Ready once a client that [`has_ended`](Self::has_ended) turns out not to be reading either.
    ///
    /// Only a write tells the two apart, so now and then the client is told a parameter that it
    /// knows already. The output must not end in the middle of a message.
    pub fn poll_gone(&mut self, cx: &mut Context<'_>) -> Poll<Error> {
        while (self.ended.as_mut()).is_some_and(|timer| timer.poll_expired(cx, 0, PROBE_INTERVAL)) {
            if self.output.is_empty() {
                reply::parameter_status(&mut self.output, "client_encoding", "UTF8");
            }
            if let Poll::Ready(Err(error)) = self.poll_flush(cx) {
                return Poll::Ready(error);
            }
        }
        Poll::Pending
    }

    /// Sends the output. Dropping the future loses nothing.
    pub fn flush(&mut self) -> impl Future<Output = Result<()>> {
        poll_fn(|cx| self.poll_flush(cx))
    }

    #[inline]
    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        self.most_output = self.most_output.max(self.output.len());
        let sent = ready!(self.stream.poll_send(cx, &mut self.output));
        if self.most_output > LARGEST_KEPT_BUFFER && self.output.is_empty() {
            self.output = BytesMut::new();
            self.most_output = 0;
        }
        Poll::Ready(sent.map_err(client_lost))
    }

    /// Whether [`Wire::shrink`] would gain anything.
    pub fn has_grown(&self) -> bool {
        self.most_output > SMALL || self.read_size > SMALL
    }

    /// Gives back the memory of large messages and results, for a connection that has fallen idle.
    pub fn shrink(&mut self) {
        for buffer in [&mut self.input, &mut self.output] {
            if buffer.is_empty() {
                *buffer = BytesMut::new();
            }
        }
        self.read_size = SMALL;
        self.most_output = 0;
    }

    /// Ends the connection with a fatal error.
    pub async fn close(&mut self, error: &Error) {
        if error.state == SqlState::ClientLost {
            return;
        }
        reply::fatal(&mut self.output, error);
        // Closing with unread input resets the connection, and the client may then never see the
        // error.
        let goodbye = async {
            self.stream.write_all_buf(&mut self.output).await?;
            self.stream.shutdown().await?;
            tokio::io::copy(
                &mut (&mut self.stream).take(LARGE as u64),
                &mut tokio::io::sink(),
            )
            .await
        };
        let _ = tokio::time::timeout(Duration::from_secs(1), Box::pin(goodbye)).await;
    }
}

#[cold]
pub fn client_lost(error: io::Error) -> Error {
    Error::new(
        SqlState::ClientLost,
        format!("the client went away: {error}"),
    )
}
