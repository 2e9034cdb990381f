//! Chooses the type of a series that an import creates without having been told one.

use super::records::Cell;
use crate::error::{Error, Result, SqlState};
use crate::path::Name;
use crate::value::{DataType, Literal};

/// What programs write for a missing value.
const MISSING: &[&str] = &[
    "null", "na", "n/a", "#n/a", "<na>", "none", "nil", "\\n", "-", "--", "?", ".",
];
const SPACES: [char; 4] = [' ', '\u{a0}', '\u{202f}', '\u{2009}'];

/// What a cell's text looks like, for type inference.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Looks {
    Number,
    Boolean,
    Word,
    /// Text, unless it was meant as a number or a null.
    Doubtful(Ambiguity),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ambiguity {
    Comma,
    Formatted,
    Padded,
    Missing,
}

/// The type for the cells of one column, each with its row; `None` if all are empty. An error comes
/// with the row that it is about.
///
/// A column is text if most of it is words. Otherwise all of it must be numbers, or all true and
/// false.
pub fn new_type<'a>(
    name: &Name,
    cells: impl Iterator<Item = (usize, Cell<'a>)> + Clone,
) -> Result<Option<DataType>, (usize, Error)> {
    let filled = cells.clone().filter(|(_, cell)| !cell.is_blank());
    let Some((first_row, first)) = filled.clone().next() else {
        return Ok(cells
            .clone()
            .any(|(_, cell)| matches!(cell, Cell::Quoted(_)))
            .then_some(DataType::Text));
    };
    if matches!(first, Cell::Binary(_)) {
        let error = Error::new(
            SqlState::UnknownColumn,
            "the series does not exist, and binary data has no types",
        );
        let hint = format!(
            "Create the series first, or give its type in the column list, as in {name}(DOUBLE)."
        );
        return Err((first_row, error.with_hint(hint)));
    }
    let classified: Vec<_> = filled
        .map(|(row, cell)| (row, cell.trimmed(), Looks::of(cell)))
        .collect();
    let count = |wanted: Looks| {
        classified
            .iter()
            .filter(|(.., looks)| *looks == wanted)
            .count()
    };
    let numbers = count(Looks::Number);
    let booleans = count(Looks::Boolean);
    if count(Looks::Word) > numbers + booleans {
        return Ok(Some(DataType::Text));
    }
    let (usual, others) = if booleans > numbers {
        (Looks::Boolean, "true or false")
    } else {
        (Looks::Number, "numbers")
    };
    if let Some((row, text, looks)) = classified.iter().find(|(.., looks)| *looks != usual) {
        let message = match looks {
            Looks::Doubtful(doubt) => {
                format!(
                    "'{text:.60}' {}, so the new series' type is in doubt",
                    doubt.cause()
                )
            }
            _ => format!("'{text:.60}' stands among {others}, so the new series' type is in doubt"),
        };
        let hint = format!(
            "{} If the column is text, name it {name}(TEXT).",
            looks.remedy(text)
        );
        return Err((
            *row,
            Error::new(SqlState::InvalidValue, message).with_hint(hint),
        ));
    }
    let values: Vec<_> = classified
        .iter()
        .map(|(_, text, _)| Literal::Untyped((*text).into()))
        .collect();
    Literal::new_series_type(&values).map_err(|error| (first_row, error))
}

impl Looks {
    pub fn of(cell: Cell<'_>) -> Self {
        match (cell, Self::of_text(cell.trimmed())) {
            // A cell with a comma has to be quoted, so its quotes do not mark it as text.
            (_, looks @ Self::Doubtful(Ambiguity::Comma)) => looks,
            (Cell::Quoted(_), _) => Self::Word,
            (_, looks) => looks,
        }
    }

    pub fn of_text(text: &str) -> Self {
        let among = |words: &[&str]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
        if text.parse::<f64>().is_ok() {
            let digits = text.trim_start_matches(['+', '-']).as_bytes();
            return if matches!(digits, [b'0', b'0'..=b'9', ..]) {
                Self::Doubtful(Ambiguity::Padded)
            } else {
                Self::Number
            };
        }
        // A capital T or F is more often a unit or a code.
        if among(&["true", "false"]) || matches!(text, "t" | "f") {
            return Self::Boolean;
        }
        if among(MISSING) || text.starts_with('#') && text.ends_with(['!', '?']) {
            return Self::Doubtful(Ambiguity::Missing);
        }
        let bare = text.trim_matches(|c| "+-−()%$€£¥'".contains(c) || SPACES.contains(&c));
        let mantissa = match bare.split_once(['e', 'E']) {
            Some((mantissa, exponent)) if exponent.parse::<i16>().is_ok() => mantissa,
            _ => bare,
        };
        let is_digit = |c: char| matches!(c, '0'..='9' | '０'..='９');
        let numeric = mantissa.contains(is_digit)
            && mantissa
                .chars()
                .all(|c| is_digit(c) || ".,'’．".contains(c) || SPACES.contains(&c));
        match numeric {
            true if mantissa.contains(',') => Self::Doubtful(Ambiguity::Comma),
            true if mantissa.matches('.').count() <= 1 => Self::Doubtful(Ambiguity::Formatted),
            _ => Self::Word,
        }
    }

    /// A hint for `text`, which was classified as `self` where a number or a boolean was expected.
    pub fn remedy(self, text: &str) -> String {
        match self {
            Self::Doubtful(Ambiguity::Comma) => {
                "Write numbers with a decimal point, not a decimal comma, and without thousands separators."
                    .into()
            }
            Self::Doubtful(Ambiguity::Formatted) => {
                "Write numbers in plain digits, with - before them and without units or thousands separators."
                    .into()
            }
            Self::Doubtful(Ambiguity::Padded) => {
                "If it is a number, put (DOUBLE) or (INT64) after the column's name.".into()
            }
            Self::Doubtful(Ambiguity::Missing) => {
                format!("If it stands for no value, add the option NULL '{text}'.")
            }
            Self::Number | Self::Boolean | Self::Word => "Mend the cell.".into(),
        }
    }
}

impl Ambiguity {
    fn cause(self) -> &'static str {
        match self {
            Self::Comma => "looks like a number with a decimal comma or a thousands separator",
            Self::Formatted => "looks like a formatted number",
            Self::Padded => "has leading zeros",
            Self::Missing => "looks like a missing value",
        }
    }
}
