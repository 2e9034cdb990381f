//! The side that clients see: the listener, login, and the PostgreSQL protocol.

mod access;
pub mod admin;
mod authorizer;
mod catalog;
mod listener;
mod login;
mod registry;
pub mod reply;
pub mod request;
mod session;
pub mod tls;
pub mod types;
mod wire;

pub use access::Access;
pub use listener::listen;
pub use login::{Client, Startup, Throttle};
pub use registry::{Registry, Signal, Ticket};
pub use tls::Certificates;
pub use wire::{Frame, Frames, SHRINK_AFTER, Stream, Wire};
