//! Cuts received bytes into messages. It has no socket.
//!
//! Memory grows with the bytes that have arrived, never with what a length field promises. A
//! message is either taken whole, or streamed: passed on or skipped piece by piece as it arrives.

use crate::budget::Reservation;
use bytes::{Buf, BufMut, BytesMut};
use std::time::Instant;

use super::tag::client;
use crate::error::{Error, Result};

/// A tag and a length.
const HEADER_BYTES: usize = 5;
const LENGTH_BYTES: usize = 4;
/// What a client's message takes for each of its bytes, in the buffers that it passes through.
const COPIES_OF_MESSAGE: usize = 4;
/// A buffer that has held more than this is not used again.
pub(super) const LARGEST_KEPT_BUFFER: usize = 512 << 10;

/// The start of a message.
#[derive(Clone, Copy)]
pub struct FrameHeader {
    pub tag: u8,
    /// Of the whole message, with its header.
    pub size: usize,
}

/// A whole message.
#[derive(Debug, PartialEq)]
pub struct Frame {
    pub tag: u8,
    /// With its header. An error stands for a message that there was no room for, and that is being
    /// skipped.
    pub bytes: Result<BytesMut>,
}

/// The position in one stream of messages. After any error, the stream cannot be read further.
pub struct Framer {
    /// The largest body that is taken whole.
    limit: usize,
    /// The name of that limit, for the error.
    setting: &'static str,
    /// How many bytes have yet to arrive of the message that is being streamed.
    remaining: usize,
    /// Whether those bytes are passed on, rather than skipped.
    is_passed: bool,
    /// For a client's messages: the memory of the one that is arriving or being handled.
    memory: Option<Reservation>,
    /// When the first bytes came of the message that is arriving, and of the last one taken. `None`
    /// for a message that was whole when it was first seen.
    started: [Option<Instant>; 2],
}

impl FrameHeader {
    /// The header that `bytes` start with, if all of it is there.
    #[inline]
    pub fn read(bytes: &[u8]) -> Result<Option<Self>> {
        let Some(&[tag, length @ ..]) = bytes.first_chunk::<HEADER_BYTES>() else {
            return Ok(None);
        };
        Ok(Some(Self {
            tag,
            size: HEADER_BYTES + body_length(length)?,
        }))
    }
}

impl Frame {
    /// The work of handling it, in bytes. Even the shortest message takes some.
    #[inline]
    pub fn weight(&self) -> usize {
        128 + self.bytes.as_ref().map_or(0, BytesMut::len)
    }

    pub fn into_body(self) -> Result<BytesMut> {
        self.bytes.map(|mut bytes| {
            bytes.advance(HEADER_BYTES);
            bytes
        })
    }
}

/// A framer without a limit, for a reader that takes no message whole.
impl Default for Framer {
    fn default() -> Self {
        Self::new(usize::MAX, "")
    }
}

impl Framer {
    pub fn new(limit: usize, setting: &'static str) -> Self {
        Self {
            limit,
            setting,
            remaining: 0,
            is_passed: false,
            memory: None,
            started: [None; 2],
        }
    }

    /// A framer for a logged-in client. It reserves each message's memory, and skips a message for
    /// which there is none.
    pub fn for_client(limit: usize) -> Self {
        Self {
            memory: Some(Reservation::default()),
            ..Self::new(limit, "limits.statement_bytes")
        }
    }

    pub fn set_limit(&mut self, limit: usize) {
        self.limit = limit;
    }

    /// When the last message began to arrive.
    pub fn arrival(&self) -> Instant {
        let [_, taken] = self.started;
        taken.unwrap_or_else(Instant::now)
    }

    /// Takes what has arrived of a streamed message, giving it to `sink` if it is passed on. Then
    /// gives the header of the next message, which stays in `input`.
    #[inline]
    pub fn next_header(
        &mut self,
        input: &mut BytesMut,
        sink: impl FnOnce(&[u8]),
    ) -> Result<Option<FrameHeader>> {
        let arrived = self.remaining.min(input.len());
        if self.is_passed && arrived > 0 {
            sink(input.get(..arrived).unwrap_or_default());
        }
        input.advance(arrived);
        self.remaining -= arrived;
        let header = FrameHeader::read(input)?;
        if let (None, Some(memory)) = (header, &mut self.memory) {
            memory.resize(0)?;
        }
        Ok(header)
    }

    /// Has the next `size` bytes streamed: passed on if `is_passed`, or else skipped.
    #[inline]
    pub fn stream(&mut self, size: usize, is_passed: bool) {
        self.remaining = size;
        self.is_passed = is_passed;
    }

    /// Whether a streamed message has not arrived in full.
    #[inline]
    pub fn is_streaming(&self) -> bool {
        self.remaining > 0
    }

    /// Whether part of a message has been passed on, and its rest has not.
    pub fn is_passing(&self) -> bool {
        self.is_passed && self.is_streaming()
    }

    /// The next message, if all of it has arrived.
    #[inline]
    pub fn next_frame(&mut self, input: &mut BytesMut) -> Result<Option<Frame>> {
        Ok(self
            .next_header(input, |_| ())?
            .and_then(|header| self.take(input, header)))
    }

    /// As [`Framer::next_frame`], except that the body of each CopyData goes to `sink` as it
    /// arrives.
    #[inline]
    pub fn next_frame_streaming_copy(
        &mut self,
        input: &mut BytesMut,
        mut sink: impl FnMut(&[u8]),
    ) -> Result<Option<Frame>> {
        while let Some(header) = self.next_header(input, &mut sink)? {
            if header.tag != client::COPY_DATA {
                return Ok(self.take(input, header));
            }
            input.advance(HEADER_BYTES);
            self.stream(header.size - HEADER_BYTES, true);
        }
        Ok(None)
    }

    /// The body of the next packet without a tag, as are those that open a connection.
    pub fn next_packet(&self, input: &mut BytesMut) -> Result<Option<BytesMut>> {
        let Some(length) = input.first_chunk() else {
            return Ok(None);
        };
        let length = body_length(*length)?;
        self.check_limit(length)
            .map_err(|error| error.with_hint("This port speaks the PostgreSQL protocol."))?;
        Ok((input.len() >= LENGTH_BYTES + length).then(|| {
            input.advance(LENGTH_BYTES);
            input.split_to(length)
        }))
    }

    #[inline]
    fn take(
        &mut self,
        input: &mut BytesMut,
        FrameHeader { tag, size }: FrameHeader,
    ) -> Option<Frame> {
        let admitted = self.check_limit(size - HEADER_BYTES).and_then(|()| {
            (self.memory.as_mut()).map_or(Ok(()), |own| own.resize(COPIES_OF_MESSAGE * size))
        });
        let [arriving, taken] = &mut self.started;
        if admitted.is_ok() && input.len() < size {
            arriving.get_or_insert_with(Instant::now);
            return None;
        }
        *taken = arriving.take();
        let bytes = admitted.map(|()| input.split_to(size));
        if bytes.is_err() {
            self.stream(size, false);
        } else if size > LARGEST_KEPT_BUFFER {
            // The message's memory then goes when the message does.
            *input = BytesMut::from(&**input);
        }
        Some(Frame { tag, bytes })
    }

    #[inline]
    fn check_limit(&self, length: usize) -> Result<()> {
        if length <= self.limit {
            return Ok(());
        }
        Err(Error::limit(
            format!("a message of {length} bytes is too large"),
            self.setting,
            self.limit,
        ))
    }
}

/// A whole message without its header.
#[inline]
pub fn body(message: &[u8]) -> &[u8] {
    message.get(HEADER_BYTES..).unwrap_or_default()
}

/// Writes a message whose body `write` appends. It is for the paths on which pgwire's owned
/// messages would allocate.
#[inline]
pub fn framed<T>(out: &mut BytesMut, tag: u8, write: impl FnOnce(&mut BytesMut) -> T) -> T {
    out.put_slice(&[tag, 0, 0, 0, 0]);
    let start = out.len() - LENGTH_BYTES;
    let outcome = write(out);
    let length = (out.len() - start) as u32;
    if let Some(field) = out.get_mut(start..start + LENGTH_BYTES) {
        field.copy_from_slice(&length.to_be_bytes());
    }
    outcome
}

/// A length field counts itself.
#[inline]
fn body_length(field: [u8; LENGTH_BYTES]) -> Result<usize> {
    match i32::from_be_bytes(field) {
        length @ 4.. => Ok(length as usize - LENGTH_BYTES),
        length => Err(Error::protocol(format!("invalid message length {length}"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_oversized_message_is_reported_at_once_and_then_skipped() {
        let mut framer = Framer::new(4, "limit");
        let mut input = BytesMut::from(&b"Q\0\0\0\x0Aab"[..]);
        assert!(
            framer
                .next_frame(&mut input)
                .unwrap()
                .unwrap()
                .bytes
                .is_err()
        );
        assert_eq!(framer.next_frame(&mut input), Ok(None));
        input.extend_from_slice(b"cdefS\0\0\0\x05x");
        let frame = framer.next_frame(&mut input).unwrap().unwrap();
        assert_eq!(
            (frame.tag, frame.into_body()),
            (client::SYNC, Ok("x".into()))
        );
    }

    #[test]
    fn a_length_below_four_is_an_error() {
        for length in [0, 3, -1, i32::MIN] {
            assert!(
                FrameHeader::read(&[b"Q", &length.to_be_bytes()[..]].concat()).is_err(),
                "{length}"
            );
        }
    }

    #[test]
    fn copy_data_streams_and_a_large_message_is_skipped_however_the_bytes_are_cut() {
        const STREAM: &[u8] = b"d\0\0\0\x0AabcdefQ\0\0\0\x09longEd\0\0\0\x05xc\0\0\0\x04";
        for piece in 1..=STREAM.len() {
            let mut framer = Framer::new(4, "limit");
            let mut input = BytesMut::new();
            let mut passed = BytesMut::new();
            let mut seen = Vec::new();
            for bytes in STREAM.chunks(piece) {
                input.extend_from_slice(bytes);
                while let Some(frame) = framer
                    .next_frame_streaming_copy(&mut input, |data| passed.extend_from_slice(data))
                    .unwrap()
                {
                    seen.push((frame.tag, frame.bytes.is_ok()));
                }
                assert!(input.len() < HEADER_BYTES);
            }
            assert_eq!(seen, [(client::QUERY, false), (client::COPY_DONE, true)]);
            assert_eq!(passed, "abcdefx");
        }
    }
}
