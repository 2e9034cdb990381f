//! The PostgreSQL wire protocol, for both sides of the gateway.
//!
//! pgwire encodes messages and runs the SCRAM exchange. Reading is our own, because pgwire repairs
//! invalid UTF-8 and sizes its limits by message type rather than by whether the client has logged
//! in.

pub mod error_response;
pub mod fields;
mod framer;
pub mod reply;
pub mod request;
mod stream;
pub mod tag;
pub mod tls;
pub mod types;
mod wire;

pub use pgwire::messages::response::TransactionStatus;

pub use self::framer::{Frame, FrameHeader, Framer, body, framed};
pub use self::stream::Stream;
pub use self::wire::{SHRINK_AFTER, Wire, client_lost};
