//! Time per key for each family of hash and each kind of ring, in each build of ours.

use crate::Libraries;
use crate::lookups::BATCH;
use crate::timing::Race;
use crate::workload::{KEYS, Keys, OurRing, Pool};

const SERVERS: usize = 100;

pub fn by_dialect(libraries: &Libraries, keys: &Keys) {
    for dialect in [
        "libketama",
        "stable hash=xxh3",
        "nginx",
        "dalli",
        "haproxy",
        "twemproxy",
        "libmemcached-consistent",
        "twemproxy hash=murmur",
        "twemproxy hash=hsieh",
        "twemproxy hash=jenkins",
        "twemproxy hash=crc16",
        "gomemcache",
        "libmemcached-modula",
        "pymemcache",
        "memjs",
        "mimir",
    ] {
        race_builds(libraries, dialect, &Pool::equal(SERVERS, dialect), keys);
    }
    race_builds(libraries, "planned", &Pool::equal(SERVERS, "libketama").planned(), keys);
}

/// A batch gains less where keys are short, or where one long key holds up the lanes.
pub fn by_keys(libraries: &Libraries) {
    let pool = Pool::equal(SERVERS, "twemproxy");
    let [short, usual, mixed] = [6..=12, 14..=35, 8..=100].map(Keys::new);
    for keys in [short, usual, Keys::new(14..=35).scattered(), mixed] {
        race_builds(libraries, &format!("twemproxy, {}", keys.title), &pool, &keys);
    }
}

fn race_builds(libraries: &Libraries, title: &str, pool: &Pool, keys: &Keys) {
    let ours = OurRing::open(&libraries.ours, pool);
    let expected = ours.one_by_one(keys);
    let mut rings = vec![("", ours)];
    for (name, library) in &libraries.other_builds {
        match OurRing::try_open(library, pool) {
            Some(ring) => rings.push((name, ring)),
            None => println!("\n{name} refuses {title}, and is left out."),
        }
    }
    let mut race = Race::default();
    for (name, ring) in &rings {
        assert!(ring.one_by_one(keys) == expected);
        assert!(ring.in_batches(keys, BATCH) == expected);
        assert!(ring.three_replicas(keys) == expected);
        race.time(format!("ketama_ring_lookup {name}"), KEYS, || ring.one_by_one(keys));
        race.time(format!("ketama_ring_lookup_many {name}"), KEYS, || ring.in_batches(keys, BATCH));
        race.time(format!("ketama_ring_replicas, three {name}"), KEYS, || {
            ring.three_replicas(keys)
        });
    }
    race.run(&format!("{SERVERS} servers, {title}"));
}
