//! Our Rust interface beside the other Rust rings.

use std::net::SocketAddr;

use hashring::HashRing;
use ketama::{Dialect, Ring};
use pingora_ketama::{Bucket, Continuum};

use crate::timing::Race;
use crate::workload::{KEYS, Keys, Pool};

const SERVERS: usize = 100;

/// As many as pingora-ketama gives a server.
const POINTS: u32 = 160;

fn addresses(pool: &Pool) -> Vec<SocketAddr> {
    pool.servers.iter().map(|(address, _)| address.parse().unwrap()).collect()
}

fn build_ours(pool: &Pool) -> Ring {
    Ring::with_dialect(Dialect::NGINX, pool.servers.iter().cloned()).unwrap()
}

fn build_pingora(addresses: &[SocketAddr]) -> Continuum {
    Continuum::new(&addresses.iter().map(|&address| Bucket::new(address, 1)).collect::<Vec<_>>())
}

fn build_hashring(addresses: &[SocketAddr]) -> HashRing<(SocketAddr, u32)> {
    let mut ring = HashRing::new();
    let points = |&address| (0..POINTS).map(move |number| (address, number));
    ring.batch_add(addresses.iter().flat_map(points).collect());
    ring
}

pub fn lookups(keys: &Keys) {
    let pool = Pool::equal(SERVERS, "nginx");
    let (addresses, title) = (addresses(&pool), &keys.title);
    let (pingora, hashring) = (build_pingora(&addresses), build_hashring(&addresses));
    let nginx = build_ours(&pool);
    let keys: &Vec<&[u8]> = &keys.texts.iter().map(|key| key.to_bytes()).collect();
    for key in keys {
        assert_eq!(pingora.node(key), Some(addresses[nginx.lookup(key)]));
    }
    let stable = Ring::open(Pool::equal(SERVERS, "stable hash=xxh3")).unwrap();
    let planned = Ring::open(Pool::equal(SERVERS, "stable hash=xxh3").planned()).unwrap();

    let mut race = Race::default();
    race.time("pingora-ketama", KEYS, || sum(keys, |key| pingora.node(key).unwrap()));
    race.time("hashring, with its own placement", KEYS, || {
        sum(keys, |key| hashring.get(&key).unwrap().0)
    });
    for ring in [&nginx, &stable, &planned] {
        let addresses = &addresses;
        race.time(format!("our {}", ring.dialect()), KEYS, move || {
            sum(keys, |key| addresses[ring.lookup(key)])
        });
    }
    race.run(&format!("{SERVERS} servers, {title}, a key to its address in Rust"));
}

pub fn builds() {
    let pool = Pool::equal(SERVERS, "nginx");
    let addresses = addresses(&pool);
    let mut race = Race::default();
    race.time("pingora-ketama", 1, || build_pingora(&addresses));
    race.time("hashring", 1, || build_hashring(&addresses));
    race.time("our nginx", 1, || build_ours(&pool));
    race.run(&format!("{SERVERS} servers, building the ring in Rust"));
}

/// Reads each answer, as a caller would.
fn sum(keys: &[&[u8]], place: impl Fn(&[u8]) -> SocketAddr) -> usize {
    keys.iter().map(|key| usize::from(place(key).port())).sum()
}
