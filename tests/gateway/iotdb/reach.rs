//! What a scripted IoTDB is sent for statements that a real one would let reach too far.

use super::connect;
use super::peer::{self, Answer, Call, Peer};
use super::wire::block;
use crate::harness::Sql;

pub fn listing<const N: usize>(names: [&str; N], rows: &[[&str; N]]) -> Answer {
    let columns = Vec::from_iter((0..N).map(|column| rows.iter().map(|row| row[column]).collect()));
    peer::result(&names, block(&vec![0; rows.len()], &columns), false)
}

/// The database `root.p`, with a template on `root.p.t`. Whatever pattern is asked for, it lists
/// all it has.
fn plant(call: &Call) -> Answer {
    let series = [
        "root.p.own",
        "root.p.d1.s",
        "root.p.d1.t",
        "root.p.e.s",
        "root.p.e.d2.s",
    ];
    match call {
        _ if call.says("SHOW TIMESERIES") => listing(
            ["Timeseries", "Alias", "Database", "DataType"],
            &series.map(|path| [path, "", "root.p", "DOUBLE"]),
        ),
        _ if call.says("SHOW DATABASES") => listing(["Database"], &[["root.p"], ["root.q.inner"]]),
        _ if call.says("SHOW SCHEMA TEMPLATES") => listing(["TemplateName"], &[["shared"]]),
        _ if call.says("SHOW PATHS SET") => listing(["Paths"], &[["root.p.t"]]),
        _ if call.says("SHOW NODES") => listing(["ChildNodes", "DataType"], &[["s", "DOUBLE"]]),
        _ => Answer::Usual,
    }
}

#[tokio::test]
async fn a_deletion_names_what_its_pattern_matches() {
    let peer = Peer::start(plant);
    let (_gateway, client) = connect(&peer.url(), "").await;
    for (written, sent) in [
        ("FROM root.p.*", "FROM root.p.own"),
        (
            "FROM root.p.d*.s WHERE time < 5",
            "FROM root.p.d1.s WHERE time < 5",
        ),
        (
            "TIMESERIES root.**.d*.s",
            "TIMESERIES root.p.d1.s, root.p.e.d2.s",
        ),
        (
            "TIMESERIES root.p.*.*",
            "TIMESERIES root.p.d1.*, root.p.e.*",
        ),
        ("DATABASE root.*", "DATABASE root.p"),
    ] {
        client.run(&format!("DELETE {written}")).await;
        let last = peer
            .statements("DELETE")
            .pop()
            .unwrap()
            .text()
            .replace('`', "");
        assert_eq!(last.trim_end(), format!("DELETE {sent}"));
    }
    client.run("DELETE FROM root.p.none.*").await;
    assert_eq!(client.code("DELETE DATABASE root.q").await, "42704");
    assert_eq!(peer.statements("DELETE").len(), 5);
}

#[tokio::test]
async fn a_deletion_is_never_sent_twice() {
    let peer = Peer::start(|call| {
        if call.says("DELETE") {
            Answer::HangUp
        } else {
            plant(call)
        }
    });
    let (_gateway, client) = connect(&peer.url(), "").await;
    assert_eq!(client.code("DELETE FROM root.p.**").await, "08006");
    assert_eq!(peer.statements("DELETE").len(), 1);
}

#[tokio::test]
async fn a_write_that_would_extend_a_template_is_not_sent() {
    let peer = Peer::start(plant);
    let (gateway, root) = connect(&peer.url(), "").await;
    let grants = [
        "READ_TIMESERIES ON root.p.**",
        "INSERT_TIMESERIES ON root.p.t.a.**",
        "CREATE_CONTINUOUS_QUERY",
    ];
    let alice = gateway.user("alice", &grants).await;
    let writes = [
        "INSERT INTO root.p.t.a(time, s, new) VALUES (1, 1, 1)",
        "SELECT s INTO root.p.t.a(new) FROM root.p.e",
        "SELECT * INTO root.p.t.a(::) FROM root.p.d1",
        "SELECT d2.* INTO root.p.t.a(::) FROM root.p.e ALIGN BY DEVICE",
        "CREATE CQ c RESAMPLE EVERY 1d BEGIN SELECT * INTO root.p.t.a(::) FROM root.p.e END",
    ];
    let sent = || {
        peer.calls("insertTablet").len()
            + peer.statements("SELECT").len()
            + peer.statements("CREATE").len()
    };
    for sql in writes {
        let error = alice.error(sql).await;
        assert!(
            error.code().code() == "42501" && error.message().contains("UPDATE_TEMPLATE"),
            "{sql}: {error}"
        );
    }
    assert_eq!(sent(), 0);
    alice
        .run("INSERT INTO root.p.t.a(time, s) VALUES (1, 1)")
        .await;
    alice
        .run("SELECT * INTO root.p.t.a(::) FROM root.p.e")
        .await;
    assert!(!peer.statements("SELECT")[0].text().contains('*'));
    root.run("GRANT USER alice PRIVILEGES UPDATE_TEMPLATE")
        .await;
    for sql in writes {
        alice.run(sql).await;
    }
    assert_eq!(sent(), 2 + writes.len());
}
