//! Expands the paths of an expression to series. An expression stands for every combination of the
//! series that its paths match.
//!
//! A query learns of series only here, and only by the patterns that were checked for it.

use crate::budget::{self, checkpoint};
use std::iter::once;
use std::rc::Rc;

use foldhash::HashMap;

use crate::backend::embedded::limits::{SERIES, TERMS};
use crate::backend::embedded::storage::{BranchRef, PointSource, SeriesWalk, StorageSnapshot};
use crate::dialect::iotdb::{Expr, SeriesPath};
use crate::error::{Error, Result};
use crate::path::{Name, Node, Pattern};
use crate::value::Literal;

/// A series in an expression.
#[derive(Clone)]
pub struct Operand {
    pub device: Pattern,
    /// The name or alias that the query reached it by.
    pub name: Name,
    pub own_name: Name,
    pub source: PointSource,
}

/// What a relative path is appended to: the prefixes of `FROM`, or one device.
#[derive(Clone, Copy)]
pub enum PathPrefixes<'a> {
    Prefixes(&'a [Pattern]),
    Device(&'a BranchRef),
}

/// What becomes of a path that matches no series.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Missing {
    /// It adds no combination, as in the select list.
    Dropped,
    /// It is null, even if it does match under another prefix, as in a condition.
    Null,
}

/// Finds the series of one statement, and enforces the limits on series and terms.
pub struct Expander<'a> {
    snapshot: &'a StorageSnapshot,
    now: i64,
    scope: PathPrefixes<'a>,
    matches: HashMap<(&'a SeriesPath, Missing), Rc<[Option<Operand>]>>,
    series: usize,
    terms: usize,
}

/// Text of this length counts as one term.
const TERM_BYTES: usize = 48;
/// What a term takes, with its share of its column.
const TERM_MEMORY_BYTES: usize = 160;
/// What a series takes while a query is open, beside its path and its points.
pub const SERIES_MEMORY_BYTES: usize = 1 << 10;

impl<'a> Expander<'a> {
    pub fn new(snapshot: &'a StorageSnapshot, prefixes: &'a [Pattern], now: i64) -> Self {
        Self {
            snapshot,
            now,
            scope: PathPrefixes::Prefixes(prefixes),
            matches: HashMap::default(),
            series: 0,
            terms: 0,
        }
    }

    pub fn enter(&mut self, scope: PathPrefixes<'a>) {
        self.scope = scope;
        self.matches.clear();
    }

    /// Calls `each` with every combination: one operand for each path of `expr`. The last path's
    /// operand changes fastest.
    pub fn combine(
        &mut self,
        expr: &'a Expr,
        missing: Missing,
        mut each: impl FnMut(&[Option<&Operand>]) -> Result<()>,
    ) -> Result<()> {
        let choices = expr
            .paths()
            .map(|path| self.matches(path, missing))
            .collect::<Result<Vec<_>>>()?;
        let count = choices
            .iter()
            .fold(1, |count: usize, choice| count.saturating_mul(choice.len()));
        if count == 0 {
            return Ok(());
        }
        self.charge(count.saturating_mul(expr.walk().map(weight).sum()))?;
        let mut operands = vec![None; choices.len()];
        for number in 0..count {
            checkpoint()?;
            let mut rest = number;
            for (operand, choice) in operands.iter_mut().zip(&choices).rev() {
                *operand = choice.get(rest % choice.len()).and_then(Option::as_ref);
                rest /= choice.len();
            }
            let names = operands
                .iter()
                .flatten()
                .map(|operand| operand.path_length());
            self.charge(names.sum::<usize>() / TERM_BYTES)?;
            each(&operands)?;
        }
        Ok(())
    }

    fn charge(&mut self, terms: usize) -> Result<()> {
        self.terms = self.terms.saturating_add(terms);
        TERMS.check(
            self.terms,
            "An expression is repeated for every combination of the series that its paths match. Name fewer.",
        )?;
        budget::charge(terms * TERM_MEMORY_BYTES)
    }

    fn matches(&mut self, path: &'a SeriesPath, missing: Missing) -> Result<Rc<[Option<Operand>]>> {
        if let Some(known) = self.matches.get(&(path, missing)) {
            return Ok(known.clone());
        }
        let walks: Box<dyn Iterator<Item = Result<SeriesWalk>>> = match self.scope {
            PathPrefixes::Prefixes(prefixes) => Box::new(
                path.under(prefixes)
                    .map(|pattern| Ok(SeriesWalk::new(&pattern?))),
            ),
            PathPrefixes::Device(device) => {
                Box::new(once(Ok(SeriesWalk::within(device, measurement(path)?))))
            }
        };
        let mut all = Vec::new();
        for walk in walks {
            let found = self.gather(walk?)?;
            if found.is_empty() && missing == Missing::Null {
                all = vec![None];
                break;
            }
            all.extend(found.into_iter().map(Some));
        }
        Ok(self
            .matches
            .entry((path, missing))
            .or_insert(all.into())
            .clone())
    }

    /// The series that `walk` finds, sorted by path.
    fn gather(&mut self, mut walk: SeriesWalk) -> Result<Vec<Operand>> {
        let mut operands = Vec::new();
        while let Some(found) = walk.next(&self.snapshot.tables()?.catalog)? {
            self.series += 1;
            SERIES.check(self.series, "Use narrower patterns.")?;
            let source = found.device.source(&found.series, self.now);
            budget::charge(SERIES_MEMORY_BYTES + 2 * found.written.as_str().len())?;
            if operands
                .last()
                .is_none_or(|last: &Operand| last.device != found.device.path)
            {
                budget::charge(found.device.path.bytes())?;
            }
            self.snapshot.will_read(source);
            operands.push(Operand {
                device: found.device.path,
                name: found.written,
                own_name: found.name,
                source,
            });
        }
        operands.sort_by(|left, right| left.names().cmp(right.names()));
        Ok(operands)
    }
}

impl Operand {
    /// The names of its path, after `root`.
    pub fn names(&self) -> impl Iterator<Item = &Name> {
        self.device
            .nodes()
            .iter()
            .filter_map(Node::name)
            .chain([&self.name])
    }

    fn path_length(&self) -> usize {
        self.names().map(|name| 1 + name.as_str().len()).sum()
    }
}

/// The one node that a path may have under `ALIGN BY DEVICE`.
pub fn measurement(path: &SeriesPath) -> Result<&Node> {
    match path {
        SeriesPath::Suffix(nodes)
            if let [node] = nodes.as_slice()
                && *node != Node::Many =>
        {
            Ok(node)
        }
        _ => Err(Error::invalid(
            "with ALIGN BY DEVICE, a series is named by one node, which cannot be **",
        )
        .with_hint("Put the device in FROM.")),
    }
}

/// How many terms one node of an expression counts as.
fn weight(expr: &Expr) -> usize {
    let literal = |literal: &Literal| match literal {
        Literal::Number(text) | Literal::Text(text) | Literal::Untyped(text) => {
            1 + text.len() / TERM_BYTES
        }
        Literal::Time(time) => 1 + time.shifts.len(),
        _ => 1,
    };
    match expr {
        Expr::Literal(value)
        | Expr::Like { pattern: value, .. }
        | Expr::Regexp { pattern: value, .. } => literal(value),
        Expr::In { values, .. } => values.iter().map(literal).sum(),
        _ => 1,
    }
}
