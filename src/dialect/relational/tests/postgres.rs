//! PostgreSQL's statements, against the catalog in `fuzzing.rs`.

use super::*;

fn check(cases: &str) {
    check_with(Flavor::Postgres, &AllowSettings::default(), cases);
}

fn last(text: &str) -> Analysis {
    analyses(
        text,
        fuzzing::catalog(Flavor::Postgres),
        &AllowSettings::default(),
    )
    .unwrap()
    .pop()
    .unwrap()
}

#[test]
fn every_clause_reads() {
    check(
        "SELECT 1 FROM pump GROUP BY GROUPING SETS ((), ROLLUP (name, (id))) HAVING max(code) > '' => R:pump.code R:pump.id R:pump.name
        SELECT sum(1) FILTER (WHERE id > 0) OVER w FROM flow WINDOW w AS (ORDER BY ts RANGE '1 s'::interval PRECEDING) => R:flow.id R:flow.ts
        SELECT min(1) OVER (ORDER BY ts RANGE '1 s' PRECEDING EXCLUDE TIES) FROM flow => R:flow.ts
        SELECT 1 FROM busy OFFSET ($1) ROWS FETCH FIRST (SELECT id FROM pump) ROWS ONLY => R:pump.id any:busy
        SELECT tags[id:] FROM pump WHERE name NOT LIKE ALL (SELECT text FROM lab.pump) => R:lab.pump.text R:pump.id R:pump.name R:pump.tags
        SELECT ((SELECT id FROM flow) UNION (SELECT rate FROM flow)) => R:flow.id R:flow.rate
        SELECT (SELECT array_agg((SELECT 1 AS code) ORDER BY code)) FROM pump => R:pump.code
        (SELECT name FROM pump) ORDER BY code => R:pump.code R:pump.name
        SELECT ctid FROM pump => R:pump.*
        SELECT count(*) FROM flow_old, pg_class => any:flow_old
        SELECT name FROM pump UNION TABLE busy => R:busy.* R:pump.name",
    );
}

#[test]
fn a_name_is_found_where_postgres_finds_it() {
    check(
        r#"SELECT z FROM pump p(x, y, z) => R:pump.code
        SELECT id AS code FROM pump ORDER BY (code) => R:pump.id
        SELECT max(id) AS code FROM pump GROUP BY code => R:pump.code R:pump.id
        SELECT (SELECT code FROM (SELECT 1 AS code) q) FROM pump => any:pump
        SELECT (SELECT code FROM (SELECT 1 AS code) q(other)) FROM pump => R:pump.code
        SELECT (SELECT q.x FROM (SELECT 1 AS code) c, (SELECT code AS x) q) FROM pump => R:pump.code
        SELECT (SELECT 1 FROM flow f JOIN flow g ON code = '', (SELECT 1 AS code) q) FROM pump => R:pump.code any:flow
        SELECT 1 FROM lab.pump NATURAL JOIN (SELECT 'guess'::text) q => R:lab.pump.text
        WITH pump AS (SELECT 1 AS id) SELECT a.id, b.name FROM pump a, public.pump b => R:pump.name
        WITH RECURSIVE r AS (SELECT id FROM flow UNION SELECT r.id FROM r, pump WHERE code = '') TABLE r => R:flow.id R:pump.code
        SELECT "Mass", U&"\0069d" FROM plant.LAB.pump => R:lab.pump.Mass R:lab.pump.id
        SELECT mass FROM lab.pump => 42703
        SELECT p.nothing FROM pump p => 42703
        SELECT pump.id FROM pump p => 42P01
        TABLE nowhere => 42P01"#,
    );
}

#[test]
fn a_result_of_unknown_columns_hides_no_outer_name() {
    check(
        "SELECT (SELECT code FROM unnest(tags) code) FROM pump => R:pump.code R:pump.tags
        SELECT (SELECT code FROM unnest(tags) u(code)) FROM pump => R:pump.tags
        SELECT (SELECT code FROM generate_series(1, 2) code) FROM pump => any:pump
        SELECT 1 FROM flow NATURAL JOIN unnest($1) u => R:flow.id R:flow.rate R:flow.ts
        SELECT 1 FROM flow NATURAL JOIN unnest($1::int[]) u(id) => R:flow.id
        SELECT (SELECT code FROM (SELECT c AS lower FROM pg_class c) t, lower(t) code) FROM pump => R:pump.code
        SELECT key, a FROM json_each('{}'), json_to_record('{}') AS (a int) =>",
    );
}

#[test]
fn keywords_of_other_databases_are_names() {
    check(
        "SELECT top, prior, interval, qualify, rows FROM flow f(top, prior, interval), pump p(qualify, rows) => R:flow.id R:flow.rate R:flow.ts R:pump.id R:pump.name
        SELECT (SELECT code FROM (SELECT code variadic FROM (SELECT 1 AS code) a) b) FROM pump => 42601
        SELECT rows only FROM pump p(rows) => 42601
        SELECT 1 FROM user => 42601
        SELECT 1 END; SELECT 2 => 42601
        SELECT 1x => 42601",
    );
}

#[test]
fn a_reserved_word_is_never_taken_for_a_name() {
    check(
        r#"SELECT (SELECT code collate FROM pump LIMIT 1) FROM (SELECT 1 AS code) x => 42601
        SELECT 1 collate INTO fresh => 42601
        SELECT count(*) OVER FROM pump => 42601
        SELECT 1::from pump => 42601
        SELECT code COLLATE "C" AS from, p.name AS where, left(code, 1), current_date FROM pump p => R:pump.code R:pump.name"#,
    );
}

#[test]
fn no_part_of_a_tree_goes_unread() {
    check(
        "SELECT JSON_OBJECT(code VALUE 1, 'id' VALUE name) FROM pump => R:pump.code R:pump.name
        SELECT normalize(name, NFC) FROM pump => R:pump.name
        SELECT normalize(name, code) FROM pump => R:pump.code R:pump.name
        SELECT tags[1 + :code] FROM pump => 0A000
        SELECT (SELECT 1 FROM (SELECT 1 AS code) x, flow TABLESAMPLE bernoulli (code)) FROM pump => R:pump.code any:flow
        SELECT 1 FROM pump GROUP BY cube(id), GROUPING SETS (rollup(name), GROUPING SETS (cube(code))) => R:pump.code R:pump.id R:pump.name
        SELECT 1 FROM pump GROUP BY (cube(id)) => root
        SELECT 1 FROM pump GROUP BY (name, rollup(id)) => root
        SELECT 1 FROM pump GROUP BY ROLLUP (cube(id)) => root
        UPDATE pump SET name = '' RETURNING old.id, new.code => D:pump.name I:pump.name R:pump.code R:pump.id
        UPDATE pump SET name = '' RETURNING (SELECT old FROM (SELECT * FROM unnest($1) old) s) => D:pump.name I:pump.name R:pump.*",
    );
}

#[test]
fn writes_need_their_columns() {
    check(
        "INSERT INTO pump (name) SELECT rate FROM flow RETURNING id => I:pump.name R:flow.rate R:pump.id
        INSERT INTO pump DEFAULT VALUES => I:pump.*
        INSERT INTO pump (name) VALUES ('') ON CONFLICT ON CONSTRAINT pump_pkey DO UPDATE SET tags = excluded.code => D:pump.tags I:pump.name I:pump.tags R:pump.code R:pump.id
        UPDATE pump SET name = DEFAULT, tags[id] = '' => D:pump.name D:pump.tags I:pump.name I:pump.tags R:pump.id
        WITH flow AS (SELECT 1), d AS (DELETE FROM flow USING pump) SELECT 1 => D:flow.* any:pump
        MERGE INTO pump USING flow ON true WHEN NOT MATCHED THEN INSERT (name) VALUES (id) => I:pump.name R:flow.id
        MERGE INTO pump USING (SELECT 1) s ON true WHEN MATCHED THEN DO NOTHING => any:pump
        COPY pump (id) FROM STDIN (FORMAT csv) WHERE code = '' => I:pump.id R:pump.code R:pump.id
        COPY (TABLE busy) TO STDOUT => R:busy.*
        TRUNCATE ONLY flow, lab.pump RESTART IDENTITY => D:flow.* D:lab.pump.*
        UPDATE pump SET nothing = 1 => 42703",
    );
}

#[test]
fn only_allowed_functions_operators_and_types_pass() {
    check(
        "SELECT lower('a'), time_bucket(1, 2), 1 < 2, 'on'::state, 'pump'::regclass, current_setting('TimeZone') =>
        SELECT p.to_json FROM pump p => R:pump.*
        SELECT code(p) FROM pump p => R:pump.*
        SELECT peek() => root
        SELECT p.peek FROM pump p => root
        SELECT ('select 1'::text).ts_stat => root
        SELECT q.ts_stat FROM lower('select 1') q => root
        SELECT peek.peek FROM unnest($1) peek => root
        SELECT \"coalesce\"(1) => root
        SELECT 1 === 1 => root
        SELECT 1 OPERATOR(lab.<) 2 => root
        SET search_path = lab; SELECT lower(1) => root
        SET search_path = lab; SELECT pg_catalog.lower('a'), 1 = 2 =>
        SET search_path = lab; SELECT 1 BETWEEN 0 AND 2 => root
        SELECT NULL::pump => root
        SELECT checked '1' => root
        PREPARE p (checked) AS SELECT 1 => root
        EXECUTE p (peek()) => root
        SELECT current_setting('data_directory') => root
        SELECT current_setting('timezone' || 'x') => root
        SELECT set_config('standard_conforming_strings', 'off', false) => root",
    );
}

#[test]
fn a_cast_is_checked_in_every_spelling() {
    check(
        "SELECT ('a'::text).checked => root
        SELECT checked(x) FROM (SELECT 'a' AS x, 1 AS checked) x => root
        SELECT x.checked FROM unnest(ARRAY['a']) x => root
        SELECT (id).checked FROM lab.site => root
        SELECT (place).checked.checked FROM lab.site => root
        SELECT ('{a}'::text)._checked => root
        SELECT ('on'::text).state, state('on') =>
        SELECT checked, (place).checked, (s.place).checked FROM lab.site s => R:lab.site.checked R:lab.site.place
        SELECT (s).checked, checked(s) FROM lab.site s => R:lab.site.*",
    );
}

#[test]
fn a_parameter_may_not_have_a_type_whose_checks_would_run() {
    let is_allowed = |text: &str, oid: u32| {
        last(text)
            .parameter_needs(
                &[0, oid],
                fuzzing::catalog(Flavor::Postgres),
                &AllowSettings::default(),
            )
            .is_none()
    };
    let [
        text,
        state,
        states,
        checked,
        checked_array,
        place,
        hstore,
        unknown,
    ] = [25, 20_000, 20_001, 20_002, 20_003, 20_004, 20_006, 30_000];
    assert!(
        [text, state, states, hstore]
            .iter()
            .all(|oid| is_allowed("SELECT $2", *oid))
    );
    for oid in [checked, checked_array, place, unknown] {
        assert!(!is_allowed("SELECT id, $2 FROM lab.site", oid), "{oid}");
    }
    assert!(is_allowed(
        "INSERT INTO lab.site (checked) SELECT unnest($2)",
        checked_array
    ));
    assert!(is_allowed(
        "SELECT id FROM lab.site WHERE place = $2",
        place
    ));
}

#[test]
fn the_configuration_extends_the_lists() {
    let list = |names: &[&str]| names.iter().map(|name| name.to_string()).collect();
    let settings = AllowSettings {
        functions: list(&["public.peek", "set_config"]),
        operators: list(&["==="]),
        types: list(&["checked"]),
        settings: list(&["app.tenant", "standard_conforming_strings"]),
        relations: list(&["pg_catalog.pg_stats", "pump"]),
    };
    let cases = "SELECT peek() === 1::checked FROM pg_stats; SET app.tenant = 1 =>
        SELECT id FROM pump => R:pump.id
        DELETE FROM pg_stats => root
        SET standard_conforming_strings = off => root
        SELECT set_config('standard_conforming_strings', 'off', false) => root";
    check_with(Flavor::Postgres, &settings, cases);
}

#[test]
fn no_grant_reaches_the_backends_own_things() {
    for text in [
        "TABLE pg_stats",
        "DELETE FROM pump_seq",
        "DELETE FROM pg_class",
        "TABLE _timescaledb_internal.chunk",
        "SET search_path = pathgate; TABLE policy",
        "SET search_path = pg_toast, public; TABLE pg_toast_2619",
        "SET search_path = pg_toast, public; CREATE TABLE t (a int)",
        "ALTER TABLE flow ADD pin text",
        "ALTER TABLE pump ADD last int DEFAULT lastval()",
        "DROP SCHEMA pathgate",
        "DROP TABLE IF EXISTS pathgate.other",
        "CREATE TABLE pg_temp_3.t (a int)",
        "SET search_path = pg_temp; CREATE SEQUENCE s",
        "SELECT 1 INTO pathgate.t",
        "SELECT 1 FROM pg_class FOR KEY SHARE",
        "COPY pump TO PROGRAM 'x'",
        "SET ROLE gateway",
        "SET NAMES 'SJIS'",
        "SHOW ALL",
        "COMMIT PREPARED 'x'",
        "GRANT SELECT ON pump TO PUBLIC",
        "TRUNCATE pump, lab.pump CASCADE",
    ] {
        check(&format!("{text} => root"));
    }
}

#[test]
fn definitions_are_plain_and_their_expressions_checked() {
    check(
        "CREATE TABLE t (a serial PRIMARY KEY, b numeric(3, 1)[] DEFAULT NULL NOT NULL, CHECK (a > 0)) WITH (fillfactor = 90) => C:t.*
        CREATE TABLE lab.t (x) AS SELECT code FROM pump WITH NO DATA => C:lab.t.* I:lab.t.* R:pump.code
        ALTER TABLE pump ADD copy text GENERATED ALWAYS AS (code) STORED, DROP tags => C:pump.copy D:pump.tags R:pump.code
        CREATE INDEX ON pump (name DESC) INCLUDE (id) => A:pump.id A:pump.name
        SET search_path = lab, public; DROP TABLE IF EXISTS t => D:lab.t.*
        CREATE TABLE t (a int CHECK (peek())) => root
        CREATE TABLE t (a int) PARTITION BY LIST (peek(a)) => root
        CREATE TABLE t (a pump) => root
        CREATE TABLE t (a int GENERATED ALWAYS AS IDENTITY (SEQUENCE NAME lab.s)) => root
        CREATE TABLE t (a int, FOREIGN KEY (a) REFERENCES pump) => own:*.*
        CREATE TABLE t PARTITION OF flow DEFAULT => root
        ALTER TABLE pump ADD CHECK (code = '') => own:pump.*
        CREATE UNIQUE INDEX ON pump (code) => own:pump.*
        CREATE INDEX ON pump ((1 / id)) => own:pump.*
        CREATE TABLE nowhere.t (a int) => 3F000",
    );
}

#[test]
fn later_statements_see_what_earlier_ones_change() {
    check(
        "CREATE SCHEMA s; CREATE TABLE s.t (a int, b int); SELECT y FROM s.t q(x, y) => C:s C:s.t.* R:s.t.b
        ALTER TABLE pump DROP name; SELECT y FROM pump p(x, y) => D:pump.name R:pump.code
        CREATE TABLE IF NOT EXISTS pump (a int); SELECT x FROM pump p(x) => C:pump.* R:pump.id
        SET search_path = closed, 'lab', public; SELECT id FROM pump; RESET ALL; SELECT name FROM pump => R:lab.pump.id R:pump.name
        SET search_path = lab, public; DROP TABLE pump; SELECT id FROM pump => D:lab.pump.* R:pump.id
        ALTER TABLE flow DROP ts; SELECT x FROM flow_old f(x) => 0A000
        EXPLAIN CREATE TABLE t AS SELECT 1; TABLE t => 0A000
        SET search_path = lab; ROLLBACK; TABLE pump => 0A000
        SET search_path = lab; ROLLBACK; TABLE lab.pump => R:lab.pump.*",
    );
}

#[test]
fn effects_carry_the_backends_names() {
    for (text, effect) in [
        ("PREPARE Q AS SELECT 1", Effect::Prepare("q".into())),
        (
            "EXPLAIN (ANALYZE) EXECUTE \"Q\" (1)",
            Effect::Execute("Q".into()),
        ),
        ("DEALLOCATE PREPARE ALL", Effect::Deallocate(None)),
        (
            "DECLARE c SCROLL CURSOR WITH HOLD FOR SELECT 1",
            Effect::Declare {
                name: "c".into(),
                hold: true,
            },
        ),
        ("MOVE BACKWARD 2 IN next", Effect::Fetch("next".into())),
        ("CLOSE \"all\"", Effect::Close(Some("all".into()))),
        (
            "ROLLBACK WORK TO savepoint",
            Effect::Transaction(TransactionStep::RollbackTo),
        ),
        (
            "SET LOCAL SCHEMA 'a, b'",
            Effect::SearchPath {
                path: SearchPath::parse("\"a, b\"").ok(),
                local: true,
            },
        ),
        ("COPY pump FROM STDIN", Effect::CopyIn),
        ("CREATE EXTENSION hstore", Effect::Unknown),
    ] {
        assert_eq!(last(text).effect, effect, "{text}");
    }
}

#[test]
fn an_error_through_a_view_may_print_any_table() {
    assert_eq!(
        last("UPDATE pump SET id = 1").written,
        ["root.public.pump.*".parse().unwrap()]
    );
    assert_eq!(
        last("UPDATE busy SET id = 1").written,
        ["root.**".parse().unwrap()]
    );
}

#[test]
fn a_setting_named_by_a_parameter_is_checked_when_it_is_bound() {
    let analysis = last("SELECT $1, current_setting($2::varchar)");
    let needs = |name: &str| {
        analysis.bound_needs(&AllowSettings::default(), |number| {
            (number == 2).then_some(name.as_bytes())
        })
    };
    assert_eq!(needs("DateStyle"), None);
    assert!(needs("data_directory").unwrap().is_root_only());
    check("PREPARE p AS SELECT current_setting($1) => root");
}
