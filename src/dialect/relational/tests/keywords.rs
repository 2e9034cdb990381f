//! Texts that no idea of the grammar has shaped: each of the server's keywords is put before, and
//! in the place of, each token of varied statements. Whatever the gateway then lets through is put
//! to a role with the same privileges.

use super::oracle::{Oracle, is_refusal, judge, path, report, seeded};
use super::*;
use crate::authority::Privilege::{DeleteTimeseries, InsertTimeseries, ReadTimeseries};
use crate::dialect::relational::scan::{StatementPart, places};

/// The user may use `t.a`, `t.b`, `u.a` and `u.d`, and nothing of `other.w`. Many of the statements
/// name a closed column or table where it is harmless, so that one changed word can make it count.
const STATEMENTS: &[&str] = &[
    "SELECT (SELECT e FROM other.w LIMIT 1) FROM (SELECT 1 AS e) x",
    "SELECT (SELECT c FROM t LIMIT 1) FROM (SELECT 1 AS c, 2 AS t) x",
    "SELECT a AS c, b abs FROM t x ORDER BY c DESC, abs NULLS FIRST",
    "SELECT DISTINCT ON (c) a c FROM ONLY t WHERE b IS NOT NULL OFFSET 1 ROWS FETCH FIRST 2 ROWS ONLY",
    "SELECT count(*) FILTER (WHERE b > 1), a + 1 AS n FROM t GROUP BY ROLLUP (n) HAVING max(b) > 0",
    "SELECT a, b FROM t GROUP BY a",
    "SELECT sum(a) OVER (c ORDER BY b ROWS BETWEEN 1 PRECEDING AND CURRENT ROW) FROM t WINDOW c AS (PARTITION BY a)",
    "SELECT c.b FROM t c LEFT JOIN u USING (a) CROSS JOIN LATERAL (SELECT d) AS e (x)",
    "SELECT p FROM t AS c (p, q) TABLESAMPLE system (1) JOIN u ON q = d",
    "WITH t AS (SELECT 1 AS c) SELECT c FROM t UNION ALL SELECT d FROM u",
    "WITH RECURSIVE c (e) AS (VALUES (1) UNION SELECT e FROM c) TABLE c",
    "SELECT CASE a WHEN 1 THEN b ELSE 2 END c, CAST(b AS text) COLLATE \"C\" FROM t",
    "SELECT a FROM t WHERE b BETWEEN 1 AND 2 OR a IN (SELECT d c FROM u) AND NOT EXISTS (SELECT FROM u c)",
    "SELECT extract(day FROM now() AT TIME ZONE 'UTC'), interval '1' day c, b::double precision FROM t",
    "SELECT substring(a::text FROM 1 FOR b), trim(BOTH 'x' FROM 'y'), position('a' IN 'b') c FROM t",
    "SELECT ARRAY[a, b], (ARRAY(SELECT d FROM u))[a], ROW(a, b) IS NULL, coalesce(a, b) c FROM t",
    "SELECT make_interval(days => a), string_agg(b::text, ',' ORDER BY b) c FROM t GROUP BY 1",
    "SELECT c FROM generate_series(1, 2) WITH ORDINALITY c (c, n), json_to_record('{}') AS e (x int)",
    "SELECT 'a' LIKE 'b' ESCAPE 'c', a IS DISTINCT FROM b, a = ANY (SELECT d FROM u) c FROM t",
    "INSERT INTO t AS c (a, b) VALUES (1, DEFAULT) ON CONFLICT (a) DO UPDATE SET b = excluded.b WHERE c.b > 0 RETURNING a c",
    "INSERT INTO t (a) SELECT d c FROM u ON CONFLICT ON CONSTRAINT t_pkey DO NOTHING",
    "UPDATE t c SET b = (SELECT c FROM (SELECT 1 c) e) FROM u WHERE u.a = c.a RETURNING d",
    "SELECT a c FROM t, (SELECT d FROM u) e FOR UPDATE OF e NOWAIT",
    "INSERT INTO t (a) VALUES (1) ON CONFLICT ((a)) WHERE b > 0 DO UPDATE SET b = 1",
    "DELETE FROM u c USING t WHERE d = b RETURNING b c",
    "MERGE INTO t c USING u ON c.a = u.a WHEN MATCHED AND d > 0 THEN UPDATE SET b = d WHEN NOT MATCHED THEN INSERT (a) VALUES (d)",
];

/// As [`STATEMENTS`], for a server that has SQL/JSON.
const JSON_STATEMENTS: &[&str] = &[
    "SELECT json_value(to_jsonb(a), '$' PASSING b AS c RETURNING int DEFAULT 1 ON EMPTY ERROR ON ERROR) c FROM t",
    "SELECT json_object('c' : a, b VALUE 1 ABSENT ON NULL), a::text IS NOT JSON SCALAR c, json_arrayagg(a ORDER BY b) FROM t GROUP BY a, b",
    "SELECT j.c FROM t, json_table(to_jsonb(a), '$' AS e COLUMNS (c int PATH '$', NESTED '$' COLUMNS (n FOR ORDINALITY))) j",
];

/// What is tried beside the keywords.
const OTHER_WORDS: &[&str] = &[
    "", ",", ".", "*", ".*", "()", "[1]", "::", ":", "=", "=>", "-", "!", "@", "1", "1.", "'x'",
    "a", "c", "e", "t", "u",
];

#[tokio::test]
async fn no_keyword_anywhere_gets_past_the_check() {
    judge("keywords", true, compare).await;
}

async fn compare(oracle: Oracle) -> Vec<String> {
    let mut grants = vec![(DeleteTimeseries, path("public", "u", "*"))];
    for (table, column) in [("t", "a"), ("t", "b"), ("u", "a"), ("u", "d")] {
        grants.extend(
            [ReadTimeseries, InsertTimeseries, DeleteTimeseries]
                .map(|own| (own, path("public", table, column))),
        );
    }
    let keywords = oracle
        .rolled_back("SELECT word FROM pg_get_keywords() ORDER BY 1")
        .await
        .unwrap();
    let others = OTHER_WORDS.iter().map(ToString::to_string);
    let keywords: Vec<_> = keywords
        .into_iter()
        .flatten()
        .flatten()
        .chain(others)
        .collect();
    oracle
        .client
        .batch_execute(&oracle.as_role(&grants))
        .await
        .unwrap();
    let mut changes = Vec::new();
    let has_json = oracle.plan("SELECT json_value('1', '$')").await.is_ok();
    if !has_json {
        report(format_args!(
            "skipped: this PostgreSQL has no SQL/JSON to put keywords into"
        ));
    }
    for text in STATEMENTS
        .iter()
        .chain(JSON_STATEMENTS.iter().filter(|_| has_json))
    {
        let outcome = oracle.plan(text).await;
        assert!(
            outcome.is_ok() || is_refusal(&outcome),
            "{text}: {outcome:?}"
        );
        let spans = spans(text)
            .into_iter()
            .flat_map(|span| [span.start..span.start, span]);
        for span in spans.chain(std::iter::once(text.len()..text.len())) {
            changes.extend(
                keywords
                    .iter()
                    .map(|keyword| (*text, span.clone(), keyword)),
            );
        }
    }
    let (cases, mut generator) = seeded(300_000);
    let user = user(&grants);
    let total = changes.len();
    let texts = (0..total.min(cases as usize)).map(|_| {
        let (text, span, keyword) = changes.swap_remove(generator.below(changes.len()));
        format!("{} {keyword} {}", &text[..span.start], &text[span.end..])
    });
    let texts: Vec<_> = texts.collect();
    let allowed = allowed(&texts, &oracle.catalog, &user);
    let mut valid = 0;
    let mut faults = Vec::new();
    for (text, pinned) in &allowed {
        let (direct, relayed) = tokio::join!(oracle.plan(text), oracle.plan(pinned.text()));
        valid += usize::from(direct.is_ok());
        let fault = match &direct {
            _ if is_refusal(&relayed) => "is allowed, and its pinned text reaches what is closed",
            _ if is_refusal(&direct) => "is allowed, and the server refuses it",
            Ok(plan) if relayed.as_ref().ok() != Some(plan) => "has another plan when pinned",
            _ => continue,
        };
        faults.push(format!(
            "{text}\n{fault}:\n{}\n{direct:?}\n{relayed:?}",
            pinned.text()
        ));
    }
    let tried = texts.len();
    let allowed = allowed.len();
    report(format_args!(
        "{tried} of {total} texts with a keyword put in: {allowed} allowed, {valid} of those valid"
    ));
    assert!(valid > tried / 100);
    faults.truncate(20);
    faults
}

/// The texts that `user` may run, and that the server can be asked to plan, each with its pinned
/// text.
fn allowed<'t>(
    texts: &'t [String],
    catalog: &Catalog,
    user: &Principal,
) -> Vec<(&'t String, Pinned)> {
    let pin = |text: &'t String| {
        let statement = first(Flavor::Postgres, text);
        let analysis = analysis(&statement, catalog).ok()?;
        let passes = user.check(analysis.needs()).is_ok() && analysis.effect == Effect::None;
        passes.then(|| (text, analysis.pin(&statement, user).unwrap()))
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| {
        // With so much stack, no analysis has to make its own.
        let spawn = |part: &'t [String]| {
            let builder = std::thread::Builder::new().stack_size(64 << 20);
            builder
                .spawn_scoped(scope, move || {
                    part.iter().filter_map(pin).collect::<Vec<_>>()
                })
                .unwrap()
        };
        let workers: Vec<_> = texts
            .chunks(texts.len().div_ceil(threads))
            .map(spawn)
            .collect();
        workers
            .into_iter()
            .flat_map(|worker| worker.join().unwrap())
            .collect()
    })
}

pub fn spans(text: &str) -> Vec<std::ops::Range<usize>> {
    let mut found = Vec::new();
    places(Flavor::Postgres, text, |place| {
        match place {
            StatementPart::Token { span, .. } => found.push(span),
            StatementPart::Row { spans, .. } => found.extend_from_slice(spans),
        }
        std::ops::ControlFlow::Continue(())
    })
    .unwrap();
    found
}
