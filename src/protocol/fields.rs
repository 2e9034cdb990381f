//! Reads the fields of a message's body in place. Text must be valid UTF-8: it is never repaired.

use crate::error::{Error, Result, SqlState};

/// The fields of one message, read from the front.
#[derive(Clone, Copy)]
pub struct FieldReader<'a>(pub &'a [u8]);

impl<'a> FieldReader<'a> {
    pub fn bytes(&mut self, length: usize) -> Result<&'a [u8]> {
        self.0.split_off(..length).ok_or_else(malformed)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.bytes(N)?.try_into().map_err(|_| malformed())
    }

    pub fn int32(&mut self) -> Result<i32> {
        self.array().map(i32::from_be_bytes)
    }

    /// A 16-bit count.
    pub fn count(&mut self) -> Result<usize> {
        self.array().map(|bytes| u16::from_be_bytes(bytes).into())
    }

    /// A length and that many bytes; the length -1 is null.
    pub fn value(&mut self) -> Result<Option<&'a [u8]>> {
        match self.int32()? {
            -1 => Ok(None),
            length => self
                .bytes(length.try_into().map_err(|_| malformed())?)
                .map(Some),
        }
    }

    /// Text that ends with a zero byte.
    pub fn text(&mut self) -> Result<&'a str> {
        let text = self.bytes(memchr::memchr(0, self.0).ok_or_else(malformed)?)?;
        self.bytes(1)?;
        utf8(text)
    }

    /// Gives `message` if nothing is left over.
    pub fn end<T>(self, message: T) -> Result<T> {
        if self.0.is_empty() {
            Ok(message)
        } else {
            Err(malformed())
        }
    }
}

pub fn utf8(bytes: &[u8]) -> Result<&str> {
    std::str::from_utf8(bytes).map_err(|error| {
        let message = format!(
            "invalid byte sequence for encoding \"UTF8\" at byte {}",
            error.valid_up_to() + 1
        );
        Error::new(SqlState::InvalidEncoding, message).with_hint("The gateway takes UTF-8 only.")
    })
}

pub(super) fn malformed() -> Error {
    Error::protocol("invalid message format")
}
