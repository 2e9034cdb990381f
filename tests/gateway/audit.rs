//! The audit log.

use serde_json::{Value, json};

use crate::harness::loads::list;
use crate::harness::{Gateway, Raw, Sql, code};

fn records(gateway: &Gateway, file: &str) -> Vec<Value> {
    let text = std::fs::read_to_string(gateway.path(file)).unwrap();
    text.lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

/// Each record as `event user verdict statement`.
fn briefs(gateway: &Gateway, file: &str) -> Vec<String> {
    let brief = |record: &Value| {
        ["event", "user", "verdict", "statement"]
            .map(|key| record[key].as_str().unwrap_or("-"))
            .join(" ")
    };
    records(gateway, file).iter().map(brief).collect()
}

#[tokio::test]
async fn logins_changes_and_refusals_are_recorded_with_their_reasons() {
    let gateway = Gateway::with("[audit]\nlog = 'audit'");
    let alice = gateway
        .user("alice", &["READ_TIMESERIES ON root.a.**"])
        .await;
    gateway.login("alice", "wrong").await.unwrap_err();
    alice.run("SELECT s FROM root.a.d").await;
    alice.error("SELECT s FROM root.a.d, root.b.d").await;
    alice.error("DROP USER alice").await;
    gateway
        .root()
        .await
        .error("CREATE USER alice 'again'")
        .await;
    let expected = [
        "login root allowed -",
        "change root allowed CREATE USER alice '***'",
        "change root allowed GRANT USER alice PRIVILEGES READ_TIMESERIES ON root.a.**",
        "login alice allowed -",
        "login alice refused -",
        "statement alice refused SELECT s FROM root.a.d, root.b.d",
        "statement alice refused DROP USER alice",
        "login root allowed -",
        "change root failed CREATE USER alice '***'",
    ];
    assert_eq!(briefs(&gateway, "audit"), expected);
    let refusal = &records(&gateway, "audit")[5];
    let needs = json!([
        {"privilege": "READ_TIMESERIES", "pattern": "root.b.d.s", "allowed": false, "granted_by": null},
        {"privilege": "READ_TIMESERIES", "pattern": "root.a.d.s", "allowed": true, "granted_by": "user: root.a.**"},
    ]);
    assert_eq!(
        (&refusal["needs"], &refusal["sqlstate"]),
        (&needs, &json!("42501"))
    );
    assert!(
        refusal["address"]
            .as_str()
            .unwrap()
            .starts_with("127.0.0.1:")
    );
    refusal["time"]
        .as_str()
        .unwrap()
        .parse::<jiff::Timestamp>()
        .unwrap();
}

#[tokio::test]
async fn a_setting_records_each_execution_of_an_allowed_statement() {
    let gateway = Gateway::with("[audit]\nlog = 'audit'\nstatements = true");
    let root = gateway.root().await;
    let query = root.prepare("SHOW DEVICES").await.unwrap();
    for _ in 0..2 {
        root.query(&query, &[]).await.unwrap();
    }
    assert_eq!(
        briefs(&gateway, "audit")[1..],
        ["statement root allowed SHOW DEVICES"; 2]
    );
}

#[tokio::test]
async fn no_password_reaches_a_log_or_an_error() {
    let gateway =
        Gateway::with("[audit]\nlog = 'audit'\nstatements = true\n[log]\nlevel = 'trace'");
    let root = gateway.root().await;
    let alice = gateway.user("alice", &[]).await;
    let mut seen = String::new();
    for text in [
        "CREATE USER bobby 'hunter2'",
        "CREATE USER bobby hunter2",
        "CREATE USER bobby 'hunter2",
        "CREATE USER bobby 'hunter2 x'",
        "CREATE USER bobby 'hunter2' 'hunter2'",
        "CREAT USER bobby 'hunter2'",
        "CREATE USR bobby hunter2",
        "ALTER USER bobby PASSWORD = 'hunter2'",
        "ALTER USR bobby SET PASSWORD 'hunter2'",
        "SET PASSWORD 'hunter2'",
        "EXPLAIN ACCESS ALTER USER bobby SET PASSWORD 'hunter2'",
        "EXPLAIN ACCESS CREATE /* a comment */ USER bobby 'hunter2'",
        "EXPLAIN ACCESS FOR root EXPLAIN ACCESS CREATE USER bobby hunter2",
        "FLUSH CREATE USER bobby 'hunter2'",
    ] {
        for client in [&root, &alice] {
            seen += &format!("{:?}", client.simple_query(text).await.err());
        }
    }
    let audit = std::fs::read_to_string(gateway.path("audit")).unwrap();
    assert!(audit.lines().count() > 28);
    for text in [seen, audit, gateway.log()] {
        assert!(!text.contains("hunter2"), "{text}");
    }
}

#[tokio::test]
async fn words_about_passwords_hide_no_statement() {
    let gateway = Gateway::with("[audit]\nlog = 'audit'");
    let alice = gateway.user("alice", &[]).await;
    for text in [
        "DELETE /* create user */ FROM root.a.d.s WHERE time < 5",
        "SELECT `create user`, password FROM root.a.d",
        "INSERT INTO root.a.d(time, s) VALUES (1, 'alter user x')",
    ] {
        assert_eq!(alice.code(text).await, "42501");
        assert_eq!(records(&gateway, "audit").pop().unwrap()["statement"], text);
    }
}

#[tokio::test]
async fn a_record_is_at_most_64_kb_and_says_what_it_leaves_out() {
    let gateway = Gateway::with("[audit]\nlog = 'audit'");
    let alice = gateway.user("alice", &[]).await;
    // In JSON each of these characters takes six bytes.
    let name = "\u{1}".repeat(40);
    let series = list(300, |number| format!("`{name}{number}`"));
    let devices = list(300, |number| format!("root.`{name}{number}`"));
    let text = format!("SELECT {series} FROM {devices}");
    assert_eq!(alice.code(&text).await, "42501");
    let log = std::fs::read_to_string(gateway.path("audit")).unwrap();
    assert!(log.lines().all(|line| line.len() <= 64_000));
    let record = records(&gateway, "audit").pop().unwrap();
    let listed = record["needs"].as_array().unwrap().len();
    assert!(listed > 0);
    assert_eq!(record["needs_omitted"], 90_000 - listed);
}

#[tokio::test]
async fn catalog_queries_are_recorded_and_each_record_names_its_connection() {
    let gateway = Gateway::with("[audit]\nlog = 'audit'\nstatements = true");
    let first = gateway.root().await;
    let second = gateway.root().await;
    let query = "SELECT relname FROM pg_class";
    second.run(query).await;
    first.query(query, &[]).await.unwrap();
    let expected = format!("statement root allowed {query}");
    assert_eq!(briefs(&gateway, "audit")[2..], [expected.as_str(); 2]);
    let id = |record: &Value| record["connection"].as_u64().unwrap();
    let ids: Vec<_> = records(&gateway, "audit").iter().map(id).collect();
    assert_ne!(ids[0], ids[1]);
    assert_eq!(ids[2..], [ids[1], ids[0]]);
}

#[tokio::test]
async fn no_text_can_forge_a_line() {
    let gateway = Gateway::with("[audit]\nlog = 'audit'");
    let forged = "x\"}\n{\"event\":\"login\",\"user\":\"ghost\"}\n";
    Raw::open(gateway.port).try_login(forged, "wrong");
    gateway
        .user("alice", &[])
        .await
        .error(&format!("SELECT s FROM root.`{forged}`"))
        .await;
    let users: Vec<_> = records(&gateway, "audit")
        .iter()
        .map(|record| record["user"].clone())
        .collect();
    assert_eq!(users, [forged, "root", "root", "alice", "alice"]);
}

#[tokio::test]
async fn sighup_reopens_a_rotated_file() {
    let gateway = Gateway::with("[audit]\nlog = 'audit'");
    let root = gateway.root().await;
    std::fs::rename(gateway.path("audit"), gateway.path("audit.1")).unwrap();
    gateway.reload();
    root.run("CREATE ROLE crew").await;
    assert_eq!(briefs(&gateway, "audit.1"), ["login root allowed -"]);
    assert_eq!(
        briefs(&gateway, "audit"),
        ["change root allowed CREATE ROLE crew"]
    );
}

/// Points the audit log at `target`, and has the gateway open it again.
#[cfg(target_os = "linux")]
fn redirect(gateway: &Gateway, target: &str) {
    std::fs::remove_file(gateway.path("audit")).unwrap();
    std::os::unix::fs::symlink(target, gateway.path("audit")).unwrap();
    gateway.reload();
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_full_disk_is_loud_and_by_a_setting_stops_everything() {
    let lenient = Gateway::with("[audit]\nlog = 'audit'");
    redirect(&lenient, "/dev/full");
    lenient.root().await.run("CREATE ROLE crew").await;
    assert!(
        lenient.log().contains("cannot write the audit log")
            && lenient.log().contains("CREATE ROLE crew")
    );

    let strict = Gateway::with("[audit]\nlog = 'audit'\nrequired = true");
    let root = strict.root().await;
    redirect(&strict, "/dev/full");
    assert_eq!(root.code("CREATE ROLE crew").await, "57P03");
    assert_eq!(root.code("SHOW DEVICES").await, "57P03");
    assert_eq!(code(strict.login("root", "root").await), "57P03");
    redirect(&strict, "room");
    assert!(root.rows("LIST ROLE").await.is_empty());
    assert_eq!(
        briefs(&strict, "room"),
        ["statement root allowed LIST ROLE"]
    );
}
