//! Nothing is read, written or named beyond what was checked.

use super::*;
use crate::authority::{Need, Privilege};

fn tenants() -> Db {
    Db::new(&[
        "CREATE DATABASE root.org.hidden",
        "CREATE TIMESERIES root.a.d.secret(open) INT32",
        &ramp("root.a.d", "secret", [1]),
    ])
}

#[test]
fn a_wildcard_does_not_match_by_alias() {
    let db = tenants();
    assert_eq!(db.columns("SELECT op* FROM root.a.d"), ["time"]);
    assert_eq!(
        db.columns("SELECT * FROM root.a.d"),
        ["time", "root.a.d.secret"]
    );
    db.refuses("DELETE TIMESERIES root.a.d.op*", "42704", "no series");
}

#[test]
fn errors_name_only_what_the_statement_wrote() {
    let db = tenants();
    for sql in [
        "CREATE DATABASE root.org",
        "INSERT INTO root.org.d(time, s) VALUES (1, 1)",
        "CREATE TIMESERIES root.a.d.mine(open) INT32",
        "INSERT INTO root.a.d(time, open) VALUES (1, 'x')",
        "SELECT open FROM root.a.d WHERE open = 'x'",
    ] {
        let error = db.table(&permit(sql)).unwrap_err().to_string();
        assert!(
            !error.contains("hidden") && !error.contains("secret"),
            "{sql}: {error}"
        );
    }
}

#[test]
fn a_device_shows_only_through_a_selected_series() {
    assert_eq!(
        tenants().columns("SELECT time, mine FROM root.a.* ALIGN BY DEVICE"),
        ["time"]
    );
}

#[test]
fn select_into_writes_only_checked_targets() {
    let db = tenants();
    let copy = permit("SELECT * INTO root.b.::(::) FROM root.a.*")
        .into_statement()
        .into_inner();
    let Statement::Select(select) = copy else {
        panic!("{copy:?}")
    };
    let run_within = |pattern: &str| {
        let needs = Need::Grant(Privilege::InsertTimeseries, pattern.parse().unwrap()).into();
        let storage = &db.backend.storage;
        let clock = db.context.clock(PRECISION);
        let snapshot = storage.snapshot().unwrap();
        let mut rows =
            super::super::query::read_into(snapshot, &select, &needs, &clock, storage.folder())?;
        storage.write(|writer| rows.write(writer, &clock).map(drop))
    };
    assert_eq!(run_within("root.b.e.*").unwrap_err().state.code(), "42501");
    assert_eq!(db.rows("COUNT TIMESERIES root.b.**"), ["0"]);
    run_within("root.b.d.*").unwrap();
    assert_eq!(
        db.columns("SELECT ** FROM root.b"),
        ["time", "root.b.d.secret"]
    );
}

#[test]
fn select_into_copies_an_alias_under_the_name_that_was_checked() {
    assert_eq!(
        tenants().rows("SELECT open INTO root.b.d(::) FROM root.a.d"),
        ["root.a.d.open root.b.d.open 1"]
    );
}
