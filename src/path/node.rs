//! One node of a pattern.

use std::fmt;

use compact_str::CompactString;

use super::{Name, PathError, is_name_char};

/// A name or a wildcard. The fragment of a partial wildcard is made of name characters and is not
/// empty.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Node {
    Name(Name),
    /// `d*`
    Prefix(CompactString),
    /// `*d`
    Suffix(CompactString),
    /// `*d*`
    Infix(CompactString),
    /// `*`: exactly one node.
    One,
    /// `**`: one or more nodes.
    Many,
}

impl Node {
    /// The length of its name, or of the text beside its stars.
    pub fn text_len(&self) -> usize {
        match self {
            Self::Name(name) => name.as_str().len(),
            Self::Prefix(text) | Self::Suffix(text) | Self::Infix(text) => text.len(),
            Self::One | Self::Many => 0,
        }
    }

    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.text_len()
    }

    /// Reads a node as it is written in a pattern. Two stars beside a fragment mean the same as
    /// one.
    pub fn parse(spelling: &str) -> Result<Self, PathError> {
        match spelling {
            "*" => return Ok(Self::One),
            "**" => return Ok(Self::Many),
            _ => {}
        }
        let head = spelling
            .strip_prefix("**")
            .or_else(|| spelling.strip_prefix('*'));
        let rest = head.unwrap_or(spelling);
        let tail = rest.strip_suffix("**").or_else(|| rest.strip_suffix('*'));
        let fragment = tail.unwrap_or(rest);
        let partial = match (head, tail) {
            (None, None) => return Name::parse(spelling).map(Self::Name),
            (None, Some(_)) => Self::Prefix,
            (Some(_), None) => Self::Suffix,
            (Some(_), Some(_)) => Self::Infix,
        };
        if fragment.is_empty() || !fragment.chars().all(is_name_char) {
            let rule = "a star stands alone, or at the start or end of letters, digits and _";
            return Err(PathError::Malformed(spelling.into(), rule));
        }
        Ok(partial(fragment.into()))
    }

    /// The name, unless this is a wildcard.
    pub fn name(&self) -> Option<&Name> {
        match self {
            Self::Name(name) => Some(name),
            _ => None,
        }
    }

    /// Whether this node matches `name`.
    pub fn matches(&self, name: &Name) -> bool {
        match self {
            Self::Name(own) => own == name,
            Self::Prefix(fragment) => name.text().starts_with(fragment.as_str()),
            Self::Suffix(fragment) => name.text().ends_with(fragment.as_str()),
            Self::Infix(fragment) => name.text().contains(fragment.as_str()),
            Self::One | Self::Many => true,
        }
    }

    /// Whether this node matches every single name that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (_, Self::Name(name)) => self.matches(name),
            (Self::One | Self::Many, _) => true,
            (Self::Prefix(own), Self::Prefix(other)) => other.starts_with(own.as_str()),
            (Self::Suffix(own), Self::Suffix(other)) => other.ends_with(own.as_str()),
            (Self::Infix(own), Self::Prefix(other) | Self::Suffix(other) | Self::Infix(other)) => {
                other.contains(own.as_str())
            }
            _ => false,
        }
    }

    /// Whether some name matches both nodes.
    pub(super) fn meets(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Name(name), node) | (node, Self::Name(name)) => node.matches(name),
            (Self::Prefix(_), Self::Prefix(_)) | (Self::Suffix(_), Self::Suffix(_)) => {
                self.covers(other) || other.covers(self)
            }
            _ => true,
        }
    }
}

impl From<Name> for Node {
    fn from(name: Name) -> Self {
        Self::Name(name)
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => name.fmt(f),
            Self::Prefix(fragment) => write!(f, "{fragment}*"),
            Self::Suffix(fragment) => write!(f, "*{fragment}"),
            Self::Infix(fragment) => write!(f, "*{fragment}*"),
            Self::One => f.write_str("*"),
            Self::Many => f.write_str("**"),
        }
    }
}
