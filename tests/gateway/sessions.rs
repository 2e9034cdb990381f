//! A connection's settings, transactions and time limits.

use crate::harness::{Gateway, Raw, Sql};
use crate::protocol::{ENDLESS, with_rows, with_rows_and};

#[tokio::test]
async fn the_time_zone_governs_results_and_date_literals() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    root.run("SET TIME ZONE 'Asia/Shanghai'; INSERT INTO root.a.d(time, s) VALUES (1970-01-01T08:00:01, 1)")
        .await;
    assert_eq!(
        root.rows("SELECT s FROM root.a.d").await,
        ["1970-01-01 08:00:01+08|1"]
    );
    assert_eq!(
        root.rows("RESET TimeZone; SELECT s FROM root.a.d").await,
        ["1970-01-01 00:00:01+00|1"]
    );
    assert_eq!(
        root.rows("SET pathgate.time_format TO epoch; SELECT s FROM root.a.d")
            .await,
        ["1000|1"]
    );
    assert_eq!(root.code("SET TimeZone = 'Mars/Olympus'").await, "22023");
    assert_eq!(
        root.code("SET standard_conforming_strings = off").await,
        "22023"
    );
    assert_eq!(root.code("SET nonsense = 1").await, "42704");
}

#[tokio::test]
async fn settings_given_at_login_are_what_reset_goes_back_to() {
    let gateway = Gateway::start();
    let url = format!(
        "host=127.0.0.1 port={} user=root password=root options='-c TimeZone=Europe/Berlin'",
        gateway.port
    );
    let (root, connection) = tokio_postgres::connect(&url, tokio_postgres::NoTls)
        .await
        .unwrap();
    tokio::spawn(connection);
    assert_eq!(
        root.rows("SET TIME ZONE UTC; SHOW TIME ZONE; RESET ALL; SHOW timezone")
            .await,
        ["UTC", "Europe/Berlin"]
    );
}

#[test]
fn a_failed_transaction_takes_nothing_but_its_end() {
    let (_gateway, mut raw) = with_rows();
    assert_eq!(
        raw.query("BEGIN; SAVEPOINT a; DROP ROLE none"),
        "C(BEGIN) C(SAVEPOINT) E(42704) Z(E)"
    );
    assert_eq!(raw.query("SELECT s FROM root.a.d"), "E(25P02) Z(E)");
    assert_eq!(
        raw.query("ROLLBACK TO a; RELEASE b"),
        "C(ROLLBACK) E(3B001) Z(E)"
    );
    assert_eq!(raw.query("COMMIT"), "C(ROLLBACK) Z(I)");
    assert_eq!(raw.query("COMMIT"), "N(25P01) C(COMMIT) Z(I)");
}

#[test]
fn a_rollback_undoes_settings_and_warns_that_it_cannot_undo_writes() {
    let (_gateway, mut raw) = with_rows();
    assert_eq!(
        raw.query("BEGIN; SET TIME ZONE 'Asia/Tokyo'"),
        "C(BEGIN) C(SET) S Z(T)"
    );
    assert_eq!(raw.query("ROLLBACK"), "C(ROLLBACK) S Z(I)");
    let text = "BEGIN; INSERT INTO root.a.d(time, s) VALUES (4, 4); ROLLBACK; SELECT s FROM root.a.d WHERE s = 4";
    assert_eq!(
        raw.query(text),
        "C(BEGIN) C(INSERT 0 1) N(01000) C(ROLLBACK) T D C(SELECT 1) Z(I)"
    );
    assert_eq!(
        raw.query("BEGIN READ ONLY; DELETE DATABASE root.a"),
        "C(BEGIN) E(25006) Z(E)"
    );
}

#[test]
fn a_statement_ends_at_the_shorter_of_the_two_time_limits() {
    let (gateway, mut raw) = with_rows();
    assert!(
        raw.query(&format!("SET statement_timeout = '50ms'; {ENDLESS}"))
            .ends_with("E(57014) Z(I)")
    );
    drop(gateway);
    let (_gateway, mut raw) = with_rows_and("[limits]\nstatement_timeout_ms = 50");
    assert!(
        raw.query(&format!("SET statement_timeout = 0; {ENDLESS}"))
            .ends_with("E(57014) Z(I)")
    );
}

#[tokio::test]
async fn a_select_into_can_be_stopped_and_says_what_that_leaves_open() {
    let (gateway, _) = with_rows();
    let root = gateway.root().await;
    let into = "SELECT count(s) INTO root.b.d(n) FROM root.a.d GROUP BY ([0, 90000000), 1ms)";
    let error = root
        .error(&format!("SET statement_timeout = 50; {into}"))
        .await;
    assert_eq!(
        (error.code().code(), error.detail()),
        ("57014", Some("Some of its rows may have been written."))
    );
    root.run("INSERT INTO root.a.d(time, s) VALUES (4, 4)")
        .await;
}

#[test]
fn an_idle_connection_is_ended_after_its_limit() {
    let gateway = Gateway::with("[limits]\nidle_timeout_ms = 50");
    assert_eq!(
        Raw::login(gateway.port, "root", "root").summary(),
        "E(57P05)"
    );
}

#[test]
fn sigterm_lets_a_running_statement_finish() {
    let (mut gateway, mut busy) = with_rows();
    let mut idle = Raw::login(gateway.port, "root", "root");
    // More rows than the sockets' buffers hold, so the statement is still running when the signal
    // comes.
    busy.send(
        'Q',
        &[b"SELECT count(s) FROM root.a.d GROUP BY ([0, 400000), 1ms)\0"],
    )
    .receive();
    gateway.signal("TERM");
    assert_eq!(idle.summary(), "E(57P01)");
    assert!(busy.summary().ends_with("C(SELECT 400000) Z(I)"));
    assert_eq!(busy.summary(), "E(57P01)");
    drop((idle, busy));
    assert!(gateway.wait().success());
}

#[tokio::test]
async fn an_error_comes_from_the_parser_of_the_statements_own_kind() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    for (text, words) in [
        ("SELECT a FROM (SELECT a FROM root.d) x", "subquery"),
        ("ROLLBACK TO SAVEPOINT a b", "syntax error at or near \"b\""),
        ("SELECT s FROM a.d", "a path that starts with root"),
    ] {
        let error = root.error(text).await;
        assert_eq!(error.code().code(), "42601");
        assert!(error.message().contains(words), "{text}: {error}");
    }
}

#[tokio::test]
async fn a_line_of_the_log_names_its_connection_and_user() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("postgres://nobody@{}/none", silent.local_addr().unwrap());
    let gateway = Gateway::with(&format!("backend = '{url}'\nrelay.connect_timeout_ms = 50"));
    gateway.root().await;
    let log = gateway.log();
    let line = log
        .lines()
        .find(|line| line.contains("logged in without the backend"))
        .unwrap();
    assert!(
        line.contains(r#""id":1"#) && line.contains(r#""user":"root""#),
        "{line}"
    );
}
