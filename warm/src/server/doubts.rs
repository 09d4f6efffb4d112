//! The times at which one ring's clients may have changed a server's items unheard.
//!
//! A server's failure casts no doubt on a ring that was not in use. That may be known only after we
//! have listened for a while, so each doubt is first *undecided*.

use crate::time::Tick;

const MOST_PERIODS: usize = 8;

#[derive(Clone, Copy, Debug)]
pub struct Period {
    pub from: Tick,
    pub to: Tick,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    /// The ring may have been in use.
    Holds,
    Excused,
    Undecided,
}

#[derive(Default)]
pub struct Doubts {
    /// In order.
    standing: Vec<Period>,
    undecided: Option<Period>,
    has_excused_any: bool,
    /// The end of the last gap in the log at which the ring was in use.
    last_gap: Tick,
    /// The latest time of any request that is in doubt. A period may go on after that, for as long
    /// as the request's item could vanish before we had seen it.
    last_request: Tick,
}

impl Doubts {
    pub fn raise(&mut self, period: Period, last_request: Tick) {
        self.last_request = self.last_request.max(last_request);
        let from = self.undecided.map_or(period.from, |earlier| earlier.from.min(period.from));
        self.undecided = Some(Period { from, to: period.to });
    }

    /// For when the ring turns out to have been in use after all.
    pub fn withdraw_excuses(&mut self, now: Tick) {
        if std::mem::take(&mut self.has_excused_any) {
            self.raise(Period { from: 0, to: now }, now);
        }
    }

    pub fn undecided(&self) -> Option<Period> {
        self.undecided
    }

    pub fn decide(&mut self, verdict: Verdict) {
        let Some(mut period) = self.undecided.take_if(|_| verdict != Verdict::Undecided) else {
            return;
        };
        if verdict == Verdict::Excused {
            self.has_excused_any = true;
            return;
        }
        while let Some(&last) = self.standing.last()
            && (last.to >= period.from || self.standing.len() >= MOST_PERIODS)
        {
            period.from = period.from.min(last.from);
            self.standing.pop();
        }
        self.standing.push(period);
        self.note_gap(self.last_request);
    }

    pub fn note_gap(&mut self, end: Tick) {
        self.last_gap = self.last_gap.max(end);
    }

    pub fn has_gap_since(&self, time: Tick) -> bool {
        self.last_gap > 0 && self.last_gap >= time
    }

    pub fn last_request(&self) -> Tick {
        self.last_request
    }

    /// The end of the last doubt that holds, or 0.
    pub fn last(&self) -> Tick {
        self.standing.last().map_or(0, |period| period.to)
    }

    /// Of all the doubts that reach into that period.
    pub fn verdict_on(&self, from: Tick, to: Tick) -> Verdict {
        let overlaps = |period: &Period| period.from <= to && from <= period.to;
        if self.standing.iter().any(overlaps) {
            Verdict::Holds
        } else if self.undecided.iter().any(overlaps) {
            Verdict::Undecided
        } else {
            Verdict::Excused
        }
    }
}
