//! The simple and the extended protocol.

use std::time::{Duration, SystemTime};

use tokio_postgres::types::Type;

use crate::harness::{Gateway, Raw, Sql, code};

/// A query with ten billion rows, which ends only if it is stopped.
pub const ENDLESS: &str = "SELECT count(s) FROM root.a.d GROUP BY ([0, 10000000000), 1ms)";

pub fn with_rows() -> (Gateway, Raw) {
    with_rows_and("")
}

pub fn with_rows_and(settings: &str) -> (Gateway, Raw) {
    let gateway = Gateway::with(settings);
    let mut root = Raw::login(gateway.port, "root", "root");
    assert_eq!(
        root.query("INSERT INTO root.a.d(time, s) VALUES (1, 1), (2, 2), (3, 3)"),
        "C(INSERT 0 3) Z(I)"
    );
    (gateway, root)
}

#[tokio::test]
async fn every_type_is_described_and_travels_in_binary_and_in_text() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    root.run("CREATE ALIGNED TIMESERIES root.a.d(b BOOLEAN, i INT32, l INT64, f FLOAT, d DOUBLE, t TEXT)")
        .await;
    let types = [
        Type::TIMESTAMPTZ,
        Type::BOOL,
        Type::INT4,
        Type::INT8,
        Type::FLOAT4,
        Type::FLOAT8,
        Type::TEXT,
    ];
    let insert = root
        .prepare("INSERT INTO root.a.d(time, b, i, l, f, d, t) VALUES ($1, $2, $3, $4, $5, $6, $7)")
        .await
        .unwrap();
    assert_eq!((insert.params(), insert.columns().len()), (&types[..], 0));
    let time = SystemTime::UNIX_EPOCH + Duration::from_millis(1500);
    let written = root
        .execute(
            &insert,
            &[
                &time,
                &true,
                &-7_i32,
                &i64::MAX,
                &0.1_f32,
                &None::<f64>,
                &"ü'",
            ],
        )
        .await;
    assert_eq!(written.unwrap(), 1);

    let query = root
        .prepare("SELECT b, i, l, f, d, t FROM root.a.d WHERE time >= $1 AND i < $2 LIMIT $3")
        .await
        .unwrap();
    assert_eq!(query.params(), [Type::TIMESTAMPTZ, Type::INT4, Type::INT8]);
    assert!(
        query
            .columns()
            .iter()
            .map(|column| column.type_())
            .eq(&types)
    );
    let row = root
        .query_one(&query, &[&time, &0_i32, &5_i64])
        .await
        .unwrap();
    let values = (
        row.get(0),
        row.get(1),
        row.get(2),
        row.get(3),
        row.get(4),
        row.get(5),
        row.get(6),
    );
    assert_eq!(
        values,
        (time, true, -7_i32, i64::MAX, 0.1_f32, None::<f64>, "ü'")
    );
    let text = root.rows("SELECT b, i, l, f, d, t FROM root.a.d").await;
    assert_eq!(
        text,
        ["1970-01-01 00:00:01.5+00|t|-7|9223372036854775807|0.1|null|ü'"]
    );
}

#[tokio::test]
async fn describing_a_write_runs_nothing() {
    let (gateway, mut raw) = with_rows();
    let into = "SELECT s INTO root.b.d(s) FROM root.a.d";
    assert_eq!(
        raw.parse("", into)
            .describe('S', "")
            .bind("", "", &[])
            .describe('P', "")
            .sync(),
        "1 t T 2 T Z(I)"
    );
    assert_eq!(
        raw.parse("", "DELETE DATABASE root.a")
            .bind("", "", &[])
            .describe('P', "")
            .sync(),
        "1 2 n Z(I)"
    );
    assert_eq!(
        raw.parse("", "CREATE USER $1 $2").describe('S', "").sync(),
        "1 t n Z(I)"
    );
    assert_eq!(gateway.root().await.rows("COUNT TIMESERIES").await, ["1"]);
}

#[tokio::test]
async fn a_prepared_wildcard_that_gains_a_column_must_be_prepared_again() {
    let (gateway, _) = with_rows();
    let root = gateway.root().await;
    let query = root.prepare("SELECT * FROM root.a.d").await.unwrap();
    let sum = root.prepare("SELECT s + $1 FROM root.a.d").await.unwrap();
    root.run("INSERT INTO root.a.d(time, r) VALUES (1, 'x')")
        .await;
    let error = root.query(&query, &[]).await.unwrap_err();
    assert_eq!(
        error.as_db_error().unwrap().routine(),
        Some("RevalidateCachedQuery")
    );
    assert_eq!(code(Err::<(), _>(error)), "0A000");
    assert_eq!(
        root.query(&sum, &[&2.5]).await.unwrap()[0].get::<_, f64>(1),
        3.5
    );
}

#[test]
fn a_portal_gives_its_rows_in_pages_and_ends_with_its_transaction() {
    let (_gateway, mut raw) = with_rows();
    raw.parse("q", "SELECT s FROM root.a.d")
        .bind("p", "q", &[])
        .describe('P', "p");
    assert_eq!(
        raw.execute("p", 2).execute("p", 2).execute("p", -1).sync(),
        "1 2 T D D s D C(SELECT 1) C(SELECT 0) Z(I)"
    );
    assert_eq!(raw.execute("p", 1).sync(), "E(34000) Z(I)");
    assert_eq!(
        raw.bind("", "q", &[]).execute("", i32::MAX).sync(),
        "2 D D D C(SELECT 3) Z(I)"
    );
}

#[test]
fn an_error_skips_the_rest_of_its_batch() {
    let (_gateway, mut raw) = with_rows();
    raw.parse("", "SELEKT")
        .bind("", "", &[])
        .execute("", 0)
        .parse("", "DELETE DATABASE root.a")
        .bind("", "", &[])
        .execute("", 0);
    assert_eq!(raw.sync(), "E(42601) Z(I)");
    assert_eq!(
        raw.parse("", "SHOW VERSION; SHOW VERSION").sync(),
        "E(42601) Z(I)"
    );
    assert_eq!(
        raw.parse("", "SELECT s FROM root.a.d WHERE s > $1")
            .bind("", "", &[])
            .sync(),
        "1 E(08P01) Z(I)"
    );
    assert_eq!(raw.bind("", "none", &[]).sync(), "E(26000) Z(I)");
    assert_eq!(raw.parse("q", "").parse("q", "").sync(), "1 E(42P05) Z(I)");
    assert_eq!(
        raw.query("SELECT s FROM root.a.d WHERE s > $1"),
        "E(42P02) Z(I)"
    );
    assert_eq!(
        raw.query("SELECT s FROM root.a.d"),
        "T D D D C(SELECT 3) Z(I)"
    );
}

#[tokio::test]
async fn the_statements_of_one_text_run_in_order_until_one_fails() {
    let (gateway, mut raw) = with_rows();
    let text = "CREATE ROLE crew; ; LIST ROLE -- a;b\n; CREATE ROLE crew; CREATE ROLE later";
    assert_eq!(
        raw.query(text),
        "C(CREATE ROLE) T D C(SELECT 1) E(42710) Z(I)"
    );
    assert_eq!(raw.query(" /* nothing */ ;"), "I Z(I)");
    let root = gateway.root().await;
    let error = root.error("CREATE ROLE zählt; SELECT s FROM").await;
    assert_eq!(
        error.position(),
        Some(&tokio_postgres::error::ErrorPosition::Original(33))
    );
    assert_eq!(root.rows("LIST ROLE").await, ["crew"]);
}

#[test]
fn pipelined_inserts_are_seen_by_a_later_read_and_never_acknowledged_early() {
    let (_gateway, mut raw) = with_rows();
    raw.parse("w", "INSERT INTO root.a.d(time, s) VALUES ($1, $2)")
        .parse("r", "SELECT s FROM root.a.d WHERE s > 5");
    raw.bind("", "w", &["4", "1"])
        .execute("", 1)
        .bind("", "w", &["4", "9"])
        .execute("", 1)
        .bind("", "r", &[])
        .execute("", 0);
    assert_eq!(
        raw.sync(),
        "1 1 2 C(INSERT 0 1) 2 C(INSERT 0 1) 2 D C(SELECT 1) Z(I)"
    );
    raw.bind("", "w", &["5", "7"])
        .execute("", 0)
        .bind("", "w", &["6", "seven"])
        .execute("", 0);
    assert_eq!(raw.sync(), "2 E(22P02) Z(I)");
    raw.bind("", "w", &["7", "8"])
        .execute("", 0)
        .bind("", "w", &[]);
    assert_eq!(raw.sync(), "2 C(INSERT 0 1) E(08P01) Z(I)");
    assert_eq!(
        raw.bind("", "r", &[]).execute("", 0).sync(),
        "2 D D C(SELECT 2) Z(I)"
    );
}

#[test]
fn a_result_streams_and_a_cancel_with_the_right_key_stops_it() {
    let (gateway, mut raw) = with_rows();
    raw.send('Q', &[ENDLESS.as_bytes(), b"\0"]);
    assert_eq!(
        (raw.receive().unwrap().tag, raw.receive().unwrap().tag),
        ('T', 'D')
    );
    let cancel = |key: &[u8]| {
        let mut socket = Raw::open(gateway.port);
        socket.packet(&[&[4, 210, 22, 46], key]);
        assert_eq!(socket.receive(), None);
    };
    let key = raw.key.clone();
    cancel(&[&key[..7], &[!key[7]]].concat());
    // More than every buffer on the way holds, so these rows were made after the wrong key arrived.
    assert!((0..400_000).all(|_| raw.receive().unwrap().tag == 'D'));
    cancel(&key);
    assert!(raw.summary().ends_with("D E(57014) Z(I)"));
    cancel(&key);
    assert_eq!(
        raw.query("SELECT s FROM root.a.d"),
        "T D D D C(SELECT 3) Z(I)"
    );
}

#[tokio::test]
async fn revoke_stops_a_result_in_mid_stream() {
    let (gateway, mut root) = with_rows();
    gateway.user("alice", &["READ_TIMESERIES"]).await;
    let mut alice = Raw::login(gateway.port, "alice", "pass1");
    assert_eq!(
        alice
            .send('Q', &[ENDLESS.as_bytes(), b"\0"])
            .receive()
            .unwrap()
            .tag,
        'T'
    );
    root.query("REVOKE USER alice PRIVILEGES READ_TIMESERIES");
    assert!(alice.summary().ends_with("E(42501) Z(I)"));
}
