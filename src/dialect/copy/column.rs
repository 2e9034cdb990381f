//! The name of a column, in a column list or in a file's header.

use crate::error::{Error, Result, SqlState};
use crate::path::{Name, Node, Pattern};
use crate::value::DataType;

#[derive(Clone, Debug, PartialEq)]
pub struct CopyColumn {
    pub role: ColumnRole,
    /// From `name(TYPE)`.
    pub data_type: Option<DataType>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ColumnRole {
    Time,
    /// Each row names its device.
    Device,
    /// A measurement, with its device if that differs from the statement's or the row's device.
    Series(Option<Pattern>, Name),
    /// An empty cell in the header, which a separator at the end of each line produces.
    Unnamed,
}

impl CopyColumn {
    /// Parses a column's label for a `COPY` of `target`. A `quoted` label may hold any character
    /// without needing back quotes.
    pub fn parse(label: &str, target: &Pattern, quoted: bool) -> Result<Self> {
        let (name, data_type) = split_type(label.trim());
        let is = |word: &str| word.eq_ignore_ascii_case(name);
        let role = if name.is_empty() && data_type.is_none() && !quoted {
            ColumnRole::Unnamed
        } else if is("time") || is("timestamp") {
            ColumnRole::Time
        } else if name == "Device" || is("device") && target.has_wildcard() {
            ColumnRole::Device
        } else if name
            .get(..5)
            .is_some_and(|start| start.eq_ignore_ascii_case("root."))
        {
            full_path(name, target)?
        } else {
            let parsed = Name::parse(name)
                .or_else(|error| if quoted { Name::new(name) } else { Err(error) });
            ColumnRole::Series(None, parsed.map_err(|_| not_a_name(name))?)
        };
        Ok(Self { role, data_type })
    }

    /// The label that [`CopyColumn::parse`] reads as the measurement `name`.
    pub fn label(name: &Name) -> String {
        let special = ["time", "timestamp"]
            .iter()
            .any(|word| word.eq_ignore_ascii_case(name.as_str()));
        if special || name.as_str() == "Device" {
            format!("`{name}`")
        } else {
            name.to_string()
        }
    }
}

fn split_type(label: &str) -> (&str, Option<DataType>) {
    let typed = label
        .strip_suffix(')')
        .and_then(|rest| rest.rsplit_once('('));
    match typed.and_then(|(name, data_type)| Some((name, DataType::from_name(data_type.trim())?))) {
        Some((name, data_type)) => (name.trim_end(), Some(data_type)),
        None => (label, None),
    }
}

fn full_path(label: &str, target: &Pattern) -> Result<ColumnRole> {
    let path: Pattern = label.parse()?;
    let Some((device, Node::Name(name))) = path.split_last().filter(|_| !path.has_wildcard())
    else {
        return Err(Error::invalid(format!(
            "the column {path} has a wildcard, and so names no series"
        )));
    };
    if device == *target {
        Ok(ColumnRole::Series(None, name.clone()))
    } else if target.has_wildcard() && (target.overlaps(&path) || target.overlaps(&device)) {
        Ok(ColumnRole::Series(Some(device), name.clone()))
    } else {
        Err(Error::invalid(format!("the column {path} is not a series of {target}")).with_hint(
            "COPY \"root.**\" writes the series that the file names. A column list gives the columns other names.",
        ))
    }
}

fn not_a_name(label: &str) -> Error {
    Error::new(SqlState::BadCopyFormat, format!("\"{label:.60}\" is not the name of a measurement")).with_hint(
        "A name is letters, digits and _, or stands in back quotes; a type such as (DOUBLE) may follow it. \
         A column list in the statement replaces the header's names.",
    )
}
