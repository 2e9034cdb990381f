//! Results come block by block from a snapshot, and work stops when nobody waits for it.

use std::time::Duration;

use tokio::runtime::{Builder, Runtime};

use super::*;
use crate::backend::RowStream;

/// More windows than could ever be gathered or gone through.
const ENDLESS: &str = "SELECT count(s) FROM root.a.* GROUP BY ([0, 9000000000000000000), 1ms)";

/// With one thread for blocking work, anything that kept it would stop all else.
fn one_thread() -> Runtime {
    Builder::new_current_thread()
        .enable_time()
        .max_blocking_threads(1)
        .build()
        .unwrap()
}

async fn open(db: &Db, sql: &str) -> Box<dyn RowStream> {
    match db
        .backend
        .execute(permit(sql), &db.context, Arc::new(Root))
        .await
        .unwrap()
    {
        Outcome::Rows(rows) => rows,
        Outcome::Done => panic!("{sql} has no rows"),
    }
}

#[test]
fn endless_results_stream_and_hold_no_thread() {
    let db = Db::new(&[&ramp("root.a.d", "s", [0]), &ramp("root.a.e", "s", [0])]);
    one_thread().block_on(async {
        let mut streams = Vec::new();
        for ending in [
            "",
            "ORDER BY TIME DESC",
            "ALIGN BY DEVICE",
            "ORDER BY TIME DESC ALIGN BY DEVICE",
        ] {
            streams.push(open(&db, &format!("{ENDLESS} {ending}")).await);
        }
        for stream in &mut streams {
            assert!(stream.next().await.unwrap().unwrap().rows > 1_000);
        }
        db.backend.ping().await.unwrap();
    });
}

#[test]
fn dropping_a_stream_stops_its_scan() {
    let db = Db::new(&[&ramp("root.a.d", "s", [0])]);
    let runtime = one_thread();
    let freed = runtime.block_on(async {
        let mut rows = open(&db, &format!("{ENDLESS} HAVING count(s) > 1")).await;
        assert!(
            tokio::time::timeout(Duration::from_millis(20), rows.next())
                .await
                .is_err()
        );
        drop(rows);
        tokio::time::timeout(Duration::from_secs(60), db.backend.ping()).await
    });
    runtime.shutdown_background();
    assert_eq!(freed, Ok(Ok(())));
}

#[tokio::test]
async fn a_stream_keeps_its_snapshot_and_stops_no_writer() {
    let db = Db::new(&[&ramp("root.a.d", "s", 0..20_000)]);
    let mut stream = open(&db, "SELECT s FROM root.a.d").await;
    let mut rows = stream.next().await.unwrap().unwrap().rows;
    assert!(rows < 20_000);
    db.backend
        .execute(
            permit("DELETE DATABASE root.a"),
            &db.context,
            Arc::new(Root),
        )
        .await
        .unwrap();
    while let Some(block) = stream.next().await.unwrap() {
        rows += block.rows;
    }
    assert_eq!(rows, 20_000);
}

#[tokio::test]
async fn series_types_are_given_where_they_agree() {
    let db = Db::new(&["CREATE ALIGNED TIMESERIES root.a.d(s1(one) INT32, s2 INT32, t TEXT)"]);
    let patterns =
        ["one", "s*", "*", "absent"].map(|node| format!("root.a.d.{node}").parse().unwrap());
    let types = db
        .backend
        .series_types(Permit::for_test(TypeLookup::imported_types(
            patterns.into(),
        )))
        .await;
    assert_eq!(
        types.unwrap(),
        [Some(DataType::Int32), Some(DataType::Int32), None, None]
    );
}
