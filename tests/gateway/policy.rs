//! `pathgate policy` and `pathgate reset-root-password`, on the file store.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use crate::harness::{Gateway, Sql, code};

const POLICY: &str = r#"format = 1

[roles.crew]
grants."root.ln.**" = ["READ_TIMESERIES"]

[users.alice]
roles = ["crew"]
watermark = true
grants."root.**" = ["LIST_USER"]
grants."root.a.**" = ["INSERT_TIMESERIES", "READ_TIMESERIES"]

[users.root]
"#;

/// The standard output of a command that must succeed.
pub fn succeeds(gateway: &Gateway, arguments: &[&str]) -> String {
    let output = gateway.command(arguments).output().unwrap();
    assert!(output.status.success(), "{arguments:?}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// All the output of a command that must fail.
pub fn fails(gateway: &Gateway, arguments: &[&str]) -> String {
    let output = gateway.command(arguments).output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{arguments:?}: {output:?}");
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

pub fn apply(gateway: &Gateway, text: &str, flags: &[&str]) -> String {
    std::fs::write(gateway.path("policy.toml"), text).unwrap();
    succeeds(
        gateway,
        &[&["policy", "apply", "policy.toml"], flags].concat(),
    )
}

fn refusal(gateway: &Gateway, text: &str) -> String {
    std::fs::write(gateway.path("policy.toml"), text).unwrap();
    fails(gateway, &["policy", "apply", "policy.toml"])
}

fn dump(gateway: &Gateway) -> String {
    succeeds(gateway, &["policy", "dump"])
}

fn backup(gateway: &Gateway) -> String {
    succeeds(gateway, &["policy", "dump", "--hashes"])
}

/// A running gateway with [`POLICY`], made by statements.
async fn populated(settings: &str) -> Gateway {
    let gateway = Gateway::with(settings);
    gateway
        .user(
            "alice",
            &[
                "READ_TIMESERIES, INSERT_TIMESERIES ON root.a.**",
                "LIST_USER",
            ],
        )
        .await;
    let rest = "CREATE ROLE crew; GRANT ROLE crew PRIVILEGES READ_TIMESERIES ON root.ln.**;
                GRANT crew TO alice; GRANT watermark_embedding TO alice";
    gateway.root().await.run(rest).await;
    gateway
}

#[tokio::test]
async fn a_dump_is_the_same_from_a_running_a_killed_and_a_stopped_gateway() {
    for folder in ["data".into(), "long".repeat(40)] {
        let mut gateway = populated(&format!("data_dir = '{folder}'")).await;
        let socket = gateway.path(folder).join("control.sock");
        assert_eq!(
            socket.metadata().unwrap().permissions().mode() & 0o777,
            0o600
        );
        assert_eq!(dump(&gateway), POLICY);
        let running = backup(&gateway);
        gateway.kill();
        assert_eq!(backup(&gateway), running);
        gateway.restart();
        assert_eq!(
            apply(&gateway, &running, &["--prune"]),
            "Nothing to change.\n"
        );
        gateway.signal("TERM");
        gateway.wait();
        assert!(!socket.exists());
        assert_eq!(dump(&gateway), POLICY);
    }
}

#[tokio::test]
async fn apply_shows_the_difference_and_changes_a_running_gateway() {
    let gateway = populated("audit.log = 'audit.jsonl'").await;
    let alice = gateway.login("alice", "pass1").await.unwrap();
    let edited =
        POLICY.replace(", \"READ_TIMESERIES\"]", "]") + "\n[users.zelda]\nroles = [\"crew\"]\n";
    let difference = "- user alice: READ_TIMESERIES on root.a.**\n+ user zelda\n+ user zelda: role crew\n\
        note: user zelda cannot log in until given a password: ALTER USER zelda SET PASSWORD '…'\n";
    let shown = apply(&gateway, &edited, &["--dry-run"]);
    assert_eq!(
        shown,
        format!("{difference}Would apply 3 changes. Nothing was changed.\n")
    );
    alice.run("SELECT s FROM root.a.d").await;

    assert_eq!(
        apply(&gateway, &edited, &[]),
        format!("{difference}Applied 3 changes.\n")
    );
    assert_eq!(alice.code("SELECT s FROM root.a.d").await, "42501");
    assert_eq!(dump(&gateway), edited);
    gateway.login("alice", "pass1").await.unwrap();
    assert_eq!(code(gateway.login("zelda", "").await), "28P01");
    gateway
        .root()
        .await
        .run("ALTER USER zelda SET PASSWORD 'pass2'")
        .await;
    gateway
        .login("zelda", "pass2")
        .await
        .unwrap()
        .run("SELECT s FROM root.ln.d")
        .await;
    let audit = std::fs::read_to_string(gateway.path("audit.jsonl")).unwrap();
    assert_eq!(
        audit
            .lines()
            .filter(|line| line.contains("\"user\":\"(command line)\""))
            .count(),
        3
    );
    assert!(audit.contains("policy apply: + user zelda: role crew"));
}

#[tokio::test]
async fn users_go_only_with_prune_and_root_never() {
    let gateway = populated("").await;
    let alice = gateway.login("alice", "pass1").await.unwrap();
    let expected = "- role crew\n- user alice: role crew\n\
        note: user alice is not in the file and stays; --prune drops it\nApplied 2 changes.\n";
    assert_eq!(apply(&gateway, "format = 1", &[]), expected);
    alice.run("SELECT s FROM root.a.d").await;
    assert_eq!(
        apply(&gateway, "format = 1", &["--prune"]),
        "- user alice\nApplied 1 change.\n"
    );
    assert!(alice.simple_query("SELECT s FROM root.a.d").await.is_err());
    assert_eq!(gateway.root().await.rows("LIST USER").await, ["root"]);
}

#[tokio::test]
async fn a_file_with_one_mistake_changes_nothing() {
    let gateway = populated("").await;
    let wrong = POLICY
        .replace("root.ln", "root.other")
        .replace("INSERT_", "WRITE_");
    assert!(
        refusal(&gateway, &wrong)
            .contains("policy.toml, line 10: WRITE_TIMESERIES is not a privilege")
    );
    assert!(refusal(&gateway, "").contains("must start with format = 1"));
    let locked_out = POLICY.replace(
        "[users.root]",
        &format!("[users.root]\n{}", line(&backup(&gateway), "scram")),
    );
    assert!(
        refusal(&gateway, &locked_out).contains("the gateway could not start after this change")
    );
    assert_eq!(
        apply(
            &gateway,
            &format!("\u{FEFF}{}", POLICY.replace('\n', "\r\n")),
            &[]
        ),
        "Nothing to change.\n"
    );
}

fn line<'a>(text: &'a str, key: &str) -> &'a str {
    text.lines().find(|line| line.starts_with(key)).unwrap()
}

#[tokio::test]
async fn a_backup_restores_whole_into_an_empty_folder_or_over_another_policy() {
    let saved = backup(&populated("").await);
    let mut empty = Gateway::stopped("");
    let mut other = Gateway::start();
    assert!(
        apply(&empty, &saved, &["--dry-run"]).starts_with("+ a new store at ./data/policy.redb\n")
    );
    assert!(!empty.path("data").exists());
    apply(&empty, &saved, &[]);
    other.user("alice", &[]).await;
    other.user("bobby", &[]).await;
    let shown = apply(&other, &saved, &["--prune"]);
    assert!(
        shown.contains("~ secret key") && shown.contains("~ user alice: id"),
        "{shown}"
    );
    assert!(
        ["secret", "md5", "scram"]
            .iter()
            .all(|key| !shown.contains(line(&saved, key).split('"').nth(1).unwrap()))
    );
    assert_eq!(backup(&other), saved);
    for gateway in [&mut empty, &mut other] {
        gateway.restart();
        assert_eq!(backup(gateway), saved);
        gateway.login("alice", "pass1").await.unwrap();
    }
}

#[test]
fn no_command_makes_a_store_by_accident() {
    let mut gateway = Gateway::stopped("audit.log = 'audit.jsonl'");
    gateway.set_variable("PATHGATE_ROOT_PASSWORD", "other");
    let complaints = [
        refusal(&gateway, POLICY),
        fails(&gateway, &["policy", "dump"]),
        fails(&gateway, &["reset-root-password"]),
    ];
    assert!(
        complaints
            .iter()
            .all(|text| text.contains("there is no policy at ./data/policy.redb")),
        "{complaints:?}"
    );
    assert!(!gateway.path("data").exists());
}

#[tokio::test]
async fn roots_password_is_reset_from_standard_input_or_the_environment() {
    let mut gateway = populated("audit.log = 'audit.jsonl'").await;
    let mut reset = gateway
        .command(&["reset-root-password"])
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    reset
        .stdin
        .take()
        .unwrap()
        .write_all(b"hunter2\r\n")
        .unwrap();
    assert!(reset.wait().unwrap().success());
    gateway.login("root", "hunter2").await.unwrap();
    assert_eq!(code(gateway.login("root", "root").await), "28P01");
    assert!(fails(&gateway, &["reset-root-password"]).contains("no password was given"));
    assert!(
        !gateway
            .command(&["reset-root-password", "hunter2"])
            .output()
            .unwrap()
            .status
            .success()
    );

    gateway.kill();
    gateway.set_variable("PATHGATE_ROOT_PASSWORD", "abc");
    assert!(fails(&gateway, &["reset-root-password"]).contains("at least 4 characters"));
    gateway.set_variable("PATHGATE_ROOT_PASSWORD", "hunter3");
    succeeds(&gateway, &["reset-root-password"]);
    gateway.restart();
    gateway.login("root", "hunter3").await.unwrap();
    assert_eq!(dump(&gateway), POLICY);
    let audit = std::fs::read_to_string(gateway.path("audit.jsonl")).unwrap();
    assert!(
        audit.matches("reset-root-password").count() == 2 && !audit.contains("hunter"),
        "{audit}"
    );
}
