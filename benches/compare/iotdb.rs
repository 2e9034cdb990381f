//! pgjdbc through the gateway beside IoTDB's own Java clients. `benches/iotdb/Compare.java` does
//! the timing.

use std::process::{Command, Stdio};

use crate::harness::{Gateway, live_server};
use crate::report::{Better, Pairs, Report};

const ROUNDS: &str = "13";
/// The name that the Java program gives each comparison, and its row here.
const ROWS: [(&str, &str); 5] = [
    ("batch", "executeBatch, beside IoTDB's JDBC (rows/s)"),
    ("copy", "CSV COPY, beside IoTDB's native tablets (rows/s)"),
    ("point", "Point queries, beside IoTDB's JDBC (queries/s)"),
    (
        "scan",
        "A million rows as text, beside IoTDB's JDBC (rows/s)",
    ),
    (
        "scan-binary",
        "A million rows in binary, beside IoTDB's JDBC (rows/s)",
    ),
];

/// These rows give the time of one query.
const CHARTS: [(&str, &str); 2] = [
    ("chart", "An hourly chart, beside IoTDB's GROUP BY (ms)"),
    ("chart-open", "The same chart without a time range (ms)"),
];

pub fn run(report: &mut Report) {
    let Some(url) = live_server("PATHGATE_TEST_IOTDB") else {
        return;
    };
    let Some(jars) = live_server("PATHGATE_TEST_IOTDB_CLASSPATH") else {
        return;
    };
    let gateway = Gateway::with(&format!("backend = '{url}'"));
    // The named jars come first, since CLASSPATH holds a few of another version for the linter.
    let output = Command::new("java")
        .env(
            "CLASSPATH",
            format!("{jars}:{}", std::env::var("CLASSPATH").unwrap_or_default()),
        )
        .arg(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/benches/iotdb/Compare.java"
        ))
        .args([
            &format!("127.0.0.1:{}", gateway.port),
            url.rsplit('@').next().unwrap(),
            ROUNDS,
        ])
        .stderr(Stdio::inherit())
        .output()
        .unwrap();
    assert!(output.status.success());
    let output = String::from_utf8(output.stdout).unwrap();
    let rates = |name| -> Pairs {
        let rounds = output.lines().filter_map(|line| {
            line.strip_prefix(&format!("round {name} "))?
                .split_once(' ')
        });
        let parsed = rounds.map(|(ours, theirs)| (ours.parse().unwrap(), theirs.parse().unwrap()));
        parsed.collect()
    };
    for (name, work) in ROWS {
        report.compare(work, &rates(name), Better::Higher);
    }
    for (name, work) in CHARTS {
        let times = rates(name)
            .into_iter()
            .map(|(ours, theirs)| (1000.0 / ours, 1000.0 / theirs));
        report.compare(work, &times.collect(), Better::Lower);
    }
}
