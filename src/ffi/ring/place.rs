//! Keys to servers.

use std::ffi::c_char;

use super::handle::{KETAMA_NO_SERVER, inner, ketama_ring};
use crate::ffi::boundary::{array, bytes, fill, guarded};

/// The server that owns a key. It allocates nothing and takes no lock.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_lookup(
    ring: *const ketama_ring,
    key: *const c_char,
    len: usize,
) -> u32 {
    guarded(KETAMA_NO_SERVER, || Some(unsafe { inner(ring)?.lookup(bytes(key, len)?) } as u32))
}

/// Stores in `servers[i]` what ketama_ring_lookup gives for `keys[i]` and `lens[i]`, several times
/// faster. It allocates nothing and takes no lock.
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
    let store = |index: usize, server: u32| unsafe { servers.add(index).write(server) };
    let answered = guarded(false, || {
        let (ring, keys, lens) =
            unsafe { (inner(ring)?, array(keys, count)?, array(lens, count)?) };
        // A lone key is quickest so, and a NULL one cannot go in a batch.
        if count == 1 || keys.iter().fold(false, |any_null, key| any_null | key.is_null()) {
            for (index, (&key, &len)) in keys.iter().zip(lens).enumerate() {
                store(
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
        (0..count).for_each(|index| store(index, KETAMA_NO_SERVER));
    }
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
        let down = unsafe { array(down, ring.servers().len()) };
        Some(ring.lookup_skipping(key, |server| down.is_some_and(|down| down[server] != 0))? as u32)
    })
}

/// Stores up to `wanted` servers with distinct addresses, in the order in which they would own the
/// key were the earlier ones' points removed. Returns how many it stored.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_replicas(
    ring: *const ketama_ring,
    key: *const c_char,
    len: usize,
    servers: *mut u32,
    wanted: usize,
) -> usize {
    guarded(0, || {
        let replicas = unsafe { inner(ring)?.replicas(bytes(key, len)?) }.take(wanted);
        (!servers.is_null())
            .then(|| unsafe { fill(servers, wanted, replicas.map(|server| server as u32)) })
    })
}

/// Jump consistent hash, exactly as Guava's consistentHash. -1 if `buckets` is less than 1.
#[unsafe(no_mangle)]
pub extern "C" fn ketama_jump_bucket(hash: u64, buckets: i32) -> i32 {
    guarded(-1, || crate::jump_bucket(hash, buckets))
}

/// The key's Redis Cluster slot, 0 to 16383, with {hash tags} honoured.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_redis_slot(key: *const c_char, len: usize) -> u16 {
    guarded(0, || Some(crate::redis_slot(unsafe { bytes(key, len) }?)))
}
