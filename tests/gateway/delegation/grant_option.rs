//! A tenant's administrator hands out parts of their own subtree.

use super::audited;
use crate::harness::loads::list;
use crate::harness::{Gateway, Sql};

const MILL: &str = "READ_TIMESERIES, INSERT_TIMESERIES ON root.mill.** WITH GRANT OPTION";

#[tokio::test]
async fn an_option_reaches_its_own_privilege_within_its_own_pattern() {
    let gateway = Gateway::start();
    let chief = gateway
        .user("chief", &[MILL, "DELETE_TIMESERIES ON root.mill.**"])
        .await;
    let hand = gateway.user("hand", &["READ_TIMESERIES ON root.**"]).await;
    gateway.root().await.run("CREATE ROLE shift").await;
    chief
        .run("GRANT WRITE_DATA ON root.mill.e*.** TO USER hand WITH GRANT OPTION")
        .await;
    hand.run("GRANT ROLE shift PRIVILEGES INSERT_TIMESERIES ON root.mill.east.d.s")
        .await;
    for text in [
        "GRANT DELETE_TIMESERIES ON root.mill.east.** TO USER hand",
        "GRANT WRITE ON root.mill.east.** TO USER hand",
        "GRANT READ ON root.mill TO USER hand",
        "GRANT READ ON root.*.east.** TO USER hand",
        "GRANT READ ON root.mill.west.**, root.dam.** TO USER hand",
        "GRANT USER hand PRIVILEGES READ_TIMESERIES",
        "GRANT USER hand PRIVILEGES LIST_USER",
        "GRANT READ ON root.mill.** TO USER root",
        "GRANT ROLE shift TO hand",
        "REVOKE USER hand PRIVILEGES ALL",
        "REVOKE ALL ON root.** FROM USER hand",
        "REVOKE READ ON root.** FROM USER hand",
        "LIST ACCESS ON root.*.east",
        "LIST PRIVILEGES OF ROLE shift",
        "LIST PRIVILEGES OF ROLE nothing",
    ] {
        assert_eq!(chief.code(text).await, "42501", "{text}");
    }
    // A revoke does not cascade, and cuts no hole in a wider grant.
    chief
        .run("REVOKE WRITE_DATA ON root.mill.** FROM USER hand")
        .await;
    assert_eq!(
        hand.rows("LIST PRIVILEGES").await,
        ["|root.**|READ_TIMESERIES|f|null"]
    );
    let left = gateway
        .root()
        .await
        .rows("LIST PRIVILEGES OF ROLE shift")
        .await;
    assert_eq!(left, ["shift|root.mill.east.d.s|INSERT_TIMESERIES|f|null"]);
    let access = chief.rows("LIST ACCESS ON root.mill.east.d.s").await;
    assert!(access.contains(&"hand|READ_TIMESERIES|root.**|".into()));
}

#[tokio::test]
async fn an_option_through_a_role_ends_with_the_membership() {
    let gateway = Gateway::with("[audit]\nlog = 'audit'");
    let chief = gateway.user("chief", &[]).await;
    let root = gateway.root().await;
    root.run(&format!(
        "CREATE ROLE heads; GRANT ROLE heads PRIVILEGES {MILL}"
    ))
    .await;
    root.run("GRANT heads TO chief VALID UNTIL '2090-01-01'")
        .await;
    let grant = "GRANT READ ON root.mill.a TO USER chief";
    let refusal = chief.error(grant).await;
    assert!(
        refusal
            .message()
            .ends_with("add privilege GRANT_USER_PRIVILEGE.")
    );
    assert_eq!(
        refusal.hint(),
        Some("Give the grant VALID UNTIL '2090-01-01T00:00:00Z'.")
    );
    let needed = "READ_TIMESERIES WITH GRANT OPTION|root.mill.a";
    let explain = async |text: &str| chief.rows(&format!("EXPLAIN ACCESS {text}")).await;
    assert_eq!(explain(grant).await, [format!("{needed}|f|null")]);
    let late = format!("{grant} VALID UNTIL '2090-01-01 00:00:00.001'");
    assert_eq!(chief.code(&late).await, "42501");
    let grant = format!("{grant} VALID UNTIL '2090-01-01'");
    assert_eq!(
        explain(&grant).await,
        [format!("{needed}|t|role heads: root.mill.**")]
    );
    chief.run(&grant).await;

    let record = audited(&gateway, "change").pop().unwrap();
    let shown =
        "GRANT READ_TIMESERIES ON root.mill.a TO USER chief VALID UNTIL '2090-01-01T00:00:00Z'";
    assert_eq!(record["statement"], shown);
    assert_eq!(record["needs"][0]["granted_by"], "role heads: root.mill.**");
    assert_eq!(record["needs"][0]["valid_until"], "2090-01-01T00:00:00Z");
    assert_eq!(
        chief.rows("LIST PRIVILEGES OF USER chief").await[..2],
        [
            "|root.mill.a|READ_TIMESERIES|f|2090-01-01 00:00:00+00",
            "heads|root.mill.**|INSERT_TIMESERIES|t|2090-01-01 00:00:00+00"
        ]
    );
    assert_eq!(chief.rows("LIST PRIVILEGES OF ROLE heads").await.len(), 2);
    root.run("REVOKE heads FROM chief").await;
    assert_eq!(chief.code(&grant).await, "42501");
    assert_eq!(
        explain(&grant).await,
        ["GRANT_USER_PRIVILEGE|root.**|f|null"]
    );
}

#[tokio::test]
async fn an_option_cannot_fill_the_policy() {
    let gateway = Gateway::with("limits.delegated_patterns = 100");
    let chief = gateway.user("chief", &[MILL]).await;
    let others = format!(
        "READ_TIMESERIES ON {}",
        list(200, |n| format!("root.dam.d{n}"))
    );
    gateway.user("hand", &[&others]).await;
    let grant = |patterns: &str| format!("GRANT READ ON {patterns} TO USER hand");
    chief
        .run(&grant(&list(60, |n| format!("root.mill.d{n}"))))
        .await;
    for patterns in [
        list(41, |n| format!("root.mill.e{n}")),
        "root.mill.**.s".into(),
        format!("root.mill.{}", "d".repeat(50_000)),
    ] {
        let error = chief.error(&grant(&patterns)).await;
        assert_eq!(error.code().code(), "54000");
        assert!(error.message().contains("limits.delegated_patterns"));
    }
    // Root has no such limit, and what root gave can still be renewed.
    gateway.root().await.run(&grant("root.mill.**.s")).await;
    chief.run(&grant("root.mill.d1")).await;
}

#[tokio::test]
async fn many_patterns_do_not_hide_the_grantee_from_the_audit_log() {
    let gateway = Gateway::with("[audit]\nlog = 'audit'");
    let chief = gateway.user("chief", &[MILL]).await;
    let patterns = list(2000, |number| format!("root.mill.d{number}"));
    let end = "TO USER chief WITH GRANT OPTION";
    chief.run(&format!("GRANT READ ON {patterns} {end}")).await;
    let record = audited(&gateway, "change").pop().unwrap();
    assert!(record["statement"].as_str().unwrap().ends_with(end));
}
