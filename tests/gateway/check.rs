//! `pathgate check`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::harness::{Gateway, Sql};
use crate::policy::{fails, succeeds};

/// Everything under `folder`, with the bytes of each file.
fn files(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut found = BTreeMap::new();
    for path in folder
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        if path.is_dir() {
            found.extend(files(&path));
        }
        found.insert(path.clone(), std::fs::read(path).unwrap_or_default());
    }
    found
}

#[tokio::test]
async fn it_changes_nothing_before_beside_or_after_a_gateway() {
    let mut gateway = Gateway::stopped("audit.log = 'audit.jsonl'");
    let check = |gateway: &Gateway| {
        let before = files(&gateway.path(""));
        let report = succeeds(gateway, &["check"]);
        let after = files(&gateway.path(""));
        assert!(before.keys().eq(after.keys()));
        assert_eq!(
            before.keys().find(|path| before[*path] != after[*path]),
            None
        );
        report
    };
    assert!(check(&gateway).contains("holds no policy yet"));
    gateway.restart();
    let alice = gateway.user("alice", &["LIST_USER"]).await;
    let report = check(&gateway);
    assert!(
        report.contains("(users: 2, roles: 0)") && report.contains("in use by a gateway"),
        "{report}"
    );
    alice.run("LIST USER").await;
    gateway.kill();
    assert!(check(&gateway).contains("(users: 2, roles: 0)"));
    gateway.restart();
    gateway.signal("TERM");
    gateway.wait();
    assert!(check(&gateway).contains("(users: 2, roles: 0)"));
}

#[test]
fn it_names_every_part_that_would_fail() {
    // A server of the test's own that hangs up on everyone.
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || listener.incoming().for_each(drop));
    let gateway = Gateway::stopped(&format!(
        "backend = 'iotdb://app:hunter2@{address}'\nstore = 'postgres://app:hunter2@{address}/x'\n\
         audit.log = 'absent/audit.jsonl'\ntls = {{ certificate = 'config.toml', key = 'config.toml' }}"
    ));
    let report = fails(&gateway, &["check"]);
    assert!(
        report.ends_with("the check failed: tls, audit, store, backend\n"),
        "{report}"
    );
    assert!(
        report.contains("holds no certificate") && !report.contains("hunter2"),
        "{report}"
    );
    gateway.configure("[gateways]\nlease_ms = 0");
    assert!(fails(&gateway, &["check"]).contains("gateways.lease_ms is 0"));
}

#[test]
fn it_fails_where_a_start_would() {
    let mut gateway = Gateway::stopped("");
    let exposed = ["check", "--listen", "192.0.2.1:5667"];
    assert!(fails(&gateway, &exposed).contains("Set PATHGATE_ROOT_PASSWORD"));
    gateway.restart();
    assert!(fails(&gateway, &exposed).contains("ALTER USER root"));
    gateway.kill();
    std::fs::write(gateway.path("data/series.redb"), "something else").unwrap();
    std::fs::remove_file(gateway.path("data/policy.redb")).unwrap();
    let report = fails(&gateway, &["check"]);
    assert!(
        report.contains("policy.redb is missing") && report.contains("series.redb is damaged"),
        "{report}"
    );
}
