//! Every dialect, as its differences from a kindred one. docs/dialects.md says the same in tables.

use super::keying::Keying;
use super::rules::{BucketOrder, Direction, Layout, Rules, Tie, ZeroWeight};
use super::{count, label, pasted, points};
use crate::hash::KeyHash::{self, *};
use crate::hash::avalanche;
use crate::report::limits::{MAX_WEIGHT, WEIGHT_TOO_LARGE};

/// Among dialects that explain a client equally well, `identify` prefers the earlier.
pub static ALL: &[&Rules] = &[
    &LIBKETAMA,
    &STABLE,
    &PLANNED,
    &LIBMEMCACHED,
    &LIBMEMCACHED_CONSISTENT,
    &TWEMPROXY,
    &SPYMEMCACHED,
    &DALLI,
    &NGINX,
    &HAPROXY,
    &HAPROXY_3_0,
    &HAPROXY_ADDR_PORT,
    &XMEMCACHED,
    &SOCKIOPOOL,
    &NPM_MEMCACHED,
    &PREDIS,
    &PREDIS_KETAMA,
    &UHASHRING,
    &HASH_RING,
    &PECL_MEMCACHE,
    &LIBMEMCACHED_MODULA,
    &GOMEMCACHE,
    &PYTHON_MEMCACHED,
    &PECL_MEMCACHE_STANDARD,
    &TWEMPROXY_MODULA,
    &HAPROXY_MAP,
    &SPYMEMCACHED_CONSISTENT,
    &SPYMEMCACHED_MODULA,
    &PYMEMCACHE,
    &MEMJS,
    &MIMIR,
];

const TWEMPROXY_HASHES: &[KeyHash] = &[
    Fnv1a64, Md5, Fnv1a32, OneAtATime, Crc32, Murmur, Crc15, Crc16, Fnv132, Fnv164, Hsieh, Jenkins,
];
const LIBMEMCACHED_HASHES: &[KeyHash] =
    &[OneAtATime, Md5, Crc15, Fnv164, Fnv1a64, Fnv132, Fnv1a32, Murmur, Jenkins];

pub const LIBKETAMA: Rules = Rules {
    name: "libketama",
    keying: Keying::new(Md5),
    hashes: &[],
    takes_tag: false,
    takes_suffix: false,
    takes_avalanche: false,
    layout: Layout::Labels,
    direction: Direction::Up,
    tie: Tie::FirstListed,
    bucket_order: BucketOrder::Listed,
    default_weight: 1,
    zero_weight: ZeroWeight::Refused,
    weight_limit: (MAX_WEIGHT, WEIGHT_TOO_LARGE),
    label: Some(label::verbatim),
    count: count::libketama,
    points: points::md5,
    names_follow_weights: false,
    hashes_quotation_marks: false,
    rebuilds_on_failure: false,
    misspelling: |_| None,
};

pub const STABLE: Rules = Rules {
    name: "stable",
    hashes: &[Md5, Xxh3],
    default_weight: 40,
    zero_weight: ZeroWeight::Drains,
    count: |member| count::digests(member.weight),
    ..LIBKETAMA
};

pub const PLANNED: Rules = Rules {
    name: "planned",
    hashes: KeyHash::ALL,
    takes_tag: true,
    takes_suffix: true,
    takes_avalanche: true,
    layout: Layout::Written,
    zero_weight: ZeroWeight::Drains,
    label: None,
    count: |member| member.written.len() as u64,
    points: |member, out| out.copy_from_slice(member.written),
    ..LIBKETAMA
};

pub const LIBMEMCACHED: Rules = Rules {
    name: "libmemcached",
    rebuilds_on_failure: true,
    hashes: LIBMEMCACHED_HASHES,
    zero_weight: ZeroWeight::MeansDefault,
    label: Some(label::libmemcached),
    misspelling: pasted::for_libmemcached,
    count: count::single,
    ..LIBKETAMA
};

/// One weight above 1 changes every server's points.
pub const LIBMEMCACHED_CONSISTENT: Rules = Rules {
    name: "libmemcached-consistent",
    keying: Keying::new(OneAtATime),
    count: |member| if member.pool.all_weigh_one { 100 } else { count::single(member) },
    points: |member, out| match member.pool.all_weigh_one {
        true => points::key_hash::<b'-'>(member, out),
        false => points::md5(member, out),
    },
    ..LIBMEMCACHED
};

pub const TWEMPROXY: Rules = Rules {
    name: "twemproxy",
    rebuilds_on_failure: true,
    keying: Keying { empty_is_zero: true, ..Keying::new(Fnv1a64) },
    hashes: TWEMPROXY_HASHES,
    takes_tag: true,
    tie: Tie::LeastLabel,
    label: Some(label::twemproxy),
    names_follow_weights: true,
    hashes_quotation_marks: true,
    misspelling: pasted::for_twemproxy,
    count: count::single,
    ..LIBKETAMA
};

/// What the clients that keep their points in a map have in common.
const MAP_OF_POINTS: Rules =
    Rules { tie: Tie::LastListed, zero_weight: ZeroWeight::Drains, ..LIBKETAMA };

/// Weights that are all 1 stand for no weight map.
pub const SPYMEMCACHED: Rules = Rules {
    name: "spymemcached",
    count: |member| if member.pool.all_weigh_one { 160 } else { count::single(member) },
    misspelling: pasted::for_java,
    ..MAP_OF_POINTS
};

/// It has no way to take weights.
const SPYMEMCACHED_CONSISTENT: Rules = Rules {
    name: "spymemcached-consistent",
    keying: Keying::new(Java),
    count: |member| if member.weight > 0 { 160 } else { 0 },
    points: points::key_hash::<b'-'>,
    ..SPYMEMCACHED
};

const XMEMCACHED: Rules = Rules {
    name: "xmemcached",
    rebuilds_on_failure: true,
    tie: Tie::ByPosition,
    label: Some(label::java),
    misspelling: pasted::for_java,
    count: |member| member.weight.saturating_mul(160),
    ..LIBKETAMA
};

const SOCKIOPOOL: Rules = Rules {
    name: "sockiopool",
    weight_limit: (i32::MAX as u64, "is larger than a Java int"),
    count: |member| count::digests(count::in_java_ints(40, member)),
    ..MAP_OF_POINTS
};

const NPM_MEMCACHED: Rules = Rules {
    name: "npm-memcached",
    rebuilds_on_failure: true,
    zero_weight: ZeroWeight::MeansDefault,
    label: Some(label::default_port_dropped),
    count: |member| {
        count::digests((count::share(member) * 40.0 * member.pool.servers as f64) as u64)
    },
    ..LIBKETAMA
};

const PREDIS_KETAMA: Rules = Rules {
    name: "predis-ketama",
    keying: Keying { tag: Some(*b"{}"), ..Keying::new(Md5) },
    tie: Tie::LastListed,
    default_weight: 100,
    zero_weight: ZeroWeight::MeansDefault,
    count: |member| {
        count::digests((count::share(member) * member.pool.servers as f64 * 40.0) as u64)
    },
    ..LIBKETAMA
};

const PREDIS: Rules = Rules {
    name: "predis",
    keying: Keying { hash: Crc32, ..PREDIS_KETAMA.keying },
    direction: Direction::Down,
    // PHP's round() before 8.4 forgives a double its last digit, and so rounds as exact numbers do.
    count: |member| count::exact(2 * 128, member).div_ceil(2),
    points: points::key_hash::<b':'>,
    ..PREDIS_KETAMA
};

const UHASHRING: Rules = Rules {
    name: "uhashring",
    rebuilds_on_failure: true,
    count: |member| count::digests(count::exact(40, member)),
    points: points::md5_less_one::<4>,
    ..MAP_OF_POINTS
};

const HASH_RING: Rules = Rules {
    name: "hash_ring",
    count: |member| 3 * count::exact(40, member),
    points: points::md5_less_one::<3>,
    ..MAP_OF_POINTS
};

pub const DALLI: Rules = Rules {
    name: "dalli",
    keying: Keying::new(Crc32),
    direction: Direction::Down,
    label: Some(label::host_and_port),
    count: |member| count::divided(160, member),
    points: points::sha1,
    ..MAP_OF_POINTS
};

pub const NGINX: Rules = Rules {
    name: "nginx",
    keying: Keying::new(Crc32),
    count: |member| member.weight.saturating_mul(160),
    points: points::crc_chain,
    misspelling: pasted::for_nginx,
    ..LIBKETAMA
};

const PECL_MEMCACHE: Rules = Rules {
    name: "pecl-memcache",
    hashes: &[Crc32, Fnv1a32],
    takes_suffix: true,
    layout: Layout::Table(1024),
    label: Some(label::pecl_memcache),
    points: points::key_hash::<b'-'>,
    misspelling: |_| None,
    ..NGINX
};

pub const HAPROXY: Rules = Rules {
    name: "haproxy",
    keying: Keying { is_mixed: true, ..Keying::new(Sdbm) },
    hashes: &[Sdbm, Djb2, Wt6, Crc32, Decimal, WordXor],
    takes_avalanche: true,
    layout: Layout::Ids,
    direction: Direction::Nearest,
    zero_weight: ZeroWeight::Drains,
    weight_limit: (256, "is larger than HAProxy's limit of 256"),
    label: None,
    count: |member| 16 * member.weight,
    points: |member, out| points::mixed_from(member.number.wrapping_mul(4096), out),
    ..LIBKETAMA
};

const HAPROXY_3_0: Rules = Rules {
    name: "haproxy-3.0",
    points: |member, out| points::mixed_from(avalanche(member.number), out),
    ..HAPROXY
};

const HAPROXY_ADDR_PORT: Rules = Rules {
    name: "haproxy-addr-port",
    layout: Layout::Endpoints,
    label: Some(label::verbatim),
    points: |member, out| points::mixed_from(member.number, out),
    ..HAPROXY
};

/// The count only says who takes part: each bucket becomes a point.
const HAPROXY_MAP: Rules = Rules {
    name: "haproxy-map",
    keying: Keying::new(Sdbm),
    layout: Layout::Interleaved,
    direction: Direction::Up,
    count: |member| member.weight,
    rebuilds_on_failure: true,
    ..HAPROXY
};

const GOMEMCACHE: Rules = Rules {
    name: "gomemcache",
    keying: Keying::new(Crc32),
    layout: Layout::BucketEach,
    zero_weight: ZeroWeight::MeansDefault,
    label: None,
    count: count::bucket_end,
    points: points::bucket_end,
    ..LIBKETAMA
};

const SPYMEMCACHED_MODULA: Rules =
    Rules { name: "spymemcached-modula", keying: Keying::new(Java), ..GOMEMCACHE };

const LIBMEMCACHED_MODULA: Rules = Rules {
    name: "libmemcached-modula",
    keying: Keying::new(OneAtATime),
    hashes: LIBMEMCACHED_HASHES,
    ..GOMEMCACHE
};

const PYTHON_MEMCACHED: Rules = Rules {
    name: "python-memcached",
    keying: Keying::new(Crc15),
    layout: Layout::BucketsByWeight,
    zero_weight: ZeroWeight::Drains,
    ..GOMEMCACHE
};

/// A hash of 0 counts as 1, so the owner of bucket 1 has a second point.
const PECL_MEMCACHE_STANDARD: Rules = Rules {
    name: "pecl-memcache-standard",
    hashes: &[Crc15, Fnv1a15],
    takes_suffix: true,
    tie: Tie::LastListed,
    zero_weight: ZeroWeight::Refused,
    count: |member| count::bucket_end(member) + u64::from(member.buckets.start == 1),
    ..PYTHON_MEMCACHED
};

const TWEMPROXY_MODULA: Rules = Rules {
    name: "twemproxy-modula",
    bucket_order: BucketOrder::ShortestLabelFirst,
    layout: Layout::BucketsByWeight,
    count: count::bucket_end,
    points: points::bucket_end,
    misspelling: |_| None,
    rebuilds_on_failure: false,
    ..TWEMPROXY
};

/// Of two equal scores, the greater label's wins.
const PYMEMCACHE: Rules = Rules {
    name: "pymemcache",
    keying: Keying::new(Rendezvous),
    bucket_order: BucketOrder::Alphabetical,
    label: Some(label::host_and_port),
    rebuilds_on_failure: true,
    ..GOMEMCACHE
};

const MEMJS: Rules = Rules { name: "memjs", keying: Keying::new(JavaAbsolute), ..GOMEMCACHE };

const MIMIR: Rules = Rules {
    name: "mimir",
    keying: Keying::new(Jump),
    bucket_order: BucketOrder::Natural,
    label: Some(label::verbatim),
    ..GOMEMCACHE
};
