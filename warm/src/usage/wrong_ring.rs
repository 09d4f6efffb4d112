//! Requests to servers that neither ring gives their keys.

use std::collections::BTreeMap;
use std::time::Duration;

use super::requests::{FEWEST_KEYS_OF_A_RING, Tally};
use crate::pool::Node;
use crate::time::Time;
use crate::wire::Access;

const MOST_SAMPLES: usize = 300;

/// What is hashed of a key, and where it was asked for.
pub type Sample<'a> = (&'a [u8], Node);

#[derive(Default)]
pub struct WrongRing {
    samples: BTreeMap<Vec<u8>, Node>,
    last: Time,
    tally: Tally,
}

impl WrongRing {
    /// The samples are forgotten after `memory` with no such request.
    pub(super) fn count(
        &mut self,
        (hashed, node): Sample,
        access: Access,
        client: &str,
        memory: Duration,
        now: Time,
    ) {
        if now - self.last > memory {
            self.samples.clear();
        }
        self.last = now;
        if self.samples.len() < MOST_SAMPLES && !self.samples.contains_key(hashed) {
            self.samples.insert(hashed.into(), node);
        }
        self.tally.count(access, client);
    }

    pub fn was_heard_within(&self, span: Duration, now: Time) -> bool {
        self.samples.len() >= FEWEST_KEYS_OF_A_RING && now - self.last < span
    }

    pub fn samples(&self) -> impl Iterator<Item = Sample<'_>> {
        self.samples.iter().map(|(hashed, &node)| (&hashed[..], node))
    }

    pub fn clients(&self) -> Vec<String> {
        self.tally.clients()
    }

    pub(super) fn take_tally(&mut self) -> Tally {
        std::mem::take(&mut self.tally)
    }
}
