//! The analysis, through its interface.

mod differential;
mod generate;
mod keywords;
mod limits;
mod oracle;
mod owners;
mod pins;
mod postgres;
mod questdb;
mod shapes;
mod tenants;

use super::*;
use crate::authority::{
    Credential, Delta, Need, Ownership, Policy, Principal, Privilege, User, UserName,
};
use crate::dialect::analyze;
use crate::error::Result;
use crate::limits::Limits;
use crate::path::Pattern;

type Grant = (Privilege, Pattern);

fn user(grants: &[Grant]) -> Principal {
    let mut user = User::new(1, UserName::new("alice").unwrap(), Credential::default());
    for (privilege, pattern) in grants {
        (user.grants).insert(pattern, (*privilege).into(), Default::default());
    }
    let mut policy = Policy::default();
    let mut delta = Delta::default();
    delta.put_user(user);
    policy.apply(&delta);
    policy.principal("alice").unwrap()
}

fn first(flavor: Flavor, text: &str) -> ScannedStatement<'_> {
    Scanner::new(flavor, text).next().unwrap().unwrap()
}

/// The analysis of a statement under the default search path, settings and limits.
fn analysis(statement: &ScannedStatement, catalog: &Catalog) -> Result<Analysis> {
    analyze(
        statement,
        catalog,
        &SearchPath::default(),
        &AllowSettings::default(),
        &Limits::default(),
    )
}

/// What the statements of `text` need together, each judged after the earlier ones.
fn analyses(text: &str, catalog: &Catalog, settings: &AllowSettings) -> Result<Vec<Analysis>> {
    let mut catalog = catalog.clone();
    let mut path = SearchPath::default();
    let mut unsettled = false;
    let mut scanner = Scanner::new(catalog.flavor(), text);
    let mut found = Vec::new();
    while let Some(statement) = scanner.next()? {
        let analysis = analyze(&statement, &catalog, &path, settings, &Limits::default())?;
        catalog = catalog.after(&analysis).unwrap_or(catalog);
        path = path.after(&analysis, &SearchPath::default(), unsettled);
        unsettled |= matches!(analysis.effect, Effect::SearchPath { .. });
        found.push(analysis);
    }
    Ok(found)
}

/// The needs in short: a privilege's first letter and its path, without `root.` and `public.`. A
/// choice of columns is `any:` and the table. Owning is `own:`, and
/// the use of a table's sequence is `use:`. Root only is `root`, and an error is its SQLSTATE.
fn outcome(text: &str, catalog: &Catalog, settings: &AllowSettings) -> String {
    let short = |path: String| path.replacen("root.", "", 1).replacen("public.", "", 1);
    let analyses = match analyses(text, catalog, settings) {
        Ok(analyses) => analyses,
        Err(error) => return error.state.code().into(),
    };
    let mut needs = Vec::new();
    for need in analyses.iter().flat_map(|analysis| analysis.needs.iter()) {
        needs.push(match need {
            Need::Grant(privilege, path) => {
                format!("{}:{}", &privilege.name()[..1], short(path.to_string()))
            }
            Need::AnyOf(choices) => {
                format!(
                    "any:{}",
                    short(choices[0].1.split_last().unwrap().0.to_string())
                )
            }
            Need::Owner(Ownership::SomeSchema) => "own:any".into(),
            Need::Owner(Ownership::OneOf(either)) => {
                format!("use:{}", short(either[0].to_string()))
            }
            Need::RootOnly(_) => return "root".into(),
            other => panic!("{other:?}"),
        });
    }
    needs.sort();
    needs.dedup();
    let altered: Vec<_> = needs
        .iter()
        .filter_map(|need| need.strip_prefix("A:"))
        .map(String::from)
        .collect();
    for path in altered {
        let five = ["A", "C", "D", "I", "R"].map(|letter| format!("{letter}:{path}"));
        if five.iter().all(|need| needs.contains(need)) {
            needs.retain(|need| !five.contains(need));
            needs.push(format!("own:{path}"));
        }
    }
    needs.join(" ")
}

/// Checks lines of the form `statement => outcome`, where `⏎` is a line break.
fn check_with(flavor: Flavor, settings: &AllowSettings, cases: &str) {
    let mut wrong = Vec::new();
    for case in cases.lines().map(str::trim).filter(|case| !case.is_empty()) {
        let (text, wanted) = case.rsplit_once(" =>").unwrap();
        let got = outcome(&text.replace('⏎', "\n"), fuzzing::catalog(flavor), settings);
        if got != wanted.trim() {
            wrong.push(format!("{case}\n    got {got}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}
