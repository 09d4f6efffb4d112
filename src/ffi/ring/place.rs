//! Keys to servers.

use std::ffi::c_char;

use super::handle::{KETAMA_NO_SERVER, inner, ketama_ring};
use crate::ffi::boundary::{array, bytes, guarded};
use crate::hash::ringless;
use crate::ring::{Flags, Ring};

/// # Safety
/// `down` is NULL or has a byte for each server, for as long as the result is used.
unsafe fn is_down(ring: &Ring, down: *const u8) -> impl Fn(usize) -> bool + Copy {
    let down = unsafe { array(down, ring.servers().len()) };
    move |server| down.is_some_and(|down| down[server] != 0)
}

/// Only zero gains a top bit by losing one, and vectors are quicker at that than at comparing.
fn has_null(keys: &[*const c_char]) -> bool {
    let marks = keys.iter().map(|key| key.addr().wrapping_sub(1) & !key.addr());
    marks.fold(0, |all, mark| all | mark) > usize::MAX / 2
}

/// # Safety
/// `out` is NULL or has room for `wanted` servers.
#[inline(always)]
unsafe fn store(
    out: *mut u32,
    wanted: usize,
    servers: &mut impl Iterator<Item = usize>,
) -> Option<usize> {
    if out.is_null() {
        return None;
    }
    for count in 0..wanted {
        let Some(server) = servers.next() else { return Some(count) };
        unsafe { out.add(count).write(server as u32) };
    }
    Some(wanted)
}

/// The server that owns a key. It allocates nothing and takes no lock.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_lookup(
    ring: *const ketama_ring,
    key: *const c_char,
    len: usize,
) -> u32 {
    guarded(KETAMA_NO_SERVER, || Some(unsafe { inner(ring)?.lookup(bytes(key, len)?) } as u32))
}

/// Stores in `servers[i]` what ketama_ring_lookup gives for `keys[i]` and `lens[i]`, up to several
/// times faster. It allocates nothing and takes no lock.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_lookup_many(
    ring: *const ketama_ring,
    keys: *const *const c_char,
    lens: *const usize,
    count: usize,
    servers: *mut u32,
) {
    if servers.is_null() {
        return;
    }
    let set = |index: usize, server: u32| unsafe { servers.add(index).write(server) };
    let answered = guarded(false, || {
        let (ring, keys, lens) =
            unsafe { (inner(ring)?, array(keys, count)?, array(lens, count)?) };
        // A lone key is quickest so, and a NULL one cannot go in a batch.
        if count == 1 || has_null(keys) {
            for (index, (&key, &len)) in keys.iter().zip(lens).enumerate() {
                set(
                    index,
                    unsafe { bytes(key, len) }
                        .map_or(KETAMA_NO_SERVER, |key| ring.lookup(key) as u32),
                );
            }
        } else {
            let keys = keys
                .iter()
                .zip(lens)
                .map(|(&key, &len)| unsafe { std::slice::from_raw_parts(key.cast(), len) });
            let mut unfilled = servers;
            ring.lookup_each(keys, |found| unsafe {
                unfilled.copy_from_nonoverlapping(found.as_ptr(), found.len());
                unfilled = unfilled.add(found.len());
            });
        }
        Some(true)
    });
    if !answered {
        (0..count).for_each(|index| set(index, KETAMA_NO_SERVER));
    }
}

/// Sets to 1 the byte in `down` of each server that has this address or is in this zone, which may
/// be written "zone=NAME". Returns how many servers that is. It allocates nothing.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_mark_down(
    ring: *const ketama_ring,
    name: *const c_char,
    len: usize,
    down: *mut u8,
) -> usize {
    guarded(0, || {
        let named = unsafe { inner(ring)?.servers_named(bytes(name, len)?) };
        (!down.is_null())
            .then(|| named.inspect(|&server| unsafe { down.add(server).write(1) }).count())
    })
}

/// The key's first replica that is not down, so only the keys of servers that are down move;
/// KETAMA_NO_SERVER if all are. `down` has a byte for each server, non-zero if it is down, or is
/// NULL if none is.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_lookup_skipping(
    ring: *const ketama_ring,
    key: *const c_char,
    len: usize,
    down: *const u8,
) -> u32 {
    guarded(KETAMA_NO_SERVER, || {
        let (ring, key) = unsafe { (inner(ring)?, bytes(key, len)?) };
        Some(ring.lookup_skipping(key, unsafe { is_down(ring, down) })? as u32)
    })
}

/// Stores up to `wanted` servers with distinct addresses, in the order in which they would own the
/// key were the earlier ones' points removed, but with each zone once before any twice. Returns how
/// many it stored.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_replicas(
    ring: *const ketama_ring,
    key: *const c_char,
    len: usize,
    servers: *mut u32,
    wanted: usize,
) -> usize {
    guarded(0, || unsafe { store(servers, wanted, &mut inner(ring)?.replicas(bytes(key, len)?)) })
}

/// As ketama_ring_replicas, among the servers that are not down. `down` is as for
/// ketama_ring_lookup_skipping.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_replicas_skipping(
    ring: *const ketama_ring,
    key: *const c_char,
    len: usize,
    down: *const u8,
    servers: *mut u32,
    wanted: usize,
) -> usize {
    if down.is_null() {
        return unsafe { ketama_ring_replicas(ring, key, len, servers, wanted) };
    }
    guarded(0, || unsafe {
        let (ring, key) = (inner(ring)?, bytes(key, len)?);
        let down = Flags(array(down, ring.servers().len())?);
        store(servers, wanted, &mut ring.live_replicas(ring.position(key), down))
    })
}

/// The key's first replica whose load is below ceil((total + 1) * percent / 100 * its fair share).
/// `loads` has each server's, and `total` is their sum. KETAMA_NO_SERVER if there is none, as may be
/// with a `percent` below 100. It allocates nothing and takes no lock.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_lookup_bounded(
    ring: *const ketama_ring,
    key: *const c_char,
    len: usize,
    loads: *const u32,
    total: u64,
    percent: u32,
) -> u32 {
    guarded(KETAMA_NO_SERVER, || {
        let (ring, key) = unsafe { (inner(ring)?, bytes(key, len)?) };
        Some(ring.lookup_bounded(
            key,
            unsafe { array(loads, ring.servers().len()) }?,
            total,
            percent,
        )? as u32)
    })
}

/// Jump consistent hash, exactly as Guava's consistentHash. -1 if `buckets` is less than 1.
#[unsafe(no_mangle)]
pub extern "C" fn ketama_jump_bucket(hash: u64, buckets: i32) -> i32 {
    guarded(-1, || ringless::jump_bucket(hash, buckets))
}

/// The key's Redis Cluster slot, 0 to 16383, with {hash tags} honoured.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_redis_slot(key: *const c_char, len: usize) -> u16 {
    guarded(0, || Some(ringless::redis_slot(unsafe { bytes(key, len) }?)))
}
