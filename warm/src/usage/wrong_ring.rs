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
    /// Since the last status.
    tally: Tally,
    /// For as long as the samples are kept.
    senders: Tally,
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
            self.senders = Tally::default();
        }
        self.last = now;
        if self.samples.len() < MOST_SAMPLES && !self.samples.contains_key(hashed) {
            self.samples.insert(hashed.into(), node);
        }
        self.tally.count(access, client);
        self.senders.count(access, client);
    }

    pub fn was_heard(&self) -> bool {
        self.samples.len() >= FEWEST_KEYS_OF_A_RING
    }

    pub fn was_heard_within(&self, span: Duration, now: Time) -> bool {
        self.was_heard() && now - self.last < span
    }

    pub fn samples(&self) -> impl Iterator<Item = Sample<'_>> {
        self.samples.iter().map(|(hashed, &node)| (&hashed[..], node))
    }

    pub fn clients(&self) -> Vec<String> {
        self.senders.clients()
    }

    pub(super) fn take_tally(&mut self) -> Tally {
        std::mem::take(&mut self.tally)
    }
}
