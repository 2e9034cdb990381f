//! What a large policy costs a check, a `GRANT` and a login.

use pathgate::internals::benchmarks::{Checks, populate};

use crate::harness::{Gateway, Raw};
use crate::report::{Better, Report, interleave, seconds};
use crate::setting;

const ROUNDS: usize = 9;

pub fn run(report: &mut Report) {
    let checks = [
        Checks::new(10, 10).unwrap(),
        Checks::new(100_000, 10_000).unwrap(),
    ];
    let nanos = |large| {
        seconds(|| (0..2000).for_each(|_| assert_eq!(checks[usize::from(large)].run(), 1000))) * 1e9
            / 2e6
    };
    report.compare(
        "One check, 100,000 grants beside 10 (ns)",
        &interleave(ROUNDS, nanos),
        Better::Lower,
    );

    let gateways = [100, 100_000].map(with_users);
    let mut admins = gateways.each_ref().map(setting::login);
    let mut granted = 0;
    let grants = interleave(ROUNDS, |large| {
        let admin = &mut admins[usize::from(large)];
        let users = if large { 100_000 } else { 100 };
        let mut total = 0.0;
        for _ in 0..100 {
            granted += 7919;
            let grant = format!(
                "USER user{} PRIVILEGES INSERT_TIMESERIES ON root.new.**",
                granted % users
            );
            total += seconds(|| _ = setting::run(admin, &format!("GRANT {grant}")));
            setting::run(admin, &format!("REVOKE {grant}"));
        }
        total * 1e6 / 100.0
    });
    report.compare(
        "One GRANT, 100,000 users beside 100 (µs)",
        &grants,
        Better::Lower,
    );

    let login = |large| {
        seconds(|| (0..500).for_each(|_| drop(setting::login(&gateways[usize::from(large)])))) * 1e6
            / 500.0
    };
    report.compare(
        "One login, 100,000 users beside 100 (µs)",
        &interleave(ROUNDS, login),
        Better::Lower,
    );
}

fn with_users(users: usize) -> Gateway {
    let mut gateway = Gateway::stopped("");
    populate(&gateway.path("data"), users).unwrap();
    gateway.restart();
    setting::create_user(&gateway, "root.bench.**");
    let grant = format!(
        "GRANT USER {} PRIVILEGES GRANT_USER_PRIVILEGE, REVOKE_USER_PRIVILEGE",
        setting::USER
    );
    setting::run(&mut Raw::login(gateway.port, "root", "root"), &grant);
    gateway
}
