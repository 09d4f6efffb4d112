//! What every export shares: the error text, the panic guard, and C's arguments as Rust values.

use std::cell::Cell;
use std::ffi::{CStr, OsStr, c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use crate::report::error::Error;
use crate::report::quote::to_ascii;

/// The size of the original's buffer, which callers may have copied.
const ERROR_BUFFER: usize = 255;

thread_local! {
    // Constant and without a destructor, so a thread's exit runs none of our code.
    static ERROR_TEXT: Cell<[u8; ERROR_BUFFER]> = const { Cell::new([0; ERROR_BUFFER]) };
}

pub fn error_text() -> *mut c_char {
    ERROR_TEXT.with(|text| text.as_ptr().cast())
}

#[inline(never)]
fn set_error_text(message: &str) {
    let (mut text, length) = ([0; ERROR_BUFFER], message.len().min(ERROR_BUFFER - 1));
    text[..length].copy_from_slice(&message.as_bytes()[..length]);
    ERROR_TEXT.set(text);
}

pub enum Failure {
    /// The named argument is NULL.
    Null(&'static str),
    Refused(Error),
}

impl Failure {
    #[cold]
    fn message(self) -> String {
        match self {
            Self::Null(argument) => format!("{argument} is NULL"),
            Self::Refused(error) => wording(&error),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

/// Runs an export that cannot fail but for a NULL argument. `neutral` is its answer then, and to
/// a panic.
#[inline(always)]
pub fn guarded<T>(neutral: T, body: impl FnOnce() -> Option<T>) -> T {
    catch_unwind(AssertUnwindSafe(body)).ok().flatten().unwrap_or(neutral)
}

/// `pthread_cancel` acts by unwinding from a call such as `read`, and through Rust that aborts the
/// process. Held off here, it acts at the caller's next such call.
pub fn uncancellable<T>(body: impl FnOnce() -> T) -> T {
    // The libc crate lacks this for Linux. macOS gives 1 the opposite meaning.
    #[cfg(target_vendor = "apple")]
    const DISABLE: c_int = libc::PTHREAD_CANCEL_DISABLE;
    #[cfg(not(target_vendor = "apple"))]
    const DISABLE: c_int = 1;
    unsafe extern "C" {
        safe fn pthread_setcancelstate(state: c_int, previous: &mut c_int) -> c_int;
    }
    let mut previous = 0;
    pthread_setcancelstate(DISABLE, &mut previous);
    let result = body();
    pthread_setcancelstate(previous, &mut 0);
    result
}

/// Runs an export that can fail, and leaves the reason, or nothing, for `ketama_error`.
pub fn reported<T>(body: impl FnOnce() -> Result<T, Failure>) -> Option<T> {
    let worded = || body().map_err(Failure::message);
    let outcome = uncancellable(|| catch_unwind(AssertUnwindSafe(worded)));
    set_error_text(match &outcome {
        Ok(Ok(_)) => "",
        Ok(Err(message)) => message,
        Err(_) => "internal error in libketama",
    });
    outcome.ok()?.ok()
}

/// Leaves an error for `ketama_error`, and returns its text.
pub fn report(error: &Error) -> *const c_char {
    set_error_text(&wording(error));
    error_text()
}

fn wording(error: &Error) -> String {
    error.message(ERROR_BUFFER - 1, to_ascii)
}

/// # Safety
/// `boxed` is NULL, or came from a `Box` and is not used again.
pub unsafe fn free<T>(boxed: *mut T) {
    guarded((), || (!boxed.is_null()).then(|| drop(unsafe { Box::from_raw(boxed) })));
}

/// # Safety
/// `text` is NULL or a C string that outlives `'a`.
#[inline]
pub unsafe fn string<'a>(text: *const c_char) -> Option<&'a [u8]> {
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_bytes())
}

/// # Safety
/// As for [`string`].
pub unsafe fn path<'a>(text: *const c_char) -> Result<&'a Path, Failure> {
    let bytes = unsafe { string(text) }.ok_or(Failure::Null("the file name"))?;
    Ok(Path::new(OsStr::from_bytes(bytes)))
}

/// NULL is a good way to pass no items.
///
/// # Safety
/// `items` is NULL or points to `count` values that outlive `'a`.
#[inline]
pub unsafe fn array<'a, T>(items: *const T, count: usize) -> Option<&'a [T]> {
    match items.is_null() {
        true => (count == 0).then_some(&[]),
        false => Some(unsafe { std::slice::from_raw_parts(items, count) }),
    }
}

/// # Safety
/// As for [`array`].
#[inline]
pub unsafe fn bytes<'a>(text: *const c_char, length: usize) -> Option<&'a [u8]> {
    unsafe { array(text.cast(), length) }
}

/// Stores as many items as fit, and returns how many there are in all.
///
/// # Safety
/// `out` is NULL or has room for `capacity` values.
pub unsafe fn fill<T>(out: *mut T, capacity: usize, items: impl Iterator<Item = T>) -> usize {
    let mut count = 0;
    for item in items {
        if !out.is_null() && count < capacity {
            unsafe { out.add(count).write(item) };
        }
        count += 1;
    }
    count
}
