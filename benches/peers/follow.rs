//! `ketama warm --follow` beside no warming, while three busy hosts switch.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use ketama::Ring;

use crate::Libraries;
use crate::cache::Connection;
use crate::following::Following;
use crate::load::{HOSTS, Load};
use crate::relay::Relay;
use crate::servers::{free_address, memcached_with};
use crate::warm::{builds, warm, write_files};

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
}

struct Pool {
    counts: [usize; 2],
    round_trip: Duration,
    /// Reads a second beside the application's, in batches, whose answers are not judged.
    more_reads: usize,
    megabytes: &'static str,
    fault: Option<Fault>,
}

/// It comes while both rings are in use.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    OldServerRestarts,
    NewServerRestarts,
    WarmIsKilled,
}

#[derive(Clone, Copy)]
enum Way<'a> {
    NoChange,
    NoWarming,
    Follow(&'a Libraries),
}

fn compare(libraries: &Libraries, pool: &Pool, rounds: usize) {
    switch(pool, "no warming", Way::NoWarming);
    // The counts are small and vary, so the two releases take turns.
    for _ in 0..rounds {
        builds(libraries).iter().for_each(|(name, build)| switch(pool, name, Way::Follow(build)));
    }
}

const PLAIN: Pool = Pool {
    counts: [3, 4],
    round_trip: Duration::ZERO,
    more_reads: 0,
    megabytes: "4000",
    fault: None,
};

pub fn against_no_warming(libraries: &Libraries) {
    println!(
        "\nThe moved keys of {ITEMS}, as three servers become four and three hosts switch in six seconds"
    );
    compare(libraries, &PLAIN, 3);
}

pub fn under_faults(libraries: &Libraries) {
    for fault in [Fault::OldServerRestarts, Fault::NewServerRestarts, Fault::WarmIsKilled] {
        println!("\nThe same, with a fault: {fault:?}");
        compare(libraries, &Pool { fault: Some(fault), ..PLAIN }, 1);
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
        compare(libraries, &pool, 2);
    }
}

pub fn on_a_full_pool(libraries: &Libraries) {
    println!("\nThe same, as three servers that evict all the time become four");
    let pool = Pool { megabytes: "8", ..PLAIN };
    switch(&pool, "no change", Way::NoChange);
    compare(libraries, &pool, 1);
}

/// Reads any keys, by the ring that so many of the hosts use, and returns how many.
fn read_more(
    rings: &[Ring; 2],
    rate: usize,
    switched: &AtomicUsize,
    is_over: &AtomicBool,
) -> usize {
    let connect =
        || Vec::from_iter(rings[1].servers().iter().map(|it| Connection::to(it.address())));
    let mut servers = connect();
    let mut hosts_seen = 0;
    let (start, mut count, mut random) = (Instant::now(), 0, fastrand::Rng::with_seed(1));
    while !is_over.load(Ordering::Relaxed) {
        if count as f64 >= start.elapsed().as_secs_f64() * rate as f64 {
            std::thread::sleep(Duration::from_millis(1));
            continue;
        }
        // A host that switches is restarted.
        if std::mem::replace(&mut hosts_seen, switched.load(Ordering::Relaxed)) != hosts_seen {
            servers = connect();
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

fn switch(pool: &Pool, name: &str, way: Way) {
    let start_server = |address| memcached_with(address, &["-m", pool.megabytes]);
    let mut servers: Vec<_> = (0..pool.counts[1]).map(|_| start_server(free_address())).collect();
    let last_ring = usize::from(!matches!(way, Way::NoChange));
    let (directory, relay) =
        (write_files(&servers[..pool.counts[0]], &servers), Relay::new(&servers, pool.round_trip));
    let rings = ["old", "new"].map(|name| Ring::open(directory.path().join(name)).unwrap());
    let mut driver = Driver { load: Load::new(rings.clone(), ITEMS), start: Instant::now() };
    let (switched, is_over, began) = (AtomicUsize::new(0), AtomicBool::new(false), Instant::now());
    std::thread::scope(|scope| {
        let more_reads = scope.spawn(|| read_more(&rings, pool.more_reads, &switched, &is_over));
        let follow = || {
            let Way::Follow(build) = way else { return None };
            let mut command = warm(build, directory.path(), &["--quiet-for", "2"]);
            Some(Following::spawn(command.args(&relay.options)))
        };
        let mut following = follow();
        following.iter_mut().for_each(|it| drop(it.wait_for("ready", || driver.step())));
        (driver.load.operations, driver.start) = (0, Instant::now());
        driver.work_for(1);
        let start = Instant::now();
        let done = driver.load.operations;
        driver.load.faults = Default::default();
        for host in 0..HOSTS {
            driver.load.hosts[host] = last_ring;
            driver.load.reconnect();
            switched.store(host + 1, Ordering::Relaxed);
            driver.work_for(if host + 1 < HOSTS { 3 } else { 0 });
            match pool.fault.filter(|_| host == 0) {
                Some(Fault::WarmIsKilled) => {
                    drop(following.take());
                    following = follow();
                }
                Some(fault) => {
                    let place =
                        if fault == Fault::OldServerRestarts { 0 } else { servers.len() - 1 };
                    let address = servers[place].address.clone();
                    servers.remove(place).kill();
                    servers.insert(place, start_server(address));
                }
                None => {}
            }
        }
        let rate = (driver.load.operations - done) as f64 / start.elapsed().as_secs_f64();
        // Each way is judged over the same time.
        driver.work_for(if pool.fault.is_some() { 12 } else { 3 });
        let faults = driver.load.faults;
        following.iter_mut().for_each(|it| drop(it.wait_for_the_finish(|| driver.step())));
        is_over.store(true, Ordering::Relaxed);
        let rate = rate + more_reads.join().unwrap() as f64 / began.elapsed().as_secs_f64();
        let [wrong, _, left] = driver.load.audit(last_ring);
        println!(
            "  {name:<14}{:>6} stale reads{:>7} misses; at the end {wrong} wrong, {left} left behind; {rate:.0} requests/s",
            faults.stale_reads, faults.misses
        );
    });
}
