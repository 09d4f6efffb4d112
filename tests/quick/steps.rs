//! Plans in steps over random histories, judged by a naive count; and `plan` in scripts.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs;
use std::process::Stdio;

use fastrand::Rng;
use ketama::{Plan, Ring, ServerFile};
use serde_json::json;

use crate::common::command::{failure, ketama, report};
use crate::common::planned::{Planned, SPACE};
use crate::common::{output, stdout, text};
use crate::day_two::shell;

/// Each address's weight and zone.
type Pool = BTreeMap<String, (u64, usize)>;

fn pool(zones: impl IntoIterator<Item = usize>) -> Pool {
    zones
        .into_iter()
        .enumerate()
        .map(|(number, zone)| (format!("s{number}:1"), (100, zone)))
        .collect()
}

fn listed(pool: &Pool) -> ServerFile {
    let line = |(address, (weight, zone)): (&String, &(u64, usize))| {
        format!("{address} {weight} zone=z{zone}\n")
    };
    ServerFile::new(
        "",
        format!("#ketama dialect=libketama\n{}", String::from_iter(pool.iter().map(line))),
    )
}

struct Store {
    ring: Planned,
    zones: HashMap<String, String>,
    count: usize,
}

impl Store {
    fn read(file: &[u8], count: usize) -> Self {
        let zone = |line: &str| {
            let zone = line.split('\t').find_map(|field| field.strip_prefix("zone="))?;
            Some((line.split('\t').next()?.to_owned(), zone.to_owned()))
        };
        Self {
            ring: Planned::read(file),
            zones: text(file).lines().filter_map(zone).collect(),
            count,
        }
    }

    /// Each zone once, in the order of the ring; then the other servers.
    fn replicas(&self, position: u64, zones: usize, servers: usize) -> Vec<&str> {
        let points = &self.ring.0;
        let start = points.partition_point(|point| point.0 < position);
        let walk = || (start..start + points.len()).map(|point| &*points[point % points.len()].1);
        let mut seen = BTreeSet::new();
        let mut found: Vec<&str> = walk()
            .filter(|one| seen.insert(&self.zones[*one]))
            .take(self.count.min(zones))
            .collect();
        while found.len() < self.count.min(servers) {
            found.extend(walk().find(|one| !found.contains(one)));
        }
        found
    }

    /// Each server's copies here, and those that `new` makes, as fractions of the keys.
    fn copies(&self, new: &Self) -> (HashMap<&str, f64>, f64) {
        let [old_sizes, new_sizes] = [self, new].map(|store| {
            let servers: BTreeSet<_> = store.ring.0.iter().map(|point| &point.1).collect();
            (BTreeSet::from_iter(servers.iter().map(|one| &store.zones[*one])).len(), servers.len())
        });
        let ends = self.ring.0.iter().chain(&new.ring.0).map(|point| point.0).chain([SPACE - 1]);
        let (mut held, mut made, mut start) = (HashMap::new(), 0.0, 0);
        for end in BTreeSet::from_iter(ends) {
            let amount = (end + 1 - start) as f64 / SPACE as f64;
            let before = self.replicas(end, old_sizes.0, old_sizes.1);
            let after = new.replicas(end, new_sizes.0, new_sizes.1);
            made += amount * after.iter().filter(|one| !before.contains(one)).count() as f64;
            before.into_iter().for_each(|one| *held.entry(one).or_default() += amount);
            start = end + 1;
        }
        (held, made)
    }
}

/// A server that holds every key can take no more, and nor can a zone that holds each key once.
/// The others share the rest by weight, in such a zone or outside all of them.
fn peak_to_fair(held: &HashMap<&str, f64>, pool: &Pool) -> f64 {
    let in_zone =
        |zone| held.iter().filter(|(one, _)| pool[**one].1 == zone).map(|it| it.1).sum::<f64>();
    let mut groups: HashMap<Option<usize>, Vec<(f64, f64)>> = HashMap::new();
    for (&address, &copies) in held.iter().filter(|(_, copies)| **copies < 0.999) {
        let (weight, zone) = pool[address];
        let group = Some(zone).filter(|&zone| (in_zone(zone) - 1.0).abs() < 0.001);
        groups.entry(group).or_default().push((copies, weight as f64));
    }
    let peak = |group: &Vec<(f64, f64)>| {
        let (copies, weight) =
            group.iter().fold((0.0, 0.0), |sum, one| (sum.0 + one.0, sum.1 + one.1));
        group.iter().map(|one| one.0 / one.1).fold(0.0, f64::max) * weight / copies
    };
    groups.values().map(peak).fold(1.0, f64::max)
}

/// Takes every step, forced or not, and returns them.
fn steps(start: &[u8], target: &Pool, count: usize, bound: f64, case: &str) -> Vec<Plan> {
    let (mut current, mut taken) = (start.to_vec(), Vec::<Plan>::new());
    let mut spent = [0.0; 2];
    while taken.last().is_none_or(|last| last.steps_left != Some(0)) {
        let given = taken.is_empty().then(|| listed(target));
        let plan = ServerFile::new("", &*current).plan(given.as_ref(), bound).unwrap();
        let [old, new] = [&current, &plan.text].map(|file| Store::read(file, count));
        let flows = old.ring.flows(&new.ring).into_iter().filter(|((from, to), _)| from != to);
        let (moved, made) =
            (flows.map(|flow| flow.1).sum::<u64>() as f64 / SPACE as f64, old.copies(&new).1);
        assert!((plan.moved - moved).abs() < 1e-9 && !plan.is_estimate, "{case}");
        let is_over = moved.max(made) > bound * (1.0 + 1.0 / 4096.0);
        assert_eq!(is_over, plan.replicas.as_ref().is_some_and(|it| it.exceeds_bound), "{case}");
        assert!(moved <= bound * (1.0 + 1.0 / 4096.0), "{case}: moves {moved}");
        // Only the first step asks for --force, so nobody is refused half way.
        let asks = |plan: &Plan| plan.replicas.as_ref().is_some_and(|it| it.needs_forcing);
        assert!(!is_over || asks(taken.first().unwrap_or(&plan)), "{case}: {made}");
        assert!(taken.is_empty() || !asks(&plan), "{case}");
        let (owned, total) =
            (old.ring.flows(&old.ring), target.values().map(|it| it.0).sum::<u64>());
        let load = |((address, _), amount): (&(&str, &str), &u64)| {
            Some(*amount as f64 / SPACE as f64 * total as f64 / target.get(*address)?.0 as f64)
        };
        let peak = owned.iter().filter_map(load).fold(0.0, f64::max);
        assert!((plan.peak_to_fair[0] - peak).abs() < 1e-6, "{case}: {peak}");
        spent = [spent[0] + made, spent[1] + moved];
        assert!(plan.replicas.iter().all(|it| (it.copies.made - made).abs() < 1e-9), "{case}");
        if let Some(last) = taken.last() {
            assert_eq!(last.steps_left, Some(plan.steps_left.expect(case) + 1), "{case}");
        }
        current.clone_from(&plan.text);
        taken.push(plan);
    }
    for (given, bound) in [(None, 1.0), (Some(listed(target)), bound)] {
        let again = ServerFile::new("", &*current).plan(given.as_ref(), bound).unwrap();
        assert!(again.text == current && again.steps_left == Some(0), "{case}");
    }
    let [first, last] = [start, &current].map(|file| Store::read(file, count));
    let ((before, _), (after, _)) = (first.copies(&first), last.copies(&last));
    assert!(after.keys().eq(after.keys().filter(|one| target.contains_key(**one))), "{case}");
    if let Some(replicas) = &taken[0].replicas {
        let full = ServerFile::new("", start).plan(Some(&listed(target)), 1.0).unwrap();
        assert!(full.text == current, "{case}");
        let at_once = [first.copies(&last).1, full.moved];
        let extra = [replicas.extra_copies, replicas.extra_moved];
        for kind in 0..2 {
            let miss = spent[kind] - at_once[kind] - extra[kind];
            assert!(miss.abs() < 5e-5, "{case}: {spent:?} {at_once:?} {extra:?}");
        }
        let is_over = |plan: &Plan| plan.replicas.as_ref().unwrap().exceeds_bound;
        assert_eq!(replicas.needs_forcing, taken.iter().any(is_over), "{case}");
        let gained =
            after.iter().map(|(one, held)| (held - before.get(one).unwrap_or(&0.0)).max(0.0));
        let (gained, peak) = (gained.sum::<f64>(), peak_to_fair(&after, target));
        let printed = taken.last().unwrap().replicas.as_ref().unwrap().peak_to_fair[1];
        assert!(peak < 1.005 && (printed - peak).abs() < 0.005, "{case}: {peak}, {printed}");
        assert!((replicas.copies.least_possible - gained).abs() < 0.005, "{case}: {gained}");
    }
    taken
}

fn balanced(pool: &Pool, count: usize) -> Vec<u8> {
    listed(pool).plan_for_replicas(None, 1.0, count).unwrap().text
}

#[test]
fn steps_keep_their_bound_and_end_as_announced() {
    let (mut forced, mut gradual) = (0, 0);
    for seed in 0..std::env::var("KETAMA_HISTORIES").map_or(16, |count| count.parse().unwrap()) {
        let mut random = Rng::with_seed(seed);
        let (count, zones) = (random.usize(1..=3), random.usize(1..=4));
        let mut target = pool((0..random.usize(2..14)).map(|server| server % zones));
        let mut current = balanced(&target, count);
        for turn in 0..4 {
            let (one, zone) = (random.choice(target.keys()).unwrap().clone(), random.usize(..5));
            let is_spared = target.values().filter(|server| server.1 != zone).count() > 3;
            let spread_of = |pool: &Pool| {
                let zones = BTreeSet::from_iter(pool.values().map(|server| server.1));
                (count.min(pool.len()), count.min(zones.len()))
            };
            let (spread, kind) = (spread_of(&target), random.usize(..6));
            let moves_zone = kind == 1;
            match kind {
                0 => target.get_mut(&one).unwrap().0 = random.u64(50..200),
                1 => target.get_mut(&one).unwrap().1 = zone,
                2 if target.len() > 2 => drop(target.remove(&one)),
                3 if is_spared => target.retain(|_, server| server.1 != zone),
                _ => target.extend(
                    (0..random.usize(1..4)).map(|new| (format!("n{turn}.{new}:1"), (100, zone))),
                ),
            }
            let bound = random.choice([0.05, 0.1, 0.25]).unwrap();
            let taken =
                steps(&current, &target, count, bound, &format!("seed {seed}, turn {turn}"));
            forced += usize::from(taken[0].replicas.as_ref().is_some_and(|it| it.exceeds_bound));
            gradual += usize::from(count > 1 && taken.len() > 2);
            let extra = taken[0].replicas.as_ref().map_or(0.0, |it| it.extra_copies);
            assert!(extra == 0.0 || spread != spread_of(&target) || moves_zone, "seed {seed}");
            current.clone_from(&taken.last().unwrap().text);
        }
    }
    assert!(forced > 2 && gradual > 2, "{forced} {gradual}");
}

#[test]
fn a_fifth_at_a_tenth_a_step_takes_two_steps() {
    for (count, size) in [(1, 4), (3, 14)] {
        let start = balanced(&pool(vec![0; size]), count);
        assert_eq!(steps(&start, &pool(vec![0; size + 1]), count, 0.1, "").len(), 2, "{count}");
    }
    let taken = steps(&balanced(&pool([0; 10]), 3), &pool([0; 11]), 3, 0.05, "");
    assert!((taken[0].replicas.as_ref().unwrap().copies.least_possible - 3.0 / 11.0).abs() < 1e-4);
}

#[test]
fn steps_copy_what_one_full_plan_does() {
    let line = |server: usize| format!("s{server}:7000 40 zone=z{}\n", server % 3);
    let list = format!("#ketama dialect=stable\n{}", String::from_iter((0..12).map(line)));
    let start = ServerFile::new("", list).plan_for_replicas(None, 1.0, 2).unwrap().text;
    let servers = (0..12).map(|server| (format!("s{server}:7000"), (40, server % 3)));
    let target = servers.chain([("n1:7000".into(), (40, 0))]).collect();
    let taken = steps(&start, &target, 2, 0.05, "");
    let copies = taken.iter().map(|step| step.replicas.as_ref().unwrap().copies.made).sum::<f64>();
    assert!(copies < 1.01 * 2.0 / 13.0, "{copies}");
}

#[test]
fn steps_go_on_after_an_edit_or_without_what_the_file_remembered() {
    let (start, target) = (balanced(&pool([0; 8]), 2), pool([0; 10]));
    let first = text(&ServerFile::new("", start).plan(Some(&listed(&target)), 0.1).unwrap().text);
    assert_eq!(first.matches("# ketama-state: pending=").count(), 1);
    // As release 2.3.0 leaves it.
    let without =
        String::from_iter(first.split_inclusive('\n').filter(|it| !it.contains("pending=")));
    steps(without.as_bytes(), &target, 2, 0.1, "without");
    steps(first.replace("pending=AAAA", "pending=AAAB").as_bytes(), &target, 2, 0.1, "damaged");
    steps(first.as_bytes(), &pool([0; 9]), 2, 0.1, "another pool");
    steps(first.as_bytes(), &target, 2, 0.25, "another bound");
}

#[test]
fn a_refusal_names_the_rule_that_forces_the_copies() {
    let directory = tempfile::tempdir().unwrap();
    for (start, options, rule) in [
        ("a:1 1\nb:1 1\n", "--add 'c:1 1' --max-move 2%", "as many servers as it can"),
        ("a:1 1\nb:1 1\n", "--add 'c:1 1' --add 'd:1 1' --max-move 2%", "as many servers"),
        ("#ketama dialect=dalli\na:1\nb:1\nc:1\nd:1\n", "--max-move 0%", "another direction"),
    ] {
        fs::write(directory.path().join("pool"), start).unwrap();
        let said =
            failure(&mut shell(&directory, &format!("ketama plan pool --replicas 3 {options}")));
        assert!(said.contains(rule) && !said.contains("zone"), "{said}");
    }
}

#[test]
fn exit_code_says_what_differs_when_no_key_moves() {
    let directory = tempfile::tempdir().unwrap();
    let list = |options: &str, rest: &str| {
        format!("#ketama dialect={options}\na:1 1\nb:1 1 {rest}\nc:1 1\n")
    };
    let dalli = list("dalli", "");
    let adopted = text(&ServerFile::new("", &*dalli).plan(None, 0.0).unwrap().text);
    for (old, new, difference) in [
        (list("stable", ""), list("stable", "zone=z"), "zones, as for b:1"),
        (list("twemproxy", ""), list("twemproxy hash_tag={}", ""), "hash_tag="),
        (dalli, adopted, "the order in which a key meets"),
    ] {
        fs::write(directory.path().join("old"), old).unwrap();
        fs::write(directory.path().join("new"), new).unwrap();
        let ended = shell(&directory, "ketama diff old new --exit-code").output().unwrap();
        assert_eq!(ended.status.code(), Some(3));
        assert!(text(&ended.stderr).contains(difference), "{}", text(&ended.stderr));
    }
}

#[test]
#[ignore = "large, in `make test-all`"]
fn one_plan_evens_the_largest_pool() {
    let line = |n: u32| format!("{}:11211 100\n", std::net::Ipv4Addr::from(0x0a00_0000 + n));
    let plan =
        ServerFile::new("", String::from_iter((0..100_000).map(line))).plan(None, 1.0).unwrap();
    let ring = Planned::read(&plan.text);
    let owned = ring.flows(&ring);
    assert_eq!((plan.steps_left, owned.len()), (Some(0), 100_000));
    assert!(owned.values().all(|amount| amount.abs_diff(SPACE / 100_000) <= 1));
}

#[test]
fn what_the_zones_force_is_refused_until_forced() {
    let directory = tempfile::tempdir().unwrap();
    for (zones, change) in [
        (3, "--remove s0:1 --remove s3:1 --remove s6:1"),
        (2, "--add 'new:1 100 zone=z2'"),
        (3, "--add 's0:1 100 zone=z1'"),
    ] {
        let start = balanced(&pool((0..9).map(|server| server % zones)), 3);
        fs::write(directory.path().join("pool"), &start).unwrap();
        for destination in ["", "-o pool"] {
            let command = format!("ketama plan pool {change} --max-move 10% {destination}");
            assert!(failure(&mut shell(&directory, &command)).contains("unless you give --force"));
        }
        assert!(fs::read(directory.path().join("pool")).unwrap() == start);
        output(&mut shell(
            &directory,
            &format!("ketama plan pool {change} --max-move 10% --force -o pool"),
        ));
        assert!(fs::read(directory.path().join("pool")).unwrap() != start);
    }
}

#[test]
fn plans_at_once_lose_no_server_and_json_tells_each_ones_figures() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("pool");
    fs::write(&path, balanced(&pool([0; 10]), 1)).unwrap();
    let start = |new| {
        let mut plan = ketama("plan", &path);
        plan.args(["--add", &format!("new{new}:1 100"), "-o"]).arg(&path).stderr(Stdio::null());
        plan.spawn().unwrap()
    };
    Vec::from_iter((0..9).map(start))
        .iter_mut()
        .for_each(|run| assert!(run.wait().unwrap().success()));
    let old = Ring::parse(fs::read(&path).unwrap()).unwrap();
    assert_eq!(old.servers().len(), 19);

    let edits = ["--add", "typo:1 100", "--add", "s1:1 100 zone=z1", "--remove", "s2:1", "-o"];
    let figures = report(ketama("plan", &path).args(edits).arg(&path));
    let new = Ring::parse(fs::read(&path).unwrap()).unwrap();
    for (field, value) in [
        ("added", json!(["typo:1"])),
        ("changed", json!(["s1:1"])),
        ("removed", json!(["s2:1"])),
        ("steps_left", json!(0)),
        ("old_fingerprint", json!(old.fingerprint())),
        ("new_fingerprint", json!(new.fingerprint())),
    ] {
        assert_eq!(figures[field], value);
    }
    assert!((figures["moved"].as_f64().unwrap() - 1.0 / 19.0).abs() < 1e-8);
    assert!(
        text(&output(ketama("plan", &path).args(["--add", "tpyo:1 5"])).stderr)
            .contains("adds tpyo:1\n")
    );
}

#[test]
fn live_a_replaced_file_keeps_its_acl_and_attributes() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("pool"), "a:1 1\n").unwrap();
    let shown = |script: &str| {
        stdout(&mut shell(&directory, &format!("{script} && getfacl -n pool && getfattr -d pool")))
    };
    let before =
        shown("chmod 600 pool && setfacl -m u:33:r pool && setfattr -n user.note -v kept pool");
    assert!(before.contains("user:33:r--") && before.contains("kept"));
    assert_eq!(shown("ketama plan pool --add 'b:1 1' -o pool"), before);
}

#[test]
#[ignore = "large, in `make test-all`"]
fn too_little_memory_is_an_error_and_no_abort() {
    let directory = tempfile::tempdir().unwrap();
    let list = String::from_iter((0..1400).map(|server| format!("s{server}:1 100\n")));
    fs::write(directory.path().join("pool"), list).unwrap();
    for command in
        ["plan pool -o new", "plan pool --replicas 3 -o new", "pin pool -o new", "check pool"]
    {
        let _ = fs::remove_file(directory.path().join("new"));
        let has_failed = |&limit: &u32| {
            let script = format!("ulimit -v {limit}; exec ketama {command}");
            let ended = shell(&directory, &script).output().unwrap();
            if !ended.status.success() {
                let said = text(&[ended.stdout, ended.stderr].concat());
                assert_eq!(ended.status.code(), Some(1), "{command} at {limit}: {said}");
                // That the original cannot load so many points is known without a ring.
                assert!(
                    said.contains("not enough memory") && !said.contains("reads this file"),
                    "{said}"
                );
                assert_eq!(fs::read_dir(&directory).unwrap().count(), 1, "{command} at {limit}");
            }
            !ended.status.success()
        };
        let starts = |limit: &u32| {
            let script = format!("ulimit -v {limit}; exec ketama --version");
            shell(&directory, &script).output().unwrap().status.success()
        };
        let least = (4000..).step_by(500).find(starts).unwrap() + 500;
        let limits = std::iter::successors(Some(least), |limit| Some(limit + limit / 50));
        assert!(limits.take_while(has_failed).count() > 0, "{command}");
    }
}

#[test]
fn a_sorted_file_is_warned_of_and_check_takes_several_files() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("good"), balanced(&pool([0; 5]), 1)).unwrap();
    let run = |script: &str| shell(&directory, script).output().unwrap();
    run("LC_ALL=C sort good | head -n -1 >sorted; head -n -2 good >cut");
    assert!(
        Ring::parse(fs::read(directory.path().join("cut")).unwrap()).unwrap_err().is_cut_short()
    );
    assert!(!Ring::parse("<<<<<<< ours\n").unwrap_err().is_cut_short());
    for (files, status) in [("good good", 0), ("sorted good", 3), ("good cut sorted", 1)] {
        assert_eq!(run(&format!("ketama check {files}")).status.code(), Some(status));
    }
    let reports: serde_json::Value =
        serde_json::from_slice(&run("ketama check --json good sorted").stdout).unwrap();
    assert!(
        reports[1]["file"] == "sorted" && reports[1]["warnings"].to_string().contains("cut short")
    );
    let corrected =
        run("{ grep -v 'state: end' sorted; grep 'state: end' sorted; } | ketama check -");
    assert_eq!(corrected.status.code(), Some(0));
}

#[test]
fn steps_from_a_modulo_pool_overload_no_server_on_the_way() {
    let list = String::from_iter((0..10).map(|server| format!("s{server}:1\n")));
    let mut text = format!("#ketama dialect=gomemcache\n{list}").into_bytes();
    loop {
        let plan = ServerFile::new("", text).plan_for_replicas(None, 0.1, 2).unwrap();
        assert!(plan.replicas.unwrap().peak_to_fair[1] < 1.15);
        // A step that moves nothing forgets nothing.
        let paused = ServerFile::new("", &*plan.text).plan(None, 0.0).unwrap().text;
        let [one, other] =
            [&paused, &plan.text].map(|text| ServerFile::new("", &**text).plan(None, 1.0));
        assert!(one.unwrap().text == other.unwrap().text);
        if plan.steps_left == Some(0) {
            break;
        }
        text = plan.text;
    }
}
