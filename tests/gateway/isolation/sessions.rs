//! `SHOW SESSIONS` and `KILL SESSION`.

use crate::harness::postgres::Postgres;
use crate::harness::{Gateway, Raw, Sql, eventually};

/// The cells of each row of `SHOW SESSIONS`.
fn sessions(connection: &mut Raw) -> Vec<Vec<String>> {
    let replies = connection.start("SHOW SESSIONS").until_ready();
    let rows = replies.iter().filter(|reply| reply.tag == 'D');
    rows.map(|row| row.cells()).collect()
}

/// `endless` is a query that root may run, and that gives no row.
async fn sessions_are_listed_and_killed(gateway: &Gateway, endless: &str) {
    let alice = gateway.user("alice", &[]).await;
    let columns = ["id", "user", "address", "state", "since", "statement"];
    assert_eq!(alice.columns("SHOW SESSIONS").await, columns);
    let mut root = Raw::login(gateway.port, "root", "root");
    let mut busy = Raw::login(gateway.port, "root", "root");
    let mut waiting = Raw::login(gateway.port, "alice", "pass1");
    waiting.query("ALTER USER alice SET PASSWORD 'pass1'");
    busy.start(endless);
    let mut find = |statement: &str, state: &str| {
        eventually(&format!("{statement} is listed as {state}"), || {
            let mut rows = sessions(&mut root).into_iter();
            rows.find(|row| row[5] == statement && row[3] == state)
        })
    };
    let busy_row = find(endless, "active");
    assert_eq!(busy_row[1], "root");
    assert_eq!(busy_row[2], busy.stream.local_addr().unwrap().to_string());
    let waiting_id = find("ALTER USER …", "idle").remove(0);
    waiting.query("BEGIN");
    assert_eq!(find("BEGIN", "idle in transaction")[0], waiting_id);

    // Anyone else sees only their own, and cannot tell another's from one that does not exist.
    let own = alice.query("SHOW SESSIONS", &[]).await.unwrap();
    let users: Vec<&str> = own.iter().map(|row| row.get(1)).collect();
    assert_eq!(users, ["alice"; 2]);
    let kill_busy = format!("KILL SESSION {}", busy_row[0]);
    let refusal = alice.error(&kill_busy).await;
    assert_eq!(refusal.code().code(), "42501");
    assert_eq!(refusal, alice.error("KILL SESSION 999999").await);
    assert_eq!(root.query("KILL SESSION 999999"), "E(42704) Z(I)");

    let kill_waiting = format!("KILL SESSION {waiting_id}");
    alice.execute(&kill_waiting, &[]).await.unwrap();
    assert_eq!(waiting.summary(), "E(57P01)");
    assert_eq!(root.query(&kill_busy), "C(KILL SESSION) Z(I)");
    assert!(busy.summary().ends_with("E(57P01)"));
}

#[tokio::test]
async fn on_the_embedded_backend() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    root.run("INSERT INTO root.hog.d(time, s) VALUES (0, 1)")
        .await;
    let endless = format!("{} HAVING count(s) > 1", crate::harness::loads::ENDLESS);
    sessions_are_listed_and_killed(&gateway, &endless).await;
}

#[tokio::test]
async fn on_the_relay_the_backends_statement_stops_too() {
    let Some(postgres) = Postgres::start() else {
        return;
    };
    let gateway = Gateway::with(&format!("backend = '{}'", postgres.url()));
    sessions_are_listed_and_killed(&gateway, "SELECT pg_sleep(600)").await;
    let sleeping = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    eventually("the statement stops", || {
        (postgres.sql(sleeping).trim() == "0").then_some(())
    });
}
