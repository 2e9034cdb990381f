//! Queries: `WITH`, set operations, the select list and the clauses after `FROM`.

use super::expression::{ExprKind, number};
use super::names::{FromSource, Mention, QueryScope, ResultNames};
use super::{Cte, QuestDbAnalyzer, names};
use crate::dialect::relational::words::SqlTokens;
use crate::error::Result;

const SET_OPERATIONS: &[&str] = &[
    "union all",
    "union distinct",
    "union",
    "except all",
    "except",
    "intersect all",
    "intersect",
];

/// What has been learnt from the select list.
#[derive(Default)]
struct SelectListFacts {
    output: ResultNames,
    /// The column aliases, given with or without `AS`.
    aliases: Vec<String>,
    /// The names that QuestDB may give to the other expressions.
    made: Vec<String>,
    stars: Vec<Option<String>>,
    /// The items that are only a name, each with its offset.
    lone: Vec<(String, usize)>,
}

impl<'a> QuestDbAnalyzer<'_, 'a> {
    /// Reads all of `words` as a query, and gives its columns.
    pub(super) fn query(&mut self, mut words: SqlTokens<'a>) -> Result<ResultNames> {
        let outer = self.ctes.len();
        let output = self.nested(|reader| {
            let first = reader.select(&mut words, &ResultNames::default())?;
            while words.eat_any(SET_OPERATIONS) {
                reader.select(&mut words, &first)?;
            }
            words.finish().map(|()| first)
        });
        self.ctes.truncate(outer);
        output
    }

    pub(super) fn with(&mut self, words: &mut SqlTokens<'a>) -> Result<()> {
        loop {
            let offset = words.offset();
            let name = names::name(words)?;
            self.new_name(&name)?;
            words.expect("as")?;
            let columns = self.query(words.expect_group()?)?;
            let pinned_name = format!("cte?{}", self.ctes.len());
            self.collector.edits.replace(offset, &pinned_name);
            self.ctes.push(Cte {
                name,
                pinned_name,
                columns,
            });
            if !words.eat(",") {
                return Ok(());
            }
        }
    }

    /// Reads one operand of a set operation. Its `ORDER BY` may use `first`, the column names of
    /// the first operand.
    fn select(&mut self, words: &mut SqlTokens<'a>, first: &ResultNames) -> Result<ResultNames> {
        let outer_variables = self.variables.len();
        if words.eat("declare") {
            self.declare(words)?;
        }
        if words.eat("with") {
            self.with(words)?;
        }
        let mut scope = QueryScope::default();
        let mut list = SelectListFacts::default();
        let selects = words.eat("select");
        if selects {
            words.eat("distinct");
            self.select_list(words, &mut scope, &mut list)?;
        } else {
            list.stars.push(None);
        }
        if !selects || words.eat("from") {
            self.from(words, &mut scope)?;
            if words.eat("where") {
                self.expression(words, &mut scope)?;
            }
            self.latest(words, &mut scope)?;
            if words.eat("pivot") {
                self.pivot(words, &mut scope)?;
                // A star alone stands for the columns that it makes.
                if list.stars == [None] && list.output.names.is_empty() && list.made.is_empty() {
                    list.stars.clear();
                }
                list.output.open = true;
            }
            self.clauses(words, &mut scope, &list.aliases)?;
        }
        for (name, offset) in &list.lone {
            self.lone_name(name, *offset, scope.sources.first())?;
        }
        let mut output = list.output;
        if !selects {
            output.qualifiers = scope
                .sources
                .iter()
                .flat_map(|source| &source.names)
                .cloned()
                .collect();
        }
        output.names.extend(list.made.iter().cloned());
        for star in list.stars {
            for source in scope
                .sources
                .iter()
                .filter(|source| source.is_called(star.as_deref()))
            {
                let stored = source
                    .table
                    .map_or(&[][..], |(_, relation)| &relation.columns);
                self.collector
                    .spend_columns(stored.len() + source.free.names.len() + 1)?;
                output
                    .names
                    .extend(stored.iter().chain(&source.free.names).cloned());
                output.open |= source.free.open;
            }
            scope.mentions.push(Mention::Star(star));
        }
        self.collector.spend_columns(first.names.len())?;
        let known = ResultNames {
            names: [&list.aliases[..], &list.made, &first.names].concat(),
            open: first.open,
            qualifiers: Vec::new(),
        };
        self.variables.truncate(outer_variables);
        self.resolve_mentions(scope, &known, words.text)
            .map(|()| output)
    }

    fn select_list(
        &mut self,
        words: &mut SqlTokens<'a>,
        scope: &mut QueryScope,
        list: &mut SelectListFacts,
    ) -> Result<()> {
        loop {
            let mut ahead = *words;
            if words.eat("*") {
                list.stars.push(None);
            } else if ahead.tokens.get(1).is_some_and(|second| second.is("."))
                && let Ok(table) = names::dotted(&mut ahead)
                && ahead.eat(". *")
            {
                *words = ahead;
                list.stars.push(Some(table.join(".")));
            } else {
                let shape = self.expression(words, scope)?;
                let ends = words.is_empty()
                    || words.at_any(&[",", "from", "union", "except", "intersect"]);
                let alias = if words.eat("as") || !ends {
                    Some(names::name_or_string(words)?)
                } else {
                    None
                };
                if let ExprKind::Name(table, name) = &shape {
                    let whole = table
                        .as_ref()
                        .map_or_else(|| name.clone(), |table| format!("{table}.{name}"));
                    list.lone.push((whole, scope.last_offset()));
                }
                list.aliases.extend(alias.clone());
                match (alias, shape) {
                    (Some(name), _) | (None, ExprKind::Name(_, name)) => {
                        list.output.names.push(name)
                    }
                    // Depending on its settings, QuestDB names an expression after its function or
                    // after its text.
                    (None, ExprKind::Call(name)) => list.made.push(name),
                    (None, ExprKind::Other) => list.made.push("column".into()),
                }
            }
            if !words.eat(",") {
                return Ok(());
            }
        }
    }

    fn clauses(
        &mut self,
        words: &mut SqlTokens<'a>,
        scope: &mut QueryScope,
        aliases: &[String],
    ) -> Result<()> {
        if words.eat("sample by") {
            self.sample_by(words, scope)?;
        }
        if words.eat("group by") {
            self.keys(words, scope, &[])?;
        }
        let mut windows = words.eat("window");
        while windows {
            names::name(words)?;
            words.expect("as")?;
            self.window(words.expect_group()?, scope)?;
            windows = words.eat(",");
        }
        if words.eat("order by") {
            self.keys(words, scope, aliases)?;
        }
        if words.eat("limit") {
            self.expression(words, scope)?;
            if words.eat(",") {
                self.expression(words, scope)?;
            }
        }
        Ok(())
    }

    /// Reads what follows `PIVOT`. The names of the columns that it makes depend on values.
    fn pivot(&mut self, words: &mut SqlTokens<'a>, scope: &mut QueryScope) -> Result<()> {
        let mut inside = words.expect_group()?;
        self.labelled(inside.until(|rest| rest.at("for")), scope)?;
        inside.expect("for")?;
        while !inside.is_empty() && !inside.at("group by") {
            inside.eat("for");
            let mut key = inside.until(|rest| rest.at("in ("));
            self.keys(&mut key, scope, &[])
                .and_then(|()| key.finish())?;
            inside.expect("in")?;
            match inside.expect_group()? {
                query if query.at("select") => drop(self.query(query)?),
                values => self.labelled(values, scope)?,
            }
        }
        if inside.eat("group by") {
            self.keys(&mut inside, scope, &[])?;
        }
        inside.finish()?;
        let mut made = FromSource::default();
        made.free.open = true;
        if words.eat("as") || !(words.is_empty() || words.at_any(super::source::NOT_AN_ALIAS)) {
            made.names.push(names::name(words)?);
        }
        scope.sources.push(made);
        Ok(())
    }

    /// Reads all of `words` as a list of expressions, each perhaps with an alias.
    fn labelled(&mut self, words: SqlTokens<'a>, scope: &mut QueryScope) -> Result<()> {
        for mut item in words.list() {
            self.expression(&mut item, scope)?;
            if item.eat("as") || !item.is_empty() {
                names::name_or_string(&mut item)?;
            }
            item.finish()?;
        }
        Ok(())
    }

    /// Reads `LATEST ON ts PARTITION BY a, b` or the older `LATEST BY a, b`, if one comes next.
    pub(super) fn latest(
        &mut self,
        words: &mut SqlTokens<'a>,
        scope: &mut QueryScope,
    ) -> Result<()> {
        if words.eat("latest on") {
            self.column(words, scope)?;
            words.expect("partition by")?;
        } else if !words.eat("latest by") {
            return Ok(());
        }
        self.column(words, scope)?;
        while words.eat(",") {
            self.column(words, scope)?;
        }
        Ok(())
    }

    /// Reads one token where only a column can stand.
    pub(super) fn column(
        &mut self,
        words: &mut SqlTokens<'a>,
        scope: &mut QueryScope,
    ) -> Result<()> {
        if let Some(mut value) = self.variable(words)? {
            return self
                .nested(|reader| reader.column(&mut value, scope))
                .and_then(|()| value.finish());
        }
        let offset = words.offset();
        let name = names::name_or_string(words)?;
        scope.mentions.push(Mention::Column {
            table: None,
            name,
            offset,
        });
        Ok(())
    }

    fn sample_by(&mut self, words: &mut SqlTokens<'a>, scope: &mut QueryScope) -> Result<()> {
        if !number(words) {
            self.expression(words, scope)?;
        }
        words.eat_any(&["n", "u", "t", "s", "m", "h", "d", "w", "y"]);
        for bound in ["from", "to"] {
            if words.eat(bound) {
                self.expression(words, scope)?;
            }
        }
        if words.eat("fill") {
            for value in words.expect_group()?.list() {
                if value.tokens.len() != 1 || !value.at_any(&["none", "prev", "linear"]) {
                    self.expressions(value, scope)?;
                }
            }
        }
        if !words.eat("align to first observation") && words.eat("align to calendar") {
            for option in ["time zone", "with offset"] {
                if words.eat(option) {
                    self.expression(words, scope)?;
                }
            }
        }
        Ok(())
    }
}
