//! Makes IoTDB flush a database to disk, in the cases where it mishandles a deletion in memory.

use std::collections::BTreeSet;

use super::connection::Connection;
use super::{listing, resolve, tablet};
use crate::error::Result;
use crate::path::Pattern;

/// Flushes each database that holds one of `devices`.
pub async fn databases_of(connection: &mut Connection, devices: &BTreeSet<Pattern>) -> Result<()> {
    if devices.is_empty() {
        return Ok(());
    }
    for database in resolve::all_databases(connection).await? {
        if devices
            .iter()
            .any(|device| device.nodes().starts_with(database.nodes()))
        {
            let statement = format!("FLUSH {}", tablet::path_to_sql(&database)?);
            listing::each(connection, &statement, [], |[]| Ok(())).await?;
        }
    }
    Ok(())
}

/// The `devices` that must be flushed after one of their series is dropped, or loses all its points
/// in memory.
///
/// In IoTDB after 1.2, that series' column of an aligned device stays marked as dropped. Its later
/// points would be acknowledged, and then lost at the next flush. Fails if there are such
/// devices and the service account may not flush, so that the deletion is not begun.
pub async fn at_risk(
    connection: &mut Connection,
    devices: &[Pattern],
) -> Result<BTreeSet<Pattern>> {
    if connection.properties.release() < [1, 3, 0] {
        return Ok(BTreeSet::new());
    }
    let aligned = resolve::aligned(connection, devices).await?;
    if connection.user != "root" {
        databases_of(connection, &aligned).await?;
    }
    Ok(aligned)
}
