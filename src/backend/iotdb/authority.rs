//! Reads the users, roles and grants that an IoTDB has of its own.

use super::connection::Connection;
use super::listing;
use super::pool::Pool;
use super::thrift::malformed;
use super::url::IotdbUrl;
use crate::config::IotdbSettings;
use crate::error::Result;

/// The first version with the newer privileges.
const NEWER: [u32; 3] = [1, 3, 0];

/// An IoTDB's authority, in its own words.
#[derive(Default)]
pub struct IotdbAuthority {
    /// Whether the privileges are those of IoTDB 1.3 and later.
    pub is_newer: bool,
    /// Without root.
    pub users: Vec<IotdbHolder>,
    pub roles: Vec<IotdbHolder>,
}

/// A user or a role.
pub struct IotdbHolder {
    pub name: String,
    /// Without those of its roles.
    pub grants: Vec<IotdbGrant>,
    pub roles: Vec<String>,
}

pub struct IotdbGrant {
    /// Empty where IoTDB 2.0 lists a global privilege.
    pub path: String,
    pub privilege: String,
    pub grant_option: bool,
}

impl IotdbAuthority {
    /// Lists it all. The account in `url` must be allowed to.
    pub async fn read(url: &str, settings: &IotdbSettings) -> Result<Self> {
        let pool = Pool::new(IotdbUrl::parse(url)?, settings.clone())?;
        let connection = &mut *pool.proven().await?;
        let is_newer = connection.properties.release() >= NEWER;
        let mut authority = Self {
            is_newer,
            ..Self::default()
        };
        for name in names(connection, "LIST ROLE", "role").await? {
            authority.roles.push(IotdbHolder {
                grants: grants(connection, is_newer, "ROLE", &name).await?,
                roles: Vec::new(),
                name,
            });
        }
        let users = names(connection, "LIST USER", "user").await?;
        for name in users.into_iter().filter(|name| name != "root") {
            let memberships = format!("LIST ROLE OF USER {}", quoted(&name));
            authority.users.push(IotdbHolder {
                grants: grants(connection, is_newer, "USER", &name).await?,
                roles: names(connection, &memberships, "role").await?,
                name,
            });
        }
        Ok(authority)
    }
}

async fn names(connection: &mut Connection, statement: &str, column: &str) -> Result<Vec<String>> {
    let mut names = Vec::new();
    listing::each(connection, statement, [column], |[name]| {
        names.push(name.to_owned());
        Ok(())
    })
    .await?;
    names.sort();
    Ok(names)
}

/// The own grants of the `USER` or `ROLE` called `name`.
async fn grants(
    connection: &mut Connection,
    is_newer: bool,
    kind: &str,
    name: &str,
) -> Result<Vec<IotdbGrant>> {
    let mut grants = Vec::new();
    let is_own = |role: &str| kind == "ROLE" || role.is_empty();
    let of = if is_newer { "OF " } else { "" };
    let statement = format!("LIST PRIVILEGES {of}{kind} {}", quoted(name));
    if is_newer {
        let columns = ["role", "scope|path", "privileges", "grantoption"];
        listing::each(
            connection,
            &statement,
            columns,
            |[role, path, name, option]| {
                grants.extend(is_own(role).then(|| IotdbGrant {
                    path: path.into(),
                    privilege: name.into(),
                    grant_option: option == "true",
                }));
                Ok(())
            },
        )
        .await?;
        return Ok(grants);
    }
    // A role's listing has only the second column.
    let role_column = if kind == "ROLE" { "privilege" } else { "role" };
    listing::each(
        connection,
        &statement,
        [role_column, "privilege"],
        |[role, cell]| {
            let (path, names) = (cell.rsplit_once(" :"))
                .ok_or_else(|| malformed(format_args!("a listed privilege has no path")))?;
            let names = names.split_whitespace().filter(|_| is_own(role));
            grants.extend(names.map(|name| IotdbGrant {
                path: path.into(),
                privilege: name.into(),
                grant_option: false,
            }));
            Ok(())
        },
    )
    .await?;
    Ok(grants)
}

/// The name of a user or a role, as an identifier.
pub(super) fn quoted(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}
