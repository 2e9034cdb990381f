//! The databases behind the gateway.

pub mod embedded;
pub mod iotdb;
pub mod postgres;
mod series;

pub use self::series::{
    Authorizer, Context, Outcome, PoolUsage, RowStream, SeriesBackend, StoredRows, no_match,
    not_compactable,
};
