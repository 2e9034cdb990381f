use bytes::BytesMut;
use jiff::tz::TimeZone;

use super::*;
use crate::error::{Result, SqlState};
use crate::value::{Header, Literal, Precision, Value};

fn text(zone: &str, precision: Precision, pg_type: PgType, value: Value<'_>) -> Result<String> {
    let header = Header { precision, ..Header::default() };
    let encoder = RowEncoder::new(&header, &[], TimeZone::get(zone).unwrap(), TimeFormat::default())?;
    let mut out = BytesMut::new();
    encoder.text(&mut out, pg_type, &value)?;
    Ok(String::from_utf8(out.into()).unwrap())
}

fn time(zone: &str, millis: i64) -> String {
    text(zone, Precision::Milli, PgType::Timestamptz, Value::Int64(millis)).unwrap()
}

#[test]
fn floats_are_written_as_postgresql_writes_them() {
    let double = |value| text("UTC", Precision::Milli, PgType::Float8, Value::Double(value)).unwrap();
    let values = [1.0, -0.0, 0.0001, 2.5e-7, 1e14, 1e15, 1e100, f64::NEG_INFINITY, f64::NAN];
    let expected = ["1", "-0", "0.0001", "2.5e-07", "100000000000000", "1e+15", "1e+100", "-Infinity", "NaN"];
    assert_eq!(values.map(double), expected);
    let float = |value| text("UTC", Precision::Milli, PgType::Float4, Value::Float(value)).unwrap();
    assert_eq!([0.1, 1500.0, 1_234_567.0].map(float), ["0.1", "1500", "1.234567e+06"]);
}

#[test]
fn times_are_written_in_the_connections_zone() {
    assert_eq!(time("UTC", 1_509_465_600_000), "2017-10-31 16:00:00+00");
    assert_eq!(time("Asia/Kolkata", 50), "1970-01-01 05:30:00.05+05:30");
    assert_eq!(time("America/New_York", -1), "1969-12-31 18:59:59.999-05");
    assert_eq!(time("UTC", 253_402_300_800_000), "10000-01-01 00:00:00+00");
    assert_eq!(time("UTC", -62_135_596_801_000), "0001-12-31 23:59:59+00 BC");
    let nanos = text("UTC", Precision::Nano, PgType::Timestamptz, Value::Int64(1_000_002_003));
    assert_eq!(nanos.unwrap(), "1970-01-01 00:00:01.000002+00");
}

#[test]
fn a_time_beyond_timestamptz_is_an_error_with_the_remedy() {
    let error = text("UTC", Precision::Milli, PgType::Timestamptz, Value::Int64(i64::MAX)).unwrap_err();
    assert!(error.hint.as_ref().unwrap().contains("pathgate.time_format"));
}

#[test]
fn a_binary_numeric_keeps_its_digits() {
    let numeric = |words: &[u16]| {
        decode(&words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<_>>(), 1700, true)
    };
    assert_eq!(numeric(&[3, 1, 0x4000, 2, 12, 34, 5000]), Ok(Literal::Number("-120034.50".into())));
    assert_eq!(numeric(&[1, 0xFFFE, 0, 6, 1200]), Ok(Literal::Number("0.000012".into())));
    assert_eq!(numeric(&[1, 2, 0, 0, 7]), Ok(Literal::Number("700000000".into())));
    assert!(numeric(&[2, 0, 0, 0, 7]).is_err());
}

#[test]
fn a_parameter_that_is_not_of_its_type_is_refused() {
    assert_eq!(decode(b"1 OR 1=1", 20, false).unwrap_err().state, SqlState::InvalidValue);
    assert_eq!(decode(b"\0\0\0", 23, true).unwrap_err().state, SqlState::InvalidBinary);
    assert_eq!(decode(b"\xFF", 25, true).unwrap_err().state, SqlState::InvalidEncoding);
    assert_eq!(decode(&i64::MAX.to_be_bytes(), 1184, true).unwrap_err().state, SqlState::InvalidBinary);
}
