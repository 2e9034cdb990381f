//! Ties the bare names in an exposed table's scope: rewrites each so that it can mean only what the
//! analysis resolved it to. An exposed table is one that is not replaced by a subquery of its
//! checked columns, so it could otherwise capture a name. See [`super::fence`].

use std::rc::Rc;

use sqlparser::ast::Ident;

use super::fence::{Doubt, TableRole, TableUseId, Tie, Unless};
use super::scope::{FromItem, QueryWalker, ScopeColumn};
use super::tokens::offset;
use crate::dialect::keywords::quoted;
use crate::error::Result;

impl QueryWalker<'_, '_, '_> {
    /// Ties the bare `name`, or records a doubt. The name matched `columns`, the last of them at
    /// `level`, and may also mean the whole row of one of `rows`.
    pub fn tie_bare(
        &mut self,
        name: &Ident,
        columns: &[ScopeColumn],
        level: usize,
        rows: &[Rc<FromItem>],
    ) -> Result<()> {
        let exposed = self.exposed()?;
        if exposed.is_empty() {
            return Ok(());
        }
        let own = quoted(&name.value);
        let tie = match (columns, rows) {
            ([column], []) => self.tie_to_owner(column, &exposed)?,
            // A function's row may be a scalar, which has no cast to a record.
            ([] | [_], [row])
                if row.may_be_scalar() && columns.iter().all(|column| column.is_of(row)) =>
            {
                Some(Tie::Replace(format!(
                    "(CASE WHEN false THEN NULL ELSE {own}.* END)"
                )))
            }
            ([], [_]) => Some(Tie::Replace(format!("({own}.*::pg_catalog.record)"))),
            _ => None,
        };
        if let Some((tie, offset)) = tie.zip(offset(name.span)) {
            self.fence.tie(offset, tie);
            return Ok(());
        }
        for (own_level, place) in exposed {
            // Of several matching columns, the backend takes the innermost or reports an error.
            let comes_first = own_level <= level
                && rows.is_empty()
                && columns.iter().all(|column| column.certain);
            match comes_first {
                true => columns
                    .iter()
                    .for_each(|column| self.doubt_unless_firm(place, column)),
                false => self.doubt(place, &name.value, Unless::Checked),
            }
        }
        Ok(())
    }

    /// Ties a `name` that matched a column of `output`, in `ORDER BY` or, if `is_group`, in
    /// `GROUP BY`.
    pub fn tie_output(
        &mut self,
        name: &Ident,
        output: &[ScopeColumn],
        is_group: bool,
    ) -> Result<()> {
        let exposed = self.exposed()?;
        if exposed.is_empty() {
            return Ok(());
        }
        let named: Vec<_> = output
            .iter()
            .enumerate()
            .filter(|(_, column)| column.name == name.value)
            .collect();
        let tie = match named.as_slice() {
            [(_, column)] if !column.certain => None,
            [(position, _)]
                if output
                    .iter()
                    .take(position + 1)
                    .all(|column| !column.is_spread) =>
            {
                Some(Tie::Replace((position + 1).to_string()))
            }
            [(_, column)] => self.tie_to_owner(column, &exposed)?,
            _ => None,
        };
        if let Some((tie, offset)) = tie.zip(offset(name.span)) {
            self.fence.tie(offset, tie);
            return Ok(());
        }
        for (level, place) in exposed {
            // `GROUP BY` looks among the columns of its own tables first.
            match is_group && level + 1 == self.levels.len() {
                true => self.doubt(place, &name.value, Unless::Checked),
                false => named
                    .iter()
                    .for_each(|(_, column)| self.doubt_unless_firm(place, column)),
            }
        }
        Ok(())
    }

    /// `t.name` matched a column of `item`. Records whether it would call a function on the row if
    /// that column were dropped.
    pub fn note_hidden_call(&mut self, item: &FromItem, name: &str) {
        let is_read = |place: &TableUseId| self.fence.role(*place) != TableRole::Target;
        if !self
            .names
            .takes_row(name, item.place.as_ref().is_none_or(is_read))
        {
            return;
        }
        item.place
            .into_iter()
            .for_each(|place| self.doubt(place, name, Unless::Nothing));
        if self.names.function(&[name.into()]).is_err() {
            for column in item
                .columns
                .iter()
                .filter(|column| column.name == name && column.is_fragile)
            {
                self.fence.mask(name, column.origin.map(|(table, _)| table));
            }
        }
    }

    /// The exposed tables of the outer queries. `None` if the outer queries have no tables at all.
    pub fn outer_tables(&mut self) -> Result<Option<Vec<TableUseId>>> {
        let is_nested = self.levels.iter().any(|level| !level.items.is_empty());
        Ok(Some(
            self.exposed()?
                .into_iter()
                .map(|(_, place)| place)
                .collect(),
        )
        .filter(|_| is_nested))
    }

    /// The exposed tables that are in scope, each with its level.
    fn exposed(&mut self) -> Result<Vec<(usize, TableUseId)>> {
        let items = self
            .levels
            .iter()
            .enumerate()
            .flat_map(|(at, level)| level.items.iter().map(move |item| (at, item)));
        self.collector.spend(items.clone().count())?;
        let places = items.filter_map(|(level, item)| Some((level, item.place?)));
        Ok(places
            .filter(|(_, place)| self.fence.role(*place) != TableRole::Read)
            .collect())
    }

    /// A tie that qualifies `column` with the name of its item. `None` unless that name finds that
    /// item here, and the qualified name can mean nothing else.
    fn tie_to_owner(
        &mut self,
        column: &ScopeColumn,
        exposed: &[(usize, TableUseId)],
    ) -> Result<Option<Tie>> {
        let Some(owner) = &column.owner else {
            return Ok(None);
        };
        let may_aggregate = self.levels.len() > 2
            || exposed
                .iter()
                .any(|(_, place)| self.fence.role(*place) != TableRole::Target);
        Ok(match self.find_items(None, owner)?.as_slice() {
            [item] if column.is_of(item) && !self.names.takes_row(&column.name, may_aggregate) => {
                Some(Tie::Column(owner.to_string(), item.place))
            }
            _ => None,
        })
    }

    /// Records a doubt if `column`, which takes precedence over the exposed table's columns, may go
    /// missing.
    fn doubt_unless_firm(&mut self, exposed: TableUseId, column: &ScopeColumn) {
        match column.origin {
            _ if !column.certain => self.doubt(exposed, &column.name, Unless::Checked),
            Some((table, _)) if column.is_fragile => {
                self.doubt(exposed, &column.name, Unless::Replaced(table))
            }
            _ => {}
        }
    }

    fn doubt(&mut self, exposed: TableUseId, name: &str, unless: Unless) {
        self.fence.doubt(Doubt {
            exposed,
            name: name.into(),
            unless,
        });
    }
}
