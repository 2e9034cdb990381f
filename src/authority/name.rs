//! The names of users and roles.

use std::fmt;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::path::Name;

/// Keeps a name well inside the smallest login message, so that every user can log in.
const MAX_CHARACTERS: usize = 256;

macro_rules! principal_name {
    ($(#[$doc:meta])* $type:ident, $what:literal) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $type(Arc<str>);

        impl $type {
            /// 22023 if `text` breaks the rule for names.
            pub fn new(text: &str) -> Result<Self> {
                check(text, $what).map(|()| Self(text.into()))
            }

            pub fn as_str(&self) -> &str {
                &self.0
            }

            /// The name as written in SQL, quoted if necessary.
            pub fn quoted(&self) -> String {
                quoted(&self.0)
            }
        }

        impl std::borrow::Borrow<str> for $type {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.0)
            }
        }
    };
}

principal_name!(
    /// A user's name: case-sensitive, at least 4 characters, no white space.
    UserName,
    "user"
);
principal_name!(
    /// A role's name, under the same rule as a user's.
    RoleName,
    "role"
);

impl UserName {
    pub fn root() -> Self {
        Self("root".into())
    }

    pub fn is_root(&self) -> bool {
        &*self.0 == "root"
    }
}

fn check(text: &str, what: &str) -> Result<()> {
    let rule = match text.chars().count() {
        ..4 => "it must have at least 4 characters".into(),
        length if length > MAX_CHARACTERS => {
            format!("it must have at most {MAX_CHARACTERS} characters")
        }
        _ if text.chars().any(|c| c.is_whitespace() || c.is_control()) => {
            "it must not contain white space or control characters".into()
        }
        _ => return Ok(()),
    };
    // The error omits the name: in a mistyped CREATE USER it may be the password.
    Err(Error::invalid(format!("invalid {what} name: {rule}")))
}

/// Writes a name as SQL: unquoted if that is sure to parse, and otherwise in single quotes, which
/// psql's and JDBC's own lexers respect.
fn quoted(text: &str) -> String {
    let keyword = ["user", "role", "watermark_embedding"]
        .iter()
        .any(|word| word.eq_ignore_ascii_case(text));
    if !keyword && !text.starts_with(|c: char| c.is_ascii_digit()) && Name::bare(text).is_ok() {
        text.into()
    } else {
        format!("'{}'", text.replace('\'', "''"))
    }
}
