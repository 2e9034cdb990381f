//! The error that a client sees, and the one table of SQLSTATEs.

use std::fmt;

use crate::path::PathError;

/// The result of anything that a client may have to be told about.
pub type Result<T, E = Error> = std::result::Result<T, E>;

macro_rules! sql_states {
    ($($(#[$doc:meta])* $name:ident = $code:literal,)*) => {
        /// The class of an error. Programs rely on the codes: never change one.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum SqlState { $($(#[$doc])* $name,)* }

        impl SqlState {
            /// The five characters sent to the client.
            pub fn code(self) -> &'static str {
                match self { $(Self::$name => $code,)* }
            }
        }
    };
}

sql_states! {
    Notice = "00000",
    Warning = "01000",
    /// The client went away.
    ClientLost = "08003",
    /// The backend or the store cannot be reached, or went away.
    Unreachable = "08006",
    /// The store went away during a commit, which may or may not have happened.
    OutcomeUnknown = "08007",
    ProtocolViolation = "08P01",
    NotSupported = "0A000",
    /// A subquery gave more rows than its place allows.
    #[cfg_attr(not(feature = "analytics"), expect(dead_code))]
    TooManyRows = "21000",
    NumericOverflow = "22003",
    TimeOverflow = "22008",
    DivisionByZero = "22012",
    InvalidEncoding = "22021",
    /// A bad argument that no narrower state describes.
    InvalidArgument = "22023",
    /// A value of the wrong type.
    InvalidValue = "22P02",
    InvalidBinary = "22P03",
    BadCopyFormat = "22P04",
    ActiveTransaction = "25001",
    ReadOnlyTransaction = "25006",
    NoTransaction = "25P01",
    FailedTransaction = "25P02",
    UnknownStatement = "26000",
    LoginRefused = "28000",
    WrongPassword = "28P01",
    UnknownPortal = "34000",
    UnknownSavepoint = "3B001",
    UnknownSchema = "3F000",
    Denied = "42501",
    Syntax = "42601",
    AmbiguousColumn = "42702",
    UnknownColumn = "42703",
    NotFound = "42704",
    AlreadyExists = "42710",
    /// A column that is neither grouped nor aggregated, or an aggregate in the wrong place.
    Grouping = "42803",
    TypeMismatch = "42804",
    WrongObjectType = "42809",
    UnknownOperator = "42883",
    UnknownTable = "42P01",
    UnknownParameter = "42P02",
    DuplicatePortal = "42P03",
    DuplicateTable = "42P07",
    AmbiguousAlias = "42P09",
    InvalidColumnReference = "42P10",
    DuplicateStatement = "42P05",
    OutOfMemory = "53200",
    TooManyConnections = "53300",
    LimitExceeded = "54000",
    /// The object is not in a state that allows this.
    WrongState = "55000",
    /// Another gateway did not let a change through in time.
    Busy = "55P03",
    /// Cancelled or timed out.
    Cancelled = "57014",
    Shutdown = "57P01",
    /// The gateway cannot check statements just now.
    Unavailable = "57P03",
    IdleTimeout = "57P05",
    Io = "58030",
    /// A result has outlived the data that it was reading.
    SnapshotTooOld = "72000",
    Internal = "XX000",
    Damaged = "XX001",
}

/// What went wrong (`message`), the particulars (`detail`) and what to do (`hint`).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(Box<ErrorFields>);

/// The parts of an [`Error`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ErrorFields {
    pub state: SqlState,
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
    /// Where in the client's text, in characters counted from 1.
    pub position: Option<usize>,
    /// The PostgreSQL routine that a driver expects to see named before it recovers by itself.
    pub routine: Option<&'static str>,
    /// The setting whose limit was reached, for the metrics.
    pub limit: Option<&'static str>,
}

impl Error {
    pub fn new(state: SqlState, message: impl Into<String>) -> Self {
        Self(Box::new(ErrorFields {
            state,
            message: message.into(),
            detail: None,
            hint: None,
            position: None,
            routine: None,
            limit: None,
        }))
    }

    /// No error, but something that the client is told on the way.
    pub fn notice(message: impl Into<String>) -> Self {
        Self::new(SqlState::Notice, message)
    }

    /// 22023: an argument that breaks a rule, which `message` states.
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(SqlState::InvalidArgument, message)
    }

    /// 0A000: something that is understood but not offered.
    pub fn unsupported(message: impl Into<String>) -> Self {
        Self::new(SqlState::NotSupported, message)
    }

    /// 54000: `what` went past the limit that `setting` holds at `value`.
    pub fn limit(what: impl fmt::Display, setting: &'static str, value: usize) -> Self {
        let message = format!("{what}: the limit is {value} (setting {setting})");
        Self::new(SqlState::LimitExceeded, message).with_limit(setting)
    }

    /// 08P01: the peer broke the wire protocol.
    pub fn protocol(message: impl Into<String>) -> Self {
        Self::new(SqlState::ProtocolViolation, message)
    }

    /// XX000: a fault of the gateway itself.
    pub fn internal(message: impl Into<String>) -> Self {
        Self::new(SqlState::Internal, message)
    }

    #[must_use]
    pub fn with_state(mut self, state: SqlState) -> Self {
        self.0.state = state;
        self
    }

    #[must_use]
    pub fn with_limit(mut self, setting: &'static str) -> Self {
        self.0.limit = Some(setting);
        self
    }

    #[must_use]
    pub fn with_detail(mut self, detail: impl Into<String>) -> Self {
        self.0.detail = Some(detail.into());
        self
    }

    #[must_use]
    pub fn with_hint(mut self, hint: impl Into<String>) -> Self {
        self.0.hint = Some(hint.into());
        self
    }

    /// Points the error at byte `offset` of the client's `text`.
    #[must_use]
    pub fn at(mut self, text: &str, offset: usize) -> Self {
        self.0.position = Some(
            text.char_indices()
                .take_while(|(at, _)| *at < offset)
                .count()
                + 1,
        );
        self
    }

    /// Converts a position within the part of `text` that starts at byte `offset` to a position
    /// within all of `text`.
    #[must_use]
    pub fn shifted(self, text: &str, offset: usize) -> Self {
        let Some(position) = self.position else {
            return self;
        };
        let mut shifted = self.at(text, offset);
        shifted.position = shifted.position.map(|start| start + position - 1);
        shifted
    }

    /// Whether the connection cannot go on after this.
    pub fn is_fatal(&self) -> bool {
        matches!(
            self.state,
            SqlState::Shutdown | SqlState::IdleTimeout | SqlState::ClientLost
        )
    }
}

impl std::ops::Deref for Error {
    type Target = ErrorFields;

    fn deref(&self) -> &ErrorFields {
        &self.0
    }
}

impl std::ops::DerefMut for Error {
    fn deref_mut(&mut self) -> &mut ErrorFields {
        &mut self.0
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        if let Some(detail) = &self.detail {
            write!(f, "\nDETAIL: {detail}")?;
        }
        if let Some(hint) = &self.hint {
            write!(f, "\nHINT: {hint}")?;
        }
        Ok(())
    }
}

impl std::error::Error for Error {}

impl From<PathError> for Error {
    fn from(error: PathError) -> Self {
        let state = match error {
            PathError::TooLong | PathError::TooComplex => SqlState::LimitExceeded,
            PathError::EmptyNode | PathError::Nul | PathError::Malformed(..) => {
                SqlState::InvalidArgument
            }
        };
        Self::new(state, error.to_string())
    }
}
