//! Which column of an import holds what, and which device each row goes to.

use crate::budget::checkpoint;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::records::{Cell, Records};
use super::{at_line, malformed};
use crate::dialect::copy::{ColumnRole, CopyColumn, CopyOptions, CopyTable, Format, HeaderLine};
use crate::dialect::pattern::{check_nodes, check_paths};
use crate::error::{Error, Result};
use crate::limits::Limits;
use crate::path::{Name, Node, Pattern};
use crate::value::{DataType, Literal, TimeBase};

/// Common separators, each with its SQL literal for `DELIMITER`.
const SEPARATORS: [(char, &str); 5] = [
    (',', "','"),
    (';', "';'"),
    ('\t', "E'\\t'"),
    ('|', "'|'"),
    (' ', "' '"),
];

pub struct FileLayout {
    target: Pattern,
    options: CopyOptions,
    limits: Limits,
    columns: Vec<CopyColumn>,
    pub(super) time: usize,
    device: Option<usize>,
    unnamed: Vec<usize>,
    /// The series columns of each device. If a `Device` column names each row's device, there is
    /// one group, under the target's path.
    groups: Vec<(Pattern, Arc<Group>)>,
}

/// The columns that go to one device.
#[derive(Default)]
pub(super) struct Group {
    pub names: Arc<[Name]>,
    /// For each name, its index in the row and its declared type, if any.
    pub columns: Vec<(usize, Option<DataType>)>,
}

/// The rows of a batch that go to one device.
pub struct DeviceRows {
    pub device: Pattern,
    pub(super) group: Arc<Group>,
    /// `None` is every row.
    pub(super) rows: Option<Vec<usize>>,
}

impl FileLayout {
    pub fn new(table: CopyTable, options: &CopyOptions, limits: &Limits) -> Result<Self> {
        let CopyTable {
            path: target,
            columns,
        } = table;
        check_paths(columns.len(), limits)?;
        let places = |role: ColumnRole| -> Vec<usize> {
            columns
                .iter()
                .enumerate()
                .filter(|(_, column)| column.role == role)
                .map(|(at, _)| at)
                .collect()
        };
        let time = match places(ColumnRole::Time).as_slice() {
            [time] => *time,
            [] => return Err(malformed("an import needs a column named time")),
            _ => {
                return Err(malformed("two columns are named time or timestamp")
                    .with_hint("A measurement of that name stands in back quotes."));
            }
        };
        let device = match places(ColumnRole::Device).as_slice() {
            [_, _, ..] => {
                return Err(malformed("two columns are named Device")
                    .with_hint("A measurement of that name stands in back quotes."));
            }
            places => places.first().copied(),
        };
        let groups = groups(&target, &columns, device.is_some(), limits)?;
        let unnamed = places(ColumnRole::Unnamed);
        Ok(Self {
            target,
            options: options.clone(),
            limits: limits.clone(),
            columns,
            time,
            device,
            unnamed,
            groups,
        })
    }

    /// The layout for a file whose first record, the only one in `records`, is its header.
    pub fn with_header(
        table: CopyTable,
        records: &Records,
        options: &CopyOptions,
        limits: &Limits,
    ) -> Result<Self> {
        let labels: Vec<&str> = records.cells(0).map(Cell::trimmed).collect();
        let parsed: Vec<_> = labels
            .iter()
            .map(|label| CopyColumn::parse(label, &table.path, false))
            .collect();
        let layout = if table.columns.is_empty() {
            if parsed
                .iter()
                .flatten()
                .any(|column| column.role == ColumnRole::Time)
            {
                let columns = parsed.into_iter().collect::<Result<_>>();
                columns
                    .and_then(|columns| Self::new(CopyTable { columns, ..table }, options, limits))
            } else {
                Err(not_a_header(&labels, options))
            }
        } else {
            Self::over_header(table, &labels, &parsed, options, limits)
        };
        layout.map_err(|error| at_line(records.line(0), error))
    }

    /// The layout when there is both a column list and a header. The list names the columns. Where
    /// the header agrees with the list, the header's types are used.
    fn over_header(
        mut table: CopyTable,
        labels: &[&str],
        parsed: &[Result<CopyColumn>],
        options: &CopyOptions,
        limits: &Limits,
    ) -> Result<Self> {
        let mut matches = labels.len() == table.columns.len();
        for ((listed, label), parsed) in table.columns.iter_mut().zip(labels).zip(parsed) {
            if listed.role == ColumnRole::Time && is_time(label) {
                return Err(not_a_header(labels, options));
            }
            match parsed {
                Ok(own) if own.role == listed.role => {
                    listed.data_type = listed.data_type.or(own.data_type)
                }
                _ => {
                    matches &= matches!(&listed.role, ColumnRole::Series(None, name) if name.text() == *label)
                }
            }
        }
        let named: HashSet<&ColumnRole> =
            parsed.iter().flatten().map(|column| &column.role).collect();
        if !matches
            && labels.len() == table.columns.len()
            && table
                .columns
                .iter()
                .all(|column| named.contains(&column.role))
        {
            return Err(
                malformed("the header has the column list's names in another order")
                    .with_hint("Leave the column list out, and the header names the columns."),
            );
        }
        if options.header == HeaderLine::Match && !matches {
            return Err(malformed(
                "the header does not name the columns of the column list, in their order",
            ));
        }
        Self::new(table, options, limits)
    }

    pub fn width(&self) -> usize {
        self.columns.len()
    }

    /// Fails unless the last of `records` has the right number of cells, and no value in an unnamed
    /// column.
    #[inline]
    pub fn check_last(&self, records: &Records) -> Result<()> {
        let row = records.len().saturating_sub(1);
        if records.width(row) != self.width() {
            return Err(self.wrong_width(records, row));
        }
        match self
            .unnamed
            .iter()
            .find(|column| !records.cell(row, **column).is_blank())
        {
            Some(column) => {
                let error = malformed("there is a value, but the header gives the column no name")
                    .with_hint("Name the column, or take it out of the file.");
                Err(self.locate(records, row, *column, error))
            }
            None => Ok(()),
        }
    }

    /// Groups `records` by device.
    pub fn parts(&self, records: &Records) -> Result<Vec<DeviceRows>> {
        let (Some(column), Some((_, group))) = (self.device, self.groups.first()) else {
            let whole = |(device, group): (Pattern, _)| DeviceRows {
                device,
                group,
                rows: None,
            };
            return Ok(self.groups.iter().cloned().map(whole).collect());
        };
        let mut parts = Vec::new();
        let mut by_text = HashMap::default();
        let mut by_path = HashMap::default();
        for row in 0..records.len() {
            let text = records.cell(row, column).trimmed();
            let number = match by_text.get(text) {
                Some(number) => *number,
                None => {
                    let device = self
                        .device(text, group)
                        .map_err(|error| self.locate(records, row, column, error))?;
                    let number = *by_path.entry(device.clone()).or_insert_with(|| {
                        parts.push(DeviceRows {
                            device,
                            group: group.clone(),
                            rows: None,
                        });
                        parts.len() - 1
                    });
                    *by_text.entry(text).or_insert(number)
                }
            };
            if let Some(part) = parts.get_mut(number) {
                part.rows.get_or_insert_default().push(row);
            }
        }
        Ok(parts)
    }

    /// Puts the line and the column of a cell before the message.
    pub(super) fn locate(
        &self,
        records: &Records,
        row: usize,
        column: usize,
        mut error: Error,
    ) -> Error {
        let name = match self.columns.get(column).map(|column| &column.role) {
            Some(ColumnRole::Time) => "time".into(),
            Some(ColumnRole::Device) => "Device".into(),
            Some(ColumnRole::Series(None, name)) => name.to_string(),
            Some(ColumnRole::Series(Some(device), name)) => format!("{device}.{name}"),
            Some(ColumnRole::Unnamed) | None => (column + 1).to_string(),
        };
        error.message = format!(
            "line {}, column {name}: {}",
            records.line(row),
            error.message
        );
        error
    }

    fn device(&self, text: &str, group: &Group) -> Result<Pattern> {
        let hint = "The column Device names each row's device. A measurement of that name stands in back quotes.";
        checkpoint()?;
        let device: Pattern = text
            .parse()
            .map_err(|error| Error::from(error).with_hint(hint))?;
        check_nodes(device.nodes().len() + 1, &self.limits)?;
        if device.has_wildcard() || device.nodes().is_empty() {
            return Err(Error::invalid(format!("{device} is not a device")));
        }
        let within = |name: &Name| {
            device
                .child(name.clone())
                .is_ok_and(|series| self.target.overlaps(&series))
        };
        if self.target.overlaps(&device)
            || self.target.has_wildcard() && group.names.iter().all(within)
        {
            return Ok(device);
        }
        Err(
            Error::invalid(format!("the device {device} is outside {}", self.target))
                .with_hint("COPY \"root.**\" writes every device that the file names."),
        )
    }

    fn wrong_width(&self, records: &Records, row: usize) -> Error {
        let found = records.width(row);
        let wanted = self.width();
        let mut error = malformed(format!(
            "the row has {found} cells, but there are {wanted} columns"
        ));
        let labels: Vec<&str> = records.cells(row).map(Cell::trimmed).collect();
        error.hint = other_separator(&labels, &self.options).filter(|_| found < wanted);
        if found > wanted && self.options.delimiter == b',' {
            error = error.with_hint(
                "A decimal comma splits a number: write a point. Text with a comma stands in quotes.",
            );
        }
        self.locate(records, row, found.min(wanted), error)
    }
}

impl DeviceRows {
    /// About how much memory its series' paths take, with the needs that are made of them.
    pub fn series_bytes(&self) -> usize {
        let device = self.device.bytes();
        let series = |name: &Name| 3 * (device + name.as_str().len() + size_of::<Node>());
        self.group.names.iter().map(series).sum()
    }

    /// The full path of each column.
    pub fn series(&self) -> Result<Vec<Pattern>> {
        self.group
            .names
            .iter()
            .map(|name| Ok(self.device.child(name.clone())?))
            .collect()
    }
}

fn groups(
    target: &Pattern,
    columns: &[CopyColumn],
    by_row: bool,
    limits: &Limits,
) -> Result<Vec<(Pattern, Arc<Group>)>> {
    let mut groups = Vec::new();
    let mut numbers = HashMap::default();
    let mut seen = HashSet::default();
    for (place, column) in columns.iter().enumerate() {
        let ColumnRole::Series(own, name) = &column.role else {
            continue;
        };
        let device = match own {
            Some(device) if by_row => {
                return Err(malformed(format!(
                    "{device}.{name} is a full path, although rows name their devices"
                )));
            }
            None if target.has_wildcard() && !by_row => {
                return Err(malformed(format!("the column {name} has no device")).with_hint(
                    "Name one device in the statement, give full paths, or add a column Device.",
                ));
            }
            own => own.as_ref().unwrap_or(target),
        };
        checkpoint()?;
        check_nodes(device.nodes().len() + 1, limits)?;
        if !seen.insert((device, name)) {
            return Err(malformed(format!("the column {name} is named twice")));
        }
        let number = *numbers.entry(device).or_insert_with(|| {
            groups.push((device.clone(), Vec::new(), Vec::new()));
            groups.len() - 1
        });
        if let Some((_, names, places)) = groups.get_mut(number) {
            names.push(name.clone());
            places.push((place, column.data_type));
        }
    }
    if groups.is_empty() {
        return Err(malformed(
            "an import needs a column for at least one measurement",
        ));
    }
    let group = |(device, names, columns): (_, Vec<Name>, _)| {
        (
            device,
            Arc::new(Group {
                names: names.into(),
                columns,
            }),
        )
    };
    Ok(groups.into_iter().map(group).collect())
}

/// Says why a first line without a time column is no header.
fn not_a_header(labels: &[&str], options: &CopyOptions) -> Error {
    if labels.iter().any(|label| is_time(label)) {
        return malformed("this is a row of data, not a header")
            .with_hint("Leave HEADER out, and name the columns in the statement.");
    }
    let line = labels.join(&char::from(options.delimiter).to_string());
    let mut words = line.split(|c: char| !c.is_alphanumeric());
    let names_time = words
        .any(|word| word.eq_ignore_ascii_case("time") || word.eq_ignore_ascii_case("timestamp"));
    match other_separator(labels, options).filter(|_| names_time && labels.len() == 1) {
        Some(hint) => {
            malformed(format!("the header \"{line:.60}\" has another delimiter")).with_hint(hint)
        }
        None => malformed(format!(
            "the header \"{line:.60}\" has no column named time or timestamp"
        ))
        .with_hint(
            "The header must be the first line: remove any title or comment above it. \
             If the time column has another name, give a column list in the statement.",
        ),
    }
}

/// The remedy, if the first of `cells` holds a separator that is not the one in use.
fn other_separator(cells: &[&str], options: &CopyOptions) -> Option<String> {
    let first = cells.first()?;
    let is_other =
        |separator: char| separator != char::from(options.delimiter) && first.contains(separator);
    let (separator, spelling) = SEPARATORS
        .into_iter()
        .find(|(separator, _)| is_other(*separator) && !is_time(first))?;
    Some(if separator == ',' && options.format == Format::Text {
        "The file seems to be separated by commas: add FORMAT csv.".into()
    } else {
        format!("The file seems to have another separator: add DELIMITER {spelling}.")
    })
}

fn is_time(text: &str) -> bool {
    Literal::Untyped(text.into()).integer().is_some() || TimeBase::parse(text).is_some()
}
