//! The side that clients see: the login, the authority statements, and the two kinds of session.

pub mod admin;
pub mod login;
pub mod relay;
pub mod series;

pub use self::login::{Client, Startup};
