//! `ketama warm` on real servers on loopback: beside `memcached-tool dump`, and as the pool grows.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use tempfile::TempDir;

use crate::Libraries;
use crate::cache::{Connection, list_of};
use crate::following::{Following, pause};
use crate::servers::{Daemon, free_address, memcached_with};

const ITEMS: usize = 500_000;
const VALUE_BYTES: usize = 200;

pub fn start_servers(count: usize) -> Vec<Daemon> {
    (0..count).map(|_| memcached_with(free_address(), &["-m", "4000"])).collect()
}

pub fn write_files(old: &[Daemon], new: &[Daemon]) -> TempDir {
    let directory = tempfile::tempdir().unwrap();
    for (name, servers) in [("old", old), ("new", new)] {
        std::fs::write(directory.path().join(name), list_of(servers)).unwrap();
    }
    directory
}

pub fn warm(libraries: &Libraries, directory: &Path, options: &[&str]) -> Command {
    let mut warm = Command::new(libraries.ours.with_file_name("../bin/ketama"));
    warm.args(["warm", "old", "new"]).args(options).current_dir(directory);
    // Release 2.4.0 keeps a journal.
    warm.env("XDG_STATE_HOME", directory).stdout(Stdio::null()).stderr(Stdio::null());
    warm
}

pub fn fill(server: &Daemon, items: usize, value_bytes: usize) {
    let (mut connection, value) = (Connection::to(&server.address), "x".repeat(value_bytes));
    let set = |number| format!("set key:{number} 0 0 {value_bytes} noreply\r\n{value}\r\n");
    for first in (0..items).step_by(100_000) {
        connection.send((first..items.min(first + 100_000)).map(set).collect::<String>());
    }
    connection.ask("mn");
}

fn peak_bytes(following: &Following) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", following.id())).unwrap();
    let field = status.split_whitespace().skip_while(|word| *word != "VmHWM:").nth(1);
    1024.0 * field.unwrap().parse::<f64>().unwrap()
}

/// This build, and the last release if one was given.
pub fn builds(libraries: &Libraries) -> Vec<(&'static str, Libraries)> {
    let last = libraries.other_builds.iter().find(|build| build.0 == "last-release");
    let paths =
        [("this build", Some(&libraries.ours)), ("last release", last.map(|build| &build.1))];
    let only =
        |ours: &PathBuf| Libraries { ours: ours.clone(), other_builds: Vec::new(), original: None };
    paths.into_iter().filter_map(|(name, path)| Some((name, only(path?)))).collect()
}

/// The seconds until it is ready.
fn follow(libraries: &Libraries, directory: &Path) -> (f64, Following) {
    let start = Instant::now();
    let mut following = Following::spawn(&mut warm(libraries, directory, &["--force"]));
    // Each line of progress gives it more time.
    while following.next(pause)["event"] != "ready" {}
    (start.elapsed().as_secs_f64(), following)
}

/// Every item moves, from one server to another. The dump only reads.
pub fn against_dump(libraries: &Libraries) {
    println!("\nAn item of {VALUE_BYTES} bytes, of {ITEMS}");
    for (name, build) in builds(libraries) {
        let servers = start_servers(2);
        fill(&servers[0], ITEMS, VALUE_BYTES);
        let mut dump = Command::new("/usr/share/memcached/scripts/memcached-tool");
        dump.args([&servers[0].address, "dump"]).stdout(Stdio::null()).stderr(Stdio::null());
        let start = Instant::now();
        assert!(dump.status().unwrap().success());
        let dumping = start.elapsed().as_secs_f64();
        let (seconds, _) = follow(&build, write_files(&servers[..1], &servers[1..]).path());
        assert!(Connection::to(&servers[1].address).stat("curr_items") >= ITEMS as u64);
        println!(
            "  {name:<14}ready in {seconds:.2} s; {:.1} times as fast as memcached-tool dump",
            dumping / seconds
        );
    }
}

pub fn by_size(libraries: &Libraries) {
    println!("\nA moving key of about 12 bytes, with a value of 20");
    for items in [1_000_000, 10_000_000] {
        for (name, build) in builds(libraries) {
            let servers = start_servers(2);
            fill(&servers[0], items, 20);
            let (seconds, following) =
                follow(&build, write_files(&servers[..1], &servers[1..]).path());
            let microseconds = 1e6 * seconds / items as f64;
            let bytes = peak_bytes(&following) / items as f64;
            println!("  {name:<14}{items:>9} keys: {microseconds:.1} µs, {bytes:.0} B");
        }
    }
}
