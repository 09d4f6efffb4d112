//! How far a server has been heard, and what may have happened there unheard.
//!
//! An epoch is an unbroken log from one running server. Its end is a *gap*: any key may have changed,
//! so all are compared again. A gap is also a *doubt* if an absent key may have been deleted in it,
//! since that leaves nothing to compare. Only counters that have not moved show that none was.

use std::collections::VecDeque;

use super::doubts::{Doubts, Period};
use crate::side::Side;
use crate::time::Tick;
use crate::wire::counters::Counters;

/// In ticks. A marker that a full server loses again within this time is taken to have been evicted.
const FLUSH_INTERVAL: Tick = 1000;
/// In ticks. A delayed flush goes on for a second. By this time, a heartbeat has shown whether it is over.
const FLUSH_SPAN: Tick = 150;

#[derive(Default)]
pub struct Epoch {
    /// Each line from before this has been taken in, or is known to be lost.
    log_complete_until: Tick,
    last: Last,
    /// The clients' counters with their times, from the last before `log_complete_until`.
    readings: VecDeque<(Tick, Counters)>,
    is_broken: bool,
    /// When clients may have written items that we have not looked at.
    unheard_writes: Option<Period>,
    /// For the old ring's clients, and for the new ring's.
    doubts: [Doubts; 2],
}

/// When each of these was last noticed; 0 for never.
#[derive(Clone, Copy, Default)]
pub struct Last {
    pub gap: Tick,
    pub dropped_line: Tick,
    /// A restart or a flush.
    pub emptying: Tick,
    pub stats_reset: Tick,
    pub eviction: Tick,
    /// A client's delete that found an item, and one that found none.
    pub delete: Tick,
    pub missed_delete: Tick,
    /// An `incr` or `decr` that found no item.
    pub missed_count: Tick,
}

/// How much of the log we have had since the last reading.
#[derive(Clone, Copy, PartialEq)]
pub enum Log {
    Unwatched,
    /// A dropped line is a doubt too.
    Strict,
    /// A dropped line is only a gap. A busy server drops some all the time, and a doubt for each
    /// would cost most new keys.
    Lenient,
}

impl Epoch {
    pub fn counters(&self) -> Counters {
        self.readings.back().map(|reading| reading.1).unwrap_or_default()
    }

    pub fn process(&self) -> u64 {
        self.readings.back().map_or(0, |reading| reading.1.process())
    }

    pub fn log_complete_until(&self) -> Tick {
        self.log_complete_until
    }

    pub fn last(&self) -> Last {
        self.last
    }

    /// Whether a restart or a flush has been noticed at that time, or later.
    pub fn was_emptied_since(&self, time: Tick) -> bool {
        self.last.emptying > 0 && self.last.emptying >= time
    }

    pub fn doubts(&self, ring: Side) -> &Doubts {
        &self.doubts[ring]
    }

    pub fn doubts_mut(&mut self, ring: Side) -> &mut Doubts {
        &mut self.doubts[ring]
    }

    /// The next reading decides what the missing lines can have told of.
    pub fn end(&mut self) {
        self.is_broken = true;
    }

    pub fn note_skipped_lines(&mut self, now: Tick) {
        self.last.dropped_line = now;
        self.end();
    }

    /// `log_complete_until` is how far the log had come when we asked for the counters.
    pub fn read(&mut self, counters: Counters, log: Log, log_complete_until: Tick, now: Tick) {
        let previous = self.readings.back().map_or(counters, |reading| reading.1);
        let base = self.readings.front().map_or(counters, |reading| reading.1);
        let was_broken = std::mem::take(&mut self.is_broken);
        let has_dropped = counters.lines_dropped != previous.lines_dropped;
        if has_dropped && log != Log::Unwatched {
            self.last.dropped_line = now;
        }
        if was_broken || has_dropped {
            self.last.gap = now;
        }
        self.note_counted(&previous, &counters, now);
        let is_unheard = was_broken || log == Log::Unwatched || (has_dropped && log == Log::Strict);
        if self.compare_process(&previous, &counters, now) {
            self.readings.clear();
        } else if is_unheard {
            self.compare_requests(&base, &counters, now);
        }
        if let Some(writes) = self.unheard_writes
            && has_lost_items(&previous, &counters)
        {
            self.doubt_requests(writes, now);
        }
        self.log_complete_until = self.log_complete_until.max(log_complete_until);
        if log == Log::Unwatched {
            self.readings.clear();
        }
        self.readings.push_back((now, counters));
        while self.readings.get(1).is_some_and(|reading| reading.0 < self.log_complete_until) {
            self.readings.pop_front();
        }
    }

    /// Takes in the time since an earlier run's last reading. With none, anything may have happened.
    pub fn resume(&mut self, earlier: Option<Counters>, now: Tick) {
        let counters = self.counters();
        // The doubts that follow reach back to before this run, so they replace those that it has had.
        self.doubts = Default::default();
        let log_complete_until = std::mem::take(&mut self.log_complete_until);
        self.last.gap = now;
        match earlier {
            Some(earlier) if !self.compare_process(&earlier, &counters, now) => {
                self.note_counted(&earlier, &counters, now);
                self.compare_requests(&earlier, &counters, now);
            }
            _ => self.doubt(0, now),
        }
        self.log_complete_until = log_complete_until;
    }

    fn note_counted(&mut self, earlier: &Counters, later: &Counters, now: Tick) {
        if later.evictions != earlier.evictions {
            self.last.eviction = now;
        }
        if later.delete_hits() != earlier.delete_hits() {
            self.last.delete = now;
        }
        // A store that is refused outdates the key just as a delete does.
        if later.missed_counts != earlier.missed_counts {
            self.last.missed_count = now;
        }
        if later.missed_deletes != earlier.missed_deletes
            || later.refused_stores != earlier.refused_stores
        {
            self.last.missed_delete = now;
        }
    }

    /// Returns whether the counters have lost their history.
    fn compare_process(&mut self, earlier: &Counters, later: &Counters, now: Tick) -> bool {
        let has_restarted = later.process() != earlier.process();
        let was_reset = later.was_reset_since(earlier);
        if has_restarted || (later.flushes != earlier.flushes && !was_reset) {
            self.note_emptied(self.log_complete_until, now);
        } else if was_reset {
            self.last.stats_reset = now;
            self.last.eviction = now;
            self.doubt(self.log_complete_until, now);
        }
        has_restarted || was_reset
    }

    fn compare_requests(&mut self, earlier: &Counters, later: &Counters, now: Tick) {
        let has_removed =
            later.deletes != earlier.deletes || later.refused_stores != earlier.refused_stores;
        let has_written = later.writes != earlier.writes;
        if has_written {
            self.last.gap = now;
            let from = self.unheard_writes.map_or(self.log_complete_until, |writes| writes.from);
            self.unheard_writes = Some(Period { from, to: now });
        }
        if has_removed || (has_written && has_lost_items(earlier, later)) {
            self.doubt(self.log_complete_until, now);
        }
    }

    /// A delayed flush shows in no other way. But a server may also evict the marker, again and again.
    pub fn note_marker_gone(&mut self, since: Tick, now: Tick) {
        let Counters { evictions, flushes, .. } = self.counters();
        let was_just_emptied = self.was_emptied_since(now.saturating_sub(FLUSH_INTERVAL));
        let is_evicted_again = was_just_emptied && self.has_filled_up_again();
        if evictions == 0 || (flushes > 0 && !is_evicted_again) {
            self.note_emptied(since, now);
        } else if flushes > 0 || self.last.stats_reset > 0 {
            // Other items may have gone with it, and no delete explains those.
            self.last.eviction = now;
            self.doubt(since, now);
        }
    }

    /// Whether a delayed flush may still be taking all that is stored.
    pub fn may_be_flushing(&self, now: Tick) -> bool {
        self.counters().flushes > 0
            && self.was_emptied_since(now.saturating_sub(FLUSH_SPAN))
            && !self.has_filled_up_again()
    }

    fn has_filled_up_again(&self) -> bool {
        self.last.eviction >= self.last.emptying
    }

    fn note_emptied(&mut self, since: Tick, now: Tick) {
        self.last.emptying = now;
        self.doubt(since, now);
    }

    /// Every key has been looked at since this time.
    pub fn note_settled(&mut self, until: Tick) {
        let unsettled = self.unheard_writes.filter(|writes| writes.to >= until);
        self.unheard_writes =
            unsettled.map(|writes| Period { from: writes.from.max(until), ..writes });
    }

    fn doubt(&mut self, from: Tick, now: Tick) {
        self.last.gap = now;
        self.doubt_requests(Period { from, to: now }, now);
    }

    fn doubt_requests(&mut self, requests: Period, now: Tick) {
        for doubts in &mut self.doubts {
            doubts.raise(Period { from: requests.from, to: now }, requests.to);
        }
    }
}

fn has_lost_items(earlier: &Counters, later: &Counters) -> bool {
    later.evictions != earlier.evictions || later.expiries != earlier.expiries
}
