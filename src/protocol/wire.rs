//! A client's socket, and the bounded reader that cuts its bytes into messages.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;

use super::reply;
use crate::error::{Error, Result, SqlState};

/// A connection that has been quiet this long gives back its large buffers.
pub const SHRINK_AFTER: Duration = Duration::from_millis(500);
/// What a buffer starts at, and goes back to on an idle connection.
const SMALL: usize = 1024;
/// The most that one read asks for.
const LARGE: usize = 256 << 10;

/// A socket, with or without TLS.
pub enum Stream {
    Plain(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
}

/// One message after the start-up packet.
#[derive(Debug, PartialEq)]
pub struct Frame {
    pub tag: u8,
    /// An error stands for a message that was too large. Its bytes are thrown away as they arrive.
    pub body: Result<Bytes>,
}

/// Cuts received bytes into frames. It has no socket. It grows with the bytes that have arrived, never with
/// what a length field promises.
pub struct Frames {
    pub buffer: BytesMut,
    limit: (usize, &'static str),
    discard: usize,
}

/// A socket with its buffers.
pub struct Wire {
    pub stream: Stream,
    pub input: Frames,
    /// Nothing here is sent before [`Wire::flush`].
    pub output: BytesMut,
    read_size: usize,
    /// Whether the output has been large since the last [`Wire::shrink`].
    wrote_much: bool,
}

impl Frames {
    /// `setting` is the name of the limit, for the error.
    pub fn new(limit: usize, setting: &'static str) -> Self {
        Self { buffer: BytesMut::new(), limit: (limit, setting), discard: 0 }
    }

    pub fn set_limit(&mut self, limit: usize, setting: &'static str) {
        self.limit = (limit, setting);
    }

    /// The next frame, if all of it has arrived. After an error the stream cannot be read any further.
    pub fn next_frame(&mut self) -> Result<Option<Frame>> {
        let discarded = self.discard.min(self.buffer.len());
        self.buffer.advance(discarded);
        self.discard -= discarded;
        let Some(&[tag, a, b, c, d]) = self.buffer.first_chunk() else { return Ok(None) };
        let length = body_length([a, b, c, d])?;
        if let Err(error) = self.within_limit(length) {
            self.discard = 5 + length;
            return Ok(Some(Frame { tag, body: Err(error) }));
        }
        Ok(self.take(5, length).map(|body| Frame { tag, body: Ok(body) }))
    }

    /// The next packet without a tag, as are those that open a connection.
    pub fn next_packet(&mut self) -> Result<Option<Bytes>> {
        let Some(header) = self.buffer.first_chunk() else { return Ok(None) };
        let length = body_length(*header)?;
        self.within_limit(length)
            .map_err(|error| error.with_hint("This port speaks the PostgreSQL protocol."))?;
        Ok(self.take(4, length))
    }

    fn within_limit(&self, length: usize) -> Result<()> {
        let (limit, setting) = self.limit;
        if length <= limit {
            return Ok(());
        }
        Err(Error::limit(format!("a message of {length} bytes is too large"), setting, limit))
    }

    fn take(&mut self, header: usize, length: usize) -> Option<Bytes> {
        (self.buffer.len() >= header + length).then(|| {
            self.buffer.advance(header);
            self.buffer.split_to(length).freeze()
        })
    }
}

fn body_length(field: [u8; 4]) -> Result<usize> {
    let length = i32::from_be_bytes(field);
    usize::try_from(length.saturating_sub(4))
        .map_err(|_| Error::protocol(format!("invalid message length {length}")))
}

impl Wire {
    pub fn new(stream: Stream, input: Frames) -> Self {
        Self { stream, input, output: BytesMut::new(), read_size: SMALL, wrote_much: false }
    }

    /// Reads more bytes; the end of the stream is an error. Dropping the future loses nothing.
    pub fn fill(&mut self) -> impl Future<Output = Result<()>> {
        poll_fn(|cx| self.poll_fill(cx))
    }

    #[inline]
    pub fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let buffer = &mut self.input.buffer;
        if buffer.capacity() - buffer.len() < self.read_size / 2 {
            buffer.reserve(self.read_size);
        }
        let room = buffer.capacity() - buffer.len();
        match ready!(pin!(self.stream.read_buf(buffer)).poll(cx)).map_err(hung_up)? {
            0 => return Poll::Ready(Err(hung_up(io::ErrorKind::UnexpectedEof.into()))),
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
        self.stream.poll_send(cx, &mut self.output).map_err(hung_up)
    }

    /// Whether [`Wire::shrink`] would gain anything.
    pub fn has_grown(&self) -> bool {
        self.wrote_much || self.read_size > SMALL
    }

    /// Gives back the memory of large messages and results, for a connection that has fallen idle.
    pub fn shrink(&mut self) {
        for buffer in [&mut self.input.buffer, &mut self.output] {
            if buffer.is_empty() {
                *buffer = BytesMut::new();
            }
        }
        (self.read_size, self.wrote_much) = (SMALL, false);
    }

    /// Ends the connection with a fatal error.
    pub async fn close(&mut self, error: &Error) {
        if error.state == SqlState::ClientLost {
            return;
        }
        reply::fatal(&mut self.output, error);
        // Closing with unread input resets the connection, and the client may then never see the error.
        let farewell = async {
            self.stream.write_all_buf(&mut self.output).await?;
            self.stream.shutdown().await?;
            tokio::io::copy(&mut (&mut self.stream).take(LARGE as u64), &mut tokio::io::sink()).await
        };
        let _ = tokio::time::timeout(Duration::from_secs(1), Box::pin(farewell)).await;
    }
}

#[cold]
pub fn hung_up(error: io::Error) -> Error {
    Error::new(SqlState::ClientLost, format!("the client went away: {error}"))
}

impl Stream {
    /// Sends all of `bytes`, and takes from them what has gone.
    #[inline]
    pub fn poll_send(&mut self, cx: &mut Context<'_>, bytes: &mut BytesMut) -> Poll<io::Result<()>> {
        while !bytes.is_empty() {
            match ready!(Pin::new(&mut *self).poll_write(cx, bytes))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                // The next bytes then go where these were, which is still in the processor's cache.
                sent if sent == bytes.len() => bytes.clear(),
                sent => bytes.advance(sent),
            }
        }
        match self {
            Self::Plain(_) => Poll::Ready(Ok(())),
            Self::Tls(stream) => Pin::new(&mut **stream).poll_flush(cx),
        }
    }
}

macro_rules! either_stream {
    ($self:ident.$method:ident($($argument:expr),*)) => {
        match $self.get_mut() {
            Stream::Plain(stream) => Pin::new(stream).$method($($argument),*),
            Stream::Tls(stream) => Pin::new(&mut **stream).$method($($argument),*),
        }
    };
}

impl AsyncRead for Stream {
    #[inline]
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        either_stream!(self.poll_read(cx, buffer))
    }
}

impl AsyncWrite for Stream {
    #[inline]
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        either_stream!(self.poll_write(cx, bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        either_stream!(self.poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        either_stream!(self.poll_shutdown(cx))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_oversized_message_is_reported_at_once_and_then_skipped() {
        let mut frames = Frames::new(4, "limit");
        frames.buffer.extend_from_slice(b"Q\0\0\0\x0Aab");
        assert!(frames.next_frame().unwrap().unwrap().body.is_err());
        assert_eq!(frames.next_frame(), Ok(None));
        frames.buffer.extend_from_slice(b"cdefS\0\0\0\x05x");
        assert_eq!(frames.next_frame(), Ok(Some(Frame { tag: b'S', body: Ok("x".into()) })));
    }

    #[test]
    fn a_length_below_four_is_an_error() {
        for length in [0, 3, -1, i32::MIN] {
            let mut frames = Frames::new(4, "limit");
            frames.buffer.extend_from_slice(&[b"Q", &length.to_be_bytes()[..]].concat());
            assert!(frames.next_frame().is_err(), "{length}");
        }
    }
}
