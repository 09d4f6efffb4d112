//! The full plan, as a step's file remembers it for the next.
//!
//! It is base64 of big-endian words: whether a step over the bound was announced; the points that
//! only one of the two rings has, each as a position and a server's number among those with weight;
//! and a CRC-32 of all that and of the pool. After any edit of the pool it no longer fits, and is
//! passed over.

use std::collections::BTreeSet;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;

use crate::hash::crc32;
use crate::list::Server;
use crate::ring::Ring;

pub struct Pending {
    /// Each server's.
    pub points: Vec<Vec<u32>>,
    pub is_forced: bool,
}

/// A step's ring, and the pool that it is on its way to.
pub struct Context<'a> {
    pub ring: &'a Ring,
    /// For each of the ring's servers, its place in `servers`.
    pub places: &'a [usize],
    pub servers: &'a [Server],
    pub replicas: usize,
}

impl Context<'_> {
    pub fn encode(&self, pending: &Pending) -> String {
        let mut points = self.points();
        for (number, place) in (0..).zip(self.weighted()) {
            pending.points[place].iter().for_each(|&at| toggle(&mut points, [at, number]));
        }
        let words = [pending.is_forced.into()].into_iter().chain(points.into_iter().flatten());
        let mut bytes: Vec<u8> = words.flat_map(u32::to_be_bytes).collect();
        bytes.extend(self.check(&bytes));
        BASE64.encode(bytes)
    }

    pub fn decode(&self, text: &str) -> Option<Pending> {
        let bytes = BASE64.decode(text).ok()?;
        let ([is_forced, words @ .., check], []) = bytes.as_chunks::<4>() else { return None };
        if *check != self.check(&bytes[..bytes.len() - 4]) {
            return None;
        }
        let (mut all, weighted) = (self.points(), self.weighted());
        for point in words.as_chunks::<2>().0 {
            toggle(&mut all, point.map(u32::from_be_bytes));
        }
        let mut points = vec![Vec::new(); self.servers.len()];
        for &[position, number] in &all {
            points[*weighted.get(number as usize)?].push(position);
        }
        (!all.is_empty()).then_some(Pending { points, is_forced: *is_forced != [0; 4] })
    }

    fn weighted(&self) -> Vec<usize> {
        (0..self.servers.len()).filter(|&place| self.servers[place].weight() > 0).collect()
    }

    /// The step's, for the servers with weight.
    fn points(&self) -> BTreeSet<[u32; 2]> {
        let (weighted, mut points) = (self.weighted(), BTreeSet::new());
        for point in self.ring.points() {
            if let Ok(number) = weighted.binary_search(&self.places[point.server]) {
                points.insert([point.position, number as u32]);
            }
        }
        points
    }

    fn check(&self, bytes: &[u8]) -> [u8; 4] {
        let mut pool = format!("{} {}\n", self.ring.fingerprint(), self.replicas);
        for server in self.weighted().into_iter().map(|place| &self.servers[place]) {
            let zone = server.zone().unwrap_or_default();
            pool += &format!("{} {} {zone}\n", server.address(), server.weight());
        }
        crc32(&[pool.as_bytes(), bytes].concat()).to_be_bytes()
    }
}

fn toggle(points: &mut BTreeSet<[u32; 2]>, point: [u32; 2]) {
    if !points.remove(&point) {
        points.insert(point);
    }
}
