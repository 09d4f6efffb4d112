//! How far a server has been heard, and what may have happened there unheard.
//!
//! An epoch is an unbroken log from one running server. Its end is a *gap*: any key may have changed,
//! so all are compared again. A gap is also a *doubt* if an item may have been removed in it, since
//! that leaves nothing to compare. Only counters that have not moved show that none was.

use std::collections::VecDeque;

use crate::side::{NEW, Side};
use crate::time::Tick;
use crate::wire::counters::Counters;

const MOST_DOUBTS: usize = 8;

#[derive(Default)]
pub struct Epoch {
    /// Each line from before this has been taken in, or is known to be lost.
    pub log_complete_until: Tick,
    pub last_gap: Tick,
    /// When the server last left lines out.
    pub last_drop: Tick,
    /// From the last reading: which process it is, and its clock.
    pub process: u64,
    pub clock: u64,
    /// When it was last found restarted or flushed.
    pub emptied: Tick,
    /// When unheard deletes of items, and of absent keys, were last counted.
    pub counted_deletes: [Tick; 2],
    /// The clients' counters with their times, from the last before `log_complete_until`.
    readings: VecDeque<(Tick, Counters)>,
    is_broken: bool,
    /// When `stats reset` was last noticed.
    pub last_reset: Option<Tick>,
    /// From when to when clients may have written items that we have not looked at.
    unheard_writes: Option<[Tick; 2]>,
    /// For the keys of which this is the old server, and the new one: spans of time, in order.
    doubts: [Vec<[Tick; 2]>; 2],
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

    /// The next reading decides what the missing lines can have told of.
    pub fn end(&mut self) {
        self.is_broken = true;
    }

    /// `log_complete_until` is how far the log had come when we asked for the counters.
    pub fn read(&mut self, counters: Counters, log: Log, log_complete_until: Tick, now: Tick) {
        let last = self.readings.back().map_or(counters, |reading| reading.1);
        let base = self.readings.front().map_or(counters, |reading| reading.1);
        let has_dropped = counters.lines_dropped != last.lines_dropped;
        if has_dropped && log != Log::Unwatched {
            self.last_drop = now;
        }
        let is_unheard = self.is_broken || log == Log::Unwatched;
        if std::mem::take(&mut self.is_broken) || has_dropped {
            self.last_gap = now;
        }
        if self.compare_process(&last, &counters, now) {
            self.readings.clear();
        } else if is_unheard || (has_dropped && log == Log::Strict) {
            self.compare_requests(&base, &counters, is_unheard, now);
        }
        let has_lost_items =
            (counters.evictions, counters.expiries) != (last.evictions, last.expiries);
        if let Some([since, _]) = self.unheard_writes.filter(|_| has_lost_items) {
            self.doubt(since, now);
        }
        self.log_complete_until = self.log_complete_until.max(log_complete_until);
        (self.process, self.clock) = (counters.process(), counters.time);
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
        let (log_complete_until, counters) =
            (std::mem::take(&mut self.log_complete_until), self.counters());
        match earlier {
            Some(earlier) if !self.compare_process(&earlier, &counters, now) => {
                self.compare_requests(&earlier, &counters, true, now);
            }
            _ => self.doubt(0, now),
        }
        self.log_complete_until = log_complete_until;
    }

    /// Returns whether the counters have lost their history.
    fn compare_process(&mut self, earlier: &Counters, later: &Counters, now: Tick) -> bool {
        let has_restarted = later.process() != earlier.process();
        let was_reset = later.was_reset_since(earlier);
        if has_restarted || (later.flushes != earlier.flushes && !was_reset) {
            self.note_emptied(self.log_complete_until, now);
        } else if was_reset {
            self.last_reset = Some(now);
            self.doubt(self.log_complete_until, now);
        }
        has_restarted || was_reset
    }

    fn compare_requests(
        &mut self,
        earlier: &Counters,
        later: &Counters,
        is_unheard: bool,
        now: Tick,
    ) {
        let moved = [
            later.delete_hits() != earlier.delete_hits(),
            later.missed_deletes != earlier.missed_deletes,
        ];
        for (counted, _) in
            self.counted_deletes.iter_mut().zip(moved).filter(|it| it.1 && is_unheard)
        {
            *counted = now;
        }
        let has_written = later.writes != earlier.writes;
        let has_lost_items =
            (later.evictions, later.expiries) != (earlier.evictions, earlier.expiries);
        if has_written {
            self.last_gap = now;
            self.unheard_writes.get_or_insert([self.log_complete_until; 2])[1] = now;
        }
        if moved != [false; 2] || (has_written && has_lost_items) {
            self.doubt(self.log_complete_until, now);
        }
    }

    /// A delayed flush shows in no other way. But a server may also evict the marker, again and again.
    pub fn note_marker_gone(&mut self, since: Tick, now: Tick) {
        let Counters { evictions, flushes, .. } = self.counters();
        if evictions == 0 || (flushes > 0 && (self.emptied == 0 || now > self.emptied + 1000)) {
            self.note_emptied(since, now);
        } else if flushes > 0 || self.last_reset.is_some() {
            self.doubt(since, now);
        }
    }

    fn note_emptied(&mut self, since: Tick, now: Tick) {
        self.emptied = now;
        self.doubt(since, now);
    }

    /// Every key has been looked at since this time.
    pub fn note_settled(&mut self, until: Tick) {
        let unsettled = self.unheard_writes.filter(|&[_, end]| end >= until);
        self.unheard_writes = unsettled.map(|[since, end]| [since.max(until), end]);
    }

    fn doubt(&mut self, from: Tick, now: Tick) {
        self.last_gap = now;
        (0..2).for_each(|side| self.doubt_side(side, from, now));
    }

    pub fn doubt_side(&mut self, side: Side, mut from: Tick, now: Tick) {
        let spans = &mut self.doubts[side];
        while let Some(&[start, end]) = spans.last()
            && (end >= from || spans.len() >= MOST_DOUBTS)
        {
            from = from.min(start);
            spans.pop();
        }
        spans.push([from, now]);
    }

    /// For when no client can have used the new ring so far.
    pub fn forget_doubts_of_new_ring(&mut self) {
        self.doubts[NEW].clear();
    }

    pub fn last_doubt(&self, side: Side) -> Option<Tick> {
        self.doubts[side].last().map(|span| span[1])
    }

    pub fn is_doubted_at(&self, side: Side, time: Tick) -> bool {
        self.doubts[side].iter().any(|&[from, to]| (from..=to).contains(&time))
    }
}
