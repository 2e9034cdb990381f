//! Reserves memory from the current user's account. The sizes are estimates, made to err on the
//! high side.

use std::cell::RefCell;
use std::fmt;
use std::sync::Arc;

use super::current::{Thread, with_task};
use super::{Account, checkpoint};
use crate::error::{Error, Result};

/// A reservation up to this size draws nothing, so that a user whose share is used up can still
/// send `CLOSE`, `ROLLBACK` or `KILL SESSION`.
const FREE_BYTES: usize = 16 << 10;
/// Work that builds more than this is too long for an I/O thread.
const INLINE_BYTES: usize = 256 << 10;
/// Building this many bytes counts as handling one.
pub(super) const BUILT_PER_HANDLED: usize = 16;

thread_local! {
    static MEASUREMENT: RefCell<Option<OpenMeasurement>> = const { RefCell::new(None) };
}

/// Memory that a user holds. Dropping it gives the memory back.
#[derive(Default)]
pub struct Reservation {
    /// `None` until something is drawn.
    account: Option<Arc<Account>>,
    bytes: usize,
    drawn: usize,
    /// Whether it has to do without the [`FREE_BYTES`].
    is_strict: bool,
}

struct OpenMeasurement {
    reservation: Reservation,
    /// Whether the work can be given up, and done again on another thread.
    is_repeatable: bool,
    failure: Option<Error>,
}

impl Reservation {
    /// Reserves memory for something of which a connection has only a few at a time.
    #[inline]
    pub fn new(bytes: usize) -> Result<Self> {
        let mut reservation = Self::default();
        reservation.resize(bytes).map(|()| reservation)
    }

    /// An empty reservation for something of which a connection may have very many, so that even a
    /// small one counts.
    pub fn strict() -> Self {
        Self {
            account: None,
            bytes: 0,
            drawn: 0,
            is_strict: true,
        }
    }

    /// An empty reservation that is strict if this one is.
    pub fn another(&self) -> Self {
        let mut other = Self::default();
        other.is_strict = self.is_strict;
        other
    }

    /// Makes this [`Reservation::strict`], and adds `bytes` to it.
    pub fn keep(mut self, bytes: usize) -> Result<Self> {
        self.is_strict = true;
        self.grow(bytes).map(|()| self)
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn grow(&mut self, bytes: usize) -> Result<()> {
        self.resize(self.bytes.saturating_add(bytes))
    }

    /// Fails with 53200, and stays as it was, if the user's share does not allow this size.
    #[inline]
    pub fn resize(&mut self, bytes: usize) -> Result<()> {
        let wanted = match bytes {
            _ if self.is_strict => bytes,
            ..=FREE_BYTES => 0,
            // Whole steps, so that growing a little at a time seldom touches the account.
            _ => bytes.checked_next_multiple_of(FREE_BYTES).unwrap_or(bytes),
        };
        if wanted != self.drawn {
            self.draw(wanted)?;
        }
        self.bytes = bytes;
        Ok(())
    }

    fn draw(&mut self, wanted: usize) -> Result<()> {
        if self.account.is_none() {
            self.account = with_task(|task| task.account.clone());
        }
        let Some(account) = &self.account else {
            return Ok(());
        };
        match wanted.checked_sub(self.drawn) {
            Some(more) => account.draw(more)?,
            None => account.give_back(self.drawn - wanted),
        }
        self.drawn = wanted;
        Ok(())
    }
}

impl Drop for Reservation {
    #[inline]
    fn drop(&mut self) {
        if let Some(account) = &self.account {
            account.give_back(self.drawn);
        }
    }
}

impl fmt::Debug for Reservation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Reservation({})", self.bytes)
    }
}

/// Runs `work`, and gives with its result a reservation of all that it has [`charge`]d.
///
/// If a charge fails then so does this, whatever `work` made of the error.
#[inline]
pub fn measure<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, Reservation)> {
    measure_with(false, work)
}

/// As [`measure`]. If the work `is_repeatable` and proves too long for an I/O thread, it fails and
/// the task is left wanting a thread.
#[inline]
pub(super) fn measure_with<T>(
    is_repeatable: bool,
    work: impl FnOnce() -> Result<T>,
) -> Result<(T, Reservation)> {
    /// Puts the enclosing measurement back, also after a panic.
    struct Outer(Option<OpenMeasurement>);
    impl Drop for Outer {
        #[inline]
        fn drop(&mut self) {
            MEASUREMENT.set(self.0.take());
        }
    }
    let _outer = Outer(MEASUREMENT.replace(Some(OpenMeasurement {
        reservation: Reservation::default(),
        is_repeatable,
        failure: None,
    })));
    let outcome = work();
    let (reservation, failure) = (MEASUREMENT.take())
        .map(|own| (own.reservation, own.failure))
        .unwrap_or_default();
    with_task(|task| task.work += reservation.bytes / BUILT_PER_HANDLED);
    match failure {
        Some(error) => Err(error),
        None => outcome.map(|value| (value, reservation)),
    }
}

/// Adds `bytes` to the enclosing [`measure`], before they are allocated. It is a [`checkpoint`]
/// too.
#[inline]
pub fn charge(bytes: usize) -> Result<()> {
    MEASUREMENT.with_borrow_mut(|measurement| match measurement {
        Some(measurement) => measurement.charge(bytes),
        None => checkpoint(),
    })
}

/// Makes the enclosing [`measure`] fail, for code that cannot return an error.
pub fn fail_measured(error: Error) {
    MEASUREMENT.with_borrow_mut(|measurement| {
        if let Some(measurement) = measurement {
            measurement.failure.get_or_insert(error);
        }
    });
}

impl OpenMeasurement {
    #[inline]
    fn charge(&mut self, bytes: usize) -> Result<()> {
        if let Some(error) = &self.failure {
            return Err(error.clone());
        }
        let is_long = self.reservation.bytes.saturating_add(bytes) > INLINE_BYTES;
        let outcome = if is_long && self.is_repeatable && ask_for_thread() {
            Err(Error::internal("the work was put off"))
        } else {
            checkpoint().and_then(|()| self.reservation.grow(bytes))
        };
        outcome.inspect_err(|error| self.failure = Some(error.clone()))
    }
}

/// If the task is on an I/O thread, has it moved at its next poll. Says whether that is so.
#[inline]
fn ask_for_thread() -> bool {
    with_task(|task| {
        task.wants_thread |= task.thread == Thread::Io;
        task.thread == Thread::Io
    })
}
