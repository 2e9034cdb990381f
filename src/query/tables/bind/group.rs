//! `GROUP BY`.

use std::collections::BTreeSet;

use sqlparser::ast::Expr;

use super::select::listed;
use super::{Binder, NamedExpr, lost};
use crate::budget::{charge, checkpoint};
use crate::error::{Error, Result, SqlState};
use crate::query::scalar::{AggregateKind, TypedExpr, unsupported};
use crate::query::tables::plan::{GroupStep, QueryBlock};

/// The rows are read once for each grouping set.
const MAX_SETS: usize = 64;

impl<'a> Binder<'a> {
    /// The keys and the grouping sets.
    pub(super) fn group_by(
        &mut self,
        written: &'a [Expr],
        outputs: &[NamedExpr],
    ) -> Result<GroupStep> {
        let (mut group, mut sets) = (GroupStep::default(), vec![Vec::new()]);
        for item in written {
            let lists = match item {
                Expr::Rollup(lists) | Expr::Cube(lists) | Expr::GroupingSets(lists) => {
                    group.sets = Some(Vec::new());
                    lists.iter().map(Vec::as_slice).collect()
                }
                Expr::Tuple(keys) => vec![keys.as_slice()],
                key => vec![std::slice::from_ref(key)],
            };
            let count = match item {
                Expr::Rollup(_) => lists.len() + 1,
                Expr::Cube(_) => 1 << lists.len().min(16),
                _ => lists.len(),
            };
            if count * sets.len() > MAX_SETS {
                let message = format!("there are too many grouping sets: the limit is {MAX_SETS}");
                return Err(Error::new(SqlState::LimitExceeded, message));
            }
            let mut choices = vec![Vec::new(); count];
            for (place, list) in lists.into_iter().enumerate() {
                for key in list {
                    let key = self.group_key(key, outputs, &mut group)?;
                    let has_list = |number: usize| match item {
                        Expr::Rollup(_) => place < number,
                        Expr::Cube(_) => number >> place & 1 == 1,
                        _ => place == number,
                    };
                    let having = choices
                        .iter_mut()
                        .enumerate()
                        .filter(|(number, _)| has_list(*number));
                    having.for_each(|(_, choice)| choice.push(key));
                }
            }
            charge(2 * MAX_SETS * size_of::<usize>())?;
            let extended = |set: &Vec<usize>| {
                Vec::from_iter(choices.iter().map(|own| [&set[..], own].concat()))
            };
            sets = sets.iter().flat_map(extended).collect();
        }
        group.sets = group.sets.and(Some(sets));
        // It would be null in some groups, but cannot be told from the same constant elsewhere.
        if group.sets.is_some() && self.gaps == 0 && group.keys.iter().any(|(_, key)| !key.varies())
        {
            return Err(unsupported("a constant among the keys of grouping sets"));
        }
        Ok(group)
    }

    /// The place of a key in `group`. A name is a column of the table if there is one, and else of
    /// the select list.
    fn group_key(
        &mut self,
        key: &'a Expr,
        outputs: &[NamedExpr],
        group: &mut GroupStep,
    ) -> Result<usize> {
        let column = match key {
            Expr::Identifier(name) => self.input_column(name)?,
            _ => None,
        };
        let key = match column {
            Some(column) => column,
            None => match listed(key, outputs, "GROUP BY")? {
                Some(place) => outputs.get(place).ok_or_else(lost)?.expr.copy()?,
                None => self.expr(key)?,
            },
        };
        let key = self.settled(key)?;
        charge(group.keys.len())?;
        if let Some(place) = group.keys.iter().position(|(_, own)| *own == key) {
            return Ok(place);
        }
        (group.keys).push((key.as_column().map_or_else(|| self.new_column(), Ok)?, key));
        Ok(group.keys.len() - 1)
    }

    /// Has all that comes after the grouping read the group's keys and aggregates.
    pub(super) fn group(&mut self, block: &mut QueryBlock, group: GroupStep) -> Result<()> {
        let calls = group.aggregates.iter().map(|(_, call)| call);
        let mut asked = calls
            .filter(|call| call.spec.kind == AggregateKind::Grouping)
            .flat_map(|call| &call.inputs);
        if asked.any(|input| group.keys.iter().all(|(_, key)| key != input)) && self.gaps == 0 {
            let message = "arguments to GROUPING must be grouping expressions";
            return Err(Error::new(SqlState::Grouping, message));
        }
        let mut computed: BTreeSet<_> = group.aggregates.iter().map(|(id, _)| *id).collect();
        computed.extend(block.windows.iter().map(|own| own.id));
        if group
            .keys
            .iter()
            .flat_map(|(_, key)| key.columns())
            .any(|id| computed.contains(&id))
        {
            return Err(Error::new(
                SqlState::Grouping,
                "aggregate functions are not allowed in GROUP BY",
            ));
        }
        // The columns of outer queries are constants here.
        computed.extend(
            self.scopes
                .iter()
                .rev()
                .skip(1)
                .flat_map(|own| &own.correlated)
                .flat_map(TypedExpr::columns),
        );
        let of_windows = block.windows.iter_mut().flat_map(|own| {
            let order = own.order.iter_mut().map(|(key, _)| key);
            own.inputs.iter_mut().chain(&mut own.partition).chain(order)
        });
        let outputs = block.outputs.iter_mut().map(|(_, expr)| expr);
        for expr in outputs.chain(&mut block.having).chain(of_windows) {
            expr.replace(&mut |part| {
                checkpoint()?;
                match group.keys.iter().find(|(_, key)| key == part && key.as_constant().is_none()) {
                    Some((id, _)) => Ok(Some(TypedExpr::column(*id, part.of))),
                    None if self.gaps > 0 || part.as_column().is_none_or(|id| computed.contains(&id)) => Ok(None),
                    None => Err(Error::new(SqlState::Grouping, format!(
                        "{} must appear in the GROUP BY clause or be used in an aggregate function",
                        self.described_column(part),
                    ))),
                }
            })?;
        }
        block.group = Some(group);
        Ok(())
    }

    fn described_column(&self, column: &TypedExpr) -> String {
        let id = column.as_column();
        match self.series.iter().find(|(_, own)| Some(**own) == id) {
            Some(((_, name), _)) => format!("column \"{}\"", name.text()),
            None if self.tables.iter().any(|own| Some(own.time) == id) => "column \"time\"".into(),
            None => "each column".into(),
        }
    }
}
