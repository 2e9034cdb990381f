//! The mark in what a user reads, and `pathgate watermark detect`.

use tokio_postgres::Client;

use crate::copy::{CSV, export, import};
use crate::harness::{Gateway, Raw, Sql, live_server};

const READ: &[&str] = &["READ_TIMESERIES ON root.marked.**"];
const NOBODY: &str = "No watermark was found.\n";

/// 200 rows of each type of number, and the users alice and boris, both marked.
async fn start(gateway: &Gateway) -> (Client, Client, Client) {
    let root = gateway.root().await;
    let rows: String = (0..200_i64)
        .map(|row| {
            format!(
                "{},{}.5,{}.25,{},{},true\n",
                1_700_000_000_000 + row * 1000,
                row % 7,
                row,
                100 + row,
                row << 40
            )
        })
        .collect();
    let file = format!("time,d,f(FLOAT),i(INT32),l(INT64),ok\n{rows}");
    import(&root, &format!("root.marked.d {CSV}"), file)
        .await
        .unwrap();
    let alice = gateway.user("alice", READ).await;
    let boris = gateway.user("boris", READ).await;
    root.run("GRANT watermark_embedding TO alice, boris").await;
    (root, alice, boris)
}

fn detect(gateway: &Gateway, file: &str, arguments: &[&str]) -> String {
    std::fs::write(gateway.path("leak.csv"), file).unwrap();
    let output = gateway
        .command(&["watermark", "detect", "leak.csv"])
        .args(arguments)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn assert_names(verdict: &str, user: &str) {
    let named = verdict.starts_with(&format!("{user}: ")) && verdict.contains("odds of chance");
    assert!(named && verdict.lines().count() == 1, "{verdict}");
}

async fn exports_name_their_reader(gateway: &Gateway) {
    let (root, alice, boris) = start(gateway).await;
    alice.run("SET TIME ZONE 'Asia/Kathmandu'").await;
    boris.run("SET pathgate.time_format = 'epoch'").await;
    let stored = export(&root, "root.marked.d TO STDOUT CSV HEADER").await;
    for source in [
        "root.marked.d",
        "root.marked.d (time, d)",
        "root.marked.d (f, time)",
        "(SELECT i FROM root.marked.d)",
        "(SELECT l AS 'count(l)' FROM root.marked.d ALIGN BY DEVICE)",
        "(SELECT avg(d) FROM root.marked.d GROUP BY ([1700000000000, 1700000200000), 2s))",
        r#"(SELECT d, time FROM "root.marked".d WHERE ok)"#,
        r#"(SELECT time_bucket('2 s', time), avg(d) FROM "root.marked".d GROUP BY 1)"#,
        #[cfg(feature = "analytics")]
        r#"(SELECT DISTINCT time, x.d, y.i FROM "root.marked".d x JOIN "root.marked".d y USING (time))"#,
        #[cfg(feature = "analytics")]
        r#"(WITH c AS (SELECT time_bucket('2 s', time), max(d) FROM "root.marked".d GROUP BY 1) TABLE c)"#,
    ] {
        let copy = format!("{source} TO STDOUT CSV HEADER");
        assert_names(&detect(gateway, &export(&alice, &copy).await, &[]), "alice");
        assert_names(&detect(gateway, &export(&boris, &copy).await, &[]), "boris");
        assert_eq!(
            detect(gateway, &export(&root, &copy).await, &[]),
            NOBODY,
            "{source}"
        );
    }
    assert_eq!(
        export(&root, "root.marked.d TO STDOUT CSV HEADER").await,
        stored
    );
    let wide = |row: &str| {
        (0..2)
            .map(|column| format!(",{row}{column}"))
            .collect::<String>()
    };
    for device in 0..50 {
        let file = format!("time{}\n{device}{}\n", wide("s"), wide("1."));
        import(&root, &format!("root.marked.latest.d{device} {CSV}"), file)
            .await
            .unwrap();
    }
    let latest = export(
        &alice,
        "(SELECT LAST * FROM root.marked.latest.*) TO STDOUT CSV",
    )
    .await;
    assert_names(&detect(gateway, &latest, &[]), "alice");
}

#[tokio::test]
async fn exports_name_their_reader_on_the_embedded_backend() {
    exports_name_their_reader(&Gateway::start()).await;
}

#[tokio::test]
async fn exports_name_their_reader_on_iotdb() {
    let Some(url) = live_server("PATHGATE_TEST_IOTDB") else {
        return;
    };
    let gateway = Gateway::with(&format!("backend = \"{url}\""));
    exports_name_their_reader(&gateway).await;
    gateway
        .root()
        .await
        .run("DELETE DATABASE root.marked")
        .await;
}

#[tokio::test]
async fn a_shuffled_part_is_enough_even_after_the_user_is_gone() {
    let mut gateway = Gateway::start();
    let (root, alice, _) = start(&gateway).await;
    alice.run("SET TIME ZONE 'Asia/Tokyo'").await;
    let file = export(&alice, "root.marked.d TO STDOUT CSV").await;
    let lines: Vec<&str> = file.lines().collect();
    let part: String = (0..50)
        .map(|at| format!("{}\r\n", lines[at * 77 % 200]))
        .collect();
    root.run("REVOKE watermark_embedding FROM alice").await;
    assert_eq!(
        detect(
            &gateway,
            &export(&alice, "root.marked.d TO STDOUT CSV").await,
            &[]
        ),
        NOBODY
    );
    assert_names(&detect(&gateway, &part, &[]), "alice");
    let local = part.replace("+09", "").replace(',', ";");
    assert_eq!(detect(&gateway, &local, &[]), NOBODY);
    assert_names(
        &detect(&gateway, &local, &["--time-zone", "Asia/Tokyo"]),
        "alice",
    );
    root.run("DROP USER alice").await;
    gateway.kill();
    assert_eq!(detect(&gateway, &part, &[]), NOBODY);
    assert_names(&detect(&gateway, &part, &["--user", "alice"]), "alice");
    let other_store = Gateway::start();
    assert_eq!(detect(&other_store, &part, &["--user", "alice"]), NOBODY);
}

#[tokio::test]
async fn times_counts_and_flags_stay_and_the_latest_value_is_marked() {
    let gateway = Gateway::with("watermark = { percent = 100, bits = 16 }");
    let (root, alice, _) = start(&gateway).await;
    for query in [
        "SELECT ok FROM root.marked.d",
        "SELECT sum(d), count(d) FROM root.marked.d",
        "SELECT max_time(d), min_time(d) AS first FROM root.marked.d GROUP BY ([1700000000000, 1700000200000), 50s)",
    ] {
        assert_eq!(alice.rows(query).await, root.rows(query).await, "{query}");
    }
    let last = "SELECT LAST d, f, l FROM root.marked.d";
    assert_ne!(alice.rows(last).await, root.rows(last).await);
    let value = |row: &String, at| row.split('|').nth(at).unwrap().parse::<f64>().unwrap();
    let in_last: Vec<_> = alice
        .rows(last)
        .await
        .iter()
        .map(|row| value(row, 2))
        .collect();
    let row = &alice
        .rows("SELECT d, f, l FROM root.marked.d ORDER BY time DESC LIMIT 1")
        .await[0];
    assert_eq!([in_last[0], in_last[2]], [value(row, 1), value(row, 3)]);
    // A FLOAT can have two shortest spellings, such as 199.82812 and 199.82813.
    assert_eq!(in_last[1] as f32, value(row, 2) as f32);
}

/// For each column after the time, `m` if a marked user gets other values than root, or else `-`.
async fn changed_columns(root: &Client, alice: &Client, query: &str) -> String {
    let (stored, read) = (root.rows(query).await, alice.rows(query).await);
    let column = |rows: &[String], at| -> Vec<String> {
        let cell = |row: &String| row.split('|').nth(at).unwrap().into();
        rows.iter().map(cell).collect()
    };
    (1..stored[0].split('|').count())
        .map(|at| match column(&stored, at) == column(&read, at) {
            true => '-',
            false => 'm',
        })
        .collect()
}

/// Queries with names that resemble other things, and the columns that must be marked in each.
/// Every count is 10 or more, since smaller integers are never marked.
async fn names_do_not_decide(gateway: &Gateway, database: &str, more: &[(&str, &str)]) {
    let root = gateway.root().await;
    let rows = Vec::from_iter((100..300).map(|time| format!("({time}, {time}000)")));
    for series in [
        "`p(1)`.l",
        "`max_value(1)`.l",
        "`a``)`.l",
        "n.`count(l)`",
        "t.l",
    ] {
        let (device, name) = series.split_once('.').unwrap();
        root.run(&format!("CREATE TIMESERIES {database}.{series} INT64"))
            .await;
        root.run(&format!(
            "INSERT INTO {database}.{device}(time, {name}) VALUES {}",
            rows.join(", ")
        ))
        .await;
    }
    let alice = gateway
        .user("alice", &[&format!("READ_TIMESERIES ON {database}.**")])
        .await;
    root.run("GRANT watermark_embedding TO alice").await;
    let cases = [
        ("count(l) FROM @.`p(1)` ~", "-"),
        ("count(l), max_value(l) FROM @.* ~", "----mmmm"),
        ("max_value(*), MAX_TIME(*) FROM @.* ~", "mmmmm-----"),
        ("count(*), max_value(*) FROM @.* ~ ALIGN BY DEVICE", "---mm"),
        ("* FROM @.n ALIGN BY DEVICE", "-m"),
        ("*, time + 1 FROM @.n ALIGN BY DEVICE", "-m-"),
        ("*, time + 1 AS t FROM @.n ALIGN BY DEVICE", "-m-"),
        ("count(l * (l + 1)), sum(l) FROM @.`p(1)` ~", "-m"),
        (
            "(count(l) + 1) * 1.5, max_time(l) - min_time(l), sum(l) / count(l) FROM @.`p(1)` ~",
            "--m",
        ),
        ("count(l) AS 'sum(l)', sum(l) FROM @.t ~", "-m"),
        ("count(l) AS n, max_value(l) AS 'count(l)' FROM @.t ~", "-m"),
        (
            "count(l) AS n, max_value(l) FROM @.t ~ ALIGN BY DEVICE",
            "--m",
        ),
        ("max_value(l) AS __endTime, count(l) FROM @.t ~", "m-"),
        (
            "count(none) AS 'max_value(@.t.l)', max_value(l) FROM @.t ~",
            "m",
        ),
    ];
    let mut wrong = Vec::new();
    for (query, wanted) in cases.iter().chain(more) {
        let query = format!("SELECT {query}")
            .replace('@', database)
            .replace('~', "GROUP BY ([100, 300), 20ms)");
        let changed = changed_columns(&root, &alice, &query).await;
        if changed != *wanted {
            wrong.push(format!("{query}: {changed}, not {wanted}"));
        }
    }
    root.run(&format!("DELETE DATABASE {database}")).await;
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[tokio::test]
async fn names_do_not_decide_what_is_marked_on_the_embedded_backend() {
    let more = [
        ("l, time FROM @.t ALIGN BY DEVICE", "-m-"),
        ("time AS t, l FROM @.t", "-m"),
    ];
    let gateway = Gateway::with("watermark.percent = 100");
    names_do_not_decide(&gateway, "root.names", &more).await;
}

#[tokio::test]
async fn names_do_not_decide_what_is_marked_on_iotdb() {
    let Some(url) = live_server("PATHGATE_TEST_IOTDB") else {
        return;
    };
    let more = [
        ("count(l), max_value(l) FROM @.* ~, LEVEL = 1", "-m"),
        ("count(l), max_value(l) FROM @.* ~, LEVEL = 2", "----mmmm"),
        ("count(l) AS n, max_value(l) FROM @.* ~, LEVEL = 1", "-m"),
        ("count(l), max_value(l) FROM @.* ~, TAGS(k)", "--m"),
        (
            "__endTime, max_value(l) FROM @.t GROUP BY COUNT(l, 20)",
            "-m",
        ),
        ("CAST(count(l) AS INT32), sum(l) FROM @.`p(1)` ~", "-m"),
        ("time + 1 AS '@.t.l', l FROM @.t SLIMIT 1 SOFFSET 1", "m"),
        ("time_difference(l), difference(l) FROM @.`p(1)`", "-m"),
        (
            "count(l) AS 'max_value(@.t.l)', max_value(l) FROM @.t ~",
            "mm",
        ),
    ];
    let gateway = Gateway::with(&format!("backend = \"{url}\"\nwatermark.percent = 100"));
    names_do_not_decide(&gateway, "root.pathgate_names", &more).await;
}

#[tokio::test]
async fn a_measurement_that_is_called_like_a_time_is_marked() {
    let gateway = Gateway::with("watermark = { percent = 100, bits = 16 }");
    let (root, alice, _) = start(&gateway).await;
    root.run("INSERT INTO root.marked.t(time, `Time`, __endTime) VALUES (100000, 1.5, 1.5)")
        .await;
    for (items, wanted) in [
        ("*, time + 1 AS t", "-mm-"),
        ("* * 2, time", "-mm-"),
        ("*, time + 1", "-mm-"),
    ] {
        let query = format!("SELECT {items} FROM root.marked.t ALIGN BY DEVICE");
        assert_eq!(changed_columns(&root, &alice, &query).await, wanted);
    }
}

#[tokio::test]
async fn a_grant_reaches_an_open_portal() {
    let gateway = Gateway::start();
    let (root, ..) = start(&gateway).await;
    gateway.user("carol", READ).await;
    for query in [
        "SELECT d FROM root.marked.d",
        "SELECT d FROM \"root.marked\".\"d\"",
    ] {
        root.run("REVOKE watermark_embedding FROM carol").await;
        let mut carol = Raw::login(gateway.port, "carol", "pass1");
        let rest = |carol: &mut Raw| carol.execute("p", 0).send('S', &[]).until_ready();
        let open = |carol: &mut Raw| {
            carol.query("ROLLBACK; BEGIN");
            assert_eq!(
                carol
                    .parse("", query)
                    .bind("p", "", &[])
                    .execute("p", 1)
                    .sync(),
                "1 2 D s Z(T)"
            );
        };
        open(&mut carol);
        let unmarked = rest(&mut carol);
        open(&mut carol);
        root.run("GRANT watermark_embedding TO carol").await;
        let marked = rest(&mut carol);
        assert_ne!(marked, unmarked, "{query}");
        open(&mut carol);
        assert_eq!(marked, rest(&mut carol), "{query}");
    }
}

#[test]
fn a_file_without_times_and_numbers_is_an_error() {
    let gateway = Gateway::start();
    std::fs::write(gateway.path("leak.csv"), "name,value\nx,1\n").unwrap();
    let output = gateway
        .command(&["watermark", "detect", "leak.csv"])
        .output()
        .unwrap();
    assert!(!output.status.success());
    assert!(
        String::from_utf8_lossy(&output.stderr).contains("has no row with a time and a number")
    );
}
