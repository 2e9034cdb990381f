//! The SQL being written, and the quoting of names and values. Users' text gets into the SQL only
//! through here.

use std::fmt::{Display, Write};

use crate::dialect::cursor::missing_parameter;
use crate::dialect::iotdb::parse::number_length;
use crate::error::{Error, Result};
use crate::path::{Name, Node, Pattern};
use crate::value::{Clock, Literal, TimeBase};

pub struct SqlWriter<'a> {
    text: String,
    clock: &'a Clock,
    /// Inside a continuous query, where `now()` is the time of each run.
    pub runs_later: bool,
    /// Inside a select list, where the server refuses the keyword `root`.
    pub selecting: bool,
}

impl<'a> SqlWriter<'a> {
    pub fn new(clock: &'a Clock) -> Self {
        Self {
            text: String::new(),
            clock,
            runs_later: false,
            selecting: false,
        }
    }

    pub fn finish(self) -> String {
        self.text
    }

    /// Appends keywords, punctuation or numbers, without quoting.
    pub fn put(&mut self, text: impl Display) -> &mut Self {
        // Writing to a string cannot fail.
        _ = write!(self.text, "{text}");
        self
    }

    pub fn put_if(&mut self, wanted: bool, text: &str) -> &mut Self {
        if wanted { self.put(text) } else { self }
    }

    pub fn put_some(&mut self, before: &str, value: Option<impl Display>) -> &mut Self {
        if let Some(value) = value {
            self.put(before).put(value)
        } else {
            self
        }
    }

    /// Items with commas between.
    pub fn list<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        mut write: impl FnMut(&mut Self, T) -> &mut Self,
    ) -> &mut Self {
        for (index, item) in items.into_iter().enumerate() {
            write(self.put_if(index > 0, ", "), item);
        }
        self
    }

    pub fn try_list<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        mut write: impl FnMut(&mut Self, T) -> Result<&mut Self>,
    ) -> Result<&mut Self> {
        for (index, item) in items.into_iter().enumerate() {
            write(self.put_if(index > 0, ", "), item)?;
        }
        Ok(self)
    }

    pub fn string(&mut self, text: &str) -> &mut Self {
        self.put("'").put(text.replace('\'', "''")).put("'")
    }

    pub fn identifier(&mut self, text: &str) -> &mut Self {
        self.put("`").put(text.replace('`', "``")).put("`")
    }

    pub fn template(&mut self, name: &str) -> &mut Self {
        self.put(" SCHEMA TEMPLATE ").identifier(name)
    }

    pub fn pair(&mut self, (key, value): &(String, String)) -> &mut Self {
        self.string(key).put("=").string(value)
    }

    /// `keyword` and the pairs in parentheses, unless there are none.
    pub fn pairs_after(&mut self, keyword: &str, pairs: &[(String, String)]) -> &mut Self {
        if pairs.is_empty() {
            self
        } else {
            self.put(keyword).put("(").list(pairs, Self::pair).put(")")
        }
    }

    /// Writes a node's name. Any word without a digit may be a keyword in some version of IoTDB, so
    /// it is quoted; the server drops those quotes. Other names stay as they are, since `1d` and
    /// `` `1d` `` are different nodes.
    pub fn name(&mut self, name: &Name) -> &mut Self {
        let word = name
            .as_str()
            .bytes()
            .all(|byte| byte.is_ascii_alphabetic() || byte == b'_');
        if word {
            self.identifier(name.as_str())
        } else {
            self.put(name)
        }
    }

    /// Nodes with dots between.
    pub fn nodes(&mut self, nodes: &[Node]) -> &mut Self {
        for (index, node) in nodes.iter().enumerate() {
            self.put_if(index > 0, ".");
            match node {
                Node::Name(name) => self.name(name),
                wildcard => self.put(wildcard),
            };
        }
        self
    }

    pub fn pattern(&mut self, pattern: &Pattern) -> &mut Self {
        let root = if self.selecting { "`root`" } else { "root" };
        self.put(root)
            .put_if(!pattern.nodes().is_empty(), ".")
            .nodes(pattern.nodes())
    }

    pub fn patterns(&mut self, patterns: &[Pattern]) -> &mut Self {
        self.list(patterns, Self::pattern)
    }

    /// A constant where only a time can stand.
    pub fn time(&mut self, literal: &Literal) -> Result<&mut Self> {
        match literal {
            Literal::Time(_) | Literal::Parameter(_) => self.literal(literal),
            other => Ok(self.put(other.to_time(self.clock)?)),
        }
    }

    /// Whether `literal` is written with a minus sign before it.
    pub fn is_signed(&self, literal: &Literal) -> bool {
        self.written(literal)
            .is_ok_and(|text| text.starts_with('-'))
    }

    /// What [`SqlWriter::literal`] would write.
    pub fn written(&self, literal: &Literal) -> Result<String> {
        let mut writer = Self::new(self.clock);
        writer.literal(literal)?;
        Ok(writer.text)
    }

    /// Writes `literal` so that the server always reads exactly one constant.
    pub fn literal(&mut self, literal: &Literal) -> Result<&mut Self> {
        Ok(match literal {
            Literal::Null | Literal::Boolean(_) | Literal::Integer(_) => self.put(literal),
            Literal::Number(text) | Literal::Untyped(text) if let Some(number) = decimal(text) => {
                self.put(number)
            }
            Literal::Number(_) | Literal::Float(_) | Literal::Double(_) => match literal.double() {
                // The server has no keyword for infinity, and would take the word for a series.
                Some(f64::INFINITY) => self.put("1e999"),
                Some(f64::NEG_INFINITY) => self.put("-1e999"),
                Some(value) => self.put(format_args!("{value:?}")),
                None => return Err(Error::invalid(format!("{literal} is not a number"))),
            },
            Literal::Untyped(text)
                if ["true", "false"]
                    .iter()
                    .any(|word| word.eq_ignore_ascii_case(text)) =>
            {
                self.put(text)
            }
            Literal::Text(text) | Literal::Untyped(text) => self.string(text),
            Literal::Time(time) if self.runs_later && time.base == TimeBase::Now => self.put(time),
            Literal::Time(time) => self.put(self.clock.ticks(time)?),
            Literal::Date(date) => self.string(&date.to_string()),
            Literal::Bytes(bytes) => self.put("X'").put(hex::encode(bytes)).put("'"),
            Literal::Parameter(number) => return Err(missing_parameter(*number)),
        })
    }
}

/// `text` without a plus sign, if it is a number that the server reads as one.
fn decimal(text: &str) -> Option<&str> {
    let digits = text.strip_prefix(['+', '-']).unwrap_or(text);
    (number_length(digits.as_bytes()) == Some(digits.len())).then(|| text.trim_start_matches('+'))
}
