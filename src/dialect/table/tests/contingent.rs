//! Users who could change what a name stands for before their statement runs.

use super::*;
use crate::authority::Privilege::{self, CreateTimeseries, DeleteTimeseries};
use crate::path::Pattern;

/// Whether the last statement needs `wanted` of a user with this grant, and of no user without it.
fn adds(flavor: Flavor, text: &str, (privilege, held): (Privilege, &str), wanted: &str) -> bool {
    let analysis = analyses(text, fuzzing::catalog(flavor), &Settings::default()).unwrap().pop().unwrap();
    let held: Pattern = held.parse().unwrap();
    let has = |needs: crate::authority::Needs| format!("{needs:?}").contains(wanted);
    assert!(!has(analysis.needs_of(|_, _, _| false)), "{text}");
    has(analysis.needs_of(|own, asked, extent| {
        own == privilege
            && if extent == Extent::Whole { held.covers(asked).unwrap() } else { held.overlaps(asked) }
    }))
}

#[test]
fn what_a_name_hides_is_needed_by_whoever_could_take_the_name_away() {
    let (dropper, creator) = ((DeleteTimeseries, "root.lab.**"), (CreateTimeseries, "root.lab.**"));
    for (text, grant) in [
        ("SET search_path = lab, public; SELECT id FROM pump", dropper),
        ("SET search_path = lab, public; TRUNCATE pump", dropper),
        ("SELECT (SELECT code FROM lab.note) FROM pump", (DeleteTimeseries, "root.lab.note.code")),
        ("SELECT (SELECT code FROM (TABLE lab.note) n) FROM pump", dropper),
        ("SELECT n.* FROM lab.note n, pump ORDER BY code", dropper),
        ("SELECT peek FROM lab.note, pump peek", dropper),
        ("SELECT d FROM (lab.note CROSS JOIN pump) j(a, b, c, d)", dropper),
        ("SELECT d FROM (lab.note CROSS JOIN pump) j(a, b, c, d)", (CreateTimeseries, "root.lab.note.new")),
        ("SELECT (SELECT id FROM flow_old) FROM pump", (DeleteTimeseries, "root.public.flow.id")),
        (
            "SELECT d FROM (flow_old CROSS JOIN pump) j(a, b, c, d)",
            (CreateTimeseries, "root.public.flow.new"),
        ),
        ("SELECT 1 FROM flow_old NATURAL JOIN pump", (CreateTimeseries, "root.public.flow.name")),
        ("SELECT j.to_json FROM (lab.note CROSS JOIN pump) j", dropper),
        ("SELECT 1 FROM lab.note NATURAL JOIN pump", (CreateTimeseries, "root.lab.note.name")),
        ("SET search_path = lab, public; SELECT (SELECT id FROM flow) FROM public.pump", creator),
    ] {
        assert!(adds(Flavor::Postgres, text, grant, "root.public.pump.*"), "{text}");
    }
    let (partition, parent) =
        ("SET search_path = public, lab; TABLE flow_old", (DeleteTimeseries, "root.public.flow.*"));
    assert!(adds(Flavor::Postgres, partition, parent, "root.lab.flow_old.*"));
    assert!(adds(Flavor::Postgres, "SELECT n.peek FROM lab.note n", dropper, "RootOnly"));
    assert!(adds(
        Flavor::QuestDb,
        "SELECT reload_config FROM pump",
        (DeleteTimeseries, "root.**"),
        "RootOnly"
    ));
}

#[test]
fn a_name_that_hides_nothing_costs_nothing() {
    for text in [
        "SELECT (SELECT n.code FROM lab.note n) FROM pump",
        "DELETE FROM pump WHERE id < (SELECT max(id) FROM pump)",
        "SELECT name FROM pump JOIN lab.pump l USING (id) ORDER BY name",
        "SELECT a FROM pump, (VALUES (1)) v(a)",
    ] {
        assert!(
            !adds(
                Flavor::Postgres,
                text,
                (DeleteTimeseries, "root.**"),
                "ReadTimeseries, root.public.pump.*"
            ),
            "{text}"
        );
    }
}
