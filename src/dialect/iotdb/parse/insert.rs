//! `INSERT`. Its rows are the bulk of what the gateway parses, so reading them allocates nothing
//! but the result.

use super::Parser;
use crate::budget::charge;
use crate::dialect::iotdb::Insert;
use crate::dialect::pattern::{check_nodes, check_paths};
use crate::error::{Error, Result};
use crate::path::Name;
use crate::value::{Literal, TimeBase};

/// What a backend's copy of a cell takes.
const STORED_CELL_BYTES: usize = 16;
/// A row is charged as a whole, unless it is longer than this.
const CHARGED_AT_ONCE: usize = 4 << 10;

impl Parser<'_> {
    /// What follows `INSERT`.
    pub(super) fn insert(&mut self) -> Result<Insert> {
        self.expect("INTO")?;
        let device = self.path("the device of an INSERT")?;
        check_nodes(device.nodes().len() + 1, self.limits)?;
        let (measurements, time_column) = self.columns()?;
        let aligned = self.eat("ALIGNED");
        self.expect("VALUES")?;
        let mut insert = Insert {
            device,
            aligned,
            measurements: measurements.into(),
            times: Vec::new(),
            cells: Vec::new(),
        };
        loop {
            self.row(&mut insert, time_column)?;
            if !self.eat(",") && !self.is("(") {
                return Ok(insert);
            }
            if time_column.is_none() {
                return Err(self.invalid("an INSERT of several rows needs a time column"));
            }
        }
    }

    /// The measurements, and the place of the time column among them.
    fn columns(&mut self) -> Result<(Vec<Name>, Option<usize>)> {
        let mut measurements = Vec::new();
        let mut time_column = None;
        let start = self.cursor;
        self.expect("(")?;
        loop {
            if !self.eat_any(&["TIME", "TIMESTAMP"]) {
                check_paths(measurements.len() + 1, self.limits)?;
                measurements.push(self.name()?);
            } else if time_column.replace(measurements.len()).is_some() {
                return Err(start.invalid("an INSERT has only one time column"));
            }
            if self.eat(")") {
                break;
            }
            self.eat(",");
        }
        if measurements.is_empty() {
            return Err(start.invalid("an INSERT needs at least one measurement"));
        }
        distinct(&measurements).map_err(|error| start.locate(error))?;
        Ok((measurements, time_column))
    }

    fn row(&mut self, insert: &mut Insert, time_column: Option<usize>) -> Result<()> {
        let start = self.cursor;
        self.expect("(")?;
        let mut count = 0;
        let mut bytes = 0;
        loop {
            let (value, values) = if time_column == Some(count) {
                (self.time_value()?, &mut insert.times)
            } else {
                (self.cell()?, &mut insert.cells)
            };
            bytes += value.size() + STORED_CELL_BYTES;
            values.push(value);
            if bytes >= CHARGED_AT_ONCE {
                charge(std::mem::take(&mut bytes))?;
            }
            count += 1;
            if self.eat(",") {
                continue;
            }
            if self.eat(")") {
                break;
            }
            // IoTDB lets the commas be omitted only if there is no time column.
            if time_column.is_some() {
                return Err(self.expected(", or )"));
            }
        }
        let columns = insert.measurements.len() + usize::from(time_column.is_some());
        if count != columns {
            return Err(start.invalid(format!(
                "the INSERT names {columns} columns, but this row has {count} values"
            )));
        }
        if time_column.is_none() {
            insert
                .times
                .push(Literal::Time(Box::new(TimeBase::Now.into())));
        }
        charge(bytes)
    }
}

/// Fails with 22023 if a name occurs twice.
pub(super) fn distinct<'a>(names: impl IntoIterator<Item = &'a Name>) -> Result<()> {
    let mut names: Vec<&Name> = names.into_iter().collect();
    names.sort_unstable();
    match names
        .array_windows()
        .find(|[first, second]| first == second)
    {
        Some([name, _]) => Err(Error::invalid(format!(
            "the measurement {name} is named twice"
        ))),
        None => Ok(()),
    }
}
