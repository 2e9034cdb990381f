//! What differs in front of QuestDB.

use tokio_postgres::Client;

use super::{or_skip, unique};
use crate::harness::{Gateway, Raw, Sql, live_server};

/// Two tables of two rows each, and `alice`, who may use only the `open` one.
struct Scene {
    gateway: Gateway,
    root: Client,
    alice: Client,
    open: String,
    closed: String,
}

impl Scene {
    async fn new() -> Option<Self> {
        let url = live_server("PATHGATE_TEST_QUESTDB")?;
        let gateway = Gateway::with(&format!(
            "backend = '{url}'\nrelay.catalog_refresh_ms = 3600000"
        ));
        let root = gateway.root().await;
        let open = unique("open");
        let closed = unique("closed");
        for table in [&open, &closed] {
            root.run(&format!(
                "CREATE TABLE {table} (v LONG, ts TIMESTAMP) timestamp(ts) PARTITION BY DAY BYPASS WAL"
            ))
            .await;
            root.run(&format!("INSERT INTO {table} VALUES (1, 1), (2, 2)"))
                .await;
        }
        let grant = format!(
            "READ_TIMESERIES, INSERT_TIMESERIES, CREATE_TIMESERIES ON root.public.{open}.*"
        );
        Some(Self {
            alice: gateway.user("alice", &[&grant]).await,
            gateway,
            root,
            open,
            closed,
        })
    }

    fn raw(&self) -> Raw {
        Raw::login(self.gateway.port, "alice", "pass1")
    }

    /// `verb` is `GRANT` or `REVOKE`.
    async fn closed_table(&self, verb: &str) {
        self.root
            .run(&format!(
                "{verb} USER alice PRIVILEGES READ_TIMESERIES ON root.public.{}.*",
                self.closed
            ))
            .await;
    }
}

#[tokio::test]
async fn both_protocols_and_authority_statements_work() {
    let Scene {
        alice,
        open,
        closed,
        gateway: _gateway,
        ..
    } = or_skip!(Scene::new().await);
    assert_eq!(
        alice
            .rows(&format!("SELECT sum(v) FROM {open} SAMPLE BY 1d; SELECT 7"))
            .await,
        ["3", "7"]
    );
    let statement = alice
        .prepare(&format!("SELECT v FROM {open} WHERE v > $1::long"))
        .await
        .unwrap();
    assert_eq!(
        (statement.columns().len(), statement.params().len()),
        (1, 1)
    );
    assert_eq!(
        alice.query(&format!("{open} LIMIT -1"), &[]).await.unwrap()[0].get::<_, i64>(0),
        2
    );
    assert_eq!(alice.code(&closed).await, "42501");
    let mixed = format!("INSERT INTO {open} VALUES (3, 3); EXPLAIN ACCESS {closed}; SELECT 8");
    assert_eq!(
        alice.rows(&mixed).await,
        [
            format!("READ_TIMESERIES|root.public.{closed}.*|f|null"),
            "8".into()
        ]
    );
    alice
        .run(&format!("ALTER TABLE {open} ADD COLUMN w LONG"))
        .await;
    assert_eq!(
        alice
            .rows(&format!("SELECT count(), count(w) FROM {open}"))
            .await,
        ["3|0"]
    );
}

#[tokio::test]
async fn a_refusal_undoes_its_batch_and_fails_a_transaction_where_an_error_would() {
    let scene = or_skip!(Scene::new().await);
    let mut raw = scene.raw();
    let insert = format!("INSERT INTO {} VALUES (3, 3)", scene.open);
    assert_eq!(
        raw.statement(&insert)
            .statement(&scene.closed)
            .statement(&insert)
            .sync(),
        "1 2 C(INSERT 0 1) E(42501) Z(I)"
    );
    for (failure, state) in [("SELECT sum(1, 2, 3)", "00000"), (&scene.closed, "42501")] {
        raw.query(&format!("BEGIN; {insert}"));
        assert_eq!(raw.statement(failure).sync(), format!("E({state}) Z(T)"));
        assert_eq!(raw.query(failure), format!("E({state}) Z(E)"));
        assert_eq!(raw.query("COMMIT"), "C(COMMIT) Z(I)");
    }
    assert_eq!(
        scene
            .alice
            .rows(&format!("SELECT count() FROM {}", scene.open))
            .await,
        ["2"]
    );
}

#[tokio::test]
async fn replies_that_are_reordered_left_out_or_come_after_an_error_are_followed() {
    let scene = or_skip!(Scene::new().await);
    let mut raw = scene.raw();
    assert_eq!(
        raw.parse("a", "SELECT 1")
            .describe('S', "a")
            .bind("", "a", &[])
            .execute("", 0)
            .sync(),
        "1 2 t T D C(SELECT 1) Z(I)"
    );
    assert_eq!(
        raw.send('C', &[b"Sa\0"])
            .send('C', &[b"Pq\0"])
            .statement(&scene.closed)
            .sync(),
        "3 E(42501) Z(I)"
    );
    let late_failure = format!("SELECT v FROM {} WHERE ts = v::string || 'x'", scene.open);
    assert_eq!(
        raw.statement(&late_failure).statement("SELECT 3").sync(),
        "1 2 E(00000) 1 2 D C(SELECT 1) Z(I)"
    );
    assert_eq!(
        raw.query(&format!("{late_failure}; SELECT 3")),
        "T E(00000) T D C(SELECT 1) Z(I)"
    );
    assert_eq!(raw.query("SELECT 4"), "T D C(SELECT 1) Z(I)");
}

#[tokio::test]
async fn a_revoke_reaches_statements_and_portals_also_through_the_empty_name() {
    let scene = or_skip!(Scene::new().await);
    scene.closed_table("GRANT").await;
    let mut named = scene.raw();
    let mut suspended = scene.raw();
    let mut unnamed = scene.raw();
    assert_eq!(
        named
            .parse("s", &scene.closed)
            .bind("", "s", &[])
            .execute("", 0)
            .sync(),
        "1 2 D D C(SELECT 2) Z(I)"
    );
    suspended.query("BEGIN");
    assert_eq!(
        suspended
            .parse("", &scene.closed)
            .bind("p", "", &[])
            .execute("p", 1)
            .sync(),
        "1 2 D s Z(T)"
    );
    unnamed
        .parse("", "SELECT 1")
        .parse("s", &scene.closed)
        .send('H', &[])
        .until('1');
    scene.closed_table("REVOKE").await;
    assert_eq!(
        named.bind("", "s", &[]).execute("", 0).sync(),
        "E(42501) Z(I)"
    );
    assert_eq!(suspended.execute("p", 1).sync(), "E(42501) Z(T)");
    assert_eq!(
        unnamed.bind("", "", &[]).execute("", 0).sync(),
        "1 E(26000) Z(I)"
    );
}

#[tokio::test]
async fn a_revoke_stops_a_result_that_is_under_way() {
    let scene = or_skip!(Scene::new().await);
    scene.closed_table("GRANT").await;
    let mut raw = scene.raw();
    raw.start(&format!(
        "SELECT v, x FROM {} CROSS JOIN long_sequence(10000000000)",
        scene.closed
    ))
    .until('D');
    scene.closed_table("REVOKE").await;
    assert_eq!(raw.until('E').field('C'), "42501");
}

#[tokio::test]
async fn a_view_made_around_the_gateway_does_not_capture_a_cte() {
    let scene = or_skip!(Scene::new().await);
    let name = unique("view");
    let query = format!("WITH {name} AS (SELECT 7 v) SELECT v FROM {name}");
    assert_eq!(scene.alice.rows(&query).await, ["7"]);
    let url = live_server("PATHGATE_TEST_QUESTDB")
        .unwrap()
        .replace("questdb:", "postgres:");
    let direct = super::open(&url.parse().unwrap()).await;
    direct
        .run(&format!(
            "CREATE VIEW {name} AS (SELECT v FROM {})",
            scene.closed
        ))
        .await;
    assert_eq!(direct.rows(&query).await, ["1", "2"]);
    assert_eq!(scene.alice.rows(&query).await, ["7"]);
}
