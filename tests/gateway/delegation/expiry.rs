//! Access that ends by itself.

use super::{audited, notices, sleep_until, soon};
use crate::harness::loads::ENDLESS;
use crate::harness::postgres::Postgres;
use crate::harness::{Gateway, Raw, Sql, code, eventually};

const READ: &str = "SELECT s FROM root.hog.d";

#[tokio::test]
async fn an_end_reaches_prepared_statements_cursors_and_running_results() {
    let gateway = Gateway::with("[audit]\nlog = 'audit'");
    let root = gateway.root().await;
    root.run("INSERT INTO root.hog.d(time, s) VALUES (1, 1), (2, 2); CREATE ROLE crew")
        .await;
    root.run("GRANT READ ON root.hog.** TO ROLE crew").await;
    let alice = gateway.user("alice", &[]).await;
    gateway.user("bobby", &[]).await;
    let mut bobby = Raw::login(gateway.port, "bobby", "pass1");
    let (end, until) = soon();
    let grant = "GRANT USER alice PRIVILEGES READ_TIMESERIES ON root.hog.**";
    root.run(&format!("{grant} {until}; GRANT crew TO bobby {until}"))
        .await;
    let prepared = alice.prepare(READ).await.unwrap();
    alice
        .run(&format!(
            "DECLARE c CURSOR WITH HOLD FOR {READ}; FETCH 1 FROM c"
        ))
        .await;
    assert_eq!(
        notices(&mut bobby, &format!("EXPLAIN ACCESS {READ}")),
        [format!(
            "NOTICE: READ_TIMESERIES on root.hog.d.s is valid until {end}"
        )]
    );
    bobby.start(ENDLESS).until('D');

    // No execution that starts after the end is allowed, and none that is over before it refused.
    loop {
        let started = jiff::Timestamp::now();
        match alice.query(&prepared, &[]).await {
            Ok(_) => assert!(started < end),
            refused => {
                assert!(jiff::Timestamp::now() >= end);
                assert_eq!(code(refused), "42501");
                break;
            }
        }
    }
    assert_eq!(alice.code("FETCH 1 FROM c").await, "42501");
    assert_eq!(bobby.until('E').field('C'), "42501");
    assert!(
        root.rows("LIST PRIVILEGES USER alice; LIST ROLE OF USER bobby")
            .await
            .is_empty()
    );
    root.run(&format!("{grant}; GRANT crew TO bobby")).await;
    alice.query(&prepared, &[]).await.unwrap();
    let expiries = eventually("both ends are recorded", || {
        Some(audited(&gateway, "expiry")).filter(|records| records.len() == 2)
    });
    assert_eq!(
        expiries[0]["statement"],
        "- user alice: READ_TIMESERIES on root.hog.**"
    );
    assert_eq!(expiries[1]["statement"], "- user bobby: role crew");
}

#[tokio::test]
async fn an_end_holds_for_a_gateway_that_was_stopped_or_down() {
    let [stopped, mut down] = [Gateway::start(), Gateway::start()];
    for gateway in [&stopped, &down] {
        gateway.user("alice", &[]).await;
    }
    let mut alice = Raw::login(stopped.port, "alice", "pass1");
    let (end, until) = soon();
    for gateway in [&stopped, &down] {
        let grant = format!("GRANT READ ON root.hog.** TO USER alice {until}");
        gateway.root().await.run(&grant).await;
    }
    assert!(!alice.query(READ).contains("E("));
    stopped.signal("STOP");
    down.kill();
    sleep_until(end);
    alice.start(READ);
    stopped.signal("CONT");
    assert_eq!(alice.summary(), "E(42501) Z(I)");
    let dump = crate::policy::succeeds(&down, &["policy", "dump"]);
    assert!(!dump.contains("grants"), "{dump}");
    down.restart();
    let alice = down.login("alice", "pass1").await.unwrap();
    assert_eq!(alice.code(READ).await, "42501");
}

#[tokio::test]
async fn ends_and_lockouts_reach_every_gateway_even_without_the_store() {
    let Some(mut store) = Postgres::start() else {
        return;
    };
    let settings = format!("store = '{}'\ngateways.lease_ms = 600000", store.url());
    let [one, two] = [(); 2].map(|()| Gateway::with(&settings));
    for name in ["alice", "bobby", "carol"] {
        one.user(name, &[]).await;
    }
    let login = |name| Raw::login(two.port, name, "pass1");
    let [mut alice, mut bobby, mut carol] = ["alice", "bobby", "carol"].map(login);
    let root = one.root().await;
    root.run("ALTER USER carol NOLOGIN").await;
    assert_eq!(carol.summary(), "E(57P01)");
    let (end, until) = soon();
    root.run(&format!(
        "GRANT READ ON root.hog.** TO USER alice {until}; ALTER USER bobby {until}"
    ))
    .await;
    assert!(
        !alice
            .query(&format!("LIST PRIVILEGES; {READ}"))
            .contains("E(")
    );
    store.stop();
    sleep_until(end);
    assert_eq!(alice.query(READ), "E(42501) Z(I)");
    assert_eq!(bobby.summary(), "E(57P01)");
    assert_eq!(code(two.login("bobby", "pass1").await), "28000");
}
