//! `SELECT … FROM table`.

use super::layout::{OutputKind, RowMode, SelectLayout};
use super::names::{DeviceTable, column_to_sql, measurement};
use super::to_sql::ColumnReference;
use super::{reread, unsupported};
use crate::dialect::cursor::Cursor;
use crate::dialect::identifier;
use crate::dialect::iotdb::Statement;
use crate::dialect::lexer::{Token, TokenKind};
use crate::error::{Error, Result};
use crate::limits::Limits;

const CLAUSES: &[&str] = &[
    "WHERE", "GROUP", "HAVING", "FILL", "ORDER", "LIMIT", "OFFSET",
];
/// Words that are constants, and so never name a column.
const CONSTANTS: &[&str] = &["NULL", "TRUE", "FALSE"];

/// One entry of the select list.
struct SelectEntry {
    /// In IoTDB's SQL.
    spelt: String,
    output: OutputKind,
    label: String,
}

/// Translates a query of a table into IoTDB's SQL. `cursor` stands after `SELECT`.
pub(super) fn translate(
    mut cursor: Cursor<'_>,
    search_path: &[String],
    limits: &Limits,
) -> Result<(Statement, SelectLayout)> {
    let list = take_until(&mut cursor, &["FROM"]);
    cursor.expect("FROM")?;
    let mut table = DeviceTable::read(&mut cursor, search_path)?;
    if (cursor.eat("AS") || !cursor.token.is_any(CLAUSES))
        && let Some(alias) = identifier(cursor.token)
    {
        table.called = vec![alias.into()];
        cursor.take();
    }
    if !cursor.is_finished() && !cursor.token.is_any(CLAUSES) {
        return Err(unsupported("it can read only one table"));
    }
    let mut items = Vec::new();
    for tokens in split(&list) {
        items.push(item(&table, tokens, items.len())?);
    }
    // Tools ask for the columns without rows by one of these conditions or by `LIMIT 0`. IoTDB
    // refuses them all.
    let mut header_only = items
        .iter()
        .all(|item| !matches!(item.output, OutputKind::Computed(_) | OutputKind::Count))
        && [
            "WHERE 1 = 0",
            "WHERE 0 = 1",
            "WHERE 1 <>|!= 1",
            "WHERE FALSE",
        ]
        .iter()
        .any(|never| {
            let mut after = cursor;
            after.eat_phrase(never) && after.is_finished() && cursor.eat_phrase(never)
        });
    let filter = table.to_sql(&take_until(&mut cursor, &["ORDER", "LIMIT", "OFFSET"]))?;
    let order = order(&mut cursor, &table, &items, limits)?;
    cursor.eat_phrase("LIMIT ALL");
    header_only |= cursor.eat_phrase("LIMIT 0");
    let page = format!(
        "{} {}",
        if header_only { "LIMIT 1" } else { "" },
        table.to_sql(&take_until(&mut cursor, &[]))?
    );

    let rows = match items.as_slice() {
        [only] if only.output == OutputKind::Count && page.trim().is_empty() => RowMode::Counted,
        _ if items.iter().any(|item| item.output == OutputKind::Count) => {
            return Err(unsupported(
                "count(*) must stand alone, without LIMIT; count a column instead",
            ));
        }
        _ if header_only => RowMode::None,
        _ => RowMode::All,
    };
    let asked = asked(&items);
    let statement = reread(
        &format!(
            "SELECT {asked} FROM {} {filter} {order} {page}",
            table.device
        ),
        limits,
    )?;
    let outputs = items
        .into_iter()
        .map(|item| (item.output, item.label))
        .collect();
    Ok((
        plain(statement)?,
        SelectLayout {
            device: table.device,
            outputs,
            rows,
        },
    ))
}

fn item(table: &DeviceTable, tokens: &[Token<'_>], position: usize) -> Result<SelectEntry> {
    let (tokens, alias) = match tokens {
        [expr @ .., word, alias] if word.is("AS") => (expr, identifier(*alias)),
        [expr @ .., alias]
            if let Some(alias) = identifier(*alias).filter(|_| !alias.is("END"))
                && let Some(last) = expr.last()
                && (last.is(")")
                    || !last.is_any(&["NOT", "DISTINCT"]) && whole(table, expr)?.is_some()) =>
        {
            (expr, Some(alias))
        }
        expr => (expr, None),
    };
    let (spelt, output, label) = match (whole(table, tokens)?, tokens) {
        (Some(ColumnReference::Star), _) => ("*".into(), OutputKind::Star, String::new()),
        (Some(ColumnReference::Column(name)), _) => (
            column_to_sql(&name)?,
            measurement(&name)?.map_or(OutputKind::Time, OutputKind::Series),
            name,
        ),
        (None, [count, open, star, close])
            if count.is("count") && open.is("(") && star.is("*") && close.is(")") =>
        {
            ("*".into(), OutputKind::Count, "count".into())
        }
        (None, _) => {
            let label = match tokens {
                [function, open, .., close] if open.is("(") && close.is(")") => {
                    function.text.to_ascii_lowercase()
                }
                _ => "?column?".into(),
            };
            (
                table.to_sql(tokens)?,
                OutputKind::Computed(format!("c{position}")),
                label,
            )
        }
    };
    Ok(SelectEntry {
        spelt,
        output,
        label: alias.map_or(label, Into::into),
    })
}

/// The column or star that is all of `tokens`.
fn whole(table: &DeviceTable, tokens: &[Token<'_>]) -> Result<Option<ColumnReference>> {
    let found = table
        .reference(tokens)?
        .filter(|(_, taken)| *taken == tokens.len());
    Ok(found
        .map(|(reference, _)| reference)
        .filter(|_| !matches!(tokens, [word] if word.is_any(CONSTANTS))))
}

/// The select list to send to the backend. The backend adds the time by itself, and returns a row
/// wherever any selected series has a value.
fn asked(items: &[SelectEntry]) -> String {
    let all = items
        .iter()
        .any(|item| matches!(item.output, OutputKind::Star | OutputKind::Count))
        || items.iter().all(|item| item.output == OutputKind::Time);
    let series = items
        .iter()
        .filter(|item| !all && matches!(item.output, OutputKind::Series(_)));
    let series: std::collections::BTreeSet<_> = series.map(|item| item.spelt.clone()).collect();
    let computed = items.iter().filter_map(|item| match &item.output {
        OutputKind::Computed(alias) => Some(format!("{} AS {alias}", item.spelt)),
        _ => None,
    });
    all.then(|| "*".into())
        .into_iter()
        .chain(series)
        .chain(computed)
        .collect::<Vec<_>>()
        .join(", ")
}

/// `ORDER BY`, in which a number or an alias stands for that entry of the select list.
fn order(
    cursor: &mut Cursor<'_>,
    table: &DeviceTable,
    items: &[SelectEntry],
    limits: &Limits,
) -> Result<String> {
    if !cursor.eat_phrase("ORDER BY") {
        return Ok(String::new());
    }
    let tokens = take_until(cursor, &["LIMIT", "OFFSET"]);
    let mut keys = Vec::new();
    let labels: foldhash::HashMap<_, _> = items
        .iter()
        .rev()
        .map(|item| (item.label.as_str(), item))
        .collect();
    let mut length = 0;
    for key in split(&tokens) {
        let end = key
            .iter()
            .position(|token| token.is_any(&["ASC", "DESC", "NULLS"]))
            .unwrap_or(key.len());
        let (expr, direction) = key.split_at(end);
        let listed = match expr {
            [number] if number.is_digits() => {
                let at = number
                    .text
                    .parse::<usize>()
                    .ok()
                    .and_then(|number| number.checked_sub(1));
                let known = items
                    .iter()
                    .take_while(|item| item.output != OutputKind::Star)
                    .nth(at.unwrap_or(usize::MAX));
                // A star starts with the time.
                let time = (at == Some(0)).then_some("time");
                Some(
                    known
                        .map(|item| &*item.spelt)
                        .or(time)
                        .ok_or_else(|| unsupported("ORDER BY a name instead"))?,
                )
            }
            [name] => identifier(*name)
                .and_then(|name| labels.get(&*name))
                .map(|item| &*item.spelt),
            _ => None,
        };
        let spelt = listed.map_or_else(|| table.to_sql(expr), |spelt| Ok(spelt.into()))?;
        length += spelt.len();
        if length > limits.statement_bytes {
            return Err(Error::limit(
                "ORDER BY is too long",
                "limits.statement_bytes",
                limits.statement_bytes,
            ));
        }
        keys.push(format!("{spelt} {}", table.to_sql(direction)?));
    }
    Ok(format!("ORDER BY {}", keys.join(", ")))
}

/// Refuses `LAST`, `INTO` and `ALIGN BY DEVICE`, whose results have other columns than a table's.
fn plain(statement: Statement) -> Result<Statement> {
    let inner = if let Statement::WithCasts { statement, .. } = &statement {
        statement
    } else {
        &statement
    };
    match inner {
        Statement::Select(select)
            if !select.last && !select.align_by_device && select.into.is_empty() =>
        {
            Ok(statement)
        }
        _ => Err(unsupported("LAST, INTO and ALIGN BY DEVICE need a path")),
    }
}

/// The tokens up to the end, or to one of `words` outside brackets.
fn take_until<'a>(cursor: &mut Cursor<'a>, words: &[&str]) -> Vec<Token<'a>> {
    let mut tokens = Vec::<Token>::new();
    let mut depth = 0;
    loop {
        let is_column = tokens.last().is_some_and(|last| last.is("."));
        if cursor.token.kind == TokenKind::End
            || depth == 0 && !is_column && cursor.token.is_any(words)
        {
            return tokens;
        }
        depth += nesting(&cursor.token);
        tokens.push(cursor.take());
    }
}

/// The parts between commas outside brackets.
fn split<'t, 'a>(tokens: &'t [Token<'a>]) -> impl Iterator<Item = &'t [Token<'a>]> {
    let mut depth = 0;
    tokens.split(move |token| {
        depth += nesting(token);
        depth == 0 && token.is(",")
    })
}

fn nesting(token: &Token<'_>) -> isize {
    isize::from(token.is_any(&["(", "["])) - isize::from(token.is_any(&[")", "]"]))
}
