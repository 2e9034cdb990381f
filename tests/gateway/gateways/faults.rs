//! One fault at a time: in a gateway, the network or the store.

use super::cable::{Cable, Fault};
use super::*;
use crate::harness::postgres::{PASSWORD, Postgres};
use crate::harness::{code, eventually};

fn wait_for(store: &Postgres, condition: &str) {
    eventually(condition, || {
        (store.sql(&format!("SELECT {condition}")) == "t").then_some(())
    });
}

#[tokio::test]
async fn a_live_gateway_that_does_not_answer_fails_the_change_and_is_named() {
    let Some(store) = Postgres::start() else {
        return;
    };
    let a = start(&store.url(), "a", "change_timeout_ms = 1000");
    let b = start(&store.url(), "b", STEADY);
    let root = a.root().await;
    admit_alice(&root).await;
    let on_a = a.login("alice", "pass1").await.unwrap();
    let on_b = b.login("alice", "pass1").await.unwrap();
    b.signal("STOP");
    let error = root.error(REVOKE).await;
    assert_eq!(error.code().code(), "55P03");
    assert!(error.message().starts_with("gateway \"b\""), "{error}");
    assert!(
        error.message().contains(&format!("process {}", b.pid())),
        "{error}"
    );
    on_a.run(READ).await;
    root.run("CREATE USER bobby 'pass1'").await;
    root.run("CREATE ROLE crew").await;
    b.signal("CONT");
    on_b.run(READ).await;
    b.login("bobby", "pass1").await.unwrap();
}

#[tokio::test]
async fn a_stopped_gateway_wakes_to_find_its_lease_gone() {
    let Some(store) = Postgres::start() else {
        return;
    };
    let cable = Cable::to(&store);
    let a = start(&store.url(), "a", STEADY);
    let b = start(&cable.url(), "b", BRISK);
    let root = a.root().await;
    admit_alice(&root).await;
    let alice = b.login("alice", "pass1").await.unwrap();
    alice.run(READ).await;
    b.signal("STOP");
    // So that it cannot hear of the change when it wakes.
    cable.set(Fault::Silence);
    root.run(REVOKE).await;
    assert_eq!(listed(&root).await, ["a live", "b lapsed"]);
    b.signal("CONT");
    assert_eq!(alice.code(READ).await, "57P03");
    assert_eq!(code(b.login("alice", "pass1").await), "57P03");
    cable.set(Fault::None);
    assert!(
        until(&alice, READ, "42501")
            .await
            .iter()
            .all(|outcome| outcome == "57P03")
    );
}

#[tokio::test]
async fn a_lapse_is_logged_even_if_the_store_never_failed() {
    let Some(store) = Postgres::start() else {
        return;
    };
    let a = start(&store.url(), "a", STEADY);
    let b = start(&store.url(), "b", BRISK);
    b.signal("STOP");
    wait_for(
        &store,
        "count(*) = 1 FROM pathgate.gateways WHERE lease_until < now()",
    );
    b.signal("CONT");
    eventually("the lapse is logged", || {
        b.log().contains("the lease ran out").then_some(())
    });
    assert!(!a.log().contains("the lease ran out"), "{}", a.log());
}

#[tokio::test]
async fn a_gateway_that_missed_more_than_the_history_loads_everything() {
    let Some(store) = Postgres::start() else {
        return;
    };
    let a = start(&store.url(), "a", STEADY);
    let b = start(&store.url(), "b", BRISK);
    let root = a.root().await;
    admit_alice(&root).await;
    let alice = b.login("alice", "pass1").await.unwrap();
    let root_on_b = b.root().await;
    b.signal("STOP");
    root.run("DROP USER alice").await;
    // What ten thousand more changes would leave, the last of which is made here.
    store.sql(
        "DELETE FROM pathgate.history WHERE revision < (SELECT revision FROM pathgate.store);
         INSERT INTO pathgate.history SELECT revision + n, token FROM pathgate.store, generate_series(1, 9999) n;
         UPDATE pathgate.store SET revision = revision + 9999",
    );
    root.run("CREATE USER bobby 'pass1'").await;
    assert_eq!(store.sql("SELECT count(*) FROM pathgate.history"), "10000");
    assert_eq!(
        store.sql("SELECT name FROM pathgate.records ORDER BY 1"),
        "bobby\nroot"
    );
    b.signal("CONT");
    assert_ne!(outcome(&alice, READ).await, "ok");
    until(&root_on_b, "LIST USER", "ok").await;
    assert_eq!(root_on_b.rows("LIST USER").await, ["bobby", "root"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_gateway_that_joins_during_a_change_does_not_miss_it() {
    let Some(store) = Postgres::start() else {
        return;
    };
    let slow = Cable::to(&store);
    let joining = Cable::to(&store);
    let a = start(&slow.url(), "a", STEADY);
    let root = a.root().await;
    admit_alice(&root).await;
    slow.set(Fault::HoldCommit);
    let revoke = tokio::spawn(async move { root.run(REVOKE).await });
    slow.wait_until_holding();
    let b = start(&joining.url(), "b", "lease_ms = 600000");
    let alice = b.login("alice", "pass1").await.unwrap();
    // A change that is under way stops no statement.
    alice.run(READ).await;
    joining.set(Fault::Silence);
    slow.set(Fault::None);
    revoke.await.unwrap();
    assert_eq!(alice.code(READ).await, "57P03");
    joining.set(Fault::None);
    assert!(
        until(&alice, READ, "42501")
            .await
            .iter()
            .all(|outcome| outcome == "57P03")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_changer_that_dies_before_its_commit_blocks_nobody_and_can_never_commit() {
    let Some(store) = Postgres::start() else {
        return;
    };
    let cable = Cable::to(&store);
    let mut a = start(&cable.url(), "a", BRISK);
    let b = start(&store.url(), "b", STEADY);
    let root = a.root().await;
    admit_alice(&root).await;
    let alice = b.login("alice", "pass1").await.unwrap();
    cable.set(Fault::HoldCommit);
    tokio::spawn(async move { outcome(&root, REVOKE).await });
    cable.wait_until_holding();
    a.kill();
    alice.run(READ).await;
    let root = b.root().await;
    root.run("GRANT USER alice PRIVILEGES LIST_USER").await;
    // The dead gateway's commit now reaches the store.
    cable.set(Fault::None);
    wait_for(
        &store,
        "count(*) = 2 FROM pg_stat_activity WHERE application_name = 'pathgate store'",
    );
    let expected = ["|root.** : LIST_USER", "|root.a.** : READ_TIMESERIES"];
    root.run("CREATE ROLE crew").await;
    assert_eq!(root.rows("LIST PRIVILEGES USER alice").await, expected);
    a.restart();
    assert_eq!(listed(&root).await, ["a live", "b live"]);
}

#[tokio::test]
async fn a_commit_without_an_answer_is_settled_or_said_to_be_unknown() {
    let Some(store) = Postgres::start() else {
        return;
    };
    let cable = Cable::to(&store);
    let a = start(&cable.url(), "a", "lease_ms = 4000");
    let b = start(&store.url(), "b", STEADY);
    let root = a.root().await;
    admit_alice(&root).await;
    let alice = b.login("alice", "pass1").await.unwrap();

    cable.set(Fault::LoseCommit);
    let error = root.error(REVOKE).await;
    assert!(
        error.code().code() == "08006" && error.message().ends_with("nothing was changed"),
        "{error}"
    );
    alice.run(READ).await;

    cable.set(Fault::LoseAnswer {
        then_silence: false,
    });
    root.run(REVOKE).await;
    assert_eq!(alice.code(READ).await, "42501");

    cable.set(Fault::LoseAnswer { then_silence: true });
    assert_eq!(root.code(GRANT).await, "08007");
    alice.run(READ).await;
    cable.set(Fault::None);
}

#[tokio::test]
async fn without_the_store_a_gateway_serves_out_its_lease_and_then_refuses() {
    let Some(mut store) = Postgres::start() else {
        return;
    };
    let a = start(&store.url(), "a", BRISK);
    let b = start(&store.url(), "b", STEADY);
    admit_alice(&b.root().await).await;
    let on_a = a.login("alice", "pass1").await.unwrap();
    store.stop();
    until(&on_a, READ, "57P03").await;
    b.login("alice", "pass1").await.unwrap().run(READ).await;
    assert_eq!(b.root().await.code(REVOKE).await, "08006");
    eventually("the refusals are logged", || {
        a.log().contains("statements are refused").then_some(())
    });
    store.resume();
    until(&on_a, READ, "ok").await;
    assert!(!a.log().contains(PASSWORD), "{}", a.log());
}

#[tokio::test]
async fn a_lease_that_a_failover_forgot_is_waited_out() {
    let Some(mut store) = Postgres::start() else {
        return;
    };
    let times = "lease_ms = 8000";
    let a = start(&store.url(), "a", times);
    let root = a.root().await;
    admit_alice(&root).await;
    store.copy();
    let cable = Cable::to(&store);
    let b = start(&cable.url(), "b", times);
    let alice = b.login("alice", "pass1").await.unwrap();
    wait_for(&store, "settled_at < now() FROM pathgate.store");
    cable.set(Fault::Silence);
    store.fail_over();
    until(&root, REVOKE, "ok").await;
    assert_eq!(alice.code(READ).await, "57P03");
    cable.set(Fault::None);
}

#[tokio::test]
async fn a_store_that_comes_back_older_does_not_undo_a_revoke() {
    let Some(mut store) = Postgres::start() else {
        return;
    };
    let mut a = start(&store.url(), "a", BRISK);
    let root = a.root().await;
    admit_alice(&root).await;
    let alice = a.login("alice", "pass1").await.unwrap();
    store.copy();
    until(&root, REVOKE, "ok").await;
    assert_eq!(alice.code(READ).await, "42501");
    store.fail_over();
    eventually("the loss is logged", || {
        a.log()
            .contains("the store has lost change 4")
            .then_some(())
    });
    assert_eq!(alice.code(READ).await, "57P03");

    // Other changes under the lost one's number do not make up for it.
    let b = start(&store.url(), "b", BRISK);
    until(&b.root().await, "CREATE ROLE crew", "ok").await;
    until(&b.root().await, "DROP ROLE crew", "ok").await;
    assert_eq!(alice.code(READ).await, "57P03");
    drop(b);

    store.fail_over();
    assert!(
        until(&alice, READ, "42501")
            .await
            .iter()
            .all(|outcome| outcome == "57P03")
    );
    store.fail_over();
    a.restart();
    a.login("alice", "pass1").await.unwrap().run(READ).await;
}
