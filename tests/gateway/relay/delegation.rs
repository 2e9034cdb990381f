//! Backend roles, and expiry and hints on the relay.

use super::{Scene, or_skip};
use crate::delegation::{notices, sleep_until, soon};
use crate::harness::{Raw, Sql, code};

/// As little is refused as the settings can arrange.
const WIDE_OPEN: &str = "allow.settings = ['role', 'session_authorization']\n\
    allow.functions = ['set_config']";

/// Gives alice every privilege, and a backend role that reads only its own rows of `public.t`.
async fn fenced() -> Option<(Scene, String)> {
    let scene = Scene::with(WIDE_OPEN).await?;
    let account = &scene.database.name;
    let role = format!("{account}_north");
    let create = format!("CREATE ROLE {role}; GRANT {role} TO {account}");
    scene.database.superuser.run(&create).await;
    let fence = format!(
        "INSERT INTO public.t VALUES (1, '{role}'), (2, 'other'); GRANT SELECT ON public.t TO {role};
        ALTER TABLE public.t ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON public.t USING (v = current_user)"
    );
    scene.database.direct.run(&fence).await;
    scene
        .root
        .run(&format!(
            "GRANT ALL ON root.** TO USER alice; ALTER USER alice BACKEND ROLE '{role}'"
        ))
        .await;
    Some((scene, role))
}

fn assert_fenced(alice: &mut Raw, after: &str) {
    assert_eq!(
        alice.query("SELECT id FROM public.t").replace("S ", ""),
        "T D C(SELECT 1) Z(I)",
        "{after}"
    );
    let refusal = alice.start("SELECT v FROM secret.s").until('E');
    assert!(refusal.field('M').contains("permission denied"), "{after}");
    alice.until('Z');
}

#[tokio::test]
async fn nothing_that_a_user_sends_leaves_their_backend_role() {
    let (scene, _) = or_skip!(fenced().await);
    // The connection from before the role was set has been closed.
    assert!(
        scene
            .alice
            .simple_query("SELECT v FROM secret.s")
            .await
            .is_err()
    );
    let account = &scene.database.name;
    let mut alice = scene.raw();
    for text in [
        "DISCARD ALL",
        "RESET ALL",
        "BEGIN; SET LOCAL work_mem = '1MB'; ROLLBACK",
    ] {
        assert!(!alice.query(text).contains("E("), "{text}");
        assert_fenced(&mut alice, text);
    }
    assert_eq!(
        alice.statement("DISCARD ALL").sync(),
        "1 2 C(DISCARD ALL) Z(I)"
    );
    assert_fenced(&mut alice, "DISCARD ALL as a prepared statement");
    // Another user's analysis of these is in the cache first.
    let other = scene.gateway.user("other", &[]).await;
    for text in [
        "RESET ROLE".into(),
        "SET ROLE NONE".into(),
        "SET role = DEFAULT".into(),
        format!("SET SESSION \"ROLE\" TO {account}"),
        format!("SET SESSION AUTHORIZATION {account}"),
        "RESET SESSION AUTHORIZATION".into(),
        "SELECT set_config('ROLE', 'none', false)".into(),
        "SELECT pg_catalog.set_config('ro' || 'le', 'none', false)".into(),
        "DO $$ BEGIN SET ROLE NONE; END $$".into(),
    ] {
        _ = other.simple_query(&text).await;
        assert_eq!(alice.query(&text), "E(42501) Z(I)", "{text}");
        assert_fenced(&mut alice, &text);
    }
    other.run("SET ROLE NONE").await;
    for options in ["-c role=none", "--ROLE=none"] {
        let mut config = tokio_postgres::Config::new();
        config
            .host("127.0.0.1")
            .port(scene.gateway.port)
            .options(options);
        let login = config
            .user("alice")
            .password("pass1")
            .connect(tokio_postgres::NoTls);
        assert_eq!(code(login.await), "42501");
    }
}

#[tokio::test]
async fn a_new_backend_connection_takes_the_role_again_or_runs_nothing() {
    let (scene, role) = or_skip!(fenced().await);
    let account = &scene.database.name;
    let mut alice = scene.raw();
    let lose_connection = async |alice: &mut Raw| {
        let pid = alice
            .start("SELECT pg_backend_pid()")
            .until('D')
            .cells()
            .remove(0);
        alice.until('Z');
        scene
            .database
            .superuser
            .run(&format!("SELECT pg_terminate_backend({pid}, 60000)"))
            .await;
        // An authority statement lets the gateway see the loss while nothing is running.
        alice.query("SHOW CURRENT_USER");
    };
    lose_connection(&mut alice).await;
    assert_fenced(&mut alice, "a lost connection");
    scene
        .database
        .superuser
        .run(&format!("REVOKE {role} FROM {account}"))
        .await;
    lose_connection(&mut alice).await;
    let refusal = alice.start("SELECT v FROM secret.s").until('E');
    assert!(
        refusal.field('D').contains("must be a member"),
        "{refusal:?}"
    );
    for name in [role.as_str(), "no such role"] {
        scene
            .root
            .run(&format!("ALTER USER alice BACKEND ROLE '{name}'"))
            .await;
        if let Ok(alice) = scene.gateway.login("alice", "pass1").await {
            assert_eq!(alice.code("SELECT 1").await, "08006");
        }
    }
    scene
        .root
        .run("ALTER USER alice BACKEND ROLE DEFAULT")
        .await;
    assert_eq!(
        scene.raw().query("SELECT id FROM public.t"),
        "T D D C(SELECT 2) Z(I)"
    );
}

#[tokio::test]
async fn names_are_resolved_as_the_backend_role_sees_them() {
    let (scene, role) = or_skip!(fenced().await);
    let account = &scene.database.name;
    let schemas = format!(
        "CREATE SCHEMA {role} AUTHORIZATION {role} CREATE VIEW m AS SELECT 'role' AS v;
        CREATE SCHEMA {account} CREATE VIEW m AS SELECT 'account' AS v"
    );
    scene.root.run(&schemas).await;
    // The service account itself can now use nothing of the role's.
    let alter = format!(
        "ALTER ROLE {account} NOINHERIT; REVOKE {role} FROM {account}; GRANT {role} TO {account}"
    );
    scene.database.superuser.run(&alter).await;
    scene.root.run("CREATE SCHEMA later").await;
    let other = scene.gateway.user("other", &["READ_TIMESERIES"]).await;
    assert_eq!(other.rows("SELECT v FROM m").await, ["account"]);
    let alice = scene.gateway.login("alice", "pass1").await.unwrap();
    assert_eq!(alice.rows("SELECT v FROM m").await, ["role"]);
    alice.run("SET search_path = public, \"$user\"").await;
    assert_eq!(
        alice.rows("SELECT v, current_user FROM m").await,
        [format!("role|{role}")]
    );
    assert_eq!(alice.rows("SHOW CURRENT_USER").await, ["alice"]);
}

#[tokio::test]
async fn an_end_reaches_a_cached_verdict_and_a_running_result() {
    let scene = or_skip!(Scene::new().await);
    let (mut cached, mut reading) = (scene.raw(), scene.raw());
    let (end, until) = soon();
    scene
        .root
        .run(&format!(
            "GRANT READ ON root.secret.** TO USER alice {until}"
        ))
        .await;
    cached.parse("s", "SELECT v FROM secret.m").sync();
    let execute = |alice: &mut Raw| alice.bind("", "s", &[]).execute("", 0).sync();
    assert_eq!(execute(&mut cached), "2 D C(SELECT 1) Z(I)");
    reading
        .start("SELECT v, generate_series(1, 1000000000) FROM secret.m")
        .until('D');
    sleep_until(end);
    assert_eq!(execute(&mut cached), "E(42501) Z(I)");
    assert_eq!(reading.until('E').field('C'), "42501");
}

#[tokio::test]
async fn times_are_in_the_servers_zone_and_hints_in_its_sql() {
    let scene = or_skip!(Scene::new().await);
    let bobby = scene.gateway.user("bobby", &[]).await;
    let mut root = Raw::login(scene.gateway.port, "root", "root");
    let text = "SET TIME ZONE 'Asia/Tokyo'; GRANT READ ON root.public.t.id TO USER bobby VALID UNTIL '2090-01-01'";
    assert_eq!(
        notices(&mut root, text),
        ["NOTICE: READ stands for READ_TIMESERIES"]
    );
    bobby.run("SET TIME ZONE -3").await;
    let listed = "|root.public.t.id|READ_TIMESERIES|f|2089-12-31 12:00:00-03";
    assert_eq!(bobby.rows("LIST PRIVILEGES").await, [listed]);
    let error = bobby.error("SELECT * FROM t").await;
    assert!(
        error
            .hint()
            .unwrap()
            .starts_with("SELECT id FROM public.t\n"),
        "{error}"
    );
    let error = scene.root.error("GRANT SELECT ON t TO bobby").await;
    scene.root.run(error.hint().unwrap()).await;
    bobby.run("SELECT * FROM t").await;
}
