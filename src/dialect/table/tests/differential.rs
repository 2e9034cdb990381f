//! Holds the analysis against PostgreSQL's own column privileges.
//!
//! A case is a statement and a set of grants, which a role is given as PostgreSQL's privileges. Each
//! statement is tried with exactly what it needs, with each one of those missing, and with grants at random.
//! It runs where `PATHGATE_TEST_POSTGRES` is a superuser's URL; `PROPTEST_CASES` and `PROPTEST_RNG_SEED` apply.

use std::collections::BTreeMap;
use std::io::Write;

use proptest::test_runner::RngSeed;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config};

use super::generate::{Generator, TABLES};
use super::*;
use crate::authority::Privilege::{self, DeleteTimeseries, InsertTimeseries, ReadTimeseries};
use crate::path::{Node, Pattern};

type Grant = (Privilege, Pattern);

#[tokio::test]
async fn verdicts_agree_with_postgres() {
    let Ok(url) = std::env::var("PATHGATE_TEST_POSTGRES") else {
        // Not `eprintln!`, which the test harness would keep to itself.
        return writeln!(std::io::stderr(), "skipped: the differential test needs PATHGATE_TEST_POSTGRES")
            .unwrap();
    };
    let mut config: Config = url.parse().unwrap();
    let name = format!("pathgate_differential_{}", std::process::id());
    let admin = live::connect(&config).await;
    admin.batch_execute(&format!("CREATE DATABASE {name}")).await.unwrap();
    admin.batch_execute(&format!("CREATE ROLE {name}")).await.unwrap();
    let oracle = Oracle { client: live::connect(config.dbname(&name)).await, role: name.clone() };
    let outcome = tokio::spawn(compare(oracle)).await;
    admin.batch_execute(&format!("DROP DATABASE {name} WITH (FORCE)")).await.unwrap();
    admin.batch_execute(&format!("DROP ROLE {name}")).await.unwrap();
    let faults = outcome.unwrap();
    assert!(faults.is_empty(), "{}", faults.join("\n\n"));
}

async fn compare(oracle: Oracle) -> Vec<String> {
    oracle.create_tables().await;
    let catalog = live::catalog(&oracle.client, Flavor::Postgres).await;
    let settings = crate::seeded::cases(3_000);
    let mut generator = Generator::new(if let RngSeed::Fixed(seed) = settings.rng_seed { seed } else { 0 });
    let (mut cases, mut faults, mut tally) = (0, Vec::new(), BTreeMap::<&str, u32>::new());
    while cases < settings.cases && faults.len() < 10 {
        let statement = generator.statement();
        let analysis =
            analyze(&statement, &catalog, &SearchPath::default(), &Settings::default(), &Limits::default());
        if oracle.run("", &statement).await.is_err() {
            *tally.entry("statements that PostgreSQL rejects (not cases)").or_default() += 1;
            continue;
        }
        *tally.entry("statements").or_default() += 1;
        let needs = match analysis {
            Ok(analysis) if !analysis.needs.is_root_only() => analysis.needs,
            refusal => {
                faults.push(format!("{statement}\nis valid, and refused whatever the grants: {refusal:?}"));
                continue;
            }
        };
        let needs: Vec<_> = needs.iter().map(choices).collect();
        for grants in grant_sets(&needs, &mut generator) {
            cases += 1;
            let unmet: Vec<_> =
                needs.iter().filter(|need| !need.iter().any(|one| holds(&grants, one))).collect();
            let verdict = match (unmet.is_empty(), oracle.allows(&grants, &statement).await) {
                (true, true) => Ok("both allow"),
                (false, false) => Ok("both refuse"),
                (true, false) => Err("pathgate allows what PostgreSQL refuses"),
                (false, true) => oracle.reason(&unmet, &grants, &statement).await,
            };
            match verdict {
                Ok(kind) => *tally.entry(kind).or_default() += 1,
                Err(fault) => {
                    faults.push(format!("{statement}\n{fault}\ngrants {grants:?}\nunmet {unmet:?}"))
                }
            }
        }
    }
    writeln!(std::io::stderr(), "{cases} cases: {tally:#?}").unwrap();
    faults
}

fn choices(need: &Need) -> Vec<Grant> {
    match need {
        Need::Grant(privilege, pattern) => vec![(*privilege, pattern.clone())],
        Need::AnyOf(choices) => choices.clone(),
        Need::RootOnly(_) => Vec::new(),
    }
}

fn grant_sets(needs: &[Vec<Grant>], generator: &mut Generator) -> Vec<Vec<Grant>> {
    let exact: Vec<_> = needs.iter().map(|need| need[generator.below(need.len())].clone()).collect();
    let mut sets: Vec<_> =
        (0..exact.len()).map(|missing| [&exact[..missing], &exact[missing + 1..]].concat()).collect();
    let mut random = Vec::new();
    for (schema, table, columns) in TABLES {
        for privilege in [ReadTimeseries, InsertTimeseries, DeleteTimeseries] {
            let granted = columns.iter().chain(&["*"]).filter(|_| generator.below(3) == 0);
            random.extend(granted.map(|column| (privilege, path(schema, table, column))));
        }
    }
    sets.extend([exact, random]);
    sets
}

fn path(schema: &str, table: &str, column: &str) -> Pattern {
    format!("root.{schema}.{table}.{column}").parse().unwrap()
}

fn holds(grants: &[Grant], (privilege, asked): &Grant) -> bool {
    grants.iter().any(|(own, pattern)| own == privilege && pattern.covers(asked).unwrap())
}

struct Oracle {
    client: Client,
    role: String,
}

impl Oracle {
    async fn create_tables(&self) {
        let mut text =
            "SET jit = off; CREATE SCHEMA other; GRANT USAGE ON SCHEMA other, public TO PUBLIC;".to_owned();
        for (schema, table, columns) in TABLES {
            let list = columns.join("\" int, \"");
            // A dropped column must not count as a position.
            text += &format!(
                "CREATE TABLE {schema}.{table} (gone int, \"{list}\" int, PRIMARY KEY ({}));",
                columns[0]
            );
            text += &format!("ALTER TABLE {schema}.{table} DROP gone;");
        }
        self.client.batch_execute(&text).await.unwrap();
    }

    /// Plans the statement, which is when PostgreSQL checks privileges, in a transaction that is rolled back.
    async fn run(&self, before: &str, statement: &str) -> Result<(), tokio_postgres::Error> {
        self.rolled_back(&format!("{before} EXPLAIN (COSTS OFF) {statement}")).await.map(drop)
    }

    async fn rolled_back(&self, text: &str) -> Result<Vec<Row>, tokio_postgres::Error> {
        let outcome = live::rows(&self.client, &format!("BEGIN; {text}")).await;
        self.client.batch_execute("ROLLBACK").await.unwrap();
        outcome
    }

    async fn allows(&self, grants: &[Grant], statement: &str) -> bool {
        let mirrors: [(&str, &[Privilege]); 3] = [
            ("SELECT", &[ReadTimeseries]),
            ("INSERT", &[InsertTimeseries]),
            ("UPDATE", &[InsertTimeseries, DeleteTimeseries]),
        ];
        let mut text = String::new();
        for (schema, table, columns) in TABLES {
            let held = |privileges: &[Privilege], column| {
                privileges.iter().all(|privilege| holds(grants, &(*privilege, path(schema, table, column))))
            };
            let mut list: Vec<_> =
                held(&[DeleteTimeseries], "*").then(|| "DELETE".to_owned()).into_iter().collect();
            for (name, privileges) in mirrors {
                let granted = columns.iter().filter(|column| held(privileges, column));
                match held(privileges, "*") {
                    true => list.push(name.into()),
                    false => list.extend(granted.map(|column| format!("{name} (\"{column}\")"))),
                }
            }
            if !list.is_empty() {
                text += &format!("GRANT {} ON {schema}.{table} TO {};", list.join(", "), self.role);
            }
        }
        match self.run(&format!("{text} SET LOCAL ROLE {};", self.role), statement).await {
            Ok(()) => true,
            Err(error) if error.code() == Some(&SqlState::INSUFFICIENT_PRIVILEGE) => false,
            Err(error) => panic!("{statement}: {error:?}"),
        }
    }

    /// Why pathgate may refuse what PostgreSQL allows. PostgreSQL has to agree that the statement names
    /// what is missing: it records that for the body of a procedure.
    async fn reason(
        &self,
        unmet: &[&Vec<Grant>],
        grants: &[Grant],
        statement: &str,
    ) -> Result<&'static str, &'static str> {
        let text = format!(
            "CREATE PROCEDURE probe() BEGIN ATOMIC {statement}\n; END;
             SELECT relnamespace::regnamespace, relname, attname FROM pg_depend JOIN pg_class c ON c.oid = refobjid
             LEFT JOIN pg_attribute ON attrelid = refobjid AND attnum = refobjsubid WHERE objid = 'probe'::regproc"
        );
        let named = self.rolled_back(&text).await.unwrap();
        let names = |asked: &Pattern, depth: usize| {
            let nodes: Vec<_> = asked.nodes().iter().map(|node| Some(node.to_string())).collect();
            named.iter().any(|row| row[..depth] == nodes[..depth])
        };
        let mut reason = "only pathgate refuses: a star, a whole row or an INSERT without a list needs t.*";
        for need in unmet {
            let (privilege, asked) = &need[0];
            let star = asked.nodes().last() == Some(&Node::One);
            let each_column = TABLES.iter().any(|(schema, table, columns)| {
                *asked == path(schema, table, "*")
                    && columns.iter().all(|column| holds(grants, &(*privilege, path(schema, table, column))))
            });
            // Without a list PostgreSQL asks only for the columns that get values.
            let enough = if *privilege == InsertTimeseries {
                star
            } else {
                *privilege == ReadTimeseries && each_column
            };
            if enough && names(asked, 2) {
                continue;
            }
            let inner = statement.matches("SELECT").count() > usize::from(statement.starts_with("SELECT"));
            if *privilege != ReadTimeseries
                || !inner
                || !names(asked, if star || need.len() > 1 { 2 } else { 3 })
            {
                return Err("pathgate refuses more than it should");
            }
            reason = "only pathgate refuses: a read in a subquery or CTE that PostgreSQL's planner drops";
        }
        Ok(reason)
    }
}
