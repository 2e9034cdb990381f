//! Users, roles, grants and the check, through SQL.

use crate::harness::{Gateway, Raw, Sql, code};

#[tokio::test]
async fn a_refusal_names_the_pattern_and_its_hint_can_be_pasted() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    for name in ["plain", "user", "o'neil@x.org", "1234", "調度員甲"] {
        root.execute("CREATE USER $1 $2", &[&name, &"pass1"])
            .await
            .unwrap();
        let user = gateway.login(name, "pass1").await.unwrap();
        let insert = "INSERT INTO root.a.`d-1`(time, `time`) VALUES (1, 2)";
        let refusal = user.error(insert).await;
        assert_eq!(
            refusal.message(),
            "602: No permissions for this operation, please add privilege INSERT_TIMESERIES."
        );
        assert!(
            refusal.detail().unwrap().contains("root.a.`d-1`.time"),
            "{refusal}"
        );
        root.run(refusal.hint().unwrap()).await;
        user.run(insert).await;
        root.run(user.error("LIST ROLE").await.hint().unwrap())
            .await;
        user.run("LIST ROLE").await;
    }
}

#[tokio::test]
async fn rights_are_the_union_of_a_users_own_and_their_roles() {
    let gateway = Gateway::start();
    let (root, alice) = (
        gateway.root().await,
        gateway
            .user("alice", &["READ_TIMESERIES ON root.a.**"])
            .await,
    );
    root.run("CREATE ROLE crew; GRANT ROLE crew PRIVILEGES READ_TIMESERIES ON root.a.**, root.b.*; GRANT crew TO alice").await;
    let explain = "EXPLAIN ACCESS SELECT s FROM root.a, root.b, root.c";
    let expected = [
        "root.a.s|t|user: root.a.**",
        "root.b.s|t|role crew: root.b.*",
        "root.c.s|f|null",
    ];
    assert_eq!(
        alice.rows(explain).await,
        expected.map(|row| format!("READ_TIMESERIES|{row}"))
    );
    root.run("REVOKE USER alice PRIVILEGES READ_TIMESERIES ON root.a.**")
        .await;
    alice.run("SELECT s FROM root.a").await;
    let again = root
        .error("REVOKE USER alice PRIVILEGES READ_TIMESERIES ON root.a.**")
        .await;
    assert!(
        again.hint().unwrap().contains("the role crew (root.a.**)"),
        "{again}"
    );
    root.run("DROP ROLE crew; CREATE ROLE crew; GRANT ROLE crew PRIVILEGES ALL")
        .await;
    assert_eq!(alice.code("SELECT s FROM root.a").await, "42501");
}

#[tokio::test]
async fn several_grants_are_not_added_up_to_cover_one_pattern() {
    let gateway = Gateway::start();
    let alice = gateway
        .user("alice", &["READ_TIMESERIES ON root.a.*, root.a.*.**"])
        .await;
    assert_eq!(alice.code("SELECT ** FROM root.a").await, "42501");
    alice.run("SELECT * FROM root.a.**").await;
}

#[tokio::test]
async fn a_grant_or_revoke_is_all_or_nothing() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    gateway
        .user("alice", &["READ_TIMESERIES ON root.a.**.*"])
        .await;
    assert_eq!(
        root.code("GRANT USER alice PRIVILEGES READ_TIMESERIES ON root.b, root.a.*.**")
            .await,
        "42710"
    );
    assert_eq!(
        root.code("GRANT USER alice PRIVILEGES INSERT_TIMESERIES, LIST_USER ON root.b")
            .await,
        "22023"
    );
    assert_eq!(
        root.code("REVOKE USER alice PRIVILEGES READ_TIMESERIES ON root.a.**.*, root.b")
            .await,
        "42704"
    );
    assert_eq!(
        root.code("GRANT watermark_embedding TO alice, nobody")
            .await,
        "42704"
    );
    assert_eq!(
        root.rows("LIST PRIVILEGES USER alice").await,
        ["|root.a.**.* : READ_TIMESERIES"]
    );
    root.run("GRANT USER alice PRIVILEGES ALL; REVOKE USER alice PRIVILEGES ALL")
        .await;
    assert!(root.rows("LIST PRIVILEGES USER alice").await.is_empty());
}

#[tokio::test]
async fn each_authority_statement_needs_its_own_privilege() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    let admin = gateway.user("admin", &["ALL"]).await;
    for (privilege, statement) in [
        ("CREATE_USER", "CREATE USER other 'pass1'"),
        ("MODIFY_PASSWORD", "ALTER USER other PASSWORD 'pass2'"),
        ("CREATE_ROLE", "CREATE ROLE crew"),
        (
            "GRANT_USER_PRIVILEGE",
            "GRANT USER other PRIVILEGES LIST_USER",
        ),
        (
            "REVOKE_USER_PRIVILEGE",
            "REVOKE USER other PRIVILEGES LIST_USER",
        ),
        (
            "GRANT_ROLE_PRIVILEGE",
            "GRANT ROLE crew PRIVILEGES LIST_USER",
        ),
        (
            "REVOKE_ROLE_PRIVILEGE",
            "REVOKE ROLE crew PRIVILEGES LIST_USER",
        ),
        ("GRANT_USER_ROLE", "GRANT crew TO other"),
        ("REVOKE_USER_ROLE", "REVOKE crew FROM other"),
        ("LIST_USER", "LIST PRIVILEGES USER other"),
        ("LIST_USER", "LIST ACCESS ON root.**"),
        ("LIST_USER", "EXPLAIN ACCESS FOR other LIST USER"),
        ("LIST_ROLE", "LIST ROLE OF USER other"),
        ("DELETE_ROLE", "DROP ROLE crew"),
        ("DELETE_USER", "DROP USER other"),
    ] {
        root.run(&format!("REVOKE USER admin PRIVILEGES {privilege}"))
            .await;
        assert!(
            admin
                .error(statement)
                .await
                .message()
                .ends_with(&format!(" {privilege}.")),
            "{statement}"
        );
        root.run(&format!("GRANT USER admin PRIVILEGES {privilege}"))
            .await;
        admin.run(statement).await;
    }
}

#[tokio::test]
async fn nothing_gives_what_is_roots_alone() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    let admin = gateway.user("admin", &["ALL"]).await;
    for statement in [
        "ALTER USER root SET PASSWORD 'taken'",
        "FLUSH",
        "GRANT watermark_embedding TO admin",
        "SHOW QUERIES",
    ] {
        assert_eq!(admin.code(statement).await, "42501", "{statement}");
        assert_eq!(
            admin.rows(&format!("EXPLAIN ACCESS {statement}")).await,
            ["ROOT_ONLY|root.**|f|null"]
        );
    }
    root.run("CREATE ROLE crew").await;
    for statement in [
        "DROP USER root",
        "GRANT crew TO root",
        "REVOKE USER root PRIVILEGES ALL",
        "GRANT watermark_embedding TO root",
    ] {
        assert_eq!(root.code(statement).await, "42501", "{statement}");
    }
    assert_eq!(
        root.rows("LIST PRIVILEGES USER root").await[0]
            .split(' ')
            .count(),
        2 + 31
    );
}

#[tokio::test]
async fn list_access_shows_who_can_touch_any_part_of_a_pattern() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    gateway
        .user(
            "alice",
            &["READ_TIMESERIES ON root.*.d, root.b.**", "LIST_USER"],
        )
        .await;
    root.run(
        "CREATE ROLE crew; GRANT ROLE crew PRIVILEGES INSERT_TIMESERIES ON root.a.x.s; GRANT crew TO alice",
    )
    .await;
    assert_eq!(
        root.columns("LIST ACCESS ON root.a.**").await,
        ["user", "privilege", "pattern", "role"]
    );
    let rows = root.rows("LIST ACCESS ON root.a.**").await;
    assert_eq!(
        rows[..2],
        [
            "alice|INSERT_TIMESERIES|root.a.x.s|crew",
            "alice|READ_TIMESERIES|root.*.d|"
        ]
    );
    assert!(
        rows.len() == 12 && rows[2..].iter().all(|row| row.starts_with("root|")),
        "{rows:?}"
    );
}

#[tokio::test]
async fn revoke_reaches_a_prepared_statement() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    let alice = gateway.user("alice", &["ALL"]).await;
    let insert = alice
        .prepare("INSERT INTO root.a.d(time, s) VALUES (1, $1)")
        .await
        .unwrap();
    alice.execute(&insert, &[&1.5]).await.unwrap();
    let query = alice.prepare("SELECT s FROM root.a.d").await.unwrap();
    assert_eq!(alice.query(&query, &[]).await.unwrap().len(), 1);
    root.run("REVOKE USER alice PRIVILEGES READ_TIMESERIES, INSERT_TIMESERIES")
        .await;
    assert_eq!(code(alice.execute(&insert, &[&2.5]).await), "42501");
    assert_eq!(code(alice.query(&query, &[]).await), "42501");
    assert_eq!(code(alice.prepare("SELECT * FROM root.a.d").await), "42501");
    assert_eq!(
        code(
            alice
                .prepare("INSERT INTO root.a.d(time, s) VALUES (1, $1)")
                .await
        ),
        "42501"
    );
}

#[tokio::test]
async fn revoke_reaches_an_open_portal() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    let _ = gateway.user("alice", &["READ_TIMESERIES"]).await;
    root.run("INSERT INTO root.a.d(time, s) VALUES (1, 1), (2, 2), (3, 3)")
        .await;
    let mut alice = Raw::login(gateway.port, "alice", "pass1");
    alice.query("BEGIN");
    assert_eq!(
        alice
            .parse("", "SELECT s FROM root.a.d")
            .bind("p", "", &[])
            .execute("p", 1)
            .sync(),
        "1 2 D s Z(T)"
    );
    root.run("CREATE ROLE unrelated").await;
    assert_eq!(alice.execute("p", 1).sync(), "D s Z(T)");
    root.run("REVOKE USER alice PRIVILEGES READ_TIMESERIES")
        .await;
    assert_eq!(alice.execute("p", 1).sync(), "E(42501) Z(E)");
}

#[tokio::test]
async fn revoke_reaches_writes_that_wait_for_their_sync() {
    let gateway = Gateway::with("[audit]\nlog = 'audit'\nstatements = true");
    let root = gateway.root().await;
    let _ = gateway.user("alice", &["INSERT_TIMESERIES"]).await;
    let mut alice = Raw::login(gateway.port, "alice", "pass1");
    alice
        .parse("", "INSERT INTO root.a.d(time, s) VALUES (1, 1)")
        .bind("", "", &[])
        .execute("", 0);
    let admitted = || {
        std::fs::read_to_string(gateway.path("audit"))
            .unwrap()
            .contains("INSERT INTO")
            .then_some(())
    };
    crate::harness::eventually("the insert is admitted", admitted);
    root.run("REVOKE USER alice PRIVILEGES INSERT_TIMESERIES")
        .await;
    assert_eq!(alice.sync(), "1 2 E(42501) Z(I)");
    assert_eq!(root.rows("COUNT TIMESERIES").await, ["0"]);
}

#[tokio::test]
async fn dropping_a_user_ends_their_idle_connections() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    let _ = gateway.user("alice", &[]).await;
    let mut alice = Raw::login(gateway.port, "alice", "pass1");
    root.run("DROP USER alice; CREATE USER alice 'pass1'").await;
    assert_eq!(alice.summary(), "E(57P01)");
}

#[tokio::test]
async fn a_parameter_is_only_ever_a_value() {
    let gateway = Gateway::start();
    let (root, alice) = (
        gateway.root().await,
        gateway
            .user("alice", &["READ_TIMESERIES ON root.a.**"])
            .await,
    );
    root.run("INSERT INTO root.a.d(time, s) VALUES (1, 'x'); INSERT INTO root.b.d(time, s) VALUES (1, 'y')")
        .await;
    for value in ["' OR root.b.d.s = 'y", "root.b.d.s", "s"] {
        assert!(
            alice
                .query("SELECT s FROM root.a.d WHERE s = $1", &[&value])
                .await
                .unwrap()
                .is_empty()
        );
    }
}
