//! Random pipelines get the same replies through the relay as from PostgreSQL itself.

use proptest::prelude::*;
use proptest::sample::select;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;

use super::{Database, Scene, or_skip};
use crate::harness::{Raw, Sql};

/// Each is allowed, so every difference is the relay's doing. Where a row comes from shows in its
/// value.
const STATEMENTS: &[&str] = &[
    "BEGIN",
    "BEGIN",
    "COMMIT",
    "ROLLBACK",
    "ROLLBACK",
    "SAVEPOINT s",
    "ROLLBACK TO s",
    "SET search_path = mine",
    "SET search_path = secret",
    "SET LOCAL search_path = mine",
    "RESET ALL",
    "SELECT v FROM m",
    "SELECT v FROM secret.s",
    "SELECT v::int FROM mine.m",
    "SELECT count(*) FROM public.t",
    "INSERT INTO public.t SELECT count(*) FROM public.t",
    "CREATE TABLE public.m (v text)",
    "DROP TABLE IF EXISTS public.m",
    "PREPARE a AS SELECT v FROM secret.s",
    "EXECUTE a",
    "DEALLOCATE a",
    "DEALLOCATE ALL",
    "DECLARE p CURSOR FOR SELECT v FROM secret.s",
    "FETCH p",
    "CLOSE p",
    "COPY mine.m TO STDOUT",
    "",
];

#[derive(Clone, Debug)]
enum Step {
    Query(&'static str),
    Statement(&'static str),
    Parse(&'static str, &'static str),
    Bind(&'static str, &'static str),
    Describe(char, &'static str),
    Execute(&'static str, i32),
    Close(char, &'static str),
    Flush,
    Sync,
}

fn step() -> impl Strategy<Value = Step> {
    let named = || select(&[('S', "a"), ('S', "b"), ('P', "p"), ('P', "q")][..]);
    // SQL may name `a` and `p`, and so they stay queries.
    let parse = select(STATEMENTS)
        .prop_map(|text| Step::Parse(if text.starts_with("SELECT") { "a" } else { "b" }, text));
    prop_oneof![
        5 => select(STATEMENTS).prop_map(Step::Query),
        5 => select(STATEMENTS).prop_map(Step::Statement),
        3 => parse,
        2 => select(&[("p", "a"), ("q", "a"), ("q", "b")][..]).prop_map(|(portal, name)| Step::Bind(portal, name)),
        1 => named().prop_map(|(kind, name)| Step::Describe(kind, name)),
        2 => (select(&["p", "q"][..]), 0..3).prop_map(|(portal, rows)| Step::Execute(portal, rows)),
        1 => named().prop_map(|(kind, name)| Step::Close(kind, name)),
        1 => Just(Step::Flush),
        6 => Just(Step::Sync),
    ]
}

/// Sends all steps before reading any reply. Which error comes first in a failed transaction may
/// differ.
fn replies(raw: &mut Raw, steps: &[Step]) -> Vec<String> {
    for step in steps {
        match *step {
            Step::Query(text) => raw.start(text),
            Step::Statement(text) => raw.statement(text),
            Step::Parse(name, text) => raw.parse(name, text),
            Step::Bind(portal, name) => raw.bind(portal, name, &[]),
            Step::Describe(kind, name) => raw.describe(kind, name),
            Step::Execute(portal, rows) => raw.execute(portal, rows),
            Step::Close(kind, name) => raw.send('C', &[&[kind as u8], name.as_bytes(), b"\0"]),
            Step::Flush => raw.send('H', &[]),
            Step::Sync => raw.send('S', &[]),
        };
    }
    raw.send('S', &[])
        .start("ROLLBACK")
        .start("SELECT 'the end'");
    let mut replies = Vec::new();
    while replies
        .last()
        .is_none_or(|last: &String| !last.ends_with("the end"))
    {
        let message = raw
            .receive()
            .unwrap_or_else(|| panic!("closed after {replies:?}: {steps:?}"));
        match message.tag {
            'D' => replies.push(String::from_utf8_lossy(&message.body[6..]).into()),
            // The gateway finds a missing name at once, where the backend may first accept the
            // statement.
            'E' => {
                while replies
                    .pop_if(|last| ["1", "2", "t", "n"].contains(&last.as_str()))
                    .is_some()
                {}
                replies.push("E".into());
            }
            _ => replies.push(message.brief()),
        }
    }
    raw.summary();
    replies
}

#[tokio::test]
async fn random_pipelines_get_the_replies_of_a_direct_connection() {
    let scene = or_skip!(Scene::new().await);
    let twin = or_skip!(Database::new().await);
    scene.root.run(super::GRANT_SECRET).await;
    let cases = std::env::var("PATHGATE_TEST_PIPELINES").map_or(60, |text| text.parse().unwrap());
    let is_18 = twin
        .direct
        .rows("SELECT current_setting('server_version_num')::int >= 180000")
        .await
        == ["t"];
    let mut runner = TestRunner::deterministic();
    for case in 0..cases {
        let mut steps = prop::collection::vec(step(), 40)
            .new_tree(&mut runner)
            .unwrap()
            .current();
        if is_18 {
            // After a Query inside a batch, its Sync leaves the transaction open. Through the relay
            // it commits.
            let is_query = |step: &Step| matches!(step, Step::Query(_));
            steps = steps
                .into_iter()
                .flat_map(|step| {
                    is_query(&step)
                        .then_some(Step::Sync)
                        .into_iter()
                        .chain([step])
                })
                .collect();
        }
        let mut relayed = if case % 4 == 0 {
            Raw::login(scene.gateway.port, "root", "root")
        } else {
            scene.raw()
        };
        let direct = replies(&mut Raw::login(twin.port, &twin.name, "app-pw"), &steps);
        assert_eq!(
            replies(&mut relayed, &steps).join(" "),
            direct.join(" "),
            "case {case}: {steps:?}"
        );
    }
}
