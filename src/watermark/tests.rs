use jiff::tz::TimeZone;
use proptest::prelude::*;

use super::detect::Evidence;
use super::*;
use crate::value::{Block, DataType, Field, Header, Precision, Value};

fn master_key() -> MasterKey {
    MasterKey::new(b"a secret")
}

/// The values at times 0, 1, … as alice reads them.
fn marked(
    settings: WatermarkSettings,
    precision: Precision,
    data_type: DataType,
    values: &[Value<'static>],
) -> Vec<Value<'static>> {
    let header = Header {
        fields: vec![Field::time(), Field::new("s", data_type)],
        timed: true,
        precision,
    };
    let mut block = Block::new(&header);
    (0..).zip(values).for_each(|(time, value)| {
        block
            .push([Value::Int64(time * 1001), value.clone()])
            .unwrap()
    });
    MarkedColumns::default().mark(
        &Mark::of("alice", &master_key(), settings),
        &header,
        &mut block,
    );
    (0..block.rows)
        .map(|row| block.columns[1].get(row).into_owned())
        .collect()
}

fn found(file: &str, others: usize) -> Vec<Evidence> {
    let users: Vec<_> = (0..others)
        .map(|number| format!("user{number}"))
        .chain(["alice".into()])
        .collect();
    let sample = Sample::read(file.as_bytes(), TimeZone::UTC, users.len()).unwrap();
    detect(&sample, &users, &master_key(), WatermarkSettings::default())
}

fn file(values: &[Value<'_>]) -> String {
    let line = |(time, value): (i64, &Value<'_>)| match value {
        Value::Int64(value) => format!("{},{value}\n", time * 1001),
        Value::Float(value) => format!("{},{value}\n", time * 1001),
        Value::Double(value) => format!("{},{value}\n", time * 1001),
        other => panic!("{other:?}"),
    };
    (0..).zip(values).map(line).collect()
}

#[test]
fn each_kind_of_number_is_found_in_each_unit_of_time() {
    let kinds = [
        (DataType::Int64, Value::Int64(-70)),
        (DataType::Float, Value::Float(20.0)),
        (DataType::Double, Value::Double(20.0)),
    ];
    for precision in [Precision::Milli, Precision::Micro, Precision::Nano] {
        for (data_type, value) in &kinds {
            let plain = vec![value.clone(); 60];
            let found_in = |values| found(&file(values), 5);
            let values = marked(WatermarkSettings::default(), precision, *data_type, &plain);
            let [evidence] = &found_in(&values)[..] else {
                panic!("{precision:?} {data_type}")
            };
            assert_eq!(
                (evidence.user.as_str(), evidence.matched),
                ("alice", evidence.tested)
            );
            assert!(found_in(&plain).is_empty());
        }
    }
}

#[test]
fn repeats_are_no_evidence_and_more_users_lower_the_odds() {
    let values = marked(
        WatermarkSettings::default(),
        Precision::Milli,
        DataType::Int64,
        &vec![Value::Int64(70); 60],
    );
    assert!(found(&file(&values[..8]).repeat(100), 0).is_empty());
    let odds = |file: &str, others| found(file, others)[0].odds;
    let widened: String = file(&values)
        .lines()
        .map(|line| format!("{line},{}\n", line.split_once(',').unwrap().1))
        .collect();
    assert_eq!(odds(&widened.repeat(3), 0), odds(&file(&values), 0));
    assert!((odds(&file(&values), 0) - odds(&file(&values), 99) - 2.0).abs() < 1e-9);
}

#[test]
fn unmarked_data_names_none_of_many_users() {
    let values: Vec<_> = (0..40)
        .map(|at| Value::Double(f64::from(at % 3) + 0.1))
        .collect();
    assert!(found(&file(&values), 1000).is_empty());
}

#[test]
fn the_tail_is_the_binomial_one() {
    for (hits, throws, chance, exact) in [
        (3, 3, 0.25, 1.0 / 64.0),
        (8, 10, 0.5, 56.0 / 1024.0),
        (2, 4, 0.25, 67.0 / 256.0),
    ] {
        assert!((detect::ln_tail(hits, throws, chance).exp() - exact).abs() < 1e-12);
    }
}

#[test]
fn what_the_mark_would_spoil_is_left_alone() {
    let all = WatermarkSettings {
        percent: 100,
        bits: 2,
    };
    let doubles = [0.0, -0.0, f64::NAN, f64::INFINITY, 5e-324].map(Value::Double);
    let flags = [-4, -1, 0, 1, 3].map(Value::Int32);
    for (data_type, values) in [
        (DataType::Double, doubles),
        (DataType::Int32, flags),
        (DataType::Date, [20_240_304; 5].map(Value::Int32)),
    ] {
        assert_eq!(
            format!("{:?}", marked(all, Precision::Milli, data_type, &values)),
            format!("{values:?}")
        );
    }
}

#[test]
fn the_share_of_rows_is_the_setting() {
    let values = marked(
        WatermarkSettings {
            percent: 10,
            bits: 16,
        },
        Precision::Milli,
        DataType::Int64,
        &vec![Value::Int64(1 << 20); 2000],
    );
    let changed = values
        .iter()
        .filter(|value| **value != Value::Int64(1 << 20))
        .count();
    assert!((150..250).contains(&changed), "{changed}");
}

/// Files that leaked under one release must be recognised by the next.
#[test]
fn the_mark_stays_the_same() {
    let values = marked(
        WatermarkSettings {
            percent: 50,
            bits: 8,
        },
        Precision::Milli,
        DataType::Int64,
        &vec![Value::Int64(1024); 6],
    );
    assert_eq!(
        values,
        [1236, 1069, 1024, 1273, 1024, 1024].map(Value::Int64)
    );
}

proptest! {
    #![proptest_config(crate::seeded::cases(100))]

    #[test]
    fn only_the_lowest_bits_change(bits in 1..=16_u32, integer: i32, double in prop::num::f64::ANY) {
        let mark = |data_type, value| marked(WatermarkSettings { percent: 100, bits }, Precision::Milli, data_type, &[value]);
        let [Value::Int32(new)] = mark(DataType::Int32, Value::Int32(integer))[..] else { panic!() };
        prop_assert_eq!(new >> bits, integer >> bits);
        prop_assert_eq!(mark(DataType::Int32, Value::Int32(new)), [Value::Int32(new)]);
        let [Value::Double(new)] = mark(DataType::Double, Value::Double(double))[..] else { panic!() };
        prop_assert_eq!(new.to_bits() >> bits, double.to_bits() >> bits);
    }
}
