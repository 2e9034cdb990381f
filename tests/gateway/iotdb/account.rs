//! A service account that is not IoTDB's root.

use super::connect;
use super::direct::Direct;
use super::peer::{self, Answer, Call, Peer};
use super::reach::listing;
use crate::harness::Sql;

const ROOT_ONLY: &str = "Only the admin user can perform this operation";
const NO_EXTENSION: &str =
    "No permissions for this operation, please add privilege EXTEND_TEMPLATE";

const GRANTS: [&str; 3] = [
    "READ_TIMESERIES ON root.p.**",
    "INSERT_TIMESERIES ON root.p.*.a.**",
    "CREATE_CONTINUOUS_QUERY",
];

const WRITES: [&str; 3] = [
    "INSERT INTO root.p.free.a(time, new) VALUES (1, 1)",
    "SELECT s INTO root.p.free.a(new) FROM root.p.e",
    "CREATE CQ c RESAMPLE EVERY 1d BEGIN SELECT s INTO root.p.free.a(new) FROM root.p.e END",
];

/// IoTDB 2.0, for an account with these privileges. A template is set on `root.p.t`.
fn version_2(call: &Call, privileges: &[&str]) -> Answer {
    match call {
        _ if call.method == "getProperties" => peer::version_2(),
        _ if call.says("SHOW SCHEMA TEMPLATES") || call.says("FLUSH") => {
            peer::failure(803, ROOT_ONLY)
        }
        _ if call.says("LIST PRIVILEGES OF USER `service`") => listing(
            ["Role", "Scope", "Privileges"],
            &Vec::from_iter(privileges.iter().map(|privilege| ["", "", privilege])),
        ),
        _ if call.method == "insertTablet" && call.text().replace('`', "") == "root.p.t.a" => {
            Answer::Reply(peer::status(803, NO_EXTENSION))
        }
        _ => Answer::Usual,
    }
}

fn writes_sent(peer: &Peer) -> usize {
    peer.calls("insertTablet").len()
        + peer.statements("SELECT").len()
        + peer.statements("CREATE").len()
}

#[tokio::test]
async fn an_account_that_cannot_extend_templates_need_not_list_them() {
    let peer = Peer::start(|call| version_2(call, &["WRITE_DATA", "WRITE_SCHEMA"]));
    let (gateway, _root) = connect(&peer.url(), "").await;
    let alice = gateway.user("alice", &GRANTS).await;
    for sql in WRITES {
        alice.run(sql).await;
    }
    assert_eq!(writes_sent(&peer), WRITES.len());
    let error = alice
        .error("INSERT INTO root.p.t.a(time, new) VALUES (1, 1)")
        .await;
    assert_eq!(error.code().code(), "42501");
    assert!(error.hint().unwrap().contains("schema template"), "{error}");
}

#[tokio::test]
async fn an_account_that_might_extend_unlisted_templates_writes_for_no_tenant() {
    let accounts: [&[&str]; 3] = [&["WRITE_DATA", "EXTEND_TEMPLATE"], &["SYSTEM"], &[]];
    for privileges in accounts {
        let peer = Peer::start(|call| version_2(call, privileges));
        let (gateway, root) = connect(&peer.url(), "").await;
        let alice = gateway.user("alice", &GRANTS).await;
        root.run(WRITES[0]).await;
        for sql in WRITES {
            let error = alice.error(sql).await;
            assert_eq!(error.code().code(), "42501");
            let culprit = privileges.last().unwrap_or(&"grant");
            assert!(error.hint().unwrap().contains(culprit), "{error}");
        }
        assert_eq!(writes_sent(&peer), 1);
    }
}

#[tokio::test]
async fn version_1_2_is_not_left_to_protect_its_templates() {
    let peer = Peer::start(|call| match call.method.as_str() {
        "getProperties" => Answer::Usual,
        _ => version_2(call, &["WRITE_DATA"]),
    });
    let (gateway, _root) = connect(&peer.url(), "").await;
    let alice = gateway.user("alice", &GRANTS).await;
    for sql in WRITES {
        assert_eq!(alice.code(sql).await, "42501");
    }
    assert_eq!(writes_sent(&peer), 0);
}

#[tokio::test]
async fn a_deletion_that_needs_a_flush_is_not_begun_without_the_right_to_it() {
    let peer = Peer::start(|call| match call {
        _ if call.says("SHOW TIMESERIES") => listing(
            ["Timeseries", "Alias", "Database", "DataType"],
            &["root.p.d.s", "root.p.d.t"].map(|path| [path, "", "root.p", "DOUBLE"]),
        ),
        _ if call.says("SHOW DEVICES") => listing(["Device", "IsAligned"], &[["root.p.d", "true"]]),
        _ if call.says("SHOW DATABASES") => listing(["Database"], &[["root.p"]]),
        _ => version_2(call, &["WRITE_DATA"]),
    });
    let (_gateway, root) = connect(&peer.url(), "").await;
    assert_eq!(root.code("DELETE FROM root.p.d.s").await, "42501");
    assert!(peer.statements("DELETE").is_empty());
}

#[tokio::test]
async fn the_privileges_in_the_manual_are_enough_and_no_template_grows() {
    const DATABASE: &str = "root.pathgate_account";
    let Some(mut direct) = Direct::with_database(DATABASE) else {
        return;
    };
    drop(direct.query("DROP USER pathgate_account"));
    drop(direct.query("DROP SCHEMA TEMPLATE pathgate_account"));
    direct.run("CREATE USER pathgate_account 'pass1'");
    let grant = if direct.is_version_1_2() {
        "GRANT USER pathgate_account PRIVILEGES READ_TIMESERIES, INSERT_TIMESERIES, \
         CREATE_TIMESERIES, READ_TEMPLATE, READ_TEMPLATE_APPLICATION ON root.**"
    } else {
        "GRANT READ, WRITE ON root.** TO USER pathgate_account"
    };
    direct.run(grant);
    direct.run("CREATE SCHEMA TEMPLATE pathgate_account ALIGNED (s INT32)");
    direct.run(&format!(
        "SET SCHEMA TEMPLATE pathgate_account TO {DATABASE}.t"
    ));
    let (_, hosts) = direct.url.rsplit_once('@').unwrap();
    let (gateway, _root) = connect(&format!("iotdb://pathgate_account:pass1@{hosts}"), "").await;
    let read = format!("READ_TIMESERIES ON {DATABASE}.**");
    let insert = format!("INSERT_TIMESERIES ON {DATABASE}.*.a.*");
    let alice = gateway.user("alice", &[&read, &insert]).await;
    for device in ["free.a", "t.a"] {
        let insert = format!("INSERT INTO {DATABASE}.{device}(time, s) VALUES (1, 7)");
        alice.run(&insert).await;
    }
    let copy = |to| format!("SELECT s INTO {DATABASE}.{to}(new) FROM {DATABASE}.t.a");
    alice.run(&copy("free.a")).await;
    let insert = format!("INSERT INTO {DATABASE}.t.a(time, new) VALUES (1, 7)");
    for sql in [insert, copy("t.a")] {
        assert_eq!(alice.code(&sql).await, "42501", "{sql}");
    }
    let stored = direct.run(&format!("SELECT ** FROM {DATABASE}"));
    assert_eq!(stored.rows, [["1", "7", "7", "7"]]);
    let template = direct.run("SHOW NODES IN SCHEMA TEMPLATE pathgate_account");
    assert_eq!(template.rows.len(), 1);
    direct.run("DROP USER pathgate_account");
}
