use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::current::{Task, Thread, with_task};
use super::*;
use crate::error::{Error, Result, SqlState};
use crate::limits::Limits;

const MIB: usize = 1 << 20;

fn budget() -> Arc<Budget> {
    Budget::new(Limits {
        memory_bytes: 64 * MIB,
        ..Limits::default()
    })
}

fn as_user<T>(budget: &Arc<Budget>, user: u64, work: impl FnOnce() -> T) -> T {
    let mut task = Task {
        account: Some(budget.account(user)),
        ..Task::default()
    };
    task.enter(work)
}

/// All the whole mebibytes that the current user can get.
fn take_all() -> Reservation {
    let mut reservation = Reservation::default();
    while reservation.grow(MIB).is_ok() {}
    reservation
}

#[test]
fn each_user_gets_half_of_what_the_others_leave() {
    let budget = budget();
    let held: Vec<_> = (0..4).map(|id| as_user(&budget, id, take_all)).collect();
    let sizes: Vec<_> = held.iter().map(|own| own.bytes() / MIB).collect();
    assert_eq!(sizes, [32, 16, 8, 4]);
    assert_eq!(budget.used_bytes(), 60 * MIB);
    drop(held);
    assert_eq!(budget.used_bytes(), 0);
}

#[test]
fn a_user_without_memory_can_still_run_something_small_but_not_keep_it() {
    as_user(&budget(), 1, || {
        let _all = take_all();
        let error = Reservation::new(1000).unwrap().keep(0).unwrap_err();
        assert_eq!(error.state.code(), "53200");
        assert!(error.message.contains("limits.memory_bytes"));
        assert!(Reservation::new(usize::MAX).is_err());
    });
}

#[test]
fn work_that_ignores_a_failed_charge_fails_all_the_same() {
    let budget = budget();
    let outcome = as_user(&budget, 1, || measure(|| Ok(charge(40 * MIB).is_ok())));
    assert_eq!(outcome.unwrap_err().state, SqlState::OutOfMemory);
    assert_eq!(budget.used_bytes(), 0);
}

#[tokio::test]
async fn only_long_work_leaves_the_io_threads() {
    let session = Box::pin(async {
        let is_on_io = || with_task(|task| task.thread == Thread::Io);
        let run = |bytes| compute(move || charge(bytes).map(|()| is_on_io()));
        assert!(run(1000).await.unwrap().0);
        assert!(!run(MIB).await.unwrap().0);
        relax();
        tokio::task::yield_now().await;
        assert!(is_on_io());
        pace(MIB).await;
        assert!(!is_on_io());
    });
    let session = supervise(Some(budget().account(1)), None, session);
    tokio::spawn(session).await.unwrap();
}

#[tokio::test]
async fn an_interrupt_ends_a_job_and_a_wait_for_a_slot() {
    struct Flag(AtomicBool);
    impl Interrupt for Flag {
        fn check(&self) -> Result<()> {
            match self.0.load(Ordering::Relaxed) {
                true => Err(Error::new(SqlState::Cancelled, "stop")),
                false => Ok(()),
            }
        }
    }
    let flag = Arc::new(Flag(false.into()));
    let raised = flag.clone();
    let session = Box::pin(async move {
        let _only = acquire(Slot::Write).await.unwrap();
        let job = blocking((), move || {
            raised.0.store(true, Ordering::Relaxed);
            std::iter::repeat_with(checkpoint).collect::<Result<()>>()
        });
        let (job, wait) = tokio::join!(job, acquire(Slot::Write));
        [job.unwrap_err(), wait.unwrap_err()].map(|error| error.message.clone())
    });
    let session = supervise(Some(budget().account(1)), Some(flag), session);
    assert_eq!(tokio::spawn(session).await.unwrap(), ["stop", "stop"]);
}
