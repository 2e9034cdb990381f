//! Metrics, health checks, logs and completions.

use crate::harness::{Gateway, Sql, eventually};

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
async fn metrics_show_latency_memory_and_which_limit_refused() {
    let gateway = Gateway::with("metrics = '127.0.0.1:0'\n[limits]\nmemory_bytes = 20_000_000");
    let root = gateway.root().await;
    let cursor = |rows| {
        format!(
            "DECLARE c{rows} CURSOR WITH HOLD FOR SELECT n FROM pg_catalog.generate_series(1, {rows}) n"
        )
    };
    assert_eq!(gateway.metric("memory_limit_bytes"), Some(20e6));
    assert_eq!(gateway.metric("memory_used_bytes"), Some(0.0));
    root.run(&cursor(10_000)).await;
    assert!(gateway.metric("memory_used_bytes") > Some(40_000.0));
    let error = root.error(&cursor(100_000)).await;
    assert_eq!(error.code().code(), "53200");
    assert!(error.message().contains("limits.memory_bytes"), "{error}");
    let refusals = "limit_refusals_total{setting=\"limits.memory_bytes\"}";
    assert_eq!(gateway.metric(refusals), Some(1.0));
    root.run("CLOSE ALL").await;
    eventually("three requests are timed, and their memory is free", || {
        let timed = gateway.metric("request_duration_seconds_count");
        (timed == Some(3.0) && gateway.metric("memory_used_bytes") == Some(0.0)).then_some(())
    });
    assert!(gateway.metric("request_duration_seconds_sum") > Some(0.0));
}

#[tokio::test]
async fn sighup_takes_up_limits_and_the_log_level_and_keeps_them_over_a_bad_file() {
    let gateway = Gateway::start();
    let open = gateway.root().await;
    let query = "SELECT a, b, c FROM root.d";
    open.run(query).await;
    gateway.configure("[limits]\nstatement_paths = 2\n[log]\nlevel = 'debug'");
    gateway.reload();
    assert_eq!(open.code(query).await, "54000");
    assert!(!gateway.log().contains("DEBUG"));
    assert!(gateway.login("root", "wrong").await.is_err());
    eventually("the failed login is logged", || {
        gateway.log().contains("DEBUG").then_some(())
    });
    gateway.configure("[limits]\nstatement_paths = 'many'");
    gateway.reload();
    assert!(gateway.log().contains("the old ones stay in use"));
    assert_eq!(open.code(query).await, "54000");
    gateway.configure("[login]\nthrottle_after = 9");
    gateway.reload();
    assert!(gateway.log().contains("take a restart"));
    open.run(query).await;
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
