//! The first byte of each message, under the message's name in PostgreSQL's manual. The two
//! directions reuse bytes.

/// What a client sends.
pub mod client {
    pub use pgwire::messages::copy::{
        MESSAGE_TYPE_BYTE_COPY_DATA as COPY_DATA, MESSAGE_TYPE_BYTE_COPY_DONE as COPY_DONE,
        MESSAGE_TYPE_BYTE_COPY_FAIL as COPY_FAIL,
    };
    pub use pgwire::messages::extendedquery::{
        MESSAGE_TYPE_BYTE_BIND as BIND, MESSAGE_TYPE_BYTE_CLOSE as CLOSE,
        MESSAGE_TYPE_BYTE_DESCRIBE as DESCRIBE, MESSAGE_TYPE_BYTE_EXECUTE as EXECUTE,
        MESSAGE_TYPE_BYTE_FLUSH as FLUSH, MESSAGE_TYPE_BYTE_PARSE as PARSE,
        MESSAGE_TYPE_BYTE_SYNC as SYNC,
    };
    pub use pgwire::messages::simplequery::MESSAGE_TYPE_BYTE_QUERY as QUERY;
    pub use pgwire::messages::startup::MESSAGE_TYPE_BYTE_PASSWORD_MESSAGE_FAMILY as PASSWORD;
    pub use pgwire::messages::terminate::MESSAGE_TYPE_BYTE_TERMINATE as TERMINATE;

    pub const FUNCTION_CALL: u8 = b'F';
    /// A CancelRequest has no tag. Its body starts with this code instead.
    pub const CANCEL_REQUEST: i32 = 80_877_102;
}

/// What a server sends.
pub mod server {
    pub use pgwire::messages::copy::{
        MESSAGE_TYPE_BYTE_COPY_DATA as COPY_DATA, MESSAGE_TYPE_BYTE_COPY_DONE as COPY_DONE,
        MESSAGE_TYPE_BYTE_COPY_IN_RESPONSE as COPY_IN_RESPONSE,
        MESSAGE_TYPE_BYTE_COPY_OUT_RESPONSE as COPY_OUT_RESPONSE,
    };
    pub use pgwire::messages::data::{
        MESSAGE_TYPE_BYTE_DATA_ROW as DATA_ROW, MESSAGE_TYPE_BYTE_NO_DATA as NO_DATA,
        MESSAGE_TYPE_BYTE_PARAMETER_DESCRITION as PARAMETER_DESCRIPTION,
        MESSAGE_TYPE_BYTE_ROW_DESCRITION as ROW_DESCRIPTION,
    };
    pub use pgwire::messages::extendedquery::{
        MESSAGE_TYPE_BYTE_BIND_COMPLETE as BIND_COMPLETE,
        MESSAGE_TYPE_BYTE_CLOSE_COMPLETE as CLOSE_COMPLETE,
        MESSAGE_TYPE_BYTE_PARSE_COMPLETE as PARSE_COMPLETE,
        MESSAGE_TYPE_BYTE_PORTAL_SUSPENDED as PORTAL_SUSPENDED,
    };
    pub use pgwire::messages::response::{
        MESSAGE_TYPE_BYTE_COMMAND_COMPLETE as COMMAND_COMPLETE,
        MESSAGE_TYPE_BYTE_EMPTY_QUERY_RESPONSE as EMPTY_QUERY_RESPONSE,
        MESSAGE_TYPE_BYTE_ERROR_RESPONSE as ERROR_RESPONSE,
        MESSAGE_TYPE_BYTE_NOTICE_RESPONSE as NOTICE_RESPONSE,
        MESSAGE_TYPE_BYTE_NOTIFICATION_RESPONSE as NOTIFICATION_RESPONSE,
        MESSAGE_TYPE_BYTE_READY_FOR_QUERY as READY_FOR_QUERY,
    };
    pub use pgwire::messages::startup::{
        MESSAGE_TYPE_BYTE_AUTHENTICATION as AUTHENTICATION,
        MESSAGE_TYPE_BYTE_BACKEND_KEY_DATA as BACKEND_KEY_DATA,
        MESSAGE_TYPE_BYTE_PARAMETER_STATUS as PARAMETER_STATUS,
    };
}

/// The first byte of the body of a Describe or a Close.
pub mod object {
    pub use pgwire::messages::extendedquery::{
        TARGET_TYPE_BYTE_PORTAL as PORTAL, TARGET_TYPE_BYTE_STATEMENT as STATEMENT,
    };
}

/// The first byte of each field of an ErrorResponse or a NoticeResponse.
pub mod field {
    pub const LOCALIZED_SEVERITY: u8 = b'S';
    pub const SEVERITY: u8 = b'V';
    pub const SQLSTATE: u8 = b'C';
    pub const MESSAGE: u8 = b'M';
    pub const DETAIL: u8 = b'D';
    pub const HINT: u8 = b'H';
    pub const POSITION: u8 = b'P';
    pub const ROUTINE: u8 = b'R';
    pub const SCHEMA: u8 = b's';
    pub const TABLE: u8 = b't';
}
