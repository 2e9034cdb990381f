use bytes::BytesMut;
use jiff::tz::TimeZone;
use proptest::prelude::*;

use super::*;
use crate::error::{Result, SqlState};
use crate::protocol::fields::FieldReader;
use crate::value::{Block, Header, Literal, Precision, Value};

fn text(zone: &str, precision: Precision, pg_type: PgType, value: Value<'_>) -> Result<String> {
    let header = Header {
        precision,
        ..Header::default()
    };
    let encoder = RowEncoder::new(
        &header,
        &[],
        TimeZone::get(zone).unwrap(),
        TimeFormat::default(),
    )?;
    let mut out = BytesMut::new();
    encoder.text(&mut out, pg_type, &value)?;
    Ok(String::from_utf8(out.into()).unwrap())
}

fn time(zone: &str, millis: i64) -> String {
    text(
        zone,
        Precision::Milli,
        PgType::Timestamptz,
        Value::Int64(millis),
    )
    .unwrap()
}

#[test]
fn floats_are_written_as_postgresql_writes_them() {
    let double = |value| {
        text(
            "UTC",
            Precision::Milli,
            PgType::Float8,
            Value::Double(value),
        )
        .unwrap()
    };
    let values = [
        1.0,
        -0.0,
        0.0001,
        2.5e-7,
        1e14,
        1e15,
        1e100,
        f64::NEG_INFINITY,
        f64::NAN,
    ];
    let expected = [
        "1",
        "-0",
        "0.0001",
        "2.5e-07",
        "100000000000000",
        "1e+15",
        "1e+100",
        "-Infinity",
        "NaN",
    ];
    assert_eq!(values.map(double), expected);
    let float = |value| text("UTC", Precision::Milli, PgType::Float4, Value::Float(value)).unwrap();
    assert_eq!(
        [0.1, 1500.0, 1_234_567.0].map(float),
        ["0.1", "1500", "1.234567e+06"]
    );
}

proptest! {
    #![proptest_config(crate::seeded::cases(20_000))]

    #[test]
    fn a_short_double_has_the_digits_that_the_general_way_gives(
        reading in "-?[1-9][0-9]{0,6}([.][0-9]{1,7})?|-?0[.]0{0,3}[1-9][0-9]{0,3}",
        other in "-?[0-9]{1,9}[.][0-9]{0,9}",
        steps in -2_i64..=2,
    ) {
        let general = |value: f64| text("UTC", Precision::Milli, PgType::Float8, Value::Double(value)).unwrap();
        let short = |value| {
            let mut out = [0; _];
            super::text::short_double(&mut out, value).map(|length| String::from_utf8(out[..length].into()).unwrap())
        };
        let reading: f64 = reading.parse().unwrap();
        prop_assert_eq!(short(reading), Some(general(reading)));
        let neighbour = f64::from_bits(reading.to_bits().wrapping_add_signed(steps));
        for value in [neighbour, other.parse().unwrap(), 0.0, -0.0, 1e7, 0.00009, f64::NAN, f64::INFINITY] {
            prop_assert!(short(value).is_none_or(|text| text == general(value)), "{value}");
        }
    }

    #[test]
    fn a_time_is_written_as_jiff_writes_it(micros in -62_000_000_000_000_000_i64..253_000_000_000_000_000, zeros in 0..7_u32) {
        let micros = micros - micros % 10_i64.pow(zeros);
        let expected = jiff::Timestamp::from_microsecond(micros).unwrap().strftime("%Y-%m-%d %H:%M:%S%.f+00").to_string();
        prop_assert_eq!(text("UTC", Precision::Micro, PgType::Timestamptz, Value::Int64(micros)).unwrap(), expected);
    }
}

#[test]
fn a_wide_row_keeps_its_cells_in_order_whichever_way_each_is_written() {
    let value = |at: usize| match at % 37 {
        30 => Value::Null,
        33 => Value::Double(1.0 / 3.0),
        _ => Value::Double(-1_000_000.062_5 - at as f64),
    };
    let header = Header::untimed([("s", DataType::Double); 100]);
    let mut block = Block::new(&header);
    block.push((0..100).map(value)).unwrap();
    for binary in [false, true] {
        let mut out = BytesMut::new();
        let encoder =
            RowEncoder::new(&header, &[binary], TimeZone::UTC, TimeFormat::default()).unwrap();
        encoder.tuple(&mut out, &block, 0).unwrap();
        let mut fields = FieldReader(&out);
        assert_eq!(fields.count(), Ok(100));
        for at in 0..100 {
            let expected = match value(at) {
                Value::Double(value) if binary => Some(value.to_be_bytes().into()),
                Value::Double(value) => Some(value.to_string().into_bytes()),
                _ => None,
            };
            assert_eq!(fields.value().unwrap(), expected.as_deref());
        }
        assert!(fields.0.is_empty());
    }
}

#[test]
fn times_are_written_in_the_connections_zone() {
    assert_eq!(time("UTC", 1_509_465_600_000), "2017-10-31 16:00:00+00");
    assert_eq!(time("Asia/Kolkata", 50), "1970-01-01 05:30:00.05+05:30");
    assert_eq!(time("America/New_York", -1), "1969-12-31 18:59:59.999-05");
    assert_eq!(time("UTC", 253_402_300_800_000), "10000-01-01 00:00:00+00");
    assert_eq!(
        time("UTC", -62_135_596_801_000),
        "0001-12-31 23:59:59+00 BC"
    );
    let nanos = text(
        "UTC",
        Precision::Nano,
        PgType::Timestamptz,
        Value::Int64(1_000_002_003),
    );
    assert_eq!(nanos.unwrap(), "1970-01-01 00:00:01.000002+00");
}

#[test]
fn a_time_beyond_timestamptz_is_an_error_with_the_remedy() {
    let error = text(
        "UTC",
        Precision::Milli,
        PgType::Timestamptz,
        Value::Int64(i64::MAX),
    )
    .unwrap_err();
    assert!(
        error
            .hint
            .as_ref()
            .unwrap()
            .contains("pathgate.time_format")
    );
}

#[test]
fn a_binary_numeric_keeps_its_digits() {
    let numeric = |words: &[u16]| {
        decode(
            &words
                .iter()
                .flat_map(|word| word.to_be_bytes())
                .collect::<Vec<_>>(),
            1700,
            true,
        )
    };
    assert_eq!(
        numeric(&[3, 1, 0x4000, 2, 12, 34, 5000]),
        Ok(Literal::Number("-120034.50".into()))
    );
    assert_eq!(
        numeric(&[1, 0xFFFE, 0, 6, 1200]),
        Ok(Literal::Number("0.000012".into()))
    );
    assert_eq!(
        numeric(&[1, 2, 0, 0, 7]),
        Ok(Literal::Number("700000000".into()))
    );
    assert!(numeric(&[2, 0, 0, 0, 7]).is_err());
}

#[test]
fn a_parameter_that_is_not_of_its_type_is_refused() {
    assert_eq!(
        decode(b"1 OR 1=1", 20, false).unwrap_err().state,
        SqlState::InvalidValue
    );
    assert_eq!(
        decode(b"\0\0\0", 23, true).unwrap_err().state,
        SqlState::InvalidBinary
    );
    assert_eq!(
        decode(b"\xFF", 25, true).unwrap_err().state,
        SqlState::InvalidEncoding
    );
    assert_eq!(
        decode(&i64::MAX.to_be_bytes(), 1184, true)
            .unwrap_err()
            .state,
        SqlState::InvalidBinary
    );
}
