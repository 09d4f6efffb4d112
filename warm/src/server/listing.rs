//! Listing one server's items: when it is due, and whether it was whole.

use std::time::Duration;

use crate::time::{Tick, Time, millis, seconds, tick};
use crate::wire::counters::Counters;

/// A server before 1.6.44 may cut a listing short once its reader has stalled for a second.
const STALL: Duration = millis(800);
pub const COMMAND: &[u8] = b"lru_crawler metadump hash\r\n";

pub struct Attempt {
    pub began: Time,
    pub last_data: Time,
    /// When to ask again, after the crawler was busy.
    pub retry_at: Option<Time>,
    pub count: u64,
    before: Counters,
    has_stalled: bool,
    is_repeat: bool,
}

#[derive(Default)]
pub struct Listing {
    /// Each item that was stored before this has been listed, or named in the log.
    pub known_until: Tick,
    /// The end of the last gap in the log that a listing has made up for.
    pub covered_gap: Option<Tick>,
    pub attempt: Option<Attempt>,
    /// Since when we have left the listing of its gaps to another part.
    pub skipped_since: Option<Tick>,
    /// The earliest time for a listing that nothing waits for.
    pub pause_ends: Time,
}

impl Attempt {
    pub fn note_data(&mut self, now: Time) {
        self.has_stalled |= self.count > 0 && now - self.last_data > STALL;
        self.last_data = now;
    }
}

impl Listing {
    pub fn is_needed(&self, last_gap: Tick) -> bool {
        self.covered_gap.is_none_or(|covered| covered < last_gap)
    }

    pub fn begin(&mut self, before: Counters, is_repeat: bool, now: Time) {
        let (began, last_data) = (now, now);
        self.attempt = Some(Attempt {
            began,
            last_data,
            retry_at: None,
            count: 0,
            before,
            has_stalled: false,
            is_repeat,
        });
    }

    /// Returns whether it can be trusted. The server's count of items includes expired ones, so a
    /// listing that falls short of it twice, with no stall, is whole too.
    pub fn end(&mut self, after: &Counters, now: Time) -> bool {
        let Some(Attempt { began, count, before, has_stalled, is_repeat, .. }) =
            self.attempt.take()
        else {
            return false;
        };
        let is_short = count < before.items.min(after.items);
        if is_short && (has_stalled || !is_repeat) {
            return false;
        }
        (self.covered_gap, self.skipped_since) = (Some(tick(began) - 1), None);
        self.known_until = self.known_until.max(tick(began) - 1);
        self.pause_ends = now + (4 * (now - began)).max(seconds(1));
        true
    }
}
