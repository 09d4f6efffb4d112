//! Where keys go: against recorded answers, a naive reference and a live libmemcached.

use fastrand::Rng;
use ketama::{Dialect, Ring, Server};

use crate::common::peers::{Behavior, Libmemcached};
use crate::common::{
    self, Pool, naive, points, random_keys, random_pool, rows, vector, vector_cases,
};

#[test]
fn recorded_answers_of_every_dialect() {
    for dialect in common::RECORDED_DIALECTS {
        for case in vector_cases(dialect) {
            let (ring, rows) = (Ring::open(&case).unwrap(), rows(case.with_extension("tsv")));
            assert_eq!(ring.dialect().name(), dialect);
            let keys: Vec<&String> = rows.iter().map(|row| &row[0]).collect();
            for (row, batched) in rows.iter().zip(ring.lookup_many(&keys)) {
                let (key, position) = (&row[0], ring.position(&row[0]));
                let in_range = ring.ranges().find(|range| range.last >= position).unwrap().server;
                let answers =
                    [ring.lookup(key), batched, ring.replicas(key).next().unwrap(), in_range];
                assert_eq!(
                    answers.map(|server| ring.servers()[server].address()),
                    [&row[1]; 4],
                    "{case:?}: {key}"
                );
            }
        }
    }
}

#[test]
fn recorded_jump_buckets_and_redis_slots() {
    for row in rows(vector("jump.tsv")) {
        assert_eq!(
            ketama::jump_bucket(row[0].parse().unwrap(), row[1].parse().unwrap()),
            row[2].parse().ok(),
            "{row:?}"
        );
    }
    assert_eq!([0, -1, i32::MIN].map(|buckets| ketama::jump_bucket(1, buckets)), [None; 3]);
    for row in rows(vector("redis-slot.tsv")) {
        assert_eq!(ketama::redis_slot(&row[0]).to_string(), row[1], "{row:?}");
    }
}

fn assert_follows(ring: &Ring, expected: &naive::Points, random: &mut Rng) {
    assert!(points(ring) == *expected);
    let keys = random_keys(random, 150);
    let owners: Vec<usize> =
        keys.iter().map(|key| naive::owner("libketama", expected, naive::hash(key))).collect();
    assert_eq!(keys.iter().map(|key| ring.lookup(key)).collect::<Vec<_>>(), owners);
    let count = random.usize(..=keys.len());
    assert_eq!(ring.lookup_many(&keys[..count]), owners[..count]);
    let near_points =
        (0..50).map(|_| random.choice(expected).unwrap().0.wrapping_add_signed(random.i32(-1..=1)));
    for position in near_points.chain([0, u32::MAX]) {
        assert_eq!(ring.owner(position), naive::owner("libketama", expected, position));
    }
}

fn assert_stable_follows(pool: &Pool, random: &mut Rng) {
    let ring = Ring::with_dialect(Dialect::STABLE, pool.clone()).unwrap();
    assert_follows(&ring, &naive::stable_points(pool), random);
}

#[test]
fn random_pools_follow_the_naive_reference() {
    let mut random = Rng::with_seed(1);
    for _ in 0..150 {
        let pool = random_pool(&mut random, 130, 1 << 56);
        assert_follows(
            &Ring::new(pool.clone()).unwrap(),
            &naive::libketama_points(&pool),
            &mut random,
        );
        let pool = random_pool(&mut random, 20, 300);
        assert_stable_follows(&pool, &mut random);
    }
}

#[test]
fn extreme_shapes_follow_the_naive_reference() {
    let mut random = Rng::with_seed(2);
    let repeated: Pool = (0..300).map(|i| (format!("host{}:1", i % 3), 40)).collect();
    let mostly_drained: Pool =
        (0..5000).map(|i| (format!("host{i}:1"), u64::from(i == 4999))).collect();
    let long_labels: Pool =
        (1..=1024).step_by(31).map(|length| ("x".repeat(length), 120)).collect();
    for pool in
        [repeated, mostly_drained, long_labels, vec![("a".into(), 1)], common::equal_pool(1000)]
    {
        assert_stable_follows(&pool, &mut random);
    }
}

#[test]
fn a_name_takes_over_the_old_hosts_keys() {
    for dialect in [
        "libketama",
        "stable",
        "libmemcached",
        "libmemcached-consistent",
        "spymemcached",
        "dalli",
        "nginx",
    ] {
        let dialect: Dialect = dialect.parse().unwrap();
        let old = Ring::with_dialect(dialect, [("a:11211", 5), ("b:11211", 7)]).unwrap();
        let new = Ring::with_dialect(
            dialect,
            [Server::new("a:11211", 5), Server::new("c:1", 7).named("b:11211")],
        )
        .unwrap();
        assert!(points(&old) == points(&new), "{dialect}");
    }
}

#[test]
fn live_libmemcached_agrees() {
    let mut random = Rng::with_seed(3);
    for round in 0..60 {
        let mut pool = random_pool(&mut random, 99, 100_000);
        if round % 5 == 0 {
            pool.push(("/run/memcached.sock".into(), round % 2));
        }
        for (behavior, dialect) in [
            (Behavior::KetamaWeighted, Dialect::LIBMEMCACHED),
            (Behavior::Ketama, Dialect::LIBMEMCACHED_CONSISTENT),
        ] {
            let (peer, keys) = (Libmemcached::new(behavior, &pool), random_keys(&mut random, 500));
            let expected: Vec<usize> = keys.iter().map(|key| peer.lookup(key)).collect();
            assert!(
                Ring::with_dialect(dialect, pool.clone()).unwrap().lookup_many(&keys) == expected,
                "{dialect} {pool:?}"
            );
        }
    }
}

/// Debian's HAProxy is older than this hash, so the values follow its source.
#[test]
fn haproxys_hash_none_is_the_number_that_starts_the_key() {
    let ring = Ring::parse("#ketama dialect=haproxy hash=none\na:1\n").unwrap();
    let keys =
        ["42", "+7x1", "-1", "x", "4294967301", "99999999999999999999", "-99999999999999999999"];
    assert_eq!(keys.map(|key| ring.position(key)), [42, 7, u32::MAX, 0, 5, u32::MAX, 0]);
}
