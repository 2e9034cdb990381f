//! A text that the server has been given, and what it has said of it.

use crate::budget::Reservation;
use std::ops::Range;
use std::sync::OnceLock;

use crate::dialect::relational::{Pinned, Pinning, Positions, ScannedStatement};
use crate::error::Result;
use crate::protocol::fields::FieldReader;
use crate::protocol::tag::server;

#[derive(Default)]
pub struct SentText {
    /// The client's text, and where the statement itself is in that.
    source: Box<str>,
    statement: Range<usize>,
    pub pinning: Pinning,
    pub positions: Positions,
    /// The OIDs that the client gave its parameters.
    types: Vec<u32>,
    /// The bodies of the first ParameterDescription and RowDescription.
    parameters: OnceLock<Box<[u8]>>,
    columns: OnceLock<Box<[u8]>>,
    _memory: Reservation,
}

impl SentText {
    /// The text of a Parse.
    #[inline]
    pub fn parsed(statement: &ScannedStatement, pinned: Pinned, types: Vec<u32>) -> Self {
        Self {
            source: statement.extent().into(),
            statement: statement.lead()..statement.lead() + statement.text().len(),
            pinning: pinned.pinning().clone(),
            positions: pinned.into_positions(),
            types,
            ..Self::default()
        }
    }

    /// A `PREPARE` or `DECLARE`.
    pub fn declared(text: &str, pinning: &Pinning) -> Self {
        Self {
            source: text.into(),
            statement: 0..text.len(),
            pinning: pinning.clone(),
            ..Self::default()
        }
    }

    /// A text that runs once.
    #[inline]
    pub fn once(positions: Positions) -> Self {
        Self {
            positions,
            ..Self::default()
        }
    }

    /// Keeps `memory` reserved for as long as this text is referred to.
    #[inline]
    pub fn holding(self, memory: Reservation) -> Self {
        Self {
            _memory: memory,
            ..self
        }
    }

    /// The statement with its comments.
    pub fn source(&self) -> &str {
        &self.source
    }

    #[inline]
    pub fn text(&self) -> &str {
        self.source.get(self.statement.clone()).unwrap_or_default()
    }

    /// Where a reply with this tag is to be kept, if it describes the statement and none has
    /// before.
    #[inline]
    pub fn missing_description(&self, tag: u8) -> Option<&OnceLock<Box<[u8]>>> {
        match tag {
            server::PARAMETER_DESCRIPTION => Some(&self.parameters),
            server::ROW_DESCRIPTION => Some(&self.columns),
            _ => None,
        }
        .filter(|kept| kept.get().is_none())
    }

    /// The OIDs of its parameters, as far as the client knows them.
    pub fn parameter_types(&self) -> Vec<u32> {
        match self.parameters.get().and_then(|body| body.get(2..)) {
            Some(oids) => oids
                .as_chunks()
                .0
                .iter()
                .copied()
                .map(u32::from_be_bytes)
                .collect(),
            None => self.types.clone(),
        }
    }

    /// Whether a client that knows the columns of this can read the rows of `other`.
    pub fn has_columns_of(&self, other: &Self) -> Result<bool> {
        let Some((own, other)) = self.columns.get().zip(other.columns.get()) else {
            return Ok(true);
        };
        Ok(columns(own)? == columns(other)?)
    }
}

/// The name of each column of a RowDescription, and its type with size and modifier.
fn columns(body: &[u8]) -> Result<Vec<(&str, &[u8])>> {
    let mut fields = FieldReader(body);
    (0..fields.count()?)
        .map(|_| {
            let name = fields.text()?;
            let _origin = fields.bytes(6)?;
            let kind = fields.bytes(10)?;
            fields.count().map(|_format| (name, kind))
        })
        .collect()
}
