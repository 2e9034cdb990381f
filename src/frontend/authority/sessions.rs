//! `SHOW SESSIONS` and `KILL SESSION`. Root reaches all sessions of this gateway, and anyone else
//! their own.

use super::listing::ListingRows;
use crate::authority::{Need, Needs};
use crate::dialect::redact;
use crate::error::{Error, Result, SqlState};
use crate::gateway::{Access, SHOWN_STATEMENT_BYTES, SessionHandle, Signal};
use crate::protocol::TransactionStatus;
use crate::value::{DataType, Header, Value};

pub fn header() -> Header {
    Header::untimed([
        ("id", DataType::Int32),
        ("user", DataType::Text),
        ("address", DataType::Text),
        ("state", DataType::Text),
        ("since", DataType::Timestamp),
        ("statement", DataType::Text),
    ])
}

pub fn rows(access: &Access) -> ListingRows {
    let gateway = access.gateway();
    let now = jiff::Timestamp::now().as_millisecond();
    let row = |session: &SessionHandle| {
        let activity = session.activity();
        let state = match activity.idle {
            None => "active",
            Some(TransactionStatus::Idle) => "idle",
            Some(TransactionStatus::Transaction) => "idle in transaction",
            Some(TransactionStatus::Error) => "idle in transaction (aborted)",
        };
        let flavor = gateway.config.flavor();
        vec![
            Value::Int32(session.id.cast_signed()),
            session.user.to_string().into(),
            session.address.to_string().into(),
            Value::text(state),
            Value::Int64(now - activity.since.elapsed().as_millis() as i64),
            redact(&activity.statement, flavor, SHOWN_STATEMENT_BYTES).into(),
        ]
    };
    let mut sessions = gateway.registry.sessions();
    sessions.retain(|session| access.principal().is_root() || is_own(access, session));
    sessions.iter().map(|session| row(session)).collect()
}

/// Ends the session with this id. To anyone but root, another user's session and one that does not
/// exist look the same.
pub async fn kill(access: &mut Access, id: u32, text: &str) -> Result<()> {
    let target = access.gateway().registry.session(id);
    let needs = match &target {
        Some(session) if is_own(access, session) => Needs::default(),
        _ => Need::root_only("KILL SESSION on a session that is not their own").into(),
    };
    access.session().note_statement(text);
    access.require(&needs, text).await?;
    let target = target
        .ok_or_else(|| Error::new(SqlState::NotFound, format!("session {id} does not exist")))?;
    access.audit(&needs, text)?;
    target.raise(Signal::Killed);
    Ok(())
}

fn is_own(access: &Access, session: &SessionHandle) -> bool {
    session.user_id == access.session().user_id
}
