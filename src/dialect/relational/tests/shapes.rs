//! The fuzz target's rule, on a seeded sample.

use proptest::prelude::*;
use proptest::sample::select;

use super::fuzzing::shapes;

const STATEMENTS: &[&str] = &[
    "SELECT name,  'a' /* b */ FROM pump  WHERE id IN (1, -2) AND name = 'c' ORDER BY 1",
    "SELECT current_setting('timezone'),  U&\"n!0061me\" UESCAPE '!' FROM pump",
    "INSERT INTO flow (id, rate) VALUES (1, 'a'), (2, 'b')",
    "INSERT INTO pump VALUES (1) UNION SELECT sum(1) OVER (code) FROM pump WINDOW code AS ()",
    "SET search_path = 'lab'",
    "SELECT rate  FROM 'flow', pump WHERE code = 'x' LATEST ON ts PARTITION BY 'code'",
    "DECLARE @t := 'flow' SELECT 1.5  FROM @t",
];

const FRAGMENTS: &[&str] = &[
    "'", "\"", "`", "\\", "$$", "/*", "*/", "--", "\n", ";", ",", "(", ")", " ", "1", "-", ".",
    "E", "code", "pump", "role", "é",
];

proptest! {
    #![proptest_config(crate::seeded::cases(48))]

    #[test]
    fn one_shape_has_one_analysis(text in select(STATEMENTS), piece in prop::collection::vec(select(FRAGMENTS), 0..5)) {
        let compared = shapes(format!("{text}\0{}\x007", piece.concat()).as_bytes());
        prop_assert!(compared > 0);
    }
}
