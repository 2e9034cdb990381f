//! Who may import and export what.

use super::{CSV, assert_says, export, export_bytes, import, numbered, refusal, series};
use crate::harness::{Gateway, Raw, Sql, code};

const BOTH: &str = "READ_TIMESERIES, INSERT_TIMESERIES ON root.a.mine.*";

#[tokio::test]
async fn an_import_needs_to_read_and_insert_every_series() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    root.run("CREATE TIMESERIES root.a.other.s BOOLEAN").await;
    let alice = gateway
        .user(
            "alice",
            &[
                BOTH,
                "READ_TIMESERIES ON root.a.read.*",
                "INSERT_TIMESERIES ON root.a.blind.*",
            ],
        )
        .await;
    for (device, missing) in [
        ("read", "INSERT_TIMESERIES"),
        ("blind", "READ_TIMESERIES"),
        ("other", "root.a.other"),
    ] {
        for (copy, file) in [
            (
                format!("root.a.{device} (time, s) FROM STDIN CSV"),
                "1,5\n".into(),
            ),
            (format!("root.a.{device} FROM STDIN CSV"), "1,5\n".into()),
            (
                format!("root.a.{device} {CSV}"),
                "time,s(INT32)\n1,5\n".into(),
            ),
            (
                format!("root.** {CSV}"),
                format!("time,root.a.mine.s,root.a.{device}.s\n1,5,5\n"),
            ),
            (
                format!("root.** {CSV}"),
                format!("time,Device,s(INT32)\n1,root.a.mine,5\n1,root.a.{device},5\n"),
            ),
        ] {
            let error = refusal(&alice, &copy, file).await;
            assert_says(&error, &["42501", missing]);
            assert!(!error.contains("BOOLEAN"), "{error}");
        }
    }
    assert_eq!(series(&root, "root.**").await, ["root.a.other.s BOOLEAN"]);
    import(
        &alice,
        &format!("root.** {CSV}"),
        "Time,Device,s(INT32)\n1,root.a.mine,5\n",
    )
    .await
    .unwrap();
    assert_eq!(
        series(&root, "root.a.mine.*").await,
        ["root.a.mine.s INT32"]
    );
}

#[tokio::test]
async fn an_export_needs_to_read_and_changes_nothing() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    root.run("INSERT INTO root.a.d(time, open, secret) VALUES (1, 2, 3)")
        .await;
    let alice = gateway
        .user("alice", &["READ_TIMESERIES ON root.a.d.open"])
        .await;
    assert_eq!(export(&alice, "root.a.d (open) TO STDOUT").await, "2\n");
    assert_eq!(
        export(&root, "(LIST USER) TO STDOUT").await,
        "alice\nroot\n"
    );
    for source in [
        "root.a.d",
        "root.a.d (secret)",
        "root.**",
        "(SELECT open FROM root.a.d WHERE secret > 1)",
        "(LIST USER)",
    ] {
        assert_eq!(
            code(export_bytes(&alice, &format!("{source} TO STDOUT")).await),
            "42501",
            "{source}"
        );
    }
    for change in [
        "DELETE FROM root.a.d.*",
        "SELECT open INTO root.a.e(s) FROM root.a.d",
        "DROP USER alice",
        "BEGIN",
    ] {
        assert_eq!(
            root.code(&format!("COPY ({change}) TO STDOUT")).await,
            "0A000"
        );
    }
    assert_eq!(root.rows("SELECT count(*) FROM root.a.*").await, ["1|1"]);
    assert_eq!(root.rows("LIST USER").await, ["alice", "root"]);
}

#[tokio::test]
async fn explain_access_knows_copy() {
    let gateway = Gateway::start();
    let alice = gateway
        .user("alice", &["READ_TIMESERIES ON root.a.**"])
        .await;
    let explain = async |rest: &str| alice.rows(&format!("EXPLAIN ACCESS COPY {rest}")).await;
    let mut import = explain("root.a.d (time, s) FROM STDIN").await;
    import.sort();
    assert_eq!(
        import,
        [
            "INSERT_TIMESERIES|root.a.d.s|f|null",
            "READ_TIMESERIES|root.a.d.s|t|user: root.a.**"
        ]
    );
    assert_eq!(
        explain("root.b.d TO STDOUT").await,
        ["READ_TIMESERIES|root.b.d.*|f|null"]
    );
    assert_eq!(
        explain("(SELECT s FROM root.b.d) TO STDOUT").await,
        ["READ_TIMESERIES|root.b.d.s|f|null"]
    );
}

#[tokio::test]
async fn a_revoke_stops_an_import() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    gateway.user("alice", &[BOTH]).await;
    let mut alice = Raw::login(gateway.port, "alice", "pass1");
    alice.send('Q', &[b"COPY root.a.mine (time, s) FROM STDIN CSV\0"]);
    alice.send('d', &[numbered(0..10_500).as_bytes()]);
    super::protocol::until_stored(&root, "root.a.mine", 10_000).await;
    root.run("REVOKE USER alice PRIVILEGES INSERT_TIMESERIES ON root.a.mine.*")
        .await;
    let replies = alice.send('c', &[]).until_ready();
    assert_eq!(replies[1].field('C'), "42501");
    assert_says(&replies[1].field('D'), &["10000 rows were written"]);
    assert_eq!(
        root.rows("SELECT count(s) FROM root.a.mine").await,
        ["10000"]
    );
}
