//! What the server holds under each name: prepared statements in one table, portals and cursors in
//! another.
//!
//! The promise is one-sided. If the server holds something under a name that is listed here, it is
//! the thing listed. A name that is not listed is refused, and one that is listed in vain gets the
//! server's own error.

use crate::budget::Reservation;
use std::collections::VecDeque;

use compact_str::CompactString;
use foldhash::HashMap;

pub struct NameTable<T> {
    confirmed: HashMap<CompactString, SizedEntry<T>>,
    /// The confirmed entry without a name, which most statements replace.
    unnamed: Option<T>,
    /// Changes that the server has been asked for, oldest first, each with the number of its
    /// request.
    pending: VecDeque<(u64, NameChange<T>)>,
    /// The weight and number of the named entries, confirmed or pending.
    usage: Usage,
}

pub enum NameChange<T> {
    Put(CompactString, SizedEntry<T>),
    Remove(CompactString),
    /// All but the unnamed one.
    RemoveAll,
}

pub struct SizedEntry<T> {
    pub value: T,
    /// The size that counts against `limits.prepared_bytes`.
    pub bytes: usize,
    _memory: Reservation,
}

/// The room that has been found for a named entry. The unnamed one needs none.
#[derive(Default)]
pub struct Room {
    pub bytes: usize,
    pub memory: Reservation,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub count: usize,
    pub bytes: usize,
}

impl<T> Default for NameTable<T> {
    fn default() -> Self {
        Self {
            confirmed: HashMap::default(),
            unnamed: None,
            pending: VecDeque::new(),
            usage: Usage::default(),
        }
    }
}

impl<T> NameTable<T> {
    /// Whether what `name` stands for depends on a request numbered below `batch`. Such a request
    /// may fail without stopping what is sent now.
    pub fn is_uncertain(&self, name: &str, batch: u64) -> bool {
        self.pending
            .iter()
            .rfind(|(_, change)| change.touches(name))
            .is_some_and(|(request, _)| *request < batch)
    }

    /// What `name` stands for, unless that [`is_uncertain`](Self::is_uncertain).
    #[inline]
    pub fn certain(&self, name: &str, batch: u64) -> Option<&T> {
        match self
            .pending
            .iter()
            .rfind(|(_, change)| change.touches(name))
        {
            Some((request, NameChange::Put(_, entry))) if *request >= batch => Some(&entry.value),
            Some(_) => None,
            None if name.is_empty() => self.unnamed.as_ref(),
            None => self.confirmed.get(name).map(|entry| &entry.value),
        }
    }

    /// What `name` stands for if all that is pending succeeds.
    pub fn get(&mut self, name: &str) -> Option<&mut T> {
        match self
            .pending
            .iter_mut()
            .rfind(|(_, change)| change.touches(name))
        {
            Some((_, NameChange::Put(_, entry))) => Some(&mut entry.value),
            Some(_) => None,
            None if name.is_empty() => self.unnamed.as_mut(),
            None => self.confirmed.get_mut(name).map(|entry| &mut entry.value),
        }
    }

    pub fn usage(&self) -> Usage {
        self.usage
    }

    /// Notes what request number `request` does if it succeeds.
    #[inline]
    pub fn expect(&mut self, request: u64, change: NameChange<T>) {
        if let NameChange::Put(name, entry) = &change {
            self.usage.add(name, entry);
        }
        self.pending.push_back((request, change));
    }

    /// As [`NameTable::expect`]. Without a `request` the server has no part in the change, which is
    /// made at once: nothing may be pending then.
    pub fn change(&mut self, request: Option<u64>, change: NameChange<T>) {
        self.expect(request.unwrap_or(0), change);
        if request.is_none() {
            self.complete(0, true, false);
        }
    }

    /// Applies or drops the changes of the requests up to number `request`.
    ///
    /// A failed request leaves a named entry as it was, unless it `is_ambiguous` which message has
    /// failed. It may have replaced the unnamed entry, or not.
    #[inline]
    pub fn complete(&mut self, request: u64, succeeded: bool, is_ambiguous: bool) {
        if self.pending.front().is_some_and(|(own, _)| *own <= request) {
            self.apply_pending(request, succeeded, is_ambiguous);
        }
    }

    fn apply_pending(&mut self, request: u64, succeeded: bool, is_ambiguous: bool) {
        while let Some((_, change)) = self.pending.pop_front_if(|(own, _)| *own <= request) {
            match change {
                NameChange::Put(name, entry) if succeeded && name.is_empty() => {
                    self.unnamed = Some(entry.value)
                }
                NameChange::Put(name, entry) if succeeded => {
                    self.remove(&name);
                    self.confirmed.insert(name, entry);
                }
                NameChange::Put(name, entry) => {
                    self.usage.subtract(&name, &entry);
                    if is_ambiguous || name.is_empty() {
                        self.remove(&name);
                    }
                }
                NameChange::Remove(name) if succeeded || is_ambiguous => self.remove(&name),
                NameChange::RemoveAll if succeeded || is_ambiguous => {
                    self.retain(|name, _| name.is_empty())
                }
                NameChange::Remove(_) | NameChange::RemoveAll => {}
            }
        }
    }

    /// Takes back the changes of the requests from number `request` on, which were never sent.
    pub fn abandon(&mut self, request: u64) {
        while let Some((_, change)) = self.pending.pop_back_if(|(own, _)| *own >= request) {
            if let NameChange::Put(name, entry) = &change {
                self.usage.subtract(name, entry);
            }
        }
    }

    /// Forgets the unnamed entry, whatever becomes of the pending requests.
    #[inline]
    pub fn forget_unnamed(&mut self) {
        self.remove("");
        for (_, change) in self
            .pending
            .iter_mut()
            .filter(|(_, change)| change.touches(""))
        {
            *change = NameChange::Remove(CompactString::default());
        }
    }

    /// Drops the confirmed entries that do not pass `test`.
    #[inline]
    pub fn retain(&mut self, test: impl Fn(&str, &T) -> bool) {
        self.unnamed.take_if(|entry| !test("", entry));
        if self.confirmed.is_empty() {
            return;
        }
        self.confirmed.retain(|name, entry| {
            let kept = test(name, &entry.value);
            if !kept {
                self.usage.subtract(name, entry);
            }
            kept
        });
    }

    #[inline]
    fn remove(&mut self, name: &str) {
        if name.is_empty() {
            self.unnamed = None;
        } else if let Some(entry) = self.confirmed.remove(name) {
            self.usage.subtract(name, &entry);
        }
    }
}

impl<T> NameChange<T> {
    pub fn put(name: &str, value: T, room: Room) -> Self {
        let entry = SizedEntry {
            value,
            bytes: room.bytes,
            _memory: room.memory,
        };
        Self::Put(name.into(), entry)
    }

    /// `None` is all.
    pub fn remove(name: Option<&str>) -> Self {
        name.map_or(Self::RemoveAll, |name| Self::Remove(name.into()))
    }

    fn touches(&self, name: &str) -> bool {
        match self {
            Self::Put(own, _) | Self::Remove(own) => own == name,
            Self::RemoveAll => !name.is_empty(),
        }
    }
}

impl Usage {
    fn add<T>(&mut self, name: &str, entry: &SizedEntry<T>) {
        if !name.is_empty() {
            self.count += 1;
            self.bytes += entry.bytes;
        }
    }

    fn subtract<T>(&mut self, name: &str, entry: &SizedEntry<T>) {
        if !name.is_empty() {
            self.count -= 1;
            self.bytes -= entry.bytes;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn room(bytes: usize) -> Room {
        Room {
            bytes,
            ..Room::default()
        }
    }

    fn holding(name: &str, value: &'static str) -> NameTable<&'static str> {
        let mut names = NameTable::default();
        names.change(None, NameChange::put(name, value, room(10)));
        names
    }

    #[test]
    fn a_pending_change_is_certain_only_within_its_batch() {
        let mut names = holding("s", "old");
        names.expect(5, NameChange::put("s", "new", room(1)));
        assert_eq!(names.get("s"), Some(&mut "new"));
        assert!(
            !names.is_uncertain("s", 5)
                && names.is_uncertain("s", 6)
                && !names.is_uncertain("other", 6)
        );
        assert_eq!(
            (names.certain("s", 5), names.certain("s", 6)),
            (Some(&"new"), None)
        );
    }

    #[test]
    fn a_failed_change_leaves_the_old_entry_only_where_that_is_sure() {
        for (name, is_ambiguous, left) in [
            ("s", false, Some("old")),
            ("s", true, None),
            ("", false, None),
        ] {
            let mut names = holding(name, "old");
            names.expect(1, NameChange::put(name, "new", room(1)));
            names.complete(1, false, is_ambiguous);
            assert_eq!(names.get(name).copied(), left);
            assert_eq!(names.usage().bytes, if left.is_some() { 10 } else { 0 });
        }
    }

    #[test]
    fn the_load_follows_every_way_out() {
        let mut names = holding("a", "a");
        names.expect(1, NameChange::put("a", "again", room(3)));
        names.expect(2, NameChange::put("", "unnamed", room(100)));
        names.expect(3, NameChange::put("b", "never sent", room(5)));
        names.abandon(3);
        names.complete(2, true, false);
        assert_eq!(names.usage(), Usage { count: 1, bytes: 3 });
        names.change(None, NameChange::RemoveAll);
        assert_eq!(
            (names.usage(), names.get("")),
            (Usage::default(), Some(&mut "unnamed"))
        );
    }
}
