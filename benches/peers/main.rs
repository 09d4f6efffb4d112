//! `make bench`: the installed library beside its peers, in one process.
//!
//! The first argument is our `libketama.so.1`. Each later one is `NAME=PATH` for another build of
//! ours, or the name of a section to run alone. `KETAMA_ORIGINAL` may give the original's library.

mod bounds;
#[allow(dead_code)]
#[path = "../../tests/common/cache.rs"]
mod cache;
mod crates;
mod dialects;
mod failures;
mod fleet;
mod follow;
#[allow(dead_code)]
#[path = "../../tests/common/following.rs"]
mod following;
#[allow(dead_code)]
#[path = "../../tests/common/http.rs"]
mod http;
#[allow(dead_code)]
#[path = "../../tests/common/load.rs"]
mod load;
mod lookups;
mod nginx;
// The bare kernels are not exported, so they are compiled in.
#[allow(dead_code, unused_imports)]
#[path = "../../src/hash/mod.rs"]
mod hash;
#[allow(dead_code)]
#[path = "../../tests/common/peers.rs"]
mod peers;
mod plans;
mod relay;
mod rolls;
#[allow(dead_code)]
#[path = "../../tests/common/servers.rs"]
mod servers;
mod timing;
mod warm;
#[path = "../../tests/common/web.rs"]
mod web;
mod workload;

use std::path::PathBuf;

use workload::Keys;

pub struct Libraries {
    pub ours: PathBuf,
    pub other_builds: Vec<(String, PathBuf)>,
    pub original: Option<PathBuf>,
}

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match &arguments[..] {
        [flag, library, file] if flag == rolls::FIRST_ROLL_FLAG => {
            rolls::time_first_roll(library.as_ref(), file.as_ref())
        }
        [flag, library, file] if flag == rolls::MEMORY_FLAG => {
            rolls::measure_memory(library.as_ref(), file.as_ref())
        }
        [ours, rest @ ..] => {
            let builds = rest.iter().filter_map(|word| word.split_once('='));
            let other_builds = builds.map(|(name, path)| (name.into(), path.into())).collect();
            let sections: Vec<&String> = rest.iter().filter(|word| !word.contains('=')).collect();
            let original = peers::original_path();
            run(&Libraries { ours: ours.into(), other_builds, original }, &sections);
        }
        _ => panic!("run this with `make bench`"),
    }
}

fn run(libraries: &Libraries, chosen: &[&String]) {
    if libraries.original.is_none() {
        println!("KETAMA_ORIGINAL is not set, so the original libketama is left out.");
    }
    println!("Medians of interleaved rounds; a ratio is the first row's time over this row's.");
    let (short, long) = (Keys::new(14..=35), Keys::new(100..=100));
    let sections: [(&str, &dyn Fn()); _] = [
        ("peers", &|| {
            for servers in [8, 100] {
                lookups::against_peers(libraries, servers, &short);
                lookups::against_peers(libraries, servers, &long);
            }
        }),
        ("crates", &|| {
            crates::lookups(&short);
            crates::lookups(&Keys::new(24..=24));
            crates::builds();
        }),
        ("dialects", &|| dialects::by_dialect(libraries, &short)),
        ("keys", &|| dialects::by_keys(libraries)),
        ("rolls", &|| {
            rolls::against_original(libraries, 8);
            rolls::against_original(libraries, 100);
            rolls::planned(libraries);
            rolls::watched(libraries);
        }),
        ("scaling", &|| {
            lookups::by_pool_size(libraries, &short);
            lookups::by_threads(libraries, &short);
            rolls::by_pool_size(libraries);
        }),
        ("failures", &|| failures::at_a_thousand_servers(libraries, &short)),
        ("batches", &|| lookups::small_batches(libraries, &short)),
        ("plans", &|| {
            plans::steps();
            plans::zones();
        }),
        ("check", &|| plans::check(libraries)),
        ("warm", &|| warm::against_dump(libraries)),
        ("warm-scale", &|| warm::by_size(libraries)),
        ("follow", &|| follow::against_no_warming(libraries)),
        ("follow-busy", &|| follow::on_hard_pools(libraries)),
        ("follow-full", &|| follow::on_a_full_pool(libraries)),
        ("follow-faults", &|| follow::under_faults(libraries)),
        ("fleet", &|| fleet::on_many_servers(libraries)),
        ("nginx", &|| nginx::against_its_own_hash(libraries)),
        ("bounds", &|| bounds::bare_hashes(libraries, &short)),
    ];
    let names = sections.map(|(name, _)| name);
    assert!(chosen.iter().all(|word| names.contains(&word.as_str())), "the sections are {names:?}");
    for (name, section) in sections {
        if chosen.is_empty() || chosen.iter().any(|word| *word == name) {
            section();
        }
    }
}
