//! The policy as a TOML file: what `pathgate policy dump` prints and `pathgate policy apply` reads.

mod difference;
mod import;
mod read;
#[cfg(test)]
mod tests;
mod write;

use std::collections::BTreeMap;

pub use self::difference::{ApplyOptions, Difference};
pub use self::import::Import;
pub use self::write::dump;
use crate::authority::{
    Attributes, Credential, End, Grants, LoginMethod, Policy, RoleName, UserName,
};
use crate::error::Result;
use crate::store::Contents;

/// The newest format.
const FORMAT: i64 = 2;

/// The policy that a file asks for. Every role that a user holds is among its roles.
pub struct PolicyFile {
    /// Only a backup has the store's secret key.
    secret: Option<Vec<u8>>,
    users: BTreeMap<UserName, WantedUser>,
    roles: BTreeMap<RoleName, Grants>,
}

struct WantedUser {
    id: Option<u64>,
    /// `None` keeps the password.
    credential: Option<Credential>,
    grants: Grants,
    roles: BTreeMap<RoleName, End>,
    /// `None` keeps them, for a file whose format cannot have any.
    attributes: Option<Attributes>,
    watermark: bool,
}

impl PolicyFile {
    /// Whether a store can be made from this alone.
    pub fn is_backup(&self) -> bool {
        self.secret.is_some()
            && self
                .users
                .get("root")
                .is_some_and(|root| root.credential.is_some())
    }

    /// The store that a backup was made from.
    pub fn contents(&self) -> Result<Contents> {
        // Under MD5 logins every hash is taken as it is.
        let options = ApplyOptions {
            prune: false,
            login_method: LoginMethod::Md5,
            now: jiff::Timestamp::now().into(),
        };
        let edit = Difference::between(&Policy::default(), &[], self, options)?.edit;
        Ok(Contents {
            everything: edit.delta,
            secret: edit.secret.unwrap_or_default(),
        })
    }
}
