//! A small time-series database inside the gateway.
