//! A catalog and a search path: all that an analysis depends on beside the statement's fingerprint.

use crate::backend::postgres::{CatalogVersion, fresh_id};
use crate::dialect::relational::{Catalog, SearchPath};

#[derive(Clone, Debug)]
pub struct Namespace {
    id: u64,
    version: CatalogVersion,
    path: SearchPath,
}

impl Namespace {
    pub fn new(version: CatalogVersion, path: SearchPath) -> Self {
        Self {
            id: fresh_id(),
            version,
            path,
        }
    }

    /// Changes whenever the catalog or the search path does.
    #[inline]
    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn version(&self) -> &CatalogVersion {
        &self.version
    }

    pub fn catalog(&self) -> &Catalog {
        &self.version.catalog
    }

    pub fn path(&self) -> &SearchPath {
        &self.path
    }

    /// The backend role stays.
    pub fn set_path(&mut self, path: SearchPath) {
        let path = path.under(self.path.role().cloned());
        if path != self.path {
            self.id = fresh_id();
            self.path = path;
        }
    }

    pub fn set_catalog(&mut self, version: CatalogVersion) {
        if version.id != self.version.id {
            self.id = fresh_id();
            self.version = version;
        }
    }
}
