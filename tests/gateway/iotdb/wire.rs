//! Thrift values and IoTDB's blocks, written apart from the gateway's own so that each checks the
//! other.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};

use bytes::{Buf, BufMut};

#[derive(Clone, Debug, PartialEq)]
pub enum Thrift {
    Bool(bool),
    Byte(u8),
    I32(i32),
    I64(i64),
    Binary(Vec<u8>),
    Struct(BTreeMap<i16, Thrift>),
    Map(Vec<(Thrift, Thrift)>),
    /// An empty one is written as a list of binaries.
    List(Vec<Thrift>),
}

pub fn structure<const N: usize>(fields: [(i16, Thrift); N]) -> Thrift {
    Thrift::Struct(fields.into())
}

pub fn text(text: &str) -> Thrift {
    Thrift::Binary(text.into())
}

/// A frame with a call (`kind` 1) or a reply (2).
pub fn frame(kind: u8, method: &str, body: &Thrift) -> Vec<u8> {
    let mut message = vec![0x80, 1, 0, kind];
    [&text(method), &Thrift::I32(0), body]
        .iter()
        .for_each(|part| part.write(&mut message));
    let mut frame = Vec::new();
    Thrift::Binary(message).write(&mut frame);
    frame
}

pub fn send(socket: &mut impl Write, kind: u8, method: &str, body: &Thrift) -> io::Result<()> {
    socket.write_all(&frame(kind, method, body))
}

/// The method and the body of the next frame.
pub fn receive(socket: &mut impl Read) -> io::Result<(String, Thrift)> {
    let mut length = [0; 4];
    socket.read_exact(&mut length)?;
    let mut frame = vec![0; u32::from_be_bytes(length) as usize];
    socket.read_exact(&mut frame)?;
    let rest = &mut &frame[4..];
    let method = Thrift::read(rest, 11).text();
    rest.advance(4);
    Ok((method, Thrift::read(rest, 12)))
}

/// A block with the given times, and columns of text.
pub fn block(times: &[i64], columns: &[Vec<&str>]) -> Thrift {
    let mut out = Vec::new();
    Thrift::Binary(vec![5; columns.len()]).write(&mut out);
    out.put_i32(times.len() as i32);
    out.put_u8(2);
    out.put_bytes(3, columns.len());
    out.put_u8(0);
    times.iter().for_each(|time| out.put_i64(*time));
    for column in columns {
        out.put_u8(0);
        column.iter().for_each(|cell| text(cell).write(&mut out));
    }
    Thrift::Binary(out)
}

/// The columns of a block, time first, with each value as Rust prints it.
pub fn columns(mut block: &[u8]) -> Vec<Vec<String>> {
    let block = &mut block;
    let types = Thrift::read(block, 11);
    let rows = block.get_i32() as usize;
    let encodings = block.copy_to_bytes(types.bytes().len() + 1);
    [2].iter()
        .chain(types.bytes())
        .zip(encodings)
        .map(|(kind, encoding)| column(block, *kind, encoding, rows))
        .collect()
}

fn column(block: &mut &[u8], kind: u8, encoding: u8, rows: usize) -> Vec<String> {
    let bits = |block: &mut &[u8]| {
        let bytes = block.copy_to_bytes(rows.div_ceil(8));
        (0..rows)
            .map(|row| bytes[row / 8] << (row % 8) >= 0x80)
            .collect::<Vec<_>>()
    };
    if encoding == 4 {
        let inner = block.get_u8();
        return vec![column(block, kind, inner, 1).remove(0); rows];
    }
    let nulls = if block.get_u8() == 1 {
        bits(block)
    } else {
        vec![false; rows]
    };
    let truths = if kind == 0 { bits(block) } else { Vec::new() };
    let value = |row: usize| match kind {
        _ if nulls[row] => "null".into(),
        0 => truths[row].to_string(),
        1 => block.get_i32().to_string(),
        2 => block.get_i64().to_string(),
        3 => block.get_f32().to_string(),
        4 => block.get_f64().to_string(),
        _ => Thrift::read(block, 11).text(),
    };
    (0..rows).map(value).collect()
}

impl Thrift {
    pub fn get(&self, id: i16) -> Option<&Self> {
        if let Self::Struct(fields) = self {
            fields.get(&id)
        } else {
            None
        }
    }

    pub fn bytes(&self) -> &[u8] {
        if let Self::Binary(bytes) = self {
            bytes
        } else {
            panic!("{self:?} is not binary")
        }
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into()
    }

    pub fn items(&self) -> &[Self] {
        if let Self::List(items) = self {
            items
        } else {
            panic!("{self:?} is not a list")
        }
    }

    fn kind(&self) -> u8 {
        match self {
            Self::Bool(_) => 2,
            Self::Byte(_) => 3,
            Self::I32(_) => 8,
            Self::I64(_) => 10,
            Self::Binary(_) => 11,
            Self::Struct(_) => 12,
            Self::Map(_) => 13,
            Self::List(_) => 15,
        }
    }

    fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Bool(value) => out.put_u8((*value).into()),
            Self::Byte(value) => out.put_u8(*value),
            Self::I32(value) => out.put_i32(*value),
            Self::I64(value) => out.put_i64(*value),
            Self::Binary(bytes) => {
                out.put_i32(bytes.len() as i32);
                out.put_slice(bytes);
            }
            Self::Struct(fields) => {
                for (id, value) in fields {
                    out.put_u8(value.kind());
                    out.put_i16(*id);
                    value.write(out);
                }
                out.put_u8(0);
            }
            Self::List(items) => {
                out.put_u8(items.first().map_or(11, Self::kind));
                out.put_i32(items.len() as i32);
                items.iter().for_each(|item| item.write(out));
            }
            Self::Map(_) => panic!("no test sends a map"),
        }
    }

    fn read(rest: &mut &[u8], kind: u8) -> Self {
        match kind {
            2 => Self::Bool(rest.get_u8() != 0),
            3 => Self::Byte(rest.get_u8()),
            8 => Self::I32(rest.get_i32()),
            10 => Self::I64(rest.get_i64()),
            11 => {
                let length = rest.get_i32() as usize;
                Self::Binary(rest.copy_to_bytes(length).into())
            }
            12 => {
                let field = || {
                    let kind = rest.get_u8();
                    (kind != 0).then(|| (rest.get_i16(), Self::read(rest, kind)))
                };
                Self::Struct(std::iter::from_fn(field).collect())
            }
            13 => {
                let key = rest.get_u8();
                let value = rest.get_u8();
                Self::Map(
                    (0..rest.get_i32())
                        .map(|_| (Self::read(rest, key), Self::read(rest, value)))
                        .collect(),
                )
            }
            15 => {
                let kind = rest.get_u8();
                Self::List(
                    (0..rest.get_i32())
                        .map(|_| Self::read(rest, kind))
                        .collect(),
                )
            }
            _ => panic!("unexpected Thrift type {kind}"),
        }
    }
}

impl std::ops::Index<i16> for Thrift {
    type Output = Self;

    fn index(&self, id: i16) -> &Self {
        self.get(id)
            .unwrap_or_else(|| panic!("{self:?} has no field {id}"))
    }
}
