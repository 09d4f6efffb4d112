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
fn steps(start: &[u8], wished: &Pool, count: usize, bound: f64, case: &str) -> Vec<Plan> {
    let (mut current, mut taken) = (start.to_vec(), Vec::<Plan>::new());
    while taken.last().is_none_or(|last| last.steps_left != Some(0)) {
        let wishes = taken.is_empty().then(|| listed(wished));
        let plan = ServerFile::new("", &*current).plan(wishes.as_ref(), bound).unwrap();
        let [old, new] = [&current, &plan.text].map(|file| Store::read(file, count));
        let flows = old.ring.flows(&new.ring).into_iter().filter(|((from, to), _)| from != to);
        let (moved, made) =
            (flows.map(|flow| flow.1).sum::<u64>() as f64 / SPACE as f64, old.copies(&new).1);
        assert!((plan.moved - moved).abs() < 1e-9 && !plan.is_estimate, "{case}");
        let is_over = moved.max(made) > bound * (1.0 + 1.0 / 4096.0);
        assert_eq!(is_over, plan.replicas.as_ref().is_some_and(|it| it.exceeds_bound), "{case}");
        // Only the first step can be forced, so nobody is refused half way.
        assert!(!is_over || taken.is_empty(), "{case}: {made} in step {}", taken.len());
        assert!(plan.replicas.iter().all(|it| (it.copies.made - made).abs() < 1e-9), "{case}");
        if let Some(last) = taken.last() {
            assert_eq!(last.steps_left, Some(plan.steps_left.expect(case) + 1), "{case}");
        }
        current.clone_from(&plan.text);
        taken.push(plan);
    }
    for (wishes, bound) in [(None, 1.0), (Some(listed(wished)), bound)] {
        let again = ServerFile::new("", &*current).plan(wishes.as_ref(), bound).unwrap();
        assert!(again.text == current && again.steps_left == Some(0), "{case}");
    }
    let [first, last] = [start, &current].map(|file| Store::read(file, count));
    let ((before, _), (after, _)) = (first.copies(&first), last.copies(&last));
    assert!(after.keys().eq(after.keys().filter(|one| wished.contains_key(**one))), "{case}");
    if let Some(replicas) = &taken[0].replicas {
        let gained =
            after.iter().map(|(one, held)| (held - before.get(one).unwrap_or(&0.0)).max(0.0));
        let (gained, peak) = (gained.sum::<f64>(), peak_to_fair(&after, wished));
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
        let mut wished = pool((0..random.usize(6..14)).map(|server| server % zones));
        let mut current = balanced(&wished, count);
        for turn in 0..4 {
            let (one, zone) = (random.choice(wished.keys()).unwrap().clone(), random.usize(..5));
            let is_spared = wished.values().filter(|server| server.1 != zone).count() > 3;
            match random.usize(..6) {
                0 => wished.get_mut(&one).unwrap().0 = random.u64(50..200),
                1 => wished.get_mut(&one).unwrap().1 = zone,
                2 if wished.len() > 4 => drop(wished.remove(&one)),
                3 if is_spared => wished.retain(|_, server| server.1 != zone),
                _ => wished.extend(
                    (0..random.usize(1..4)).map(|new| (format!("n{turn}.{new}:1"), (100, zone))),
                ),
            }
            let bound = random.choice([0.05, 0.1, 0.25]).unwrap();
            let taken =
                steps(&current, &wished, count, bound, &format!("seed {seed}, turn {turn}"));
            forced += usize::from(taken[0].replicas.as_ref().is_some_and(|it| it.exceeds_bound));
            gradual += usize::from(count > 1 && taken.len() > 2);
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
    for options in ["", "--replicas 3"] {
        let status = |limit| {
            let command = format!("ulimit -v {limit}; exec ketama plan pool {options} -o new");
            shell(&directory, &command).output().unwrap().status.code()
        };
        let limit =
            (15_000..400_000).step_by(2000).find(|&limit| status(limit) != Some(1)).unwrap();
        assert!(limit > 15_000 && status(limit) == Some(0), "{options} at {limit}");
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
    let mended = run("{ grep -v 'state: end' sorted; grep 'state: end' sorted; } | ketama check -");
    assert_eq!(mended.status.code(), Some(0));
}
