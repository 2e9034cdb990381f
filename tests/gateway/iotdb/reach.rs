//! What a scripted IoTDB is sent for statements that a real one would let reach too far.

use super::connect;
use super::peer::{self, Answer, Call, Peer};
use super::wire::block;
use crate::harness::Sql;

fn listing<const N: usize>(names: [&str; N], rows: &[[&str; N]]) -> Answer {
    let columns = Vec::from_iter((0..N).map(|column| rows.iter().map(|row| row[column]).collect()));
    peer::result(&names, block(&vec![0; rows.len()], &columns), false)
}

/// The database `root.p`. Whatever pattern is asked for, it lists all it has.
fn plant(call: &Call) -> Answer {
    let series = ["root.p.own", "root.p.d1.s", "root.p.d1.t", "root.p.e.s", "root.p.e.d2.s"];
    match call {
        _ if call.says("SHOW TIMESERIES") => listing(
            ["Timeseries", "Alias", "Database", "DataType"],
            &series.map(|path| [path, "", "root.p", "DOUBLE"]),
        ),
        _ if call.says("SHOW DATABASES") => listing(["Database"], &[["root.p"], ["root.q.inner"]]),
        _ => Answer::Usual,
    }
}

#[tokio::test]
async fn a_deletion_names_what_its_pattern_matches() {
    let peer = Peer::start(plant);
    let (_gateway, client) = connect(&peer.url(), "").await;
    for (written, sent) in [
        ("FROM root.p.*", "FROM root.p.own"),
        ("FROM root.p.d*.s WHERE time < 5", "FROM root.p.d1.s WHERE time < 5"),
        ("TIMESERIES root.**.d*.s", "TIMESERIES root.p.d1.s, root.p.e.d2.s"),
        ("TIMESERIES root.p.*.*", "TIMESERIES root.p.d1.*, root.p.e.*"),
        ("DATABASE root.*", "DATABASE root.p"),
    ] {
        client.run(&format!("DELETE {written}")).await;
        let last = peer.statements("DELETE").pop().unwrap().text().replace('`', "");
        assert_eq!(last.trim_end(), format!("DELETE {sent}"));
    }
    client.run("DELETE FROM root.p.none.*").await;
    assert_eq!(client.code("DELETE DATABASE root.q").await, "42704");
    assert_eq!(peer.statements("DELETE").len(), 5);
}

#[tokio::test]
async fn a_deletion_is_never_sent_twice() {
    let peer = Peer::start(|call| if call.says("DELETE") { Answer::HangUp } else { plant(call) });
    let (_gateway, client) = connect(&peer.url(), "").await;
    assert_eq!(client.code("DELETE FROM root.p.**").await, "08006");
    assert_eq!(peer.statements("DELETE").len(), 1);
}
