//! Keeps rare work out of the futures that every request runs.

use futures_util::future::BoxFuture;

/// Makes a future on the heap, in a function of its own.
///
/// Awaited in place, its state would enlarge the caller's future and its code the caller's stack
/// frame, whether or not it runs. `Box::pin` alone spares only the state.
#[inline(never)]
pub fn out_of_line<'a, F>(make: impl FnOnce() -> F) -> BoxFuture<'a, F::Output>
where
    F: Future + Send + 'a,
{
    // Allocated first, so that the future is made in place and not copied there.
    Box::into_pin(Box::write(Box::new_uninit(), make()) as Box<dyn Future<Output = _> + Send>)
}
