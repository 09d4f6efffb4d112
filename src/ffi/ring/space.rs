//! The hash space: positions, points, ranges and shares.

use std::ffi::c_char;

use super::handle::{KETAMA_NO_SERVER, inner, ketama_ring, with_room};
use crate::ffi::boundary::{bytes, fill, guarded};
use crate::ring::Point;

/// A server's point on the ring.
#[repr(C)]
pub struct ketama_point {
    pub position: u32,
    pub server: u32,
}

/// The positions from `first` to `last`, both included, which `server` owns.
#[repr(C)]
pub struct ketama_range {
    pub first: u32,
    pub last: u32,
    pub server: u32,
}

const NO_POINT: ketama_point = ketama_point { position: 0, server: KETAMA_NO_SERVER };

impl From<Point> for ketama_point {
    fn from(point: Point) -> Self {
        Self { position: point.position, server: point.server as u32 }
    }
}

/// Where a key falls on the ring: the number that ranges and transfers are made of.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_position(
    ring: *const ketama_ring,
    key: *const c_char,
    len: usize,
) -> u32 {
    guarded(0, || Some(unsafe { inner(ring)?.position(bytes(key, len)?) }))
}

/// The point that owns a key.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_lookup_point(
    ring: *const ketama_ring,
    key: *const c_char,
    len: usize,
) -> ketama_point {
    guarded(NO_POINT, || {
        let (ring, key) = unsafe { (inner(ring)?, bytes(key, len)?) };
        Some(ring.lookup_point(key).into())
    })
}

/// Lists the points, ascending.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_points(
    ring: *const ketama_ring,
    out: *mut ketama_point,
    capacity: usize,
) -> usize {
    guarded(0, || Some(unsafe { fill(out, capacity, inner(ring)?.points().map(Into::into)) }))
}

/// Lists each server's exact fraction of the hash space.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_shares(
    ring: *const ketama_ring,
    out: *mut f64,
    capacity: usize,
) -> usize {
    guarded(0, || {
        Some(unsafe {
            fill(out, capacity, with_room(ring)?.shares().iter().map(|share| share.actual))
        })
    })
}

/// Lists the ranges that tile the positions from 0 to UINT32_MAX, ascending.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_ranges(
    ring: *const ketama_ring,
    out: *mut ketama_range,
    capacity: usize,
) -> usize {
    guarded(0, || {
        let ranges = unsafe { inner(ring) }?.ranges();
        let ranges = ranges.map(|range| ketama_range {
            first: range.first,
            last: range.last,
            server: range.server as u32,
        });
        Some(unsafe { fill(out, capacity, ranges) })
    })
}
