//! Files of earlier versions still open. A fixture is never made anew: a new format gets one of its
//! own.

use super::storage::FILE;
use super::*;

/// What `tests/fixtures/series-v1.redb` was made by.
fn statements() -> Vec<String> {
    let fixed = [
        "CREATE DATABASE root.eu.north WITH TTL=4000000000000",
        "CREATE TIMESERIES root.eu.north.fan.`a.b`(pace) INT32 ENCODING=RLE COMPRESSOR=ZSTD TAGS(unit=hz) ATTRIBUTES(by=ann)",
        "CREATE ALIGNED TIMESERIES root.us.pump(b BOOLEAN, l INT64, f FLOAT, d DOUBLE, t TEXT)",
        "INSERT INTO root.us.pump(time, b, l, f, d, t) VALUES (-5, true, -9007199254740993, 0.1, -2.5e300, ''), (1700000000000, false, 1, 2, 3, 'größe')",
    ];
    fixed
        .map(String::from)
        .into_iter()
        .chain([ramp("root.eu.north.fan", "pace", 0..2_000)])
        .collect()
}

fn holds_the_statements(db: &Db) {
    assert_eq!(
        db.rows("SHOW ALL TTL"),
        ["root.eu.north 4000000000000", "root.us null"]
    );
    assert_eq!(
        db.rows("SHOW DEVICES"),
        ["root.eu.north.fan false", "root.us.pump true"]
    );
    assert_eq!(
        db.rows("SHOW TIMESERIES root.eu.**"),
        [
            r#"root.eu.north.fan.`a.b` pace root.eu.north INT32 RLE ZSTD {"unit":"hz"} {"by":"ann"} null null BASE"#
        ]
    );
    let rows = [
        "-5 true -9007199254740993 0.1 -2.5e300 ",
        "1700000000000 false 1 2.0 3.0 größe",
    ];
    assert_eq!(db.rows("SELECT b, l, f, d, t FROM root.us.pump"), rows);
    assert_eq!(
        db.rows("SELECT count(pace), sum(pace) FROM root.eu.north.fan"),
        ["2000 1999000.0"]
    );
}

#[test]
fn format_1_can_be_read_and_written() {
    let folder = TempDir::new().unwrap();
    std::fs::write(
        folder.path().join(FILE),
        include_bytes!("../../../../tests/fixtures/series-v1.redb"),
    )
    .unwrap();
    let db = Db::open(folder);
    holds_the_statements(&db);
    db.run(&ramp("root.us.pump", "new", [7]));
    assert_eq!(db.rows("SELECT new FROM root.us.pump"), ["7 7.0"]);
}

#[test]
fn a_new_file_gives_the_same_answers() {
    let db = Db::new(&[]);
    statements().iter().for_each(|sql| db.run(sql));
    holds_the_statements(&db.reopen());
}
