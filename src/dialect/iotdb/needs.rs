//! What each statement needs. This is the only place that decides it.

use foldhash::HashSet;

use super::budget::PathBudget;
use super::{Alteration, Expr, Insert, Select, SeriesPath, Show, Statement, TargetDevice};
use crate::authority::{Need, Needs, Privilege, Product};
use crate::error::Result;
use crate::limits::Limits;
use crate::path::{Name, Node, Pattern};

/// A query with more patterns than this has a [`Product`] in their place.
const MOST_LISTED_PATTERNS: usize = 256;

impl Statement {
    /// What a user must hold to run this. No value of a parameter changes it.
    ///
    /// `DROP TRIGGER` needs its privilege on `root.**` here, since only the backend knows the
    /// trigger's pattern.
    pub fn needs(&self, limits: &Limits) -> Result<Needs> {
        let mut needs = Collector {
            needs: Vec::new(),
            budget: PathBudget::new(limits),
        };
        needs.statement(self)?;
        Ok(needs.needs.into_iter().collect())
    }
}

struct Collector<'a> {
    needs: Vec<Need>,
    budget: PathBudget<'a>,
}

impl Collector<'_> {
    fn statement(&mut self, statement: &Statement) -> Result<()> {
        match statement {
            Statement::Select(select) | Statement::Explain { select, .. } => self.select(select),
            Statement::Insert(insert) => self.insert(insert),
            Statement::Delete { patterns, .. } | Statement::DropSeries(patterns) => {
                self.on_each(Privilege::DeleteTimeseries, patterns)
            }
            Statement::CreateDatabase { path, .. }
            | Statement::AlterDatabase { path, .. }
            | Statement::SetTtl { pattern: path, .. }
            | Statement::UnsetTtl(path) => self.on(Privilege::CreateDatabase, path.clone()),
            Statement::DropDatabases(patterns) => self.on_each(Privilege::DeleteDatabase, patterns),
            Statement::CreateSeries {
                device,
                measurements,
                ..
            } => {
                let names = measurements
                    .iter()
                    .flat_map(|series| [&series.name].into_iter().chain(&series.alias));
                self.on_children(Privilege::CreateTimeseries, device, names)
            }
            Statement::AlterSeries { path, alteration } => {
                if let (Alteration::Upsert { alias, .. }, Some((device, _))) =
                    (alteration, path.split_last())
                {
                    self.on_children(Privilege::AlterTimeseries, &device, alias)?;
                }
                self.on(Privilege::AlterTimeseries, path.clone())
            }
            Statement::CreateTemplate { .. }
            | Statement::ExtendTemplate { .. }
            | Statement::DropTemplate { .. } => self.global(Privilege::UpdateTemplate),
            Statement::SetTemplate { path, .. }
            | Statement::UnsetTemplate { path, .. }
            | Statement::ActivateTemplate(path) => self.on(Privilege::ApplyTemplate, path.clone()),
            Statement::DeactivateTemplate { patterns, .. } => {
                self.on_each(Privilege::ApplyTemplate, patterns)
            }
            Statement::CreateFunction { uri: Some(_), .. } => self.root_only("USING URI"),
            // JEXL's class under another name is still JEXL.
            Statement::CreateFunction { class, .. }
                if class.to_ascii_lowercase().contains("jexl") =>
            {
                self.root_only("the JEXL function")
            }
            Statement::CreateFunction { .. } => self.global(Privilege::CreateFunction),
            Statement::DropFunction { .. } => self.global(Privilege::DropFunction),
            Statement::CreateTrigger(trigger) if trigger.uri.is_some() => {
                self.root_only("USING URI")
            }
            Statement::CreateTrigger(trigger) => {
                self.on(Privilege::CreateTrigger, trigger.pattern.clone())
            }
            Statement::DropTrigger { .. } => self.global(Privilege::DropTrigger),
            Statement::CreateContinuousQuery(query) => {
                if query
                    .select
                    .into
                    .iter()
                    .any(|item| !matches!(item.device, TargetDevice::Full(_)))
                {
                    return self.root_only("a continuous query whose target is not a full path");
                }
                self.global(Privilege::CreateContinuousQuery)?;
                self.select(&query.select)
            }
            Statement::DropContinuousQuery { .. } => self.global(Privilege::DropContinuousQuery),
            Statement::Show(show) => self.show(show),
            Statement::Maintenance(maintenance) => self.root_only(maintenance.kind),
            Statement::Unparsed(_) => self.root_only("text that the gateway cannot parse"),
            Statement::WithCasts { statement, .. } => self.statement(statement),
        }
    }

    fn show(&mut self, show: &Show) -> Result<()> {
        let read = Privilege::ReadTimeseries;
        match show {
            Show::Databases { pattern, .. }
            | Show::CountDatabases(pattern)
            | Show::Devices { pattern, .. }
            | Show::CountDevices { pattern, .. }
            | Show::Series { pattern, .. }
            | Show::CountSeries { pattern, .. }
            | Show::CountNodes { pattern, .. } => self.on(read, pattern.clone()),
            Show::ChildPaths(parent) | Show::ChildNodes(parent) => {
                self.on(read, parent.child(Node::One)?)
            }
            Show::Ttl(patterns) if !patterns.is_empty() => self.on_each(read, patterns),
            Show::Ttl(_) | Show::Triggers => self.global(read),
            Show::Templates => self.add(Need::AnyOf(vec![
                (Privilege::ReadTemplate, Pattern::all()),
                (read, Pattern::all()),
            ])),
            Show::TemplateNodes { .. } => self.global(Privilege::ReadTemplate),
            Show::PathsSetTemplate { .. } | Show::PathsUsingTemplate { .. } => {
                self.global(Privilege::ReadTemplateApplication)
            }
            Show::ContinuousQueries => self.global(Privilege::ShowContinuousQueries),
            Show::Functions | Show::Version => Ok(()),
        }
    }

    fn insert(&mut self, insert: &Insert) -> Result<()> {
        self.on_children(
            Privilege::InsertTimeseries,
            &insert.device,
            insert.measurements.iter(),
        )
    }

    fn select(&mut self, select: &Select) -> Result<()> {
        if select.expressions().flat_map(Expr::walk).any(is_jexl) {
            return self.root_only("the JEXL function");
        }
        let mut paths: HashSet<&SeriesPath> = select.series_paths().collect();
        // A query that names no suffix could still reveal what exists under its prefixes, so it
        // counts as reading everything there.
        let everything = SeriesPath::Suffix(vec![Node::Many]);
        let only_full = paths.iter().all(|path| matches!(path, SeriesPath::Full(_)));
        if paths.is_empty() || select.align_by_device && only_full {
            paths.insert(&everything);
        }
        self.read(paths, &select.from)?;
        if select.into.is_empty() {
            return Ok(());
        }
        select.refuse_quoted_placeholders()?;
        if select
            .into
            .iter()
            .any(|item| matches!(item.device, TargetDevice::Relative(_)))
        {
            return self.root_only("a target of INTO that does not start with root");
        }
        select.each_target_pattern(self.budget.limits, |target| {
            self.on(Privilege::InsertTimeseries, target)
        })
    }

    /// Needs a read of each of `paths` under each of `prefixes`.
    fn read(&mut self, mut paths: HashSet<&SeriesPath>, prefixes: &[Pattern]) -> Result<()> {
        if paths.len().saturating_mul(prefixes.len()) > MOST_LISTED_PATTERNS {
            let suffixes = paths.extract_if(|path| matches!(path, SeriesPath::Suffix(_)));
            let mut suffixes: Vec<_> = suffixes.map(|path| path.nodes().to_vec()).collect();
            suffixes.sort_unstable();
            let product = Product {
                privilege: Privilege::ReadTimeseries,
                prefixes: prefixes.into(),
                suffixes,
            };
            self.budget.spend_product(&product)?;
            self.add(Need::Product(product.into()))?;
        }
        for pattern in paths.into_iter().flat_map(|path| path.under(prefixes)) {
            self.on(Privilege::ReadTimeseries, pattern?)?;
        }
        Ok(())
    }

    fn on_children<'a>(
        &mut self,
        privilege: Privilege,
        device: &Pattern,
        names: impl IntoIterator<Item = &'a Name>,
    ) -> Result<()> {
        names
            .into_iter()
            .try_for_each(|name| self.on(privilege, device.child(name.clone())?))
    }

    fn on_each(&mut self, privilege: Privilege, patterns: &[Pattern]) -> Result<()> {
        patterns
            .iter()
            .try_for_each(|pattern| self.on(privilege, pattern.clone()))
    }

    fn on(&mut self, privilege: Privilege, pattern: Pattern) -> Result<()> {
        self.budget.spend(&pattern)?;
        self.add(Need::Grant(privilege, pattern))
    }

    fn global(&mut self, privilege: Privilege) -> Result<()> {
        self.add(Need::global(privilege))
    }

    fn root_only(&mut self, what: &'static str) -> Result<()> {
        self.add(Need::root_only(what))
    }

    fn add(&mut self, need: Need) -> Result<()> {
        self.needs.push(need);
        Ok(())
    }
}

fn is_jexl(expr: &Expr) -> bool {
    matches!(expr, Expr::Call(call) if call.name.trim_matches(|c| c <= ' ').eq_ignore_ascii_case("jexl"))
}
