//! What PostgreSQL's tools ask of a series backend: its catalog, and its devices as tables.

pub mod pg_catalog;
mod scalar;
pub mod tables;
