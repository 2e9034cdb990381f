//! pathgate: a PostgreSQL-wire proxy that brings Apache IoTDB's authority model to time-series databases.

#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]
#![allow(dead_code, unused_imports)]

mod authority;
mod backend;
mod dialect;
mod disk;
mod error;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod limits;
mod path;
#[cfg(test)]
mod seeded;
mod value;
