//! The PostgreSQL wire protocol, for both sides of the gateway.

pub mod error_response;
pub mod reply;
pub mod request;
pub mod tls;
pub mod types;
mod wire;

pub use self::wire::{Frame, Frames, SHRINK_AFTER, Stream, Wire, hung_up};
