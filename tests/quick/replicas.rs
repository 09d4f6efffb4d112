//! Plans for stores that keep several copies, judged by a naive reader of their files.

use std::collections::{HashMap, HashSet};

use fastrand::Rng;
use ketama::{Plan, Ring, ServerFile};

use crate::common::planned::{Planned, SPACE};
use crate::common::text;

fn list(servers: impl IntoIterator<Item = usize>, zones: usize) -> String {
    let line = |number| format!("{number}.{}:1 100 zone={1}\n", number % zones, number % zones);
    let lines: String = servers.into_iter().map(line).collect();
    format!(
        "#ketama dialect=libketama\n{}",
        if zones == 1 { lines.replace(" zone=0", "") } else { lines }
    )
}

fn plan(current: &[u8], target: &str, replicas: Option<usize>) -> Plan {
    let (current, target) =
        (ServerFile::new("current", current), ServerFile::new("target", target));
    replicas
        .map_or_else(
            || current.plan(Some(&target), 1.0),
            |count| current.plan_for_replicas(Some(&target), 1.0, count),
        )
        .unwrap()
}

/// An address says its zone after the dot.
fn zone(address: &str) -> &str {
    address.split_once('.').unwrap().1
}

fn replicas(planned: &Planned, position: u64, count: usize, zones: usize) -> Vec<&str> {
    let start = planned.0.partition_point(|point| point.0 < position);
    let walk = || {
        (start..start + planned.0.len()).map(|point| planned.0[point % planned.0.len()].1.as_str())
    };
    let mut seen = HashSet::new();
    let mut found: Vec<&str> =
        walk().filter(|address| seen.insert(zone(address))).take(count.min(zones)).collect();
    let mut rest = walk();
    while found.len() < count {
        found.extend(rest.find(|address| !found.contains(address)));
    }
    found
}

/// Each server's copies in the new file, and the copies made, in positions.
fn copies(old: &[u8], new: &[u8], count: usize, zones: usize) -> (HashMap<String, u64>, u64) {
    let (old, new) = (Planned::read(old), Planned::read(new));
    let mut ends: Vec<u64> =
        old.0.iter().chain(&new.0).map(|point| point.0).chain([SPACE - 1]).collect();
    ends.sort();
    let (mut held, mut made, mut start) = (HashMap::new(), 0, 0);
    for end in ends {
        let before = replicas(&old, end, count, zones);
        for address in replicas(&new, end, count, zones) {
            *held.entry(address.to_owned()).or_default() += end + 1 - start;
            made += if before.contains(&address) { 0 } else { end + 1 - start };
        }
        start = end + 1;
    }
    (held, made)
}

#[test]
fn histories_keep_owners_exact_and_copies_even_and_few() {
    let mut random = Rng::with_seed(1);
    for (size, zones, count) in
        [(100, 1, 3), (30, 5, 3), (30, 3, 3), (12, 2, 3), (40, 1, 2), (12, 4, 2), (9, 1, 5)]
    {
        let mut servers: Vec<usize> = (0..size).collect();
        let mut current =
            plan(list(0..size, zones).as_bytes(), &list(0..size, zones), Some(count)).text;
        for turn in 0..4 {
            match turn % 2 {
                0 => servers.push(size + turn),
                // From the zone that has just grown.
                _ => {
                    let alike =
                        (0..size).filter(|&place| servers[place] % zones == servers[size] % zones);
                    servers.remove(random.choice(alike.collect::<Vec<_>>()).unwrap());
                }
            }
            let (target, case) =
                (list(servers.clone(), zones), format!("{size} {zones} {count} {turn}"));
            let next = plan(&current, &target, None).text;
            let ((before, _), (held, made)) =
                (copies(&current, &current, count, zones), copies(&current, &next, count, zones));
            let owners = Planned::read(&next);
            assert!(
                owners
                    .holdings()
                    .values()
                    .all(|owned| owned.abs_diff(SPACE / servers.len() as u64) <= 1),
                "{case}"
            );
            for (address, &copies) in &held {
                let in_its_zone = held.keys().filter(|other| zone(other) == zone(address)).count();
                let fair = if zones == count {
                    1.0 / in_its_zone as f64
                } else {
                    count as f64 / servers.len() as f64
                };
                assert!(copies as f64 <= 1.005 * fair * SPACE as f64, "{case}");
            }
            let least: u64 = held
                .iter()
                .map(|(address, copies)| copies.saturating_sub(*before.get(address).unwrap_or(&0)))
                .sum();
            assert!(made as f64 <= 1.05 * least as f64, "{case}: {made} against {least}");
            if count == 2 && zones == 1 {
                let gain = owners.worst_failover_gain() * (servers.len() - 1) as f64;

                assert!(gain <= 2.0, "{case}: {gain}");
            }
            assert!(
                plan(&next, &target, None).text == next
                    && Ring::parse(&next).unwrap().warnings().is_empty(),
                "{case}"
            );
            current = next;
        }
    }
}

#[test]
fn two_replicas_spread_a_failed_servers_keys() {
    let pool = list(0..100, 1);
    let gain = |replicas| {
        99.0 * Planned::read(&plan(pool.as_bytes(), &pool, replicas).text).worst_failover_gain()
    };
    assert!(gain(Some(2)) <= 1.3 && gain(None) > 3.0, "{}", gain(Some(2)));
}

#[test]
fn a_short_zone_is_named_and_steps_get_there() {
    let pool = list((0..12).filter(|server| server % 3 != 1 || *server < 6), 3);
    assert_eq!(plan(pool.as_bytes(), &pool, Some(3)).replicas.unwrap().short_zones, ["1"]);

    let (mut current, target) =
        (plan(pool.as_bytes(), &pool, Some(3)).text, ServerFile::new("", list(1..14, 3)));
    for step in 0.. {
        let plan = ServerFile::new("", &*current).plan(Some(&target), 0.1).unwrap();
        assert!(plan.moved <= 0.1 && step < 15);
        if plan.steps_left == Some(0) {
            return assert!(plan.replicas.unwrap().peak_to_fair[1] <= 1.005 && step > 2);
        }
        current = plan.text;
    }
}

#[test]
fn without_the_option_a_new_server_does_as_well_as_on_a_hashed_ring() {
    // A hashed ring gives a newcomer its share, give or take 15%.
    for (size, zones) in [(100, 1), (30, 5)] {
        let mut current = plan(list(0..size, zones).as_bytes(), &list(0..size, zones), None).text;
        for size in size + 1..size + 4 {
            let next = plan(&current, &list(0..size, zones), None).text;
            let ((held, made), fair) = (copies(&current, &next, 3, zones), 3 * SPACE / size as u64);
            let newcomer = held[&format!("{}.{}:1", size - 1, (size - 1) % zones)];
            assert!(
                100 * newcomer.max(made) <= 115 * fair,
                "{size}: {newcomer} and {made} against {fair}"
            );
            current = next;
        }
    }
}

#[test]
fn target_lists_keep_or_remove_a_zone_and_too_many_are_refused() {
    let planned =
        plan(list(0..3, 3).as_bytes(), "0.0:1 1\n1.1:1 1 zone=\n2.2:1 1 zone=x\n", None).text;
    let ring = Ring::parse(planned).unwrap();
    assert!(ring.servers().iter().map(|server| server.zone()).eq([Some("0"), None, Some("x")]));

    let [old, new] = ["a", "b"].map(|lead| {
        let lines: String =
            (0..2100).map(|number| format!("{lead}{number}:1 1 zone={lead}{number}\n")).collect();
        ServerFile::new(lead, format!("#ketama dialect=gomemcache\n{lines}"))
    });
    assert!(old.plan(Some(&new), 0.0).unwrap_err().to_string().contains("4096 zones"));
}

#[test]
#[ignore = "large, in `make test-all`"]
fn a_full_file_is_no_dead_end() {
    // A comment leaves room for about 20,000 points.
    let padding = format!("# {}\n", "x".repeat((16 << 20) - 130_000));
    for replicas in [None, Some(3)] {
        let mut current =
            plan((list(0..100, 1) + &padding).as_bytes(), &list(0..100, 1), replicas).text;
        let mut crowded = 0;
        for (first, end) in
            (1..=6).map(|turn| (0, 100 + 12 * turn)).chain([(0, 173), (1, 173), (90, 173)])
        {
            let next = plan(&current, &list(first..end, 1), None);
            let holdings: Vec<u64> = Planned::read(&next.text).holdings().into_values().collect();
            assert!(
                holdings.len() == end - first
                    && holdings
                        .iter()
                        .all(|held| held.abs_diff(SPACE / holdings.len() as u64) <= 1)
            );
            assert!(
                next.moved <= 3.0 * next.least_possible + 0.03,
                "{} {}",
                next.moved,
                next.least_possible
            );
            crowded += usize::from(next.is_crowded);
            current = next.text;
        }
        assert!(crowded > 0 && text(&current).contains(&padding));
    }
}

#[test]
#[ignore = "large, in `make test-all`"]
fn very_unequal_servers_with_many_points_get_their_copies() {
    let lines =
        [1, 5, 2, 50, 2, 50, 1].iter().zip(0..).map(|(weight, n)| format!("{n}.0:1 {weight}\n"));
    let lines: String = lines.collect();
    let start = plan(format!("#ketama dialect=nginx\n{lines}").as_bytes(), &lines, Some(4)).text;
    let grown = plan(&start, &format!("{lines}7.0:1 50\n"), None).text;
    // The three large servers hold every key, and the fourth copy goes by weight.
    for (address, held) in copies(&grown, &grown, 4, 1).0 {
        let fair = [1.0, 5.0, 2.0, 11.0, 2.0, 11.0, 1.0, 11.0]
            [address[..1].parse::<usize>().unwrap()]
            / 11.0;
        assert!(held as f64 <= 1.005 * fair * SPACE as f64, "{address}");
    }
}
