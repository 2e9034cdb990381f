//! Connections to PostgreSQL and QuestDB, and the copy of their catalog that all sessions share.

mod catalog_cache;
mod connect;
mod connection;

pub use self::catalog_cache::{CatalogCache, CatalogSnapshot, CatalogVersion, fresh_id};
pub use self::connect::{ConnectOptions, LEXICAL_SETTINGS, check_lexical_setting};
pub use self::connection::{
    INTERNAL_NAME, InternalMessage, ServerConnection, StatementUse, text_row, unreachable,
};
