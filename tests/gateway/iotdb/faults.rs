//! An IoTDB that is down, restarts, stalls or talks nonsense.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use super::connect;
use super::peer::{self, Answer, Call, PASSWORD, Peer};
use super::wire::{self, Thrift, block, structure};
use crate::harness::Sql;

const QUERY: &str = "SELECT s FROM root.a.d";

fn one_row(call: &Call) -> Answer {
    if call.says("SELECT") {
        peer::result(&["s"], block(&[1], &[vec!["x"]]), false)
    } else {
        Answer::Usual
    }
}

/// The error for a result whose second part gets `fault`. The same client's next query must work.
async fn interrupted_by(fault: fn() -> Answer) -> (String, String) {
    let first = AtomicBool::new(true);
    let peer = Peer::start(move |call| match call {
        _ if call.says("SELECT") => {
            peer::result(&["s"], block(&[1], &[vec!["x"]]), first.swap(false, SeqCst))
        }
        _ if call.is_fetch() => fault(),
        _ => Answer::Usual,
    });
    let (_gateway, client) =
        connect(&peer.url(), "call_timeout_ms = 1000\nframe_bytes = 100000").await;
    let error = client.error(QUERY).await;
    assert_eq!(client.rows(QUERY).await, ["1|x"]);
    (error.code().code().into(), error.message().into())
}

#[tokio::test]
async fn a_result_that_is_cut_short_is_an_error() {
    fn half_a_reply() -> Answer {
        let reply = structure([(0, peer::batch(block(&[2], &[vec!["y"]]), false))]);
        Answer::Bytes(wire::frame(2, "fetchResultsV2", &reply)[..50].to_vec())
    }
    fn forgotten() -> Answer {
        Answer::Reply(structure([
            (1, peer::status(200, "")),
            (7, Thrift::Bool(false)),
        ]))
    }
    let faults: [(fn() -> Answer, _, _); 8] = [
        (|| Answer::HangUp, "08006", "was lost"),
        (half_a_reply, "08006", "was lost"),
        (|| Answer::Silence, "57014", "iotdb.call_timeout_ms"),
        (forgotten, "57014", "before its last row"),
        (
            || peer::failure(715, "Query was killed"),
            "57014",
            "715: Query was killed",
        ),
        (
            || Answer::Bytes(b"HTTP/1.1 400".to_vec()),
            "54000",
            "iotdb.frame_bytes",
        ),
        (
            || Answer::Bytes(b"\0\0\0\x04oops".to_vec()),
            "08006",
            "cannot be read",
        ),
        (
            || Answer::Reply(peer::batch(block(&[2], &[]), false)),
            "08006",
            "lacks a column",
        ),
    ];
    for (fault, state, words) in faults {
        let error = interrupted_by(fault).await;
        assert!(
            error.0 == state && error.1.contains(words),
            "wanted {state} {words}, got {error:?}"
        );
    }
}

#[tokio::test]
async fn the_gateway_starts_while_iotdb_is_down() {
    let down = Arc::new(AtomicBool::new(true));
    let is_down = down.clone();
    let peer = Peer::start(move |call| {
        if is_down.load(SeqCst) {
            Answer::HangUp
        } else {
            one_row(call)
        }
    });
    let (_gateway, client) = connect(&peer.url(), "").await;
    client
        .batch_execute("CREATE USER alice 'pass1'")
        .await
        .unwrap();
    let error = client.error(QUERY).await;
    assert_eq!(error.code().code(), "08006");
    assert!(
        error
            .message()
            .contains(&format!("cannot be reached at {}", peer.address)),
        "{error}"
    );
    down.store(false, SeqCst);
    assert_eq!(client.rows(QUERY).await, ["1|x"]);
}

#[tokio::test]
async fn the_port_of_another_protocol_is_named() {
    let greetings: [(&[u8], _); 6] = [
        (b"\x15\x03\x03\0\x02\x02\x50", "speaks TLS"),
        (b"HTTP/1.1 400 Bad Request\r\n\r\n", "speaks HTTP"),
        (b"SSH-2.0-OpenSSH_9.2\r\n", "speaks SSH"),
        (b"E\0\0\0\x0cSFATAL\0\0", "speaks PostgreSQL"),
        (b"-ERR unknown command\r\n", "speaks another protocol"),
        (b"", "may expect TLS"),
    ];
    for (greeting, words) in greetings {
        let peer = Peer::start(|_| Answer::Bytes(greeting.to_vec()));
        let (_gateway, client) = connect(&peer.url(), "").await;
        let error = client.error(QUERY).await;
        assert_eq!(error.code().code(), "08006");
        assert!(error.message().contains(words), "{error}");
        assert!(peer.calls("openSession").is_empty());
    }
}

#[tokio::test]
async fn a_refused_login_does_not_show_the_password() {
    let peer = Peer::start(|call| match call.method.as_str() {
        "openSession" => peer::failure(801, &format!("wrong password {}", call.request[4].text())),
        _ => Answer::Usual,
    });
    let (_gateway, client) = connect(&peer.url(), "").await;
    let error = format!("{:?}", client.error(QUERY).await);
    assert!(
        error.contains("refused the gateway's login") && !error.contains(PASSWORD),
        "{error}"
    );
}

#[tokio::test]
async fn a_host_that_is_silent_or_gone_gives_way_to_the_next() {
    let silent = Peer::start(|_| Answer::Silence);
    let answered = AtomicBool::new(false);
    let dying = Peer::start(move |call| match call {
        _ if answered.fetch_or(call.says("SELECT"), SeqCst) => Answer::HangUp,
        _ => one_row(call),
    });
    let sound = Peer::start(one_row);
    let url = format!("{},{},{}", silent.url(), dying.address, sound.address);
    let (_gateway, client) = connect(&url, "connect_timeout_ms = 1000").await;
    for _ in 0..3 {
        assert_eq!(client.rows(QUERY).await, ["1|x"]);
    }
    assert_eq!(sound.statements("SELECT").len(), 2);
    assert_eq!(silent.calls("getProperties").len(), 1);
    assert!(silent.calls("openSession").is_empty());
}

#[tokio::test]
async fn a_connection_from_before_a_restart_fails_no_statement() {
    // Sockets older than the last restart look open, and are reset when they are next used.
    let newest = Arc::new(AtomicUsize::new(0));
    let oldest_alive = Arc::new(AtomicUsize::new(0));
    let seen = newest.clone();
    let alive = oldest_alive.clone();
    let peer = Peer::start(move |call| {
        seen.fetch_max(call.socket, SeqCst);
        if call.socket < alive.load(SeqCst) {
            Answer::HangUp
        } else {
            one_row(call)
        }
    });
    let (_gateway, client) = connect(&peer.url(), "").await;
    for sql in [
        QUERY,
        QUERY,
        "INSERT INTO root.a.d(time, s) VALUES (1, 1)",
        "CREATE DATABASE root.b",
    ] {
        client.batch_execute(sql).await.unwrap();
        oldest_alive.store(newest.load(SeqCst) + 1, SeqCst);
    }
    assert_eq!(
        (
            peer.calls("insertTablet").len(),
            peer.statements("CREATE").len()
        ),
        (1, 1)
    );
}

#[tokio::test]
async fn a_change_of_the_schema_is_never_sent_twice() {
    let peer = Peer::start(|call| {
        if call.says("CREATE") {
            Answer::HangUp
        } else {
            one_row(call)
        }
    });
    let (_gateway, client) = connect(&peer.url(), "").await;
    client.run(QUERY).await;
    assert_eq!(client.code("CREATE DATABASE root.a").await, "08006");
    assert_eq!(peer.statements("CREATE").len(), 1);
}

#[tokio::test]
async fn a_write_that_iotdb_does_not_acknowledge_fails() {
    let peer = Peer::start(|call| {
        if call.method == "insertTablet" {
            Answer::Silence
        } else {
            Answer::Usual
        }
    });
    let (_gateway, client) = connect(&peer.url(), "call_timeout_ms = 1000").await;
    let error = client
        .error("INSERT INTO root.a.d(time, s) VALUES (1, 1)")
        .await;
    assert_eq!(error.code().code(), "57014");
    assert_eq!(
        error.detail(),
        Some("Some values may have been written for root.a.d.")
    );
}

#[tokio::test]
async fn a_failure_inside_a_success_fails_the_write() {
    let peer = Peer::start(|call| match call.method.as_str() {
        "insertTablet" => {
            let parts = Thrift::List(vec![
                peer::status(200, ""),
                peer::status(611, "the disk is full"),
            ]);
            Answer::Reply(structure([(1, Thrift::I32(400)), (3, parts)]))
        }
        _ => Answer::Usual,
    });
    let (_gateway, client) = connect(&peer.url(), "").await;
    let error = client
        .error("INSERT INTO root.a.d(time, s) VALUES (1, 1)")
        .await;
    assert_eq!(
        (error.code().code(), error.message()),
        ("58030", "611: the disk is full")
    );
}
