//! The session in front of PostgreSQL and QuestDB. One client has one connection to the server. A
//! statement that passes the check is sent as its pinned text, and replies are passed on as they
//! are.
//!
//! - [`session`] handles the client's messages, with the help of the next two.
//! - [`transport`] drives both sockets from one task.
//! - [`resolver`] knows the catalog and the search path that the next statement will meet.
//! - [`protocol_state`] matches the server's replies to the requests, and keeps the [`prepared`]
//!   statements and portals that the server holds. It has no socket.

mod analysis_cache;
mod analyzer;
mod authority_portal;
mod check;
mod fast_path;
mod name_table;
mod namespace;
mod prepared;
mod protocol_state;
mod resolver;
mod sent;
mod session;
mod shared;
mod transport;

pub use self::session::run;
pub use self::shared::Relay;
