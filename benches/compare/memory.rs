//! What an idle connection to the embedded backend holds.

use crate::report::Report;
use crate::setting;

const CONNECTIONS: usize = 5000;

pub fn run(_: &mut Report) {
    let round = |_| {
        let gateway = setting::gateway("embedded", "root.bench.**", "[limits]\nconnections = 6000");
        let used = || {
            let mut connection = setting::login(&gateway);
            assert_eq!(
                setting::run(&mut connection, "SELECT s FROM root.bench.d"),
                1
            );
            connection
        };
        setting::run(
            &mut setting::login(&gateway),
            "INSERT INTO root.bench.d(time, s) VALUES (1, 1)",
        );
        used();
        let before = setting::resident_bytes(gateway.pid());
        let idle: Vec<_> = (0..CONNECTIONS).map(|_| used()).collect();
        (setting::resident_bytes(gateway.pid()) - before) / idle.len() as f64 / 1000.0
    };
    Report::absolute(
        "Memory for each of 5,000 idle connections (KB)",
        (0..3).map(round).collect(),
    );
}
