//! How far a look-up is from the hash that it cannot do without.

use std::hint::black_box;

use crate::Libraries;
use crate::hash::KeyHash;
use crate::hash::lanes::{BATCH, Backend};
use crate::hash::md5::rounds::{INITIAL_STATE, compress};
use crate::timing::Race;
use crate::workload::{KEYS, Keys, OurRing, Pool};

pub fn bare_hashes(libraries: &Libraries, keys: &Keys) {
    let ring = OurRing::open(&libraries.ours, Pool::new(8, "libketama"));
    let mut race = Race::default();
    race.time("61 steps, each block waiting for the last", KEYS, || {
        let mut block = black_box([0; 16]);
        for _ in 0..KEYS {
            block[0] = compress::<_, false>(INITIAL_STATE, black_box(&block))[0];
        }
        block
    });
    race.time("ketama_ring_lookup", KEYS, || ring.one_by_one(keys));
    race.run("One key against the bare MD5 chain");

    let keys: &Vec<&[u8]> = &keys.texts.iter().map(|key| key.to_bytes()).collect();
    for hash in [KeyHash::Md5, KeyHash::Fnv1a64, KeyHash::OneAtATime, KeyHash::Crc32, KeyHash::Xxh3]
    {
        let mut race = Race::default();
        race.time("one at a time", KEYS, || keys.iter().fold(0, |sum, key| sum ^ hash.of(key)));
        for backend in Backend::supported() {
            race.time(format!("{backend:?}"), KEYS, move || {
                let mut digests = [[0; BATCH]; 4];
                keys.chunks(BATCH)
                    .for_each(|keys| hash.of_many(backend, keys, black_box(&mut digests)));
            });
        }
        race.run(&format!("The bare {} hash, a key", hash.name()));
    }
}
