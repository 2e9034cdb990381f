//! A template on a real IoTDB is extended only by those who may change it for all of its devices.

use std::time::Duration;

use tokio_postgres::Client;

use super::connect;
use super::direct::Direct;
use crate::copy::{CSV, import};
use crate::harness::{Gateway, Sql, code};

/// A database whose branches `a` and `b` share a template with the one series `s`. In a statement,
/// `@` stands for the database and `#` for the template.
struct Shared {
    name: &'static str,
    direct: Direct,
    gateway: Gateway,
    root: Client,
}

impl Shared {
    async fn new(name: &'static str) -> Option<Self> {
        let direct = Direct::with_database(&format!("root.{name}"))?;
        let (gateway, root) = connect(&direct.url, "").await;
        let mut shared = Self {
            name,
            direct,
            gateway,
            root,
        };
        drop(shared.direct.query(&shared.sql("DROP CQ #")));
        drop(shared.direct.query(&shared.sql("DROP SCHEMA TEMPLATE #")));
        for sql in [
            "CREATE SCHEMA TEMPLATE # (s DOUBLE)",
            "SET SCHEMA TEMPLATE # TO @.a.t",
            "SET SCHEMA TEMPLATE # TO @.b.t",
            "INSERT INTO @.a.t.d(time, s) VALUES (1, 1)",
            "INSERT INTO @.b.t.d(time, s) VALUES (1, 2)",
            "INSERT INTO @.a.plain.d(time, s) VALUES (1, 3)",
            "INSERT INTO @.a.wide.d(time, s, more) VALUES (1, 4, 5)",
        ] {
            shared.root.run(&shared.sql(sql)).await;
        }
        Some(shared)
    }

    fn sql(&self, text: &str) -> String {
        text.replace('@', &format!("root.{}", self.name))
            .replace('#', self.name)
    }

    /// A user who may read and write all of `a`, and has these further grants.
    async fn tenant(&self, grants: &str) -> Client {
        let grants = [
            self.sql("READ_TIMESERIES, INSERT_TIMESERIES ON @.a.**"),
            self.sql(grants),
        ];
        let grants = Vec::from_iter(
            grants
                .iter()
                .map(String::as_str)
                .filter(|grant| !grant.is_empty()),
        );
        self.gateway.user("alice", &grants).await
    }

    fn rows(&mut self, sql: &str) -> Vec<Vec<String>> {
        self.direct.run(&self.sql(sql)).rows
    }

    fn measurements(&mut self) -> usize {
        self.rows("SHOW NODES IN SCHEMA TEMPLATE #").len()
    }

    async fn refuses(&mut self, user: &Client, sql: &str) {
        let before = self.measurements();
        let error = user.error(&self.sql(sql)).await;
        assert!(
            error.code().code() == "42501" && error.message().contains("UPDATE_TEMPLATE"),
            "{sql}: {error}"
        );
        assert_eq!(self.measurements(), before, "{sql}");
    }
}

#[tokio::test]
async fn an_insert_or_import_extends_no_shared_template() {
    let Some(mut shared) = Shared::new("pathgate_extend").await else {
        return;
    };
    let alice = shared.tenant("").await;
    alice
        .run(&shared.sql("INSERT INTO @.a.t.e(time, s, unused) VALUES (1, 1, null)"))
        .await;
    alice
        .run(&shared.sql("INSERT INTO @.a.plain.d(time, new) VALUES (1, 1)"))
        .await;
    // A template also takes the measurements of the devices above the path where it is set.
    for device in ["t.d", "t.unused", "t", "t.d.below"]
        .map(|below| format!("@.a.{below}"))
        .iter()
        .chain([&"@.a".into()])
    {
        shared
            .refuses(
                &alice,
                &format!("INSERT INTO {device}(time, s, new) VALUES (2, 1, 1)"),
            )
            .await;
    }
    shared
        .refuses(&alice, "INSERT INTO @.a.t.d(time, 7d) VALUES (2, 1)")
        .await;
    let file = shared.sql("Time,@.a.t.d.s,@.a.t.d.new\n2,1.5,1.5\n");
    assert_eq!(
        code(import(&alice, &shared.sql(&format!("@.a.t.d {CSV}")), file).await),
        "42501"
    );
    assert_eq!(shared.measurements(), 1);
    assert_eq!(shared.rows("SELECT s FROM @.a.t.d"), [["1", "1"]]);

    shared
        .root
        .run(&shared.sql("GRANT USER alice PRIVILEGES INSERT_TIMESERIES ON @.b.t.**"))
        .await;
    alice
        .run(&shared.sql("INSERT INTO @.a.t.d(time, new, 7d) VALUES (2, 1, 0.1)"))
        .await;
    assert_eq!(shared.measurements(), 3);
    assert_eq!(
        shared.rows("SELECT * FROM @.a.t.d WHERE time = 2")[0]
            .iter()
            .filter(|cell| *cell == "0.1")
            .count(),
        1
    );
}

#[tokio::test]
async fn a_template_that_was_set_elsewhere_is_noticed() {
    let Some(mut shared) = Shared::new("pathgate_noticed").await else {
        return;
    };
    let alice = shared.tenant("").await;
    let insert = "INSERT INTO @.a.wide.d(time, more) VALUES (2, 1.5)";
    for _ in ["reads the schema", "trusts it"] {
        alice.run(&shared.sql(insert)).await;
    }
    shared.rows("DELETE TIMESERIES @.a.wide.**");
    shared.rows("SET SCHEMA TEMPLATE # TO @.a.wide");
    tokio::time::sleep(Duration::from_secs(3)).await;
    shared.refuses(&alice, insert).await;
    shared.rows("ALTER SCHEMA TEMPLATE # ADD (more DOUBLE)");
    alice.run(&shared.sql(insert)).await;
}

#[tokio::test]
async fn select_into_extends_no_shared_template() {
    let Some(mut shared) = Shared::new("pathgate_into").await else {
        return;
    };
    let alice = shared.tenant("").await;
    for sql in [
        "SELECT s INTO @.a.t.d(new) FROM @.a.t.d",
        "SELECT s + 1 INTO @.a.t.e(new) FROM @.a.t.d",
        "SELECT s INTO ::(new) FROM @.a.t.d",
        "SELECT s INTO @.a(new) FROM @.a.t.d",
        "SELECT * INTO ::(${5}_copy) FROM @.a.t.*",
        "SELECT * INTO @.a.t.e(::) FROM @.a.wide.d",
        "SELECT ** INTO @.a.t.::(::) FROM @.a.wide",
        "SELECT * INTO @.a.t.::(::) FROM @.a.wide.* ALIGN BY DEVICE",
        "SELECT s INTO @.a.${3}.e(new) FROM @.a.*.d ALIGN BY DEVICE",
        "SELECT * INTO @.a.t.e(::), @.a.t.f(::) FROM @.a.wide.d",
        "SELECT d.* INTO @.a.t.e(::) FROM @.a.plain ALIGN BY DEVICE",
        "EXPLAIN ANALYZE SELECT s INTO @.a.t.d(new) FROM @.a.t.d",
    ] {
        shared.refuses(&alice, sql).await;
    }
    for (sql, copy, value) in [
        (
            "SELECT more INTO @.a.t.c1(s) FROM @.a.wide.d",
            "s FROM @.a.t.c1",
            "5",
        ),
        (
            "SELECT * INTO @.a.t.c2(::) FROM @.a.plain.d",
            "s FROM @.a.t.c2",
            "3",
        ),
        (
            "SELECT * INTO @.a.t.c3(::) FROM @.a.plain.* ALIGN BY DEVICE",
            "s FROM @.a.t.c3",
            "3",
        ),
        (
            "SELECT s* INTO @.a.t.c4(::) FROM @.a.wide.d WHERE more > 0",
            "s FROM @.a.t.c4",
            "4",
        ),
        (
            "SELECT * INTO @.a.${3}.c5(::) FROM @.a.*.d",
            "more FROM @.a.wide.c5",
            "5",
        ),
        (
            "SELECT more + 1 INTO @.a.${3}.c6(x) FROM @.a.*.d ALIGN BY DEVICE",
            "x FROM @.a.wide.c6",
            "6",
        ),
    ] {
        alice.run(&shared.sql(sql)).await;
        assert_eq!(
            shared.rows(&format!("SELECT {copy}")),
            [["1", value]],
            "{sql}"
        );
    }
    assert!(
        alice
            .rows(&shared.sql("SELECT * INTO @.a.t.e(::) FROM @.a.nothing"))
            .await
            .is_empty()
    );
    assert_eq!(shared.measurements(), 1);
    shared
        .root
        .run("GRANT USER alice PRIVILEGES UPDATE_TEMPLATE")
        .await;
    alice
        .run(&shared.sql("SELECT * INTO @.a.t.e(::) FROM @.a.wide.d"))
        .await;
    assert_eq!(shared.measurements(), 2);
}

#[tokio::test]
async fn a_continuous_query_extends_no_shared_template() {
    let Some(mut shared) = Shared::new("pathgate_later").await else {
        return;
    };
    let alice = shared.tenant("APPLY_TEMPLATE ON @.a.**").await;
    shared
        .root
        .run("GRANT USER alice PRIVILEGES CREATE_CONTINUOUS_QUERY, DROP_CONTINUOUS_QUERY")
        .await;
    let create = |select: &str| {
        format!("CREATE CQ # RESAMPLE EVERY 1d BEGIN SELECT {select} FROM @.a.plain.d END")
    };
    shared.refuses(&alice, &create("s INTO @.a.t.d(new)")).await;
    shared.refuses(&alice, &create("* INTO @.a.t.d(::)")).await;
    alice
        .run(&shared.sql(&create("s, s + 1 INTO @.a.t.e(s), @.a.soon.d(new)")))
        .await;
    shared
        .refuses(&alice, "SET SCHEMA TEMPLATE # TO @.a.soon")
        .await;
    alice
        .run(&shared.sql("SET SCHEMA TEMPLATE # TO @.a.elsewhere"))
        .await;
    alice.run(&shared.sql("DROP CQ #")).await;
    alice
        .run(&shared.sql("SET SCHEMA TEMPLATE # TO @.a.soon"))
        .await;
}

#[tokio::test]
async fn a_template_is_deactivated_only_where_the_pattern_matches() {
    let Some(mut shared) = Shared::new("pathgate_active").await else {
        return;
    };
    for device in ["`d-2`", "d.below", "e"] {
        shared
            .root
            .run(&shared.sql(&format!(
                "INSERT INTO @.a.t.{device}(time, s) VALUES (1, 1)"
            )))
            .await;
    }
    let alice = shared.tenant("APPLY_TEMPLATE ON @.a.**").await;
    assert_eq!(
        alice
            .code(&shared.sql("DEACTIVATE SCHEMA TEMPLATE FROM @.a.t"))
            .await,
        "42704"
    );
    alice
        .run(&shared.sql("DEACTIVATE SCHEMA TEMPLATE # FROM @.a.t.d*"))
        .await;
    let mut left = shared
        .rows("SHOW PATHS @.** USING SCHEMA TEMPLATE #")
        .concat();
    left.sort();
    assert_eq!(
        left,
        ["@.a.t.d.below", "@.a.t.e", "@.b.t.d"].map(|path| shared.sql(path))
    );
    alice
        .run(&shared.sql("DEACTIVATE SCHEMA TEMPLATE FROM @.a.t.e"))
        .await;
    alice
        .run(&shared.sql("CREATE TIMESERIES OF SCHEMA TEMPLATE ON @.a.t.d"))
        .await;
    for (device, count) in [("a.t.d", "0"), ("a.t.d.below", "1"), ("b.t.d", "1")] {
        assert_eq!(
            shared.rows(&format!("SELECT count(s) FROM @.{device}")),
            [[count]],
            "{device}"
        );
    }
}
