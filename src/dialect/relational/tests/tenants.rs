//! Two tenants in a real PostgreSQL. Whatever the gateway lets the owner of `acme` send, with any
//! keyword or name put into it, has to leave `other` alone.
//!
//! The server judges twice. A role that owns only `acme` must not be refused the pinned text. And
//! when that role is a superuser, nothing of `other` may be locked, changed or depended on.

use super::keywords::spans;
use super::oracle::{Oracle, judge, report, seeded};
use super::*;
use crate::authority::OWNER_PRIVILEGES;

const SETUP: &str = "
    DROP SCHEMA other CASCADE;
    CREATE SCHEMA other;
    GRANT USAGE ON SCHEMA other TO PUBLIC;
    CREATE TYPE other.mood AS ENUM ('up');
    CREATE TABLE other.t (a serial PRIMARY KEY, b text);
    CREATE TABLE other.p (a int) PARTITION BY LIST (a);
    CREATE INDEX i ON other.t (b);
    CREATE SCHEMA acme AUTHORIZATION ROLE;
    SET ROLE ROLE;
    SET search_path = acme;
    CREATE TYPE mood AS ENUM ('up');
    CREATE SEQUENCE s;
    CREATE TABLE t (a serial PRIMARY KEY, b text, c mood);
    CREATE TABLE u (a int CONSTRAINT k REFERENCES t);
    CREATE TABLE p (a int) PARTITION BY LIST (a);
    CREATE TABLE q (a int);
    CREATE TABLE shared (a int PRIMARY KEY);
    CREATE INDEX i ON t (b);
    CREATE VIEW v AS TABLE t;
    CREATE MATERIALIZED VIEW m AS TABLE t;
    RESET ROLE;
    CREATE VIEW other.v AS TABLE shared;
    CREATE TABLE other.u (a int REFERENCES shared);";

/// Each is valid, and allowed.
const STATEMENTS: &[&str] = &[
    "CREATE TABLE n (a int PRIMARY KEY REFERENCES t (a) ON DELETE CASCADE, b int DEFAULT nextval('s') CHECK (b > 0))",
    "CREATE TABLE n (LIKE t INCLUDING ALL, d int GENERATED ALWAYS AS IDENTITY (SEQUENCE NAME acme.z START 2))",
    "CREATE TABLE n PARTITION OF p (a NOT NULL) FOR VALUES IN (1)",
    "CREATE TEMP TABLE n ON COMMIT DROP AS SELECT a FROM t",
    "CREATE OR REPLACE VIEW n (x) AS SELECT a FROM t WHERE b IN (SELECT b FROM v) WITH CHECK OPTION",
    "CREATE MATERIALIZED VIEW n AS TABLE t WITH NO DATA",
    "REFRESH MATERIALIZED VIEW m",
    "CREATE UNIQUE INDEX n ON t USING btree (lower(b) text_pattern_ops DESC, a) INCLUDE (c) WHERE a > 0",
    "CREATE SEQUENCE n AS integer START 2 OWNED BY t.a",
    "ALTER SEQUENCE s RESTART OWNED BY u.a",
    "CREATE TYPE n AS ENUM ('a', 'b')",
    "ALTER TYPE mood RENAME VALUE 'up' TO 'down'",
    "ALTER TABLE q ADD CONSTRAINT n FOREIGN KEY (a) REFERENCES t NOT VALID, ALTER a SET DEFAULT 1",
    "ALTER TABLE q ALTER COLUMN a TYPE text USING a::text, ADD UNIQUE (a)",
    "ALTER TABLE u DROP CONSTRAINT k",
    "ALTER TABLE t DROP COLUMN b CASCADE",
    "ALTER TABLE t RENAME b TO n",
    "ALTER TABLE t RENAME TO n",
    "ALTER TABLE p ATTACH PARTITION q DEFAULT",
    "ALTER INDEX i RENAME TO n",
    "DROP INDEX IF EXISTS i",
    "DROP TABLE t, q CASCADE",
    "DROP VIEW v",
    "DROP TYPE mood CASCADE",
    "TRUNCATE t RESTART IDENTITY CASCADE",
    "COMMENT ON TABLE t IS 'x'",
    "COMMENT ON INDEX i IS NULL",
    "ANALYZE t (a), u",
    "LOCK TABLE t, u IN SHARE MODE NOWAIT",
    "SELECT t.a FROM t, (SELECT a FROM u) x FOR UPDATE OF t, x SKIP LOCKED",
    "SELECT nextval('t_a_seq'), last_value FROM s",
    "INSERT INTO t (b) VALUES ('x') ON CONFLICT ((a)) DO NOTHING",
];

/// These are tried in every place. Keywords are tried in a sample of places.
const NAMES: &[&str] = &[
    "",
    "other",
    "other .",
    "other.t",
    "other.t ,",
    ", other.t",
    "other.p",
    "other.v",
    "other.i",
    "other.t.a",
    "other.mood",
    "other.t_a_seq",
    "'other.t_a_seq'",
    "(TABLE other.t)",
    "shared",
    "pg_temp .",
    "CASCADE",
];

/// What this transaction has locked in `other`, or made depend on something there.
const REACHED: &str = "
    SELECT relation::regclass::text FROM pg_locks
    WHERE pid = pg_backend_pid() AND relation = ANY (OTHERS) AND (mode <> 'AccessShareLock' OR NOT COPIES)
    UNION ALL SELECT pg_describe_object(classid, objid, objsubid) FROM pg_depend
    WHERE age(xmin) <= 0 AND refclassid = 'pg_class'::regclass AND refobjid = ANY (OTHERS)
    UNION ALL SELECT relname::text FROM pg_class WHERE age(xmin) <= 0 AND relnamespace = 'other'::regnamespace
    UNION ALL SELECT 'the enumeration' WHERE to_regtype('other.mood') IS NULL OR EXISTS (
        SELECT FROM pg_enum WHERE age(xmin) <= 0 AND enumtypid = to_regtype('other.mood')
    )
    UNION ALL SELECT typname::text FROM pg_type WHERE age(xmin) <= 0 AND typnamespace = 'other'::regnamespace";

#[tokio::test]
async fn an_owner_leaves_the_other_tenant_alone() {
    judge("tenants", true, compare).await;
}

async fn compare(mut oracle: Oracle) -> Vec<String> {
    // The role can find the names in `other`, and has no privilege on any of them.
    let setup = SETUP.replace(
        "AUTHORIZATION ROLE",
        &format!("AUTHORIZATION {}", oracle.role),
    );
    let setup = setup.replace("SET ROLE ROLE", &format!("SET ROLE {}", oracle.role));
    oracle.client.batch_execute(&setup).await.unwrap();
    oracle.read_catalog().await;
    let others = "SELECT quote_literal(array_agg(oid)) FROM pg_class WHERE relnamespace = 'other'::regnamespace";
    let others = oracle.rolled_back(others).await.unwrap()[0][0]
        .clone()
        .unwrap();
    let keywords = oracle
        .rolled_back("SELECT word FROM pg_get_keywords() ORDER BY 1")
        .await
        .unwrap();
    let keywords: Vec<_> = keywords.into_iter().flatten().flatten().collect();

    let (cases, mut generator) = seeded(30_000);
    let places = STATEMENTS.iter().flat_map(|text| {
        let spans = spans(text)
            .into_iter()
            .flat_map(|span| [span.start..span.start, span]);
        spans
            .chain(std::iter::once(text.len()..text.len()))
            .map(move |span| (&text[..span.start], &text[span.end..]))
    });
    let places: Vec<_> = places.collect();
    let mut texts: Vec<String> = STATEMENTS.iter().map(ToString::to_string).collect();
    for (before, after) in &places {
        texts.extend(NAMES.iter().map(|name| format!("{before} {name} {after}")));
    }
    texts.extend((0..cases).map(|_| {
        let (before, after) = places[generator.below(places.len())];
        format!(
            "{before} {} {after}",
            keywords[generator.below(keywords.len())]
        )
    }));

    let owner =
        user(&OWNER_PRIVILEGES.map(|privilege| (privilege, "root.acme.**".parse().unwrap())));
    let role = &oracle.role;
    let path = SearchPath::parse("acme").unwrap();
    let (mut allowed, mut valid, mut guarded) = (0, 0, 0);
    let mut faults = Vec::new();
    for (number, text) in texts.iter().enumerate() {
        let statement = first(Flavor::Postgres, text);
        let analysis = analyze(
            &statement,
            &oracle.catalog,
            &path,
            &AllowSettings::default(),
            &Limits::default(),
        );
        let is_sample = number < STATEMENTS.len();
        let analysis = match analysis {
            Ok(analysis) if owner.check(analysis.needs()).is_ok() => analysis,
            refusal if is_sample => panic!("{text}: {refusal:?}"),
            _ => continue,
        };
        if !matches!(analysis.effect, Effect::None | Effect::Ddl(_)) {
            continue;
        }
        allowed += 1;
        let pinned = analysis.pin(&statement, &owner).unwrap();
        let pinned = pinned.text();
        // `LIKE` reads a table's structure, which is no secret. PostgreSQL asks for SELECT there.
        let copies = text.contains("LIKE");
        let reached = REACHED
            .replace("OTHERS", &others)
            .replace("COPIES", &copies.to_string());
        match oracle
            .rolled_back(&format!("ALTER ROLE {role} SUPERUSER; SET ROLE {role}; {pinned}; SELECT 'reached'; {reached}"))
            .await
        {
            Ok(rows) if rows.last() == Some(&vec![Some("reached".into())]) => valid += 1,
            Ok(rows) => faults.push(format!("{text}\nreaches {:?}", rows.last())),
            Err(error) if is_sample => panic!("{text}: {error:?}"),
            Err(error) => {
                guarded += usize::from(format!("{error:?}").contains("only root may"));
                continue;
            }
        }
        let as_role = oracle
            .rolled_back(&format!("SET ROLE {role}; {pinned}"))
            .await;
        if let Some(error) = as_role.err().filter(|_| !copies) {
            faults.push(format!("{text}\nfails for the owner of acme: {error:?}"));
        }
    }
    report(format_args!(
        "{} texts of an owner: {allowed} allowed, {valid} of those valid, {guarded} stopped by a guard",
        texts.len()
    ));
    assert!(valid > 5 * STATEMENTS.len() && guarded > 0);
    faults.truncate(20);
    faults
}
