//! `WITH`. Each of its queries is compiled once, and shared by all that name it.

use std::sync::Arc;

use sqlparser::ast;

use super::from::rename;
use super::{Compiler, OutputColumns, folded};
use crate::budget::charge;
use crate::error::Result;
use crate::query::pg_catalog::plan::{RowSource, UnionPlan};
use crate::query::pg_catalog::relations::{ColumnSource, SystemRelation};
use crate::query::pg_catalog::unrecognised;

/// A query that `WITH` has named.
pub(super) struct CommonTable {
    name: String,
    plan: Arc<UnionPlan>,
    columns: OutputColumns,
    /// The columns of enclosing selects that it reads.
    outer_reads: Vec<(usize, ColumnSource)>,
    /// How many levels of nesting it adds where it is used.
    height: usize,
}

impl Compiler<'_> {
    /// Makes the queries of `with` known by their names.
    pub(super) fn with(&mut self, with: &ast::With) -> Result<()> {
        if with.recursive {
            return Err(unrecognised("WITH RECURSIVE"));
        }
        let first = self.common_tables.len();
        for table in &with.cte_tables {
            let name = folded(&table.alias.name);
            // `pg_catalog.` has been removed from the text, so the two could not be told apart.
            let is_taken = SystemRelation::named(&name).is_some()
                || (self.common_tables.iter().skip(first)).any(|other| other.name == name);
            if is_taken || table.from.is_some() {
                return Err(unrecognised(format!("{name} as a name in this WITH")));
            }
            let (first_read, first_slot) = (self.reads.len(), self.slots);
            let deepest = std::mem::replace(&mut self.deepest, self.depth);
            let (plan, mut columns) = self.nested(|this| this.query(&table.query))?;
            let height = self.deepest - self.depth;
            self.deepest = self.deepest.max(deepest);
            rename(&mut columns, &table.alias);
            let mut outer_reads = Vec::new();
            for read in self.reads.iter().skip(first_read) {
                if read.0 < first_slot && !outer_reads.contains(read) {
                    outer_reads.push(read.clone());
                }
            }
            self.common_tables.push(CommonTable {
                name,
                plan: plan.into(),
                columns,
                outer_reads,
                height,
            });
        }
        Ok(())
    }

    /// The rows of the query that the innermost `WITH` has called `name`.
    pub(super) fn common_table(
        &mut self,
        name: &str,
    ) -> Result<Option<(RowSource, OutputColumns)>> {
        let Some(table) = self.common_tables.iter().rfind(|table| table.name == name) else {
            return Ok(None);
        };
        let source = match table.outer_reads.is_empty() {
            true => RowSource::Closed(table.plan.clone()),
            false => RowSource::Correlated(table.plan.clone()),
        };
        let (columns, height) = (table.columns.clone(), table.height);
        charge(size_of_val(&*table.outer_reads) + size_of_val(&*columns))?;
        self.reads.extend_from_slice(&table.outer_reads);
        self.reach(self.depth + height)?;
        Ok(Some((source, columns)))
    }
}
