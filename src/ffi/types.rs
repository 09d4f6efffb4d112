//! The types of `ketama.h`, laid out as the original has them.

use std::ffi::{c_char, c_int, c_uint, c_ulong, c_void};

use super::points::PaddedMcs;

/// The size of the original's shared memory. This library uses none.
#[allow(dead_code)]
pub const MC_SHMSIZE: c_int = 524288;

/// The type of a comparison for qsort.
#[allow(dead_code)]
pub type compfn = Option<unsafe extern "C" fn(*const c_void, *const c_void) -> c_int>;

/// A point on the ring.
#[repr(C)]
pub struct mcs {
    /// Its position.
    pub point: c_uint,
    /// Its server's address. One of 22 or 23 bytes ends in the padding that follows.
    pub ip: [c_char; 22],
}

const _: () = assert!(size_of::<mcs>() == size_of::<PaddedMcs>());

/// A line of a server file. No function takes or returns one.
#[allow(dead_code)]
#[repr(C)]
pub struct serverinfo {
    pub addr: [c_char; 22],
    pub memory: c_ulong,
}

/// A snapshot of a server file. It never changes, and any number of threads may use it.
#[repr(C)]
pub struct continuum {
    /// The length of `array`.
    pub numpoints: c_int,
    /// Points to a time_t: the file's mtime.
    pub modtime: *mut c_void,
    /// The points, as ascending mcs. Read only.
    pub array: *mut c_void,
}

/// A handle from ketama_roll.
pub type ketama_continuum = *mut continuum;
