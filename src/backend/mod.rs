//! The databases behind the gateway.

mod choice;
pub mod embedded;
pub mod iotdb;
mod series;

pub use choice::Backend;
pub use series::{Context, Outcome, RowStream, SeriesBackend, StoredRows};
