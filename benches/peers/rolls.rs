//! The time and memory of making a ring.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use crate::Libraries;
use crate::peers::{Libketama, c_path};
use crate::timing::Race;
use crate::workload::{OurRing, Pool};

pub const CHILD_FLAG: &str = "--first-roll";

/// Run in a process of its own.
pub fn time_first_roll(library: &Path, file: &Path) {
    let (library, file) = (Libketama::new(library), c_path(file));
    let start = Instant::now();
    println!("{}", library.with(&file, |_| start.elapsed().as_nanos()).unwrap());
}

fn first_roll(library: &Path, pool: &Pool) -> f64 {
    let mut child = Command::new(std::env::current_exe().unwrap());
    let output = child.arg(CHILD_FLAG).arg(library).arg(pool.file.path()).output().unwrap();
    String::from_utf8(output.stdout).unwrap().trim().parse().unwrap()
}

pub fn against_original(libraries: &Libraries, servers: usize) {
    const CYCLES: usize = 100;
    let pool = &Pool::new(servers, "");
    let path = &c_path(pool.file.path());
    let (mut again, mut first) = (Race::default(), Race::default());
    for (name, file) in
        libraries.original.iter().map(|file| ("original", file)).chain([("ours", &libraries.ours)])
    {
        let library = Libketama::new(file);
        again.time(name, CYCLES, move || {
            (0..CYCLES).for_each(|_| library.with(path, |_| ()).unwrap())
        });
        first.measure(name, move || first_roll(file, pool));
    }
    again.run(&format!("{servers} servers, roll and smoke of an unchanged file"));
    first.run(&format!("{servers} servers, first roll in a fresh process"));
}

pub fn by_pool_size(libraries: &Libraries) {
    // The comment keeps these files out of the cache that the earlier runs filled.
    let pools = [100, 1000, 10_000, 100_000].map(|servers| Pool::new(servers, "# fresh\n"));
    let mut race = Race::default();
    for pool in &pools[1..] {
        let servers = pool.servers.len();
        race.measure(format!("{servers} servers"), move || {
            first_roll(&libraries.ours, pool) / servers as f64
        });
    }
    race.run("First roll, per server");

    println!(
        "\nHeap bytes a point, servers and file text included: without and with the mcs array"
    );
    for pool in &pools {
        let before = heap_bytes();
        let _ring = OurRing::open(&libraries.ours, pool);
        let compact = heap_bytes() - before;
        let measure =
            |points: usize| [compact, heap_bytes() - before].map(|bytes| bytes / points as f64);
        let library = Libketama::new(&libraries.ours);
        let [without, with] = library
            .with(&c_path(pool.file.path()), |rolled| measure(rolled.points().len()))
            .unwrap();
        println!("  {:<44}{without:>12.1}{with:>12.1}", format!("{} servers", pool.servers.len()));
    }
}

fn heap_bytes() -> f64 {
    // SAFETY: it only reads the allocator's counters.
    let heap = unsafe { libc::mallinfo2() };
    (heap.uordblks + heap.hblkhd) as f64
}
