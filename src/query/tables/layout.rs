//! Gives a backend's result the columns that a query of a table asked for: short names, in the
//! order asked.

use std::collections::BTreeMap;

use super::names::{column_name, table_columns};
use crate::error::{Error, Result, SqlState};
use crate::path::{Name, Node, Pattern};
use crate::value::{Block, Column, DataType, Field, Header, Values};

/// Each repeat of a column is another copy of it in every block.
const MAX_REPEATS: usize = 16;

/// The select list of a query of one table.
#[derive(Debug)]
pub struct SelectLayout {
    pub(super) device: Pattern,
    /// Each entry of the select list, with its column's name.
    pub(super) outputs: Vec<(OutputKind, String)>,
    pub(super) rows: RowMode,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) enum OutputKind {
    Time,
    Series(Name),
    /// The time, and then every series in the order of their columns' names.
    Star,
    /// An expression, by the alias that the backend was given for it.
    Computed(String),
    Count,
}

/// What the client gets: all of the backend's rows, none of them, or only their count.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum RowMode {
    All,
    None,
    Counted,
}

/// A layout, fitted to one result.
pub struct Arrangement {
    pub header: Header,
    /// Where each column is in the backend's rows.
    places: Vec<usize>,
    rows: RowMode,
    seen: usize,
}

impl SelectLayout {
    /// Fits the layout to the backend's header. IoTDB leaves out a series that does not exist; here
    /// that is an error.
    pub fn fit(&self, given: &Header) -> Result<Arrangement> {
        let mut series = BTreeMap::new();
        let mut computed = BTreeMap::new();
        for (place, field) in given.fields.iter().enumerate() {
            match field
                .name
                .parse::<Pattern>()
                .ok()
                .as_ref()
                .and_then(Pattern::split_last)
            {
                Some((_, Node::Name(name))) => series.insert(name.clone(), place),
                _ => computed.insert(field.name.as_str(), place),
            };
        }
        let star = table_columns(
            given.timed.then_some(0),
            series.iter().map(|(name, place)| (name, *place)),
        );
        let mut asked = foldhash::HashMap::default();
        let time = given.timed.then_some(0);
        let mut columns = Vec::new();
        for (output, label) in &self.outputs {
            let times = asked.entry(output).or_insert(0);
            *times += 1;
            if *times > MAX_REPEATS {
                let message =
                    format!("a column is selected too often: the limit is {MAX_REPEATS} times");
                return Err(Error::new(SqlState::LimitExceeded, message));
            }
            let place = match output {
                OutputKind::Star | OutputKind::Count if series.is_empty() => {
                    return Err(self.no_table());
                }
                OutputKind::Time if given.fields.len() <= 1 && self.outputs.len() == 1 => {
                    return Err(self.no_table());
                }
                OutputKind::Count => Some(0),
                OutputKind::Star => {
                    columns.extend(star.iter().map(|(name, place)| (*place, name.as_str())));
                    continue;
                }
                OutputKind::Time => time,
                OutputKind::Series(name) => series.get(name).copied(),
                OutputKind::Computed(alias) => computed.get(alias.as_str()).copied(),
            };
            columns.push((place.ok_or_else(|| self.no_column(output, label))?, label));
        }
        let fields = columns.iter().filter_map(|(place, name)| {
            let data_type = given.fields.get(*place)?.data_type;
            Some(Field::new(
                *name,
                if self.rows == RowMode::Counted {
                    DataType::Int64
                } else {
                    data_type
                },
            ))
        });
        let places: Vec<_> = columns.iter().map(|(place, _)| *place).collect();
        let timed = given.timed && self.rows != RowMode::Counted && places.first() == Some(&0);
        let header = Header {
            fields: fields.collect(),
            timed,
            precision: given.precision,
        };
        Ok(Arrangement {
            header,
            places,
            rows: self.rows,
            seen: 0,
        })
    }

    fn no_table(&self) -> Error {
        Error::new(
            SqlState::UnknownTable,
            format!("relation \"{}\" does not exist", self.device),
        )
    }

    fn no_column(&self, output: &OutputKind, label: &str) -> Error {
        let message = match output {
            OutputKind::Series(name) => format!("column \"{}\" does not exist", column_name(name)),
            OutputKind::Time => "this result has no column \"time\"".into(),
            _ => format!("\"{label}\" reads a column that does not exist"),
        };
        Error::new(
            SqlState::UnknownColumn,
            format!("{message} in {}", self.device),
        )
    }
}

impl Arrangement {
    /// The rows to send for the backend's next block. Pass `None` at the end of the backend's
    /// result.
    pub fn apply(&mut self, block: Option<Block>) -> Block {
        match (self.rows, block) {
            (RowMode::All, Some(block)) => {
                let columns = self
                    .places
                    .iter()
                    .filter_map(|place| block.columns.get(*place).cloned());
                Block {
                    rows: block.rows,
                    columns: columns.collect(),
                }
            }
            (RowMode::Counted, None) => {
                let count = Column {
                    values: Values::Int64(vec![self.seen as i64]),
                    nulls: Vec::new(),
                };
                Block {
                    rows: 1,
                    columns: vec![count],
                }
            }
            (_, block) => {
                self.seen += block.map_or(0, |block| block.rows);
                Block::default()
            }
        }
    }
}
