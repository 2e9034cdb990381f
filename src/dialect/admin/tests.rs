use super::*;
use crate::authority::{Password, Privileges};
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

fn grant_read(name: &str, pattern: &str) -> AuthorityStatement {
    let read = Privileges::Listed([Privilege::ReadTimeseries].into_iter().collect());
    AuthorityStatement::Change(Change::Grant(
        Grantee::User(user(name)),
        read,
        vec![pattern.parse().unwrap()],
    ))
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
            read(text),
            AuthorityStatement::Change(Change::CreateUser(user("anna"), password.clone())),
            "{text}"
        );
    }
    for keywords in [
        "SET PASSWORD",
        "PASSWORD",
        "WITH PASSWORD",
        "ENCRYPTED PASSWORD",
    ] {
        let statement = read(&format!(r"ALTER USER root {keywords} 'it''s\x'"));
        assert_eq!(
            statement,
            AuthorityStatement::Change(Change::SetPassword(user("root"), password.clone()))
        );
    }
}

#[test]
fn names_may_be_keywords() {
    let change = |text| {
        if let AuthorityStatement::Change(change) = read(text) {
            change
        } else {
            panic!("{text}")
        }
    };
    assert_eq!(
        change("GRANT user TO role"),
        Change::GrantRole(role("user"), user("role"))
    );
    assert_eq!(
        change("REVOKE role FROM from"),
        Change::RevokeRole(role("role"), user("from"))
    );
    assert_eq!(
        change("REVOKE USER from PRIVILEGES ALL"),
        Change::Revoke(Grantee::User(user("from")), Privileges::All, Vec::new())
    );
    assert_eq!(
        change("GRANT watermark_embedding TO anna, bert"),
        Change::GrantWatermark(vec![user("anna"), user("bert")])
    );
    assert_eq!(
        change("GRANT 'watermark_embedding' TO anna"),
        Change::GrantRole(role("watermark_embedding"), user("anna"))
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
        "GRANT SELECT ON sesame TO anna",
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
