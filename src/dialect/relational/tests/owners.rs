//! What the owners of tables and schemas may do, and what stays root's.

use super::*;

fn check(cases: &str) {
    check_with(Flavor::Postgres, &AllowSettings::default(), cases);
}

#[test]
fn a_change_to_one_table_needs_to_own_it() {
    check(
        "ALTER TABLE pump ALTER name TYPE varchar(9) USING lower(name), ALTER code SET NOT NULL => own:pump.*
         ALTER TABLE pump ALTER name SET DEFAULT 'x', ADD CHECK (code > 0) NOT VALID => own:pump.*
         ALTER TABLE pump ALTER id SET GENERATED ALWAYS SET INCREMENT BY -2 RESTART => own:pump.*
         ALTER TABLE pump ADD CONSTRAINT k UNIQUE USING INDEX by_name => own:pump.*
         ALTER TABLE pump RENAME name TO label; SELECT label FROM pump => R:pump.label own:pump.*
         ALTER TABLE pump RENAME TO mill; TABLE pump => 42P01
         ALTER VIEW busy RENAME TO idle => own:busy.* own:idle.*
         ALTER TABLE pump ADD CHECK (code > 0) NOT ENFORCED => own:pump.*
         ALTER TABLE pump DROP CONSTRAINT pump_pkey => own:pump.*
         CREATE INDEX ON pump (name COLLATE \"C\" text_pattern_ops DESC) => A:pump.name
         CREATE INDEX ON pump (lower(name)) => own:pump.*
         CREATE INDEX ON pump (name) WHERE code > 0 => own:pump.*
         CREATE UNIQUE INDEX ON pump (name) => own:pump.*
         DROP INDEX by_name; ALTER INDEX pump_pkey RENAME TO k; COMMENT ON INDEX k IS 'x' => own:pump.*
         DROP INDEX nothing => 42704
         VACUUM (ANALYZE) pump (id), lab.pump; COMMENT ON TABLE pump IS NULL => own:lab.pump.* own:pump.*
         ALTER TABLE pump ALTER name TYPE text USING peek(name) => root
         ALTER TABLE pump ALTER name TYPE checked => root
         ALTER TABLE pump ALTER name SET STATISTICS 5 => root
         ALTER TABLE pump ADD EXCLUDE USING gist (id WITH =) => root
         CREATE INDEX ON pump (peek(name)) => root
         CREATE INDEX ON pump (name own_ops) => root
         ALTER VIEW busy SET (security_barrier = false) => root
         ALTER TABLE IF EXISTS by_name RENAME TO k => root
         ALTER TABLE pump SET SCHEMA lab => root
         ALTER TABLE pump OWNER TO x => root
         ALTER TABLE pump DISABLE ROW LEVEL SECURITY => root
         ALTER TABLE pump INHERIT flow => root
         ALTER TABLE flow RENAME rate TO pin => root
         ALTER TABLE lab.remote RENAME id TO salary => root
         VACUUM => root",
    );
}

#[test]
fn a_tie_needs_to_own_the_one_schema_of_both_ends() {
    check(
        "CREATE VIEW lab.v AS SELECT count(*) FROM lab.pump, pg_class WITH CHECK OPTION => own:lab.*.*
         CREATE MATERIALIZED VIEW lab.v (n) AS SELECT id FROM lab.pump WITH NO DATA => own:lab.*.*
         CREATE TABLE lab.t (id int PRIMARY KEY REFERENCES t ON DELETE SET NULL, FOREIGN KEY (id) REFERENCES lab.pump) => own:lab.*.*
         CREATE TABLE lab.p PARTITION OF lab.pump (id NOT NULL) FOR VALUES FROM (MINVALUE) TO (1) => own:lab.*.*
         ALTER TABLE lab.pump ATTACH PARTITION lab.note DEFAULT => own:lab.*.*
         ALTER TABLE lab.part DROP CONSTRAINT near => own:lab.*.*
         CREATE SEQUENCE lab.s AS integer START 1 OWNED BY lab.pump.id; SELECT nextval('lab.s') => own:lab.*.*
         CREATE TYPE lab.e AS ENUM ('a'); SELECT 'a'::lab.e; DROP TYPE lab.e CASCADE => own:lab.*.*
         TRUNCATE lab.pump CASCADE; DROP MATERIALIZED VIEW IF EXISTS lab.m => own:lab.*.*
         DROP SCHEMA lab CASCADE => D:lab own:lab.*.*
         DROP VIEW busy => D:busy.*
         CREATE TABLE t (LIKE pump INCLUDING ALL) => own:*.*
         CREATE TABLE lab.t (LIKE pump INCLUDING ALL EXCLUDING DEFAULTS) => C:lab.t.*
         CREATE TABLE lab.t (LIKE pump INCLUDING DEFAULTS) => root
         CREATE TABLE lab.t (LIKE lab.site) => root
         CREATE VIEW lab.v AS SELECT (SELECT id FROM pump) => root
         CREATE VIEW lab.v AS SELECT 'a'::state => root
         CREATE VIEW lab.v AS SELECT 'pump'::regclass => root
         CREATE VIEW lab.v AS TABLE pump_seq => root
         CREATE TABLE lab.t (id int REFERENCES pump) => root
         CREATE TABLE lab.t (id int DEFAULT nextval('pump_seq')) => root
         CREATE TABLE lab.p PARTITION OF pump DEFAULT => root
         ALTER TABLE lab.pump ATTACH PARTITION pump DEFAULT => root
         ALTER TABLE lab.part DROP CONSTRAINT far => root
         ALTER SEQUENCE lab.ticket OWNED BY pump.id => root
         DROP TABLE pump, lab.pump CASCADE => root
         DROP TYPE checked => root
         CREATE TYPE lab.c AS (a int) => root",
    );
}

#[test]
fn a_definition_stores_nothing_that_acts_on_a_session() {
    check(
        "CREATE VIEW v AS SELECT pg_advisory_lock(1) => root
         CREATE VIEW v AS SELECT id FROM pump FOR UPDATE => root
         CREATE VIEW v AS SELECT set_config('search_path', 'lab', false) => root
         CREATE VIEW v AS SELECT pg_get_sequence_data(1) => root
         ALTER TABLE pump ALTER id SET DEFAULT nextval(pg_get_serial_sequence('pump', 'id')) => root
         ALTER TABLE pump ALTER id SET DEFAULT nextval('pump_seq'::text) => root
         ALTER TABLE pump ALTER id SET DEFAULT nextval('pump_seq'::regclass) => own:pump.*",
    );
}

#[test]
fn a_sequence_follows_the_column_that_owns_it() {
    check(
        "SELECT nextval('pump_seq'), last_value FROM pump_seq => use:pump.*
         SELECT setval('LAB . \"ticket\"', 1) => own:lab.*.*
         SELECT setval(pg_get_serial_sequence('pump', 'id'), max(id)) FROM pump => own:pump.*
         SELECT nextval('pump') => 42809
         SELECT nextval('pump' || '_seq') => root
         SELECT nextval(E'pump_seq') => root
         SELECT nextval($1) => root
         COPY pump_seq TO STDOUT => root",
    );
}

#[test]
fn a_lock_needs_what_keeping_writers_out_does() {
    check(
        "SELECT 1 FROM pump p, lab.pump q, flow FOR NO KEY UPDATE OF p, q NOWAIT => D:lab.pump.* D:pump.* any:flow any:lab.pump any:pump
         SELECT 1 FROM (SELECT id FROM pump WHERE id IN (SELECT id FROM flow)) x FOR SHARE OF x => D:pump.* R:flow.id R:pump.id
         WITH c AS (SELECT id FROM flow) (SELECT pump.id FROM pump, c) FOR KEY SHARE => D:pump.* R:flow.id R:pump.id
         SELECT (SELECT share of, code) FROM pump, (SELECT 1 AS share) x => R:pump.code
         SELECT 1 FROM pg_class FOR UPDATE => root
         LOCK pump, flow IN ACCESS SHARE MODE => R:flow.* R:pump.*
         LOCK TABLE pump => D:pump.*
         LOCK busy => root
         SELECT pg_try_advisory_lock(1) => own:any",
    );
}

#[test]
fn a_temporary_table_is_the_sessions_own() {
    check(
        "CREATE TEMP TABLE pump (LIKE pump) ON COMMIT DROP; UPDATE pump SET id = code => own:any
         SELECT id INTO TEMP pump FROM flow; DISCARD TEMP; SELECT id FROM pump => R:flow.id R:pump.id own:any
         SET search_path = public, pg_temp; CREATE TEMP TABLE pump (id int); SELECT id FROM pump => R:pump.id own:any
         CREATE TEMP TABLE t (id int); CREATE VIEW v AS TABLE t => root
         CREATE TEMP TABLE t (id int REFERENCES pump) => root
         CREATE TEMP VIEW v AS SELECT 1 => root
         CREATE VIEW pg_temp.v AS SELECT 1 => root
         SELECT * FROM pg_temp_3.t => root",
    );
}

#[test]
fn set_config_is_checked_as_set() {
    check(
        "SELECT pg_catalog.set_config('search_path', 'lab', false); SELECT id FROM pump => R:lab.pump.id
         SELECT set_config('search_path', E'lab', false); SELECT id FROM pump => 0A000
         SELECT set_config('search_path', 'lab', false) WHERE false; SELECT id FROM pump => 0A000
         DECLARE c CURSOR FOR SELECT set_config('search_path', 'lab', false) => root
         CREATE TABLE t AS SELECT set_config('search_path', 'lab', false) => root
         SELECT set_config('client_encoding', 'UNICODE', false); SET default_tablespace = '' =>
         SELECT set_config('client_encoding', 'UTF8' || 'x', false) => root
         SELECT set_config('default_tablespace', E'fast', false) => root
         SET default_tablespace = fast => root
         SELECT set_config(name, '1', false) FROM pg_settings WHERE name = 'work_mem' =>
         SELECT set_config(name, 'x', false) FROM pg_settings WHERE name = 'role' => root
         SELECT set_config(name, 'x', false) FROM pg_settings => root",
    );
}

#[test]
fn newer_syntax_reads_what_it_names() {
    check(
        "SELECT json_query(name, '$' PASSING id AS n RETURNING text OMIT QUOTES DEFAULT code ON EMPTY ERROR ON ERROR) FROM pump => R:pump.code R:pump.id R:pump.name
         SELECT json_object(name : id, 'k' VALUE code ABSENT ON NULL) IS NOT JSON OBJECT FROM pump => R:pump.code R:pump.id R:pump.name
         SELECT json_arrayagg(name ORDER BY id DESC) FILTER (WHERE code > 0) OVER (PARTITION BY tags) FROM pump => R:pump.code R:pump.id R:pump.name R:pump.tags
         SELECT json_array(SELECT id FROM pump RETURNING checked) => root
         SELECT n, code FROM pump, json_table(name, '$' COLUMNS (n FOR ORDINALITY, NESTED '$' COLUMNS (k int PATH '$' DEFAULT id ON EMPTY))) => R:pump.code R:pump.id R:pump.name
         INSERT INTO pump (id) VALUES (1) ON CONFLICT (id, lower(name)) WHERE code > 0 DO NOTHING => I:pump.id R:pump.code R:pump.id R:pump.name
         INSERT INTO pump (id) VALUES (1) ON CONFLICT ((peek(id))) DO NOTHING => root
         CREATE TABLE json_table (a int); INSERT INTO json_table (a) VALUES (1) => C:json_table.* I:json_table.a
         SELECT int4pl(1, 2), count(subname) FROM pg_subscription =>
         SELECT * FROM pg_subscription => root
         COPY pg_subscription TO STDOUT => root",
    );
}

#[test]
fn on_questdb() {
    check_with(
        Flavor::QuestDb,
        &AllowSettings::default(),
        "ALTER TABLE flow SET TTL 3 DAYS; ALTER TABLE flow ALTER COLUMN code ADD INDEX CAPACITY 8 => own:flow.*
         ALTER TABLE flow DEDUP ENABLE UPSERT KEYS (ts); INSERT INTO flow (id) VALUES (1) => own:flow.*
         RENAME TABLE flow TO old; SELECT id FROM old => R:old.id own:flow.* own:old.*
         CREATE TABLE t (LIKE flow) => C:t.*
         RENAME TABLE flow TO reload_config => root
         RENAME TABLE busy TO idle => root
         ALTER TABLE flow DETACH PARTITION LIST '2024' => root
         flow PIVOT (max(rate) AS m FOR id IN (1 AS one, 2) GROUP BY ts) p ORDER BY one_m => R:flow.id R:flow.rate
         flow PIVOT (max(rate) FOR id IN (SELECT id FROM pump)) ORDER BY code => R:flow.code R:flow.id R:flow.rate R:pump.id
         SELECT *, id FROM flow PIVOT (max(rate) FOR id IN (1)) => R:flow.*
         DECLARE @c := id SELECT @c FROM flow WHERE id IN (DECLARE @c := name SELECT @c FROM pump) => R:flow.id R:pump.name
         DECLARE @c := id, @d := @c SELECT * FROM (DECLARE @c := code SELECT @d FROM flow) => 0A000
         DECLARE @c := id WITH w AS (SELECT @c FROM flow) SELECT * FROM (DECLARE @c := code SELECT * FROM w) => 0A000
         SELECT a.table_name FROM (tables() a CROSS JOIN tables() b) =>",
    );
}
