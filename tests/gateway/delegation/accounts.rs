//! `NOLOGIN`, an account's end and its connection limit.

use super::{notices, soon};
use crate::harness::{Gateway, Raw, Sql, code, eventually};
use crate::policy::apply;

#[tokio::test]
async fn a_user_who_is_locked_out_loses_their_connections() {
    let mut gateway = Gateway::start();
    let admin = gateway.user("admin", &["MODIFY_PASSWORD"]).await;
    gateway.user("alice", &[]).await;
    for (lock, unlock) in [
        ("NOLOGIN".into(), "LOGIN"),
        (soon().1, "VALID UNTIL 'infinity'"),
    ] {
        let mut alice = Raw::login(gateway.port, "alice", "pass1");
        admin.run(&format!("ALTER USER alice WITH {lock}")).await;
        assert_eq!(alice.summary(), "E(57P01)");
        assert_eq!(code(gateway.login("alice", "pass1").await), "28000");
        assert_eq!(code(gateway.login("alice", "wrong").await), "28P01");
        admin.run(&format!("ALTER USER alice {unlock}")).await;
    }
    admin.run("ALTER USER alice PASSWORD 'pass2' NOLOGIN").await;
    gateway.restart();
    assert_eq!(code(gateway.login("alice", "pass2").await), "28000");
}

#[tokio::test]
async fn attributes_take_a_privilege_even_for_oneself_and_are_never_roots() {
    let gateway = Gateway::start();
    let alice = gateway.user("alice", &[]).await;
    let admin = gateway.user("admin", &["ALL"]).await;
    let root = gateway.root().await;
    for attribute in [
        "LOGIN",
        "VALID UNTIL 'infinity'",
        "CONNECTION LIMIT -1",
        "BACKEND ROLE DEFAULT",
    ] {
        let own = format!("ALTER USER alice PASSWORD 'pass1' {attribute}");
        assert_eq!(alice.code(&own).await, "42501", "{attribute}");
        for client in [&admin, &root] {
            assert_eq!(
                client.code(&format!("ALTER USER root {attribute}")).await,
                "42501"
            );
        }
    }
    assert_eq!(
        admin.code("ALTER USER alice BACKEND ROLE DEFAULT").await,
        "42501"
    );
    assert_eq!(
        admin
            .code("CREATE USER bobby 'pass1' BACKEND ROLE 'postgres'")
            .await,
        "42501"
    );
    assert_eq!(
        root.code("ALTER USER alice VALID UNTIL '2001-01-01'").await,
        "22023"
    );
    assert_eq!(
        root.code("ALTER USER alice CONNECTION LIMIT -2").await,
        "22023"
    );
}

#[tokio::test]
async fn a_connection_limit_counts_that_users_connections() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    root.run("CREATE USER alice PASSWORD 'pass1' CONNECTION LIMIT 1 VALID UNTIL '2090-01-01'")
        .await;
    let mut first = Raw::login(gateway.port, "alice", "pass1");
    assert_eq!(code(gateway.login("alice", "pass1").await), "53300");
    assert_eq!(
        notices(&mut first, "EXPLAIN ACCESS SELECT 1"),
        ["NOTICE: user alice has VALID UNTIL '2090-01-01T00:00:00Z', CONNECTION LIMIT 1"]
    );
    let listing =
        "SELECT rolcanlogin, rolconnlimit, rolvaliduntil FROM pg_roles WHERE rolname = 'alice'";
    assert_eq!(root.rows(listing).await, ["t|1|2090-01-01T00:00:00Z"]);
    drop(first);
    eventually("the place is free", || {
        let replies = Raw::open(gateway.port).try_login("alice", "pass1");
        (replies.last()?.tag == 'Z').then_some(())
    });
}

#[tokio::test]
async fn where_a_backend_role_cannot_be_taken_nothing_runs() {
    let gateway = Gateway::start();
    gateway.user("alice", &[]).await;
    let mut alice = Raw::login(gateway.port, "alice", "pass1");
    let root = gateway.root().await;
    assert_eq!(
        root.code("ALTER USER alice BACKEND ROLE 'north'").await,
        "0A000"
    );
    apply(
        &gateway,
        "format = 2\nusers.alice.backend_role = 'north'",
        &[],
    );
    assert_eq!(alice.summary(), "E(57P01)");
    assert_eq!(code(gateway.login("alice", "pass1").await), "28000");
    root.run("ALTER USER alice BACKEND ROLE DEFAULT").await;
    gateway.login("alice", "pass1").await.unwrap();
}
