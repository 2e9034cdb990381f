//! Format 2 of the policy, and the last release beside it, which `tests/release/run` builds.

use crate::harness::postgres::Postgres;
use crate::harness::{Gateway, Raw, Sql, code, eventually, live_server};
use crate::policy::{apply, fails, succeeds};

const BACKUP: [&str; 3] = ["policy", "dump", "--hashes"];
const READ: &str = "SELECT s FROM root.a.d";
const PLAIN_GRANT: &str = "GRANT USER alice PRIVILEGES READ_TIMESERIES ON root.a.**";
const NEWER_FORMAT: &str = "has format 2, and this version reads format 1";

/// Each needs format 2.
const NEWER_CHANGES: [&str; 5] = [
    "GRANT READ ON root.a.** TO USER alice VALID UNTIL '2090-01-01'",
    "GRANT READ ON root.a.** TO ROLE crew WITH GRANT OPTION",
    "GRANT crew TO alice VALID UNTIL '2090-01-01'",
    "ALTER USER alice NOLOGIN",
    "ALTER USER alice CONNECTION LIMIT 5",
];

fn with_file(bytes: &[u8]) -> Gateway {
    let gateway = Gateway::stopped("");
    std::fs::create_dir(gateway.path("data")).unwrap();
    std::fs::write(gateway.path("data/policy.redb"), bytes).unwrap();
    gateway
}

#[test]
fn the_fixtures_of_format_2_all_hold_the_same_policy() {
    let text = include_str!("../../fixtures/policy-v2.toml");
    let restored = Gateway::stopped("");
    apply(&restored, text, &[]);
    assert_eq!(succeeds(&restored, &BACKUP), text);
    let mut opened = with_file(include_bytes!("../../fixtures/policy-v2.redb"));
    opened.restart();
    assert_eq!(succeeds(&opened, &BACKUP), text);
    let Some(store) = Postgres::start() else {
        return;
    };
    store.sql(include_str!("../../fixtures/store-v2.sql"));
    let shared = Gateway::with(&format!("store = '{}'", store.url()));
    assert_eq!(succeeds(&shared, &BACKUP), text);
}

#[tokio::test]
async fn a_policy_of_format_1_keeps_all_that_it_had_when_it_becomes_format_2() {
    let text = include_str!("../../fixtures/policy-v1.toml");
    let restored = Gateway::stopped("");
    apply(&restored, text, &[]);
    assert_eq!(succeeds(&restored, &BACKUP), text);
    let mut gateway = with_file(include_bytes!("../../fixtures/policy-v1.redb"));
    gateway.restart();
    let root = gateway.login("root", "fixture").await.unwrap();
    root.run("ALTER USER alice CONNECTION LIMIT 5").await;
    gateway.restart();
    let expected = text.replace("format = 1", "format = 2");
    let migrated = succeeds(&gateway, &BACKUP);
    assert_eq!(migrated.replace("connection_limit = 5\n", ""), expected);
    assert_ne!(migrated, expected);
}

#[tokio::test]
async fn the_last_release_reads_a_file_until_it_holds_something_newer() {
    let Some(released) = live_server("PATHGATE_TEST_RELEASED") else {
        return;
    };
    for change in NEWER_CHANGES {
        let mut gateway = Gateway::stopped("");
        gateway.set_binary(Some(&released));
        gateway.restart();
        gateway.user("alice", &[]).await;
        gateway.set_binary(None);
        gateway.restart();
        gateway
            .root()
            .await
            .run(&format!("CREATE ROLE crew; {PLAIN_GRANT}"))
            .await;
        gateway.set_binary(Some(&released));
        gateway.restart();
        gateway
            .login("alice", "pass1")
            .await
            .unwrap()
            .run(READ)
            .await;

        gateway.set_binary(None);
        gateway.restart();
        gateway.root().await.run(change).await;
        std::fs::write(
            gateway.path("dump"),
            succeeds(&gateway, &["policy", "dump"]),
        )
        .unwrap();
        gateway.set_binary(Some(&released));
        assert!(
            gateway.try_restart().unwrap_err().contains(NEWER_FORMAT),
            "{change}"
        );
        assert!(fails(&gateway, &["policy", "apply", "dump"]).contains(NEWER_FORMAT));
    }
}

#[tokio::test]
async fn a_running_gateway_of_the_last_release_stops_at_the_first_expiring_grant() {
    let Some(released) = live_server("PATHGATE_TEST_RELEASED") else {
        return;
    };
    let Some(store) = Postgres::start() else {
        return;
    };
    let settings = format!("store = '{}'", store.url());
    let mut old = Gateway::stopped(&settings);
    old.set_binary(Some(&released));
    old.restart();
    old.user("alice", &[]).await;
    let mut alice = Raw::login(old.port, "alice", "pass1");
    let new = Gateway::with(&settings);
    let root = new.root().await;
    root.run(PLAIN_GRANT).await;
    assert!(!alice.query(READ).contains("E("));

    root.run(NEWER_CHANGES[0]).await;
    assert_eq!(alice.query(READ), "E(57P03) Z(I)");
    assert_eq!(code(old.login("alice", "pass1").await), "57P03");
    eventually("it says why", || {
        old.log().contains(NEWER_FORMAT).then_some(())
    });
    // Once its lease has run out, it holds up no change.
    let mut root = Raw::login(new.port, "root", "root");
    eventually("the next change is made", || {
        (root.query("REVOKE READ_TIMESERIES ON root.** FROM USER alice") == "C(REVOKE) Z(I)")
            .then_some(())
    });
    assert_eq!(alice.query(READ), "E(57P03) Z(I)");
    assert!(old.try_restart().unwrap_err().contains(NEWER_FORMAT));
}
