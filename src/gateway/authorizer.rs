//! The [`Authorizer`] through which a series backend checks needs that only its schema reveals.

use std::sync::Arc;

use super::Access;
use crate::authority::Needs;
use crate::backend::Authorizer;
use crate::error::Result;

struct StatementAuthorizer {
    access: Access,
    /// For the audit log.
    texts: Vec<Arc<str>>,
}

/// Checks further needs of the statements with these `texts`, which `access` has just permitted.
pub fn authorizer(access: &Access, texts: Vec<Arc<str>>) -> Arc<dyn Authorizer> {
    Arc::new(StatementAuthorizer {
        access: access.clone(),
        texts,
    })
}

impl Authorizer for StatementAuthorizer {
    fn allows(&self, needs: &Needs) -> bool {
        self.access.principal().check(needs).is_ok()
    }

    fn require(&self, needs: &Needs, statement: usize) -> Result<()> {
        // All inserts of an import have one text.
        let text = self.texts.get(statement).or(self.texts.last());
        self.access
            .require_as_refreshed(needs, text.map_or("", |text| text))
    }
}
