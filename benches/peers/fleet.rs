//! `ketama warm --follow` on many servers, with a network between it and them.

use std::time::{Duration, Instant};

use ketama::Ring;

use crate::Libraries;
use crate::cache::Connection;
use crate::following::{Following, pause};
use crate::load::Load;
use crate::relay::Relay;
use crate::warm::{builds, start_servers, warm, write_files};

/// More than a marker's size ever changes by.
pub const LARGE: usize = 2000;

pub fn on_many_servers(libraries: &Libraries) {
    relay_alone();
    for (name, build) in builds(libraries) {
        println!("\nThe time to Ready for a million items, with a round trip of 1 ms: {name}");
        time_to_ready(&build);
        println!("A write reaches its other server, of 110 with a round trip of 2 ms: {name}");
        lag(&build);
    }
}

/// What the relay adds beyond the delay that it was asked for is not `warm`'s.
fn relay_alone() {
    println!("\nA round trip through the relay alone");
    let servers = start_servers(1);
    for milliseconds in [1, 2] {
        let relay = Relay::new(&servers, Duration::from_millis(milliseconds));
        let mut connection = Connection::to(relay.options[0].rsplit('=').next().unwrap());
        let mut measure = |_| {
            let start = Instant::now();
            connection.ask("mn");
            1e3 * start.elapsed().as_secs_f64()
        };
        let mut times: Vec<f64> = (0..300).map(&mut measure).collect();
        times.sort_by(f64::total_cmp);
        println!(
            "  set to {milliseconds} ms: median {:.2} ms, 99% within {:.2}",
            times[150], times[296]
        );
    }
}

fn time_to_ready(libraries: &Libraries) {
    let times = [10, 100].map(|count| {
        let servers = start_servers(count + count / 10);
        let (directory, relay) = (
            write_files(&servers[..count], &servers),
            Relay::new(&servers, Duration::from_millis(1)),
        );
        Load::new(
            ["old", "new"].map(|name| Ring::open(directory.path().join(name)).unwrap()),
            1_000_000,
        );
        let start = Instant::now();
        let _following =
            Following::start(warm(libraries, directory.path(), &[]).args(&relay.options));
        println!("  {count} to {} servers: {:.2} s", servers.len(), start.elapsed().as_secs_f64());
        start.elapsed().as_secs_f64()
    });
    println!("  ratio {:.2}", times[1] / times[0]);
}

fn lag(libraries: &Libraries) {
    let servers = start_servers(110);
    let (directory, relay) =
        (write_files(&servers[..100], &servers), Relay::new(&servers, Duration::from_millis(2)));
    let rings = ["old", "new"].map(|name| Ring::open(directory.path().join(name)).unwrap());
    let homes =
        |key: &String| rings.each_ref().map(|ring| ring.servers()[ring.lookup(key)].address());
    Load::new(rings.clone(), 100_000);
    let _following = Following::start(warm(libraries, directory.path(), &[]).args(&relay.options));
    let (hung, keys) = (&servers[109], (0..).map(|number| format!("key:{number}")));
    let mut keys =
        keys.filter(|key| homes(key)[0] != homes(key)[1] && homes(key)[1] != hung.address);
    for case in ["all servers well", "one server hung"] {
        let mut measure = |_| {
            let key = keys.next().unwrap();
            let [mut old, mut new] = homes(&key).map(Connection::to);
            pause();
            let (before, start) = (new.stat("bytes"), Instant::now());
            old.set(&key, &"x".repeat(LARGE));
            // Reading the key itself would mark it too.
            while new.stat("bytes") < before + LARGE as u64 / 2 {
                std::thread::sleep(Duration::from_micros(250));
            }
            1e3 * start.elapsed().as_secs_f64()
        };
        let mut times: Vec<f64> = (0..300).map(&mut measure).collect();
        times.sort_by(f64::total_cmp);
        println!("  {case}: median {:.1} ms, 99% within {:.1}", times[150], times[296]);
        hung.signal(libc::SIGSTOP);
    }
    hung.signal(libc::SIGCONT);
}
