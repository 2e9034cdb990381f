//! The `FROM` clause: tables, CTEs, functions, subqueries and joins.

use super::expression::number;
use super::names::{FromSource, PUBLIC, QueryScope, ResultNames};
use super::{QuestDbAnalyzer, Variable, names};
use crate::dialect::keywords::quoted;
use crate::dialect::relational::catalog::{Relation, RelationKind};
use crate::dialect::relational::refusal::unknown_table;
use crate::dialect::relational::scan::SqlTokenKind;
use crate::dialect::relational::words::SqlTokens;
use crate::error::{Error, Result};

/// The words that QuestDB does not take for a table's alias.
pub(super) const NOT_AN_ALIAS: &[&str] = &[
    ",",
    "asof",
    "cross",
    "except",
    "from",
    "full",
    "group",
    "horizon",
    "inner",
    "intersect",
    "join",
    "latest",
    "left",
    "limit",
    "lt",
    "on",
    "order",
    "outer",
    "pivot",
    "range",
    "right",
    "sample",
    "splice",
    "timestamp",
    "tolerance",
    "union",
    "where",
    "window",
];

const JOINS: &[&str] = &[
    ",",
    "join",
    "inner join",
    "cross join",
    "left join",
    "left outer join",
    "right join",
    "right outer join",
    "full join",
    "full outer join",
    "asof join",
    "lt join",
    "splice join",
    "window join",
    "horizon join",
];

impl<'a> QuestDbAnalyzer<'_, 'a> {
    pub(super) fn from(
        &mut self,
        words: &mut SqlTokens<'a>,
        scope: &mut QueryScope<'a>,
    ) -> Result<()> {
        self.source(words, scope)?;
        if words.eat("timestamp") {
            let mut inside = words.expect_group()?;
            self.column(&mut inside, scope)?;
            inside.finish()?;
        }
        self.latest(words, scope)?;
        loop {
            let window = words.at("window");
            let horizon = words.at("horizon");
            if !words.eat_any(JOINS) {
                return Ok(());
            }
            self.source(words, scope)?;
            // `ON (a, b)` joins on columns that both sides have. A name counts as read in every
            // table that has it, so both sides are covered.
            if words.eat("on") {
                self.expression(words, scope)?;
            }
            if window {
                self.frame(words, scope)?;
                words.eat_any(&["include prevailing", "exclude prevailing"]);
            } else if horizon {
                horizon_offsets(words, scope)?;
            } else if words.eat("tolerance") {
                self.expression(words, scope)?;
            }
        }
    }

    /// Reads one source and its alias.
    pub(super) fn source(
        &mut self,
        words: &mut SqlTokens<'a>,
        scope: &mut QueryScope<'a>,
    ) -> Result<()> {
        let offset = words.offset();
        let is_variable = names::variable(&mut { *words })
            .and_then(|name| self.declared(&name))
            .map(|own| own.pinned_name.clone());
        let (mut source, cte) = self.rows(words)?;
        if words.eat("as") || !(words.is_empty() || words.at_any(NOT_AN_ALIAS)) {
            source.names.push(names::name(words)?);
        } else if let Some((pinned_name, alias)) = cte {
            // The CTE's own name stays, as an alias.
            self.collector.edits.replace(
                offset,
                format!("{} {alias}", is_variable.unwrap_or(pinned_name)),
            );
        }
        self.collector.spend_columns(source.free.names.len() + 1)?;
        scope.sources.push(source);
        Ok(())
    }

    /// A table as a source. This alone does not count as reading the table.
    pub(super) fn stored(&mut self, relation: &'a std::sync::Arc<Relation>) -> FromSource<'a> {
        let table = Some((self.collector.table(relation), &**relation));
        FromSource {
            names: vec![relation.name.clone()],
            table,
            free: ResultNames::default(),
        }
    }

    /// Reads a source without its alias. For a CTE, gives also its pinned name and its name as
    /// written.
    fn rows(
        &mut self,
        words: &mut SqlTokens<'a>,
    ) -> Result<(FromSource<'a>, Option<(String, &'a str)>)> {
        if let Some(mut value) = self.variable(words)? {
            let source = self.nested(|reader| reader.rows(&mut value))?;
            return value.finish().map(|()| source);
        }
        if let Some(inside) = words.group() {
            let mut free = self.query(inside)?;
            let names = std::mem::take(&mut free.qualifiers);
            return Ok((
                FromSource {
                    names,
                    table: None,
                    free,
                },
                None,
            ));
        }
        let offset = words.offset();
        let kind = words.kind();
        let written = words.peek().map_or("", |token| token.text);
        let mut parts = if kind == Some(SqlTokenKind::String) {
            vec![names::name_or_string(words)?]
        } else {
            names::dotted(words)?
        };
        let may_be_cte = kind != Some(SqlTokenKind::String) && parts.len() == 1;
        if parts.len() == 2
            && parts.first().is_some_and(|schema| schema == PUBLIC)
            && !words.at("(")
        {
            self.without_schema(&parts.join("."))?;
            parts.remove(0);
        }
        let name = parts.join(".");
        let function = |name| FromSource {
            names: vec![name],
            table: None,
            free: ResultNames {
                open: true,
                ..ResultNames::default()
            },
        };
        if let Some(arguments) = words.group() {
            let mut scope = QueryScope::default();
            self.call(&name, arguments, &mut scope)?;
            return self
                .resolve_mentions(scope, &ResultNames::default(), words.text)
                .map(|()| (function(name), None));
        }
        self.collector.spend(self.ctes.len())?;
        if let Some(cte) = self.ctes.iter().rfind(|cte| may_be_cte && cte.name == name) {
            self.collector.edits.replace(offset, &cte.pinned_name);
            let source = FromSource {
                names: vec![name],
                table: None,
                free: cte.columns.clone(),
            };
            return Ok((source, Some((cte.pinned_name.clone(), written))));
        }
        match self.table(&name)? {
            Some(relation) => {
                if relation.kind == RelationKind::View {
                    self.view_parameters(words.text)?;
                }
                // Quoted, the name cannot be taken for a keyword.
                if may_be_cte && kind == Some(SqlTokenKind::Word) {
                    self.collector.edits.replace(offset, quoted(written));
                }
                let source = self.stored(relation);
                source
                    .table
                    .into_iter()
                    .for_each(|(table, _)| self.collector.read_rows(table));
                Ok((source, None))
            }
            None if self.is_function(&name) => {
                self.function(&name).map(|()| (function(name), None))
            }
            None => Err(unknown_table(&name).at(words.text, offset)),
        }
    }

    /// Checks the variables of a statement that reads a view. A variable may override one inside
    /// the view, whose tables are not known here, so no variable may name a column.
    fn view_parameters(&mut self, text: &str) -> Result<()> {
        for Variable {
            name,
            pinned_name,
            value,
        } in self.variables.clone()
        {
            if name != pinned_name {
                return Err(Error::unsupported(format!(
                    "{name} is declared twice in a statement that reads a view"
                )));
            }
            let mut scope = QueryScope::default();
            self.collector.spend_columns(value.tokens.len())?;
            self.expressions(value, &mut scope)?;
            self.resolve_mentions(scope, &ResultNames::default(), text)
                .map_err(|error| {
                    error.with_hint(
                        "In a statement that reads a view, a variable cannot name a column.",
                    )
                })?;
        }
        Ok(())
    }
}

/// Reads `RANGE FROM a TO b STEP c AS h` or `LIST (a, b) AS h`, which is a source of two columns.
fn horizon_offsets(words: &mut SqlTokens, scope: &mut QueryScope) -> Result<()> {
    if words.eat("list") {
        let mut offsets = words.expect_group()?;
        while offsets.eat_any(&[",", "-", "+"]) || number(&mut offsets) {}
        offsets.finish()?;
    } else {
        words.expect("range from")?;
        while words.eat_any(&["to", "step", "-", "+"]) || number(words) {}
    }
    words.expect("as")?;
    let free = ResultNames {
        names: vec!["offset".into(), "timestamp".into()],
        ..ResultNames::default()
    };
    scope.sources.push(FromSource {
        names: vec![names::name(words)?],
        table: None,
        free,
    });
    Ok(())
}
