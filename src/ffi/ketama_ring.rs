//! `ketama_ring.h`: the Rust interface for C.

use std::ffi::{CString, c_char, c_int};
use std::path::PathBuf;
use std::ptr::{null, null_mut};

use once_cell::race::OnceBox;

use super::boundary::{Failure, array, bytes, fill, guarded, path, reported, string};
use crate::load::{self, Opened};
use crate::memory::ensure_room_for_list;
use crate::{Dialect, Error, ErrorKind, Point, Ring, Server};

/// The answer when there is no server to name.
pub const KETAMA_NO_SERVER: u32 = u32::MAX;

/// A pool of servers and the rule that gives each key to one of them.
pub struct ketama_ring {
    ring: Ring,
    /// The path, and the fingerprint of the file's content.
    file: Option<(PathBuf, u64)>,
    warnings: OnceBox<Vec<CString>>,
    report: OnceBox<CString>,
}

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
    /// Those that move between two servers that are in both lists with unchanged weight.
    pub needless: f64,
    /// The fewest that could move while giving each server its new share.
    pub least_possible: f64,
    /// Those that placement by hash % n would move.
    pub modulo: f64,
    /// 1 if computed from arcs; 0 if sampled, because the rings hash keys differently.
    pub exact: c_int,
}

const NO_POINT: ketama_point = ketama_point { position: 0, server: KETAMA_NO_SERVER };

impl From<Point> for ketama_point {
    fn from(point: Point) -> Self {
        Self { position: point.position, server: point.server as u32 }
    }
}

impl From<Ring> for ketama_ring {
    fn from(ring: Ring) -> Self {
        Self { ring, file: None, warnings: OnceBox::new(), report: OnceBox::new() }
    }
}

fn made<T: Into<ketama_ring>>(make: impl FnOnce() -> Result<T, Failure>) -> *mut ketama_ring {
    reported(make).map_or(null_mut(), |ring| Box::into_raw(Box::new(ring.into())))
}

/// # Safety
/// `handle` is NULL or live for `'a`.
#[inline]
unsafe fn inner<'a>(handle: *const ketama_ring) -> Option<&'a Ring> {
    unsafe { handle.as_ref() }.map(|handle| &handle.ring)
}

/// As `inner`, if there is also memory for some working state for each server.
unsafe fn with_room<'a>(handle: *const ketama_ring) -> Option<&'a Ring> {
    unsafe { inner(handle) }
        .filter(|ring| ensure_room_for_list(2 * ring.servers().len(), 0).is_ok())
}

/// The library's version, such as "2.0.0".
#[unsafe(no_mangle)]
pub extern "C" fn ketama_library_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

/// The ring for the bytes now in a server file. Opening an unchanged file again is quick.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_open(path: *const c_char) -> *mut ketama_ring {
    made(|| {
        let path = unsafe { self::path(path) }?;
        let Opened { ring, fingerprint, .. } = load::open(path)?;
        Ok(ketama_ring { file: Some((path.to_owned(), fingerprint)), ..ring.into() })
    })
}

/// The ring for the text of a server file.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_parse(text: *const c_char, len: usize) -> *mut ketama_ring {
    made(|| Ok(Ring::parse(unsafe { bytes(text, len) }.ok_or(Failure::Null("the text"))?)?))
}

/// The ring for `count` servers. With NULL `weights` they are equal. `dialect` is what follows
/// "dialect=" in a directive, such as "twemproxy hash=md5", or NULL for libketama.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_new(
    addresses: *const *const c_char,
    weights: *const u64,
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
        let weights = unsafe { array(weights, count) };
        let addresses =
            addresses.iter().map(|&address| unsafe { string(address) }.unwrap_or_default());
        ensure_room_for_list(count, addresses.clone().map(<[u8]>::len).sum())
            .map_err(Error::from)?;
        let servers = addresses.enumerate().map(|(index, address)| {
            let weight = weights.map_or(dialect.rules.default_weight, |weights| weights[index]);
            Server::from_bytes(address, weight)
        });
        Ok(Ring::with_dialect(dialect, servers)?)
    })
}

/// A new ring with one more server, at the end of the list. The address must be new.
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
    guarded((), || (!ring.is_null()).then(|| drop(unsafe { Box::from_raw(ring) })));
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

/// A server's weight; 0 if there is no such server.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_weight(ring: *const ketama_ring, server: u32) -> u64 {
    guarded(0, || Some(unsafe { inner(ring) }?.servers().get(server as usize)?.weight()))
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
            let path_bytes = handle.file.as_ref().map_or(0, |(path, _)| path.as_os_str().len());
            ensure_room_for_list(count, count * path_bytes)?;
            let texts = handle.ring.warnings().iter().map(|warning| match &handle.file {
                Some((path, _)) => warning.in_file(path),
                None => warning.to_string(),
            });
            Ok::<_, ErrorKind>(Box::new(
                texts.map(|text| CString::new(text).unwrap_or_default()).collect(),
            ))
        });
        Some(texts.ok()?.get(index)?.as_ptr())
    })
}

/// For programs that open a file on every request: its first few warnings and a count of the rest,
/// as lines for a log. NULL if it has none, if this process has had the report for this content
/// before, or if the ring is not from ketama_ring_open.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ketama_ring_first_report(ring: *const ketama_ring) -> *const c_char {
    guarded(null(), || {
        let handle = unsafe { ring.as_ref() }?;
        let (path, fingerprint) = handle.file.as_ref()?;
        let report = CString::new(load::first_report(&handle.ring, *fingerprint, path)?).ok()?;
        Some(handle.report.get_or_init(|| Box::new(report)).as_ptr())
    })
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
        Some(ring.point(ring.point_index(key)).into())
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
