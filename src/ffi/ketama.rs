//! The functions of `ketama.h`: the original's binary interface.

use std::ffi::{c_char, c_int, c_uchar, c_uint};
use std::ptr::null_mut;

use super::boundary::{Failure, error_text, guarded, path, reported, string, uncancellable};
use super::handle::{Handle, point_index, public_points};
use super::points::array_of;
use super::stderr;
use super::types::{ketama_continuum, mcs};
use crate::hash::md5;
use crate::load;

/// Reads a server file. Returns 1 and stores a new handle; or returns 0, leaves `*contptr` as it
/// was and puts the reason in ketama_error(). The old value of `*contptr` is never read or freed.
/// Warnings go to standard error, once for each file content, unless KETAMA_QUIET=1.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_roll(
    contptr: *mut ketama_continuum,
    filename: *mut c_char,
) -> c_int {
    let rolled = reported(|| {
        if contptr.is_null() {
            return Err(Failure::Null("the pointer to the handle"));
        }
        let path = unsafe { path(filename) }?;
        let opened = load::open(path)?;
        let array = array_of(&opened.ring).map_err(|error| error.in_file(path))?;
        if !opened.ring.warnings().is_empty()
            && !stderr::is_silenced()
            && let Some(report) = load::first_report(&opened.ring, opened.content_hash, path)
        {
            stderr::write_line(&report);
        }
        unsafe { contptr.write(Handle::create(&opened.ring, array, opened.modified)) };
        Ok(())
    });
    rolled.is_some().into()
}

/// Frees a handle. Other handles are not affected. NULL, or a struct of the caller's, is ignored.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_smoke(contptr: ketama_continuum) {
    guarded((), || (!contptr.is_null()).then(|| unsafe { Handle::destroy(contptr) }));
}

/// The point that owns a key: a pointer into `array`, valid until the handle is smoked.
/// NULL if an argument is NULL. `cont` may also point to a copy of a handle's struct, or to one
/// that the caller has filled with an ascending array.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_get_server(key: *mut c_char, cont: ketama_continuum) -> *mut mcs {
    guarded(null_mut(), || {
        let array = unsafe { cont.as_ref() }?.array.cast::<mcs>();
        Some(array.wrapping_add(unsafe { point_index(cont, string(key)?) }))
    })
}

/// Prints the number of points, then each point, through stdout. NULL is ignored.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_print_continuum(cont: ketama_continuum) {
    let print = || {
        let cont = unsafe { cont.as_ref() }?;
        // SAFETY: the arguments match the formats, and no more of an address is read than is there.
        unsafe {
            libc::printf(c"Numpoints in continuum: %d\n".as_ptr(), cont.numpoints);
            if cont.array.is_null() {
                libc::printf(c"Continuum empty\n".as_ptr());
            }
            for entry in public_points(cont) {
                libc::printf(c"%.24s (%u)\n".as_ptr(), entry.ip.as_ptr(), entry.point);
            }
        }
        Some(())
    };
    uncancellable(|| guarded((), print));
}

/// -1, 0 or 1 as a's point is below, at or above b's. NULL is below every point.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_compare(a: *mut mcs, b: *mut mcs) -> c_int {
    let point = |entry: *mut mcs| (!entry.is_null()).then(|| unsafe { (*entry).point });
    point(a).cmp(&point(b)) as c_int
}

/// The first four bytes of the string's MD5, little-endian. 0 for NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_hashi(text: *mut c_char) -> c_uint {
    guarded(0, || Some(md5::first_word(unsafe { string(text) }?)))
}

/// Stores the string's MD5. Does nothing if an argument is NULL.
///
/// cbindgen:ptrs-as-arrays=[[digest;16]]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_md5_digest(text: *mut c_char, digest: *mut c_uchar) {
    guarded((), || {
        let computed = md5::digest(unsafe { string(text) }?);
        (!digest.is_null()).then(|| unsafe { digest.cast::<[u8; 16]>().write(computed) })
    });
}

/// Why this thread's last roll, or last call that makes a ketama_ring, failed; empty if it
/// succeeded. Never NULL, at most 254 bytes of ASCII, and free of percent signs.
#[unsafe(no_mangle)]
pub extern "C" fn ketama_error() -> *mut c_char {
    error_text()
}
