//! Warnings for callers of `ketama.h`, who have no way to ask for them.

use std::mem::MaybeUninit;
use std::ptr::null_mut;

use super::startup::is_stderr_unchanged;

pub fn is_silenced() -> bool {
    std::env::var_os("KETAMA_QUIET").is_some_and(|value| value == "1")
}

/// One write, taking no lock that a fork could leave held, and not killing a host whose standard
/// error is a broken pipe. Nothing is written if descriptor 2 may now be one of the host's files.
pub fn write_line(text: &str) {
    if !is_stderr_unchanged() {
        return;
    }
    let line = format!("{text}\n");
    let (mut sigpipe, mut before, mut pending) =
        (MaybeUninit::uninit(), MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: each set is filled by one call before another reads it, and `line` outlives the write.
    unsafe {
        libc::sigemptyset(sigpipe.as_mut_ptr());
        libc::sigaddset(sigpipe.as_mut_ptr(), libc::SIGPIPE);
        libc::pthread_sigmask(libc::SIG_BLOCK, sigpipe.as_ptr(), before.as_mut_ptr());
        let mut is_pending = || {
            libc::sigpending(pending.as_mut_ptr()) == 0
                && libc::sigismember(pending.as_ptr(), libc::SIGPIPE) == 1
        };
        let was_pending = is_pending();
        let failed = libc::write(libc::STDERR_FILENO, line.as_ptr().cast(), line.len()) < 0;
        if failed && !was_pending && is_pending() {
            libc::sigwait(sigpipe.as_ptr(), &mut 0);
        }
        libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), null_mut());
    }
}
