//! IoTDB's status codes, and the SQLSTATE nearest to each. No I/O.

use super::cause;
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

    /// Whether a statement failed with the catch-all code and no message.
    pub fn is_unexplained(&self) -> bool {
        self.code == 301 && self.message.is_empty()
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

    /// The error for a client. `mark` ended the statement, and `release` is the server's version.
    pub fn into_error(self, mark: &str, release: [u32; 3]) -> Error {
        let own = Self {
            code: self.code,
            message: cause::of(&self.message, mark),
        };
        // With no ConfigNode, IoTDB 1.2 unlocks a lock that it never took. The exception that
        // follows has no message, and hides the real one.
        let is_hidden_outage = release < [1, 3, 0] && own.code == 305 && own.message == "null";
        let state = match is_hidden_outage {
            true => SqlState::Unreachable,
            false => own.state(),
        };
        // IoTDB 1.2 keeps only the code of some failures, such as that of a `DELETE DATABASE` which
        // timed out.
        let message = self.message.replace(mark, "");
        let reason = match message.trim() {
            "" => "IoTDB gave no reason. Its own log may have one.",
            _ => &message,
        };
        let error = Error::new(state, format!("{}: {reason}", self.code));
        match self.code {
            803 if own.says(&["extend_template"]) => error.with_hint(
                "The write would add a measurement to a schema template. Here only IoTDB's own \
                 root can add one.",
            ),
            803 => error
                .with_hint("It is the gateway's own account on IoTDB that lacks this privilege."),
            _ => error,
        }
    }

    /// Several codes each stand for more than one kind of error, which only the message tells
    /// apart.
    fn state(&self) -> SqlState {
        match self.code {
            _ if self.is_mistyped() => SqlState::InvalidValue,
            301 | 302 | 305 | 510 | 605 | 708 if cause::is_outage(&self.message) => {
                SqlState::Unreachable
            }
            METADATA if cause::is_stranded_deletion(&self.message) => SqlState::Unreachable,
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
            201 | 306 | 602 | 721 | 801 | 802 | 901 | 904..=906 | 1003 | 1007 | 1010 | 2207 => {
                SqlState::Unreachable
            }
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

/// For a failure that belongs to no statement, on any version.
impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        failure.into_error("", [u32::MAX; 3])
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
