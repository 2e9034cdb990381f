//! The check and both parsers, alone: `cargo bench --features internals --bench parts`.

use std::hint::black_box;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use pathgate::internals::benchmarks::{Checks, Tables, analyze_tree};

fn check(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("1000 checks");
    group.throughput(Throughput::Elements(1000));
    for (total, own) in [(10, 10), (100_000, 10_000)] {
        let checks = Checks::new(total, own).unwrap();
        assert_eq!(checks.run(), 1000);
        group.bench_function(format!("{total} grants"), |bencher| {
            bencher.iter(|| checks.run())
        });
    }
}

fn tree_dialect(criterion: &mut Criterion) {
    let rows: Vec<_> = (0..1000)
        .map(|time| format!("({time}, 20.5, true)"))
        .collect();
    let insert = format!(
        "INSERT INTO root.plant.line.oven(time, heat, door) VALUES {}",
        rows.join(", ")
    );
    let query =
        "SELECT heat, door FROM root.plant.line.oven WHERE time >= 100 AND heat > 20.5 LIMIT 10";
    let mut group = criterion.benchmark_group("tree dialect");
    for (name, text) in [("query", query), ("insert of 1000 rows", &insert)] {
        group.bench_function(name, |bencher| {
            bencher.iter(|| analyze_tree(black_box(text)).unwrap())
        });
    }
}

fn table_dialect(criterion: &mut Criterion) {
    let query = "SELECT at, value FROM readings WHERE sensor = 'oven' AND value > 20.5 ORDER BY at LIMIT 10";
    let tables = Tables::new().unwrap();
    let checks = Checks::new(10, 10).unwrap();
    let analyzed = tables.analyze(query).unwrap();
    assert!(analyzed.pin(query, &checks).unwrap() > query.len());
    let mut group = criterion.benchmark_group("table dialect");
    group.bench_function("scan and pin", |bencher| {
        bencher.iter(|| analyzed.pin(black_box(query), &checks).unwrap())
    });
    group.bench_function("analyze", |bencher| {
        bencher.iter(|| tables.analyze(black_box(query)).unwrap())
    });
}

criterion_group!(parts, check, tree_dialect, table_dialect);
criterion_main!(parts);
