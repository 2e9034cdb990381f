//! A full disk fails writes, and nothing else. Once there is room again, all is as before.

use std::io::Write;
use std::process::Command;

use rlimit::Resource;

use crate::harness::{Gateway, Raw, eventually, report_skipped};
use crate::policy::{fails, succeeds};

const REVOKE: &str = "REVOKE USER alice PRIVILEGES READ_TIMESERIES ON root.a.**";
/// Set for a test that runs again with a small disk of its own.
const ON_SMALL_DISK: &str = "PATHGATE_TEST_ON_SMALL_DISK";

/// Whether this process has a temporary folder of 32 MB. If not, the calling test is run in one
/// that has, in a mount namespace of its own.
fn is_on_small_disk() -> bool {
    if std::env::var_os(ON_SMALL_DISK).is_some() {
        return true;
    }
    let folder = tempfile::tempdir().unwrap();
    let with_small_disk = || {
        let mount = "mount -t tmpfs -o size=32m tmpfs \"$TMPDIR\" && exec \"$0\" \"$@\"";
        let mut command = Command::new("unshare");
        command.args(["-rm", "sh", "-c", mount]);
        command.env("TMPDIR", folder.path()).env(ON_SMALL_DISK, "1");
        command
    };
    let probe = with_small_disk().arg("true").output();
    if !probe.is_ok_and(|output| output.status.success()) {
        report_skipped("`unshare -rm` cannot mount a tmpfs here");
        return false;
    }
    let test = std::thread::current().name().unwrap().to_string();
    let mut command = with_small_disk();
    command.arg(std::env::current_exe().unwrap());
    let output = command.args(["--exact", &test]).output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(printed.contains("ok. 1 passed"), "{printed}");
    false
}

fn start(settings: &str) -> (Gateway, Raw) {
    let gateway = Gateway::with(&format!("metrics = '127.0.0.1:0'\n{settings}"));
    let mut root = Raw::login(gateway.port, "root", "root");
    root.query(
        "CREATE USER alice 'pass1'; GRANT USER alice PRIVILEGES READ_TIMESERIES ON root.a.**",
    );
    assert_eq!(insert(&mut root, 0), "C(INSERT 0 1) Z(I)");
    (gateway, root)
}

fn insert(connection: &mut Raw, time: usize) -> String {
    let text = "x".repeat(100_000);
    connection.query(&format!(
        "INSERT INTO root.a.d(time, s) VALUES ({time}, '{text}')"
    ))
}

/// Inserts until that fails. Gives the number of rows that were acknowledged, with the first.
fn insert_until_full(connection: &mut Raw) -> usize {
    let is_full = |time: &usize| match insert(connection, *time).as_str() {
        "C(INSERT 0 1) Z(I)" => false,
        "E(58030) Z(I)" => true,
        other => panic!("{other}"),
    };
    (1..1000).find(is_full).unwrap()
}

fn count(connection: &mut Raw) -> usize {
    let replies = connection
        .start("SELECT count(s) FROM root.a.d")
        .until_ready();
    assert_eq!(replies[1].tag, 'D', "{}", replies[0].field('M'));
    replies[1].cells()[0].parse().unwrap()
}

fn assert_not_ready(gateway: &Gateway) {
    assert!(gateway.get("/healthz").starts_with("HTTP/1.1 200"));
    assert!(gateway.get("/readyz").starts_with("HTTP/1.1 503"));
    assert!(fails(gateway, &["check"]).contains("FAILED"));
}

fn assert_ready(gateway: &Gateway) {
    let ready = gateway.get("/readyz");
    assert!(ready.starts_with("HTTP/1.1 200"), "{ready}");
    succeeds(gateway, &["check"]);
}

/// `fill` takes the room away, and `free` gives it back.
fn recovers(fill: impl Fn(&Gateway), free: impl Fn(&Gateway)) {
    let (mut gateway, mut root) = start("");
    fill(&gateway);
    let acknowledged = insert_until_full(&mut root);
    let grant = |number| {
        format!(
            "GRANT USER alice PRIVILEGES READ_TIMESERIES ON root.{}{number}",
            "x".repeat(50_000)
        )
    };
    let refused = (0..1000)
        .map(|number| root.query(&grant(number)))
        .find(|replies| replies.contains("E("));
    assert_eq!(refused.unwrap(), "E(58030) Z(I)");
    assert_eq!(count(&mut root), acknowledged);
    assert_not_ready(&gateway);

    free(&gateway);
    assert_ready(&gateway);
    assert_eq!(insert(&mut root, acknowledged), "C(INSERT 0 1) Z(I)");
    assert_eq!(root.query(REVOKE), "C(REVOKE) Z(I)");
    gateway.restart();
    assert_eq!(
        count(&mut Raw::login(gateway.port, "root", "root")),
        acknowledged + 1
    );
    let mut alice = Raw::login(gateway.port, "alice", "pass1");
    assert_eq!(alice.query("SELECT s FROM root.a.d"), "E(42501) Z(I)");
}

fn fill_disk(gateway: &Gateway) {
    let mut filler = std::fs::File::create(gateway.path("filler")).unwrap();
    while filler.write_all(&[1; 4096]).is_ok() {}
}

fn free_disk(gateway: &Gateway) {
    std::fs::remove_file(gateway.path("filler")).unwrap();
}

#[test]
fn after_a_limit_on_file_sizes() {
    let limit = |gateway: &Gateway, bytes| {
        let limits = Some((bytes, rlimit::INFINITY));
        rlimit::prlimit(gateway.pid().cast_signed(), Resource::FSIZE, limits, None).unwrap();
    };
    recovers(
        |gateway| limit(gateway, 4 << 20),
        |gateway| limit(gateway, rlimit::INFINITY),
    );
}

#[test]
fn after_another_program_has_filled_the_disk() {
    if is_on_small_disk() {
        recovers(fill_disk, free_disk);
    }
}

#[test]
fn series_leave_room_for_a_revoke_and_can_be_deleted() {
    if !is_on_small_disk() {
        return;
    }
    let (gateway, mut root) = start("[audit]\nlog = 'audit'\nrequired = true");
    let acknowledged = insert_until_full(&mut root);
    assert_eq!(count(&mut root), acknowledged);
    assert_not_ready(&gateway);
    assert_eq!(root.query(REVOKE), "C(REVOKE) Z(I)");
    assert!(!root.query("DELETE TIMESERIES root.a.d.s").contains("E("));
    succeeds(&gateway, &["compact"]);
    assert_ready(&gateway);
    assert_eq!(insert(&mut root, 0), "C(INSERT 0 1) Z(I)");
}

#[test]
fn a_required_audit_log_is_ready_again_without_a_statement() {
    if !is_on_small_disk() {
        return;
    }
    let (gateway, mut root) = start("[audit]\nlog = 'audit'\nrequired = true\nstatements = true");
    fill_disk(&gateway);
    eventually("the log is full", || {
        root.query("LIST USER").contains("E(57P03)").then_some(())
    });
    assert!(gateway.get("/readyz").ends_with("not ready: audit log\n"));
    free_disk(&gateway);
    assert_ready(&gateway);
    let log = std::fs::read_to_string(gateway.path("audit")).unwrap();
    let last: serde_json::Value = serde_json::from_str(log.lines().last().unwrap()).unwrap();
    assert_eq!(last["event"], "resumed");
}
