//! What the operator asks for.

use std::num::NonZeroU32;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::scope::Scope;
use crate::side::Side;

/// Each part is a watcher on the servers. memcached takes 20, and the operator may need a few.
pub const MOST_PARTS: u8 = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    /// Copy, follow, and finish once the clients have switched.
    Follow,
    /// The same, around the command that switches the clients.
    Deploy,
    /// The operator says that every client uses this ring: `--finish` or `--abort`.
    End(Side),
    Status,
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
