//! How far a look-up is from the MD5 that it cannot do without.

use std::hint::black_box;

use crate::Libraries;
use crate::lookups::BATCH;
use crate::md5::rounds::{INITIAL_STATE, compress};
use crate::md5::{self, Backend};
use crate::timing::Race;
use crate::workload::{KEYS, Keys, OurRing, Pool};

pub fn bare_md5(libraries: &Libraries, keys: &Keys) {
    let ring = OurRing::open(&libraries.ours, Pool::new(8, ""));
    let mut race = Race::default();
    race.time("61 steps, each block waiting for the last", KEYS, || {
        let mut block = black_box([0; 16]);
        for _ in 0..KEYS {
            block[0] = compress(INITIAL_STATE, black_box(&block))[0];
        }
        block
    });
    race.time("ketama_ring_lookup", KEYS, || ring.one_by_one(keys));
    race.run("One key against the bare MD5 chain");

    let messages: Vec<&[u8]> = keys.texts[..md5::BATCH].iter().map(|key| key.to_bytes()).collect();
    let mut race = Race::default();
    for backend in Backend::supported() {
        let messages = &messages;
        race.time(format!("{backend:?}"), KEYS, move || {
            let mut digests = [[0; md5::BATCH]; 4];
            (0..KEYS / md5::BATCH).for_each(|_| backend.digest(messages, black_box(&mut digests)));
        });
    }
    race.time("ketama_ring_lookup_many", KEYS, || ring.in_batches(keys, BATCH));
    race.run(
        "A batch against the bare vector kernels, which pad and hash 64 keys that are in the cache",
    );
}
