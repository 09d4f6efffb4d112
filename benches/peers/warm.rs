//! `ketama warm` beside `memcached-tool dump`, on real servers on loopback.

use std::process::{Command, Stdio};
use std::time::Instant;

use crate::Libraries;
use crate::cache::Connection;
use crate::servers::{free_address, memcached_with};
use crate::timing::Race;

const ITEMS: usize = 100_000;
const VALUE_BYTES: usize = 200;

/// Every item moves, from one server to another. The dump only reads.
pub fn against_dump(libraries: &Libraries) {
    let [source, destination] = [(); 2].map(|()| memcached_with(free_address(), &["-m", "256"]));
    let value = "x".repeat(VALUE_BYTES);
    let set = |number| format!("set key:{number} 0 0 {VALUE_BYTES} noreply\r\n{value}\r\n");
    let mut connection = Connection::to(&source.address);
    connection.send((0..ITEMS).map(set).collect::<String>());
    connection.ask("mn");

    let directory = tempfile::tempdir().unwrap();
    for (name, server) in [("old", &source), ("new", &destination)] {
        std::fs::write(directory.path().join(name), format!("{} 1\n", server.address)).unwrap();
    }
    let time = |command: &mut Command| {
        let start = Instant::now();
        assert!(command.stdout(Stdio::null()).stderr(Stdio::null()).status().unwrap().success());
        start.elapsed().as_nanos() as f64 / ITEMS as f64
    };
    let mut race = Race::default();
    race.measure("memcached-tool dump", || {
        time(
            Command::new("/usr/share/memcached/scripts/memcached-tool")
                .args([&source.address, "dump"]),
        )
    });
    race.measure("ketama warm", || {
        let mut connection = Connection::to(&destination.address);
        connection.send(
            (0..ITEMS).map(|number| format!("delete key:{number} noreply\r\n")).collect::<String>(),
        );
        assert_eq!(connection.stat("curr_items"), 0);
        let mut warm = Command::new(libraries.ours.with_file_name("../bin/ketama"));
        warm.args(["warm", "old", "new", "--force"]).current_dir(&directory);
        let nanoseconds = time(warm.env("XDG_STATE_HOME", directory.path()));
        assert_eq!(connection.stat("curr_items"), ITEMS as u64);
        nanoseconds
    });
    race.run(&format!("An item of {VALUE_BYTES} bytes, of {ITEMS}"));
}
