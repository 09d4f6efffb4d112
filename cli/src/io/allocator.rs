//! Ending with a message and status 1 when memory runs out, where Rust would abort.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::OnceLock;

use super::output::Status;

const USUAL: &str = "ketama: not enough memory; no file was changed\n";

/// For standard output and standard error.
static MESSAGE: OnceLock<[String; 2]> = OnceLock::new();

struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

// SAFETY: each call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        watched(unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        watched(unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        watched(unsafe { System.realloc(block, layout, size) })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { System.dealloc(block, layout) }
    }
}

/// The caller may cope with the failure. If it cannot, Rust aborts, and that is caught.
fn watched(block: *mut u8) -> *mut u8 {
    if block.is_null() {
        // SAFETY: the handler neither allocates nor takes a lock.
        unsafe { libc::signal(libc::SIGABRT, end as *const () as libc::sighandler_t) };
    }
    block
}

extern "C" fn end(_signal: libc::c_int) {
    let words = MESSAGE.get().map_or(["", USUAL], |words| words.each_ref().map(String::as_str));
    for (descriptor, text) in [libc::STDOUT_FILENO, libc::STDERR_FILENO].into_iter().zip(words) {
        // SAFETY: the text has that many bytes.
        unsafe { libc::write(descriptor, text.as_ptr().cast(), text.len()) };
    }
    // SAFETY: it has no condition.
    unsafe { libc::_exit(Status::Failure as i32) }
}

/// What to print instead of the usual message.
pub fn set_message(for_stdout: String, for_stderr: String) {
    let _ = MESSAGE.set([for_stdout, for_stderr]);
}

/// Ends now unless the few small allocations that follow will succeed.
pub fn ensure_room_to_finish() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(4 << 20)));
}
