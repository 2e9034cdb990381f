//! Refusals, errors, signals and limits in both protocols.

use super::{Scene, or_skip};
use crate::harness::{Raw, Sql, code};

#[tokio::test]
async fn no_statement_of_a_text_runs_if_one_is_refused() {
    let scene = or_skip!(Scene::new().await);
    for last in [
        "SELECT * FROM secret.s",
        "LIST USER",
        "EXPLAIN ACCESS SELECT 1; SELECT * FROM secret.s",
    ] {
        assert_eq!(
            scene
                .alice
                .code(&format!("INSERT INTO t VALUES (1); COMMIT; {last}"))
                .await,
            "42501"
        );
    }
    assert_eq!(scene.ids().await, "");
}

#[tokio::test]
async fn a_refusal_aborts_a_transaction_and_a_savepoint_recovers_it() {
    let scene = or_skip!(Scene::new().await);
    let mut raw = scene.raw();
    raw.query("BEGIN; INSERT INTO t VALUES (1); SAVEPOINT a");
    let refusal = raw.start("SELECT * FROM secret.s").until_ready();
    assert!(
        refusal[0].field('M').starts_with("602: No permissions"),
        "{refusal:?}"
    );
    assert_eq!(
        (refusal[0].field('P'), refusal[1].brief()),
        (String::new(), "Z(E)".into())
    );
    assert_eq!(raw.query("SELECT * FROM secret.s"), "E(25P02) Z(E)");
    assert_eq!(
        raw.query("ROLLBACK TO a; COMMIT"),
        "C(ROLLBACK) C(COMMIT) Z(I)"
    );
    raw.query("BEGIN; INSERT INTO t VALUES (2)");
    assert_eq!(raw.send('F', &[&[0; 10]]).summary(), "E(0A000) Z(E)");
    assert_eq!(raw.query("COMMIT"), "C(ROLLBACK) Z(I)");
    assert_eq!(scene.ids().await, "1");
}

#[tokio::test]
async fn a_refusal_undoes_its_batch_and_spares_the_next() {
    let scene = or_skip!(Scene::new().await);
    let mut raw = scene.raw();
    raw.statement("INSERT INTO t VALUES (1)")
        .statement("TABLE secret.s")
        .statement("INSERT INTO t VALUES (2)");
    raw.start("INSERT INTO t VALUES (3)")
        .send('S', &[])
        .statement("INSERT INTO t VALUES (4)")
        .send('S', &[]);
    assert_eq!(raw.summary(), "1 2 C(INSERT 0 1) E(42501) Z(I)");
    assert_eq!(raw.summary(), "1 2 C(INSERT 0 1) Z(I)");
    assert_eq!(
        raw.statement("SELECT v::int FROM mine.m")
            .statement("TABLE secret.s")
            .sync(),
        "1 2 E(22P02) Z(I)"
    );
    assert_eq!(scene.ids().await, "4");
}

#[tokio::test]
async fn a_long_batch_without_a_flush_is_answered() {
    let scene = or_skip!(Scene::new().await);
    let mut raw = scene.raw();
    raw.parse("add", "INSERT INTO t VALUES ($1)");
    for id in 0..3000 {
        raw.bind("", "add", &[&id.to_string()]).execute("", 0);
    }
    assert_eq!(raw.sync().matches("C(INSERT 0 1)").count(), 3000);
}

#[tokio::test]
async fn positions_fit_the_clients_text() {
    let scene = or_skip!(Scene::new().await);
    for first in ["SELECT 'é'", "EXPLAIN ACCESS SELECT 'é'"] {
        for (wrong, word) in [
            ("SELECT nope FROM t", "nope"),
            ("SELECT 'x'::int", "'x'"),
            ("LIST nobody", "nobody"),
        ] {
            let text = format!("{first}; {wrong}");
            let position = text[..text.find(word).unwrap()].chars().count() + 1;
            assert_eq!(
                scene.raw().start(&text).until('E').field('P'),
                position.to_string(),
                "{text}"
            );
        }
    }
}

#[tokio::test]
async fn a_detail_that_prints_a_row_needs_the_whole_table() {
    let scene = or_skip!(Scene::new().await);
    let tables = "CREATE TABLE secret.w (id int CHECK (id > 0), v text UNIQUE DEFERRABLE INITIALLY DEFERRED DEFAULT 'hidden')";
    scene.root.run(tables).await;
    scene
        .root
        .run("GRANT USER alice PRIVILEGES INSERT_TIMESERIES ON root.secret.w.id")
        .await;
    for readable in [false, true] {
        for text in [
            "INSERT INTO secret.w (id) VALUES (0)",
            "BEGIN; INSERT INTO secret.w (id) VALUES (1), (2); COMMIT",
        ] {
            let error = scene.alice.error(text).await;
            assert_eq!(
                error.detail().map(|detail| detail.contains("hidden")),
                readable.then_some(true),
                "{text}"
            );
            assert!(error.constraint().is_some());
        }
        let _ = scene.root.simple_query(super::GRANT_SECRET).await;
    }
}

#[tokio::test]
async fn the_client_is_told_of_its_own_user_and_settings() {
    let scene = or_skip!(Scene::new().await);
    let greeting = Raw::open(scene.gateway.port).try_login("alice", "pass1");
    let told: Vec<_> = greeting
        .iter()
        .map(|message| String::from_utf8_lossy(&message.body).replace('\0', " "))
        .collect();
    assert!(
        told.contains(&"session_authorization alice ".into())
            && told.contains(&"is_superuser off ".into())
    );
    assert!(!told.concat().contains(&scene.database.name));
    assert_eq!(
        scene.raw().query("SET TimeZone = 'Asia/Tokyo'"),
        "C(SET) S Z(I)"
    );
    for (options, state) in [
        ("-c role=postgres", "42501"),
        ("-c TimeZone=Nowhere", "22023"),
    ] {
        let mut config = tokio_postgres::Config::new();
        config
            .host("127.0.0.1")
            .port(scene.gateway.port)
            .user("alice")
            .password("pass1")
            .options(options);
        assert_eq!(code(config.connect(tokio_postgres::NoTls).await), state);
    }
}

#[tokio::test]
async fn a_change_of_lexical_rules_ends_even_roots_connection() {
    let scene = or_skip!(Scene::new().await);
    for text in [
        "SET standard_conforming_strings = off",
        "SET client_encoding = 'SJIS'",
    ] {
        assert_eq!(
            Raw::login(scene.gateway.port, "root", "root").query(text),
            "C(SET) E(0A000)"
        );
    }
}

#[tokio::test]
async fn root_may_send_what_is_not_understood_and_the_audit_log_keeps_only_its_first_word() {
    let scene = or_skip!(Scene::with("audit = { log = 'audit', statements = true }").await);
    let text = "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1; SELECT 2; END; SELECT f()";
    assert_eq!(scene.root.rows(text).await, ["2"]);
    assert_eq!(scene.raw().query("SELECT f()"), "E(42501) Z(I)");
    for client in [&scene.root, &scene.alice] {
        for text in [
            "CRAETE USER bobby hunter2",
            "SELECT 'hunter2",
            "CREATE USER bobby 'hunter2",
        ] {
            assert_eq!(client.code(text).await, "42601");
        }
    }
    scene.alice.run("SELECT 41; SELECT 42").await;
    let log = std::fs::read_to_string(scene.gateway.path("audit")).unwrap();
    assert!(
        !log.contains("hunter2") && log.contains("SELECT 41") && log.contains("SELECT 42"),
        "{log}"
    );
}

#[tokio::test]
async fn a_setting_named_by_a_parameter_is_checked_at_bind() {
    let scene = or_skip!(Scene::new().await);
    let mut raw = scene.raw();
    assert_eq!(
        raw.parse("s", "SELECT current_setting($1)")
            .bind("", "s", &["TimeZone"])
            .execute("", 0)
            .sync(),
        "1 2 D C(SELECT 1) Z(I)"
    );
    assert_eq!(
        raw.bind("", "s", &["log_line_prefix"])
            .execute("", 0)
            .sync(),
        "E(42501) Z(I)"
    );
    assert_eq!(raw.query("EXECUTE s('log_line_prefix')"), "E(0A000) Z(I)");
}

#[tokio::test]
async fn cancel_stops_the_running_statement_and_no_other() {
    let scene = or_skip!(Scene::with("allow.functions = ['pg_sleep']").await);
    let mut raw = scene.raw();
    raw.start("SELECT pg_sleep(600)");
    scene.database.await_running("pg_sleep").await;
    raw.cancel(scene.gateway.port);
    assert_eq!(raw.summary(), "T E(57014) Z(I)");
    assert_eq!(raw.query("SELECT pg_sleep(0.1)"), "T D C(SELECT 1) Z(I)");
}

#[tokio::test]
async fn the_gateways_timeouts_hold_whatever_the_client_sets() {
    let scene = or_skip!(
        Scene::with(
            "allow.functions = ['pg_sleep']\nlimits = { statement_timeout_ms = 1500, idle_timeout_ms = 3000 }"
        )
        .await
    );
    let mut raw = scene.raw();
    let error = raw
        .statement("SET statement_timeout = 0")
        .statement("SELECT pg_sleep(600)")
        .send('S', &[])
        .until('E');
    assert!(
        error.field('M').contains("limits.statement_timeout_ms"),
        "{error:?}"
    );
    assert_eq!(raw.summary(), "Z(I)");
    assert_eq!(raw.summary(), "E(57P05)");
}

#[tokio::test]
async fn a_dropped_user_is_cut_off_and_a_shutdown_lets_a_statement_finish() {
    let mut scene = or_skip!(Scene::with("allow.functions = ['pg_sleep']").await);
    let mut raw = scene.raw();
    raw.start("SELECT pg_sleep(600)");
    scene.database.await_running("(600)").await;
    scene.root.run("DROP USER alice").await;
    assert_eq!(raw.summary(), "E(57P01)");
    let mut root = Raw::login(scene.gateway.port, "root", "root");
    root.start("INSERT INTO t SELECT 1 FROM pg_sleep(2)");
    scene.database.await_running("pg_sleep(2)").await;
    scene.gateway.signal("TERM");
    assert_eq!(
        (root.summary(), root.summary()),
        ("C(INSERT 0 1) Z(I)".into(), "E(57P01)".into())
    );
    assert!(scene.gateway.wait().success());
}

#[tokio::test]
async fn limits_refuse_and_leave_the_connection_usable() {
    let limits = "limits = { statement_bytes = 1000, prepared_statements = 2, portals = 1, prepared_bytes = 900 }";
    let scene = or_skip!(Scene::with(limits).await);
    let mut raw = scene.raw();
    assert_eq!(
        raw.query(&format!("SELECT '{}'", "x".repeat(100_000))),
        "E(54000) Z(I)"
    );
    assert_eq!(
        raw.parse("big", &format!("SELECT '{}'", "x".repeat(900)))
            .sync(),
        "E(54000) Z(I)"
    );
    assert_eq!(
        raw.parse("a", "SELECT 1")
            .parse("b", "SELECT 1")
            .parse("c", "SELECT 1")
            .sync(),
        "1 1 E(54000) Z(I)"
    );
    assert_eq!(raw.query("PREPARE c AS SELECT 1"), "E(54000) Z(I)");
    assert_eq!(
        raw.send('C', &[b"Sa\0"]).parse("c", "SELECT 1").sync(),
        "3 1 Z(I)"
    );
    assert_eq!(
        raw.bind("p", "c", &[]).bind("q", "c", &[]).sync(),
        "2 E(54000) Z(I)"
    );
    assert_eq!(raw.bind("q", "c", &[]).sync(), "2 Z(I)");
}

#[tokio::test]
async fn a_sync_commits_a_batch_that_has_a_query_in_it() {
    let scene = or_skip!(Scene::new().await);
    let mut raw = scene.raw();
    raw.statement("INSERT INTO t VALUES (1)")
        .query("INSERT INTO t VALUES (2)");
    assert_eq!(raw.sync(), "Z(I)");
    assert_eq!(scene.ids().await, "1 2");
}

#[tokio::test]
async fn what_was_sent_before_a_half_close_or_a_terminate_is_finished() {
    let scene = or_skip!(Scene::with("allow.functions = ['pg_sleep']").await);
    let slow_insert = |id| format!("INSERT INTO t SELECT {id}, 'x' FROM pg_sleep(0.7)");
    let mut raw = scene.raw();
    raw.start(&slow_insert(1)).start("SELECT pg_sleep(1.2)");
    raw.stream.shutdown(std::net::Shutdown::Write).unwrap();
    // pathgate repeats a ParameterStatus to learn whether the client is still there.
    assert_eq!(raw.summary().replace("S ", ""), "C(INSERT 0 1) Z(I)");
    assert_eq!(raw.summary().replace("S ", ""), "T D C(SELECT 1) Z(I)");
    assert_eq!(raw.receive(), None);

    let mut raw = scene.raw();
    raw.start(&slow_insert(2));
    raw.statement(&slow_insert(3)).send('S', &[]);
    raw.start("INSERT INTO t VALUES (4, 'x')").send('X', &[]);
    while raw.receive().is_some() {}
    assert_eq!(scene.ids().await, "1 2 3 4");
}

#[tokio::test]
async fn a_query_whose_client_has_gone_is_stopped() {
    let scene = or_skip!(Scene::with("allow.functions = ['pg_sleep']").await);
    let mut raw = scene.raw();
    raw.start("SELECT pg_sleep(600)");
    scene.database.await_running("pg_sleep").await;
    drop(raw);
    let none = "NOT EXISTS (SELECT FROM pg_stat_activity other \
        WHERE other.datname = pg_stat_activity.datname AND other.wait_event = 'PgSleep')";
    scene.database.await_session(none).await;
}
