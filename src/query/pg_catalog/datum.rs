//! The values of catalog queries, and their types.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use crate::error::{Error, Result, SqlState};
use crate::value::{DataType, Literal, Value};

/// The longest text that a query may build.
pub const MAX_TEXT_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Datum {
    Null,
    Bool(bool),
    /// Also an OID, and a time in milliseconds.
    Int(i64),
    Float(Float),
    Text(Arc<str>),
    /// Of one dimension.
    Array(Arc<[Datum]>),
}

/// An `f64` with a total order, so that it can be sorted.
#[derive(Clone, Copy, Debug)]
pub struct Float(pub f64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DatumType {
    /// The unresolved type of a string constant, a null or a parameter, which takes the type that
    /// its context asks for.
    Open,
    Bool,
    Int4,
    Int8,
    Float,
    Text,
    Time,
    /// The OID of a table, which is shown as its name.
    RegClass,
    RegNamespace,
    RegType,
    /// A function, which is held as its name. `-` is none, and stands for the OID 0.
    RegProc,
    RegTypes,
    Integers,
    Texts,
}

impl DatumType {
    /// Reads PostgreSQL's name for a type, in lower case.
    pub fn named(name: &str) -> Option<Self> {
        if let Some(element) = name.strip_suffix("[]") {
            return Self::named(element)?.array();
        }
        Some(match name {
            "bool" | "boolean" => Self::Bool,
            "int2" | "smallint" | "int4" | "int" | "integer" => Self::Int4,
            "int8" | "bigint" | "oid" => Self::Int8,
            "float8" | "float" | "double precision" => Self::Float,
            "text" | "name" | "\"char\"" | "varchar" | "character varying" => Self::Text,
            "regclass" => Self::RegClass,
            "regnamespace" => Self::RegNamespace,
            "regtype" => Self::RegType,
            "regproc" => Self::RegProc,
            _ => return None,
        })
    }

    pub fn is_integer(self) -> bool {
        matches!(
            self,
            Self::Int4 | Self::Int8 | Self::RegClass | Self::RegNamespace | Self::RegType
        )
    }

    /// The type of an array of this.
    pub fn array(self) -> Option<Self> {
        match self {
            Self::Open | Self::Text | Self::RegProc => Some(Self::Texts),
            Self::Int4 | Self::Int8 => Some(Self::Integers),
            Self::RegType => Some(Self::RegTypes),
            _ => None,
        }
    }

    /// The type of the elements, if this is an array.
    pub fn element(self) -> Option<Self> {
        match self {
            Self::Texts => Some(Self::Text),
            Self::Integers => Some(Self::Int8),
            Self::RegTypes => Some(Self::RegType),
            _ => None,
        }
    }

    /// The type to which values of both types are converted to be compared or combined.
    pub fn common(self, other: Self) -> Option<Self> {
        match (self, other) {
            _ if self == other => Some(self),
            (Self::Open, known) | (known, Self::Open) => Some(known),
            _ if self.is_integer() && other.is_integer() => Some(Self::Int8),
            (Self::RegProc, Self::Text) | (Self::Text, Self::RegProc) => Some(Self::Text),
            (Self::RegProc, oid) | (oid, Self::RegProc) if oid.is_integer() => Some(Self::RegProc),
            (Self::Float, integer) | (integer, Self::Float) if integer.is_integer() => {
                Some(Self::Float)
            }
            _ => None,
        }
    }

    /// The type in which values of this type are sent to a client. An array is sent as text.
    pub fn shown(self) -> DataType {
        match self {
            Self::Bool => DataType::Boolean,
            Self::Int4 => DataType::Int32,
            Self::Int8 => DataType::Int64,
            Self::Float => DataType::Double,
            Self::Time => DataType::Timestamp,
            _ => DataType::Text,
        }
    }
}

impl Datum {
    pub fn of_parameter(value: &Literal) -> Self {
        match value {
            Literal::Null => Self::Null,
            Literal::Boolean(value) => Self::Bool(*value),
            Literal::Integer(value) => Self::Int(*value),
            other => other.to_string().into(),
        }
    }

    pub fn is_true(&self) -> bool {
        *self == Self::Bool(true)
    }

    pub fn text(&self) -> &str {
        if let Self::Text(text) = self {
            text
        } else {
            ""
        }
    }

    pub fn int(&self) -> i64 {
        if let Self::Int(value) = self {
            *value
        } else {
            0
        }
    }

    pub fn elements(&self) -> &[Self] {
        if let Self::Array(elements) = self {
            elements
        } else {
            &[]
        }
    }

    /// About how many bytes this takes.
    pub fn size(&self) -> usize {
        size_of::<Self>()
            + self.text().len()
            + self.elements().iter().map(Self::size).sum::<usize>()
    }

    pub fn cast(&self, to: DatumType) -> Result<Self> {
        let untyped = || Literal::Untyped(self.to_string().into());
        let cast = match (self, to, to.element()) {
            (Self::Null, ..) | (_, DatumType::Open, _) | (Self::Text(_), DatumType::Text, _) => {
                Some(self.clone())
            }
            (Self::Array(elements), _, Some(element)) => Some(Self::Array(
                elements
                    .iter()
                    .map(|one| one.cast(element))
                    .collect::<Result<_>>()?,
            )),
            (Self::Text(text), _, Some(_)) => {
                read_array(text).map(|array| array.cast(to)).transpose()?
            }
            (_, _, Some(_)) => None,
            (_, DatumType::Text, _) => Some(self.to_string().into()),
            (Self::Int(0), DatumType::RegProc, _) => Some("-".into()),
            (Self::Text(name), DatumType::RegProc, _) => {
                Some(name.strip_prefix("pg_catalog.").unwrap_or(name).into())
            }
            (_, DatumType::RegProc, _) => return Err(super::unrecognised("the OID of a function")),
            (_, DatumType::Bool, _) => untyped().boolean().map(Self::Bool),
            (_, DatumType::Float, _) => untyped().double().map(|value| Self::Float(Float(value))),
            (Self::Int(value), ..) => Some(Self::Int(*value)),
            (Self::Bool(value), ..) => Some(Self::Int((*value).into())),
            _ => untyped().integer().map(Self::Int),
        };
        cast.ok_or_else(|| {
            let wanted = if to.element().is_some() {
                "array"
            } else {
                to.shown().name()
            };
            Error::new(
                SqlState::InvalidValue,
                format!("'{self}' is not a valid {wanted} value"),
            )
        })
    }

    /// This as a cell of a result column of `data_type`.
    pub fn cell(&self, data_type: DataType) -> Result<Value<'static>> {
        Ok(match (self, data_type) {
            (Self::Null, _) => Value::Null,
            (_, DataType::Text) => self.to_string().into(),
            (Self::Int(value), DataType::Int32) => {
                Value::Int32((*value).try_into().map_err(|_| overflow())?)
            }
            (Self::Int(value), _) => Value::Int64(*value),
            (Self::Float(value), _) => Value::Double(value.0),
            _ => Value::Boolean(self.is_true()),
        })
    }
}

pub fn overflow() -> Error {
    Error::invalid("integer out of range, or division by zero")
}

/// Reads `{a,"b c",NULL}`.
fn read_array(text: &str) -> Option<Datum> {
    let inside = text.trim().strip_prefix('{')?.strip_suffix('}')?.trim();
    let mut elements = Vec::new();
    let mut element = String::new();
    let mut in_quotes = false;
    let mut was_quoted = false;
    let mut characters = inside.chars().chain((!inside.is_empty()).then_some(','));
    while let Some(character) = characters.next() {
        match character {
            '\\' => element.push(characters.next()?),
            '"' => {
                in_quotes = !in_quotes;
                was_quoted = true;
            }
            _ if in_quotes => element.push(character),
            '{' | '}' => return None,
            ',' => {
                elements.push(match std::mem::take(&mut was_quoted) {
                    true => element.as_str().into(),
                    false if element.trim().eq_ignore_ascii_case("null") => Datum::Null,
                    false => element.trim().into(),
                });
                element.clear();
            }
            ' ' if was_quoted || element.is_empty() => {}
            _ => element.push(character),
        }
    }
    (!in_quotes).then(|| Datum::Array(elements.into()))
}

/// PostgreSQL's text form.
impl fmt::Display for Datum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("NULL"),
            Self::Bool(value) => value.fmt(f),
            Self::Int(value) => value.fmt(f),
            Self::Float(value) => value.0.fmt(f),
            Self::Text(text) => f.write_str(text),
            Self::Array(elements) => {
                let special = |c: char| c.is_whitespace() || "{},\"\\".contains(c);
                let spell = |element: &Self| match element {
                    Self::Text(text)
                        if text.is_empty()
                            || text.contains(special)
                            || text.eq_ignore_ascii_case("null") =>
                    {
                        format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
                    }
                    plain => plain.to_string(),
                };
                write!(
                    f,
                    "{{{}}}",
                    elements.iter().map(spell).collect::<Vec<_>>().join(",")
                )
            }
        }
    }
}

macro_rules! conversions {
    ($($from:ty => $variant:ident,)*) => {
        $(impl From<$from> for Datum {
            fn from(value: $from) -> Self {
                Self::$variant(value.into())
            }
        })*
    };
}

conversions! {
    bool => Bool,
    i64 => Int,
    u32 => Int,
    &str => Text,
    String => Text,
}

impl From<usize> for Datum {
    fn from(count: usize) -> Self {
        Self::Int(count as i64)
    }
}

impl<T: Into<Datum>> From<Option<T>> for Datum {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

impl<T: Into<Datum>> FromIterator<T> for Datum {
    fn from_iter<I: IntoIterator<Item = T>>(elements: I) -> Self {
        Self::Array(elements.into_iter().map(Into::into).collect())
    }
}

impl Ord for Float {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.total_cmp(&other.0)
    }
}

impl PartialOrd for Float {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Float {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Float {}
