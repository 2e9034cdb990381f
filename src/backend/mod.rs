//! The databases behind the gateway.

mod choice;
pub mod embedded;
pub mod iotdb;
pub mod relay;
mod series;

pub use choice::Backend;
pub use series::{Authorizer, Context, Outcome, RowStream, SeriesBackend, StoredRows, no_match};
