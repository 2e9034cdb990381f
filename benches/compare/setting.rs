//! The setting that every measurement shares: default settings, and an ordinary user with a role
//! and 100 grants.

use crate::harness::{Gateway, Raw};

pub const USER: &str = "bench";
pub const PASSWORD: &str = "bench-password";

/// Starts a gateway for `backend`, and creates the user with every kind of access to `pattern`.
pub fn gateway(backend: &str, pattern: &str, settings: &str) -> Gateway {
    let gateway = Gateway::with(&format!("backend = '{backend}'\n{settings}"));
    create_user(&gateway, pattern);
    gateway
}

pub fn create_user(gateway: &Gateway, pattern: &str) {
    let mut root = Raw::login(gateway.port, "root", "root");
    run(
        &mut root,
        &format!("CREATE USER {USER} '{PASSWORD}'; CREATE ROLE {USER}; GRANT {USER} TO {USER}"),
    );
    let patterns: Vec<_> = (1..25)
        .map(|number| format!("root.plant{number}.**"))
        .chain([pattern.into()])
        .collect();
    let privileges = "READ_TIMESERIES, INSERT_TIMESERIES, CREATE_TIMESERIES, DELETE_TIMESERIES";
    run(
        &mut root,
        &format!(
            "GRANT ROLE {USER} PRIVILEGES {privileges} ON {}",
            patterns.join(", ")
        ),
    );
}

pub fn login(gateway: &Gateway) -> Raw {
    Raw::login(gateway.port, USER, PASSWORD)
}

/// Runs a text that must succeed, and gives the number of rows.
pub fn run(connection: &mut Raw, text: &str) -> usize {
    connection.send('Q', &[text.as_bytes(), b"\0"]);
    let mut rows = 0;
    let mut socket = std::io::BufReader::new(&connection.stream);
    let mut body = Vec::new();
    loop {
        let mut header = [0; 5];
        std::io::Read::read_exact(&mut socket, &mut header).unwrap();
        body.resize(
            u32::from_be_bytes(header[1..].try_into().unwrap()) as usize - 4,
            0,
        );
        std::io::Read::read_exact(&mut socket, &mut body).unwrap();
        match header[0] {
            b'D' => rows += 1,
            b'E' => panic!("{text:.200}: {}", String::from_utf8_lossy(&body)),
            b'Z' => return rows,
            _ => {}
        }
    }
}

/// Seconds of processor time that a process has used, in all of its threads.
pub fn cpu_seconds(pid: u32) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    let after_name = stat.rsplit_once(')').unwrap().1.split_whitespace();
    // utime and stime, which Linux gives in hundredths of a second.
    after_name
        .skip(11)
        .take(2)
        .map(|ticks| ticks.parse::<f64>().unwrap())
        .sum::<f64>()
        / 100.0
}

pub fn resident_bytes(pid: u32) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status
        .lines()
        .find(|line| line.starts_with("VmRSS:"))
        .unwrap();
    line.split_whitespace()
        .nth(1)
        .unwrap()
        .parse::<f64>()
        .unwrap()
        * 1024.0
}
