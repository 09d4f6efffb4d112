//! Real requests on a ring.

use std::ffi::c_char;
use std::ptr::null_mut;

use super::handle::{inner, ketama_ring};
use crate::ffi::boundary::{Failure, bytes, fill, free, guarded, reported};
use crate::measure::Traffic;

/// A count of the requests that fall on a ring, in about 50 MB at most. Unlike a ring, it is for
/// one thread at a time.
pub struct ketama_traffic(Traffic);

/// A key, cut at 250 bytes and not terminated. It lives until its count is added to or freed.
#[repr(C)]
pub struct ketama_hot_key {
    pub key: *const c_char,
    pub len: usize,
    pub requests: u64,
    pub server: u32,
}

/// No requests yet. The ring may be freed afterwards.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_traffic_new(ring: *const ketama_ring) -> *mut ketama_traffic {
    let traffic =
        reported(|| Ok(Traffic::new(unsafe { inner(ring) }.ok_or(Failure::Null("the ring"))?)?));
    traffic.map_or(null_mut(), |traffic| Box::into_raw(Box::new(ketama_traffic(traffic))))
}

/// Counts so many requests for a key.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_traffic_add(
    traffic: *mut ketama_traffic,
    key: *const c_char,
    len: usize,
    requests: u64,
) {
    guarded((), || {
        unsafe { traffic.as_mut().zip(bytes(key, len)) }
            .map(|(traffic, key)| traffic.0.add(key, requests))
    });
}

/// A server's requests; 0 if there is no such server.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_traffic_load(traffic: *const ketama_traffic, server: u32) -> u64 {
    guarded(0, || unsafe { traffic.as_ref() }?.0.loads().get(server as usize).copied())
}

/// Stores up to `wanted` keys, the hottest first. Returns how many it stored.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_traffic_hottest(
    traffic: *const ketama_traffic,
    out: *mut ketama_hot_key,
    wanted: usize,
) -> usize {
    guarded(0, || {
        let keys =
            unsafe { traffic.as_ref() }?.0.hottest(wanted).into_iter().map(|hot| ketama_hot_key {
                key: hot.key.as_ptr().cast(),
                len: hot.key.len(),
                requests: hot.requests,
                server: hot.server as u32,
            });
        (!out.is_null()).then(|| unsafe { fill(out, wanted, keys) })
    })
}

/// Frees a count.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_traffic_free(traffic: *mut ketama_traffic) {
    unsafe { free(traffic) }
}
