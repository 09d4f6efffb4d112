//! `ketama warm --follow` beside two passes and no warming, while three busy hosts switch.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use ketama::Ring;

use crate::Libraries;
use crate::cache::Connection;
use crate::following::Following;
use crate::load::{HOSTS, Load};
use crate::relay::Relay;
use crate::servers::{Daemon, free_address, memcached_with};
use crate::warm::{warm, write_files};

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

struct Pool {
    counts: [usize; 2],
    round_trip: Duration,
    /// Reads a second beside the application's, in batches, whose answers are not judged.
    more_reads: usize,
    megabytes: &'static str,
}

const PLAIN: Pool =
    Pool { counts: [3, 4], round_trip: Duration::ZERO, more_reads: 0, megabytes: "4000" };

pub fn against_two_passes(libraries: &Libraries) {
    println!(
        "\nThe moved keys of {ITEMS}, as three servers become four and three hosts switch in six seconds"
    );
    ["no warming", "two passes"].into_iter().for_each(|way| switch(libraries, &PLAIN, way));
    let last_release = libraries.other_builds.iter().find(|build| build.0 == "last-release");
    // The counts are small and vary, so the two releases take turns.
    for _ in 0..3 {
        switch(libraries, &PLAIN, "--follow");
        if let Some((_, path)) = last_release {
            let last = Libraries { ours: path.clone(), other_builds: Vec::new(), original: None };
            switch(&last, &PLAIN, "last release");
        }
    }
}

pub fn on_hard_pools(libraries: &Libraries) {
    let round_trip = Duration::from_millis(1);
    for (title, pool) in [
        ("40 servers become 44, 1 ms away", Pool { counts: [40, 44], round_trip, ..PLAIN }),
        (
            "4 servers become 5, 1 ms away, under 150,000 requests a second",
            Pool { counts: [4, 5], round_trip, more_reads: 129_000, ..PLAIN },
        ),
    ] {
        println!("\nThe same, as {title}");
        ["no warming", "--follow"].into_iter().for_each(|way| switch(libraries, &pool, way));
    }
}

pub fn on_a_full_pool(libraries: &Libraries) {
    println!("\nThe same, as three servers that evict all the time become four");
    ["no change", "no warming", "--follow"]
        .into_iter()
        .for_each(|way| switch(libraries, &Pool { megabytes: "8", ..PLAIN }, way));
}

/// Reads any keys, by the ring that so many of the hosts use, and returns how many.
fn read_more(
    rings: &[Ring; 2],
    rate: usize,
    switched: &AtomicUsize,
    is_over: &AtomicBool,
) -> usize {
    let mut servers: Vec<_> =
        rings[1].servers().iter().map(|server| Connection::to(server.address())).collect();
    let (start, mut count, mut random) = (Instant::now(), 0, fastrand::Rng::with_seed(1));
    while !is_over.load(Ordering::Relaxed) {
        if count as f64 >= start.elapsed().as_secs_f64() * rate as f64 {
            std::thread::sleep(Duration::from_millis(1));
            continue;
        }
        let ring = &rings[usize::from(random.usize(..HOSTS) < switched.load(Ordering::Relaxed))];
        let mut requests = vec![String::new(); servers.len()];
        for key in (0..200).map(|_| format!("key:{}", random.usize(..ITEMS))) {
            requests[ring.lookup(&key)] += &format!("mg {key} q\r\n");
        }
        servers
            .iter_mut()
            .zip(requests)
            .for_each(|(server, requests)| server.send(requests + "mn\r\n"));
        servers.iter_mut().for_each(|server| while server.line() != "MN" {});
        count += 200;
    }
    count
}

fn switch(libraries: &Libraries, pool: &Pool, way: &str) {
    let servers: Vec<_> = (0..pool.counts[1])
        .map(|_| memcached_with(free_address(), &["-m", pool.megabytes]))
        .collect();
    let (directory, relay) =
        (write_files(&servers[..pool.counts[0]], &servers), Relay::new(&servers, pool.round_trip));
    let rings = ["old", "new"].map(|name| Ring::open(directory.path().join(name)).unwrap());
    let mut driver = Driver { load: Load::new(rings.clone(), ITEMS), start: Instant::now() };
    let (switched, is_over, began) = (AtomicUsize::new(0), AtomicBool::new(false), Instant::now());
    std::thread::scope(|scope| {
        let more_reads = scope.spawn(|| read_more(&rings, pool.more_reads, &switched, &is_over));
        let command = |options| warm(libraries, directory.path(), options);
        let mut following = None;
        match way {
            "two passes" => (0..2).for_each(|_| driver.work_during(&mut command(&[]))),
            "--follow" | "last release" => {
                let started = following
                    .insert(Following::spawn(command(&["--quiet-for", "2"]).args(&relay.options)));
                started.wait_for("ready", || driver.step());
            }
            _ => {}
        }
        (driver.load.operations, driver.start) = (0, Instant::now());
        driver.work_for(1);
        let (before, start, done) =
            (processor_time(&servers), Instant::now(), driver.load.operations);
        driver.load.faults = Default::default();
        for host in 0..HOSTS {
            driver.load.hosts[host] = usize::from(way != "no change");
            switched.store(host + 1, Ordering::Relaxed);
            driver.work_for(if host + 1 < HOSTS { 3 } else { 0 });
        }
        let rate = (driver.load.operations - done) as f64 / start.elapsed().as_secs_f64();
        let cost = 100.0 * (processor_time(&servers) - before) / start.elapsed().as_secs_f64();
        match (way, &mut following) {
            (_, Some(following)) => drop(following.wait_for_the_finish(|| driver.step())),
            ("two passes", _) => driver.work_during(&mut command(&["--finish"])),
            _ => driver.work_for(3),
        }
        is_over.store(true, Ordering::Relaxed);
        let (seconds, rate) = (
            start.elapsed().as_secs_f64(),
            rate + more_reads.join().unwrap() as f64 / began.elapsed().as_secs_f64(),
        );
        let (faults, [wrong, _, left]) =
            (driver.load.faults, driver.load.audit(usize::from(way != "no change")));
        println!(
            "  {way:<12}{:>6} stale reads{:>7} misses in {seconds:.1} s; at the end {wrong} wrong, {left} left behind; {rate:.0} requests/s, servers at {cost:.0}% of a core",
            faults.stale_reads, faults.misses
        );
    });
}
