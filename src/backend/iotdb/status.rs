//! IoTDB's status codes, and the SQLSTATE nearest to each. No I/O.

use super::thrift::{BINARY, I32, LIST, STRUCT, ThriftReader, malformed};
use crate::error::{Error, Result, SqlState};

const SUCCESS: i32 = 200;
const SEVERAL: i32 = 302;
/// Success, with advice to write to another host.
const REDIRECT: i32 = 400;
const METADATA: i32 = 507;
const OUT_OF_TTL: i32 = 607;
const ALIGNMENT: i32 = 609;

/// The first failure that a reply reports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    pub code: i32,
    pub message: String,
}

/// The outcome of a call that the server answered.
pub type Status = std::result::Result<(), Failure>;

/// Reads a status. It is a success only if all the statuses inside it are.
pub fn read(reader: &mut ThriftReader<'_>) -> Result<Status> {
    let mut code = None;
    let mut message = String::new();
    let mut inner = Ok(());
    reader.fields(|reader, field| match field {
        (1, I32) => reader.i32().map(|value| code = Some(value)),
        (2, BINARY) => reader.text().map(|text| message = text),
        (3, LIST) => reader
            .list(STRUCT, |reader| {
                let status = read(reader)?;
                if inner.is_ok() {
                    inner = status;
                }
                Ok(())
            })
            .map(drop),
        (_, kind) => reader.skip(kind),
    })?;
    Ok(
        match code.ok_or_else(|| malformed("a status has no code"))? {
            SUCCESS | REDIRECT => inner,
            SEVERAL if inner.is_err() => inner,
            code => Err(Failure { code, message }),
        },
    )
}

impl Failure {
    pub fn is_logged_out(&self) -> bool {
        self.code == 802
    }

    /// Whether a tablet was refused whole for its `aligned` flag.
    pub fn is_misaligned(&self) -> bool {
        self.code == ALIGNMENT || self.code == METADATA && self.says(&["under this device is"])
    }

    /// Whether a column of a tablet does not have the type of its series. The others were written.
    pub fn is_mistyped(&self) -> bool {
        self.code == 614 || self.code == METADATA && self.says(&["is not consistent"])
    }

    /// Whether a series could not be created since it exists.
    pub fn is_series_there(&self) -> bool {
        self.code == 503
    }

    /// Whether IoTDB may have stored part of the tablet despite this failure.
    pub fn may_be_partial(&self) -> bool {
        !self.is_misaligned() && !matches!(self.code, 509 | 600 | 802 | 803)
    }

    /// Several codes each stand for more than one kind of error, which only the message tells
    /// apart.
    fn state(&self) -> SqlState {
        match self.code {
            _ if self.is_mistyped() => SqlState::InvalidValue,
            712 | 715 | 720 => SqlState::Cancelled,
            301 | 305
                if self.says(&[
                    "query has executed more than",
                    "aborted by timeout",
                    "was killed",
                ]) =>
            {
                SqlState::Cancelled
            }
            700 => SqlState::Syntax,
            205 | 300 | 707 => SqlState::NotSupported,
            803 => SqlState::Denied,
            201 | 306 | 602 | 721 | 801 | 802 | 906 | 1003 | 1007 | 1010 => SqlState::Unreachable,
            600 => SqlState::ReadOnlyTransaction,
            502 | 526 | 620 | 709 | 717 | 719 | 1700..=1708 => SqlState::LimitExceeded,
            601 | 603..=606 | 610 | 611 => SqlState::Io,
            515 => SqlState::WrongState,
            // A database inside or around another, or a series below another.
            501 if self.says(&["some children of"]) => SqlState::InvalidArgument,
            506 | 529 | OUT_OF_TTL => SqlState::InvalidArgument,
            501 | 503 | 505 | 511 | 527 | 1401 | 1402 => SqlState::AlreadyExists,
            500 | 508 | 512 | 513 | 524 | 714 | 1400 | 1806 => SqlState::NotFound,
            _ if self.says(&[
                "already has",
                "already exist",
                "already been",
                "duplicated template",
            ]) =>
            {
                SqlState::AlreadyExists
            }
            _ if self.says(&[
                "not exist",
                "does not have",
                "has not been",
                "not been created",
            ]) =>
            {
                SqlState::NotFound
            }
            305 if self.says(&["nullpointerexception"]) => SqlState::Internal,
            _ => SqlState::InvalidArgument,
        }
    }

    fn says(&self, phrases: &[&str]) -> bool {
        let message = self.message.to_ascii_lowercase();
        phrases.iter().any(|phrase| message.contains(phrase))
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        // IoTDB 1.2 keeps only the code of some failures, such as that of a `DELETE DATABASE` which
        // timed out.
        let reason = match failure.message.trim() {
            "" => "IoTDB gave no reason. Its own log may have one.",
            _ => &failure.message,
        };
        let error = Self::new(failure.state(), format!("{}: {reason}", failure.code));
        match failure.code {
            803 => error
                .with_hint("It is the gateway's own account on IoTDB that lacks this privilege."),
            _ => error,
        }
    }
}

/// The error for a query that the server has ended without saying why.
pub fn forgotten() -> Error {
    Error::new(
        SqlState::Cancelled,
        "IoTDB ended the query before its last row",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_without_a_message_says_where_to_look() {
        let told = |message: &str| {
            Error::from(Failure {
                code: SEVERAL,
                message: message.into(),
            })
            .to_string()
        };
        assert_eq!(
            told(""),
            "302: IoTDB gave no reason. Its own log may have one."
        );
        assert_eq!(
            told("Procedure execution timed out."),
            "302: Procedure execution timed out."
        );
    }
}
