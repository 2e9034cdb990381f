//! The backend is sent pinned text. A client does not notice, and no definition gives that text
//! another meaning.

use super::{Scene, or_skip};
use crate::harness::{Message, Raw, Sql};

/// `bruno` may use all of `one`, and all but `amount` of `pay`.
const TABLES: &str = "
    CREATE TABLE secret.pay (id int PRIMARY KEY, amount text, name varchar(9) COLLATE \"C\");
    INSERT INTO secret.pay VALUES (1, 'closed', 'open'), (2, 'closed', 'öpen');
    CREATE TABLE public.one (k int, amount text); INSERT INTO public.one VALUES (1, 'open')";
const BRUNO: &[&str] = &[
    "READ_TIMESERIES, INSERT_TIMESERIES, DELETE_TIMESERIES ON root.public.one.*, root.secret.pay.id, root.secret.pay.name",
];
const PATH: &str = "SET search_path = public, secret";

async fn scene() -> Option<(Scene, Raw)> {
    let scene = Scene::new().await?;
    scene.root.run(TABLES).await;
    scene.gateway.user("bruno", BRUNO).await;
    let mut bruno = Raw::login(scene.gateway.port, "bruno", "pass1");
    bruno.query(PATH);
    Some((scene, bruno))
}

/// The replies byte for byte, except that of an error only the code and the position count.
fn exactly(raw: &mut Raw) -> Vec<String> {
    let shown = |message: Message| match message.tag {
        'E' => format!("{} at {}", message.brief(), message.field('P')),
        tag => format!("{tag} {}", message.body.escape_ascii()),
    };
    raw.until_ready().into_iter().map(shown).collect()
}

/// The text of each row, or the code of the error.
fn outcome(raw: &mut Raw) -> String {
    let shown = |message: Message| match message.tag {
        'D' => Some(String::from_utf8_lossy(&message.body[6..]).into()),
        'E' => Some(message.field('C')),
        _ => None,
    };
    raw.until_ready()
        .into_iter()
        .filter_map(shown)
        .collect::<Vec<String>>()
        .join(" ")
}

#[tokio::test]
async fn a_user_with_some_columns_gets_the_replies_of_a_direct_connection() {
    let (scene, mut bruno) = or_skip!(scene().await);
    scene
        .root
        .run("CREATE EXTENSION citext; CREATE TABLE mine.words AS SELECT 'aB'::citext AS word")
        .await;
    scene
        .root
        .run("GRANT USER bruno PRIVILEGES READ_TIMESERIES ON root.mine.words.word")
        .await;
    let mut direct = Raw::login(scene.database.port, &scene.database.name, "app-pw");
    direct.query(PATH);
    for text in [
        "SELECT id, Name, upper(name), p.name::text FROM pay p ORDER BY 1",
        "SELECT secret.pay.name, one.* FROM pay JOIN one ON k = id",
        "SELECT name, count(*) FROM pay GROUP BY id ORDER BY name",
        "SELECT c FROM ONLY pay p (a, b, c) WHERE EXISTS (SELECT FROM one WHERE k = a)",
        "SELECT replace(word, 'b', 'x'), max(word) FROM mine.words WHERE word = 'AB' GROUP BY 1",
        "EXPLAIN SELECT name FROM pay WHERE id = 1",
        "UPDATE pay SET name = lower(name) FROM one WHERE k = id RETURNING name, k",
        "INSERT INTO pay (id) VALUES (1) ON CONFLICT ON CONSTRAINT pay_pkey DO UPDATE SET name = pay.name RETURNING id",
        "COPY (SELECT name FROM pay ORDER BY id) TO STDOUT WITH (HEADER)",
        "SELECT 'ö', name FROM pay /* ö */ WHERE id = 'x'",
        "SELECT name FROM pay WHERE name + id > 1",
        "SELECT id FROM pay WHERE lower(id) = ''",
        "SELECT name, count(*) FROM pay",
        "SELECT id FROM pay WHERE id = 1; SELECT 'ö' FROM pay WHERE name",
    ] {
        // The second time, its analysis is at hand.
        for _ in 0..2 {
            assert_eq!(
                exactly(bruno.start(text)),
                exactly(direct.start(text)),
                "{text}"
            );
        }
        if !text.contains(';') {
            let [relayed, direct] = [&mut bruno, &mut direct].map(|raw| {
                exactly(
                    raw.parse("", text)
                        .describe('S', "")
                        .bind("", "", &[])
                        .execute("", 0)
                        .send('S', &[]),
                )
            });
            assert_eq!(relayed, direct, "{text}");
        }
    }
}

/// Each query is checked, waits for the definition's lock, and is then read by the server under the
/// new definition.
#[tokio::test]
async fn a_definition_that_overtakes_a_statement_uncovers_nothing() {
    for (query, definition, expected) in [
        (
            "SELECT (SELECT amount FROM one) FROM pay",
            "ALTER TABLE one DROP amount",
            "42703",
        ),
        (
            "SELECT name FROM pay AS name",
            "ALTER TABLE pay DROP name",
            "42703",
        ),
        (
            "SELECT a::text FROM pay p (a)",
            "ALTER TABLE pay DROP id",
            "42703",
        ),
        (
            "SELECT e FROM (one CROSS JOIN pay) j (a, b, c, d, e)",
            "ALTER TABLE one ADD extra int",
            "open öpen",
        ),
        (
            "SELECT count(*) FROM one NATURAL JOIN (SELECT 1 k) x",
            "ALTER TABLE one ADD extra int",
            "1",
        ),
        (
            "UPDATE pay SET name = (SELECT amount FROM one) RETURNING name",
            "ALTER TABLE one DROP amount",
            "42703",
        ),
        (
            "SELECT amount FROM one",
            "DROP TABLE one; ALTER TABLE pay RENAME TO one",
            "42P01",
        ),
    ] {
        let (scene, mut bruno) = or_skip!(scene().await);
        assert!(
            !bruno.query(&format!("EXPLAIN {query}")).contains("E(4"),
            "{query}"
        );
        let database = &scene.database;
        database
            .direct
            .run(&format!("{PATH}; BEGIN; {definition}"))
            .await;
        bruno.start(query);
        database.await_lock().await;
        database.direct.run("COMMIT").await;
        assert_eq!(outcome(&mut bruno), expected, "{query}");
    }
}

#[tokio::test]
async fn a_prepared_statement_follows_the_search_path() {
    let scene = or_skip!(Scene::new().await);
    scene.root.run(super::GRANT_SECRET).await;
    scene
        .root
        .run("CREATE TABLE public.m AS SELECT 1 AS v")
        .await;
    let mut alice = scene.raw();
    alice.query("SET search_path = mine; PREPARE b (int) AS SELECT v FROM m LIMIT $1");
    alice
        .parse("a", "SELECT v FROM m LIMIT $1")
        .describe('S', "a")
        .sync();
    // The client has been told the columns of `a`, while each `EXECUTE` tells its own.
    for (schema, bound, executed) in [
        ("secret", "secret", "secret"),
        ("public", "0A000", "1"),
        ("mine", "mine", "mine"),
    ] {
        alice.query(&format!("SET search_path = {schema}"));
        assert_eq!(
            outcome(alice.bind("", "a", &["1"]).execute("", 0).send('S', &[])),
            bound
        );
        assert_eq!(outcome(alice.start("EXECUTE b (1)")), executed);
    }
    assert_eq!(
        outcome(alice.start("SET search_path = secret; EXECUTE b (1); SELECT 'end'")),
        "secret end"
    );
}

#[tokio::test]
async fn a_prepared_statement_is_fenced_once_its_grant_is_narrowed() {
    let (scene, mut bruno) = or_skip!(scene().await);
    let whole = |verb| format!("{verb} USER bruno PRIVILEGES READ_TIMESERIES ON root.secret.pay.*");
    scene.root.run(&whole("GRANT")).await;
    bruno
        .parse("s", "SELECT (SELECT amount FROM one) FROM pay WHERE id = 1")
        .sync();
    let mut run = || outcome(bruno.bind("", "s", &[]).execute("", 0).send('S', &[]));
    assert_eq!(run(), "open");
    scene.root.run(&whole("REVOKE")).await;
    assert_eq!(run(), "open");
    scene
        .database
        .direct
        .run("ALTER TABLE one DROP amount")
        .await;
    assert_eq!(run(), "42703");
}
