//! Connections to PostgreSQL and QuestDB, and the copy of their catalog that all sessions share.

pub mod catalog_cache;
pub mod connect;
pub mod connection;
