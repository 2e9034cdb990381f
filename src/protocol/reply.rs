//! Writes the server's messages into an output buffer.

use bytes::{BufMut, BytesMut};
use pgwire::messages::Message;
pub use pgwire::messages::copy::{CopyDone, CopyInResponse, CopyOutResponse};
pub use pgwire::messages::data::NoData;
use pgwire::messages::data::{FieldDescription, ParameterDescription, RowDescription};
pub use pgwire::messages::extendedquery::{
    BindComplete, CloseComplete, ParseComplete, PortalSuspended,
};
pub use pgwire::messages::response::EmptyQueryResponse;
use pgwire::messages::response::{ErrorResponse, NoticeResponse, ReadyForQuery};
use pgwire::messages::startup::ParameterStatus;

use super::tag::{field, server};
use super::types::PgType;
use super::{TransactionStatus, framed};
use crate::error::{Error, SqlState};

/// An error can quote a client's input; this much of it is enough to see what is wrong.
const MAX_FIELD_BYTES: usize = 8 << 10;

/// Any of pgwire's messages.
#[inline]
pub fn message(out: &mut BytesMut, message: impl Message) {
    let start = out.len();
    if let Err(cause) = message.encode(out) {
        out.truncate(start);
        error(
            out,
            &Error::internal(format!("cannot encode a reply: {cause}")),
        );
    }
}

pub fn ready(out: &mut BytesMut, status: TransactionStatus) {
    message(out, ReadyForQuery::new(status));
}

/// CommandComplete, with the number of rows where the command has one.
pub fn complete(out: &mut BytesMut, tag: &str, rows: Option<u64>) {
    framed(out, server::COMMAND_COMPLETE, |out| {
        out.put_slice(tag.as_bytes());
        if let Some(rows) = rows {
            out.put_u8(b' ');
            out.put_slice(itoa::Buffer::new().format(rows).as_bytes());
        }
        out.put_u8(0);
    });
}

/// Ends `count` rows of a result: with PortalSuspended if they reached `limit`, and otherwise with
/// CommandComplete.
pub fn end_of_rows(out: &mut BytesMut, tag: &str, count: usize, limit: Option<usize>) {
    if limit == Some(count) {
        message(out, PortalSuspended::new());
    } else {
        complete(out, tag, Some(count as u64));
    }
}

pub fn parameter_status(out: &mut BytesMut, name: &str, value: &str) {
    message(out, ParameterStatus::new(name.into(), printable(value)));
}

pub fn parameter_description(out: &mut BytesMut, types: &[u32]) {
    message(out, ParameterDescription::new(types.into()));
}

/// Each column's name and type, and whether it is sent in binary. No column names a table: with
/// one, drivers would ask the catalog about it.
pub fn row_description<'a>(
    out: &mut BytesMut,
    columns: impl Iterator<Item = (&'a str, PgType, bool)>,
) {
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

/// Writes a warning, or a mere notice if that is its state.
pub fn warning(out: &mut BytesMut, warning: &Error) {
    let severity = match warning.state {
        SqlState::Notice => "NOTICE",
        _ => "WARNING",
    };
    message(out, NoticeResponse::new(fields(severity, warning)));
}

fn fields(severity: &str, error: &Error) -> Vec<(u8, String)> {
    if matches!(
        error.state,
        SqlState::Internal | SqlState::Damaged | SqlState::Io
    ) {
        tracing::error!(
            state = error.state.code(),
            error = error.message,
            "a client was told of a fault"
        );
    }
    let position = error.position.map(|position| position.to_string());
    let fields = [
        (field::LOCALIZED_SEVERITY, Some(severity)),
        (field::SEVERITY, Some(severity)),
        (field::SQLSTATE, Some(error.state.code())),
        (field::MESSAGE, Some(error.message.as_str())),
        (field::DETAIL, error.detail.as_deref()),
        (field::HINT, error.hint.as_deref()),
        (field::POSITION, position.as_deref()),
        (field::ROUTINE, error.routine),
    ];
    fields
        .into_iter()
        .filter_map(|(code, text)| Some((code, printable(text?))))
        .collect()
}

/// A zero byte would end the field, and what follows would be read as fields of its own.
fn printable(text: &str) -> String {
    let (kept, cut) = text.split_at(text.floor_char_boundary(MAX_FIELD_BYTES));
    kept.replace('\0', "\\0") + if cut.is_empty() { "" } else { "…" }
}
