//! Metrics, health checks, logs and completions.

use crate::harness::{Gateway, Sql};

#[tokio::test]
async fn metrics_count_logins_verdicts_and_changes() {
    let gateway = Gateway::with("metrics = '127.0.0.1:0'");
    let root = gateway.root().await;
    root.run("CREATE USER alice 'pass1'; SHOW DEVICES").await;
    let alice = gateway.login("alice", "pass1").await.unwrap();
    alice.error("SHOW DEVICES").await;
    gateway.login("alice", "wrong").await.unwrap_err();
    let metrics = gateway.get("/metrics");
    for line in [
        "pathgate_connections 2",
        "pathgate_logins_total{outcome=\"ok\"} 2",
        "pathgate_logins_total{outcome=\"failed\"} 1",
        "pathgate_statements_total{verdict=\"allowed\"} 2",
        "pathgate_statements_total{verdict=\"refused\"} 1",
        "pathgate_policy_changes_total 1",
        "pathgate_audit_failures_total 0",
    ] {
        assert!(
            metrics.lines().any(|found| found == line),
            "{line} is not in {metrics}"
        );
    }
    assert!(gateway.get("/readyz?verbose").starts_with("HTTP/1.1 200"));
    assert!(gateway.get("/other").starts_with("HTTP/1.1 404"));
    assert!(gateway.get("no path").starts_with("HTTP/1.1 400"));
}

#[tokio::test]
async fn without_its_backend_a_gateway_is_healthy_and_answers_authority_statements_but_is_not_ready()
 {
    // A port of this test's own that is bound, so nobody else can take it, and not listening.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let backend = format!("iotdb://app:hunter2@{}", closed.local_addr().unwrap());
    let gateway = Gateway::with(&format!("metrics = '127.0.0.1:0'\nbackend = '{backend}'"));
    assert!(gateway.get("/healthz").starts_with("HTTP/1.1 200"));
    let ready = gateway.get("/readyz");
    assert!(
        ready.starts_with("HTTP/1.1 503") && ready.ends_with("not ready: backend\n"),
        "{ready}"
    );
    let alice = gateway.user("alice", &[]).await;
    assert_eq!(alice.code("SHOW DEVICES").await, "42501");
    assert_eq!(alice.code("SHOW VERSION").await, "08006");
    assert!(!gateway.log().contains("hunter2"));
}

#[test]
fn completions_name_the_commands_and_flags() {
    let script = Gateway::stopped("")
        .command(&["completions", "bash"])
        .output()
        .unwrap()
        .stdout;
    let script = String::from_utf8(script).unwrap();
    assert!(script.contains("serve") && script.contains("--audit-log"));
}
