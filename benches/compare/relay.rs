//! The relay beside PgBouncer, which checks nothing, and beside a direct connection.

use std::io::read_to_string;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use crate::harness::live_server;
use crate::pgbouncer::PgBouncer;
use crate::report::{Better, Report, interleave, seconds};
use crate::setting::{self, PASSWORD, USER};

const ROUNDS: usize = 7;
const SCAN_ROUNDS: usize = 15;
/// A machine's speed drifts within seconds, so in a round each side has many short turns.
const TURNS: usize = 25;
const TURN: Duration = Duration::from_millis(200);

pub fn run(report: &mut Report) {
    let Some(direct) = live_server("PATHGATE_TEST_POSTGRES") else {
        return;
    };
    // Scale 10 is a million accounts.
    Pgbench::start(&direct, &["-i", "-q", "-s", "10"]).summary();
    let gateway = setting::gateway(&direct, "root.public.**", "");

    for mode in ["simple", "prepared"] {
        let round = |_| {
            // PgBouncer keeps its server connections, and PostgreSQL is slower on a new one for
            // some seconds. With a new PgBouncer, both sides start from new connections.
            let bouncer = PgBouncer::start(&direct);
            take_turns(
                mode,
                [
                    (gateway.port, gateway.pid()),
                    (bouncer.port, bouncer.process.id()),
                ],
            )
        };
        let rounds = (0..=ROUNDS).map(round).collect::<Vec<_>>().split_off(1);
        let figure = |at: usize| {
            rounds
                .iter()
                .map(|[ours, theirs]| (ours[at], theirs[at]))
                .collect()
        };
        report.compare(
            &format!("pgbench -S {mode}, beside PgBouncer (queries/s)"),
            &figure(0),
            Better::Higher,
        );
        report.compare(
            &format!("Proxy CPU a {mode} query, beside PgBouncer (µs)"),
            &figure(1),
            Better::Lower,
        );
    }

    let script = gateway.path("scan.sql");
    std::fs::write(&script, "SELECT * FROM pgbench_accounts").unwrap();
    let scans = interleave(SCAN_ROUNDS, |ours| {
        let url = if ours {
            url(gateway.port)
        } else {
            direct.clone()
        };
        let summary =
            Pgbench::start(&url, &["-n", "-t", "2", "-f", script.to_str().unwrap()]).summary();
        number_after(&summary, "tps = ") * 1e6
    });
    report.compare(
        "A million rows, beside a direct connection (rows/s)",
        &scans,
        Better::Higher,
    );
}

/// Runs a pgbench through each proxy, given by its port and process, with one stopped while the
/// other runs. Gives each proxy's queries a second, and its microseconds of CPU for a query.
fn take_turns(mode: &str, proxies: [(u16, u32); 2]) -> [[f64; 2]; 2] {
    let mut sides = proxies.map(|(port, pid)| {
        let cpu = setting::cpu_seconds(pid);
        let load = Pgbench::start(
            &url(port),
            &["-n", "-S", "-c", "16", "-j", "2", "-T", "600", "-M", mode],
        );
        (load.turn(), load, pid, cpu)
    });
    for _ in 1..TURNS {
        sides
            .iter_mut()
            .for_each(|(running, load, ..)| *running += load.turn());
    }
    sides.map(|(running, load, pid, cpu)| {
        // This is how its own timer tells it that the time is up.
        load.signal("ALRM");
        load.signal("CONT");
        let queries = number_after(&load.summary(), "actually processed: ");
        [
            queries / running,
            (setting::cpu_seconds(pid) - cpu) * 1e6 / queries,
        ]
    })
}

fn url(port: u16) -> String {
    format!("postgres://{USER}:{PASSWORD}@127.0.0.1:{port}/postgres")
}

fn number_after(summary: &str, label: &str) -> f64 {
    summary
        .split_once(label)
        .unwrap()
        .1
        .split([' ', '/', '\n'])
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

struct Pgbench(Child);

impl Pgbench {
    fn start(url: &str, arguments: &[&str]) -> Self {
        let folder = std::env::var("PATHGATE_TEST_POSTGRES_BIN").unwrap_or_default();
        let mut command = Command::new(Path::new(&folder).join("pgbench"));
        Self(
            command
                .args(arguments)
                .arg(url)
                .stdout(Stdio::piped())
                .stderr(Stdio::piped())
                .spawn()
                .unwrap(),
        )
    }

    /// Lets it run for a turn, and gives the seconds for which it did.
    fn turn(&self) -> f64 {
        self.signal("CONT");
        seconds(|| {
            std::thread::sleep(TURN);
            self.signal("STOP");
        })
    }

    fn signal(&self, name: &str) {
        assert!(
            Command::new("sh")
                .args(["-c", &format!("kill -{name} {}", self.0.id())])
                .status()
                .unwrap()
                .success()
        );
    }

    /// Waits for its end.
    fn summary(mut self) -> String {
        let errors = read_to_string(self.0.stderr.take().unwrap()).unwrap();
        assert!(self.0.wait().unwrap().success(), "{errors}");
        read_to_string(self.0.stdout.take().unwrap()).unwrap()
    }
}

impl Drop for Pgbench {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
