//! How much memory a statement's tokens take once they are part of a syntax tree.
//!
//! sqlparser's nodes are large: a query takes 7 KB, an item of a list up to 2 KB, and a list starts
//! with room for four.

use super::scan::{SqlToken, SqlTokenKind};

/// For any token.
const TOKEN_BYTES: usize = 512;
const QUERY_BYTES: usize = 12 << 10;
/// For a word or a bracket that starts a list.
const LIST_BYTES: usize = 5 << 10;
/// For each further item, with the room that the list keeps free.
const ITEM_BYTES: usize = 3 << 10;

const QUERY_WORDS: &[&str] = &[
    "select", "values", "table", "with", "insert", "update", "delete", "merge",
];
const LIST_WORDS: &[&str] = &["from", "join", "by", "case", "returning", "using"];

/// What `token` adds to the tree of the `earlier` ones. `open` is where its bracket stands in them.
pub(super) fn bytes(token: &SqlToken, earlier: &[SqlToken], open: Option<usize>) -> usize {
    let is_any = |token: &SqlToken, words: &[&str]| words.iter().any(|word| token.is(word));
    let follows = |symbol| earlier.last().is_some_and(|last| last.is(symbol));
    // A list of values has only small items.
    let is_in_values = || {
        let around = open.and_then(|open| earlier.get(open.checked_sub(1)?..)?.first_chunk());
        around.is_some_and(|[before, _, first]| {
            is_any(before, &["in", "array", "values", ","]) && !is_any(first, QUERY_WORDS)
        })
    };
    let extra = match token.kind {
        SqlTokenKind::Word if is_any(token, QUERY_WORDS) => QUERY_BYTES,
        SqlTokenKind::Word if is_any(token, LIST_WORDS) => LIST_BYTES,
        SqlTokenKind::Word if token.is("when") => ITEM_BYTES,
        // An item that ends with a bracket has been charged enough.
        SqlTokenKind::Comma if !follows(")") && !is_in_values() => ITEM_BYTES,
        _ if token.is("(") && follows(",") => ITEM_BYTES / 2,
        _ if is_any(token, &["(", "["]) => LIST_BYTES,
        _ => 0,
    };
    TOKEN_BYTES + extra + 4 * token.text.len()
}
