//! The databases behind the gateway.

pub mod embedded;
pub mod iotdb;
mod series;

pub use series::{Context, Outcome, RowStream, SeriesBackend, StoredRows};
