//! What a server's counters say about why an item is absent.
//!
//! Counters never say which key a client wrote or deleted. They are asked only whether anything of
//! the kind can have happened at all; if so, and no log line tells more, the key is in doubt.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::rule::{SIDES, Side};
use crate::memcached::connection::Activity;
use crate::memcached::server::Stats;

/// Counts the readings of the servers' counters. 0 is before the first.
pub type Tick = u64;

/// A server counts a dropped log line some time after it has counted the request.
const LOG_DELAY: Duration = Duration::from_secs(3);

/// How much of a server's log we had since its counters were last read.
#[derive(Clone, Copy, PartialEq)]
pub enum Hearing {
    Deaf,
    /// With, for each ring, whether clients have been heard using it lately.
    Listening([bool; 2]),
    /// The same, after a lost connection.
    Rejoining([bool; 2]),
}

/// What the journal keeps of a server: its counters, and what happened that is not yet settled.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Mark {
    pub stats: Stats,
    #[serde(default)]
    pub unsettled: Events<bool>,
    #[serde(default)]
    pub died_unused: [bool; 2],
    #[serde(default)]
    pub last_trusted_copy: u64,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Events<T> {
    /// By either ring's clients, where no log line told us of them.
    deletes: [T; 2],
    writes: [T; 2],
    /// Where the counter itself shows deletes, and not only that we lost track of it.
    counted_deletes: T,
    evictions: T,
    expiries: T,
    restart: T,
}

impl<T: Copy> Events<T> {
    fn map<U>(self, change: impl Fn(T) -> U) -> Events<U> {
        Events {
            deletes: self.deletes.map(&change),
            writes: self.writes.map(&change),
            counted_deletes: change(self.counted_deletes),
            evictions: change(self.evictions),
            expiries: change(self.expiries),
            restart: change(self.restart),
        }
    }
}

#[derive(Default)]
pub struct Witness {
    pub stats: Stats,
    read_at: Option<Instant>,
    /// When each kind of event was last noticed.
    events: Events<Tick>,
    last_delete: Option<Instant>,
    last_write: Option<Instant>,
    /// When log lines were last found to be missing.
    pub gap: Tick,
    /// Our copies up to this CAS value are known to have been made before any switch.
    pub last_trusted_copy: u64,
    /// For each ring, that the server was lost while we heard no client use that ring.
    pub died_unused: [bool; 2],
    /// Until the next reading: a run that was cut off may have deleted items, and not said how many.
    has_untold_deletes: bool,
}

impl Witness {
    /// With no mark, anything may have happened.
    pub fn resumed(mark: Option<&Mark>, has_untold_deletes: bool) -> Self {
        let events = mark.map(|mark| mark.unsettled.map(Tick::from));
        Self {
            stats: mark.map(|mark| mark.stats).unwrap_or_default(),
            last_trusted_copy: mark.map_or(0, |mark| mark.last_trusted_copy),
            died_unused: mark.map_or([false; 2], |mark| mark.died_unused),
            has_untold_deletes,
            events: events.unwrap_or(Events::<Tick>::default().map(|_| 1)),
            ..Self::default()
        }
    }

    pub fn mark(&self, settled: Tick) -> Mark {
        Mark {
            stats: self.stats,
            unsettled: self.events.map(|tick| tick > settled),
            died_unused: self.died_unused,
            last_trusted_copy: self.last_trusted_copy,
        }
    }

    /// Takes in a reading of the counters. Returns whether the server has restarted.
    pub fn read(&mut self, stats: Stats, own: Activity, hearing: Hearing, tick: Tick) -> bool {
        let has_restarted = !stats.is_same_process(&self.stats);
        // What it did before it died is known only if we were there.
        let is_history_lost =
            if has_restarted { self.read_at.is_none() } else { stats.was_reset_since(&self.stats) };
        let before = if has_restarted { Stats::default() } else { self.stats };
        let own = if has_restarted { Activity::default() } else { own };
        let now = Instant::now();
        if is_history_lost || stats.deletes != before.deletes + own.deletes {
            self.last_delete = Some(now);
        }
        if is_history_lost || stats.writes != before.writes + own.writes {
            self.last_write = Some(now);
        }
        let (unheard, delay) = match hearing {
            // What it logged just before it died may never have been sent.
            Hearing::Rejoining(in_use) if has_restarted => (in_use, LOG_DELAY),
            Hearing::Deaf | Hearing::Rejoining(_) => ([true; 2], Duration::ZERO),
            _ if is_history_lost || stats.lines_skipped != before.lines_skipped => {
                ([true; 2], LOG_DELAY)
            }
            // Such a gap is an instant long, and most of a ring's lines get through.
            Hearing::Listening(in_use) if stats.lines_dropped != before.lines_dropped => {
                (in_use, LOG_DELAY)
            }
            Hearing::Listening(_) => ([false; 2], Duration::ZERO),
        };
        // However long a server was away, what counts is how shortly before that it was busy.
        let end = self.read_at.filter(|_| has_restarted).unwrap_or(now);
        let is_recent = |last: Option<Instant>| last.is_some_and(|last| end - last <= delay);
        let note = |event: &mut Tick, has_happened: bool| {
            *event = if has_happened { tick } else { *event };
        };
        let has_flushed = stats.flushes != before.flushes;
        let died_unused = std::mem::take(&mut self.died_unused);
        for side in SIDES {
            // If an earlier run saw it die unused, its present counters are its whole history.
            let [has_deleted, has_written] = match has_restarted && died_unused[side] {
                true => [stats.deletes > 0, stats.writes > 0],
                false => [self.last_delete, self.last_write].map(is_recent),
            };
            note(&mut self.events.deletes[side], (unheard[side] && has_deleted) || has_flushed);
            note(&mut self.events.writes[side], unheard[side] && has_written);
        }
        let has_counted = match std::mem::take(&mut self.has_untold_deletes) {
            _ if is_history_lost => false,
            // We delete only items that we have just read.
            true => stats.missed_deletes > before.missed_deletes,
            false => stats.deletes > before.deletes + own.deletes,
        };
        note(&mut self.events.counted_deletes, has_counted && hearing == Hearing::Deaf);
        note(&mut self.gap, !matches!(hearing, Hearing::Listening(_)) || !delay.is_zero());
        note(&mut self.events.evictions, is_history_lost || stats.evictions != before.evictions);
        note(&mut self.events.expiries, stats.expiries != before.expiries);
        note(&mut self.events.restart, has_restarted);
        if has_restarted {
            self.last_trusted_copy = 0;
        }
        (self.stats, self.read_at) = (stats, Some(now));
        has_restarted
    }

    /// Whether a client of this ring may have deleted an item unheard, or written one that has gone again.
    pub fn may_hide_a_change(&self, side: Side, since: Tick) -> bool {
        let Events { deletes, writes, evictions, expiries, restart, .. } = self.events;
        deletes[side] > since
            || (writes[side] > since && evictions.max(expiries).max(restart) > since)
    }

    pub fn may_have_missed_requests(&self, side: Side, since: Tick) -> bool {
        self.events.deletes[side].max(self.events.writes[side]) > since
    }

    pub fn has_counted_deletes(&self, since: Tick) -> bool {
        self.events.counted_deletes > since
    }

    pub fn has_restarted(&self, since: Tick) -> bool {
        self.events.restart > since
    }

    /// Whether an item can have gone before its time without a client's doing.
    pub fn may_have_lost_items(&self, since: Tick) -> bool {
        self.events.evictions > since || self.has_restarted(since)
    }

    pub fn is_full(&self) -> bool {
        self.stats.evictions > 0
    }

    /// The server's own time, for a lifetime that must be sent as a date.
    pub fn clock(&self) -> u64 {
        self.stats.time + self.read_at.map_or(0, |time| time.elapsed().as_secs())
    }
}
