//! Keeps a template from being set between the check of a write and the write itself.
//!
//! Locks are granted in the order in which they were requested. Setting a template conflicts only
//! with writes to devices that the template would affect.

use std::collections::BTreeMap;
use std::pin::pin;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::templates;
use crate::path::Pattern;

#[derive(Default)]
pub struct TemplateLocks {
    queue: Mutex<Queue>,
    released: Notify,
}

/// What a statement is about to do.
pub enum Intent {
    /// Write to the devices that these patterns match.
    Write(Vec<Pattern>),
    SetTemplate(Pattern),
}

/// Dropping it releases the lock.
pub struct TemplateLock<'a> {
    locks: &'a TemplateLocks,
    ticket: u64,
}

/// The locks that are held or waited for, keyed by sequence number.
#[derive(Default)]
struct Queue {
    writes: BTreeMap<u64, Vec<Pattern>>,
    templates: BTreeMap<u64, Pattern>,
    tickets: u64,
}

impl TemplateLocks {
    pub async fn lock(&self, intent: Intent) -> TemplateLock<'_> {
        let lock = TemplateLock {
            locks: self,
            ticket: self.queue.lock().join(intent),
        };
        loop {
            let released = pin!(self.released.notified());
            if !self.queue.lock().is_blocked(lock.ticket) {
                return lock;
            }
            released.await;
        }
    }
}

impl Drop for TemplateLock<'_> {
    fn drop(&mut self) {
        let mut queue = self.locks.queue.lock();
        let is_contended = !queue.templates.is_empty();
        queue.writes.remove(&self.ticket);
        queue.templates.remove(&self.ticket);
        if is_contended {
            self.locks.released.notify_waiters();
        }
    }
}

impl Queue {
    fn join(&mut self, intent: Intent) -> u64 {
        self.tickets += 1;
        match intent {
            Intent::Write(devices) => _ = self.writes.insert(self.tickets, devices),
            Intent::SetTemplate(path) => _ = self.templates.insert(self.tickets, path),
        }
        self.tickets
    }

    fn is_blocked(&self, ticket: u64) -> bool {
        let conflict = |path: &Pattern, devices: &[Pattern]| {
            devices
                .iter()
                .any(|device| templates::reaches(path.nodes(), device).unwrap_or(true))
        };
        match (self.writes.get(&ticket), self.templates.get(&ticket)) {
            (Some(devices), _) => self
                .templates
                .range(..ticket)
                .any(|(_, path)| conflict(path, devices)),
            (_, Some(path)) => self
                .writes
                .range(..ticket)
                .any(|(_, devices)| conflict(path, devices)),
            (None, None) => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn only_a_template_and_the_writes_that_it_reaches_take_turns() {
        let locks = TemplateLocks::default();
        let write =
            |device: &str| Box::pin(locks.lock(Intent::Write(vec![device.parse().unwrap()])));
        let first = write("root.a.*.d").now_or_never().unwrap();
        let mut setting = Box::pin(locks.lock(Intent::SetTemplate("root.a.x".parse().unwrap())));
        assert!(setting.as_mut().now_or_never().is_none());
        assert!(write("root.a.y.d").now_or_never().is_some());
        let mut later = write("root.a");
        assert!(later.as_mut().now_or_never().is_none());
        drop(first);
        let set = setting.now_or_never().unwrap();
        assert!(later.as_mut().now_or_never().is_none());
        drop(set);
        assert!(later.now_or_never().is_some());
    }
}
