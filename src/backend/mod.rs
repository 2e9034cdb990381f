//! The databases behind the gateway.

pub mod embedded;
pub mod iotdb;
pub mod postgres;
mod series;

pub use self::series::{
    Authorizer, Context, Outcome, RowStream, SeriesBackend, StoredRows, no_match,
};
