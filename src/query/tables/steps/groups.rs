//! Groups rows in memory. The groups come out in the order of their first rows.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;

use super::{set, size_of_row};
use crate::budget::Reservation;
use crate::error::Result;
use crate::query::scalar::{Accumulator, SqlValue, TypedExpr};
use crate::query::tables::plan::GroupStep;
use crate::value::Clock;

type GroupKey = Arc<[SqlValue]>;

#[derive(Default)]
pub struct Groups {
    places: HashMap<GroupKey, usize>,
    groups: VecDeque<(GroupKey, Vec<Accumulator>)>,
    /// That of the last row's group. Rows in the order of time mostly share it.
    last: usize,
    values: Vec<SqlValue>,
    memory: Reservation,
    /// For `values`.
    row_memory: Reservation,
}

impl Groups {
    pub fn new(step: &GroupStep) -> Result<Self> {
        let mut groups = Self::default();
        // Without keys there is one group, even of no rows.
        if step.keys.is_empty() {
            groups.insert(step)?;
        }
        Ok(groups)
    }

    pub fn bytes(&self) -> usize {
        self.memory.bytes()
    }

    pub fn add(&mut self, step: &GroupStep, row: &[SqlValue], clock: &Clock) -> Result<()> {
        self.evaluate(step.keys.iter().map(|(_, key)| key), row, clock)?;
        if self
            .groups
            .get(self.last)
            .is_none_or(|(key, _)| **key != *self.values)
        {
            self.last = match self.places.get(&*self.values) {
                Some(place) => *place,
                None => self.insert(step)?,
            };
        }
        for (place, (_, call)) in step.aggregates.iter().enumerate() {
            self.evaluate(call.inputs.iter(), row, clock)?;
            let group = self.groups.get_mut(self.last);
            if let Some(accumulator) = group.and_then(|(_, all)| all.get_mut(place)) {
                let before = accumulator.size();
                accumulator.add(&call.spec, &self.values)?;
                self.memory
                    .resize(self.memory.bytes() + accumulator.size() - before)?;
            }
        }
        Ok(())
    }

    /// Takes the next group, and puts its keys and aggregates into `row`.
    pub fn read(&mut self, step: &GroupStep, row: &mut [SqlValue]) -> Result<bool> {
        let Some((key, accumulators)) = self.groups.pop_front() else {
            return Ok(false);
        };
        for ((id, _), value) in step.keys.iter().zip(&*key) {
            set(row, *id, value.clone());
        }
        for ((id, call), mut accumulator) in step.aggregates.iter().zip(accumulators) {
            set(row, *id, accumulator.result(&call.spec)?);
        }
        Ok(true)
    }

    fn evaluate<'a>(
        &mut self,
        exprs: impl Iterator<Item = &'a TypedExpr>,
        row: &[SqlValue],
        clock: &Clock,
    ) -> Result<()> {
        self.values.clear();
        let mut bytes = 0;
        for expr in exprs {
            let value = expr.evaluate(row, clock)?;
            bytes += value.size();
            if bytes > self.row_memory.bytes() {
                self.row_memory.resize(bytes)?;
            }
            self.values.push(value);
        }
        Ok(())
    }

    /// Starts the group whose key is `values`, and gives its place.
    fn insert(&mut self, step: &GroupStep) -> Result<usize> {
        let accumulators = step.aggregates.len() * Accumulator::default().size();
        self.memory
            .grow(2 * size_of_row(&self.values) + accumulators)?;
        let (key, place) = (GroupKey::from(&*self.values), self.groups.len());
        self.places.insert(key.clone(), place);
        self.groups
            .push_back((key, vec![Accumulator::default(); step.aggregates.len()]));
        Ok(place)
    }
}
