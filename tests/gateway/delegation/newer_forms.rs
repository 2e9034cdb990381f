//! The statements and the names of privileges in IoTDB 1.3 and later.

use super::notices;
use crate::harness::{Gateway, Raw, Sql};

#[tokio::test]
async fn a_newer_statement_may_be_repeated_and_takes_the_new_end() {
    let gateway = Gateway::start();
    let alice = gateway.user("alice", &[]).await;
    let root = gateway.root().await;
    let grant = "GRANT READ_DATA ON root.a.** TO USER alice";
    for (terms, listed) in [
        ("WITH GRANT OPTION", "t|null"),
        (
            "VALID UNTIL '2090-01-01 12:00+02'",
            "t|2090-01-01 10:00:00+00",
        ),
        ("", "t|null"),
    ] {
        root.run(&format!("{grant} {terms}")).await;
        let expected = format!("|root.a.**|READ_TIMESERIES|{listed}");
        assert_eq!(alice.rows("LIST PRIVILEGES").await, [expected]);
    }
    let classic =
        "GRANT USER alice PRIVILEGES READ_TIMESERIES ON root.a.** VALID UNTIL '2090-01-01'";
    let error = root.error(classic).await;
    assert_eq!(error.code().code(), "42710");
    root.run(error.hint().unwrap().split_once(": ").unwrap().1)
        .await;
    assert_eq!(
        root.rows("LIST PRIVILEGES USER alice").await,
        ["|root.a.** : READ_TIMESERIES"]
    );

    root.run("CREATE ROLE crew; GRANT ROLE crew TO alice; GRANT ROLE crew TO alice")
        .await;
    assert_eq!(root.code("GRANT crew TO alice").await, "42710");
    root.run("REVOKE ROLE crew FROM alice; REVOKE ROLE crew FROM alice")
        .await;
    assert_eq!(root.code("REVOKE crew FROM alice").await, "42704");
    assert_eq!(
        root.code("REVOKE READ ON root.a FROM USER nobody").await,
        "42704"
    );
}

#[tokio::test]
async fn a_newer_name_is_explained_and_a_revoke_warns_of_what_is_left() {
    let gateway = Gateway::start();
    let alice = gateway
        .user("alice", &["READ_TIMESERIES ON root.a.x, root.b.**"])
        .await;
    let mut root = Raw::login(gateway.port, "root", "root");
    root.query("CREATE ROLE crew; GRANT crew TO alice");
    assert_eq!(
        notices(&mut root, "GRANT write_data ON root.a.y.* TO ROLE crew"),
        ["NOTICE: WRITE_DATA stands for INSERT_TIMESERIES, READ_TIMESERIES"]
    );
    assert_eq!(
        notices(
            &mut root,
            "REVOKE READ_TIMESERIES ON root.a.**, root.b.c FROM USER alice"
        ),
        ["WARNING: user alice still has READ_TIMESERIES there, \
          from the grant on root.b.** and the role crew (root.a.y.*)"]
    );
    assert!(
        notices(
            &mut root,
            "REVOKE READ_TIMESERIES ON root.b.** FROM USER alice"
        )
        .is_empty()
    );
    assert_eq!(alice.rows("LIST PRIVILEGES").await.len(), 2);
    let root = gateway.root().await;
    for (text, reason) in [
        ("READ_SCHEMA ON root.a TO USER alice", "also shows the data"),
        (
            "MANAGE_DATABASE ON root.a.** TO USER alice",
            "on root.** only",
        ),
        (
            "MANAGE_USER ON root.** TO USER alice WITH GRANT OPTION",
            "is global",
        ),
        (
            "ALL ON root.** TO USER alice WITH GRANT OPTION",
            "is global",
        ),
        (
            "READ ON root.a TO USER alice VALID UNTIL '2001-01-01'",
            "in the past",
        ),
    ] {
        let error = root.error(&format!("GRANT {text}")).await;
        assert_eq!(error.code().code(), "22023", "{text}");
        assert!(error.message().contains(reason), "{error}");
    }
}

#[tokio::test]
async fn values_may_be_parameters_and_times_are_in_the_connections_zone() {
    let gateway = Gateway::start();
    gateway.user("alice", &[]).await;
    let root = gateway.root().await;
    root.run("SET TIME ZONE 'Asia/Tokyo'").await;
    let grant = "GRANT $1 ON $2 TO USER $3 VALID UNTIL $4";
    (root
        .execute(grant, &[&"READ", &"root.a", &"alice", &"2090-01-01"])
        .await)
        .unwrap();
    let rows = root
        .query("LIST PRIVILEGES OF USER $1", &[&"alice"])
        .await
        .unwrap();
    let end = jiff::Timestamp::try_from(rows[0].get::<_, std::time::SystemTime>(4));
    assert_eq!(end.unwrap().to_string(), "2089-12-31T15:00:00Z");
    assert!(!rows[0].get::<_, bool>(3));
}

#[tokio::test]
async fn anyone_may_ask_who_and_when_they_are() {
    let gateway = Gateway::start();
    let alice = gateway.user("alice", &[]).await;
    assert_eq!(alice.columns("SHOW CURRENT_USER").await, ["CurrentUser"]);
    assert_eq!(alice.rows("show current_user").await, ["alice"]);
    assert_eq!(
        alice
            .rows("SET SQL_DIALECT = tree; SHOW CURRENT_SQL_DIALECT")
            .await,
        ["TREE"]
    );
    assert_eq!(alice.code("SET SQL_DIALECT = TABLE").await, "0A000");
    let before = std::time::SystemTime::now() - std::time::Duration::from_millis(1);
    let row = alice
        .query_one("SHOW CURRENT_TIMESTAMP", &[])
        .await
        .unwrap();
    assert!(
        (before..=std::time::SystemTime::now()).contains(&row.get::<_, std::time::SystemTime>(0))
    );
}
