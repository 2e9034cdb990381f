//! Aggregating scans window by window. Each point is read once, however much the windows overlap.

use crate::budget::{Reservation, checkpoint};
use foldhash::HashMap;

use super::aggregate::{Aggregate, AggregateFunction, Partial};
use super::bind::Needed;
use super::filter::Filter;
use super::scan::{Scan, ScanContext};
use super::term::Term;
use super::windows::{Window, WindowGrid};
use crate::backend::embedded::limits::{PARTIAL_RESULTS, ROW_TEXT_BYTES};
use crate::backend::embedded::storage::PointSource;
use crate::error::Result;
use crate::value::Value;

/// The aggregates of one device, or of a whole query.
pub struct Groups {
    reading: ScanContext,
    windows: Option<WindowGrid>,
    next: u64,
    feeds: Vec<Feed>,
    values: Vec<Value<'static>>,
    /// That of the feeds' panes.
    memory: Reservation,
}

/// A scan, and the aggregates that take its rows.
struct Feed {
    scan: Scan,
    /// The [`ScanContext::rank`] of the current row: `None` before the start, and `Some(None)`
    /// after the end.
    rank: Option<Option<i64>>,
    /// Each aggregate's argument, and the aggregate's position in `Groups::values`.
    arguments: Vec<(Term, usize)>,
    /// Whether the aggregates all pick the first point that the scan gives them, so that the scan
    /// can stop once each has a value.
    settles: bool,
    panes: Panes,
}

/// Partial results for the panes of the current window. A pane is a stretch of time within which no
/// window starts or ends.
///
/// It is a queue made of two stacks, which gives the total of all in constant time.
struct Panes {
    functions: Vec<AggregateFunction>,
    /// The older panes, with the oldest at the end. Each also totals the newer panes in this stack.
    leaving: Vec<Pane>,
    /// The newer panes, with the oldest first. Each holds only its own rows.
    entered: Vec<Pane>,
    entered_total: Vec<Partial>,
    /// The most panes and the largest pane so far.
    peak: (usize, usize),
}

struct Pane {
    /// The rank of its first row.
    rank: i64,
    partials: Vec<Partial>,
}

impl Groups {
    pub fn new(
        reading: &ScanContext,
        needed: Needed,
        filter: &Filter,
        windows: Option<WindowGrid>,
    ) -> Self {
        let values = vec![Value::Null; needed.aggregates.len()];
        let mut feeds: HashMap<(Option<Vec<PointSource>>, Option<bool>), Feed> = HashMap::default();
        for (
            position,
            Aggregate {
                function,
                mut argument,
            },
        ) in needed.aggregates.into_iter().enumerate()
        {
            // If an aggregate ignores rows that lack its own series, those series are scanned
            // without a join to the others.
            let own = filter
                .conditions
                .is_empty()
                .then(|| isolate(&mut argument, &needed.sources))
                .flatten();
            let latest = function.takes_latest().filter(|_| windows.is_none());
            let feed = feeds.entry((own, latest)).or_insert_with_key(|(own, _)| {
                let reading = ScanContext {
                    descending: latest.unwrap_or(reading.descending),
                    ..reading.clone()
                };
                Feed::new(
                    Scan::new(&reading, own.as_ref().unwrap_or(&needed.sources), filter),
                    latest.is_some(),
                )
            });
            feed.arguments.push((argument, position));
            feed.panes.functions.push(function);
            feed.panes.entered_total.push(Partial::default());
        }
        Self {
            reading: reading.clone(),
            windows,
            next: 0,
            feeds: feeds.into_values().collect(),
            values,
            memory: Reservation::strict(),
        }
    }

    /// The time of the next window, and the value of each aggregate in it.
    pub fn next(&mut self) -> Result<Option<(i64, &[Value<'static>])>> {
        checkpoint()?;
        let number = self.next;
        let window = match &self.windows {
            Some(windows) => windows.get(number),
            None => (number == 0).then_some(Window::WHOLE),
        };
        let Some(window) = window else {
            return Ok(None);
        };
        self.next += 1;
        for feed in &mut self.feeds {
            feed.panes.drop_before(window.first);
            while let Some(rank) = feed.first_within(window)? {
                let cut = self
                    .windows
                    .as_ref()
                    .map_or(i64::MAX, |windows| windows.last_before_next(number, rank));
                feed.read_pane(rank, cut.min(window.last))?;
                if let Some(growth) = feed.panes.growth() {
                    self.memory.grow(growth)?;
                }
                let kept = (feed.panes.len() - 1).saturating_mul(self.reading.width);
                PARTIAL_RESULTS.check(
                    kept,
                    "Use a longer step, a shorter interval or fewer columns.",
                )?;
            }
            for ((_, position), value) in feed.arguments.iter().zip(feed.panes.results()) {
                if let Some(slot) = self.values.get_mut(*position) {
                    *slot = value;
                }
            }
        }
        Ok(Some((window.label, &self.values)))
    }
}

impl Feed {
    fn new(scan: Scan, settles: bool) -> Self {
        let (functions, leaving, entered, entered_total) = Default::default();
        let panes = Panes {
            functions,
            leaving,
            entered,
            entered_total,
            peak: (0, 0),
        };
        Self {
            scan,
            rank: None,
            arguments: Vec::new(),
            settles,
            panes,
        }
    }

    /// The rank of the first row in `window` that is not in a pane yet.
    fn first_within(&mut self, window: Window) -> Result<Option<i64>> {
        loop {
            match self.rank {
                Some(rank) if rank.is_none_or(|rank| rank >= window.first) => {
                    return Ok(rank.filter(|rank| *rank <= window.last));
                }
                _ => self.rank = Some(self.scan.advance()?),
            }
        }
    }

    /// Reads the rows from the current one, at `rank`, up to `last`.
    fn read_pane(&mut self, rank: i64, last: i64) -> Result<()> {
        let mut partials = vec![Partial::default(); self.arguments.len()];
        while self.rank.flatten().is_some_and(|rank| rank <= last) {
            let row = self.scan.row();
            let mut bytes = 0;
            let aggregates = self.panes.functions.iter().zip(&self.arguments);
            for ((function, (argument, _)), partial) in aggregates.zip(&mut partials) {
                function.add(partial, row.time, &argument.value(row));
                bytes += partial.text_bytes();
                ROW_TEXT_BYTES.check(bytes, "Select fewer TEXT columns.")?;
            }
            let settled = self.settles && !partials.iter().any(Partial::is_empty);
            self.rank = Some(if settled { None } else { self.scan.advance()? });
        }
        merge(
            &self.panes.functions,
            &mut self.panes.entered_total,
            &partials,
        );
        self.panes.entered.push(Pane { rank, partials });
        Ok(())
    }
}

impl Panes {
    fn len(&self) -> usize {
        self.leaving.len() + self.entered.len()
    }

    /// By how many bytes the newest pane has raised the most that the panes can have taken.
    fn growth(&mut self) -> Option<usize> {
        let newest = &self.entered.last()?.partials;
        let texts: usize = newest.iter().map(Partial::text_bytes).sum();
        let bytes = size_of::<Pane>() + size_of_val(&**newest) + texts;
        let (count, largest) = self.peak;
        // The totals take as much as one more pane.
        self.peak = (count.max(self.len() + 1), largest.max(bytes));
        Some(self.peak.0 * self.peak.1 - count * largest).filter(|growth| *growth > 0)
    }

    fn drop_before(&mut self, rank: i64) {
        while self
            .leaving
            .last()
            .or(self.entered.first())
            .is_some_and(|oldest| oldest.rank < rank)
        {
            if self.leaving.is_empty() {
                for mut pane in self.entered.drain(..).rev() {
                    if let Some(newer) = self.leaving.last() {
                        merge(&self.functions, &mut pane.partials, &newer.partials);
                    }
                    self.leaving.push(pane);
                }
                self.entered_total.fill(Partial::default());
            }
            self.leaving.pop();
        }
    }

    fn results(&self) -> impl Iterator<Item = Value<'static>> {
        self.functions
            .iter()
            .zip(&self.entered_total)
            .enumerate()
            .map(|(at, (function, entered))| {
                let mut total = entered.clone();
                if let Some(older) = self
                    .leaving
                    .last()
                    .and_then(|oldest| oldest.partials.get(at))
                {
                    function.merge(&mut total, older);
                }
                function.finish(total)
            })
    }
}

fn merge(functions: &[AggregateFunction], partials: &mut [Partial], others: &[Partial]) {
    for ((function, partial), other) in functions.iter().zip(partials).zip(others) {
        function.merge(partial, other);
    }
}

/// If `argument` is null whenever one of its series is, returns those series, and renumbers the
/// argument's inputs for a scan of them alone.
fn isolate(argument: &mut Term, sources: &[PointSource]) -> Option<Vec<PointSource>> {
    let inputs = argument.required_inputs()?;
    let mut used: Vec<usize> = inputs.iter().map(|input| **input).collect();
    used.sort_unstable();
    used.dedup();
    let own = used
        .iter()
        .map(|at| sources.get(*at).copied())
        .collect::<Option<_>>()?;
    inputs
        .into_iter()
        .for_each(|input| *input = used.partition_point(|at| at < input));
    Some(own)
}
