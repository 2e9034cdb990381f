//! `pathgate policy import`.

use super::direct::Direct;
use super::peer::{self, Answer, Call, Peer};
use super::reach::listing;
use crate::harness::{Gateway, Sql};
use crate::policy::{apply, fails};

/// The policy file and the report.
fn import(gateway: &Gateway, url: &str) -> (String, String) {
    let output = gateway
        .command(&["policy", "import", url])
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (text(output.stdout), text(output.stderr))
}

/// The roles and users of both versions.
fn names(call: &Call) -> Answer {
    match call {
        _ if call.says("LIST ROLE OF USER `anna`") => listing(["role"], &[["crew"], ["ab"]]),
        _ if call.says("LIST ROLE OF") => listing(["Role"], &[]),
        _ if call.says("LIST ROLE") => listing(["role"], &[["crew"], ["ab"]]),
        _ if call.says("LIST USER") => listing(["User"], &[["root"], ["anna"]]),
        _ => Answer::Usual,
    }
}

/// Each line of a report, without its reason.
fn subjects(report: &str) -> Vec<&str> {
    let lines = report
        .lines()
        .filter(|line| !line.contains(": every user: "));
    lines
        .map(|line| line.rsplit_once(": ").unwrap().0)
        .collect()
}

#[test]
fn the_grants_of_version_1_2_are_carried_over_or_reported() {
    let peer = Peer::start(|call| match call {
        _ if call.says("LIST PRIVILEGES ROLE `crew`") => {
            listing(["privilege"], &[["root.ln.** : READ_TIMESERIES"]])
        }
        _ if call.says("LIST PRIVILEGES USER `anna`") => listing(
            ["role", "privilege"],
            &[
                [
                    "",
                    "root.`a : b`.* : INSERT_TIMESERIES LIST_USER CREATE_VIEW",
                ],
                ["", "root.a*b : READ_TIMESERIES"],
                ["crew", "root.ln.** : READ_TIMESERIES"],
            ],
        ),
        _ => names(call),
    });
    let gateway = Gateway::start();
    let (file, report) = import(&gateway, &peer.url());
    let expected = r#"format = 1

[roles.crew]
grants."root.ln.**" = ["READ_TIMESERIES"]

[users.anna]
roles = ["crew"]
grants."root.`a : b`.*" = ["INSERT_TIMESERIES"]
"#;
    assert_eq!(file, expected);
    assert_eq!(
        subjects(&report),
        [
            "left out: role ab: invalid role name",
            "left out: user anna: LIST_USER on root.`a : b`.*",
            "left out: user anna: CREATE_VIEW on root.`a : b`.*",
            "left out: user anna: READ_TIMESERIES on root.a*b",
            "narrower: user anna: INSERT_TIMESERIES on root.`a : b`.*",
            "left out: user anna",
            "password: user anna needs a new one",
        ]
    );
    assert!(apply(&gateway, &file, &[]).ends_with("Applied 5 changes.\n"));
    assert!(fails(&gateway, &["policy", "import"]).contains("Give its URL"));
}

#[test]
fn the_grants_of_version_2_are_never_widened_in_silence() {
    let peer = Peer::start(|call| match call {
        _ if call.method == "getProperties" => peer::version_2(),
        _ if call.says("LIST PRIVILEGES OF USER `anna`") => listing(
            ["Role", "Scope", "Privileges", "GrantOption"],
            &[
                ["", "", "USE_UDF", "true"],
                ["", "", "MAINTAIN", "false"],
                ["", "", "READ_DATA", "false"],
                ["", "root.a.**", "READ_DATA", "true"],
                ["", "root.a.**", "READ_SCHEMA", "false"],
                ["", "root.b.**", "READ_SCHEMA", "false"],
                ["", "root.c.**", "WRITE_DATA", "true"],
                ["", "root.c.d.**", "WRITE_SCHEMA", "false"],
                ["", "db.t", "SELECT", "false"],
                ["crew", "root.**", "WRITE_DATA", "false"],
            ],
        ),
        _ => names(call),
    });
    let (file, report) = import(&Gateway::stopped(""), &peer.url());
    let option = |name| format!("{{ privilege = \"{name}_TIMESERIES\", grant_option = true }}");
    let grants: Vec<_> = file
        .lines()
        .filter(|line| line.starts_with("grants"))
        .collect();
    assert_eq!(
        grants,
        [
            r#"grants."root.**" = ["CREATE_FUNCTION", "DROP_FUNCTION"]"#.into(),
            format!(r#"grants."root.a.**" = [{}]"#, option("READ")),
            format!(r#"grants."root.c.**" = [{}, {}]"#, option("INSERT"), option("READ")),
            r#"grants."root.c.d.**" = ["ALTER_TIMESERIES", "APPLY_TEMPLATE", "CREATE_TIMESERIES", "DELETE_TIMESERIES"]"#.into(),
        ]
    );
    let subjects = subjects(&report);
    for expected in [
        "left out: user anna: MAINTAIN",
        "left out: user anna: READ_DATA",
        "left out: user anna: SELECT on db.t",
        "left out: user anna: READ_SCHEMA on root.b.**",
        "narrower: user anna: USE_UDF",
        "narrower: user anna: WRITE_DATA on root.c.**",
        "wider: user anna: WRITE_DATA on root.c.**",
        "wider: user anna: WRITE_SCHEMA on root.c.d.**",
    ] {
        assert!(subjects.contains(&expected), "{expected}: {report}");
    }
    assert!(!report.contains("root.a.**"), "{report}");
}

#[test]
fn a_server_that_refuses_a_listing_gives_no_file() {
    let peer = Peer::start(|call| match call.says("LIST PRIVILEGES") {
        true => peer::failure(803, "No permissions for this operation"),
        false => names(call),
    });
    let output = fails(&Gateway::stopped(""), &["policy", "import", &peer.url()]);
    assert!(
        output.contains("No permissions") && !output.contains("format"),
        "{output}"
    );
    assert!(!output.contains(peer::PASSWORD));
}

const DATABASE: &str = "root.pathgate_import";

/// For each of some users, the privileges on the first of the database's devices.
#[rustfmt::skip]
const CLASSIC_USERS: [&str; 7] = [
    "READ_TIMESERIES", "INSERT_TIMESERIES", "DELETE_TIMESERIES", "CREATE_TIMESERIES, ALTER_TIMESERIES",
    "CREATE_DATABASE", "LIST_USER, LIST_ROLE, CREATE_ROLE", "ALL",
];
#[rustfmt::skip]
const NEWER_USERS: [&str; 11] = [
    "READ_DATA", "READ_SCHEMA", "READ", "WRITE_DATA", "WRITE_SCHEMA", "WRITE", "MANAGE_USER", "MANAGE_ROLE",
    "MANAGE_DATABASE", "READ WITH GRANT OPTION", "ALL",
];

/// `@` is a device, and `#` a name that is new each time. With each statement come the words, with
/// `|` between, of the report's lines that may explain a different verdict.
#[rustfmt::skip]
const SAMPLE: &[(&str, &str)] = &[
    ("SELECT s FROM @", ""), ("SELECT count(s) FROM @", ""), ("SELECT last s FROM @", ""),
    ("SHOW TIMESERIES @.*", "lists devices|listings need"), ("COUNT TIMESERIES @.*", "lists devices|listings need"),
    ("INSERT INTO @(time, s) VALUES (5, 1)", ""), ("INSERT INTO @(time, #) VALUES (5, 1)", "creates missing"),
    ("CREATE TIMESERIES @.# WITH DATATYPE = DOUBLE", ""), ("ALTER TIMESERIES @.s ADD TAGS # = x", ""),
    ("DELETE FROM @.s WHERE time = 5", "DELETE FROM"), ("DELETE TIMESERIES @.spare", "dropping series"),
    ("SET TTL TO root.pathgate_import 9000000000000", "a TTL|sets TTLs"), ("LIST USER", ""), ("LIST ROLE", ""),
    ("CREATE ROLE #", ""), ("FLUSH", "MAINTAIN"), ("GRANT READ_DATA ON @.s TO USER pg_other", ""),
    ("SHOW DEVICES @", "SHOW DEVICES"), ("SHOW CHILD NODES @", "SHOW CHILD|lists devices|listings need"), ("COUNT NODES @.* LEVEL = 3", "lists devices|listings need"),
    ("SELECT s INTO @(copy) FROM @", "INTO"), ("CREATE USER # 'pass1'", ""), ("ALTER USER pg_other SET PASSWORD 'pass2'", ""),
    ("SHOW VERSION", "VERSION"), ("SHOW FUNCTIONS", "FUNCTIONS"), ("SHOW TRIGGERS", "TRIGGERS"), ("SHOW CQS", ""),
    ("SHOW SCHEMA TEMPLATES", "TEMPLATES"), ("SHOW ALL TTL", "SHOW ALL TTL"), ("SHOW DATABASES root.pathgate_import", "DATABASES"),
];

/// Whether a result shows anything. IoTDB 2.0 answers a refused read with an empty one.
fn shows(text: &str, rows: &[Vec<String>]) -> bool {
    let is_read = ["SELECT", "SHOW", "COUNT"]
        .iter()
        .any(|word| text.starts_with(word))
        && text.contains(DATABASE);
    !is_read || rows.iter().flatten().any(|cell| cell != "0")
}

#[tokio::test]
async fn an_import_gives_the_servers_verdicts_but_for_what_it_reports() {
    let Some(mut direct) = Direct::with_database(DATABASE) else {
        return;
    };
    let is_classic = direct.is_version_1_2();
    let holders: &[&str] = if is_classic {
        &CLASSIC_USERS
    } else {
        &NEWER_USERS
    };
    let users: Vec<_> = (0..holders.len())
        .map(|number| format!("pg_user{number}"))
        .collect();
    let forget = |direct: &mut Direct| {
        for (kind, column) in [("USER", "LIST USER"), ("ROLE", "LIST ROLE")] {
            let names = direct.run(column).rows.into_iter().flatten();
            for name in names.filter(|name| name.starts_with("pg_")) {
                direct.run(&format!("DROP {kind} {name}"));
            }
        }
    };
    forget(&mut direct);
    direct.run("CREATE USER pg_other 'pass1'");
    for (number, (user, held)) in users.iter().zip(holders).enumerate() {
        direct.run(&format!("CREATE USER {user} 'pass1'"));
        // Every other user has the grants through a role.
        let mut grantee = format!("USER {user}");
        if number % 2 == 1 {
            direct.run(&format!("CREATE ROLE {user}"));
            direct.run(&format!(
                "GRANT {}{user} TO {user}",
                if is_classic { "" } else { "ROLE " }
            ));
            grantee = format!("ROLE {user}");
        }
        let (held, option) = held.split_at(held.find(" WITH").unwrap_or(held.len()));
        let is_global = ["ALL", "MANAGE", "LIST", "CREATE_DATABASE"]
            .iter()
            .any(|own| held.starts_with(own));
        let on = if is_global {
            "root.**".into()
        } else {
            format!("{DATABASE}.own.**")
        };
        direct.run(&match is_classic {
            true => format!("GRANT {grantee} PRIVILEGES {held} ON {on}"),
            false => format!("GRANT {held} ON {on} TO {grantee}{option}"),
        });
    }
    let (gateway, root) = super::connect(&direct.url.clone(), "").await;
    let (file, report) = import(&gateway, &direct.url);
    apply(&gateway, &file, &[]);

    let (mut names, mut allowed, mut reported) = (0.., 0, 0);
    let mut unexplained = Vec::new();
    for user in &users {
        assert!(report.contains(&format!("password: user {user} ")));
        root.run(&format!("ALTER USER {user} SET PASSWORD 'pass1'"))
            .await;
        let through = gateway.login(user, "pass1").await.unwrap();
        let host = direct.url.rsplit('@').next().unwrap();
        let mut own = Direct::open(format!("iotdb://{user}:pass1@{host}"), "UTC");
        let statements = ["own", "other"].into_iter().flat_map(|device| {
            let device = format!("{DATABASE}.{device}");
            let sample = SAMPLE
                .iter()
                .filter(|(text, _)| !is_classic || !text.starts_with("GRANT"));
            sample.map(move |(text, word)| (text.replace('@', &device), *word, device.clone()))
        });
        for (text, word, device) in statements {
            let mut prepare = || {
                direct.run(&format!(
                    "INSERT INTO {device}(time, s, spare, copy) VALUES (now(), 1, 1, 1)"
                ));
                text.replace('#', &format!("pg_name{}", names.next().unwrap()))
            };
            let theirs = match own.query(&prepare()) {
                Ok(table) => shows(&text, &table.rows),
                Err(error)
                    if ["permission", "admin", "checkAuthority"]
                        .iter()
                        .any(|word| error.contains(word)) =>
                {
                    false
                }
                Err(error) => panic!("{user}: {text}: {error}"),
            };
            let ours = match through.simple_query(&prepare()).await {
                Ok(_) => true,
                Err(error) if error.code().is_some_and(|code| code.code() == "42501") => false,
                Err(error) => panic!("{user}: {text}: {error:?}"),
            };
            let explains = |line: &str| {
                line.starts_with("wider") == ours
                    && [user, "every user"]
                        .iter()
                        .any(|who| line.contains(&format!(" {who}: ")))
                    && word.split('|').any(|word| line.contains(word))
            };
            match ours == theirs {
                true => allowed += usize::from(ours),
                false if !word.is_empty() && report.lines().any(explains) => reported += 1,
                false => {
                    unexplained.push(format!("{user}: {text}: IoTDB {theirs}, pathgate {ours}"))
                }
            }
        }
    }
    forget(&mut direct);
    println!("both allow {allowed}, and {reported} differ as reported\n{report}");
    assert_eq!(unexplained, [""; 0]);
    assert!(allowed > 30);
}
