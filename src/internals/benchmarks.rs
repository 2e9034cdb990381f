//! The pieces of work that the benchmarks time from inside the crate.

use std::path::Path;

use crate::authority::{
    Credential, Delta, End, Grants, LoginMethod, Need, Needs, Password, Policy, Principal,
    Privilege, Role, RoleName, Terms, User, UserName,
};
use crate::dialect;
use crate::dialect::{iotdb, relational};
use crate::error::Result;
use crate::limits::Limits;
use crate::store::{Contents, FileStore};

type BenchResult<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// A user with a role, and statements that each read one series under one of the user's grants.
pub struct Checks {
    principal: Principal,
    statements: Vec<Needs>,
    _policy: Policy,
}

/// A catalog with the table `readings(at, sensor, value)`.
pub struct Tables(
    relational::Catalog,
    relational::SearchPath,
    relational::AllowSettings,
);

/// A statement over [`Tables`].
pub struct AnalyzedQuery(relational::Analysis);

impl Checks {
    /// The policy has `total` grants. `own` of them are the user's, half of those through the role.
    pub fn new(total: usize, own: usize) -> BenchResult<Self> {
        let mut delta = Delta::default();
        let role = RoleName::new("crew")?;
        delta.put_role(Role {
            name: role.clone(),
            grants: grants(0..own / 2)?,
        });
        let user =
            |name: &str| UserName::new(name).map(|name| User::new(0, name, Credential::default()));
        delta.put_user(User {
            grants: grants(own / 2..own)?,
            roles: [(role, End::NEVER)].into(),
            ..user("alice")?
        });
        for first in (own..total).step_by(10) {
            delta.put_user(User {
                grants: grants(first..total.min(first + 10))?,
                ..user(&format!("user{first}"))?
            });
        }
        let mut policy = Policy::default();
        policy.apply(&delta);
        // A prime stride, so that the statements fall all over the grants and in no order.
        let read = |index: usize| format!("{}.oven.temperature", line(index * 7919 % own)).parse();
        let statements =
            (0..1000).map(|index| Ok(Need::Grant(Privilege::ReadTimeseries, read(index)?).into()));
        Ok(Self {
            principal: policy.principal("alice")?,
            statements: statements.collect::<Result<_>>()?,
            _policy: policy,
        })
    }

    /// Checks a thousand statements, and says how many were allowed.
    pub fn run(&self) -> usize {
        self.statements
            .iter()
            .filter(|needs| self.principal.check(needs).is_ok())
            .count()
    }
}

impl Tables {
    pub fn new() -> BenchResult<Self> {
        let row = |cells: [&str; 5]| cells.map(|cell| Some(cell.into())).into();
        let rows = vec![
            row(["schema", "pg_catalog", "", "usable", ""]),
            row(["schema", "public", "", "usable", ""]),
            row([
                "relation",
                "public",
                "readings",
                "table",
                r#"{"columns": ["at", "sensor", "value"]}"#,
            ]),
        ];
        let catalog = relational::Catalog::new(relational::Flavor::Postgres, &[rows])?;
        Ok(Self(
            catalog,
            relational::SearchPath::default(),
            relational::AllowSettings::default(),
        ))
    }

    /// What the relay does for a fingerprint that it has not seen.
    pub fn analyze(&self, text: &str) -> BenchResult<AnalyzedQuery> {
        Ok(AnalyzedQuery(dialect::analyze(
            &statement(text)?,
            &self.0,
            &self.1,
            &self.2,
            &Limits::default(),
        )?))
    }
}

impl AnalyzedQuery {
    /// What the relay does for every statement: computes its fingerprint, and copies its values
    /// into the pinned text. The user is that of `checks`, who may read no table whole.
    pub fn pin(&self, text: &str, checks: &Checks) -> BenchResult<usize> {
        Ok(self
            .0
            .pin(&statement(text)?, &checks.principal)?
            .text()
            .len())
    }
}

fn statement(text: &str) -> BenchResult<relational::ScannedStatement<'_>> {
    Ok(relational::Scanner::new(relational::Flavor::Postgres, text)
        .next()?
        .ok_or("no statement")?)
}

/// Parses a statement of IoTDB's SQL, and gives the number of its needs.
pub fn analyze_tree(text: &str) -> BenchResult<usize> {
    let limits = Limits::default();
    Ok(iotdb::parse(text, &limits)?.needs(&limits)?.iter().count())
}

/// Makes a store in `data_dir` with root and this many other users, `user0` and so on, with a grant
/// each. All hold a copy of root's hashes, since hashing so many passwords would take minutes.
pub fn populate(data_dir: &Path, users: usize) -> BenchResult<()> {
    let credential =
        Password::new("root")?.credential(&UserName::root(), LoginMethod::Md5, [0; 16])?;
    let mut delta = Delta::default();
    for number in 0..users {
        let user = User::new(
            number as u64 + 1,
            UserName::new(&format!("user{number}"))?,
            credential.clone(),
        );
        delta.put_user(User {
            grants: grants(number..number + 1)?,
            ..user
        });
    }
    delta.put_user(User::new(0, UserName::root(), credential));
    FileStore::open(data_dir, || {
        Ok(Contents {
            everything: delta,
            secret: vec![1; 32],
        })
    })?;
    Ok(())
}

fn grants(numbers: std::ops::Range<usize>) -> Result<Grants> {
    let mut grants = Grants::default();
    for number in numbers {
        grants.insert(
            &format!("{}.**", line(number)).parse()?,
            Privilege::ReadTimeseries.into(),
            Terms::default(),
        );
    }
    Ok(grants)
}

fn line(number: usize) -> String {
    format!("root.plant{}.line{}", number / 100, number % 100)
}
