//! `COPY` on a backend that runs IoTDB's SQL: its grammar, and the series that it names.

mod column;
mod options;
#[cfg(test)]
mod tests;

use crate::budget::charge;
use std::ops::Range;

pub use self::column::{ColumnRole, CopyColumn};
pub use self::options::{CopyOptions, Format, HeaderLine};
use super::cursor::Cursor;
use super::iotdb;
use super::iotdb::{Expr, Select, SelectItem, SeriesPath};
use super::lexer::TokenKind;
use super::pattern::{check_nodes, check_paths};
use crate::error::{Error, Result};
use crate::limits::Limits;
use crate::path::{Node, Pattern};

#[derive(Clone, Debug, PartialEq)]
pub enum CopyStatement {
    Import(CopyTable, CopyOptions),
    Export(CopyTable, CopyOptions),
    /// `COPY (query) TO STDOUT`, with the place of the query in the statement's text.
    ExportQuery(Range<usize>, CopyOptions),
}

/// What stands between `COPY` and `FROM` or `TO`.
#[derive(Clone, Debug, PartialEq)]
pub struct CopyTable {
    /// One device, or with a wildcard the series that may be touched.
    pub path: Pattern,
    /// Empty without a column list.
    pub columns: Vec<CopyColumn>,
}

/// Reads one statement, which may end in `;`.
pub fn parse(text: &str, limits: &Limits) -> Result<CopyStatement> {
    let mut cursor = Cursor::new(text);
    cursor.expect("COPY")?;
    if cursor.is("(") {
        let query = query(&mut cursor)?;
        client_end(&mut cursor)?;
        return Ok(CopyStatement::ExportQuery(
            query,
            CopyOptions::parse(&mut cursor, false)?,
        ));
    }
    let path = path(&mut cursor, limits)?;
    let table = CopyTable {
        columns: columns(&mut cursor, &path, limits)?,
        path,
    };
    // Each column will be a path of its own, and a need.
    charge(table.columns.len().saturating_mul(3 * table.path.bytes()))?;
    let import = cursor.is("FROM");
    cursor.expect_phrase("FROM|TO")?;
    client_end(&mut cursor)?;
    let options = CopyOptions::parse(&mut cursor, import)?;
    Ok(if import {
        CopyStatement::Import(table, options)
    } else {
        CopyStatement::Export(table, options)
    })
}

impl CopyTable {
    /// The series that the statement names, whatever the file holds. Without a column list, all the
    /// series that it could touch.
    pub fn series(&self) -> Result<Vec<Pattern>> {
        let mut series = Vec::new();
        for column in &self.columns {
            match &column.role {
                ColumnRole::Series(Some(device), name) => series.push(device.child(name.clone())?),
                ColumnRole::Series(None, name) => series.push(self.path.child(name.clone())?),
                ColumnRole::Time | ColumnRole::Device | ColumnRole::Unnamed => {}
            }
        }
        if series.is_empty() {
            series.push(if self.path.has_wildcard() {
                self.path.clone()
            } else {
                self.path.child(Node::One)?
            });
        }
        Ok(series)
    }

    /// The `SELECT` that exports [`CopyTable::series`].
    pub fn query(&self) -> Result<iotdb::Statement> {
        let mut select = Select::default();
        if self.path.has_wildcard() && !self.columns.is_empty() {
            return Err(Error::unsupported(
                "an export with a column list takes one device, not a pattern",
            )
            .with_hint("Use COPY (SELECT …) TO STDOUT."));
        }
        for series in self.series()? {
            let Some((device, last)) = series.split_last() else {
                continue;
            };
            select.from = vec![device];
            select.items.push(SelectItem {
                expr: Expr::Path(SeriesPath::Suffix(vec![last.clone()])),
                alias: None,
            });
        }
        Ok(iotdb::Statement::Select(Box::new(select)))
    }
}

/// Finds the query, which runs to the last `) TO`. Parentheses cannot be counted, since `[1, 5)` is
/// a range.
fn query(cursor: &mut Cursor<'_>) -> Result<Range<usize>> {
    cursor.take();
    let start = cursor.token.start;
    let mut ahead = *cursor;
    let mut close = None;
    while ahead.token.kind != TokenKind::End {
        if ahead.sees(") TO") {
            close = Some(ahead);
        }
        ahead.take();
    }
    *cursor = close.ok_or_else(|| ahead.expected(") TO STDOUT"))?;
    let end = cursor.token.start;
    cursor.expect_phrase(") TO")?;
    Ok(start..end)
}

/// A path that is bare, in double quotes, or in quoted pieces as `"schema"."table"`.
fn path(cursor: &mut Cursor<'_>, limits: &Limits) -> Result<Pattern> {
    let start = *cursor;
    let mut spelling = String::new();
    loop {
        match cursor.token.kind {
            TokenKind::DoubleQuoted => {
                let piece = cursor.content()?;
                // A database with series directly under it shows as a table of the same name:
                // `"root.a"."root.a"` is `root.a`.
                if piece.starts_with("root.") && spelling.strip_suffix('.') == Some(&piece) {
                    spelling.clear();
                }
                spelling += &piece;
            }
            TokenKind::Word | TokenKind::BackQuoted => spelling += cursor.take().text,
            _ if cursor.token.is_any(&[".", "*", "**"]) => spelling += cursor.take().text,
            _ => return Err(cursor.expected("a path that starts with root")),
        }
        let goes_on =
            cursor.is_attached() && !cursor.is("(") && !cursor.sees("FROM|TO STDIN|STDOUT");
        if !(goes_on || cursor.is(".") || spelling.ends_with('.')) || cursor.is_finished() {
            break;
        }
    }
    let path: Pattern = spelling.parse().map_err(|error| start.locate(error))?;
    check_nodes(path.nodes().len(), limits)?;
    if path.nodes().is_empty() {
        return Err(start.invalid("COPY takes a device or a pattern, and root is neither"));
    }
    Ok(path)
}

fn columns(cursor: &mut Cursor<'_>, path: &Pattern, limits: &Limits) -> Result<Vec<CopyColumn>> {
    let mut columns = Vec::new();
    if !cursor.eat("(") {
        return Ok(columns);
    }
    loop {
        check_paths(columns.len(), limits)?;
        let start = *cursor;
        let quoted = cursor.token.kind == TokenKind::DoubleQuoted;
        let mut label = match cursor.token.kind {
            TokenKind::DoubleQuoted => cursor.content()?.into_owned(),
            TokenKind::Word | TokenKind::BackQuoted => cursor.take().text.to_owned(),
            _ => return Err(cursor.expected("a column")),
        };
        while !quoted && cursor.is(".") {
            label += cursor.take().text;
            label += cursor.take().text;
        }
        if cursor.eat("(") {
            label = format!("{label}({})", cursor.take().text);
            cursor.expect(")")?;
        }
        columns.push(CopyColumn::parse(&label, path, quoted).map_err(|error| start.locate(error))?);
        if !cursor.eat(",") {
            return cursor.expect(")").map(|()| columns);
        }
    }
}

/// Reads `STDIN` or `STDOUT`. As in PostgreSQL, either means the client, in both directions.
fn client_end(cursor: &mut Cursor<'_>) -> Result<()> {
    if cursor.token.is_string() || cursor.is("PROGRAM") {
        let error =
            Error::unsupported("COPY cannot use a file or a program on the gateway's machine")
                .with_hint(
                    "Use STDIN or STDOUT. psql's \\copy does that with a file of the client's.",
                );
        return Err(cursor.locate(error));
    }
    cursor.expect_phrase("STDIN|STDOUT")
}
