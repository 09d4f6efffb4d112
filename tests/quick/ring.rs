//! Replicas, ranges, shares and diffs, against a naive reference, in each direction of walk.

use std::collections::HashMap;

use fastrand::Rng;
use ketama::{Dialect, Ring};

use crate::common::{Pool, equal_pool, naive, points, random_keys, random_pool};

const SPACE: f64 = 4_294_967_296.0;

fn for_random_rings(seed: u64, check: impl Fn(&Ring, Pool, &mut Rng)) {
    let mut random = Rng::with_seed(seed);
    for _ in 0..25 {
        for dialect in [
            Dialect::LIBKETAMA,
            Dialect::STABLE,
            Dialect::SPYMEMCACHED,
            Dialect::DALLI,
            Dialect::HAPROXY,
        ] {
            let pool = random_pool(&mut random, 9, 60);
            check(&Ring::with_dialect(dialect, pool.clone()).unwrap(), pool, &mut random);
        }
    }
}

fn address(ring: &Ring, server: usize) -> &str {
    ring.servers()[server].address()
}

#[test]
fn replicas_are_the_owners_as_points_are_removed() {
    for_random_rings(1, |ring, _, random| {
        for key in random_keys(random, 20) {
            let (mut left, mut expected) = (points(ring), Vec::new());
            while !left.is_empty() {
                let owner = naive::owner(ring.dialect().name(), &left, ring.position(&key));
                left.retain(|point| point.1 != owner);
                expected.push(owner);
            }
            assert_eq!(ring.replicas(&key).collect::<Vec<_>>(), expected);
            assert_eq!(ring.replicas(&key).len(), expected.len());
            let down: Vec<bool> = ring.servers().iter().map(|_| random.bool()).collect();
            assert_eq!(
                ring.lookup_skipping(&key, |server| down[server]),
                expected.into_iter().find(|&server| !down[server])
            );
        }
    });
}

#[test]
fn a_repeated_address_is_one_replica() {
    let ring = Ring::new([("a:1", 1), ("b:1", 1), ("a:1", 2)]).unwrap();
    for key in 0..200 {
        let mut addresses: Vec<&str> =
            ring.replicas(key.to_string()).map(|server| address(&ring, server)).collect();
        addresses.sort();
        assert_eq!(addresses, ["a:1", "b:1"]);
    }
}

#[test]
fn ranges_tile_the_circle_and_sum_to_the_shares() {
    for_random_rings(2, |ring, pool, random| {
        let (points, mut owned) = (points(ring), vec![0.0; pool.len()]);
        let (mut next, mut previous_owner) = (0_u64, None);
        for range in ring.ranges() {
            assert_eq!(u64::from(range.first), next);
            assert_ne!(previous_owner.replace(range.server), Some(range.server));
            for position in [range.first, range.last, random.u32(range.first..=range.last)] {
                assert_eq!(naive::owner(ring.dialect().name(), &points, position), range.server);
            }
            next = u64::from(range.last) + 1;
            owned[range.server] += (next - u64::from(range.first)) as f64 / SPACE;
        }
        assert_eq!(next, 1 << 32);
        assert_eq!(ring.shares().iter().map(|share| share.actual).collect::<Vec<_>>(), owned);
    });
}

fn changed(mut pool: Pool, random: &mut Rng) -> Pool {
    let index = random.usize(..pool.len());
    match random.u8(..4) {
        0 if pool.len() > 1 => drop(pool.remove(index)),
        1 => pool[index].1 += 9,
        2 => random.shuffle(&mut pool),
        _ => pool.insert(index, ("new:1".into(), random.u64(1..60))),
    }
    pool
}

#[test]
fn diff_agrees_with_lookups() {
    for_random_rings(3, |old, old_pool, random| {
        let new_pool = changed(old_pool.clone(), random);
        // nginx hashes keys as Dalli does, and walks the other way.
        let dialect = if old.dialect() == Dialect::DALLI && random.bool() {
            Dialect::NGINX
        } else {
            old.dialect()
        };
        let new = &Ring::with_dialect(dialect, new_pool.clone()).unwrap();
        let diff = old.diff(new);
        let plan: Vec<_> = diff.transfers().unwrap().collect();

        let edges = plan.iter().flat_map(|step| {
            [step.first.wrapping_sub(1), step.first, step.last, step.last.wrapping_add(1)]
        });
        for position in edges.chain((0..500).map(|_| random.u32(..))) {
            let (from, to) = (old.owner(position), new.owner(position));
            let step = plan
                .get(plan.partition_point(|step| step.last < position))
                .filter(|step| step.first <= position);
            assert_eq!(
                step.map(|step| (step.from, step.to)),
                (address(old, from) != address(new, to)).then_some((from, to))
            );
        }

        let (mut moved, mut needless, mut net) = (0.0, 0.0, HashMap::<&str, f64>::new());
        for step in &plan {
            let size = (f64::from(step.last - step.first) + 1.0) / SPACE;
            moved += size;
            if new_pool.contains(&old_pool[step.from]) && old_pool.contains(&new_pool[step.to]) {
                needless += size;
            }
            *net.entry(address(old, step.from)).or_default() -= size;
            *net.entry(address(new, step.to)).or_default() += size;
        }
        assert_eq!((diff.moved(), diff.needless()), (moved, needless));
        assert_eq!(diff.least_possible(), net.values().filter(|gain| **gain > 0.0).sum::<f64>());
        let (n, m) = (old_pool.len(), new_pool.len());
        let by_modulo =
            (0..n * m).filter(|hash| old_pool[hash % n].0 != new_pool[hash % m].0).count();
        assert!((diff.moved_by_modulo() - by_modulo as f64 / (n * m) as f64).abs() < 1e-12);
        assert!(dialect != Dialect::STABLE || needless == 0.0);
    });
}

#[test]
fn diff_across_hashes_is_sampled() {
    let old = Ring::new(equal_pool(4)).unwrap();
    let new = Ring::with_dialect(Dialect::TWEMPROXY, equal_pool(4)).unwrap();
    let (diff, keys) = (old.diff(&new), random_keys(&mut Rng::with_seed(4), 50_000));
    let moved =
        keys.iter().filter(|key| old.lookup(key) != new.lookup(key)).count() as f64 / 50_000.0;
    assert!(!diff.is_exact() && diff.transfers().is_none());
    assert!((diff.moved() - moved).abs() < 0.015, "{} against {moved}", diff.moved());
}

#[test]
fn adding_and_removing_equal_building_afresh() {
    let pool = equal_pool(5);
    let ring = Ring::new(pool[..4].to_vec()).unwrap().with_server(pool[4].clone()).unwrap();
    assert!(points(&ring) == naive::libketama_points(&pool));
    assert!(
        points(&ring.without_server(&pool[0].0).unwrap()) == naive::libketama_points(&pool[1..])
    );
}

#[test]
fn shares_and_diffs_of_buckets_and_narrow_hashes_are_exact() {
    // Sixteen bits of key reach every value of a 15-bit CRC equally often.
    let keys: Vec<[u8; 2]> = (0..=u16::MAX).map(u16::to_le_bytes).collect();
    let pool: Pool = equal_pool(7)
        .into_iter()
        .zip([1, 5, 2, 1, 9, 1, 3])
        .map(|(server, weight)| (server.0, weight))
        .collect();
    for dialect in [
        "python-memcached",
        "pecl-memcache-standard",
        "pecl-memcache",
        "libmemcached-modula hash=crc32",
        "libmemcached-consistent hash=crc32",
        "twemproxy hash=crc32",
    ] {
        let reversed: Pool = pool.iter().rev().cloned().collect();
        let [old, new] = [&pool, &reversed]
            .map(|pool| Ring::with_dialect(dialect.parse().unwrap(), pool.clone()).unwrap());
        let share_of = |test: &dyn Fn(&[u8; 2]) -> bool| {
            keys.iter().filter(|key| test(key)).count() as f64 / 65536.0
        };
        for (server, share) in old.shares().iter().enumerate() {
            assert_eq!(share.actual, share_of(&|key| old.lookup(key) == server), "{dialect}");
        }
        let moved =
            share_of(&|key| address(&old, old.lookup(key)) != address(&new, new.lookup(key)));
        assert_eq!((old.diff(&new).is_exact(), old.diff(&new).moved()), (true, moved), "{dialect}");
    }
}

#[test]
fn a_wide_hash_is_shared_out_as_by_remainders() {
    let modulo =
        |count| Ring::with_dialect("gomemcache".parse().unwrap(), equal_pool(count)).unwrap();
    for count in [1, 3, 12, 1000, 99_991] {
        for (server, share) in modulo(count).shares().iter().enumerate() {
            let hashes = (u32::MAX as usize - server) / count + 1;
            assert_eq!(share.actual, hashes as f64 / SPACE);
        }
    }
    for (new, moved) in [(modulo(4), 0.75), (Ring::new(equal_pool(3)).unwrap(), 2.0 / 3.0)] {
        let old = modulo(3);
        assert!(!old.diff(&new).is_exact() && (old.diff(&new).moved() - moved).abs() < 0.005);
    }
}
