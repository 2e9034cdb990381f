//! An export imports again with nothing changed.

use std::pin::pin;

use tokio_postgres::Client;
use tokio_postgres::binary_copy::BinaryCopyInWriter;
use tokio_postgres::types::Type;

use super::{CSV, assert_says, export, export_bytes, import, refusal, series};
use crate::harness::{Gateway, Sql, code, live_server};

#[tokio::test]
async fn exports_import_again_on_the_embedded_backend() {
    exports_import_again(&Gateway::start().root().await).await;
}

#[tokio::test]
async fn exports_import_again_on_iotdb() {
    let Some(url) = live_server("PATHGATE_TEST_IOTDB") else {
        return;
    };
    let gateway = Gateway::with(&format!("backend = \"{url}\""));
    let root = gateway.root().await;
    // An earlier run may have left it.
    let _ = root.simple_query("DELETE DATABASE root.copied").await;
    exports_import_again(&root).await;
    root.run("DELETE DATABASE root.copied").await;
}

async fn exports_import_again(root: &Client) {
    root.run(
        "SET TIME ZONE 'Asia/Kolkata'; CREATE DATABASE root.copied;
         CREATE ALIGNED TIMESERIES root.copied.`a,b`(f FLOAT, i INT32, l INT64);
         INSERT INTO root.copied.`a,b`(time, f, i, l, d, b, `t,\"`) VALUES
           (-5, 0.1, -2147483648, 9007199254740993, NaN, true, '007'),
           (1, 3.4028235e38, null, 1, 0.30000000000000004, false, ''),
           (1700000000123, null, 2, null, -1e-300, null, E'a,\"b\"\\n\\\\N\\t乗'),
           (1700000000124, null, 3, null, null, null, null);
         INSERT INTO root.copied.e(time, d) VALUES (1, 2.5)",
    )
    .await;
    let contents = async || {
        let rows = root
            .rows("SELECT f, i, l, d, b, `t,\"` FROM root.copied.* ALIGN BY DEVICE")
            .await;
        (rows, series(root, "root.copied.**").await)
    };
    let before = contents().await;
    assert_eq!((before.0.len(), before.1.len()), (5, 7));
    for source in [
        "\"root.copied.**\"",
        "(SELECT * FROM root.copied.* ALIGN BY DEVICE)",
    ] {
        for options in [
            "FORMAT csv",
            "FORMAT text",
            "FORMAT csv, ENCODING 'GBK', DELIMITER ';', NULL '-'",
        ] {
            let file = export_bytes(
                root,
                &format!("{source} TO STDOUT ({options}, HEADER, TYPES)"),
            )
            .await
            .unwrap();
            root.run("DELETE TIMESERIES root.copied.**").await;
            import(
                root,
                &format!("root.** FROM STDIN ({options}, HEADER)"),
                file,
            )
            .await
            .unwrap();
            assert_eq!(contents().await, before, "{source} {options}");
        }
    }
    for options in ["", "CSV", "CSV HEADER", "BINARY"] {
        let file = export_bytes(
            root,
            &format!("\"root.copied\".\"`a,b`\" TO STDOUT {options}"),
        )
        .await
        .unwrap();
        root.run("DELETE FROM root.copied.`a,b`.*").await;
        assert_eq!(
            import(
                root,
                &format!("root.copied.`a,b` FROM STDIN {options}"),
                file
            )
            .await
            .unwrap(),
            4
        );
        assert_eq!(contents().await, before, "{options}");
    }
    root.run("CREATE ALIGNED TIMESERIES root.copied.aligned(x DOUBLE)")
        .await;
    import(
        root,
        &format!("root.copied.aligned {CSV}"),
        "time,y(INT32)\n1,2\n",
    )
    .await
    .unwrap();
    assert_eq!(
        series(root, "root.copied.aligned.y").await,
        ["root.copied.aligned.y INT32"]
    );
}

#[tokio::test]
async fn without_types_a_csv_export_keeps_its_values() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    root.run(
        "INSERT INTO root.a.d(time, `time`, Device, n) VALUES (1, '12', 'true', 1e20), (2, '', 'N/A', 5)",
    )
    .await;
    let file = export(&root, "root.a.d TO STDOUT CSV HEADER").await;
    import(&root, &format!("root.a.e {CSV}"), &file)
        .await
        .unwrap();
    assert_eq!(export(&root, "root.a.e TO STDOUT CSV HEADER").await, file);
    assert_eq!(
        series(&root, "root.a.e.*").await,
        [
            "root.a.e.Device TEXT",
            "root.a.e.n DOUBLE",
            "root.a.e.time TEXT"
        ]
    );
    assert_eq!(
        export(&root, "root.a.e (n, `Device`) TO STDOUT").await,
        "1e+20\ttrue\n5\tN/A\n"
    );
    assert_eq!(
        code(export_bytes(&root, "root.a.e (missing, n) TO STDOUT").await),
        "42703"
    );
    assert_eq!(
        code(export_bytes(&root, "root.a.missing TO STDOUT").await),
        "42P01"
    );
}

#[tokio::test]
async fn copy_and_a_query_agree_on_a_tables_columns() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    root.run("INSERT INTO root.a(time, b, `z z`, `1`, A) VALUES (1, 1, 2, 3, 4)")
        .await;
    let rows = root.rows("SELECT * FROM \"root.a\".\"root.a\"").await;
    assert_eq!(
        export(&root, "\"root.a\".\"root.a\" TO STDOUT DELIMITER '|'").await,
        format!("{}\n", rows[0])
    );
}

#[tokio::test]
async fn binary_data_needs_the_types_of_its_series() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    let sink = root
        .copy_in("COPY root.a.d (time, s(INT32)) FROM STDIN BINARY")
        .await
        .unwrap();
    let mut writer = pin!(BinaryCopyInWriter::new(
        sink,
        &[Type::TIMESTAMPTZ, Type::INT4]
    ));
    writer
        .as_mut()
        .write(&[&std::time::UNIX_EPOCH, &7])
        .await
        .unwrap();
    assert_eq!(writer.finish().await.unwrap(), 1);
    root.run("SET TIME ZONE 'UTC'; CREATE TIMESERIES root.a.d.wide INT64")
        .await;
    assert_eq!(
        root.rows("SELECT s FROM root.a.d").await,
        ["1970-01-01 00:00:00+00|7"]
    );
    let file = export_bytes(&root, "root.a.d (time, s) TO STDOUT BINARY")
        .await
        .unwrap();
    assert_says(
        &refusal(&root, "root.a.d (time, new) FROM STDIN BINARY", &file).await,
        &["42703", "new(DOUBLE)"],
    );
    assert_says(
        &refusal(&root, "root.a.d (time, wide) FROM STDIN BINARY", &file).await,
        &["22P03 line 1, column wide"],
    );
}
