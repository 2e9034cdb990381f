//! The relay beside PgBouncer, which checks nothing, and beside a direct connection.

use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;
use tokio_postgres::config::Host;

use crate::harness::{eventually, live_server};
use crate::report::{Goal, Report, interleave};
use crate::setting::{self, PASSWORD, USER};

const ROUNDS: usize = 15;

pub fn run(report: &mut Report) {
    let Some(direct) = live_server("PATHGATE_TEST_POSTGRES") else { return };
    // Scale 10 is a million accounts.
    pgbench(&direct, &["-i", "-q", "-s", "10"]);
    let gateway = setting::gateway(&direct, "root.public.**", "");
    let url = |port| format!("postgres://{USER}:{PASSWORD}@127.0.0.1:{port}/postgres");

    for mode in ["simple", "prepared"] {
        let rounds = interleave(ROUNDS, |ours| {
            // PgBouncer keeps its server connections from one run to the next, and PostgreSQL is slower on a new
            // one for seconds. With a new PgBouncer, both sides start from new connections.
            let bouncer = (!ours).then(|| PgBouncer::start(&direct));
            let (port, pid) = bouncer
                .as_ref()
                .map_or((gateway.port, gateway.pid()), |bouncer| (bouncer.port, bouncer.process.id()));
            let before = setting::cpu_seconds(pid);
            let (queries, rate) =
                counts(&pgbench(&url(port), &["-n", "-S", "-c", "16", "-j", "2", "-T", "3", "-M", mode]));
            [rate, (setting::cpu_seconds(pid) - before) * 1e6 / queries]
        });
        let figure = |at: usize| rounds.iter().map(|(ours, theirs)| (ours[at], theirs[at])).collect();
        report.compare(
            &format!("pgbench -S {mode}, beside PgBouncer (queries/s)"),
            &figure(0),
            Goal::AtLeast(1.0),
        );
        report.compare(
            &format!("Proxy CPU a {mode} query, beside PgBouncer (µs)"),
            &figure(1),
            Goal::AtMost(1.0),
        );
    }

    let script = gateway.path("scan.sql");
    std::fs::write(&script, "SELECT * FROM pgbench_accounts").unwrap();
    let scans = interleave(ROUNDS, |ours| {
        let url = if ours { url(gateway.port) } else { direct.clone() };
        counts(&pgbench(&url, &["-n", "-t", "3", "-f", script.to_str().unwrap()])).1 * 1e6
    });
    report.compare("A million rows, beside a direct connection (rows/s)", &scans, Goal::AtLeast(0.9));
}

fn pgbench(url: &str, arguments: &[&str]) -> String {
    let folder = std::env::var("PATHGATE_TEST_POSTGRES_BIN").unwrap_or_default();
    let output = Command::new(Path::new(&folder).join("pgbench")).args(arguments).arg(url).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// The number of transactions and their rate, from pgbench's summary.
fn counts(summary: &str) -> (f64, f64) {
    let after =
        |label| summary.split_once(label).unwrap().1.split([' ', '/', '\n']).next().unwrap().parse().unwrap();
    (after("actually processed: "), after("tps = "))
}

/// PgBouncer in session mode, with its defaults.
struct PgBouncer {
    process: Child,
    port: u16,
    _folder: TempDir,
}

impl PgBouncer {
    fn start(url: &str) -> Self {
        let server: tokio_postgres::Config = url.parse().unwrap();
        let Host::Tcp(host) = &server.get_hosts()[0] else {
            panic!("PATHGATE_TEST_POSTGRES names no TCP host")
        };
        let (user, password) =
            (server.get_user().unwrap(), String::from_utf8_lossy(server.get_password().unwrap_or_default()));
        let (server_port, database) = (server.get_ports()[0], server.get_dbname().unwrap());
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let folder = TempDir::new().unwrap();
        std::fs::set_permissions(&folder, std::fs::Permissions::from_mode(0o755)).unwrap();
        let settings = format!(
            "[databases]\npostgres = host={host} port={server_port} dbname={database} user={user} password={password}\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
             pool_mode = session\nauth_type = md5\nauth_file = users\n"
        );
        std::fs::write(folder.path().join("pgbouncer.ini"), settings).unwrap();
        std::fs::write(folder.path().join("users"), format!("\"{USER}\" \"{PASSWORD}\"\n")).unwrap();
        // It refuses to run as root.
        let other_user = (folder.path().metadata().unwrap().uid() == 0).then_some("--user=nobody");
        let mut command = Command::new("pgbouncer");
        let process = command
            .args(other_user)
            .arg("pgbouncer.ini")
            .current_dir(&folder)
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let bouncer = Self { process, port, _folder: folder };
        eventually("PgBouncer listens", || TcpStream::connect(("127.0.0.1", port)).ok());
        bouncer
    }
}

impl Drop for PgBouncer {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
