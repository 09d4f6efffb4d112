//! What lies behind a `ketama_continuum`: a handle of ours, a copy of one, or the caller's own
//! struct. The original reads only the public fields, so all three must work.

use std::collections::BTreeSet;
use std::mem::offset_of;
use std::ptr::{self, null_mut};

use super::points::{self, PaddedMcs};
use super::types::continuum;
use crate::hash::md5;
use crate::load::ForkSafe;
use crate::ring::Ring;

/// On a little-endian machine these bytes read right as a `time_t` of either width, and a 32-bit
/// caller may have been compiled with either.
#[cfg(target_endian = "little")]
type Time = i64;
#[cfg(target_endian = "big")]
type Time = libc::time_t;

/// The seals of the handles that are out. After a failed roll, a caller of the original may smoke a
/// variable that it never set, so an address must be known before it is read.
static LIVE: ForkSafe<BTreeSet<usize>> = ForkSafe::new(BTreeSet::new(), after_fork);

unsafe extern "C" fn after_fork() {
    // SAFETY: only `fork` calls this.
    unsafe { LIVE.reset_if_locked() }
}

#[repr(C)]
pub struct Handle {
    public: continuum,
    /// The handle's own address, inverted.
    seal: usize,
    /// The public fields as they were given out; the caller may change those.
    array: *const PaddedMcs,
    length: usize,
    ring: Ring,
    modtime: Time,
}

impl Handle {
    /// `array` is the ring's.
    pub fn create(ring: &Ring, array: &[PaddedMcs], modified: i64) -> *mut continuum {
        let (length, array) = (array.len(), array.as_ptr());
        let public = continuum {
            numpoints: length as _,
            modtime: null_mut(),
            array: array.cast_mut().cast(),
        };
        let (ring, modtime) = (ring.clone(), modified as Time);
        let handle =
            Box::into_raw(Box::new(Self { public, seal: 0, array, length, ring, modtime }));
        // SAFETY: `handle` was just allocated.
        unsafe {
            (*handle).public.modtime = (&raw mut (*handle).modtime).cast();
            (*handle).seal = !handle.addr();
        }
        LIVE.lock().insert(!handle.addr());
        handle.cast()
    }

    /// Frees a handle of ours, and ignores any other address.
    ///
    /// # Safety
    /// If `cont` is a handle, it is not used again.
    pub unsafe fn destroy(cont: *mut continuum) {
        let is_ours = LIVE.lock().remove(&!cont.addr());
        if is_ours {
            let mut handle = unsafe { Box::from_raw(cont.cast::<Self>()) };
            // SAFETY: it is ours. Volatile, so that the memory's next owner finds no seal.
            unsafe { ptr::write_volatile(&mut handle.seal, 0) };
        }
    }

    /// # Safety
    /// `cont` points to a `continuum` that outlives `'a`.
    #[inline(always)]
    unsafe fn behind<'a>(cont: *const continuum) -> Option<&'a Self> {
        let handle = cont.cast::<Self>();
        // SAFETY: a caller's own time_t may lie at that very place, so the seal decides. It is then
        // between two live objects a few bytes apart, and so is mapped.
        unsafe {
            let points_inside = (*cont).modtime.addr() == cont.addr() + offset_of!(Self, modtime);
            (points_inside && (*handle).seal == !cont.addr()).then(|| &*handle)
        }
    }
}

/// The index in `cont`'s array of the point that owns `key`.
///
/// # Safety
/// `cont` points to a `continuum`, whose `array` is NULL or has `numpoints` ascending points.
#[inline(always)]
pub unsafe fn point_index(cont: *const continuum, key: &[u8]) -> usize {
    match unsafe { Handle::behind(cont) } {
        Some(Handle { public, array, length, ring, .. })
            if (public.array.addr(), public.numpoints as usize) == (array.addr(), *length) =>
        {
            ring.point_index(key)
        }
        _ => unsafe { index_by_public_fields(&*cont, key) },
    }
}

/// # Safety
/// As for `public_points`.
#[cold]
unsafe fn index_by_public_fields(cont: &continuum, key: &[u8]) -> usize {
    let array = unsafe { public_points(cont) };
    match unsafe { points::ring_of(array.as_ptr().addr()) } {
        Some(ring) if ring.points().len() == array.len() => ring.point_index(key),
        _ => {
            let position = md5::first_word(key);
            array.partition_point(|entry| entry.point < position) % array.len().max(1)
        }
    }
}

/// # Safety
/// As for [`point_index`].
pub unsafe fn public_points(cont: &continuum) -> &[PaddedMcs] {
    let length = usize::try_from(cont.numpoints).unwrap_or(0);
    unsafe { super::boundary::array(cont.array.cast(), length) }.unwrap_or_default()
}
