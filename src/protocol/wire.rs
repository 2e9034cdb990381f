//! A socket with its buffers.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Frame, Framer, Stream, reply};
use crate::error::{Error, Result, SqlState};

/// A connection that has been quiet this long gives back its large buffers.
pub const SHRINK_AFTER: Duration = Duration::from_millis(500);
/// What a buffer starts at, and goes back to on an idle connection.
const SMALL: usize = 1024;
/// The most that one read asks for.
const LARGE: usize = 256 << 10;

pub struct Wire {
    pub stream: Stream,
    /// What has been read and not yet taken.
    pub input: BytesMut,
    pub framer: Framer,
    /// Nothing here is sent before [`Wire::flush`].
    pub output: BytesMut,
    read_size: usize,
    /// Whether the output has been large since the last [`Wire::shrink`].
    wrote_much: bool,
}

impl Wire {
    pub fn new(stream: Stream, framer: Framer) -> Self {
        Self {
            stream,
            input: BytesMut::new(),
            framer,
            output: BytesMut::new(),
            read_size: SMALL,
            wrote_much: false,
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
        let buffer = &mut self.input;
        if buffer.capacity() - buffer.len() < self.read_size / 2 {
            buffer.reserve(self.read_size);
        }
        let room = buffer.capacity() - buffer.len();
        match ready!(pin!(self.stream.read_buf(buffer)).poll(cx)).map_err(client_lost)? {
            0 => return Poll::Ready(Err(client_lost(io::ErrorKind::UnexpectedEof.into()))),
            read if read == room => self.read_size = LARGE.min(self.read_size * 4),
            _ => {}
        }
        Poll::Ready(Ok(()))
    }

    /// Sends the output. Dropping the future loses nothing.
    pub fn flush(&mut self) -> impl Future<Output = Result<()>> {
        poll_fn(|cx| self.poll_flush(cx))
    }

    #[inline]
    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        self.wrote_much |= self.output.len() > SMALL;
        self.stream
            .poll_send(cx, &mut self.output)
            .map_err(client_lost)
    }

    /// Whether [`Wire::shrink`] would gain anything.
    pub fn has_grown(&self) -> bool {
        self.wrote_much || self.read_size > SMALL
    }

    /// Gives back the memory of large messages and results, for a connection that has fallen idle.
    pub fn shrink(&mut self) {
        for buffer in [&mut self.input, &mut self.output] {
            if buffer.is_empty() {
                *buffer = BytesMut::new();
            }
        }
        self.read_size = SMALL;
        self.wrote_much = false;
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
