//! Writes the server's messages into an output buffer.

use bytes::{BufMut, BytesMut};
use pgwire::messages::Message;
use pgwire::messages::data::{FieldDescription, ParameterDescription, RowDescription};
use pgwire::messages::response::{ErrorResponse, NoticeResponse};
use pgwire::messages::startup::ParameterStatus;

use super::types::PgType;
use crate::error::{Error, SqlState};

pub const PARSE_COMPLETE: &[u8] = b"1\0\0\0\x04";
pub const BIND_COMPLETE: &[u8] = b"2\0\0\0\x04";
pub const CLOSE_COMPLETE: &[u8] = b"3\0\0\0\x04";
pub const NO_DATA: &[u8] = b"n\0\0\0\x04";
pub const EMPTY_QUERY: &[u8] = b"I\0\0\0\x04";
pub const PORTAL_SUSPENDED: &[u8] = b"s\0\0\0\x04";

/// An error can quote a client's input; this much of it is enough to see what is wrong.
const MAX_FIELD_BYTES: usize = 8 << 10;

/// Any of pgwire's messages.
pub fn message(out: &mut BytesMut, message: impl Message) {
    let start = out.len();
    if let Err(cause) = message.encode(out) {
        out.truncate(start);
        error(out, &Error::internal(format!("cannot encode a reply: {cause}")));
    }
}

/// A message whose body `write` appends, for the paths on which pgwire's owned messages would allocate.
#[inline]
pub fn framed<T>(out: &mut BytesMut, tag: u8, write: impl FnOnce(&mut BytesMut) -> T) -> T {
    out.put_slice(&[tag, 0, 0, 0, 0]);
    let start = out.len() - 4;
    let outcome = write(out);
    let length = (out.len() - start) as u32;
    if let Some(field) = out.get_mut(start..start + 4) {
        field.copy_from_slice(&length.to_be_bytes());
    }
    outcome
}

/// `status` is `I`, `T` or `E`.
pub fn ready(out: &mut BytesMut, status: u8) {
    out.put_slice(&[b'Z', 0, 0, 0, 5, status]);
}

/// CommandComplete, with the number of rows where the command has one.
pub fn complete(out: &mut BytesMut, tag: &str, rows: Option<u64>) {
    framed(out, b'C', |out| {
        out.put_slice(tag.as_bytes());
        if let Some(rows) = rows {
            out.put_u8(b' ');
            out.put_slice(itoa::Buffer::new().format(rows).as_bytes());
        }
        out.put_u8(0);
    });
}

pub fn parameter_status(out: &mut BytesMut, name: &str, value: &str) {
    message(out, ParameterStatus::new(name.into(), printable(value)));
}

pub fn parameter_description(out: &mut BytesMut, types: &[u32]) {
    message(out, ParameterDescription::new(types.into()));
}

/// Each column's name and type, and whether it is sent in binary. No column names a table: with one,
/// drivers would ask the catalog about it.
pub fn row_description<'a>(out: &mut BytesMut, columns: impl Iterator<Item = (&'a str, PgType, bool)>) {
    let describe = |(name, pg_type, binary): (&str, PgType, bool)| {
        FieldDescription::new(
            name.replace('\0', "\\0"),
            0,
            0,
            pg_type.oid(),
            pg_type.size(),
            -1,
            binary.into(),
        )
    };
    message(out, RowDescription::new(columns.map(describe).collect()));
}

pub fn error(out: &mut BytesMut, error: &Error) {
    message(out, ErrorResponse::new(fields("ERROR", error)));
}

/// An error after which the connection is closed.
pub fn fatal(out: &mut BytesMut, error: &Error) {
    message(out, ErrorResponse::new(fields("FATAL", error)));
}

pub fn warning(out: &mut BytesMut, warning: &Error) {
    message(out, NoticeResponse::new(fields("WARNING", warning)));
}

fn fields(severity: &str, error: &Error) -> Vec<(u8, String)> {
    if matches!(error.state, SqlState::Internal | SqlState::Damaged | SqlState::Io) {
        tracing::error!(state = error.state.code(), error = error.message, "a client was told of a fault");
    }
    let position = error.position.map(|position| position.to_string());
    let fields = [
        (b'S', Some(severity)),
        (b'V', Some(severity)),
        (b'C', Some(error.state.code())),
        (b'M', Some(error.message.as_str())),
        (b'D', error.detail.as_deref()),
        (b'H', error.hint.as_deref()),
        (b'P', position.as_deref()),
        (b'R', error.routine),
    ];
    fields.into_iter().filter_map(|(code, text)| Some((code, printable(text?)))).collect()
}

/// A zero byte would end the field, and what follows would be read as fields of its own.
fn printable(text: &str) -> String {
    let (kept, cut) = text.split_at(text.floor_char_boundary(MAX_FIELD_BYTES));
    kept.replace('\0', "\\0") + if cut.is_empty() { "" } else { "…" }
}
