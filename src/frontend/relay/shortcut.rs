//! For steps that nearly always have nothing to do.

use std::future::ready;

use futures_util::future::Either;

/// Gives `value`. As the other branch beside [`detour`], it adds no state and no call to its caller's future.
#[inline(always)]
pub fn at_once<T, F>(value: T) -> Either<std::future::Ready<T>, F> {
    Either::Left(ready(value))
}

/// Keeps rare `work` on the heap, out of the memory that each statement passes through.
#[cold]
pub fn detour<R, F: Future>(work: F) -> Either<R, std::pin::Pin<Box<F>>> {
    Either::Right(Box::pin(work))
}
