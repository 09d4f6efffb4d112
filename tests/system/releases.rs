//! What was stored with a release, or written against it, still works and gives its answers.

#[path = "../released/2.0.0/program.rs"]
mod program_2_0_0;
#[path = "../released/2.1.0/program.rs"]
mod program_2_1_0;
#[path = "../released/2.2.0/program.rs"]
mod program_2_2_0;

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use ketama::{Dialect, Ring, ServerFile, Traffic};
use serde_json::Value;

use crate::common::cache::{list_of, start_pool};
use crate::common::extension::{MODULE, php, php_with_memcached};
use crate::common::installed::{PREFIX, compiler, java_with, with_lua};
use crate::common::wheel::python;
use crate::common::{self, output, project, rows, sha256, stdout, vector};

/// Those with programs of their own.
const RELEASES: [&str; 3] = ["2.0.0", "2.1.0", "2.2.0"];
/// What release 2.1.0's programs were run on.
const PLANNED_FILES: [&str; 4] = [
    "files/zones.servers",
    "files/mid-steps.servers",
    "files/modulo.servers",
    "files/redis.servers",
];
/// And release 2.2.0's.
const SEALED_FILES: [&str; 4] = [
    "files/sealed.servers",
    "files/replicas-mid-steps.servers",
    "files/draining.servers",
    "files/uri.servers",
];

fn recorded(release: &str, name: &str) -> PathBuf {
    vector(&format!("release-{release}")).join(name)
}

fn rows_of_every_release(name: &str) -> impl Iterator<Item = Vec<String>> {
    RELEASES
        .into_iter()
        .chain(["2.3.0", "2.4.0"])
        .flat_map(move |release| rows(recorded(release, name)))
}

fn source(release: &str, language: &str) -> PathBuf {
    project(&format!("tests/released/{release}/program.{language}"))
}

fn assert_prints(printed: &str, release: &str, language: &str) {
    let then = fs::read_to_string(recorded(release, &format!("program.{language}.out")));
    // One program prints the first digit of the library's version.
    let major = env!("CARGO_PKG_VERSION_MAJOR");
    let expected = then.unwrap().replace("\n2 29 10778 ", &format!("\n{major} 29 10778 "));
    assert_eq!(printed, expected, "{release}");
}

fn assert_runs(program: &mut Command, release: &str, language: &str) {
    assert_prints(&stdout(program.current_dir(recorded(release, ""))), release, language);
}

/// The start of the SHA-256 of what `show --points` and `lookup` of the keys 1 to 500 print.
fn placement_digest(ring: &Ring) -> String {
    let address = |server: usize| ring.servers()[server].address_bytes();
    let mut printed = format!("Numpoints in continuum: {}\n", ring.points().len()).into_bytes();
    for point in ring.points() {
        printed.extend(
            [address(point.server), format!(" ({})\n", point.position).as_bytes()].concat(),
        );
    }
    for key in (1..=500).map(|key| key.to_string()) {
        printed.extend([key.as_bytes(), b"\t", address(ring.lookup(&key)), b"\n"].concat());
    }
    sha256(printed)[..16].to_owned()
}

fn assert_places(text: &[u8], row: &[String]) {
    let ring = Ring::parse(text).unwrap_or_else(|error| panic!("{row:?}: {error}"));
    assert_eq!([ring.dialect().to_string(), placement_digest(&ring)], row[1..], "{row:?}");
    assert_eq!(row[1].parse::<Dialect>().unwrap(), ring.dialect());
}

#[test]
fn its_files_keep_their_placement_and_dialect_strings() {
    for row in rows_of_every_release("placements.tsv") {
        assert_places(&fs::read(vector(&row[0])).unwrap(), &row);
    }
}

#[test]
fn messy_files_that_it_loaded_keep_their_placement() {
    for row in rows(recorded("2.0.0", "messy.tsv")) {
        let mut pieces = row[0].split('%');
        let mut text = pieces.next().unwrap().as_bytes().to_vec();
        for piece in pieces {
            text.push(u8::from_str_radix(&piece[..2], 16).unwrap());
            text.extend(piece[2..].bytes());
        }
        assert_places(&text, &row);
    }
}

/// Later releases may add fields and candidates, and word messages otherwise.
fn assert_holds(now: &Value, then: &Value, place: &str) {
    match then {
        Value::Object(fields) => fields.iter().for_each(|(name, then)| {
            let place = format!("{place}.{name}");
            assert_holds(now.get(name).unwrap_or_else(|| panic!("{place} is gone")), then, &place);
        }),
        Value::Array(candidates) if place.ends_with(".candidates") => {
            assert_holds(&now[0], &candidates[0], &format!("{place}[0]"));
            for then in candidates {
                let mut now = now.as_array().unwrap().iter();
                let same = now.find(|now| now["dialect"] == then["dialect"]);
                assert_holds(same.unwrap_or(&Value::Null), then, &format!("{place}[]"));
            }
        }
        Value::Array(items) => {
            assert_eq!(now.as_array().map(Vec::len), Some(items.len()), "{place}");
            (0..items.len()).for_each(|index| assert_holds(&now[index], &items[index], place));
        }
        _ if place.ends_with(".message") => assert!(now.is_string(), "{place}"),
        _ => assert_eq!(now, then, "{place}"),
    }
}

#[test]
fn its_flags_exit_statuses_and_json_fields_remain() {
    for row in rows_of_every_release("commands.tsv") {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ketama"));
        let run = command.args(row[0].split(' ')).current_dir(vector("")).output().unwrap();
        if row[0].starts_with("pin --balance") {
            // CHANGELOG.md has its upgrade step.
            assert_eq!(run.status.code(), Some(2));
            continue;
        }
        assert_eq!(run.status.code().unwrap().to_string(), row[1], "{}", row[0]);
        if row[0].contains("--json") {
            let now = serde_json::from_slice(&run.stdout).unwrap();
            assert_holds(&now, &serde_json::from_str(&row[2]).unwrap(), &row[0]);
        } else if row[2] != "any" {
            // A rewritten file may gain notes.
            let lines = run
                .stdout
                .split_inclusive(|&byte| byte == b'\n')
                .filter(|line| !line.starts_with(b"# "))
                // Only a planned file had the line that stops the original.
                .filter(|line| {
                    !line.starts_with(b" # ") || common::text(&run.stdout).contains("=planned")
                });
            assert_eq!(sha256(lines.collect::<Vec<_>>().concat()), row[2], "{}", row[0]);
        }
    }
}

#[test]
fn its_symbols_are_exported() {
    let library = common::peers::Loaded::new(&PREFIX.join("lib/libketama.so.1"));
    for row in rows_of_every_release("symbols.txt") {
        assert!(library.has(&row[0]), "{row:?}");
    }
}

#[test]
fn its_c_program_runs_with_its_headers_and_with_ours() {
    let directory = tempfile::tempdir().unwrap();
    for (release, files) in
        RELEASES.into_iter().zip([&["files/pinned.servers"][..], &PLANNED_FILES, &SEALED_FILES])
    {
        for headers in [recorded(release, "include"), PREFIX.join("include")] {
            let program = directory.path().join("program");
            let mut compile = compiler(false);
            compile.arg("-I").arg(headers).arg(source(release, "c"));
            compile.arg("-o").arg(&program).arg(PREFIX.join("lib/libketama.so.1"));
            output(compile.args(["-lmemcached", "-lhashkit"]));
            let mut run = Command::new(program);
            assert_runs(run.args(files).env("LD_LIBRARY_PATH", PREFIX.join("lib")), release, "c");
        }
    }
}

#[test]
fn its_php_program_runs() {
    for (release, files) in
        RELEASES.into_iter().zip([&["files/balanced.servers"][..], &PLANNED_FILES])
    {
        assert_runs(php(&MODULE).arg(source(release, "php")).args(files), release, "php");
    }
    assert_runs(
        php_with_memcached().arg(source("2.2.0", "php")).args(SEALED_FILES),
        "2.2.0",
        "php",
    );
}

#[test]
fn its_python_program_runs() {
    assert_runs(python().arg(source("2.1.0", "py")).args(PLANNED_FILES), "2.1.0", "py");
    assert_runs(python().arg(source("2.2.0", "py")).args(SEALED_FILES), "2.2.0", "py");
}

#[test]
fn its_lua_program_runs() {
    let mut lua = Command::new("luajit");
    with_lua(lua.arg(source("2.2.0", "lua")).args(SEALED_FILES), &PREFIX, "5.1");
    assert_runs(&mut lua, "2.2.0", "lua");
}

#[test]
fn its_java_program_runs() {
    let (directory, pool) = (tempfile::tempdir().unwrap(), start_pool(2));
    let file = directory.path().join("pool");
    fs::write(&file, list_of(&pool)).unwrap();
    let mut java = java_with(&project("tests/released/2.2.0/Program.java"), directory.path());
    assert_runs(java.arg("Program").args(SEALED_FILES).env("POOL", file), "2.2.0", "java");
}

#[test]
fn its_rust_program_runs() {
    let printed = program_2_0_0::run(&vector("libketama/weighted-8.servers"));
    assert_prints(&printed.unwrap(), "2.0.0", "rs");
    let printed = program_2_1_0::run(&recorded("2.1.0", PLANNED_FILES[0]));
    // It took the first peak by the old weights. By the new, no server that stays has a key yet.
    let printed = printed.unwrap().replace("[0.000000, 0.250000]", "[1.000000, 0.250000]");
    assert_prints(&printed, "2.1.0", "rs");
    let printed = program_2_2_0::run(&recorded("2.2.0", SEALED_FILES[0]));
    assert_prints(&printed.unwrap(), "2.2.0", "rs");
}

/// That release said so only in a sentence, without which a plan by traffic skips the change of pool.
#[test]
fn its_unfinished_plan_is_finished() {
    let file = ServerFile::open(recorded("2.1.0", "files/mid-growth.servers")).unwrap();
    let mut traffic = Traffic::new(&file.ring().unwrap()).unwrap();
    // Few keys, so that evening their load alone would move next to nothing.
    (0..400).for_each(|key| traffic.add(key.to_string(), 1000));
    let finished = Ring::parse(file.plan_for_traffic(None, 1.0, &traffic).unwrap().text).unwrap();
    assert!(finished.shares().iter().all(|share| (share.actual - 0.25).abs() < 0.02));
}

#[test]
fn its_steps_for_replicas_are_finished() {
    for (release, name) in [
        ("2.2.0", "replicas-mid-steps"),
        ("2.3.0", "two-replicas-mid-steps"),
        ("2.3.0", "zone-mid-steps"),
        ("2.4.0", "pending"),
    ] {
        let mut text = fs::read(recorded(release, &format!("files/{name}.servers"))).unwrap();
        let step = |text: &[u8]| ServerFile::new("", text).plan(None, 0.05).unwrap();
        for left in (0..=step(&text).steps_left.unwrap()).rev() {
            let plan = step(&text);
            assert!(
                plan.steps_left == Some(left) && !plan.replicas.unwrap().exceeds_bound,
                "{name}"
            );
            text = plan.text;
        }
        let shares = Ring::parse(text).unwrap().shares();
        assert!(shares.iter().all(|share| (share.actual - share.fair).abs() < 1e-6), "{name}");
    }
}

/// A fleet is upgraded host by host. Each case has a file that this release writes, the placement that
/// release 2.4.0 read from it, and the file that its own `plan` wrote from that for one more server.
#[test]
fn release_2_4_0_reads_what_this_one_writes_and_the_reverse() {
    for row in rows(recorded("2.4.0", "later/cases.tsv")) {
        let [name, arguments, placement, replanned] = &row[..] else { panic!() };
        let mut command = Command::new(env!("CARGO_BIN_EXE_ketama"));
        let written = output(command.args(arguments.split(' ')).current_dir(vector(""))).stdout;
        let read =
            |ending: &str| fs::read(recorded("2.4.0", &format!("later/{name}.{ending}"))).unwrap();
        assert!(
            written == read("written"),
            "{name}: record release 2.4.0's reading of the new form"
        );
        assert_eq!(&placement_digest(&Ring::parse(written).unwrap()), placement);
        let ring = Ring::parse(read("replanned")).unwrap();
        assert_eq!((&placement_digest(&ring), ring.warnings()), (replanned, &[][..]), "{name}");
    }
}

/// Release 2.1.0 planned these from sealed files, and put the new server after the end line.
#[test]
fn what_release_2_1_0_made_of_later_files_keeps_its_placement() {
    for row in rows(recorded("2.1.0", "later/cases.tsv")) {
        let ring = Ring::open(recorded("2.1.0", &format!("later/{}.replanned", row[0]))).unwrap();
        assert_eq!((&placement_digest(&ring), ring.warnings()), (&row[4], &[][..]), "{row:?}");
    }
}
