//! Databases, series, and the statements that list them.

use super::{Db, NOW, ramp};

fn plant() -> Db {
    Db::new(&[
        "CREATE DATABASE root.eu.north",
        "CREATE TIMESERIES root.eu.north.fan.speed(rpm) WITH DATATYPE=INT32, ENCODING=rle TAGS(unit=hz) ATTRIBUTES(by=ann)",
        "CREATE TIMESERIES root.eu.north.fan.hub.heat FLOAT",
        "CREATE ALIGNED TIMESERIES root.us.pump(flow DOUBLE, `on-off` BOOLEAN)",
    ])
}

#[test]
fn databases_do_not_nest() {
    let db = plant();
    db.refuses("CREATE DATABASE root.us", "42710", "root.us already exists");
    db.refuses("CREATE DATABASE root.us.west", "22023", "inside another");
    db.refuses("CREATE DATABASE root.eu", "22023", "databases below it");
    db.refuses(
        "CREATE TIMESERIES root.eu.south.s INT32",
        "22023",
        "in no database",
    );
    assert_eq!(
        db.rows("SHOW ALL TTL"),
        ["root.eu.north null", "root.us null"]
    );
    assert_eq!(db.rows("COUNT DATABASES root.*"), ["1"]);
}

#[test]
fn a_name_is_a_series_an_alias_or_a_branch() {
    let db = plant();
    for name in ["speed", "rpm", "x(speed)", "x(rpm)"] {
        db.refuses(
            &format!("CREATE TIMESERIES root.eu.north.fan.{name} TEXT"),
            "42710",
            "already exists",
        );
    }
    for name in ["hub", "x(hub)"] {
        db.refuses(
            &format!("CREATE TIMESERIES root.eu.north.fan.{name} TEXT"),
            "22023",
            "series below it",
        );
    }
    db.refuses(
        "CREATE TIMESERIES root.eu.north.fan.rpm.peak TEXT",
        "22023",
        "below a series",
    );
    assert_eq!(db.rows("COUNT TIMESERIES"), ["4"]);
}

#[test]
fn an_alias_may_repeat_the_name() {
    let db = Db::new(&[
        "CREATE TIMESERIES root.a.d.s(s) INT32",
        &ramp("root.a.d", "s", [1]),
    ]);
    db.run("ALTER TIMESERIES root.a.d.s UPSERT ALIAS=t");
    assert_eq!(db.rows("SELECT s, t FROM root.a.d"), ["1 1 1"]);
}

#[test]
fn series_are_listed_with_what_was_declared() {
    assert_eq!(
        plant().rows("SHOW TIMESERIES root.eu.**"),
        [
            r#"root.eu.north.fan.speed rpm root.eu.north INT32 RLE LZ4 {"unit":"hz"} {"by":"ann"} null null BASE"#,
            "root.eu.north.fan.hub.heat null root.eu.north FLOAT GORILLA LZ4 null null null null BASE",
        ]
    );
}

#[test]
fn a_failed_creation_leaves_nothing() {
    let db = Db::new(&[]);
    db.refuses(
        "CREATE ALIGNED TIMESERIES root.a.d(x INT32, y TEXT encoding=GORILLA)",
        "22023",
        "PLAIN, DICTIONARY",
    );
    assert_eq!(db.rows("COUNT NODES root.** LEVEL=1"), ["0"]);
}

#[test]
fn a_device_keeps_its_alignment() {
    let db = plant();
    db.refuses(
        "CREATE TIMESERIES root.us.pump.x INT32",
        "22023",
        "are aligned",
    );
    db.refuses(
        "CREATE ALIGNED TIMESERIES root.eu.north.fan(x INT32)",
        "22023",
        "are not aligned",
    );
    db.run("INSERT INTO root.us.pump(time, x) VALUES (1, 1)");
    assert_eq!(
        db.rows("SHOW DEVICES root.us.* WITH DATABASE"),
        ["root.us.pump root.us true"]
    );
}

#[test]
fn listings_follow_filters_levels_and_pages() {
    let db = plant();
    let first = |sql| -> Vec<String> {
        db.rows(sql)
            .iter()
            .map(|row| row.split(' ').next().unwrap().into())
            .collect()
    };
    assert_eq!(
        first("SHOW TIMESERIES root.** WHERE TAGS(unit) = hz"),
        ["root.eu.north.fan.speed"]
    );
    assert_eq!(
        first("SHOW TIMESERIES root.** WHERE TIMESERIES CONTAINS 'HUB'"),
        ["root.eu.north.fan.hub.heat"]
    );
    assert_eq!(
        first("SHOW TIMESERIES root.us.pump.on*"),
        ["root.us.pump.`on-off`"]
    );
    assert_eq!(
        first("SHOW DEVICES LIMIT 1 OFFSET 1"),
        ["root.eu.north.fan.hub"]
    );
    assert_eq!(
        db.rows("COUNT TIMESERIES root.** GROUP BY LEVEL=1"),
        ["root.eu 2", "root.us 2"]
    );
    assert_eq!(db.rows("COUNT NODES root.** LEVEL=3"), ["3"]);
    assert_eq!(
        db.rows("SHOW CHILD PATHS root"),
        ["root.eu SG INTERNAL", "root.us DATABASE"]
    );
    assert_eq!(
        db.rows("SHOW CHILD NODES root.eu.north.fan"),
        ["speed", "hub"]
    );
    db.run("INSERT INTO root.us.pump(time, flow) VALUES (1, 1)");
    assert_eq!(
        first("SHOW LATEST TIMESERIES LIMIT 1"),
        ["root.us.pump.flow"]
    );
}

#[test]
fn tags_attributes_and_the_alias_can_be_altered() {
    let db = plant();
    let alter = |change: &str| format!("ALTER TIMESERIES root.eu.north.fan.speed {change}");
    for change in [
        "RENAME unit TO u",
        "SET by=bo",
        "ADD TAGS a=b",
        "DROP a, nothing",
        "UPSERT ALIAS=pace TAGS(c=d)",
    ] {
        db.run(&alter(change));
    }
    db.refuses(&alter("SET u=x, nothing=y"), "42704", "nothing");
    db.refuses(&alter("RENAME u TO by"), "42710", "by");
    db.refuses(&alter("ADD ATTRIBUTES by=cy"), "42710", "by");
    let row = r#"root.eu.north.fan.speed pace root.eu.north INT32 RLE LZ4 {"c":"d","u":"hz"} {"by":"bo"} null null BASE"#;
    assert_eq!(db.rows("SHOW TIMESERIES root.eu.north.fan.pace"), [row]);
    assert_eq!(db.rows("COUNT TIMESERIES root.eu.north.fan.rpm"), ["0"]);
}

#[test]
fn dropping_removes_points_aliases_and_empty_branches() {
    let db = plant();
    db.run("INSERT INTO root.eu.north.fan(time, speed) VALUES (1, 1)");
    db.run("DELETE TIMESERIES root.eu.**");
    assert_eq!(db.rows("SHOW CHILD PATHS root.eu.*"), [""; 0]);
    db.run("CREATE ALIGNED TIMESERIES root.eu.north.fan(speed INT32, rpm TEXT)");
    assert_eq!(db.rows("SELECT * FROM root.eu.north.fan"), [""; 0]);
    db.run("DELETE DATABASE root.eu.*");
    assert_eq!(db.rows("SHOW CHILD NODES root"), ["us"]);
    db.refuses("DELETE DATABASE root.eu.*", "42704", "no database matches");
    db.refuses(
        "DELETE TIMESERIES root.us.pump.x",
        "42704",
        "does not exist",
    );
}

#[test]
fn a_ttl_hides_old_points_and_refuses_new_ones() {
    let db = Db::new(&[
        &ramp("root.a.d", "s", [NOW - 101, NOW - 100]),
        "SET TTL TO root.a 100",
    ]);
    assert_eq!(
        db.rows("SELECT min_time(s) FROM root.a.d"),
        [(NOW - 100).to_string()]
    );
    db.refuses(&ramp("root.a.d", "s", [NOW - 101]), "22023", "TTL");
    db.run("UNSET TTL TO root.a");
    assert_eq!(db.rows("SELECT count(s) FROM root.a.d"), ["2"]);
}

#[test]
fn a_write_frees_expired_chunks_of_its_series() {
    let db = Db::new(&[
        &ramp("root.a.d", "s", NOW - 5_000..NOW),
        "SET TTL TO root.a 1000",
    ]);
    db.run(&ramp("root.a.d", "s", [NOW]));
    assert_eq!(db.rows("SELECT count(s) FROM root.a.d"), ["1001"]);
    db.run("UNSET TTL TO root.a");
    assert_eq!(db.rows("SELECT count(s) < 1500 FROM root.a.d"), ["true"]);
}

#[test]
fn version_and_functions_are_shown() {
    let db = Db::new(&[]);
    assert!(db.rows("SHOW VERSION")[0].starts_with(env!("CARGO_PKG_VERSION")));
    assert!(
        db.rows("SHOW FUNCTIONS")
            .contains(&"EXTREME native ".to_string())
    );
}

#[test]
fn what_is_outside_the_subset_is_named() {
    let db = Db::new(&[]);
    for (sql, words) in [
        ("CREATE SCHEMA TEMPLATE t (a INT32)", "CREATE TEMPLATE"),
        ("SHOW TRIGGERS", "triggers"),
        ("FLUSH", "FLUSH"),
        (
            "CREATE DATABASE root.a WITH DATA_REPLICATION_FACTOR=3",
            "DATA_REPLICATION_FACTOR",
        ),
        (
            "CREATE TIMESERIES root.a.d.s WITH DATATYPE=FLOAT, 'LOSS'='SDT'",
            "loss",
        ),
        ("EXPLAIN SELECT s FROM root.a", "EXPLAIN"),
        ("SELECT s FROM root.a FILL(PREVIOUS)", "FILL"),
        ("SELECT s FROM root.a SLIMIT 1", "SLIMIT"),
        ("SELECT s FROM root.a ORDER BY s", "ORDER BY"),
        ("SELECT s FROM root.a WHERE sin(s) > 0", "sin"),
        ("SELECT CAST(s AS TEXT) FROM root.a", "CAST"),
        (
            "SELECT count(s) FROM root.a GROUP BY LEVEL=1",
            "GROUP BY LEVEL",
        ),
        (
            "SELECT count(s) FROM root.a GROUP BY SESSION(1s)",
            "GROUP BY SESSION",
        ),
    ] {
        db.refuses(sql, "0A000", words);
    }
}
