//! Text files that users have written.

use std::path::Path;

use crate::error::{Error, Result, SqlState};

/// Reads a text file as editors save it: UTF-8 with or without a byte-order mark, or UTF-16 with
/// one.
pub fn read_text(path: &Path) -> Result<String> {
    let name = path.display();
    let bytes = std::fs::read(path)
        .map_err(|error| Error::new(SqlState::Io, format!("cannot read {name}: {error}")))?;
    let (text, encoding, malformed) = encoding_rs::UTF_8.decode(&bytes);
    if malformed {
        let line = text
            .split('\u{FFFD}')
            .next()
            .unwrap_or_default()
            .matches('\n')
            .count()
            + 1;
        let message = format!(
            "{name}, line {line}: the text is not valid {}",
            encoding.name()
        );
        return Err(
            Error::new(SqlState::InvalidEncoding, message).with_hint("Save the file as UTF-8.")
        );
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}
