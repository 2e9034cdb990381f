//! Thrift's strict binary protocol in frames, as far as IoTDB uses it. No I/O.

use bytes::BufMut;

use crate::error::{Error, Result, SqlState};

const STOP: u8 = 0;
pub const BOOL: u8 = 2;
const BYTE: u8 = 3;
const DOUBLE: u8 = 4;
const I16: u8 = 6;
pub const I32: u8 = 8;
pub const I64: u8 = 10;
pub const BINARY: u8 = 11;
pub const STRUCT: u8 = 12;
pub const MAP: u8 = 13;
const SET: u8 = 14;
pub const LIST: u8 = 15;

const CALL: u32 = 0x8001_0001;
const REPLY: u32 = 0x8001_0002;
const EXCEPTION: u32 = 0x8001_0003;

/// How deep a reply may nest. Every level costs stack; IoTDB's own replies stay under ten.
const MAX_DEPTH: usize = 32;

/// Appends the fields of a struct to a buffer.
pub struct ThriftWriter<'a>(&'a mut Vec<u8>);

/// Reads values from the front of a reply. Every length is checked against the remaining bytes.
pub struct ThriftReader<'a> {
    rest: &'a [u8],
    depth: usize,
}

/// Appends a frame that calls `method`.
pub fn call(out: &mut Vec<u8>, method: &str, arguments: impl FnOnce(&mut ThriftWriter<'_>)) {
    sized(out, |out| {
        out.put_u32(CALL);
        sized(out, |out| out.put_slice(method.as_bytes()));
        // Replies come in the order of the calls, so no sequence number is needed.
        out.put_i32(0);
        arguments(&mut ThriftWriter(out));
        out.put_u8(STOP);
    });
}

/// The error for a reply that breaks the protocol in the way that `what` says.
pub fn malformed(what: impl std::fmt::Display) -> Error {
    Error::new(
        SqlState::Unreachable,
        format!("the reply of IoTDB cannot be read: {what}"),
    )
}

impl ThriftWriter<'_> {
    pub fn bool(&mut self, id: i16, value: bool) -> &mut Self {
        self.field(BOOL, id).put_u8(value.into());
        self
    }

    pub fn i32(&mut self, id: i16, value: i32) -> &mut Self {
        self.field(I32, id).put_i32(value);
        self
    }

    pub fn i64(&mut self, id: i16, value: i64) -> &mut Self {
        self.field(I64, id).put_i64(value);
        self
    }

    pub fn text(&mut self, id: i16, value: &str) -> &mut Self {
        self.binary(id, |out| out.put_slice(value.as_bytes()))
    }

    /// A binary field that holds whatever `content` appends.
    pub fn binary(&mut self, id: i16, content: impl FnOnce(&mut Vec<u8>)) -> &mut Self {
        sized(self.field(BINARY, id), content);
        self
    }

    pub fn texts(
        &mut self,
        id: i16,
        values: impl ExactSizeIterator<Item: AsRef<str>>,
    ) -> &mut Self {
        let out = self.list(id, BINARY, values.len());
        values.for_each(|value| sized(out, |out| out.put_slice(value.as_ref().as_bytes())));
        self
    }

    pub fn i32s(&mut self, id: i16, values: impl ExactSizeIterator<Item = i32>) -> &mut Self {
        let out = self.list(id, I32, values.len());
        values.for_each(|value| out.put_i32(value));
        self
    }

    /// A map of one text to another.
    pub fn entry(&mut self, id: i16, key: &str, value: &str) -> &mut Self {
        let out = self.field(MAP, id);
        out.put_slice(&[BINARY, BINARY, 0, 0, 0, 1]);
        [key, value]
            .into_iter()
            .for_each(|text| sized(out, |out| out.put_slice(text.as_bytes())));
        self
    }

    pub fn structure(&mut self, id: i16, fields: impl FnOnce(&mut ThriftWriter<'_>)) {
        self.field(STRUCT, id);
        fields(self);
        self.0.put_u8(STOP);
    }

    fn list(&mut self, id: i16, kind: u8, length: usize) -> &mut Vec<u8> {
        let out = self.field(LIST, id);
        out.put_u8(kind);
        out.put_u32(length as u32);
        out
    }

    fn field(&mut self, kind: u8, id: i16) -> &mut Vec<u8> {
        self.0.put_u8(kind);
        self.0.put_i16(id);
        self.0
    }
}

impl<'a> ThriftReader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self {
            rest: bytes,
            depth: 0,
        }
    }

    /// Reads a frame's content up to the result of `method`, which must be of type `kind`.
    pub fn result(frame: &'a [u8], method: &str, kind: u8) -> Result<Self> {
        let mut reader = Self::new(frame);
        let version = u32::from_be_bytes(reader.array()?);
        if version != REPLY && version != EXCEPTION {
            return Err(malformed("it is not Thrift's binary protocol"));
        }
        if reader.binary()? != method.as_bytes() {
            return Err(malformed(format_args!("it does not answer {method}")));
        }
        reader.i32()?;
        if version == EXCEPTION {
            let mut message = String::new();
            reader.fields(|reader, field| match field {
                (1, BINARY) => reader.text().map(|text| message = text),
                (_, kind) => reader.skip(kind),
            })?;
            return Err(Error::new(
                SqlState::Internal,
                format!("IoTDB failed in {method}: {message}"),
            ));
        }
        if reader.array()? == [kind, 0, 0] {
            Ok(reader)
        } else {
            Err(malformed("it holds no result"))
        }
    }

    /// Reads a struct. `each` gets a field's id and type, and must read or skip its value.
    pub fn fields(
        &mut self,
        mut each: impl FnMut(&mut Self, (i16, u8)) -> Result<()>,
    ) -> Result<()> {
        self.nested(|reader| {
            loop {
                let kind = reader.byte()?;
                if kind == STOP {
                    return Ok(());
                }
                let id = i16::from_be_bytes(reader.array()?);
                each(reader, (id, kind))?;
            }
        })
    }

    pub fn list<T>(
        &mut self,
        kind: u8,
        mut item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        if self.byte()? != kind {
            return Err(malformed("a list holds the wrong type"));
        }
        (0..self.length()?).map(|_| item(self)).collect()
    }

    pub fn map<T>(
        &mut self,
        kinds: [u8; 2],
        mut entry: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        if self.array()? != kinds {
            return Err(malformed("a map holds the wrong types"));
        }
        (0..self.length()?).map(|_| entry(self)).collect()
    }

    pub fn skip(&mut self, kind: u8) -> Result<()> {
        let size = match kind {
            BOOL | BYTE => 1,
            I16 => 2,
            I32 => 4,
            I64 | DOUBLE => 8,
            BINARY => self.length()?,
            STRUCT => return self.fields(|reader, (_, kind)| reader.skip(kind)),
            LIST | SET | MAP => {
                let kinds = self.take(if kind == MAP { 2 } else { 1 })?;
                let length = self.length()?;
                return self.nested(|reader| {
                    (0..length)
                        .try_for_each(|_| kinds.iter().try_for_each(|kind| reader.skip(*kind)))
                });
            }
            _ => return Err(malformed(format_args!("{kind} is not a Thrift type"))),
        };
        self.take(size).map(drop)
    }

    pub fn text(&mut self) -> Result<String> {
        self.binary()
            .map(|bytes| String::from_utf8_lossy(bytes).into_owned())
    }

    pub fn binary(&mut self) -> Result<&'a [u8]> {
        let length = self.length()?;
        self.take(length)
    }

    /// A count of things that follow, each of at least one byte.
    pub fn length(&mut self) -> Result<usize> {
        usize::try_from(self.i32()?)
            .ok()
            .filter(|length| *length <= self.rest.len())
            .ok_or_else(cut_short)
    }

    pub fn bool(&mut self) -> Result<bool> {
        self.byte().map(|byte| byte != 0)
    }

    pub fn byte(&mut self) -> Result<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn i32(&mut self) -> Result<i32> {
        self.array().map(i32::from_be_bytes)
    }

    pub fn i64(&mut self) -> Result<i64> {
        self.array().map(i64::from_be_bytes)
    }

    pub fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..length).ok_or_else(cut_short)
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (array, rest) = self.rest.split_first_chunk().ok_or_else(cut_short)?;
        self.rest = rest;
        Ok(*array)
    }

    fn nested(&mut self, inside: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        if self.depth == MAX_DEPTH {
            return Err(malformed("it nests too deeply"));
        }
        self.depth += 1;
        inside(self)?;
        self.depth -= 1;
        Ok(())
    }
}

fn cut_short() -> Error {
    malformed("a length points past its end")
}

/// Appends what `content` appends, after its length.
fn sized(out: &mut Vec<u8>, content: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.put_u32(0);
    content(out);
    let length = (out.len() - start - 4) as u32;
    if let Some(slot) = out.get_mut(start..start + 4) {
        slot.copy_from_slice(&length.to_be_bytes());
    }
}
