//! What a real IoTDB holds after a write through the gateway. It is asked directly.

use futures_util::future::try_join_all;
use tokio_postgres::types::ToSql;

use super::connect;
use super::direct::Direct;
use crate::harness::Sql;

fn types(direct: &mut Direct, sql: &str) -> Vec<String> {
    direct
        .run(sql)
        .columns
        .into_iter()
        .skip(1)
        .map(|(_, data_type)| data_type)
        .collect()
}

#[tokio::test]
async fn unsorted_rows_are_read_back_in_order() {
    let Some(mut direct) = Direct::with_database("root.pathgate_order") else {
        return;
    };
    let (_gateway, client) = connect(&direct.url, "").await;
    for (device, aligned) in [
        ("root.pathgate_order.plain", ""),
        ("root.pathgate_order.aligned", "ALIGNED"),
    ] {
        // Every time comes twice, and the second time only `a` has a value.
        let time = |row: i64| row * 7919 % 3000 - 100;
        let values: Vec<_> = (0..6000)
            .map(|row| {
                format!(
                    "({}, {row}, {})",
                    time(row),
                    if row < 3000 {
                        row.to_string()
                    } else {
                        "null".into()
                    }
                )
            })
            .collect();
        client
            .run(&format!(
                "INSERT INTO {device}(time, a, b) {aligned} VALUES {}",
                values.join(",")
            ))
            .await;
        let mut expected: Vec<_> = (0..3000).map(|row| [time(row), row + 3000, row]).collect();
        expected.sort_unstable();
        let expected: Vec<_> = expected
            .iter()
            .map(|row| row.map(|cell| cell.to_string()))
            .collect();
        for _ in ["in memory", "on disk"] {
            assert_eq!(
                direct.run(&format!("SELECT a, b FROM {device}")).rows,
                expected
            );
            assert_eq!(
                direct
                    .run(&format!("SELECT a, b FROM {device} WHERE time >= 2890"))
                    .rows,
                expected[2990..]
            );
            direct.run("FLUSH root.pathgate_order");
        }
    }
}

#[tokio::test]
async fn a_wrongly_typed_value_writes_nothing() {
    let Some(mut direct) = Direct::with_database("root.pathgate_typed") else {
        return;
    };
    direct.run("CREATE TIMESERIES root.pathgate_typed.d.n INT32");
    let (_gateway, client) = connect(&direct.url, "").await;
    let error = client
        .error("INSERT INTO root.pathgate_typed.d(time, x, n) VALUES (1, 1, 1), (2, 2, 2.5)")
        .await;
    assert_eq!(
        (error.code().code(), error.detail()),
        ("22P02", Some("Nothing was written."))
    );
    assert_eq!(
        direct
            .run("SELECT count(*) FROM root.pathgate_typed.d")
            .rows,
        [["0"]]
    );
}

#[tokio::test]
async fn a_new_series_loses_no_digits() {
    let Some(mut direct) = Direct::with_database("root.pathgate_new") else {
        return;
    };
    let (_gateway, client) = connect(&direct.url, "").await;
    let values = "(1, 0.123456789012345, 9007199254740993, true, 'é''s', null, 1)";
    client
        .run(&format!(
            "INSERT INTO root.pathgate_new.`region`(time, a, b, c, d, e, `root`) VALUES {values}"
        ))
        .await;
    let sql = "SELECT a, b, c, d, e, `root` FROM root.pathgate_new.`region`";
    assert_eq!(
        direct.run(sql).rows,
        [[
            "1",
            "0.123456789012345",
            "9007199254740993",
            "true",
            "é's",
            "1"
        ]]
    );
    assert_eq!(
        types(&mut direct, sql),
        ["DOUBLE", "INT64", "BOOLEAN", "TEXT", "DOUBLE"]
    );
}

#[tokio::test]
async fn a_series_that_was_made_anew_elsewhere_gets_its_new_type() {
    let Some(mut direct) = Direct::with_database("root.pathgate_stale") else {
        return;
    };
    let (_gateway, client) = connect(&direct.url, "").await;
    let insert = |time, value| {
        format!("INSERT INTO root.pathgate_stale.d(time, s, other) VALUES ({time}, {value}, 7)")
    };
    client.run(&insert(1, "1")).await;
    for (data_type, value) in [
        (Some("FLOAT"), "0.1"),
        (Some("DOUBLE"), "0.1"),
        (Some("INT64"), "9007199254740992"),
        (Some("TEXT"), "1.50"),
        (Some("INT32"), "5"),
        (None, "5"),
        (Some("BOOLEAN"), "true"),
    ] {
        direct.run("DELETE TIMESERIES root.pathgate_stale.d.s");
        if let Some(data_type) = data_type {
            direct.run(&format!(
                "CREATE TIMESERIES root.pathgate_stale.d.s {data_type}"
            ));
        }
        client.run(&insert(2, value)).await;
        let sql = "SELECT s FROM root.pathgate_stale.d";
        assert_eq!(direct.run(sql).rows, [["2", value]], "{data_type:?}");
        assert_eq!(types(&mut direct, sql), [data_type.unwrap_or("DOUBLE")]);
        client.run(&insert(2, value)).await;
    }
}

#[tokio::test]
async fn a_column_that_iotdb_refuses_is_never_dropped_in_silence() {
    let Some(mut direct) = Direct::with_database("root.pathgate_drop") else {
        return;
    };
    let (_gateway, client) = connect(&direct.url, "").await;
    let mut inserts = Vec::new();
    for device in ["a", "b"] {
        let sql =
            format!("INSERT INTO root.pathgate_drop.{device}(time, s, t) VALUES ($1, 1.5, 2.5)");
        inserts.push(client.prepare(&sql).await.unwrap());
    }
    let write = async |time: i64| {
        let parameters: &[&(dyn ToSql + Sync)] = &[&time];
        try_join_all(
            inserts
                .iter()
                .map(|insert| client.execute(insert, parameters)),
        )
        .await
    };
    write(1).await.unwrap();
    write(2).await.unwrap();
    direct.run("DELETE TIMESERIES root.pathgate_drop.b.s");
    direct.run("CREATE TIMESERIES root.pathgate_drop.b.s INT32");
    let error = write(3).await.unwrap_err().as_db_error().unwrap().clone();
    assert_eq!(error.code().code(), "22P02");
    assert!(
        error
            .detail()
            .unwrap()
            .contains("may have been written for root.pathgate_drop.b"),
        "{error}"
    );
}

#[tokio::test]
async fn a_partial_failure_says_what_was_written() {
    let Some(mut direct) = Direct::with_database("root.pathgate_part") else {
        return;
    };
    direct.run("CREATE TIMESERIES root.pathgate_part.a.s DOUBLE");
    let (gateway, _) = connect(&direct.url, "").await;
    let mut raw = crate::harness::Raw::login(gateway.port, "root", "root");
    // A series cannot lie below another.
    for device in ["a", "a.s", "b"] {
        raw.parse(
            "",
            &format!("INSERT INTO root.pathgate_part.{device}(time, s) VALUES (1, 1)"),
        );
        raw.bind("", "", &[]).execute("", 0);
    }
    let replies = raw.send('S', &[]).until_ready();
    let error = replies.iter().find(|message| message.tag == 'E').unwrap();
    let stored = "All rows were written for root.pathgate_part.a, root.pathgate_part.b.";
    assert!(error.field('D').contains(stored), "{}", error.field('D'));
    assert_eq!(
        direct
            .run("SELECT count(s) FROM root.pathgate_part.**")
            .rows,
        [["1", "1"]]
    );
}

#[tokio::test]
async fn an_alias_and_its_series_are_one() {
    let Some(mut direct) = Direct::with_database("root.pathgate_alias") else {
        return;
    };
    direct.run("CREATE ALIGNED TIMESERIES root.pathgate_alias.d(s(heat) INT32, t INT32)");
    let (_gateway, client) = connect(&direct.url, "").await;
    let insert = "INSERT INTO root.pathgate_alias.d(time, heat, s) VALUES (1, 1, 2), (2, 3, 4), (2, 5, null)";
    client.run(insert).await;
    direct.run("ALTER TIMESERIES root.pathgate_alias.d.s UPSERT ALIAS=old");
    direct.run("ALTER TIMESERIES root.pathgate_alias.d.t UPSERT ALIAS=heat");
    client
        .run("INSERT INTO root.pathgate_alias.d(time, heat) VALUES (1, 6)")
        .await;
    assert_eq!(
        direct.run("SELECT s, t FROM root.pathgate_alias.d").rows,
        [["1", "2", "6"], ["2", "5", "null"]]
    );
}

#[tokio::test]
async fn a_device_keeps_its_alignment() {
    let Some(mut direct) = Direct::with_database("root.pathgate_align") else {
        return;
    };
    let (_gateway, client) = connect(&direct.url, "").await;
    for (device, first, second) in [("yes", "ALIGNED", ""), ("no", "", "ALIGNED")] {
        let device = format!("root.pathgate_align.{device}");
        client
            .run(&format!(
                "INSERT INTO {device}(time, a) {first} VALUES (1, 1)"
            ))
            .await;
        client
            .run(&format!(
                "INSERT INTO {device}(time, a, b) {second} VALUES (2, 2, 3)"
            ))
            .await;
        assert_eq!(
            direct.run(&format!("SELECT a, b FROM {device}")).rows,
            [["1", "1", "null"], ["2", "2", "3"]]
        );
        assert_eq!(
            direct.run(&format!("SHOW DEVICES {device}")).rows[0][1],
            second.is_empty().to_string()
        );
    }
}

#[tokio::test]
async fn a_template_types_a_device_before_its_first_write() {
    let Some(mut direct) = Direct::with_database("root.pathgate_template") else {
        return;
    };
    drop(direct.query("DROP SCHEMA TEMPLATE `pathgate-1`"));
    let (_gateway, client) = connect(&direct.url, "").await;
    client
        .run("CREATE DEVICE TEMPLATE `pathgate-1` ALIGNED (n INT32, `x.y` FLOAT)")
        .await;
    client
        .run("SET SCHEMA TEMPLATE `pathgate-1` TO root.pathgate_template.t")
        .await;
    let insert = client
        .prepare("INSERT INTO root.pathgate_template.t.d(time, n, `x.y`) VALUES (1, $1, $2)")
        .await
        .unwrap();
    client.execute(&insert, &[&5_i32, &0.1_f32]).await.unwrap();
    let sql = "SELECT n, `x.y` FROM root.pathgate_template.t.d";
    assert_eq!(direct.run(sql).rows, [["1", "5", "0.1"]]);
    assert_eq!(types(&mut direct, sql), ["INT32", "FLOAT"]);
    client
        .run("DEACTIVATE SCHEMA TEMPLATE FROM root.pathgate_template.t.d")
        .await;
    client
        .run("UNSET SCHEMA TEMPLATE `pathgate-1` FROM root.pathgate_template.t")
        .await;
    client.run("DROP SCHEMA TEMPLATE `pathgate-1`").await;
}

#[tokio::test]
async fn the_newer_types_are_stored_or_refused_by_name() {
    let Some(mut direct) = Direct::with_database("root.pathgate_types") else {
        return;
    };
    let (_gateway, client) = connect(&direct.url, "").await;
    let blob = "INSERT INTO root.pathgate_types.d(time, o) VALUES (1, X'00ff')";
    if direct.is_version_1_2() {
        return assert!(
            client
                .error(blob)
                .await
                .message()
                .contains("does not have the type BLOB")
        );
    }
    client
        .run("CREATE ALIGNED TIMESERIES root.pathgate_types.d(m TIMESTAMP, y DATE, s STRING)")
        .await;
    client.run(blob).await;
    client
        .run("INSERT INTO root.pathgate_types.d(time, m, y, s) VALUES (1, 5, '2024-02-29', 'é')")
        .await;
    assert_eq!(
        direct.run("SELECT m, y, s FROM root.pathgate_types.d").rows,
        [["1", "5", "20240229", "é"]]
    );
    let sql = "SELECT m, y, s, o FROM root.pathgate_types.d WHERE o = X'00ff'";
    assert_eq!(client.rows(sql).await, ["1|5|2024-02-29|é|\\x00ff"]);
}

#[tokio::test]
async fn a_name_that_looks_like_a_number_is_written_like_any_other() {
    let Some(mut direct) = Direct::with_database("root.pathgate_7d") else {
        return;
    };
    let (_gateway, client) = connect(&direct.url, "").await;
    for (device, first, second) in [
        ("plain", "", "ALIGNED"),
        ("aligned", "ALIGNED", ""),
        ("7d.1f", "", ""),
    ] {
        let device = format!("root.pathgate_7d.{device}");
        client
            .run(&format!(
                "INSERT INTO {device}(time, 7d) {first} VALUES (2, 1e-7), (1, 0.123456789012345)"
            ))
            .await;
        let values = "(1, 9007199254740993, 'null', true, 5, 6), (2, -1, '''a''', false, 7, 8)";
        client
            .run(&format!(
                "INSERT INTO {device}(time, 30D, 1f, 2L, `7d`, 1h) {second} VALUES {values}"
            ))
            .await;
        for (name, data_type, values) in [
            ("7d", "DOUBLE", ["0.123456789012345", "0.0000001"]),
            ("30D", "INT64", ["9007199254740993", "-1"]),
            ("1f", "TEXT", ["null", "'a'"]),
            ("2L", "BOOLEAN", ["true", "false"]),
            ("`7d`", "DOUBLE", ["5", "7"]),
            ("1h", "DOUBLE", ["6", "8"]),
        ] {
            let sql = format!("SELECT {name} FROM {device}");
            assert_eq!(
                direct.run(&sql).rows,
                [["1", values[0]], ["2", values[1]]],
                "{sql}"
            );
            assert_eq!(types(&mut direct, &sql), [data_type], "{sql}");
        }
    }
    let rows = Vec::from_iter((0..2500).map(|time| format!("({time}, 1)"))).join(",");
    client
        .run(&format!(
            "INSERT INTO root.pathgate_7d.long(time, 7d) VALUES {rows}"
        ))
        .await;
    assert_eq!(
        direct
            .run("SELECT count(7d) FROM root.pathgate_7d.long")
            .rows,
        [["2500"]]
    );
}

#[tokio::test]
async fn a_text_series_stores_for_a_constant_what_iotdb_would() {
    let Some(mut direct) = Direct::with_database("root.pathgate_text") else {
        return;
    };
    let (_gateway, client) = connect(&direct.url, "").await;
    direct.run("CREATE ALIGNED TIMESERIES root.pathgate_text.d(ours TEXT, theirs TEXT)");
    let mut stored = async |constant: &str| {
        let insert = |name| {
            format!("INSERT INTO root.pathgate_text.d(time, {name}) ALIGNED VALUES (1, {constant})")
        };
        client.run(&insert("ours")).await;
        direct.run(&insert("theirs"));
        <[String; 3]>::try_from(
            direct
                .run("SELECT ours, theirs FROM root.pathgate_text.d")
                .rows
                .remove(0),
        )
        .unwrap()
    };
    for constant in [
        "2024-03-04",
        "2024/03/04 05:06:07",
        "2024.03.04T05:06:07.5+01:00",
        "2024-03-04T05:06:07 + 1w - 2h",
        "2024-01-31T00:00:00 + 1y",
        "+1.50",
        "- 7",
        "007",
        "1E3",
        ".5",
        "TRUE",
        "False",
        "nan",
    ] {
        let [_, ours, theirs] = stored(constant).await;
        assert_eq!(ours, theirs, "{constant}");
    }
    for constant in ["now()", "NOW ( ) - 1d"] {
        let [_, ours, theirs] = stored(constant).await;
        let apart = ours
            .parse::<i64>()
            .ok()
            .zip(theirs.parse().ok())
            .map(|(ours, theirs)| ours.abs_diff(theirs));
        assert!(
            ours == theirs || apart.is_some_and(|millis| millis < 60_000),
            "{ours} is not {theirs}"
        );
    }
}
