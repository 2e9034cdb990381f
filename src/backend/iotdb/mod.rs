//! Apache IoTDB as the backend, over its Thrift protocol.

#[cfg(any(test, feature = "internals"))]
pub mod fuzzing;
mod rpc;
mod settings;
mod status;
mod thrift;
mod tsblock;

pub use settings::Settings;
