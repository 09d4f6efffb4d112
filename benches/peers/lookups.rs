//! Time per key.

use std::thread;

use crate::Libraries;
use crate::peers::{Behavior, Continuum, Libketama, Libmemcached, c_path};
use crate::timing::Race;
use crate::workload::{KEYS, Keys, OurRing, Pool};

pub const BATCH: usize = 256;

/// Reads each answer, as a caller would.
fn get_servers(library: Libketama, continuum: &Continuum, keys: &Keys) -> u32 {
    keys.texts.iter().fold(0, |sum, key| sum ^ (library.get_server)(key.as_ptr(), continuum).point)
}

pub fn against_peers(libraries: &Libraries, servers: usize, keys: &Keys) {
    let pool = Pool::new(servers, "libketama");
    let (path, ring) = (c_path(pool.file.path()), OurRing::open(&libraries.ours, &pool));
    let expected = ring.one_by_one(keys);
    assert!(ring.in_batches(keys, BATCH) == expected);
    let others =
        libraries.other_builds.iter().map(|(name, path)| (name, OurRing::open(path, &pool)));
    let others: Vec<_> = others.collect();
    let ours = Libketama::new(&libraries.ours);
    let race = |original: Option<(Libketama, &Continuum)>, continuum: &Continuum| {
        let mut race = Race::default();
        let contestants = original
            .map(|found| ("original", found))
            .into_iter()
            .chain([("our", (ours, continuum))]);
        for (name, (library, continuum)) in contestants {
            for (key, &server) in keys.texts.iter().zip(&expected) {
                let address = (library.get_server)(key.as_ptr(), continuum).address();
                assert_eq!(address, pool.servers[server as usize].0.as_bytes());
            }
            race.time(format!("{name} ketama_get_server"), KEYS, move || {
                get_servers(library, continuum, keys)
            });
        }
        race.time("our ketama_ring_lookup", KEYS, || ring.one_by_one(keys));
        race.time("our ketama_ring_lookup_many", KEYS, || ring.in_batches(keys, BATCH));
        for (name, ring) in &others {
            race.time(format!("ketama_ring_lookup {name}"), KEYS, || ring.one_by_one(keys));
            race.time(format!("ketama_ring_lookup_many {name}"), KEYS, || {
                ring.in_batches(keys, BATCH)
            });
        }
        race.run(&format!("{servers} servers, {}", keys.title));
    };
    ours.with(&path, |continuum| match libraries.original.as_deref().map(Libketama::new) {
        Some(original) => {
            original.with(&path, |theirs| race(Some((original, theirs)), continuum)).unwrap()
        }
        None => race(None, continuum),
    })
    .unwrap();
    against_libmemcached(libraries, servers, keys);
}

fn against_libmemcached(libraries: &Libraries, servers: usize, keys: &Keys) {
    let pool = Pool::new(servers, "libmemcached");
    let ring = OurRing::open(&libraries.ours, &pool);
    let peer = Libmemcached::new(Behavior::KetamaWeighted, &pool.servers);
    let ask_peer = || -> Vec<u32> {
        keys.texts.iter().map(|key| peer.lookup(key.to_bytes()) as u32).collect()
    };
    assert!(ask_peer() == ring.one_by_one(keys));
    let mut race = Race::default();
    race.time("libmemcached memcached_generate_hash", KEYS, ask_peer);
    race.time("our ketama_ring_lookup", KEYS, || ring.one_by_one(keys));
    race.time("our ketama_ring_lookup_many", KEYS, || ring.in_batches(keys, BATCH));
    race.run(&format!("{servers} servers, {}, libmemcached dialect", keys.title));
}

pub fn by_pool_size(libraries: &Libraries, keys: &Keys) {
    let pools = [8, 1000, 10_000].map(|servers| Pool::new(servers, "libketama"));
    let rings = pools.each_ref().map(|pool| OurRing::open(&libraries.ours, pool));
    let ours = Libketama::new(&libraries.ours);
    let [mut gets, mut singles, mut batches] = [(); 3].map(|()| Race::default());
    for (pool, ring) in pools.iter().zip(&rings) {
        let name = format!("{} servers", pool.servers.len());
        let path = c_path(pool.file.path());
        gets.time(&name, KEYS, move || {
            ours.with(&path, |continuum| get_servers(ours, continuum, keys)).unwrap()
        });
        singles.time(&name, KEYS, || ring.one_by_one(keys));
        batches.time(&name, KEYS, || ring.in_batches(keys, BATCH));
    }
    gets.run("ketama_get_server by pool size");
    singles.run("ketama_ring_lookup by pool size");
    batches.run("ketama_ring_lookup_many by pool size");
}

pub fn by_threads(libraries: &Libraries, keys: &Keys) {
    const PASSES: usize = 5;
    let ring = &OurRing::open(&libraries.ours, Pool::new(100, "libketama"));
    let mut race = Race::default();
    for threads in [1, 2] {
        race.time(format!("{threads} at once"), threads * PASSES * KEYS, move || {
            thread::scope(|scope| {
                for _ in 0..threads {
                    scope.spawn(|| [(); PASSES].map(|()| ring.one_by_one(keys)));
                }
            });
        });
    }
    race.run("ketama_ring_lookup by threads, 100 servers");
}

pub fn small_batches(libraries: &Libraries, keys: &Keys) {
    for dialect in ["libketama", "twemproxy", "nginx", "stable hash=xxh3"] {
        let ring = &OurRing::open(&libraries.ours, Pool::equal(8, dialect));
        let mut race = Race::default();
        race.time("single calls", KEYS, || ring.one_by_one(keys));
        for size in [1, 2, 3, 4, 5, 8, 16, 24, 32, 64] {
            race.time(format!("batches of {size}"), KEYS, move || ring.in_batches(keys, size));
        }
        race.run(&format!("Small batches, 8 servers, {dialect}"));
    }
}
