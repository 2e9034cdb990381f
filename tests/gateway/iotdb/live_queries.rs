//! Queries through the gateway on a real IoTDB: their descriptions, zones, length and end.

use std::time::Duration;

use tokio_postgres::{Client, NoTls};

use super::direct::Direct;
use super::{connect, eventually, table};
use crate::harness::{Raw, Sql};

/// Gives `device` a series `s` with so many rows.
async fn fill(client: &Client, device: &str, count: usize) {
    let values: Vec<_> = (0..count).map(|time| format!("({time}, {time})")).collect();
    client
        .run(&format!(
            "INSERT INTO {device}(time, s) VALUES {}",
            values.join(",")
        ))
        .await;
}

#[tokio::test]
async fn a_description_has_the_columns_that_iotdb_then_gives() {
    let Some(mut direct) = Direct::with_database("root.pathgate_describe") else {
        return;
    };
    direct.run("CREATE ALIGNED TIMESERIES root.pathgate_describe.d(s INT32, t TEXT)");
    direct.run("INSERT INTO root.pathgate_describe.d(time, s, t) ALIGNED VALUES (1, 1, 'x')");
    let (_gateway, client) = connect(&direct.url, "").await;
    let mut statements = vec![
        "SELECT LAST * FROM @",
        "SELECT s, nothing FROM @ LIMIT 5 OFFSET 5",
        "SELECT count(s) FROM @ GROUP BY LEVEL = 1",
        "SELECT avg(s), max_value(s) FROM @ GROUP BY ([0, 10), 5ms) FILL(PREVIOUS)",
        "SELECT __endTime, count(s) FROM @ GROUP BY SESSION(1s)",
        "SELECT count(s) FROM @ GROUP BY VARIATION(s) ALIGN BY DEVICE",
        "SELECT sin(s), top_k(s, 'k'='1') FROM @",
        "SELECT s, t FROM @ ORDER BY s DESC",
        "SELECT s INTO ALIGNED @(u) FROM @",
        "SELECT s INTO ALIGNED @(v) FROM @ ALIGN BY DEVICE",
        "EXPLAIN SELECT s FROM @",
        "SHOW LATEST TIMESERIES @.*",
        "SHOW DEVICES @ WITH DATABASE",
        "COUNT TIMESERIES @.* GROUP BY LEVEL = 1",
        "SHOW FUNCTIONS",
        "SHOW QUERIES",
        "SHOW CLUSTER",
    ];
    if !direct.is_version_1_2() {
        statements.push("EXPLAIN ANALYZE SELECT s FROM @");
    }
    for sql in statements {
        let sql = sql.replace('@', "root.pathgate_describe.d");
        let described = table(&client, &sql)
            .await
            .unwrap_or_else(|error| panic!("{sql}: {error:?}"));
        assert_eq!(described.columns, direct.run(&sql).columns, "{sql}");
    }
}

#[tokio::test]
async fn a_statement_whose_columns_changed_must_be_prepared_again() {
    let Some(mut direct) = Direct::with_database("root.pathgate_changed") else {
        return;
    };
    direct.run("INSERT INTO root.pathgate_changed.d(time, a) VALUES (1, 1)");
    let (_gateway, client) = connect(&direct.url, "").await;
    let statement = client
        .prepare("SELECT * FROM root.pathgate_changed.d")
        .await
        .unwrap();
    direct.run("INSERT INTO root.pathgate_changed.d(time, b) VALUES (1, 1)");
    let error = client.query(&statement, &[]).await.unwrap_err();
    assert_eq!(
        error.as_db_error().unwrap().message(),
        "cached plan must not change result type"
    );
}

#[tokio::test]
async fn times_are_read_in_the_clients_zone() {
    let Some(direct) = Direct::with_database("root.pathgate_zones") else {
        return;
    };
    let (_gateway, client) = connect(&direct.url, "").await;
    // Midnight of 1 January and of 1 July 2024 in UTC, and each zone's offsets then in minutes.
    let winter = 1_704_067_200_000_i64;
    let summer = 1_719_792_000_000_i64;
    let zones = [
        ("UTC", 0, 0),
        ("America/St_Johns", -210, -150),
        ("Pacific/Kiritimati", 840, 840),
    ];
    for (number, (zone, in_winter, in_summer)) in zones.into_iter().enumerate() {
        let mut direct = Direct::open(direct.url.clone(), zone);
        let device = format!("root.pathgate_zones.d{number}");
        let winter = winter - in_winter * 60_000;
        let summer = summer - in_summer * 60_000;
        client.run(&format!("SET TimeZone = '{zone}'")).await;
        client
            .run(&format!(
                "INSERT INTO {device}(time, s) VALUES (2024-01-01T00:00:00, 1), (2024-07-01, 2)"
            ))
            .await;
        let stored = direct.run(&format!("SELECT s FROM {device}")).rows;
        assert_eq!(
            stored,
            [[winter, 1], [summer, 2]].map(|row| row.map(|cell| cell.to_string()))
        );
        let point = client
            .rows(&format!(
                "SELECT s FROM {device} WHERE time = 2024-07-01T00:00:00"
            ))
            .await;
        assert_eq!(point, [format!("{summer}|2")]);
        let months = format!("SELECT count(s) FROM {device} GROUP BY ([{winter}, {summer}), 1mo)");
        assert_eq!(
            table(&client, &months).await.unwrap(),
            direct.run(&months),
            "{zone}"
        );
    }
}

#[tokio::test]
async fn a_cancel_stops_that_query_on_the_server_and_no_other() {
    let Some(mut direct) = Direct::with_database("root.pathgate_cancel") else {
        return;
    };
    let (gateway, client) = connect(&direct.url, "").await;
    fill(&client, "root.pathgate_cancel.d", 10).await;
    // Billions of windows, of which none is returned.
    let sql = "SELECT count(s) FROM root.pathgate_cancel.d GROUP BY ([0, 9000000000), 1ms) HAVING count(s) > 5";
    let mut running = || {
        let queries = direct.run("SHOW QUERIES").rows.into_iter();
        queries
            .filter(|row| row[4].contains("pathgate_cancel"))
            .map(|row| row[1].clone())
            .collect::<Vec<_>>()
    };
    let mut other = Raw::login(gateway.port, "root", "root");
    other.send('Q', &[sql.as_bytes(), b"\0"]);
    eventually(|| running().len() == 1).await;
    let before = running();
    let token = client.cancel_token();
    let cancel = async {
        eventually(|| running().len() == 2).await;
        token.cancel_query(NoTls).await.unwrap();
    };
    assert_eq!(
        tokio::join!(client.error(sql), cancel).0.code().code(),
        "57014"
    );
    eventually(|| running() == before).await;
    drop(other);
    eventually(|| running().is_empty()).await;
}

#[tokio::test]
async fn a_query_that_is_killed_between_fetches_fails() {
    let Some(mut direct) = Direct::with_database("root.pathgate_killed") else {
        return;
    };
    let (_gateway, mut client) = connect(&direct.url, "").await;
    fill(&client, "root.pathgate_killed.d", 200_000).await;
    let transaction = client.transaction().await.unwrap();
    let portal = transaction
        .bind("SELECT s FROM root.pathgate_killed.d", &[])
        .await
        .unwrap();
    transaction.query_portal(&portal, 1).await.unwrap();
    let queries = direct.run("SHOW QUERIES").rows;
    let id = &queries
        .iter()
        .find(|row| row[4].contains("pathgate_killed"))
        .unwrap()[1];
    direct.run(&format!("KILL QUERY '{id}'"));
    let error = transaction
        .query_portal(&portal, 0)
        .await
        .map(|rows| rows.len())
        .unwrap_err();
    assert_eq!(error.code().unwrap().code(), "57014", "{error:?}");
}

#[tokio::test]
#[ignore = "waits out IoTDB's timeout of 60 seconds"]
async fn a_slow_reader_outlasts_the_servers_timeout() {
    let Some(direct) = Direct::with_database("root.pathgate_slow") else {
        return;
    };
    let (_gateway, mut client) = connect(&direct.url, "").await;
    fill(&client, "root.pathgate_slow.d", 500_000).await;
    let transaction = client.transaction().await.unwrap();
    let portal = transaction
        .bind("SELECT s FROM root.pathgate_slow.d", &[])
        .await
        .unwrap();
    transaction.query_portal(&portal, 1).await.unwrap();
    tokio::time::sleep(Duration::from_secs(75)).await;
    assert_eq!(
        transaction.query_portal(&portal, 0).await.unwrap().len(),
        499_999
    );
}

#[tokio::test]
async fn years_far_dates_and_crowded_stars_mean_what_they_mean_to_iotdb() {
    let Some(mut direct) = Direct::with_database("root.pathgate_years") else {
        return;
    };
    // The last day of the leap year 2020, and the first of 2022.
    direct.run(
        "INSERT INTO root.pathgate_years.d(time, s) VALUES (1609372800000, 1), (1640995200000, 2)",
    );
    let (_gateway, client) = connect(&direct.url, "").await;
    let range = "[2020-01-01T00:00:00, 2023-01-01T00:00:00)";
    for sql in [
        format!("SELECT count(s) FROM @.d GROUP BY ({range}, 1y)"),
        format!("SELECT count(s) FROM @.d GROUP BY ({range}, 1mo, 1Y)"),
        format!("SELECT count(s) FROM @.d GROUP BY ({range}, 1y1d)"),
        format!("SELECT count(s) FROM @.d GROUP BY ({range}, 1y6mo)"),
        format!("SELECT count(s) FROM @.d GROUP BY ({range}, 365d)"),
        format!("SELECT count(s) FROM @.**GROUP BY ({range}, 2y)"),
        "SELECT s FROM @.d WHERE time >= 2020-01-01T00:00:00 + 1y".into(),
        "SELECT s FROM @.d WHERE time >= 2020-12-01T00:00:00 + 1mo".into(),
        "SELECT s FROM @.*WHERE s > 1".into(),
        "SELECT CASE * WHEN 1 THEN 5 ELSE 6 END AS c FROM @.d".into(),
        "SELECT s FROM @.d WHERE time < +10000-01-01T00:00:00".into(),
        "SELECT s FROM @.d WHERE time < 10000-01-01T00:00:00".into(),
    ] {
        let sql = sql.replace('@', "root.pathgate_years");
        assert_eq!(
            table(&client, &sql)
                .await
                .map_err(|error| format!("{error:?}")),
            direct.query(&sql),
            "{sql}"
        );
    }
}
