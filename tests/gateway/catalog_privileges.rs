//! `has_table_privilege` and its kin follow the grants, and tell nothing of what is hidden.

use tokio_postgres::Client;

use crate::harness::{Gateway, Sql};

/// Alice may read all of `whole`, and `a` and `b` of `part`. She may write `a` of both.
async fn with_alice() -> (Gateway, Client, Client) {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    for device in ["db.whole", "db.part", "db.secret", "hidden.d"] {
        root.run(&format!(
            "INSERT INTO root.{device}(time, a, b, c) VALUES (1, 1, 1, 1)"
        ))
        .await;
    }
    let grants = [
        "READ_TIMESERIES, DELETE_TIMESERIES ON root.db.whole.*",
        "READ_TIMESERIES ON root.db.part.a",
        "READ_TIMESERIES ON root.db.part.b",
        "INSERT_TIMESERIES ON root.db.*.a",
    ];
    let alice = gateway.user("alice", &grants).await;
    (gateway, root, alice)
}

async fn ask(client: &Client, call: &str) -> String {
    client.rows(&format!("SELECT {call}")).await.concat()
}

#[tokio::test]
async fn the_answers_follow_the_grants() {
    let (_gateway, root, alice) = with_alice().await;
    for (function, arguments, answer) in [
        ("table", "'whole', 'select'", "t"),
        ("table", "'whole', 'insert'", "f"),
        ("table", "'whole', 'Insert, DELETE'", "t"),
        ("table", "'whole'::regclass, 'truncate'", "t"),
        ("table", "'whole', 'select with grant option'", "f"),
        ("table", r#"'"root.db".part', 'select'"#, "f"),
        ("table", "'pg_class', 'select'", "t"),
        ("table", "'pg_class', 'delete'", "f"),
        ("table", "NULL, 'select'", "null"),
        ("any_column", "'part', 'select'", "t"),
        ("any_column", "'part', 'insert'", "t"),
        ("any_column", "'part', 'update'", "f"),
        ("any_column", "'whole', 'update'", "t"),
        ("column", "'part', 'a', 'insert'", "t"),
        ("column", "'part', 'b', 'insert'", "f"),
        ("column", "'part', 'time', 'select'", "t"),
        ("column", "'part', 2::int2, 'insert'", "t"),
        ("column", "'part', 3::int2, 'insert'", "f"),
        ("schema", "'root.db', 'usage'", "t"),
        ("schema", "'root.db', 'create'", "f"),
        ("schema", "'public', 'usage'", "t"),
        ("database", "current_database(), 'connect'", "t"),
        ("database", "current_database(), 'create, temp'", "f"),
    ] {
        let call = |user| format!("has_{function}_privilege({user}{arguments})");
        let answers = [
            ask(&alice, &call("")).await,
            ask(&alice, &call("current_user, ")).await,
            ask(&root, &call("'alice', ")).await,
        ];
        assert_eq!(answers, [answer; 3], "{}", call(""));
    }
    assert_eq!(
        alice
            .code("SELECT has_table_privilege('whole', 'usage')")
            .await,
        "22023"
    );
    assert_eq!(
        ask(
            &root,
            "has_table_privilege('secret', 'update with grant option')"
        )
        .await,
        "t"
    );
    assert_eq!(
        ask(
            &root,
            "has_schema_privilege('alice', 'root.hidden', 'usage')"
        )
        .await,
        "f"
    );
    assert_eq!(
        ask(&root, "has_table_privilege('public', 'whole', 'select')").await,
        "f"
    );
}

#[tokio::test]
async fn a_grant_to_a_role_and_a_revoke_show_at_once() {
    let (_gateway, root, alice) = with_alice().await;
    let calls =
        "has_table_privilege('part', 'select with grant option'), pg_has_role('team', 'member')";
    root.run(
        "CREATE ROLE team; GRANT READ_TIMESERIES ON root.db.** TO ROLE team WITH GRANT OPTION;
         GRANT team TO alice",
    )
    .await;
    assert_eq!(ask(&alice, calls).await, "t|t");
    assert_eq!(
        ask(&root, "has_table_privilege('team', 'part', 'select')").await,
        "t"
    );
    root.run("REVOKE team FROM alice; GRANT USER alice PRIVILEGES LIST_ROLE")
        .await;
    assert_eq!(ask(&alice, calls).await, "f|f");
}

#[tokio::test]
async fn what_is_hidden_is_answered_as_what_does_not_exist() {
    let (_gateway, root, alice) = with_alice().await;
    root.run("CREATE USER boris 'pass1'; CREATE ROLE team")
        .await;
    for (call, hidden, state) in [
        ("has_table_privilege('?', 'insert')", "secret", "42P01"),
        ("has_any_column_privilege('?', 'insert')", "secret", "42P01"),
        ("has_column_privilege('part', '?', 'select')", "c", "42703"),
        ("has_schema_privilege('?', 'usage')", "root.hidden", "3F000"),
        (
            "has_table_privilege('?', 'whole', 'select')",
            "boris",
            "42704",
        ),
        (
            "has_table_privilege('?', 'whole', 'select')",
            "team",
            "42704",
        ),
        ("pg_has_role('?', 'member')", "team", "42704"),
    ] {
        let text = |name| format!("SELECT {}", call.replace('?', name));
        root.run(&text(hidden)).await;
        let (refused, missing) = (
            alice.error(&text(hidden)).await,
            alice.error(&text("nothing")).await,
        );
        assert_eq!(
            [refused.code().code(), missing.code().code()],
            [state; 2],
            "{call}"
        );
        assert_eq!(
            refused.message(),
            missing.message().replace("nothing", hidden)
        );
    }
    let table = ask(&root, "'secret'::regclass::oid").await;
    let schema = ask(&root, r#"'"root.hidden"'::regnamespace::oid"#).await;
    let by_number = format!(
        "has_any_column_privilege({table}, 'insert'), has_schema_privilege({schema}, 'usage'),
         has_column_privilege('part', 4::int2, 'select')"
    );
    assert_eq!(ask(&root, &by_number).await, "t|t|t");
    assert_eq!(ask(&alice, &by_number).await, "null|null|null");
}
