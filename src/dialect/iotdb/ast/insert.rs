//! `INSERT`, held flat so that many rows cost two allocations.

use std::sync::Arc;

use crate::path::{Name, Pattern};
use crate::value::Literal;

/// Rows for one device.
#[derive(Clone, Debug, PartialEq)]
pub struct Insert {
    /// Without wildcards.
    pub device: Pattern,
    pub aligned: bool,
    /// At least one, and all different.
    pub measurements: Arc<[Name]>,
    /// One for each row, to be read with [`Literal::to_time`]. Without a time column it is `now()`.
    pub times: Vec<Literal>,
    /// Row by row, one for each measurement.
    pub cells: Vec<Literal>,
}

impl Insert {
    /// Each row's time and cells.
    pub fn rows(&self) -> impl Iterator<Item = (&Literal, &[Literal])> {
        self.times
            .iter()
            .zip(self.cells.chunks(self.measurements.len().max(1)))
    }
}
