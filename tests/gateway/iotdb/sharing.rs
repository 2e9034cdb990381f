//! What clients that share the connections to IoTDB can and cannot do to each other.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use tokio_postgres::NoTls;

use super::peer::{self, Answer, Call, Peer};
use super::wire::{Thrift, block};
use super::{connect, epoch_client, eventually};
use crate::harness::{Gateway, Raw, Sql};

/// `root.endless` has rows without end, a batch of one at a time; any other device has one row.
fn endless(call: &Call) -> Answer {
    let row = block(&[1], &[vec!["x"]]);
    match call {
        _ if call.says("SELECT") => {
            let text = call.text();
            peer::result(
                &["s"],
                row,
                text.contains("endless") && !text.contains("WHERE"),
            )
        }
        _ if call.is_fetch() => Answer::Reply(peer::batch(row, true)),
        _ => Answer::Usual,
    }
}

#[tokio::test]
async fn a_result_is_fetched_no_faster_than_it_is_read() {
    let peer = Peer::start(endless);
    let (_gateway, mut client) = connect(&peer.url(), "").await;
    let transaction = client.transaction().await.unwrap();
    let portal = transaction
        .bind("SELECT s FROM root.endless", &[])
        .await
        .unwrap();
    assert_eq!(
        transaction.query_portal(&portal, 10).await.unwrap().len(),
        10
    );
    eventually(|| peer.calls("fetchResultsV2").len() >= 10).await;
    tokio::time::sleep(Duration::from_millis(100)).await;
    assert!(peer.calls("fetchResultsV2").len() <= 11);
    // The server's own timeout would count this pause.
    assert_eq!(
        peer.statements("SELECT")[0].request[5],
        Thrift::I64(i32::MAX.into())
    );
}

#[tokio::test]
async fn unread_results_do_not_starve_other_clients() {
    let peer = Peer::start(endless);
    let (gateway, mut idler) = connect(&peer.url(), "connections = 2").await;
    let transaction = idler.transaction().await.unwrap();
    let mut portals = Vec::new();
    for _ in 0..2 {
        let portal = transaction
            .bind("SELECT s FROM root.endless", &[])
            .await
            .unwrap();
        transaction.query_portal(&portal, 1).await.unwrap();
        portals.push(portal);
    }
    assert_eq!(
        epoch_client(&gateway)
            .await
            .rows("SELECT s FROM root.a")
            .await,
        ["1|x"]
    );
    assert_eq!(
        transaction
            .query_portal(&portals[1], 5)
            .await
            .unwrap()
            .len(),
        5
    );
    let error = transaction.query_portal(&portals[0], 5).await.unwrap_err();
    assert!(
        error
            .as_db_error()
            .unwrap()
            .message()
            .contains("iotdb.connections"),
        "{error:?}"
    );
}

#[tokio::test]
async fn a_cancel_kills_only_the_clients_own_query() {
    let running = Arc::new(Mutex::new(Vec::new()));
    let listed = running.clone();
    let peer = Peer::start(move |call| {
        let mut texts = listed.lock();
        if call.says("SELECT") {
            texts.push(call.text());
            return Answer::Silence;
        }
        if !call.says("SHOW QUERIES") {
            return Answer::Usual;
        }
        let columns = [
            vec!["q0", "q1", "q2"],
            texts.iter().map(String::as_str).collect(),
        ];
        peer::result(&["QueryId", "Statement"], block(&[0; 3], &columns), false)
    });
    let (gateway, _) = connect(&peer.url(), "connections = 3").await;
    let mut queries = Vec::new();
    for count in 1..=3 {
        let client = epoch_client(&gateway).await;
        let token = client.cancel_token();
        queries.push((
            token,
            tokio::spawn(async move { client.error("SELECT s FROM root.a").await }),
        ));
        eventually(|| running.lock().len() == count).await;
    }
    let (token, query) = queries.remove(1);
    token.cancel_query(NoTls).await.unwrap();
    assert_eq!(query.await.unwrap().code().code(), "57014");
    eventually(|| peer.statements("KILL").len() >= 2).await;
    assert!(
        peer.statements("KILL")
            .iter()
            .all(|call| call.text().trim_end() == "KILL QUERY 'q1'")
    );
}

#[tokio::test]
async fn roots_own_text_leaves_no_state_behind() {
    let peer = Peer::start(endless);
    let (_gateway, client) = connect(&peer.url(), "").await;
    for sql in [
        "SELECT s FROM root.a",
        "FROBNICATE THE SESSION",
        "SET SYSTEM TO RUNNING",
        "SELECT s FROM root.a",
    ] {
        client.batch_execute(sql).await.unwrap();
    }
    let sockets: HashSet<_> = peer
        .statements("")
        .iter()
        .skip(1)
        .map(|call| call.socket)
        .collect();
    assert_eq!(sockets.len(), 3);
}

#[tokio::test]
async fn no_authority_statement_reaches_iotdb() {
    let peer = Peer::start(endless);
    let (_gateway, client) = connect(&peer.url(), "").await;
    for sql in [
        "GRANT SELECT ON DATABASE d TO USER mallory",
        "DEBUG ALTER USER root RENAME TO x",
        "/**/ LIST ALL",
    ] {
        assert_eq!(client.code(sql).await, "42601", "{sql}");
    }
    assert!(peer.statements("").is_empty());
}

#[tokio::test]
async fn each_client_has_its_own_time_zone() {
    let peer = Peer::start(endless);
    let (gateway, paris) = connect(&peer.url(), "connections = 1").await;
    paris
        .batch_execute("SET TimeZone = 'Europe/Paris'")
        .await
        .unwrap();
    let utc = epoch_client(&gateway).await;
    for client in [&paris, &paris, &utc] {
        client
            .run("SELECT s FROM root.a WHERE time = 1970-01-01T02:00:00")
            .await;
    }
    let zones: Vec<_> = peer.calls("setTimeZone").iter().map(Call::text).collect();
    assert_eq!(zones, ["Europe/Paris", "UTC"]);
    let times: Vec<_> = peer
        .statements("")
        .iter()
        .map(|call| {
            call.text()
                .trim_end()
                .rsplit(' ')
                .next()
                .unwrap()
                .to_owned()
        })
        .collect();
    assert_eq!(times, ["3600000", "3600000", "7200000"]);
}

#[tokio::test]
async fn times_are_in_the_servers_unit() {
    let instant: Timestamp = "1970-01-01T00:00:01.002Z".parse().unwrap();
    for (unit, ticks) in [("ms", 1_002_i64), ("us", 1_002_000), ("ns", 1_002_000_000)] {
        let peer = Peer::start(move |call| match call {
            _ if call.method == "getProperties" => peer::properties(unit),
            _ if call.says("SELECT") => peer::result(&["s"], block(&[ticks], &[vec!["x"]]), false),
            _ => Answer::Usual,
        });
        let (_gateway, client) = connect(&peer.url(), "").await;
        client
            .batch_execute("RESET pathgate.time_format")
            .await
            .unwrap();
        client
            .execute("INSERT INTO root.a(time, s) VALUES ($1, 'x')", &[&instant])
            .await
            .unwrap();
        assert_eq!(
            peer.calls("insertTablet")[0].request[5].bytes(),
            ticks.to_be_bytes()
        );
        let row = client
            .query_one("SELECT s FROM root.a WHERE time = $1", &[&instant])
            .await
            .unwrap();
        assert_eq!(row.get::<_, Timestamp>(0), instant);
        assert!(
            peer.statements("SELECT")
                .last()
                .unwrap()
                .text()
                .contains(&format!("= {ticks} "))
        );
    }
}

#[tokio::test]
async fn describing_a_statement_runs_no_write() {
    let peer = Peer::start(endless);
    let (_gateway, client) = connect(&peer.url(), "").await;
    for (sql, columns) in [
        ("SELECT s INTO root.b(s) FROM root.a", 3),
        ("EXPLAIN ANALYZE SELECT s INTO root.b(s) FROM root.a", 1),
        ("INSERT INTO root.a(time, s) VALUES (1, 1)", 0),
        ("DELETE FROM root.a.s", 0),
        ("FLUSH", 0),
    ] {
        assert_eq!(
            client.prepare(sql).await.unwrap().columns().len(),
            columns,
            "{sql}"
        );
    }
    assert!(
        peer.statements("").iter().all(|call| call.says("SHOW"))
            && peer.calls("insertTablet").is_empty()
    );
}

#[tokio::test]
async fn a_point_query_is_one_call_and_the_server_is_let_forget_it() {
    let peer = Peer::start(endless);
    let (_gateway, client) = connect(&peer.url(), "").await;
    for _ in 0..1_100 {
        client.batch_execute("SELECT s FROM root.a").await.unwrap();
    }
    let methods = [
        "getProperties",
        "executeStatementV2",
        "fetchResultsV2",
        "closeOperation",
        "requestStatementId",
    ];
    assert_eq!(
        methods.map(|method| peer.calls(method).len()),
        [1, 1_100, 0, 1, 2]
    );
}

#[tokio::test]
async fn one_user_cannot_take_the_whole_pool() {
    let peer = Peer::start(
        |call| match call.says("SELECT") && call.text().contains("silent") {
            true => Answer::Silence,
            false => endless(call),
        },
    );
    let mut gateway = Gateway::stopped("metrics = '127.0.0.1:0'\niotdb.connections = 4");
    gateway.set_variable("PATHGATE_BACKEND", &peer.url());
    gateway.restart();
    gateway.user("alice", &["READ_TIMESERIES"]).await;
    let mut hogs: Vec<_> = (0..8)
        .map(|_| Raw::login(gateway.port, "alice", "pass1"))
        .collect();
    for hog in &mut hogs {
        hog.start("SELECT s FROM root.silent");
    }
    eventually(|| peer.statements("SELECT").len() == 3).await;
    let root = epoch_client(&gateway).await;
    assert_eq!(root.rows("SELECT s FROM root.a").await, ["1|x"]);
    assert_eq!(peer.statements("SELECT").len(), 4);
    assert_eq!(
        gateway.metric("backend_connections{state=\"busy\"}"),
        Some(3.0)
    );
    assert_eq!(
        gateway.metric("backend_connections{state=\"idle\"}"),
        Some(1.0)
    );
}

#[tokio::test]
async fn a_reply_beyond_the_users_memory_fails_that_statement_alone() {
    let peer = Peer::start(
        |call| match call.says("SELECT") && call.text().contains("huge") {
            true => peer::result(&["s"], block(&[1], &[vec![&"x".repeat(6_000_000)]]), false),
            false => endless(call),
        },
    );
    let spare = Peer::start(endless);
    let url = format!("{},{}", peer.url(), spare.address);
    let (_gateway, client) = connect(&url, "[limits]\nmemory_bytes = 10_000_000").await;
    assert_eq!(client.code("SELECT s FROM root.huge").await, "53200");
    assert_eq!(client.rows("SELECT s FROM root.a").await, ["1|x"]);
    // The host was not to blame, so it is still the one in use.
    assert!(spare.statements("SELECT").is_empty());
}
