//! A mutex for state that the whole process shares, which a fork cannot leave locked.

use std::cell::UnsafeCell;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

pub struct ForkSafe<T> {
    mutex: UnsafeCell<Mutex<T>>,
    /// Not a `Once`, which a fork could leave half done. Registering twice does no harm.
    is_watching_forks: AtomicBool,
    after_fork: unsafe extern "C" fn(),
}

// SAFETY: the cell is written only by `reset_if_locked`, when the process has one thread.
unsafe impl<T: Send> Sync for ForkSafe<T> {}

impl<T: Default> ForkSafe<T> {
    /// `after_fork` must call [`Self::reset_if_locked`] on this value. The C library passes it no argument.
    pub const fn new(empty: T, after_fork: unsafe extern "C" fn()) -> Self {
        let mutex = UnsafeCell::new(Mutex::new(empty));
        Self { mutex, is_watching_forks: AtomicBool::new(false), after_fork }
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        if !self.is_watching_forks.load(Ordering::Acquire) {
            // SAFETY: the C library calls a child handler only in the new process, before `fork` returns.
            let status = unsafe { libc::pthread_atfork(None, None, Some(self.after_fork)) };
            self.is_watching_forks.store(status == 0, Ordering::Release);
        }
        // SAFETY: see the `Sync` above.
        unsafe { &*self.mutex.get() }.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A thread that held the lock at a fork does not exist in the child. It may have left the value
    /// half changed, so the value is abandoned.
    ///
    /// # Safety
    /// This is the process's only thread, and it is inside `fork`.
    pub unsafe fn reset_if_locked(&self) {
        let mutex = self.mutex.get();
        unsafe {
            if (*mutex).try_lock().is_err() {
                mutex.write(Mutex::default());
            }
        }
    }
}
