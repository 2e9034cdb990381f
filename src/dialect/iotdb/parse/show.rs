//! `SHOW` and `COUNT`.

use super::Parser;
use crate::dialect::iotdb::{SchemaFilter, Show, Statement};
use crate::error::Result;
use crate::path::Pattern;

const DATABASES: [&str; 2] = ["DATABASES", "STORAGE GROUP"];

impl Parser<'_> {
    /// `None` for a statement of another kind.
    pub(super) fn show(&mut self) -> Result<Option<Statement>> {
        let latest = self.sees("SHOW LATEST");
        let show = if self.eat_either("SHOW", DATABASES) {
            Show::Databases {
                details: self.eat("DETAILS"),
                pattern: self.pattern_or_all()?,
            }
        } else if self.eat_either("COUNT", DATABASES) {
            Show::CountDatabases(self.pattern_or_all()?)
        } else if self.eat_phrase("SHOW DEVICES") {
            Show::Devices {
                pattern: self.pattern_or_all()?,
                with_database: self.eat_either("WITH", ["DATABASE", "STORAGE GROUP"]),
                filter: self.device_filter()?,
                time: self.time_condition()?,
                rows: self.page("LIMIT", "OFFSET")?,
            }
        } else if self.eat_phrase("COUNT DEVICES") {
            Show::CountDevices {
                pattern: self.pattern_or_all()?,
                time: self.time_condition()?,
            }
        } else if self.eat_either("SHOW", ["TIMESERIES", "LATEST TIMESERIES"]) {
            Show::Series {
                latest,
                pattern: self.pattern_or_all()?,
                filter: self.series_filter()?,
                time: self.time_condition()?,
                rows: self.page("LIMIT", "OFFSET")?,
            }
        } else if self.eat_phrase("COUNT TIMESERIES") {
            Show::CountSeries {
                pattern: self.pattern_or_all()?,
                filter: self.series_filter()?,
                time: self.time_condition()?,
                level: self.after("GROUP BY LEVEL =|==", |parser| parser.integer())?,
            }
        } else if self.eat_phrase("SHOW CHILD PATHS") {
            Show::ChildPaths(self.pattern_or_root()?)
        } else if self.eat_phrase("SHOW CHILD NODES") {
            Show::ChildNodes(self.pattern_or_root()?)
        } else if self.eat_phrase("COUNT NODES") {
            let pattern = self.pattern()?;
            self.expect_phrase("LEVEL =|==")?;
            Show::CountNodes {
                pattern,
                level: self.integer()?,
            }
        } else if self.eat_phrase("SHOW TTL ON") {
            Show::Ttl(self.patterns()?)
        } else if self.eat_phrase("SHOW ALL TTL") {
            Show::Ttl(Vec::new())
        } else if self.eat_phrase("SHOW SCHEMA|DEVICE TEMPLATES") {
            Show::Templates
        } else if self.eat_template("SHOW NODES IN") {
            Show::TemplateNodes {
                name: self.identifier()?,
            }
        } else if self.eat_template("SHOW PATHS SET") {
            Show::PathsSetTemplate {
                name: self.identifier()?,
            }
        } else if self.eat_phrase("SHOW PATHS") {
            let pattern = self.pattern_or_all()?;
            if !self.eat_template("USING") {
                return Err(self.expected("USING SCHEMA TEMPLATE"));
            }
            Show::PathsUsingTemplate {
                pattern,
                name: self.identifier()?,
            }
        } else if self.eat_phrase("SHOW FUNCTIONS") {
            Show::Functions
        } else if self.eat_phrase("SHOW TRIGGERS") {
            Show::Triggers
        } else if self.eat_either("SHOW", ["CONTINUOUS QUERIES", "CQS"]) {
            Show::ContinuousQueries
        } else if self.eat_phrase("SHOW VERSION") {
            Show::Version
        } else {
            return Ok(None);
        };
        Ok(Some(Statement::Show(show)))
    }

    fn pattern_or_all(&mut self) -> Result<Pattern> {
        if self.is_root() {
            self.pattern()
        } else {
            Ok(Pattern::all())
        }
    }

    fn pattern_or_root(&mut self) -> Result<Pattern> {
        if self.is_root() {
            self.pattern()
        } else {
            Ok(Pattern::new([])?)
        }
    }

    fn device_filter(&mut self) -> Result<Option<SchemaFilter>> {
        Ok(Some(if self.eat_phrase("WHERE DEVICE CONTAINS") {
            SchemaFilter::PathContains(self.string()?)
        } else if self.eat_phrase("WHERE TEMPLATE IS") {
            let negated = self.eat("NOT");
            self.expect("NULL")?;
            SchemaFilter::Template {
                name: None,
                negated,
            }
        } else if self.eat_phrase("WHERE TEMPLATE") {
            let negated = self.sees("!=|<>");
            self.expect_phrase("=|==|!=|<>")?;
            SchemaFilter::Template {
                name: Some(self.string()?),
                negated,
            }
        } else {
            return Ok(None);
        }))
    }

    fn series_filter(&mut self) -> Result<Option<SchemaFilter>> {
        Ok(Some(if self.eat_phrase("WHERE TIMESERIES CONTAINS") {
            SchemaFilter::PathContains(self.string()?)
        } else if self.eat_phrase("WHERE DATATYPE|'DATATYPE'|\"DATATYPE\"|`DATATYPE` =|==") {
            SchemaFilter::DataType(self.data_type()?)
        } else if self.eat_phrase("WHERE TAGS (") {
            let key = self.attribute_text()?;
            self.expect(")")?;
            if self.eat("CONTAINS") {
                SchemaFilter::TagContains {
                    key,
                    value: self.string()?,
                }
            } else {
                self.expect_phrase("=|==")?;
                SchemaFilter::TagEquals {
                    key,
                    value: self.attribute_text()?,
                }
            }
        } else {
            return Ok(None);
        }))
    }
}
