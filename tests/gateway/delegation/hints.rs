//! The hint for a read that is only too wide.

use crate::harness::{Gateway, Sql};

#[tokio::test]
async fn a_read_that_is_too_wide_is_told_the_statement_that_its_grants_allow() {
    let gateway = Gateway::start();
    let mill = gateway
        .user("mill", &["READ_TIMESERIES ON root.mill.**"])
        .await;
    let both = gateway
        .user("both", &["READ_TIMESERIES ON root.a.**, root.b.d.*"])
        .await;
    let some = gateway
        .user("some", &["READ_TIMESERIES ON root.a.d.s, root.a.d.t"])
        .await;
    for (user, wide, narrow) in [
        (&mill, "SHOW DEVICES", "SHOW DEVICES root.mill.**"),
        (
            &mill,
            "show timeseries limit 5;",
            "show timeseries root.mill.** limit 5",
        ),
        (
            &mill,
            "COUNT DEVICES root.*.east.*",
            "COUNT DEVICES root.mill.east.*",
        ),
        (
            &mill,
            "SHOW TIMESERIES root.**.flow",
            "SHOW TIMESERIES root.mill.**.flow",
        ),
        (&mill, "SHOW ALL TTL", "SHOW TTL ON root.mill.**"),
        (&mill, "SELECT * FROM root.**", "SELECT * FROM root.mill.**"),
        (&mill, "SELECT ** FROM root", "SELECT ** FROM root.mill"),
        (
            &mill,
            "SELECT count(flow) FROM root.** WHERE time > now() - 1d",
            "SELECT count(flow) FROM root.mill.** WHERE time > now() - 1d",
        ),
        (
            &both,
            "SELECT last * FROM root.**",
            "SELECT last * FROM root.a.**, root.b.d",
        ),
        (
            &both,
            "SHOW TIMESERIES",
            "SHOW TIMESERIES root.a.**; SHOW TIMESERIES root.b.d.*",
        ),
        (&some, "SELECT * FROM root.a.d", "SELECT s, t FROM root.a.d"),
        (
            &some,
            r#"SELECT * FROM "root.a".d"#,
            "SELECT s, t FROM root.a.d",
        ),
    ] {
        let error = user.error(wide).await;
        assert_eq!(error.code().code(), "42501");
        let (first, rest) = error.hint().unwrap().split_once('\n').expect(wide);
        assert_eq!(first, narrow);
        assert!(rest.contains("GRANT USER"), "{rest}");
        user.run(narrow).await;
    }
    // What lies wholly outside the grants has no narrower form.
    let error = mill.error("SHOW DEVICES root.dam.**").await;
    let grant = "GRANT USER mill PRIVILEGES READ_TIMESERIES ON root.dam.**";
    assert_eq!(error.hint(), Some(grant));
}
