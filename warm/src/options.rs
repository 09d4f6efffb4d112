//! What the operator asks for.

use std::num::NonZeroU32;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Each part is a watcher on the servers. memcached takes 20, and the operator may need a few.
pub const MOST_PARTS: u8 = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    /// `--dry-run` by itself.
    Survey,
    Follow,
    Finish,
    Status,
}

/// Which items are the rings' own, and how the clients keep them. Later runs of a change reuse it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Scope {
    pub key_prefix: Vec<u8>,
    pub leave: Vec<Vec<u8>>,
    #[serde(default)]
    pub down: Vec<String>,
    /// How many copies of each item the clients keep beside the owner's.
    #[serde(default)]
    pub replicas: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Part {
    /// From 1.
    pub number: u8,
    pub of: u8,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Options {
    pub mode: Mode,
    /// Only advice sets this: the two files are to change places.
    pub is_reversed: bool,
    pub is_dry: bool,
    pub is_forced: bool,
    pub scope: Scope,
    pub part: Part,
    pub rate: Option<NonZeroU32>,
    pub timeout: Duration,
    pub quiet_for: Duration,
    /// An idle server sleeps on its log lines for about a seventh of this.
    pub probe_interval: Duration,
}

impl Scope {
    pub fn merge(&mut self, earlier: &Self) {
        self.leave.extend_from_slice(&earlier.leave);
        self.leave.sort();
        self.leave.dedup();
        self.down.extend_from_slice(&earlier.down);
        self.down.sort();
        self.down.dedup();
        self.replicas = self.replicas.max(earlier.replicas);
    }

    /// Whether each key has just one server on each ring, which the ring alone decides.
    pub fn is_plain(&self) -> bool {
        self.down.is_empty() && self.replicas == 0
    }
}

impl Default for Part {
    fn default() -> Self {
        Self { number: 1, of: 1 }
    }
}

impl FromStr for Part {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let numbers = text.split_once('/').and_then(|(i, n)| i.parse().ok().zip(n.parse().ok()));
        match numbers {
            Some((number, of)) if (1..=of).contains(&number) && of <= MOST_PARTS => {
                Ok(Self { number, of })
            }
            _ => Err(format!(
                "write I/N, with I from 1 to N. N is at most {MOST_PARTS}, since memcached takes only 20 watchers"
            )),
        }
    }
}
