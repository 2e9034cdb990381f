//! The side that clients see: the login, the authority statements, and the two kinds of session.
//!
//! A [`series`] session plays PostgreSQL's part itself. A [`relay`] session follows a real server.

mod authority;
mod errors;
pub mod login;
pub mod relay;
pub mod series;
