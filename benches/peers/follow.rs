//! `ketama warm --follow` beside two passes and no warming, while three busy hosts switch.

use std::time::{Duration, Instant};

use ketama::Ring;

use crate::Libraries;
use crate::cache::Connection;
use crate::following::{Following, pause};
use crate::load::{HOSTS, Load};
use crate::servers::Daemon;
use crate::warm::{start_servers, warm, write_files};

const ITEMS: usize = 300_000;
const OPERATIONS_A_SECOND: f64 = 21_000.0;

/// Keeps the load at its rate.
struct Driver {
    load: Load,
    start: Instant,
}

impl Driver {
    fn step(&mut self) {
        match self.load.operations as f64 > self.start.elapsed().as_secs_f64() * OPERATIONS_A_SECOND
        {
            true => std::thread::sleep(Duration::from_micros(200)),
            false => self.load.step(),
        }
    }

    fn work_for(&mut self, seconds: u64) {
        let start = Instant::now();
        while start.elapsed().as_secs() < seconds {
            self.step();
        }
    }

    fn work_during(&mut self, command: &mut std::process::Command) {
        let mut child = command.spawn().unwrap();
        while child.try_wait().unwrap().is_none() {
            (0..20).for_each(|_| self.step());
        }
        assert!(child.wait().unwrap().success());
    }
}

/// Of all their threads, in seconds.
fn processor_time(servers: &[Daemon]) -> f64 {
    let of = |server: &Daemon| {
        let mut connection = Connection::to(&server.address);
        connection.send("stats\r\n");
        let lines = std::iter::repeat_with(|| connection.line()).take_while(|line| line != "END");
        lines
            .filter_map(|line| {
                line.strip_prefix("STAT rusage_")?.split_once(' ')?.1.parse::<f64>().ok()
            })
            .sum::<f64>()
    };
    servers.iter().map(of).sum()
}

pub fn against_two_passes(libraries: &Libraries) {
    println!(
        "\nThe moved keys of {ITEMS}, as three servers become four and three hosts switch in six seconds"
    );
    for way in ["no warming", "two passes", "--follow"] {
        let servers = start_servers(4);
        let directory = write_files(&servers[..3], &servers);
        let rings = ["old", "new"].map(|name| Ring::open(directory.path().join(name)).unwrap());
        let mut driver = Driver { load: Load::new(rings, ITEMS), start: Instant::now() };
        let command = |options| warm(libraries, directory.path(), options);
        let mut following = None;
        match way {
            "two passes" => (0..2).for_each(|_| driver.work_during(&mut command(&[]))),
            "--follow" => {
                let started =
                    following.insert(Following::spawn(&mut command(&["--quiet-for", "2"])));
                started.wait_for("ready", || driver.step());
            }
            _ => {}
        }
        (driver.load.operations, driver.start) = (0, Instant::now());
        driver.work_for(1);
        let (before, start, done) =
            (processor_time(&servers), Instant::now(), driver.load.operations);
        for host in 0..HOSTS {
            driver.load.hosts[host] = 1;
            driver.work_for(if host + 1 < HOSTS { 3 } else { 0 });
        }
        let rate = (driver.load.operations - done) as f64 / start.elapsed().as_secs_f64();
        let cost = 100.0 * (processor_time(&servers) - before) / start.elapsed().as_secs_f64();
        match (way, &mut following) {
            (_, Some(following)) => drop(following.wait_for_the_finish(|| driver.step())),
            ("two passes", _) => driver.work_during(&mut command(&["--finish"])),
            _ => driver.work_for(3),
        }
        let (faults, [wrong, _, left]) = (driver.load.faults, driver.load.audit(1));
        println!(
            "  {way:<11}{:>6} stale reads{:>7} misses; at the end {wrong} wrong, {left} left behind; {rate:.0} requests/s, servers at {cost:.0}% of a core",
            faults.stale_reads, faults.misses
        );
    }
}

/// How soon a write and a delete reach the other side, and how fast every key is checked.
pub fn lag(libraries: &Libraries) {
    for items in [100_000, 4_000_000] {
        let servers = start_servers(2);
        let directory = write_files(&servers[..1], &servers[1..]);
        crate::warm::fill(&servers[0], items, 20);
        let mut following = Following::start(&mut warm(libraries, directory.path(), &[]));
        let [mut old, mut new] = [0, 1].map(|side| Connection::to(&servers[side].address));
        print!("  {items:>9} moved keys:");
        for (name, command) in [("set", "set key:# 0 0 3\r\nnew"), ("delete", "delete key:#")] {
            // Reading the key on the other side would be a hint of its own.
            let counter = if name == "set" { "total_items" } else { "delete_hits" };
            let measure = |key: usize| {
                let (before, start) = (new.stat(counter), Instant::now());
                old.ask(&command.replace('#', &key.to_string()));
                while new.stat(counter) == before {
                    std::thread::sleep(Duration::from_micros(100));
                }
                let time = 1e3 * start.elapsed().as_secs_f64();
                pause();
                time
            };
            let mut times: Vec<f64> = (0..500).map(measure).collect();
            times.sort_by(f64::total_cmp);
            print!("  {name} {:.1} ms, 99% within {:.1};", times[250], times[494]);
        }
        let start = Instant::now();
        following.interrupt();
        println!(
            "  a listing and a sweep at full speed {:.0} keys/s",
            items as f64 / start.elapsed().as_secs_f64()
        );
    }
}
