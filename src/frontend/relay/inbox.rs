//! Cuts a client's bytes into messages. CopyData is never held whole: it is passed on, or dropped, as it comes.

use bytes::{Buf, BytesMut};

use crate::error::{Error, Result};

/// A tag and a length.
pub const HEADER: usize = 5;

#[derive(Default)]
pub struct Inbox {
    /// How much is yet to come of a message that is not held whole.
    rest: usize,
    /// Whether that is CopyData.
    is_data: bool,
}

pub struct Message {
    pub tag: u8,
    /// With its header. An error stands for a message that was too large.
    pub bytes: Result<BytesMut>,
}

/// The tag and whole size of the message that `bytes` start with, if its header is there.
#[inline]
pub fn header(bytes: &[u8]) -> Result<Option<(u8, usize)>> {
    let Some(&[tag, a, b, c, d]) = bytes.first_chunk() else { return Ok(None) };
    match i32::from_be_bytes([a, b, c, d]) {
        length @ 4.. => Ok(Some((tag, length as usize + 1))),
        length => Err(Error::protocol(format!("invalid message length {length}"))),
    }
}

#[inline]
pub fn body(message: &[u8]) -> &[u8] {
    message.get(HEADER..).unwrap_or_default()
}

impl Inbox {
    /// The next message other than CopyData, whose bytes go to `data`. `limit` bounds the body.
    /// After an error the stream cannot be read any further.
    #[inline]
    pub fn next(
        &mut self,
        input: &mut BytesMut,
        limit: usize,
        mut data: impl FnMut(&[u8]),
    ) -> Result<Option<Message>> {
        loop {
            let here = self.rest.min(input.len());
            if self.is_data && here > 0 {
                data(input.get(..here).unwrap_or_default());
            }
            input.advance(here);
            self.rest -= here;
            let Some((tag, size)) = header(input)? else { return Ok(None) };
            if tag == b'd' {
                input.advance(HEADER);
                (self.rest, self.is_data) = (size - HEADER, true);
            } else if size - HEADER > limit {
                (self.rest, self.is_data) = (size, false);
                let what = format!("a message of {} bytes is too large", size - HEADER);
                return Ok(Some(Message {
                    tag,
                    bytes: Err(Error::limit(what, "limits.statement_bytes", limit)),
                }));
            } else {
                return Ok((input.len() >= size).then(|| Message { tag, bytes: Ok(input.split_to(size)) }));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STREAM: &[u8] = b"d\0\0\0\x0AabcdefQ\0\0\0\x09longEd\0\0\0\x05xc\0\0\0\x04";

    #[test]
    fn copy_data_streams_and_a_large_message_is_skipped_however_the_bytes_are_cut() {
        for piece in 1..=STREAM.len() {
            let (mut inbox, mut input, mut backend) = (Inbox::default(), BytesMut::new(), BytesMut::new());
            let mut seen = Vec::new();
            for bytes in STREAM.chunks(piece) {
                input.extend_from_slice(bytes);
                while let Some(message) =
                    inbox.next(&mut input, 4, |data| backend.extend_from_slice(data)).unwrap()
                {
                    seen.push((message.tag, message.bytes.is_ok()));
                }
                assert!(input.len() < HEADER);
            }
            assert_eq!(seen, [(b'Q', false), (b'c', true)]);
            assert_eq!(backend, "abcdefx");
        }
    }

    #[test]
    fn a_length_below_four_is_an_error() {
        assert!(header(b"d\0\0\0\x03").is_err() && header(b"d\xFF\0\0\0").is_err());
    }
}
