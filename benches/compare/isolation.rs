//! What one user's load costs another: the latency of a small INSERT beside it, and the memory.

use std::time::{Duration, Instant};

use crate::harness::loads::{Load, ON_EMBEDDED, ON_POSTGRES};
use crate::harness::postgres::Postgres;
use crate::harness::{Gateway, Raw};
use crate::report::{Report, seconds};
use crate::setting::{gateway, login, run};

const QUIET: Duration = Duration::from_millis(500);
const LOADED: Duration = Duration::from_secs(6);
/// Between one INSERT's answer and the next INSERT.
const PAUSE: Duration = Duration::from_millis(2);

pub fn run_all(_: &mut Report) {
    println!(
        "\n| Load | p99 alone (ms) | p99 beside it (ms) | Root drops the user (ms) | Peak memory (MB) |"
    );
    println!("|---|---|---|---|---|");
    let only = std::env::var("PATHGATE_TEST_LOAD").unwrap_or_default();
    let is_wanted = |load: &&Load| load.name.contains(&only);
    for load in ON_EMBEDDED.iter().filter(is_wanted) {
        let gateway = gateway("embedded", "root.bench.**", "");
        measure(load, &gateway, "root.bench.d(time, s)");
    }
    let Some(postgres) = Postgres::start() else {
        return;
    };
    postgres.sql("CREATE TABLE hog (a int); CREATE TABLE bench (time bigint, s int)");
    for load in ON_POSTGRES.iter().filter(is_wanted) {
        let gateway = gateway(&postgres.url(), "root.public.bench.**", "");
        measure(load, &gateway, "bench");
    }
}

fn measure(load: &'static Load, gateway: &Gateway, table: &str) {
    let mut other = login(gateway);
    let alone = p99(&mut other, table, |time| time > QUIET);
    let running = load.start(gateway);
    let beside = p99(&mut other, table, |time| {
        time > LOADED && running.has_met_its_limit()
    });
    let dropped = 1000.0 * seconds(|| running.drop_user(gateway));
    running.await_end();
    let peak = gateway.peak_memory_bytes() / 1_000_000;
    println!(
        "| {} | {alone:.1} | {beside:.1} | {dropped:.0} | {peak} |",
        load.name
    );
}

/// The 99th percentile, in milliseconds, of INSERTs that go on until the time taken `is_enough`.
fn p99(connection: &mut Raw, table: &str, is_enough: impl Fn(Duration) -> bool) -> f64 {
    let start = Instant::now();
    let mut latencies = Vec::new();
    while !is_enough(start.elapsed()) {
        let insert = format!("INSERT INTO {table} VALUES ({}, 1)", latencies.len());
        latencies.push(1000.0 * seconds(|| _ = run(connection, &insert)));
        std::thread::sleep(PAUSE);
    }
    latencies.sort_by(f64::total_cmp);
    latencies[(latencies.len() * 99).div_ceil(100) - 1]
}
