//! pathgate beside its peers, in interleaved rounds. Start it with `benches/run`.

mod growth;
#[path = "../../tests/gateway/harness/mod.rs"]
#[allow(
    dead_code,
    unused_imports,
    reason = "the benchmark uses a part of the tests' harness"
)]
mod harness;
mod iotdb;
mod isolation;
mod memory;
mod pgbouncer;
mod policy;
mod relay;
mod report;
mod setting;

type Part = fn(&mut report::Report);

fn main() {
    let asked: Vec<_> = std::env::args()
        .skip(1)
        .filter(|argument| !argument.starts_with('-'))
        .collect();
    let parts: [(&str, Part); 6] = [
        ("policy", policy::run),
        ("memory", memory::run),
        ("relay", relay::run),
        ("iotdb", iotdb::run),
        ("growth", growth::run),
        ("isolation", isolation::run_all),
    ];
    if let Some(unknown) = asked
        .iter()
        .find(|word| parts.iter().all(|(name, _)| name != word))
    {
        panic!("there is no part named {unknown}");
    }
    rlimit::increase_nofile_limit(20_000).unwrap();
    let mut report = report::Report::start();
    for (name, run) in parts {
        if asked.is_empty() || asked.iter().any(|word| word == name) {
            run(&mut report);
        }
    }
    if let Some(chart) = report.chart() {
        let file = concat!(env!("CARGO_TARGET_TMPDIR"), "/performance.svg");
        std::fs::write(file, chart).unwrap();
        println!("\nThe chart is in {file}\n");
    }
}
