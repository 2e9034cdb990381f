//! Whether cost grows faster than the work: the same task at ten times the size, on each backend.

use crate::harness::{Gateway, Raw, live_server};
use crate::report::{Report, interleave, seconds};
use crate::setting::{self, run as query};

const ROUNDS: usize = 7;
const ROWS: usize = 200_000;
/// PostgreSQL's tables have at most 1,600 columns.
const SERIES: usize = 1000;
/// QuestDB takes 64 connections.
const CONNECTIONS: usize = 50;
/// A measurement is repeated until it has taken this many seconds.
const LONG_ENOUGH: f64 = 0.3;

/// How one backend's SQL says the same things.
struct Dialect {
    pattern: &'static str,
    /// What goes before the name of a device or table.
    prefix: &'static str,
    /// The name of the time column.
    time: &'static str,
    tables: bool,
}

const TREE: Dialect = Dialect {
    pattern: "root.growth.**",
    prefix: "root.growth.",
    time: "time",
    tables: false,
};
const TABLE: Dialect = Dialect {
    pattern: "root.public.**",
    prefix: "growth_",
    time: "at",
    tables: true,
};

pub fn run(_: &mut Report) {
    let backends = [
        ("embedded", Some("embedded".into()), TREE),
        ("IoTDB", live_server("PATHGATE_TEST_IOTDB"), TREE),
        ("PostgreSQL", live_server("PATHGATE_TEST_POSTGRES"), TABLE),
        ("QuestDB", live_server("PATHGATE_TEST_QUESTDB"), TABLE),
    ];
    for (name, url, dialect) in backends {
        let Some(url) = url else { continue };
        let gateway = setting::gateway(&url, dialect.pattern, "");
        measure(name, &gateway, &dialect);
        let prefix = dialect.prefix;
        let clear = if dialect.tables {
            format!("DROP TABLE {prefix}long; DROP TABLE {prefix}wide")
        } else {
            "DELETE DATABASE root.growth".into()
        };
        query(&mut Raw::login(gateway.port, "root", "root"), &clear);
    }
}

fn measure(backend: &str, gateway: &Gateway, dialect: &Dialect) {
    let Dialect { prefix, time, .. } = dialect;
    let mut connection = setting::login(gateway);
    let columns = |count| {
        (0..count)
            .map(|column| format!("s{column}"))
            .collect::<Vec<_>>()
    };
    let insert = |table: &str, series: usize, times: std::ops::Range<usize>| {
        let rows: Vec<_> = times
            .map(|time| format!("({time}{})", ", 1.5".repeat(series)))
            .collect();
        format!(
            "INSERT INTO {prefix}{table}({time}, {}) VALUES {}",
            columns(series).join(", "),
            rows.join(", ")
        )
    };
    for (table, series, rows) in [("long", 1, ROWS), ("wide", SERIES, 10)] {
        if dialect.tables {
            let definitions = columns(series).join(" double precision, ");
            query(
                &mut connection,
                &format!(
                    "CREATE TABLE {prefix}{table}({time} bigint, {definitions} double precision)"
                ),
            );
        }
        for first in (0..rows).step_by(10_000) {
            query(
                &mut connection,
                &insert(table, series, first..rows.min(first + 10_000)),
            );
        }
    }

    let compare = |what: &str, large: usize, work: &mut dyn FnMut(usize)| {
        let rounds = interleave(ROUNDS, |is_large| {
            let mut spent = 0.0;
            let mut runs = 0.0;
            while spent < LONG_ENOUGH {
                spent += seconds(|| work(if is_large { large } else { large / 10 }));
                runs += 1.0;
            }
            spent * 1000.0 / runs
        });
        // Ten, and a fifth more for noise and caches.
        Report::print(
            &format!("{backend}: {large} {what}, beside a tenth (ms)"),
            &rounds,
        );
    };
    compare("rows read", ROWS, &mut |rows| {
        assert_eq!(
            query(
                &mut connection,
                &format!("SELECT s0 FROM {prefix}long LIMIT {rows}")
            ),
            rows
        );
    });
    compare("series read", SERIES, &mut |series| {
        assert_eq!(
            query(
                &mut connection,
                &format!("SELECT {} FROM {prefix}wide", columns(series).join(", "))
            ),
            10
        );
    });
    compare("connections", CONNECTIONS, &mut |count| {
        for mut opened in (0..count)
            .map(|_| setting::login(gateway))
            .collect::<Vec<_>>()
        {
            assert_eq!(
                query(&mut opened, &format!("SELECT s0 FROM {prefix}wide LIMIT 1")),
                1
            );
            // Waits until the gateway has let go, so that one run's connections do not overlap the
            // next's.
            opened.send('X', &[]).receive();
        }
    });
    let texts = [insert("long", 1, 0..1000), insert("long", 1, 0..10_000)];
    compare("rows in one statement", 10_000, &mut |rows| {
        _ = query(&mut connection, &texts[rows / 10_000])
    });
}
