//! A PostgreSQL server that one test has to itself.

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use super::{eventually, live_server};

pub const PASSWORD: &str = "store-hunter2";

pub struct Postgres {
    pub port: u16,
    programs: PathBuf,
    folder: TempDir,
    process: Option<Child>,
}

impl Postgres {
    /// `None` where the tests with live servers are off.
    pub fn start() -> Option<Self> {
        live_server("PATHGATE_TEST_POSTGRES")?;
        let programs = std::env::var_os("PATHGATE_TEST_POSTGRES_BIN")
            .map(PathBuf::from)
            .unwrap_or_else(|| {
                let versions =
                    std::fs::read_dir("/usr/lib/postgresql").expect("PATHGATE_TEST_POSTGRES_BIN");
                versions
                    .map(|version| version.unwrap().path().join("bin"))
                    .max()
                    .unwrap()
            });
        let mut server = Self {
            port: 0,
            programs,
            folder: TempDir::new().unwrap(),
            process: None,
        };
        if server.folder.path().metadata().unwrap().uid() == 0 {
            succeed(
                Command::new("chown")
                    .arg("postgres:")
                    .arg(server.folder.path()),
            );
        }
        server.write("password", PASSWORD);
        let options =
            "-D data -U postgres --pwfile password -A scram-sha-256 -E UTF8 --locale C --no-sync";
        succeed(
            server
                .command(server.programs.join("initdb"))
                .args(options.split(' ')),
        );
        // Below the ports of outgoing connections, one of which could take it during a restart.
        server.port = eventually("a port is free", || {
            let random = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ());
            let port = 10_000 + (random % 10_000) as u16;
            std::net::TcpListener::bind(("127.0.0.1", port))
                .ok()
                .map(|_| port)
        });
        server.resume();
        Some(server)
    }

    pub fn url(&self) -> String {
        url(self.port)
    }

    /// Runs SQL as the superuser, and gives its rows.
    pub fn sql(&self, text: &str) -> String {
        let mut psql = Command::new(self.programs.join("psql"));
        succeed(psql.args(["-XAtq", "-v", "ON_ERROR_STOP=1", "-c", text, &self.url()]))
            .trim()
            .into()
    }

    /// Writes a file in the server's folder that only the server can read.
    pub fn write(&self, name: &str, text: &str) -> PathBuf {
        succeed(
            self.command("sh")
                .args(["-c", "umask 077; printf %s \"$1\" >\"$0\"", name, text]),
        );
        self.folder.path().join(name)
    }

    /// Stops it as a crash would.
    pub fn stop(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = Command::new("sh")
                .args(["-c", &format!("kill -QUIT {}", process.id())])
                .status();
            process.wait().unwrap();
        }
    }

    pub fn resume(&mut self) {
        let port = self.port.to_string();
        let mut postgres = self.command(self.programs.join("postgres"));
        postgres.args([
            "-D",
            "data",
            "-p",
            &port,
            "-h",
            "127.0.0.1",
            "-k",
            "",
            "-F",
            "-B",
            "16MB",
        ]);
        self.process = Some(postgres.stderr(Stdio::null()).spawn().unwrap());
        eventually("PostgreSQL starts", || {
            let mut probe = Command::new(self.programs.join("pg_isready"));
            probe
                .args(["-q", "-h", "127.0.0.1", "-p", &port])
                .status()
                .unwrap()
                .success()
                .then_some(())
        });
    }

    /// Keeps a copy of the present state, as a standby that falls behind from now on would.
    pub fn copy(&mut self) {
        self.stop();
        succeed(self.command("cp").args(["-a", "data", "other"]));
        self.resume();
    }

    /// Changes over to the copy, or back.
    pub fn fail_over(&mut self) {
        self.stop();
        succeed(
            self.command("sh")
                .args(["-c", "mv data swap && mv other data && mv swap other"]),
        );
        self.resume();
    }

    /// A program run as the folder's owner, since PostgreSQL refuses to run as root.
    fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let owner = self.folder.path().metadata().unwrap();
        let mut command = Command::new(program);
        command
            .current_dir(&self.folder)
            .uid(owner.uid())
            .gid(owner.gid());
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}

pub fn url(port: u16) -> String {
    format!("postgres://postgres:{PASSWORD}@127.0.0.1:{port}/postgres")
}

fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "{command:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}
