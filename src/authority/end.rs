//! The time at which a grant, a membership or an account ends.

use std::fmt;

use jiff::Timestamp;

/// Milliseconds since the epoch. What has this end is valid before it, and no longer at it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct End(i64);

impl End {
    pub const NEVER: Self = Self(i64::MAX);
    /// Before every other end.
    pub const EARLIEST: Self = Self(i64::MIN);

    /// A time past the calendar's range, such as the last day of 9999, means never.
    pub fn at(millis: i64) -> Self {
        match millis {
            _ if millis > Timestamp::MAX.as_millisecond() => Self::NEVER,
            _ => Self(millis.max(Timestamp::MIN.as_millisecond())),
        }
    }

    /// `None` for [`End::NEVER`].
    pub fn millis(self) -> Option<i64> {
        (self != Self::NEVER).then_some(self.0)
    }

    pub fn is_never(&self) -> bool {
        *self == Self::NEVER
    }

    /// ` VALID UNTIL '…'`, or nothing for [`End::NEVER`].
    pub fn clause(self) -> String {
        match self {
            Self::NEVER => String::new(),
            _ => format!(" VALID UNTIL '{self}'"),
        }
    }
}

impl Default for End {
    fn default() -> Self {
        Self::NEVER
    }
}

impl From<Timestamp> for End {
    fn from(time: Timestamp) -> Self {
        Self(time.as_millisecond())
    }
}

/// RFC 3339 in UTC, or `infinity`.
impl fmt::Display for End {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Timestamp::from_millisecond(self.0) {
            Ok(time) => write!(f, "{time}"),
            Err(_) if self.is_never() => f.write_str("infinity"),
            Err(_) => f.write_str("-infinity"),
        }
    }
}
