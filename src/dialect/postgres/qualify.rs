//! Quotes identifiers, and gives each table, type and function its schema.

use sqlparser::ast::{DataType, ObjectName};

use super::ast::idents;
use super::names::{NameResolver, parts};
use super::tokens::offset;
use crate::dialect::keywords::{literal, quoted};
use crate::dialect::relational::catalog::Relation;
use crate::dialect::relational::needs::NeedsCollector;
use crate::dialect::relational::pin::Edits;
use crate::dialect::relational::refusal::root_only;
use crate::dialect::relational::scan::{SqlToken, SqlTokenKind};
use crate::dialect::relational::words::SqlTokens;
use crate::error::Result;

/// In a column definition these are not real types, and cannot take a schema.
pub(super) const SERIALS: &[&str] = &[
    "serial",
    "serial2",
    "serial4",
    "serial8",
    "smallserial",
    "bigserial",
];

/// A possibly qualified name, and its offset in the statement.
pub(super) struct Written {
    pub parts: Vec<String>,
    pub offset: usize,
}

impl Written {
    pub fn of(name: &ObjectName) -> Result<Self> {
        Ok(Self {
            parts: parts(name)?,
            offset: start(name).unwrap_or(usize::MAX),
        })
    }

    /// Adds an edit that puts `schema` before the name, unless the name is qualified already.
    pub fn qualify(&self, schema: &str, edits: &mut Edits) {
        if self.parts.len() == 1 {
            edits.qualify(self.offset, schema);
        }
    }
}

impl NameResolver<'_> {
    /// Calls `read`, which must take only names and punctuation, and quotes the names that it took.
    pub fn quoting<'t, T>(
        &self,
        edits: &mut Edits,
        words: &mut SqlTokens<'t>,
        read: impl FnOnce(&Self, &mut SqlTokens<'t>) -> Result<T>,
    ) -> Result<T> {
        let start = *words;
        let outcome = read(self, words)?;
        let tokens = start.before(words).tokens;
        let follows_unicode = |token: &SqlToken| {
            start
                .token_before(token.offset)
                .is_some_and(|before| before.kind == SqlTokenKind::UnicodeQuoted)
        };
        tokens
            .iter()
            .filter(|token| !follows_unicode(token))
            .for_each(|token| quote(token, edits));
        Ok(outcome)
    }

    /// Checks a type, and gives it its schema.
    pub fn pin_type(&self, collector: &mut NeedsCollector, data_type: &DataType) -> Result<()> {
        let DataType::Custom(name, _) = data_type else {
            return Err(root_only(format_args!("the type {data_type}")));
        };
        // A type name that is part of the grammar has its schema already.
        let name = Written::of(name)?;
        let schema = self.type_name(&name.parts)?;
        let enumeration = self.enumeration(&name.parts).ok().flatten();
        collector
            .enumerations
            .extend(enumeration.map(|own| own.schema));
        if let Some(schema) = schema.filter(|schema| {
            *schema != "pg_catalog" || !name.parts.iter().all(|own| SERIALS.contains(&own.as_str()))
        }) {
            name.qualify(schema, &mut collector.edits);
        }
        Ok(())
    }

    /// Qualifies an allowed function with its schema, unless several schemas have functions of that
    /// name.
    pub fn pin_function(&self, collector: &mut NeedsCollector, name: &Written) -> Result<()> {
        let schema = match self.functions(&name.parts)?.as_slice() {
            [(schema, _)] => Some(*schema),
            // A call of a type's name is a cast.
            [] if let Ok(schema) = self.type_name(&name.parts) => schema,
            [] => {
                collector.guesses = true;
                Some("pg_catalog")
            }
            _ => None,
        };
        schema
            .into_iter()
            .for_each(|schema| name.qualify(schema, &mut collector.edits));
        Ok(())
    }
}

/// A relation's name with its schema, as a string constant.
pub(super) fn name_constant(relation: &Relation) -> String {
    literal(&format!(
        "{}.{}",
        quoted(&relation.schema),
        quoted(&relation.name)
    ))
}

/// Puts a bare word in quotes, folded as the server folds it.
pub(super) fn quote(token: &SqlToken, edits: &mut Edits) {
    if token.kind == SqlTokenKind::Word {
        edits.replace(token.offset, quoted(&token.text.to_ascii_lowercase()));
    }
}

/// Where a name starts in the statement. `None` for a name that the grammar generated.
fn start(name: &ObjectName) -> Option<usize> {
    offset(idents(name).first()?.span)
}
