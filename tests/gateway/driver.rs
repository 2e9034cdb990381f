//! tokio-postgres with its default settings. `tests/clients/run` also runs these on IoTDB.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{SinkExt, TryStreamExt};
use jiff::Timestamp;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, NoTls};

use crate::harness::{Gateway, Sql, code};

/// A gateway on the backend that `tests/clients/run` names, or else on the embedded one.
pub fn on_chosen_backend() -> Gateway {
    let mut gateway = Gateway::stopped("");
    if let Ok(backend) = std::env::var("PATHGATE_CLIENTS_BACKEND") {
        gateway.set_variable("PATHGATE_BACKEND", &backend);
    }
    gateway.restart();
    gateway
}

/// Root, and a user who may read and write `own.**` of a new database, in which `own.paged` has
/// five rows.
async fn setup(db: &str) -> (Gateway, Client, Client) {
    let gateway = on_chosen_backend();
    let root = gateway.root().await;
    root.run(&format!(
        "CREATE DATABASE {db}; CREATE TIMESERIES {db}.own.paged.n INT32"
    ))
    .await;
    root.run(&format!(
        "INSERT INTO {db}.own.paged(time, n) VALUES (1, 1), (2, 2), (3, 3), (4, 4), (5, 5)"
    ))
    .await;
    let user = gateway
        .user(
            "alice",
            &[&format!(
                "READ_TIMESERIES, INSERT_TIMESERIES ON {db}.own.**"
            )],
        )
        .await;
    (gateway, root, user)
}

#[tokio::test]
async fn authority_statements_take_parameters_and_come_in_batches() {
    let gateway = on_chosen_backend();
    let root = gateway.root().await;
    root.execute("CREATE USER $1 $2", &[&"alice", &"it's_pass1"])
        .await
        .unwrap();
    root.batch_execute("CREATE ROLE team; GRANT team TO alice")
        .await
        .unwrap();
    assert_eq!(
        root.query_one("LIST USER OF ROLE $1", &[&"team"])
            .await
            .unwrap()
            .get::<_, &str>(0),
        "alice"
    );
    gateway.login("alice", "it's_pass1").await.unwrap();
    assert_eq!(code(gateway.login("alice", "wrong").await), "28P01");
}

#[tokio::test]
async fn every_type_goes_in_and_comes_back() {
    let (_gateway, root, user) = setup("root.clients.tokio_types").await;
    let device = "root.clients.tokio_types.own.typed";
    for series in [
        "b BOOLEAN",
        "i INT32",
        "l INT64",
        "f FLOAT",
        "d DOUBLE",
        "t TEXT",
    ] {
        root.run(&format!("CREATE TIMESERIES {device}.{series}"))
            .await;
    }
    let insert =
        format!("INSERT INTO {device}(time, b, i, l, f, d, t) VALUES ($1, $2, $3, $4, $5, $6, $7)");
    let query = format!(
        "SELECT b, i, l, f, d, t FROM {device} \
         WHERE time = $1 AND b = $2 AND i = $3 AND l = $4 AND f = $5 AND d = $6 AND t = $7"
    );
    let insert = user.prepare(&insert).await.unwrap();
    let query = user.prepare(&query).await.unwrap();
    for n in 0..10 {
        let time = Timestamp::from_millisecond(1_700_000_000_008 + i64::from(n)).unwrap();
        let row = (
            time,
            n % 2 == 0,
            -n,
            (1_i64 << 60) + 1,
            n as f32 + 0.5,
            f64::from(n) + 0.25,
            "温度'); -- \\",
        );
        let values: [&(dyn ToSql + Sync); 7] =
            [&row.0, &row.1, &row.2, &row.3, &row.4, &row.5, &row.6];
        assert_eq!(user.execute(&insert, &values).await.unwrap(), 1);
        let r = user.query_one(&query, &values).await.unwrap();
        assert_eq!(
            (
                r.get(0),
                r.get(1),
                r.get(2),
                r.get(3),
                r.get(4),
                r.get(5),
                r.get(6)
            ),
            row
        );
    }
}

#[tokio::test]
async fn a_refusal_spoils_nothing_and_a_revoke_reaches_the_next_run() {
    let (_gateway, root, user) = setup("root.clients.tokio_revoke").await;
    assert_eq!(
        code(
            user.query("SELECT s FROM root.clients.tokio_revoke.secret", &[])
                .await
        ),
        "42501"
    );
    let query = user
        .prepare("SELECT n FROM root.clients.tokio_revoke.own.paged WHERE n > $1")
        .await
        .unwrap();
    assert_eq!(user.query(&query, &[&3]).await.unwrap().len(), 2);
    root.run("REVOKE USER alice PRIVILEGES READ_TIMESERIES ON root.clients.tokio_revoke.own.**")
        .await;
    assert_eq!(code(user.query(&query, &[&3]).await), "42501");
}

#[tokio::test]
async fn a_portal_is_read_in_pages() {
    let (_gateway, _root, mut user) = setup("root.clients.tokio_pages").await;
    let transaction = user.transaction().await.unwrap();
    let portal = transaction
        .bind(
            r#"SELECT n FROM "root.clients.tokio_pages"."own.paged""#,
            &[],
        )
        .await
        .unwrap();
    for page in [&[1, 2][..], &[3, 4], &[5], &[]] {
        let rows = transaction.query_portal(&portal, 2).await.unwrap();
        assert_eq!(
            rows.iter().map(|row| row.get("n")).collect::<Vec<i32>>(),
            page
        );
    }
}

#[tokio::test]
async fn a_cancel_ends_the_query() {
    let (_gateway, _root, user) = setup("root.clients.tokio_cancel").await;
    let endless = "SELECT count(n) FROM root.clients.tokio_cancel.own.paged \
                   GROUP BY ([0, 100000000000), 1ms) HAVING count(n) > 1";
    let cancelling = async {
        loop {
            tokio::time::sleep(Duration::from_millis(200)).await;
            user.cancel_token().cancel_query(NoTls).await.unwrap();
        }
    };
    tokio::select! {
        outcome = user.query(endless, &[]) => assert_eq!(code(outcome), "57014"),
        () = cancelling => {}
    }
    assert_eq!(user.rows("SELECT 1").await, ["1"]);
}

#[tokio::test]
async fn copy_goes_in_and_out() {
    let (_gateway, _root, user) = setup("root.clients.tokio_copy").await;
    let device = r#"COPY "root.clients.tokio_copy.own.paged""#;
    let mut sink = std::pin::pin!(
        user.copy_in(&format!("{device} FROM STDIN CSV"))
            .await
            .unwrap()
    );
    sink.send(Bytes::from("6000,6\n")).await.unwrap();
    assert_eq!(sink.finish().await.unwrap(), 1);
    let rows: Vec<_> = user
        .copy_out(&format!("{device} TO STDOUT CSV"))
        .await
        .unwrap()
        .try_collect()
        .await
        .unwrap();
    assert_eq!(
        (rows.len(), &*rows[5]),
        (6, &b"1970-01-01 00:00:06+00,6\n"[..])
    );
}
