//! The body of the fuzz target, and the small catalogs that it and the tests use.

use std::sync::LazyLock;

use super::scan::SqlTokenKind;
use super::{AllowSettings, Catalog, Flavor, ScannedStatement, Scanner, SearchPath, TextRow, scan};
use crate::dialect::analyze;
use crate::limits::Limits;

/// Rows as the catalog query gives them, with `|` between the columns.
const POSTGRES: &str = r#"session|gateway|plant|UTF8|
schema|pg_catalog||usable|
schema|public||usable|
schema|lab||usable|
schema|closed|||
schema|pathgate||usable|
relation|public|pump|table|{"columns":["id","name","code","tags"],"keys":[["pump_pkey",["id"]]],"primary_key":["id"],"serial_columns":["id"],"has_sequence_default":true,"indexes":["pump_pkey","by_name"]}
relation|public|flow|table|{"columns":["ts","id","rate"],"has_children":true}
relation|public|flow_old|table|{"columns":["ts","id","rate"],"ancestors":[["public","flow"]]}
relation|lab|flow_heir|table|{"columns":["ts","id","rate","pin"],"ancestors":[["public","flow"]]}
relation|lab|flow_old|table|{"columns":["id"]}
relation|public|busy|view|{"columns":["id","rate"]}
relation|public|pump_seq|sequence|{"columns":["last_value"],"owner":"pump","sequence_oid":30000}
relation|lab|ticket|sequence|{"columns":["last_value"],"sequence_oid":30001}
relation|lab|remote|table|{"columns":["id"],"is_foreign":true}
relation|lab|part|table|{"columns":["id"],"foreign_keys":[["near",true],["far",false]]}
relation|pg_catalog|pg_subscription|table|{"columns":["subname","subconninfo"]}
operator class|pg_catalog|text_pattern_ops||
function|pg_catalog|int4pl|operator|[]
relation|lab|pump|table|{"columns":["id","Mass","text"]}
relation|lab|site|table|{"columns":["id","checked","place"],"column_types":{"checked":20002,"place":20004}}
relation|closed|pump|table|{"columns":["id"]}
relation|pathgate|policy|table|{"columns":["value"]}
relation|pg_catalog|pg_class|table|{"columns":["oid","relname"]}
relation|pg_catalog|pg_settings|view|{"columns":["name","setting"]}
relation|pg_catalog|pg_stats|view|{"columns":["histogram_bounds"]}
function|pg_catalog|lastval|stock|[]
function|pg_catalog|lower|stock|[]
function|pg_catalog|to_json|stock|[]
function|pg_catalog|ts_stat|stock|["word","ndoc","nentry"]
function|pg_catalog|json_each|stock|["key","value"]
function|pg_catalog|generate_series|stock|[]
function|pg_catalog|unnest|stock|
function|public|time_bucket|stock|[]
function|public|peek||[]
function|lab|lower||[]
function of a row|pg_catalog|to_json||
function of a row|public|peek||
relation|lab|note|table|{"columns":["code","to_json","peek"]}
operator|lab|<||
operator|public|===||
type|public|state|e|[20000,20001]
type|public|checked|d|[20002,20003]
type|public|place|c|[20004,20005]
type|public|hstore|b|[20006,20007]"#;

const QUESTDB: [&str; 3] = [
    "Flow|ts|T|f\npump||T|f\nlast|ts|T|t\nbusy|ts|V|f\nb.c||T|f",
    "Flow|ts\nFlow|id\nFlow|Rate\nFlow|code\npump|id\npump|name\npump|reload_config\nlast|ts\nlast|rate\nbusy|ts\nbusy|rate\nb.c|d",
    "now\ntables\nreload_config\nquery_activity",
];

/// Asserts that two statements with the same fingerprint have the same analysis, and that no text
/// causes a panic.
///
/// The input is a text followed by pieces, each after a NUL. The pieces are put in place of the
/// text's values and comments, and at a few other places. Returns how many of these variants kept
/// the fingerprint.
pub fn shapes(input: &[u8]) -> usize {
    let input = String::from_utf8_lossy(input);
    let mut pieces = input.split('\0');
    let text = pieces.next().unwrap_or_default();
    let mut compared = 0;
    for flavor in [Flavor::Postgres, Flavor::QuestDb] {
        let Some(statement) = first_statement(flavor, text) else {
            continue;
        };
        let expected = outcome(flavor, &statement);
        for other in pieces
            .clone()
            .take(4)
            .flat_map(|piece| variants(flavor, statement.text(), piece))
        {
            if let Some(other) = first_statement(flavor, &other)
                .filter(|own| own.fingerprint() == statement.fingerprint())
            {
                assert_eq!(
                    expected,
                    outcome(flavor, &other),
                    "{flavor:?}: {statement:?} and {other:?}"
                );
                compared += 1;
            }
        }
    }
    compared
}

pub(in crate::dialect) fn catalog(flavor: Flavor) -> &'static Catalog {
    #[expect(clippy::unwrap_used, reason = "the rows are constants")]
    static CATALOGS: LazyLock<[Catalog; 2]> = LazyLock::new(|| {
        let postgres = Catalog::new(Flavor::Postgres, &[rows(POSTGRES)]);
        [postgres, Catalog::new(Flavor::QuestDb, &QUESTDB.map(rows))]
            .map(|catalog| catalog.unwrap())
    });
    let [postgres, questdb] = &*CATALOGS;
    if flavor == Flavor::Postgres {
        postgres
    } else {
        questdb
    }
}

fn rows(text: &str) -> Vec<TextRow> {
    // Only a schema's row has a third column that is empty, and there it is not null.
    let cell = |(at, cell): (usize, &str)| (at == 2 || !cell.is_empty()).then(|| cell.to_owned());
    text.lines()
        .map(|line| line.split('|').enumerate().map(cell).collect())
        .collect()
}

fn first_statement(flavor: Flavor, text: &str) -> Option<ScannedStatement<'_>> {
    Scanner::new(flavor, text).next().ok()?
}

/// An error's position moves with the length of a value, so only the fact of an error is compared.
fn outcome(flavor: Flavor, statement: &ScannedStatement) -> Option<super::Analysis> {
    analyze(
        statement,
        catalog(flavor),
        &SearchPath::default(),
        &AllowSettings::default(),
        &Limits::default(),
    )
    .ok()
}

/// Variants of `text` with `piece` at each of its first 64 tokens: in the token's place, bare or as
/// a string, and in a comment before it. Further variants repeat a group in parentheses.
fn variants(flavor: Flavor, text: &str, piece: &str) -> Vec<String> {
    let mut starts = Vec::new();
    let _ = scan::tokens(flavor, text, |token, _| {
        starts.push((token.kind, token.offset));
        Ok(())
    });
    let ends = starts
        .iter()
        .skip(1)
        .map(|(_, start)| *start)
        .chain([text.len()]);
    let mut variants = vec![piece.to_owned()];
    let mut open = Vec::new();
    for (&(kind, start), end) in starts.iter().zip(ends).take(64) {
        let Some((before, rest)) = text.split_at_checked(start) else {
            continue;
        };
        let after = rest
            .get(rest.get(..end - start).unwrap_or_default().trim_end().len()..)
            .unwrap_or_default();
        variants.extend(
            [piece.to_owned(), format!("'{piece}'")].map(|own| format!("{before}{own}{after}")),
        );
        variants.extend(
            [format!("/*{piece}*/"), format!("--{piece}\n")]
                .map(|own| format!("{}{own}{rest}", before.trim_end())),
        );
        open.extend((kind == SqlTokenKind::Open).then_some(start));
        if kind == SqlTokenKind::Close {
            let inside = open
                .pop()
                .and_then(|open| text.get(open..start))
                .unwrap_or_default();
            variants.push(format!("{before}), {inside}{rest}"));
        }
    }
    variants
}
