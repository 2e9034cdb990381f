//! Names are judged as the backend will resolve them, through definitions, search paths and
//! rollbacks.

use super::{Scene, or_skip};
use crate::harness::postgres::Postgres;
use crate::harness::{Gateway, Raw, Sql, TEST_TIMEOUT, eventually};

#[tokio::test]
async fn a_path_that_was_undone_is_not_believed() {
    let scene = or_skip!(Scene::new().await);
    let failure = "SET search_path = mine; SELECT v::int FROM m";
    let stories: [&[&str]; 8] = [
        &["BEGIN", "SET search_path = mine", "TABLE m", "ROLLBACK"],
        &["BEGIN; SET LOCAL search_path = mine", "TABLE m", "COMMIT"],
        &["SET LOCAL search_path = mine"],
        &[failure],
        &["SET search_path = mine; TABLE secret.s"],
        &["BEGIN", failure, "COMMIT"],
        &[
            "BEGIN; SAVEPOINT a; SET search_path = mine",
            "TABLE m",
            "ROLLBACK TO a",
        ],
        &["BEGIN; SET search_path = mine", "ROLLBACK AND CHAIN"],
    ];
    for (story, extended) in stories
        .iter()
        .flat_map(|story| [(story, false), (story, true)])
    {
        let mut raw = scene.raw();
        raw.query("SET search_path = secret");
        story.iter().for_each(|text| _ = raw.start(text));
        if extended {
            raw.send('C', &[b"Snone\0"])
                .statement("TABLE m")
                .send('S', &[]);
        } else {
            raw.start("TABLE m");
        }
        story.iter().for_each(|_| _ = raw.summary());
        let outcome = raw.summary();
        assert!(outcome.contains("E(42501)"), "{story:?}: {outcome}");
    }
}

#[tokio::test]
async fn the_path_at_login_is_the_backends_or_the_clients() {
    let scene = or_skip!(Scene::new().await);
    scene
        .database
        .direct
        .run(&format!(
            "ALTER ROLE {} SET search_path = secret",
            scene.database.name
        ))
        .await;
    let mut raw = scene.raw();
    assert_eq!(raw.query("TABLE m"), "E(42501) Z(I)");
    assert!(
        raw.query("SET search_path = mine; TABLE m")
            .starts_with("C(SET) T D C(SELECT 1) ")
    );
    assert!(raw.query("DISCARD ALL").starts_with("C(DISCARD ALL) "));
    assert_eq!(raw.query("TABLE m"), "E(42501) Z(I)");
    let mut config = tokio_postgres::Config::new();
    config
        .host("127.0.0.1")
        .port(scene.gateway.port)
        .user("alice")
        .password("pass1")
        .options("-c search_path=mine");
    assert_eq!(
        super::open(&config).await.rows("RESET ALL; TABLE m").await,
        ["mine"]
    );
}

#[tokio::test]
async fn asking_for_the_path_spares_the_unnamed_statement() {
    let scene = or_skip!(Scene::new().await);
    let mut raw = scene.raw();
    raw.statement("SET search_path = mine")
        .parse("", "TABLE m")
        .sync();
    assert_eq!(
        raw.bind("", "", &[]).execute("", 0).sync(),
        "2 D C(SELECT 1) Z(I)"
    );
}

#[tokio::test]
async fn a_transaction_sees_its_own_definitions_and_others_see_them_once_committed() {
    let scene = or_skip!(Scene::new().await);
    let mut raw = scene.raw();
    assert_eq!(
        raw.query("BEGIN; CREATE TABLE n (a int); INSERT INTO n VALUES (1)"),
        "C(BEGIN) C(CREATE TABLE) C(INSERT 0 1) Z(T)"
    );
    assert_eq!(scene.alice.code("TABLE n").await, "42P01");
    scene.root.run("CREATE TABLE meanwhile (b int)").await;
    assert_eq!(
        raw.query("SELECT a, b FROM n, meanwhile"),
        "T C(SELECT 0) Z(T)"
    );
    raw.query("SAVEPOINT s; DROP TABLE n");
    assert_eq!(raw.query("TABLE n"), "E(42P01) Z(E)");
    assert_eq!(
        raw.statement("ROLLBACK TO s")
            .statement("TABLE n")
            .statement("COMMIT")
            .sync(),
        "1 2 C(ROLLBACK) 1 2 D C(SELECT 1) 1 2 C(COMMIT) Z(I)"
    );
    assert_eq!(scene.alice.rows("TABLE n").await, ["1"]);
}

#[tokio::test]
async fn a_definition_that_was_undone_is_not_believed() {
    let scene = or_skip!(Scene::new().await);
    scene.root.run("CREATE TABLE secret.wide (id int, w text); GRANT USER alice PRIVILEGES READ_TIMESERIES ON root.secret.wide.id").await;
    let add = "ALTER TABLE mine.m ADD COLUMN w text";
    let read = "SELECT (SELECT w FROM mine.m) FROM secret.wide";
    let outcome = |story: &[&str]| {
        let mut raw = scene.raw();
        story.iter().for_each(|text| _ = raw.start(text));
        let last = story.iter().map(|_| raw.summary()).last().unwrap();
        raw.query("ROLLBACK");
        last
    };
    assert_eq!(outcome(&["BEGIN", add, "ROLLBACK", read]), "E(42501) Z(I)");
    assert_eq!(
        outcome(&["BEGIN; SAVEPOINT s", add, "ROLLBACK TO s", read]),
        "E(42501) Z(E)"
    );
    assert_eq!(
        outcome(&[&format!("{add}; SELECT v::int FROM mine.m"), read]),
        "E(42501) Z(I)"
    );
    assert_eq!(
        outcome(&[&format!("BEGIN; {add}; ROLLBACK; {read}")]),
        "E(0A000) Z(I)"
    );
    assert_eq!(
        outcome(&[
            "BEGIN ISOLATION LEVEL SERIALIZABLE; SAVEPOINT s",
            add,
            "ROLLBACK TO s",
            read
        ]),
        "E(0A000) Z(E)"
    );
}

#[tokio::test]
async fn a_definition_through_the_gateway_counts_at_once_for_everyone() {
    let scene = or_skip!(Scene::new().await);
    let mut root = Raw::login(scene.gateway.port, "root", "root");
    scene.alice.run("SET search_path = public, mine").await;
    scene
        .root
        .run("REVOKE USER alice PRIVILEGES READ_TIMESERIES ON root.public.**")
        .await;
    for create in [
        "CREATE TABLE public.m ()",
        "CREATE VIEW public.m AS TABLE secret.m",
        "DO $$BEGIN CREATE TABLE public.m (); END$$",
    ] {
        assert_eq!(scene.alice.rows("TABLE m").await, ["mine"]);
        root.query(create);
        assert_eq!(scene.alice.code("TABLE m").await, "42501", "{create}");
        root.query(if create.contains("VIEW") {
            "DROP VIEW public.m"
        } else {
            "DROP TABLE public.m"
        });
    }
}

#[tokio::test]
async fn a_definition_around_the_gateway_is_found_by_name_or_by_the_timer() {
    let scene = or_skip!(Scene::new().await);
    scene.alice.run("TABLE t").await;
    scene
        .database
        .direct
        .run("ALTER TABLE t ADD COLUMN late int")
        .await;
    scene.alice.run("SELECT late FROM t").await;

    let scene = or_skip!(Scene::with("relay.catalog_refresh_ms = 200").await);
    scene
        .alice
        .run("SET search_path = secret, public; TABLE t")
        .await;
    scene.database.direct.run("CREATE TABLE secret.t ()").await;
    let noticed = async { while scene.alice.simple_query("TABLE t").await.is_ok() {} };
    tokio::time::timeout(TEST_TIMEOUT, noticed).await.unwrap();
    assert_eq!(scene.alice.code("TABLE t").await, "42501");
}

#[tokio::test]
async fn a_reload_of_the_servers_configuration_does_not_move_a_name() {
    let server = or_skip!(Postgres::start());
    server.sql(super::TABLES);
    let reload = |schema| {
        server.sql(&format!("ALTER SYSTEM SET search_path = {schema}"));
        server.sql("SELECT pg_reload_conf()");
        eventually("the path is new", || {
            (server.sql("SHOW search_path") == schema).then_some(())
        });
    };
    reload("mine");
    let gateway = Gateway::with(&format!(
        "backend = '{}'\nrelay.catalog_refresh_ms = 3600000",
        server.url()
    ));
    let alice = gateway.user("alice", super::ALICE).await;
    assert_eq!(alice.rows("TABLE m").await, ["mine"]);
    reload("secret");
    assert_eq!(alice.rows("TABLE m").await, ["mine"]);
    // An unknown name has the catalog read, which tells of the reload.
    assert_eq!(alice.code("TABLE unknown").await, "42P01");
    assert_eq!(alice.code("TABLE m").await, "42501");
    assert_eq!(alice.code("RESET search_path; TABLE m").await, "42501");
}
