//! QuestDB's statements, against the catalog in `fuzzing.rs`.

use super::*;

fn check(cases: &str) {
    check_with(Flavor::QuestDb, &AllowSettings::default(), cases);
}

#[test]
fn questdbs_own_clauses_read() {
    check(
        "SELECT ts, avg(rate) FROM flow SAMPLE BY 5m FROM '2025' FILL(PREV, 0) ALIGN TO CALENDAR TIME ZONE 'UTC' LIMIT -3, -1 => R:flow.rate
        SELECT ts FROM flow LATEST ON ts PARTITION BY id, 'code' => R:flow.code R:flow.id
        SELECT ts FROM flow => any:flow
        SELECT flow.ts FROM flow LT JOIN pump ON (id) TOLERANCE 1s => R:flow.id R:pump.id
        SELECT avg(l.rate) FROM flow f WINDOW JOIN last l RANGE BETWEEN 1 second PRECEDING AND CURRENT ROW INCLUDE PREVAILING => R:last.rate any:flow
        SELECT h.offset, avg(l.rate) FROM flow f HORIZON JOIN last l LIST (-1s, 1s) AS h => R:last.rate any:flow
        SELECT sum(rate) OVER (PARTITION BY id ORDER BY ts ROWS 2 PRECEDING) FROM flow timestamp(code) => R:flow.code R:flow.id R:flow.rate
        SELECT 1.5m, #u33d, ARRAY[1, 2][1:], extract(hour FROM ts), cast(id AS decimal(9, 2)) FROM flow => R:flow.id
        pump WHERE id IN (SELECT id FROM flow) => R:flow.id R:pump.*
        flow PIVOT (avg(rate) FOR id IN (1)) => R:flow.id R:flow.rate",
    );
}

#[test]
fn names_are_read_in_every_spelling() {
    check(
        r#"SELECT "RATE", `Id`, "f.code", 'name' FROM 'FLOW' f => R:flow.code R:flow.id R:flow.rate
        SELECT b.c.d FROM b.c => R:`b.c`.d
        SELECT name FROM "public".pump => R:pump.name
        SELECT id /* "*/, rate " */, code FROM flow => R:flow.code R:flow.id
        SELECT id AS rate FROM flow ORDER BY rate => R:flow.id
        SELECT id AS rate FROM flow ORDER BY -rate => R:flow.id R:flow.rate
        SELECT "avg(rate)" FROM (SELECT avg(rate) FROM flow) => R:flow.rate
        SELECT added FROM flow => 42703
        SELECT code FROM (SELECT id FROM flow) => 42703
        SELECT "*" FROM flow => 42601
        SELECT id FROM pump 'flow' => 42601
        nowhere => 42P01"#,
    );
}

#[test]
fn a_cte_hides_a_table_or_a_view() {
    check(
        "WITH flow AS (SELECT 1 code) SELECT code FROM (SELECT code FROM flow) =>
        WITH flow AS (SELECT 1 code) SELECT code FROM public.flow => R:flow.code
        (WITH flow AS (SELECT 1 code) SELECT 1 FROM tables WHERE 1 IN (SELECT code FROM flow)) =>
        WITH busy AS (SELECT 1 rate) SELECT rate FROM busy =>
        WITH query_activity AS (SELECT 1) SELECT 1 => root",
    );
}

#[test]
fn a_variable_reads_where_it_is_used() {
    check(
        "DECLARE @c := code, @d := @c, @t := 'flow' SELECT @D FROM @t => R:flow.code
        DECLARE @n := 1 SELECT rate FROM busy LIMIT @n => R:busy.rate
        DECLARE @c := code SELECT rate FROM busy => 42703
        DECLARE @c := code SELECT \"@c\" FROM flow => 42601
        SELECT * FROM (DECLARE @c := code SELECT @c FROM flow) => R:flow.code",
    );
}

#[test]
fn a_function_runs_without_brackets() {
    check(
        "SELECT now FROM tables =>
        SELECT reload_config FROM pump => R:pump.reload_config
        SELECT reload_config FROM flow, pump => root
        SELECT 1 reload_config, (reload_config) => root
        DECLARE @f := reload_config SELECT @f => root
        UPDATE flow SET code = reload_config => root
        flow, query_activity => root
        CREATE TABLE query_activity (a INT) => root",
    );
}

#[test]
fn writes_and_definitions() {
    check(
        "INSERT BATCH 10 INTO flow (ts, 'Rate') SELECT ts, rate FROM last => I:flow.rate R:last.rate
        INSERT INTO flow (ts) VALUES (now()) => any:flow
        INSERT INTO last (ts, rate) VALUES (0, 1) => I:last.*
        UPDATE flow f SET rate = 0 FROM pump p WHERE f.code = p.name => D:flow.rate I:flow.rate R:flow.code R:pump.name
        CREATE TABLE t (ts TIMESTAMP, k SYMBOL INDEX) TIMESTAMP(ts) PARTITION BY DAY TTL 3 DAYS WAL DEDUP UPSERT KEYS(ts); INSERT INTO t (k) VALUES ('') => C:t.* I:t.*
        ALTER TABLE pump ADD COLUMN a INT, b DOUBLE[]; SELECT b FROM pump => C:pump.a C:pump.b R:pump.b
        ALTER TABLE flow DROP PARTITION WHERE ts < dateadd('d', -1, now()) => D:flow.*
        TRUNCATE TABLE flow, 'pump'; DROP TABLE IF EXISTS t => D:flow.* D:pump.* D:t.*
        BEGIN; SET extra_float_digits = 3; SHOW COLUMNS FROM flow; COMMIT =>
        SHOW PARTITIONS FROM flow => any:flow",
    );
}

#[test]
fn the_rest_is_root_only() {
    for text in [
        "SHOW PARAMETERS",
        "sys.text_import_log",
        "DROP ALL TABLES",
        "ALTER TABLE flow SQUASH PARTITIONS",
        "CREATE TABLE t (a INT) IN VOLUME other",
        "EXPLAIN CREATE VIEW v AS (flow)",
        "SELECT touch((SELECT * FROM flow))",
        "CHECKPOINT CREATE",
    ] {
        check(&format!("{text} => root"));
    }
}
