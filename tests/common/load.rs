//! A busy cache-aside application with three hosts, and the database that says what is right.

use std::collections::HashMap;

use ketama::Ring;

use super::cache::Connection;

pub const HOSTS: usize = 3;

#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    pub stale_reads: u64,
    /// Of keys that one server alone would have had.
    pub misses: u64,
}

pub struct Load {
    rings: [Ring; 2],
    /// Which ring each host uses.
    pub hosts: [usize; HOSTS],
    connections: HashMap<String, Connection>,
    /// Each key's value, and whether one server alone would have it.
    database: Vec<(u64, bool)>,
    first_keys: usize,
    random: fastrand::Rng,
    /// Only the moved keys' are counted.
    pub faults: Faults,
    pub operations: u64,
}

fn is_counter(key: usize) -> bool {
    key % 10 == 7
}

fn text_of(key: usize, value: u64) -> String {
    if is_counter(key) { value.to_string() } else { format!("version {value}") }
}

impl Load {
    /// Stores so many items by the first ring.
    pub fn new(rings: [Ring; 2], items: usize) -> Self {
        let load = Self {
            rings,
            hosts: [0; HOSTS],
            connections: HashMap::new(),
            database: vec![(1, true); items],
            first_keys: items,
            random: fastrand::Rng::with_seed(7),
            faults: Faults::default(),
            operations: 0,
        };
        let mut requests: HashMap<String, String> = HashMap::new();
        for key in 0..items {
            let value = text_of(key, 1);
            *requests.entry(load.home(0, key).into()).or_default() +=
                &format!("set key:{key} 0 0 {} noreply\r\n{value}\r\n", value.len());
        }
        for (address, requests) in requests {
            let mut connection = Connection::to(&address);
            connection.send(requests);
            connection.ask("mn");
        }
        load
    }

    pub fn reconnect(&mut self) {
        self.connections.clear();
    }

    fn home(&self, ring: usize, key: usize) -> &str {
        self.rings[ring].servers()[self.rings[ring].lookup(format!("key:{key}"))].address()
    }

    fn to(&mut self, ring: usize, key: usize) -> &mut Connection {
        let address = self.home(ring, key).to_owned();
        self.connections.entry(address).or_insert_with_key(|address| Connection::to(address))
    }

    fn store(&mut self, ring: usize, key: usize) {
        self.database[key].1 = true;
        let value = text_of(key, self.database[key].0);
        self.to(ring, key).set(&format!("key:{key}"), &value);
    }

    fn judge(&mut self, ring: usize, key: usize, found: Option<String>) {
        let (value, is_cached) = self.database[key];
        if self.home(0, key) != self.home(1, key) {
            self.faults.misses += u64::from(found.is_none() && is_cached);
            self.faults.stale_reads +=
                u64::from(found.as_ref().is_some_and(|found| *found != text_of(key, value)));
        }
        if found.is_none() {
            self.store(ring, key);
        }
    }

    pub fn step(&mut self) {
        self.operations += 1;
        let (ring, kind) = (self.hosts[self.random.usize(..HOSTS)], self.random.u8(..100));
        // Zipf's law with the exponent 0.9, over the first keys or back from the newest.
        let rank = (1.0 + self.random.f64() * ((self.first_keys as f64).powf(0.1) - 1.0)).powi(10)
            as usize
            - 1;
        let key = if self.random.u8(..10) == 0 { self.database.len() - 1 - rank } else { rank };
        let name = format!("key:{key}");
        match kind {
            0..85 => {
                let found = self.to(ring, key).get(&name);
                self.judge(ring, key, found);
            }
            85..93 if is_counter(key) => {
                self.database[key].0 += 1;
                let answer = self.to(ring, key).ask(&format!("incr {name} 1"));
                self.judge(ring, key, Some(answer).filter(|answer| answer != "NOT_FOUND"));
            }
            85..93 => {
                self.database[key].0 += 1;
                self.store(ring, key);
            }
            93..96 => {
                self.database[key] = (self.database[key].0 + 1, false);
                self.to(ring, key).ask(&format!("delete {name}"));
            }
            96..98 => {
                let lifetime = self.random.u32(3000..9000);
                self.to(ring, key).ask(&format!("touch {name} {lifetime}"));
            }
            _ => {
                self.database.push((1, true));
                self.store(ring, self.database.len() - 1);
            }
        }
    }

    /// Of the moved keys: how many a ring finds wrong, how many it misses, and how many only the other ring finds.
    pub fn audit(&mut self, ring: usize) -> [usize; 3] {
        let mut counts = [0; 3];
        for key in 0..self.database.len() {
            if self.home(0, key) != self.home(1, key) {
                let ((value, is_cached), name) = (self.database[key], format!("key:{key}"));
                let found = self.to(ring, key).get(&name);
                counts[0] +=
                    usize::from(found.as_ref().is_some_and(|found| *found != text_of(key, value)));
                counts[1] += usize::from(found.is_none() && is_cached);
                counts[2] += usize::from(self.to(1 - ring, key).get(&name).is_some());
            }
        }
        counts
    }
}
