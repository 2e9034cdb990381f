//! Estimates the memory that a statement's syntax tree will take, before it is parsed.

use super::cursor::Cursor;
use super::lexer::TokenKind;
use crate::budget::charge;
use crate::error::Result;

/// The most that one token adds to a tree, with its share of the lists that it is in.
const TOKEN_BYTES: usize = 128;
/// The text is kept, and its names and strings are copied into the tree and out of it.
const COPIES_OF_TEXT: usize = 3;

/// Charges for the tree of `text`, a statement for a backend that runs IoTDB's SQL. The rows of an
/// `INSERT` are left to their parser, which stores them more compactly.
pub fn charge_tree(text: &str) -> Result<()> {
    charge(COPIES_OF_TEXT * text.len())?;
    let mut cursor = Cursor::new(text);
    let is_insert = cursor.is("INSERT");
    while cursor.token.kind != TokenKind::End {
        charge(TOKEN_BYTES)?;
        if cursor.take().is(")") && is_insert {
            break;
        }
    }
    Ok(())
}
