//! The form in which a dialect describes itself.

use std::borrow::Cow;
use std::ops::Range;

use super::keying::Keying;
use crate::hash::KeyHash;
use crate::list::Server;

pub struct Rules {
    pub name: &'static str,
    /// How keys are hashed when no option says otherwise.
    pub keying: Keying,
    /// What `hash=` may choose.
    pub hashes: &'static [KeyHash],
    /// Whether it takes `hash_tag=`. Such a dialect always prints its hash.
    pub takes_tag: bool,
    /// Whether it takes `key_suffix=`.
    pub takes_suffix: bool,
    /// Whether it takes `avalanche=`.
    pub takes_avalanche: bool,
    pub layout: Layout,
    pub direction: Direction,
    pub tie: Tie,
    pub bucket_order: BucketOrder,
    /// The weight of each server when none is given.
    pub default_weight: u64,
    pub zero_weight: ZeroWeight,
    /// The greatest weight, and how to say that one is over it.
    pub weight_limit: (u64, &'static str),
    /// What is hashed for a server; `None` if addresses and names play no part.
    pub label: Option<fn(&Server) -> Label<'_>>,
    /// How many points a server gets.
    pub count: fn(&Member<'_>) -> u64,
    /// Fills a slice of that length with the server's points.
    pub points: fn(&Member<'_>, &mut [u32]),
    /// Whether the client's own configuration has a name after `host:port:weight`.
    pub names_follow_weights: bool,
    /// Whether quotation marks in such a name are part of it. Otherwise they are a slip.
    pub hashes_quotation_marks: bool,
    /// Whether the client builds a new ring without a server that has failed.
    pub rebuilds_on_failure: bool,
    /// What the client would make otherwise of a server that is spelt so.
    pub misspelling: fn(&Server) -> Option<Advice>,
}

/// What is amiss, and the line to write if one will do.
pub type Advice = (&'static str, Option<String>);

pub type Label<'a> = Cow<'a, [u8]>;

/// What a server's points come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    Labels,
    /// They are in the file.
    Written,
    /// Its `id=`, or else its place in the list.
    Ids,
    /// Its IP address and port, as numbers.
    Endpoints,
    /// Labels make a ring, which is asked at this many even steps for the owners of as many buckets.
    Table(u32),
    /// `hash % n` or another choice of one in n, with a bucket for each server.
    BucketEach,
    /// `hash % n`, with a bucket for each unit of weight.
    BucketsByWeight,
    /// `hash % n`, with the buckets dealt in turns, more often to the heavier.
    Interleaved,
}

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
    /// Of the servers in order of label, number `position % servers`.
    ByPosition,
}

/// The order in which servers get their buckets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BucketOrder {
    Listed,
    ShortestLabelFirst,
    Alphabetical,
    /// As `Alphabetical`, but numbers go by value: `cache-2` comes before `cache-10`.
    Natural,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ZeroWeight {
    Refused,
    Drains,
    MeansDefault,
}

/// What a server's points may depend on in the rest of the list.
pub struct Totals {
    pub servers: u64,
    pub weight: u64,
    pub all_weigh_one: bool,
    pub keying: Keying,
}

/// A server in its list.
pub struct Member<'a> {
    pub label: Label<'a>,
    /// Its points, under `Layout::Written`.
    pub written: &'a [u32],
    pub weight: u64,
    /// What `Layout::Ids` and `Layout::Endpoints` derive its points from.
    pub number: u32,
    /// Its buckets, under `hash % n`.
    pub buckets: Range<u64>,
    pub pool: &'a Totals,
}

impl Rules {
    pub fn label_of<'a>(&self, server: &'a Server) -> Label<'a> {
        self.label.map_or(Cow::Borrowed(&[]), |label| label(server))
    }

    /// The weight that placement uses.
    pub fn weight_of(&self, server: &Server) -> u64 {
        match (server.weight(), self.zero_weight) {
            (0, ZeroWeight::MeansDefault) => self.default_weight,
            (weight, _) => weight,
        }
    }

    pub fn is_rendezvous(&self) -> bool {
        self.keying.hash == KeyHash::Rendezvous
    }

    pub fn is_modulo(&self) -> bool {
        matches!(self.layout, Layout::BucketEach | Layout::BucketsByWeight | Layout::Interleaved)
    }
}
