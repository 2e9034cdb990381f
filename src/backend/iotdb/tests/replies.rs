//! Replies that were recorded from real servers, whole and damaged.

use bytes::Bytes;
use proptest::prelude::*;
use proptest::sample::Index;
use serde_json::{Value as Json, json};

use crate::backend::iotdb::fuzzing::decode_reply;
use crate::backend::iotdb::rpc;
use crate::backend::iotdb::rpc::ResultColumns;
use crate::backend::iotdb::thrift::{LIST, STRUCT, ThriftReader};
use crate::backend::iotdb::tsblock::BlockLayout;
use crate::error::{Error, Result, SqlState};
use crate::value::{Block, Precision, Value};

fn recordings() -> Vec<(Json, Bytes)> {
    let lines = include_str!("../../../../tests/fixtures/iotdb-replies.jsonl").lines();
    let recordings = lines.map(|line| serde_json::from_str::<Json>(line).unwrap());
    recordings
        .map(|json| {
            (
                json.clone(),
                hex::decode(json["reply"].as_str().unwrap()).unwrap().into(),
            )
        })
        .collect()
}

/// The reply of each server in one situation.
fn replies(about: &str) -> Vec<Bytes> {
    let found: Vec<_> = recordings()
        .into_iter()
        .filter(|(json, _)| json["about"] == about)
        .collect();
    assert_eq!(found.len(), 2, "{about}");
    found.into_iter().map(|(_, reply)| reply).collect()
}

fn as_json(value: Value<'_>) -> Json {
    match value {
        Value::Null => Json::Null,
        Value::Boolean(value) => json!(value),
        Value::Int32(value) => json!(value),
        Value::Int64(value) => json!(value),
        Value::Float(value) => json!(value),
        Value::Double(value) => json!(value),
        Value::Bytes(bytes) => json!(std::str::from_utf8(&bytes).unwrap()),
    }
}

/// Decodes a block of `rows` rows whose times and whose one column, of type `code`, are each one
/// repeated value.
fn repeated(type_name: &str, code: u8, rows: i32, value: &[u8]) -> Result<Block> {
    let columns = ResultColumns {
        names: vec!["s".into()],
        types: vec![type_name.into()],
        places: vec![],
        timed: true,
    };
    let time = [2, 0, 0, 0, 0, 0, 0, 0, 0, 7];
    let block = [
        &[0, 0, 0, 1, code][..],
        &rows.to_be_bytes(),
        &[4, 4],
        &time,
        value,
    ]
    .concat();
    BlockLayout::new(columns, Precision::Milli, 1 << 20)?.decode(&block)
}

#[test]
fn recorded_results_decode_to_their_rows() {
    let results: Vec<_> = recordings()
        .into_iter()
        .filter(|(json, _)| json["rows"].is_array())
        .collect();
    assert_eq!(results.len(), 11);
    for (json, reply) in results {
        let (status, executed) = rpc::read_executed(&reply).unwrap();
        assert_eq!((status, executed.batch.more), (Ok(()), false));
        let layout =
            BlockLayout::new(executed.columns.unwrap(), Precision::Milli, 1 << 20).unwrap();
        let fields = layout
            .header
            .fields
            .iter()
            .map(|field| format!("{}:{}", field.name, field.data_type));
        assert_eq!(
            json!(fields.collect::<Vec<_>>()),
            json["columns"],
            "{}",
            json["sql"]
        );
        let mut rows = Vec::<Vec<Json>>::new();
        for block in executed
            .batch
            .blocks
            .iter()
            .map(|block| layout.decode(block).unwrap())
        {
            rows.extend((0..block.rows).map(|row| block.row(row).map(as_json).collect()));
        }
        assert_eq!(json!(rows), json["rows"], "{}", json["sql"]);
    }
}

#[test]
fn recorded_failures_are_told_apart() {
    for (about, mistyped, misaligned, state) in [
        ("mistyped tablet", true, false, SqlState::InvalidValue),
        ("misaligned tablet", false, true, SqlState::InvalidArgument),
        (
            "partly expired tablet",
            false,
            false,
            SqlState::InvalidArgument,
        ),
    ] {
        for reply in replies(about) {
            let failure = rpc::read_status(&reply, rpc::INSERT_TABLET)
                .unwrap()
                .unwrap_err();
            assert_eq!(
                (failure.is_mistyped(), failure.is_misaligned()),
                (mistyped, misaligned),
                "{about}"
            );
            assert_eq!(Error::from(failure).state, state, "{about}");
        }
    }
    for reply in replies("syntax error") {
        assert_eq!(
            Error::from(rpc::read_executed(&reply).unwrap().0.unwrap_err()).state,
            SqlState::Syntax
        );
    }
}

#[test]
fn a_forgotten_query_does_not_look_like_a_finished_one() {
    for reply in replies("forgotten query") {
        assert!(matches!(rpc::read_fetched(&reply), Ok((Ok(()), None))));
    }
}

#[test]
fn a_reply_to_another_call_is_refused() {
    for reply in replies("properties") {
        assert_eq!(
            rpc::read_properties(&reply).unwrap().precision,
            Precision::Milli
        );
        assert!(
            rpc::read_executed(&reply)
                .unwrap_err()
                .message
                .contains("does not answer")
        );
    }
}

#[test]
fn no_part_of_a_result_passes_for_the_whole() {
    for reply in replies("every type, with nulls") {
        // The last byte only closes the struct around the result.
        assert!((0..reply.len() - 1).all(|end| rpc::read_executed(&reply.slice(..end)).is_err()));
        let executed = rpc::read_executed(&reply).unwrap().1;
        let layout =
            BlockLayout::new(executed.columns.unwrap(), Precision::Milli, 1 << 20).unwrap();
        let block = &executed.batch.blocks[0];
        assert!((0..block.len()).all(|end| layout.decode(&block[..end]).is_err()));
    }
}

#[test]
fn a_repeated_value_cannot_fill_the_memory() {
    let text = [&[3, 0, 0, 0, 4, 0][..], &[b'x'; 1024]].concat();
    assert_eq!(
        repeated("TEXT", 5, 3, &text).unwrap().columns[1].get(2),
        Value::text(&"x".repeat(1024))
    );
    for rows in [2_000, i32::MAX] {
        assert!(
            repeated("TEXT", 5, rows, &text)
                .unwrap_err()
                .message
                .contains("iotdb.frame_bytes")
        );
    }
    assert!(
        repeated("TEXT", 5, -1, &text)
            .unwrap_err()
            .message
            .contains("negative")
    );
}

#[test]
fn a_column_takes_its_headers_type_only_without_loss() {
    let null = [1, 1, 0x80];
    let five = [1, 0, 0, 0, 0, 5];
    assert_eq!(
        repeated("TEXT", 1, 2, &null).unwrap().columns[1].get(1),
        Value::Null
    );
    assert_eq!(
        repeated("INT64", 1, 2, &five).unwrap().columns[1].get(1),
        Value::Int64(5)
    );
    assert!(
        repeated("FLOAT", 1, 2, &five)
            .unwrap_err()
            .message
            .contains("not FLOAT")
    );
}

#[test]
fn nesting_is_bounded() {
    let structs = [STRUCT, 0, 1].repeat(100_000);
    let lists = [LIST, 0, 0, 0, 1].repeat(100_000);
    for (bytes, kind) in [(structs, STRUCT), (lists, LIST)] {
        assert!(
            ThriftReader::new(&bytes)
                .skip(kind)
                .unwrap_err()
                .message
                .contains("nests too deeply")
        );
    }
}

#[test]
fn a_damaged_reply_is_an_error_or_a_well_formed_result() {
    let replies: Vec<Bytes> = recordings().into_iter().map(|(_, reply)| reply).collect();
    let damage = prop::collection::vec(any::<(Index, u8)>(), 1..4);
    proptest!(crate::seeded::cases(2_000), |(reply in prop::sample::select(replies), damage in damage)| {
        let mut reply = reply.to_vec();
        damage.iter().for_each(|(place, byte)| *place.get_mut(&mut reply) = *byte);
        decode_reply(&reply);
    });
}
