//! Sharing a store while nothing fails.

use super::cable::Cable;
use super::*;
use crate::harness::loads::{HOG, large_policy};
use crate::harness::postgres::{PASSWORD, Postgres};
use crate::harness::{Raw, code};
use crate::policy::{apply, fails, succeeds};

#[tokio::test]
async fn without_a_shared_store_a_gateway_lists_itself() {
    let gateway = Gateway::with("[gateways]\nname = 'alone'");
    let root = gateway.root().await;
    assert_eq!(
        root.columns("SHOW GATEWAYS").await,
        ["gateway", "address", "process", "version", "state"]
    );
    assert_eq!(listed(&root).await, ["alone live"]);
    assert_eq!(
        gateway
            .user("alice", &["ALL"])
            .await
            .code("SHOW GATEWAYS")
            .await,
        "42501"
    );
}

#[tokio::test]
async fn a_change_on_one_gateway_holds_on_the_others_at_once() {
    let Some(store) = Postgres::start() else {
        return;
    };
    let [a, b, mut c] = ["a", "b", "c"].map(|name| start(&store.url(), name, STEADY));
    let root = a.root().await;
    assert_eq!(listed(&root).await, ["a live", "b live", "c live"]);
    for number in 0..10 {
        root.run(&format!("CREATE USER user{number} 'pass1'")).await;
        b.login(&format!("user{number}"), "pass1").await.unwrap();
    }
    admit_alice(&root).await;
    let on_b = b.login("alice", "pass1").await.unwrap();
    let on_c = c.login("alice", "pass1").await.unwrap();
    let prepared = on_b.prepare(READ).await.unwrap();
    for _ in 0..20 {
        on_b.query(&prepared, &[]).await.unwrap();
        on_c.run(READ).await;
        root.run(REVOKE).await;
        assert_eq!(code(on_b.query(&prepared, &[]).await), "42501");
        assert_eq!(on_c.code(READ).await, "42501");
        root.run(GRANT).await;
    }
    root.run("ALTER USER alice SET PASSWORD 'pass2'").await;
    assert_eq!(code(c.login("alice", "pass1").await), "28P01");

    root.run("DROP USER alice").await;
    let closed = async {
        while !(on_b.is_closed() && on_c.is_closed()) {
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(TEST_TIMEOUT, closed)
        .await
        .expect("her idle connections end");

    c.signal("TERM");
    assert!(c.wait().success());
    assert_eq!(listed(&root).await, ["a live", "b live"]);
    assert!(!a.path("data/policy.redb").exists());
}

#[tokio::test]
async fn first_starts_that_race_make_one_store() {
    let Some(store) = Postgres::start() else {
        return;
    };
    let mut gateways =
        ["a", "b", "c"].map(|name| Gateway::stopped(&settings(&store.url(), name, STEADY)));
    std::thread::scope(|scope| {
        for (number, gateway) in gateways.iter_mut().enumerate() {
            gateway.set_variable("PATHGATE_ROOT_PASSWORD", &format!("first{number}"));
            scope.spawn(|| gateway.restart());
        }
    });
    let mut accepted = Vec::new();
    for gateway in &gateways {
        for password in ["first0", "first1", "first2"] {
            accepted.extend(gateway.login("root", password).await.ok().map(|_| password));
        }
    }
    assert_eq!(accepted, [accepted[0]; 3]);
    assert_eq!(store.sql("SELECT revision FROM pathgate.store"), "1");
}

#[tokio::test]
async fn a_change_moves_only_what_it_touches() {
    let Some(store) = Postgres::start() else {
        return;
    };
    let cable = Cable::to(&store);
    let a = start(&store.url(), "a", STEADY);
    apply(
        &a,
        &(0..2000).fold("format = 1\n".to_owned(), |text, n| {
            text + &format!("[users.user{n}]\n")
        }),
        &[],
    );
    let root = a.root().await;
    admit_alice(&root).await;
    let b = start(&cable.url(), "b", STEADY);
    let alice = b.login("alice", "pass1").await.unwrap();
    let loaded = cable.received();
    root.run(REVOKE).await;
    assert_eq!(alice.code(READ).await, "42501");
    assert!(
        cable.received() - loaded < loaded / 10,
        "{loaded} bytes, then {}",
        cable.received() - loaded
    );
}

#[tokio::test]
async fn a_backup_moves_a_file_store_into_an_empty_shared_one() {
    let Some(store) = Postgres::start() else {
        return;
    };
    let mut old = Gateway::start();
    old.user("alice", &["READ_TIMESERIES ON root.a.**"]).await;
    let plain = succeeds(&old, &["policy", "dump"]);
    let backup = succeeds(&old, &["policy", "dump", "--hashes"]);
    old.configure(&format!(
        "audit.log = 'audit.jsonl'\n{}",
        settings(&store.url(), "a", STEADY)
    ));
    assert!(
        old.try_restart()
            .unwrap_err()
            .contains("holds no policy, although ./data/policy.redb does")
    );
    std::fs::write(old.path("plain.toml"), plain).unwrap();
    old.set_variable("PATHGATE_ROOT_PASSWORD", "other");
    for command in [
        &["policy", "dump"][..],
        &["policy", "apply", "plain.toml"],
        &["reset-root-password"],
    ] {
        assert!(fails(&old, command).contains("there is no policy at postgres://127.0.0.1"));
    }
    assert!(succeeds(&old, &["check"]).contains("holds no policy yet"));
    apply(&old, &backup, &["--dry-run"]);
    assert_eq!(
        store.sql("SELECT count(*) FROM pg_namespace WHERE nspname = 'pathgate'"),
        "0"
    );

    apply(&old, &backup, &[]);
    assert_eq!(succeeds(&old, &["policy", "dump", "--hashes"]), backup);
    let b = start(&store.url(), "b", STEADY);
    let alice = b.login("alice", "pass1").await.unwrap();
    alice.run(READ).await;
    apply(&old, "format = 1\n[users.alice]", &[]);
    assert_eq!(alice.code(READ).await, "42501");
    succeeds(&old, &["reset-root-password"]);
    assert_eq!(
        listed(&b.login("root", "other").await.unwrap()).await,
        ["b live"]
    );
    let audit = std::fs::read_to_string(old.path("audit.jsonl")).unwrap();
    assert!(
        audit.contains("policy apply: - user alice: READ_TIMESERIES on root.a.**"),
        "{audit}"
    );
}

#[tokio::test]
async fn a_store_of_format_1_opens_whole_and_a_newer_one_is_refused() {
    let Some(store) = Postgres::start() else {
        return;
    };
    store.sql(include_str!("../../fixtures/store-v1.sql"));
    let mut gateway = start(&store.url(), "a", BRISK);
    let root = gateway.login("root", "fixture").await.unwrap();
    assert_eq!(root.rows("LIST USER").await, ["alice", "root", "调度员甲"]);
    let expected = [
        "|root.** : LIST_USER",
        "|root.`a.b`.d* : INSERT_TIMESERIES READ_TIMESERIES",
        "crew|root.ln.** : READ_TIMESERIES",
    ];
    assert_eq!(root.rows("LIST PRIVILEGES USER alice").await, expected);
    gateway.login("调度员甲", "密码密码").await.unwrap();
    until(&root, "DROP ROLE crew", "ok").await;

    store.sql("UPDATE pathgate.store SET format = 3");
    until(&root, "LIST USER", "57P03").await;
    assert!(
        gateway
            .try_restart()
            .unwrap_err()
            .contains("has format 3, and this version reads format 2")
    );
    store.sql(
        "UPDATE pathgate.store SET format = 1; DELETE FROM pathgate.records WHERE name = 'root'",
    );
    assert!(gateway.try_restart().unwrap_err().contains("lacks root"));
}

#[tokio::test]
async fn the_rules_for_starting_hold_for_a_shared_store() {
    let Some(store) = Postgres::start() else {
        return;
    };
    let mut a = Gateway::stopped(&settings(&store.url(), "a", STEADY));
    // An address for documentation, which no machine has.
    let exposed = ["serve", "--listen", "192.0.2.1:5667"];
    assert!(fails(&a, &exposed).contains("Set PATHGATE_ROOT_PASSWORD"));
    a.restart();
    assert!(fails(&a, &exposed).contains("ALTER USER root SET PASSWORD"));
    let root = a.root().await;
    store.sql("UPDATE pathgate.gateways SET exposed = true");
    assert!(
        root.error("ALTER USER root SET PASSWORD 'root'")
            .await
            .message()
            .contains("beyond loopback")
    );

    let md5_forms =
        || store.sql("SELECT count(*) FROM pathgate.records WHERE record LIKE '%\"md5\":\"md5%'");
    let scram = |name| {
        format!(
            "login.method = 'scram-sha-256'\n{}",
            settings(&store.url(), name, STEADY)
        )
    };
    let b = Gateway::with(&scram("b"));
    assert_eq!(md5_forms(), "1", "gateway a still needs it");
    a.root().await;
    a.signal("TERM");
    a.wait();
    a.configure(&scram("a"));
    a.restart();
    assert_eq!(md5_forms(), "0");
    b.root().await;
}

#[tokio::test]
async fn the_store_is_reached_over_tls_by_an_account_that_owns_only_its_schema() {
    let Some(mut store) = Postgres::start() else {
        return;
    };
    let issue = || rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let issued = issue();
    let other = issue();
    store.write("data/server.key", &issued.signing_key.serialize_pem());
    let trusted = store.write("data/server.crt", &issued.cert.pem());
    store.sql("CREATE USER keeper PASSWORD 'pass1'; CREATE SCHEMA pathgate AUTHORIZATION keeper");
    store.sql("ALTER SYSTEM SET ssl = on");
    store.stop();
    store.resume();
    let url = |roots: std::path::PathBuf| {
        let port = store.port;
        let roots = roots.display();
        format!(
            "postgres://keeper:pass1@127.0.0.1:{port}/postgres?sslmode=verify-full&sslrootcert={roots}"
        )
    };
    let mut gateway = start(&url(trusted), "a", STEADY);
    admit_alice(&gateway.root().await).await;
    gateway.configure(&settings(
        &url(store.write("other.crt", &other.cert.pem())),
        "a",
        STEADY,
    ));
    assert!(gateway.try_restart().unwrap_err().contains("certificate"));
}

#[tokio::test]
async fn of_several_servers_the_one_that_takes_writes_is_used() {
    let Some([standby, primary]) =
        Postgres::start().map(|first| [first, Postgres::start().unwrap()])
    else {
        return;
    };
    standby.sql("ALTER DATABASE postgres SET default_transaction_read_only = on");
    let both = standby
        .url()
        .replace('@', &format!("@127.0.0.1:{},", primary.port));
    admit_alice(&start(&both, "a", STEADY).root().await).await;
    assert_eq!(primary.sql("SELECT count(*) FROM pathgate.records"), "2");
}

#[test]
fn no_error_shows_the_stores_password() {
    let Some(mut store) = Postgres::start() else {
        return;
    };
    let good = store.url();
    let complaint = |url: &str, cause: &str| {
        let gateway = Gateway::stopped(&settings(url, "a", BRISK));
        for command in ["serve", "check"] {
            let text = fails(&gateway, &[command]);
            assert!(text.contains(cause) && !text.contains(PASSWORD), "{text}");
        }
    };
    complaint(&good.replace('@', "x@"), "password authentication failed");
    complaint(&format!("{good}x"), "does not exist");
    complaint(&format!("{good}?colour=red"), "unknown option");
    complaint(
        &good.replace("postgres://", "mysql://"),
        "starts with postgres://",
    );
    store.stop();
    complaint(&good, "cannot use the store postgres://127.0.0.1");
}

#[tokio::test]
async fn parallel_guesses_get_no_more_verdicts_than_the_throttle_allows() {
    let Some(store) = Postgres::start() else {
        return;
    };
    let gateway = start(&store.url(), "one", STEADY);
    let mut guesses: Vec<_> = (0..300).map(|_| Raw::open(gateway.port)).collect();
    for guess in &mut guesses {
        guess.startup(&[("user", "root")]);
        guess.receive();
    }
    for guess in &mut guesses {
        guess.send('p', &[b"md5wrong\0"]);
    }
    let verdicts = guesses.iter_mut().map(Raw::summary);
    let wrong = verdicts.filter(|verdict| verdict == "E(28P01)").count();
    assert!((5..20).contains(&wrong), "{wrong}");
}

#[tokio::test]
async fn no_load_on_the_policy_lets_a_lease_lapse_or_floods_the_store() {
    let Some(store) = Postgres::start() else {
        return;
    };
    let with_metrics = format!(
        "metrics = '127.0.0.1:0'\n{}",
        settings(&store.url(), "one", "lease_ms = 4000")
    );
    let gateway = Gateway::with(&with_metrics);
    let root = gateway.root().await;
    root.run(&format!("CREATE USER {HOG} 'pass1'; {}", large_policy()))
        .await;
    let changes = || gateway.metric("policy_changes_total").unwrap();
    let before = changes();
    let started = std::time::Instant::now();
    let listing = "LIST ACCESS ON root.**.x;".repeat(10_000);
    let changing = format!("ALTER USER {HOG} SET PASSWORD 'pass1';").repeat(10_000);
    let hogs = [&listing, &listing, &changing, &changing].map(|text| {
        let mut hog = Raw::login(gateway.port, HOG, "pass1");
        hog.start(text);
        hog
    });
    let mut own = 0.0;
    while started.elapsed().as_secs() < 5 {
        root.run(&format!("CREATE ROLE role{own}")).await;
        own += 1.0;
        assert!(gateway.metric("lease_remaining_seconds") > Some(0.0));
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
    // Five at once, and then one a second.
    let allowed = 6.0 + started.elapsed().as_secs_f64();
    assert!((1.0..allowed).contains(&(changes() - before - own)));
    drop(hogs);
}
