//! Constants as clients write them, and parameters.

use super::*;
use crate::value::{DataType, Literal};

fn sent_value(text: &str) -> String {
    let sent = rendered(&format!("INSERT INTO root.d1(time, s1) VALUES (1, {text})"));
    sent.strip_prefix("INSERT INTO root.d1(time, s1) VALUES (1, ")
        .unwrap()
        .strip_suffix(')')
        .unwrap()
        .into()
}

fn bound(text: &str, values: &[Literal]) -> Result<String> {
    render(&read(text).bind(values)?, &clock())
}

#[test]
fn values_in_postgresqls_forms() {
    for (text, sent) in [
        (" - 1.50e+3", "-1.50e+3"),
        ("+.5", ".5"),
        ("('5'::int4)", "5"),
        ("CAST('0.10' AS double precision)", "0.10"),
        ("'NaN'::float", "NaN"),
        ("'-infinity'::float8", "-1e999"),
        ("'t'::boolean", "true"),
        ("5::varchar(10)", "'5'"),
        ("NULL::text", "null"),
        (r"E'a\'b'", "'a''b'"),
        (r"'\x6162'::bytea", "X'6162'"),
        ("'2024-03-04 +01'::date", "'2024-03-04'"),
        ("'1970-01-01 01:00:01'::timestamp", "1000"),
        ("TIMESTAMP WITH TIME ZONE '1970-01-01T00:00:01.5Z'", "1500"),
        ("1970-01-01 02:00:00+02:00 + 1s", "1000"),
        ("now() - 1s1ms", "998999"),
    ] {
        assert_eq!(sent_value(text), sent, "{text}");
    }
    for bad in [
        "'1.5'::int",
        "3000000000::int4",
        "'x'::float8",
        r"'\xz'::bytea",
        "DATE 'soon'",
    ] {
        assert_eq!(
            refusal(&format!("INSERT INTO root.d1(s) VALUES ({bad})")),
            "22P02",
            "{bad}"
        );
    }
}

#[test]
fn text_is_a_time_only_beside_time() {
    let text =
        "SELECT s1 FROM root.d1 WHERE '1970-01-02' > time AND time IN ('7') AND s1 = '1970-01-02'";
    let sent =
        "SELECT s1 FROM root.d1 WHERE (82800000 > time) AND (time IN (7)) AND (s1 = '1970-01-02')";
    assert_eq!(rendered(text), sent);
}

#[test]
fn parameters_take_their_types_from_their_places() {
    use ParameterUse::{Series, Time, Typed, Unknown};
    let series = |path: &str| Series(vec![path.parse().unwrap()]);
    assert_eq!(
        read("INSERT INTO root.d(a, time, b) VALUES ($1, $2, $4::int8)").parameters(),
        [series("root.d.a"), Time, Unknown, Typed(DataType::Int64)]
    );
    let select = "SELECT a * $1 FROM root.d WHERE $2 < a AND time BETWEEN $3 AND 9 AND b LIKE $4 AND c IN ($5) \
                  GROUP BY ([$6, 9), 1s) LIMIT $7";
    let text = Typed(DataType::Text);
    let count = Typed(DataType::Int64);
    assert_eq!(
        read(select).parameters(),
        [
            Typed(DataType::Double),
            series("root.d.a"),
            Time,
            text,
            series("root.d.c"),
            Time,
            count
        ]
    );
}

#[test]
fn a_parameter_is_always_one_value() {
    for (value, sent) in [
        (Literal::Untyped("-1.5".into()), "(-1.5)"),
        (Literal::Untyped("TRUE".into()), "TRUE"),
        (Literal::Untyped("1 OR root.x.y".into()), "'1 OR root.x.y'"),
        (Literal::Untyped("1d".into()), "'1d'"),
        (Literal::Untyped("inf".into()), "'inf'"),
        (Literal::Text("' OR '".into()), "''' OR '''"),
        (Literal::Double(f64::INFINITY), "1e999"),
        (Literal::Double(1e21), "1e21"),
        (Literal::Float(0.1), "0.1"),
    ] {
        assert_eq!(
            bound("SELECT s1 * $1 FROM root.d1", &[value]).unwrap(),
            format!("SELECT s1 * {sent} FROM root.d1")
        );
    }
    assert!(
        bound(
            "SELECT s1 * $1 FROM root.d1",
            &[Literal::Number("s2".into())]
        )
        .is_err()
    );
}

#[test]
fn binding_applies_casts_and_reads_times() {
    let values = ["1970-01-01 01:00:02", "12"].map(|text| Literal::Untyped(text.into()));
    let sent = bound(
        "INSERT INTO root.d1(time, s1) VALUES ($1, $2::text)",
        &values,
    );
    assert_eq!(
        sent.unwrap(),
        "INSERT INTO root.d1(time, s1) VALUES (2000, '12')"
    );
    let sent = bound(
        "SELECT s1 FROM root.d1 WHERE time > $1 AND s1 LIKE $2 LIMIT $2",
        &values,
    );
    assert_eq!(
        sent.unwrap(),
        "SELECT s1 FROM root.d1 WHERE (time > 2000) AND (s1 LIKE '12') LIMIT 12"
    );
    assert_eq!(
        bound("DELETE FROM root.d WHERE time > $3", &values)
            .unwrap_err()
            .state
            .code(),
        "42P02"
    );
}
