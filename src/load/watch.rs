//! A ring that follows its file, with no thread and no lock that a fork could leave held.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};

use super::open::{Opened, read};
use crate::report::error::{Error, ErrorKind};
use crate::ring::Ring;

/// A server file that is read again from time to time, by whichever caller comes first after the
/// interval; the others go on with the ring they have. Any number of threads may share it.
///
/// ```
/// use std::time::Duration;
///
/// let watch = ketama::Watch::open("examples/pool.servers", Duration::from_secs(1))?;
/// let ring = watch.ring();
/// println!("{}", ring.servers()[ring.lookup("user:1")].address());
/// assert!(watch.changes() == 0 && watch.error().is_none());
/// # Ok::<(), ketama::Error>(())
/// ```
pub struct Watch {
    path: Arc<Path>,
    /// In nanoseconds, like the next.
    interval: u64,
    due: AtomicU64,
    state: ArcSwap<State>,
}

#[derive(Clone)]
pub struct State {
    pub opened: Opened,
    pub changes: u64,
    pub error: Option<Arc<Error>>,
}

impl Watch {
    /// Fails if the file does not load now. With an interval of zero, every call reads it.
    pub fn open(path: impl AsRef<Path>, interval: Duration) -> Result<Self, Error> {
        // The process may change its directory later.
        let path = std::path::absolute(&path)
            .map_err(|error| Error::from(ErrorKind::Io(error)).in_file(path.as_ref()))?;
        let interval = interval.as_nanos().try_into().unwrap_or(u64::MAX);
        let due = AtomicU64::new(now().saturating_add(interval));
        let state = ArcSwap::from_pointee(State { opened: read(&path)?, changes: 0, error: None });
        Ok(Self { path: path.into(), interval, due, state })
    }

    /// The ring of the last good content.
    pub fn ring(&self) -> Ring {
        self.state(|reread| reread()).opened.ring.clone()
    }

    /// How many times a new content has been taken up.
    pub fn changes(&self) -> u64 {
        self.state(|reread| reread()).changes
    }

    /// Why the last reading failed, if it did.
    pub fn error(&self) -> Option<Arc<Error>> {
        self.state(|reread| reread()).error.clone()
    }

    /// `run_guarded` is given the reading to run, if one is due.
    #[inline]
    pub(crate) fn state(&self, run_guarded: impl FnOnce(&dyn Fn())) -> Guard<Arc<State>> {
        let (now, due) = (now(), self.due.load(Ordering::Relaxed));
        let next = now.saturating_add(self.interval);
        if now >= due
            && self.due.compare_exchange(due, next, Ordering::Relaxed, Ordering::Relaxed).is_ok()
        {
            run_guarded(&|| self.reread());
        }
        self.state.load()
    }

    #[cold]
    fn reread(&self) {
        let before = self.state.load_full();
        let after = match read(&self.path) {
            Ok(opened) if opened.content_hash != before.opened.content_hash => {
                State { opened, changes: before.changes + 1, error: None }
            }
            Ok(_) if before.error.is_none() => return,
            outcome => State { error: outcome.err().map(Arc::new), ..State::clone(&before) },
        };
        // A slow reading must not undo a later one.
        self.state.compare_and_swap(&before, Arc::new(after));
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watch").field("path", &self.path).finish_non_exhaustive()
    }
}

/// Nanoseconds, by a clock that ticks only every few milliseconds but is several times quicker to read.
fn now() -> u64 {
    #[cfg(target_os = "linux")]
    const CLOCK: libc::clockid_t = libc::CLOCK_MONOTONIC_COARSE;
    #[cfg(not(target_os = "linux"))]
    const CLOCK: libc::clockid_t = libc::CLOCK_MONOTONIC;
    let mut time = libc::timespec::default();
    // SAFETY: the pointer is to a live `timespec`.
    unsafe { libc::clock_gettime(CLOCK, &mut time) };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}
