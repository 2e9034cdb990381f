//! QuestDB's replies do not match its requests one for one.
//!
//! It acknowledges a statement's Parse, Bind, Describe and Close in an order of its own, and leaves
//! some out. And it computes rows only when it sends them, so after an error there the later
//! statements still answer.

use super::{Origin, ProtocolState, RequestKind};
use crate::dialect::relational::Flavor;
use crate::protocol::tag::server;

impl ProtocolState {
    /// Brings the pending requests into line with a reply. If nothing more is to be done with the
    /// reply, says whether the client gets it.
    pub(super) fn realign(&mut self, tag: u8) -> Option<bool> {
        if let Some(written_off) = &self.written_off {
            let may_be_theirs = !written_off.is_empty()
                && !matches!(tag, server::READY_FOR_QUERY | server::PARAMETER_STATUS);
            return (is_acknowledgement(tag) || may_be_theirs).then_some(true);
        }
        let origin = self.first_origin();
        if is_acknowledgement(tag) {
            if tag != server::PARAMETER_DESCRIPTION && self.awaits_acknowledgement() {
                self.complete_request(true);
            }
            return Some(origin == Origin::Client || tag == server::ROW_DESCRIPTION);
        }
        while comes_after_acknowledgements(tag) && self.awaits_acknowledgement() {
            self.complete_request(true);
        }
        None
    }

    /// After an error, keeps the later statements of its batch, whose rows a revoke must still be
    /// able to stop.
    pub(super) fn write_off_batch(&mut self) {
        let batch = self
            .pending
            .iter()
            .take_while(|request| !matches!(request.kind, RequestKind::Sync));
        let is_refused = self.pending.iter().any(|request| request.refusal.is_some());
        let statements = batch
            .filter_map(|request| request.statement())
            .filter(|_| !is_refused);
        self.written_off = Some(statements.cloned().collect());
    }

    /// Whether it takes a Sync, and not just a Flush, to learn that every request has been dealt
    /// with.
    pub fn may_go_unanswered(&self) -> bool {
        self.flavor == Flavor::QuestDb
            && self
                .pending
                .back()
                .is_some_and(|last| is_acknowledged(&last.kind))
    }

    fn awaits_acknowledgement(&self) -> bool {
        self.first().is_some_and(is_acknowledged)
    }
}

fn is_acknowledged(kind: &RequestKind) -> bool {
    matches!(
        kind,
        RequestKind::Parse | RequestKind::Bind | RequestKind::Describe | RequestKind::Close
    )
}

fn is_acknowledgement(tag: u8) -> bool {
    matches!(
        tag,
        server::PARSE_COMPLETE
            | server::BIND_COMPLETE
            | server::CLOSE_COMPLETE
            | server::PARAMETER_DESCRIPTION
            | server::ROW_DESCRIPTION
            | server::NO_DATA
    )
}

fn comes_after_acknowledgements(tag: u8) -> bool {
    matches!(
        tag,
        server::DATA_ROW
            | server::COMMAND_COMPLETE
            | server::EMPTY_QUERY_RESPONSE
            | server::PORTAL_SUSPENDED
            | server::READY_FOR_QUERY
    )
}
