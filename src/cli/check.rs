//! `pathgate check`.

use crate::config::Config;
use crate::error::Result;

pub fn run(_: &Config) -> Result<()> {
    Err(crate::error::Error::unsupported("check is not written yet"))
}
