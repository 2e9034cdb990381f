//! Starting: the settings, root's first password, and the files of the store.

use std::os::unix::fs::PermissionsExt;

use crate::harness::{Gateway, Sql, code};

#[tokio::test]
async fn a_store_of_format_1_opens_whole() {
    let mut gateway = Gateway::stopped("");
    std::fs::create_dir(gateway.path("data")).unwrap();
    std::fs::write(
        gateway.path("data/policy.redb"),
        include_bytes!("../fixtures/policy-v1.redb"),
    )
    .unwrap();
    gateway.restart();
    let root = gateway.login("root", "fixture").await.unwrap();
    assert_eq!(root.rows("LIST USER").await, ["alice", "root", "调度员甲"]);
    assert_eq!(root.rows("LIST ROLE").await, ["crew", "empty"]);
    let expected = [
        "|root.** : LIST_USER",
        "|root.`a.b`.d* : INSERT_TIMESERIES READ_TIMESERIES",
        "crew|root.ln.** : READ_TIMESERIES",
    ];
    assert_eq!(root.rows("LIST PRIVILEGES USER alice").await, expected);
    gateway.login("调度员甲", "密码密码").await.unwrap();
    gateway.configure("[login]\nmethod = 'scram-sha-256'");
    gateway.restart();
    gateway.login("alice", "pass1").await.unwrap();
}

#[test]
fn only_its_owner_can_read_the_store() {
    let gateway = Gateway::start();
    let mode = |name| {
        std::fs::metadata(gateway.path(name))
            .unwrap()
            .permissions()
            .mode()
            & 0o777
    };
    assert_eq!(
        ["data", "data/policy.redb", "data/series.redb"].map(mode),
        [0o700, 0o600, 0o600]
    );
}

#[tokio::test]
async fn a_damaged_or_missing_store_is_never_a_fresh_start() {
    let mut gateway = Gateway::start();
    gateway.user("alice", &[]).await;
    gateway.kill();
    let path = gateway.path("data/policy.redb");
    let whole = std::fs::read(&path).unwrap();
    let mut altered = whole.clone();
    for at in (0..whole.len()).filter(|at| whole[*at..].starts_with(b"alice")) {
        altered[at] = b'e';
    }
    for damaged in [
        &[][..],
        &whole[..whole.len() / 8],
        b"something else",
        &altered,
    ] {
        std::fs::write(&path, damaged).unwrap();
        assert!(gateway.try_restart().unwrap_err().contains("policy.redb"));
        assert_eq!(
            std::fs::metadata(&path).unwrap().len(),
            damaged.len() as u64
        );
    }
    std::fs::remove_file(&path).unwrap();
    assert!(
        gateway
            .try_restart()
            .unwrap_err()
            .contains("policy.redb is missing")
    );
}

#[tokio::test]
async fn a_second_process_on_the_same_folder_is_refused() {
    let gateway = Gateway::start();
    let second = gateway.command(&["serve"]).output().unwrap();
    assert!(
        !second.status.success()
            && String::from_utf8_lossy(&second.stderr).contains("another process")
    );
    gateway.root().await.run("CREATE ROLE crew").await;
}

#[tokio::test]
async fn roots_password_comes_from_the_environment_at_the_first_start_only() {
    let mut gateway = Gateway::stopped("");
    gateway.set_variable("PATHGATE_ROOT_PASSWORD", "abc");
    assert!(
        gateway
            .try_restart()
            .unwrap_err()
            .contains("at least 4 characters")
    );
    for password in ["first", "second"] {
        gateway.set_variable("PATHGATE_ROOT_PASSWORD", password);
        gateway.restart();
        gateway.login("root", "first").await.unwrap();
        assert_eq!(code(gateway.login("root", "root").await), "28P01");
    }
}

#[test]
fn the_default_password_keeps_the_gateway_on_loopback() {
    let mut gateway = Gateway::stopped("");
    // An address for documentation, which no machine has: even a gateway without this guard could
    // not listen.
    gateway.set_variable("PATHGATE_LISTEN", "192.0.2.1:5667");
    assert!(
        gateway
            .try_restart()
            .unwrap_err()
            .contains("Set PATHGATE_ROOT_PASSWORD")
    );
    assert!(!gateway.path("data/policy.redb").exists());
    gateway.set_variable("PATHGATE_LISTEN", "127.0.0.1:0");
    gateway.restart();
    gateway.set_variable("PATHGATE_LISTEN", "192.0.2.1:5667");
    assert!(
        gateway
            .try_restart()
            .unwrap_err()
            .contains("ALTER USER root SET PASSWORD")
    );
}

#[test]
fn a_settings_file_from_windows_loads_and_a_mistake_in_it_is_named() {
    let mut gateway =
        Gateway::with("\u{FEFF}data_dir = 'elsewhere'\r\n[limits]\r\nportals = 5\r\n");
    assert!(gateway.path("elsewhere/policy.redb").exists());
    gateway.configure("\r\nlisen = '127.0.0.1:1'\r\n");
    assert!(
        gateway
            .try_restart()
            .unwrap_err()
            .contains("config.toml, line 2: unknown field `lisen`")
    );
    gateway.configure("backend = 'mysql://app:hunter2@127.0.0.1'");
    let log = gateway.try_restart().unwrap_err();
    assert!(
        log.contains("unknown backend") && !log.contains("hunter2"),
        "{log}"
    );
}
