//! A deletion on a real IoTDB removes what its patterns match, and nothing else.

use tokio_postgres::Client;

use super::connect;
use super::direct::Direct;
use crate::harness::{Gateway, Sql};

/// Below the database. The first is a series of the database itself.
const SERIES: [&str; 12] = [
    "own",
    "bob.d1.s",
    "bob.d1.s2",
    "bob.d2.s",
    "bob.d2.d1.s",
    "bob.e.s",
    "bob.`d-3`.s",
    "bob.`d-3`.`s (°C)`",
    "bob.`d-3`.`a+b`",
    "bob.`d-3`.`(`",
    "aligned.s",
    "aligned.t",
];

/// Patterns, and the places in [`SERIES`] of what they match.
const MATCHES: [(&str, &[usize]); 14] = [
    ("*", &[0]),
    ("**", &[0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11]),
    ("*.*", &[10, 11]),
    ("**.*", &[1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11]),
    ("bob.d*.s", &[1, 3, 6]),
    ("bob.*1.*", &[1, 2]),
    ("bob.*.s*", &[1, 2, 3, 5, 6, 7]),
    ("**.d1.s", &[1, 4]),
    ("bob.**.d1.**", &[4]),
    ("bob.d2.**", &[3, 4]),
    ("bob.`d-3`.`s (°C)`", &[7]),
    ("bob.`d-3`.`a+b`", &[8]),
    ("aligned.*t*", &[11]),
    ("o*", &[0]),
];

/// The places of the series that have no point at `time`.
async fn emptied(client: &Client, database: &str, time: usize) -> Vec<usize> {
    let mut places = Vec::new();
    for (place, series) in SERIES.iter().enumerate() {
        let path = format!("{database}.{series}");
        let (device, name) = path.rsplit_once('.').unwrap();
        let counts = client
            .rows(&format!(
                "SELECT count({name}) FROM {device} WHERE time = {time}"
            ))
            .await;
        if counts != ["1"] {
            places.push(place);
        }
    }
    places
}

async fn fill(client: &Client, database: &str, time: usize) {
    for series in SERIES {
        let path = format!("{database}.{series}");
        let (device, name) = path.rsplit_once('.').unwrap();
        let aligned = if series.starts_with("aligned") {
            "ALIGNED"
        } else {
            ""
        };
        client
            .run(&format!(
                "INSERT INTO {device}(time, {name}) {aligned} VALUES ({time}, 1)"
            ))
            .await;
    }
}

/// Deletes each pattern as a user who may delete no more. `flush` puts the points so far on disk.
async fn each_pattern_deletes_its_matches(
    gateway: &Gateway,
    database: &str,
    mut flush: impl FnMut(),
) {
    let root = gateway.root().await;
    for (number, (pattern, matches)) in MATCHES.into_iter().enumerate() {
        let grant = format!("DELETE_TIMESERIES ON {database}.{pattern}");
        let user = gateway.user(&format!("user{number}"), &[&grant]).await;
        for (round, verb) in ["DELETE FROM", "DELETE TIMESERIES"].into_iter().enumerate() {
            let on_disk = number * 4 + round * 2;
            fill(&root, database, on_disk).await;
            flush();
            fill(&root, database, on_disk + 1).await;
            user.run(&format!("{verb} {database}.{pattern}")).await;
            let listed = root
                .rows(&format!("SHOW TIMESERIES {database}.**"))
                .await
                .len();
            assert_eq!(
                listed,
                SERIES.len() - round * matches.len(),
                "{verb} {pattern}"
            );
            // A series that is made anew must not have its old points.
            fill(&root, database, 1000 + on_disk).await;
            for time in [on_disk, on_disk + 1] {
                assert_eq!(
                    emptied(&root, database, time).await,
                    matches,
                    "{verb} {pattern}, at {time}"
                );
            }
        }
    }
}

#[tokio::test]
async fn a_deletion_removes_exactly_what_its_pattern_matches() {
    each_pattern_deletes_its_matches(&Gateway::start(), "root.a", || {}).await;
    let Some(mut direct) = Direct::with_database("root.pathgate_exact") else {
        return;
    };
    let (gateway, _) = connect(&direct.url, "").await;
    let flush = || drop(direct.run("FLUSH root.pathgate_exact"));
    each_pattern_deletes_its_matches(&gateway, "root.pathgate_exact", flush).await;
}

#[tokio::test]
async fn a_deletion_of_many_series_is_complete() {
    let Some(mut direct) = Direct::with_database("root.pathgate_many") else {
        return;
    };
    let (_gateway, client) = connect(&direct.url, "").await;
    let names = Vec::from_iter((0..250).map(|n| format!("s{n}"))).join(",");
    let values = ["1"; 250].join(",");
    for device in 0..10 {
        let rows = format!("(1, {values}), (2, {values})");
        client
            .run(&format!(
                "INSERT INTO root.pathgate_many.d{device}(time, {names}) VALUES {rows}"
            ))
            .await;
    }
    client
        .run("DELETE FROM root.pathgate_many.*.s* WHERE time < 2")
        .await;
    let rows = direct.run("SELECT * FROM root.pathgate_many.*").rows;
    assert_eq!(rows, [[vec!["2"], vec!["1"; 2500]].concat()]);
    client.run("DELETE TIMESERIES root.pathgate_many.**").await;
    assert_eq!(
        direct.run("COUNT TIMESERIES root.pathgate_many.**").rows,
        [["0"]]
    );
    assert_eq!(
        client.code("DELETE TIMESERIES root.pathgate_many.**").await,
        "42704"
    );
    client.run("DELETE FROM root.pathgate_many.**").await;
}

async fn an_alias_deletes_only_for_who_may_delete_its_series(gateway: &Gateway, device: &str) {
    let root = gateway.root().await;
    root.run(&format!("CREATE TIMESERIES {device}.secret(open) INT32"))
        .await;
    root.run(&format!(
        "INSERT INTO {device}(time, secret) VALUES (1, 1), (2, 2)"
    ))
    .await;
    let alice = gateway
        .user("alice", &[&format!("DELETE_TIMESERIES ON {device}.o*")])
        .await;
    alice.run(&format!("DELETE FROM {device}.o*")).await;
    assert_eq!(
        alice.code(&format!("DELETE TIMESERIES {device}.o*")).await,
        "42704"
    );
    for verb in ["DELETE FROM", "DELETE TIMESERIES"] {
        let error = alice.error(&format!("{verb} {device}.open")).await;
        assert!(
            error.code().code() == "42501" && !format!("{error:?}").contains("secret"),
            "{error:?}"
        );
    }
    root.run(&format!(
        "GRANT USER alice PRIVILEGES DELETE_TIMESERIES ON {device}.secret"
    ))
    .await;
    alice
        .run(&format!("DELETE FROM {device}.open WHERE time = 1"))
        .await;
    assert_eq!(
        root.rows(&format!("SELECT count(secret), sum(secret) FROM {device}"))
            .await,
        ["1|2"]
    );
    alice.run(&format!("DELETE TIMESERIES {device}.open")).await;
    assert_eq!(
        root.rows(&format!("COUNT TIMESERIES {device}.*")).await,
        ["0"]
    );
}

#[tokio::test]
async fn a_deletion_by_alias_needs_the_series_behind_it() {
    an_alias_deletes_only_for_who_may_delete_its_series(&Gateway::start(), "root.a.d").await;
    let Some(direct) = Direct::with_database("root.pathgate_behind") else {
        return;
    };
    let (gateway, _) = connect(&direct.url, "").await;
    an_alias_deletes_only_for_who_may_delete_its_series(&gateway, "root.pathgate_behind.d").await;
}

#[tokio::test]
async fn only_the_databases_that_a_pattern_matches_are_deleted() {
    let Some(mut direct) = Direct::with_database("root.pathgate_dbs.keep") else {
        return;
    };
    for name in ["d1", "`d-2`", "d3.inner"] {
        drop(direct.query(&format!("CREATE DATABASE root.pathgate_dbs.{name}")));
    }
    let (_gateway, client) = connect(&direct.url, "").await;
    for pattern in ["", ".keep.**", ".keep.*", ".keep.d", ".`*`"] {
        assert_eq!(
            client
                .code(&format!("DELETE DATABASE root.pathgate_dbs{pattern}"))
                .await,
            "42704"
        );
    }
    client.run("DELETE DATABASE root.pathgate_dbs.d*").await;
    let rows = direct.run("SHOW DATABASES root.pathgate_dbs.**").rows;
    let mut left = Vec::from_iter(rows.iter().map(|row| &row[0]));
    left.sort();
    assert_eq!(
        left,
        ["root.pathgate_dbs.d3.inner", "root.pathgate_dbs.keep"]
    );
}

#[tokio::test]
async fn points_that_are_written_after_a_deletion_are_kept() {
    let Some(mut direct) = Direct::with_database("root.pathgate_after") else {
        return;
    };
    let (_gateway, client) = connect(&direct.url, "").await;
    for (number, deletion) in [
        "FROM @.s",
        "FROM @.s WHERE time < 5",
        "FROM @.*",
        "TIMESERIES @.s",
        "TIMESERIES @.*",
    ]
    .into_iter()
    .enumerate()
    {
        let device = format!("root.pathgate_after.d{number}");
        client
            .run(&format!(
                "INSERT INTO {device}(time, s, t) ALIGNED VALUES (1, 1, 1)"
            ))
            .await;
        client
            .run(&format!("DELETE {}", deletion.replace('@', &device)))
            .await;
        client
            .run(&format!(
                "INSERT INTO {device}(time, s, t) ALIGNED VALUES (2, 2, 2)"
            ))
            .await;
        direct.run("FLUSH root.pathgate_after");
        assert_eq!(
            direct.run(&format!("SELECT s FROM {device}")).rows,
            [["2", "2"]],
            "{deletion}"
        );
    }
}

#[tokio::test]
async fn a_node_that_iotdb_cannot_record_is_never_named() {
    let Some(mut direct) = Direct::with_database("root.pathgate_record") else {
        return;
    };
    let (_gateway, client) = connect(&direct.url, "").await;
    let sql = |text: &str| text.replace('@', "root.pathgate_record");
    client
        .run(&sql("INSERT INTO @.d(time, `root`, s) VALUES (1, 1, 1)"))
        .await;
    direct.run(&sql("FLUSH @"));
    let counts = sql("SELECT count(`root`), count(s) FROM @.d");
    for path in ["d.`root`", "d.r*", "**.`root`"] {
        assert_eq!(
            client.code(&sql(&format!("DELETE FROM @.{path}"))).await,
            "0A000",
            "{path}"
        );
    }
    client.run(&sql("DELETE FROM @.d.s")).await;
    assert_eq!(direct.run(&counts).rows, [["1", "0"]]);
    client.run(&sql("DELETE FROM @.**")).await;
    assert_eq!(direct.run(&counts).rows, [["0", "0"]]);
    for device in ["@.`ROOT`", "@.`a\rb`"] {
        client
            .run(&sql(&format!(
                "INSERT INTO {device}(time, s) VALUES (1, 1)"
            )))
            .await;
        assert_eq!(
            client
                .code(&sql(&format!("DELETE TIMESERIES {device}.*")))
                .await,
            "0A000",
            "{device}"
        );
    }
    client.run(&sql("DELETE DATABASE @")).await;
}
