//! IoTDB's schema templates.

use super::connection::Connection;
use super::listing;
use crate::dialect::tree::Show;
use crate::error::Result;

/// The names of all templates, set or not.
pub async fn names(connection: &mut Connection) -> Result<Vec<String>> {
    let mut names = Vec::new();
    listing::show(connection, Show::Templates, ["TemplateName"], |[name]| {
        names.push(name.to_owned());
        Ok(())
    })
    .await?;
    Ok(names)
}
