//! Holds the analysis and the pinned text of random statements against PostgreSQL.

use std::collections::BTreeMap;

use super::generate::{Generator, TABLES};
use super::oracle::{Oracle, holds, is_refusal, judge, path, report, seeded};
use super::*;
use crate::authority::Privilege::{DeleteTimeseries, InsertTimeseries, ReadTimeseries};
use crate::dialect::analyze::analyze_into;
use crate::dialect::relational::needs::NeedsCollector;
use crate::path::Node;

/// A case is a statement and a set of grants. Each statement is tried with exactly what it needs,
/// with each one of those missing, and with grants at random.
#[tokio::test]
async fn verdicts_agree_with_postgres() {
    judge("differential", true, compare_verdicts).await;
}

#[tokio::test]
async fn a_pinned_text_has_the_plan_the_columns_and_the_rows_of_the_clients() {
    judge("pinned", true, compare_texts).await;
}

/// The analysis is made to overlook one column, and whole rows. The text that it pins must then
/// fail, or leave the column alone.
#[tokio::test]
async fn a_pinned_text_alone_shows_no_closed_column() {
    judge("unchecked", false, overlook).await;
}

async fn compare_texts(oracle: Oracle) -> Vec<String> {
    let (cases, mut generator) = seeded(1_500);
    let users = [user(&[]), user(&[(ReadTimeseries, Pattern::all())])];
    let mut compared = 0;
    let mut faults = Vec::new();
    while compared < cases && faults.len() < 10 {
        let text = generator.statement();
        if oracle.plan(&text).await.is_err() {
            continue;
        }
        let statement = first(Flavor::Postgres, &text);
        let analysis = analysis(&statement, &oracle.catalog).unwrap();
        let [fenced, plain] = users
            .each_ref()
            .map(|user| analysis.pin(&statement, user).unwrap());
        let texts = [&text, fenced.text(), plain.text()];
        let seen = observe(&oracle, texts).await;
        if seen.iter().any(|own| *own != seen[0]) {
            faults.push(format!("{texts:#?}\n{seen:#?}"));
        }
        compared += 1;
    }
    faults
}

/// All that a client can see of each text. Of an error in running one, that is its SQLSTATE.
async fn observe(oracle: &Oracle, texts: [&str; 3]) -> Vec<String> {
    let mut seen = Vec::new();
    // A write that is rolled back still makes its table larger, and so changes later plans.
    for text in texts {
        seen.push(format!(
            "{:?} {:?}",
            oracle.plan(text).await,
            oracle.columns(text).await
        ));
    }
    for (text, seen) in texts.iter().zip(&mut seen) {
        *seen += &format!(
            "{:?}",
            oracle
                .rolled_back(text)
                .await
                .map_err(|error| error.code().cloned())
        );
    }
    seen
}

async fn overlook(oracle: Oracle) -> Vec<String> {
    const CLOSED: &str = "c";
    let columns = TABLES
        .iter()
        .flat_map(|(schema, table, columns)| columns.iter().map(move |own| (schema, table, own)));
    let open = columns.filter(|(_, _, own)| **own != CLOSED);
    let grants: Vec<_> = open
        .map(|(schema, table, own)| (ReadTimeseries, path(schema, table, own)))
        .collect();
    oracle
        .client
        .batch_execute(&oracle.as_role(&grants))
        .await
        .unwrap();
    let (cases, mut generator) = seeded(1_000);
    let limits = Limits::default();
    let settings = AllowSettings::default();
    let user = user(&grants);
    let mut tried = 0;
    let mut failed = 0;
    let mut faults = Vec::new();
    while tried < cases && faults.len() < 10 {
        let text = generator.statement();
        // A write's target cannot be replaced.
        let writes = ["INSERT", "UPDATE", "DELETE", "MERGE"]
            .iter()
            .any(|verb| text.contains(verb));
        if writes || !is_refusal(&oracle.plan(&text).await) {
            continue;
        }
        let mut collector = NeedsCollector::new(&limits);
        let statement = first(Flavor::Postgres, &text);
        collector.blind_to = Some(CLOSED);
        let analysis = analyze_into(
            collector,
            &statement,
            &oracle.catalog,
            &SearchPath::default(),
            &settings,
        )
        .unwrap();
        let pinned = analysis.pin(&statement, &user).unwrap();
        let outcome = oracle.plan(pinned.text()).await;
        if is_refusal(&outcome) {
            faults.push(format!(
                "{text}\nreaches the closed column as\n{}",
                pinned.text()
            ));
        }
        tried += 1;
        failed += u32::from(outcome.is_err());
    }
    report(format_args!(
        "{tried} statements that read a closed column: {failed} fail when pinned, the rest leave it out"
    ));
    faults
}

async fn compare_verdicts(oracle: Oracle) -> Vec<String> {
    let (wanted, mut generator) = seeded(3_000);
    let mut cases = 0;
    let mut faults = Vec::new();
    let mut tally = BTreeMap::<&str, u32>::new();
    while cases < wanted && faults.len() < 10 {
        let statement = generator.statement();
        let analysis = analysis(&first(Flavor::Postgres, &statement), &oracle.catalog);
        if oracle.plan(&statement).await.is_err() {
            *tally
                .entry("statements that PostgreSQL rejects (not cases)")
                .or_default() += 1;
            continue;
        }
        *tally.entry("statements").or_default() += 1;
        let needs = match analysis {
            Ok(analysis) if !analysis.needs.is_root_only() => analysis.needs,
            refusal => {
                faults.push(format!(
                    "{statement}\nis valid, and refused whatever the grants: {refusal:?}"
                ));
                continue;
            }
        };
        let needs: Vec<_> = needs.iter().map(choices).collect();
        for grants in grant_sets(&needs, &mut generator) {
            cases += 1;
            let unmet: Vec<_> = needs
                .iter()
                .filter(|need| !need.iter().any(|one| holds(&grants, one)))
                .collect();
            let verdict = match (unmet.is_empty(), oracle.allows(&grants, &statement).await) {
                (true, true) => Ok("both allow"),
                (false, false) => Ok("both refuse"),
                (true, false) => Err("pathgate allows what PostgreSQL refuses"),
                (false, true) => oracle.reason(&unmet, &grants, &statement).await,
            };
            match verdict {
                Ok(kind) => *tally.entry(kind).or_default() += 1,
                Err(fault) => faults.push(format!(
                    "{statement}\n{fault}\ngrants {grants:?}\nunmet {unmet:?}"
                )),
            }
        }
    }
    report(format_args!("{cases} cases: {tally:#?}"));
    faults
}

fn choices(need: &Need) -> Vec<Grant> {
    match need {
        Need::Grant(privilege, pattern) => vec![(*privilege, pattern.clone())],
        Need::AnyOf(choices) => choices.clone(),
        Need::RootOnly(_) => Vec::new(),
        other => panic!("{other:?}"),
    }
}

fn grant_sets(needs: &[Vec<Grant>], generator: &mut Generator) -> Vec<Vec<Grant>> {
    let exact: Vec<_> = needs
        .iter()
        .map(|need| need[generator.below(need.len())].clone())
        .collect();
    let mut sets: Vec<_> = (0..exact.len())
        .map(|missing| [&exact[..missing], &exact[missing + 1..]].concat())
        .collect();
    let mut random = Vec::new();
    for (schema, table, columns) in TABLES {
        for privilege in [ReadTimeseries, InsertTimeseries, DeleteTimeseries] {
            let granted = columns
                .iter()
                .chain(&["*"])
                .filter(|_| generator.below(3) == 0);
            random.extend(granted.map(|column| (privilege, path(schema, table, column))));
        }
    }
    sets.extend([exact, random]);
    sets
}

impl Oracle {
    /// Why pathgate may refuse what PostgreSQL allows. PostgreSQL has to agree that the statement
    /// names what is missing: it records that for the body of a procedure.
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
            let nodes: Vec<_> = asked
                .nodes()
                .iter()
                .map(|node| Some(node.to_string()))
                .collect();
            named.iter().any(|row| row[..depth] == nodes[..depth])
        };
        let mut reason =
            "only pathgate refuses: a star, a whole row or an INSERT without a list needs t.*";
        for need in unmet {
            let (privilege, asked) = &need[0];
            let star = asked.nodes().last() == Some(&Node::One);
            let each_column = TABLES.iter().any(|(schema, table, columns)| {
                *asked == path(schema, table, "*")
                    && columns
                        .iter()
                        .all(|column| holds(grants, &(*privilege, path(schema, table, column))))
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
            let inner =
                statement.matches("SELECT").count() > usize::from(statement.starts_with("SELECT"));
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
