//! The session in front of a backend that runs IoTDB's SQL. The gateway itself plays PostgreSQL's
//! part here.
//!
//! - [`session`] handles the client's messages, and holds its [`prepared`] statements and portals.
//! - [`plan`] reads a statement, and the [`executor`] checks and starts it.
//! - [`state`] is the settings and the transaction. [`client_io`] is the socket, with all waiting
//!   and timeouts.

mod action;
mod catalog;
mod client_io;
mod copy;
mod described;
mod executor;
mod plan;
mod prepared;
mod result;
mod session;
mod settings;
mod state;
mod tables;
mod transaction;
mod writes;

pub use self::session::run;
