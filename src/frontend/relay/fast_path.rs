//! For async steps that nearly always have nothing to do. A function returns one of these two as
//! its future.

use std::future::{Ready, ready};
use std::pin::Pin;

use futures_util::future::Either;

/// Gives `value` at once. It adds no state and no call to its caller's future.
#[inline(always)]
pub fn fast_path<T, F>(value: T) -> Either<Ready<T>, F> {
    Either::Left(ready(value))
}

/// Keeps rare `work` on the heap, out of the memory that each statement passes through.
#[cold]
pub fn slow_path<R, F: Future>(work: F) -> Either<R, Pin<Box<F>>> {
    Either::Right(Box::pin(work))
}
