//! Three gateways under concurrent changes and faults. What clients saw is recorded, and judged
//! afterwards.
//!
//! Each key is a path on which one user is granted reading once, and for most keys then loses it
//! once. All writers change that one user, so a change planned from an old policy would wipe out
//! another.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::cable::{Cable, Fault};
use super::*;
use crate::harness::connect;
use crate::harness::postgres::Postgres;

/// What happened, with times from one counter.
#[derive(Default)]
struct History {
    keys: BTreeMap<usize, Key>,
    reads: Vec<Read>,
}

#[derive(Clone, Copy, Default)]
struct Key {
    /// When the grant was acknowledged.
    granted: Option<usize>,
    /// Whether the grant was answered with "nothing was changed".
    refused: bool,
    /// When the first revoke was sent, and when one was acknowledged.
    revoking: Option<usize>,
    revoked: Option<usize>,
    /// Whether the first revoke that could have had an effect found no grant.
    missing: bool,
}

struct Read {
    key: usize,
    sent: usize,
    answered: usize,
    allowed: bool,
}

impl History {
    /// `held` has the keys that the user has in the end.
    fn faults(&self, held: &BTreeSet<usize>) -> BTreeMap<&'static str, BTreeSet<usize>> {
        let mut faults = BTreeMap::<_, BTreeSet<_>>::new();
        let mut note = |found: bool, fault, key| {
            _ = found.then(|| faults.entry(fault).or_default().insert(key))
        };
        for read in &self.reads {
            let key = self.keys[&read.key];
            let after = |time: Option<usize>| time.is_some_and(|time| time < read.sent);
            let untouched = key.revoking.is_none_or(|time| read.answered < time);
            note(read.allowed && after(key.revoked), "stale allow", read.key);
            note(
                read.allowed && key.refused,
                "allow by a failed change",
                read.key,
            );
            note(
                !read.allowed && after(key.granted) && untouched,
                "stale refusal",
                read.key,
            );
        }
        for (number, key) in &self.keys {
            let kept = key.granted.is_some() && key.revoking.is_none();
            let has = held.contains(number);
            note(key.missing || (kept && !has), "lost grant", *number);
            note(key.revoked.is_some() && has, "lost revoke", *number);
            note(key.refused && has, "failed change stored", *number);
        }
        faults
    }
}

#[derive(Default)]
struct Run {
    history: Mutex<History>,
    clock: AtomicUsize,
    ports: [AtomicU16; 3],
    /// For each writer, the key that it is at and the last one that it revoked.
    recent: [AtomicUsize; 6],
    /// Acknowledged revokes by each writer, and verdicts from each gateway.
    progress: [AtomicUsize; 6],
    over: AtomicBool,
}

/// A connection to one gateway that is made again when it breaks.
struct Session {
    run: Arc<Run>,
    gateway: usize,
    user: (&'static str, &'static str),
    client: Option<Client>,
}

impl Run {
    fn now(&self) -> usize {
        self.clock.fetch_add(1, SeqCst)
    }

    fn note(&self, key: usize, edit: impl FnOnce(&mut Key)) {
        edit(self.history.lock().unwrap().keys.entry(key).or_default());
    }

    /// Waits until the writer and the reader of each of these gateways have got further.
    async fn advance(&self, gateways: &[usize]) {
        let start = Instant::now();
        let counters = gateways
            .iter()
            .flat_map(|at| [&self.progress[*at], &self.progress[at + 3]]);
        for (counter, from) in counters
            .map(|counter| (counter, counter.load(SeqCst)))
            .collect::<Vec<_>>()
        {
            while counter.load(SeqCst) < from + 3 {
                assert!(
                    start.elapsed() < TEST_TIMEOUT,
                    "gateways {gateways:?} make no progress"
                );
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        }
    }
}

impl Session {
    /// As [`outcome`], or `unsent`.
    async fn send(&mut self, text: &str) -> String {
        if self.client.as_ref().is_none_or(Client::is_closed) {
            self.client = connect(
                self.run.ports[self.gateway].load(SeqCst),
                self.user.0,
                self.user.1,
            )
            .await
            .ok();
        }
        let found = match &self.client {
            Some(client) => outcome(client, text).await,
            None => "unsent".into(),
        };
        if !["ok", "42501"].contains(&&*found) {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        found
    }

    async fn write(mut self) {
        let run = self.run.clone();
        let writer = self.gateway;
        let is_unknown = |found: &str| match found {
            "closed" | "08007" => true,
            "unsent" | "55P03" | "57P03" | "08006" => false,
            other => panic!("a change gave {other}"),
        };
        for key in (writer + 3..)
            .step_by(3)
            .take_while(|_| !run.over.load(SeqCst))
        {
            let grant = format!("USER alice PRIVILEGES READ_TIMESERIES ON root.k{key}.**");
            run.note(key, |_| {});
            run.recent[writer].store(key, SeqCst);
            match &*self.send(&format!("GRANT {grant}")).await {
                "ok" => run.note(key, |key| key.granted = Some(run.now())),
                other => {
                    let refused = !is_unknown(other);
                    run.note(key, |key| key.refused = refused);
                    continue;
                }
            }
            if key % 4 == 0 {
                continue;
            }
            run.note(key, |key| key.revoking = Some(run.now()));
            let mut in_doubt = false;
            while !run.over.load(SeqCst) {
                match &*self.send(&format!("REVOKE {grant}")).await {
                    found @ ("ok" | "42704") => {
                        let missing = found != "ok" && !in_doubt;
                        run.note(key, |key| {
                            (key.revoked, key.missing) = (Some(run.now()), missing)
                        });
                        run.recent[writer + 3].store(key, SeqCst);
                        run.progress[writer].fetch_add(1, SeqCst);
                        break;
                    }
                    other => in_doubt |= is_unknown(other),
                }
            }
        }
    }

    async fn read(mut self) {
        let run = self.run.clone();
        // Besides the latest keys, the last one that this gateway allowed: a stale copy would go on
        // allowing it.
        let mut last_allowed = 0;
        for slot in (0..9).cycle().take_while(|_| !run.over.load(SeqCst)) {
            let key = run
                .recent
                .get(slot)
                .map_or(last_allowed, |key| key.load(SeqCst));
            let sent = run.now();
            let allowed = match &*self.send(&format!("SELECT s FROM root.k{key}.d")).await {
                "ok" => true,
                "42501" => false,
                "unsent" | "closed" | "57P03" => continue,
                other => panic!("a read gave {other}"),
            };
            last_allowed = if allowed && key % 4 != 0 {
                key
            } else {
                last_allowed
            };
            run.history.lock().unwrap().reads.push(Read {
                key,
                sent,
                answered: run.now(),
                allowed,
            });
            run.progress[self.gateway + 3].fetch_add(1, SeqCst);
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_fault_brings_a_stale_allow_or_loses_a_change() {
    let Some(mut store) = Postgres::start() else {
        return;
    };
    let cable = Cable::to(&store);
    let mut gateways = [("a", store.url()), ("b", store.url()), ("c", cable.url())]
        .map(|(name, url)| start(&url, name, BRISK));
    until(&gateways[0].root().await, "CREATE USER alice 'pass1'", "ok").await;
    let run = Arc::new(Run::default());
    run.note(0, |_| {});
    let mut clients = tokio::task::JoinSet::new();
    for (gateway, process) in gateways.iter().enumerate() {
        run.ports[gateway].store(process.port, SeqCst);
        let session = |user| Session {
            run: run.clone(),
            gateway,
            user,
            client: None,
        };
        clients.spawn(session(("root", "root")).write());
        clients.spawn(session(("alice", "pass1")).read());
    }

    run.advance(&[0, 1, 2]).await;
    for (victim, others) in [(0, [1, 2]), (1, [0, 2]), (2, [0, 1])] {
        gateways[victim].signal("STOP");
        run.advance(&others).await;
        gateways[victim].signal("CONT");
        run.advance(&[0, 1, 2]).await;
        // Another test's gateway may be given the port.
        run.ports[victim].store(0, SeqCst);
        gateways[victim].restart();
        run.ports[victim].store(gateways[victim].port, SeqCst);
        run.advance(&[0, 1, 2]).await;
    }
    cable.set(Fault::Silence);
    run.advance(&[0, 1]).await;
    cable.set(Fault::None);
    run.advance(&[0, 1, 2]).await;
    store.stop();
    store.resume();
    run.advance(&[0, 1, 2]).await;
    run.over.store(true, SeqCst);
    clients.join_all().await;

    // The last one has just read the store, and the others have followed it change by change.
    let fresh = start(&store.url(), "d", STEADY);
    for gateway in gateways.iter().chain([&fresh]) {
        let rows = gateway
            .root()
            .await
            .rows("LIST PRIVILEGES USER alice")
            .await;
        let held = rows
            .iter()
            .map(|row| row.split('.').nth(1).unwrap()[1..].parse().unwrap())
            .collect();
        assert_eq!(run.history.lock().unwrap().faults(&held), BTreeMap::new());
    }
    let history = run.history.lock().unwrap();
    let count = |wanted: fn(&Key) -> bool| history.keys.values().filter(|key| wanted(key)).count();
    let allowed = history.reads.iter().filter(|read| read.allowed).count();
    let late = history.reads.iter().filter(|read| {
        history.keys[&read.key]
            .revoked
            .is_some_and(|at| at < read.sent)
    });
    let late = late.count();
    let refused = count(|key| key.refused);
    println!(
        "{} grants, {} revokes, {refused} failed grants; {} reads, {allowed} allowed, {late} after their revoke",
        count(|key| key.granted.is_some()),
        count(|key| key.revoked.is_some()),
        history.reads.len(),
    );
    assert!(allowed > 0 && late > 0, "the history shows nothing");
}

#[test]
fn the_judge_finds_each_kind_of_fault() {
    let revoked = Key {
        granted: Some(10),
        revoking: Some(20),
        revoked: Some(30),
        ..Key::default()
    };
    let kept = Key {
        granted: Some(10),
        ..Key::default()
    };
    let refused = Key {
        refused: true,
        ..Key::default()
    };
    let judge = |key, read: Option<(usize, bool)>, held: &[usize]| {
        let reads = read.map(|(sent, allowed)| Read {
            key: 1,
            sent,
            answered: sent + 2,
            allowed,
        });
        let history = History {
            keys: [(1, key)].into(),
            reads: reads.into_iter().collect(),
        };
        history
            .faults(&held.iter().copied().collect())
            .into_keys()
            .collect::<String>()
    };
    assert_eq!(judge(revoked, Some((31, true)), &[]), "stale allow");
    assert_eq!(judge(revoked, Some((11, false)), &[]), "stale refusal");
    assert_eq!(
        judge(refused, Some((11, true)), &[]),
        "allow by a failed change"
    );
    assert_eq!(judge(kept, None, &[]), "lost grant");
    assert_eq!(judge(revoked, None, &[1]), "lost revoke");
    assert_eq!(judge(refused, None, &[1]), "failed change stored");
    for overlapping in [(29, true), (19, false), (9, false)] {
        assert_eq!(judge(revoked, Some(overlapping), &[]), "");
    }
}
