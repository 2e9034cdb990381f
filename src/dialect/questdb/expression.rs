//! Expressions: operands with operators between them. Precedence is ignored, since it makes no
//! difference to which columns are read.

use super::names::{Mention, QueryScope};
use super::{QuestDbAnalyzer, names};
use crate::dialect::relational::catalog::fold_questdb;
use crate::dialect::relational::refusal::root_only;
use crate::dialect::relational::scan::SqlTokenKind;
use crate::dialect::relational::words::{SqlTokens, unquote};
use crate::error::{Error, Result, SqlState};

const OPERATORS: &[&str] = &[
    "and",
    "or",
    "in",
    "like",
    "ilike",
    "between",
    "within",
    "not in",
    "not like",
    "not ilike",
    "not between",
    "not within",
    "is not",
    "is",
    "at time zone",
];

const TYPES: &[&str] = &[
    "timestamp with time zone",
    "timestamp without time zone",
    "double precision",
    "bigint",
    "binary",
    "bool",
    "boolean",
    "byte",
    "bytea",
    "char",
    "date",
    "decimal",
    "double",
    "float",
    "float4",
    "float8",
    "geohash",
    "int",
    "int2",
    "int4",
    "int8",
    "integer",
    "interval",
    "ipv4",
    "long",
    "long128",
    "long256",
    "numeric",
    "oid",
    "real",
    "regclass",
    "regprocedure",
    "short",
    "smallint",
    "string",
    "symbol",
    "text",
    "timestamp",
    "timestamp_ns",
    "timestamptz",
    "uuid",
    "varchar",
];

/// The keywords around the offsets in a window frame.
const FRAME_WORDS: &[&str] = &[
    "rows",
    "range",
    "groups",
    "cumulative",
    "between",
    "and",
    "unbounded",
    "preceding",
    "following",
    "current row",
    "exclude current row",
    "exclude group",
    "exclude ties",
    "exclude no others",
];

const UNITS: &[&str] = &[
    "day",
    "days",
    "hour",
    "hours",
    "minute",
    "minutes",
    "second",
    "seconds",
    "millisecond",
    "milliseconds",
    "microsecond",
    "microseconds",
    "nanosecond",
    "nanoseconds",
];

/// Whether a whole expression is a lone column, a lone call or something else.
#[derive(PartialEq, Eq)]
pub(super) enum ExprKind {
    /// A column: its table, if one is written, and its name.
    Name(Option<String>, String),
    Call(String),
    Other,
}

impl<'a> QuestDbAnalyzer<'_, 'a> {
    /// Reads an expression and stops before whatever cannot continue it.
    pub(super) fn expression(
        &mut self,
        words: &mut SqlTokens<'a>,
        scope: &mut QueryScope,
    ) -> Result<ExprKind> {
        self.nested(|reader| {
            let mut alone = true;
            loop {
                while words.eat_any(&["-", "~", "not"]) {
                    alone = false;
                }
                let shape = reader.operand(words, scope)?;
                while reader.suffix(words, scope)? {
                    alone = false;
                }
                if !words.eat_kind(SqlTokenKind::Operator) && !words.eat_any(OPERATORS) {
                    return Ok(if alone { shape } else { ExprKind::Other });
                }
                alone = false;
            }
        })
    }

    /// Reads all of `words` as expressions with commas between them. If there is only one, returns
    /// its kind.
    pub(super) fn expressions(
        &mut self,
        mut words: SqlTokens<'a>,
        scope: &mut QueryScope,
    ) -> Result<ExprKind> {
        let mut shape = self.expression(&mut words, scope)?;
        while words.eat(",") {
            self.expression(&mut words, scope)?;
            shape = ExprKind::Other;
        }
        words.finish().map(|()| shape)
    }

    /// Takes the variable that comes next, if one does, and returns the tokens of its value.
    pub(super) fn variable(&mut self, words: &mut SqlTokens) -> Result<Option<SqlTokens<'a>>> {
        let offset = words.offset();
        let Some(name) = names::variable(words) else {
            return Ok(None);
        };
        let super::Variable {
            value, pinned_name, ..
        } = self.declared(&name).cloned().ok_or_else(|| {
            Error::new(
                SqlState::Syntax,
                format!("the variable {name} is not declared"),
            )
            .at(words.text, offset)
        })?;
        if pinned_name != name {
            self.collector.edits.replace(offset, pinned_name);
        }
        self.collector.spend(self.variables.len())?;
        self.collector
            .spend_columns(value.tokens.len())
            .map(|()| Some(value))
    }

    /// The inside of `OVER (…)`.
    pub(super) fn window(
        &mut self,
        mut words: SqlTokens<'a>,
        scope: &mut QueryScope,
    ) -> Result<()> {
        if !words.is_empty()
            && !words.at_any(&["partition by", "order by"])
            && !words.at_any(FRAME_WORDS)
        {
            names::name(&mut words)?;
        }
        for clause in ["partition by", "order by"] {
            if words.eat(clause) {
                self.keys(&mut words, scope, &[])?;
            }
        }
        self.frame(&mut words, scope)?;
        words.finish()
    }

    /// Reads as much as there is of `ROWS BETWEEN 1 PRECEDING AND CURRENT ROW` and the like.
    pub(super) fn frame(
        &mut self,
        words: &mut SqlTokens<'a>,
        scope: &mut QueryScope,
    ) -> Result<()> {
        loop {
            let bound_follows = words.at_any(&["rows", "range", "groups", "between", "and"]);
            if !words.eat_any(FRAME_WORDS) {
                return Ok(());
            }
            if bound_follows && !words.at_any(FRAME_WORDS) {
                self.expression(words, scope)?;
                words.eat_any(UNITS);
            }
        }
    }

    /// Reads the keys that rows are sorted or grouped by. A key that is just one of `aliases` reads
    /// no further column.
    pub(super) fn keys(
        &mut self,
        words: &mut SqlTokens<'a>,
        scope: &mut QueryScope,
        aliases: &[String],
    ) -> Result<()> {
        let sorting = std::mem::replace(&mut scope.sorting, true);
        loop {
            self.collector.spend(aliases.len())?;
            if matches!(self.expression(words, scope)?, ExprKind::Name(None, name) if aliases.contains(&name))
            {
                scope.mentions.pop();
            }
            words.eat_any(&["asc", "desc"]);
            if !words.eat(",") {
                scope.sorting = sorting;
                return Ok(());
            }
        }
    }

    /// Reads a function's arguments, and checks the function.
    pub(super) fn call(
        &mut self,
        name: &str,
        mut arguments: SqlTokens<'a>,
        scope: &mut QueryScope,
    ) -> Result<()> {
        self.function(name)?;
        if name == "extract"
            && arguments
                .tokens
                .get(1)
                .is_some_and(|second| second.is("from"))
        {
            arguments.next();
            arguments.next();
        }
        arguments.eat("distinct");
        if arguments.is_empty()
            || (name == "count" && arguments.tokens.len() == 1 && arguments.at("*"))
        {
            return Ok(());
        }
        self.expressions(arguments, scope).map(drop)
    }

    fn operand(&mut self, words: &mut SqlTokens<'a>, scope: &mut QueryScope) -> Result<ExprKind> {
        if let Some(value) = self.variable(words)? {
            return self.expressions(value, scope);
        }
        if let Some(inside) = words.group() {
            if !inside.at_any(&["select", "declare"]) {
                return self.expressions(inside, scope);
            }
            self.query(inside)?;
        } else if words.eat("case") {
            self.case(words, scope)?;
        } else if words.eat("cast") {
            let mut inside = words.expect_group()?;
            self.expression(&mut inside, scope)?;
            inside.expect("as")?;
            data_type(&mut inside)?;
            return inside.finish().map(|()| ExprKind::Call("cast".into()));
        } else if words.at_any(&["array [", "["]) {
            words.eat("array");
        } else if !constant(words, scope) {
            return self.named(words, scope);
        }
        Ok(ExprKind::Other)
    }

    /// A column or a call.
    fn named(&mut self, words: &mut SqlTokens<'a>, scope: &mut QueryScope) -> Result<ExprKind> {
        let offset = words.offset();
        let name = names::dotted(words)?.join(".");
        let Some(arguments) = words.group() else {
            // Even a dot inside quotes separates a table from its column.
            let (table, name) = match name.rsplit_once('.') {
                Some((table, name)) => (Some(table.to_owned()), name.to_owned()),
                None => (None, name),
            };
            scope.mentions.push(Mention::Column {
                table: table.clone(),
                name: name.clone(),
                offset,
            });
            return Ok(ExprKind::Name(table, name));
        };
        self.call(&name, arguments, scope)?;
        words.eat_any(&["ignore nulls", "respect nulls"]);
        if words.eat("over") {
            match words.group() {
                Some(window) => self.window(window, scope)?,
                None => drop(names::name(words)?),
            }
        }
        Ok(ExprKind::Call(name))
    }

    fn case(&mut self, words: &mut SqlTokens<'a>, scope: &mut QueryScope) -> Result<()> {
        if !words.at("when") {
            self.expression(words, scope)?;
        }
        while words.eat_any(&["when", "then", "else"]) {
            self.expression(words, scope)?;
        }
        words.expect("end")
    }

    /// Reads a cast or a subscript, if one comes next.
    fn suffix(&mut self, words: &mut SqlTokens<'a>, scope: &mut QueryScope) -> Result<bool> {
        if words.eat("::") {
            return data_type(words).map(|()| true);
        }
        if !words.eat("[") {
            return Ok(false);
        }
        while !words.eat("]") {
            self.expression(words, scope)?;
            if !words.eat_any(&[": ,", ":", ","]) && !words.at("]") {
                return Err(words.unexpected());
            }
        }
        Ok(true)
    }
}

/// Reads a type. Brackets after it hold only numbers, such as `8c`.
pub(super) fn data_type(words: &mut SqlTokens) -> Result<()> {
    if !words.eat_any(TYPES) {
        let name = names::name(words)?;
        return Err(root_only(format_args!("the type {name}")));
    }
    if let Some(mut size) = words.group() {
        while size.eat(",") || number(&mut size) {}
        size.finish()?;
    }
    while words.eat("[ ]") {}
    Ok(())
}

/// Reads something that starts with a digit, such as `5`, `1.5m` or `10s`, if it comes next.
pub(super) fn number(words: &mut SqlTokens) -> bool {
    let digits = |words: &SqlTokens| {
        words.peek().is_some_and(|token| {
            token.kind == SqlTokenKind::Word && token.text.starts_with(|c: char| c.is_ascii_digit())
        })
    };
    let mut rest = *words;
    let whole = digits(&rest) && rest.next().is_some();
    if whole {
        *words = rest;
    }
    if rest.eat(".") && digits(&rest) && rest.next().is_some() {
        *words = rest;
        return true;
    }
    whole || words.eat_kind(SqlTokenKind::HiddenNumber)
}

/// Reads a constant, if one comes next.
fn constant(words: &mut SqlTokens, scope: &mut QueryScope) -> bool {
    let start = *words;
    let mut typed = *words;
    if typed.eat_any(TYPES)
        && matches!(
            typed.kind(),
            Some(SqlTokenKind::String | SqlTokenKind::HiddenString)
        )
    {
        *words = typed;
    }
    let geohash = words
        .peek()
        .is_some_and(|token| token.kind == SqlTokenKind::Word && token.text.starts_with('#'));
    let found = number(words)
        || words.eat_any(&["null", "true", "false", "nan"])
        || [
            SqlTokenKind::String,
            SqlTokenKind::HiddenString,
            SqlTokenKind::Parameter,
        ]
        .into_iter()
        .any(|kind| words.eat_kind(kind))
        || (geohash && words.next().is_some());
    for token in start.before(words).tokens {
        scope.mentions.extend(match token.kind {
            SqlTokenKind::Word | SqlTokenKind::Parameter => {
                Some(Mention::Perhaps(fold_questdb(token.text)))
            }
            SqlTokenKind::String if scope.sorting => {
                Some(Mention::Perhaps(fold_questdb(&unquote(token.text))))
            }
            SqlTokenKind::HiddenNumber if scope.sorting => Some(Mention::Number),
            _ => None,
        });
    }
    found
}
