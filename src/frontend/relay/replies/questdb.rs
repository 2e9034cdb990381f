//! QuestDB's replies do not match its requests one for one.
//!
//! It acknowledges a statement's Parse, Bind, Describe and Close in an order of its own, and leaves some out.
//! And it computes rows only when it sends them, so after an error there the later statements still answer.

use super::{Replies, Request, Sender};
use crate::dialect::relational::Flavor;

impl Replies {
    /// Brings the awaited requests into line with a reply. Says whether the client gets it, if that is all
    /// there is to do with it.
    pub(super) fn realign(&mut self, tag: u8) -> Option<bool> {
        if let Some(strays) = &self.strays {
            return (is_acknowledgement(tag) || !(strays.is_empty() || matches!(tag, b'Z' | b'S')))
                .then_some(true);
        }
        let sender = self.awaited.front().map_or(Sender::Client, |awaited| awaited.sender);
        if is_acknowledgement(tag) {
            if tag != b't' && self.awaits_acknowledgement() {
                self.conclude(true);
            }
            return Some(sender == Sender::Client || tag == b'T');
        }
        while matches!(tag, b'D' | b'C' | b'I' | b's' | b'Z') && self.awaits_acknowledgement() {
            self.conclude(true);
        }
        None
    }

    /// After an error, keeps the later statements of its batch, whose rows a revoke must still be able to stop.
    pub(super) fn note_strays(&mut self) {
        let batch = self.awaited.iter().take_while(|awaited| !matches!(awaited.request, Request::Sync));
        let count = batch.filter(|awaited| matches!(awaited.request, Request::Run(_))).count();
        let is_refused = self.awaited.iter().any(|awaited| awaited.refusal.is_some());
        self.strays = Some(self.runs().take(if is_refused { 0 } else { count }).cloned().collect());
    }

    /// Whether a Flush would not do to learn that every request has been dealt with.
    pub fn may_go_unanswered(&self) -> bool {
        let last = self.awaited.back().map(|awaited| &awaited.request);
        self.flavor == Flavor::QuestDb && last.is_some_and(is_acknowledged)
    }

    fn awaits_acknowledgement(&self) -> bool {
        self.first().is_some_and(is_acknowledged)
    }
}

fn is_acknowledged(request: &Request) -> bool {
    matches!(request, Request::Parse | Request::Bind | Request::Describe | Request::Close)
}

fn is_acknowledgement(tag: u8) -> bool {
    matches!(tag, b'1' | b'2' | b'3' | b't' | b'T' | b'n')
}
