//! The `ketama` command, as a process.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use serde_json::{Value, json};

use crate::common::command::{diff, failure, file, ketama, report};
use crate::common::{
    self, equal_pool, input, naive, output, pool_text, rows, stdout, text, vector, vector_cases,
};

#[test]
fn lookup_gives_the_recorded_answers() {
    for case in ["libketama", "nginx"].into_iter().flat_map(vector_cases) {
        let answers = fs::read_to_string(case.with_extension("tsv")).unwrap();
        let keys: Vec<String> =
            rows(case.with_extension("tsv")).into_iter().map(|row| row[0].clone()).collect();
        assert_eq!(stdout(ketama("lookup", &case).arg("--").args(&keys)), answers);
        // Long enough that reads end in the middle of lines.
        let stream = (keys.join("\r\n") + "\n").repeat(100);
        assert!(
            stdout(ketama("lookup", &case).stdin(input(stream.trim_end()))) == answers.repeat(100)
        );
    }
}

#[test]
fn lookup_takes_any_bytes_and_answers_each_line_at_once() {
    let pool = equal_pool(9);
    let (list, points) = (file(pool_text(&pool)), naive::libketama_points(&pool));
    let mut child =
        ketama("lookup", &list).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let (mut keys, mut answers) =
        (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()));
    for key in [&b"plain"[..], b"", b"\xff\0\t "] {
        keys.write_all(&[key, b"\n"].concat()).unwrap();
        let mut line = Vec::new();
        answers.read_until(b'\n', &mut line).unwrap();
        let address = &pool[naive::owner("libketama", &points, naive::hash(key))].0;
        assert_eq!(line, [key, b"\t", address.as_bytes(), b"\n"].concat());
    }
    drop(keys);
    assert!(child.wait().unwrap().success());
    assert!(
        failure(ketama("lookup", &list).stdin(fs::File::open("/dev/zero").unwrap()))
            .contains("16 MiB")
    );
}

#[test]
fn lookup_with_replicas_and_servers_down() {
    let (all, fewer) =
        (file("#ketama dialect=stable\na\nb\nc\n"), file("#ketama dialect=stable\na\nc\n"));
    let keys: Vec<String> = (0..100).map(|number| number.to_string()).collect();
    for replicas in ["1", "2", "5"] {
        let skipping = stdout(ketama("lookup", &all).args(&keys).args([
            "--down",
            "b",
            "--replicas",
            replicas,
        ]));
        assert_eq!(
            skipping,
            stdout(ketama("lookup", &fewer).args(&keys).args(["--replicas", replicas]))
        );
        assert!(
            skipping
                .lines()
                .all(|line| line.split('\t').count() == if replicas == "1" { 2 } else { 3 })
        );
    }
    assert!(
        failure(ketama("lookup", &fewer).args(["key", "--down", "b"])).contains("not in the list")
    );
    assert!(
        failure(ketama("lookup", &fewer).args(["key", "--down", "a", "--down", "c"]))
            .contains("is down")
    );
}

#[test]
fn down_takes_a_whole_zone() {
    let list = file("#ketama dialect=stable\na zone=x\nb zone=x\nc zone=y\n");
    for zone in ["x", "zone=x"] {
        assert_eq!(
            stdout(ketama("lookup", &list).args(["1", "2", "--replicas", "3", "--down", zone])),
            "1\tc\n2\tc\n"
        );
    }
}

#[test]
fn check_agrees_with_the_recorded_cases() {
    for row in rows(vector("files/cases.txt")) {
        let path = vector("files").join(&row[0]);
        let (found, plain) =
            (report(&mut ketama("check", &path)), ketama("check", &path).output().unwrap());
        let (code, finding) = match row[1].as_str() {
            "ok" => (0, &found["error"]),
            "warn" => (3, &found["warnings"][0]),
            _ => (1, &found["error"]),
        };
        let original = match row[4].as_str() {
            "same ring" => "same",
            "another ring" => "different",
            _ => "fails",
        };
        assert_eq!(
            (plain.status.code(), plain.stderr.is_empty()),
            (Some(code), code != 1),
            "{row:?}"
        );
        assert_eq!(finding["line"].as_u64().unwrap_or(0).to_string(), row[2], "{row:?}");
        assert_eq!(found["original"], original, "{row:?}");
    }
    for (servers, original) in [(117, "same"), (118, "fails")] {
        assert_eq!(
            report(&mut ketama("check", file(pool_text(&equal_pool(servers))).path()))["original"],
            original
        );
    }
    assert_eq!(
        report(&mut ketama("check", file("twenty-four-bytes.lan:11 1\n").path()))["fits_ketama_h"],
        false
    );
}

#[test]
fn check_can_require_other_readers() {
    let code = |text: &str, reader| {
        ketama("check", file(text).path())
            .args(["--require", reader])
            .output()
            .unwrap()
            .status
            .code()
    };
    for (text, original, ketama_h) in [
        ("a:1 1\n", 0, 0),
        ("a:1,1\n", 1, 0),
        ("twenty-three-bytes.la:1 1\n", 1, 0),
        ("twenty-four-bytes.lan:11 1\n", 1, 1),
    ] {
        assert_eq!(
            (code(text, "original"), code(text, "ketama.h")),
            (Some(original), Some(ketama_h)),
            "{text}"
        );
    }
    assert_eq!(report(&mut ketama("check", "missing"))["original"], Value::Null);
}

#[test]
fn check_puts_no_price_on_an_unclear_line() {
    for text in ["\"a:1 600\n", "a 11211 600\n", ";a:1 600\n", "a:1 600 b:1 300\n"] {
        let list = file(text);
        assert_eq!(
            report(&mut ketama("check", &list))["mending"]["unclear_lines"],
            json!([1]),
            "{text}"
        );
        assert!(!common::text(&ketama("check", &list).output().unwrap().stdout).contains('%'));
    }
}

#[test]
fn check_prices_the_mending() {
    for (messy, corrected, unclear) in [
        ("a:1 600\nb:1 300", "a:1 600\nb:1 300\n", json!([])),
        ("a:1 600 x\nb:1 1,024\nc:1 9G\n", "a:1 600\nb:1 1024\nc:1 9\n", json!([3])),
        ("a:1 6\nb:1 3\na:1 6\n", "a:1 6\nb:1 3\n", json!([])),
    ] {
        let (messy, corrected) = (file(messy), file(corrected));
        let moved = &diff(&messy, &corrected)["moved"];
        assert!(moved.as_f64().unwrap() > 0.01);
        assert_eq!(
            report(&mut ketama("check", &messy))["mending"],
            json!({"moved": moved, "unclear_lines": unclear})
        );
    }
}

#[test]
fn show_gives_the_points_and_their_shares() {
    let pool = vec![("a:1".to_owned(), 3), ("b:1".to_owned(), 1)];
    let (list, points) = (file(pool_text(&pool)), naive::libketama_points(&pool));
    assert!(stdout(ketama("show", &list).arg("--points")) == naive::printed(&pool));
    let arcs = points.iter().zip(points.iter().cycle().skip(1)).filter(|(_, next)| next.1 == 0);
    let share = arcs.map(|(point, next)| f64::from(next.0.wrapping_sub(point.0))).sum::<f64>()
        / 2_f64.powi(32);
    let found = report(&mut ketama("show", &list));
    let near = |value: &Value, expected: f64| (value.as_f64().unwrap() - expected).abs() < 1e-12;
    assert!(
        near(&found["servers"][0]["share"], share) && near(&found["peak_to_mean"], 2.0 * share)
    );
    assert_eq!(
        (&found["servers"][0]["points"], &found["servers"][0]["fair_share"]),
        (&json!(240), &json!(0.75))
    );
}

#[test]
fn lookup_gives_json() {
    let (case, row) =
        (vector("libketama/weighted-8.servers"), &rows(vector("libketama/weighted-8.tsv"))[0]);
    let answer = json!({"key": row[0], "address": row[1], "replicas": [row[1]]});
    assert_eq!(report(ketama("lookup", &case).args([&row[0], &row[0]])), json!([answer, answer]));
    assert_eq!(report(ketama("lookup", &case).stdin(input(""))), json!([]));

    let list = file("#ketama dialect=stable\na:1\nb:1\nc:1\n");
    let mut lookup = ketama("lookup", &list);
    let found = report(lookup.args(["--replicas", "3", "--down", "b:1"]).stdin(input(b"\"\xff\n")));
    assert_eq!((&found[0]["key"], &found[0]["key_hex"]), (&json!("\"\u{fffd}"), &json!("22ff")));
    assert!([json!(["a:1", "c:1"]), json!(["c:1", "a:1"])].contains(&found[0]["replicas"]));
}

#[test]
fn check_is_calm_about_a_list_that_the_original_never_read() {
    let list = file("cache-0.cache.default.svc.cluster.local:11211\n");
    assert_eq!(
        stdout(&mut ketama("check", &list)),
        "1 server, dialect libketama, 0 warnings.\n\
         Fingerprint: e7b73a3aa161bbb5\n\
         If you call ketama_roll from C: it needs addresses of 23 bytes at most (line 1).\n\
         If you still run the original libketama: it cannot load this file.\n"
    );
    assert_eq!(report(&mut ketama("check", &list))["original"], "fails");
}

#[test]
fn an_address_stays_text() {
    let list = file(b"<a>&\"\x1b[2J\xff 5\n]]>\xef\xbf\xbf 5\n");
    let other = file("a:1 1\n");
    for command in [&mut ketama("show", &list), ketama("diff", &list).arg(other.path())] {
        let picture = stdout(command.arg("--svg"));
        let picture = roxmltree::Document::parse(&picture).unwrap();
        assert!(picture.descendants().any(|node| node.text() == Some("<a>&\"\\u{1b}[2J\u{fffd}")));
    }
    assert_eq!(
        report(&mut ketama("show", &list))["servers"][0]["address"],
        "<a>&\"\x1b[2J\u{fffd}"
    );
    let table = output(&mut ketama("show", &list));
    assert!(!table.stdout.contains(&0x1b) && !table.stderr.contains(&0x1b));
    assert!(failure(&mut ketama("pin", &list)).contains("cannot pin"));
}

#[test]
fn diff_finds_the_needless_moves_that_pinning_removes() {
    let [old, new] = [60, 61].map(|count| file(pool_text(&equal_pool(count))));
    let needless = diff(&old, &new)["needless"].as_f64().unwrap();
    assert!((0.02..0.03).contains(&needless), "{needless}");

    let pinned = stdout(&mut ketama("pin", &old));
    let (old, new) = (file(&pinned), file(pinned + "new:1 40\n"));
    let found = report(ketama("diff", &old).arg(new.path()).arg("--ranges"));
    assert_eq!(
        (&found["needless"], &found["moved"]),
        (&json!(0.0), &found["servers"][60]["gained"])
    );
    let ranges = found["ranges"].as_array().unwrap();
    assert!(!ranges.is_empty() && ranges.iter().all(|range| range["to"] == "new:1"));
    let plain = stdout(ketama("diff", &old).arg(new.path()).arg("--ranges"));
    assert_eq!(plain.lines().filter(|line| line.ends_with("\tnew:1")).count(), ranges.len());
}

#[test]
fn diff_across_hashes_says_that_it_is_sampled() {
    let (old, new) = (file("a\nb\n"), file("#ketama dialect=nginx\na\nb\n"));
    assert_eq!(diff(&old, &new)["exact"], false);
    assert!(stdout(ketama("diff", &old).arg(new.path())).contains("sampled"));
    assert!(
        failure(ketama("diff", &old).arg(new.path()).arg("--ranges"))
            .contains("hash keys differently")
    );
}

#[test]
fn pin_keeps_every_point_and_comment() {
    let loadable = rows(vector("files/cases.txt")).into_iter().filter(|row| row[1] != "error");
    for case in vector_cases("libketama")
        .into_iter()
        .chain(loadable.map(|row| vector("files").join(&row[0])))
    {
        let before = fs::read(&case).unwrap();
        let pinned = file(output(&mut ketama("pin", &case)).stdout);
        assert!(
            stdout(ketama("show", &pinned).arg("--points"))
                == stdout(ketama("show", &case).arg("--points")),
            "{case:?}"
        );
        assert_eq!(output(&mut ketama("pin", &pinned)).stdout, fs::read(&pinned).unwrap());
        assert_eq!(fs::read(&case).unwrap(), before);
    }
    let pinned =
        stdout(&mut ketama("pin", file("# top\n\na:1 600 # rack 1\nb:1 600 rack2\n").path()));
    assert!(pinned.starts_with("#ketama dialect=stable\n") && pinned.contains("Every reader"));
    assert!(
        pinned.ends_with(
            "\n# top\n\na:1\t40\t# rack 1\nb:1\t40\t# was: b:1 600 rack2\n# ketama-state: end\n"
        ),
        "{pinned}"
    );
    assert!(failure(&mut ketama("pin", vector("nginx/equal.servers"))).contains("cannot pin"));
}

#[test]
fn pin_keeps_the_hash() {
    let list = vector("stable/xxh3.servers");
    let pinned = stdout(&mut ketama("pin", &list));
    assert!(pinned.starts_with("#ketama dialect=stable hash=xxh3\n"));
    assert_eq!(diff(&list, file(pinned))["moved"], 0.0);
}

#[test]
fn pin_makes_no_directive_of_a_comment() {
    for text in [
        " ; #ketama dialect=dalli\na:1 1\n",
        "#ketama dialect=libketama #ketama dialect=dalli\na:1 1\n",
    ] {
        let pinned = stdout(&mut ketama("pin", file(text).path()));
        assert!(
            pinned.ends_with("\n# #ketama dialect=dalli\na:1\t40\n# ketama-state: end\n"),
            "{pinned}"
        );
    }
}

#[test]
fn a_closed_pipe_ends_quietly_and_a_full_disk_does_not() {
    let list = vector("libketama/weighted-117.servers");
    for (subcommand, list, code) in
        [("show", &list, 0), ("pin", &list, 0), ("check", &vector("files/unit.servers"), 3)]
    {
        for flags in
            [&[][..], &["--json"]].into_iter().take(if subcommand == "pin" { 1 } else { 2 })
        {
            let (_, closed) = std::io::pipe().unwrap();
            let run = ketama(subcommand, list).args(flags).stdout(closed).output().unwrap();
            assert_eq!((run.status.code(), text(&run.stderr)), (Some(code), String::new()));
        }
    }
    assert!(
        failure(ketama("pin", &list).stdout(fs::File::create("/dev/full").unwrap()))
            .contains("cannot write")
    );
    assert!(failure(&mut ketama("show", "missing")).contains("No such file"));
}

#[test]
fn check_warns_of_a_server_with_many_times_its_share() {
    for servers in [2, 10] {
        let list = file(format!(
            "#ketama dialect=twemproxy hash=crc32\n{}",
            pool_text(&equal_pool(servers))
        ));
        let run = ketama("check", &list).output().unwrap();
        let warning = format!("gets 100.00% of the keys, {servers}.0 times its share");
        assert!(run.status.code() == Some(3) && text(&run.stdout).contains(&warning), "{run:?}");
    }
}
