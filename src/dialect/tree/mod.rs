//! IoTDB's SQL.

#[derive(Debug)]
pub enum Statement {}
#[derive(Debug)]
pub struct Insert;
