//! `has_table_privilege` and its kin, answered from the policy's grants.
//!
//! They tell only of what the catalog shows. A table, column, schema or user that is hidden from
//! the caller gets the answer for one that does not exist.

use std::sync::Arc;

use super::datum::DatumType::{Bool, Open, RegClass, Text};
use super::datum::{Datum, DatumType};
use super::evaluate::Evaluator;
use super::functions::{Arguments, BuiltinFunction, function};
use super::operators::to_oid;
use super::relations::SystemRelation;
use super::snapshot::{DeviceEntry, EvalResult};
use crate::authority::Privilege::{
    CreateDatabase, CreateTimeseries, CreateTrigger, DeleteTimeseries, GrantUserPrivilege,
    InsertTimeseries, ReadTimeseries,
};
use crate::authority::{Grants, Principal, Privilege, Role};
use crate::error::{Error, SqlState};
use crate::path::{Node, Pattern};

/// What comparing a pattern with one grant costs.
const GRANT_UNITS: usize = 16;
/// Schemas that clients take for granted, and in which nothing can be created.
const BUILT_IN_SCHEMAS: [&str; 3] = ["pg_catalog", "information_schema", "public"];

/// A privilege of PostgreSQL's, and those of ours that it takes. With none, nobody has it.
type Meaning = (&'static str, &'static [Privilege]);

const ON_COLUMNS: &[Meaning] = &[
    ("SELECT", &[ReadTimeseries]),
    ("INSERT", &[InsertTimeseries]),
    ("UPDATE", &[InsertTimeseries, DeleteTimeseries]),
    ("REFERENCES", &[]),
];
const ON_TABLES_ONLY: &[Meaning] = &[
    ("DELETE", &[DeleteTimeseries]),
    ("TRUNCATE", &[DeleteTimeseries]),
    ("TRIGGER", &[CreateTrigger]),
    ("MAINTAIN", &[]),
];
const ON_SCHEMAS: &[Meaning] = &[
    ("USAGE", &[ReadTimeseries]),
    ("CREATE", &[CreateTimeseries]),
];
const ON_DATABASES: &[Meaning] = &[
    ("CONNECT", &[]),
    ("CREATE", &[CreateDatabase]),
    ("TEMP", &[]),
    ("TEMPORARY", &[]),
];

const ON_ROLES: &[Meaning] = &[("MEMBER", &[]), ("USAGE", &[])];

/// The user, an array of what is asked about, and the privileges. A user, a table, a column and a
/// schema may each be a name or a number.
const INQUIRY: &[DatumType] = &[Open, Open, Text];

pub static PRIVILEGE_FUNCTIONS: &[BuiltinFunction] = &[
    function("has_table_privilege", INQUIRY, Bool, |e, arguments| {
        on_table(e, arguments, TablePart::Whole)
    }),
    function("has_any_column_privilege", INQUIRY, Bool, |e, arguments| {
        on_table(e, arguments, TablePart::AnyColumn)
    }),
    function("has_column_privilege", INQUIRY, Bool, |e, arguments| {
        on_table(e, arguments, TablePart::Column(object(arguments, 1)))
    }),
    function("has_schema_privilege", INQUIRY, Bool, on_schema),
    function("has_database_privilege", INQUIRY, Bool, on_database),
    function("pg_has_role", INQUIRY, Bool, on_role),
];

/// Whose privileges are asked about.
#[derive(Clone)]
pub enum GrantHolder {
    User(Principal),
    Role(Arc<Role>),
    /// PostgreSQL's name for everybody, to whom nothing can be granted.
    Public,
}

#[derive(Clone, Copy)]
enum TablePart<'a> {
    Whole,
    AnyColumn,
    Column(&'a Datum),
}

/// One item of a list such as `SELECT, INSERT WITH GRANT OPTION`.
struct AskedPrivilege {
    name: &'static str,
    takes: &'static [Privilege],
    with_option: bool,
}

/// How many objects the function of this name is given, if it is one of these functions.
pub fn object_count(name: &str) -> Option<usize> {
    let is_ours = PRIVILEGE_FUNCTIONS.iter().any(|own| own.name == name);
    is_ours.then_some(if name == "has_column_privilege" { 2 } else { 1 })
}

fn on_table(
    evaluator: &mut Evaluator<'_>,
    arguments: Arguments<'_>,
    part: TablePart<'_>,
) -> EvalResult<Datum> {
    let [user, objects, privileges] = arguments;
    if objects.elements().contains(&Datum::Null) {
        return Ok(Datum::Null);
    }
    let holder = holder(evaluator, user)?;
    let asked = match part {
        TablePart::Whole => asked(privileges, &[ON_COLUMNS, ON_TABLES_ONLY])?,
        _ => asked(privileges, &[ON_COLUMNS])?,
    };
    let oid = to_oid(
        evaluator,
        RegClass,
        object(arguments, 0),
        SqlState::UnknownTable,
    )?
    .int();
    let snapshot = evaluator.snapshot;
    let Some(table) = snapshot.table(oid)? else {
        return on_catalog(oid, part, &asked);
    };
    let all = table.device.child(Node::One).map_err(Error::from)?;
    let measurement = match part {
        TablePart::Whole => return any_held(evaluator, &holder, &asked, &all).map(Datum::from),
        TablePart::AnyColumn => None,
        TablePart::Column(column) => {
            let columns = snapshot.columns(table)?;
            evaluator.spend(columns.len())?;
            match find_column(columns, |own| &own.name, column)? {
                Some(column) => column.measurement.as_ref(),
                None => return Ok(Datum::Null),
            }
        }
    };
    match measurement {
        Some(name) => {
            let series = table.device.child(name.clone()).map_err(Error::from)?;
            any_held(evaluator, &holder, &asked, &series)
        }
        // `time` is read and written along with any other column.
        None => on_any_column(evaluator, &holder, &asked, table, &all),
    }
    .map(Datum::from)
}

/// `all` matches every series of `table`.
fn on_any_column(
    evaluator: &mut Evaluator<'_>,
    holder: &GrantHolder,
    asked: &[AskedPrivilege],
    table: &DeviceEntry,
    all: &Pattern,
) -> EvalResult<bool> {
    if any_held(evaluator, holder, asked, all)? {
        return Ok(true);
    }
    // The columns are listed only if a grant might cover one.
    let mut may_hold = false;
    for privilege in asked.iter().filter_map(|one| one.takes.first()) {
        may_hold |= holds_part(evaluator, holder, *privilege, all)?;
    }
    if !may_hold {
        return Ok(false);
    }
    let columns = evaluator.snapshot.columns(table)?;
    for name in columns.iter().filter_map(|own| own.measurement.clone()) {
        let series = table.device.child(name).map_err(Error::from)?;
        if any_held(evaluator, holder, asked, &series)? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Everybody may read the catalog's own relations, and nobody may change them.
fn on_catalog(oid: i64, part: TablePart<'_>, asked: &[AskedPrivilege]) -> EvalResult<Datum> {
    let Some(relation) = SystemRelation::with_oid(oid) else {
        return Ok(Datum::Null);
    };
    if let TablePart::Column(column) = part
        && find_column(&relation.columns, |own| &own.name, column)?.is_none()
    {
        return Ok(Datum::Null);
    }
    Ok(asks_for(asked, "SELECT").into())
}

fn on_schema(evaluator: &mut Evaluator<'_>, arguments: Arguments<'_>) -> EvalResult<Datum> {
    let [user, _, privileges] = arguments;
    let holder = holder(evaluator, user)?;
    let asked = asked(privileges, &[ON_SCHEMAS])?;
    let snapshot = evaluator.snapshot;
    let name = match object(arguments, 0) {
        Datum::Int(oid) => snapshot.schema(*oid)?,
        Datum::Text(name) if BUILT_IN_SCHEMAS.contains(&&**name) => Some(name),
        Datum::Text(name) => {
            evaluator.spend(snapshot.schemas()?.len())?;
            let found = snapshot.schemas()?.values().find(|own| *own == name);
            Some(found.ok_or_else(|| missing(SqlState::UnknownSchema, "schema", name))?)
        }
        _ => None,
    };
    let Some(name) = name else {
        return Ok(Datum::Null);
    };
    let Ok(all) = format!("{name}.**").parse::<Pattern>() else {
        return Ok(asks_for(&asked, "USAGE").into());
    };
    // A schema can be used by whoever may read any part of it.
    let is_usable =
        asks_for(&asked, "USAGE") && holds_part(evaluator, &holder, ReadTimeseries, &all)?;
    Ok((is_usable || any_held(evaluator, &holder, &asked, &all)?).into())
}

/// Any database name is accepted at login, and all stand for the same.
fn on_database(evaluator: &mut Evaluator<'_>, arguments: Arguments<'_>) -> EvalResult<Datum> {
    let [user, _, privileges] = arguments;
    if *object(arguments, 0) == Datum::Null {
        return Ok(Datum::Null);
    }
    let holder = holder(evaluator, user)?;
    let asked = asked(privileges, &[ON_DATABASES])?;
    let is_held = any_held(evaluator, &holder, &asked, &Pattern::all())?;
    Ok((is_held || asks_for(&asked, "CONNECT")).into())
}

/// Whether a user has all privileges of another user or of a role.
fn on_role(evaluator: &mut Evaluator<'_>, arguments: Arguments<'_>) -> EvalResult<Datum> {
    let [user, _, privileges] = arguments;
    let wanted = object(arguments, 0);
    if *wanted == Datum::Null {
        return Ok(Datum::Null);
    }
    let member = holder(evaluator, user)?;
    let asked = asked(privileges, &[ON_ROLES])?;
    // Users may know their own roles, even if `pg_roles` does not list them.
    let own = evaluator.facts().user.user();
    let is_own = matches!(&member, GrantHolder::User(user) if user.user().id == own.id)
        && own.roles.keys().any(|role| role.as_str() == wanted.text());
    let is_member = is_own
        || match (&member, holder(evaluator, wanted)?) {
            (GrantHolder::User(user), GrantHolder::User(other)) => {
                user.user().id == other.user().id
            }
            (GrantHolder::User(user), GrantHolder::Role(role)) => {
                user.user().roles.contains_key(&role.name)
            }
            (GrantHolder::Role(role), GrantHolder::Role(other)) => role.name == other.name,
            _ => false,
        };
    Ok((member.is_root() || is_member && asked.iter().any(|one| !one.with_option)).into())
}

fn object<'a>([_, objects, _]: Arguments<'a>, at: usize) -> &'a Datum {
    objects.elements().get(at).unwrap_or(&Datum::Null)
}

/// The user or role of this name or OID, among those of `pg_roles`. A user hides a role of the same
/// name.
fn holder(evaluator: &mut Evaluator<'_>, user: &Datum) -> EvalResult<GrantHolder> {
    let own = &evaluator.facts().user;
    if own.user().name.as_str() == user.text() {
        return Ok(GrantHolder::User(own.clone()));
    }
    let roles = evaluator.snapshot.roles()?;
    evaluator.spend(roles.len())?;
    let found = (roles.iter()).filter(|role| role.name == user.text() || role.oid == user.int());
    match (found.max_by_key(|role| role.attributes().is_some()), user) {
        (Some(role), _) => Ok(role.holder.clone()),
        (None, Datum::Text(name)) if &**name != "public" => {
            Err(missing(SqlState::NotFound, "role", name).into())
        }
        (None, _) => Ok(GrantHolder::Public),
    }
}

/// As in PostgreSQL, an unknown name is an error, and an unknown number is not.
fn find_column<'a, T>(
    columns: &'a [T],
    name_of: impl Fn(&T) -> &str,
    wanted: &Datum,
) -> EvalResult<Option<&'a T>> {
    if let Datum::Text(name) = wanted {
        let found = columns.iter().find(|own| name_of(own) == &**name);
        let found = found.ok_or_else(|| missing(SqlState::UnknownColumn, "column", name))?;
        return Ok(Some(found));
    }
    let at = usize::try_from(wanted.int().saturating_sub(1)).ok();
    Ok(at.and_then(|at| columns.get(at)))
}

fn asked(list: &Datum, meanings: &[&[Meaning]]) -> EvalResult<Vec<AskedPrivilege>> {
    let mut asked = Vec::<AskedPrivilege>::new();
    for item in list.text().split(',').map(str::trim) {
        let upper = item.to_ascii_uppercase();
        let plain = upper.strip_suffix(" WITH GRANT OPTION");
        let with_option = plain.is_some();
        let &(name, takes) = (meanings.iter().copied().flatten())
            .find(|(name, _)| *name == plain.unwrap_or(&upper))
            .ok_or_else(|| Error::invalid(format!("unrecognized privilege type: \"{item}\"")))?;
        asked.retain(|one| (one.name, one.with_option) != (name, with_option));
        asked.push(AskedPrivilege {
            name,
            takes,
            with_option,
        });
    }
    Ok(asked)
}

/// Whether this privilege is among those `asked`, without the grant option.
fn asks_for(asked: &[AskedPrivilege], name: &str) -> bool {
    asked.iter().any(|one| one.name == name && !one.with_option)
}

/// Whether one of the privileges `asked` is held on all of `pattern`.
fn any_held(
    evaluator: &mut Evaluator<'_>,
    holder: &GrantHolder,
    asked: &[AskedPrivilege],
    pattern: &Pattern,
) -> EvalResult<bool> {
    evaluator.spend(GRANT_UNITS * asked.len() * holder.sources().len())?;
    let is_held = |one: &AskedPrivilege| {
        let holds = |privilege: &Privilege| holder.holds(*privilege, pattern, one.with_option);
        !one.takes.is_empty() && one.takes.iter().all(holds)
    };
    Ok(asked.iter().any(is_held))
}

/// Whether `privilege` is held on some path that `pattern` matches.
fn holds_part(
    evaluator: &mut Evaluator<'_>,
    holder: &GrantHolder,
    privilege: Privilege,
    pattern: &Pattern,
) -> EvalResult<bool> {
    for (granted, held) in holder.sources().into_iter().flat_map(Grants::iter) {
        evaluator.spend(GRANT_UNITS)?;
        if held.contains(privilege) && granted.overlaps(pattern) {
            return Ok(true);
        }
    }
    Ok(holder.is_root())
}

fn missing(state: SqlState, kind: &str, name: &str) -> Error {
    Error::new(state, format!("{kind} \"{name}\" does not exist"))
}

impl GrantHolder {
    fn is_root(&self) -> bool {
        matches!(self, Self::User(user) if user.is_root())
    }

    fn sources(&self) -> Vec<&Grants> {
        match self {
            Self::User(user) => user.sources().map(|(_, grants, _)| grants).collect(),
            Self::Role(role) => vec![&role.grants],
            Self::Public => Vec::new(),
        }
    }

    /// With `to_pass_on`, the holder must also be able to grant it.
    fn holds(&self, privilege: Privilege, pattern: &Pattern, to_pass_on: bool) -> bool {
        let needs_option = to_pass_on && !self.holds(GrantUserPrivilege, &Pattern::all(), false);
        let covers = |grants: &Grants| {
            let found = grants.covering_with(privilege, pattern, |terms| {
                terms.grant_option || !needs_option
            });
            matches!(found, Ok(Some(_)))
        };
        self.is_root() || self.sources().into_iter().any(covers)
    }
}
