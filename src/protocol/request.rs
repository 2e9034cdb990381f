//! Reads the bodies of a client's messages in place. Text must be valid UTF-8: it is never repaired.

use super::tag::object;
use super::types;
use crate::error::{Error, Result, SqlState};
use crate::value::Literal;

/// The fields of one message, read from the front.
#[derive(Clone, Copy)]
pub struct Fields<'a>(pub &'a [u8]);

pub struct Parse<'a> {
    pub name: &'a str,
    pub text: &'a str,
    /// The OID of each parameter that the client typed; 0 leaves one open.
    pub types: Vec<u32>,
}

pub struct Bind<'a> {
    pub portal: &'a str,
    pub statement: &'a str,
    pub parameter_formats: Formats<'a>,
    pub parameters: Vec<Option<&'a [u8]>>,
    pub result_formats: Formats<'a>,
}

pub struct Execute<'a> {
    pub portal: &'a str,
    /// The most rows to return, if there is a limit.
    pub rows: Option<usize>,
}

/// What Describe and Close name.
pub enum Target<'a> {
    Statement(&'a str),
    Portal(&'a str),
}

/// Format codes: none for all text, one for all values, or one for each.
#[derive(Clone, Copy, Default)]
pub struct Formats<'a>(&'a [[u8; 2]]);

impl<'a> Fields<'a> {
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
            length => self.bytes(length.try_into().map_err(|_| malformed())?).map(Some),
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
        if self.0.is_empty() { Ok(message) } else { Err(malformed()) }
    }
}

/// The text of a Query, or of any other message that is one string.
pub fn query(body: &[u8]) -> Result<&str> {
    let mut fields = Fields(body);
    let text = fields.text()?;
    fields.end(text)
}

impl<'a> Parse<'a> {
    pub fn read(body: &'a [u8]) -> Result<Self> {
        let mut fields = Fields(body);
        let (name, text) = (fields.text()?, fields.text()?);
        let types =
            (0..fields.count()?).map(|_| fields.array().map(u32::from_be_bytes)).collect::<Result<_>>()?;
        fields.end(Self { name, text, types })
    }
}

impl<'a> Bind<'a> {
    pub fn read(body: &'a [u8]) -> Result<Self> {
        let mut fields = Fields(body);
        let (portal, statement) = (fields.text()?, fields.text()?);
        let parameter_formats = Formats::read(&mut fields)?;
        let count = fields.count()?;
        let mut parameters = Vec::with_capacity(count.min(body.len() / 4));
        for _ in 0..count {
            parameters.push(fields.value()?);
        }
        if !parameter_formats.fits(count) {
            return Err(Error::protocol(format!(
                "Bind has {} parameter formats but {count} parameters",
                parameter_formats.0.len()
            )));
        }
        let result_formats = Formats::read(&mut fields)?;
        fields.end(Self { portal, statement, parameter_formats, parameters, result_formats })
    }

    /// The values for a statement with `count` parameters. `oid` gives a parameter's type, from its index and
    /// whether it is in binary.
    #[inline]
    pub fn values(&self, count: usize, oid: impl Fn(usize, bool) -> u32) -> Result<Vec<Literal>> {
        let given = self.parameters.len();
        if given != count {
            return Err(Error::protocol(format!(
                "Bind supplies {given} parameters, but the prepared statement requires {count}"
            )));
        }
        let mut values = Vec::with_capacity(count);
        for (index, bytes) in self.parameters.iter().enumerate() {
            let is_binary = self.parameter_formats.is_binary(index);
            let value = bytes
                .map_or(Ok(Literal::Null), |bytes| types::decode(bytes, oid(index, is_binary), is_binary));
            values.push(value.map_err(|error| error.with_detail(format!("In parameter ${}.", index + 1)))?);
        }
        Ok(values)
    }
}

impl<'a> Execute<'a> {
    pub fn read(body: &'a [u8]) -> Result<Self> {
        let mut fields = Fields(body);
        let portal = fields.text()?;
        let rows = usize::try_from(fields.int32()?).ok().filter(|rows| *rows > 0);
        fields.end(Self { portal, rows })
    }
}

impl<'a> Target<'a> {
    pub fn read(body: &'a [u8]) -> Result<Self> {
        match body.split_first() {
            Some((&object::STATEMENT, name)) => query(name).map(Self::Statement),
            Some((&object::PORTAL, name)) => query(name).map(Self::Portal),
            _ => Err(malformed()),
        }
    }
}

impl<'a> Formats<'a> {
    fn read(fields: &mut Fields<'a>) -> Result<Self> {
        let count = fields.count()?;
        let (codes, _) = fields.bytes(2 * count)?.as_chunks();
        match codes.iter().find(|code| !matches!(code, [0, 0 | 1])) {
            Some(code) => {
                Err(Error::protocol(format!("unsupported format code {}", i16::from_be_bytes(*code))))
            }
            None => Ok(Self(codes)),
        }
    }

    pub fn is_binary(self, index: usize) -> bool {
        self.0.get(if self.0.len() == 1 { 0 } else { index }) == Some(&[0, 1])
    }

    /// Whether each code is binary, to keep after the message is gone.
    pub fn to_vec(self) -> Vec<bool> {
        self.0.iter().map(|code| *code == [0, 1]).collect()
    }

    fn fits(self, values: usize) -> bool {
        self.0.len() <= 1 || self.0.len() == values
    }
}

pub fn utf8(bytes: &[u8]) -> Result<&str> {
    std::str::from_utf8(bytes).map_err(|error| {
        let message =
            format!("invalid byte sequence for encoding \"UTF8\" at byte {}", error.valid_up_to() + 1);
        Error::new(SqlState::InvalidEncoding, message).with_hint("The gateway takes UTF-8 only.")
    })
}

fn malformed() -> Error {
    Error::protocol("invalid message format")
}
