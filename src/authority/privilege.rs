//! The one table of privileges.

use std::fmt;
use std::str::FromStr;

use crate::error::Error;

macro_rules! privileges {
    ($($variant:ident $name:literal $scope:ident,)*) => {
        /// Something that can be granted. Variants are in the order of their names.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[expect(clippy::enum_variant_names, reason = "the names are IoTDB's")]
        pub enum Privilege { $($variant,)* }

        impl Privilege {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The name in statements, listings and the store.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// Whether it is granted on `root.**` only.
            pub fn is_global(self) -> bool {
                match self { $(Self::$variant => matches!(PrivilegeScope::$scope, PrivilegeScope::Global),)* }
            }
        }
    };
}

enum PrivilegeScope {
    Path,
    Global,
}

privileges! {
    AlterTimeseries "ALTER_TIMESERIES" Path,
    ApplyTemplate "APPLY_TEMPLATE" Path,
    CreateContinuousQuery "CREATE_CONTINUOUS_QUERY" Global,
    CreateDatabase "CREATE_DATABASE" Path,
    CreateFunction "CREATE_FUNCTION" Global,
    CreateRole "CREATE_ROLE" Global,
    CreateTimeseries "CREATE_TIMESERIES" Path,
    CreateTrigger "CREATE_TRIGGER" Path,
    CreateUser "CREATE_USER" Global,
    DeleteDatabase "DELETE_DATABASE" Path,
    DeleteRole "DELETE_ROLE" Global,
    DeleteTimeseries "DELETE_TIMESERIES" Path,
    DeleteUser "DELETE_USER" Global,
    DropContinuousQuery "DROP_CONTINUOUS_QUERY" Global,
    DropFunction "DROP_FUNCTION" Global,
    DropTrigger "DROP_TRIGGER" Path,
    GrantRolePrivilege "GRANT_ROLE_PRIVILEGE" Global,
    GrantUserPrivilege "GRANT_USER_PRIVILEGE" Global,
    GrantUserRole "GRANT_USER_ROLE" Global,
    InsertTimeseries "INSERT_TIMESERIES" Path,
    ListRole "LIST_ROLE" Global,
    ListUser "LIST_USER" Global,
    ModifyPassword "MODIFY_PASSWORD" Global,
    ReadTemplate "READ_TEMPLATE" Global,
    ReadTemplateApplication "READ_TEMPLATE_APPLICATION" Global,
    ReadTimeseries "READ_TIMESERIES" Path,
    RevokeRolePrivilege "REVOKE_ROLE_PRIVILEGE" Global,
    RevokeUserPrivilege "REVOKE_USER_PRIVILEGE" Global,
    RevokeUserRole "REVOKE_USER_ROLE" Global,
    ShowContinuousQueries "SHOW_CONTINUOUS_QUERIES" Global,
    UpdateTemplate "UPDATE_TEMPLATE" Global,
}

/// Parses a privilege's name, ignoring case. The two old `*_STORAGE_GROUP` names are accepted too.
impl FromStr for Privilege {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let old = [
            ("SET_STORAGE_GROUP", Self::CreateDatabase),
            ("DELETE_STORAGE_GROUP", Self::DeleteDatabase),
        ];
        let mut spellings = Self::ALL
            .iter()
            .map(|privilege| (privilege.name(), *privilege))
            .chain(old);
        spellings
            .find(|(name, _)| name.eq_ignore_ascii_case(text))
            .map(|(_, privilege)| privilege)
            .ok_or_else(|| {
                Error::invalid(format!("{text} is not a privilege"))
                    .with_hint(format!("The privileges are: ALL {}.", PrivilegeSet::all()))
            })
    }
}

impl fmt::Display for Privilege {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A set of privileges. It prints as their sorted names with spaces between.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PrivilegeSet(u32);

impl PrivilegeSet {
    pub fn all() -> Self {
        Privilege::ALL.iter().copied().collect()
    }

    pub fn contains(self, privilege: Privilege) -> bool {
        self.0 >> privilege as u32 & 1 == 1
    }

    #[must_use]
    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    #[must_use]
    pub fn intersection(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    #[must_use]
    pub fn difference(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// Their names as a statement lists them, with commas between.
    pub fn sql(self) -> String {
        self.to_string().replace(' ', ", ")
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn iter(self) -> impl Iterator<Item = Privilege> {
        Privilege::ALL
            .iter()
            .copied()
            .filter(move |privilege| self.contains(*privilege))
    }
}

impl FromIterator<Privilege> for PrivilegeSet {
    fn from_iter<I: IntoIterator<Item = Privilege>>(privileges: I) -> Self {
        (privileges.into_iter().map(Self::from)).fold(Self::default(), Self::union)
    }
}

impl From<Privilege> for PrivilegeSet {
    fn from(privilege: Privilege) -> Self {
        Self(1 << privilege as u32)
    }
}

impl fmt::Display for PrivilegeSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            &self
                .iter()
                .map(Privilege::name)
                .collect::<Vec<_>>()
                .join(" "),
        )
    }
}
