//! Evaluates a plan over a snapshot, within a budget of work. This file has the expressions.

mod select;

use crate::budget::charge;
use crate::text_pattern::TextPattern;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::SettingChange;
use super::datum::{Datum, DatumType};
use super::functions::BuiltinFunction;
use super::plan::PlanExpr;
use super::relations::ColumnSource;
use super::rows::DatumRow;
use super::snapshot::{EvalResult, Facts, UserSnapshot};
use crate::error::{Error, SqlState};

/// The work allowed for one query. A unit is one step, or one byte that is read or built, so a
/// query holds no more than this many bytes, and each unit is charged as one.
const BUDGET: usize = 256 << 20;
/// What one row or one operator costs.
const STEP: usize = 16;
/// What compiling a regular expression costs, and the most memory that it may take.
const REGEX_BYTES: usize = 256 << 10;

pub struct Evaluator<'a> {
    pub snapshot: &'a UserSnapshot,
    parameters: &'a [Datum],
    /// The current row of each slot. It is empty for a `LEFT JOIN` without a match.
    slots: Vec<DatumRow>,
    /// By slot, each source's rows, indexed by join key. A source that never changes is indexed
    /// only once.
    indexes: BTreeMap<usize, BTreeMap<Datum, Arc<Vec<DatumRow>>>>,
    regexes: BTreeMap<String, TextPattern>,
    /// What `set_config` has been asked, in order.
    changes: Vec<SettingChange>,
    spent: usize,
}

impl<'a> Evaluator<'a> {
    pub fn new(snapshot: &'a UserSnapshot, parameters: &'a [Datum], slots: usize) -> Self {
        let slots = vec![DatumRow::default(); slots];
        Self {
            snapshot,
            parameters,
            slots,
            indexes: BTreeMap::new(),
            regexes: BTreeMap::new(),
            changes: Vec::new(),
            spent: 0,
        }
    }

    pub fn facts(&self) -> &'a Facts {
        &self.snapshot.facts
    }

    /// A setting's value, with this query's own changes.
    pub fn setting(&self, name: &str) -> Option<&str> {
        let changed = (self.changes.iter()).rfind(|change| change.name.eq_ignore_ascii_case(name));
        (changed.map(|change| &*change.value)).or_else(|| self.facts().settings.get(name))
    }

    pub fn change_setting(&mut self, change: SettingChange) {
        // Only the last change for the session, and the last local one after it, can have effect.
        (self.changes).retain(|own| own.name != change.name || change.is_local && !own.is_local);
        self.changes.push(change);
    }

    pub fn into_changes(self) -> Vec<SettingChange> {
        self.changes
    }

    pub fn matches(&mut self, text: &Datum, pattern: String) -> EvalResult<Datum> {
        self.spend(text.text().len().saturating_mul(pattern.len()) / 4)?;
        if let Some(regex) = self.regexes.get(&pattern) {
            return Ok(regex.is_match(text.text().as_bytes()).into());
        }
        // With a counted repetition, a match could cost far more than the pattern's length tells.
        if pattern.replace(r"\\", "").replace(r"\{", "").contains('{') {
            return Err(super::unrecognised("{ in a pattern").into());
        }
        self.spend(2 * REGEX_BYTES)?;
        let regex = TextPattern::new(&pattern, REGEX_BYTES);
        let regex = regex.map_err(|_| super::unrecognised("this pattern"))?;
        Ok(self
            .regexes
            .entry(pattern)
            .or_insert(regex)
            .is_match(text.text().as_bytes())
            .into())
    }

    fn value(&mut self, expr: &PlanExpr) -> EvalResult<Datum> {
        self.spend(STEP)?;
        match expr {
            PlanExpr::Constant(value) => Ok(value.clone()),
            PlanExpr::Parameter(index) => Ok(self.parameters.get(*index).cloned().into()),
            PlanExpr::Column(slot, place) => Ok(self.column(*slot, place)),
            _ => super::with_stack(|| self.compound(expr)),
        }
    }

    fn compound(&mut self, expr: &PlanExpr) -> EvalResult<Datum> {
        match expr {
            PlanExpr::Constant(_) | PlanExpr::Parameter(_) | PlanExpr::Column(..) => {
                self.value(expr)
            }
            PlanExpr::Cast(operand, to) => {
                let value = self.value(operand)?;
                self.spend(value.size())?;
                let cast = value.cast(*to)?;
                self.spend(cast.size()).map(|()| cast)
            }
            PlanExpr::Call(function, arguments) => {
                let arguments = self.values(arguments)?;
                self.call(function, &arguments)
            }
            PlanExpr::Logic(decisive, operands) => self.decide(*decisive, operands, Self::value),
            PlanExpr::Case(operand, branches, otherwise) => {
                let operand = self.value(operand)?;
                for (when, then) in branches {
                    if operand != Datum::Null && self.value(when)? == operand {
                        return self.value(then);
                    }
                }
                self.value(otherwise)
            }
            PlanExpr::Quantified(decisive, operator, left, array) => {
                let left = self.value(left)?;
                let array = self.value(array)?;
                if array == Datum::Null {
                    return Ok(array);
                }
                self.decide(*decisive, array.elements(), |this, right| {
                    this.spend(1 + left.text().len().min(right.text().len()) / STEP)?;
                    if left == Datum::Null || *right == Datum::Null {
                        return Ok(Datum::Null);
                    }
                    (operator.body)(this, [&left, right, &Datum::Null])
                })
            }
            PlanExpr::Array(elements) => Ok(Datum::Array(self.values(elements)?.into())),
            PlanExpr::Subquery(query) => Ok(self
                .query(query)?
                .iter()
                .map(|row| row.first().cloned())
                .collect()),
            PlanExpr::Once(slot, inner) => {
                if let Some(kept) = self.slots.get(*slot).and_then(|row| row.first()) {
                    return Ok(kept.clone());
                }
                let value = self.value(inner)?;
                self.fill(*slot, DatumRow::from([value.clone()]));
                Ok(value)
            }
        }
    }

    /// Evaluates `exprs`, and charges the size of their values to the budget.
    fn values<'e>(
        &mut self,
        exprs: impl IntoIterator<Item = &'e PlanExpr>,
    ) -> EvalResult<Vec<Datum>> {
        let each = |expr| {
            self.value(expr)
                .and_then(|value| self.spend(value.size()).map(|()| value))
        };
        exprs.into_iter().map(each).collect()
    }

    fn call(&mut self, function: &BuiltinFunction, arguments: &[Datum]) -> EvalResult<Datum> {
        if function.strict && arguments.contains(&Datum::Null) {
            return Ok(Datum::Null);
        }
        if matches!(
            function.gives,
            DatumType::RegClass | DatumType::RegNamespace
        ) {
            // A name may have to be looked for in every schema.
            self.spend(self.snapshot.schemas().map_or(0, BTreeMap::len))?;
        }
        let result = (function.body)(
            self,
            [0, 1, 2].map(|at| arguments.get(at).unwrap_or(&Datum::Null)),
        )?;
        self.spend(result.size() - size_of::<Datum>())
            .map(|()| result)
    }

    /// `AND` or `OR` in SQL's three-valued logic: `decisive` if any item equals it, else null if
    /// any item is null, else `!decisive`.
    fn decide<T>(
        &mut self,
        decisive: bool,
        items: &[T],
        mut judge: impl FnMut(&mut Self, &T) -> EvalResult<Datum>,
    ) -> EvalResult<Datum> {
        let mut verdict = Datum::Bool(!decisive);
        for item in items {
            match judge(self, item)? {
                Datum::Bool(value) if value == decisive => return Ok(Datum::Bool(decisive)),
                Datum::Bool(_) => {}
                _ => verdict = Datum::Null,
            }
        }
        Ok(verdict)
    }

    fn holds<'e>(
        &mut self,
        conditions: impl IntoIterator<Item = &'e PlanExpr>,
    ) -> EvalResult<bool> {
        for condition in conditions {
            if !self.value(condition)?.is_true() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn column(&self, slot: usize, place: &ColumnSource) -> Datum {
        let row = self.slots.get(slot).filter(|row| !row.is_empty());
        match place {
            ColumnSource::Stored(at) => row.and_then(|row| row.get(*at)).cloned().into(),
            ColumnSource::Fixed(value) => row.map(|_| value.clone()).into(),
        }
    }

    fn fill(&mut self, slot: usize, row: DatumRow) {
        if let Some(current) = self.slots.get_mut(slot) {
            *current = row;
        }
    }

    pub fn spend(&mut self, units: usize) -> EvalResult<()> {
        self.spent = self.spent.saturating_add(units);
        if self.spent > BUDGET {
            let error = Error::new(
                SqlState::LimitExceeded,
                "the catalog query takes too much work",
            );
            return Err(error
                .with_hint("Ask about one schema or table at a time.")
                .into());
        }
        Ok(charge(units)?)
    }
}
