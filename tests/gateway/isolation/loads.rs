//! Beside each load, another user works, root can drop the user, and memory stays bounded.

use crate::harness::loads::{Load, ON_EMBEDDED, ON_POSTGRES};
use crate::harness::postgres::Postgres;
use crate::harness::{Gateway, Raw, eventually};

const SETTINGS: &str = "metrics = '127.0.0.1:0'\n[limits]\nmemory_bytes = 200_000_000";
/// The user's share, and what the program, its threads and its sockets take.
const MOST_MEMORY: usize = 350_000_000;

fn withstands(load: &'static Load, gateway: &Gateway, table: &str) {
    let name = load.name;
    let mut root = Raw::login(gateway.port, "root", "root");
    root.query("CREATE USER other 'pass1'; GRANT USER other PRIVILEGES INSERT_TIMESERIES");
    drop(root);
    let mut other = Raw::login(gateway.port, "other", "pass1");
    let running = load.start(gateway);
    let mut inserts = 0;
    eventually(&format!("{name} has been refused"), || {
        inserts += 1;
        let inserted = other.query(&format!("INSERT INTO {table} VALUES ({inserts}, 1)"));
        assert_eq!(inserted, "C(INSERT 0 1) Z(I)", "{name}");
        (inserts >= 20 && running.has_met_its_limit()).then_some(())
    });
    assert!(
        gateway.get("/healthz").starts_with("HTTP/1.1 200"),
        "{name}"
    );
    let threads = std::fs::read_dir(format!("/proc/{}/task", gateway.pid()));
    let threads = threads.unwrap().count();
    let cores = std::thread::available_parallelism().unwrap().get();
    assert!(threads < 60 + 6 * cores, "{name}: {threads} threads");
    running.drop_user(gateway);
    running.await_end();
    eventually(&format!("the memory of {name} is given back"), || {
        (gateway.metric("memory_used_bytes") == Some(0.0)).then_some(())
    });
    let peak = gateway.peak_memory_bytes();
    assert!(peak < MOST_MEMORY, "{name}: {peak} bytes");
}

/// One after another, since each keeps all cores busy.
#[test]
fn the_embedded_backend_withstands_each_load() {
    rlimit::increase_nofile_limit(10_000).unwrap();
    for load in ON_EMBEDDED {
        withstands(load, &Gateway::with(SETTINGS), "root.other.d(time, s)");
    }
}

#[test]
fn the_relay_withstands_each_load() {
    let Some(postgres) = Postgres::start() else {
        return;
    };
    postgres.sql("CREATE TABLE hog (a int); CREATE TABLE other (time bigint, s int)");
    for load in ON_POSTGRES {
        let settings = format!("backend = '{}'\n{SETTINGS}", postgres.url());
        withstands(load, &Gateway::with(&settings), "other");
    }
}
