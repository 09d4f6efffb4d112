//! Logs of requests: `show`, `diff` and `plan` with `--traffic`, and `diff --keys`.

use std::collections::{BTreeMap, HashMap};
use std::process::Command;

use fastrand::Rng;
use serde_json::json;

use crate::common::command::{failure, file, ketama, report, within};
use crate::common::planned::Planned;
use crate::common::{self, Pool, equal_pool, input, naive, output, pool_text, stdout, text, utf16};

type Log = BTreeMap<String, u64>;

/// A million requests for 200,000 keys.
fn zipf(exponent: f64, prefix: &str, seed: u64) -> Log {
    let ends: Vec<f64> = (1..=200_000)
        .scan(0.0, |sum, rank| {
            *sum += f64::from(rank).powf(-exponent);
            Some(*sum)
        })
        .collect();
    let (mut random, mut counts) = (Rng::with_seed(seed), vec![0; ends.len()]);
    for _ in 0..1_000_000 {
        let drawn = random.f64() * ends[ends.len() - 1];
        counts[ends.partition_point(|&end| end < drawn)] += 1;
    }
    counts
        .into_iter()
        .enumerate()
        .filter(|&(_, count)| count > 0)
        .map(|(rank, count)| (format!("{prefix}:{rank}"), count))
        .collect()
}

fn counted(log: &Log) -> String {
    log.iter().map(|(key, count)| format!("{key}\t{count}\n")).collect()
}

fn peak_load(planned: &[u8], log: &Log, pool: &Pool) -> f64 {
    let (planned, mut loads) = (Planned::read(planned), HashMap::<_, u64>::new());
    for (key, count) in log {
        *loads.entry(planned.owner(naive::hash(key.as_bytes()).into())).or_default() += count;
    }
    let (requests, weight) =
        (log.values().sum::<u64>() as f64, pool.iter().map(|server| server.1).sum::<u64>() as f64);
    assert_eq!(loads.len(), pool.len());
    pool.iter()
        .map(|server| loads[server.0.as_str()] as f64 / requests * weight / server.1 as f64)
        .fold(0.0, f64::max)
}

fn plan(current: &[u8], log: &Log, more: &[&str]) -> (Vec<u8>, String) {
    let run = output(
        ketama("plan", file(current).path())
            .args(more)
            .args(["--traffic", "-"])
            .stdin(input(counted(log))),
    );
    (run.stdout, text(&run.stderr))
}

#[test]
fn planned_load_is_even_on_a_second_sample() {
    let pool = equal_pool(16);
    for (exponent, prefix) in [(0.85, "user"), (0.9, "item"), (0.9, "page")] {
        let [first, second] = [1, 2].map(|seed| zipf(exponent, prefix, seed));
        let (before, _) = plan(pool_text(&pool).as_bytes(), &first, &["--max-move", "0%"]);
        let (after, said) = plan(&before, &first, &[]);
        let [peak_before, peak_after] =
            [&before, &after].map(|planned| peak_load(planned, &second, &pool));
        common::announce(&format!(
            "Zipf {exponent}: {peak_before:.3} to {peak_after:.3} on a second sample\n{said}"
        ));
        assert!(peak_before > 1.25 && peak_after <= 1.02 && said.contains("share of the keys"));
        assert!(Planned::read(&after).0.len() <= 250 * 16);
        assert!(plan(&after, &first, &[]).0 == after);
        let (old, new) = (file(&before), file(&after));
        let change = common::command::diff(&old, &new);
        assert!(change["moved"].as_f64().unwrap() > 0.0 && change["needless"] == 0.0);
    }
}

#[test]
fn a_pool_can_change_and_keep_to_a_limit_under_traffic() {
    let (log, mut target) = (zipf(0.8, "key", 1), equal_pool(7));
    target.remove(0);
    target[0].1 = 300;
    let (current, list) = (pool_text(&equal_pool(5)), file(pool_text(&target)));
    let path = list.path().to_str().unwrap();
    assert!(peak_load(&plan(current.as_bytes(), &log, &[path]).0, &log, &target) < 1.01);
    let step = file(plan(current.as_bytes(), &log, &[path, "--max-move", "3%"]).0);
    assert!(common::command::diff(file(current).path(), &step)["moved"].as_f64().unwrap() <= 0.03);
}

#[test]
fn steps_by_traffic_finish_a_change_of_pool() {
    let (log, list) = (zipf(0.8, "key", 1), file(pool_text(&equal_pool(4))));
    let limit = ["--max-move", "10%"];
    let first = [list.path().to_str().unwrap(), limit[0], limit[1]];
    let mut step = plan(pool_text(&equal_pool(2)).as_bytes(), &log, &first).0;
    for _ in 0..6 {
        step = plan(&step, &log, &limit).0;
    }
    let shares = ketama::Ring::parse(&step).unwrap().shares();
    assert!(shares[2].actual + shares[3].actual > 0.45, "{shares:?}");
    assert!(peak_load(&step, &log, &equal_pool(4)) < 1.01 && !text(&step).contains("steps left"));
}

#[test]
fn a_logs_form_does_not_depend_on_how_it_arrives() {
    let list = file("a:1\n");
    let script = r#"(echo 12 monkeys; sleep 0.2; printf fo; sleep 0.1; echo o) | "$0" show "$@""#;
    let mut shell = Command::new("sh");
    shell.args(["-c", script, env!("CARGO_BIN_EXE_ketama")]).arg(list.path());
    assert_eq!(report(shell.args(["--traffic", "-"]))["traffic"]["requests"], 2);
}

#[test]
fn a_count_without_a_tab_is_warned_of_and_utf32_refused() {
    let list = file("a:1\n");
    let show = |log: &[u8]| {
        let mut show = ketama("show", &list);
        text(&show.args(["--traffic", "-"]).stdin(input(log)).output().unwrap().stderr)
    };
    assert!(show(b"name,count\nuser:1,70\nuser:2,5\n").contains("--count-field"));
    assert!(show(b"user:1 70\nuser:2 5\n").contains("--count-field"));
    assert_eq!(show(b"user:1\nuser:2\n"), "");
    assert!(show(b"\xff\xfe\0\0a\0\0\0").contains("UTF-32"));
}

#[test]
fn a_moving_key_stays_on_its_row() {
    let (old, new) = (file("a:1\n"), file("b:1\n"));
    let mut diff = ketama("diff", &old);
    diff.arg(new.path()).args(["--keys", "-"]).stdin(input("key=x%0Ay%09%25 exp=-1\n"));
    let run = output(&mut diff);
    assert_eq!(text(&run.stdout), "x%0Ay%09%25\ta:1\tb:1\n");
    assert!(text(&run.stderr).contains("URL-encoded"));
}

#[test]
fn a_key_too_hot_is_named_and_a_thin_log_refused() {
    let (pool, mut log) = (equal_pool(8), zipf(0.5, "key", 1));
    log.extend([("home".to_owned(), 500_000), ("news".to_owned(), 500_000)]);
    let (planned, said) = plan(pool_text(&pool).as_bytes(), &log, &[]);
    assert!(said.contains("\"home\" is too hot") && said.contains("\"news\" is too hot"), "{said}");
    // Each has a quarter of all requests, which is twice a fair share.
    assert!(peak_load(&planned, &log, &pool) < 2.02, "{said}");
    let list = file(pool_text(&pool));
    assert!(
        failure(ketama("plan", &list).args(["--traffic", "-"]).stdin(input("a\nb\n")))
            .contains("too thin, with 2 requests")
    );
}

#[test]
fn every_form_of_log_gives_the_same_loads_and_misses() {
    let pools = [3, 4].map(equal_pool);
    let (lists, points) = (
        pools.each_ref().map(|pool| file(pool_text(pool))),
        pools.each_ref().map(|pool| naive::libketama_points(pool)),
    );
    let owner = |side: usize, key: &str| {
        naive::owner("libketama", &points[side], naive::hash(key.as_bytes()))
    };
    let log: Log = (1..=60).map(|number| (format!("é {number}/x"), number)).collect();
    let share = |test: &dyn Fn(&str) -> bool| {
        log.iter().filter(|entry| test(entry.0)).map(|entry| entry.1).sum::<u64>() as f64 / 1830.0
    };
    let each = |line: fn(&str, usize) -> String| {
        log.iter().map(|(key, &count)| line(key, count as usize)).collect::<String>()
    };
    for form in [
        each(|key, count| format!("{key}\n").repeat(count)).into(),
        utf16(&format!("Key\tCount\r\n{}\r\n", counted(&log))),
        each(|key, count| format!("{count:7} {key}\n")).into(),
        (each(|key, count| {
            format!(
                "key={} exp=-1 la=1 cas=2 fetch=no cls=1 size=63\n",
                key.replace("é ", "%C3%A9%20").replace('/', "%2F")
            )
            .repeat(count)
        }) + "END\r\n")
            .into(),
    ] {
        let shown = report(ketama("show", &lists[0]).args(["--traffic", "-"]).stdin(input(&form)));
        let near = |found: &serde_json::Value, expected: f64| {
            (found.as_f64().unwrap() - expected).abs() < 1e-12
        };
        assert!((0..3).all(|server| near(
            &shown["servers"][server]["load"],
            share(&|key| owner(0, key) == server)
        )));
        assert_eq!(
            shown["traffic"]["hottest"][0],
            json!({"key": "é 60/x", "requests": 60, "address": pools[0][owner(0, "é 60/x")].0})
        );
        let found = report(
            ketama("diff", &lists[0])
                .arg(lists[1].path())
                .args(["--traffic", "-"])
                .stdin(input(&form)),
        );
        assert!(near(&found["traffic"]["moved"], share(&|key| owner(0, key) != owner(1, key))));
    }
    let moving = log.keys().filter(|key| owner(0, key) != owner(1, key));
    let expected: String = moving
        .map(|key| format!("{key}\t{}\t{}\n", pools[0][owner(0, key)].0, pools[1][owner(1, key)].0))
        .collect();
    assert_eq!(
        stdout(
            ketama("diff", &lists[0])
                .arg(lists[1].path())
                .args(["--keys", "-"])
                .stdin(input(each(|key, _| format!("{key}\n"))))
        ),
        expected
    );
}

#[test]
fn a_bad_log_is_an_error_with_its_line() {
    let list = file("a:1 1\n");
    for (log, cause) in [
        ("a\t1\nb\t1.5\n", "line 2 is not a key, a tab"),
        ("a\nb\t2\n", "line 2"),
        ("      1 a\nb\n", "line 2 is not a count"),
        ("5\ta\n", "line 1"),
        ("\n", "no requests"),
        ("a\t18446744073709551615\nb\t1\n", "add up"),
    ] {
        assert!(
            failure(ketama("show", &list).args(["--traffic", "-"]).stdin(input(log)))
                .contains(cause),
            "{log}"
        );
    }
    assert_eq!(
        report(ketama("show", &list).args(["--raw", "--traffic", "-"]).stdin(input("a\t7\n")))["traffic"]
            ["hottest"][0]["key"],
        "a\t7"
    );
}

#[test]
#[ignore = "large, in `make test-all`"]
fn millions_of_keys_take_bounded_memory_and_hide_no_hot_one() {
    let list = file(pool_text(&equal_pool(4)));
    let log = file(
        (0..2_000_000)
            .map(
                |number| {
                    if number % 1000 == 0 { "hot\n".to_owned() } else { format!("{number}\n") }
                },
            )
            .collect::<String>(),
    );
    let mut limited = within(56_000);
    limited.arg("show");
    let found = report(limited.arg(list.path()).arg("--traffic").arg(log.path()));
    let hottest = &found["traffic"]["hottest"][0];
    assert_eq!(
        (&hottest["key"], &hottest["requests"], &found["traffic"]["requests"]),
        (&json!("hot"), &json!(2000), &json!(2_000_000))
    );
}
