//! The time and memory of making a ring.

use std::ffi::{c_char, c_void};
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use crate::Libraries;
use crate::peers::{Libketama, Loaded, c_path};
use crate::timing::Race;
use crate::workload::{OurRing, Pool};

pub const FIRST_ROLL_FLAG: &str = "--first-roll";
pub const MEMORY_FLAG: &str = "--memory";

/// Run in a process of its own.
pub fn time_first_roll(library: &Path, file: &Path) {
    let (library, file) = (Libketama::new(library), c_path(file));
    let start = Instant::now();
    println!("{}", library.with(&file, |_| start.elapsed().as_nanos()).unwrap());
}

fn in_child(flag: &str, library: &Path, pool: &Pool) -> String {
    let mut child = Command::new(std::env::current_exe().unwrap());
    let output = child.arg(flag).arg(library).arg(pool.file.path()).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap().trim_end().to_owned()
}

fn first_roll(library: &Path, pool: &Pool) -> f64 {
    in_child(FIRST_ROLL_FLAG, library, pool).parse().unwrap()
}

pub fn against_original(libraries: &Libraries, servers: usize) {
    const CYCLES: usize = 100;
    let pool = &Pool::new(servers, "libketama");
    let path = &c_path(pool.file.path());
    let (mut again, mut first) = (Race::default(), Race::default());
    let original = libraries.original.iter().map(|file| ("original", file));
    let other_builds = libraries.other_builds.iter().map(|(name, file)| (name.as_str(), file));
    for (name, file) in original.chain([("ours", &libraries.ours)]).chain(other_builds) {
        let library = Libketama::new(file);
        again.time(name, CYCLES, move || {
            (0..CYCLES).for_each(|_| library.with(path, |_| ()).unwrap())
        });
        first.measure(name, move || first_roll(file, pool));
    }
    again.run(&format!("{servers} servers, roll and smoke of an unchanged file"));
    first.run(&format!("{servers} servers, first roll in a fresh process"));
}

pub fn planned(libraries: &Libraries) {
    const CYCLES: usize = 100;
    let (library, mut race) = (Libketama::new(&libraries.ours), Race::default());
    let pools = [
        ("libketama", Pool::new(100, "libketama")),
        ("planned", Pool::new(100, "libketama").planned()),
    ];
    for (name, pool) in &pools {
        let path = c_path(pool.file.path());
        race.time(*name, CYCLES, move || {
            (0..CYCLES).for_each(|_| library.with(&path, |_| ()).unwrap())
        });
    }
    race.run("100 servers, roll and smoke of an unchanged file, by dialect");
}

pub fn watched(libraries: &Libraries) {
    const CYCLES: usize = 100_000;
    let (library, pool) = (Loaded::new(&libraries.ours), Pool::new(100, "libketama"));
    let open: extern "C" fn(*const c_char, u32) -> *const c_void =
        library.function("ketama_watch_open");
    let ring: extern "C" fn(*const c_void) -> *const c_void = library.function("ketama_watch_ring");
    let [free_ring, free_watch]: [extern "C" fn(*const c_void); 2] =
        ["ketama_ring_free", "ketama_watch_free"].map(|name| library.function(name));
    let watch = open(c_path(pool.file.path()).as_ptr(), 1000);
    assert!(!watch.is_null());
    let mut race = Race::default();
    race.time("ketama_watch_ring, and freeing it", CYCLES, || {
        (0..CYCLES).for_each(|_| free_ring(ring(watch)))
    });
    race.run("The current ring of a watched file");
    free_watch(watch);
}

pub fn by_pool_size(libraries: &Libraries) {
    let pools = [100, 1000, 10_000, 100_000].map(|servers| Pool::new(servers, "libketama"));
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
        println!(
            "  {:<44}{}",
            format!("{} servers", pool.servers.len()),
            in_child(MEMORY_FLAG, &libraries.ours, pool)
        );
    }
}

/// Run in a process of its own, whose cache is empty.
pub fn measure_memory(library: &Path, file: &Path) {
    let libketama = Libketama::new(library);
    let before = heap_bytes();
    let _ring = OurRing::open(library, file);
    let compact = heap_bytes() - before;
    let per_point =
        |points: usize| [compact, heap_bytes() - before].map(|bytes| bytes / points as f64);
    let [without, with] =
        libketama.with(&c_path(file), |rolled| per_point(rolled.points().len())).unwrap();
    println!("{without:>12.1}{with:>12.1}");
}

fn heap_bytes() -> f64 {
    // SAFETY: it only reads the allocator's counters.
    let heap = unsafe { libc::mallinfo2() };
    (heap.uordblks + heap.hblkhd) as f64
}
