//! One literal node of a path.

use std::borrow::Cow;
use std::fmt;

use compact_str::{CompactString, format_compact};

use super::PathError;

/// A literal node, held as IoTDB stores it: in back quotes exactly when it needs them.
///
/// Two names are the same node if and only if [`Name::as_str`] gives the same text for both.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(CompactString);

impl Name {
    /// The node whose content is `text`, as if it had been written in back quotes.
    pub fn new(text: &str) -> Result<Self, PathError> {
        if text.is_empty() {
            Err(PathError::EmptyNode)
        } else if text.contains('\0') {
            Err(PathError::Nul)
        } else if text.chars().all(is_name_char) && !is_number(text, true) {
            Ok(Self(text.into()))
        } else {
            Ok(Self(format_compact!("`{}`", text.replace('`', "``"))))
        }
    }

    /// The node written `word` without quotes.
    ///
    /// This differs from [`Name::new`] for a word such as `1d`, which IoTDB takes bare, yet counts
    /// as a number when it is quoted: `1d` and `` `1d` `` are two nodes.
    pub fn bare(word: &str) -> Result<Self, PathError> {
        let malformed = |rule| Err(PathError::Malformed(word.into(), rule));
        if word.is_empty() {
            Err(PathError::EmptyNode)
        } else if !word.chars().all(is_name_char) {
            malformed("a node with characters other than letters, digits and _ needs back quotes")
        } else if is_number(word, false) {
            malformed("a node that is a number needs back quotes")
        } else {
            Ok(Self(word.into()))
        }
    }

    /// Reads a node as it is written in a path: bare, or in back quotes.
    pub fn parse(spelling: &str) -> Result<Self, PathError> {
        match spelling
            .strip_prefix('`')
            .and_then(|rest| rest.strip_suffix('`'))
        {
            Some(inside) if inside.replace("``", "").contains('`') => Err(PathError::Malformed(
                spelling.into(),
                "a back quote inside back quotes is doubled",
            )),
            Some(inside) => Self::new(&inside.replace("``", "`")),
            None => Self::bare(spelling),
        }
    }

    /// The name as written in a path, with its back quotes if it has any.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The content, without back quotes.
    pub fn text(&self) -> Cow<'_, str> {
        match self
            .0
            .strip_prefix('`')
            .and_then(|rest| rest.strip_suffix('`'))
        {
            Some(inside) if inside.contains('`') => inside.replace("``", "`").into(),
            Some(inside) => inside.into(),
            None => self.0.as_str().into(),
        }
    }

    pub fn is_quoted(&self) -> bool {
        self.0.starts_with('`')
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Whether `c` may stand in a node without back quotes.
pub fn is_name_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_' || ('\u{2E80}'..='\u{9FFF}').contains(&c)
}

/// Whether a word of name characters is digits with an optional exponent. With `java`, one of
/// Java's type suffixes may follow, as in IoTDB's test for keeping back quotes.
fn is_number(word: &str, java: bool) -> bool {
    let digits = |text: &str| !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit());
    let number = |text: &str| match text.split_once(['e', 'E']) {
        Some((mantissa, exponent)) => digits(mantissa) && digits(exponent),
        None => digits(text),
    };
    if !word.starts_with(|c: char| c.is_ascii_digit()) {
        return false;
    }
    if !java {
        return number(word);
    }
    // IoTDB drops leading zeros first, so it does not count `0d` or `0e1` as a number. Such words
    // keep their quotes here only if the lexer would not accept them bare.
    let significant = word.trim_start_matches('0');
    number(word)
        || significant
            .strip_suffix(['d', 'D', 'f', 'F'])
            .is_some_and(number)
        || significant.strip_suffix(['l', 'L']).is_some_and(digits)
}
