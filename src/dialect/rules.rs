//! The form in which a dialect describes itself.

use std::borrow::Cow;
use std::cmp::Ordering;

use crate::hash::KeyHash;
use crate::report::limits::MAX_WEIGHT;
use crate::report::quote::quote;
use crate::{ErrorKind, Server};

pub struct Rules {
    pub name: &'static str,
    /// The first is the default. With more than one, the dialect takes `hash=` and `hash_tag=`.
    pub hashes: &'static [KeyHash],
    pub direction: Direction,
    pub tie: Tie,
    /// The weight of each server when none is given.
    pub default_weight: u64,
    pub zero_weight: ZeroWeight,
    /// The greatest weight, and how to say that one is over it.
    pub weight_limit: (u64, &'static str),
    /// What is hashed for a server; `None` if addresses and names play no part.
    pub label: Option<fn(&Server) -> Label<'_>>,
    /// How many points a server of this weight gets.
    pub count: fn(u64, &Pool) -> u64,
    /// Fills a slice of that length with the server's points.
    pub points: fn(&Member<'_>, &mut [u32]),
}

pub type Label<'a> = Cow<'a, [u8]>;

pub const ANY_WEIGHT: (u64, &str) = (MAX_WEIGHT, "is larger than the limit of 2^63 - 1");

/// Which point a key goes to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// The first at or above it.
    Up,
    /// The first at or below it.
    Down,
    /// The nearer of the two; at a midpoint, the lower.
    Nearest,
}

/// Which server wins a point that several have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tie {
    FirstListed,
    LastListed,
    /// The shortest label, then the lowest. Labels must therefore differ.
    LeastLabel,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ZeroWeight {
    Refused,
    Drains,
    MeansOne,
}

/// What a server's points may depend on in the rest of the list.
pub struct Pool {
    pub servers: usize,
    pub total_weight: u64,
    pub all_weigh_one: bool,
}

pub struct Member<'a> {
    pub label: &'a [u8],
    /// Its place in the list, from 0.
    pub index: usize,
    pub pool: &'a Pool,
}

impl Rules {
    pub fn label_of<'a>(&self, server: &'a Server) -> Label<'a> {
        self.label.map_or(Cow::Borrowed(&[]), |label| label(server))
    }

    /// The weight that placement uses.
    pub fn weight_of(&self, server: &Server) -> u64 {
        server.weight().max((self.zero_weight == ZeroWeight::MeansOne).into())
    }

    pub fn admit(&self, server: &Server) -> Result<(), ErrorKind> {
        if server.name().is_some() && self.label.is_none() {
            return Err(ErrorKind::UnsupportedOption { dialect: self.name, option: "name" });
        }
        let reason = match server.weight() {
            0 if self.zero_weight == ZeroWeight::Refused => {
                "is not allowed in this dialect; remove the server, or give it 1 or more"
            }
            weight if weight > self.weight_limit.0 => self.weight_limit.1,
            _ => return Ok(()),
        };
        Err(ErrorKind::BadWeight { text: quote(server.weight().to_string()), reason })
    }

    /// The order on the ring of two servers' equal points, such that a look-up meets the winner first.
    pub fn order_tied(&self, servers: &[Server], a: usize, b: usize) -> Ordering {
        let winner_first = match self.tie {
            Tie::FirstListed => a.cmp(&b),
            Tie::LastListed => b.cmp(&a),
            Tie::LeastLabel => {
                let (a, b) = (self.label_of(&servers[a]), self.label_of(&servers[b]));
                a.len().cmp(&b.len()).then(a.cmp(&b))
            }
        };
        if self.direction == Direction::Down { winner_first.reverse() } else { winner_first }
    }
}
