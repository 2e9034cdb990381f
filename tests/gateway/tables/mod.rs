//! PostgreSQL's SQL on devices that are named as tables.

mod differential;
mod generate;
