//! Turns an IoTDB's own users, roles and grants into a policy, and reports each difference.

use std::collections::{BTreeMap, BTreeSet};

use super::difference::one_line;
use crate::authority::{
    Credential, Delta, End, Grants, NewerName, Policy, Privilege, Role, RoleName, Terms, User,
    UserName,
};
use crate::backend::iotdb::{IotdbAuthority, IotdbGrant, IotdbHolder};
use crate::path::{Node, Pattern};

const WIDER: &str = "wider";
const NARROWER: &str = "narrower";
const LEFT_OUT: &str = "left out";
const NO_EQUAL: &str = "pathgate has no such privilege";

/// How a privilege that is carried over differs, whatever else its holder has.
#[rustfmt::skip]
const DIFFERENCES: [(&str, &str, &str); 8] = [
    ("MODIFY_PASSWORD", WIDER, "it also sets NOLOGIN, an account's end and its connection limit"),
    ("UPDATE_TEMPLATE", WIDER, "it also allows ALTER SCHEMA TEMPLATE"),
    ("MANAGE_USER", WIDER, "it also sets NOLOGIN, an account's end and its connection limit"),
    ("MANAGE_DATABASE", WIDER, "CREATE_DATABASE also sets TTLs"),
    ("WRITE_SCHEMA", WIDER, "APPLY_TEMPLATE also sets and unsets templates, and a new series may create its database"),
    ("WRITE_SCHEMA", NARROWER, "setting a TTL needs CREATE_DATABASE, and views are root only"),
    ("USE_TRIGGER", NARROWER, "SHOW TRIGGERS needs READ_TIMESERIES on root.**"),
    ("USE_CQ", NARROWER, "creating one also needs the privileges on its sources and targets"),
];

/// What differs for every user of IoTDB 1.2.
#[rustfmt::skip]
const CLASSIC_DIFFERENCES: &[(&str, &str)] = &[
    (WIDER, "SHOW VERSION, SHOW FUNCTIONS and listing one's own privileges need no privilege"),
    (WIDER, "SHOW CHILD PATHS and SHOW CHILD NODES need READ_TIMESERIES only on the children"),
    (NARROWER, "the series in WHERE, HAVING, GROUP BY and ORDER BY are checked too"),
    (NARROWER, "SELECT … INTO and a continuous query need the privileges on all their sources and targets"),
];
/// The same for later versions.
#[rustfmt::skip]
const NEWER_DIFFERENCES: &[(&str, &str)] = &[
    (WIDER, "SHOW FUNCTIONS needs no privilege, and READ_TIMESERIES on root.** allows SHOW SCHEMA TEMPLATES and SHOW TRIGGERS"),
    (NARROWER, "a query or a listing that is only partly granted is refused, where IoTDB leaves out the rest"),
    (NARROWER, "SHOW DEVICES, SHOW DATABASES and SHOW ALL TTL need a grant on the very pattern that they list"),
];

pub struct Import {
    pub policy: Policy,
    /// One line for each thing that has no exact equal, and for each user's password.
    pub report: Vec<String>,
}

/// The grants of one user or role as they are translated.
struct GrantTranslation<'a> {
    source: &'a [IotdbGrant],
    grants: Grants,
    /// By the kind of difference, the path and the reason, the privileges that it concerns.
    differences: BTreeMap<(&'static str, &'a str, String), BTreeSet<&'a str>>,
}

impl Import {
    pub fn of(source: &IotdbAuthority) -> Self {
        let mut report = Vec::new();
        let mut all = Delta::default();
        for role in &source.roles {
            match RoleName::new(&role.name) {
                Ok(name) => all.put_role(Role {
                    name,
                    grants: translate(role, "role", source.is_newer, &mut report),
                }),
                Err(error) => report.push(format!("{LEFT_OUT}: role {}: {error}", role.name)),
            }
        }
        for user in &source.users {
            let name = match UserName::new(&user.name) {
                Ok(name) => name,
                Err(error) => {
                    report.push(format!("{LEFT_OUT}: user {}: {error}", user.name));
                    continue;
                }
            };
            let mut new = User::new(0, name, Credential::default());
            new.grants = translate(user, "user", source.is_newer, &mut report);
            for role in &user.roles {
                match all.roles.get_key_value(role.as_str()) {
                    Some((role, _)) => _ = new.roles.insert(role.clone(), End::NEVER),
                    None => report.push(format!("{LEFT_OUT}: user {}: role {role}", user.name)),
                }
            }
            all.put_user(new);
        }
        report.extend(all.users.keys().map(|name| {
            let statement = format!("ALTER USER {} SET PASSWORD '…'", name.quoted());
            format!("password: user {name} needs a new one: {statement}")
        }));
        let general = match source.is_newer {
            true => NEWER_DIFFERENCES,
            false => CLASSIC_DIFFERENCES,
        };
        report.extend((general.iter()).map(|(how, reason)| format!("{how}: every user: {reason}")));
        let mut policy = Policy::default();
        policy.apply(&all);
        Self {
            policy,
            report: report.iter().map(|line| one_line(line)).collect(),
        }
    }
}

fn translate(holder: &IotdbHolder, kind: &str, is_newer: bool, report: &mut Vec<String>) -> Grants {
    let mut translation = GrantTranslation {
        source: &holder.grants,
        grants: Grants::default(),
        differences: BTreeMap::new(),
    };
    for grant in &holder.grants {
        let outcome = match is_newer {
            true => translation.add_newer(grant),
            false => translation.add_classic(grant),
        };
        if let Err(reason) = outcome {
            translation.differs(grant, LEFT_OUT, reason);
            continue;
        }
        for (_, how, reason) in DIFFERENCES
            .iter()
            .filter(|(name, ..)| *name == grant.privilege)
        {
            translation.differs(grant, how, *reason);
        }
    }
    report.extend(
        translation
            .differences
            .into_iter()
            .map(|((how, path, reason), names)| {
                let names = Vec::from_iter(names).join(", ");
                let on = if path.is_empty() { "" } else { " on " };
                format!("{how}: {kind} {}: {names}{on}{path}: {reason}", holder.name)
            }),
    );
    translation.grants
}

impl<'a> GrantTranslation<'a> {
    /// Adds a grant of IoTDB 1.2, or says why it is left out.
    fn add_classic(&mut self, grant: &'a IotdbGrant) -> Result<(), String> {
        let privilege: Privilege = grant.privilege.parse().map_err(|_| NO_EQUAL)?;
        let pattern = pattern(grant)?;
        if privilege.is_global() && !pattern.is_all() {
            return Err("a global privilege is granted on root.** only".into());
        }
        let has_star = |node: &Node| match node.name() {
            Some(name) => name.text().contains('*'),
            None => *node != Node::Many,
        };
        if pattern.nodes().iter().any(has_star) {
            let reason = "IoTDB 1.2 lets a star match more, such as a statement's **";
            self.differs(grant, NARROWER, reason);
        }
        self.insert(&pattern, privilege, false);
        Ok(())
    }

    /// Adds a grant of IoTDB 1.3 or later, or says why it is left out.
    fn add_newer(&mut self, grant: &'a IotdbGrant) -> Result<(), String> {
        let name = grant.privilege.as_str();
        if name == "READ_SCHEMA" && self.covers(&["READ_DATA", "WRITE_DATA"], &pattern(grant)?) {
            return Ok(());
        }
        let why_missing = || NewerName::why_missing(name).unwrap_or(NO_EQUAL);
        let newer = NewerName::find(name).ok_or_else(why_missing)?;
        let pattern = match newer.is_global && grant.path.is_empty() {
            true => Pattern::all(),
            false => pattern(grant)?,
        };
        for privilege in newer.set().iter() {
            if grant.grant_option && privilege.is_global() {
                let reason = "its grant option is left out, since global privileges have none";
                self.differs(grant, NARROWER, reason);
            }
            self.insert(
                &pattern,
                privilege,
                grant.grant_option && !privilege.is_global(),
            );
        }
        let is_read = matches!(name, "READ_DATA" | "WRITE_DATA");
        if is_read && !self.covers(&["READ_SCHEMA", "WRITE_SCHEMA"], &pattern) {
            self.differs(
                grant,
                WIDER,
                "READ_TIMESERIES also lists devices and series",
            );
        }
        match name {
            "WRITE_DATA" => self.add_write_data(grant, &pattern),
            "WRITE_SCHEMA" if !self.covers(&["WRITE_DATA"], &pattern) => {
                let reason = "dropping series needs DELETE_TIMESERIES, which also deletes points";
                self.differs(grant, NARROWER, reason);
                if !self.covers(&["READ_DATA"], &pattern) {
                    let reason = "listings need READ_TIMESERIES, which also shows the data";
                    self.differs(grant, NARROWER, reason);
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// DELETE_TIMESERIES deletes both points and series, so it is given only where both were.
    fn add_write_data(&mut self, grant: &'a IotdbGrant, pattern: &Pattern) {
        for (other, theirs) in self.held(&["WRITE_SCHEMA"]) {
            let pairs = [(pattern, &theirs), (&theirs, pattern)];
            if let Some((_, narrow)) = pairs
                .iter()
                .find(|(wide, own)| wide.covers(own) == Ok(true))
            {
                let grant_option = grant.grant_option && other.grant_option;
                self.insert(narrow, Privilege::DeleteTimeseries, grant_option);
            }
        }
        if grant.grant_option {
            self.differs(
                grant,
                WIDER,
                "its grant option also revokes READ_TIMESERIES",
            );
        }
        let created = if !self.covers(&["WRITE_SCHEMA"], pattern) {
            let reason = "DELETE FROM needs DELETE_TIMESERIES, which also drops series";
            self.differs(grant, NARROWER, reason);
            "series and databases"
        } else if self
            .source
            .iter()
            .all(|own| own.privilege != "MANAGE_DATABASE")
        {
            "databases"
        } else {
            return;
        };
        self.differs(
            grant,
            WIDER,
            format!("an INSERT also creates missing {created}"),
        );
    }

    /// The grants of any of these privileges, each with its pattern.
    fn held(&self, names: &[&str]) -> Vec<(&'a IotdbGrant, Pattern)> {
        let named = self
            .source
            .iter()
            .filter(|own| names.contains(&own.privilege.as_str()));
        (named.filter_map(|own| Some((own, pattern(own).ok()?)))).collect()
    }

    fn covers(&self, names: &[&str], asked: &Pattern) -> bool {
        (self.held(names).iter()).any(|(_, held)| held.covers(asked) == Ok(true))
    }

    fn insert(&mut self, pattern: &Pattern, privilege: Privilege, grant_option: bool) {
        let old = self.grants.terms(pattern, privilege).unwrap_or_default();
        let terms = Terms {
            grant_option: grant_option || old.grant_option,
            end: End::NEVER,
        };
        self.grants.insert(pattern, privilege.into(), terms);
    }

    fn differs(&mut self, grant: &'a IotdbGrant, how: &'static str, reason: impl Into<String>) {
        let key = (how, grant.path.as_str(), reason.into());
        (self.differences.entry(key).or_default()).insert(&grant.privilege);
    }
}

fn pattern(grant: &IotdbGrant) -> Result<Pattern, String> {
    (grant.path.parse()).map_err(|_| "pathgate has no such pattern".into())
}
