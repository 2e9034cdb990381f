//! Starts the real binary, and talks to it as clients do.

mod client;
pub mod loads;
pub mod postgres;
mod raw;
#[path = "../../../src/seeded.rs"]
pub mod seeded;

use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

pub use client::{Sql, code, connect};
pub use raw::{Message, Raw};
use tempfile::TempDir;
use tokio_postgres::Client;

/// How long a test waits for something that is bound to happen, before it fails instead of hanging.
pub const TEST_TIMEOUT: Duration = Duration::from_secs(60);

/// A `pathgate serve` process in a folder of its own, killed when this is dropped.
pub struct Gateway {
    pub port: u16,
    /// `None` for the one under test.
    binary: Option<String>,
    folder: TempDir,
    environment: Vec<(String, String)>,
    process: Option<Child>,
}

impl Gateway {
    /// Starts one with the default settings.
    pub fn start() -> Self {
        Self::with("")
    }

    /// Starts one with this `config.toml`.
    pub fn with(settings: &str) -> Self {
        let mut gateway = Self::stopped(settings);
        gateway.restart();
        gateway
    }

    /// A folder with this `config.toml`, and no process yet.
    pub fn stopped(settings: &str) -> Self {
        let gateway = Self {
            port: 0,
            binary: None,
            folder: TempDir::new().unwrap(),
            environment: Vec::new(),
            process: None,
        };
        gateway.configure(settings);
        gateway
    }

    pub fn configure(&self, settings: &str) {
        std::fs::write(self.path("config.toml"), settings).unwrap();
    }

    /// Sets a variable for the processes started from now on.
    pub fn set_variable(&mut self, name: &str, value: &str) {
        self.environment.push((name.into(), value.into()));
    }

    /// Has the processes from now on run another build, or with `None` the one under test.
    pub fn set_binary(&mut self, binary: Option<&str>) {
        self.binary = binary.map(Into::into);
    }

    /// A path in the gateway's working folder.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The binary with these arguments, in the gateway's folder and environment.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(
            self.binary
                .as_deref()
                .unwrap_or(env!("CARGO_BIN_EXE_pathgate")),
        );
        command
            .args(arguments)
            .current_dir(&self.folder)
            .env_clear()
            .stdin(Stdio::null());
        command
            .env("PATHGATE_LISTEN", "127.0.0.1:0")
            .env("PATHGATE_LOG_FORMAT", "json");
        command.envs(self.environment.iter().cloned());
        command
    }

    /// Kills the process if there is one, and starts another on the same folder.
    pub fn restart(&mut self) {
        self.try_restart()
            .unwrap_or_else(|log| panic!("the gateway did not start: {log}"));
    }

    /// As `restart`; if the process exits instead of listening, gives what it printed.
    pub fn try_restart(&mut self) -> Result<(), String> {
        self.kill();
        let log = std::fs::File::create(self.path("log")).unwrap();
        let mut process = self.command(&["serve"]).stderr(log).spawn().unwrap();
        let port = eventually("the gateway starts or exits", || {
            match process.try_wait().unwrap() {
                Some(_) => Some(None),
                None => self.logged_port("listening").map(Some),
            }
        });
        self.process = Some(process);
        port.map(|port| self.port = port).ok_or_else(|| self.log())
    }

    /// The port of the log line with this message.
    pub fn logged_port(&self, message: &str) -> Option<u16> {
        let log = self.log();
        let mut lines = log
            .lines()
            .filter_map(|line| serde_json::from_str::<serde_json::Value>(line).ok());
        lines.find(|line| line["message"] == message)?["address"]
            .as_str()?
            .rsplit(':')
            .next()?
            .parse()
            .ok()
    }

    /// What the process has written to standard error.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.path("log")).unwrap()
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().unwrap().id()
    }

    /// The most resident memory that the process has had.
    pub fn peak_memory_bytes(&self) -> usize {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let line = status.lines().find(|line| line.starts_with("VmHWM:"));
        let kilobytes = line.unwrap().split_whitespace().nth(1).unwrap();
        kilobytes.parse::<usize>().unwrap() << 10
    }

    /// The answer to an HTTP request, if the gateway serves metrics.
    pub fn get(&self, path: &str) -> String {
        let mut http = Raw::open(self.logged_port("serving metrics").unwrap());
        http.write(format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").as_bytes());
        let mut answer = String::new();
        std::io::Read::read_to_string(&mut http.stream, &mut answer).unwrap();
        answer
    }

    /// The value of a metric, such as `logins_total{outcome="ok"}`.
    pub fn metric(&self, name: &str) -> Option<f64> {
        let start = format!("pathgate_{name} ");
        let page = self.get("/metrics");
        let value = page.lines().find_map(|line| line.strip_prefix(&start));
        value.map(|value| value.parse().unwrap())
    }

    /// Sends a signal by its name, such as `TERM`.
    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.pid());
        assert!(
            Command::new("sh")
                .args(["-c", &kill])
                .status()
                .unwrap()
                .success()
        );
    }

    /// Sends SIGHUP, and waits until it has been acted on.
    pub fn reload(&self) {
        let reloads = || self.log().matches("reloaded").count();
        let before = reloads();
        self.signal("HUP");
        eventually("the gateway reloads", || (reloads() > before).then_some(()));
    }

    /// SIGKILL.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = process.kill();
            process.wait().unwrap();
        }
    }

    /// Waits for the process to end by itself.
    pub fn wait(&mut self) -> ExitStatus {
        eventually("the gateway exits", || {
            self.process.as_mut().unwrap().try_wait().unwrap()
        })
    }

    pub async fn login(&self, user: &str, password: &str) -> Result<Client, tokio_postgres::Error> {
        connect(self.port, user, password).await
    }

    pub async fn root(&self) -> Client {
        self.login("root", "root").await.unwrap()
    }

    /// Creates a user with the password `pass1` and these grants, such as `READ_TIMESERIES ON
    /// root.a.**`, and logs in.
    pub async fn user(&self, name: &str, grants: &[&str]) -> Client {
        let root = self.root().await;
        root.run(&format!("CREATE USER {name} 'pass1'")).await;
        for grant in grants {
            root.run(&format!("GRANT USER {name} PRIVILEGES {grant}"))
                .await;
        }
        self.login(name, "pass1").await.unwrap()
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!(
                "the gateway's log:\n{}",
                std::fs::read_to_string(self.path("log")).unwrap_or_default()
            );
        }
    }
}

/// Polls until `probe` gives something. `what` names the thing waited for.
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + TEST_TIMEOUT;
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// The value of the variable that names a live server. Without it, says that the calling test is
/// skipped.
pub fn live_server(variable: &str) -> Option<String> {
    let value = std::env::var(variable)
        .ok()
        .filter(|value| !value.is_empty());
    if value.is_none() {
        report_skipped(&format!("{variable} is not set"));
    }
    value
}

/// Says that the calling test is skipped. It writes past the test runner's capture, so that this
/// shows in a passing run.
pub fn report_skipped(why: &str) {
    let thread = std::thread::current();
    let line = format!("SKIPPED {}: {why}\n", thread.name().unwrap_or("a test"));
    std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes()).unwrap();
}

/// Every file below a folder.
pub fn files(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    entries
        .flat_map(|path| {
            if path.is_dir() {
                files(&path)
            } else {
                vec![path]
            }
        })
        .collect()
}
