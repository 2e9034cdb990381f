//! The options of `COPY`, in PostgreSQL's present syntax and in its old one.

use encoding_rs::{Encoding, UTF_8};

use crate::dialect::cursor::Cursor;
use crate::dialect::lexer::TokenKind;
use crate::error::{Error, Result};

#[derive(Clone, Debug, PartialEq)]
pub struct CopyOptions {
    pub format: Format,
    pub header: HeaderLine,
    /// Whether an export's header gives each series' type.
    pub types: bool,
    /// `delimiter`, `quote` and `escape` are ASCII.
    pub delimiter: u8,
    pub quote: u8,
    pub escape: u8,
    pub null: String,
    pub encoding: &'static Encoding,
    /// `FORCE_QUOTE *`
    pub quote_all: bool,
    /// `FORCE_NULL *`: the null marker means null even in quotes.
    pub quoted_null: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Text,
    Csv,
    Binary,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HeaderLine {
    Absent,
    Present,
    /// `HEADER MATCH`: the header must name the columns of the column list.
    Match,
}

/// One option as it was written.
struct Given<'a> {
    at: Cursor<'a>,
    name: String,
    value: Option<String>,
}

impl CopyOptions {
    pub fn new(format: Format) -> Self {
        let (delimiter, null) = if format == Format::Csv {
            (b',', "")
        } else {
            (b'\t', "\\N")
        };
        Self {
            format,
            header: HeaderLine::Absent,
            types: false,
            delimiter,
            quote: b'"',
            escape: b'"',
            null: null.into(),
            encoding: UTF_8,
            quote_all: false,
            quoted_null: false,
        }
    }

    /// Parses the options, which run to the end of the statement.
    pub(super) fn parse(cursor: &mut Cursor<'_>, import: bool) -> Result<Self> {
        cursor.eat("WITH");
        let given = if cursor.eat("(") {
            listed(cursor)?
        } else {
            unlisted(cursor)?
        };
        if cursor.is("WHERE") {
            return Err(cursor.locate(Error::unsupported("COPY … WHERE is not supported")));
        }
        cursor.finish()?;
        let find = |name: &str| given.iter().find(|option| option.name == name);
        let mut options = Self::new(find("FORMAT").map_or(Ok(Format::Text), Given::format)?);
        for option in &given {
            options.set(option, import)?;
        }
        if find("ESCAPE").is_none() {
            options.escape = options.quote;
        }
        options.check().map(|()| options)
    }

    fn set(&mut self, option: &Given<'_>, import: bool) -> Result<()> {
        let csv = self.format == Format::Csv;
        let textual = self.format != Format::Binary;
        match option.name.as_str() {
            "FORMAT" => {}
            "FREEZE" => _ = option.flag()?,
            "HEADER" if import && textual && option.is("match") => self.header = HeaderLine::Match,
            "HEADER" if !option.flag()? => {}
            "HEADER" if textual => self.header = HeaderLine::Present,
            "TYPES" if textual && !import => self.types = option.flag()?,
            "DELIMITER" if textual => self.delimiter = option.character()?,
            "NULL" if textual => self.null = option.text()?.into(),
            "QUOTE" if csv => self.quote = option.character()?,
            "ESCAPE" if csv => self.escape = option.character()?,
            "ENCODING" if textual => self.encoding = option.encoding()?,
            "FORCE_QUOTE" if csv && !import && option.is("*") => self.quote_all = true,
            "FORCE_NULL" if csv && import && option.is("*") => self.quoted_null = true,
            name => {
                let error = Error::unsupported(format!(
                    "this COPY cannot take the option {name:.40} in this form"
                ));
                return Err(option.at.locate(error.with_hint(
                    "Text and CSV take HEADER, DELIMITER, NULL, ENCODING and, in an export, TYPES. \
                     CSV also takes QUOTE, ESCAPE, and FORCE_QUOTE * or FORCE_NULL *.",
                )));
            }
        }
        Ok(())
    }

    fn check(&self) -> Result<()> {
        let in_null = |byte: u8| self.null.as_bytes().contains(&byte);
        let csv = self.format == Format::Csv;
        let rules = [
            (
                in_null(b'\n') || in_null(b'\r'),
                "the NULL marker cannot hold a line break",
            ),
            (
                in_null(self.delimiter),
                "the NULL marker cannot hold the delimiter",
            ),
            (
                csv && in_null(self.quote),
                "the NULL marker cannot hold the quote",
            ),
            (
                csv && [self.quote, self.escape].contains(&self.delimiter),
                "the delimiter cannot be the quote or the escape",
            ),
            (
                !csv && matches!(self.delimiter, b'\\' | b'.' | b'a'..=b'z' | b'0'..=b'9'),
                "the text format's delimiter cannot be a backslash, a point, a digit or a small letter",
            ),
            (
                self.types && self.header == HeaderLine::Absent,
                "the option TYPES needs HEADER",
            ),
        ];
        rules
            .iter()
            .find(|(broken, _)| *broken)
            .map_or(Ok(()), |(_, rule)| Err(Error::invalid(*rule)))
    }
}

impl Given<'_> {
    fn is(&self, word: &str) -> bool {
        self.value
            .as_ref()
            .is_some_and(|value| value.eq_ignore_ascii_case(word))
    }

    fn text(&self) -> Result<&str> {
        self.value
            .as_deref()
            .ok_or_else(|| self.at.syntax(format!("{} needs a value", self.name)))
    }

    fn flag(&self) -> Result<bool> {
        let among = |words: [&str; 3]| words.iter().any(|word| self.is(word));
        if among(["false", "off", "0"]) {
            Ok(false)
        } else if self.value.is_none() || among(["true", "on", "1"]) {
            Ok(true)
        } else {
            Err(self.at.invalid(format!("{} is true or false", self.name)))
        }
    }

    fn format(&self) -> Result<Format> {
        let formats = [
            ("text", Format::Text),
            ("csv", Format::Csv),
            ("binary", Format::Binary),
        ];
        let found = formats.into_iter().find(|(name, _)| self.is(name));
        found
            .map(|(_, format)| format)
            .ok_or_else(|| self.at.invalid("the formats are text, csv and binary"))
    }

    fn character(&self) -> Result<u8> {
        match self.text()?.as_bytes() {
            [byte] if !matches!(byte, b'\n' | b'\r') => Ok(*byte),
            _ => Err(self
                .at
                .invalid(format!(
                    "{} is one ASCII character, and no line break",
                    self.name
                ))
                .with_hint("A tab is E'\\t'.")),
        }
    }

    /// The encoding that the value names, by PostgreSQL's name or by a standard one.
    fn encoding(&self) -> Result<&'static Encoding> {
        let name = self.text()?.to_ascii_lowercase().replace('_', "-");
        let label = match name.as_str() {
            "unicode" | "sql-ascii" => "utf-8".into(),
            "win866" => "ibm866".into(),
            "win936" | "cp936" | "euc-cn" => "gbk".into(),
            "koi8r" => "koi8-r".into(),
            "koi8u" => "koi8-u".into(),
            "latin9" => "iso-8859-15".into(),
            "uhc" => "euc-kr".into(),
            _ if let Some(page @ [b'0'..=b'9', ..]) = name.as_bytes().strip_prefix(b"win") => {
                format!("windows-{}", page.escape_ascii())
            }
            _ => name.clone(),
        };
        let found = Encoding::for_label_no_replacement(label.as_bytes());
        found
            .filter(|encoding| encoding.is_ascii_compatible())
            .ok_or_else(|| {
                self.at
                    .invalid(format!(
                        "COPY does not support the encoding {:.40}",
                        name.to_ascii_uppercase()
                    ))
                    .with_hint(
                        "Save the file as UTF-8, or name an encoding such as GBK or WIN1252.",
                    )
            })
    }
}

/// Parses the present syntax, `(FORMAT csv, HEADER)`, after its opening parenthesis.
fn listed<'a>(cursor: &mut Cursor<'a>) -> Result<Vec<Given<'a>>> {
    let mut given = Vec::new();
    loop {
        let at = *cursor;
        if cursor.token.kind != TokenKind::Word {
            return Err(cursor.expected("an option"));
        }
        let name = cursor.take().text.to_ascii_uppercase();
        if cursor.is("(") {
            let message = format!("the option {name:.40} cannot take a list of columns, only *");
            return Err(cursor.locate(Error::unsupported(message)));
        }
        let bare = cursor.is(",") || cursor.is(")") || cursor.is_finished();
        let value = if bare {
            None
        } else {
            Some(cursor.content()?.into())
        };
        add(&mut given, Given { at, name, value })?;
        if !cursor.eat(",") {
            return cursor.expect(")").map(|()| given);
        }
    }
}

/// Parses the old syntax: `CSV HEADER DELIMITER AS ';'`.
fn unlisted<'a>(cursor: &mut Cursor<'a>) -> Result<Vec<Given<'a>>> {
    let mut given = Vec::new();
    loop {
        let at = *cursor;
        let word = cursor.token.text.to_ascii_uppercase();
        let (name, value) = if cursor.eat_any(&["CSV", "BINARY"]) {
            ("FORMAT".into(), Some(word))
        } else if cursor.eat_any(&["HEADER", "TYPES", "FREEZE"]) {
            (word, None)
        } else if cursor.eat_any(&["DELIMITER", "NULL", "QUOTE", "ESCAPE", "ENCODING"]) {
            cursor.eat("AS");
            (word, Some(cursor.string()?))
        } else if cursor.eat_phrase("FORCE QUOTE|NULL *") {
            (
                format!("FORCE_{}", at.ahead().token.text.to_ascii_uppercase()),
                Some("*".into()),
            )
        } else {
            return Ok(given);
        };
        add(&mut given, Given { at, name, value })?;
    }
}

fn add<'a>(given: &mut Vec<Given<'a>>, option: Given<'a>) -> Result<()> {
    /// More than the number of options that exist. It keeps the search for a duplicate short.
    const MOST: usize = 32;
    if given.len() > MOST || given.iter().any(|other| other.name == option.name) {
        return Err(option.at.syntax("conflicting or redundant options"));
    }
    given.push(option);
    Ok(())
}
