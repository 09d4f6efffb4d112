//! What a look-up costs when servers or zones are down, tiny or full, at 1,000 servers.

use std::ffi::{c_char, c_void};
use std::hint::black_box;

use crate::Libraries;
use crate::peers::Loaded;
use crate::timing::Race;
use crate::workload::Keys;

const SERVERS: usize = 1000;
/// Few, since an earlier release may take a millisecond for each.
const KEYS: usize = 200;

type Ring = *const c_void;
type Choice = fn(usize) -> bool;

/// With three zones, and the last server's line as given.
fn pool(last: &str) -> String {
    let line = |server: usize| {
        format!("10.0.{}.{}:11211 40 zone=z{}\n", server / 256, server % 256, server % 3)
    };
    format!(
        "#ketama dialect=stable\n{}10.1.0.0:11211 {last}\n",
        (0..SERVERS - 1).map(line).collect::<String>()
    )
}

pub fn at_a_thousand_servers(libraries: &Libraries, keys: &Keys) {
    let builds = libraries.other_builds.iter().map(|(name, path)| (name.as_str(), path));
    for (name, path) in [("ours", &libraries.ours)].into_iter().chain(builds) {
        let library = Loaded::new(path);
        let parse: extern "C" fn(*const u8, usize) -> Ring = library.function("ketama_ring_parse");
        let replicas: extern "C" fn(
            Ring,
            *const c_char,
            usize,
            *const u8,
            *mut u32,
            usize,
        ) -> usize = library.function("ketama_ring_replicas_skipping");
        let bounded: extern "C" fn(Ring, *const c_char, usize, *const u32, u64, u32) -> u32 =
            library.function("ketama_ring_lookup_bounded");
        let [even, tiny_zone, tiny_server] = ["40 zone=z0", "1 zone=z3", "1 zone=z0"]
            .map(pool)
            .map(|text| parse(text.as_ptr(), text.len()));
        let (keys, mut race) = (&keys.texts[..KEYS], Race::default());

        let all_but_the_last: Choice = |server| server != SERVERS - 1;
        let cases: [(&str, Ring, usize, Choice); _] = [
            ("three replicas, three zones up", even, 3, |_| false),
            ("three replicas, two zones up", even, 3, |server| server % 3 == 1),
            ("three replicas, one zone up", even, 3, |server| server % 3 != 1),
            ("three replicas, one server in ten down", even, 3, |server| server % 10 == 0),
            ("four replicas, the fourth zone tiny", tiny_zone, 4, |_| false),
            ("one replica, one server up", even, 1, all_but_the_last),
            ("one replica, one tiny server up", tiny_server, 1, all_but_the_last),
            ("one replica, none up", tiny_server, 1, |_| true),
        ];
        for (title, ring, wanted, is_down) in cases {
            let (down, mut found) =
                ((0..SERVERS).map(|server| u8::from(is_down(server))).collect::<Vec<_>>(), [0; 4]);
            race.time(title, KEYS, move || {
                for key in keys {
                    black_box(replicas(
                        ring,
                        key.as_ptr(),
                        key.count_bytes(),
                        down.as_ptr(),
                        found.as_mut_ptr(),
                        wanted,
                    ));
                }
            });
        }
        let cases: [(&str, Ring, Choice); _] = [
            ("bounded, none full", even, |_| false),
            ("bounded, one server with room", even, all_but_the_last),
            ("bounded, one tiny server with room", tiny_server, all_but_the_last),
            ("bounded, all full, one zone tiny", tiny_zone, |_| true),
        ];
        for (title, ring, is_full) in cases {
            let loads: Vec<u32> =
                (0..SERVERS).map(|server| 1000 * u32::from(is_full(server))).collect();
            race.time(title, KEYS, move || {
                for key in keys {
                    black_box(bounded(
                        ring,
                        key.as_ptr(),
                        key.count_bytes(),
                        loads.as_ptr(),
                        1000,
                        125,
                    ));
                }
            });
        }
        race.run(&format!("{SERVERS} servers in zones, {name}"));
    }
}
