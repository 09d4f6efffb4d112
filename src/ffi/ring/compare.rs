//! What a change of ring moves.

use std::ffi::{c_char, c_int};

use super::handle::{inner, ketama_ring, with_room};
use crate::ffi::boundary::{bytes, fill, guarded};

/// The positions from `first` to `last`, which pass from a server of the old ring to one of the new.
#[repr(C)]
pub struct ketama_transfer {
    pub first: u32,
    pub last: u32,
    pub from: u32,
    pub to: u32,
}

/// What a change of ring moves, in fractions of all keys.
#[repr(C)]
pub struct ketama_diff {
    /// The keys that change server.
    pub moved: f64,
    /// Those that move between two servers that are in both lists with unchanged weight; or, if
    /// the new ring is planned, that bring the shares no nearer to its weights.
    pub needless: f64,
    /// The fewest that could move while giving each server its new share.
    pub least_possible: f64,
    /// Those that placement by hash % n would move.
    pub modulo: f64,
    /// 1 if computed from arcs; 0 if sampled, because the rings hash keys differently, or into
    /// different numbers of buckets.
    pub exact: c_int,
}

/// Stores what going from one ring to another would move, matching servers by address, and
/// returns 1; or returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_diff(
    old_ring: *const ketama_ring,
    new_ring: *const ketama_ring,
    out: *mut ketama_diff,
) -> c_int {
    guarded(0, || {
        let diff = unsafe { with_room(old_ring)?.diff(with_room(new_ring)?) };
        let summary = ketama_diff {
            moved: diff.moved(),
            needless: diff.needless(),
            least_possible: diff.least_possible(),
            modulo: diff.moved_by_modulo(),
            exact: diff.is_exact().into(),
        };
        (!out.is_null()).then(|| unsafe { out.write(summary) }).map(|()| 1)
    })
}

/// Lists the transfer plan, ascending. There is none unless the diff is exact.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_transfers(
    old_ring: *const ketama_ring,
    new_ring: *const ketama_ring,
    out: *mut ketama_transfer,
    capacity: usize,
) -> usize {
    guarded(0, || {
        let diff = unsafe { with_room(old_ring)?.diff(with_room(new_ring)?) };
        let transfers = diff.transfers()?.map(|transfer| ketama_transfer {
            first: transfer.first,
            last: transfer.last,
            from: transfer.from as u32,
            to: transfer.to as u32,
        });
        Some(unsafe { fill(out, capacity, transfers) })
    })
}

/// Returns 1 if the two rings put a key at different addresses, whatever their dialects; else 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_key_moves(
    old_ring: *const ketama_ring,
    new_ring: *const ketama_ring,
    key: *const c_char,
    len: usize,
) -> c_int {
    guarded(0, || {
        unsafe { inner(old_ring)?.move_of(inner(new_ring)?, bytes(key, len)?) }.map(|_| 1)
    })
}
