//! Making and freeing rings.

use std::ffi::c_char;
use std::ptr::{null, null_mut};

use super::handle::{inner, ketama_ring};
use crate::dialect::Dialect;
use crate::ffi::boundary::{Failure, array, bytes, free, path, reported, string};
use crate::list::Server;
use crate::load;
use crate::report::warning::{Warning, WarningKind};

fn made<T: Into<ketama_ring>>(make: impl FnOnce() -> Result<T, Failure>) -> *mut ketama_ring {
    reported(make).map_or(null_mut(), |ring| ring.into().into_raw())
}

/// The ring for the bytes now in a server file. Opening an unchanged file again is quick.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_open(path: *const c_char) -> *mut ketama_ring {
    made(|| Ok(load::open(unsafe { self::path(path) }?)?))
}

/// The ring for the text of a server file. Asking again for a recent text is quick.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_parse(text: *const c_char, len: usize) -> *mut ketama_ring {
    made(|| Ok(load::from_text(unsafe { bytes(text, len) }.ok_or(Failure::Null("the text"))?)?))
}

/// The ring for `count` servers. With NULL `weights` they are equal. `dialect` is what follows
/// "dialect=" in a directive, such as "twemproxy hash=md5", or NULL for libketama. Asking again for
/// a recent list is quick.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_new(
    addresses: *const *const c_char,
    weights: *const u64,
    count: usize,
    dialect: *const c_char,
) -> *mut ketama_ring {
    unsafe { ketama_ring_new_in_zones(addresses, weights, null(), count, dialect) }
}

/// As ketama_ring_new, with each server's zone. A zone that is NULL or empty is none.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_new_in_zones(
    addresses: *const *const c_char,
    weights: *const u64,
    zones: *const *const c_char,
    count: usize,
    dialect: *const c_char,
) -> *mut ketama_ring {
    made(|| {
        let named =
            unsafe { string(dialect) }.map(|name| String::from_utf8_lossy(name).parse::<Dialect>());
        let dialect = named.transpose()?.unwrap_or_default();
        let addresses =
            unsafe { array(addresses, count) }.filter(|all| all.iter().all(|one| !one.is_null()));
        let addresses = addresses.ok_or(Failure::Null("an address"))?;
        let (weights, zones) = unsafe { (array(weights, count), array(zones, count)) };
        let servers = addresses.iter().enumerate().map(|(index, &address)| {
            let weight = weights.map_or(dialect.rules.default_weight, |weights| weights[index]);
            let zone = zones.and_then(|zones| unsafe { string(zones[index]) });
            (unsafe { string(address) }.unwrap_or_default(), weight, zone.unwrap_or_default())
        });
        let ring = load::from_list(dialect, servers)?;
        let is_doubtful = |warning: &Warning| {
            matches!(
                warning.kind(),
                WarningKind::Pasted { .. } | WarningKind::DoubtfulServer { .. }
            )
        };
        let content_hash = ring
            .warnings()
            .iter()
            .any(is_doubtful)
            .then(|| load::content_hash(format!("{:?}", ring.warnings()).as_bytes()));
        Ok(ketama_ring { content_hash, ..ring.into() })
    })
}

/// A new ring with one more server, at the end of the list. The address must be new. In a planned
/// ring it gets no keys: only `ketama plan` gives those.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_with_server(
    ring: *const ketama_ring,
    address: *const c_char,
    weight: u64,
) -> *mut ketama_ring {
    made(|| {
        let ring = unsafe { inner(ring) }.ok_or(Failure::Null("the ring"))?;
        let address = unsafe { string(address) }.ok_or(Failure::Null("the address"))?;
        Ok(ring.with_server(Server::from_bytes(address, weight))?)
    })
}

/// A new ring without the server at `address`. Later servers' numbers go down.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_without_server(
    ring: *const ketama_ring,
    address: *const c_char,
) -> *mut ketama_ring {
    made(|| {
        let ring = unsafe { inner(ring) }.ok_or(Failure::Null("the ring"))?;
        Ok(ring.without_server(unsafe { string(address) }.ok_or(Failure::Null("the address"))?)?)
    })
}

/// Frees a ring. Rings made from it are not affected.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_free(ring: *mut ketama_ring) {
    unsafe { free(ring) }
}
