//! Each figure that `plan` prints is what `show` and `diff` find in its file, and what counting keys
//! one by one gives.

use std::collections::HashMap;

use fastrand::Rng;
use ketama::{Ring, ServerFile};
use serde_json::Value;
use tempfile::NamedTempFile;

use crate::common::command::{file, ketama, report};
use crate::common::{RECORDED_DIALECTS, equal_pool, output, pool_text, text};

type Log = Vec<(String, u64)>;

fn log_file(log: &Log) -> NamedTempFile {
    file(log.iter().map(|(key, count)| format!("{key}\t{count}\n")).collect::<String>())
}

/// The numbers in the line of a plan's report that has these words.
fn figures(said: &str, words: &str) -> Vec<f64> {
    let line = said.lines().find(|line| line.contains(words)).unwrap_or_else(|| panic!("{said}"));
    let number = |word: &str| {
        let word = word.trim_end_matches([')', ';']).replace("<0.01", "0");
        word.strip_suffix('%')
            .map_or(word.parse().ok(), |percent| Some(percent.parse::<f64>().ok()? / 100.0))
    };
    line.split(' ').filter_map(number).collect()
}

fn assert_near(printed: f64, found: impl Into<Value>, within: f64, case: &str) {
    let found = found.into().as_f64().unwrap();
    assert!((printed - found).abs() <= within, "{printed} against {found}: {case}");
}

fn places(ring: &Ring, key: &str, count: usize) -> Vec<String> {
    ring.replicas(key)
        .take(count)
        .map(|server| ring.servers()[server].address().to_owned())
        .collect()
}

/// The requests, or copies, that go to a server that did not have the key.
fn counted_moves([old, new]: &[Ring; 2], log: &Log, count: usize) -> f64 {
    let moved = |(key, requests): &(String, u64)| {
        let before = places(old, key, count);
        requests
            * places(new, key, count).iter().filter(|address| !before.contains(address)).count()
                as u64
    };
    log.iter().map(moved).sum::<u64>() as f64 / log.iter().map(|entry| entry.1).sum::<u64>() as f64
}

fn counted_peak(ring: &Ring, log: &Log) -> f64 {
    peak_by_weights_of(ring, ring, log)
}

fn peak_by_weights_of(new: &Ring, ring: &Ring, log: &Log) -> f64 {
    let mut loads: HashMap<&str, u64> = HashMap::new();
    for (key, requests) in log {
        *loads.entry(ring.servers()[ring.lookup(key)].address()).or_default() += requests;
    }
    let (requests, weight): (u64, u64) =
        (loads.values().sum(), new.servers().iter().map(|server| server.weight()).sum());
    let ratio = |server: &ketama::Server| {
        let load = loads.get(server.address()).unwrap_or(&0);
        (load * weight) as f64 / (requests * server.weight()) as f64
    };
    new.servers().iter().filter(|server| server.weight() > 0).map(ratio).fold(0.0, f64::max)
}

fn assert_claims_hold(servers: usize, random: &mut Rng) {
    let sample: Log = (0..20_000).map(|_| (format!("{:032x}", random.u128(..)), 1)).collect();
    let log: Log = (1..=100 * servers)
        .map(|rank| (format!("item:{rank}"), (300 * servers / rank + 20) as u64))
        .collect();
    let requests = log_file(&log);
    for dialect in RECORDED_DIALECTS.into_iter().chain(["haproxy-map"]) {
        let zones = random.choice([1, 2, 3, 5]).unwrap();
        let mut line = |number: usize| {
            format!("10.0.0.{number}:11211 {} zone={}\n", random.u8(1..5), number % zones)
        };
        let lines: Vec<String> = (0..servers + 2).map(&mut line).collect();
        let old = file(format!("#ketama dialect={dialect}\n{}", lines[..servers].concat()));
        let target = file(lines[random.usize(..2)..servers + random.usize(..3)].concat());
        for kind in ["", "--traffic", "--replicas"] {
            let (bound, count) = (random.choice([100, 100, 3]).unwrap(), random.usize(2..4));
            let option = match kind {
                "--traffic" => vec![kind.to_owned(), requests.path().to_str().unwrap().to_owned()],
                "--replicas" => vec![kind.to_owned(), count.to_string()],
                _ => Vec::new(),
            };
            let run = output(
                ketama("plan", &old)
                    .arg(target.path())
                    .args(&option)
                    .args([&format!("--max-move={bound}%"), "--force"]),
            );
            let (said, new) = (text(&run.stderr), file(run.stdout));
            let case = format!("{dialect} {option:?} {bound}% {zones} zones\n{said}");
            let shown = [&old, &new].map(|file| report(ketama("show", file).args(&option)));
            let found = report(ketama("diff", &old).arg(new.path()).args(&option));
            let (rings, printed) =
                ([&old, &new].map(|file| Ring::open(file).unwrap()), figures(&said, "moves "));
            assert_near(printed[0], found["moved"].clone(), 0.00005, &case);
            assert_near(printed[0], counted_moves(&rings, &sample, 1), 0.012, &case);
            let most = f64::from(bound) / 100.0 * (1.0 + 1.0 / 4096.0);
            assert!(found["moved"].as_f64().unwrap() <= most, "{case}");
            // The old amounts and the new, each against what is fair in the new file.
            let peak = |side: usize, amount: &str, fair: &str| {
                let servers = |side: usize| shown[side]["servers"].as_array().unwrap().iter();
                let ratio = |old: &Value| {
                    let new = servers(1).find(|new| new["address"] == old["address"])?;
                    Some(old[amount].as_f64()? / new[fair].as_f64().filter(|&fair| fair > 0.0)?)
                };
                servers(side).filter_map(ratio).fold(0.0, f64::max)
            };
            let peaks = if kind == "--traffic" {
                figures(&said, "share of the keys")
            } else {
                printed[2..4].to_vec()
            };
            (0..2).for_each(|side| {
                assert_near(peaks[side], peak(side, "share", "fair_share"), 0.0005, &case)
            });
            if kind == "--traffic" {
                assert_near(printed[1], found["traffic"]["moved"].clone(), 0.00005, &case);
                assert_near(printed[1], counted_moves(&rings, &log, 1), 0.00005, &case);
                assert!(
                    printed[1] <= f64::from(bound) / 100.0 || said.contains("moves alone"),
                    "{case}"
                );
                for side in 0..2 {
                    assert_near(printed[2 + side], peak(side, "load", "fair_share"), 0.0005, &case);
                    assert_near(
                        printed[2 + side],
                        peak_by_weights_of(&rings[1], &rings[side], &log),
                        0.0005,
                        &case,
                    );
                }
            } else if bound == 100 {
                assert_near(printed[1], found["least_possible"].clone(), 0.00005, &case);
            }
            if kind == "--replicas" {
                let printed = figures(&said, "replicas: ");
                for (place, field) in
                    ["count", "copies", "least_possible", "old_peak_to_fair", "new_peak_to_fair"]
                        .into_iter()
                        .enumerate()
                {
                    // The plan's is for exact shares, which ends within 0.5% of each share; the diff's is for one step.
                    let within = match (field, bound) {
                        ("least_possible", 100) => 0.005,
                        ("least_possible", _) => continue,
                        // The diff's is by the old weights.
                        ("old_peak_to_fair", 100) => {
                            let by_new = peak(0, "replica_share", "fair_replica_share");
                            assert_near(printed[place], by_new, 0.00005, &case);
                            continue;
                        }
                        ("old_peak_to_fair", _) => continue,
                        _ => 0.00005,
                    };
                    assert_near(printed[place], found["replicas"][field].clone(), within, &case);
                }
                assert_near(
                    printed[4],
                    shown[1]["replicas"]["peak_to_fair"].clone(),
                    0.00005,
                    &case,
                );
                assert_near(printed[1], counted_moves(&rings, &sample, count), 0.02, &case);
                assert!(bound < 100 || printed[4] <= 1.005, "{case}");
                for side in 0..2 {
                    let mut held: HashMap<String, f64> = HashMap::new();
                    sample
                        .iter()
                        .flat_map(|(key, _)| places(&rings[side], key, count))
                        .for_each(|address| *held.entry(address).or_default() += 1.0);
                    for row in shown[side]["servers"].as_array().unwrap() {
                        let share = held.get(row["address"].as_str().unwrap()).unwrap_or(&0.0)
                            / (count * sample.len()) as f64;
                        assert_near(
                            share,
                            row["replica_share"].clone(),
                            0.035 * share.sqrt().max(0.02),
                            &case,
                        );
                    }
                }
            }
        }
    }
}

#[test]
#[ignore = "large, in `make test-all`"]
fn in_every_dialect_and_at_ten_times_the_size() {
    let mut random = Rng::with_seed(1);
    [8, 80].into_iter().for_each(|servers| assert_claims_hold(servers, &mut random));
}

/// The new ring, and the report.
fn plan(current: &str, log: &Log, bound: &str) -> (Ring, String, String) {
    let mut plan = ketama("plan", "-");
    let requests = log_file(log);
    let run = output(
        plan.args(["--max-move", bound, "--traffic"])
            .arg(requests.path())
            .stdin(crate::common::input(current)),
    );
    (Ring::parse(&run.stdout).unwrap(), text(&run.stdout), text(&run.stderr))
}

#[test]
#[ignore = "large, in `make test-all`"]
fn a_million_keys_on_a_thousand_servers() {
    let log: Log = (1..=1_000_000)
        .map(|rank| (format!("item:{rank}"), (50_000.0 / f64::from(rank).sqrt()) as u64))
        .collect();
    let (ring, _, said) = plan(&pool_text(&equal_pool(1000)), &log, "100%");
    let truth = counted_peak(&ring, &log);
    assert_near(figures(&said, "moves ")[3], truth, 0.002, &said);
    assert!(truth <= 1.02, "{said}");
}

#[test]
#[ignore = "large, in `make test-all`"]
fn a_hot_key_is_made_room_for_in_every_dialect() {
    let log: Log = (0..90_000)
        .map(|key| (format!("key:{key}"), 10))
        .chain([("hot".to_owned(), 50_000)])
        .collect();
    let pool = pool_text(&equal_pool(16)).replace("\t100", "\t1");
    for dialect in RECORDED_DIALECTS.into_iter().chain(["haproxy-map", "twemproxy hash=crc32"]) {
        let (ring, _, said) = plan(&format!("#ketama dialect={dialect}\n{pool}"), &log, "100%");
        assert!(counted_peak(&ring, &log) <= 1.005, "{dialect}: {said}");
    }
}

#[test]
fn steps_keep_to_their_share_of_the_requests_and_get_there() {
    let log: Log = (1..=3000).map(|rank| (format!("item:{rank}"), 20_000 / rank + 3)).collect();
    let pool = pool_text(&equal_pool(5));
    let drained = ServerFile::new("", &*pool)
        .plan(Some(&ServerFile::new("", pool_text(&equal_pool(4)))), 0.0);
    for mut current in [pool.clone(), text(&drained.unwrap().text)] {
        let (mut steps, mut lone) = (0, 0);
        loop {
            let (ring, next, said) = plan(&current, &log, "1%");
            let rings = [Ring::parse(&current).unwrap(), ring];
            let moving: Vec<_> =
                log.iter().filter(|(key, _)| rings[0].move_of(&rings[1], key).is_some()).collect();
            if counted_moves(&rings, &log, 1) > 0.01 {
                assert!(
                    moving.len() == 1
                        && said.contains(&format!("\"{}\" has more requests", moving[0].0)),
                    "{said}"
                );
                lone += 1;
            }
            (current, steps) = (next, steps + 1);
            assert!(steps < 80, "{said}");
            if said.contains("; 0 steps left") {
                assert!(counted_peak(&rings[1], &log) < 1.005 && lone > 0, "{said}");
                break;
            }
        }
    }
}

#[test]
#[ignore = "large, in `make test-all`"]
fn the_hashes_that_clump_ordinary_keys_are_named_and_a_dump_cures_them() {
    let users: Log = (1..=1_000_000).map(|number| (format!("user:{number}"), 1)).collect();
    let planned =
        text(&ServerFile::new("", pool_text(&equal_pool(50))).plan(None, 1.0).unwrap().text);
    let lines: String =
        planned.split_inclusive('\n').filter(|line| !line.starts_with('#')).collect();
    let hashes = "md5,xxh3,fnv1a_64,fnv1_64,fnv1a_32,fnv1_32,one_at_a_time,crc32a,crc16,murmur,hsieh,jenkins,sdbm,sdbm avalanche=no,djb2,djb2 avalanche=yes,wt6,wt6 avalanche=yes,none,source";
    for hash in hashes.split(',') {
        let current = file(format!("#ketama dialect=planned hash={hash}\n{lines}"));
        let said = text(&output(&mut ketama("plan", &current)).stderr);
        let is_named = said.contains(&format!("the hash {} puts", hash.split(' ').next().unwrap()));
        // Chance alone leaves the busiest of 50 servers about 1.6% over.
        assert_eq!(
            is_named,
            counted_peak(&Ring::open(&current).unwrap(), &users) > 1.035,
            "{hash}"
        );
    }
    let (ring, _, said) =
        plan(&format!("#ketama dialect=twemproxy\n{}", pool_text(&equal_pool(50))), &users, "100%");
    assert!(counted_peak(&ring, &users) < 1.005, "{said}");
}

#[test]
fn diff_says_what_its_sample_cannot_show() {
    let old = file("#ketama dialect=twemproxy\na:1\nb:1\n");
    for (option, name) in [("hash_tag={}", "hash_tag"), ("key=uri", "key")] {
        let new = file(format!("#ketama dialect=twemproxy {option}\na:1\nb:1\n"));
        assert_eq!(report(ketama("diff", &old).arg(new.path()))["unmeasured"][0], name);
        assert!(report(ketama("diff", &old).arg(new.path()))["moved"].is_null());
        let said = text(&output(ketama("diff", &old).arg(new.path())).stdout);
        assert!(said.contains("depends on the keys") && !said.contains('%'), "{said}");
    }
    let new = file("#ketama dialect=twemproxy hash_tag={}\na:1\nb:1\n");
    let keys: Vec<String> = (0..200).map(|number| format!("{{user{number}}}:cart")).collect();
    let [before, after] = [&old, &new].map(|file| ketama::Ring::open(file).unwrap());
    let moved = keys.iter().filter(|key| before.lookup(key) != after.lookup(key)).count();
    let log = file(keys.join("\n"));
    let counted = report(ketama("diff", &old).arg(new.path()).arg("--traffic").arg(log.path()));
    assert!(moved > 0 && counted["traffic"]["moved"] == moved as f64 / 200.0);
}
