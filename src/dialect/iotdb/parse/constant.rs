//! Constants, as IoTDB's and PostgreSQL's clients write them.

use compact_str::{CompactString, format_compact};

use super::Parser;
use crate::dialect::iotdb::cast;
use crate::dialect::lexer::{Token, TokenKind, digits_end, is_word_byte};
use crate::error::Result;
use crate::value::{DataType, Duration, Literal, TimeBase, TimeLiteral};

/// PostgreSQL's type names. A name comes before any shorter name that it begins with. IoTDB's own
/// names are accepted too.
const TYPES: &[(&str, DataType)] = &[
    ("bool|boolean", DataType::Boolean),
    ("int2|smallint|int4|int|integer", DataType::Int32),
    ("int8|bigint", DataType::Int64),
    ("float4|real", DataType::Float),
    ("double precision", DataType::Double),
    ("float8|float|numeric|decimal", DataType::Double),
    ("character varying", DataType::Text),
    ("varchar|bpchar|name", DataType::Text),
    ("timestamp with|without time zone", DataType::Timestamp),
    ("timestamptz", DataType::Timestamp),
    ("bytea", DataType::Blob),
];

impl Parser<'_> {
    /// A constant where nothing else can stand. It may be in parentheses.
    #[inline]
    pub(super) fn value(&mut self) -> Result<Literal> {
        match self.constant()? {
            Some(literal) => Ok(literal),
            None => self.wrapped_value(),
        }
    }

    /// A value of an `INSERT`. A TEXT series stores an unquoted constant as it was written, so the
    /// original text is kept.
    #[inline]
    pub(super) fn cell(&mut self) -> Result<Literal> {
        let start = self.token.start;
        let literal = self.value()?;
        Ok(match literal {
            Literal::Number(_)
                if self
                    .text
                    .as_bytes()
                    .get(start)
                    .is_some_and(u8::is_ascii_digit) =>
            {
                literal
            }
            Literal::Number(_) | Literal::Boolean(_) | Literal::Time(_) => {
                with_spelling(literal, self.taken_since(start))
            }
            other => other,
        })
    }

    /// A constant that stands for a time.
    #[inline]
    pub(super) fn time_value(&mut self) -> Result<Literal> {
        let start = self.cursor;
        let mut literal = self.value()?;
        cast::read_as_time(&mut literal).map_err(|error| start.locate(error))?;
        Ok(literal)
    }

    /// The constant that is next, if one is, with its casts and the durations added to it.
    #[inline]
    pub(super) fn constant(&mut self) -> Result<Option<Literal>> {
        let Some(mut literal) = self.plain_constant()? else {
            return Ok(None);
        };
        if self.is("::") {
            literal = self.casts(literal)?;
        }
        if let Literal::Time(time) = &mut literal {
            self.shifts(time);
        }
        Ok(Some(literal))
    }

    /// Applies up to two `::type` casts. There is a limit because each cast copies the value.
    pub(super) fn casts(&mut self, mut literal: Literal) -> Result<Literal> {
        for _ in 0..2 {
            if self.eat("::") {
                literal = self.cast(literal)?;
            }
        }
        Ok(literal)
    }

    /// Reads the name of a type, and gives `literal` that type.
    pub(super) fn cast(&mut self, literal: Literal) -> Result<Literal> {
        let start = self.cursor;
        let data_type = self.cast_type()?;
        if let Literal::Parameter(number) = literal {
            self.casts.entry(number).or_insert(data_type);
        }
        cast::convert(literal, data_type).map_err(|error| start.locate(error))
    }

    fn cast_type(&mut self) -> Result<DataType> {
        let data_type = match TYPES.iter().find(|(name, _)| self.eat_phrase(name)) {
            Some((_, data_type)) => *data_type,
            None => self.data_type()?,
        };
        // A length or precision changes nothing.
        if self.is("(") && self.ahead().token.is_digits() {
            self.enclosed(|parser| parser.integer::<u32>())?;
            self.eat_phrase("with|without time zone");
        }
        Ok(data_type)
    }

    /// One of IoTDB's types.
    pub(super) fn data_type(&mut self) -> Result<DataType> {
        let start = self.cursor;
        if self.token.kind != TokenKind::Word && !self.token.is_string() {
            return Err(self.expected("a type"));
        }
        let name = self.content()?;
        DataType::from_name(&name).ok_or_else(|| {
            start.invalid(format!("{name} is not a type")).with_hint(
                "The types are BOOLEAN, INT32, INT64, FLOAT, DOUBLE, TEXT, TIMESTAMP, DATE, BLOB and STRING.",
            )
        })
    }

    pub(super) fn signed_integer(&mut self) -> Result<i64> {
        let start = self.cursor;
        self.number()
            .and_then(|number| number.parse().ok())
            .ok_or_else(|| start.expected("an integer"))
    }

    /// A decimal number with its sign, if one is next. A plus sign is dropped.
    #[inline]
    pub(super) fn number(&mut self) -> Option<CompactString> {
        let negative = self.is("-");
        let digits = if negative || self.is("+") {
            self.ahead()
        } else {
            self.cursor
        };
        let rest = digits.rest();
        let spelling = rest.get(..number_length(rest.as_bytes())?)?;
        let end = digits.token.start + spelling.len();
        let number = match self.text.get(self.token.start..end) {
            Some(signed) if negative && digits.is_attached() => signed.into(),
            _ if negative => format_compact!("-{spelling}"),
            _ => spelling.into(),
        };
        self.seek(end);
        Some(number)
    }

    #[cold]
    fn wrapped_value(&mut self) -> Result<Literal> {
        let cast = self.eat("CAST");
        if !self.eat("(") {
            return Err(self.expected("a value"));
        }
        let mut literal = self.nested(Self::value)?;
        if cast {
            self.expect("AS")?;
            literal = self.cast(literal)?;
        }
        self.expect(")")?;
        self.casts(literal)
    }

    #[inline]
    fn plain_constant(&mut self) -> Result<Option<Literal>> {
        let start = self.cursor;
        Ok(Some(match self.token.kind {
            TokenKind::String | TokenKind::DoubleQuoted | TokenKind::Escaped => {
                Literal::Text(self.content()?.into())
            }
            TokenKind::Parameter => Literal::Parameter(self.parameter()?),
            TokenKind::Binary => {
                let bytes = hex::decode(self.content()?.as_bytes());
                Literal::Bytes(
                    bytes
                        .map_err(|_| start.invalid("X'…' holds pairs of hexadecimal digits"))?
                        .into(),
                )
            }
            TokenKind::Word if !self.token.text.starts_with(|c: char| c.is_ascii_digit()) => {
                return self.word_constant();
            }
            _ if let Some(date) = date_at(self.rest()) => {
                let time = TimeLiteral::parse(date).ok_or_else(|| {
                    self.invalid(format!("{date} is not a valid date"))
                        .with_hint("If this is arithmetic, put spaces around its operators.")
                })?;
                self.seek(start.token.start + date.len());
                Literal::Time(Box::new(time))
            }
            _ => return Ok(self.number().map(Literal::Number)),
        }))
    }

    fn word_constant(&mut self) -> Result<Option<Literal>> {
        let literal = if self.is("NULL") {
            Literal::Null
        } else if self.is("TRUE") || self.is("FALSE") {
            Literal::Boolean(self.is("TRUE"))
        } else if self.is("NaN") {
            Literal::Number("NaN".into())
        } else if self.eat_phrase("now ( )") {
            return Ok(Some(Literal::Time(Box::new(TimeBase::Now.into()))));
        } else {
            return self.typed_string();
        };
        self.take();
        Ok(Some(literal))
    }

    /// Reads a typed string such as `TIMESTAMP '…'` or `DATE '…'`, if one is next.
    fn typed_string(&mut self) -> Result<Option<Literal>> {
        let data_type = if self.is("DATE") {
            DataType::Date
        } else {
            DataType::Timestamp
        };
        let mut string = self.cursor;
        let typed = string.eat_phrase("TIMESTAMP WITH|WITHOUT TIME ZONE")
            || string.eat_phrase("TIMESTAMP|TIMESTAMPTZ|DATE");
        if !typed || !string.token.is_string() {
            return Ok(None);
        }
        self.cursor = string;
        let text = Literal::Text(self.content()?.into());
        cast::convert(text, data_type)
            .map(Some)
            .map_err(|error| string.locate(error))
    }

    /// Reads the durations that are added to or subtracted from a time, as in `now() - 1d`.
    fn shifts(&mut self, time: &mut TimeLiteral) {
        while self.sees("+|-")
            && let Some(duration) = Duration::parse(self.ahead().token.text)
        {
            time.shifts.push((self.take().is("-"), duration));
            self.take();
        }
    }
}

/// `literal` with its original text, `written`, unless that text has a cast or parentheses.
fn with_spelling(literal: Literal, written: &str) -> Literal {
    match literal {
        _ if written.contains("::") => literal,
        Literal::Number(number) if written.starts_with('+') => {
            Literal::Number(format_compact!("+{number}"))
        }
        Literal::Number(_) if written.eq_ignore_ascii_case("NaN") => {
            Literal::Number(written.into())
        }
        Literal::Boolean(_)
            if written.starts_with(['t', 'T', 'f', 'F'])
                && written.contains(char::is_uppercase) =>
        {
            Literal::Untyped(written.into())
        }
        Literal::Time(mut time)
            if written.starts_with(|c: char| matches!(c, '0'..='9' | 'n' | 'N')) =>
        {
            // IoTDB joins the tokens without the space between them. A date with its time is one
            // token.
            let mut spelling = date_at(written).unwrap_or_default().to_owned();
            let mut token = Token::read(written, spelling.len());
            while token.kind != TokenKind::End {
                spelling.push_str(token.text);
                token = Token::read(written, token.end());
            }
            time.spelling = Some(spelling.into());
            Literal::Time(time)
        }
        other => other,
    }
}

/// The length of the unsigned decimal number that `bytes` begins with, unless it runs on into a
/// word.
#[inline]
pub fn number_length(bytes: &[u8]) -> Option<usize> {
    let whole = digits_end(bytes, 0);
    let mut end = if bytes.get(whole) == Some(&b'.') {
        digits_end(bytes, whole + 1)
    } else {
        whole
    };
    if whole == 0 && end <= 1 {
        return None;
    }
    match bytes.get(end - 1..)? {
        [b'0'..=b'9', b'e' | b'E', b'0'..=b'9', ..] => end = digits_end(bytes, end + 1),
        [b'0'..=b'9', b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => {
            end = digits_end(bytes, end + 2)
        }
        _ => {}
    }
    (!bytes.get(end).copied().is_some_and(is_word_byte)).then_some(end)
}

/// The prefix of `text` that looks like a date. A year has at least four digits, so `8/4/2` is
/// arithmetic. So is `86400/24/60`: a longer year must come with a time, or be part of a valid ISO
/// date.
#[inline]
pub fn date_at(text: &str) -> Option<&str> {
    let bytes = text.as_bytes();
    let year = digits_end(bytes, 0);
    let separator = bytes
        .get(year)
        .filter(|byte| year >= 4 && matches!(byte, b'-' | b'/' | b'.'))?;
    // The offset after one of `marks` at `at` and the digits that follow it.
    let part = |at: usize, marks: &[u8]| {
        Some(digits_end(bytes, at + 1))
            .filter(|end| *end > at + 1 && bytes.get(at).is_some_and(|b| marks.contains(b)))
    };
    let ends_word = |end: &usize| !bytes.get(*end).copied().is_some_and(is_word_byte);
    let mut end = part(part(year, &[*separator])?, &[*separator])?;
    if let Some(minute) = part(end, b"Tt ").and_then(|hour| part(hour, b":")) {
        end = part(minute, b":").map_or(minute, |second| part(second, b".").unwrap_or(second));
        if matches!(bytes.get(end), Some(b'Z' | b'z')) {
            end += 1;
        } else if let Some(hours) = part(end, b"+-").filter(ends_word) {
            end = part(hours, b":").unwrap_or(hours);
        }
    } else if year > 4
        && (*separator != b'-' || end != year + 6 || TimeLiteral::parse(text.get(..end)?).is_none())
    {
        return None;
    }
    text.get(..Some(end).filter(ends_word)?)
}
