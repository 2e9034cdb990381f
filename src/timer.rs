//! A reusable timer, for timeouts that follow one another and seldom expire.
//!
//! Creating a Tokio timer wakes the runtime's own thread, which costs more than a short statement
//! does. Postponing an existing timer costs nothing.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

/// A timeout that restarts whenever its caller makes progress. It allocates nothing until it is
/// first used.
#[derive(Default)]
pub struct Timer(Option<(Option<u64>, Pin<Box<Sleep>>)>);

impl Timer {
    /// Whether `after` has passed since `stamp` last changed. A new `stamp` restarts the timer.
    pub fn poll_expired(&mut self, cx: &mut Context<'_>, stamp: u64, after: Duration) -> bool {
        let (seen, timer) = self
            .0
            .get_or_insert_with(|| (Some(stamp), Box::pin(sleep(after))));
        if seen.replace(stamp) != Some(stamp) {
            let Some(deadline) = Instant::now().checked_add(after) else {
                *seen = None;
                return false;
            };
            timer.as_mut().reset(deadline);
        }
        let elapsed = timer.as_mut().poll(cx).is_ready();
        if elapsed {
            self.reset();
        }
        elapsed
    }

    /// Makes the next wait start afresh.
    pub fn reset(&mut self) {
        if let Some((seen, _)) = &mut self.0 {
            *seen = None;
        }
    }

    /// The outcome of `work`, unless it takes longer than `limit`.
    pub async fn within<T>(&mut self, limit: Duration, work: impl Future<Output = T>) -> Option<T> {
        self.reset();
        let mut work = pin!(work);
        poll_fn(|cx| match work.as_mut().poll(cx) {
            Poll::Pending if self.poll_expired(cx, 0, limit) => Poll::Ready(None),
            polled => polled.map(Some),
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use super::*;

    #[tokio::test]
    async fn no_wait_is_cut_short_by_the_limit_of_an_earlier_one() {
        let mut timer = Timer::default();
        let moment = Duration::from_millis(2);
        for long in [Duration::from_secs(3600), Duration::MAX] {
            assert_eq!(timer.within(moment, pending::<()>()).await, None);
            assert_eq!(timer.within(long, sleep(moment * 3)).await, Some(()));
        }
    }
}
