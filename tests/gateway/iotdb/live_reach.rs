//! Statements that a real IoTDB would let reach further than their paths say.

use super::connect;
use super::direct::Direct;
use crate::harness::Sql;

#[tokio::test]
async fn a_ttl_below_a_database_does_not_expire_its_other_devices() {
    let Some(mut direct) = Direct::with_database("root.pathgate_ttl") else {
        return;
    };
    direct.run("INSERT INTO root.pathgate_ttl.theirs(time, s) VALUES (1, 1)");
    let (gateway, root) = connect(&direct.url, "").await;
    let alice = gateway
        .user(
            "alice",
            &["CREATE_DATABASE ON root.pathgate_ttl.mine, root.**.mine"],
        )
        .await;
    let count = "SELECT count(s) FROM root.pathgate_ttl.theirs";
    for pattern in ["root.pathgate_ttl.mine", "root.pathgate_ttl.**.mine"] {
        // Whether it is refused depends on the version.
        drop(
            alice
                .batch_execute(&format!("SET TTL TO {pattern} 1000"))
                .await,
        );
        assert_eq!(direct.run(count).rows, [["1"]], "{pattern}");
    }
    root.run("SET TTL TO root.pathgate_ttl 1000").await;
    drop(
        alice
            .batch_execute("UNSET TTL TO root.pathgate_ttl.mine")
            .await,
    );
    assert_eq!(direct.run(count).rows, [["0"]]);
    root.run("UNSET TTL TO root.pathgate_ttl").await;
    assert_eq!(direct.run(count).rows, [["1"]]);
}

#[tokio::test]
async fn a_quoted_name_deletes_no_other_series() {
    let Some(mut direct) = Direct::with_database("root.pathgate_quoted") else {
        return;
    };
    let (_gateway, client) = connect(&direct.url, "").await;
    let insert = |name| format!("INSERT INTO root.pathgate_quoted.d(time, {name}) VALUES (1, 1)");
    for name in ["s", "`a-b`"] {
        direct.run(&insert(name));
    }
    for name in ["`x|.*|y`", "`x|s|y`", "`*`", "`a.b`", "`a[-]b`", r"`|\w|`"] {
        direct.run(&insert(name));
        for verb in ["DELETE FROM", "DELETE TIMESERIES"] {
            let sql = format!("{verb} root.pathgate_quoted.d.{name}");
            if direct.is_version_1_2() {
                client.run(&sql).await;
            } else {
                assert_eq!(client.code(&sql).await, "0A000", "{sql}");
            }
            assert_eq!(
                direct
                    .run("SELECT s, `a-b` FROM root.pathgate_quoted.d")
                    .rows,
                [["1", "1", "1"]],
                "{sql}"
            );
        }
    }
    direct.run(&insert("`c.d`"));
    client
        .run("DELETE TIMESERIES root.pathgate_quoted.d.`c.d`")
        .await;
}

#[tokio::test]
async fn a_quoted_name_reads_no_other_series() {
    let Some(mut direct) = Direct::with_database("root.pathgate_stars") else {
        return;
    };
    direct.run("INSERT INTO root.pathgate_stars.d(time, s, `a-b`) VALUES (1, 1, 1)");
    let (_gateway, client) = connect(&direct.url, "").await;
    for device in [
        "root.pathgate_stars.d",
        "root.pathgate_stars.d*",
        "root.pathgate_stars.**",
    ] {
        for name in ["`x|.*|y`", "`*`", "`a.b`"] {
            for sql in [
                format!("SELECT {name} FROM {device}"),
                format!("SELECT LAST {name} FROM {device}"),
                format!("SELECT {name} FROM {device} ALIGN BY DEVICE"),
                format!("SHOW TIMESERIES {device}.{name}"),
                format!("SHOW DEVICES root.pathgate_stars.{name}"),
            ] {
                assert!(client.rows(&sql).await.is_empty(), "{sql}");
            }
        }
    }
}

#[tokio::test]
async fn a_deletion_takes_the_side_of_the_time_that_it_names() {
    let Some(mut direct) = Direct::with_database("root.pathgate_side") else {
        return;
    };
    direct.run("INSERT INTO root.pathgate_side.d(time, s) VALUES (5, 1), (15, 2)");
    let (_gateway, client) = connect(&direct.url, "").await;
    client
        .run("DELETE FROM root.pathgate_side.d.s WHERE 10 > time")
        .await;
    assert_eq!(
        direct.run("SELECT s FROM root.pathgate_side.d").rows,
        [["15", "2"]]
    );
}
