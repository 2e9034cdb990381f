//! What statements need, and that the needs of `SELECT … INTO` cover what it writes.

use proptest::prelude::*;
use proptest::sample::select;

use super::*;
use crate::authority::Privilege;
use crate::path::{Name, Node, Pattern};

fn needed(text: &str, wanted: Privilege) -> Vec<Pattern> {
    let needs = read(text).needs(&Limits::default()).unwrap();
    let pattern = |need: &Need| match need {
        Need::Grant(privilege, pattern) if *privilege == wanted => Some(pattern.clone()),
        _ => None,
    };
    needs.iter().filter_map(pattern).collect()
}

#[track_caller]
fn assert_needs(text: &str, privilege: Privilege, expected: &str) {
    let mut patterns: Vec<String> = needed(text, privilege)
        .iter()
        .map(Pattern::to_string)
        .collect();
    patterns.sort();
    assert_eq!(patterns.join(" "), expected, "{text}");
}

#[test]
fn every_clause_is_read() {
    let text = "SELECT a AS z FROM root.d WHERE b > root.x.y GROUP BY VARIATION(c) HAVING sum(e) > 0 ORDER BY z";
    assert_needs(
        text,
        Privilege::ReadTimeseries,
        "root.d.a root.d.b root.d.c root.d.e root.d.z root.x.y",
    );
    assert_needs(
        "SELECT `root`.x.y, `ROOT`.x, root FROM root.d",
        Privilege::ReadTimeseries,
        "root.d.ROOT.x root.d.root root.x.y",
    );
}

#[test]
fn words_that_are_no_series_are_so_only_in_their_place() {
    for (text, expected) in [
        (
            "SELECT __endTime, count_if(a, keep >= 2) FROM root.d GROUP BY CONDITION(a, KEEP > 1)",
            "root.d.a",
        ),
        (
            "SELECT __endTime + 1, f(a, keep >= 2) FROM root.d",
            "root.d.__endTime root.d.a root.d.keep",
        ),
        ("SELECT LAST a FROM root.d ORDER BY value", "root.d.a"),
        (
            "SELECT a FROM root.d ORDER BY value, device, timeseries + 1",
            "root.d.a root.d.timeseries root.d.value",
        ),
    ] {
        assert_needs(text, Privilege::ReadTimeseries, expected);
    }
}

#[test]
fn a_query_that_names_nothing_under_its_prefixes_needs_all_of_them() {
    assert_needs(
        "SELECT count(time) FROM root.d",
        Privilege::ReadTimeseries,
        "root.d.**",
    );
    assert_needs(
        "SELECT root.x.y FROM root.d.* ALIGN BY DEVICE",
        Privilege::ReadTimeseries,
        "root.d.*.** root.x.y",
    );
}

#[test]
fn code_on_the_server_and_stray_targets_are_for_root() {
    for text in [
        "SELECT a FROM root.d ORDER BY abs(`Jexl`(a, 'expr'='x'))",
        "CREATE FUNCTION f AS 'org.apache.iotdb.commons.udf.builtin.UDTFJexl'",
        "CREATE FUNCTION f AS 'F' USING URI 'u'",
        "SELECT a INTO ${1}.x(a) FROM root.d",
        "CREATE CQ q BEGIN SELECT a INTO ::(b) FROM root.d END",
        "SHOW SCHEMA REGIONS",
    ] {
        assert!(
            read(text).needs(&Limits::default()).unwrap().is_root_only(),
            "{text}"
        );
    }
}

#[test]
fn placeholders_are_filled_in_as_far_as_is_known() {
    for (text, expected) in [
        (
            "a, b INTO root.x(::), root.y(::) FROM root.d",
            "root.x.a root.y.b",
        ),
        (
            "a, b* INTO root.x(::), root.y(::) FROM root.d",
            "root.x.a root.x.b* root.y.a root.y.b*",
        ),
        (
            "a INTO root.${1}_x.y_${2}(${2}${3}) FROM root.d.*",
            "root.d_x.y_*.*a",
        ),
        (
            "a INTO root.x.${1}.${3}(::) FROM root.d.**.e",
            "root.x.d.*.a",
        ),
        (
            "a INTO root.x.y.::(b) FROM root.**.e",
            "root.x.y.**.e.b root.x.y.b root.x.y.e.b",
        ),
        ("** INTO root.x.::(::) FROM root.d", "root.x.* root.x.**.*"),
    ] {
        assert_needs(
            &format!("SELECT {text}"),
            Privilege::InsertTimeseries,
            expected,
        );
    }
    for text in [
        "a INTO root.x(`${1}`) FROM root.d",
        "a INTO root.x(b) FROM root.`::`",
        r"a INTO root.x.${1}(b) FROM root.`a\b`",
        "a INTO root.::.x(b) FROM root.d",
    ] {
        assert_eq!(refusal(&format!("SELECT {text}")), "22023", "{text}");
    }
}

fn targets(text: &str, series: &[Pattern]) -> Result<Vec<Pattern>> {
    let Statement::Select(select) = read(text) else {
        panic!("not a query")
    };
    let source = |series: &Pattern| {
        let (device, last) = series.split_last().unwrap();
        IntoSource {
            device,
            measurement: last.name().cloned(),
        }
    };
    let targets = select.targets(&series.iter().map(source).collect::<Vec<_>>())?;
    Ok(targets
        .into_iter()
        .map(|target| target.device.child(target.measurement).unwrap())
        .collect())
}

#[test]
fn sources_are_paired_with_targets_in_order() {
    let series = ["root.d.a", "root.d.b", "root.e.a", "root.e.b"].map(|path| path.parse().unwrap());
    let paired = |into: &str, align: &str| {
        targets(
            &format!("SELECT * INTO {into} FROM root.* {align}"),
            &series,
        )
        .map(|targets| format!("{targets:?}"))
    };
    assert_eq!(
        paired("root.x(p, q, r), ::(s)", "").unwrap(),
        "[root.x.p, root.x.q, root.x.r, root.e.s]"
    );
    assert_eq!(
        paired("root.x(${1}_${2})", "").unwrap(),
        "[root.x.d_a, root.x.d_b, root.x.e_a, root.x.e_b]"
    );
    assert_eq!(
        paired("root.x(p, q), root.y(::)", "ALIGN BY DEVICE").unwrap(),
        "[root.x.p, root.x.q, root.y.a, root.y.b]"
    );
    for wrong in [
        "root.x(p)",
        "root.x(::)",
        "root.x.${2}(p, q, r, s)",
        "root.x(p, q), ALIGNED root.x(r, s)",
    ] {
        assert_eq!(
            paired(wrong, "").unwrap_err().state.code(),
            "22023",
            "{wrong}"
        );
    }
}

fn dotted(nodes: &'static [&'static str], most: usize) -> impl Strategy<Value = String> {
    prop::collection::vec(select(nodes), 1..=most).prop_map(|nodes| nodes.join("."))
}

/// A path that `pattern` matches, chosen by `choices`.
fn instance(pattern: &Pattern, choices: &[usize]) -> Pattern {
    let names = pattern
        .nodes()
        .iter()
        .zip(choices)
        .flat_map(|(node, choice)| match node {
            Node::Many => (0..=*choice).map(|level| format!("m{level}")).collect(),
            other => vec![other.to_string().replace('*', &"x".repeat(choice + 1))],
        });
    Pattern::new(names.map(|name| Name::bare(&name).unwrap().into())).unwrap()
}

proptest! {
    #![proptest_config(crate::seeded::cases(1_000))]

    #[test]
    fn whatever_is_written_was_needed(
        prefix in dotted(&["a", "b", "*", "**", "a*", "*b", "*c*"], 3),
        suffix in dotted(&["s", "*", "**", "s*"], 2),
        device in dotted(&["t", "${1}", "${2}", "t${2}", "${3}_${1}"], 3),
        rest in select(&["", ".::"][..]),
        measurement in select(&["t", "::", "${2}", "${3}_t", "${4}"][..]),
        choices in prop::collection::vec(0..3_usize, 5),
    ) {
        let text = format!("SELECT {suffix} INTO root.{device}{rest}({measurement}) FROM root.{prefix}");
        let series = instance(&format!("root.{prefix}.{suffix}").parse().unwrap(), &choices);
        let needed = needed(&text, Privilege::InsertTimeseries);
        for target in targets(&text, &[series]).unwrap_or_default() {
            prop_assert!(needed.iter().any(|pattern| pattern.overlaps(&target)), "{text} writes {target}");
        }
    }
}
