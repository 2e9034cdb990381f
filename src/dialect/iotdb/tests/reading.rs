//! How text is read, shown by what is sent on.

use super::*;

/// What is sent for a condition, without back quotes.
fn condition(text: &str) -> String {
    let sent = rendered(&format!("SELECT s FROM root.d WHERE {text}")).replace('`', "");
    sent.strip_prefix("SELECT s FROM root.d WHERE ")
        .unwrap()
        .into()
}

#[test]
fn operators_bind_as_in_sql() {
    for (text, sent) in [
        ("a + 1 * 2 - b > 0", "(a + (1 * 2) - b) > 0"),
        ("a OR b && c | d", "a OR (b AND c) OR d"),
        ("NOT a > 1 AND !b = c", "(!(a > 1)) AND ((!(b)) = c)"),
        (
            "a BETWEEN 1 AND 2 AND b <> 1",
            "(a BETWEEN 1 AND 2) AND (b != 1)",
        ),
        ("8/4/2 = 10-2-3", "(8 / 4 / 2) = (10 - 2 - 3)"),
        (
            "a NOT CONTAINS (1, 'x') IS NOT NULL",
            "(a NOT IN (1, 'x')) IS NOT NULL",
        ),
        ("a--b\n= - 1", "a = (-1)"),
    ] {
        assert_eq!(condition(text), sent);
    }
}

#[test]
fn a_star_multiplies_where_an_operand_follows() {
    for (text, sent) in [
        ("a*b", "a * b"),
        ("s * -s", "s * (-(s))"),
        ("s*-1", "s * (-1)"),
        ("a* - b", "(a*) - b"),
        ("a* * b", "(a*) * b"),
        ("a * *b", "a * (*b)"),
        ("a * * + 1", "(a * (*)) + 1"),
        ("a * offset > .5", "(a * offset) > .5"),
        ("a* IN (1) OR *or", "((a*) IN (1)) OR (*or)"),
        ("x.* IS NULL LIMIT 1", "(x.*) IS NULL LIMIT 1"),
        ("2* > 2*.5", "(2*) > (2 * .5)"),
    ] {
        assert_eq!(condition(text), sent, "{text}");
    }
}

#[test]
fn last_is_a_keyword_only_before_an_operand() {
    assert_eq!(
        rendered("select last* from root.d1"),
        "SELECT LAST * FROM root.d1"
    );
    assert_eq!(
        rendered("select last, s1 from root.d1"),
        "SELECT `last`, s1 FROM root.d1"
    );
    assert_eq!(
        rendered("select last from root.d1"),
        "SELECT `last` FROM root.d1"
    );
    assert_eq!(
        rendered("select (last*) from root.d1"),
        "SELECT (last*) FROM root.d1"
    );
}

#[test]
fn nodes_keep_their_identity() {
    assert_eq!(
        rendered(
            "select 1d, `1d`, `s1`, `a``b`, ROOT.time.x1 from ROOT.region order by `device`, device"
        ),
        "SELECT 1d, `1d`, s1, `a``b`, `root`.`time`.x1 FROM root.`region` ORDER BY `device` ASC, DEVICE ASC"
    );
}

#[test]
fn the_manuals_spellings_become_the_servers() {
    for (text, sent) in [
        (
            "tracing select s1 from root.d1 -- x",
            "SELECT s1 FROM root.d1",
        ),
        (
            "select s1, s2 into t1, t2 from root.d1",
            "SELECT s1, s2 INTO ::(t1, t2) FROM root.d1",
        ),
        (
            "select avg(s1) into mean from root.d1",
            "SELECT `avg`(s1) INTO root.d1(mean) FROM root.d1",
        ),
        (
            "show nodes in template t",
            "SHOW NODES IN SCHEMA TEMPLATE `t`",
        ),
        (
            "delete timeseries of device template on root.d1",
            "DEACTIVATE SCHEMA TEMPLATE FROM root.d1",
        ),
        ("drop trigger 'a-b'", "DROP TRIGGER `a-b`"),
        (
            "create trigger t after insert on root.* as 'C'",
            "CREATE STATELESS TRIGGER `t` AFTER INSERT ON root.* AS 'C'",
        ),
        ("unset ttl from root.d1", "UNSET TTL TO root.d1"),
        ("set system /* now */ to writable;", "set system to RUNNING"),
        ("kill query 1", "kill query '1'"),
        (r"load E'/a\'b' sglevel=1", "load '/a''b' sglevel=1"),
        (
            "insert into root.d1(s1, time) values (1, 2) (3, 4)",
            "INSERT INTO root.d1(time, s1) VALUES (2, 1), (4, 3)",
        ),
    ] {
        assert_eq!(rendered(text), sent);
    }
}

#[test]
fn a_delete_has_time_on_the_left() {
    let sent = "DELETE FROM root.d1.* WHERE (time > 5) AND ((time >= 1) AND (time <= 9))";
    assert_eq!(
        rendered("delete from root.d1.* where 5 < time and time between 1 and 9"),
        sent
    );
}

#[test]
fn an_alias_cannot_steer_a_placeholder() {
    assert_eq!(
        rendered("select s1 as `root.x.y` into ::(t1) from root.d1"),
        "SELECT s1 INTO ::(t1) FROM root.d1"
    );
}

#[test]
fn a_continuous_query_must_survive_the_servers_own_printing() {
    let query = |item: &str| {
        format!("CREATE CQ q BEGIN SELECT {item} INTO root.t1(t1) FROM root.d1 GROUP BY (1m) END")
    };
    for item in [
        r#"s = 'x" OR root.x.y = "z'"#,
        "s LIKE 'x'' OR y LIKE ''z'",
        "s IN ('1) OR y IN (2')",
        "f(s, 'k'='\", y, \"')",
        "`y + f`(s)",
        "round(s, 'y')",
        "s * -1",
        "s * (-t / 2)",
        "s = X'ab'",
        "s * `and`",
        "*and + s",
        "(last*)",
    ] {
        assert_eq!(refusal(&query(item)), "22023", "{item}");
    }
    assert!(rendered(&query("-1 * avg(s) * (-t + 1) > now() - 1h")).contains("> (now() - 1h)"));
}

#[test]
fn wrong_statements_get_their_own_states() {
    for (text, state) in [
        ("select s from root.d1 union select 1", "42601"),
        ("select s from d1", "42601"),
        ("select s from root.111", "42601"),
        ("select s from root.d1 /* open", "42601"),
        ("flush; flush", "42601"),
        ("debug set /**/ sql_dialect = table", "0A000"),
        ("use db", "0A000"),
        ("insert into root.*(time, s) values (1, 1)", "22023"),
        (
            "insert into root.d1(time, s, `s`) values (1, 1, 1)",
            "22023",
        ),
        ("insert into root.d1(time, s) values (1, 1), (2)", "22023"),
        ("insert into root.d1(s) values (1), (2)", "22023"),
        ("delete from root.d1.s where root.x.y > 1", "22023"),
        ("show devices where root.x.y > 1", "22023"),
        ("select s from root.d1 limit 0", "22023"),
        ("select s from root.d1 where time > 2021-02-30", "22023"),
        (
            "select s from root.* where root.x.y > 1 align by device",
            "22023",
        ),
        ("select s from root.d1 where time > 'noon'", "22P02"),
        ("select s from root.d1 where s > $1", "42P02"),
    ] {
        assert_eq!(refusal(text), state, "{text}");
    }
}

#[test]
fn an_error_of_syntax_counts_characters() {
    let error = parse("select 温度 frm root.d1", &Limits::default()).unwrap_err();
    assert_eq!(
        (error.message.as_str(), error.position),
        ("syntax error at \"frm\": expected FROM", Some(11))
    );
}

#[test]
fn a_word_beside_a_star_is_a_keyword_where_nothing_else_parses() {
    for (text, meant) in [
        (
            "SELECT count(s) FROM root.**GROUP BY LEVEL = 1",
            "SELECT count(s) FROM root.** GROUP BY LEVEL = 1",
        ),
        (
            "SELECT*FROM root.*WHERE level > 1",
            "SELECT * FROM root.* WHERE level > 1",
        ),
        (
            "SELECT *or, *AS x FROM root.**LIMIT 1",
            "SELECT (*or), (*) AS x FROM root.** LIMIT 1",
        ),
        (
            "SELECT *INTO root.b(::) FROM root.*ALIGN BY DEVICE",
            "SELECT * INTO root.b(::) FROM root.* ALIGN BY DEVICE",
        ),
        (
            "SELECT s FROM root.*ORDER BY TIME DESC",
            "SELECT s FROM root.* ORDER BY TIME DESC",
        ),
        (
            "SELECT s FROM root.*FILL(LINEAR)",
            "SELECT s FROM root.* FILL(LINEAR)",
        ),
        (
            "SELECT s FROM root.d WHERE *IS NULL",
            "SELECT s FROM root.d WHERE (*) IS NULL",
        ),
        (
            "DELETE FROM root.d.*WHERE time < 5",
            "DELETE FROM root.d.* WHERE time < 5",
        ),
        (
            "SHOW DEVICES root.**WITH DATABASE",
            "SHOW DEVICES root.** WITH DATABASE",
        ),
        (
            "COUNT NODES root.**LEVEL = 1",
            "COUNT NODES root.** LEVEL = 1",
        ),
        (
            "SELECT CASE * WHEN 1 THEN 2 END FROM root.d",
            "SELECT CASE (*) WHEN 1 THEN 2 END FROM root.d",
        ),
        (
            "SELECT CASE*WHEN 1 THEN*END FROM root.d",
            "SELECT CASE (*) WHEN 1 THEN (*) END FROM root.d",
        ),
        (
            "SELECT CASE *s WHEN 1 THEN 2 END FROM root.d",
            "SELECT CASE (*s) WHEN 1 THEN 2 END FROM root.d",
        ),
        (
            "SELECT CASE -a WHEN 1 THEN 2 END FROM root.d",
            "SELECT CASE (-a) WHEN 1 THEN 2 END FROM root.d",
        ),
        (
            "SELECT case - 1, case * b FROM root.d",
            "SELECT `case` - 1, `case` * b FROM root.d",
        ),
    ] {
        assert_eq!(read(text), read(meant), "{text}");
    }
    assert_eq!(
        rendered("SELECT s FROM root.*group LIMIT 1"),
        "SELECT `s` FROM root.*group LIMIT 1"
    );
    assert_eq!(refusal("SELECT s FROM root.**GROUP BY"), "42601");
}

#[test]
fn a_year_may_have_more_than_four_digits() {
    for (text, sent) in [
        ("10000-01-01T00:00:00+00:00", "253402300800000"),
        ("+10000-01-01T00:00:00+00:00", "253402300800000"),
        ("10000-01-01", "253402297200000"),
        ("'10000-01-01 00:00:00Z'", "253402300800000"),
        ("9999-12-31T23:59:59.999+00:00", "253402300799999"),
        ("9999-12-31T23:59:59.999", "253402297199999"),
        ("12000/2/29 00:00:00Z + 1mo", "316523808000000"),
        ("86400/24/60", "(86400 / 24 / 60)"),
        ("10000-1-1", "(10000 - 1 - 1)"),
    ] {
        assert_eq!(
            condition(&format!("time < {text}")),
            format!("time < {sent}")
        );
    }
    assert_eq!(
        refusal("SELECT s FROM root.d WHERE time < 10100-02-29T00:00:00"),
        "22023"
    );
}

#[test]
fn the_server_decides_how_long_a_year_is() {
    let windows = rendered("SELECT count(s) FROM root.d GROUP BY ([0, 9), 1Y, 1y2mo3d)");
    assert!(
        windows.ends_with("GROUP BY ([0, 9), 1y, 1y2mo3d)"),
        "{windows}"
    );
    let later = rendered(
        "CREATE CQ c RESAMPLE RANGE 2y BEGIN SELECT count(s) INTO root.e(n) FROM root.d GROUP BY (1y) END",
    );
    assert!(
        later.contains("RANGE 2y") && later.contains("GROUP BY (1y)"),
        "{later}"
    );
}
