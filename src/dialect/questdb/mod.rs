//! QuestDB's statements, read by a small strict parser: sqlparser has no way to add their clauses.
//!
//! The parser builds no tree. It gathers a query's names as it goes, and records them as column
//! reads once the query's tables are known. Wherever QuestDB might take a name in two ways, either
//! the pinned text leaves only one, or both count as read.

mod expression;
mod names;
mod query;
mod source;
mod write;

use self::names::QueryScope;
use super::relational::allow::pinned;
use super::relational::catalog::fold_questdb;
use super::relational::needs::NeedsCollector;
use super::relational::refusal::{root_only, root_only_statement};
use super::relational::scan::SqlTokenKind;
use super::relational::words::{SqlTokens, unquote};
use super::relational::{AllowSettings, Catalog, Effect, TransactionStep};
use crate::error::{Error, Result};

/// First words that never name a table. Their statements are root only, except for the forms that
/// are parsed here.
const COMMANDS: &[&str] = &[
    "alter",
    "assume",
    "backup",
    "cancel",
    "checkpoint",
    "compile",
    "copy",
    "create",
    "drop",
    "exit",
    "grant",
    "refresh",
    "reindex",
    "remove",
    "add",
    "rename",
    "revoke",
    "show",
    "snapshot",
    "truncate",
    "vacuum",
];

pub(super) fn statement<'a>(
    words: SqlTokens<'a>,
    catalog: &'a Catalog,
    settings: &'a AllowSettings,
    collector: &mut NeedsCollector<'a>,
) -> Result<Effect> {
    let mut reader = QuestDbAnalyzer {
        catalog,
        settings,
        collector,
        variables: Vec::new(),
        taken: Vec::new(),
        ctes: Vec::new(),
        depth: 0,
    };
    reader.statement(words)
}

/// Analyses one statement, and records what it needs in the collector.
struct QuestDbAnalyzer<'r, 'a> {
    catalog: &'a Catalog,
    settings: &'a AllowSettings,
    collector: &'r mut NeedsCollector<'a>,
    /// The variables in scope, innermost last.
    variables: Vec<Variable<'a>>,
    /// The pinned name of every variable so far.
    taken: Vec<String>,
    ctes: Vec<Cte>,
    depth: usize,
}

/// What `DECLARE` defines. It stands for its text wherever it is used.
#[derive(Clone)]
struct Variable<'a> {
    name: String,
    /// No two variables of the pinned text have one name, so QuestDB cannot take one for another.
    pinned_name: String,
    value: SqlTokens<'a>,
}

struct Cte {
    name: String,
    /// The CTE's name in the pinned text, which no table or view can have. QuestDB prefers a view
    /// to a CTE of the same name, and reads a table where it does not see the CTE.
    pinned_name: String,
    columns: names::ResultNames,
}

impl<'a> QuestDbAnalyzer<'_, 'a> {
    fn statement(&mut self, mut words: SqlTokens<'a>) -> Result<Effect> {
        if let Some(effect) = self.session(words)? {
            return Ok(effect);
        }
        if words.eat("explain") {
            if words.at("( format") {
                words.group();
            }
            if words.at_any(COMMANDS) && !words.at("create") {
                return Err(root_only_statement(words));
            }
            self.action(words)?;
            self.collector.mark_ddl_uncertain();
            return Ok(Effect::None);
        }
        self.action(words)
    }

    fn action(&mut self, mut words: SqlTokens<'a>) -> Result<Effect> {
        if self.ddl(words)? {
            return Ok(Effect::Ddl(Vec::new()));
        }
        if words.eat("declare") {
            self.declare(&mut words)?;
        } else if words.at_any(COMMANDS) {
            return self.show(words).map(|()| Effect::None);
        }
        if words.eat("with") {
            self.with(&mut words)?;
        }
        if words.eat("insert") {
            self.insert(words)?;
        } else if words.eat("update") {
            self.update(words)?;
        } else {
            self.query(words)?;
        }
        Ok(Effect::None)
    }

    /// Reads a session command. QuestDB ignores whatever follows the first word, and all but
    /// `BEGIN`, `COMMIT` and `ROLLBACK` do nothing.
    fn session(&self, mut words: SqlTokens) -> Result<Option<Effect>> {
        Ok(Some(if words.at("begin") {
            Effect::Transaction(TransactionStep::Begin)
        } else if words.at("commit") {
            Effect::Transaction(TransactionStep::Commit)
        } else if words.at("rollback") {
            Effect::Transaction(TransactionStep::Rollback)
        } else if words.at_any(&["discard", "close", "unlisten", "reset", "deallocate all"]) {
            Effect::None
        } else if words.eat("deallocate") {
            let name = words.next().ok_or_else(|| words.unexpected())?;
            words.finish()?;
            Effect::Deallocate(Some(if name.kind == SqlTokenKind::Word {
                name.text.into()
            } else {
                unquote(name.text)
            }))
        } else if words.eat("set") {
            words.eat_any(&["session", "local"]);
            if !words.at_any(&[
                "time zone",
                "transaction",
                "characteristics",
                "names",
                "search_path",
            ]) {
                let name = words.until(|rest| rest.at_any(&["=", "to"]));
                let name: String = name
                    .tokens
                    .iter()
                    .map(|token| token.text.to_ascii_lowercase())
                    .collect();
                if pinned(&name, "").is_none() && !self.settings.may_set(&name) {
                    return Err(root_only("this setting"));
                }
            }
            Effect::None
        } else {
            return Ok(None);
        }))
    }

    fn show(&mut self, statement: SqlTokens<'a>) -> Result<()> {
        let mut words = statement;
        if words.eat_any(&[
            "show columns from",
            "show create table",
            "show create view",
            "show create materialized view",
        ]) {
            self.target(&mut words)?;
        } else if words.eat("show partitions from") {
            // The result shows each partition's first and last timestamp.
            let table = self
                .target(&mut words)
                .map(|relation| self.collector.table(relation))?;
            self.collector.read_rows(table);
        } else if !words.eat_any(&[
            "show tables",
            "show time zone",
            "show transaction isolation level",
        ]) {
            let setting = words.eat("show").then(|| words.next()).flatten();
            if !setting.is_some_and(|name| self.settings.may_show(&name.text.to_ascii_lowercase()))
            {
                return Err(root_only_statement(statement));
            }
        }
        words.finish()
    }

    /// Reads what follows `DECLARE`.
    fn declare(&mut self, words: &mut SqlTokens<'a>) -> Result<()> {
        loop {
            words.eat("overridable");
            let offset = words.offset();
            let name = names::variable(words).ok_or_else(|| words.unexpected())?;
            words.expect(":=")?;
            let start = *words;
            self.expression(words, &mut QueryScope::default())?;
            let value = start.before(words);
            // A value, like a CTE, is read again at each use, so what it refers to must not be hidden by then.
            let values = self.variables.iter().map(|own| own.value).chain([value]);
            let mut tokens = values.flat_map(|value| value.tokens);
            self.collector
                .spend(self.taken.len() + tokens.clone().count())?;
            let may_change_cte = !self.ctes.is_empty() && self.declared(&name).is_some();
            if may_change_cte || tokens.any(|token| fold_questdb(token.text) == name) {
                return Err(Error::unsupported(format!(
                    "{name} is declared again, where a variable or a CTE may refer to it"
                )));
            }
            let mut pinned_name = name.clone();
            while self.taken.contains(&pinned_name) {
                pinned_name += &format!("_{}", self.taken.len());
                self.collector.edits.replace(offset, &pinned_name);
            }
            self.taken.push(pinned_name.clone());
            self.variables.push(Variable {
                name,
                pinned_name,
                value,
            });
            if !words.eat(",") {
                return Ok(());
            }
        }
    }

    fn declared(&self, name: &str) -> Option<&Variable<'a>> {
        self.variables.iter().rfind(|own| own.name == name)
    }

    /// Runs `inside` one level deeper.
    fn nested<T>(&mut self, inside: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth >= self.collector.limits.nesting.saturating_mul(2) {
            return Err(self.collector.limits.too_deep());
        }
        self.depth += 1;
        let outcome = inside(self);
        self.depth -= 1;
        outcome
    }
}
