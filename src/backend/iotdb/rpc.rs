//! The calls of IoTDB's client service that the gateway makes, and their replies. No I/O.
//!
//! The numbers are the field ids of IoTDB's `client.thrift`.

use std::collections::VecDeque;

use bytes::Bytes;

use super::status::Status;
use super::thrift::{BINARY, BOOL, I32, I64, LIST, MAP, STRUCT, ThriftReader, malformed};
use super::{status, thrift};
use crate::error::{Error, Result, SqlState};
use crate::value::Precision;

pub const CLOSE_OPERATION: &str = "closeOperation";
pub const INSERT_TABLET: &str = "insertTablet";
pub const SET_TIME_ZONE: &str = "setTimeZone";
const EXECUTE: &str = "executeStatementV2";
const FETCH: &str = "fetchResultsV2";
const OPEN_SESSION: &str = "openSession";
const PROPERTIES: &str = "getProperties";
const STATEMENT_ID: &str = "requestStatementId";

const PROTOCOL_V3: i32 = 2;

/// IoTDB's timeout also counts the time that a client takes to read, so it is set very high (24
/// days), and the gateway applies its own timeout to each call.
const QUERY_TIMEOUT_MS: i64 = i32::MAX as i64;

/// What a server says of itself.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Properties {
    pub version: String,
    pub precision: Precision,
}

/// The answer to a statement.
#[derive(Debug, Default)]
pub struct Executed {
    /// `None` for a statement without rows.
    pub columns: Option<ResultColumns>,
    pub query: i64,
    pub batch: EncodedBlocks,
}

/// The columns of a result, time aside.
#[derive(Debug, Default)]
pub struct ResultColumns {
    pub names: Vec<String>,
    pub types: Vec<String>,
    /// The position of each name's column in a block. If empty, a block has the order of `names`.
    pub places: Vec<(String, i32)>,
    pub timed: bool,
}

/// Blocks of rows, still encoded.
#[derive(Debug, Default)]
pub struct EncodedBlocks {
    pub blocks: VecDeque<Bytes>,
    pub more: bool,
}

impl Properties {
    /// The numbers that the version starts with, such as 1, 3 and 2.
    pub fn release(&self) -> [u32; 3] {
        let mut numbers = self
            .version
            .split(['.', '-'])
            .map_while(|part| part.parse().ok());
        [(); 3].map(|()| numbers.next().unwrap_or(0))
    }
}

pub fn properties(out: &mut Vec<u8>) {
    thrift::call(out, PROPERTIES, |_| {});
}

pub fn open_session(out: &mut Vec<u8>, user: &str, password: &str) {
    request(out, OPEN_SESSION, |fields| {
        fields
            .i32(1, PROTOCOL_V3)
            .text(2, "UTC")
            .text(3, user)
            .text(4, password)
            .entry(5, "version", "V_1_0");
    });
}

pub fn statement_id(out: &mut Vec<u8>, session: i64) {
    thrift::call(out, STATEMENT_ID, |arguments| {
        arguments.i64(1, session);
    });
}

/// Frees a statement id, and all that the server remembers of its queries.
pub fn close_statement(out: &mut Vec<u8>, session: i64, statement: i64) {
    request(out, CLOSE_OPERATION, |fields| {
        fields.i64(1, session).i64(3, statement);
    });
}

pub fn set_time_zone(out: &mut Vec<u8>, session: i64, zone: &str) {
    request(out, SET_TIME_ZONE, |fields| {
        fields.i64(1, session).text(2, zone);
    });
}

/// Runs the text that `pieces` make, and asks for at least `rows` rows.
pub fn execute(out: &mut Vec<u8>, session: i64, statement: i64, pieces: [&str; 2], rows: i32) {
    request(out, EXECUTE, |fields| {
        fields
            .i64(1, session)
            .binary(2, |out| {
                pieces
                    .iter()
                    .for_each(|piece| out.extend_from_slice(piece.as_bytes()))
            })
            .i64(3, statement)
            .i32(4, rows)
            .i64(5, QUERY_TIMEOUT_MS);
    });
}

pub fn fetch(out: &mut Vec<u8>, session: i64, query: i64, rows: i32) {
    request(out, FETCH, |fields| {
        fields
            .i64(1, session)
            .text(2, "")
            .i32(3, rows)
            .i64(4, query)
            .bool(5, true)
            .i64(6, QUERY_TIMEOUT_MS);
    });
}

/// A call whose one argument is a struct.
pub fn request(
    out: &mut Vec<u8>,
    method: &str,
    fields: impl FnOnce(&mut thrift::ThriftWriter<'_>),
) {
    thrift::call(out, method, |arguments| arguments.structure(1, fields));
}

pub fn read_properties(frame: &[u8]) -> Result<Properties> {
    let mut version = String::new();
    let mut unit = String::new();
    ThriftReader::result(frame, PROPERTIES, STRUCT)?.fields(|reader, field| match field {
        (1, BINARY) => reader.text().map(|text| version = text),
        (3, BINARY) => reader.text().map(|text| unit = text),
        (_, kind) => reader.skip(kind),
    })?;
    let precision = match unit.as_str() {
        "ms" => Precision::Milli,
        "us" => Precision::Micro,
        "ns" => Precision::Nano,
        _ => {
            return Err(malformed(format_args!(
                "\"{unit}\" is not a precision of timestamps"
            )));
        }
    };
    Ok(Properties { version, precision })
}

/// The status of a login, and the session's id.
pub fn read_session(frame: &[u8]) -> Result<(Status, i64)> {
    let mut session = 0;
    let status = with_status(frame, OPEN_SESSION, |reader, field| match field {
        (3, I64) => reader.i64().map(|id| session = id),
        (_, kind) => reader.skip(kind),
    })?;
    Ok((status, session))
}

pub fn read_statement_id(frame: &[u8]) -> Result<i64> {
    ThriftReader::result(frame, STATEMENT_ID, I64)?.i64()
}

/// The reply of a `method` that returns only a status.
pub fn read_status(frame: &[u8], method: &str) -> Result<Status> {
    status::read(&mut ThriftReader::result(frame, method, STRUCT)?)
}

pub fn read_executed(frame: &Bytes) -> Result<(Status, Executed)> {
    let mut reply = Executed::default();
    let mut names = None;
    let mut columns = ResultColumns {
        timed: true,
        ..ResultColumns::default()
    };
    let status = with_status(frame, EXECUTE, |reader, field| match field {
        (2, I64) => reader.i64().map(|id| reply.query = id),
        (3, LIST) => reader
            .list(BINARY, ThriftReader::text)
            .map(|list| names = Some(list)),
        (5, BOOL) => reader.bool().map(|untimed| columns.timed = !untimed),
        (6, LIST) => reader
            .list(BINARY, ThriftReader::text)
            .map(|list| columns.types = list),
        (9, MAP) => reader
            .map([BINARY, I32], |reader| Ok((reader.text()?, reader.i32()?)))
            .map(|places| columns.places = places),
        (13, LIST) => blocks(reader, frame).map(|blocks| reply.batch.blocks = blocks),
        (14, BOOL) => reader.bool().map(|more| reply.batch.more = more),
        (_, kind) => reader.skip(kind),
    })?;
    reply.columns = names.map(|names| ResultColumns { names, ..columns });
    Ok((status, reply))
}

/// The batch is `None` if the server no longer knows the query. The server reports that as a
/// success, and only the missing list of blocks tells it from the true end of a result.
pub fn read_fetched(frame: &Bytes) -> Result<(Status, Option<EncodedBlocks>)> {
    let mut found = None;
    let mut more = false;
    let status = with_status(frame, FETCH, |reader, field| match field {
        (6, LIST) => blocks(reader, frame).map(|blocks| found = Some(blocks)),
        (7, BOOL) => reader.bool().map(|value| more = value),
        (_, kind) => reader.skip(kind),
    })?;
    if status.as_ref().is_err_and(status::Failure::is_unexplained) {
        // This is how a DataNode of 2.0 answers while it shuts down.
        let message = "IoTDB broke off the result without a reason. It may be shutting down.";
        return Err(Error::new(SqlState::Unreachable, message));
    }
    Ok((status, found.map(|blocks| EncodedBlocks { blocks, more })))
}

/// Reads a result whose field 1 is a status, and gives its other fields to `other`.
fn with_status<'a>(
    frame: &'a [u8],
    method: &str,
    mut other: impl FnMut(&mut ThriftReader<'a>, (i16, u8)) -> Result<()>,
) -> Result<Status> {
    let mut found = None;
    ThriftReader::result(frame, method, STRUCT)?.fields(|reader, field| match field {
        (1, STRUCT) => status::read(reader).map(|status| found = Some(status)),
        _ => other(reader, field),
    })?;
    found.ok_or_else(|| malformed("it has no status"))
}

fn blocks(reader: &mut ThriftReader<'_>, frame: &Bytes) -> Result<VecDeque<Bytes>> {
    reader
        .list(BINARY, |reader| {
            reader.binary().map(|block| frame.slice_ref(block))
        })
        .map(Into::into)
}
