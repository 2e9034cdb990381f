//! The bodies of the fuzz targets for the framer and for IoTDB's SQL. Each panics on a broken
//! invariant.

use bytes::BytesMut;
use jiff::tz::TimeZone;

use crate::authority::{Need, Needs, UserName};
use crate::dialect::{admin, iotdb};
use crate::error::SqlState;
use crate::limits::Limits;
use crate::protocol::request::{Bind, Execute, NamedObject, Parse};
use crate::protocol::{Frame, Framer, request, types};
use crate::value::{Clock, DataType, Literal, Precision};
use crate::{dialect, protocol};

/// A client's bytes give the same frames however they are cut up, and no frame's content causes a
/// panic.
pub fn frames(bytes: &[u8]) {
    let Some((step, stream)) = bytes.split_first() else {
        return;
    };
    let whole = read_frames(stream, stream.len().max(1));
    assert_eq!(whole, read_frames(stream, usize::from(*step) + 1));
    for body in whole
        .iter()
        .filter_map(|frame| frame.bytes.as_ref().ok())
        .map(|bytes| protocol::body(bytes))
    {
        let _ = (
            request::query(body),
            Parse::read(body),
            Execute::read(body),
            NamedObject::read(body),
            Bind::read(body),
        );
        let Some((oid, value)) = body.split_first_chunk() else {
            continue;
        };
        for literal in [true, false].iter().filter_map(|binary| {
            types::decode(value, u16::from_be_bytes(*oid).into(), *binary).ok()
        }) {
            let _ = Literal::new_series_type([&literal]);
            for data_type in [
                DataType::Boolean,
                DataType::Int32,
                DataType::Float,
                DataType::Text,
                DataType::Timestamp,
                DataType::Date,
            ] {
                let _ = literal.to_value(data_type, &clock());
            }
        }
    }
}

/// What would be sent to IoTDB for a text is one statement, and needs nothing that was not checked.
pub fn tree_sql(text: &str) {
    let limits = Limits::default();
    for piece in dialect::split(text).filter_map(|range| text.get(range)) {
        if let Ok(Some(statement)) = admin::parse(piece, &limits) {
            statement.needs(&UserName::root());
        }
        let Ok(statement) = iotdb::parse(piece, &limits) else {
            continue;
        };
        let Ok(checked) = statement.needs(&limits) else {
            continue;
        };
        let values =
            vec![Literal::Untyped("') OR root.x.y > ('".into()); statement.parameters().len()];
        let Ok(sent) = statement
            .bind(&values)
            .and_then(|bound| iotdb::render(&bound, &clock()))
        else {
            continue;
        };
        if checked.is_root_only() {
            continue;
        }
        assert_eq!(dialect::split(&sent).count(), 1, "{sent}");
        match iotdb::parse(&sent, &limits).and_then(|again| again.needs(&limits)) {
            Ok(needed) => assert!(
                needed.iter().all(|need| is_among(need, &checked)),
                "{sent}: {needed:?}"
            ),
            // Parentheses that the renderer adds count as nesting.
            Err(error) => assert_eq!(error.state, SqlState::LimitExceeded, "{sent}: {error}"),
        }
    }
}

fn is_among(need: &Need, checked: &Needs) -> bool {
    checked.iter().any(|known| match (known, need) {
        (Need::Grant(held, wide), Need::Grant(wanted, narrow)) => {
            held == wanted && wide.covers(narrow) != Ok(false)
        }
        _ => known == need,
    })
}

fn read_frames(stream: &[u8], step: usize) -> Vec<Frame> {
    let mut framer = Framer::new(300, "the limit");
    let mut input = BytesMut::new();
    let mut frames = Vec::new();
    for chunk in stream.chunks(step) {
        input.extend_from_slice(chunk);
        loop {
            match framer.next_frame(&mut input) {
                Ok(Some(frame)) => frames.push(frame),
                Ok(None) => break,
                Err(_) => return frames,
            }
        }
        assert!(input.len() < 305, "more than one message is held");
    }
    frames
}

fn clock() -> Clock {
    Clock {
        zone: TimeZone::UTC,
        now: jiff::Timestamp::UNIX_EPOCH,
        precision: Precision::Milli,
    }
}
