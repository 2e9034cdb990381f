//! What a statement's user has to own: tables, schemas, or just any schema.

use std::collections::BTreeSet;

use super::catalog::{Relation, TEMPORARY};
use super::needs::path;
use super::refusal::root_only;
use crate::authority::{Need, Needs, OWNER_PRIVILEGES, Ownership};
use crate::error::Result;
use crate::path::{Name, Node, Pattern};

#[derive(Default)]
pub(in crate::dialect) struct Owned {
    /// `root.s.t.*` or `root.s.*.*`.
    patterns: BTreeSet<Pattern>,
    choices: BTreeSet<Ownership>,
}

impl Owned {
    pub(super) fn table(&mut self, relation: &Relation) -> Result<()> {
        self.patterns.insert(path(relation, None)?);
        Ok(())
    }

    pub fn schema(&mut self, schema: &str) -> Result<()> {
        self.patterns.insert(all_of(Name::new(schema)?.into())?);
        Ok(())
    }

    pub fn some_schema(&mut self) {
        self.choices.insert(Ownership::SomeSchema);
    }

    /// For what ties an object of `schema` to one of `other`. A revoke on one of the two would not
    /// undo the tie, so only a revoke on the whole schema may matter.
    pub fn tie(&mut self, schema: &str, other: &str) -> Result<()> {
        if schema != other {
            return Err(root_only(format_args!(
                "a tie between the schemas {schema} and {other}"
            )));
        }
        self.schema(schema)
    }

    /// For the use of a sequence. One that a column owns follows that column's table, and can also
    /// be granted under its own name.
    pub(super) fn sequence(&mut self, sequence: &Relation) -> Result<()> {
        match &sequence.owner {
            Some(owner) if !sequence.is_temporary() => {
                let table = Relation {
                    schema: sequence.schema.clone(),
                    name: owner.clone(),
                    ..Relation::default()
                };
                let either = [path(&table, None)?, path(sequence, None)?];
                self.choices.insert(Ownership::OneOf(either.into()));
                Ok(())
            }
            _ => self.schema(&sequence.schema),
        }
    }

    /// All that it takes to use a sequence.
    pub fn of_sequence(sequence: &Relation) -> Result<Needs> {
        let mut owned = Self::default();
        owned.sequence(sequence)?;
        owned.with(BTreeSet::new())
    }

    /// These needs and `others`, without those that ownership includes. Any privilege on a temporary
    /// table comes with owning some schema.
    pub(super) fn with(self, others: BTreeSet<Need>) -> Result<Needs> {
        let temporary = Node::from(Name::new(TEMPORARY)?);
        let on_each = |pattern: &Pattern| {
            OWNER_PRIVILEGES.map(|privilege| Need::Grant(privilege, pattern.clone()))
        };
        let mut needs: Vec<_> = self.choices.iter().cloned().map(Need::Owner).collect();
        for need in others
            .into_iter()
            .chain(self.patterns.iter().flat_map(on_each))
        {
            let pattern = match &need {
                Need::Grant(_, pattern) => Some(pattern),
                Need::AnyOf(choices) => choices.first().map(|(_, pattern)| pattern),
                _ => None,
            };
            match pattern.zip(pattern.map(Pattern::nodes)) {
                Some((_, [schema, ..])) if *schema == temporary => {
                    needs.push(Need::Owner(Ownership::SomeSchema))
                }
                Some((pattern, [schema, table, _])) if !self.patterns.is_empty() => {
                    let wider = [
                        all_of(schema.clone())?,
                        Pattern::new([schema.clone(), table.clone(), Node::One])?,
                    ];
                    let includes =
                        |wider: &Pattern| wider != pattern && self.patterns.contains(wider);
                    needs.extend((!wider.iter().any(includes)).then_some(need));
                }
                _ => needs.push(need),
            }
        }
        Ok(needs.into_iter().collect())
    }
}

fn all_of(schema: Node) -> Result<Pattern> {
    Ok(Pattern::new([schema, Node::One, Node::One])?)
}
