//! A ring's servers and warnings.

use std::ffi::{CStr, CString, c_char, c_int};
use std::ptr::null;

use super::handle::{inner, ketama_ring, with_room};
use crate::ffi::boundary::{guarded, string, uncancellable};
use crate::ffi::stderr;
use crate::list::endpoint::Endpoint;
use crate::load;
use crate::memory::ensure_room_for_list;
use crate::report::error::ErrorKind;

/// The library's version, such as "3.0.0".
#[unsafe(no_mangle)]
pub extern "C" fn ketama_library_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

/// The number of servers.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_count(ring: *const ketama_ring) -> u32 {
    guarded(0, || Some(unsafe { inner(ring) }?.servers().len() as u32))
}

/// A server's address; NULL if there is no such server.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_address(
    ring: *const ketama_ring,
    server: u32,
) -> *const c_char {
    guarded(null(), || {
        Some(unsafe { inner(ring) }?.servers().get(server as usize)?.address_for_c())
    })
}

/// Where a client connects.
#[repr(C)]
#[allow(non_camel_case_types)]
pub struct ketama_endpoint {
    /// A name, an IP address without brackets, or a Unix socket's path, which starts with a slash.
    pub host: [c_char; 256],
    /// 0 for a socket, and for an address that has no port.
    pub port: u16,
}

/// Stores what a server's address means, in whichever client's spelling it is, and returns 1; or
/// returns 0 if nothing could connect to it. It resolves no name.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_endpoint(
    ring: *const ketama_ring,
    server: u32,
    out: *mut ketama_endpoint,
) -> c_int {
    guarded(0, || {
        let (text, port) =
            match unsafe { inner(ring) }?.servers().get(server as usize)?.endpoint()? {
                Endpoint::Host(host, port) => (host, port.map_or(0, u16::from)),
                Endpoint::Socket(path) => (path, 0),
            };
        let mut host = [0; 256];
        let room = host[..255].get_mut(..text.len())?;
        room.iter_mut().zip(text.bytes()).for_each(|(slot, byte)| *slot = byte as c_char);
        (!out.is_null()).then(|| unsafe { out.write(ketama_endpoint { host, port }) })?;
        Some(1)
    })
}

/// A server's weight; 0 if there is no such server.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_weight(ring: *const ketama_ring, server: u32) -> u64 {
    guarded(0, || Some(unsafe { inner(ring) }?.servers().get(server as usize)?.weight()))
}

/// A server's zone; NULL if it has none, or there is no such server.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_zone(ring: *const ketama_ring, server: u32) -> *const c_char {
    guarded(null(), || unsafe { inner(ring) }?.servers().get(server as usize)?.zone_for_c())
}

/// Sixteen hex digits that two rings share when they give every key the same replicas in the same
/// zones, as `ketama check` prints them. The first call for a ring takes a pass over its points.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_fingerprint(ring: *const ketama_ring) -> *const c_char {
    guarded(null(), || Some(unsafe { with_room(ring) }?.fingerprint_for_c().as_ptr().cast()))
}

/// 1 if the ring's file is marked as one for PHP's sessions, or fits a session handler that places
/// keys by `dialect`; otherwise 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_fits_sessions(
    ring: *const ketama_ring,
    dialect: *const c_char,
) -> c_int {
    guarded(0, || {
        let handler = str::from_utf8(unsafe { string(dialect) }?).ok()?.parse().ok()?;
        Some(unsafe { inner(ring) }?.fits_sessions(handler).into())
    })
}

/// A server's address for a message or a report, with any password hidden; NULL if there is no such server.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_shown_address(
    ring: *const ketama_ring,
    server: u32,
) -> *const c_char {
    guarded(null(), || {
        Some(unsafe { inner(ring) }?.servers().get(server as usize)?.shown_address_for_c())
    })
}

/// The list's warning number `index`, from 0; NULL after the last.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_warning(
    ring: *const ketama_ring,
    index: usize,
) -> *const c_char {
    guarded(null(), || {
        let handle = unsafe { ring.as_ref() }?;
        let texts = handle.warnings.get_or_try_init(|| {
            let count = handle.ring.warnings().len();
            let path_bytes = handle.path.as_ref().map_or(0, |path| path.as_os_str().len());
            ensure_room_for_list(count, count * path_bytes)?;
            let texts = handle.ring.warnings().iter().map(|warning| match &handle.path {
                Some(path) => warning.in_file(path),
                None => warning.to_string(),
            });
            Ok::<_, ErrorKind>(Box::new(
                texts.map(|text| CString::new(text).unwrap_or_default()).collect(),
            ))
        });
        Some(texts.ok()?.get(index)?.as_ptr())
    })
}

/// For programs that make a ring on every request: its first few warnings and a count of the rest,
/// as lines for a log. NULL if it has none, if this process has had the report for this content
/// before, or if the ring is neither from a file nor from ketama_ring_new with an address that
/// looks pasted from a configuration.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_first_report(ring: *const ketama_ring) -> *const c_char {
    guarded(null(), || {
        let handle = unsafe { ring.as_ref() }?;
        let path = handle.path.as_deref().unwrap_or("a list in memory".as_ref());
        let report =
            CString::new(load::first_report(&handle.ring, handle.content_hash?, path)?).ok()?;
        Some(handle.report.get_or_init(|| Box::new(report)).as_ptr())
    })
}

/// Writes the line and a newline to standard error, as the library writes its own warnings: only if
/// descriptor 2 is still what it was when the library was loaded.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_warn(line: *const c_char) {
    guarded((), || {
        let line = unsafe { CStr::from_ptr(line.as_ref()?) };
        uncancellable(|| stderr::write_line(&line.to_string_lossy()));
        Some(())
    })
}
