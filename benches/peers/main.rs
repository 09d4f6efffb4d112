//! `make bench`: the installed library beside its peers, in one process.
//!
//! The argument is our `libketama.so.1`; `KETAMA_ORIGINAL` may give the original's.

mod bounds;
mod lookups;
// The bare kernels are not exported, so they are compiled in.
#[allow(dead_code, unused_imports)]
#[path = "../../src/hash/md5/mod.rs"]
mod md5;
#[allow(dead_code)]
#[path = "../../tests/common/peers.rs"]
mod peers;
mod rolls;
mod timing;
mod workload;

use std::path::PathBuf;

use workload::Keys;

pub struct Libraries {
    pub ours: PathBuf,
    pub original: Option<PathBuf>,
}

fn main() {
    let arguments: Vec<String> =
        std::env::args().skip(1).filter(|word| word != "--bench").collect();
    match &arguments[..] {
        [flag, library, file] if flag == rolls::FIRST_ROLL_FLAG => {
            rolls::time_first_roll(library.as_ref(), file.as_ref())
        }
        [flag, library, file] if flag == rolls::MEMORY_FLAG => {
            rolls::measure_memory(library.as_ref(), file.as_ref())
        }
        [ours] => run(&Libraries { ours: ours.into(), original: peers::original_path() }),
        _ => panic!("run this with `make bench`"),
    }
}

fn run(libraries: &Libraries) {
    if libraries.original.is_none() {
        println!("KETAMA_ORIGINAL is not set, so the original libketama is left out.");
    }
    println!("Medians of interleaved rounds; a ratio is the first row's time over this row's.");
    let (short, long) = (Keys::new(14..=35), Keys::new(100..=100));
    for servers in [8, 100] {
        lookups::against_peers(libraries, servers, &short);
        lookups::against_peers(libraries, servers, &long);
        rolls::against_original(libraries, servers);
    }
    rolls::planned(libraries);
    lookups::by_pool_size(libraries, &short);
    lookups::by_threads(libraries, &short);
    lookups::small_batches(libraries, &short);
    bounds::bare_md5(libraries, &short);
    rolls::by_pool_size(libraries);
}
