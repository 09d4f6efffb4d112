//! `ketama warm` on real servers on loopback: beside `memcached-tool dump`, and as the pool grows.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use tempfile::TempDir;

use crate::Libraries;
use crate::cache::{Connection, list_of};
use crate::following::{Following, pause};
use crate::servers::{Daemon, free_address, memcached_with};
use crate::timing::Race;

const ITEMS: usize = 100_000;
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

/// The seconds that it takes, and its peak memory in bytes.
pub fn run(command: &mut Command) -> (f64, f64) {
    let (start, mut child, mut peak) = (Instant::now(), command.spawn().unwrap(), 0.0);
    while child.try_wait().unwrap().is_none() {
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
        let field = status.split_whitespace().skip_while(|word| *word != "VmHWM:").nth(1);
        peak = field.map_or(peak, |field| 1024.0 * field.parse::<f64>().unwrap());
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    assert!(child.wait().unwrap().success(), "{command:?}");
    (start.elapsed().as_secs_f64(), peak)
}

/// Every item moves, from one server to another. The dump only reads.
pub fn against_dump(libraries: &Libraries) {
    let source = start_servers(1);
    fill(&source[0], ITEMS, VALUE_BYTES);
    let mut race = Race::default();
    race.measure("memcached-tool dump", || {
        let mut dump = Command::new("/usr/share/memcached/scripts/memcached-tool");
        dump.args([&source[0].address, "dump"]).stdout(Stdio::null()).stderr(Stdio::null());
        1e9 * run(&mut dump).0 / ITEMS as f64
    });
    race.measure("ketama warm", || {
        let destination = start_servers(1);
        let directory = write_files(&source, &destination);
        let (seconds, _) = run(&mut warm(libraries, directory.path(), &["--force"]));
        assert!(Connection::to(&destination[0].address).stat("curr_items") >= ITEMS as u64);
        1e9 * seconds / ITEMS as f64
    });
    race.run(&format!("An item of {VALUE_BYTES} bytes, of {ITEMS}"));
}

pub fn by_size(libraries: &Libraries) {
    println!("\nA moving key of about 12 bytes, with a value of 20");
    for items in [2_000_000, 20_000_000] {
        let servers = start_servers(2);
        let directory = write_files(&servers[..1], &servers[1..]);
        fill(&servers[0], items, 20);
        let (seconds, peak) = run(&mut warm(libraries, directory.path(), &[]));
        print!(
            "  {items:>9} keys: first pass {:.1} µs, {:.0} B;",
            1e6 * seconds / items as f64,
            peak / items as f64
        );
        let mut following = Following::spawn(&mut warm(libraries, directory.path(), &[]));
        // Each line of progress gives it more time.
        while following.next(pause)["event"] != "ready" {}
        let sweep = following.wait_for("status", pause)["sweep_seconds"].as_f64().unwrap();
        println!(" a sweep {:.0} keys/s", items as f64 / sweep);
    }
}
