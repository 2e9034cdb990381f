//! DDL for databases, series and templates. `database`, `series` and `template` each return `None`
//! for a statement of another kind.

use super::Parser;
use super::insert::distinct;
use crate::dialect::iotdb::{Alteration, DatabaseOption, Measurement, Pairs, Statement};
use crate::dialect::lexer::TokenKind;
use crate::error::Result;
use crate::path::{Name, Node, Pattern};
use crate::value::DataType;

impl Parser<'_> {
    pub(super) fn database(&mut self) -> Result<Option<Statement>> {
        Ok(Some(
            if self.eat_database("CREATE") || self.eat_phrase("SET STORAGE GROUP TO") {
                let path = self.pattern()?;
                Statement::CreateDatabase {
                    path,
                    options: self.after("WITH", Self::options)?.unwrap_or_default(),
                }
            } else if self.eat_database("ALTER") {
                let path = self.pattern()?;
                self.expect("WITH")?;
                Statement::AlterDatabase {
                    path,
                    options: self.options()?,
                }
            } else if self.eat_database("DELETE|DROP") {
                Statement::DropDatabases(self.patterns()?)
            } else if self.eat_phrase("SET TTL") {
                self.expect("TO")?;
                let pattern = self.pattern()?;
                Statement::SetTtl {
                    pattern,
                    ttl: if self.eat("INF") {
                        None
                    } else {
                        Some(self.integer()?)
                    },
                }
            } else if self.eat_phrase("UNSET TTL") {
                self.expect_phrase("TO|FROM")?;
                Statement::UnsetTtl(self.pattern()?)
            } else {
                return Ok(None);
            },
        ))
    }

    pub(super) fn series(&mut self) -> Result<Option<Statement>> {
        Ok(Some(if self.eat_phrase("CREATE TIMESERIES") {
            let (device, name) = self.series_path()?;
            Statement::CreateSeries {
                device,
                aligned: false,
                measurements: vec![self.measurement(name)?],
            }
        } else if self.eat_phrase("CREATE ALIGNED TIMESERIES") {
            let device = self.path("the device of new series")?;
            Statement::CreateSeries {
                device,
                aligned: true,
                measurements: self.measurements()?,
            }
        } else if self.eat_phrase("ALTER TIMESERIES") {
            let (device, name) = self.series_path()?;
            Statement::AlterSeries {
                path: device.child(name)?,
                alteration: self.alteration()?,
            }
        } else if self.eat_phrase("DELETE|DROP TIMESERIES") {
            Statement::DropSeries(self.patterns()?)
        } else {
            return Ok(None);
        }))
    }

    pub(super) fn template(&mut self) -> Result<Option<Statement>> {
        Ok(Some(if self.eat_template("CREATE") {
            let name = self.identifier()?;
            let aligned = self.eat("ALIGNED");
            let measurements = if self.is("(") {
                self.measurements()?
            } else {
                Vec::new()
            };
            Statement::CreateTemplate {
                name,
                aligned,
                measurements,
            }
        } else if self.eat_template("ALTER") {
            let name = self.identifier()?;
            self.expect("ADD")?;
            Statement::ExtendTemplate {
                name,
                measurements: self.measurements()?,
            }
        } else if self.eat_template("DROP") {
            Statement::DropTemplate {
                name: self.identifier()?,
            }
        } else if self.eat_template("SET") {
            let name = self.identifier()?;
            self.expect("TO")?;
            Statement::SetTemplate {
                name,
                path: self.pattern()?,
            }
        } else if self.eat_template("UNSET") {
            let name = self.identifier()?;
            self.expect("FROM")?;
            Statement::UnsetTemplate {
                name,
                path: self.pattern()?,
            }
        } else if self.eat_template("CREATE TIMESERIES OF|USING") {
            self.expect("ON")?;
            Statement::ActivateTemplate(self.pattern()?)
        } else if self.eat_template("DELETE|DROP TIMESERIES OF") || self.eat_template("DEACTIVATE")
        {
            let name = if self.ahead().is_root() {
                None
            } else {
                Some(self.identifier()?)
            };
            self.expect_phrase("FROM|ON")?;
            Statement::DeactivateTemplate {
                name,
                patterns: self.patterns()?,
            }
        } else {
            return Ok(None);
        }))
    }

    /// Takes `before` and then `SCHEMA TEMPLATE`, `DEVICE TEMPLATE` or `TEMPLATE`; or takes
    /// nothing.
    pub(super) fn eat_template(&mut self, before: &str) -> bool {
        self.eat_either(before, ["SCHEMA|DEVICE TEMPLATE", "TEMPLATE"])
    }

    /// Takes `before` and one of `endings`, or nothing.
    pub(super) fn eat_either(&mut self, before: &str, endings: [&str; 2]) -> bool {
        let mut ahead = self.cursor;
        let found =
            ahead.eat_phrase(before) && endings.iter().any(|ending| ahead.eat_phrase(ending));
        if found {
            self.cursor = ahead;
        }
        found
    }

    /// `key = value`
    pub(super) fn pair(&mut self) -> Result<(String, String)> {
        let key = self.attribute_text()?;
        self.expect_phrase("=|==")?;
        Ok((key, self.attribute_text()?))
    }

    /// A name, a string, or the text of another constant as written.
    pub(super) fn attribute_text(&mut self) -> Result<String> {
        let start = self.token.start;
        if self
            .rest()
            .starts_with(|c: char| c.is_ascii_digit() || "+-.".contains(c))
            && self.constant()?.is_some()
        {
            return Ok(self.taken_since(start).into());
        }
        self.identifier()
    }

    /// Pairs in parentheses after `keyword`, or none.
    pub(super) fn pairs_after(&mut self, keyword: &str) -> Result<Pairs> {
        Ok(self
            .after(keyword, |parser| parser.enclosed(Self::pair))?
            .unwrap_or_default())
    }

    fn eat_database(&mut self, before: &str) -> bool {
        self.eat_either(before, ["DATABASE", "STORAGE GROUP"])
    }

    fn options(&mut self) -> Result<Vec<(DatabaseOption, i64)>> {
        let mut options = Vec::new();
        while options.is_empty() || self.eat(",") || self.token.kind == TokenKind::Word {
            let option = DatabaseOption::ALL
                .into_iter()
                .find(|option| self.eat(option.name()));
            let option =
                option.ok_or_else(|| self.expected("an option of a database, such as TTL"))?;
            self.expect_phrase("=|==")?;
            options.push((option, self.integer()?));
        }
        Ok(options)
    }

    /// The device and measurement of one series.
    fn series_path(&mut self) -> Result<(Pattern, Name)> {
        let start = self.cursor;
        match self.path("the path of one series")?.split_last() {
            Some((device, Node::Name(name))) => Ok((device, name.clone())),
            _ => Err(start.invalid("root is not a series")),
        }
    }

    fn measurements(&mut self) -> Result<Vec<Measurement>> {
        let start = self.cursor;
        let measurements =
            self.enclosed(|parser| parser.name().and_then(|name| parser.measurement(name)))?;
        distinct(measurements.iter().map(|measurement| &measurement.name))
            .map_err(|error| start.locate(error))?;
        Ok(measurements)
    }

    /// What follows the name of a new series.
    fn measurement(&mut self, name: Name) -> Result<Measurement> {
        let alias = self.after("(", |parser| {
            parser
                .name()
                .and_then(|alias| parser.expect(")").map(|()| alias))
        })?;
        self.eat("WITH");
        let start = self.cursor;
        let mut data_type: Option<DataType> = if self.ahead().sees("=|==") {
            None
        } else {
            Some(self.data_type()?)
        };
        let mut properties = Pairs::new();
        loop {
            // A comma may also lead to the next series, which has no `=` after its name.
            let key = if self.is(",") {
                self.ahead()
            } else {
                self.cursor
            };
            if !key.ahead().sees("=|==") {
                break;
            }
            self.cursor = key;
            let name = self.attribute_text()?.to_lowercase();
            self.take();
            if name != "datatype" {
                properties.push((name, self.attribute_text()?));
            } else if data_type.replace(self.data_type()?).is_some() {
                return Err(key.invalid("a series has only one type"));
            }
        }
        let data_type = data_type.ok_or_else(|| start.invalid("a new series needs a DATATYPE"))?;
        let tags = self.pairs_after("TAGS")?;
        let attributes = self.pairs_after("ATTRIBUTES")?;
        Ok(Measurement {
            name,
            alias,
            data_type,
            properties,
            tags,
            attributes,
        })
    }

    fn alteration(&mut self) -> Result<Alteration> {
        Ok(if self.eat("RENAME") {
            let from = self.attribute_text()?;
            self.expect("TO")?;
            Alteration::Rename {
                from,
                to: self.attribute_text()?,
            }
        } else if self.eat("SET") {
            Alteration::Set(self.list(Self::pair)?)
        } else if self.eat("DROP") {
            Alteration::Drop(self.list(Self::attribute_text)?)
        } else if self.eat_phrase("ADD TAGS") {
            Alteration::AddTags(self.list(Self::pair)?)
        } else if self.eat_phrase("ADD ATTRIBUTES") {
            Alteration::AddAttributes(self.list(Self::pair)?)
        } else if self.eat("UPSERT") {
            let alias = self.after("ALIAS =|==", |parser| {
                if parser.token.is_string() {
                    Ok(Name::new(&parser.string()?)?)
                } else {
                    parser.name()
                }
            })?;
            Alteration::Upsert {
                alias,
                tags: self.pairs_after("TAGS")?,
                attributes: self.pairs_after("ATTRIBUTES")?,
            }
        } else {
            return Err(self.expected("RENAME, SET, DROP, ADD TAGS, ADD ATTRIBUTES or UPSERT"));
        })
    }
}
