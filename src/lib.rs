//! pathgate: a PostgreSQL-wire proxy that brings Apache IoTDB's authority model to time-series
//! databases.

#![deny(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::indexing_slicing
)]

mod authority;
mod backend;
mod budget;
mod cli;
mod config;
mod copy;
mod dialect;
mod disk;
mod error;
mod frontend;
mod gateway;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod limits;
mod path;
mod policy_file;
mod protocol;
mod query;
mod random;
#[cfg(test)]
mod seeded;
mod server;
mod store;
mod text_file;
mod text_pattern;
mod timer;
mod value;
mod watermark;

pub use crate::cli::main;
pub use crate::server::Server;
