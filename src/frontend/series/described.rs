//! What the client has been told about a prepared statement, and may still rely on.

use crate::budget::Reservation;
use crate::error::Result;
use crate::frontend::errors::result_type_changed;
use crate::protocol::types::{PgType, TimeFormat};
use crate::value::Header;

pub struct Described {
    /// The OID of each parameter, once the statement itself has been described, rather than one of
    /// its portals.
    parameters: Option<Vec<u32>>,
    columns: Option<Vec<(String, PgType)>>,
    /// Whether a parameter stands in the select list, so that a column's name follows its value.
    names_vary: bool,
    /// That of `columns`.
    memory: Reservation,
}

impl Described {
    /// `memory` is empty, and is to hold the columns.
    pub fn new(memory: Reservation) -> Self {
        Self {
            parameters: None,
            columns: None,
            names_vary: false,
            memory,
        }
    }

    /// The OID that the client was told for a parameter, or 0.
    pub fn parameter(&self, index: usize) -> u32 {
        self.parameters
            .as_ref()
            .and_then(|oids| oids.get(index))
            .copied()
            .unwrap_or(0)
    }

    /// Whether the statement itself has been described, so that all its portals must have those
    /// columns.
    pub fn is_fixed(&self) -> bool {
        self.parameters.is_some()
    }

    pub fn set_parameters(&mut self, oids: Vec<u32>) {
        self.parameters = Some(oids);
    }

    pub fn set_columns(
        &mut self,
        header: Option<&Header>,
        names_vary: bool,
        time_format: TimeFormat,
    ) -> Result<()> {
        self.memory.resize(header.map_or(0, Header::bytes))?;
        let fields = header.iter().flat_map(|header| &header.fields);
        self.columns = Some(
            fields
                .map(|field| (field.name.clone(), PgType::of_field(field, time_format)))
                .collect(),
        );
        self.names_vary = names_vary;
        Ok(())
    }

    /// Refuses a result that the client would misread, as when a wildcard has gained a series.
    pub fn check_unchanged(&self, header: Option<&Header>, time_format: TimeFormat) -> Result<()> {
        let fields = header.map_or(&[][..], |header| &header.fields);
        let is_same = |told: &Vec<(String, PgType)>| {
            told.len() == fields.len()
                && told.iter().zip(fields).all(|((name, pg_type), field)| {
                    *pg_type == PgType::of_field(field, time_format)
                        && (self.names_vary || *name == field.name)
                })
        };
        if self.columns.as_ref().is_none_or(is_same) {
            Ok(())
        } else {
            Err(result_type_changed())
        }
    }
}
