//! `SHOW` and `COUNT`.

use super::SqlWriter;
use crate::dialect::iotdb::{SchemaFilter, Show};
use crate::error::Result;

impl SqlWriter<'_> {
    pub(super) fn show(&mut self, show: &Show) -> Result<&mut Self> {
        Ok(match show {
            Show::Databases { pattern, details } => self
                .put("SHOW DATABASES ")
                .put_if(*details, "DETAILS ")
                .pattern(pattern),
            Show::CountDatabases(pattern) => self.put("COUNT DATABASES ").pattern(pattern),
            Show::Devices {
                pattern,
                with_database,
                filter,
                time,
                rows,
            } => {
                self.put("SHOW DEVICES ")
                    .pattern(pattern)
                    .put_if(*with_database, " WITH DATABASE");
                self.filter("DEVICE", filter.as_ref())
                    .clause(" WHERE ", time.as_ref())?;
                self.page(" LIMIT ", " OFFSET ", rows)?
            }
            Show::CountDevices { pattern, time } => self
                .put("COUNT DEVICES ")
                .pattern(pattern)
                .clause(" WHERE ", time.as_ref())?,
            Show::Series {
                pattern,
                latest,
                filter,
                time,
                rows,
            } => {
                self.put("SHOW ")
                    .put_if(*latest, "LATEST ")
                    .put("TIMESERIES ")
                    .pattern(pattern);
                self.filter("TIMESERIES", filter.as_ref())
                    .clause(" WHERE ", time.as_ref())?;
                self.page(" LIMIT ", " OFFSET ", rows)?
            }
            Show::CountSeries {
                pattern,
                filter,
                time,
                level,
            } => {
                self.put("COUNT TIMESERIES ")
                    .pattern(pattern)
                    .filter("TIMESERIES", filter.as_ref());
                self.clause(" WHERE ", time.as_ref())?
                    .put_some(" GROUP BY LEVEL = ", *level)
            }
            Show::ChildPaths(parent) => self.put("SHOW CHILD PATHS ").pattern(parent),
            Show::ChildNodes(parent) => self.put("SHOW CHILD NODES ").pattern(parent),
            Show::CountNodes { pattern, level } => self
                .put("COUNT NODES ")
                .pattern(pattern)
                .put(" LEVEL = ")
                .put(level),
            Show::Ttl(patterns) if patterns.is_empty() => self.put("SHOW ALL TTL"),
            Show::Ttl(patterns) => self.put("SHOW TTL ON ").patterns(patterns),
            Show::Templates => self.put("SHOW SCHEMA TEMPLATES"),
            Show::TemplateNodes { name } => self.put("SHOW NODES IN").template(name),
            Show::PathsSetTemplate { name } => self.put("SHOW PATHS SET").template(name),
            Show::PathsUsingTemplate { name, pattern } => self
                .put("SHOW PATHS ")
                .pattern(pattern)
                .put(" USING")
                .template(name),
            Show::Functions => self.put("SHOW FUNCTIONS"),
            Show::Triggers => self.put("SHOW TRIGGERS"),
            Show::ContinuousQueries => self.put("SHOW CONTINUOUS QUERIES"),
            Show::Version => self.put("SHOW VERSION"),
        })
    }

    /// Writes the `WHERE` of a listing. `listed` is `DEVICE` or `TIMESERIES`.
    fn filter(&mut self, listed: &str, filter: Option<&SchemaFilter>) -> &mut Self {
        let Some(filter) = filter else { return self };
        self.put(" WHERE ");
        match filter {
            SchemaFilter::PathContains(text) => self.put(listed).put(" CONTAINS ").string(text),
            SchemaFilter::DataType(data_type) => self.put("DATATYPE = ").put(data_type),
            SchemaFilter::TagEquals { key, value } => {
                self.put("TAGS(").string(key).put(") = ").string(value)
            }
            SchemaFilter::TagContains { key, value } => self
                .put("TAGS(")
                .string(key)
                .put(") CONTAINS ")
                .string(value),
            SchemaFilter::Template {
                name: Some(name),
                negated,
            } => self
                .put("TEMPLATE ")
                .put_if(*negated, "!")
                .put("= ")
                .string(name),
            SchemaFilter::Template {
                name: None,
                negated,
            } => self
                .put("TEMPLATE IS ")
                .put_if(*negated, "NOT ")
                .put("NULL"),
        }
    }
}
