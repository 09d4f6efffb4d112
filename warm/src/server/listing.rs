//! Listing one server's items: when it is due, and whether it was whole.

use std::time::Duration;

use super::connection::{Connection, fault_of};
use crate::fault::Fault;
use crate::time::{Tick, Time, millis, seconds, tick};
use crate::wire::counters::Counters;
use crate::wire::reply::{self, excerpt};

/// A server before 1.6.44 may cut a listing short once its reader has stalled for a second.
pub const STALL: Duration = millis(800);
/// A server runs one crawl at a time, and tells others that it is busy.
const RETRY_DELAY: Duration = millis(20);
const COMMAND: &[u8] = b"lru_crawler metadump hash\r\n";

#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    Whole,
    /// Items may be missing, so it must be made again.
    Short,
}

struct Attempt {
    began: Time,
    /// Later than `began` if another crawl was in its way.
    asked: Time,
    last_data: Time,
    retry_at: Option<Time>,
    count: u64,
    items_before: u64,
    has_stalled: bool,
}

#[derive(Default)]
pub struct Listing {
    /// Each item that was stored before this has been listed, or named in the log.
    known_until: Tick,
    /// The end of the last gap in the log that a listing has made up for.
    covered_gap: Option<Tick>,
    attempt: Option<Attempt>,
    last_outcome: Option<Outcome>,
    /// The earliest time for a listing that nothing waits for.
    pause_ends: Time,
}

impl Listing {
    pub fn known_until(&self) -> Tick {
        self.known_until
    }

    pub fn is_running(&self) -> bool {
        self.attempt.is_some()
    }

    pub fn has_rested(&self, now: Time) -> bool {
        now >= self.pause_ends
    }

    pub fn is_needed(&self, last_gap: Tick) -> bool {
        self.covered_gap.is_none_or(|covered| covered < last_gap)
    }

    /// For how long another crawl has kept this listing from starting.
    pub fn blocked_for(&self) -> Duration {
        self.attempt.as_ref().map_or(Duration::ZERO, |attempt| attempt.asked - attempt.began)
    }

    pub fn last_data(&self) -> Option<Time> {
        self.attempt.as_ref().map(|attempt| attempt.last_data)
    }

    /// The log has named every key since the last listing, unless it has had a gap.
    pub fn follow_log(&mut self, log_complete_until: Tick, last_gap: Tick) {
        if !self.is_running() && !self.is_needed(last_gap) {
            self.known_until = self.known_until.max(log_complete_until);
        }
    }

    pub fn begin(&mut self, connection: &mut Connection, counters: &Counters, now: Time) {
        connection.output.extend(COMMAND);
        self.attempt = Some(Attempt {
            began: now,
            asked: now,
            last_data: now,
            retry_at: None,
            count: 0,
            items_before: counters.items,
            has_stalled: false,
        });
    }

    pub fn note_stall(&mut self) {
        if let Some(attempt) = &mut self.attempt {
            attempt.has_stalled = true;
        }
    }

    pub fn give_up(&mut self) {
        self.attempt = None;
    }

    pub fn retry_if_due(&mut self, connection: &mut Connection, now: Time) {
        if let Some(attempt) = &mut self.attempt
            && attempt.retry_at.take_if(|time| *time <= now).is_some()
        {
            connection.output.extend(COMMAND);
            attempt.asked = now;
        }
    }

    /// Moves the items' lines that have arrived to `lines`. Returns the outcome at the listing's end.
    pub fn read(
        &mut self,
        input: &mut Vec<u8>,
        counters: &Counters,
        now: Time,
        lines: &mut Vec<u8>,
    ) -> Result<Option<Outcome>, Fault> {
        let Some(attempt) = &mut self.attempt else { return Ok(None) };
        attempt.has_stalled |= attempt.count > 0 && now - attempt.last_data > STALL;
        attempt.last_data = now;
        let mut taken = 0;
        while let Some((line, length)) = reply::line(&input[taken..]) {
            taken += length;
            if line.starts_with(b"key=") {
                attempt.count += 1;
                lines.extend_from_slice(line);
                lines.push(b'\n');
            } else if line == b"END" {
                // The server's count of items includes expired ones, so a listing that falls short of
                // it twice is whole too, unless we stalled.
                let is_short = attempt.count < attempt.items_before.min(counters.items);
                let is_repeat = self.last_outcome == Some(Outcome::Short);
                let is_cut = is_short && (attempt.has_stalled || !is_repeat);
                return Ok(Some(if is_cut { Outcome::Short } else { Outcome::Whole }));
            } else if line.starts_with(b"BUSY") || line.starts_with(b"ERROR locked") {
                attempt.retry_at = Some(now + RETRY_DELAY);
            } else if line != b"OK" {
                return Err(refusal(&excerpt(line)));
            }
        }
        input.drain(..taken);
        Ok(None)
    }

    pub fn conclude(&mut self, outcome: Outcome, now: Time) {
        self.last_outcome = Some(outcome);
        let Some(attempt) = self.attempt.take().filter(|_| outcome == Outcome::Whole) else {
            return;
        };
        let before = tick(attempt.began) - 1;
        self.covered_gap = Some(before);
        self.known_until = self.known_until.max(before);
        self.pause_ends = now + (4 * (now - attempt.asked)).max(seconds(1));
    }
}

fn refusal(answer: &str) -> Fault {
    let is_refusal =
        answer == "ERROR" || answer.contains("crawler") || answer.contains("not allowed");
    if is_refusal { Fault::NoListing } else { fault_of(answer) }
}
