use super::*;
use crate::authority::{GrantForm, GrantScope, Password, Privileges, Terms};
use crate::error::Error;
use crate::limits::Limits;
use crate::value::Literal;

fn read(text: &str) -> AuthorityStatement {
    parse(text, &Limits::default()).unwrap().unwrap()
}

fn error(text: &str) -> Error {
    parse(text, &Limits::default()).unwrap_err()
}

fn user(name: &str) -> UserName {
    UserName::new(name).unwrap()
}

fn role(name: &str) -> RoleName {
    RoleName::new(name).unwrap()
}

fn change(text: &str) -> Change {
    match read(text).in_zone(Some(&TimeZone::UTC)).unwrap() {
        AuthorityStatement::Change(change, _) => change,
        _ => panic!("{text}"),
    }
}

fn grant_read(name: &str, pattern: &str) -> AuthorityStatement {
    let mut privileges = Privileges::default();
    privileges.add("READ_TIMESERIES").unwrap();
    let scope = GrantScope {
        form: GrantForm::Classic,
        grantee: Grantee::User(user(name)),
        privileges,
        patterns: vec![pattern.parse().unwrap()],
    };
    AuthorityStatement::Change(Change::Grant(scope, Terms::default()), None)
}

#[test]
fn every_spelling_of_a_password_means_the_same() {
    let password = Password::new(r"it's\x").unwrap();
    for text in [
        r"CREATE USER anna 'it''s\x'",
        r#"create user `anna` password "it's\x";"#,
        r#"/* new */ DEBUG CREATE USER "anna" WITH ENCRYPTED PASSWORD E'it\'s\\x'"#,
        r"CREATE USER ('anna') ('it''s\x'::varchar)",
    ] {
        assert_eq!(
            change(text),
            Change::CreateUser(user("anna"), password.clone(), Vec::new()),
            "{text}"
        );
    }
    for keywords in [
        "SET PASSWORD",
        "PASSWORD",
        "WITH PASSWORD",
        "ENCRYPTED PASSWORD",
    ] {
        let statement = change(&format!(r"ALTER USER root {keywords} 'it''s\x'"));
        assert_eq!(
            statement,
            Change::AlterUser(user("root"), Some(password.clone()), Vec::new())
        );
    }
}

#[test]
fn names_may_be_keywords() {
    assert_eq!(
        change("GRANT user TO role"),
        Change::GrantRole(GrantForm::Classic, role("user"), user("role"), End::NEVER)
    );
    assert_eq!(
        change("REVOKE role FROM from"),
        Change::RevokeRole(GrantForm::Classic, role("role"), user("from"))
    );
    assert_eq!(
        change("REVOKE ROLE from FROM from"),
        Change::RevokeRole(GrantForm::Newer, role("from"), user("from"))
    );
    assert_eq!(
        change("GRANT watermark_embedding TO anna, bert"),
        Change::GrantWatermark(vec![user("anna"), user("bert")])
    );
    assert_eq!(
        change("GRANT 'watermark_embedding' TO anna"),
        Change::GrantRole(
            GrantForm::Classic,
            role("watermark_embedding"),
            user("anna"),
            End::NEVER
        )
    );
    assert_eq!(
        read("GRANT USER anna PRIVILEGES read_timeseries ON ROOT.public.t.time"),
        grant_read("anna", "root.public.t.time")
    );
}

#[test]
fn listings_and_explanations() {
    assert_eq!(
        read("list user of role crew"),
        AuthorityStatement::ListUsers {
            of_role: Some(role("crew"))
        }
    );
    assert_eq!(
        read("LIST ROLE"),
        AuthorityStatement::ListRoles { of_user: None }
    );
    assert_eq!(
        read("LIST ACCESS ON root.a.*"),
        AuthorityStatement::ListAccess("root.a.*".parse().unwrap())
    );
    assert_eq!(
        read("EXPLAIN ACCESS FOR anna /* */ $$x"),
        AuthorityStatement::ExplainAccess {
            user: Some(user("anna")),
            inner: 30
        }
    );
    assert_eq!(
        read("EXPLAIN ACCESS FOR anna x").needs(&user("anna")),
        Needs::default()
    );
    assert_eq!(
        read("EXPLAIN ACCESS FOR anna x").needs(&user("bert")),
        Need::global(Privilege::ListUser).into()
    );
    assert!(read("SHOW GATEWAYS").needs(&user("anna")).is_root_only());
}

#[test]
fn other_statements_are_left_alone() {
    for text in [
        "",
        "SELECT $$ '",
        "CREATE TABLE users ()",
        "EXPLAIN SELECT 1",
        "-- GRANT\nLISTEN x",
        "'GRANT'",
    ] {
        assert_eq!(parse(text, &Limits::default()), Ok(None), "{text}");
    }
}

#[test]
fn a_malformed_statement_is_an_error_that_quotes_nothing() {
    for text in [
        "CREATE USER anna sesame",
        "CREATE USER anna 'sesame",
        "CREATE USER anna 'word' sesame",
        "CREATE USER 'sesame'",
        "CREATE ROLE crew PASSWORD 'sesame'",
        "ALTER ROLE crew PASSWORD 'sesame'",
        "ALTER USER anna SET sesame",
        "GRANT SELECT ON t TO anna IDENTIFIED BY 'sesame'",
        "ALTER USER anna LOGIN 'sesame'",
        "ALTER USER anna LOGIN NOLOGIN",
        "CREATE USER anna NOLOGIN",
        "DROP USER anna; sesame",
    ] {
        let error = error(text);
        assert_eq!(error.state.code(), "42601", "{text}");
        assert!(
            error.position.is_some() && !error.to_string().contains("sesame"),
            "{text}: {error}"
        );
    }
    assert_eq!(error("CREATE USER anna 'a b c d'").state.code(), "22023");
}

#[test]
fn a_parameter_is_one_whole_value() {
    let text = "GRANT USER $1 PRIVILEGES $3 ON $2";
    let bind = |pattern: &str| {
        let values =
            ["anna", pattern, "READ_TIMESERIES"].map(|value| Literal::Untyped(value.into()));
        parse_with(text, &Limits::default(), &values)
    };
    assert_eq!(parameter_count(text), Ok(Some(3)));
    assert_eq!(bind("root.a.**"), Ok(Some(grant_read("anna", "root.a.**"))));
    assert_eq!(bind("root.a, root.**").unwrap_err().state.code(), "42601");
    assert_eq!(error(text).state.code(), "42P02");
    assert_eq!(
        parameter_count("DROP USER $1 $2").unwrap_err().state.code(),
        "42601"
    );
}

#[test]
fn a_change_prints_as_a_statement_that_means_the_same() {
    let until = "VALID UNTIL '2030-01-02T03:04:05.678Z'";
    for text in [
        "REVOKE USER from PRIVILEGES ALL".into(),
        "REVOKE ROLE from PRIVILEGES READ_TIMESERIES ON root.a, root.b.*".into(),
        "REVOKE ALL ON root.** FROM ROLE 'role'".into(),
        "REVOKE ROLE crew FROM anna".into(),
        format!("GRANT USER anna PRIVILEGES READ_TIMESERIES WITH GRANT OPTION {until}"),
        format!("GRANT INSERT_TIMESERIES, READ_TIMESERIES ON root.a*, root.b TO USER anna {until}"),
        format!("GRANT USER anna PRIVILEGES READ_TIMESERIES ON root.*to, root.to.* {until}"),
        format!("GRANT crew TO valid {until}"),
        format!("GRANT 'role' TO 'user' {until}"),
        format!("GRANT ROLE crew TO anna {until}"),
        format!("ALTER USER anna NOLOGIN {until} CONNECTION LIMIT 0 BACKEND ROLE 'it''s'"),
        "ALTER USER anna LOGIN VALID UNTIL 'infinity' CONNECTION LIMIT -1 BACKEND ROLE DEFAULT"
            .into(),
    ] {
        assert_eq!(change(&text).to_string(), text);
    }
}

#[test]
fn a_time_without_an_offset_is_in_the_connections_zone() {
    let end = |time: &str, zone: Option<&str>| {
        let statement = read(&format!("GRANT crew TO anna VALID UNTIL '{time}'"));
        let zone = zone.map(|name| TimeZone::get(name).unwrap());
        match statement.in_zone(zone.as_ref())? {
            AuthorityStatement::Change(Change::GrantRole(.., end), _) => Ok(end.to_string()),
            _ => Err(Error::internal("another statement")),
        }
    };
    let berlin = Some("Europe/Berlin");
    assert_eq!(end("2030-07-01", berlin).unwrap(), "2030-06-30T22:00:00Z");
    assert_eq!(
        end("2030-07-01 00:00-05", None).unwrap(),
        "2030-07-01T05:00:00Z"
    );
    assert_eq!(end("9999-12-31 23:59:59", berlin).unwrap(), "infinity");
    assert_eq!(end("2030-07-01", None).unwrap_err().state.code(), "22023");
    assert_eq!(
        error("GRANT crew TO anna VALID UNTIL 'soon'").state.code(),
        "22023"
    );
}

#[test]
fn postgresqls_grant_gets_ours_as_a_hint() {
    for (theirs, ours) in [
        (
            "GRANT SELECT ON t TO anna",
            "GRANT READ_TIMESERIES ON root.public.t.* TO USER anna",
        ),
        (
            r#"revoke all privileges on table Lab."T 1" from anna"#,
            "REVOKE DELETE_TIMESERIES, INSERT_TIMESERIES, READ_TIMESERIES ON root.lab.`T 1`.* FROM USER anna",
        ),
        (
            "GRANT SELECT (a, b), INSERT ON s.t TO anna WITH GRANT OPTION",
            "GRANT READ_TIMESERIES ON root.s.t.a, root.s.t.b TO USER anna WITH GRANT OPTION; \
             GRANT INSERT_TIMESERIES ON root.s.t.* TO USER anna WITH GRANT OPTION",
        ),
        (
            "GRANT SELECT ON ALL TABLES IN SCHEMA s TO anna",
            "GRANT READ_TIMESERIES ON root.s.** TO USER anna",
        ),
        (
            r#"GRANT SELECT ON "root.ln".d TO ROLE crew"#,
            "GRANT READ_TIMESERIES ON root.ln.d.* TO ROLE crew",
        ),
        (
            "GRANT ALL ON t TO anna",
            "GRANT DELETE_TIMESERIES, INSERT_TIMESERIES, READ_TIMESERIES ON root.public.t.* TO USER anna",
        ),
    ] {
        let error = error(theirs);
        assert_eq!(
            (error.state.code(), error.hint.as_deref()),
            ("42601", Some(ours))
        );
        ours.split("; ").for_each(|statement| _ = change(statement));
    }
    let usage = error("GRANT USAGE ON SCHEMA s TO anna");
    assert!(usage.to_string().contains("need none"), "{usage}");
}
