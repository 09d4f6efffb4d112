//! The planner, judged by a naive reader of its files.

use std::collections::HashMap;
use std::fs;

use fastrand::Rng;
use ketama::{OriginalReading, Plan, Ring, ServerFile, WarningKind};

use crate::common::command::{diff, failure, file, ketama, report};
use crate::common::planned::{Planned, SPACE};
use crate::common::{
    self, Pool, equal_pool, naive, output, pool_text, rows, stdout, text, vector, vector_cases,
};

fn plan(current: &[u8], target: Option<&Pool>, max_move: f64) -> Plan {
    let target = target.map(|pool| ServerFile::new("target", pool_text(pool)));
    ServerFile::new("current", current).plan(target.as_ref(), max_move).unwrap()
}

fn adopted(dialect: &str, pool: &Pool) -> Vec<u8> {
    plan(format!("#ketama dialect={dialect}\n{}", pool_text(pool)).as_bytes(), None, 0.0).text
}

#[test]
fn every_recorded_pool_is_adopted_with_no_key_moved_and_then_balanced() {
    for case in common::RECORDED_DIALECTS.into_iter().flat_map(vector_cases) {
        let (current, old) = (fs::read(&case).unwrap(), Ring::open(&case).unwrap());
        let adopted = plan(&current, None, 0.0).text;
        let ring = Ring::parse(&adopted).unwrap();
        for row in rows(case.with_extension("tsv")) {
            assert_eq!(ring.servers()[ring.lookup(&row[0])].address(), row[1], "{case:?}");
        }
        assert_eq!(
            (old.diff(&ring).is_exact(), old.diff(&ring).moved(), ring.warnings()),
            (true, 0.0, &[][..])
        );
        assert_eq!(ServerFile::new("", adopted).original_reading(), OriginalReading::Fails);

        let balanced = plan(&current, None, 1.0).text;
        let is_narrow = ring
            .dialect()
            .to_string()
            .split(' ')
            .any(|word| ["hash=crc32", "hash=fnv1a_15"].contains(&word));
        for share in Ring::parse(&balanced).unwrap().shares() {
            assert!(
                (share.actual - share.fair).abs() * if is_narrow { 32768.0 } else { SPACE as f64 }
                    < 1.0,
                "{case:?}"
            );
        }
        assert!(plan(&balanced, None, 1.0).text == balanced, "{case:?}");
    }
}

#[test]
fn a_narrow_hash_is_balanced_over_the_values_it_has() {
    for dialect in ["python-memcached", "twemproxy hash=crc32"] {
        let ring =
            Ring::parse(plan(&adopted(dialect, &equal_pool(3)), Some(&equal_pool(4)), 1.0).text)
                .unwrap();
        let mut counts = [0; 4];
        // Sixteen bits of key reach every value of a 15-bit CRC twice.
        (0..=u16::MAX).for_each(|key| counts[ring.lookup(key.to_le_bytes())] += 1);
        assert_eq!(counts, [16384; 4], "{dialect}");
    }
}

/// Goes to `pool` in steps, checks each, and returns the last file.
fn change(mut current: Vec<u8>, pool: &Pool, max_move: f64) -> Vec<u8> {
    let total: u128 = pool.iter().map(|server| u128::from(server.1)).sum();
    let fair = pool.iter().map(|(address, weight)| {
        (address.as_str(), u128::from(*weight * SPACE) as f64 / total as f64)
    });
    let fair: HashMap<&str, f64> = fair.collect();
    let surplus = |holdings: &HashMap<&str, u64>, server: &str| {
        holdings.get(server).map_or(0.0, |&held| held as f64) - fair.get(server).unwrap_or(&0.0)
    };
    let mut old = Planned::read(&current);
    let holdings = old.holdings();
    let (least, slack): (f64, f64) = (
        holdings.keys().map(|server| surplus(&holdings, server).max(0.0)).sum(),
        holdings.len() as f64,
    );
    let (mut moved_in_all, mut steps_left) = (0, None);
    while steps_left != Some(0) {
        let step = plan(&current, Some(pool), max_move);
        let (new, holdings, mut moved) = (Planned::read(&step.text), old.holdings(), 0);
        for ((from, to), amount) in
            old.flows(&new).into_iter().filter(|((from, to), amount)| from != to && *amount > 0)
        {
            assert!(
                surplus(&holdings, from) > 0.0 && surplus(&holdings, to) < 0.0,
                "{from} to {to}"
            );
            moved += amount;
        }
        // The last step takes the few positions that rounding left, which would else need a step.
        let rounding = if step.steps_left == Some(0) { 256.0 / SPACE as f64 } else { 0.0 };
        assert!(step.moved == moved as f64 / SPACE as f64 && step.moved <= max_move + rounding);
        assert!(steps_left.is_none_or(|before| step.steps_left < Some(before)));
        (moved_in_all, steps_left, current, old) =
            (moved_in_all + moved, step.steps_left, step.text, new);
    }
    assert!((moved_in_all as f64 - least).abs() <= slack, "{moved_in_all} against {least}");
    let holdings = old.holdings();
    assert!(
        holdings.keys().chain(fair.keys()).all(|server| surplus(&holdings, server).abs() < 1.0)
    );
    current
}

#[test]
fn random_histories_stay_exact_and_move_the_least() {
    let mut random = Rng::with_seed(1);
    for dialect in
        ["libketama", "dalli", "haproxy", "gomemcache", "pecl-memcache", "twemproxy-modula"]
    {
        let mut pool = common::random_pool(&mut random, 12, 50);
        let mut current = adopted(dialect, &pool);
        for turn in 0..50 {
            for edit in 0..random.usize(1..4) {
                let index = random.usize(..pool.len());
                match random.u8(..5) {
                    0 if pool.len() > 1 => drop(pool.remove(index)),
                    1 => pool[index].1 = 0,
                    2 => pool[index].1 = random.u64(1..1000),
                    _ => pool.insert(index, (format!("new{turn}-{edit}:1"), random.u64(1..100))),
                }
            }
            pool[0].1 = pool[0].1.max(1);
            current = change(current, &pool, random.choice([1.0, 1.0, 0.3, 0.07]).unwrap());
            let again = plan(&current, None, 1.0);
            assert!(again.moved == 0.0 && again.text == current);
            assert_eq!(
                Ring::parse(&current).unwrap().servers().len(),
                pool.iter().filter(|server| server.1 > 0).count()
            );
        }
        assert!(Planned::read(&current).0.len() <= 250 * pool.len());
    }
}

#[test]
#[ignore = "large, in `make test-all`"]
fn hundreds_of_changes_do_not_wear_a_ring_out() {
    for (dialect, size, most_gain, max_move) in
        [("libketama", 8, 0.35, 1.0), ("gomemcache", 8, 0.35, 0.05), ("libketama", 100, 0.15, 1.0)]
    {
        let (mut random, mut pool) = (Rng::with_seed(2), equal_pool(size));
        let mut current = adopted(dialect, &pool);
        for turn in 1..=300 {
            if pool.len() < size || (pool.len() <= size + 2 && random.bool()) {
                pool.push((format!("new{turn}:1"), 100));
            } else {
                pool.remove(random.usize(..pool.len()));
            }
            let is_checked = size < 100 || turn % 20 == 0;
            current = if is_checked {
                change(current, &pool, max_move)
            } else {
                plan(&current, Some(&pool), 1.0).text
            };
            if is_checked && turn > 100 && pool.len() >= size {
                let planned = Planned::read(&current);
                assert!(
                    planned.0.len() <= 250 * pool.len() && current.len() <= 9 * planned.0.len()
                );
                assert!(planned.worst_failover_gain() <= most_gain, "{dialect} {size} {turn}");
            }
        }
    }
}

#[test]
fn keys_go_up_to_the_written_points() {
    let text = plan(pool_text(&equal_pool(5)).as_bytes(), Some(&equal_pool(7)), 1.0).text;
    let (planned, ring) = (Planned::read(&text), Ring::parse(&text).unwrap());
    for key in (0..2000).map(|key| key.to_string()) {
        assert_eq!(
            ring.servers()[ring.lookup(&key)].address(),
            planned.owner(naive::hash(key.as_bytes()).into())
        );
    }
}

/// Checked by the tests above when it was recorded; here it holds every platform to the same points.
#[test]
fn the_same_input_gives_the_same_points() {
    let text =
        plan(&fs::read(vector("libketama/weighted-8.servers")).unwrap(), Some(&equal_pool(9)), 0.5)
            .text;
    let recorded = fs::read(vector("planned/halfway.planned")).unwrap();
    assert!(Planned::read(&text).0 == Planned::read(&recorded).0);
}

#[test]
fn a_draining_server_is_no_part_of_the_mean() {
    let step = plan(pool_text(&equal_pool(2)).as_bytes(), Some(&equal_pool(1)), 0.1).text;
    assert_eq!(ketama::Share::peak_to_mean(&Ring::parse(&step).unwrap().shares()), 1.0);

    let headless = &step[step.iter().position(|&byte| byte == b'\n').unwrap()..];
    assert!(Ring::parse(headless).unwrap_err().to_string().contains("that `ketama plan` wrote"));
}

#[test]
fn hand_edits() {
    let text =
        String::from_utf8(plan(pool_text(&equal_pool(4)).as_bytes(), None, 1.0).text).unwrap();
    let (old, line) = (Ring::parse(&text).unwrap(), text.lines().nth(5).unwrap());
    assert!(line.starts_with("10.0.0.2:11211\t100\t"));
    let edited = |new: &str| Ring::parse(text.replace(line, new));

    let deleted = edited("").unwrap();
    assert!(old.diff(&deleted).transfers().unwrap().all(|transfer| transfer.from == 1));
    let replaced = edited(&line.replace("10.0.0.2", "new")).unwrap();
    assert!(old.ranges().eq(replaced.ranges()) && replaced.warnings().is_empty());
    for (new, number) in [
        (line.replace("\t100", "\t200"), 6),
        (line.replace("\t100", "\t4294967396"), 6),
        (format!("{line}\nnew:1 100"), 7),
        (format!("{line}\nnew{line}"), 7),
    ] {
        let ring = edited(&new).unwrap();
        let [warning] = ring.warnings() else { panic!("{:?}", ring.warnings()) };
        assert!(old.diff(&ring).moved() == 0.0 && warning.to_string().contains("ketama plan"));
        assert_eq!(warning.line(), Some(number));
    }
    let start = line.find('=').unwrap() + 1;
    for at in start..line.len() {
        let other = if &line[at..=at] == "A" { "B" } else { "A" };
        for damaged in [
            &line[..at],
            &[&line[..at], &line[at + 1..]].concat(),
            &[&line[..at], other, &line[at + 1..]].concat(),
        ] {
            assert_eq!(edited(damaged).unwrap_err().line(), Some(6), "{damaged}");
        }
    }
}

#[test]
fn a_file_that_the_original_would_load_gets_a_warning() {
    let text = text(&adopted("gomemcache", &equal_pool(2)));
    let unguarded: String =
        text.split_inclusive('\n').filter(|line| !line.starts_with(" #")).collect();
    assert_eq!(
        Ring::parse(unguarded).unwrap().warnings()[0].kind(),
        &WarningKind::OriginalWouldLoad
    );
}

#[test]
fn comments_and_order_survive_and_a_draining_server_stays_until_it_is_empty() {
    let current =
        file("#ketama dialect=stable # why\n# rack 1\nb:1 40 # old\n\nc:1 40\na:1 40 # keep\n");
    let target = file("# not this\nz:1 5 # fresh\na:1 5 # nor this\nc:1 5\n");
    let without_points = |text: &str| {
        let cut = |line: &str| {
            line.split('\t')
                .filter(|field| !field.starts_with("points="))
                .collect::<Vec<_>>()
                .join(" ")
        };
        text.lines()
            .skip(3)
            .filter(|line| !line.starts_with("# ketama-state:"))
            .map(cut)
            .collect::<Vec<_>>()
            .join("|")
    };
    let step = output(ketama("plan", &current).arg(target.path()).args(["--max-move", "20%"]));
    assert_eq!(
        without_points(&text(&step.stdout)),
        "# why|# rack 1|b:1 0 # old||c:1 5|a:1 5 # keep|z:1 5 # fresh"
    );
    let said = text(&step.stderr);
    assert!(
        said.contains("ketama plan NEW_FILE --max-move 20% -o NEXT_FILE")
            && said.contains("moves 20.00%")
            && said.contains("; 1 step left\n"),
        "{said}"
    );
    let last = stdout(&mut ketama("plan", file(step.stdout).path()));
    assert_eq!(without_points(&last), "# why|# rack 1|# old||c:1 5|a:1 5 # keep|z:1 5 # fresh");
}

#[test]
fn blanks_before_a_lone_cr_do_not_make_a_second_plan_differ() {
    let once = plan(b"# note \ra:1 # more \rb:1", None, 1.0).text;
    assert!(plan(&once, None, 1.0).text == once);
}

#[test]
fn show_check_and_diff_judge_by_the_target_weights() {
    let current = file(pool_text(&equal_pool(12)));
    let planned = stdout(&mut ketama("plan", &current));
    let found = diff(&current, file(&planned).path());
    assert!(found["moved"].as_f64().unwrap() > 0.01 && found["needless"] == 0.0);
    assert!(
        stdout(&mut ketama("check", file(&planned).path())).contains("Each server has its share")
    );

    let doubled = file(planned.replacen("\t100\t", "\t200\t", 1));
    let peak = report(&mut ketama("show", &doubled))["peak_to_fair"].as_f64().unwrap();
    assert!((peak - 13.0 / 12.0).abs() < 1e-6);
    assert!(text(&ketama("check", &doubled).output().unwrap().stdout).contains("would move 7.05%"));
}

#[test]
fn bad_target_lists_are_refused() {
    let current = file("a:1 1\n");
    for (target, cause) in
        [("a:1 0\n", "every weight is 0"), ("a:1 2G\n", "has a unit"), ("", "No valid server")]
    {
        assert!(
            failure(ketama("plan", &current).arg(file(target).path())).contains(cause),
            "{target}"
        );
    }
    for amount in ["5", "101%", "nan%", "%"] {
        assert_eq!(
            ketama("plan", &current).args(["--max-move", amount]).output().unwrap().status.code(),
            Some(2)
        );
    }
    assert!(
        failure(&mut ketama("plan", file("#ketama dialect=planned\na:1\n").path()))
            .contains("needs points=")
    );
}

#[test]
#[ignore = "large, in `make test-all`"]
fn a_long_command_shows_progress_on_a_terminal_only() {
    use std::io::Read;
    use std::process::{Command, Stdio};
    let (list, go_on) = (file("a:1 1\n"), file(""));
    let slow = format!(
        "(echo key; while [ -e {} ]; do sleep 0.05; done) | {} lookup {}",
        go_on.path().display(),
        env!("CARGO_BIN_EXE_ketama"),
        list.path().display()
    );
    let piped = || Stdio::piped();
    let mut off_terminal =
        Command::new("sh").args(["-c", &slow]).stdout(piped()).stderr(piped()).spawn().unwrap();
    // It has begun, so it has run for at least as long as the next.
    off_terminal.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    let mut on_terminal = Command::new("script");
    on_terminal.args(["-qec", &format!("{slow} >/dev/null"), "/dev/null"]).env("TERM", "xterm");
    let mut on_terminal = on_terminal.stdin(Stdio::null()).stdout(piped()).spawn().unwrap();
    let (mut terminal, mut shown) = (on_terminal.stdout.take().unwrap(), String::new());
    while !shown.contains("ketama: looking up, line 1,") {
        let mut byte = [0];
        terminal.read_exact(&mut byte).unwrap();
        shown.push(byte[0].into());
    }
    drop(go_on);
    terminal.read_to_string(&mut shown).unwrap();
    assert!(on_terminal.wait().unwrap().success() && shown.ends_with("\r\x1b[2K"), "{shown:?}");
    assert_eq!(off_terminal.wait_with_output().unwrap().stderr, b"");
}
