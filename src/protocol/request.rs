//! The messages that a client sends after its login, read in place.

use super::fields::{FieldReader, malformed};
use super::tag::object;
use super::types;
use crate::error::{Error, Result};
use crate::value::Literal;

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
pub enum NamedObject<'a> {
    Statement(&'a str),
    Portal(&'a str),
}

/// Format codes: none for all text, one for all values, or one for each.
#[derive(Clone, Copy, Default)]
pub struct Formats<'a>(&'a [[u8; 2]]);

/// The text of a Query, or of any other message that is one string.
pub fn query(body: &[u8]) -> Result<&str> {
    let mut fields = FieldReader(body);
    let text = fields.text()?;
    fields.end(text)
}

impl<'a> Parse<'a> {
    pub fn read(body: &'a [u8]) -> Result<Self> {
        let mut fields = FieldReader(body);
        let name = fields.text()?;
        let text = fields.text()?;
        let types = (0..fields.count()?)
            .map(|_| fields.array().map(u32::from_be_bytes))
            .collect::<Result<_>>()?;
        fields.end(Self { name, text, types })
    }
}

impl<'a> Bind<'a> {
    pub fn read(body: &'a [u8]) -> Result<Self> {
        let mut fields = FieldReader(body);
        let portal = fields.text()?;
        let statement = fields.text()?;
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
        fields.end(Self {
            portal,
            statement,
            parameter_formats,
            parameters,
            result_formats,
        })
    }

    /// The values for a statement with `count` parameters. `oid` gives a parameter's type, from its
    /// index and whether it is in binary.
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
            let value = bytes.map_or(Ok(Literal::Null), |bytes| {
                types::decode(bytes, oid(index, is_binary), is_binary)
            });
            values.push(
                value
                    .map_err(|error| error.with_detail(format!("In parameter ${}.", index + 1)))?,
            );
        }
        Ok(values)
    }
}

impl<'a> Execute<'a> {
    pub fn read(body: &'a [u8]) -> Result<Self> {
        let mut fields = FieldReader(body);
        let portal = fields.text()?;
        let rows = usize::try_from(fields.int32()?)
            .ok()
            .filter(|rows| *rows > 0);
        fields.end(Self { portal, rows })
    }
}

impl<'a> NamedObject<'a> {
    pub fn read(body: &'a [u8]) -> Result<Self> {
        match body.split_first() {
            Some((&object::STATEMENT, name)) => query(name).map(Self::Statement),
            Some((&object::PORTAL, name)) => query(name).map(Self::Portal),
            _ => Err(malformed()),
        }
    }
}

impl<'a> Formats<'a> {
    fn read(fields: &mut FieldReader<'a>) -> Result<Self> {
        let count = fields.count()?;
        let (codes, _) = fields.bytes(2 * count)?.as_chunks();
        match codes.iter().find(|code| !matches!(code, [0, 0 | 1])) {
            Some(code) => Err(Error::protocol(format!(
                "unsupported format code {}",
                i16::from_be_bytes(*code)
            ))),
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
