//! A ring that follows its file.

use std::ffi::c_char;
use std::ptr::{null, null_mut};
use std::time::Duration;

use super::handle::ketama_ring;
use crate::ffi::boundary::{free, guarded, path, report, reported, uncancellable};
use crate::load::Watch;

/// A server file that is read again, at most once an interval, by whichever caller comes first;
/// the others go on. It starts no thread. Any number of threads may use it, and so may the child
/// of a fork.
pub struct ketama_watch(Watch);

fn run_guarded(reread: &dyn Fn()) {
    uncancellable(reread);
}

/// Fails if the file does not load now. With an interval of 0, every call reads the file.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_watch_open(
    path: *const c_char,
    interval_ms: u32,
) -> *mut ketama_watch {
    let watch = reported(|| {
        Ok(Watch::open(unsafe { self::path(path) }?, Duration::from_millis(interval_ms.into()))?)
    });
    watch.map_or(null_mut(), |watch| Box::into_raw(Box::new(ketama_watch(watch))))
}

/// The ring of the file's last good content. The caller frees it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_watch_ring(watch: *mut ketama_watch) -> *mut ketama_ring {
    guarded(null_mut(), || {
        Some(
            ketama_ring::from(unsafe { watch.as_ref() }?.0.state(run_guarded).opened.clone())
                .into_raw(),
        )
    })
}

/// How many times a new content has been taken up. Ask this first and for the ring after it, and
/// no change is missed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_watch_changes(watch: *mut ketama_watch) -> u64 {
    guarded(0, || Some(unsafe { watch.as_ref() }?.0.state(run_guarded).changes))
}

/// NULL if the last reading succeeded. Otherwise its reason, which is put in ketama_error().
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_watch_error(watch: *mut ketama_watch) -> *const c_char {
    guarded(null(), || unsafe { watch.as_ref() }?.0.state(run_guarded).error.as_deref().map(report))
}

/// Frees a watch. Its rings are not affected.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_watch_free(watch: *mut ketama_watch) {
    unsafe { free(watch) }
}
