//! Joins, groups and sorts.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{Evaluator, STEP};
use crate::error::Error;
use crate::query::pg_catalog::datum::Datum;
use crate::query::pg_catalog::functions::joined;
use crate::query::pg_catalog::plan::{
    Direction, Join, PlanExpr, RowSource, SelectPlan, Summary, SummaryKind, UnionPlan,
};
use crate::query::pg_catalog::rows::DatumRow;
use crate::query::pg_catalog::snapshot::EvalResult;
use crate::query::pg_catalog::{rows, with_stack};

/// One row of each join.
type Match = Vec<DatumRow>;

impl Evaluator<'_> {
    pub fn query(&mut self, query: &UnionPlan) -> EvalResult<Vec<DatumRow>> {
        let mut rows = Vec::new();
        for (select, distinct) in &query.branches {
            rows.extend(with_stack(|| self.select(select))?);
            if *distinct {
                self.spend(rows.len() * STEP)?;
                drop_repeats(&mut rows);
            }
        }
        rows.sort_by(|a, b| {
            compare(
                query
                    .order
                    .iter()
                    .map(|(at, direction)| (a.get(*at), b.get(*at), *direction)),
            )
        });
        let offset = self.count(query.offset.as_ref())?;
        let limit = self.count(query.limit.as_ref())?;
        let page = rows
            .into_iter()
            .skip(offset.unwrap_or(0))
            .take(limit.unwrap_or(usize::MAX));
        let trim = |row: DatumRow| {
            if row.len() > query.width {
                row.iter().take(query.width).cloned().collect()
            } else {
                row
            }
        };
        Ok(page.map(trim).collect())
    }

    fn count(&mut self, expr: Option<&PlanExpr>) -> EvalResult<Option<usize>> {
        match expr.map(|expr| self.value(expr)).transpose()? {
            Some(Datum::Int(count)) => {
                Ok(Some(count.try_into().map_err(|_| {
                    Error::invalid("LIMIT and OFFSET must not be negative")
                })?))
            }
            _ => Ok(None),
        }
    }

    fn select(&mut self, select: &SelectPlan) -> EvalResult<Vec<DatumRow>> {
        let mut matches = Vec::new();
        if !select.is_barren && self.holds(&select.filter)? {
            self.join(select, 0, &mut matches)?;
        }
        let summarised = match &select.group {
            Some(keys) => self.groups(select, keys, matches)?,
            None => self.numbered(select, matches)?,
        };
        let mut rows = Vec::new();
        for (found, summaries) in summarised {
            self.restore(select, &found);
            self.fill(select.summary_slot, summaries.into());
            if self.holds(&select.having)? {
                self.project(select, &mut rows)?;
            }
        }
        if select.distinct {
            drop_repeats(&mut rows);
        }
        Ok(rows)
    }

    /// Adds the outputs for the current rows: one row, or one for each element of the sets.
    fn project(&mut self, select: &SelectPlan, rows: &mut Vec<DatumRow>) -> EvalResult<()> {
        if select.sets.is_empty() {
            rows.push(self.values(&select.outputs)?.into());
            return Ok(());
        }
        for elements in self.zipped(&select.sets, false)? {
            self.fill(select.set_slot, elements);
            rows.push(self.values(&select.outputs)?.into());
        }
        Ok(())
    }

    /// The arrays side by side, the shorter ones filled up with nulls.
    fn zipped(&mut self, arrays: &[PlanExpr], numbered: bool) -> EvalResult<Vec<DatumRow>> {
        let arrays = self.values(arrays)?;
        let longest = arrays.iter().map(|array| array.elements().len()).max();
        let rows = (0..longest.unwrap_or(0)).map(|at| {
            self.spend(STEP + arrays.len() * size_of::<Datum>())?;
            let elements = (arrays.iter()).map(|array| array.elements().get(at).cloned().into());
            Ok(elements.chain(numbered.then(|| (at + 1).into())).collect())
        });
        rows.collect()
    }

    /// Adds to `matches` every combination of rows that extends the current rows of the first
    /// `depth` joins.
    fn join(
        &mut self,
        select: &SelectPlan,
        depth: usize,
        matches: &mut Vec<Match>,
    ) -> EvalResult<()> {
        let Some(join) = select.joins.get(depth) else {
            self.spend(4 * STEP + depth * size_of::<DatumRow>())?;
            matches.push(
                select
                    .joins
                    .iter()
                    .filter_map(|join| self.slots.get(join.slot))
                    .cloned()
                    .collect(),
            );
            return Ok(());
        };
        let candidates = self.candidates(join)?;
        let mut matched = false;
        for row in candidates
            .iter()
            .map(Some)
            .chain(join.optional.then_some(None))
        {
            self.spend(STEP)?;
            self.fill(join.slot, row.cloned().unwrap_or_default());
            let joined = if row.is_some() {
                self.holds(&join.on)?
            } else {
                !matched
            };
            matched |= joined;
            if joined && self.holds(&join.filter)? {
                with_stack(|| self.join(select, depth + 1, matches))?;
            }
        }
        Ok(())
    }

    /// The rows of a join's source that match its key.
    fn candidates(&mut self, join: &Join) -> EvalResult<Arc<Vec<DatumRow>>> {
        let key = match &join.key {
            Some((_, wanted)) => self.value(wanted)?,
            None => Datum::Bool(true),
        };
        if key == Datum::Null {
            return Ok(Arc::default());
        }
        let changes = matches!(
            join.source,
            RowSource::Correlated(_) | RowSource::Elements { .. }
        );
        if changes || !self.indexes.contains_key(&join.slot) {
            let name = match &join.table_name {
                Some(test) => {
                    let operand = self.value(&test.operand)?;
                    self.spend(operand.text().len())?;
                    test.only_match(&operand)
                }
                None => None,
            };
            if let (RowSource::Relation(relation), Some((0, _)), None) =
                (&join.source, &join.key, &name)
                && let Some(rows) = rows::with_oid(relation, self.snapshot, key.int())?
            {
                return Ok(Arc::new(rows));
            }
            let rows = match &join.source {
                RowSource::Relation(relation) => {
                    rows::rows(relation, self.snapshot, name.as_deref())?
                }
                RowSource::Closed(query) | RowSource::Correlated(query) => self.query(query)?,
                RowSource::Elements { arrays, numbered } => self.zipped(arrays, *numbered)?,
            };
            let mut index = BTreeMap::<_, Arc<Vec<DatumRow>>>::new();
            for row in rows {
                self.spend(STEP + row.iter().map(Datum::size).sum::<usize>())?;
                let own = join
                    .key
                    .as_ref()
                    .map_or(Datum::Bool(true), |(at, _)| row.get(*at).cloned().into());
                Arc::make_mut(index.entry(own).or_default()).push(row);
            }
            self.indexes.insert(join.slot, index);
        }
        Ok(self
            .indexes
            .get(&join.slot)
            .and_then(|index| index.get(&key))
            .cloned()
            .unwrap_or_default())
    }

    fn restore(&mut self, select: &SelectPlan, found: &Match) {
        for (join, row) in select.joins.iter().zip(found) {
            self.fill(join.slot, row.clone());
        }
    }

    /// The first match of each group, with the group's aggregates.
    fn groups(
        &mut self,
        select: &SelectPlan,
        keys: &[PlanExpr],
        matches: Vec<Match>,
    ) -> EvalResult<Vec<(Match, Vec<Datum>)>> {
        let mut groups: BTreeMap<_, Vec<Match>> =
            keys.is_empty().then(Default::default).into_iter().collect();
        for found in matches {
            self.restore(select, &found);
            groups.entry(self.values(keys)?).or_default().push(found);
        }
        let summarise = |members: Vec<Match>| {
            let each = select
                .summaries
                .iter()
                .map(|summary| self.aggregate(select, summary, &members));
            let aggregates = each.collect::<EvalResult<_>>()?;
            Ok((members.into_iter().next().unwrap_or_default(), aggregates))
        };
        groups.into_values().map(summarise).collect()
    }

    fn aggregate(
        &mut self,
        select: &SelectPlan,
        summary: &Summary,
        members: &[Match],
    ) -> EvalResult<Datum> {
        let inputs = self.inputs(select, summary, members)?;
        let values = inputs
            .iter()
            .map(|(_, arguments)| arguments.first().unwrap_or(&Datum::Bool(true)));
        let known = values.clone().filter(|value| **value != Datum::Null);
        Ok(match (summary.kind, inputs.first()) {
            (SummaryKind::Count, _) => known.count().into(),
            (SummaryKind::Least, _) => known.min().cloned().into(),
            (SummaryKind::Greatest, _) => known.max().cloned().into(),
            (SummaryKind::Array, Some(_)) => values.cloned().collect(),
            (SummaryKind::Joined, Some((_, arguments))) if known.clone().next().is_some() => {
                joined(
                    &known.cloned().collect::<Vec<_>>(),
                    arguments.get(1).map_or("", Datum::text),
                )?
            }
            _ => Datum::Null,
        })
    }

    /// Each match with its row numbers.
    fn numbered(
        &mut self,
        select: &SelectPlan,
        matches: Vec<Match>,
    ) -> EvalResult<Vec<(Match, Vec<Datum>)>> {
        let mut numbers = vec![Vec::new(); matches.len()];
        for summary in &select.summaries {
            let mut counts = BTreeMap::<_, i64>::new();
            for (at, partition) in self.inputs(select, summary, &matches)? {
                let count = counts.entry(partition).or_default();
                *count += 1;
                numbers
                    .get_mut(at)
                    .into_iter()
                    .for_each(|own| own.push(Datum::Int(*count)));
            }
        }
        Ok(matches.into_iter().zip(numbers).collect())
    }

    /// Each match's position and the summary's arguments there, in the summary's order.
    fn inputs(
        &mut self,
        select: &SelectPlan,
        summary: &Summary,
        matches: &[Match],
    ) -> EvalResult<Vec<(usize, Vec<Datum>)>> {
        let mut inputs = Vec::new();
        for (at, found) in matches.iter().enumerate() {
            self.spend(4 * STEP)?;
            self.restore(select, found);
            let keys = self.values(summary.order.iter().map(|(key, _)| key))?;
            inputs.push((keys, (at, self.values(&summary.arguments)?)));
        }
        inputs.sort_by(|(a, _), (b, _)| {
            compare(
                summary
                    .order
                    .iter()
                    .enumerate()
                    .map(|(at, (_, direction))| (a.get(at), b.get(at), *direction)),
            )
        });
        Ok(inputs.into_iter().map(|(_, input)| input).collect())
    }
}

fn drop_repeats(rows: &mut Vec<DatumRow>) {
    let mut seen = BTreeSet::new();
    rows.retain(|row| seen.insert(row.clone()));
}

fn compare<'a>(
    keys: impl Iterator<Item = (Option<&'a Datum>, Option<&'a Datum>, Direction)>,
) -> Ordering {
    let mut orders = keys.map(|(a, b, direction)| {
        // Null is the least of all values.
        let by_null = a == Some(&Datum::Null) || b == Some(&Datum::Null);
        if if by_null {
            !direction.nulls_first
        } else {
            direction.descending
        } {
            b.cmp(&a)
        } else {
            a.cmp(&b)
        }
    });
    orders
        .find(|order| order.is_ne())
        .unwrap_or(Ordering::Equal)
}
