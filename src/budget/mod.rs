//! Shares the gateway's memory and threads among its users, so that none can take them from the
//! others.
//!
//! A session runs under [`supervise`], which makes its user's [`Account`] current for all the code
//! that the session calls. That code then needs no handle in order to:
//!
//! - reserve memory, with a [`Reservation`], or with [`charge`] inside [`measure`];
//! - leave the I/O threads before long work, with [`pace`], [`offload`], [`compute`] or
//!   [`blocking`];
//! - stop when its statement is cancelled or out of time, at a [`checkpoint`].
//!
//! Outside a session, as in a command or a unit test, nothing is limited.

mod account;
mod current;
mod memory;
mod scheduler;
#[cfg(test)]
mod tests;

pub use self::account::{Account, Budget, Slot};
pub use self::current::{Interrupt, checkpoint, limits, user_id, within};
pub use self::memory::{Reservation, charge, fail_measured, measure};
pub use self::scheduler::{
    acquire, blocking, compute, interruptible, offload, pace, pace_by, relax, spawn, supervise,
};
