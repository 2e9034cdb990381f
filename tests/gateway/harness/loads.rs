//! Loads with which one user might take the gateway from the others. The tests run each with a
//! small memory budget, and the benchmark with the default settings.

use std::collections::BTreeSet;
use std::io::BufReader;
use std::sync::{Arc, LazyLock, Mutex};
use std::thread::JoinHandle;

use super::raw::Message;
use super::{Gateway, Raw, eventually};

/// The user who makes the load.
pub const HOG: &str = "greedy";
const PASSWORD: &str = "pass1";
pub const ENDLESS: &str =
    "SELECT count(s) FROM root.hog.d GROUP BY ([0, 9000000000000000000), 1ms)";
const LARGEST_TEXT: usize = (16 << 20) - 100;

pub struct Load {
    pub name: &'static str,
    pub connections: usize,
    /// Statements that root runs first.
    pub setup: fn() -> String,
    /// Sends one round on a connection, which is then answered up to a ReadyForQuery. It is given
    /// the round's number.
    pub round: fn(&mut Raw, usize),
    /// The SQLSTATEs of which the user must get one, if there are any. Under a small memory budget
    /// they may also get 53200.
    pub errors: &'static [&'static str],
}

/// A load that goes on until its user is dropped.
pub struct RunningLoad {
    load: &'static Load,
    threads: Vec<JoinHandle<()>>,
    errors: Arc<Mutex<BTreeSet<String>>>,
}

impl Load {
    /// Creates the user, logs in, and returns once every connection is at work.
    pub fn start(&'static self, gateway: &Gateway) -> RunningLoad {
        let mut root = Raw::login(gateway.port, "root", "root");
        let setup = format!("CREATE USER {HOG} '{PASSWORD}'; {}", (self.setup)());
        let replies = root.query(&setup);
        assert!(!replies.contains("E("), "{}: {replies:.200}", self.name);
        let connections: Vec<_> = (0..self.connections)
            .map(|_| Raw::login(gateway.port, HOG, PASSWORD))
            .collect();
        let errors = Arc::<Mutex<BTreeSet<String>>>::default();
        let run = |connection: Raw| {
            let errors = errors.clone();
            connection.stream.set_read_timeout(None).unwrap();
            std::thread::spawn(move || self.run(connection, &errors))
        };
        RunningLoad {
            load: self,
            threads: connections.into_iter().map(run).collect(),
            errors,
        }
    }

    fn run(&self, mut connection: Raw, errors: &Mutex<BTreeSet<String>>) {
        // A system call and an allocation for each row would take the gateway's cores.
        let mut replies =
            BufReader::with_capacity(64 << 10, connection.stream.try_clone().unwrap());
        let mut message = Message::default();
        for round in 0.. {
            (self.round)(&mut connection, round);
            loop {
                match message.read_from(&mut replies).map(|()| message.tag) {
                    Err(_) => return,
                    Ok('Z') => break,
                    Ok('E') => _ = errors.lock().unwrap().insert(message.field('C')),
                    Ok(_) => {}
                }
            }
        }
    }
}

impl RunningLoad {
    /// Whether the load has met the limit that it is made for, if there is one. Panics if it has
    /// failed for another reason, since it is then no load.
    pub fn has_met_its_limit(&self) -> bool {
        let Load { name, errors, .. } = self.load;
        let seen = self.errors.lock().unwrap().clone();
        let is_expected = |code: &String| errors.contains(&code.as_str());
        assert!(
            seen.iter().all(|code| is_expected(code) || code == "53200"),
            "{name}: {seen:?}"
        );
        errors.is_empty() || seen.iter().any(is_expected)
    }

    /// Has root log in and drop the user.
    pub fn drop_user(&self, gateway: &Gateway) {
        let mut root = Raw::login(gateway.port, "root", "root");
        let dropped = root.query(&format!("DROP USER {HOG}"));
        assert_eq!(dropped, "C(DROP USER) Z(I)");
    }

    pub fn await_end(self) {
        eventually("the user's connections end", || {
            (self.threads.iter().all(JoinHandle::is_finished)).then_some(())
        });
    }
}

pub static ON_EMBEDDED: &[Load] = &[
    Load {
        name: "600 refused queries of 100,000 paths in each message",
        connections: 8,
        setup: String::new,
        round: |hog, _| _ = hog.start(&format!("{};", wide("root")).repeat(600)),
        errors: &["42501"],
    },
    Load {
        name: "60 allowed queries of 100,000 paths in each message",
        connections: 16,
        setup: own_data,
        round: |hog, _| _ = hog.start(&format!("{};", wide("root.hog")).repeat(60)),
        errors: &[],
    },
    Load {
        name: "named statements of 100,000 paths",
        connections: 8,
        setup: String::new,
        round: |hog, round| _ = hog.parse(&round.to_string(), &wide("root")).send('S', &[]),
        errors: &["53200"],
    },
    Load {
        name: "held cursors over 200 MB of catalog rows",
        connections: 1,
        setup: String::new,
        round: |hog, round| {
            let rows = format!(
                "SELECT '{}' FROM pg_catalog.generate_series(1, 100000)",
                "x".repeat(2000)
            );
            hog.start(&format!("DECLARE c{round} CURSOR WITH HOLD FOR {rows}"));
        },
        errors: &["53200"],
    },
    Load {
        name: "40 cross joins of pg_type",
        connections: 40,
        setup: String::new,
        round: |hog, _| {
            let tables = list(7, |number| format!("pg_type t{number}"));
            hog.start(&format!("SELECT t0.typname FROM {tables}"));
        },
        errors: &["53200", "54000"],
    },
    Load {
        name: "20 queries of 16 MB",
        connections: 20,
        setup: String::new,
        round: |hog, _| {
            // Built once, or the clients would take the gateway's cores.
            static QUERY: LazyLock<Vec<u8>> = LazyLock::new(|| {
                let text = format!("SELECT {}a FROM root.d\0", "a,".repeat(LARGEST_TEXT / 2));
                let length = (text.len() as u32 + 4).to_be_bytes();
                [b"Q", &length[..], text.as_bytes()].concat()
            });
            hog.write(&QUERY);
        },
        errors: &["53200"],
    },
    Load {
        name: "200 messages of 16 MB that never end",
        connections: 200,
        setup: String::new,
        round: |hog, _| {
            hog.write(&[&b"Q"[..], &(16_u32 << 20).to_be_bytes()].concat());
            (0..250).for_each(|_| hog.write(&[b' '; 64 << 10]));
            // Anything more would finish the message.
            while hog.receive().is_some() {}
        },
        errors: &[],
    },
    Load {
        name: "a million statements in each message",
        connections: 4,
        setup: String::new,
        round: |hog, _| _ = hog.start(&"RESET ALL;".repeat(1_000_000)),
        errors: &[],
    },
    Load {
        name: "500 pipelines of small statements",
        connections: 500,
        setup: String::new,
        round: |hog, _| {
            let parse = b"P\0\0\0\x20\0SELECT a, b FROM root.d1\0\0\0";
            hog.write(&[&parse.repeat(2000)[..], b"S\0\0\0\x04"].concat());
        },
        errors: &[],
    },
    Load {
        name: "portals that repeat a large parameter",
        connections: 8,
        setup: String::new,
        round: |hog, round| {
            if round == 0 {
                let values = list(60, |_| "$1".into());
                hog.parse("begin", "BEGIN")
                    .bind("", "begin", &[])
                    .execute("", 0);
                hog.parse("s", &format!("SELECT s FROM root.d WHERE s IN ({values})"));
            }
            hog.bind(&round.to_string(), "s", &[&"x".repeat(400_000)])
                .send('S', &[]);
        },
        errors: &["53200", "54000", "25P02"],
    },
    Load {
        name: "imports into a device with a long name",
        connections: 8,
        setup: String::new,
        round: |hog, _| {
            let columns = list(30_000, |number| format!("s{number}"));
            let device = "d".repeat(100_000);
            hog.start(&format!(
                "COPY \"root.{device}\" (time, {columns}) FROM STDIN"
            ));
        },
        errors: &["53200"],
    },
    Load {
        name: "520 endless queries",
        connections: 520,
        setup: own_data,
        round: |hog, _| _ = hog.start(&format!("{ENDLESS} HAVING count(s) > 1")),
        errors: &[],
    },
    Load {
        name: "500 endless results",
        connections: 500,
        setup: own_data,
        round: |hog, _| _ = hog.start(ENDLESS),
        errors: &[],
    },
    Load {
        name: "SELECT INTO of 2 million points",
        connections: 2,
        setup: own_data,
        round: |hog, _| {
            let into = "SELECT count(s) INTO root.hog.copy(c) FROM root.hog.d";
            hog.start(&format!("{into} GROUP BY ([0, 2000000), 1ms)"));
        },
        errors: &[],
    },
    Load {
        name: "SELECT INTO with a slow REGEXP",
        connections: 8,
        setup: || format!("{}; {}", own_data(), long_text()),
        round: |hog, _| _ = hog.start(SLOW_REGEXP_INTO),
        errors: &[],
    },
    Load {
        name: "deletions with 50,000 patterns",
        connections: 4,
        setup: || {
            let series = list(5000, |number| format!("s{number} DOUBLE"));
            format!(
                "{}; CREATE ALIGNED TIMESERIES root.hog.wide({series})",
                own_data()
            )
        },
        round: |hog, _| {
            let patterns = list(50_000, |number| format!("root.hog.wide.*x{number}"));
            hog.start(&format!("DELETE FROM {patterns}"));
        },
        errors: &[],
    },
    Load {
        name: "500 connections that insert",
        connections: 500,
        setup: own_data,
        round: |hog, round| {
            hog.start(&format!(
                "INSERT INTO root.hog.d(time, s) VALUES ({round}, 1)"
            ));
        },
        errors: &[],
    },
    Load {
        name: "sorts of a table's rows, 1 MB each",
        connections: 16,
        setup: own_table,
        round: |hog, _| {
            _ = hog.start(r#"SELECT lpad(s::text, 1000000) FROM "root.hog".t ORDER BY 1"#)
        },
        errors: &["53200"],
    },
    Load {
        name: "queries of a table with 2,000 expressions",
        connections: 100,
        setup: own_table,
        round: |hog, _| {
            let sums = list(2000, |number| format!("sum(sin(s) * {number})"));
            hog.start(&format!(
                r#"SELECT {sums} FROM "root.hog".t GROUP BY s % 50"#
            ));
        },
        errors: &[],
    },
    #[cfg(feature = "analytics")]
    Load {
        name: "100 endless joins of tables",
        connections: 100,
        setup: own_table,
        round: |hog, _| {
            let tables = list(4, |number| format!(r#""root.hog".t t{number}"#));
            hog.start(&format!(
                "SELECT max(t0.s * t1.s - t2.s * t3.s) FROM {tables}"
            ));
        },
        errors: &[],
    },
    Load {
        name: "LIST ACCESS on a large policy",
        connections: 16,
        setup: large_policy,
        round: |hog, _| _ = hog.start("LIST ACCESS ON root.**.x"),
        errors: &[],
    },
    Load {
        name: "grants of 5,000 new patterns by the grant option",
        connections: 8,
        setup: || format!("GRANT READ ON root.hog.** TO USER {HOG} WITH GRANT OPTION"),
        round: |hog, round| {
            let patterns = list(5000, |number| format!("root.hog.r{round}.d{number}"));
            hog.start(&format!("GRANT READ ON {patterns} TO USER {HOG}"));
        },
        errors: &["54000"],
    },
    Load {
        name: "100 connections that change their password",
        connections: 100,
        setup: String::new,
        round: |hog, _| _ = hog.start(&format!("ALTER USER {HOG} SET PASSWORD '{PASSWORD}'")),
        errors: &[],
    },
    Load {
        name: "idle logins up to the limit",
        // Root has one while they log in, and the other user the last.
        connections: 998,
        setup: String::new,
        round: |_, _| {},
        errors: &[],
    },
    Load {
        name: "an idle cursor",
        connections: 1,
        setup: own_data,
        round: |hog, round| {
            if round == 0 {
                hog.start(&format!("DECLARE c CURSOR WITH HOLD FOR {ENDLESS}"));
            }
        },
        errors: &[],
    },
];

/// These need a table `public.hog` with a column `a`.
pub static ON_POSTGRES: &[Load] = &[
    Load {
        name: "20 new statements of 500,000 tokens",
        connections: 20,
        setup: String::new,
        round: |hog, round| {
            hog.start(&format!(
                "SELECT {}a AS a{round} FROM hog",
                "a,".repeat(250_000)
            ));
        },
        errors: &["53200", "42501"],
    },
    Load {
        name: "20 new statements of 100,000 subqueries",
        connections: 20,
        setup: String::new,
        round: |hog, round| {
            let subqueries = "(SELECT a),".repeat(100_000);
            hog.start(&format!("SELECT {subqueries}a AS a{round} FROM hog"));
        },
        errors: &["53200"],
    },
    Load {
        name: "a million relayed statements in each message",
        connections: 8,
        setup: String::new,
        round: |hog, _| {
            hog.start(&format!(
                "{} SELECT a FROM hog",
                "SELECT 1;".repeat(1_000_000)
            ));
        },
        errors: &["53200"],
    },
    Load {
        name: "named relayed statements of 1 MB",
        connections: 20,
        setup: String::new,
        round: |hog, round| {
            let text = format!("SELECT 1 WHERE '{}' = ''", "x".repeat(1 << 20));
            hog.parse(&round.to_string(), &text).send('S', &[]);
        },
        errors: &["53200"],
    },
];

/// With [`long_text`], each match takes minutes.
pub const SLOW_REGEXP_INTO: &str = "SELECT t INTO root.hog.copy(t) FROM root.hog.text \
    WHERE t REGEXP '[ab]*a[ab]{1000}[ab]{1000}[ab]{1000}c'";

/// Stores 4 MB of `a` and `b` without a pattern in `root.hog.text.t`.
pub fn long_text() -> String {
    let mut state = 1_u64;
    let letter = |_| {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        if state >> 63 == 0 { 'a' } else { 'b' }
    };
    let text: String = (0..4 << 20).map(letter).collect();
    format!("INSERT INTO root.hog.text(time, t) VALUES (1, '{text}')")
}

/// 316 series of each of 316 devices, in 4.5 KB.
pub fn wide(parent: &str) -> String {
    let series = list(316, |number| format!("s{number}"));
    let devices = list(316, |number| format!("{parent}.d{number}"));
    format!("SELECT {series} FROM {devices}")
}

/// Makes a policy in which 500 users have 2,000 grants each, and lets the hog list it.
pub fn large_policy() -> String {
    let patterns = list(2000, |number| format!("root.plant.d{number}.s"));
    let users: String = (0..500)
        .map(|number| {
            format!("CREATE USER user{number} 'md5{number:032}'; GRANT staff TO user{number};")
        })
        .collect();
    format!(
        "CREATE ROLE staff; GRANT ROLE staff PRIVILEGES READ_TIMESERIES ON {patterns}; {users} \
         GRANT USER {HOG} PRIVILEGES LIST_USER"
    )
}

/// Gives the user a subtree, with one point in `root.hog.d.s`.
pub fn own_data() -> String {
    format!(
        "GRANT USER {HOG} PRIVILEGES READ_TIMESERIES, INSERT_TIMESERIES, DELETE_TIMESERIES ON root.hog.**; \
         INSERT INTO root.hog.d(time, s) VALUES (0, 1)"
    )
}

/// As [`own_data`], with 5,000 points in `root.hog.t.s`.
fn own_table() -> String {
    let rows = list(5000, |number| format!("({number}, {number})"));
    format!(
        "{}; INSERT INTO root.hog.t(time, s) VALUES {rows}",
        own_data()
    )
}

pub fn list(count: usize, item: impl Fn(usize) -> String) -> String {
    (0..count).map(item).collect::<Vec<_>>().join(",")
}
