use jiff::tz::TimeZone;

use super::*;

fn clock(zone: &str, precision: Precision) -> Clock {
    Clock {
        zone: TimeZone::get(zone).unwrap(),
        now: "2024-03-31T00:00:00Z".parse().unwrap(),
        precision,
    }
}

fn number(text: &str) -> Literal {
    Literal::Number(text.into())
}

fn untyped(text: &str) -> Literal {
    Literal::Untyped(text.into())
}

#[test]
fn times_are_read_as_clients_write_them() {
    let berlin = clock("Europe/Berlin", Precision::Milli);
    for text in [
        "2021-03-04T06:06:07.5",
        "2021/3/4 06:06:07.500",
        "2021-03-04T05:06:07.5Z",
        "2021-03-04 05:06:07.500999+00",
        "2021-03-04 13:06:07.5 +08:00",
        "2021-03-04T01:36:07.5-0330",
        "1614834367500",
    ] {
        assert_eq!(
            untyped(text).to_time(&berlin),
            Ok(1_614_834_367_500),
            "{text}"
        );
    }
    for text in [
        "03/04/2024",
        "2021-02-30",
        "2021-03-04T25:00:00",
        "2021-03-04T05",
        "2021-03-04 x",
        "1.5",
        "",
    ] {
        assert!(untyped(text).to_time(&berlin).is_err(), "{text}");
    }
}

#[test]
fn a_time_takes_the_backends_precision() {
    let time = untyped("1969-12-31T23:59:59.999999999Z");
    assert_eq!(time.to_time(&clock("UTC", Precision::Milli)), Ok(-1));
    assert_eq!(
        untyped("1970-01-01T00:00:01.000002003Z").to_time(&clock("UTC", Precision::Nano)),
        Ok(1_000_002_003)
    );
    assert!(
        untyped("2300-01-01")
            .to_time(&clock("UTC", Precision::Nano))
            .is_err()
    );
}

#[test]
fn durations_add_up_and_months_follow_the_calendar() {
    let duration = Duration::parse("1mo1D2h5ms").unwrap();
    assert_eq!(duration.to_string(), "1mo1d2h5ms");
    let time = TimeLiteral {
        shifts: vec![(true, duration)],
        ..TimeBase::Now.into()
    };
    let utc = clock("UTC", Precision::Milli);
    assert_eq!(
        utc.ticks(&time),
        untyped("2024-02-27T21:59:59.995").to_time(&utc)
    );
    for text in ["", "5", "ms", "1x", "1d2", "99999999999999999999d"] {
        assert_eq!(Duration::parse(text), None, "{text}");
    }
}

#[test]
fn a_new_series_loses_no_digits() {
    let chosen = |values: &[Literal]| Literal::new_series_type(values);
    assert_eq!(
        chosen(&[Literal::Null, number("1"), number("1.5")]),
        Ok(Some(DataType::Double))
    );
    assert_eq!(
        chosen(&[number("1"), number("9007199254740993")]),
        Ok(Some(DataType::Int64))
    );
    assert_eq!(
        chosen(&[Literal::Integer(i64::MAX)]),
        Ok(Some(DataType::Int64))
    );
    assert!(chosen(&[number("1.5"), number("9007199254740993")]).is_err());
    assert_eq!(
        chosen(&[untyped("1"), untyped("n/a")]),
        Ok(Some(DataType::Text))
    );
    assert_eq!(chosen(&[Literal::Null]), Ok(None));
}

#[test]
fn a_value_fits_a_series_as_in_iotdb() {
    let utc = clock("UTC", Precision::Milli);
    let fits = |literal: Literal, data_type| {
        literal
            .to_value(data_type, &utc)
            .map(Value::into_owned)
            .ok()
    };
    assert_eq!(
        fits(number("1"), DataType::Boolean),
        Some(Value::Boolean(true))
    );
    assert_eq!(
        fits(number("1.50"), DataType::Text),
        Some(Value::text("1.50"))
    );
    assert_eq!(
        fits(Literal::Float(0.1), DataType::Double),
        Some(Value::Double(0.1))
    );
    assert_eq!(
        fits(untyped("2024-01-02 +01"), DataType::Date),
        Some(Value::Int32(20_240_102))
    );
    assert_eq!(
        fits(untyped("-Infinity"), DataType::Float),
        Some(Value::Float(f32::NEG_INFINITY))
    );
    assert_eq!(fits(number("1.5"), DataType::Int64), None);
    assert_eq!(fits(number("2147483648"), DataType::Int32), None);
    assert_eq!(fits(number("1e39"), DataType::Float), None);
    assert_eq!(fits(Literal::Text("1".into()), DataType::Double), None);
}

#[test]
fn a_column_gives_back_what_was_pushed() {
    let values = [
        Value::text("ab"),
        Value::Null,
        Value::text(""),
        Value::text("c"),
    ];
    let mut column = Column::new(DataType::Text);
    values.iter().for_each(|value| column.push(value).unwrap());
    assert_eq!(
        (0..4).map(|row| column.get(row)).collect::<Vec<_>>(),
        values
    );
    assert!(column.push(&Value::Int32(1)).is_err());
}
