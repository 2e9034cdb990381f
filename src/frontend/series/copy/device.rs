//! The columns that a device has in a file.

use foldhash::HashMap;

use crate::dialect::copy::{ColumnRole, CopyColumn, CopyTable};
use crate::error::{Error, Result, SqlState};
use crate::path::{Name, Pattern};
use crate::query::tables::table_columns;
use crate::value::{Field, Header};

/// The measurements in the header of a query of one device, each with its place. They are in the
/// order of `SELECT *` from its table, from which drivers learn the columns of a binary import.
pub(super) fn measurements(header: &Header) -> Vec<(Name, usize, &Field)> {
    let named = header
        .fields
        .iter()
        .enumerate()
        .filter_map(|(place, field)| {
            let name = field
                .name
                .parse::<Pattern>()
                .ok()?
                .nodes()
                .last()?
                .name()?
                .clone();
            Some((name.clone(), (name, place, field)))
        });
    table_columns(None, named)
        .into_iter()
        .map(|(_, column)| column)
        .collect()
}

pub(super) fn no_series(path: &Pattern) -> Error {
    Error::new(SqlState::UnknownTable, format!("{path} has no series"))
}

/// A device's columns have short names, and without a column list are in the order of those.
pub(super) fn exported_columns(table: &CopyTable, header: &Header) -> Result<Vec<(usize, Field)>> {
    let found = measurements(header);
    if found.is_empty() || !header.timed {
        return Err(no_series(&table.path));
    }
    if table.path.has_wildcard() {
        return Ok(header.fields.iter().cloned().enumerate().collect());
    }
    let short = |(name, place, field): &(Name, usize, &Field)| {
        (*place, Field::new(CopyColumn::label(name), field.data_type))
    };
    if table.columns.is_empty() {
        return Ok([(0, Field::time())]
            .into_iter()
            .chain(found.iter().map(short))
            .collect());
    }
    let by_name: HashMap<&Name, _> = found.iter().map(|series| (&series.0, series)).collect();
    let unknown = |name: &str| {
        Error::new(
            SqlState::UnknownColumn,
            format!("{} has no column {name}", table.path),
        )
    };
    let listed = |column: &CopyColumn| match &column.role {
        ColumnRole::Time => Ok((0, Field::time())),
        ColumnRole::Series(_, name) => by_name
            .get(name)
            .map(|series| short(series))
            .ok_or_else(|| unknown(name.as_str())),
        ColumnRole::Device | ColumnRole::Unnamed => {
            Err(unknown("Device").with_hint("A measurement of that name stands in back quotes."))
        }
    };
    table.columns.iter().map(listed).collect()
}
