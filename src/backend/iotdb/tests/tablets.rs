//! Inserts become tablets that store what the inserts would, one value after the other.

use std::collections::BTreeMap;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use proptest::prelude::*;

use crate::backend::iotdb::points::Inserts;
use crate::backend::iotdb::schema::{Device, KnownSeries};
use crate::backend::iotdb::tablet::{Tablet, path_to_sql};
use crate::backend::iotdb::thrift::{BINARY, I32, LIST, ThriftReader};
use crate::dialect::iotdb::Insert;
use crate::error::SqlState;
use crate::path::Name;
use crate::value::{Clock, DataType, Literal, Precision};

/// Each point's series and time, and its value as text.
type Stored = BTreeMap<(String, i64), String>;

const NAMES: [&str; 6] = ["s0", "s1", "s2", "s3", "s4", "alias0"];

fn clock() -> Clock {
    Clock {
        zone: TimeZone::UTC,
        now: Timestamp::UNIX_EPOCH,
        precision: Precision::Milli,
    }
}

/// `s4` does not exist, and `alias0` is `s0`.
fn schema() -> Device {
    let series = |written: &str, own: &str, data_type| {
        (
            Name::new(written).unwrap(),
            KnownSeries {
                name: Name::new(own).unwrap(),
                data_type,
            },
        )
    };
    Device::of([
        series("s0", "s0", DataType::Int64),
        series("alias0", "s0", DataType::Int64),
        series("s1", "s1", DataType::Text),
        series("s2", "s2", DataType::Float),
        series("s3", "s3", DataType::Double),
    ])
}

fn insert(names: &[&str], rows: impl IntoIterator<Item = (i64, Vec<Literal>)>) -> Insert {
    let (times, cells): (_, Vec<_>) = rows
        .into_iter()
        .map(|(time, row)| (Literal::Integer(time), row))
        .unzip();
    let measurements = names.iter().map(|name| Name::new(name).unwrap()).collect();
    Insert {
        device: "root.a.d".parse().unwrap(),
        aligned: false,
        measurements,
        times,
        cells: cells.concat(),
    }
}

fn calls(inserts: &[Insert]) -> Vec<Vec<u8>> {
    let points = Inserts::by_device(inserts)[0]
        .points(&schema(), &clock(), [1, 2, 0])
        .unwrap();
    let call = |tablet: &Tablet<'_>| {
        let mut out = Vec::new();
        tablet.write(&mut out, 1, "root.a.d", false);
        out
    };
    Tablet::all(&points).iter().map(call).collect()
}

/// Reads a call as the server does, and insists on ascending times and on no point being sent
/// twice.
fn store(call: &[u8], stored: &mut Stored) {
    let mut reader = ThriftReader::new(&call[4 + 4 + 4 + "insertTablet".len() + 4 + 3..]);
    let mut names = vec![];
    let mut types = vec![];
    let mut values = &[][..];
    let mut times = &[][..];
    let read = reader.fields(|reader, field| match field {
        (3, LIST) => reader
            .list(BINARY, ThriftReader::text)
            .map(|list| names = list),
        (4, BINARY) => reader.binary().map(|bytes| values = bytes),
        (5, BINARY) => reader.binary().map(|bytes| times = bytes),
        (6, LIST) => reader.list(I32, ThriftReader::i32).map(|list| types = list),
        (_, kind) => reader.skip(kind),
    });
    read.unwrap();
    let times: Vec<i64> = times
        .as_chunks()
        .0
        .iter()
        .copied()
        .map(i64::from_be_bytes)
        .collect();
    assert!(times.is_sorted_by(|a, b| a < b));
    let mut values = ThriftReader::new(values);
    let mut value = |code| match code {
        2 => values.i64().unwrap().to_string(),
        3 => f32::from_bits(values.i32().unwrap() as u32).to_string(),
        4 => f64::from_bits(values.i64().unwrap() as u64).to_string(),
        _ => values.text().unwrap(),
    };
    let columns: Vec<Vec<_>> = types
        .iter()
        .map(|code| times.iter().map(|_| value(*code)).collect())
        .collect();
    for (name, column) in names.iter().zip(columns) {
        let nulls = values
            .bool()
            .unwrap()
            .then(|| values.take(times.len() / 8 + 1).unwrap());
        for (row, value) in column.into_iter().enumerate() {
            if nulls.is_none_or(|nulls| nulls[row / 8] >> (row % 8) & 1 == 0) {
                assert_eq!(stored.insert((name.clone(), times[row]), value), None);
            }
        }
    }
    assert!(values.is_empty());
}

fn assert_stores_the_same(inserts: &[Insert]) {
    let mut expected = Stored::new();
    let mut stored = Stored::new();
    for insert in inserts {
        for (time, cells) in insert.rows() {
            for (name, cell) in insert
                .measurements
                .iter()
                .zip(cells)
                .filter(|(_, cell)| **cell != Literal::Null)
            {
                expected.insert(
                    (name.as_str().replace("alias", "s"), time.integer().unwrap()),
                    cell.to_string(),
                );
            }
        }
    }
    calls(inserts)
        .iter()
        .for_each(|call| store(call, &mut stored));
    assert_eq!(stored, expected);
}

fn any_insert() -> impl Strategy<Value = Insert> {
    let names = prop::sample::subsequence(&NAMES, 1..=6).prop_shuffle();
    (names, 0.05..0.99).prop_flat_map(|(names, filled)| {
        let cell = prop::option::weighted(filled, -999..999_i64);
        let row = prop::collection::vec(
            cell.prop_map(|cell| cell.map_or(Literal::Null, Literal::Integer)),
            names.len(),
        );
        prop::collection::vec((-20..20_i64, row), 1..20).prop_map(move |rows| insert(&names, rows))
    })
}

proptest! {
    #![proptest_config(crate::seeded::cases(200))]

    #[test]
    fn later_values_win_and_nulls_erase_nothing(inserts in prop::collection::vec(any_insert(), 1..5)) {
        assert_stores_the_same(&inserts);
    }
}

#[test]
fn a_large_insert_is_cut_into_tablets() {
    let text = Literal::Text("x".repeat(10_000).into());
    let row = |time| {
        (
            time,
            vec![
                text.clone(),
                if time % 3 == 0 {
                    Literal::Integer(time)
                } else {
                    Literal::Null
                },
            ],
        )
    };
    let inserts = [insert(&["s1", "s0"], (0..1_000).map(row))];
    assert_eq!(calls(&inserts).len(), 3);
    assert_stores_the_same(&inserts);
}

#[test]
fn sparse_rows_do_not_make_a_square() {
    let one = |time| {
        insert(
            &[&format!("n{time}")],
            [(time, vec![Literal::Integer(time)])],
        )
    };
    let inserts: Vec<_> = (0..1_000).map(one).collect();
    assert!(calls(&inserts).concat().len() < 100_000);
    assert_stores_the_same(&inserts);
}

#[test]
fn a_new_series_is_typed_by_the_first_insert_that_fills_it() {
    let typed = |cells: [Literal; 3]| {
        let inserts = cells.map(|cell| insert(&["s4"], [(1, vec![cell])]));
        Inserts::by_device(&inserts)[0]
            .points(&schema(), &clock(), [1, 2, 0])
            .map(|points| points[0].data_type)
    };
    let large = Literal::Integer((1 << 53) + 1);
    let text = Literal::Text("x".into());
    assert_eq!(
        typed([Literal::Null, large, Literal::Integer(1)]),
        Ok(DataType::Int64)
    );
    let error = typed([Literal::Null, Literal::Integer(1), text]).unwrap_err();
    assert_eq!(error.state, SqlState::InvalidValue);
    assert_eq!(
        error.message,
        "root.a.d.s4: 'x' is not a valid DOUBLE value"
    );
}

#[test]
fn the_cache_serves_only_where_the_server_would_notice_a_change() {
    let proof = |name, cell| {
        let inserts = [insert(&[name], [(1, vec![Literal::Null]), (2, vec![cell])])];
        let inserts = &Inserts::by_device(&inserts)[0];
        inserts.is_proof_against_changes(
            &schema(),
            &inserts.points(&schema(), &clock(), [1, 2, 0]).unwrap(),
        )
    };
    assert!(!proof("s3", Literal::Integer(i64::MAX)));
    assert!(proof("s3", Literal::Integer(1)) && proof("s1", Literal::Text("x".into())));
    assert!(proof("s4", Literal::Null));
    for name in ["s0", "s1", "s2", "s4", "alias0"] {
        assert!(!proof(name, Literal::Integer(1)), "{name}");
    }
}

#[test]
fn words_that_may_be_reserved_are_quoted() {
    let device = "root.region.d1.1d.`1d`.`a.b`".parse().unwrap();
    assert_eq!(
        path_to_sql(&device).unwrap(),
        "root.`region`.d1.1d.`1d`.`a.b`"
    );
}
