//! Files as people save them.

use super::{CSV, assert_says, export, import, numbered, refusal, series};
use crate::harness::{Gateway, Sql};

#[tokio::test]
async fn untidy_files_give_what_a_clean_one_does() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    root.run("SET TIME ZONE 'UTC'").await;
    let files: [(&str, &[u8]); 10] = [
        ("", "time,n,ok,s\n1000,1.5,true,é\n2000,,false,\n".as_bytes()),
        ("", "\u{feff}Time,n,ok,s\r\n1000,1.5,TRUE,é\r\n\r\n2000,,False,\r\n,,,\r\n".as_bytes()),
        ("", "\n Timestamp , n , ok,s,\r1000, 1.5 ,t,é,\r2000, ,f,,".as_bytes()),
        ("", "time,n,ok,s\n1970-01-01T08:00:01+08:00,1.5,true,é\n1970-01-01 00:00:02,,false,\n".as_bytes()),
        (
            "",
            "\"time\",\"n\",\"ok\",\"s\"\n\"1000\",\"1.5\",\"true\",\"é\"\n\"2000\",\"\",\"false\",\n"
                .as_bytes(),
        ),
        ("", "time, n, ok, s\n1000, 1.5, true, \"é\"\n2000, , false, \n".as_bytes()),
        ("", "s(TEXT),ok(boolean),n (DOUBLE),time\né,1,1.5,1000\n,0,,2000\n\\.\n".as_bytes()),
        (", DELIMITER ';', NULL 'NA'", "time;n;ok;s\n1000;1.5;true;é\n2000;NA;false;NA\n".as_bytes()),
        (", ENCODING 'WIN1252'", b"time,n,ok,s\n1000,1.5,true,\xe9\n2000,,false,\n"),
        (", ENCODING 'GBK'", b"time,n,ok,s\n1000,1.5,true,\xa8\xa6\n2000,,false,\n"),
    ];
    for (number, (options, file)) in files.into_iter().enumerate() {
        let copy = format!("root.a.d{number} FROM STDIN (FORMAT csv, HEADER{options})");
        assert_eq!(import(&root, &copy, file).await.unwrap(), 2);
        assert_eq!(
            export(
                &root,
                &format!("root.a.d{number} TO STDOUT CSV HEADER TYPES")
            )
            .await,
            "time,n(DOUBLE),ok(BOOLEAN),s(TEXT)\n1970-01-01 00:00:01+00,1.5,t,é\n1970-01-01 00:00:02+00,,f,\n",
            "file {number}"
        );
    }
}

#[tokio::test]
async fn what_is_ambiguous_names_its_cause_and_creates_nothing() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    root.run("SET TIME ZONE 'Europe/Berlin'").await;
    let files: [(&[u8], &[&str]); 17] = [
        (b"time;a;b\n1;2;3\n", &["22P04 line 1", "DELIMITER ';'"]),
        (b"time\ta\n1\t2\n", &["DELIMITER E'\\t'"]),
        (
            b"time,a\n1,\"2,5\"\n",
            &["line 2, column a", "decimal comma"],
        ),
        (b"time,a\n1,2,5\n", &["line 2", "3 cells", "decimal comma"]),
        (b"time,a,b\n1,2\n", &["line 2, column b", "2 cells"]),
        (
            b"time,a\n03/04/2024 10:00,1\n",
            &["line 2, column time", "ambiguous", "ISO"],
        ),
        (
            b"time,a\n2024-10-27 02:30:00,1\n",
            &["twice or never", "offset"],
        ),
        (b"Sensor report,\ntime,a\n1,2\n", &["line 1", "title"]),
        (b"\xff\xfet\0i\0m\0e\0", &["22021", "UTF-16", "UTF-8"]),
        (b"time,a\n1,\xe9\n", &["22021 line 2", "ENCODING"]),
        (b"1,2\n3,4\n", &["line 1", "not a header"]),
        (b"time,a\n1,N/A\n2,5\n", &["line 2, column a", "NULL 'N/A'"]),
        (b"time,a\n1,007\n", &["leading zeros", "a(TEXT)"]),
        (
            b"time,a\n1,1\n2,2\n3,oops\n",
            &["22P02 line 4, column a", "0 rows were written"],
        ),
        (
            b"time,a (kW)\n1,1\n",
            &["\"a (kW)\" is not the name", "back quotes"],
        ),
        (b"time,a,a\n1,1,2\n", &["named twice"]),
        (
            b"Time,Device,a\n1,root.a.other,1\n",
            &["column Device", "outside root.a.d"],
        ),
    ];
    for (file, parts) in files {
        assert_says(
            &refusal(&root, &format!("root.a.d {CSV}"), file).await,
            parts,
        );
    }
    assert_says(
        &refusal(&root, "root.a.d (time, a) FROM STDIN CSV", "time,a\n1,2").await,
        &["is a header"],
    );
    assert_says(
        &refusal(&root, &format!("root.a.d (time, a) {CSV}"), "1,2\n3,4").await,
        &["not a header"],
    );
    assert_says(
        &refusal(&root, "root.a.d (time, a) FROM STDIN", "1,2\n").await,
        &["FORMAT csv"],
    );
    assert_says(
        &refusal(&root, "root.a.d FROM STDIN", "1\t2\n").await,
        &["42P01", "HEADER"],
    );
    assert_says(
        &refusal(
            &root,
            &format!("root.a.d (time, a, b) {CSV}"),
            "time,b,a\n1,2,3",
        )
        .await,
        &["another order"],
    );
    assert_eq!(series(&root, "root.**").await, [""; 0]);
}

#[tokio::test]
async fn a_new_series_is_typed_by_its_values_or_its_header() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    root.run("CREATE ALIGNED TIMESERIES root.a.d(old INT32)")
        .await;
    let file = "time,big,code,none,old,quoted,small(FLOAT),unit\n\
                1,9007199254740993,A1,,1.0,\"1\",0.1,F\n2,1,1e5,,2,\"007\",,F\n3,,B2,,,,,\n";
    import(&root, &format!("root.a.d {CSV}"), file)
        .await
        .unwrap();
    root.run("SET pathgate.time_format = 'epoch'").await;
    assert_eq!(
        export(&root, "root.a.d TO STDOUT CSV HEADER TYPES").await,
        "time,big(INT64),code(TEXT),old(INT32),quoted(TEXT),small(FLOAT),unit(TEXT)\n\
         1,9007199254740993,A1,1,\"1\",0.1,F\n2,1,\"1e5\",2,\"007\",,F\n3,,B2,,,,\n"
    );
    let differs = refusal(&root, &format!("root.a.d {CSV}"), "time,old(INT64)\n9,9\n").await;
    assert_says(&differs, &["says INT64, but root.a.d.old is INT32"]);
}

#[tokio::test]
async fn a_later_row_that_does_not_fit_says_how_much_was_written() {
    let gateway = Gateway::start();
    let root = gateway.root().await;
    let file = |last: &str| format!("time,s\n{}10005,{last}\n", numbered(0..10_005));
    assert_eq!(
        import(&root, &format!("root.a.fraction {CSV}"), file("1.5"))
            .await
            .unwrap(),
        10_006
    );
    for (device, last) in [("word", "x"), ("big", "9007199254740993")] {
        let error = refusal(&root, &format!("root.a.{device} {CSV}"), file(last)).await;
        assert_says(
            &error,
            &[
                "line 10007, column s",
                "10000 rows were written, up to and including line 10001",
            ],
        );
        assert_eq!(
            root.rows(&format!("SELECT count(s) FROM root.a.{device}"))
                .await,
            ["10000"]
        );
    }
}

#[tokio::test]
async fn a_row_is_bounded() {
    let gateway = Gateway::with("limits.statement_bytes = 100000");
    let file = format!("time,s\n1,\"{}", "x\n".repeat(100_000));
    let error = refusal(&gateway.root().await, &format!("root.a.d {CSV}"), file).await;
    assert_says(&error, &["54000 line 2", "limits.statement_bytes"]);
}
