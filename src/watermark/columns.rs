//! Decides which columns of a result hold readings, as opposed to counts and times.
//!
//! The statement says which of its items are readings. If it has both kinds, each column must be
//! traced to its kind, and a wildcard makes positions useless for that. So the name is read as the
//! expression that the backend wrote it from. Whatever stays in doubt is a reading.

use foldhash::HashSet;

use crate::dialect::iotdb::{Expr, Page, Select, SeriesPath};
use crate::path::is_name_char;
use crate::value::{DataType, Header, Literal};

/// Functions whose result is a count or a time, whatever they are given.
const COUNTS_AND_TIMES: [&str; 11] = [
    "count",
    "count_if",
    "count_time",
    "max_time",
    "min_time",
    "non_zero_count",
    "non_zero_duration",
    "time_difference",
    "time_duration",
    "zero_count",
    "zero_duration",
];

/// Functions whose result is a value of their first argument.
const SELECTORS: [&str; 2] = ["max_by", "min_by"];

/// What a select list says about its columns. "Exact" is the opposite of "reading".
#[derive(Default)]
pub struct SelectList {
    reading_aliases: HashSet<String>,
    exact_aliases: HashSet<String>,
    /// The names of exact columns that read no series, and so are in every result.
    certain: HashSet<String>,
    /// For each reading without an alias, how its first call starts in a name, as in `sum(`. It is
    /// empty for one that calls nothing.
    reading_calls: HashSet<String>,
    has_reading: bool,
    /// Whether an exact item has no alias.
    has_unnamed_exact: bool,
    has_end_time: bool,
    /// Whether a series is named by its measurement alone, and not by its path.
    has_short_names: bool,
    /// Whether `Time` inside a longer name might be a measurement. The embedded backend allows one
    /// of that name.
    may_read_time: bool,
    /// Whether a reading has text that could pass for a part of an expression. The backends copy
    /// text into names without escaping it.
    has_misleading_text: bool,
}

impl SelectList {
    pub fn of(select: &Select) -> Self {
        let mut list = Self {
            has_short_names: select.align_by_device || !select.group_by.tags.is_empty(),
            ..Self::default()
        };
        for item in &select.items {
            let expr = &item.expr;
            if *expr == Expr::EndTime && select.group_by.rows.is_some() {
                // IoTDB ignores its alias.
                list.has_end_time = true;
                continue;
            }
            let reads = is_reading(expr);
            list.has_reading |= reads;
            match (reads, &item.alias) {
                (true, Some(alias)) => _ = list.reading_aliases.insert(alias.clone()),
                (true, None) => {
                    list.reading_calls.insert(first_call(expr));
                    list.may_read_time |= list.has_short_names
                        && !matches!(expr, Expr::Path(_))
                        && expr.paths().any(may_be_time);
                    list.has_misleading_text |= has_misleading_text(expr);
                }
                (false, Some(alias)) => _ = list.exact_aliases.insert(alias.clone()),
                (false, None) => list.has_unnamed_exact = true,
            }
            // SLIMIT and SOFFSET can leave out any column.
            if expr.paths().next().is_none() && !reads && select.series == Page::default() {
                let own = (*expr == Expr::Time).then(|| "Time".into());
                list.certain.extend(item.alias.clone().or(own));
            }
        }
        list
    }

    /// Whether the column `name` of `header` holds readings. Columns of the same name get the same
    /// answer, since IoTDB fills them all with the values of the last.
    pub fn is_reading(&self, name: &str, header: &Header) -> bool {
        let namesakes = header.fields.iter().skip(1);
        let mut namesakes = namesakes.filter(|field| field.name == name);
        if self.reading_aliases.contains(name) {
            true
        } else if self.has_end_time && name == "__endTime"
            || self.certain.contains(name) && namesakes.nth(1).is_none()
        {
            false
        } else if self.exact_aliases.contains(name) {
            self.could_name_a_reading(name)
        } else {
            // A backend might also drop the alias of a reading.
            !self.has_unnamed_exact
                || self.could_name_a_reading(name)
                || self.has_reading && self.shows_a_series(name)
        }
    }

    /// Whether the backend could have given `name` to a reading without an alias.
    fn could_name_a_reading(&self, name: &str) -> bool {
        let lower = name.to_ascii_lowercase();
        self.reading_calls.iter().any(|call| lower.contains(call))
            && (self.has_short_names || name.contains("root."))
            && (self.has_misleading_text || self.shows_a_series(name))
    }

    /// As [`is_reading`], for an expression that a backend has written as a column's name.
    fn shows_a_series(&self, name: &str) -> bool {
        if self.has_short_names && name == "Time" {
            return true;
        }
        let mut rest = name;
        // For each open parenthesis, whether only its first argument matters.
        let mut open = Vec::new();
        while let Some(first) = rest.chars().next() {
            let end = rest.find(|c| !is_name_char(c) && c != '.');
            let (word, after) = rest.split_at(end.unwrap_or(rest.len()));
            let is_one_of = |names: &[&str]| is_among(word, names);
            let next = match after.strip_prefix('(') {
                Some(arguments) if is_one_of(&COUNTS_AND_TIMES) => past_arguments(arguments),
                Some(arguments) => {
                    open.push(is_one_of(&SELECTORS));
                    Some(arguments)
                }
                None if word == "Time" && (!self.may_read_time || open.contains(&true)) => {
                    Some(after)
                }
                None if first.is_ascii_digit() && word.parse::<f64>().is_ok() => Some(after),
                None if !word.is_empty() || first == '`' => None,
                None if first == ',' && open.pop_if(|selects| *selects).is_some() => {
                    past_arguments(rest)
                }
                None => {
                    open.pop_if(|_| first == ')');
                    past_cast_type(rest).or(rest.get(first.len_utf8()..))
                }
            };
            let Some(next) = next else {
                return true;
            };
            rest = next;
        }
        false
    }
}

/// Whether the values of a series can show in `expr`.
pub fn is_reading(expr: &Expr) -> bool {
    let mut pending = vec![expr];
    while let Some(expr) = pending.pop() {
        match expr {
            // Without groups, IoTDB takes `__endTime` for a measurement.
            Expr::Path(_) | Expr::EndTime => return true,
            Expr::Call(call) if is_among(&call.name, &COUNTS_AND_TIMES) => {}
            Expr::Call(call) if is_among(&call.name, &SELECTORS) => {
                pending.extend(call.arguments.first());
            }
            other => pending.extend(other.operands()),
        }
    }
    false
}

fn is_among(function: &str, names: &[&str]) -> bool {
    names.iter().any(|name| name.eq_ignore_ascii_case(function))
}

fn first_call(expr: &Expr) -> String {
    let call = expr.walk().find_map(|expr| match expr {
        Expr::Call(call) if call.name.chars().all(is_name_char) => Some(call),
        _ => None,
    });
    call.map_or_else(String::new, |call| call.name.to_ascii_lowercase() + "(")
}

fn may_be_time(path: &SeriesPath) -> bool {
    let name = path.nodes().last().and_then(|node| node.name());
    name.is_none_or(|name| name.as_str() == "Time")
}

fn has_misleading_text(expr: &Expr) -> bool {
    let misleads = |text: &str| text.contains(['(', ')', '`', ',']);
    let in_node = |expr: &Expr| match expr {
        Expr::Call(call) => misleads(&call.name) || !call.attributes.is_empty(),
        Expr::Like { escape, .. } => escape.is_some(),
        _ => false,
    };
    let in_literal = |literal: &&mut Literal| match literal {
        Literal::Text(text) | Literal::Untyped(text) => misleads(text),
        other => matches!(other, Literal::Bytes(_)),
    };
    expr.walk().any(in_node) || expr.clone().literals_mut().iter().any(in_literal)
}

/// What follows the parenthesis that closes the arguments which `text` starts in.
fn past_arguments(text: &str) -> Option<&str> {
    let mut depth = 0_usize;
    let mut quoted = false;
    for (at, byte) in text.bytes().enumerate() {
        match byte {
            b'`' => quoted ^= true,
            _ if quoted => {}
            b'(' => depth += 1,
            b')' if depth == 0 => return text.get(at + 1..),
            b')' => depth -= 1,
            _ => {}
        }
    }
    None
}

/// The rest of `text` from the parenthesis that ends a `CAST`, if it starts with the cast's type.
fn past_cast_type(text: &str) -> Option<&str> {
    let rest = text.strip_prefix(" AS ")?;
    let (name, rest) = rest.split_at(rest.find(')')?);
    DataType::from_name(name).map(|_| rest)
}
