//! Zones and bounded loads, against a naive reference.

use fastrand::Rng;
use ketama::{Dialect, Ring, Server, ServerFile};

use crate::common::{self, equal_pool, naive, points, random_keys, random_pool};

/// The first of each zone, and then the rest.
fn by_zone(ring: &Ring, order: Vec<usize>) -> Vec<usize> {
    let zone = |server: usize| ring.servers()[server].zone();
    let (mut first, rest): (Vec<usize>, Vec<usize>) = order.iter().partition(|&&server| {
        order.iter().find(|&&other| zone(other) == zone(server)) == Some(&server)
    });
    first.extend(rest);
    first
}

fn for_random_rings(mut check: impl FnMut(&Ring, &[u8], Vec<usize>, &mut Rng)) {
    let mut random = Rng::with_seed(1);
    for (dialect, zones) in
        [Dialect::STABLE, Dialect::DALLI, Dialect::HAPROXY].into_iter().cycle().zip(0..28)
    {
        let pool = random_pool(&mut random, 40, 4);
        let zoned =
            pool.iter().cloned().map(Server::from).map(|server| match random.usize(..=zones) {
                0 => server,
                zone => server.in_zone(zone.to_string()),
            });
        let ring = Ring::with_dialect(dialect, zoned).unwrap();
        assert!(points(&ring) == points(&Ring::with_dialect(dialect, pool).unwrap()));
        for key in random_keys(&mut random, 10) {
            let order = walked(dialect.name(), &points(&ring), ring.position(&key));
            check(&ring, &key, by_zone(&ring, order), &mut random);
        }
    }
}

#[test]
fn replicas_take_each_zone_once_before_any_twice() {
    for_random_rings(|ring, key, mut expected, random| {
        assert_eq!(
            (ring.replicas(key).collect::<Vec<_>>(), ring.lookup(key)),
            (expected.clone(), expected[0])
        );
        let down: Vec<bool> = ring.servers().iter().map(|_| random.bool()).collect();
        expected.retain(|&server| !down[server]);
        assert_eq!(ring.lookup_skipping(key, |server| down[server]), expected.first().copied());
        assert_eq!(
            ring.replicas_skipping(key, |server| down[server]).collect::<Vec<_>>(),
            by_zone(ring, expected)
        );
    });
}

fn cap(ring: &Ring, server: usize, total: u64, percent: u64) -> u64 {
    let weight: u64 = ring.servers().iter().map(Server::weight).sum();
    ((total + 1) * percent * ring.servers()[server].weight()).div_ceil(100 * weight)
}

#[test]
fn a_bounded_lookup_gives_the_first_replica_under_its_cap() {
    for_random_rings(|ring, key, order, random| {
        let loads: Vec<u32> = ring.servers().iter().map(|_| random.u32(..20)).collect();
        let total = loads.iter().copied().map(u64::from).sum();
        for percent in [0, 30, 100, 125, 400] {
            let expected = order
                .iter()
                .copied()
                .find(|&server| u64::from(loads[server]) < cap(ring, server, total, percent));
            assert_eq!(ring.lookup_bounded(key, &loads, total, percent as u32), expected);
        }
    });
    let heavy = Ring::new([("a", i64::MAX as u64), ("b", i64::MAX as u64)]).unwrap();
    assert_eq!(
        heavy.lookup_bounded("key", &[u32::MAX; 2], u64::MAX, u32::MAX),
        Some(heavy.lookup("key"))
    );
}

#[test]
fn skewed_traffic_stays_under_the_cap_and_mostly_at_home() {
    let (ring, mut random) = (Ring::new(equal_pool(16)).unwrap(), Rng::with_seed(2));
    let (mut loads, mut open, mut at_home) = (vec![0; 16], std::collections::VecDeque::new(), 0);
    for _ in 0..50_000 {
        // A key's chance is inverse to its rank.
        let key = (10_000_f64.powf(random.f64()) as u32).to_string();
        let server = ring.lookup_bounded(&key, &loads, open.len() as u64, 125).unwrap();
        loads[server] += 1;
        assert!(u64::from(loads[server]) <= cap(&ring, server, open.len() as u64, 125));
        at_home += usize::from(server == ring.lookup(&key));
        open.push_back(server);
        if open.len() > 1000 {
            loads[open.pop_front().unwrap()] -= 1;
        }
    }
    common::announce(&format!(
        "bounded at 125%: {at_home} of 50,000 requests went to their key's owner"
    ));
    assert!((40_000..49_000).contains(&at_home));
}

#[test]
fn zones_need_a_directive_and_survive_a_plan() {
    assert!(Ring::parse("a:1 zone=x\n").unwrap_err().to_string().contains("needs a directive"));
    let current = ServerFile::new("current", "#ketama dialect=stable\na:1 zone=x\nb:1 zone=y\n");
    let plan = current
        .plan(Some(&ServerFile::new("target", "a:1\nb:1 zone=z\nc:1 zone=x\n")), 1.0)
        .unwrap();
    let zones = |text| {
        Ring::parse(text)
            .unwrap()
            .servers()
            .iter()
            .map(|server| server.zone().unwrap())
            .collect::<String>()
    };
    assert_eq!([zones(plan.text), zones(current.pin().unwrap().text)], ["xzx", "xy"]);
}

/// The owners of a position as the earlier ones' points are removed.
fn walked(dialect: &str, points: &naive::Points, position: u32) -> Vec<usize> {
    let (mut left, mut order) = (points.clone(), Vec::new());
    while !left.is_empty() {
        let owner = naive::owner(dialect, &left, position);
        left.retain(|point| point.1 != owner);
        order.push(owner);
    }
    order
}

/// Servers and zones so small, and so many down or full, that every shortcut is taken.
#[test]
fn shortcuts_to_rare_servers_change_no_answer() {
    let mut random = Rng::with_seed(3);
    for turn in 0..60 {
        let dialect = ["stable", "dalli", "haproxy", "nginx"][turn % 4];
        let (count, zones) = (random.usize(3..60), [0, 2, 3, 30][turn / 4 % 4]);
        let line = |number: usize| {
            let is_tiny = number > 1 && random.u8(..6) == 0;
            let zone = if number % 19 == 2 { 100 + number } else { random.usize(..zones.max(1)) };
            let zone = if zones > 0 { format!(" zone=z{zone}") } else { String::new() };
            format!("h{number}:1 {}{zone}\n", if is_tiny { 1 } else { [20, 100, 30, 20][turn % 4] })
        };
        let ring = Ring::parse(format!(
            "#ketama dialect={dialect}\n{}",
            (0..count).map(line).collect::<String>()
        ))
        .unwrap();
        let points = common::points(&ring);
        for key in common::random_keys(&mut random, 2) {
            let order = by_zone(&ring, walked(dialect, &points, ring.position(&key)));
            assert_eq!(ring.replicas(&key).collect::<Vec<_>>(), order);
            let is_weak = |server: usize| ring.servers()[server].weight() == 1 || server % 19 == 2;
            let patterns: [&dyn Fn(usize) -> bool; 4] = [
                &|server| !is_weak(server),
                &|server| ring.servers()[server].zone() == Some("z0"),
                &|server| server != count - 1,
                &|_| true,
            ];
            for is_down in patterns {
                let live: Vec<usize> =
                    order.iter().copied().filter(|&server| !is_down(server)).collect();
                let loads: Vec<u32> =
                    (0..count).map(|server| if is_down(server) { u32::MAX } else { 0 }).collect();
                assert_eq!(ring.lookup_bounded(&key, &loads, 1000, 125), live.first().copied());
                assert_eq!(
                    ring.replicas_skipping(&key, is_down).collect::<Vec<_>>(),
                    by_zone(&ring, live)
                );
            }
        }
    }
}
