//! Steps that other threads repeat while a test does its work, such as an application's traffic.

use std::sync::atomic::{AtomicBool, Ordering};

/// Raises a flag when it is dropped, so that the threads that watch the flag end even after a panic.
pub struct StopOnDrop<'a>(pub &'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Runs `work` while each of the steps is repeated on a thread of its own.
///
/// Every step has run once before `work` begins, and is repeated until `work` has ended. So the
/// two overlap however slow the machine is.
pub fn while_repeating<T>(
    steps: impl IntoIterator<Item = impl FnMut() + Send>,
    work: impl FnOnce() -> T,
) -> T {
    let is_done = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _stop = StopOnDrop(is_done);
        for mut step in steps {
            step();
            scope.spawn(move || {
                while !is_done.load(Ordering::Relaxed) {
                    step();
                }
            });
        }
        work()
    })
}
