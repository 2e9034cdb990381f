//! A statement that is ready to be checked and run, and what starting it gives.

use std::sync::Arc;

use bytes::BytesMut;

use super::result::ResultSet;
use crate::dialect::iotdb::Analyzed;
use crate::dialect::session::{Declaration, Fetch, SessionCommand};
use crate::dialect::{copy, iotdb};
use crate::frontend::authority::BoundAuthority;
use crate::protocol::reply;
use crate::query::pg_catalog;
use crate::query::tables::{QueryParameter, TableCommand, TableQuery};

pub enum Action {
    Empty,
    Authority(BoundAuthority),
    Copy(Box<copy::CopyStatement>),
    Session(SessionCommand),
    Iotdb(Analyzed),
    TableQuery(Arc<TableQuery>, Vec<QueryParameter>),
    TableCommand(Arc<TableCommand>),
    Catalog(pg_catalog::BoundQuery),
    Declare(Declaration, Box<Action>),
}

/// How far starting a statement took it.
pub enum Started {
    Done(Completion),
    /// An insert that waits among the pending writes. Its reply is already in the output, held
    /// back.
    Queued,
    Rows(ResultSet),
    /// The rows are those of another portal.
    Fetch(Fetch),
}

/// The reply to a statement without rows.
#[derive(Clone, Copy)]
pub enum Completion {
    Empty,
    Tag(&'static str),
    /// A tag that ends with a number of rows.
    Counted(&'static str, u64),
}

impl Action {
    /// Whether this changes nothing and gives rows that a cursor or an export may hold.
    pub fn only_reads(&self) -> bool {
        match self {
            Self::Iotdb(statement) => is_query(statement),
            Self::TableQuery(..) | Self::Catalog(_) => true,
            Self::Authority(statement) => statement.is_listing(),
            Self::Empty
            | Self::Copy(_)
            | Self::Session(_)
            | Self::TableCommand(_)
            | Self::Declare(..) => false,
        }
    }

    #[inline]
    pub fn is_insert(&self) -> bool {
        matches!(self, Self::Iotdb(statement) if matches!(**statement, iotdb::Statement::Insert(_)))
    }
}

impl Completion {
    pub fn write(self, out: &mut BytesMut) {
        match self {
            Self::Empty => reply::message(out, reply::EmptyQueryResponse::new()),
            Self::Tag(tag) => reply::complete(out, tag, None),
            Self::Counted(tag, rows) => reply::complete(out, tag, Some(rows)),
        }
    }
}

/// Whether a statement only reads, so that it may be started early and stopped at any time.
pub fn is_query(statement: &iotdb::Statement) -> bool {
    match statement {
        iotdb::Statement::Unparsed(text) => text.split_whitespace().next().is_some_and(|word| {
            ["show", "count"]
                .iter()
                .any(|read| read.eq_ignore_ascii_case(word))
        }),
        _ => statement.is_query(),
    }
}
