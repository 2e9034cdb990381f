//! What the service account may do on an IoTDB 2.0 that keeps some statements for its own root.

use super::authority::quoted;
use super::connection::Connection;
use super::listing;
use crate::error::{Error, Result, SqlState};

/// The privileges of IoTDB 2.0 that do not let a write extend a template. One that a later version
/// adds may include EXTEND_TEMPLATE, so it is not assumed to be harmless.
const HARMLESS: [&str; 13] = [
    "READ_DATA",
    "WRITE_DATA",
    "READ_SCHEMA",
    "WRITE_SCHEMA",
    "MANAGE_DATABASE",
    "MANAGE_USER",
    "MANAGE_ROLE",
    "MAINTAIN",
    "USE_CQ",
    "USE_MODEL",
    "USE_PIPE",
    "USE_TRIGGER",
    "USE_UDF",
];

/// `None` if IoTDB itself refuses every write of this account that would extend a template.
/// Otherwise the error for a write that nobody can check.
pub async fn template_risk(connection: &mut Connection) -> Result<Option<Error>> {
    // The listing includes the privileges of the account's roles.
    let statement = format!("LIST PRIVILEGES OF USER {}", quoted(&connection.user));
    let mut held = Vec::new();
    listing::each(connection, &statement, ["Privileges"], |[privilege]| {
        held.push(privilege.to_owned());
        Ok(())
    })
    .await?;
    let risky = held.iter().find(|held| !HARMLESS.contains(&held.as_str()));
    let hint = match risky {
        Some(privilege) => format!("In IoTDB, revoke {privilege} from that account, or use root."),
        None if held.is_empty() => "In IoTDB, grant that account its privileges.".into(),
        None => return Ok(None),
    };
    let message = "the gateway cannot tell whether this write would extend a schema template";
    Ok(Some(
        Error::new(SqlState::Denied, message)
            .with_detail("The gateway's account on IoTDB may not list templates.")
            .with_hint(hint),
    ))
}
